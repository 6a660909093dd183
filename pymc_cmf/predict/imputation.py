"""Complete a relation's table."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmf.data.cells import Cells
from pymc_cmf.data.labels import locate
from pymc_cmf.data.messages import examples, warn
from pymc_cmf.data.mixed_tables import joined
from pymc_cmf.model.implied_zeros import ImpliedZeros
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.specification import check_names, whole_number
from pymc_cmf.posterior.arguments import seeded_generator
from pymc_cmf.posterior.capacity import available_memory
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.posterior.record import FitRecord
from pymc_cmf.predict.decoding import decoder_of
from pymc_cmf.predict.grid import Grid
from pymc_cmf.predict.seen import places_in, possible_cells, seen_cells

_BLOCK = 2_000_000  # cells that are completed at once


def impute(
    record: FitRecord,
    name: str,
    rows: Any,
    cols: Any,
    labels: Any,
    amounts: dict[str, Any],
    observed: str,
    draws: int | None,
    random_seed: Any,
) -> Any:
    relation = record.schema.relation(name)
    if not isinstance(observed, str) or observed not in ("keep", "predict"):
        raise ValueError(f"observed must be 'keep' or 'predict', not {observed!r}.")
    posterior = record.posterior if draws is None else _some_draws(record, relation, draws)
    ends = _table_ends(record, relation, rows, cols, labels or {})
    shape = list(map(len, ends))
    size, room = 8 * (draws or 1) * math.prod(shape), available_memory()
    if size > room / 2:
        raise ValueError(
            f"relation {name!r}: a table of {' x '.join(f'{n:,}' for n in shape)} cells needs "
            f"{size / 1e9:,.1f} GB, over half of the {room / 1e9:,.1f} GB free. Take a part "
            "at a time with rows= or cols=, or use predict() or top_n()."
        )
    # A tensor is unfolded along its last end.
    own = (each.ravel() for each in np.meshgrid(*ends[:-1], indexing="ij"))
    grid = Grid(posterior, relation, dict(enumerate(own)), ends[-1])
    rng = None if draws is None else seeded_generator(random_seed, name, *ends)
    found = _complete(grid, amounts, observed == "keep", rng)
    if observed == "keep" and cols is None:
        _warn_of_empty_columns(record, relation)
    tables = [_as_table(record, relation, ends, each) for each in found]
    return tables[0] if draws is None else tables


def _some_draws(record: FitRecord, relation: RelationModel, count: int) -> Posterior:
    """Choose draws spread evenly over the chains, so that they are nearly independent."""
    posterior, context = record.posterior, relation.data.context
    count = whole_number("draws", count, 1)
    if posterior.is_point:
        raise ValueError(
            f"{context}: a MAP fit has no uncertainty, so its imputations would vary too little. "
            "Leave draws= out, or use MCMC."
        )
    if not relation.family.can_draw:
        raise ValueError(
            f"{context}: the {relation.family.name} family cannot draw values. Leave draws= out."
        )
    if count > posterior.count:
        raise ValueError(
            f"{context}: each table needs a draw of its own, and the fit has {posterior.count}. "
            "Lower draws=, or call extend()."
        )
    return posterior.subset((2 * np.arange(count) + 1) * posterior.count // (2 * count))


def _table_ends(
    record: FitRecord, relation: RelationModel, rows: Any, cols: Any, labels: Mapping[str, Any]
) -> list[np.ndarray]:
    """The positions at each end: those chosen, or the relation's own and then the folded-in."""
    data, ends = relation.data, []
    check_names("labels", labels, "end", dict.fromkeys(data.label_columns + data.entities))
    for end, (entity, column) in enumerate(zip(data.entities, data.label_columns, strict=True)):
        known, trained = record.labels(entity), record.schema.labels[entity]
        keyword, chosen = "labels", labels.get(column, labels.get(entity))
        if end < 2 and (rows, cols)[end] is not None:
            if chosen is not None:
                raise ValueError(f"{data.context}: {column!r} is chosen twice. Leave one out.")
            keyword, chosen = ("rows", "cols")[end], (rows, cols)[end]
        if chosen is None and end == 1 and (own := decoder_of(relation).columns(known)) is not None:
            ends.append(own)
        elif chosen is None:
            own = locate(known, data.listed.labels[end])
            ends.append(np.append(own, np.arange(len(trained), len(known))))
        else:
            ends.append(pd.unique(record.positions(f"{data.context}, {keyword}", entity, chosen)))
    return ends


