"""Choose the cells or the entities of a relation to hold out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.labels import as_labels, join_labels, locate, unknown_labels
from pymc_cmf.data.messages import examples
from pymc_cmf.data.relation import Relation, as_relation, data_of
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.evaluate._withholding import new_ends, of_newcomers, subset, without_newcomers
from pymc_cmf.schema.specification import whole_number


@dataclass(frozen=True, eq=False, repr=False)
class Fold:
    """One division of a relation, from `split` or `kfold`.

    Attributes
    ----------
    entity : str or None
        The type of the held-out entities. None if cells are held out.
    labels : Index
        The held-out entities. Empty if cells are held out.
    """

    entity: str | None
    labels: pd.Index
    _relation: RelationData
    _tested: np.ndarray  # a mask of the relation's cells

    @property
    def train(self) -> Relation:
        """The relation to fit. Held-out cells are missing, and held-out entities unknown."""
        if self.entity is None:
            return subset(self._relation, ~self._tested)
        return without_newcomers(self._relation, self.entity, self.labels)

    @property
    def revealed(self) -> list[Relation]:
        """The held-out entities' cells for `Fit.fold_in`: one relation, or none."""
        if self.entity is None:
            return []
        return of_newcomers(self._relation, self.entity, self.labels, ~self._tested)

    @property
    def test(self) -> Relation:
        """The cells to score."""
        return subset(self._relation, self._tested)

    def __repr__(self) -> str:
        whose = f", of {len(self.labels):,} new {self.entity!r}" if self.entity else ""
        return (
            f"<Fold of {self._relation.name!r}: {self._tested.sum():,} of "
            f"{len(self._tested):,} cells are tested{whose}>"
        )

    def _on(self, relation: Relation) -> Fold:
        """The same division of the same cells, which may have other options or values."""
        data = data_of(relation)
        if data is not self._relation and not relation.cells.equals(
            as_relation(self._relation).cells
        ):
            raise ValueError(
                f"relation {relation.name!r} does not have the cells from which the folds were "
                "made, in the same order. Pass the whole relation, not a fold's part of it, or "
                "make the folds again."
            )
        return replace(self, _relation=data)


def split(
    relation: Relation,
    test: Any = 0.2,
    *,
    by: str | None = None,
    reveal: float = 0.0,
    random_seed: int | np.random.Generator | None = None,
) -> Fold:
    """Hold out some cells, or some entities, of a relation.

    Parameters
    ----------
    relation : Relation
        The one whose predictions matter.
    test : float, boolean array of shape (n_cells,), or sequence of labels
        The fraction to hold out at random. Or your own choice: a mask aligned with
        ``relation.cells``, or labels if ``by`` is an entity type.
    by : str, optional
        An entity type of the relation, to hold out entities instead of cells. They take no part
        in training, and are then folded in.
    reveal : float
        The fraction of each held-out entity's cells, rounded down, that fold-in is given.
        The rest are tested.
    random_seed : int or Generator, optional

    Returns
    -------
    Fold
    """
    units, rng = _Units(relation, by, reveal), np.random.default_rng(random_seed)
    if not isinstance(test, Real):
        return units.fold(units.read(test), rng)
    if not 0 < float(test) < 1:
        raise ValueError(f"test must be a fraction between 0 and 1, such as 0.2, not {test!r}.")
    count = max(round(float(test) * len(units.candidates)), 1)
    return units.fold(rng.permutation(units.candidates)[:count], rng)


def kfold(
    relation: Relation,
    k: int = 5,
    *,
    by: str | None = None,
    reveal: float = 0.0,
    random_seed: int | np.random.Generator | None = None,
) -> list[Fold]:
    """Hold out every cell, or every entity that has a cell, once.

    Parameters
    ----------
    relation, by, reveal, random_seed
        As in `split`.
    k : int
        The number of folds.

    Returns
    -------
    list of Fold
    """
    units, rng = _Units(relation, by, reveal), np.random.default_rng(random_seed)
    if whole_number("k", k, 2) > len(units.candidates):
        raise ValueError(
            f"relation {relation.name!r} has only {len(units.candidates)} {by or 'cell'!r} to "
            f"share among {k} folds. Lower k."
        )
    return [units.fold(part, rng) for part in np.array_split(rng.permutation(units.candidates), k)]


