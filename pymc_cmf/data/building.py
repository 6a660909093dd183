"""Build a relation from a user's table: read its cells, add what goes with them, and check it.

A reader, in `readers`, turns one kind of table into `Cells`. All else is the same for every kind.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data import pairs
from pymc_cmf.data.amounts import by_cell
from pymc_cmf.data.cells import end_names
from pymc_cmf.data.clicks import counted
from pymc_cmf.data.coverage import Coverage, unlisted, with_zeros
from pymc_cmf.data.labels import check_label_types
from pymc_cmf.data.readers.column_types import is_by_column, read_cells_by_column
from pymc_cmf.data.readers.frames import get_column, is_frame
from pymc_cmf.data.readers.long import long_columns, read_long, without_empty_rows
from pymc_cmf.data.readers.partitions import Partitions, is_partitioned
from pymc_cmf.data.readers.screening import check_blanks, find_totals, screen, with_blanks_as_zeros
from pymc_cmf.data.readers.stored_relations import stored_relation
from pymc_cmf.data.readers.wide import LabelledMatrix, is_sparse, read_mixed, read_wide
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.data.slopes import bind_slopes, cell_columns, cell_covariates
from pymc_cmf.families import Normal

Options = Mapping[str, Any]  # as `checked_options` returns them
Amounts = Mapping[str, Any]  # the trials, exposure and offset as they were given, or None


def from_wide(options: Options, matrix: Any, amounts: Amounts, slopes: Any) -> RelationData:
    """Build a relation from a table that has an axis for each end."""
    context, entities = f"relation {options['name']!r}", options["entities"]
    coverage, dense = options["coverage"], not is_sparse(matrix)
    unexplained = coverage is Coverage.LISTED and not options["absent_given"]
    if unexplained and not dense:
        raise ValueError(
            f"{context}: sparse input must say what a cell that is not stored means. "
            "Pass absent='missing' if it is unknown, or absent='zero' if it is an observed 0."
        )
    if is_by_column(family := options["family"]):
        cells, family = read_mixed(context, matrix, entities, family)
    else:
        gaps, clicks = coverage is Coverage.ALL_PAIRS, coverage is Coverage.CLICKS
        cells = read_wide(context, matrix, entities, keep_nan=gaps, repeats=clicks)
    if isinstance(matrix, LabelledMatrix) and coverage is Coverage.ALL_PAIRS:
        coverage = Coverage.MEASURED
    data = RelationData(**{**options, "family": family, "coverage": coverage}, listed=cells)
    if unexplained:
        check_blanks(data)
    return _completed(data, amounts, slopes, dense=dense)


def is_long(table: Any) -> bool:
    """Tell whether `from_long` can read the table."""
    return is_frame(table) or is_partitioned(table)


def from_long(
    options: Options,
    table: Any,
    columns: Any,
    declared: Mapping[str, Any],
    amounts: Amounts,
    slopes: Any,
) -> RelationData:
    """Build a relation from a table with one row for each cell. `read_long` reads ``declared``."""
    context, coverage = f"relation {options['name']!r}", options["coverage"]
    if not is_long(table):
        raise ValueError(
            f"{context}: from_long needs a pandas or polars DataFrame, a Dask frame or the path of "
            f"a Parquet table, got {type(table).__name__}. Convert it to one with a row per cell."
        )
    named = {key: each for key, each in amounts.items() if isinstance(each, str)}
    options = {**options, "amount_columns": named}
    chosen = (*end_names(*options["entities"]), options["name"]) if columns is None else columns
    columns = long_columns(context, chosen, len(declared), coverage.all_pairs)
    if is_partitioned(table):
        parts = Partitions(context, table, [*columns, *named.values(), *cell_covariates(slopes)])
        if not slopes and (stored := stored_relation(options, parts, columns, declared, amounts)):
            return stored
        table = parts.gathered(len(declared))
    table, amounts = without_empty_rows(context, table, columns, amounts)
    if is_by_column(options["family"]):
        cells = read_long(context, table, columns[:-1], declared)
        values = get_column(table, columns[-1], context)
        cells, family = read_cells_by_column(context, options["family"], cells, values)
        options = {**options, "family": family}
    else:
        cells = read_long(context, table, columns, declared, repeats=coverage is Coverage.CLICKS)
    data = RelationData(**options, listed=cells, source_columns=columns[: len(declared)])
    return _completed(data, amounts, slopes, table=table)


def with_fibres(data: RelationData, given: Any) -> RelationData:
    """Check and record the two ends whose pairs the user wants to have intercepts."""
    if given is None or given is False:
        return replace(data, fibres=None if given is None else ())
    names = given if isinstance(given, list | tuple) else [given]
    ends = tuple(
        end
        for end, own in enumerate(zip(data.entities, data.label_columns, strict=True))
        if any(name in own for name in names)
    )
    if len(ends) != 2 or len(names) != 2 or not data.has_fibres(ends):
        raise ValueError(
            f"{data.context}: fibres must be False, or two of the three or more ends "
            f"{data.label_columns}, not {given!r}. The ends of a repeated type go together, and "
            "only with directed=False."
        )
    return replace(data, fibres=tuple(data.label_columns[end] for end in ends))


def _completed(
    data: RelationData, amounts: Amounts, slopes: Any, *, dense: bool = False, table: Any = None
) -> RelationData:
    """Screen the cells that were read, drop any totals, and add the amounts and slopes."""
    context, cells = data.context, data.listed
    if data.is_implicit:
        cells = counted(context, cells, zeros_fill=dense)
    elif data.coverage.all_pairs:
        cells = with_blanks_as_zeros(context, cells)
    nouns = ("row", "column") if len(data.entities) == 2 else data.label_columns
    totals = find_totals(context, nouns, cells, can_drop=not data.family.by_column)
    # Amounts and covariates are lined up with the table as it came, but margins need none.
    if has_totals := any(map(np.any, totals)):
        in_margin = np.any(list(map(np.take, totals, cells.codes)), axis=0)
        cells = replace(cells, values=np.where(in_margin, np.nan, cells.values))
    screen(data := replace(data, listed=cells))
    data = _with_slopes(_with_amounts(data, amounts, table), slopes, table)
    if has_totals:
        data = replace(data, listed=data.listed.keeping([~mask for mask in totals]))
    return _cleaned(data, dense).checked()


def _with_amounts(data: RelationData, amounts: Amounts, table: Any) -> RelationData:
    given = {key: each for key, each in amounts.items() if each is not None}
    for key in given:
        if data.is_implicit:
            raise ValueError(
                f"{data.context}: the implicit family takes no {key}, which every unlisted pair "
                f"would need too. Leave {key}= out."
            )
        cure = "Give the columns that need it a Relation of their own, with the same rows."
        data.family.require_one(data.context, f"so it takes no {key}. {cure}")
    index = None if table is None else getattr(table, "index", pd.RangeIndex(len(table)))
    query = data.query(data.listed, index, table)
    found = {key: query.read(f"{data.context}, {key}", each) for key, each in given.items()}
    listed = {key: each for key, each in found.items() if isinstance(each, np.ndarray)}
    others = {key: each for key, each in found.items() if not isinstance(each, np.ndarray)}
    data = replace(data, listed=replace(data.listed, amounts=listed), amounts=others)
    sigma = data.family.sigma if isinstance(data.family, Normal) else None
    ends = ("row", "column", *data.label_columns)
    is_column = (
        isinstance(sigma, str) and sigma not in ends and sigma in getattr(table, "columns", ())
    )
    if is_column or data.family.tables():
        context, cells = f"{data.context}, sigma", data.listed
        if isinstance(sd := query.read(context, sigma), np.ndarray):
            sd = by_cell(cells.labels, cells.codes, sd)
        listed_sd = sd.values[kept := ~np.isnan(sd.values)]
        if len(bad := listed_sd[(listed_sd <= 0) | np.isinf(listed_sd)]):
            raise ValueError(f"{context}: it holds {bad[0]:g}. Give positive, finite numbers.")
        known = replace(sd, keys=sd.keys[kept], values=listed_sd)
        data = replace(data, family=Normal(known))
    return data


def _with_slopes(data: RelationData, given: Any, table: Any) -> RelationData:
    slopes = bind_slopes(data.context, data.entities, data.undirected, given, data.listed.labels)
    covariates = cell_columns(data.context, slopes, table)
    if covariates and data.coverage.all_pairs:
        raise ValueError(
            f"{data.context}: with absent='zero', the cells that are not listed have no value of "
            f"the covariate {next(iter(covariates))!r} for Slopes. "
            + ("Give an end's covariates, with of=." if data.is_implicit else "List the zeros too.")
        )
    return replace(data, slopes=slopes, listed=replace(data.listed, covariates=covariates))


def _cleaned(data: RelationData, dense: bool) -> RelationData:
    """Drop gaps, the diagonal and mirror cells, and write out a tensor's absent zeros."""
    context, cells, pair, all_pairs = data.context, data.listed, data.pair, data.coverage.all_pairs
    if not all_pairs:
        cells = cells.take(~np.isnan(cells.values))
        data = replace(data, had_blanks=len(cells) < len(data.listed))
    if pair:
        cells = pairs.share_labels(cells, pair)
        cells = pairs.drop_diagonal(
            context, cells, pair, zeros_are_listed=bool(data.source_columns)
        )
    for labels in cells.labels:
        check_label_types(context, labels)
    if data.undirected:
        cells = pairs.merge_mirrors(context, cells, pair, zero_is_absent=dense and all_pairs)
    if all_pairs and len(data.entities) > 2:
        zeros = unlisted(context, cells, pair, data.undirected)
        cells = with_zeros(cells, zeros)
        data = replace(data, coverage=Coverage.FILLED, filled=len(zeros))
    return replace(data, listed=data.with_amounts(cells))
