"""Stretch a factor's weakest dimensions together with its covariance.

The data say little about each row along such a dimension. The rows there follow the covariance,
and it follows them, so Gibbs steps change its size by a part in ``sqrt(rows)`` a sweep. This is
the non-centred move that Yu and Meng (2011) interweave with those steps.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_cmf.kernels.conjugate import cholesky
from pymc_cmf.priors import NormalInverseWishart
from pymc_cmf.schema.parts import Part, Values
from pymc_cmf.schema.schema import Schema
from pymc_cmf.sweep.cell_terms import CellTerms
from pymc_cmf.sweep.line import Expansion, Line
from pymc_cmf.sweep.predictor import fill_products
from pymc_cmf.sweep.state import State

# Roughly a cell's information under a family other than the Normal. It only orders dimensions.
_TYPICAL_CURVATURE = 0.2


class _Use(NamedTuple):
    terms: CellTerms
    side: int
    partner: Part
    scale: str | None

    def design(self, values: Values) -> np.ndarray:
        spread = self.terms.likelihood.spread
        return values[self.partner.name] * (spread * values[self.scale] if self.scale else spread)

    def information(self, design: np.ndarray, values: Values) -> np.ndarray:
        """About what the relation's cells tell all the rows together. It is positive definite."""
        likelihood, gram = self.terms.likelihood, design.T @ design
        curvature = _TYPICAL_CURVATURE / likelihood.spread**2
        if likelihood.is_normal:
            curvature = np.mean(likelihood.sigma(values) ** -2.0)
        gram += np.diag(gram.diagonal()) / len(design)
        return gram * (curvature * likelihood.weight * len(likelihood.cells) / len(design))


def weak_dimension_moves(
    schema: Schema, free: Collection[str], terms: Mapping[str, CellTerms]
) -> list[WeakDimensionMove]:
    """One for each factor with a learned covariance in which the linear predictors are linear."""
    moves = []
    for part in schema.parts:
        uses = [
            _Use(terms[name], side, product.parts[1 - side], product.scale)
            for name, likelihood in schema.likelihoods.items()
            for product in likelihood.products
            for side in (0, 1)
            if product.parts[side] is part
        ]
        moved = [part.name, part.named("cov"), *([part.named("beta")] if part.features else [])]
        linear = all(use.partner is not part for use in uses)
        if linear and all(name in free for name in moved):
            moves.append(WeakDimensionMove(part, uses))
    return moves


@dataclass(frozen=True)
class WeakDimensionMove:
    part: Part
    uses: list[_Use]

    def update(self, state: State, rng: np.random.Generator) -> None:
        """One Newton proposal. It needs the linear predictors up to date, and leaves them so."""
        stretch = WeakStretch(self, state, int(rng.integers(self.part.width)) + 1)
        here = stretch.expand(0.0)
        t = here.newton_step + rng.standard_normal() / np.sqrt(here.curvature)
        there = stretch.expand(t)
        log_ratio = there.logp + there.proposal_logp(-t) - here.logp - here.proposal_logp(t)
        stretch.finish(t if -rng.standard_exponential() < log_ratio else 0.0)


class WeakStretch:
    """The states in which the ``count`` weakest dimensions are ``exp(t)`` times as large.

    The dimensions are the eigenvectors of the covariance in the metric of the partners. A stretch
    changes neither, so the way back is a stretch too.
    """

    def __init__(self, move: WeakDimensionMove, state: State, count: int) -> None:
        part, values, prior = move.part, state.values, move.part.prior
        assert isinstance(prior, NormalInverseWishart)
        self._part, self._state = part, state
        designs = {use: use.design(values) for use in move.uses}
        information = sum(use.information(design, values) for use, design in designs.items())
        root = cholesky(values[part.named("cov")])
        eigenvalues, rotation = np.linalg.eigh(root.T @ information @ root)
        colour = root @ rotation[:, :count]
        whiten = state.precision(part) @ colour
        self._projection = whiten @ colour.T
        self._ratios = eigenvalues[:count, None] / eigenvalues[count:]
        miss = (part.mean(values) - prior.mean) @ whiten
        self._wall = (np.vdot(whiten, prior.scale @ whiten) + prior.kappa * miss @ miss) / 2
        self._power = count * (count - 1 - prior.nu - part.width)
        whitened, self._lines = (values[part.name] - part.mean(values)) @ whiten, []
        for (terms, side, *_), design in designs.items():
            ends = (design @ colour, whitened) if side else (whitened, design @ colour)
            direction = np.empty(len(terms.eta))
            fill_products(terms.likelihood, ends, None, None, terms.team, direction)
            self._lines.append(Line(terms, direction, values))

    def expand(self, t: float) -> Expansion:
        """The log density of ``t``. It is NaN where a weak dimension would pass a strong one."""
        factor = np.exp(t)
        ratios, wall = self._ratios * factor**2, self._wall / factor**2
        odds = ratios / (1 - ratios)
        # The gaps between eigenvalues come from the Jacobian of the eigendecomposition.
        logp = self._power * t - wall + np.log1p(-ratios).sum()
        slope = self._power + 2 * wall - 2 * odds.sum()
        curvature = 4 * wall + 4 * (odds * (1 + odds)).sum()
        for line in self._lines if np.isfinite(logp) else ():
            own = line.expand(factor - 1)
            logp, slope = logp + own.logp, slope + factor * own.slope
            curvature += factor**2 * own.curvature
        return Expansion(logp, slope, curvature)

    def finish(self, t: float) -> None:
        part, state, values, growth = self._part, self._state, self._state.values, np.exp(t) - 1
        for line in self._lines:
            line.go_to(growth)
        if growth == 0:
            return
        transform = np.eye(part.width) + growth * self._projection
        mean, cov = part.mean(values), transform.T @ values[part.named("cov")] @ transform
        values[part.name] = mean + (values[part.name] - mean) @ transform
        values[part.named("cov")] = (cov + cov.T) / 2
        if part.features is not None:
            state.shifts[part.name] = state.shift(part) @ transform
            values[part.named("beta")] = values[part.named("beta")] @ transform
