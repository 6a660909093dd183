"""Update a block's weights and hyperparameters with its rows that have no cells integrated out.

Such a row is a draw from its prior and says nothing. But a Gibbs step would take it for evidence,
so the weights of a basis over future times would stay where they are. Leaving the rows out, and
then drawing them from the new prior, is a joint draw of both (van Dyk and Park 2008).
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from pymc_cmf.kernels.conjugate import cholesky
from pymc_cmf.model.schema import Schema
from pymc_cmf.priors.base import SharedCovariance
from pymc_cmf.sampler.moves.hyperparameters import prior_moves
from pymc_cmf.sampler.moves.move import Move, Schedule
from pymc_cmf.sampler.state import State
from pymc_cmf.terms.parts import Features, Part

# Blank rows that have no features slow the hyperparameters only in proportion to their number.
_LEAST_SHARE = 0.2
# The features of the rows that have cells. Chains share them, by block.
_KEPT: WeakKeyDictionary[Part, Features] = WeakKeyDictionary()


def without_blank_rows(schema: Schema, block: str, free: Collection[str]) -> list[Move]:
    """The move that stands in for the block's `prior_moves`, if it has enough blank rows."""
    parts = schema.blocks[block]
    ends = [
        (relation, end)
        for relation in schema.relations.values()
        for end, own in enumerate(relation.blocks)
        if own == block
    ]
    if parts[0].name not in free or not ends or any(each.zeros is not None for each, _ in ends):
        return []
    blank = np.sum([relation.counts(end) for relation, end in ends], axis=0) == 0
    features = parts[0].features
    featured = features is not None and np.diff(features.matrix.indptr)[blank].any()
    if blank.all() or not (featured or blank.mean() >= _LEAST_SHARE):
        return []
    move = BlankRows(parts, blank, free)
    return [move] if move.rate and move.applies(free) else []


class BlankRows(Move):
    """It makes the block's `prior_moves` in a state that has only the rows with cells."""

    kind, warms, climbs = "blank_rows", True, True

    def __init__(self, parts: Sequence[Part], blank: np.ndarray, free: Collection[str]) -> None:
        first, names = parts[0], [part.name for part in parts]
        super().__init__(first.block, dict.fromkeys(parts, SharedCovariance), names)
        self._parts, self._free = parts, free
        self._blank, self._kept = np.flatnonzero(blank), np.flatnonzero(~blank)
        if first.features is not None:
            self._blank_features = first.features.matrix[self._blank]
            if first not in _KEPT:
                _KEPT[first] = replace(first.features, matrix=first.features.matrix[self._kept])
        self._short = [
            replace(
                p,
                count=len(self._kept),
                prior=p.prior.of_rows(self._kept),
                features=_KEPT.get(first),
            )
            for p in parts
        ]

    @cached_property
    def _without(self) -> Schedule:
        return Schedule(prior_moves(self._short, self._free), self._free)

    @cached_property
    def _with(self) -> Schedule:
        return Schedule(prior_moves(self._parts, self._free), self._free)

    def inner(self) -> Iterable[Move]:
        return self._without

    def update(self, state: State) -> None:
        if state.choose.rng is None:  # the joint mode is that of all rows
            self._with.run(state)
            return
        rows = {part.name: state.values[part.name] for part in self._parts}
        kept = {name: each[self._kept] for name, each in rows.items()}
        short = State(
            state.values | kept, state.free, state.choose, state.tuning, {}, state.precisions
        )
        self._without.run(short)
        values = state.values
        values |= short.values
        for part, own in zip(self._parts, self._short, strict=True):
            noise = state.choose.noise(len(self._blank), part.width)
            drawn = part.mean(values) + noise @ cholesky(part.cov(values)).T
            if part.features is not None:
                beta, explained = (
                    part.as_matrix(values[part.named("beta")]),
                    np.empty((part.count, part.width)),
                )
                explained[self._kept] = short.explained(own)
                explained[self._blank] = self._blank_features @ beta
                state.set_weights(part, beta, explained)
                drawn += explained[self._blank]
            values[part.name] = rows[part.name].copy()
            values[part.name][self._blank] = part.from_matrix(drawn)
