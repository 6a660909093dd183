"""The contract that every prior meets, and the further ones that moves may ask for.

Given its hyperparameters, a prior makes each row Normal:

    row[i] ~ Normal(mean + features[i] @ beta, diag(scales[i]) @ cov @ diag(scales[i]))

The row updates and the joint density need only that. A move that needs more names one of the
subclasses of `Prior` below, and is left out for a prior that is not of that class.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy.linalg import lapack
from scipy.special import ndtri

from pymc_cmf.families.base import refuse_tensor
from pymc_cmf.kernels.conjugate import Chooser, Stretch, cholesky
from pymc_cmf.kernels.tables import moments_about

LOG_2PI = math.log(2 * math.pi)

# Hyperparameters by suffix, such as "mu". Outside a sweep they have a leading axis of draws.
Hyper = Mapping[str, np.ndarray]


class Hyperparameter(NamedTuple):
    axes: int  # the number of latent axes
    start: Any
    support: str = "real"  # or "positive", or "covariance"
    by_row: bool = False  # whether an axis of entities comes first


class Precision(NamedTuple):
    """The inverse of the rows' covariance, and the log determinant of that covariance."""

    matrix: np.ndarray
    log_determinant: float

    def normal_logp(self, vectors: np.ndarray, mean: np.ndarray | None = None) -> float:
        """The log density of Normal vectors (vector, width), which are centred by default."""
        if mean is not None and is_spherical(mean, self.matrix):
            squares = float(self.matrix[0, 0] * np.vdot(vectors, vectors))
        else:
            scatter = vectors.T @ vectors if mean is None else moments_about(vectors, mean)[1]
            squares = float(np.vdot(self.matrix, scatter))
        return -0.5 * (squares + len(vectors) * self.log_determinant + vectors.size * LOG_2PI)


class RowPrior(NamedTuple):
    """The Normal prior of each row. Fold-in gives every array a leading axis of draws."""

    mean: np.ndarray  # (width,), or (row, width) if each row has its own
    precision: np.ndarray  # (width, width), of the rows' deviations over their scales
    scales: np.ndarray | None = None  # (row, width or 1), or None if all are 1


class Graph(Protocol):
    """Adds a variable of the schema to a PyMC model, by name, and returns it."""

    def given(self, name: str) -> Any: ...
    def normal(self, name: str, mean: Any, sd: Any) -> Any: ...
    def log_normal(self, name: str, median: Any, sd: Any) -> Any: ...
    def half_normal(self, name: str, sd: Any) -> Any: ...
    def half_cauchy(self, name: str, scale: Any) -> Any: ...
    def mv_normal(self, name: str, mean: Any, cov: Any) -> Any: ...
    def inverse_wishart(self, name: str, nu: float, scale: np.ndarray) -> Any: ...
    def root_inverse_gamma(self, name: str, alpha: float, beta: Any) -> Any: ...


class RowDistribution(NamedTuple):
    """A row's mean, and its covariance or else independent standard deviations, as tensors."""

    mean: Any
    cov: Any = None
    sd: Any = None


class Prior:
    """The base of the priors in this module.

    Given its hyperparameters, a row is Normal. Feature weights share the rows' covariance.
    """

    proper: ClassVar[bool] = True
    # The suffixes of its hyperparameters. The last is the covariance or standard deviation.
    learned: ClassVar[tuple[str, ...]] = ()
    # Whether it gives each dimension a meaning that a rotation would destroy.
    has_axes: ClassVar[bool] = False
    # Whether it holds most entries near zero, so that it has no useful mode.
    sparse: ClassVar[bool] = False
    # Known amounts (row, width) that add to the means of the trained rows, which have no features.
    excess: np.ndarray | None = None

    def at_rank(self, rank: int) -> Prior:
        """A copy with its defaults filled in and its arrays at full size."""
        return self

    def of_rows(self, rows: np.ndarray) -> Prior:
        """The prior of some of the trained rows."""
        return self

    def hyperparameters(self, variance: float | None = None) -> dict[str, Hyperparameter]:
        """Those in `learned`. With ``variance``, they start where the rows have that variance."""
        return {}

    def row_mean(self, hyper: Hyper, width: int) -> np.ndarray:
        """(..., width), apart from features."""
        return np.zeros(width)

    def row_cov(self, hyper: Hyper, width: int) -> np.ndarray:
        """(..., width, width)."""
        raise NotImplementedError

    def row_scales(self, hyper: Hyper) -> np.ndarray | None:
        """(row, width or 1), if the rows differ in their precision."""
        return None

    def inverse(self, hyper: Hyper, width: int) -> Precision:
        """The inverse of `row_cov`, in one state."""
        factor = cholesky(self.row_cov(hyper, width))
        root = lapack.dtrtri(factor, lower=True)[0]
        return Precision(root.T @ root, 2 * sum(map(math.log, factor.diagonal().tolist())))

    def add_to(self, graph: Graph, named: Callable[[str], str]) -> RowDistribution:
        """Add the hyperparameters to a PyMC model."""
        raise NotImplementedError

    def log_density(self, hyper: Hyper, precision: Precision) -> dict[str, float]:
        """The log density of each hyperparameter, on its natural scale."""
        return {}

    def update(
        self, hyper: Hyper, free: Collection[str], rows: Any, weights: Any, choose: Chooser
    ) -> Hyper:
        """A Gibbs step for the ``free`` hyperparameters.

        ``rows`` (row, width) have the features' effect taken out. ``weights`` (feature, width)
        are divided by their group's sd.
        """
        return {}

    @property
    def separable(self) -> bool:
        """Whether a dimension can be stretched alone: it has no fixed mean or correlation."""
        return False

    @property
    def isotropic(self) -> bool:
        """Whether it is the same after any rotation of the latent space."""
        return False

    def rotated(self, hyper: Hyper, rotation: np.ndarray) -> Hyper:
        """With `isotropic`, the hyperparameters of ``rows @ rotation``."""
        return hyper

    def stretched(self, hyper: Hyper, factor: Any) -> Hyper:
        """The hyperparameters of rows that are multiplied by ``factor``, a number or (width,)."""
        return {key: value * factor for key, value in hyper.items()}


