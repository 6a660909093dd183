"""Turn a new chain toward sparse loadings, once, as its warm-up ends.

Given the scores, the loadings can barely turn, and the reverse. So Gibbs steps would take thousands
of sweeps to find the sparse axes from random ones. The turn changes no linear predictor.
"""

from __future__ import annotations

import numpy as np

from pymc_cmf.model.schema import Schema
from pymc_cmf.sampler.state import State

_ROUNDS, _TOLERANCE = 500, 1e-9


def orient(schema: Schema, state: State) -> None:
    products = [list(each.products[0].operands.values()) for each in schema.relations.values()]
    parts = list(dict.fromkeys(part for product in products for part in product))
    # Local scales that differ, as in an update, belong to the axes that the chain has already.
    sparse = [p for p in parts if p.prior.sparse and not np.ptp(state.values[p.named("local")])]
    names = [name for part in parts for name in part.vector_names]
    # The likelihood of a tensor finds its axes by itself.
    if not sparse or schema.transforms or max(map(len, products)) > 2 or not state.owns(*names):
        return
    values, maps = state.values, dict.fromkeys(parts, np.eye(schema.rank))
    hubs = (part for part in parts if all(product.count(part) == 1 for product in products))
    if hub := next((part for part in hubs if part not in sparse and part.count > part.width), None):
        # Varimax presumes uncorrelated scores of one variance.
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(values[hub.name].T)))
        sd = np.sqrt(np.maximum(variances / variances.mean(), 1e-4))
        maps = {part: axes / sd if part is hub else axes * sd for part in parts}
    rotation = varimax(np.vstack([values[part.name] @ maps[part] for part in sparse]))
    for part in parts:
        state.transform(part, maps[part] @ rotation)


def varimax(loadings: np.ndarray) -> np.ndarray:
    """The rotation that maximises the variance of the squared loadings (Kaiser 1958)."""
    rotation, reached = np.eye(loadings.shape[1]), 0.0
    for _ in range(_ROUNDS):
        turned = loadings @ rotation
        squares = turned**2
        left, values, right = np.linalg.svd(
            loadings.T @ (turned * (squares - squares.mean(axis=0)))
        )
        rotation, before, reached = left @ right, reached, values.sum()
        if reached <= before * (1 + _TOLERANCE):
            break
    return rotation
