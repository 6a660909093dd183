"""The update of a relation's scales and base, which given the factors form one small GLM."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from pymc_cmf.kernels.conditional import Work
from pymc_cmf.kernels.conjugate import cholesky, solve_factor
from pymc_cmf.kernels.predictor import add_scale_moments
from pymc_cmf.kernels.simd import aligned_zeros, padded
from pymc_cmf.kernels.threads import balanced_slices
from pymc_cmf.schema.likelihood import BASE_SD
from pymc_cmf.sweep.cell_terms import CellTerms
from pymc_cmf.sweep.state import State

_NO_CURVATURE = np.empty(0)


class CoefficientUpdate:
    def __init__(self, terms: CellTerms, free: Collection[str]) -> None:
        self._terms, self._likelihood = terms, terms.likelihood
        likelihood = terms.likelihood
        self._scale = likelihood.scale if likelihood.scale in free else None
        self._base = likelihood.base if likelihood.base in free else None
        self._rank = likelihood.products[0].parts[0].width if self._scale else 0
        self._prior = np.array([1.0] * self._rank + [BASE_SD**-2] * bool(self._base))
        if self._scale:
            width = padded(len(self._prior))
            self._tables = [aligned_zeros(len(labels), width) for labels in likelihood.labels]
            self._work = [Work.allocate(width) for _ in range(terms.team.size)]
            count = int(np.clip(len(likelihood.cells) // 50_000, 1, 16))
            self._pieces = balanced_slices(likelihood.row_starts[1:], count)

    def update(self, state: State) -> None:
        """Needs the linear predictor up to date, and leaves it so."""
        if len(self._prior) == 0:
            return
        values, choose, tuning = state.values, state.choose, state.tuning
        start = np.hstack([values[name] for name in (self._scale, self._base) if name])
        if self._scale:
            for table, part in zip(self._tables, self._likelihood.products[0].parts, strict=True):
                table[:, : self._rank] = values[part.name]
                table[:, self._rank : len(start)] = 1.0
        climbing = choose.rng is None or tuning.warming
        logp, gradient, hessian = self._expand(state, start, self._curvature(state, climbing))
        self._terms.require_finite(logp + gradient.sum())
        if self._likelihood.is_normal:
            self._move(state, start, start + choose.normal(hessian, gradient))
            return
        factor = cholesky(hessian)
        if climbing:
            self._climb(
                state, start, logp, solve_factor(factor, solve_factor(factor, gradient), True)
            )
            return
        # One leapfrog step, as in the rows. At its longest it is an independent Gaussian draw.
        assert choose.rng is not None
        step = tuning.get(f"{self._likelihood.name}/coefficient_step", lambda: np.array(0.8))
        kick, momentum = step * choose.rng.uniform(0.7, 1.0), choose.noise(len(start))
        before = logp - momentum @ momentum / 2
        momentum += kick * solve_factor(factor, gradient)
        proposal = start + 2 * kick / (1 + kick**2) * solve_factor(factor, momentum, True)
        self._move(state, start, proposal)
        logp, gradient, _ = self._expand(state, proposal, _NO_CURVATURE)
        momentum += kick * solve_factor(factor, gradient)
        chance = np.exp(np.minimum(logp - momentum @ momentum / 2 - before, 0))
        if not choose.rng.random() < chance:
            self._move(state, proposal, start)
        tuning.adapt(step, chance, 0.7, 1.1)

    def _curvature(self, state: State, present: bool) -> np.ndarray:
        terms, tuning = self._terms, state.tuning
        if present or self._likelihood.is_normal:
            if self._scale:
                return terms.curvature(state.values).copy()
            return terms.curvature(state.values).sum(keepdims=True)
        name = f"{self._likelihood.name}/coefficient_curvature"
        stored = tuning.get(name, lambda: self._curvature(state, True))
        if tuning.active:
            stored += tuning.curvature_rate * (self._curvature(state, True) - stored)
        return stored

    def _expand(
        self, state: State, at: np.ndarray, curvature: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The log density, its gradient, and the lower triangle of minus its Hessian."""
        likelihood, size = self._likelihood, len(at)
        loglik, slope = self._terms.slope(state.values), self._terms.out
        if self._scale:
            (left, right), cols = self._tables, likelihood.cells.ends[1]
            width = left.shape[1]

            def task(member: int, rows: slice) -> np.ndarray:
                sums, work = np.zeros((width + 1, width)), self._work[member]
                starts = likelihood.row_starts[rows.start : rows.stop + 1]
                cells = starts, cols, slope, curvature
                add_scale_moments(left[rows], right, size, *cells, work, sums[-1], sums[:-1])
                return sums

            sums = np.sum(self._terms.team.map(task, self._pieces), axis=0)
            first, second = sums[-1, :size], sums[:size, :size]
        else:
            first, second = slope.sum(keepdims=True), np.full((1, 1), curvature.sum())
        weight, spread = likelihood.weight, likelihood.spread
        logp = weight * loglik - self._prior @ at**2 / 2
        hessian = weight * spread**2 * second + np.diag(self._prior)
        return logp, weight * spread * first - self._prior * at, hessian

    def _move(self, state: State, old: np.ndarray, new: np.ndarray) -> None:
        if self._base:
            state.values[self._base] = np.array(new[-1])
        if self._scale:
            state.values[self._scale] = new[: self._rank]
            self._terms.refresh(state)
        else:
            self._terms.eta += self._likelihood.spread * (new[-1] - old[-1])

    def _climb(self, state: State, start: np.ndarray, logp: float, direction: np.ndarray) -> None:
        here = start
        for length in (*0.5 ** np.arange(20), 0.0):
            self._move(state, here, here := start + length * direction)
            loglik = self._likelihood.weight * self._terms.slope(state.values)
            if loglik - self._prior @ here**2 / 2 >= logp - 1e-13 * abs(logp):
                return
