"""Covariates of a relation's cells, as a user declares them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.data.cells import end_names
from pymc_cmf.data.formulas import Formula
from pymc_cmf.data.label_types import unique_labels
from pymc_cmf.data.labels import any_labels, locate
from pymc_cmf.data.options import end_named
from pymc_cmf.data.pairs import pair_of
from pymc_cmf.data.readers.frames import as_column, get_column, indexed_by_label, is_frame
from pymc_cmf.features.bases import BasisSource
from pymc_cmf.features.codes import is_categorical
from pymc_cmf.features.encoder import read_features
from pymc_cmf.features.table import feature_tables


@dataclass(frozen=True, eq=False, repr=False)
class Slopes:
    """A regression on covariates, as a term of a relation: ``Relation(..., slopes=Slopes(...))``.

    Parameters
    ----------
    covariates : table, or list of column names
        With `of`, any table that ``features=`` takes for that type. Without it, columns of the
        relation's long table, so one value for each cell. Text and categorical columns get an
        effect for each level. Text that holds numbers is read as numbers, unless they are whole
        and recur, as years do.
    of : str, optional
        The end whose entities the covariates describe.
    by : str, optional
        The end at which each entity has coefficients of its own. They are shrunk to a common
        mean, and shifted by that type's features. By default all cells share the coefficients.
    formula : str, optional
        Terms over the covariates' columns, such as ``"poly(x, 2) + log(z) * soil + (1 | area)"``.
        Other columns are not used. Without `of`, it may stand in the place of `covariates`.

    Examples
    --------
    >>> response = Slopes(environment, of="site", by="species")
    >>> drift = Slopes(["date"], by="user")
    >>> curved = Slopes(sites, of="site", by="species", formula="poly(pH, 2) + (1 | area/plot)")
    """

    covariates: Any
    of: str | None = None
    by: str | None = None
    formula: Formula | None = None

    def __init__(
        self,
        covariates: Any = None,
        *,
        of: str | None = None,
        by: str | None = None,
        formula: str | Formula | None = None,
    ) -> None:
        if formula is not None and not isinstance(formula, Formula):
            formula = Formula.parse(formula)
        if of is not None and covariates is None:
            raise ValueError(f"Slopes: give the table that describes each {of!r} first.")
        if of is None:
            if covariates is None and formula:
                covariates = list(formula.variables)
            listed = isinstance(covariates, list | tuple | pd.Index)
            covariates = list(covariates) if listed else [covariates]
            if not covariates or not all(isinstance(each, str | int) for each in covariates):
                raise ValueError(
                    "Slopes: without of=, covariates must list columns of the long table. For a "
                    "table that is indexed by label, name its entity type, as in of='site'."
                )
            if formula:
                covariates = list(formula.find("Slopes", covariates).values())
        vars(self).update(covariates=covariates, of=of, by=by, formula=formula)

    def __repr__(self) -> str:
        keys = "of", "by", "formula"
        ends = "".join(f", {key}={end!r}" for key in keys if (end := getattr(self, key)))
        return f"Slopes({'...' if self.of else self.covariates}{ends})"


def bind_slopes(
    context: str,
    entities: tuple[str, ...],
    undirected: bool,
    given: Any,
    labels: Sequence[pd.Index],
) -> tuple[Slopes, ...]:
    """Check a relation's `Slopes`, name their ends by label column, and copy their tables."""
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(each, Slopes) for each in listed):
        raise ValueError(f"{context}: slopes must be a Slopes(...), or a list of them.")
    bound, names = [], end_names(*entities)
    for each in listed:
        given_ends, paired = (each.of, each.by), pair_of(entities)
        refused = {x for e in paired for x in (entities[e], names[e], *("rows", "cols")[e:][:1])}
        if undirected and refused.intersection(given_ends):
            raise ValueError(
                f"{context}: Slopes cannot be of or by an end of an undirected pair. Give the "
                "entities' covariates as features=, and the pair's as columns of the long table."
            )
        of, by = (
            e if e is None else end_named(f"{context}, slopes", entities, e) for e in given_ends
        )
        if of is not None and of == by:
            raise ValueError(
                f"{context}: slopes both of and by {each.of!r} could not be told from its "
                "intercepts. Name another end in by=, or leave by= out."
            )
        covariates = each.covariates
        if of is not None:
            covariates = label_tables(f"{context}, slopes", entities[of], covariates, labels[of])
            if each.formula:
                covariates = _used_by(f"{context}, slopes", each.formula, covariates)
        ends = {key: e if e is None else names[e] for key, e in (("of", of), ("by", by))}
        bound.append(replace(each, covariates=covariates, **ends))
    return tuple(bound)


