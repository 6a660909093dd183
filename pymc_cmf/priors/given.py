"""What `cmf_model` makes of a `FixedNormal` whose mean or covariance is the user's variable."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_cmf.priors.base import (
    Graph,
    Hyper,
    Hyperparameter,
    Prior,
    RowDistribution,
    SharedCovariance,
)


@dataclass(frozen=True)
class _Given(Prior):
    """Its hyperparameters are recorded in each draw, but the sweep never updates them."""

    rank: int
    learned = ("mu", "cov")

    def hyperparameters(self, variance: float | None = None) -> dict[str, Hyperparameter]:
        mean = Hyperparameter(1, 0.0, by_row=isinstance(self, GivenMeans))
        return {"cov": Hyperparameter(2, np.eye(self.rank), "covariance"), "mu": mean}

    def row_mean(self, hyper: Hyper, width: int) -> np.ndarray:
        return hyper["mu"] + np.zeros(width)

    def row_cov(self, hyper: Hyper, width: int) -> np.ndarray:
        return hyper["cov"]

    def add_to(self, graph: Graph, named: Callable[[str], str]) -> RowDistribution:
        return RowDistribution(graph.given(named("mu")), graph.given(named("cov")))


class GivenNormal(_Given, SharedCovariance):
    """All rows have the same mean."""


class GivenMeans(_Given):
    """Each row has its own mean, so ``mu`` has the shape (entity, rank)."""

    def row_scales(self, hyper: Hyper) -> np.ndarray:
        return np.ones((len(hyper["mu"]), 1))  # the row updates then keep a prior for each row
