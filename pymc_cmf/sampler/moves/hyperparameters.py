"""The updates of a prior's own unknowns, given the rows."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from pymc_cmf.kernels.conjugate import Stretch
from pymc_cmf.priors.base import LearnedScale
from pymc_cmf.priors.variances import sd_stretch
from pymc_cmf.sampler.moves.move import Move
from pymc_cmf.sampler.state import State
from pymc_cmf.sampler.weight_blocks import weight_moves
from pymc_cmf.terms.parts import Part


def prior_moves(parts: Sequence[Part], free: Collection[str]) -> list[Move]:
    """The moves of the feature weights and hyperparameters of one block. They read no cell."""
    moves = weight_moves(parts, free)
    for part in parts:
        moves.append(Hyperparameters(part))
        if part.features and len(part.features.names) >= part.count:
            moves.append(CovarianceTrade(part))
    return moves


class Hyperparameters(Move):
    """Gibbs steps for the sd of each group of weights, and then for the prior's own unknowns."""

    kind, climbs = "hyperparameters", True

    def __init__(self, part: Part) -> None:
        super().__init__(part.name, {}, ())
        self.part = part

    def update(self, state: State) -> None:
        part, values = self.part, state.values
        if part.features is not None and state.owns(part.named("beta_sd")):
            weights, edges = part.as_matrix(values[part.named("beta")]), part.features.group_edges
            squares = np.einsum("ij,ij->i", weights @ state.precision(part), weights)
            count, summed = (
                (edges[1:] - edges[:-1]) * part.width,
                np.add.reduceat(squares, edges[:-1]),
            )
            alpha, beta = part.features.sd_prior
            values[part.named("beta_sd")] = state.choose.sd(alpha + count / 2, beta + summed / 2)
        if free := [suffix for suffix, name in part.hyper_names.items() if name in state.free]:
            vectors = state.unexplained(part), state.relative_beta(part)
            values |= part.by_name(
                part.prior.update(part.hyper(values), free, *vectors, state.choose)
            )


class CovarianceTrade(Move):
    """Stretches the rows' covariance, and shrinks the groups' sds so that beta's prior stays.

    With more features than entities, beta alone would pin the covariance to its last value.
    """

    kind = "covariance_trade"

    def __init__(self, part: Part) -> None:
        super().__init__(
            part.name, {part: LearnedScale}, [str(part.cov_name), part.named("beta_sd")]
        )
        self.part = part

    def update(self, state: State) -> None:
        part, values, prior, (cov, sd) = self.part, state.values, self.part.prior, self.changes
        assert isinstance(prior, LearnedScale) and part.features is not None
        residual, precision, hyper = state.residual(part), state.precision(part), part.hyper(values)
        rows = Stretch(-residual.size, inverse_square=np.vdot(precision, residual.T @ residual) / 2)
        shrinkage = sd_stretch(values[sd], *part.features.sd_prior).reciprocal()
        density = rows.plus(prior.scale_stretch(hyper, precision)).plus(shrinkage)
        (factor,) = state.choose.stretch(density, 1)
        values[cov] = part.by_name(prior.stretched(hyper, factor))[cov]
        values[sd] = values[sd] / factor
