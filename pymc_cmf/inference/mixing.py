"""ArviZ's R-hat and effective sample sizes (Vehtari and others 2021), of many quantities at once.

ArviZ loops over quantities and lags in Python, which takes as long as a hundred small sweeps.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, special, stats


def mixing(chains: int, quantities: np.ndarray) -> np.ndarray:
    """R-hat, bulk ESS and tail ESS as (quantity, 3), from (quantity, draw), chain after chain."""
    chains = max(chains, 2)  # R-hat needs two, so one is cut in half
    draws = quantities.shape[1] // chains
    whole = quantities[:, : chains * draws].reshape(-1, chains, draws)
    split = np.concatenate([whole[..., : draws // 2], whole[..., -(draws // 2) :]], axis=1)
    with np.errstate(all="ignore"):
        scores = _normal_scores(split)
        folded = _normal_scores(abs(split - np.median(split, axis=(1, 2), keepdims=True)))
        limits = np.quantile(whole, (0.05, 0.95), axis=(1, 2), keepdims=True)
        tail = np.minimum(*(_ess((split <= each).astype(float)) for each in limits))
        found = np.column_stack([np.fmax(_r_hat(scores), _r_hat(folded)), _ess(scores), tail])
    return np.where(np.isnan(whole).any(axis=(1, 2))[:, None], np.nan, found)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    size = draws.shape[1] * draws.shape[2]
    ranks = stats.rankdata(draws.reshape(-1, size), axis=1)
    return special.ndtri((ranks - 3 / 8) / (size + 1 / 4)).reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within the chains of (quantity, chain, draw), and overall."""
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / draws.shape[2]) + draws.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    within, overall = _variances(draws)
    return np.sqrt(overall / within)


def _ess(draws: np.ndarray) -> np.ndarray:
    """Estimate the effective sample size by Geyer's initial monotone sequence."""
    count, chains, length = draws.shape
    within, overall = _variances(draws)
    padded = fft.next_fast_len(2 * length, real=True)
    power = abs(fft.rfft(draws - draws.mean(axis=2, keepdims=True), padded)) ** 2
    covariance = fft.irfft(power.mean(axis=1), padded)[:, : (length - 1) // 2 * 2] / length
    rho = 1 - (within[:, None] - covariance) / overall[:, None]
    rho[:, 0] = 1
    pairs = rho[:, ::2] + rho[:, 1::2]
    counted = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    at, stop = np.arange(count), counted.sum(axis=1)
    last = rho[at, 2 * stop] * ((rho[at, 2 * stop] > 0) | (pairs[at, stop] >= 0))
    time = 2 * (np.minimum.accumulate(pairs[:, :-1], axis=1) * counted).sum(axis=1) - 1 + last
    size = chains * length
    return np.where(np.ptp(draws, axis=(1, 2)), size / np.maximum(time, 1 / np.log10(size)), size)
