"""The update of the effects of a category's many levels.

Each cell has one level, so given everything else the effects are independent GLMs of one unknown,
and one pass over the cells updates them all.
"""

from __future__ import annotations

import numpy as np

from pymc_cmf.priors.base import LearnedSd
from pymc_cmf.sampler.likelihood import Likelihood
from pymc_cmf.sampler.moves.move import Move
from pymc_cmf.sampler.state import State
from pymc_cmf.terms.regression import LevelTerm
from pymc_cmf.terms.term import rows_in


def level_updates(likelihood: Likelihood) -> list[LevelUpdate]:
    terms = (term for term in likelihood.relation.cell_terms if isinstance(term, LevelTerm))
    return [LevelUpdate(likelihood, term) for term in terms]


class LevelUpdate(Move):
    """Each effect is proposed by a Newton step with noise, which for a Normal is a Gibbs step."""

    kind, warms, climbs, reads_eta = "levels", True, True, True

    def __init__(self, likelihood: Likelihood, term: LevelTerm) -> None:
        super().__init__(term.effects.name, {term.effects: LearnedSd}, [term.effects.name])
        self._likelihood, self._part = likelihood, term.effects
        index, self._size = (
            term.index(rows_in({}), likelihood.relation.cells.axes),
            term.effects.count * term.effects.width,
        )
        self._index = (
            index if term.by is None else index[0].astype(np.int64) * term.width + index[1]
        )

    def _sum(self, by_cell: np.ndarray) -> np.ndarray:
        return self._likelihood.relation.weight * np.bincount(self._index, by_cell, self._size)

    def _expand(self, state: State, residual: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each effect's log density, its Newton step, and minus its second derivative."""
        likelihood, values, unit = self._likelihood, state.values, self._likelihood.relation.unit
        prior = float(values[self._part.named("sd")]) ** -2
        curvature = prior + unit**2 * self._sum(likelihood.curvature(values))
        likelihood.slope(values)
        step = (unit * self._sum(likelihood.out) - prior * residual) / curvature
        if likelihood.relation.is_normal:
            return np.zeros(self._size), step, curvature
        likelihood.loglik(values)
        return self._sum(likelihood.out) - prior * residual**2 / 2, step, curvature

    def _move(self, change: np.ndarray) -> None:
        self._likelihood.eta += self._likelihood.relation.unit * change[self._index]

    def update(self, state: State) -> None:
        name, rng, residual = self._part.name, state.choose.rng, state.residual(self._part).ravel()
        logp, step, curvature = self._expand(state, residual)
        exact, climbing = self._likelihood.relation.is_normal, rng is None or state.tuning.warming
        noise = state.choose.noise(self._size)
        # Far from the mode a whole Newton step can overshoot, and would always be rejected.
        limit = np.inf if exact else 1 / self._likelihood.relation.unit
        change = np.nan_to_num(np.clip(step, -limit, limit) + noise / np.sqrt(curvature))
        start = self._likelihood.eta.copy()
        self._move(change)
        if not exact:
            moved, back, there = self._expand(state, residual + change)
            log_ratio = moved - logp
            if rng is not None and not climbing:
                returning = there * (change + np.clip(back, -limit, limit)) ** 2
                log_ratio += (np.log(there / curvature) - returning + noise**2) / 2
                log_ratio += rng.standard_exponential(self._size)
            change = np.where(log_ratio >= -1e-13 * np.abs(logp) * climbing, change, 0.0)
            self._likelihood.eta[:] = start
            self._move(change)
        state.values[name] = state.values[name] + change.reshape(state.values[name].shape)
