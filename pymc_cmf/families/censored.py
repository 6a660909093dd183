"""The family for measurements with detection limits."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_cmf.families.base import Option, require_positive_options
from pymc_cmf.families.continuous import HALF_LOG_2PI, LocationScale, normal_logp
from pymc_cmf.families.known import Known

_SIDES = {"lower": 1, "upper": -1}
# Stands for no limit at a cell. Unlike infinity, it makes no NaN.
_NO_LIMIT = 1e200
# A table of single precision holds a limit with at most this relative error.
_ROUNDING = np.float64(2.0**-24)


def log_normal_cdf(z: Any) -> Any:
    # Both sides come from one erfcx, which is the mass beyond |z| times exp(z**2 / 2).
    distance = pt.switch(z < 0, -z, z) * np.sqrt(0.5)
    scaled, square = pt.erfcx(distance) / 2, distance * distance
    # The tail's logarithm is taken of a factor that cannot underflow.
    factor = pt.switch(z < 0, scaled, 1 - scaled * pt.exp(-square))
    return pt.log(factor) - pt.switch(z < 0, square, 0)


def _single(limit: Any) -> Any:
    """What a table of single precision holds where a value was recorded as the limit."""
    with np.errstate(over="ignore"):
        return np.float64(np.float32(limit))


@dataclass(frozen=True)
class CensoredNormal(LocationScale):
    """Normal cells that are recorded as the limit whenever they lie beyond it.

    Predictions are of the recorded value.

    Parameters
    ----------
    lower, upper : float, mapping, Series or DataFrame, optional
        The detection limits in the units of the data; give at least one. A mapping or a Series
        goes by column. A wide frame, or a Series with a level of its index for each end, goes by
        cell. What is NaN or not listed has no limit.
    sigma : float or "column", optional
        The noise standard deviation in the units of the data. By default one is learned for the
        relation; ``"column"``, or the name of an end, learns one for each entity there.
    """

    lower: Any = None
    upper: Any = None
    sigma: Option = None
    name = "censored_normal"
    constants = ("lower", "upper")

    def __post_init__(self) -> None:
        require_positive_options(self, "sigma")
        for key, side in _SIDES.items():
            if isinstance(limit := getattr(self, key), Mapping | pd.Series | pd.DataFrame):
                known = Known.read(f"CensoredNormal: {key}", limit, -side * _NO_LIMIT)
                object.__setattr__(self, key, known)
        given = [limit for limit in (self.lower, self.upper) if limit is not None]
        numbers = [limit for limit in given if not isinstance(limit, Known)]
        if not given or not all(isinstance(x, Real) and np.isfinite(float(x)) for x in numbers):
            raise ValueError(
                "CensoredNormal needs lower=, upper= or both: a finite number, a Series by column, "
                "or a DataFrame by cell."
            )
        if len(numbers) == 2 and not self.lower < self.upper:
            raise ValueError(f"CensoredNormal: lower={self.lower} must be below {self.upper}.")

    def _limits(self, parameters: Mapping[str, Any]) -> Iterator[tuple[Any, int]]:
        """Yield each limit that is set, with 1 for a lower one and -1 for an upper one."""
        for key, side in _SIDES.items():
            if getattr(self, key) is not None:
                limit = self.option(key, parameters)
                yield (np.float64(limit) if isinstance(limit, np.number) else limit), side

    def _clip(self, values: Any, parameters: Mapping[str, Any], library: Any = np) -> Any:
        for limit, side in self._limits(parameters):
            values = (library.maximum if side > 0 else library.minimum)(values, limit)
        return values

    @property
    def support(self) -> str:  # type: ignore[override]
        low = -np.inf if self.lower is None else self.lower
        high = np.inf if self.upper is None else self.upper
        return f"from {low} to {high}; record a censored value as the limit itself"

    def outside_support(
        self, values: np.ndarray, trials: np.ndarray | None, **known: Any
    ) -> np.ndarray:
        limits = self._limits(known)
        return np.any(
            [(side * values < side * x) & (values != _single(x)) for x, side in limits], 0
        )

    def doubt(self, values: np.ndarray) -> str:
        for side, name in enumerate(_SIDES):
            if not isinstance(limit := getattr(self, name), Real):
                continue
            censored = (values == limit) | (values == _single(limit))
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
        sigma, censored = self._sigma(parameters), np.float64(0)
        for limit, side in self._limits(parameters):
            if isinstance(limit, float):
                reached = (side * value <= side * limit) | pt.eq(value, _single(limit))
            else:
                reached = side * (value - limit) <= _ROUNDING * abs(limit)
            censored = pt.switch(reached, np.float64(side), censored)
        tail = log_normal_cdf(censored * (value - eta) / sigma)
        return pt.switch(pt.eq(censored, 0), normal_logp(value, eta, sigma), tail)

    def distribution(self, eta: Any, **parameters: Any) -> Any:
        return self._clip(pm.Normal.dist(eta, self._sigma(parameters)), parameters, pt)

    def _moments(self, eta: np.ndarray, parameters: Mapping[str, Any]) -> tuple[Any, Any]:
        """Return the first two moments of ``(value - eta) / sigma``."""
        first, second, sigma = np.zeros(eta.shape), np.ones(eta.shape), self._sigma(parameters)
        for limit, side in self._limits(parameters):
            z = np.maximum(side * (limit - eta), -40 * sigma) / sigma  # both terms vanish by then
            mass, density = special.ndtr(z), np.exp(-z * z / 2 - HALF_LOG_2PI)
            first += side * (z * mass + density)
            second += (z * z - 1) * mass + z * density
        return first, second

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        shift = self._sigma(parameters) * self._moments(eta, parameters)[0]
        return self._clip(eta + shift, parameters)

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        first, second = self._moments(eta, parameters)
        return np.square(self._sigma(parameters)) * np.maximum(second - first**2, 0)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return self._clip(rng.normal(eta, self._sigma(parameters)), parameters)

    def replicates(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return self._clip(super().replicates(eta, **parameters), parameters)
