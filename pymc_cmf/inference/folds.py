"""Choose the cells or the entities of a relation to hold out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.labels import as_labels, join_labels, positions_of
from pymc_cmf.data.messages import examples
from pymc_cmf.data.relation import Relation, as_relation, data_of
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.inference.blocks import Blocks, blocks_of_cells, blocks_of_entities
from pymc_cmf.inference.withholding import of_newcomers, subset, without_newcomers
from pymc_cmf.model.specification import whole_number


@dataclass(frozen=True, eq=False, repr=False)
class Fold:
    """One division of a relation, from `split` or `kfold`.

    Attributes
    ----------
    entity : str or None
        The type of the held-out entities. None if cells are held out.
    labels : Index
        The held-out entities, with any that come later in time. Empty if cells are held out.
    """

    entity: str | None
    labels: pd.Index
    _relation: RelationData
    _tested: np.ndarray  # a mask of the relation's cells
    _given: np.ndarray  # a mask of those for training or fold-in: in time, not all the others
    _groups: np.ndarray | None = None  # a code for each cell's group

    @property
    def train(self) -> Relation:
        """The relation to fit. Held-out cells are missing, and held-out entities unknown."""
        if self.entity is None:
            return subset(self._relation, self._given)
        return without_newcomers(self._relation, self.entity, self.labels)

    @property
    def revealed(self) -> list[Relation]:
        """The held-out entities' cells for `Fit.fold_in`: one relation, or none."""
        if self.entity is None:
            return []
        return of_newcomers(self._relation, self.entity, self.labels, self._given)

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
    time: Any = None,
    groups: Any = None,
    random_seed: int | np.random.Generator | None = None,
) -> Fold:
    """Hold out some cells, or some entities, of a relation.

    Parameters
    ----------
    relation : Relation
        The one whose predictions matter.
    test : float, boolean array of shape (n_cells,), or sequence of labels
        The fraction to hold out at random. Or your own choice: a mask aligned with
        ``relation.cells``, or labels if ``by`` is an entity type. With ``time``, the latest
        fraction, or the first time to test. With ``groups``, a fraction or a list of them.
    by : str, optional
        An entity type of the relation, to hold out entities instead of cells. They take no part
        in training, and are then folded in.
    reveal : float
        The fraction of each held-out entity's cells, rounded down, that fold-in is given.
        The rest are tested.
    time : Series, array of shape (n_cells,) or str, optional
        Dates or numbers, to test on the latest cells or entities and train on earlier ones: one
        for each cell, a Series indexed by label, or an entity type whose labels are times.
    groups : Series, array of shape (n_cells,) or str, optional
        In the same forms, groups such as regions or batches that are held out whole. Or a tuple of
        a tensor's ends, such as ``("line", "drug")``, to hold out its fibres.
    random_seed : int or Generator, optional

    Returns
    -------
    Fold
    """
    units, rng = _Units(relation, by, reveal, time, groups), np.random.default_rng(random_seed)
    blocks = units.blocks
    if blocks and blocks.is_time:
        return units.fold(units.within(blocks.latest(test)), rng)
    if blocks and (not isinstance(test, Real) or isinstance(test, Integral)):
        return units.fold(units.within(blocks.named(test)), rng)
    if not isinstance(test, Real):
        return units.fold(units.read(test), rng)
    if not 0 < float(test) < 1:
        raise ValueError(f"test must be a fraction between 0 and 1, such as 0.2, not {test!r}.")
    order = rng.permutation(len(blocks.keys) if blocks else units.candidates)
    chosen = order[: max(round(float(test) * len(order)), 1)]
    return units.fold(units.within(chosen) if blocks else chosen, rng)


def kfold(
    relation: Relation,
    k: int = 5,
    *,
    by: str | None = None,
    reveal: float = 0.0,
    time: Any = None,
    groups: Any = None,
    random_seed: int | np.random.Generator | None = None,
) -> list[Fold]:
    """Hold out every cell, or every entity that has a cell, once.

    Parameters
    ----------
    relation, by, reveal, random_seed
        As in `split`.
    k : int
        The number of folds.
    time : optional
        As in `split`. Time is cut into ``k + 1`` periods of about equal size. Each but the first
        is tested once, after training on those before it.
    groups : optional
        As in `split`. They are dealt whole into folds of about equal size.

    Returns
    -------
    list of Fold
    """
    units, rng = _Units(relation, by, reveal, time, groups), np.random.default_rng(random_seed)
    if whole_number("k", k, 2) > len(units.candidates):
        raise ValueError(
            f"relation {relation.name!r} has only {len(units.candidates)} {by or 'cell'!r} to "
            f"share among {k} folds. Lower k."
        )
    if units.blocks and units.blocks.is_time:
        periods = [units.within(each) for each in units.blocks.periods(k + 1)]
        return [units.fold(periods[at], rng, periods[at + 1 :]) for at in range(1, k + 1)]
    if units.blocks:
        return [units.fold(units.within(each), rng) for each in units.blocks.dealt(k, rng)]
    return [units.fold(part, rng) for part in np.array_split(rng.permutation(units.candidates), k)]


