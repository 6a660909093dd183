"""Normal series whose precision is tridiagonal. All the series of an array are solved at once."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack


class Band:
    """A precision for each series (..., time). ``below[t]`` links ``t`` to ``t - 1``."""

    def __init__(self, diagonal: np.ndarray, below: np.ndarray) -> None:
        self.diagonal, self.below = diagonal, below

    @classmethod
    def of_steps(cls, own: np.ndarray, other: np.ndarray, precision: Any = 1.0) -> Band:
        """Of ``x``, if each ``own[t] * x[t] - other[t] * x[t - 1]`` has that precision."""
        diagonal = precision * own**2
        diagonal[..., :-1] += (precision * other**2)[..., 1:]
        return cls(diagonal, -precision * own * other)

    def plus(self, other: Band, factor: Any = 1.0) -> Band:
        return Band(self.diagonal + factor * other.diagonal, self.below + factor * other.below)

    def given(self, held: np.ndarray | None) -> Band:
        """With the times that are ``held`` cut loose. Their linear terms and noise must be 0."""
        if held is None:
            return self
        return Band(self.diagonal, self.below * ~(held | np.roll(held, 1, axis=-1)))

    def times(self, series: np.ndarray) -> np.ndarray:
        found = self.diagonal * series
        found[..., 1:] += self.below[..., 1:] * series[..., :-1]
        found[..., :-1] += self.below[..., 1:] * series[..., 1:]
        return found

    @cached_property
    def _factor(self) -> tuple[np.ndarray, np.ndarray]:
        """``L D L'``, of all the series end to end: the diagonal of D, and the band of L."""
        below = np.broadcast_to(self.below, self.diagonal.shape).ravel()
        pivots, band, failure = lapack.dpttrf(
            self.diagonal.ravel(), below[1:] if len(below) > 1 else below
        )
        return (pivots * np.nan if failure else pivots), band

    def solve(self, linear: np.ndarray, noise: np.ndarray | None = None) -> np.ndarray:
        """The mean, or with standard Normal ``noise`` a draw."""
        (pivots, band), right = self._factor, linear.ravel()
        if noise is not None:
            scaled = np.sqrt(pivots) * noise.ravel()
            right = right + scaled
            right[1:] += band[: len(right) - 1] * scaled[:-1]
        return lapack.dpttrs(pivots, band, right)[0].reshape(linear.shape)

    def log_pivots(self) -> np.ndarray:
        """Their sum over a series is its log determinant."""
        return np.log(self._factor[0]).reshape(self.diagonal.shape)

    def logp(self, deviation: np.ndarray) -> np.ndarray:
        """Each time's share of the log density of a deviation from the mean, up to a constant."""
        return (self.log_pivots() - deviation * self.times(deviation)) / 2
