"""The default prior: a learned mean and covariance."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import multigammaln

from pymc_cmf.families.base import require_positive
from pymc_cmf.kernels.conjugate import Chooser, Stretch
from pymc_cmf.kernels.tables import moments_about
from pymc_cmf.priors.base import (
    Graph,
    Hyper,
    Hyperparameter,
    LearnedCovariance,
    LearnedMean,
    Precision,
    RowDistribution,
    ScaleByDimension,
    is_spherical,
    read_covariance,
    read_vector,
)


@dataclass(frozen=True, eq=False)
class NormalInverseWishart(LearnedMean, LearnedCovariance, ScaleByDimension):
    """Rows are ``Normal(mu, cov)`` with both learned. This is the default.

    ``cov ~ InverseWishart(nu, scale)`` and ``mu ~ Normal(mean, cov / kappa)``.

    Parameters
    ----------
    mean : float or array of shape (rank,)
    kappa : float
    nu : float, optional
        Above ``rank - 1``. The default, ``rank + 4``, gives ``cov`` a finite variance.
    scale : float or array of shape (rank,) or (rank, rank), optional
        The inverse of the Wishart scale of the precision. A number multiplies the identity.
        The default, ``3 / sqrt(rank)``, expects a product of two factors to have a variance
        of about 1 at any rank.
    """

    mean: Any = 0.0
    kappa: float = 1.0
    nu: Any = None
    scale: Any = None

    learned = ("mu", "cov")

    def __post_init__(self) -> None:
        require_positive("NormalInverseWishart", kappa=self.kappa, nu=self.nu)

    def at_rank(self, rank: int) -> NormalInverseWishart:
        nu = float(rank + 4 if self.nu is None else self.nu)
        if nu <= rank - 1:
            raise ValueError(f"NormalInverseWishart: nu must be above rank - 1 = {rank - 1}.")
        mean = read_vector("NormalInverseWishart: mean", self.mean, rank)
        given = 3 / np.sqrt(rank) if self.scale is None else self.scale
        scale = read_covariance("NormalInverseWishart: scale", given, rank)
        return NormalInverseWishart(mean, float(self.kappa), nu, scale)

    def hyperparameters(self, variance: float | None = None) -> dict[str, Hyperparameter]:
        cov = self.scale / self.nu if variance is None else variance * np.eye(len(self.scale))
        return {"cov": Hyperparameter(2, cov, "covariance"), "mu": Hyperparameter(1, self.mean)}

    def row_mean(self, hyper: Hyper, width: int) -> np.ndarray:
        return hyper["mu"]

    def row_cov(self, hyper: Hyper, width: int) -> np.ndarray:
        return hyper["cov"]

    def add_to(self, graph: Graph, named: Callable[[str], str]) -> RowDistribution:
        cov = graph.inverse_wishart(named("cov"), self.nu, self.scale)
        mean = graph.mv_normal(named("mu"), self.mean, cov / np.float64(self.kappa))
        return RowDistribution(mean, cov)

    @cached_property
    def _wishart_constant(self) -> float:
        log_determinant = np.linalg.slogdet(self.scale / 2)[1]
        return self.nu / 2 * log_determinant - multigammaln(self.nu / 2, len(self.scale))

    def log_density(self, hyper: Hyper, precision: Precision) -> dict[str, float]:
        width, deviation = len(self.scale), (hyper["mu"] - self.mean) * math.sqrt(self.kappa)
        trace = np.vdot(self.scale, precision.matrix)
        kernel = (self.nu + width + 1) * precision.log_determinant + trace
        return {
            "mu": precision.normal_logp(deviation[None]) + width / 2 * math.log(self.kappa),
            "cov": self._wishart_constant - 0.5 * float(kernel),
        }

    def update(
        self, hyper: Hyper, free: Collection[str], rows: Any, weights: Any, choose: Chooser
    ) -> Hyper:
        kappa, mu = self.kappa + len(rows), hyper["mu"]
        total, scatter = moments_about(rows, mu)
        shift = (total + self.kappa * (self.mean - mu)) / kappa
        mean = mu + shift
        if "cov" not in free:
            precision = kappa * np.linalg.inv(hyper["cov"])
            return {"mu": choose.normal(precision, precision @ mean)}
        scale = self._scale_given(mu) + scatter
        if len(weights):
            scale += weights.T @ weights
        if "mu" in free:  # equation 6 of the paper, with mu integrated out
            scale -= kappa * shift[:, None] * shift
        nu = self.nu + len(rows) + len(weights) + ("mu" not in free)
        mean, cov = choose.mean_and_cov(mean, kappa, nu, scale)
        return {"mu": mean, "cov": cov} if "mu" in free else {"cov": cov}

    def _scale_given(self, mu: np.ndarray) -> np.ndarray:
        """Given ``mu`` alone, ``cov`` is inverse-Wishart with this scale and ``nu + 1``."""
        deviation = mu - self.mean
        return self.scale + self.kappa * deviation[:, None] * deviation

    @property
    def separable(self) -> bool:
        return not self.mean.any() and np.count_nonzero(self.scale) == len(self.scale)

    @property
    def isotropic(self) -> bool:
        return is_spherical(self.mean, self.scale)

    def rotated(self, hyper: Hyper, rotation: np.ndarray) -> Hyper:
        cov = rotation.T @ hyper["cov"] @ rotation
        return {"mu": hyper["mu"] @ rotation, "cov": (cov + cov.T) / 2}

    def dimension_stretch(self, hyper: Hyper, precision: np.ndarray) -> Stretch:
        jacobian, trace = len(self.scale) + 2, self.scale.diagonal() * precision.diagonal()
        return Stretch(-jacobian - self.nu, jacobian, inverse_square=trace / 2)

    def scale_stretch(self, hyper: Hyper, precision: np.ndarray) -> Stretch:
        width, trace = len(self.scale), np.vdot(precision, self._scale_given(hyper["mu"]))
        entries = width * (width + 1)
        return Stretch(-(self.nu + 1) * width - entries, entries, inverse_square=trace / 2)

    def subspace_stretch(self, hyper: Hyper, whiten: np.ndarray) -> Stretch:
        (width, count), scale = whiten.shape, self._scale_given(hyper["mu"])
        power = count * (count - 1 - self.nu - width)
        return Stretch(power, inverse_square=np.vdot(whiten, scale @ whiten) / 2)

    def stretched(self, hyper: Hyper, factor: Any) -> Hyper:
        return {"mu": hyper["mu"] * factor, "cov": hyper["cov"] * np.outer(factor, factor)}