class SharedCovariance(Prior):
    """The rows are independent, and all have the same proper covariance."""


class ScaleByDimension(Prior):
    """Each dimension has a learned scale of its own."""

    def dimension_stretch(self, hyper: Hyper, precision: np.ndarray) -> Stretch:
        """The hyperprior as each dimension is stretched by its own factor."""
        raise NotImplementedError


class LearnedScale(SharedCovariance):
    """The size of the covariance is learned."""

    def scale_stretch(self, hyper: Hyper, precision: np.ndarray) -> Stretch:
        """The hyperprior as the rows' standard deviations all grow alike, with their mean held."""
        raise NotImplementedError


class LearnedSd(LearnedScale):
    """The dimensions are independent, and ``sd**2 ~ InverseGamma(alpha, beta)``."""

    alpha: float
    beta: float


class LearnedCovariance(LearnedScale):
    """All of ``cov`` is learned."""

    def subspace_stretch(self, hyper: Hyper, whiten: np.ndarray) -> Stretch:
        """The hyperprior, with its Jacobian, as some eigenvalues of ``cov`` grow by ``c**2``.

        ``whiten`` (width, count) maps a row to its standard scores along those eigenvectors.
        """
        raise NotImplementedError


class LearnedMean(SharedCovariance):
    """The rows' mean is learned, and ``mu ~ Normal(mean, cov / kappa)``."""

    mean: Any
    kappa: float


def is_spherical(mean: np.ndarray, cov: np.ndarray) -> bool:
    return not mean.any() and np.array_equal(cov, cov[0, 0] * np.eye(len(cov)))


def read_vector(owner: str, given: Any, rank: int) -> np.ndarray:
    refuse_tensor(owner, given)
    vector = np.array(given, dtype=float)
    if vector.shape not in ((), (rank,)) or not np.isfinite(vector).all():
        raise ValueError(f"{owner} must be a finite number or have shape ({rank},), not {given}.")
    return np.broadcast_to(vector, rank).copy()


def read_covariance(owner: str, given: Any, rank: int) -> np.ndarray:
    refuse_tensor(owner, given)
    matrix = np.array(given, dtype=float)
    if matrix.shape in ((), (rank,)):
        matrix = np.diag(np.broadcast_to(matrix, rank))
    if matrix.shape != (rank, rank):
        raise ValueError(
            f"{owner} must be a number or have shape ({rank},) or ({rank}, {rank}), "
            f"not {matrix.shape}."
        )
    symmetric = np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, rtol=1e-8, atol=0)
    if not symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError(f"{owner} must be finite, symmetric and positive definite.")
    return (matrix + matrix.T) / 2


def hashed_normals(first: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """Standard Normal numbers that depend only on some arrays of integers, which broadcast.

    They stand in for prior draws that are not stored, and that every call must repeat.
    """
    state = first.astype(np.uint64)
    for key in keys:
        joined = state + key.astype(np.uint64)
        state = pd.util.hash_array(joined.ravel()).reshape(joined.shape)
    return ndtri(((state >> np.uint64(12)) + 0.5) / 2**52)
