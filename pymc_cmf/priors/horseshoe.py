"""A prior for sparse rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cmf.families.base import require_positive
from pymc_cmf.kernels.conjugate import Chooser, Stretch
from pymc_cmf.priors.base import (
    Graph,
    Hyper,
    Hyperparameter,
    Precision,
    RowDistribution,
    ScaleByDimension,
)

# An entry of exactly zero, as a starting value, would give its scale an improper conditional.
_SMALLEST_RATE = 1e-100


@dataclass(frozen=True)
class Horseshoe(ScaleByDimension):
    """Sparse rows, for loadings: most entries are near zero, and large ones are barely shrunk.

    An entry is ``Normal(0, sd[dimension] * local[row, dimension])`` with ``local ~ HalfCauchy(1)``
    (Carvalho, Polson and Scott 2010). It cannot be combined with features or ``method="map"``.

    Parameters
    ----------
    scale : float
        ``sd ~ HalfNormal(scale)``. A small ``sd`` switches a whole dimension off.
    """

    scale: float = 1.0

    learned = ("local", "sd")
    has_axes = sparse = True

    def __post_init__(self) -> None:
        require_positive("Horseshoe", scale=self.scale)

    def hyperparameters(self, variance: float | None = None) -> dict[str, Hyperparameter]:
        start = self.scale if variance is None else math.sqrt(variance)
        return {
            "local": Hyperparameter(1, 1.0, "positive", by_row=True),
            "sd": Hyperparameter(1, start, "positive"),
        }

    def row_cov(self, hyper: Hyper, width: int) -> np.ndarray:
        return np.square(hyper["sd"][..., None]) * np.eye(width)

    def row_scales(self, hyper: Hyper) -> np.ndarray:
        return hyper["local"]

    def add_to(self, graph: Graph, named: Callable[[str], str]) -> RowDistribution:
        local = graph.half_cauchy(named("local"), np.float64(1))
        sd = graph.half_normal(named("sd"), np.float64(self.scale))
        return RowDistribution(np.float64(0), sd=sd * local)

    def log_density(self, hyper: Hyper, precision: Precision) -> dict[str, float]:
        constant, sd = math.log(2 / math.pi), hyper["sd"] / self.scale
        return {
            "local": float(np.sum(constant - np.log1p(hyper["local"] ** 2))),
            "sd": float(np.sum((constant - sd**2) / 2 - math.log(self.scale))),
        }

    def update(
        self, hyper: Hyper, free: Collection[str], rows: Any, weights: Any, choose: Chooser
    ) -> Hyper:
        rng, local, sd = choose.rng, hyper["local"], hyper["sd"]
        assert rng is not None
        if "local" in free:
            local = draw_local_scales(rows / sd, rng)
        if "sd" in free:
            squares = np.square(rows / (sd * local)).sum(axis=0)
            density = self._stretch(sd).plus(Stretch(-len(rows), inverse_square=squares / 2))
            sd = sd * choose.stretch(density, len(sd))
        if {"local", "sd"} <= set(free):
            factor = self._trade(local, sd, rng)
            local, sd = local / factor, sd * factor
        return {key: each for key, each in (("local", local), ("sd", sd)) if key in free}

    def _trade(self, local: np.ndarray, sd: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Metropolis steps that multiply each sd by a factor, and divide its local scales by it."""
        squares = local**2

        def logp(t: np.ndarray) -> np.ndarray:
            growth = np.exp(2 * t)
            prior = (1 - len(local)) * t - growth * (sd / self.scale) ** 2 / 2
            return prior - np.log1p(squares / growth).sum(axis=0)

        # Each local scale gives an information of 1/2 about t.
        t = 2.4 * np.sqrt(2 / (len(local) + 2)) * rng.standard_normal(len(sd))
        accepted = -rng.standard_exponential(len(sd)) < logp(t) - logp(np.zeros_like(t))
        return np.exp(t * accepted)

    @property
    def separable(self) -> bool:
        return True

    def _stretch(self, sd: np.ndarray) -> Stretch:
        return Stretch(0.0, 1, square=(sd / self.scale) ** 2 / 2)

    def dimension_stretch(self, hyper: Hyper, precision: np.ndarray) -> Stretch:
        return self._stretch(hyper["sd"])

    def stretched(self, hyper: Hyper, factor: Any) -> Hyper:
        return {"local": hyper["local"], "sd": hyper["sd"] * factor}


def draw_local_scales(scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Exact draws of half-Cauchy scales, given a centred Normal draw at each.

    With ``rate = score**2 / 2``, ``u = log(1 + 1 / scale**2)`` has the log density
    ``-rate * expm1(u)``. That is concave, so it lies below zero and below its tangent at -1, and
    rejection from that envelope accepts more than 7 draws in 10.
    """
    rates = np.clip(np.nan_to_num(scores.ravel() ** 2 / 2), _SMALLEST_RATE, 1 / _SMALLEST_RATE)
    found, waiting = np.empty(len(rates)), np.arange(len(rates))
    while len(waiting):
        rate = rates[waiting]
        # The envelope is flat for a length `flat`, and then falls with a scale of `tail`.
        tail = 1 / (1 + rate)
        flat = np.maximum(np.log1p(1 / rate) - tail, 0)
        place = (1 - rng.random(len(rate))) * (flat + tail)
        fall = np.where(place > flat, rng.standard_exponential(len(rate)), 0.0)
        precision = np.expm1(np.minimum(place, flat) + tail * fall)
        accepted = rate * precision - fall < rng.standard_exponential(len(rate))
        found[waiting[accepted]], waiting = precision[accepted] ** -0.5, waiting[~accepted]
    return found.reshape(scores.shape)
