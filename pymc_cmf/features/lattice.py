"""B-splines on an endless regular lattice, of which only those near the data are ever named."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

# Each kept level has at most this share of the occupied cells of the next finer one.
_COARSENING = 0.4
_HALVINGS = 40
# A cycle drifts over these numbers of turns, in a shape that has so many cells.
_DRIFT_TURNS, _DRIFT_CELLS = (4, 16), 12
# A function with less than this sum of squares over the data counts toward their leftover.
_LEAST_SUPPORT = 0.02
_HASH = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class Lattice:
    """The functions of one width that the training points touch."""

    width: float
    cells: int  # around a cycle, or 0 for a lattice without ends
    knots: np.ndarray  # hashes of their positions
    drift: float = 0.0  # a cycle's functions are multiplied by those of this width along the axis

    @classmethod
    def covering(cls, points: np.ndarray, width: float, cells: int, drift: float = 0.0) -> Lattice:
        keys, values = _functions(points, width, cells, drift)
        knots, at = np.unique(keys.ravel(), return_inverse=True)
        kept = np.bincount(at, values.ravel() ** 2) >= _LEAST_SUPPORT
        return cls(width, cells, knots[kept], drift)

    def extended(self, points: np.ndarray) -> Lattice:
        """Append the functions that further points touch."""
        needed = self.covering(points, self.width, self.cells, self.drift).knots
        return replace(self, knots=np.append(self.knots, np.setdiff1d(needed, self.knots)))

    def design(self, points: np.ndarray) -> sparse.csr_array:
        """Evaluate the functions at some points, as (point, knot)."""
        keys, values = _functions(points, self.width, self.cells, self.drift)
        order = np.argsort(self.knots)
        at = order[np.minimum(np.searchsorted(self.knots[order], keys), len(order) - 1)]
        kept = (self.knots[at] == keys) & (values > 0)
        starts = np.append(0, kept.sum(axis=1).cumsum())
        return sparse.csr_array((values[kept], at[kept], starts), (len(points), len(self.knots)))


def lattices(points: np.ndarray, period: float | None = None) -> list[Lattice]:
    """Make lattices from as wide as the points (point, axis) down to about two points a cell.

    A width at which no more cells are occupied than at the next adds nothing, and is skipped. So
    tight, distant clusters get widths for the clusters and for their insides, and none between.
    """
    distinct = np.unique(points if period is None else points % period, axis=0)
    widest = float(np.ptp(points, axis=0).max()) if period is None else period / 3
    counts: list[int] = []
    for halvings in range(_HALVINGS):
        count = len(np.unique(_hash(np.floor(distinct / widest * 2**halvings).astype(np.int64))))
        if counts and count > len(points) / 2:
            break
        counts.append(count)
        if count > 0.9 * len(distinct):
            break
    kept = [len(counts) - 1]
    for halvings in reversed(range(len(counts) - 1)):
        if counts[halvings] <= _COARSENING * counts[kept[0]] or (halvings == 0 and kept[0] > 1):
            kept.insert(0, halvings)
    return [
        Lattice.covering(points, widest / 2**each, 0 if period is None else 3 * 2**each)
        for each in kept
    ]


def drifting_lattices(points: np.ndarray, period: float) -> list[Lattice]:
    """Make lattices in which the shape of a cycle changes slowly from turn to turn."""
    widths = (turns * period for turns in _DRIFT_TURNS if turns * period <= np.ptp(points))
    return [Lattice.covering(points, period / _DRIFT_CELLS, _DRIFT_CELLS, each) for each in widths]


def _functions(at: np.ndarray, width: float, cells: int, drift: float) -> tuple[np.ndarray, ...]:
    return _splines(at / (width, drift), (cells, 0)) if drift else _splines(at / width, cells)


def _splines(points: np.ndarray, cells: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The keys and values (point, function) of the functions that each point touches.

    They are products over the axes, scaled so that every point has the same prior variance. Up to
    three axes they are quadratic, and beyond that linear, since a point touches 3**axes.
    """
    cyclic, cells = np.not_equal(cells, 0), np.maximum(cells, 1)  # for all axes, or for each
    points = np.clip(np.where(cyclic, points % cells, points), -(2.0**50), 2.0**50)
    corner = np.floor(points)
    t = points - corner
    pieces = [(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t**2 / 2] if t.shape[1] <= 3 else [1 - t, t]
    along = np.stack(pieces, axis=-1)
    along /= np.linalg.norm(along, axis=-1, keepdims=True)
    knots = corner.astype(np.int64)[..., None] + np.arange(len(pieces))
    knots = np.where(cyclic[..., None], knots % cells[..., None], knots)
    keys, values = np.zeros((len(t), 1), np.uint64), np.ones((len(t), 1))
    for axis in range(t.shape[1]):
        keys = _mix(keys[:, :, None], knots[:, axis, None]).reshape(len(t), -1)
        values = (values[:, :, None] * along[:, axis, None]).reshape(len(t), -1)
    return keys.view(np.int64), values


def _mix(keys: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Hash one more coordinate into the keys. Saved files hold them, so this must not change."""
    return keys * _HASH + positions.astype(np.uint64)


def _hash(positions: np.ndarray) -> np.ndarray:
    return reduce(_mix, positions.T, np.zeros(len(positions), np.uint64))
