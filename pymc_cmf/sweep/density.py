"""The log prior density of each variable, on its natural scale. It equals the PyMC model's."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import multigammaln

from pymc_cmf.priors import Diagonal, Flat, NormalInverseWishart, Spherical
from pymc_cmf.schema.likelihood import (
    BASE_SD,
    COLUMN_NOISE_ALPHA,
    NOISE_ALPHA,
    NOISE_BETA,
    Likelihood,
)
from pymc_cmf.schema.parts import Part, Values
from pymc_cmf.schema.schema import Schema
from pymc_cmf.sweep.state import State

_LOG_2PI = math.log(2 * math.pi)


def log_priors(schema: Schema, state: State) -> dict[str, float]:
    terms: dict[str, float] = {}
    for part in schema.parts:
        terms |= _of_part(part, state)
    for likelihood in schema.likelihoods.values():
        terms |= _of_likelihood(likelihood, state.values)
    return terms


def _sd_logp(sd: np.ndarray, alpha: float, beta: Any) -> float:
    """Of standard deviations whose squares are inverse-gamma."""
    if sd.ndim == 0:  # NumPy's overhead on scalars would show in the time of a sweep
        ratio = float(beta) / float(sd) ** 2
        return alpha * math.log(ratio) - ratio + math.log(2 / float(sd)) - math.lgamma(alpha)
    ratio = beta / sd**2
    return float((alpha * np.log(ratio) - ratio + np.log(2 / sd) - math.lgamma(alpha)).sum())


@lru_cache(maxsize=64)
def _wishart_constant(prior: NormalInverseWishart) -> float:
    log_determinant = np.linalg.slogdet(prior.scale / 2)[1]
    return prior.nu / 2 * log_determinant - multigammaln(prior.nu / 2, len(prior.scale))


def _of_part(part: Part, state: State) -> dict[str, float]:
    values, prior, width = state.values, part.prior, part.width
    if isinstance(prior, Flat):
        return {}
    precision, log_determinant = state.inverse(part)

    def normal(centred: np.ndarray) -> float:
        squares = np.vdot(precision, centred.T @ centred)
        return -0.5 * float(squares + len(centred) * (log_determinant + width * _LOG_2PI))

    terms = {part.name: normal(state.residual(part))}
    if part.features is not None:
        sd = values[part.named("beta_sd")]
        stretch = width * float(np.diff(part.features.group_edges) @ np.log(sd))
        terms[part.named("beta")] = normal(state.relative_beta(part)) - stretch
        terms[part.named("beta_sd")] = _sd_logp(sd, *part.features.sd_prior)
    if isinstance(prior, NormalInverseWishart):
        miss = (values[part.named("mu")] - prior.mean) * math.sqrt(prior.kappa)
        terms[part.named("mu")] = normal(miss[None]) + width / 2 * math.log(prior.kappa)
        terms[part.named("cov")] = _wishart_constant(prior) - 0.5 * float(
            (prior.nu + width + 1) * log_determinant + np.vdot(prior.scale, precision)
        )
    elif isinstance(prior, Diagonal | Spherical):
        terms[part.named("sd")] = _sd_logp(values[part.named("sd")], prior.alpha, prior.beta)
    return terms


def _of_likelihood(likelihood: Likelihood, values: Values) -> dict[str, float]:
    terms, named = {}, likelihood.named
    for name, sd in ((likelihood.base, BASE_SD), (likelihood.scale, 1.0)):
        if name:
            terms[name] = float((-0.5 * ((values[name] / sd) ** 2 + _LOG_2PI) - math.log(sd)).sum())
    if likelihood.noise:
        top = named("typical_sigma") if likelihood.column_noise else likelihood.noise
        terms[top] = _sd_logp(values[top], NOISE_ALPHA, NOISE_BETA * likelihood.spread**2)
        if likelihood.column_noise:
            alpha, sigma = COLUMN_NOISE_ALPHA, values[likelihood.noise]
            terms[likelihood.noise] = _sd_logp(sigma, alpha, alpha * values[top] ** 2)
    for key, parameter in likelihood.parameters.items():
        terms[named(key)] = float(parameter._logp(values[named(key)]).sum())
    return terms
