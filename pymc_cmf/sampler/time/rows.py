"""The updates of what governs autoregressive rows: their memory, mean, weights and covariance."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pymc_cmf.kernels.conjugate import cholesky
from pymc_cmf.model.schema import Schema
from pymc_cmf.priors.autoregressive import ROW_MEMORY, Autoregressive, Timeline, of_innovations
from pymc_cmf.priors.base import LearnedMean
from pymc_cmf.sampler.features import FeatureUpdate, WeightStretch
from pymc_cmf.sampler.moves.hyperparameters import Hyperparameters, prior_moves
from pymc_cmf.sampler.moves.move import Move, Schedule
from pymc_cmf.sampler.state import State
from pymc_cmf.sampler.weight_blocks import BlockedWeights, JointBlock
from pymc_cmf.terms.parts import Part

# A new memory needs the features whitened again, so with features it moves in fewer sweeps.
_SHARE_WITH_FEATURES = 0.25
_SETTLING_ROUNDS = 3


def autoregression_moves(schema: Schema, block: str, free: Collection[str]) -> list[Move]:
    """The moves that stand in for the `prior_moves` of a block of times."""
    parts = schema.blocks[block]
    if not (timed := [part for part in parts if isinstance(part.prior, Autoregressive)]):
        return []
    count, relations = timed[0].count, schema.relations.values()
    ends = [(r, end) for r in relations for end, own in enumerate(r.blocks) if own == block]
    if all(part.name in free for part in timed) and all(r.zeros is None for r, _ in ends):
        count = 1 + max(int(np.flatnonzero(r.counts(end))[-1]) for r, end in ends)
    others = [part for part in parts if part not in timed]
    return [Autoregression(timed, count, free), *(prior_moves(others, free) if others else [])]


class Autoregression(Move):
    """The innovations are independent rows, so the usual moves are made on those.

    The times after the first ``count`` have no cells. They are left out, and then drawn forward,
    so a forecast needs no mixing.
    """

    kind, warms, climbs = "autoregression", True, True

    def __init__(self, parts: Sequence[Part], count: int, free: Collection[str]) -> None:
        super().__init__(parts[0].block, {}, ())
        prior = parts[0].prior
        assert isinstance(prior, Autoregressive)
        self._parts = parts
        self._count = count
        self._memory = prior.memory
        self._whole = prior.timeline
        self._timeline = Timeline(prior.timeline.times[:count], prior.timeline.scale)
        self._free = frozenset(free) - {part.named("mu") for part in parts}
        self._plain = [replace(p, count=count, prior=of_innovations(p.prior)) for p in parts]
        self._whitened: tuple[bytes, list[Part], Schedule] | None = None

    def _innovations(self, state: State, memory: np.ndarray) -> list[np.ndarray]:
        """Of each part, as (width, time)."""
        return [
            self._timeline.whiten(memory, state.residual(p)[: self._count].T) for p in self._parts
        ]

    def update(self, state: State) -> None:
        values, sampling = state.values, state.choose.rng is not None and not state.tuning.warming
        always = self._parts[0].features is None or state.tuning.settling
        share = 1.0 if always else _SHARE_WITH_FEATURES
        if sampling and state.owns(self._memory) and state.rng.random() < share:
            self._update_memory(state)
        memory, rows = values[self._memory], {part.name: values[part.name] for part in self._parts}
        parts, schedule = self._on_innovations(memory)
        free = state.free & self._free
        inner = State(dict(values), free, state.choose, state.tuning, {}, state.precisions)
        ones = self._timeline.whiten(memory, np.ones((1, self._count)))[0]
        for part, own, noise in zip(
            self._parts, parts, self._innovations(state, memory), strict=True
        ):
            if isinstance(own.prior, LearnedMean) and state.owns(mu := part.named("mu")):
                weight, precision = ones @ ones + own.prior.kappa, state.precision(part)
                total = noise @ ones + own.prior.kappa * (own.prior.mean - values[mu])
                change = state.choose.normal(weight * precision, precision @ total)
                inner.values[mu], noise = values[mu] + change, noise - change[:, None] * ones
            inner.values[part.name] = part.from_matrix(noise.T + inner.row_mean(own))
        schedule.run(inner)
        values |= inner.values | rows
        if self._count < self._parts[0].count:
            held = np.arange(self._parts[0].count) < self._count
            for part in self._parts:
                noise = cholesky(part.cov(values)) @ state.choose.noise(part.width, part.count)
                residual = state.residual(part)
                drawn = self._whole.colour(memory, noise, held, residual.T).T
                values[part.name] = values[part.name] + part.from_matrix(drawn - residual)

    def _update_memory(self, state: State) -> None:
        """A random walk on the log scale for each lag."""
        precisions = list(map(state.precision, self._parts))
        width = sum(p.width for p in self._parts)

        def logp(memory: np.ndarray) -> float:
            pairs = zip(precisions, self._innovations(state, memory), strict=True)
            squares = sum(np.vdot(precision, noise @ noise.T) for precision, noise in pairs)
            prior = (ROW_MEMORY.logp(memory) + np.log(memory)).sum()
            return float(prior + width * self._timeline.log_determinant(memory) - squares / 2)

        memory, rng = state.values[self._memory], state.rng
        first = np.full(len(memory), 5 / np.sqrt(width * self._count))
        steps, here = state.tuning.get(f"{self._memory}/step", first.copy), logp(memory)
        rounds = _SETTLING_ROUNDS if state.tuning.settling else 1
        for lag, chosen in list(enumerate(np.eye(len(memory)))) * rounds:
            there = logp(proposed := memory * np.exp(chosen * steps * rng.standard_normal()))
            state.tuning.adapt(steps[lag : lag + 1], np.exp(min(there - here, 0)), 0.4, 3.0)
            if there - here > -rng.standard_exponential():
                memory, here = proposed, there
        state.values[self._memory] = memory

    def _on_innovations(self, memory: np.ndarray) -> tuple[list[Part], Schedule]:
        """The parts with their features whitened too, and the moves of those."""
        features = self._parts[0].features
        key = b"" if features is None else memory.tobytes()
        if self._whitened is None or self._whitened[0] != key:
            parts, moves = self._plain, list[Move]()
            if features is not None:
                matrix = features.matrix[: self._count]
                for lag, (own, other) in zip(
                    self._timeline.lags, self._timeline.weights(memory), strict=True
                ):
                    earlier = sparse.diags_array(other[0]) @ matrix[lag.earlier]
                    matrix = sparse.diags_array(own[0]) @ matrix - earlier
                features = replace(features, matrix=sparse.csr_array(matrix))
                parts = [replace(part, features=features) for part in parts]
                if owned := [part for part in parts if part.named("beta") in self._free]:
                    moves += [FeatureUpdate(owned, features, lambda state: False)]
                    moves += [BlockedWeights(owned, 0, JointBlock(features))]
                moves += map(WeightStretch, parts)
            self._whitened = (
                key,
                parts,
                Schedule([*moves, *map(Hyperparameters, parts)], self._free),
            )
        return self._whitened[1:]

    def inner(self) -> Iterable[Move]:
        return self._whitened[2] if self._whitened else ()
