"""Priors for the rows of an entity type's factor."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cmf.families.base import require_positive

__all__ = ["Diagonal", "FixedNormal", "Flat", "NormalInverseWishart", "Prior", "Spherical"]


def _vector(owner: str, given: Any, rank: int) -> np.ndarray:
    vector = np.array(given, dtype=float)
    if vector.shape not in ((), (rank,)) or not np.isfinite(vector).all():
        raise ValueError(f"{owner} must be a finite number or have shape ({rank},), not {given}.")
    return np.broadcast_to(vector, rank).copy()


def _matrix(owner: str, given: Any, rank: int) -> np.ndarray:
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


class Prior:
    """The base of the priors in this module."""

    def _at_rank(self, rank: int) -> Prior:
        """A copy with its defaults filled in and its arrays at full size."""
        return self


@dataclass(frozen=True, eq=False)
class NormalInverseWishart(Prior):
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

    def __post_init__(self) -> None:
        require_positive("NormalInverseWishart", kappa=self.kappa, nu=self.nu)

    def _at_rank(self, rank: int) -> NormalInverseWishart:
        nu = float(rank + 4 if self.nu is None else self.nu)
        if nu <= rank - 1:
            raise ValueError(f"NormalInverseWishart: nu must be above rank - 1 = {rank - 1}.")
        mean = _vector("NormalInverseWishart: mean", self.mean, rank)
        given = 3 / np.sqrt(rank) if self.scale is None else self.scale
        scale = _matrix("NormalInverseWishart: scale", given, rank)
        return NormalInverseWishart(mean, float(self.kappa), nu, scale)


@dataclass(frozen=True, eq=False)
class FixedNormal(Prior):
    """Rows are ``Normal(mean, cov)`` with both known.

    Parameters
    ----------
    mean : float or array of shape (rank,)
    cov : float or array of shape (rank,) or (rank, rank)
        A number multiplies the identity, and a vector is the diagonal.
    """

    mean: Any = 0.0
    cov: Any = 1.0

    def _at_rank(self, rank: int) -> FixedNormal:
        mean = _vector("FixedNormal: mean", self.mean, rank)
        return FixedNormal(mean, _matrix("FixedNormal: cov", self.cov, rank))


@dataclass(frozen=True)
class _LearnedVariance(Prior):
    alpha: float = 2.0
    beta: float = 0.1

    def __post_init__(self) -> None:
        require_positive(type(self).__name__, alpha=self.alpha, beta=self.beta)


class Diagonal(_LearnedVariance):
    """Rows have mean zero and a learned standard deviation for each dimension.

    Parameters
    ----------
    alpha, beta : float
        Each variance is ``InverseGamma(alpha, beta)``.
    """


class Spherical(_LearnedVariance):
    """Rows have mean zero and one learned standard deviation.

    Parameters
    ----------
    alpha, beta : float
        The variance is ``InverseGamma(alpha, beta)``.
    """


@dataclass(frozen=True)
class Flat(Prior):
    """No prior: maximum likelihood. It is improper, so it is for ``method="map"`` only."""
