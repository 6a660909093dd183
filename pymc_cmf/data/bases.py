"""What `Smooth` and `Similarity` share: each becomes features whose inner products are a kernel."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.data.labels import locate

_Source = TypeVar("_Source", bound="BasisSource")


class BasisSource:
    """A user's table from which a basis is learned, or at which one is evaluated."""

    _kind: ClassVar[str]
    _frame: pd.DataFrame

    def _labelled(self: _Source, entity: str, known: pd.Index | None) -> _Source:
        """A copy that is indexed by canonical labels, which the `known` ones help to find."""
        raise NotImplementedError

    def _learn(self, context: str, unplaced: pd.Index) -> Basis:
        raise NotImplementedError

    def _with(self: _Source, frame: pd.DataFrame) -> _Source:
        other = copy(self)
        other._frame = frame
        return other

    def _filled(self: _Source) -> _Source:
        """Without the entities of which it says nothing."""
        return self._with(self._frame[self._frame.notna().any(axis=1).to_numpy()])

    def _keeping(self: _Source, kept: np.ndarray) -> _Source:
        """As it would be if only some of its entities existed."""
        return self._with(self._frame[kept])


@dataclass(frozen=True, eq=False)
class Basis:
    """Groups of basis functions. Over each group, an entity's squared values add up to about 1.

    A new entity may lie partly outside the trained functions. The rest of its sum is its
    *leftover*: the share of the group's variance that no trained weight speaks for.
    """

    kind: ClassVar[str]  # the public class that it is learned from
    # Trained entities that the source lacks. Each has a function of its own in every group.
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

    def encode(
        self, context: str, source: BasisSource | None, labels: pd.Index
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """The design (label, column) and the leftovers (label, group)."""
        source = source and source._filled()
        own = _selection(locate(self.unplaced, labels), len(self.unplaced))
        leftover = np.repeat(1.0 - own.sum(axis=1)[:, None], len(self.groups), axis=1)
        values = [sparse.csr_array((len(labels), size)) for _, size in self.groups]
        if source is not None and len(source._frame):
            rows = locate(source._frame.index, labels)
            found, rest = self.evaluate(context, source)
            values = [_selection(rows, len(rest)) @ each for each in found]
            leftover[rows >= 0] = rest[rows[rows >= 0]]
        pieces = [piece for each in values for piece in (each, own)]
        return sparse.csr_array(sparse.hstack(pieces, format="csr")), leftover


def _selection(rows: np.ndarray, count: int) -> sparse.csr_array:
    """The matrix that picks the given ones of ``count`` rows, and zeros for -1."""
    at = np.flatnonzero(rows >= 0)
    return sparse.csr_array((np.ones(len(at)), (at, rows[at])), shape=(len(rows), count))
