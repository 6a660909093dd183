"""Stretch a factor's weakest dimensions together with its covariance.

The data say little about each row along such a dimension, so Gibbs steps change its size by only
a part in ``sqrt(rows)`` a sweep.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from pymc_cmf.kernels.conjugate import cholesky
from pymc_cmf.model.schema import Schema
from pymc_cmf.priors.base import LearnedCovariance
from pymc_cmf.sampler.likelihood import Likelihood
from pymc_cmf.sampler.line import Expansion
from pymc_cmf.sampler.moves.move import Move, factor_uses
from pymc_cmf.sampler.moves.stretching import (
    Path,
    Uses,
    expansion,
    linear_uses,
    lines_of,
    newton_draw,
)
from pymc_cmf.sampler.state import State
from pymc_cmf.terms.parts import Part, Values
from pymc_cmf.terms.term import Term

_MANY_ROWS = 500  # with fewer, Gibbs steps do more, and the move is made that much less often


def weak_stretches(schema: Schema, likelihoods: Mapping[str, Likelihood]) -> Iterator[Move]:
    """One for each factor in which the linear predictors are linear."""
    for part in factor_uses(schema):
        if uses := linear_uses(part, likelihoods):
            yield WeakStretch(part, uses)


class WeakStretch(Move):
    """The dimensions are the eigenvectors of the covariance in the metric of the partners.

    A stretch changes neither, so the way back is a stretch too.
    """

    kind, reads_eta = "weak_stretch", True

    def __init__(self, part: Part, uses: Uses) -> None:
        super().__init__(
            part.name, {part: LearnedCovariance}, [*part.vector_names, part.named("cov")]
        )
        self.part, self._uses = part, uses
        self.rate *= min(part.count / _MANY_ROWS, 1.0)

    def update(self, state: State) -> float:
        path = self.path(state, int(state.rng.integers(self.part.width)) + 1)
        path.finish(t := newton_draw(path.expand(0.0), path.expand, state.rng))
        return float(t != 0)

    def _information(self, likelihood: Likelihood, term: Term, values: Values) -> np.ndarray:
        """About what a relation's cells tell all the rows together. It is positive definite."""
        relation = likelihood.relation
        weights = np.broadcast_to(term.weights(values, relation.unit), (1, term.width))
        gram = weights.T @ weights
        for partner in (values[p.name] for p in term.operands.values() if p is not self.part):
            own = partner.T @ partner / len(partner)
            gram *= own + np.diag(own.diagonal()) / len(partner)
        return gram * (likelihood.typical_curvature(values) * relation.weight * relation.count)

    def path(self, state: State, count: int) -> Path:
        """The states in which the ``count`` weakest dimensions are ``exp(t)`` times as large."""
        part, values, prior, cov = self.part, state.values, self.part.prior, self.part.named("cov")
        assert isinstance(prior, LearnedCovariance)
        uses = ((each, term) for each, terms in self._uses.items() for term in terms)
        information, root = (
            sum(self._information(*use, values) for use in uses),
            cholesky(values[cov]),
        )
        eigenvalues, rotation = np.linalg.eigh(root.T @ information @ root)
        axes = root @ rotation[:, :count]
        whiten, mean = state.precision(part) @ axes, part.mean(values)
        projection, hyperprior = whiten @ axes.T, prior.subspace_stretch(part.hyper(values), whiten)

        def density(t: float) -> Expansion:
            """It is NaN where a weak dimension would pass a strong one."""
            ratios = eigenvalues[:count, None] / eigenvalues[count:] * np.exp(2 * t)
            odds, (logp, slope, curvature) = ratios / (1 - ratios), expansion(hyperprior, t)
            # The gaps between eigenvalues come from the Jacobian of the eigendecomposition.
            return Expansion(
                logp + np.log1p(-ratios).sum(),
                slope - 2 * odds.sum(),
                curvature + 4 * (odds * (1 + odds)).sum(),
            )

        def apply(t: float) -> None:
            state.transform(part, linear := np.eye(part.width) + np.expm1(t) * projection)
            values[part.name] = values[part.name] + (mean - mean @ linear)
            stretched = linear.T @ values[cov] @ linear
            values[cov] = (stretched + stretched.T) / 2

        change = (values[part.name] - mean) @ projection
        return Path(density, lines_of(self._uses, values, part, change), apply)
