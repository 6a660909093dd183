"""Small dense linear algebra for choosing axes. Matrices may have leading axes."""

from __future__ import annotations

from itertools import combinations

import numpy as np

_SWEEPS, _SMALLEST_TURN, _NEGLIGIBLE = 100, 1e-9, 1e-12


def whitening(cov: np.ndarray) -> np.ndarray:
    """``W`` such that ``W.T @ cov @ W`` is diagonal: one, or zero where there is no variance."""
    sd = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
    inverse = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 1e-150)
    values, vectors = np.linalg.eigh(cov * inverse[..., :, None] * inverse[..., None, :])
    stretch = np.where(values > _NEGLIGIBLE, np.maximum(values, _NEGLIGIBLE) ** -0.5, 0.0)
    return inverse[..., :, None] * vectors * stretch[..., None, :]


def square_root(cov: np.ndarray) -> np.ndarray:
    """The symmetric square root of a covariance."""
    values, vectors = np.linalg.eigh(cov)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)


def nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    """The orthogonal ``R`` that maximises ``trace(R.T @ matrix)``."""
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def joint_axes(matrices: np.ndarray) -> np.ndarray:
    """The rotation that makes symmetric matrices (matrix, k, k) as diagonal as they can all be.

    It uses the Jacobi angles of Cardoso and Souloumiac (1996), from the axes of their sum.
    """
    axes = np.linalg.eigh(matrices.sum(axis=0))[1][:, ::-1].copy()
    turned = axes.T @ matrices @ axes
    floor = _NEGLIGIBLE * np.square(turned).sum()
    for _ in range(_SWEEPS):
        largest = 0.0
        for i, j in combinations(range(len(axes)), 2):
            gap, off = turned[:, i, i] - turned[:, j, j], 2 * turned[:, i, j]
            angle = np.arctan2(2 * (gap @ off), gap @ gap - off @ off + floor) / 4
            if abs(angle) > _SMALLEST_TURN:
                cos, sin, pair = np.cos(angle), np.sin(angle), slice(i, j + 1, j - i)
                turn = np.array([[cos, -sin], [sin, cos]])
                axes[:, pair] = axes[:, pair] @ turn
                turned[:, :, pair] = turned[:, :, pair] @ turn
                turned[:, pair] = turn.T @ turned[:, pair]
                largest = max(largest, abs(angle))
        if largest < 1e-6:
            break
    return axes
