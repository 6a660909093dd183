"""Counts with more zeros than their mean explains."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_cmf.families.base import Family, Option, Parameter
from pymc_cmf.families.discrete import NegativeBinomial, Poisson


class _ZeroInflated(Family):
    """A count that is replaced by 0 with odds ``zero_odds``. List it before the count's class."""

    link: ClassVar[str | None] = None  # the mean depends on the odds too

    @property
    def _count(self) -> Any:
        return super()

    @abstractmethod
    def _log_chance_of_zero(self, eta: Any, parameters: Mapping[str, Any]) -> Any:
        """Return the log probability that the count is 0 without any inflation."""

    def _kept(self, parameters: Mapping[str, Any]) -> Any:
        return 1 / (1 + self.option("zero_odds", parameters))

    def parameters(self, unit: float) -> Mapping[str, Parameter]:
        return {**self._count.parameters(unit), **self.learned(zero_odds=Parameter(0.25))}

    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        odds = self.option("zero_odds", parameters)
        zero = pt.log(odds) + pt.softplus(self._log_chance_of_zero(eta, parameters) - pt.log(odds))
        counted = self._count.logp(value, eta, **parameters)
        return pt.switch(pt.eq(value, 0), zero, counted) - pt.log1p(odds)

    def distribution(self, eta: Any, **parameters: Any) -> Any:
        kept = pm.Bernoulli.dist(self._kept(parameters) + pt.zeros_like(eta))
        return kept * self._count.distribution(eta, **parameters)

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return self._kept(parameters) * self._count.mean(eta, **parameters)

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        kept, mean = self._kept(parameters), self._count.mean(eta, **parameters)
        return kept * (self._count.variance(eta, **parameters) + (1 - kept) * mean**2)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        kept = rng.random(eta.shape) < self._kept(parameters)
        return kept * self._count.draw(rng, eta, **parameters)


@dataclass(frozen=True)
class ZeroInflatedPoisson(_ZeroInflated, Poisson):
    """Poisson counts with mean ``exposure * exp(eta)``, of which some are recorded as 0.

    Parameters
    ----------
    zero_odds : float or "column", optional
        The odds that a count is lost. By default one is learned for the relation; ``"column"``,
        or the name of an end, learns one for each entity there.
    """

    zero_odds: Option = None
    name = "zero_inflated_poisson"

    def _log_chance_of_zero(self, eta: Any, parameters: Mapping[str, Any]) -> Any:
        return -pt.exp(eta)


@dataclass(frozen=True)
class ZeroInflatedNegativeBinomial(_ZeroInflated, NegativeBinomial):
    """Negative binomial counts, of which some are recorded as 0.

    Parameters
    ----------
    alpha : float or "column", optional
        As for `NegativeBinomial`.
    zero_odds : float or "column", optional
        As for `ZeroInflatedPoisson`.
    power, typical : float, optional
        As for `NegativeBinomial`, but the power is 2 in a patchy table too.
    """

    zero_odds: Option = None
    name = "zero_inflated_negative_binomial"

    def _log_chance_of_zero(self, eta: Any, parameters: Mapping[str, Any]) -> Any:
        alpha = self._alpha(eta, parameters)
        return -alpha * pt.softplus(eta - pt.log(alpha))
