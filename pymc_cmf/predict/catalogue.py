"""What is kept between calls, to bound one user's scores without reading all the draws.

Ranking for a few users is limited by memory traffic. The rounding errors of these copies are known,
so they only rule candidates out, and never change a result.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pymc_cmf.kernels.compiling import kernel

_ROUNDING = 2.0**-23
_UNDERFLOW = 1e-33


@kernel
def _add_products(weights: np.ndarray, codes: np.ndarray, out: np.ndarray) -> None:
    """``out[i] += weights[i] @ codes[i]``, four rows of the codes at a time."""
    for i in range(len(out)):
        total, whole = out[i], weights.shape[1] // 4 * 4
        for k in range(0, whole, 4):
            a, b, c, d = weights[i, k], weights[i, k + 1], weights[i, k + 2], weights[i, k + 3]
            p, q, r, s = codes[i, k], codes[i, k + 1], codes[i, k + 2], codes[i, k + 3]
            for j in range(len(total)):
                first = a * np.float32(p[j]) + b * np.float32(q[j])
                total[j] += first + (c * np.float32(r[j]) + d * np.float32(s[j]))
        for k in range(whole, weights.shape[1]):
            a, p = weights[i, k], codes[i, k]
            for j in range(len(total)):
                total[j] += a * np.float32(p[j])


class MeanTable(NamedTuple):
    """The mean of eta, without offsets, for all trained pairs of a small matrix."""

    means: np.ndarray  # (own, partner)
    errors: np.ndarray  # (own, 1): the most that they are off by


class Catalogue:
    """The partners' draws rounded to one byte each, with a step size for each partner.

    ``pieces`` has a place among the partners, their columns (draw, width, partner) and their
    levels (draw, partner). Unless ``by_draw``, only the mean over the draws can be asked for.
    """

    def __init__(
        self,
        shape: tuple[int, int, int],
        pieces: Iterable[tuple[slice, np.ndarray, np.ndarray]],
        by_draw: bool,
    ) -> None:
        draws, width, self.count = shape
        groups = draws if by_draw else 1
        self._codes = np.empty((groups, draws * width // groups, self.count), np.int8)
        self._levels = np.empty((groups, self.count), np.float32 if by_draw else float)
        self._steps, self._errors = np.empty((2, self.count))
        terms = self._codes.shape[1]
        with np.errstate(all="ignore"):
            for at, columns, levels in pieces:
                columns = columns.reshape(groups, terms, -1)
                steps = np.maximum(columns.max(axis=(0, 1)), -columns.min(axis=(0, 1))) / 127
                columns /= np.where(steps > 0, steps, 1)
                self._codes[..., at] = codes = np.rint(columns)
                columns -= codes
                error = _largest_norm(columns) + (terms + 8) * _ROUNDING * _largest_norm(codes)
                self._steps[at], self._errors[at] = steps, steps * error
                self._levels[:, at] = levels if by_draw else levels.mean(axis=0)
        self._largest_level = np.abs(self._levels).max(axis=0)

    def eta(self, columns: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Eta (draw or 1, partner) and the most that it is off by, for one row of a grid.

        The row's ``columns`` are (draw, width), and its ``level`` (draw,).
        """
        groups, dtype = len(self._codes), self._levels.dtype
        weights = columns.reshape(groups, -1) * (groups / len(columns))
        level = level.reshape(groups, -1).mean(axis=1, keepdims=True)
        # The weights are scaled to length one, which single precision holds whatever the unit.
        length = np.sqrt(np.einsum("sk,sk->s", weights, weights).max()) or 1.0
        products = np.zeros((groups, self.count), np.float32)
        _add_products((weights / length).astype(np.float32), self._codes, products)
        eta = products.astype(dtype, copy=False)
        eta *= (length * self._steps).astype(dtype)
        eta += self._levels
        eta += level.astype(dtype)
        rounding = 4 * _ROUNDING if dtype == np.float32 else 1e-12
        sizes = self._largest_level + np.abs(level).max()
        return eta, length * self._errors + rounding * sizes + _UNDERFLOW


def _largest_norm(array: np.ndarray) -> np.ndarray:
    """Return each partner's largest norm over the groups of an array (group, term, partner)."""
    return np.sqrt(np.einsum("gtp,gtp->gp", array, array).max(axis=0))
