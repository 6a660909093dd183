"""The family for proportions."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit, logit

from pymc_cmf.families.base import Family, Option, Parameter

# A draw from the beta distribution must not round to 0 or 1, which mean something else here.
_INSIDE = np.float64(1e-300), np.float64(1 - 2.0**-53)


@dataclass(frozen=True)
class Beta(Family):
    """Proportions from 0 to 1, both included.

    A cell is exactly 0 with odds ``zero_odds * exp(-eta)``. If not, it is exactly 1 with odds
    ``one_odds * exp(eta)``. If not, it has a beta distribution with mean ``sigmoid(eta)``.

    Parameters
    ----------
    precision : float or "column", optional
        The variance of the beta distribution is ``mean * (1 - mean) / (1 + precision)``.
    zero_odds, one_odds : float or "column", optional
        By default, one of each parameter is learned for the relation; ``"column"``, or the name of
        an end, learns one for each entity there.
    """

    precision: Option = None
    zero_odds: Option = None
    one_odds: Option = None
    name = "beta"
    support = "from 0 to 1; divide percentages by 100"

    def outside_support(self, values: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return (values < 0) | (values > 1)

    def parameters(self, unit: float) -> Mapping[str, Parameter]:
        rare = Parameter(math.exp(-5), 2.5)
        return self.learned(precision=Parameter(10.0), zero_odds=rare, one_odds=rare)

    def location_scale(
        self, values: np.ndarray, offset: np.ndarray | float, intercepts: bool
    ) -> tuple[float, float]:
        mean = (np.sort(values).sum() + 0.5) / (len(values) + 1)
        return (float(logit(mean) - np.mean(offset)) if intercepts else 0.0), 1.0

    def _logits(self, eta: Any, parameters: Mapping[str, Any], log: Any) -> tuple[Any, Any]:
        """Return the log-odds of a 0, and those of a 1 given that the value is not 0."""
        zero, one = (log(self.option(key, parameters)) for key in ("zero_odds", "one_odds"))
        return zero - eta, one + eta

    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        (zero, one), total = (
            self._logits(eta, parameters, pt.log),
            self.option("precision", parameters),
        )
        is_zero, is_one = pt.eq(value, 0), pt.eq(value, 1)
        inside = pt.switch(is_zero | is_one, np.float64(0.5), value)
        a, b = total * pt.sigmoid(eta), total * pt.sigmoid(-eta)
        beta = pt.gammaln(total) - pt.gammaln(a) - pt.gammaln(b)
        beta += (a - 1) * pt.log(inside) + (b - 1) * pt.log1p(-inside)
        above = pt.switch(is_one, 0, beta) - pt.softplus(pt.switch(is_one, -one, one))
        return pt.switch(is_zero, 0, above) - pt.softplus(pt.switch(is_zero, -zero, zero))

    def distribution(self, eta: Any, **parameters: Any) -> Any:
        zero, one = (pm.Bernoulli.dist(logit_p=x) for x in self._logits(eta, parameters, pt.log))
        total = self.option("precision", parameters)
        beta = pm.Beta.dist(total * pt.sigmoid(eta), total * pt.sigmoid(-eta))
        return pt.switch(zero, 0, pt.switch(one, 1, pt.clip(beta, *_INSIDE)))

    def _moment(self, of_beta: np.ndarray, eta: np.ndarray, parameters: Mapping[str, Any]) -> Any:
        zero, one = self._logits(eta, parameters, np.log)
        return expit(-zero) * (expit(one) + expit(-one) * of_beta)

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return self._moment(expit(eta), eta, parameters)

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        mean = expit(eta)
        square = mean**2 + mean * expit(-eta) / (1 + self.option("precision", parameters))
        return np.maximum(
            self._moment(square, eta, parameters) - self.mean(eta, **parameters) ** 2, 0
        )

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        zero, one = (
            rng.random(eta.shape) < expit(x) for x in self._logits(eta, parameters, np.log)
        )
        total = self.option("precision", parameters)
        shapes = (np.maximum(total * expit(sign * eta), _INSIDE[0]) for sign in (1, -1))
        return np.select([zero, one], [0.0, 1.0], np.clip(rng.beta(*shapes), *_INSIDE))
