"""The working likelihood for clicks, plays and purchases."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_cmf.families.base import Family, require_positive

# An entity's weight is ``(cells + _PSEUDO_CELLS) ** -damping``.
_PSEUDO_CELLS = 5
# The scale of the scores, which lie mostly between 0 and 1.
_UNIT = 0.3
_RIDGE = 60
_NO_DRAWS = (
    "The implicit family gives scores that rank, and no new observations. Leave its relation out "
    "of var_names=. In fold_in_model, the scores are '<relation>_new_eta'."
)


@dataclass(frozen=True)
class Implicit(Family):
    """Ones or counts, with every other pair an uncertain zero.

    Whether a pair was clicked, 1 or 0, is taken as Normal around ``eta``, with more precision
    where the pair is listed. That is a working likelihood: ``eta`` is a score that ranks, and not
    a probability. Time and memory follow the listed cells.

    Parameters
    ----------
    confidence : float, optional
        A listed pair weighs ``1 + confidence * log2(1 + count / typical)`` times as much as an
        unlisted one, and a listed zero ``1 + confidence`` times. By default, the odds against a
        click between entities as active as those that have one.
    sigma : float, optional
        The noise of a typical click. More of it shrinks the factors more. By default it grows
        with the clicks for each entity, and with the share of pairs that have one.
    damping : float
        All of an entity's pairs are weighted by ``(its cells + 5) ** -damping``, so that the most
        active do not decide the factors.
    typical : float, optional
        The count that weighs as one click. By default, the median of the positive ones.
    """

    confidence: float | None = None
    _: KW_ONLY
    sigma: float | None = None
    damping: float = 0.25
    typical: float | None = None
    name = "implicit"
    conjugate = True
    link = "identity"
    support = "counts of 0 or more"

    def __post_init__(self) -> None:
        require_positive("Implicit", sigma=self.sigma, typical=self.typical)
        for key, number in (("confidence", self.confidence or 0), ("damping", self.damping)):
            if not isinstance(number, Real) or not 0 <= float(number) < math.inf:
                raise ValueError(f"Implicit: {key} must be a number of 0 or more, not {number!r}.")

    def outside_support(self, values: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return values < 0

    def settled(self, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> Implicit:
        """Fill in the defaults from these cells, which list an undirected pair both ways."""
        clicked = values > 0
        rows, cols, clicks = rows[clicked], cols[clicked], int(clicked.sum())
        by_row, by_col = np.bincount(rows), np.bincount(cols)
        # The clicks that a clicked pair would expect, if its two ends were independent.
        expected = np.sort(by_row[rows] * by_col[cols]) / clicks
        chance = np.mean(expected / (1 + expected))
        sizes = np.count_nonzero(by_row), np.count_nonzero(by_col)
        variance = min(clicks / sum(sizes) / 1200, 0.05) + min(clicks / math.prod(sizes) / 2, 0.05)
        return replace(
            self,
            confidence=float(1 / chance - 1) if self.confidence is None else self.confidence,
            sigma=self.sigma or math.sqrt(variance),
            typical=self.typical or float(np.median(values[clicked])),
        )

    def ridge_variance(self, clicks: int, shape: tuple[int, ...], unit: float) -> float:
        """The prior variance of the factors in a point estimate, whose own would collapse.

        It makes the ridge of ALS: so many unlisted pairs' worth, but well below the singular values
        of as many random clicks, so that a small table keeps its structure.
        """
        noise = sum(math.sqrt(clicks / size) for size in shape)
        return (self.sigma or 1.0) ** 2 / min(_RIDGE * self.zero_weight, 0.3 * noise) / unit

    @property
    def zero_weight(self) -> float:
        """The precision of an unlisted pair, relative to a typical click's."""
        return 1 / (1 + (self.confidence or 0.0))

    def cell_weights(self, values: np.ndarray) -> np.ndarray:
        """Return the precisions of listed pairs, relative to a typical click's."""
        strength = np.where(values > 0, np.log2(1 + values / (self.typical or 1.0)), 1.0)
        return self.zero_weight * (1 + (self.confidence or 0.0) * strength)

    def entity_weights(self, cells: np.ndarray, usual: float) -> np.ndarray:
        """Weight entities by their numbers of listed cells, relative to the ``usual`` number."""
        return ((cells + _PSEUDO_CELLS) / (usual + _PSEUDO_CELLS)) ** -self.damping

    def location_scale(
        self, values: np.ndarray, offset: np.ndarray | float, intercepts: bool
    ) -> tuple[float, float]:
        return 0.0, _UNIT

    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        precision = parameters.get("precision", 1.0) / np.float64(self.sigma) ** 2
        error = pt.gt(value, 0) - eta
        return (pt.log(precision / (2 * np.pi)) - precision * error**2) / 2

    @property
    def can_draw(self) -> bool:
        """False: the noise only weights the cells, and describes no new click."""
        return False

    def distribution(self, eta: Any, **parameters: Any) -> Any:
        raise ValueError(_NO_DRAWS)

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return eta

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        raise ValueError(_NO_DRAWS)