def _as_table(
    record: FitRecord, relation: RelationModel, ends: list[np.ndarray], values: np.ndarray
) -> pd.DataFrame | xr.DataArray:
    axes = [
        record.labels(relation.entities[end])[ends[end]].rename(column).infer_objects()
        for end, column in enumerate(relation.data.label_columns)
    ]
    if len(axes) == 2:
        return decoder_of(relation).table(values, axes)
    return xr.DataArray(values.reshape(list(map(len, axes))), axes, name=relation.name)


def _complete(
    grid: Grid, given: Mapping[str, Any], keep: bool, rng: np.random.Generator | None = None
) -> np.ndarray:
    """(table, own, partner): one table of predictions, or with ``rng`` one for each draw.

    With ``keep``, observed cells have their values. That of an entity with itself is NaN.
    """
    amounts, posterior = grid.read_amounts(given), grid.posterior
    decoder = decoder_of(grid.relation)
    tables = (_observed(grid) if keep else np.full(grid.shape, np.nan))[None]
    tables = tables if rng is None else tables.repeat(posterior.count, axis=0)
    size = max(_BLOCK // max(len(grid.partners) * len(tables), 1), 1)
    for start in range(0, grid.shape[0], size):
        block = grid.take(slice(start, start + size))
        part = tables[:, start : start + size]
        if not (missing := np.isnan(part[0]) & possible_cells(block)).any():
            continue
        block = block.with_amounts(amounts, missing)
        if rng is None:
            part[:, missing] = decoder.best_guesses(block, missing)
        else:
            part[:, missing] = block.request(*np.nonzero(missing)).draws(posterior, rng)
        if keep:
            decoder.keep_one_hot(part, missing, block, rng)
    if rng is not None and grid.relation.undirected:  # a cell and its mirror are one observation
        ends = grid.relation.data.canonical(grid.ends(*np.indices(grid.shape).reshape(2, -1)))
        _, first, places = np.unique(ends, axis=1, return_index=True, return_inverse=True)
        tables = tables.reshape(len(tables), -1)[:, first[places.ravel()]].reshape(tables.shape)
    return tables


def _warn_of_empty_columns(record: FitRecord, relation: RelationModel) -> None:
    """A column of which nothing is known gets the level of the others, which may not be its own."""
    data, entity = relation.data, relation.entities[1]
    uses = [each for other in record.schema.relations.values() for each in other.entities]
    described = record.schema.features[entity] or data.covariate_tables(entity)
    is_wide = data.source_columns is None and len(relation.shape) == 2 and data.absent == "missing"
    if data.family_given or not is_wide or described or uses.count(entity) > 1:
        return
    if len(empty := relation.labels[1][relation.counts(1) == 0]):
        warn(
            f"{data.context}: the column(s) {examples(empty)} had no value, so they are filled "
            "with what is typical of the other columns. Drop them unless they measure the same."
        )


def _observed(grid: Grid) -> np.ndarray:
    table = np.full(grid.shape, np.nan)
    if (zeros := grid.relation.zeros) is not None and not grid.relation.data.is_implicit:
        _fill_zeros(table, grid, zeros)
    is_split = grid.relation.family.any_categorical(grid.relation.labels[1])
    for own, partners, values in _whole_cells(grid) if is_split else seen_cells(grid):
        table[own, partners] = values
    return table


def _whole_cells(grid: Grid) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """`seen_cells`, with the choices of each category put together."""
    relation, posterior = grid.relation, grid.posterior
    labels = tuple(posterior.labels[entity] for entity in relation.entities)
    batches: list[Any] = [relation.cells, *posterior.seen(relation.name)]
    for each in batches:
        cells = joined(relation.family, Cells(labels, each.ends, each.values))
        columns = locate(labels[1], cells.labels[1])[cells.codes[1]]
        yield from places_in(grid, [((cells.codes[0], columns), cells.values)])


def _fill_zeros(table: np.ndarray, grid: Grid, zeros: ImpliedZeros) -> None:
    rows, cols = map(np.flatnonzero, zeros.named)
    table[np.ix_(np.isin(grid.rows[0], rows), np.isin(grid.partners, cols))] = 0
    for rows, cols, _ in places_in(grid, [(zeros.gaps, zeros.gaps[0])]):
        table[rows, cols] = np.nan
