"""Families for binary cells and counts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from pymc_cmf.families.base import (
    Family,
    Option,
    Parameter,
    require_positive,
)
from pymc_cmf.families.continuous import log_link_center

# Random counts are 64-bit integers, so a larger rate cannot be drawn from.
_LARGEST_RATE = 1e18


def _not_a_count(values: np.ndarray) -> np.ndarray:
    return (values < 0) | (values != np.floor(values)) | (values > 2.0**53)


@dataclass(frozen=True)
class Bernoulli(Family):
    """Cells of 0 or 1, with log-odds ``eta``."""

    name = "bernoulli"
    link: ClassVar[str | None] = "logit"
    support = "0 or 1"
    discrete = True
    has_levels = True

    def probabilities(self, eta: np.ndarray, **parameters: Any) -> dict[Any, np.ndarray]:
        return {0: expit(-eta).mean(axis=-1), 1: expit(eta).mean(axis=-1)}

    def outside_support(self, values: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return (values != 0) & (values != 1)

    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        return -pt.softplus((1 - 2 * value) * eta)

    def distribution(self, eta: Any, **parameters: Any) -> Any:
        return pm.Bernoulli.dist(logit_p=eta)

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return expit(eta)

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        chance = expit(eta)
        return chance * (1 - chance)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return (rng.random(eta.shape) < expit(eta)).astype(float)

    def quantiles(self, eta: np.ndarray, levels: Sequence[float], **parameters: Any) -> np.ndarray:
        return (np.asarray(levels)[:, None] > expit(-eta).mean(axis=-1)).astype(float)


@dataclass(frozen=True)
class Binomial(Family):
    """Successes out of the relation's ``trials``, with log-odds ``eta``."""

    name = "binomial"
    link = "logit"
    support = "a whole number from 0 to the cell's trials"
    discrete = True
    uses_trials = True

    def outside_support(self, values: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return _not_a_count(values) | (values > (np.inf if trials is None else trials))

    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        trials = parameters["trials"]
        ways = pt.gammaln(trials + 1) - pt.gammaln(value + 1) - pt.gammaln(trials - value + 1)
        return ways - value * pt.softplus(-eta) - (trials - value) * pt.softplus(eta)

    def distribution(self, eta: Any, **parameters: Any) -> Any:
        return pm.Binomial.dist(n=pt.cast(parameters["trials"], "int64"), logit_p=eta)

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return parameters["trials"] * expit(eta)

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return parameters["trials"] * expit(eta) * expit(-eta)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return rng.binomial(np.asarray(parameters["trials"], np.int64), expit(eta)).astype(float)


class _Count(Family):
    support = "a whole number, 0 or more"
    discrete = True
    takes_exposure = True
    log_link = True
    link: ClassVar[str | None] = "log"

    def outside_support(self, values: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return _not_a_count(values)

    def location_scale(
        self, values: np.ndarray, offset: np.ndarray | float, intercepts: bool
    ) -> tuple[float, float]:
        return (log_link_center(values, offset, 0.5) if intercepts else 0.0), 1.0

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return np.exp(eta)


@dataclass(frozen=True)
class Poisson(_Count):
    """Counts with mean ``exposure * exp(eta)``."""

    name = "poisson"

    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        return value * eta - pt.exp(eta) - pt.gammaln(value + 1)

    def distribution(self, eta: Any, **parameters: Any) -> Any:
        return pm.Poisson.dist(pt.minimum(pt.exp(eta), _LARGEST_RATE))

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return np.exp(eta)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return rng.poisson(np.minimum(np.exp(eta), _LARGEST_RATE)).astype(float)


@dataclass(frozen=True)
class NegativeBinomial(_Count):
    """Overdispersed counts with mean ``exposure * exp(eta)``.

    Parameters
    ----------
    alpha : float or "column", optional
        The variance is ``mean + mean**2 / alpha``. By default one is learned for the relation;
        ``"column"``, or the name of an end, learns one for each entity there.
    power : float, optional
        The variance is then ``mean + typical**2 * (mean / typical)**power / alpha``. By default
        it is 2, unless ``alpha`` is learned and the table is patchy: it has many zeros where large
        counts are expected. Then it is learned too.
    typical : float, optional
        The mean at which ``alpha`` holds as it is: 1 by default, and in a patchy table the
        geometric mean of the positive counts. If it is given without ``power``, that is learned.
    """

    alpha: Option = None
    power: float | None = field(default=None, kw_only=True)
    typical: float | None = field(default=None, kw_only=True)
    name = "negative_binomial"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(type(self).__name__, power=self.power, typical=self.typical)

    @property
    def _learns_power(self) -> bool:
        return self.power is None and self.typical is not None

    def describe(self) -> str:
        return self.name + " with a learned power" * self._learns_power

    def learning(self, **options: Any) -> Family:
        if self.power is self.typical is None:  # the user's alpha keeps its usual meaning
            options = {"power": 2} | options
        return super().learning(**options)

    def _alpha(self, eta: Any, parameters: Mapping[str, Any], exp: Any = pt.exp) -> Any:
        """Return a cell's own alpha, such that its variance is ``mean + mean**2 / alpha``."""
        alpha = self.option("alpha", parameters)
        if self.power in (None, 2) and not self._learns_power:
            return alpha
        power = self.option("power", parameters)
        return alpha * exp((2 - power) * (eta - np.log(self.typical or 1.0)))

    def parameters(self, unit: float) -> Mapping[str, Parameter]:
        power = {"power": Parameter(1.8, 0.2)} if self._learns_power else {}
        return self.learned(alpha=Parameter(3.0)) | power

    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        alpha = self._alpha(eta, parameters)
        odds = eta - pt.log(alpha)
        ways = pt.gammaln(value + alpha) - pt.gammaln(alpha) - pt.gammaln(value + 1)
        return ways - value * pt.softplus(-odds) - alpha * pt.softplus(odds)

    def distribution(self, eta: Any, **parameters: Any) -> Any:
        alpha = self._alpha(eta, parameters)
        rate = pm.Gamma.dist(alpha=alpha, beta=alpha * pt.exp(-eta))
        return pm.Poisson.dist(pt.minimum(rate, _LARGEST_RATE))

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        mean = np.exp(eta)
        return mean + mean**2 / self._alpha(eta, parameters, np.exp)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        alpha = self._alpha(eta, parameters, np.exp)
        rate = rng.gamma(alpha, np.exp(eta) / alpha)
        return rng.poisson(np.minimum(rate, _LARGEST_RATE)).astype(float)
