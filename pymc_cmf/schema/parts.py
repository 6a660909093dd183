"""The unknowns that have one row per entity, and the names of their hyperparameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_cmf.priors import Diagonal, FixedNormal, Flat, NormalInverseWishart, Prior, Spherical

# Variables by name. In a sweep they are one state; elsewhere they have a leading axis of draws.
Values = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Features:
    """An entity type's encoded features, followed by its implicit ones."""

    matrix: sparse.csr_array  # (entity, feature)
    names: tuple[str, ...]
    groups: np.ndarray  # (feature,), non-decreasing
    group_names: tuple[str, ...]
    implicit: tuple[tuple[str, int], ...]  # the relation and side of each implicit group

    @cached_property
    def by_column(self) -> sparse.csc_array:
        return self.matrix.tocsc()

    @cached_property
    def group_edges(self) -> np.ndarray:
        return np.searchsorted(self.groups, np.arange(len(self.group_names) + 1))

    @property
    def sd_prior(self) -> tuple[float, float]:
        """The inverse-gamma prior of each group's variance, relative to the rows' own."""
        return 1.5, 0.1 / len(self.group_names)


@dataclass(frozen=True, eq=False)
class Part:
    """A factor, a relation's private factor, or an intercept.

    The parts of one block are updated together, row by row. A block is an entity type, or the
    receiving end of a directed relation.
    """

    name: str
    entity: str
    block: str
    count: int
    width: int
    prior: Prior
    features: Features | None
    latent_dim: str | None  # None for an intercept, which has no second axis

    @property
    def is_intercept(self) -> bool:
        return self.latent_dim is None

    def named(self, suffix: str) -> str:
        """The name of a hyperparameter: mu, cov, sd, beta or beta_sd."""
        return f"{self.name.removesuffix('_factor')}_{suffix}"

    @cached_property
    def hyperparameters(self) -> tuple[str, ...]:
        """The names of the learned mean and spread."""
        if isinstance(self.prior, NormalInverseWishart):
            return self.named("mu"), self.named("cov")
        return (self.named("sd"),) if isinstance(self.prior, Diagonal | Spherical) else ()

    def as_matrix(self, array: np.ndarray) -> np.ndarray:
        """Give an intercept, or its beta, the second axis that factors have."""
        return array[..., None] if self.is_intercept else array

    def from_matrix(self, matrix: np.ndarray) -> np.ndarray:
        return matrix[..., 0] if self.is_intercept else matrix

    def mean(self, values: Values) -> np.ndarray:
        """The prior mean (..., width), apart from features."""
        if isinstance(self.prior, NormalInverseWishart):
            return values[self.named("mu")]
        return self.prior.mean if isinstance(self.prior, FixedNormal) else np.zeros(self.width)

    def cov(self, values: Values) -> np.ndarray:
        """The prior covariance (..., width, width)."""
        if isinstance(self.prior, NormalInverseWishart):
            return values[self.named("cov")]
        if isinstance(self.prior, FixedNormal):
            return self.prior.cov
        sd = values[self.named("sd")]
        sd = sd[..., None] if isinstance(self.prior, Spherical) else sd
        return np.square(sd)[..., None] * np.eye(self.width)

    def precision(self, values: Values) -> np.ndarray:
        if isinstance(self.prior, Flat):
            return np.zeros((self.width, self.width))
        cov = self.cov(values)
        return 1 / cov if self.width == 1 else np.linalg.inv(cov)
