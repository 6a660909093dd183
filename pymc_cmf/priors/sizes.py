"""The prior of intercepts under a log link, where one entity may be far larger than the rest.

A Normal that suits the rest would leave much of that entity's size to its factors, which then
mispredict its gaps. A Normal that is wide enough for it would inflate every newcomer. So such an
entity's prior is centred on its own level, which is read from its cells as a relation's centre is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pymc_cmf.data.readers.guessing import FEWEST_CELLS, levels_of
from pymc_cmf.priors.variances import Spherical

_RATIO_OF_FEWEST = 4.0  # so few cells may be high by chance


@dataclass(frozen=True, eq=False)
class Sizes(Spherical):
    """``intercept[i] ~ Normal(excess[i], sd)``.

    Attributes
    ----------
    limit : float
        The log of the ratio to a typical entity beyond which one with many cells is large.
    excess : array of shape (entity, 1), or None
        It is 0 for all but the large entities, and None if there are none.
    """

    limit: float = math.inf
    excess: np.ndarray | None = None

    @classmethod
    def of(cls, logs: np.ndarray, rows: np.ndarray, count: int, unit: float) -> Sizes:
        """From each cell's log value less its partners' levels, and its entity's position."""
        counts = np.bincount(rows, minlength=count)
        levels, _, limit = levels_of(logs, rows, counts)
        # They are rounded so that the order of the cells does not matter.
        usual = cls(limit=round(float(limit), 6))
        excess = (usual.excess_of(levels, counts) / unit).round(6)
        return replace(usual, excess=excess[:, None]) if excess.any() else usual

    def excess_of(self, levels: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """None of a level up to the limit, and all of it from one and a half times the limit."""
        chance = math.log(_RATIO_OF_FEWEST) * np.sqrt(FEWEST_CELLS / np.maximum(counts, 1))
        share = np.clip(2 * (levels / np.maximum(self.limit, chance) - 1), 0, 1)
        return levels * share * (counts >= FEWEST_CELLS)

    def of_rows(self, rows: np.ndarray) -> Sizes:
        return self if self.excess is None else replace(self, excess=self.excess[rows])
