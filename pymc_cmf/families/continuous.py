"""Families for real-valued cells."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_cmf.families.base import (
    REPLICATES,
    Family,
    Option,
    Parameter,
    require_positive_options,
)
from pymc_cmf.families.known import Known

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


def normal_logp(value: Any, eta: Any, sigma: Any) -> Any:
    z = (value - eta) / sigma
    return -0.5 * z * z - pt.log(sigma) - HALF_LOG_2PI


class LocationScale(Family):
    """``value = eta + sigma * noise``, in the user's units."""

    sigma: Any

    def _sigma(self, parameters: Mapping[str, Any]) -> Any:
        return self.option("sigma", parameters)

    def parameters(self, unit: float) -> Mapping[str, Parameter]:
        return self.learned(sigma=Parameter(0.5 * unit))

    def location_scale(
        self, values: np.ndarray, offset: np.ndarray | float, intercepts: bool
    ) -> tuple[float, float]:
        ordered = np.sort(values - offset)  # so that the order of the cells cannot matter
        unit = float(ordered.std()) if ordered[0] < ordered[-1] else abs(float(ordered[0]))
        return float(ordered.mean()), unit if ordered.any() else 1.0

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return eta

    def _noise_quantile(self, level: np.ndarray, parameters: Mapping[str, Any]) -> np.ndarray:
        return special.ndtri(level)

    def replicates(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        # Evenly spaced noise quantiles in a fixed order leave little Monte Carlo error.
        cells, draws = eta.shape
        copies = -(-REPLICATES // draws)
        level = (np.random.default_rng(0).permutation(copies * draws) + 0.5) / (copies * draws)
        noise = self._noise_quantile(level.reshape(copies, draws), parameters)
        sigma = np.atleast_2d(self._sigma(parameters))
        return (eta[:, None, :] + sigma[:, None, :] * noise).reshape(cells, copies * draws)


@dataclass(frozen=True)
class Normal(LocationScale):
    """Normal cells with mean ``eta``.

    Parameters
    ----------
    sigma : float, "column", Series or table, optional
        The noise standard deviation in the units of the data. By default one is learned for
        the relation; ``"column"``, or the name of an end, learns one for each entity there.
        Known ones by row, column or cell take the forms of a relation's ``exposure``. A cell that
        has neither a value nor a known sd is predicted with their root mean square.
    """

    sigma: Any = None
    name = "normal"
    link = "identity"
    unlisted = "Give a sd for every cell that has a value. New entities' need update()."

    def __post_init__(self) -> None:
        if not isinstance(self.sigma, Known) and not self.tables():
            require_positive_options(self, "sigma")

    @property
    def conjugate(self) -> bool:  # type: ignore[override]
        return not isinstance(self.sigma, Known)

    def tables(self) -> dict[str, Any]:
        is_table = not self.given() and (
            isinstance(self.sigma, list) or getattr(self.sigma, "ndim", 0) > 0
        )
        return {"sigma": self.sigma} if is_table else {}

    def bind(self, values: np.ndarray) -> Family:
        if self.conjugate:
            return self
        return Normal(replace(self.sigma, default=float(np.sqrt(np.mean(self.sigma.values**2)))))

    def parameters(self, unit: float) -> Mapping[str, Parameter]:
        return {}  # its noise is conjugate, so the schema declares it

    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        return normal_logp(value, eta, self._sigma(parameters))

    def distribution(self, eta: Any, **parameters: Any) -> Any:
        return pm.Normal.dist(eta, self._sigma(parameters))

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return np.square(self._sigma(parameters))

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return rng.normal(eta, self._sigma(parameters))


@dataclass(frozen=True)
class StudentT(LocationScale):
    """Heavy-tailed cells centred on ``eta``, for data with outliers.

    Parameters
    ----------
    sigma : float or "column", optional
        The scale in the units of the data. By default one is learned for the relation;
        ``"column"``, or the name of an end, learns one for each entity there.
    nu : float or "column", optional
        The degrees of freedom. By default they are learned, and kept above 2 so that
        predictions have a variance.
    """

    sigma: Option = None
    nu: Option = None
    name = "student_t"
    link = "identity"
    restated = ("excess_nu",)

    def _nu(self, parameters: Mapping[str, Any]) -> Any:
        learned = isinstance(self.nu, str | None)
        return 2 + parameters["excess_nu"] if learned else self.option("nu", parameters)

    def parameters(self, unit: float) -> Mapping[str, Parameter]:
        tail = self.learned(nu=Parameter(4.0, 1.0))
        return {**super().parameters(unit), **{f"excess_{key}": x for key, x in tail.items()}}

    def derived(self, **parameters: Any) -> dict[str, Any]:
        return {"nu": self._nu(parameters)} if "excess_nu" in parameters else {}

    def location_scale(
        self, values: np.ndarray, offset: np.ndarray | float, intercepts: bool
    ) -> tuple[float, float]:
        # Outliers must not set the priors' scale. The middle 90% of a Normal spans 3.29 sd.
        low, middle, high = np.quantile(values - offset, [0.05, 0.5, 0.95])
        if low == high:
            return super().location_scale(values, offset, intercepts)
        return float(middle), float(high - low) / 3.29

    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        nu, sigma = self._nu(parameters), self._sigma(parameters)
        z = (value - eta) / sigma
        constant = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - 0.5 * pt.log(nu * np.pi)
        return constant - pt.log(sigma) - (nu + 1) / 2 * pt.log1p(z * z / nu)

    def distribution(self, eta: Any, **parameters: Any) -> Any:
        return pm.StudentT.dist(nu=self._nu(parameters), mu=eta, sigma=self._sigma(parameters))

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        nu = self._nu(parameters)
        with np.errstate(divide="ignore"):
            return np.square(self._sigma(parameters)) * nu / np.maximum(nu - 2, 0)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return eta + self._sigma(parameters) * rng.standard_t(self._nu(parameters), eta.shape)

    def _noise_quantile(self, level: np.ndarray, parameters: Mapping[str, Any]) -> np.ndarray:
        # It is slow, so it is computed once for the cells that share their degrees of freedom.
        nu = np.atleast_2d(self._nu(parameters))
        _, first, places = np.unique(nu.sum(axis=1), return_index=True, return_inverse=True)
        return special.stdtrit(nu[first, None, :], level)[places]


def log_link_center(values: np.ndarray, offset: np.ndarray | float, floor: float) -> float:
    """The constant ``eta`` at which the expected total equals the observed one."""
    log_exposure = special.logsumexp(np.sort(np.broadcast_to(offset, values.shape)))
    return float(np.log(np.sort(values).sum() + floor) - log_exposure)


@dataclass(frozen=True)
class Gamma(Family):
    """Positive cells with mean ``exp(eta)`` and a constant coefficient of variation.

    Parameters
    ----------
    alpha : float or "column", optional
        The shape: the variance is ``mean**2 / alpha``. By default one is learned for the
        relation; ``"column"``, or the name of an end, learns one for each entity there.
    """

    alpha: Option = None
    name = "gamma"
    support = "above 0"
    log_link = True
    link = "log"

    def outside_support(self, values: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return values <= 0

    def parameters(self, unit: float) -> Mapping[str, Parameter]:
        return self.learned(alpha=Parameter(3.0))

    def location_scale(
        self, values: np.ndarray, offset: np.ndarray | float, intercepts: bool
    ) -> tuple[float, float]:
        return log_link_center(values, offset, 0.0), 1.0

    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        alpha = self.option("alpha", parameters)
        constant = alpha * pt.log(alpha) - pt.gammaln(alpha) + (alpha - 1) * pt.log(value)
        return constant - alpha * (eta + value * pt.exp(-eta))

    def distribution(self, eta: Any, **parameters: Any) -> Any:
        alpha = self.option("alpha", parameters)
        return pm.Gamma.dist(alpha=alpha, beta=alpha * pt.exp(-eta))

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return np.exp(eta)

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return np.exp(2 * eta) / self.option("alpha", parameters)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        alpha = self.option("alpha", parameters)
        return rng.gamma(alpha, np.exp(eta) / alpha)
