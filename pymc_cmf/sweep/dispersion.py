"""Updates of what a family learns: Normal noise, dispersions and cutpoints."""

from __future__ import annotations

import numpy as np

from pymc_cmf.families import Parameter
from pymc_cmf.kernels.conjugate import Stretch
from pymc_cmf.schema.likelihood import COLUMN_NOISE_ALPHA, NOISE_ALPHA, NOISE_BETA
from pymc_cmf.sweep.cell_terms import CellTerms
from pymc_cmf.sweep.state import State

_DIFFERENCE = 1e-4


def update_noise(terms: CellTerms, state: State) -> float:
    """A Gibbs step for a Normal relation. Returns its log-likelihood."""
    likelihood, values, squares = terms.likelihood, state.values, terms.squared_errors()
    alpha, beta = NOISE_ALPHA, NOISE_BETA * likelihood.spread**2
    if likelihood.column_noise:
        typical, sigma = likelihood.named("typical_sigma"), likelihood.sigma(values)
        if state.owns(typical):
            columns = COLUMN_NOISE_ALPHA * np.sum((values[typical] / sigma) ** 2)
            power = 2 * COLUMN_NOISE_ALPHA * len(sigma) - 2 * alpha - 1
            density = Stretch(power, 1, square=columns, inverse_square=beta / values[typical] ** 2)
            values[typical] = values[typical] * state.choose.stretch(density, 1)[0]
        alpha, beta = COLUMN_NOISE_ALPHA, COLUMN_NOISE_ALPHA * values[typical] ** 2
    if likelihood.noise and state.owns(likelihood.noise):
        half = likelihood.weight / 2
        values[likelihood.noise] = state.choose.sd(
            alpha + half * terms.counts, beta + half * squares
        )
    return terms.normal_loglik(likelihood.sigma(values), squares)


def update_parameters(terms: CellTerms, state: State) -> float:
    """Update each parameter in turn, on its unbounded scale. Returns the log-likelihood.

    A Metropolis step costs one pass over the cells, with no derivative and no factor involved.
    """
    likelihood = terms.likelihood
    flat, stop = likelihood.flat_parameters(state.values), 0
    loglik = terms.curved_loglik(flat)
    for key, parameter in likelihood.parameters.items():
        start, stop = stop, stop + (parameter.size or 1)
        if state.owns(likelihood.named(key)):
            for at in range(start, stop):
                flat, loglik = _update_one(terms, state, parameter, at, flat, loglik)
            own = flat[start:stop]
            state.values[likelihood.named(key)] = own if parameter.size else own.reshape(())
    return loglik


def _update_one(
    terms: CellTerms, state: State, parameter: Parameter, at: int, flat: np.ndarray, loglik: float
) -> tuple[np.ndarray, float]:
    likelihood, tuning, rng = terms.likelihood, state.tuning, state.choose.rng

    def attempt(by: float) -> tuple[float, np.ndarray, float]:
        """The change in log density, the moved parameters, and their log-likelihood."""
        moved = flat.copy()
        moved[at] = flat[at] * np.exp(by) if parameter.positive else flat[at] + by
        moved_loglik = terms.curved_loglik(moved)
        # A draw on the log scale needs its Jacobian. The mode is on the natural scale.
        jacobian = by if parameter.positive and rng is not None else 0.0
        prior = parameter._logp(moved[at]) - parameter._logp(flat[at])
        return likelihood.weight * (moved_loglik - loglik) + prior + jacobian, moved, moved_loglik

    if rng is None or tuning.warming:
        # A Newton step by central differences, halved until the density does not fall.
        above, below = attempt(_DIFFERENCE)[0], attempt(-_DIFFERENCE)[0]
        slope, bend = (above - below) / (2 * _DIFFERENCE), -(above + below) / _DIFFERENCE**2
        newton = slope / max(bend, abs(slope), 1e-12)
        tries = (attempt(newton / 2**halvings) for halvings in range(8))
        found = (each[1:] for each in tries if each[0] >= -1e-14 * abs(loglik))
        return next(found, (flat, loglik))
    step = tuning.get(f"{likelihood.name}/step_{at}", lambda: np.array(3 / len(terms.eta) ** 0.5))
    change, moved, moved_loglik = attempt(step * rng.standard_normal())
    chance = np.exp(np.minimum(change, 0))
    tuning.adapt(step, chance, 0.44, np.inf)
    return (moved, moved_loglik) if rng.random() < chance else (flat, loglik)
