"""Conjugate updates of a part's mean and covariance."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_cmf.priors import Diagonal, NormalInverseWishart, Spherical
from pymc_cmf.schema.parts import Part
from pymc_cmf.sweep.state import State


def update_hyperparameters(part: Part, state: State) -> None:
    prior = part.prior
    if isinstance(prior, NormalInverseWishart):
        _update_mean_and_cov(part, prior, state)
    elif isinstance(prior, Diagonal | Spherical) and state.owns(part.named("sd")):
        scatter, count = state.scatter(part)
        squares: Any = scatter.diagonal()
        if isinstance(prior, Spherical):
            squares, count = sum(squares.tolist()), count * part.width
        sd = state.choose.sd(prior.alpha + count / 2, prior.beta + squares / 2)
        state.values[part.named("sd")] = sd


def _update_mean_and_cov(part: Part, prior: NormalInverseWishart, state: State) -> None:
    values, mu, cov = state.values, part.named("mu"), part.named("cov")
    rows, beta = state.unexplained(part), state.relative_beta(part)
    kappa = prior.kappa + part.count
    mean = (np.ones(part.count) @ rows + prior.kappa * prior.mean) / kappa
    if state.owns(cov):
        # About the posterior mean, this is equation 6 of the paper, with mu integrated out.
        center = mean if state.owns(mu) else values[mu]
        centred, miss = rows - center, center - prior.mean
        scale = prior.scale + centred.T @ centred + beta.T @ beta
        scale += prior.kappa * miss[:, None] * miss
        nu = prior.nu + part.count + len(beta) + (not state.owns(mu))
        mean, values[cov] = state.choose.mean_and_cov(mean, kappa, nu, scale)
        if state.owns(mu):
            values[mu] = mean
    elif state.owns(mu):
        precision = kappa * state.precision(part)
        values[mu] = state.choose.normal(precision, precision @ mean)
