"""The family for ordered categories."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_cmf.families.base import Family, Parameter

_MOST_LEVELS = 30
# Stands for an infinite cutpoint: it has the same density, and no NaN gradient.
_FAR = np.float64(1e30)


@dataclass(frozen=True)
class Ordinal(Family):
    """Ordered levels, such as stars, with a cumulative logit link and learned cutpoints.

    ``P(value <= levels[j]) = sigmoid(cutpoints[j] - eta)``. The cutpoints are centred on zero
    and learned through the gaps between them. The predicted mean is on the scale of the levels.

    Parameters
    ----------
    levels : sequence of float, optional
        Every possible value, in increasing order. By default, those seen in training.
    cutpoints : "column", optional
        ``"column"``, or the name of an end, learns them for each entity there.
    anchor : int, optional
        The position of a cutpoint that is zero, in place of their mean. For cutpoints by entity,
        the default is the one that splits the training values most evenly.
    """

    levels: Sequence[float] | None = None
    cutpoints: str | None = None
    anchor: int | None = None
    name = "ordinal"
    has_levels = True
    needs_base = True
    restated = ("gaps",)

    def __post_init__(self) -> None:
        if not isinstance(self.cutpoints, str | None):
            raise ValueError(
                f'Ordinal: cutpoints must be "column" or name an end, not {self.cutpoints!r}.'
            )
        if self.levels is None:
            return
        try:
            levels = tuple(float(level) for level in self.levels)
        except (TypeError, ValueError):
            raise ValueError(
                f"Ordinal levels must list the possible values as numbers, such as [1, 2, 3], "
                f"not {self.levels!r}."
            ) from None
        if not 2 <= len(levels) <= _MOST_LEVELS:
            raise ValueError(
                f"Ordinal takes 2 to {_MOST_LEVELS} levels, not {len(levels)}. List the possible "
                "values with Ordinal(levels=...), or use a continuous or count family."
            )
        if not (np.isfinite(levels).all() and (np.diff(levels) > 0).all()):
            raise ValueError(f"Ordinal levels must be finite and increasing, not {levels}.")
        if self.anchor not in (None, *range(len(levels) - 1)):
            raise ValueError(f"Ordinal: anchor must be from 0 to {len(levels) - 2}.")
        object.__setattr__(self, "levels", levels)

    @property
    def _levels(self) -> np.ndarray:
        return np.asarray(self.levels, dtype=float)

    @property
    def varies(self) -> bool:
        return self.cutpoints is not None and (self.levels is None or len(self.levels) > 2)

    @property
    def support(self) -> str:  # type: ignore[override]
        return f"one of the levels {self.levels}; Ordinal(levels=...) declares more"

    def outside_support(self, values: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        if self.levels is None:
            return super().outside_support(values, trials)
        levels = self._levels
        nearest = levels[np.searchsorted((levels[:-1] + levels[1:]) / 2, values)]
        # Single precision holds 0.1 as 0.10000000149, which is still that level.
        slack = np.minimum(np.finfo(np.float32).eps * np.abs(nearest), 1e-3 * np.diff(levels).min())
        return ~(np.abs(values - nearest) <= slack)

    def bind(self, values: np.ndarray) -> Ordinal:
        bound = self if self.levels else replace(self, levels=np.unique(values).tolist())
        if self.cutpoints is None or self.anchor is not None:
            return bound
        below = bound._counts(values).cumsum()[:-1]
        return replace(bound, anchor=int(np.abs(below - len(values) / 2).argmin()))

    def _counts(self, values: np.ndarray) -> np.ndarray:
        levels = self._levels
        places = np.searchsorted((levels[:-1] + levels[1:]) / 2, values)
        return np.bincount(places, minlength=len(levels))

    def describe_gaps(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each gap: the count of its level, and how fast the cutpoints move as it widens, on
        the side that has more of the values."""
        counts, gaps = self._counts(values), np.arange(len(self._levels) - 2)
        above = len(values) - counts.cumsum()[1:-1] > counts.cumsum()[:-2]
        origin = 1 - (gaps + 1) / (len(gaps) + 1) if self.anchor is None else gaps < self.anchor
        return counts[1:-1], above - np.asarray(origin, dtype=float)

    def parameters(self, unit: float) -> Mapping[str, Parameter]:
        gaps = len(self._levels) - 2
        return (
            {"gaps": Parameter(6 / (gaps + 2), 1.0, size=gaps, by=self.cutpoints)} if gaps else {}
        )

    def _cutpoints(self, parameters: Mapping[str, Any]) -> list[Any]:
        gaps = [parameters["gaps"][j] for j in range(len(self._levels) - 2)]
        steps = list(accumulate(gaps, initial=np.float64(0)))
        if self.anchor is None:
            middle = sum(steps) / len(steps)
        else:
            anchor = self.option("anchor", parameters)
            middle = sum(((anchor > j) * gap for j, gap in enumerate(gaps)), np.float64(0))
        return [step - middle for step in steps]

    def derived(self, **parameters: Any) -> dict[str, Any]:
        return {"cutpoints": self._cutpoints(parameters)} if parameters else {}

    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        cuts = self._cutpoints(parameters)
        zero = np.float64(0)
        log_widths = [*(pt.log(-pt.expm1(low - high)) for low, high in pairwise(cuts)), zero]
        low, high, log_width = -_FAR, cuts[0], zero
        for j, (previous, level) in enumerate(pairwise(self._levels)):
            reached = value >= (previous + level) / 2
            low = pt.switch(reached, cuts[j], low)
            high = pt.switch(reached, [*cuts, _FAR][j + 1], high)
            log_width = pt.switch(reached, log_widths[j], log_width)
        if self.cutpoints:  # widths that differ between cells are worth computing only once
            log_width = pt.log(-pt.expm1(low - high))
        return log_width - pt.softplus(eta - high) - pt.softplus(low - eta)

    def distribution(self, eta: Any, **parameters: Any) -> Any:
        latent = pm.Logistic.dist(eta, 1.0)
        passed = sum(pt.cast(latent > cut, "int64") for cut in self._cutpoints(parameters))
        return pt.as_tensor(self._levels)[passed]

    def _exceedances(self, eta: np.ndarray, parameters: Mapping[str, Any]) -> Iterator[np.ndarray]:
        """``P(value > level)`` for each level but the last, from one exponential per cell."""
        odds_below = np.exp(-np.clip(eta, -300, 300))
        return (1 / (1 + np.exp(cut) * odds_below) for cut in self._cutpoints(parameters))

    def _expect(self, scores: np.ndarray, eta: np.ndarray, parameters: Mapping[str, Any]) -> Any:
        steps = zip(np.diff(scores), self._exceedances(eta, parameters), strict=True)
        return scores[0] + sum(step * chance for step, chance in steps)

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return self._expect(self._levels, eta, parameters)

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        scores = self._levels - self._levels.mean()
        first = self._expect(scores, eta, parameters)
        return np.maximum(self._expect(scores**2, eta, parameters) - first**2, 0)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        latent = rng.logistic(eta)
        return self._levels[sum(latent > cut for cut in self._cutpoints(parameters))]

    def probabilities(self, eta: np.ndarray, **parameters: Any) -> dict[Any, np.ndarray]:
        above: list[Any] = [
            1.0,
            *(p.mean(axis=-1) for p in self._exceedances(eta, parameters)),
            0.0,
        ]
        names = (int(level) if level.is_integer() else level for level in self._levels.tolist())
        return {name: a - b for name, (a, b) in zip(names, pairwise(above), strict=True)}

    def quantiles(self, eta: np.ndarray, levels: Sequence[float], **parameters: Any) -> np.ndarray:
        below = 1 - np.stack([p.mean(axis=-1) for p in self._exceedances(eta, parameters)])
        return self._levels[np.stack([(below < level).sum(axis=0) for level in levels])]
