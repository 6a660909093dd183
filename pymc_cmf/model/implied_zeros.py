"""The pairs that a relation observes as zeros without listing them.

The linear predictor of all pairs is a product of two tables, so a sum over the zeros is one over
all pairs, less the exceptions: the listed cells and the gaps. For a Normal or implicit relation
that needs only the tables' Gram matrices. Other families visit every pair, and store none.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.amounts import at_ends
from pymc_cmf.data.cells import Cells, cell_keys, is_among
from pymc_cmf.data.labels import locate
from pymc_cmf.data.left_out import LeftOutCells
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.families import Family, Implicit
from pymc_cmf.model.indexed_cells import IndexedCells
from pymc_cmf.terms.parts import Values
from pymc_cmf.terms.term import Term, rows_in

Ends = tuple[np.ndarray, ...]
_SAMPLE = 300_000  # cells
_NO_GAPS = (np.empty(0, np.int32),) * 2


@dataclass(frozen=True, eq=False)
class ImpliedZeros:
    """The zero at (i, j) has the weight ``weights[0][i] * weights[1][j]``.

    Attributes
    ----------
    weights : two arrays of shape (entity,)
        0 for an entity that the relation does not name. A zero's weight is its precision relative
        to ``sigma**-2``, or in other families its trials.
    listed : IndexedCells
    targets, precisions : arrays of shape (listed cell,)
        Under a Normal or implicit family, each listed cell's observed value and relative precision.
    gaps : two arrays of shape (gap,)
        The pairs that are not observed at all: missing cells, and each entity with itself.
    undirected : bool
        If so, the sum over all pairs holds each one twice, and half of it counts.
    offsets : two arrays of shape (entity,), or None
        They add up to a pair's log exposure.
    """

    weights: Ends
    listed: IndexedCells
    targets: np.ndarray
    precisions: np.ndarray
    gaps: Ends = _NO_GAPS
    undirected: bool = False
    offsets: Ends | None = None

    @classmethod
    def of(
        cls, data: RelationData, family: Family, labels: Sequence[pd.Index], listed: IndexedCells
    ) -> ImpliedZeros:
        """The zeros of a relation in a model whose entities have these ``labels``."""
        named = [locate(*pair) >= 0 for pair in zip(data.listed.labels, labels, strict=True)]
        gaps = data.canonical(data.listed.take(np.isnan(data.listed.values)).positions_in(labels))
        if data.pair:
            gaps = tuple(np.append(end, np.flatnonzero(named[0])).astype(np.int32) for end in gaps)
        if isinstance(family, Implicit):
            counts = _cell_counts(listed, list(map(len, labels)), data.undirected)
            emphasis = [family.entity_weights(each, each[each > 0].mean()) for each in counts]
            return cls._of_clicks(family, listed, emphasis, named, gaps, data.undirected)

        def by_end(key: str, otherwise: float) -> Ends:
            found = at_ends(data.amounts[key], labels) if key in data.amounts else [np.ones(1)] * 2
            return tuple(np.where(on, x, otherwise) for on, x in zip(named, found, strict=True))

        offsets = tuple(map(np.log, by_end("exposure", 1))) if "exposure" in data.amounts else None
        normal = listed.values, np.broadcast_to(1.0, len(listed))
        return cls(by_end("trials", 0), listed, *normal, gaps, data.undirected, offsets)

    @classmethod
    def left_out(cls, cells: LeftOutCells, labels: Sequence[pd.Index]) -> ImpliedZeros:
        """For a fit without its data. They are good for `of_newcomers`, and refuse other uses."""
        named = tuple(1.0 * (locate(*pair) >= 0) for pair in zip(cells.labels, labels, strict=True))
        gone: Any = cells
        zeros = cls(named, gone, gone, gone)
        vars(zeros).update(cell_counts=cells.clicks)
        return zeros

    @cached_property
    def cell_counts(self) -> Ends:
        """The number of listed cells of each entity, at each end."""
        return tuple(_cell_counts(self.listed, list(map(len, self.weights)), self.undirected))

    def of_newcomers(
        self, family: Implicit, listed: IndexedCells, end: int, named: np.ndarray, partners: int
    ) -> ImpliedZeros:
        """The implicit zeros between the trained partners and the new entities at ``end``.

        ``named`` marks the new entities that have zeros. ``partners`` is the number of known
        partners; those that were folded in after training have no zeros.
        """
        trained = self.cell_counts
        later = 0, partners - len(trained[1 - end])
        counts, masks = [np.pad(trained[1 - end], later)], [np.pad(self.named[1 - end], later)]
        counts.insert(end, np.bincount(listed.ends[end], minlength=len(named)))
        masks.insert(end, named)
        emphasis = [
            family.entity_weights(own, each[each > 0].mean())
            for own, each in zip(counts, trained, strict=True)
        ]
        return self._of_clicks(family, listed, emphasis, masks, _NO_GAPS, False)

    @classmethod
    def _of_clicks(
        cls,
        family: Implicit,
        listed: IndexedCells,
        emphasis: Sequence[np.ndarray],
        named: Sequence[np.ndarray],
        gaps: Ends,
        undirected: bool,
    ) -> ImpliedZeros:
        """The zeros of the implicit family. ``emphasis`` weights all the cells of an entity."""
        rows, cols = (each[end] for each, end in zip(emphasis, listed.ends, strict=True))
        root = np.sqrt(family.zero_weight)
        weights = tuple(root * each * mask for each, mask in zip(emphasis, named, strict=True))
        precisions = rows * cols * family.cell_weights(listed.values)
        return cls(weights, listed, (listed.values > 0).astype(float), precisions, gaps, undirected)

    @cached_property
    def named(self) -> Ends:
        """A mask at each end of the entities that have zeros."""
        return tuple(each > 0 for each in self.weights)

    @cached_property
    def exposures(self) -> Ends:
        """At each end, the factors of a pair's exposure: 0 for an entity that has no zeros."""
        offsets = self.offsets or (np.zeros(1),) * 2
        return tuple(on * np.exp(x) for on, x in zip(self.named, offsets, strict=True))

    def additive_loglik(self, term: Term, center: float, values: Values) -> Any:
        """Under a Poisson sum of parts, minus the zeros' means, on arrays or on tensors.

        The means of all pairs sum to a product of column totals, so only exceptions are visited.
        """
        (rows, cols), ends = self.exposures, self.exceptions[0]
        left, right = (
            (each[:, None] * term.operands[end].of(values)).sum(axis=0)
            for end, each in enumerate(self.exposures)
        )
        excepted = np.exp(term.total(values, rows_in(values), dict(enumerate(ends)), np.float64(1)))
        whole = (left * right).sum() - (excepted * (rows[ends[0]] * cols[ends[1]])).sum()
        return -whole * np.exp(center)

    @property
    def share(self) -> float:
        """The factor on a sum over all ordered pairs, which holds an undirected pair twice."""
        return 0.5 if self.undirected else 1.0

    def _joined(self) -> Ends:
        return tuple(map(np.concatenate, zip(self.listed.ends, self.gaps, strict=True)))

    @cached_property
    def exceptions(self) -> tuple[Ends, np.ndarray]:
        """The pairs that are not zeros, sorted, and the weight of each in the sum over all pairs.

        The sum over the zeros is ``share * sum(all pairs) - sum(weight * exception)``.
        """
        ends = self._joined()
        order = np.argsort(cell_keys(ends, list(map(len, self.weights))), kind="stable")
        rows, cols = (end[order] for end in ends)
        return (rows, cols), np.where(rows == cols, self.share, 1.0)

    def holds(self, ends: Sequence[np.ndarray]) -> np.ndarray:
        """A mask of the pairs that are zeros. An undirected pair has its lower position first."""
        excepted = is_among(ends, self.exceptions[0], list(map(len, self.weights)))
        return self.named[0][ends[0]] & self.named[1][ends[1]] & ~excepted

    def sample(self, labels: Sequence[pd.Index], is_normal: bool) -> Cells:
        """A fixed sample of all the cells, zeros included. Normal cells are drawn by precision."""
        rng, listed = np.random.default_rng(0), self.listed
        chances = self.weights if is_normal else self.named
        own, zeros = self.precisions.cumsum(), self._sum_of_products(chances, 0).sum()
        size = max(_SAMPLE / (own[-1] + zeros), min(2000 / own[-1], 10 * _SAMPLE / zeros))
        some = own.searchsorted(np.arange(0.5, size * own[-1]) / size)
        whole = self.share * chances[0].sum() * chances[1].sum()
        ends = [rng.choice(len(p), round(size * whole), p=p / p.sum()) for p in chances]
        ends = list(np.sort(ends, axis=0)) if self.undirected else ends
        kept = self.holds(ends)
        rows, cols = (np.append(a[some], b[kept]) for a, b in zip(listed.ends, ends, strict=True))
        amounts = {}
        if listed.trials is not None:
            amounts["trials"] = self.weights[0][rows] * self.weights[1][cols]
        if self.offsets is not None:
            amounts["exposure"] = np.exp(self.offsets[0][rows] + self.offsets[1][cols])
        return Cells(
            tuple(labels), (rows, cols), np.pad(self.targets[some], (0, kept.sum())), amounts
        )

    def _sum_of_products(self, pair: Sequence[np.ndarray], end: int) -> np.ndarray:
        """(entity at ``end``,): the sum of ``pair[0][i] * pair[1][j]`` over its zeros."""
        ends, times = self.exceptions
        taken_out = times * pair[0][ends[0]] * pair[1][ends[1]]
        whole = self.share * pair[end] * pair[1 - end].sum()
        return whole - np.bincount(ends[end], taken_out, len(whole))

    def counts(self, end: int) -> np.ndarray:
        """(entity at ``end``,): the number of its zeros."""
        return self._sum_of_products(self.named, end)

    @cached_property
    def total_weight(self) -> float:
        """The sum of the zeros' weights."""
        return float(self._sum_of_products(self.weights, 0).sum())

    @cached_property
    def log_weight(self) -> float:
        """The sum of the logs of the zeros' weights."""
        logs = (np.log(np.where(each > 0, each, 1.0)) for each in self.weights)
        return sum(float(each @ self.counts(end)) for end, each in enumerate(logs))

    @cached_property
    def activity(self) -> Ends:
        """Each entity's share of the values, as a guess at its share of the curvature."""
        sums = _cell_counts(
            self.listed, list(map(len, self.weights)), self.undirected, np.abs(self.listed.values)
        )
        usual = [
            each + (each.mean() or 1) / 10 * on for each, on in zip(sums, self.named, strict=True)
        ]
        return tuple(each / each.sum() for each in usual)

    def corrections(self) -> IndexedCells:
        """What each exception adds to Normal rows' conditionals, which start from all zeros.

        It adds ``values * eta - trials * eta**2 / 2`` to the log density, as would ``trials``
        observations that sum to ``values``.
        """
        cells, gaps = self._both_ways(), (0, len(self.gaps[0]))
        (rows, cols), order = cells
        values = np.pad(self.precisions * self.targets, gaps)[order]
        trials = (
            np.pad(self.precisions, gaps)[order] - self.weights[0][rows] * self.weights[1][cols]
        )
        return IndexedCells((rows, cols), values, trials, None, order)

    def merged(self, end: int, size: int) -> IndexedCells:
        """The exceptions for non-Normal rows of ``size`` unknowns, at ``end``.

        Near the fit, a row's curvature lies mostly at its non-zero cells. So ``trials`` holds each
        cell's share of it in the mass matrix: ``|value| / sum(|values|) * n / (n + size)``, for a
        row with ``n`` non-zero cells.
        """
        ends, order = self._both_ways()
        values = np.pad(self.listed.values, (0, len(self.gaps[0])))[order]
        kept = (values != 0) | (order >= len(self.listed))  # a listed zero is no exception here
        ends, values, own = tuple(each[kept] for each in ends), values[kept], ends[end][kept]
        counts, sums = np.bincount(own, values != 0)[own], np.bincount(own, np.abs(values))[own]
        shares = np.abs(values) / np.where(sums > 0, sums, 1) * counts / (counts + size)
        return IndexedCells(ends, values, shares, None, order[kept])

    def _both_ways(self) -> tuple[Ends, np.ndarray]:
        """The exceptions and any mirror images, with their places among listed cells and gaps."""
        rows, cols = self._joined()
        mirrored = np.flatnonzero((rows != cols) & self.undirected)
        ends = np.append(rows, cols[mirrored]), np.append(cols, rows[mirrored])
        return ends, np.append(np.arange(len(rows)), mirrored)


def _cell_counts(
    listed: IndexedCells, sizes: Sequence[int], undirected: bool, weights: np.ndarray | None = None
) -> list[np.ndarray]:
    """The number of listed cells of each entity at each end, or the sum of their weights."""
    counts = [np.bincount(end, weights, size) for end, size in zip(listed.ends, sizes, strict=True)]
    return [counts[0] + counts[1]] * 2 if undirected else counts
