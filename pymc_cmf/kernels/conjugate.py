"""Draws from standard conditionals, or their modes: the sampler and MAP share every update."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_cmf.kernels.compiling import inner, kernel

_SLICE_WIDTH, _SLICE_TRIES = 3.0, 40


class Stretch(NamedTuple):
    """A log density in ``t``, the logarithm of a factor ``c`` by which variables are stretched.

    ``power * t + linear * c - square * c**2 - inverse_square / c**2``. The stretch's Jacobian,
    ``c**jacobian``, is kept apart because a draw needs it and a mode does not.
    """

    power: Any = 0.0
    jacobian: Any = 0.0
    linear: Any = 0.0
    square: Any = 0.0
    inverse_square: Any = 0.0

    def plus(self, other: Stretch) -> Stretch:
        return Stretch(*(a + b for a, b in zip(self, other, strict=True)))

    def reciprocal(self) -> Stretch:
        """The same density when the variables are divided by ``c``. ``linear`` must be zero."""
        return Stretch(-self.power, -self.jacobian, 0.0, self.inverse_square, self.square)


@inner
def _stretch_logp(terms: np.ndarray, t: float) -> float:
    """Relative to ``t = 0``, since the terms can be huge."""
    power, linear, square, inverse_square = terms[0] + terms[1], terms[2], terms[3], terms[4]
    growth = linear * np.expm1(t) - square * np.expm1(2 * t)
    return power * t + growth - inverse_square * np.expm1(-2 * t)


@kernel
def _slice_stretches(terms: np.ndarray, uniform: np.ndarray, out: np.ndarray) -> None:
    """One slice-sampling update from ``c = 1`` for each row of terms (Neal 2003, shrinkage)."""
    for i in range(len(out)):
        level, low = np.log1p(-uniform[i, 0]), -_SLICE_WIDTH * uniform[i, 1]
        high, out[i] = low + _SLICE_WIDTH, 1.0
        for attempt in range(2, uniform.shape[1]):
            t = low + (high - low) * uniform[i, attempt]
            if _stretch_logp(terms[i], t) > level:
                out[i] = np.exp(t)
                break
            low, high = (t, high) if t < 0 else (low, t)


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor, read from the lower triangle. NumPy's wrapper costs more than the work."""
    factor, failure = lapack.dpotrf(matrix, lower=True)
    if failure:
        raise FloatingPointError("a covariance or precision matrix is not positive definite")
    return factor


def solve_factor(factor: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
    return lapack.dtrtrs(factor, right, lower=True, trans=int(transposed))[0]


class Chooser(ABC):
    """Chooses a value from a conditional distribution: a draw, or its mode."""

    rng: np.random.Generator | None = None

    @abstractmethod
    def noise(self, *shape: int) -> np.ndarray:
        """From standard normals."""

    def normal(self, precision: np.ndarray, linear: np.ndarray) -> np.ndarray:
        """From ``Normal(inv(precision) @ linear, inv(precision))``."""
        factor = cholesky(precision)
        return solve_factor(factor, solve_factor(factor, linear) + self.noise(len(linear)), True)

    @abstractmethod
    def sd(self, alpha: Any, beta: Any) -> np.ndarray:
        """A standard deviation whose square is ``InverseGamma(alpha, beta)``."""

    @abstractmethod
    def mean_and_cov(
        self, mean: np.ndarray, kappa: float, nu: float, scale: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From a normal-inverse-Wishart distribution."""

    @abstractmethod
    def stretch(self, density: Stretch, count: int) -> np.ndarray:
        """``count`` independent factors. The mode needs ``linear`` to be zero."""


class Maximizer(Chooser):
    def noise(self, *shape: int) -> np.ndarray:
        return np.zeros(shape)

    def sd(self, alpha: Any, beta: Any) -> np.ndarray:
        return np.asarray(np.sqrt(beta / (alpha + 0.5)))

    def mean_and_cov(
        self, mean: np.ndarray, kappa: float, nu: float, scale: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return mean, (scale + scale.T) / (2 * (nu + len(mean) + 2))

    def stretch(self, density: Stretch, count: int) -> np.ndarray:
        power, square, inverse = density.power, density.square, density.inverse_square
        root = np.sqrt(power**2 + 16 * square * inverse)
        with np.errstate(divide="ignore", invalid="ignore"):
            best = np.where(power > 0, (root + power) / (4 * square), 4 * inverse / (root - power))
        # A dimension that has shrunk to nothing has no best stretch.
        return np.broadcast_to(np.sqrt(np.clip(np.nan_to_num(best, nan=1.0), 0.25, 4.0)), count)


class Sampler(Chooser):
    rng: np.random.Generator

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng

    def noise(self, *shape: int) -> np.ndarray:
        return self.rng.standard_normal(shape)

    def sd(self, alpha: Any, beta: Any) -> np.ndarray:
        return np.asarray(np.sqrt(beta / self.rng.standard_gamma(alpha, np.shape(beta) or None)))

    def mean_and_cov(
        self, mean: np.ndarray, kappa: float, nu: float, scale: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        size = len(mean)
        bartlett = self.noise(size, size)  # only its lower triangle is read
        bartlett.flat[:: size + 1] = [self.rng.chisquare(nu - i) ** 0.5 for i in range(size)]
        root = solve_factor(bartlett, cholesky(scale).T)
        return mean + self.noise(size) @ root / np.sqrt(kappa), root.T @ root

    def stretch(self, density: Stretch, count: int) -> np.ndarray:
        terms, out = np.empty((count, len(density))), np.empty(count)
        for column, term in enumerate(density):
            terms[:, column] = term
        _slice_stretches(terms, self.rng.random((count, _SLICE_TRIES)), out)
        return out