class _Units:
    """The cells or entities that can be held out, in an order that the input's cannot change."""

    candidates: np.ndarray  # positions of cells, or in the sorted labels
    blocks: Blocks | None  # with a code for each candidate
    _entity: str | None
    _labels: pd.Index
    _ends: list[np.ndarray]
    _order: np.ndarray

    def __init__(
        self, relation: Relation, by: str | None, reveal: float, time: Any, groups: Any
    ) -> None:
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
        self.blocks = self._read_blocks(time, groups)

    def _read_blocks(self, time: Any, groups: Any) -> Blocks | None:
        if time is None and groups is None:
            return None
        if time is not None and groups is not None:
            raise ValueError(f"{self._context}: pass time= or groups=, not both.")
        option, given = ("groups", groups) if time is None else ("time", time)
        if self._entity is not None:
            labels = self._labels[self.candidates]
            return blocks_of_entities(self._relation, option, given, self._entity, labels)
        blocks = blocks_of_cells(self._relation, option, given)
        return replace(blocks, codes=blocks.codes[self.candidates])

    def within(self, blocks: np.ndarray) -> np.ndarray:
        """The candidates that belong to those times or groups."""
        assert self.blocks is not None
        return self.candidates[np.isin(self.blocks.codes, blocks)]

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
        cure = "List only labels of this relation in test=."
        return positions_of(self._context, self._entity, self._labels, labels, cure)

    def fold(
        self, chosen: np.ndarray, rng: np.random.Generator, later: Sequence[np.ndarray] = ()
    ) -> Fold:
        """Test the `chosen` candidates. The `later` ones are neither tested nor trained on."""
        withheld = np.concatenate([chosen, *later])
        count = self._ends_among(withheld)
        held = tested = (count > 0) & (count == self._ends_among(chosen))
        given, labels = count == 0, self._labels
        if not given.any() or not held.any():
            left = "test" if given.any() else "train on"
            raise ValueError(f"{self._context}: this split leaves no cell to {left}. Change it.")
        if self._entity is not None:
            labels = labels[np.unique(withheld)].rename(self._entity)
            revealed = self._revealed(held & (count == 1), chosen, rng)
            tested, given = held & ~revealed, given | revealed
        return Fold(self._entity, labels, self._relation, tested, given, self._groups(chosen))

    def _owners(self) -> list[np.ndarray]:
        """The candidates that each cell belongs to: itself, or its ends of the held-out type."""
        if self._entity is None:
            return [np.arange(len(self._order))]
        ends = zip(self._ends, self._relation.entities, strict=True)
        return [end for end, entity in ends if entity == self._entity]

    def _ends_among(self, chosen: np.ndarray) -> np.ndarray:
        return np.sum([np.isin(owner, chosen) for owner in self._owners()], axis=0)

    def _chosen_owner(self, chosen: np.ndarray) -> np.ndarray:
        """(cell,): a chosen candidate that it belongs to, or -1."""
        return np.max([np.where(np.isin(x, chosen), x, -1) for x in self._owners()], axis=0)

    def _groups(self, chosen: np.ndarray) -> np.ndarray | None:
        if self.blocks is None or self.blocks.is_time:
            return None
        codes = np.zeros(self.candidates.max() + 1, dtype=np.uint64)
        codes[self.candidates] = self.blocks.codes
        return codes[self._chosen_owner(chosen)]

    def _revealed(
        self, eligible: np.ndarray, chosen: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        at = rng.permutation(self._order[eligible[self._order]])
        owner = self._chosen_owner(chosen)[at]
        turn, count = pd.Series(owner).groupby(owner).cumcount(), np.bincount(owner)[owner]
        # The small term keeps 0.29 * 100 from rounding down to 28.
        quota = np.minimum(np.floor(self._reveal * count + 1e-9), count - 1)
        revealed = np.zeros(len(eligible), dtype=np.bool_)
        revealed[at] = turn.to_numpy() < quota
        return revealed
