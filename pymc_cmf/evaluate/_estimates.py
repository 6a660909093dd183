"""Pool the terms of a score over folds, and give it and its differences a standard error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

RMSE, COVERAGE = "rmse", "coverage"
BASELINES = "baseline", "entity_means"
# Stricter than 95%: a table holds several comparisons, and folds share training cells.
_CONFIDENCE = 0.99


@dataclass(frozen=True, eq=False)
class Terms:
    """One score of one fit. It is the mean of the terms, or for RMSE the root of that."""

    units: np.ndarray  # terms with the same code are not independent
    model: np.ndarray
    baseline: np.ndarray
    entity_means: np.ndarray
    # What having only so many draws does to the mean of ``model``.
    draw_variance: float = 0.0
    draw_bias: float = 0.0


Scores = dict[str, Terms]


@dataclass(frozen=True, eq=False)
class Estimate:
    value: float
    influence: np.ndarray  # each unit's share of the error
    draw_variance: float
    draw_bias: float

    @classmethod
    def pool(cls, metric: str, folds: Sequence[Scores], *, of: str = "model") -> Estimate:
        """The score of the "model", the "baseline" or the "entity_means"."""
        parts = [scores[metric] for scores in folds]
        terms = np.concatenate([getattr(part, of) for part in parts])
        if len(terms) == 0:
            return cls(np.nan, terms, np.nan, np.nan)
        _, units = np.unique(np.concatenate([part.units for part in parts]), return_inverse=True)
        mean = float(terms.mean())
        value, slope = (np.sqrt(mean), 0.5 / np.sqrt(mean or 1)) if metric == RMSE else (mean, 1)
        influence = slope * np.bincount(units, terms - mean) / len(terms)
        if of != "model":
            return cls(value, influence, 0.0, 0.0)
        shares = slope * np.array([len(part.model) for part in parts]) / len(terms)
        variance = shares**2 @ [part.draw_variance for part in parts]
        return cls(value, influence, variance, shares @ [part.draw_bias for part in parts])

    @property
    def se(self) -> float:
        count = len(self.influence)
        if count < 2:
            return np.nan
        sampling = (self.influence**2).sum() * count / (count - 1)
        return float(np.sqrt(sampling + self.draw_variance))


def entity_codes(entity: str, labels: pd.Index) -> np.ndarray:
    """A number for each entity that is the same in every fold and process."""
    table = pd.DataFrame({"entity": entity, "label": labels})
    return pd.util.hash_pandas_object(table, index=False).to_numpy()


def goodness(metric: str) -> int:
    """Return the sign by which to multiply a metric so that higher is better."""
    return -1 if metric == RMSE else 1


def gain(metric: str, first: Estimate, second: Estimate) -> dict[str, float]:
    """How much better the first is than the second, which was scored on the same cells."""
    # Noise in the draws is shared by all cells, so pairing does not remove it. Nor does it
    # remove the edge of the model whose draws happen to average out faster.
    draws = first.draw_variance + second.draw_variance + (first.draw_bias - second.draw_bias) ** 2
    value = goodness(metric) * (first.value - second.value) + 0.0
    se = Estimate(value, first.influence - second.influence, draws, 0.0).se
    reach = se * stats.t.ppf((1 + _CONFIDENCE) / 2, max(len(first.influence) - 1, 1))
    return {"gain": value, "gain_se": se, "lower": value - reach, "upper": value + reach}


def score_table(folds: Sequence[Scores], entity_means: bool) -> pd.DataFrame:
    rows, baselines = {}, BASELINES[: 1 + entity_means]
    for metric in folds[0]:
        estimates = (Estimate.pool(metric, folds, of=of) for of in ("model", *baselines))
        rows[metric] = [number for each in estimates for number in (each.value, each.se)]
    columns = ["score", "se", *(of + end for of in baselines for end in ("", "_se"))]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("metric")
