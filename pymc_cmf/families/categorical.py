"""The family for categories that have no order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_expit

from pymc_cmf.families.discrete import Bernoulli


@dataclass(frozen=True)
class Categorical(Bernoulli):
    """Categories without an order, such as a blood group, given as text or as numbers.

    A cell is a series of binary choices (stick breaking): the first level or not; if not, the
    second or not; and so on. Each choice has its own intercept and loadings.

    Parameters
    ----------
    levels : sequence, optional
        Every possible value. By default, those in the table.
    order : sequence of int, optional
        The positions of the levels in the order of the choices. By default, the most common first.
    """

    levels: Sequence[Any] | None = None
    order: Sequence[int] | None = None
    name = "categorical"
    link = None
    support = "one of its levels"

    def __post_init__(self) -> None:
        if isinstance(self.levels, str) or not np.iterable(
            () if self.levels is None else self.levels
        ):
            raise ValueError(f"Categorical: levels must list the values, not {self.levels!r}.")
        for key in ("levels", "order"):
            if (given := getattr(self, key)) is not None:
                object.__setattr__(self, key, tuple(np.array(list(given), dtype=object).tolist()))
        if len(set(self.levels or ())) < len(self.levels or ()):
            raise ValueError(f"Categorical: a level is listed twice in {self.levels}.")
        if self.order and sorted(self.order) != list(range(len(self.levels or ()))):
            raise ValueError("Categorical: order must hold each position in levels once.")

    @property
    def chosen(self) -> np.ndarray:
        """The levels, in the order of the choices."""
        return np.array(self.levels, dtype=float)[list(self.order or ())]

    def ranks(self, values: np.ndarray) -> np.ndarray:
        """The choice at which each value is taken."""
        return pd.Index(self.chosen).get_indexer(values)

    def outside_support(self, values: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return ~np.isin(values, self.levels or ())

    def bind(self, values: np.ndarray) -> Categorical:
        counts = [-np.count_nonzero(values == level) for level in self.levels or ()]
        return replace(self, order=self.order or np.argsort(counts, kind="stable").tolist())

    def log_probabilities(self, eta: np.ndarray, later: np.ndarray) -> np.ndarray:
        """Turn the choices' log-odds into log probabilities (level in `chosen`, ...)."""
        odds = np.concatenate([eta[None], later[: len(self.chosen) - 2]])
        found = np.zeros((len(odds) + 1, *eta.shape))
        found[1:] = log_expit(-odds).cumsum(axis=0)
        found[:-1] += log_expit(odds)
        return found

    def probabilities(self, eta: np.ndarray, **parameters: Any) -> dict[Any, np.ndarray]:
        chances = np.exp(self.log_probabilities(eta, parameters["later"])).mean(axis=-1)
        return dict(zip(self.levels or (), chances[np.argsort(self.order or ())], strict=True))

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        below = np.exp(self.log_probabilities(eta, parameters["later"]))[:-1].cumsum(axis=0)
        return self.chosen[(rng.random(eta.shape) >= below).sum(axis=0)]

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return np.full(eta.shape, np.nan)

    variance = mean

    def quantiles(self, eta: np.ndarray, levels: Sequence[float], **parameters: Any) -> np.ndarray:
        return np.full((len(levels), len(eta)), np.nan)
