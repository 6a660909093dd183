"""Metropolis updates of a family's dispersions and cutpoints."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pymc_cmf.families import Parameter
from pymc_cmf.schema.relation_model import RelationModel
from pymc_cmf.sweep.state import State

_DIFFERENCE = 1e-4

# The log-likelihood at some flat parameters.
Loglik = Callable[[np.ndarray], float]


def update_parameters(relation: RelationModel, loglik_at: Loglik, state: State) -> float:
    """Update each parameter in turn, on its unbounded scale. Returns the log-likelihood.

    A Metropolis step costs one pass over the cells, with no derivative and no factor involved.
    """
    flat, stop = relation.flat_parameters(state.values), 0
    loglik = loglik_at(flat)
    for each in relation.dispersions:
        prior = each.outline
        start, stop = stop, stop + (prior.size or 1)
        if state.owns(each.name):
            for at in range(start, stop):
                flat, loglik = _update_one(relation, loglik_at, state, prior, at, flat, loglik)
            state.values[each.name] = flat[start:stop].reshape(prior.size or ())
    return loglik


def _update_one(
    relation: RelationModel,
    loglik_at: Loglik,
    state: State,
    parameter: Parameter,
    at: int,
    flat: np.ndarray,
    loglik: float,
) -> tuple[np.ndarray, float]:
    tuning, rng = state.tuning, state.choose.rng

    def attempt(by: float) -> tuple[float, np.ndarray, float]:
        """The change in log density, the moved parameters, and their log-likelihood."""
        moved = flat.copy()
        moved[at] = flat[at] * np.exp(by) if parameter.positive else flat[at] + by
        moved_loglik = loglik_at(moved)
        # A draw on the log scale needs its Jacobian. The mode is on the natural scale.
        jacobian = by if parameter.positive and rng is not None else 0.0
        prior = parameter.logp(moved[at]) - parameter.logp(flat[at])
        return relation.weight * (moved_loglik - loglik) + prior + jacobian, moved, moved_loglik

    if rng is None or tuning.warming:
        # A Newton step by central differences, halved until the density does not fall.
        above, below = attempt(_DIFFERENCE)[0], attempt(-_DIFFERENCE)[0]
        slope, curvature = (above - below) / (2 * _DIFFERENCE), -(above + below) / _DIFFERENCE**2
        newton = slope / max(curvature, abs(slope), 1e-12)
        tries = (attempt(newton / 2**halvings) for halvings in range(8))
        found = (each[1:] for each in tries if each[0] >= -1e-14 * abs(loglik))
        return next(found, (flat, loglik))
    step = tuning.get(
        f"{relation.name}/step_{at}", lambda: np.array(3 / len(relation.cells) ** 0.5)
    )
    change, moved, moved_loglik = attempt(step * rng.standard_normal())
    chance = np.exp(np.minimum(change, 0))
    tuning.adapt(step, chance, 0.44, np.inf)
    return (moved, moved_loglik) if rng.random() < chance else (flat, loglik)
