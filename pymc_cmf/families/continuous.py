"""Families for real-valued cells."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_cmf.families.base import REPLICATES, Family, Parameter, as_double, require_positive

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


def _normal_logp(value: Any, eta: Any, sigma: Any) -> Any:
    z = (value - eta) / sigma
    return -0.5 * z * z - pt.log(sigma) - _HALF_LOG_2PI


class _LocationScale(Family):
    """``value = eta + sigma * noise``, in the user's units."""

    sigma: Any

    def _sigma(self, parameters: Mapping[str, Any]) -> Any:
        return as_double(parameters.get("sigma", self.sigma))

    def parameters(self, unit: float) -> Mapping[str, Parameter]:
        return {"sigma": Parameter(0.5 * unit)} if self.sigma is None else {}

    def location_scale(
        self, values: np.ndarray, offset: np.ndarray | float, intercepts: bool
    ) -> tuple[float, float]:
        ordered = np.sort(values - offset)  # so that the order of the cells cannot matter
        unit = float(ordered.std()) if ordered[0] < ordered[-1] else abs(float(ordered[0]))
        return float(ordered.mean()), unit if ordered.any() else 1.0

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return eta

    @abstractmethod
    def _noise_quantile(self, level: np.ndarray, parameters: Mapping[str, Any]) -> np.ndarray: ...

    def replicates(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        # Evenly spaced noise quantiles in a fixed order leave little Monte Carlo error.
        cells, draws = eta.shape
        copies = -(-REPLICATES // draws)
        level = (np.random.default_rng(0).permutation(copies * draws) + 0.5) / (copies * draws)
        noise = self._noise_quantile(level.reshape(copies, draws), parameters)
        sigma = np.atleast_2d(self._sigma(parameters))
        return (eta[:, None, :] + sigma[:, None, :] * noise).reshape(cells, copies * draws)


@dataclass(frozen=True)
class Normal(_LocationScale):
    """Normal cells with mean ``eta``.

    Parameters
    ----------
    sigma : float or "column", optional
        The noise standard deviation in the units of the data. By default one is learned for
        the relation; ``"column"`` learns one for each column.
    """

    sigma: float | Literal["column"] | None = None
    name = "normal"

    def __post_init__(self) -> None:
        if not (isinstance(self.sigma, str) and self.sigma == "column"):
            require_positive("Normal", **{'sigma (or "column")': self.sigma})

    def parameters(self, unit: float) -> Mapping[str, Parameter]:
        return {}  # its noise is conjugate, so the schema declares it

    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        return _normal_logp(value, eta, self._sigma(parameters))

    def distribution(self, eta: Any, **parameters: Any) -> Any:
        return pm.Normal.dist(eta, self._sigma(parameters))

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return np.square(self._sigma(parameters))

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return rng.normal(eta, self._sigma(parameters))

    def _noise_quantile(self, level: np.ndarray, parameters: Mapping[str, Any]) -> np.ndarray:
        return special.ndtri(level)


@dataclass(frozen=True)
class StudentT(_LocationScale):
    """Heavy-tailed cells centred on ``eta``, for data with outliers.

    Parameters
    ----------
    sigma : float, optional
        The scale in the units of the data. Learned by default.
    nu : float, optional
        The degrees of freedom. By default they are learned, and kept above 2 so that
        predictions have a variance.
    """

    sigma: float | None = None
    nu: float | None = None
    name = "student_t"
    restated = ("excess_nu",)

    def __post_init__(self) -> None:
        require_positive("StudentT", sigma=self.sigma, nu=self.nu)

    def _nu(self, parameters: Mapping[str, Any]) -> Any:
        return as_double(self.nu) if self.nu else 2 + parameters["excess_nu"]

    def parameters(self, unit: float) -> Mapping[str, Parameter]:
        tail = {} if self.nu else {"excess_nu": Parameter(4.0, 1.0)}
        return {**super().parameters(unit), **tail}

    def derived(self, **parameters: Any) -> dict[str, Any]:
        return {} if self.nu else {"nu": self._nu(parameters)}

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
        return special.stdtrit(self._nu(parameters), level)


def _log_normal_cdf(z: Any) -> Any:
    # Each branch sees only arguments that it can take, so no gradient is NaN.
    below, above = pt.switch(z < 0, z, 0), pt.switch(z < 0, 0, z)
    root_half = np.sqrt(0.5)
    tail = pt.log(pt.erfcx(-below * root_half) / 2) - below * below / 2
    return pt.switch(z < 0, tail, pt.log1p(-pt.erfc(above * root_half) / 2))


@dataclass(frozen=True)
class CensoredNormal(_LocationScale):
    """Normal cells that are recorded as the limit whenever they lie beyond it.

    Predictions are of the recorded value.

    Parameters
    ----------
    lower, upper : float, optional
        The detection limits in the units of the data. Give at least one.
    sigma : float, optional
        The noise standard deviation in the units of the data. Learned by default.
    """

    lower: float | None = None
    upper: float | None = None
    sigma: float | None = None
    name = "censored_normal"

    def __post_init__(self) -> None:
        require_positive("CensoredNormal", sigma=self.sigma)
        given = [limit for limit in (self.lower, self.upper) if limit is not None]
        if not given or not all(np.isscalar(x) and np.isfinite(x) for x in given):
            raise ValueError("CensoredNormal needs a finite number as lower=, upper= or both.")
        if not self._limits[0] < self._limits[1]:
            raise ValueError(f"CensoredNormal: lower={self.lower} must be below {self.upper}.")

    @property
    def _limits(self) -> tuple[np.float64, np.float64]:
        return (
            np.float64(-np.inf if self.lower is None else self.lower),
            np.float64(np.inf if self.upper is None else self.upper),
        )

    @property
    def _rounded_limits(self) -> np.ndarray:
        """What a table of single precision holds where a value was recorded as the limit."""
        with np.errstate(over="ignore"):
            return np.array(self._limits).astype(np.float32).astype(np.float64)

    @property
    def support(self) -> str:  # type: ignore[override]
        return "from {} to {}; record a censored value as the limit itself".format(*self._limits)

    def outside_support(self, values: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        beyond = (values < self._limits[0]) | (values > self._limits[1])
        return beyond & ~np.isin(values, self._rounded_limits)

    def doubt(self, values: np.ndarray) -> str:
        for side, name in enumerate(("lower", "upper")):
            if (limit := getattr(self, name)) is None:
                continue
            censored = (values == limit) | (values == self._rounded_limits[side])
            distinct, counts = np.unique(values[~censored], return_counts=True)
            edge, (pile, beside, *_) = -side, [*(counts[::-1] if side else counts)[:2], 0, 0]
            if pile >= max(5, censored.sum(), 4 * beside):
                return (
                    f"{pile:,} cells hold {distinct[edge].item()!r}, but {name}={limit} censors "
                    f"only the {censored.sum():,} that equal it exactly. If that value is the "
                    f"detection limit, pass {name}={distinct[edge].item()!r}."
                )
        return ""

    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        sigma = self._sigma(parameters)
        side = pt.switch(value <= self._limits[0], 1.0, 0.0)
        side = pt.switch(value >= self._limits[1], -1.0, side)
        for limit, rounded, sign in zip(
            self._limits, self._rounded_limits, (1.0, -1.0), strict=True
        ):
            if rounded != limit:
                side = pt.switch(pt.eq(value, rounded), sign, side)
        censored = _log_normal_cdf(side * (value - eta) / sigma)
        return pt.switch(pt.eq(side, 0), _normal_logp(value, eta, sigma), censored)

    def distribution(self, eta: Any, **parameters: Any) -> Any:
        return pt.clip(pm.Normal.dist(eta, self._sigma(parameters)), *self._limits)

    def _clipped_moments(self, eta: np.ndarray, sigma: Any) -> tuple[np.ndarray, np.ndarray]:
        """The first two moments of ``(value - eta) / sigma``."""
        first, second = np.zeros(eta.shape), np.ones(eta.shape)
        for limit, side in ((self.lower, 1), (self.upper, -1)):
            if limit is not None:
                z = side * (limit - eta) / sigma
                mass, density = special.ndtr(z), np.exp(-z * z / 2 - _HALF_LOG_2PI)
                first += side * (z * mass + density)
                second += (z * z - 1) * mass + z * density
        return first, second

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        sigma = self._sigma(parameters)
        return np.clip(eta + sigma * self._clipped_moments(eta, sigma)[0], *self._limits)

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        sigma = self._sigma(parameters)
        first, second = self._clipped_moments(eta, sigma)
        return np.square(sigma) * np.maximum(second - first**2, 0)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return np.clip(rng.normal(eta, self._sigma(parameters)), *self._limits)

    def _noise_quantile(self, level: np.ndarray, parameters: Mapping[str, Any]) -> np.ndarray:
        return special.ndtri(level)

    def replicates(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return np.clip(super().replicates(eta, **parameters), *self._limits)


def log_link_center(values: np.ndarray, offset: np.ndarray | float, floor: float) -> float:
    """The constant ``eta`` at which the expected total equals the observed one."""
    log_exposure = special.logsumexp(np.sort(np.broadcast_to(offset, values.shape)))
    return float(np.log(np.sort(values).sum() + floor) - log_exposure)


@dataclass(frozen=True)
class Gamma(Family):
    """Positive cells with mean ``exp(eta)`` and a constant coefficient of variation.

    Parameters
    ----------
    alpha : float, optional
        The shape: the variance is ``mean**2 / alpha``. Learned by default.
    """

    alpha: float | None = None
    name = "gamma"
    support = "above 0"

    def __post_init__(self) -> None:
        require_positive("Gamma", alpha=self.alpha)

    def _alpha(self, parameters: Mapping[str, Any]) -> Any:
        return as_double(parameters.get("alpha", self.alpha))

    def outside_support(self, values: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return values <= 0

    def parameters(self, unit: float) -> Mapping[str, Parameter]:
        return {} if self.alpha else {"alpha": Parameter(3.0)}

    def location_scale(
        self, values: np.ndarray, offset: np.ndarray | float, intercepts: bool
    ) -> tuple[float, float]:
        return log_link_center(values, offset, 0.0), 1.0

    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        alpha = self._alpha(parameters)
        constant = alpha * pt.log(alpha) - pt.gammaln(alpha) + (alpha - 1) * pt.log(value)
        return constant - alpha * (eta + value * pt.exp(-eta))

    def distribution(self, eta: Any, **parameters: Any) -> Any:
        alpha = self._alpha(parameters)
        return pm.Gamma.dist(alpha=alpha, beta=alpha * pt.exp(-eta))

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return np.exp(eta)

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return np.exp(2 * eta) / self._alpha(parameters)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        alpha = self._alpha(parameters)
        return rng.gamma(alpha, np.exp(eta) / alpha)
