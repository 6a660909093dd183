"""The cells of a relation that a fit has been given, in training or in a fold-in."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from pymc_cmf.data.cells import cell_keys
from pymc_cmf.data.pairs import swapped
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.predict.grid import Grid


class _Sorted:
    """Cells in the order of some of their ends, to find those of a few entities quickly."""

    def __init__(self, ends: Sequence[np.ndarray]) -> None:
        self._shape = [int(each.max(initial=0)) + 1 for each in ends]
        keys = ends[0] if len(ends) == 1 else cell_keys(ends, self._shape)
        in_order = (keys[1:] >= keys[:-1]).all()
        self._order = None if in_order else np.argsort(keys, kind="stable").astype(np.int32)
        self._keys = keys if self._order is None else keys[self._order]

    def find(self, wanted: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Find the cells that have any of the wanted ends: which those are, and the cells."""
        inside = np.all([each < n for each, n in zip(wanted, self._shape, strict=True)], axis=0)
        keys = np.where(inside, cell_keys(wanted, self._shape), -1).astype(self._keys.dtype)
        starts = self._keys.searchsorted(keys)
        counts = self._keys.searchsorted(keys, "right") - starts
        cells = np.arange(counts.sum()) + np.repeat(starts - counts.cumsum() + counts, counts)
        which = np.repeat(np.arange(len(keys)), counts)
        return which, cells if self._order is None else self._order[cells]


_TRAINED: WeakKeyDictionary[RelationModel, dict[tuple[int, ...], _Sorted]] = WeakKeyDictionary()


def seen_cells(grid: Grid) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield batches of rows, columns and values, with mirror cells. The latest come last."""
    relation, cells = grid.relation, grid.relation.cells
    if grid.posterior.schema.has_data:
        yield from places_in(grid, [(cells.ends, cells.values)], _TRAINED.setdefault(relation, {}))
    else:
        _require_later_entities(grid)
    yield from places_in(grid, [(e.ends, e.values) for e in grid.posterior.seen(relation.name)])


def _require_later_entities(grid: Grid) -> None:
    """Refuse entities whose seen cells a file without data has left out."""
    posterior, entities, axes = grid.posterior, grid.relation.entities, grid.rows
    ends = [end for end in range(len(entities)) if end != grid.partner_end]
    lacking = np.all([posterior.lacks_data(entities[end], axes[end]) for end in ends], axis=0)
    cure = "Give top_n exclude_seen=False and them as exclude=, or impute observed='predict'"
    posterior.require_data("seen cells", entities[ends[0]], axes[ends[0]][lacking], cure)


def places_in(
    grid: Grid,
    batches: Sequence[tuple[Sequence[np.ndarray], np.ndarray]],
    known: dict[tuple[int, ...], _Sorted] | None = None,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Do as `seen_cells` for batches of ends and values. ``known`` caches their order."""
    if not batches:
        return
    posterior, relation, axes = grid.posterior, grid.relation, grid.rows
    ends, values = batches[0]
    if len(batches) > 1:
        ends = list(np.hstack([np.array(each) for each, _ in batches]))
        values = np.concatenate([each for _, each in batches])
    known = {} if known is None else known
    places = np.full(len(posterior.labels[relation.entities[grid.partner_end]]), -1, np.int32)
    places[grid.partners] = np.arange(len(grid.partners))
    plain = tuple(range(len(relation.entities)))
    own_ends = [end for end in plain if end != grid.partner_end]
    for read in (plain, swapped(plain, relation.data.pair))[: 1 + relation.undirected]:
        if (key := tuple(read[end] for end in own_ends)) not in known:
            known[key] = _Sorted([ends[end] for end in key])
        rows, cells = known[key].find([axes[end] for end in own_ends])
        cols = places[ends[read[grid.partner_end]][cells]]
        yield rows[cols >= 0], cols[cols >= 0], values[cells[cols >= 0]]


def possible_cells(grid: Grid) -> np.ndarray:
    """A mask without the cells of an entity with itself."""
    possible = np.ones(grid.shape, dtype=bool)
    if pair := grid.relation.data.pair:
        axes = {end: each[:, None] for end, each in grid.rows.items()}
        axes[grid.partner_end] = grid.partners
        possible &= axes[pair[0]] != axes[pair[1]]
    return possible
