"""The posterior predictive density of held-out values."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import logsumexp

from pymc_cmf.model.family_table import log_density_by_draw
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.predict.decoding import decoder_of
from pymc_cmf.predict.requests import Request


def log_density(posterior: Posterior, request: Request, values: np.ndarray) -> np.ndarray:
    """The log of each value's predictive density, averaged over the draws."""
    result = np.empty(len(request))
    for at, eta, keywords in request.chunks(posterior):
        by_draw = draw_log_density(request, values[at], eta, keywords)
        result[at] = logsumexp(by_draw, axis=1) - np.log(posterior.count)
    return result


def draw_log_density(
    request: Request, values: np.ndarray, eta: np.ndarray, keywords: Any
) -> np.ndarray:
    """Return the log density (cell, draw) of the values in one of the request's chunks."""
    relation = request.relation
    if relation.is_normal:
        variance: Any = relation.family.variance(eta, **keywords)
        return -0.5 * ((values[:, None] - eta) ** 2 / variance + np.log(2 * np.pi * variance))
    found = log_density_by_draw(relation.family, values, eta, keywords)
    return (
        decoder_of(relation).log_density(found, values, eta, keywords) if request.whole else found
    )
