"""Where observed values fall within their predictive distributions."""

from __future__ import annotations

import numpy as np

from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.predict.requests import Request

_FEWEST_REPLICATES = 200


def mean_predictions(posterior: Posterior, request: Request) -> np.ndarray:
    means = np.empty(len(request))
    for at, eta, keywords in request.chunks(posterior):
        means[at] = request.relation.family.mean(eta, **keywords).mean(axis=1)
    return means


def randomized_ranks(
    posterior: Posterior,
    request: Request,
    values: np.ndarray,
    replicates: int = _FEWEST_REPLICATES,
    seed: int | np.random.Generator = 0,
) -> np.ndarray:
    """Each value's place among its replicates: uniform on (0, 1) if calibrated, ties or not."""
    rng, copies = np.random.default_rng(seed), -(-replicates // posterior.count)
    below, equal = np.zeros((2, len(values)))
    for at, eta, keywords in request.chunks(posterior):
        for _ in range(copies):
            drawn = request.relation.family.draw(rng, eta, **keywords)
            below[at] += (drawn < values[at, None]).sum(axis=1)
            equal[at] += (drawn == values[at, None]).sum(axis=1)
    return (below + rng.random(len(values)) * (equal + 1)) / (copies * posterior.count + 1)
