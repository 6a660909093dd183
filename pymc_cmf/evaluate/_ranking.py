"""Ranking scores, as terms whose mean is the score. Ties count as broken at random."""

from __future__ import annotations

import numpy as np
from scipy.stats import rankdata


def auc_terms(predicted: np.ndarray, relevant: np.ndarray) -> np.ndarray:
    """The AUC plus each cell's influence on it, which gives DeLong's standard error."""
    ranks, terms = rankdata(predicted), np.empty(len(predicted))
    for own, sign in ((relevant, 1), (~relevant, -1)):
        others_below = (ranks[own] - rankdata(predicted[own])) / (~own).sum()
        wins = 0.5 + sign * (others_below - 0.5)
        terms[own] = wins.mean() + (wins - wins.mean()) / own.mean()
    return terms


def list_terms(
    predicted: np.ndarray, relevant: np.ndarray, lists: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Precision and NDCG at n of lists 0, 1, 2, ..., each of which has a relevant cell."""
    order = np.lexsort((-predicted, lists))
    predicted, relevant, lists = predicted[order], relevant[order], lists[order]
    place = np.arange(len(lists)) - np.searchsorted(lists, lists)
    tie = np.cumsum((place == 0) | (predicted != np.roll(predicted, 1))) - 1
    gain = (np.bincount(tie, relevant) / np.bincount(tie))[tie]
    discount = (place < n) / np.log2(place + 2)
    precision = np.bincount(lists, gain * (place < n)) / np.minimum(np.bincount(lists), n)
    ideal = np.bincount(lists, discount * (place < np.bincount(lists, relevant)[lists]))
    return precision, np.bincount(lists, gain * discount) / ideal