def _used_by(context: str, formula: Formula, tables: Sequence[Any]) -> list[pd.DataFrame]:
    """Keep only the columns that a formula reads, so that new data need no others."""
    if not all(map(is_frame, tables)):
        raise ValueError(f"{context}: a formula needs a table with named columns. Give a frame.")
    used = list(formula.find(context, [name for each in tables for name in each]).values())
    kept = (each.loc[:, each.columns.isin(used)] for each in tables)
    return [each for each in kept if each.shape[1]]


def label_tables(
    context: str, entity: str, covariates: Any, known: pd.Index | None = None
) -> list[Any]:
    """A list of tables, with every frame indexed by label. The `known` labels help to find ids."""
    tables = [t.to_frame() if isinstance(t, pd.Series) else t for t in feature_tables(covariates)]
    for at, table in enumerate(tables):
        if isinstance(table, BasisSource):
            raise ValueError(
                f"{context}: Slopes take tables, and a {table._kind} has no slope for one unit. "
                f"Give it as features={{{entity!r}: ...}}, where each partner gets its own curve."
            )
        if is_frame(table):
            tables[at] = frame = indexed_by_label(table, entity, context, known).copy()
            for position, (_, column) in enumerate(frame.items()):
                frame.isetitem(position, _with_levels(column))
    return tables


def labels_in(entity: str, tables: Sequence[Any]) -> pd.Index:
    """Return the labels that any of the tables lists."""
    context = f"covariates of {entity!r}"
    return any_labels(
        unique_labels(each.index, context) if is_frame(each) else read_features(entity, each).labels
        for each in tables
    )


def _with_levels(column: Any) -> Any:
    """Make a column of categories a Categorical, so that any part of it keeps all the levels."""
    named = is_categorical(column.array) or _is_numbered_text(column)
    return column.astype("category") if named else column


def _is_numbered_text(column: Any) -> bool:
    """Whether it holds whole numbers as text that recur, as the names of years or shops do."""
    distinct = column.dropna().unique() if column.dtype.kind in "OU" else ()
    whole = (isinstance(each, str) and each.strip().isdecimal() for each in distinct)
    return 0 < 2 * len(distinct) <= len(column) and all(whole)


def cell_covariates(slopes: Any) -> list[Hashable]:
    """The names of the columns that one `Slopes`, or a list of them, reads from a long table."""
    listed = (each for each in np.ravel(np.array(slopes, object)) if isinstance(each, Slopes))
    return [name for each in listed if each.of is None for name in each.covariates]


def cell_columns(context: str, slopes: Sequence[Slopes], table: Any) -> dict[Hashable, pd.Index]:
    """The columns of a long table that hold the cells' own covariates."""
    names = cell_covariates(slopes)
    if names and not is_frame(table):
        raise ValueError(
            f"{context}: the covariate {names[0]!r} has a value for each cell, so the cells must "
            "come as a long table with that column."
        )
    cure = "The relation has slopes on it."
    return {
        n: _with_levels(pd.Index(as_column(get_column(table, n, context, cure)), copy=True))
        for n in names
    }


def rows_with(table: Any, entity: str, labels: pd.Index, keep: bool = True) -> Any:
    """The rows of a table of covariates that have these labels, or else all the others."""
    chosen = (locate(labels, labels_in(entity, [table])) >= 0) == keep
    if is_frame(table):
        return table[chosen]
    return sparse.csr_array(table[0])[np.flatnonzero(chosen)], labels_in(entity, [table])[chosen]
