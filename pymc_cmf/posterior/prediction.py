"""Summaries of the posterior predictive distribution, a chunk of cells at a time."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import logsumexp

from pymc_cmf.families.base import row_quantiles
from pymc_cmf.kernels.cell_function import DENSITY
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.posterior.queries import Request

COLUMNS = ("mean", "sd", "lower", "upper", "mean_lower", "mean_upper")


def summarize(posterior: Posterior, request: Request, prob: float) -> dict[str, np.ndarray]:
    """A point estimate has a mean only. Its other columns are NaN."""
    family, levels = request.likelihood.family, ((1 - prob) / 2, (1 + prob) / 2)
    table = np.full((len(COLUMNS), len(request)), np.nan)
    for at, eta, keywords in request.chunks(posterior):
        means = family.mean(eta, **keywords)
        table[0, at] = means.mean(axis=1)
        if posterior.is_point:
            continue
        noise = family.variance(eta, **keywords)
        if noise is None:
            replicates = family.replicates(eta, **keywords)
            table[1, at] = replicates.std(axis=1)
            table[2:4, at] = row_quantiles(replicates, levels, family.discrete)
        else:
            table[1, at] = np.sqrt(means.var(axis=1) + np.atleast_2d(noise).mean(axis=1))
            table[2:4, at] = family.quantiles(eta, levels, **keywords)
        table[4:, at] = row_quantiles(means, levels)
    return dict(zip(COLUMNS, table, strict=True))


def cell_draws(
    posterior: Posterior, request: Request, rng: np.random.Generator | None
) -> np.ndarray:
    """(draw, cell): expected values, or with ``rng`` new observations."""
    family, draws = request.likelihood.family, np.empty((posterior.count, len(request)))
    for at, eta, keywords in request.chunks(posterior):
        found = family.mean(eta, **keywords) if rng is None else family.draw(rng, eta, **keywords)
        draws[:, at] = found.T
    return draws


def log_density(posterior: Posterior, request: Request, values: np.ndarray) -> np.ndarray:
    """The log of each value's predictive density, averaged over the draws."""
    result = np.empty(len(request))
    for at, eta, keywords in request.chunks(posterior):
        by_draw = draw_log_density(posterior, request, values[at], eta, keywords)
        result[at] = logsumexp(by_draw, axis=1) - np.log(posterior.count)
    return result


def draw_log_density(
    posterior: Posterior, request: Request, values: np.ndarray, eta: np.ndarray, keywords: Any
) -> np.ndarray:
    """(cell, draw), for one of the request's chunks."""
    likelihood = request.likelihood
    if likelihood.is_normal:
        variance: Any = likelihood.family.variance(eta, **keywords)
        return -0.5 * ((values[:, None] - eta) ** 2 / variance + np.log(2 * np.pi * variance))
    flat = likelihood.flat_parameters(posterior.draws)
    parameters = np.broadcast_to(flat, (posterior.count, flat.shape[-1])).copy()
    trials = keywords["trials"][:, 0].copy() if "trials" in keywords else None
    by_draw, function = np.array(eta.T, order="C"), likelihood.cell_function
    for row, own in zip(by_draw, parameters, strict=True):
        function(DENSITY, row, values, trials, own, row)
    return by_draw.T
