"""Families for positive, zero-heavy and bounded measurements: a Normal on another scale."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from pymc_cmf.families.base import Option, require_positive
from pymc_cmf.families.censored import log_normal_cdf
from pymc_cmf.families.continuous import LocationScale, normal_logp

# Gauss-Legendre quadrature, over at most so many sds on each side of a Normal's mean.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_REACH = 5.5


class TransformedNormal(LocationScale):
    """``latent(value) = eta + sigma * noise``, for an increasing function ``latent``.

    A value at a limit of the range stands for every latent value beyond that limit. The methods
    that take a ``library`` work with both NumPy and PyTensor.
    """

    @abstractmethod
    def _latent(self, value: Any, parameters: Mapping[str, Any], library: Any) -> tuple[Any, Any]:
        """The latent value, and the log of its derivative."""

    @abstractmethod
    def _recorded(self, latent: Any, parameters: Mapping[str, Any], library: Any) -> Any:
        """The inverse of `_latent`, kept within the range."""

    @abstractmethod
    def _side(self, value: Any, parameters: Mapping[str, Any]) -> Any:
        """1 at the lower limit, -1 at the upper one, and 0 between them."""

    def latent(self, values: np.ndarray) -> np.ndarray:
        return self._latent(values, {}, np)[0]

    def location_scale(
        self, values: np.ndarray, offset: np.ndarray | float, intercepts: bool
    ) -> tuple[float, float]:
        return super().location_scale(self.latent(values), offset, intercepts)

    def marginal_loglik(self, values: np.ndarray) -> float:
        """How well one such distribution describes the values between the limits."""
        latent, log_slope = self._latent(values[self._side(values, {}) == 0], {}, np)
        return float(np.sum(stats.norm.logpdf(latent, latent.mean(), latent.std()) + log_slope))

    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        sigma, side = self._sigma(parameters), self._side(value, parameters)
        latent, log_slope = self._latent(value, parameters, pt)
        tail = log_normal_cdf(side * (latent - eta) / sigma)
        return pt.switch(pt.eq(side, 0), normal_logp(latent, eta, sigma) + log_slope, tail)

    def distribution(self, eta: Any, **parameters: Any) -> Any:
        return self._recorded(pm.Normal.dist(eta, self._sigma(parameters)), parameters, pt)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return self._recorded(rng.normal(eta, self._sigma(parameters)), parameters, np)

    def replicates(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return self._recorded(super().replicates(eta, **parameters), parameters, np)


@dataclass(frozen=True)
class LogNormal(TransformedNormal):
    """Positive cells whose logarithm is Normal with mean ``eta``.

    The median of a cell is ``exp(eta)``, and its mean is ``exp(eta + sigma**2 / 2)``.

    Parameters
    ----------
    sigma : float or "column", optional
        The noise standard deviation of the logarithm. By default one is learned for the relation;
        ``"column"``, or the name of an end, learns one for each entity there.
    """

    sigma: Option = None
    name = "lognormal"
    support = "above 0; 'censored_lognormal' takes zeros too"
    log_link = True

    def outside_support(self, values: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return values <= 0

    def _latent(self, value: Any, parameters: Mapping[str, Any], library: Any) -> tuple[Any, Any]:
        return library.log(value), -library.log(value)

    def _recorded(self, latent: Any, parameters: Mapping[str, Any], library: Any) -> Any:
        return library.exp(latent)

    def _side(self, value: Any, parameters: Mapping[str, Any]) -> Any:
        return np.float64(0) * value

    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        return normal_logp(pt.log(value), eta, self._sigma(parameters)) - pt.log(value)

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return np.exp(eta + np.square(self._sigma(parameters)) / 2)

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return self.mean(eta, **parameters) ** 2 * np.expm1(np.square(self._sigma(parameters)))


@dataclass(frozen=True)
class CensoredLogNormal(TransformedNormal):
    """Amounts that are skewed and often exactly 0, such as spending or rainfall.

    ``value = max(exp(eta + sigma * noise) - shift, 0)``, so the cells that are likely to be large
    are also the least likely to be 0.

    Parameters
    ----------
    shift : float, optional
        In the units of the data. By default, the median of the positive training values.
    sigma : float or "column", optional
        As for `LogNormal`.
    """

    shift: float | None = None
    sigma: Option = None
    name = "censored_lognormal"
    support = "0 or more"
    log_link = True
    constants = ("shift",)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("CensoredLogNormal", shift=self.shift)

    def outside_support(self, values: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return values < 0

    def bind(self, values: np.ndarray) -> CensoredLogNormal:
        if self.shift is not None:
            return self
        if not (values > 0).any():
            raise ValueError("it has no value above 0, so there is nothing to learn from it.")
        return replace(self, shift=float(np.median(values[values > 0])))

    def _latent(self, value: Any, parameters: Mapping[str, Any], library: Any) -> tuple[Any, Any]:
        latent = library.log(value + self.option("shift", parameters))
        return latent, -latent

    def _recorded(self, latent: Any, parameters: Mapping[str, Any], library: Any) -> Any:
        return library.maximum(library.exp(latent) - self.option("shift", parameters), 0)

    def _side(self, value: Any, parameters: Mapping[str, Any]) -> Any:
        return np.float64(1) * (value <= 0)

    def _partial_moment(self, power: int, eta: np.ndarray, parameters: Mapping[str, Any]) -> Any:
        """The expectation of ``exp(latent) ** power`` over the cells that are not 0."""
        sigma = self._sigma(parameters)
        above = (eta - np.log(self.option("shift", parameters))) / sigma + power * sigma
        return np.exp(power * eta + np.square(power * sigma) / 2) * special.ndtr(above)

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        chance, first = (self._partial_moment(power, eta, parameters) for power in range(2))
        return np.maximum(first - self.option("shift", parameters) * chance, 0)

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        chance, first, second = (self._partial_moment(k, eta, parameters) for k in range(3))
        shift = self.option("shift", parameters)
        square = second - 2 * shift * first + shift**2 * chance
        return np.maximum(square - (first - shift * chance) ** 2, 0)


@dataclass(frozen=True)
class LogitNormal(TransformedNormal):
    """Measurements between two bounds, both included, such as proportions and percentages.

    The range is widened by a margin at each end, and the logit of a value's place in the wider
    range is Normal with mean ``eta``. What falls in a margin is recorded as the bound.

    Parameters
    ----------
    lower, upper : float
        The bounds.
    sigma : float or "column", optional
        The noise standard deviation of the logit. By default one is learned for the relation;
        ``"column"``, or the name of an end, learns one for each entity there.
    margin : float
        The width of each margin, as a share of the range.
    """

    lower: float = 0.0
    upper: float = 1.0
    sigma: Option = None
    margin: float = 0.01
    name = "logit_normal"
    constants = ("lower", "upper")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("LogitNormal", margin=self.margin)
        bounds = self.lower, self.upper
        if not all(isinstance(x, Real) and math.isfinite(x) for x in bounds) or (
            self.lower >= self.upper
        ):
            raise ValueError(f"LogitNormal needs finite numbers with lower < upper, not {bounds}.")

    @property
    def support(self) -> str:  # type: ignore[override]
        return f"from {self.lower:g} to {self.upper:g}; LogitNormal(lower, upper) sets the bounds"

    def outside_support(self, values: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return (values < self.lower) | (values > self.upper)

    def _bounds(self, parameters: Mapping[str, Any]) -> tuple[Any, Any, Any]:
        """Return the lower bound, the upper bound, and the width of a margin."""
        lower, upper = self.option("lower", parameters), self.option("upper", parameters)
        return lower, upper, np.float64(self.margin) * (upper - lower)

    def _latent(self, value: Any, parameters: Mapping[str, Any], library: Any) -> tuple[Any, Any]:
        lower, upper, margin = self._bounds(parameters)
        below, above = library.log(value - lower + margin), library.log(upper - value + margin)
        return below - above, library.log(upper - lower + 2 * margin) - below - above

    def _recorded(self, latent: Any, parameters: Mapping[str, Any], library: Any) -> Any:
        lower, upper, margin = self._bounds(parameters)
        place = (1 + library.tanh(latent / 2)) / 2
        return library.clip(lower - margin + (upper - lower + 2 * margin) * place, lower, upper)

    def _side(self, value: Any, parameters: Mapping[str, Any]) -> Any:
        lower, upper, _ = self._bounds(parameters)
        return np.float64(1) * (value <= lower) - np.float64(1) * (value >= upper)

    def _at_nodes(self, eta: np.ndarray, parameters: Mapping[str, Any]) -> Any:
        """Yield weights and values: of the two tails, and of the smooth part between the bounds."""
        sigma, edge = self._sigma(parameters), math.log1p(1 / self.margin)
        low, high = (np.clip((x - eta) / sigma, -_REACH, _REACH) for x in (-edge, edge))
        for side, end in ((1, low), (-1, high)):
            yield special.ndtr(side * end), self._recorded(eta + sigma * end, parameters, np)
        middle, half = (high + low) / 2, (high - low) / 2
        for node, weight in zip(_NODES, _WEIGHTS / math.sqrt(2 * math.pi), strict=True):
            z = middle + half * node
            yield (
                weight * half * np.exp(-z * z / 2),
                self._recorded(eta + sigma * z, parameters, np),
            )

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        middle = self._recorded(eta, parameters, np)
        return middle + sum(w * (x - middle) for w, x in self._at_nodes(eta, parameters))

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        mean = self.mean(eta, **parameters)
        return np.asarray(sum(w * (x - mean) ** 2 for w, x in self._at_nodes(eta, parameters)))