class _Units:
    """What can be held out, in an order that depends on neither the values nor the input's."""

    candidates: np.ndarray  # positions of cells, or in the sorted labels
    _entity: str | None
    _labels: pd.Index
    _ends: list[np.ndarray]
    _order: np.ndarray

    def __init__(self, relation: Relation, by: str | None, reveal: float) -> None:
        if not isinstance(relation, Relation):
            raise ValueError(
                f"Give the one Relation whose cells are held out, not a {type(relation).__name__}."
            )
        self._relation = data = data_of(relation)
        self._context, self._reveal, types = data.context, reveal, data.entities
        if by is not None and by not in types:
            raise ValueError(
                f"{self._context}: by must be one of {examples(dict.fromkeys(types))}, not "
                f"{by!r}. Leave it out to hold out cells."
            )
        if not isinstance(reveal, Real) or not 0 <= reveal < 1:
            raise ValueError(f"reveal must be at least 0 and below 1, not {reveal!r}.")
        if reveal and by is None:
            raise ValueError(f"reveal is for held-out entities. Pass by={relation.rows!r} too.")
        ordered = [
            join_labels(e, {"": own}) for e, own in zip(types, data.cells.labels, strict=True)
        ]
        ends = list(data.canonical(data.cells.positions_in(ordered)))
        self._ends, self._order = ends, np.lexsort(ends[::-1])
        self._entity = by
        if by is None:
            self._labels, self.candidates = pd.Index([]), self._order
        else:
            self._labels = ordered[types.index(by)]
            used = [end for end, entity in zip(ends, types, strict=True) if entity == by]
            self.candidates = np.unique(np.concatenate(used))

    def read(self, test: Any) -> np.ndarray:
        """The positions of the user's own choice."""
        if self._entity is None:
            mask = np.asarray(test)
            if isinstance(test, pd.Series) and mask.dtype == bool:
                mask = self._relation.as_query().aligned(f"{self._context}, test", test) == 1
            if mask.dtype != bool or mask.shape != self._order.shape:
                raise ValueError(
                    f"{self._context}: test must be a fraction, or a boolean mask of its "
                    f"{len(self._order)} cells, aligned with Relation.cells; got {mask.dtype} of "
                    f"shape {mask.shape}. To hold out labels, name their entity type in by=."
                )
            return np.flatnonzero(mask)
        labels = as_labels([test] if isinstance(test, str) else test, f"{self._context}, test")
        if labels.dtype == bool and self._labels.dtype != bool:
            raise ValueError(
                f"{self._context}: with by=, test lists labels. For a mask of cells, leave by out."
            )
        if ((positions := locate(self._labels, labels)) < 0).any():
            cure = "List only labels of this relation in test=."
            missing = labels[positions < 0]
            raise unknown_labels(self._context, self._entity, self._labels, missing, cure)
        return positions

    def fold(self, chosen: np.ndarray, rng: np.random.Generator) -> Fold:
        if self._entity is None:
            labels, held = self._labels, np.zeros(len(self._order), dtype=np.bool_)
            held[chosen] = True
            tested = held
        else:
            labels = self._labels[np.unique(chosen)].rename(self._entity)
            count = new_ends(self._relation, self._entity, labels)
            held = count > 0
            tested = held & ~self._revealed(count == 1, chosen, rng)
        if held.all() or not held.any():
            left = "train on" if held.any() else "test"
            raise ValueError(f"{self._context}: this split leaves no cell to {left}. Change it.")
        return Fold(self._entity, labels, self._relation, tested)

    def _revealed(
        self, eligible: np.ndarray, chosen: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        at = rng.permutation(self._order[eligible[self._order]])
        ends = (
            e[at]
            for e, kind in zip(self._ends, self._relation.entities, strict=True)
            if kind == self._entity
        )
        owner = np.max([np.where(np.isin(end, chosen), end, -1) for end in ends], axis=0)
        turn, count = pd.Series(owner).groupby(owner).cumcount(), np.bincount(owner)[owner]
        # The small term keeps 0.29 * 100 from rounding down to 28.
        quota = np.minimum(np.floor(self._reveal * count + 1e-9), count - 1)
        revealed = np.zeros(len(eligible), dtype=np.bool_)
        revealed[at] = turn.to_numpy() < quota
        return revealed
