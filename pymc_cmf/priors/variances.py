"""Centred priors with inverse-gamma variances."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pymc_cmf.families.base import require_positive
from pymc_cmf.kernels.conjugate import Chooser, Stretch
from pymc_cmf.priors.base import (
    Graph,
    Hyper,
    Hyperparameter,
    LearnedSd,
    Precision,
    RowDistribution,
    ScaleByDimension,
)


def sd_logp(sd: np.ndarray, alpha: float, beta: Any) -> float:
    """The log density of standard deviations whose squares are ``InverseGamma(alpha, beta)``."""
    if sd.ndim == 0:  # NumPy's overhead on scalars would show in the time of a sweep
        ratio = float(beta) / float(sd) ** 2
        return alpha * math.log(ratio) - ratio + math.log(2 / float(sd)) - math.lgamma(alpha)
    ratio = beta / sd**2
    return float((alpha * np.log(ratio) - ratio + np.log(2 / sd) - math.lgamma(alpha)).sum())


def sd_stretch(sd: np.ndarray, alpha: float, beta: Any) -> Stretch:
    """That density as they are all multiplied by one factor."""
    return Stretch(-(2 * alpha + 1) * sd.size, sd.size, inverse_square=np.sum(beta / sd**2))


@dataclass(frozen=True)
class _LearnedVariance(LearnedSd):
    alpha: float = 2.0
    beta: float = 0.1

    learned = ("sd",)
    by_dimension: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_positive(type(self).__name__, alpha=self.alpha, beta=self.beta)

    def hyperparameters(self, variance: float | None = None) -> dict[str, Hyperparameter]:
        start = math.sqrt(variance or self.beta / self.alpha)
        return {"sd": Hyperparameter(int(self.by_dimension), start, "positive")}

    def row_cov(self, hyper: Hyper, width: int) -> np.ndarray:
        sd = hyper["sd"][..., None] if self.by_dimension else hyper["sd"][..., None, None]
        return np.square(sd) * np.eye(width)

    def inverse(self, hyper: Hyper, width: int) -> Precision:
        sd = hyper["sd"]
        if sd.size == 1:
            variance = sd.item() ** 2
            return Precision(np.eye(width) / variance, width * math.log(variance))
        return Precision(np.diag(sd**-2), 2 * float(np.log(sd).sum()))

    def add_to(self, graph: Graph, named: Callable[[str], str]) -> RowDistribution:
        sd = graph.root_inverse_gamma(named("sd"), self.alpha, self.beta)
        return RowDistribution(np.float64(0), sd=sd)

    def log_density(self, hyper: Hyper, precision: Precision) -> dict[str, float]:
        return {"sd": sd_logp(hyper["sd"], self.alpha, self.beta)}

    def update(
        self, hyper: Hyper, free: Collection[str], rows: Any, weights: Any, choose: Chooser
    ) -> Hyper:
        squares, count = np.vdot(rows, rows) + np.vdot(weights, weights), rows.size + weights.size
        if self.by_dimension:
            squares = np.einsum("ij,ij->j", rows, rows) + np.einsum("ij,ij->j", weights, weights)
            count //= len(squares)
        return {"sd": choose.sd(self.alpha + count / 2, self.beta + squares / 2)}

    @property
    def separable(self) -> bool:
        return True

    def scale_stretch(self, hyper: Hyper, precision: np.ndarray) -> Stretch:
        return sd_stretch(hyper["sd"], self.alpha, self.beta)


class Diagonal(_LearnedVariance, ScaleByDimension):
    """Rows have mean zero and a learned standard deviation for each dimension.

    Parameters
    ----------
    alpha, beta : float
        Each variance is ``InverseGamma(alpha, beta)``.
    """

    by_dimension = True
    has_axes = True

    def dimension_stretch(self, hyper: Hyper, precision: np.ndarray) -> Stretch:
        return Stretch(-2 * self.alpha - 1, 1, inverse_square=self.beta * precision.diagonal())


class Spherical(_LearnedVariance):
    """Rows have mean zero and one learned standard deviation.

    Parameters
    ----------
    alpha, beta : float
        The variance is ``InverseGamma(alpha, beta)``.
    """

    @property
    def isotropic(self) -> bool:
        return True
