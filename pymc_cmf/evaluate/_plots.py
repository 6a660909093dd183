"""Draw the tables of scores and comparisons."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd

from pymc_cmf.data.messages import examples
from pymc_cmf.evaluate._estimates import COVERAGE, goodness

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLORS = {"helps": "#0072b2", "best": "#0072b2", "hurts": "#d55e00", "worse": "#d55e00"}
_NEUTRAL = "#666666"


def plot_scores(scores: pd.DataFrame, metric: str = "rmse", *, ax: Axes | None = None) -> Axes:
    """Draw one score beside its baselines, each with two standard errors.

    Parameters
    ----------
    scores : DataFrame
        From `score` or `cross_validate`.
    metric : str
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    needed = {"score", "se", "baseline", "baseline_se"}
    row = _select(scores, metric, needed, "score or cross_validate")
    if scores.index.nlevels > 1:
        raise ValueError("These scores are by entity. Choose one, with scores.xs(label, level=1).")
    names = {"baseline": "training mean", "entity_means": "entity means"}
    if any(str(each).startswith("recall_at_") for each in scores.index):
        names = {"baseline": "most popular"}
    baselines = [key for key in names if key in row]
    ax = _rows(ax, ["model", *(names[key] for key in baselines)])
    ax.errorbar(row["score"], 0, xerr=2 * row["se"], fmt="o", color=_COLORS["best"])
    for place, key in enumerate(baselines, 1):
        ax.errorbar(row[key], place, xerr=2 * row[f"{key}_se"], fmt="o", color=_NEUTRAL)
    better = "higher" if goodness(metric) > 0 else "lower"
    hint = "" if metric == COVERAGE else f" ({better} is better)"
    ax.set_xlabel(f"{metric} ± 2 standard errors{hint}", parse_math=False)
    return ax


def plot_comparison(
    comparison: pd.DataFrame, metric: str = "rmse", *, ax: Axes | None = None
) -> Axes:
    """Draw each side table's or rank's gain, with its interval and verdict.

    Parameters
    ----------
    comparison : DataFrame
        From `compare_side_data` or `compare_ranks`.
    metric : str
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    needed = {"gain", "lower", "upper", "verdict"}
    table = _select(comparison, metric, needed, "compare_side_data or compare_ranks")
    of_ranks = table.index.name == "rank"
    ax = _rows(ax, [f"rank {key}" if of_ranks else str(key) for key in table.index])
    ax.axvline(0, color="#bbbbbb", linewidth=1)
    for place, row in enumerate(table.itertuples()):
        color = _COLORS.get(row.verdict, _NEUTRAL)
        ax.plot([row.lower, row.upper], [place, place], color=color)
        ax.plot(row.gain, place, "o", color=color)
        at = ax.get_yaxis_transform()
        ax.text(1.02, place, row.verdict, transform=at, va="center", color=color, parse_math=False)
    against = "over the best rank" if of_ranks else "from the table"
    ax.set_xlabel(f"gain in {metric} {against}, with 99% interval", parse_math=False)
    return ax


def _select(table: pd.DataFrame, metric: str, columns: set[str], source: str) -> Any:
    is_whole = isinstance(table, pd.DataFrame) and table.index.names[0] == "metric"
    if not is_whole or not columns <= set(table.columns):
        raise ValueError(f"Pass the whole table from {source}, and choose with metric=.")
    metrics = table.index.unique("metric")
    if metric not in metrics:
        raise ValueError(f"metric must be one of {examples(metrics, 10)}, not {metric!r}.")
    return table.loc[metric]


def _rows(ax: Axes | None, labels: Iterable[str]) -> Axes:
    """Axes with one labelled row for each label, from the top."""
    labels = list(labels)
    if ax is None:
        import matplotlib.pyplot as plt  # It chooses a backend, which is not ours to do on import.

        _, ax = plt.subplots(figsize=(7, 1 + 0.4 * len(labels)), layout="constrained")
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    return ax
