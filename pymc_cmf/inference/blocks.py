"""Read the times or the groups by which cells or entities are held out together."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.cells import cell_keys
from pymc_cmf.data.label_types import as_labels, factorize_labels, unique_labels
from pymc_cmf.data.labels import join_labels, locate, positions_of
from pymc_cmf.data.messages import examples, show
from pymc_cmf.data.readers.frames import as_column
from pymc_cmf.data.readers.values import as_dates, as_numbers, distinct_values, text_kind
from pymc_cmf.data.relation_data import RelationData


@dataclass(frozen=True, eq=False)
class Blocks:
    """Units, which are cells or entities, gathered by their time or their group."""

    context: str
    is_time: bool
    keys: pd.Index  # the distinct times or groups, sorted
    codes: np.ndarray  # (unit,): positions in `keys`

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes)

    def latest(self, test: Any) -> np.ndarray:
        """The blocks from the time `test` on, or the last ones that hold that share of units."""
        if isinstance(test, Real) and 0 < float(test) < 1:
            return np.arange(self._cuts(np.array([1 - float(test)]))[0], len(self.keys))
        if np.ndim(test) or (self.keys.dtype.kind == "M" and isinstance(test, Real)):
            raise ValueError(
                f"{self.context}: test must be a fraction or the first time to test, such as "
                f"{str(self.keys[-1])!r}, not {show(test)}."
            )
        if isinstance(self.keys, pd.DatetimeIndex):
            (start,) = as_dates([test], f"{self.context}, test")
            start = start if start.tz else start.tz_localize(self.keys.tz)
            start = start if self.keys.tz else start.tz_localize(None)
        elif isinstance(self.keys, pd.CategoricalIndex):
            return np.arange(self.named([test])[0], len(self.keys))
        else:
            (start,) = as_numbers([test], f"{self.context}, test")
        return np.flatnonzero(self.keys >= start)

    def periods(self, count: int) -> list[np.ndarray]:
        """Consecutive runs of blocks, with about as many units in each."""
        self._require(count)
        cuts = self._cuts(np.arange(1, count) / count)
        # Many units at one time can draw two cuts together.
        steps = np.arange(count - 1)
        cuts = np.minimum(np.maximum.accumulate(cuts - steps), len(self.keys) - count + 1) + steps
        return np.split(np.arange(len(self.keys)), cuts)

    def dealt(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Deal the blocks into sets: from the largest down, each joins the smallest set."""
        self._require(count)
        order, sizes = rng.permutation(len(self.keys)), self.sizes
        loads, owners = np.zeros(count), np.empty(len(order), dtype=int)
        for block in order[np.argsort(-sizes[order], kind="stable")]:
            owners[block] = loads.argmin()
            loads[owners[block]] += sizes[block]
        return [np.flatnonzero(owners == each) for each in range(count)]

    def named(self, test: Any) -> np.ndarray:
        """The blocks with the given keys."""
        wanted = as_labels(test if np.ndim(test) or isinstance(test, set) else [test], self.context)
        cure = "List in test= only values that occur."
        return positions_of(self.context, "test", as_labels(self.keys, self.context), wanted, cure)

    def _cuts(self, shares: np.ndarray) -> np.ndarray:
        """For each share, the first block after the boundary that comes nearest to it."""
        self._require(2)
        before = np.cumsum(self.sizes)[:-1] / len(self.codes)
        return np.array([np.abs(before - share).argmin() + 1 for share in shares])

    def _require(self, count: int) -> None:
        if len(self.keys) < count:
            raise ValueError(
                f"{self.context}: this split needs {count} distinct values, but there are only "
                f"{examples(self.keys, 10)}. Lower k, or give finer ones."
            )


