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
from pymc_cmf.model.schema import Schema
from pymc_cmf.priors import NormalInverseWishart
from pymc_cmf.sampler.likelihood import ALL_ROWS, Likelihood
from pymc_cmf.sampler.line import Expansion, line_along
from pymc_cmf.sampler.moves.invariances import factor_uses
from pymc_cmf.sampler.state import State
from pymc_cmf.terms.parts import Part, Values
from pymc_cmf.terms.term import Positions, Side, Term, rows_in


class _Use(NamedTuple):
    likelihood: Likelihood
    term: Term
    end: int

    def information(self, values: Values) -> np.ndarray:
        """About what the relation's cells tell all the rows together. It is positive definite."""
        relation, term = self.likelihood.relation, self.term
        weights = np.broadcast_to(term.weights(values, relation.unit), (1, term.width))
        gram = weights.T @ weights
        for partner in (
            values[part.name] for end, part in term.operands.items() if end != self.end
        ):
            own = partner.T @ partner / len(partner)
            gram *= own + np.diag(own.diagonal()) / len(partner)
        return gram * (self.likelihood.typical_curvature(values) * relation.weight * relation.count)

    def direction(self, values: Values, change: np.ndarray) -> tuple[Side, Side]:
        """What a change (row, width) in the factor adds to the linear predictor."""
        relation, changed = (
            self.likelihood.relation,
            {**values, self.term.operands[self.end].name: change},
        )

        def side(positions: Positions, weighted: bool) -> Side:
            return Side.of(
                [self.term], values, rows_in(changed), positions, relation.unit, weighted
            )

        return side(ALL_ROWS, False), side(relation.partner_positions, True)


def weak_dimension_moves(
    schema: Schema, free: Collection[str], likelihoods: Mapping[str, Likelihood]
) -> list[WeakDimensionMove]:
    """One for each factor with a learned covariance in which the linear predictors are linear."""
    moves = []
    for part, used in factor_uses(schema).items():
        moved = [part.name, part.named("cov"), *([part.named("beta")] if part.features else [])]
        linear = len({term for _, term, _ in used}) == len(used)
        if linear and all(name in free for name in moved):
            uses = [_Use(likelihoods[relation.name], term, end) for relation, term, end in used]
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
        information = sum(use.information(values) for use in move.uses)
        root = cholesky(values[part.named("cov")])
        eigenvalues, rotation = np.linalg.eigh(root.T @ information @ root)
        axes = root @ rotation[:, :count]
        whiten = state.precision(part) @ axes
        self._projection = whiten @ axes.T
        self._ratios = eigenvalues[:count, None] / eigenvalues[count:]
        self._hyperprior = prior.subspace_stretch(part.hyper(values), whiten)
        change = (values[part.name] - part.mean(values)) @ self._projection
        self._lines = [
            line_along(use.likelihood, use.direction(values, change), values) for use in move.uses
        ]

    def expand(self, t: float) -> Expansion:
        """The log density of ``t``. It is NaN where a weak dimension would pass a strong one."""
        factor = np.exp(t)
        ratios, power = self._ratios * factor**2, self._hyperprior.power
        trace = self._hyperprior.inverse_square / factor**2
        odds = ratios / (1 - ratios)
        # The gaps between eigenvalues come from the Jacobian of the eigendecomposition.
        logp = power * t - trace + np.log1p(-ratios).sum()
        slope = power + 2 * trace - 2 * odds.sum()
        curvature = 4 * trace + 4 * (odds * (1 + odds)).sum()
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
