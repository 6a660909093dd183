"""Priors that learn nothing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cmf.priors.base import (
    Graph,
    Hyper,
    Precision,
    Prior,
    RowDistribution,
    SharedCovariance,
    is_spherical,
    read_covariance,
    read_vector,
)


@dataclass(frozen=True, eq=False)
class FixedNormal(SharedCovariance):
    """Rows are ``Normal(mean, cov)`` with both known.

    Parameters
    ----------
    mean : float or array of shape (rank,)
    cov : float or array of shape (rank,) or (rank, rank)
        A number multiplies the identity, and a vector is the diagonal.

    Notes
    -----
    In `cmf_model`, either may be a tensor of your own variables. Such a ``mean`` may also have the
    shape (entity, rank).
    """

    mean: Any = 0.0
    cov: Any = 1.0

    def at_rank(self, rank: int) -> FixedNormal:
        mean = read_vector("FixedNormal: mean", self.mean, rank)
        return FixedNormal(mean, read_covariance("FixedNormal: cov", self.cov, rank))

    def row_mean(self, hyper: Hyper, width: int) -> np.ndarray:
        return self.mean

    def row_cov(self, hyper: Hyper, width: int) -> np.ndarray:
        return self.cov

    def add_to(self, graph: Graph, named: Callable[[str], str]) -> RowDistribution:
        return RowDistribution(self.mean, self.cov)

    @property
    def separable(self) -> bool:
        return not self.mean.any() and np.count_nonzero(self.cov) == len(self.cov)

    @property
    def isotropic(self) -> bool:
        return is_spherical(self.mean, self.cov)


@dataclass(frozen=True)
class Flat(Prior):
    """No prior: maximum likelihood. It is improper, so it is for ``method="map"`` only."""

    proper = False

    def inverse(self, hyper: Hyper, width: int) -> Precision:
        return Precision(np.zeros((width, width)), 0.0)
