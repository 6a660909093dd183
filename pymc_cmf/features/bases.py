"""What `Smooth` and `Similarity` share: each becomes features whose inner products are a kernel."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.data.labels import extend_labels, locate

_NEGLIGIBLE_LEFTOVER = 0.1


class BasisSource:
    """A user's table from which a basis is learned, or at which one is evaluated."""

    _kind: ClassVar[str]
    _frame: pd.DataFrame

    def _labelled(self, entity: str, known: pd.Index | None) -> Self:
        """A copy that is indexed by canonical labels, which the `known` ones help to find."""
        return self

    def _learn(self, context: str, unplaced: pd.Index) -> Basis:
        raise NotImplementedError

    def _with(self, frame: pd.DataFrame) -> Self:
        other = copy(self)
        other._frame = frame
        return other

    def _filled(self) -> Self:
        """Drop the entities whose whole row is missing."""
        return self._with(self._frame[self._frame.notna().any(axis=1).to_numpy()])

    def _keeping(self, kept: np.ndarray) -> Self:
        """Keep only the entities in a mask."""
        return self._with(self._frame[kept])


@dataclass(frozen=True, eq=False)
class Basis:
    """Groups of basis functions. Over each group, an entity's squared values add up to about 1.

    A new entity may lie partly outside the trained functions. The rest of its sum is its
    *leftover*: the share of the group's variance that no trained weight speaks for.
    """

    kind: ClassVar[str]  # the public class that it is learned from
    # Trained entities that the functions do not reach. Each has one of its own in every group.
    unplaced: pd.Index

    @property
    def name(self) -> str:
        raise NotImplementedError

    @property
    def groups(self) -> list[tuple[str, int]]:
        """Each group's name and number of functions, apart from those of `unplaced`."""
        raise NotImplementedError

    @property
    def sizes(self) -> list[int]:
        return [size + len(self.unplaced) for _, size in self.groups]

    def reads(self, source: BasisSource) -> bool:
        """Whether the source plainly describes new entities for this basis."""
        raise NotImplementedError

    def evaluate(self, context: str, source: Any) -> tuple[list[sparse.csr_array], np.ndarray]:
        """Each group's values (row of the source, function), and the leftovers (row, group)."""
        raise NotImplementedError

    def extended(self, context: str, source: Any) -> Basis:
        """Append to each group the functions that the source's new entities need, if it can."""
        return self

    def encode(
        self, context: str, source: BasisSource | None, labels: pd.Index
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """The design (label, column) and the leftovers (label, group)."""
        values, leftover, placed = self._values(context, source, labels)
        own = _selection(np.where(placed, -1, locate(self.unplaced, labels)), len(self.unplaced))
        pieces = [piece for each in values for piece in (each, own)]
        return sparse.hstack(pieces, format="csr"), leftover - own.sum(axis=1)[:, None]

    def _values(
        self, context: str, source: BasisSource | None, labels: pd.Index
    ) -> tuple[list[sparse.csr_array], np.ndarray, np.ndarray]:
        """`evaluate` by label, and a mask of the labels that the source places."""
        if source is None or (source := source._filled())._frame.empty:
            nothing = [sparse.csr_array((len(labels), size)) for _, size in self.groups]
            return nothing, np.ones((len(labels), len(nothing))), np.zeros(len(labels), bool)
        values, leftover = self.evaluate(context, source)
        rows = locate(source._frame.index, labels)
        chosen, placed = _selection(rows, len(leftover)), rows >= 0
        return [chosen @ x for x in values], np.where(placed[:, None], leftover[rows], 1), placed

    def grown(
        self,
        context: str,
        source: BasisSource | None,
        labels: pd.Index,
        design: sparse.csr_array,
        leftover: np.ndarray,
    ) -> tuple[Basis, sparse.csr_array]:
        """Extend the basis and the design until no label has a leftover, so all can be trained."""
        larger = self
        if source is not None and not source._filled()._frame.empty:
            larger = self.extended(context, source._filled())
        values = larger._values(context, source, labels)[0]
        added = [each[:, size:] for each, (_, size) in zip(values, self.groups, strict=True)]
        rest = np.maximum(leftover - np.column_stack([x.power(2).sum(axis=1) for x in added]), 0)
        alone = (rest.max(axis=1) > _NEGLIGIBLE_LEFTOVER) & (locate(self.unplaced, labels) < 0)
        own, start = _selection(np.where(alone, alone.cumsum() - 1, -1), alone.sum()), 0
        pieces = []
        for at, ((_, size), whole) in enumerate(zip(self.groups, self.sizes, strict=True)):
            old, new = design[:, start : (start := start + whole)], np.sqrt(rest[:, [at]])
            pieces += [old[:, :size], added[at], old[:, size:], own.multiply(new).tocsr()]
        unplaced = extend_labels(self.unplaced, labels[alone])[0]
        return replace(larger, unplaced=unplaced), sparse.hstack(pieces, format="csr")


def _selection(rows: np.ndarray, count: int) -> sparse.csr_array:
    """The matrix that picks the given ones of ``count`` rows, and zeros for -1."""
    at = np.flatnonzero(rows >= 0)
    return sparse.csr_array((np.ones(len(at)), (at, rows[at])), shape=(len(rows), count))