def blocks_of_cells(data: RelationData, option: str, given: Any) -> Blocks:
    """Read `time` or `groups` for each cell, in the order of `Relation.cells`."""
    context, cells = f"{data.context}, {option}", data.cells
    if isinstance(given, str):
        end = _end_named(context, data, given)
        given = cells.labels[end].take(cells.codes[end])
    elif (
        option == "groups"
        and isinstance(given, tuple | list)
        and 0 < len(given) < len(data.entities) < len(cells)
    ):
        ends, codes = (
            [_end_named(context, data, name) for name in given],
            data.canonical(cells.codes),
        )
        given = cell_keys([codes[end] for end in ends], [cells.shape[end] for end in ends])
    if isinstance(given, pd.DataFrame):
        given = given.stack(future_stack=True)
    keys, codes = _encode(context, option, given)
    query = data.as_query()
    return _in_use(context, option, keys, query.look_up(context, query.read(context, codes)))


def blocks_of_entities(
    data: RelationData, option: str, given: Any, entity: str, labels: pd.Index
) -> Blocks:
    """Read `time` or `groups` for each of the `labels`, which are those with a cell."""
    context, cells = f"{data.context}, {option}", data.cells
    if isinstance(given, str) and data.entities[_end_named(context, data, given)] == entity:
        given = pd.Series(labels, labels.rename(entity))
    if isinstance(given, pd.Series) and _is_by_label(given, entity, len(cells)):
        keys, codes = _encode(context, option, given)
        at = locate(unique_labels(given.index, context), labels)
        found = np.append(codes, np.nan)[at]
        if (lacking := np.isnan(found)).any():
            raise ValueError(
                f"{context}: there is none for the {entity!r} {examples(labels[lacking])}. Give "
                "one for each."
            )
        return _in_use(context, option, keys, found)
    by_cell = blocks_of_cells(data, option, given)
    ends = zip(data.entities, cells.labels, cells.codes, strict=True)
    owners = [locate(labels, own)[at] for kind, own, at in ends if kind == entity]
    found = pd.Series(np.tile(by_cell.codes, len(owners))).groupby(np.concatenate(owners))
    if (mixed := (found.min() != found.max()).to_numpy()).any():
        raise ValueError(
            f"{context}: the cells of the {entity!r} {examples(labels[mixed])} have several "
            f"values, but by={entity!r} holds each out whole. Give a Series with one value for "
            "each label, or leave by out."
        )
    return _in_use(context, option, by_cell.keys, found.min().to_numpy())


def _is_by_label(series: pd.Series, entity: str, n_cells: int) -> bool:
    index = series.index
    numbered = index.name != entity and index.dtype.kind in "iu" and len(index) == n_cells
    return index.nlevels == 1 and not numbered


def _end_named(context: str, data: RelationData, name: str) -> int:
    for names in (data.label_columns, data.source_columns or ()):
        if name in names:
            return names.index(name)
    raise ValueError(
        f"{context}: a relation keeps only the columns {examples(data.label_columns)} of its "
        f"table. Pass the column itself, as table[{name!r}]."
    )


def _encode(context: str, option: str, given: Any) -> tuple[pd.Index, Any]:
    """The sorted distinct values, and positions in them, with NaN for gaps, shaped as given."""
    if np.ndim(given) != 1:
        raise ValueError(
            f"{context}: expected one value for each cell, a Series indexed by label, or an "
            f"entity type, got {type(given).__name__}."
        )
    column = as_column(given)
    if option == "time":
        places, keys = pd.factorize(_as_times(context, column), sort=True)
        codes = np.where(places < 0, np.nan, places)
    else:
        codes, known = np.full(len(column), np.nan), ~pd.isna(column)
        places, distinct = factorize_labels(column[known], context)
        keys = join_labels("group", {context: distinct})
        codes[known] = locate(keys, distinct)[places]
    if isinstance(given, pd.Series):
        return keys, pd.Series(codes, given.index, name=given.name)
    return keys, codes


def _as_times(context: str, column: Any) -> pd.Index:
    if getattr(column.dtype, "ordered", False):
        return pd.CategoricalIndex(column)
    if column.dtype.kind in "biuf":
        return pd.Index(as_numbers(column, context))
    if column.dtype.kind != "M" and text_kind(distinct_values(column, context)[1]) == "number":
        return pd.Index(as_numbers(column, context))
    return as_dates(column, context)


def _in_use(context: str, option: str, keys: pd.Index, found: np.ndarray) -> Blocks:
    used, codes = np.unique(found.astype(int), return_inverse=True)
    return Blocks(context, option == "time", keys[used], codes)
