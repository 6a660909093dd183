"""The unknowns that have one row per entity, and the names of their hyperparameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pymc_cmf.priors.base import Hyper, Prior
from pymc_cmf.terms.transforms import Transform

# Variables by name. In a sweep they are one state; elsewhere they have a leading axis of draws.
Values = Mapping[str, np.ndarray]


def for_products(matrix: sparse.sparray) -> Any:
    """The matrix in the form that multiplies faster."""
    return matrix.toarray() if 5 * matrix.nnz > np.prod(matrix.shape) else sparse.csr_array(matrix)


@dataclass(frozen=True, eq=False)
class Features:
    """An entity type's encoded features, followed by its implicit ones."""

    matrix: sparse.csr_array  # (entity, feature)
    names: tuple[str, ...]
    groups: np.ndarray  # (feature,), non-decreasing
    group_names: tuple[str, ...]
    implicit: tuple[tuple[str, int], ...]  # the relation and end of each implicit group
    # Inverse-gamma, of a group's variance relative to the rows': the shape, and each one's scale.
    sd_prior: tuple[float, np.ndarray]

    def sd_prior_of(self, groups: Any) -> tuple[float, Any]:
        return self.sd_prior[0], self.sd_prior[1][groups]

    @cached_property
    def by_column(self) -> sparse.csc_array:
        return self.matrix.tocsc()

    @cached_property
    def for_products(self) -> Any:
        return for_products(self.matrix)

    @cached_property
    def column_arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The column starts, row numbers and values of `by_column`, as the kernels read them."""
        matrix = self.by_column
        return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data

    @cached_property
    def group_edges(self) -> np.ndarray:
        return np.searchsorted(self.groups, np.arange(len(self.group_names) + 1))


@dataclass(frozen=True, eq=False)
class Part:
    """A factor, a relation's private factor, an intercept, or slopes by entity.

    The parts of one block are updated together, row by row. A block is an entity type, or the
    receiving end of a directed relation. The effects of a category's levels are in no block,
    and their ``entity`` is the dimension that lists the levels.
    """

    name: str
    entity: str
    block: str
    count: int
    width: int
    prior: Prior
    features: Features | None
    dim: str | None  # of its second axis; an intercept has none
    in_rows: bool = True  # false for the effects of many levels, which have a cheaper update
    transform: Transform | None = None  # from the stored rows to those that terms read

    def named(self, suffix: str) -> str:
        """The name of a hyperparameter: mu, cov, sd, beta or beta_sd."""
        return f"{self.name.removesuffix('_factor')}_{suffix}"

    @cached_property
    def hyper_names(self) -> dict[str, str]:
        """The names of the prior's hyperparameters, by suffix."""
        return {suffix: self.named(suffix) for suffix in self.prior.learned}

    @cached_property
    def cov_name(self) -> str | None:
        """The name of the hyperparameter that sets the covariance, if that is learned."""
        return next(reversed(self.hyper_names.values()), None)

    @cached_property
    def vector_names(self) -> tuple[str, ...]:
        """The names of the rows and of any feature weights, which a linear map changes together."""
        return (self.name,) if self.features is None else (self.name, self.named("beta"))

    def hyper(self, values: Values) -> Hyper:
        return {suffix: values[name] for suffix, name in self.hyper_names.items()}

    def by_name(self, by_suffix: Mapping[str, Any]) -> dict[str, Any]:
        return {self.hyper_names[suffix]: each for suffix, each in by_suffix.items()}

    def as_matrix(self, array: np.ndarray) -> np.ndarray:
        """Give an intercept, or its beta, the second axis that factors have."""
        return array if self.dim else array[..., None]

    def rows(self, lookup: Callable[[str, str, Any], Any], at: Any) -> Any:
        """(..., item, width), as an operand of a term."""
        if self.transform is not None:
            return self.transform.rows(self.name, self.entity, lookup, at)
        return self.as_matrix(lookup(self.name, self.entity, at))

    def of(self, values: Values) -> np.ndarray:
        """(..., entity, width): all its `rows`."""
        return self.rows(lambda name, entity, at: values[name], slice(None))

    def from_matrix(self, matrix: np.ndarray) -> np.ndarray:
        return matrix if self.dim else matrix[..., 0]

    def mean(self, values: Values) -> np.ndarray:
        """The prior mean (..., width), apart from features."""
        return self.prior.row_mean(self.hyper(values), self.width)

    def cov(self, values: Values) -> np.ndarray:
        """The prior covariance (..., width, width)."""
        return self.prior.row_cov(self.hyper(values), self.width)

    def precision(self, values: Values) -> np.ndarray:
        if not self.prior.proper:
            return np.zeros((self.width, self.width))
        cov = self.cov(values)
        return 1 / cov if self.width == 1 else np.linalg.inv(cov)
