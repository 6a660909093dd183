"""The update of a relation's coefficients, which given the rows form one small GLM."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property

import numpy as np

from pymc_cmf.kernels.conjugate import cholesky, solve_factor
from pymc_cmf.kernels.predictor import add_scale_moments
from pymc_cmf.kernels.rows import Work
from pymc_cmf.kernels.simd import padded
from pymc_cmf.kernels.threads import balanced_slices
from pymc_cmf.model.indexed_cells import Partners
from pymc_cmf.sampler.likelihood import ALL_ROWS, Likelihood, NormalLikelihood
from pymc_cmf.sampler.predictor import side_by_side
from pymc_cmf.sampler.state import State
from pymc_cmf.sampler.zeros_likelihood import CurvedZeros, NormalZeros
from pymc_cmf.terms.term import Positions, rows_in

_NO_CURVATURE = np.empty(0)


class CoefficientUpdate:
    def __init__(self, likelihood: Likelihood, free: Collection[str]) -> None:
        self._likelihood = likelihood
        self._relation = relation = likelihood.relation
        found = ((term, term.coefficient) for term in relation.all_terms)
        self._terms = {each: term for term, each in found if each and each.name in free}
        self._prior = np.array(
            [c.sd**-2 for c, term in self._terms.items() for _ in range(term.width)]
        )
        # Otherwise there is only the base, whose design is a column of ones.
        self._has_design = any(term.operands for term in self._terms.values())
        self._tables: list[np.ndarray] = []

    @cached_property
    def _partners(self) -> Partners:
        relation = self._relation
        if any(term in relation.cell_terms for term in self._terms.values()):
            return Partners.one_for_each(relation.cells.axes, 0)
        return relation.partners

    @cached_property
    def _work(self) -> list[Work]:
        return [Work.allocate(padded(len(self._prior))) for _ in range(self._likelihood.team.size)]

    @cached_property
    def _pieces(self) -> list[slice]:
        count = int(np.clip(len(self._relation.cells) // 50_000, 1, 16))
        return balanced_slices(self._relation.row_starts[1:], count)

    def update(self, state: State) -> None:
        """Needs the linear predictor up to date, and leaves it so."""
        if len(self._prior) == 0:
            return
        values, choose, tuning = state.values, state.choose, state.tuning
        start = np.hstack([values[each.name] for each in self._terms])
        climbing = choose.rng is None or tuning.warming
        logp, gradient, hessian = self._expand(state, start, climbing)
        if isinstance(zeros := self._likelihood.zeros, CurvedZeros):
            hessian += self._zeros_hessian(zeros, state, climbing)[: len(start), : len(start)]
        self._likelihood.require_finite(logp + gradient.sum())
        if self._relation.is_normal:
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
        step = tuning.get(f"{self._relation.name}/coefficient_step", lambda: np.array(0.8))
        kick, momentum = step * choose.rng.uniform(0.7, 1.0), choose.noise(len(start))
        before = logp - momentum @ momentum / 2
        momentum += kick * solve_factor(factor, gradient)
        proposal = start + 2 * kick / (1 + kick**2) * solve_factor(factor, momentum, True)
        self._move(state, start, proposal)
        logp, gradient, _ = self._expand(state, proposal, None)
        momentum += kick * solve_factor(factor, gradient)
        chance = np.exp(np.minimum(logp - momentum @ momentum / 2 - before, 0))
        if not choose.rng.random() < chance:
            self._move(state, proposal, start)
        tuning.adapt(step, chance, 0.7, 1.1)

    def _design(self, state: State, positions: Positions, count: int) -> np.ndarray:
        """The design of a cell is the elementwise product of this at its two sides."""
        columns = [
            np.broadcast_to(term.product(rows_in(state.values), positions), (count, term.width))
            for term in self._terms.values()
        ]
        return side_by_side(columns, (count,))

    def _curvature(self, state: State, present: bool) -> np.ndarray:
        likelihood, tuning = self._likelihood, state.tuning
        if present or self._relation.is_normal:
            if self._has_design:
                return likelihood.curvature(state.values).copy()
            return likelihood.curvature(state.values).sum(keepdims=True)
        name = f"{self._relation.name}/coefficient_curvature"
        stored = tuning.get(name, lambda: self._curvature(state, True))
        if tuning.active:
            stored += tuning.curvature_rate * (self._curvature(state, True) - stored)
        return stored

    def _zeros_hessian(self, zeros: CurvedZeros, state: State, present: bool) -> np.ndarray:
        relation, tuning = self._relation, state.tuning
        if present:
            totals = zeros.curvature(state.values)
        else:
            name = f"{relation.name}/zeros_curvature"
            totals = tuning.get(name, lambda: zeros.curvature(state.values))
            if tuning.active:
                tuning.track(totals, zeros.curvature(state.values))
        return relation.weight * relation.unit**2 * zeros.hessian(totals, self._tables)

    def moments(self, state: State, present: bool | None) -> tuple[float, np.ndarray, np.ndarray]:
        """Over the listed cells: the log-likelihood, its gradient, and minus its Hessian.

        That is at the ``present`` curvature or the stored one. With None there is no Hessian, and
        the design is that of the last call.
        """
        relation, size, curvature = self._relation, len(self._prior), _NO_CURVATURE
        if isinstance(self._likelihood, NormalLikelihood) and not (
            self._has_design or relation.zeros
        ):
            slope, bend = self._likelihood.moments(state.values, None)
            return 0.0, np.array([slope]), np.array([[bend]])
        if present is not None:
            if self._has_design or relation.zeros:
                partners = self._partners
                sides = (ALL_ROWS, relation.shape[0]), (partners.positions, partners.count)
                self._tables = [self._design(state, *side) for side in sides]
            curvature = self._curvature(state, present)
        loglik, slope = self._likelihood.slope(state.values), self._likelihood.out
        if self._has_design:
            (left, right), cols = self._tables, self._partners.of_cell
            width = left.shape[1]

            def task(member: int, rows: slice) -> np.ndarray:
                sums, work = np.zeros((width + 1, width)), self._work[member]
                starts = relation.row_starts[rows.start : rows.stop + 1]
                cells = starts, cols, slope, curvature
                add_scale_moments(left[rows], right, size, *cells, work, sums[-1], sums[:-1])
                return sums

            sums = np.sum(self._likelihood.team.map(task, self._pieces), axis=0)
            return loglik, sums[-1, :size], sums[:size, :size]
        return loglik, slope.sum(keepdims=True), np.full((1, 1), curvature.sum())

    def _expand(
        self, state: State, at: np.ndarray, present: bool | None
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The log density, its gradient, and the lower triangle of minus its Hessian."""
        relation, size = self._relation, len(at)
        loglik, first, second = self.moments(state, present)
        if isinstance(zeros := self._likelihood.zeros, NormalZeros):
            gradient, bend = zeros.moments(state.values, self._tables)
            first, second = first + gradient[:size], second + bend[:size, :size]
        elif zeros is not None:
            density, gradient = zeros.slopes(state.values, self._tables)
            loglik, first = loglik + density, first + gradient[:size]
        weight, unit = relation.weight, relation.unit
        logp = weight * loglik - self._prior @ at**2 / 2
        hessian = weight * unit**2 * second + np.diag(self._prior)
        return logp, weight * unit * first - self._prior * at, hessian

    def _move(self, state: State, old: np.ndarray, new: np.ndarray) -> None:
        start, values = 0, state.values
        for each, term in self._terms.items():
            values[each.name] = new[start : (start := start + term.width)].reshape(
                values[each.name].shape
            )
        if self._has_design:
            self._likelihood.refresh(state)
        else:
            self._likelihood.shift(self._relation.unit * (new[-1] - old[-1]))

    def _climb(self, state: State, start: np.ndarray, logp: float, direction: np.ndarray) -> None:
        here = start
        for length in (*0.5 ** np.arange(20), 0.0):
            self._move(state, here, here := start + length * direction)
            loglik = self._relation.weight * self._likelihood.slope(state.values)
            if isinstance(zeros := self._likelihood.zeros, CurvedZeros):
                loglik += self._relation.weight * zeros.slopes(state.values, None)[0]
            if loglik - self._prior @ here**2 / 2 >= logp - 1e-13 * abs(logp):
                return
