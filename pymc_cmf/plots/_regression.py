"""Pictures of slopes, and of what they leave unexplained."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy

from pymc_cmf.plots._canvas import LITERAL, add_legend, axes_or_new, describe, require_fit
from pymc_cmf.plots._dimensions import embedding
from pymc_cmf.result import Fit, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES, _MOST_ARROWS = 60, 20


def slopes(
    fit: Fit, name: str, *, prob: float = 0.9, of: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw `Fit.slopes`: as intervals if they are common, and otherwise as a heat map.

    In the map, each covariate's slopes are divided by the largest of them, since units differ. A
    dot marks an interval that excludes zero.

    Parameters
    ----------
    fit : Fit
    name, prob, of
        As in `Fit.slopes`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    require_fit(fit)
    table = fit.slopes(name, prob=prob, of=of)
    if (by := table.columns[1:-4]).empty:
        ax, at = axes_or_new(ax, 5.0, min(1.4 + 0.3 * len(table), 10)), np.arange(len(table))
        ax.axvline(0, color="0.6", linewidth=0.8)
        ax.hlines(at, table["lower"], table["upper"])
        ax.plot(table["mean"], at, "o")
        ax.set_ylim(len(table) - 0.5, -0.5)
        _name(ax.yaxis, table["covariate"])
        describe(ax, f"{name}: slopes, with {100 * prob:g}% intervals", "for one unit", "")
        return ax
    table["row"] = table[by[0]].astype(object).where(table[by[0]].notna(), "(all)")
    table = table[table[by[1:]].isna().all(axis=1)]
    mean, clear = _wide(table, "row", "covariate")
    mean = mean / mean.abs().max()
    order = _alike_together(mean.fillna(0).to_numpy())
    ax = axes_or_new(ax, min(3.5 + 0.5 * mean.shape[1], 12), _height(len(mean)))
    _heat_map(ax, mean.iloc[order], clear[order], "slope, relative to the largest")
    describe(ax, f"{name}: slopes by {by[0]}", "", "")
    return ax


def correlations(
    fit: Fit,
    name: str,
    entity: str,
    *,
    prob: float = 0.9,
    labels: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `Fit.correlations` as a heat map, with alike entities side by side.

    A dot marks an interval that excludes zero.

    Parameters
    ----------
    fit : Fit
    name, entity, prob, labels
        As in `Fit.correlations`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    require_fit(fit)
    table = fit.correlations(name, entity, prob=prob, labels=labels)
    if table.empty:
        raise ValueError(f"relation {name!r}: correlations need two or more {entity!r}.")
    mean, clear = _wide(table, table.columns[0], table.columns[1], square=True)
    order = _alike_together(mean.fillna(1).to_numpy())
    ax = axes_or_new(ax, _height(len(mean)) + 1.2, _height(len(mean)))
    _heat_map(ax, mean.iloc[order, order], clear[np.ix_(order, order)], "correlation")
    describe(ax, f"{name}: residual correlations", "", "")
    return ax


def variance_partition(
    fit: Fit, name: str, entity: str | None = None, *, labels: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw the means of `Fit.variance_partition` as a stacked bar for each entity.

    Parameters
    ----------
    fit : Fit
    name, entity, labels
        As in `Fit.variance_partition`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    from matplotlib import colormaps

    require_fit(fit)
    table = fit.variance_partition(name, entity, labels=labels)
    shares = _wide(table, table.columns[0], "term")[0]
    shares = shares.iloc[np.argsort(shares.iloc[:, -1].to_numpy())]
    ax, edges = axes_or_new(ax, 7.5, 4.5), np.arange(len(shares) + 1) - 0.5
    palette = colormaps["tab10" if shares.shape[1] <= 10 else "tab20"].colors  # type: ignore[attr-defined]
    steps = np.vstack([shares, shares[-1:]]).T
    bands = ax.stackplot(edges, steps, step="post", colors=palette, linewidth=0)
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1))
    _name(ax.xaxis, shares.index, rotation=90)
    add_legend(
        ax,
        bands[::-1],
        [f"{term} ({100 * share:.0f}%)" for term, share in shares.mean()[::-1].items()],
    )
    legend: Any = ax.get_legend()
    legend.set(loc="upper left", bbox_to_anchor=(1, 1))
    describe(ax, f"{name}: sources of variation", str(table.columns[0]), "share")
    return ax


def biplot(
    fit: Fit,
    name: str,
    *,
    dimensions: Sequence[str] = ("dim_1", "dim_2"),
    color: pd.Series | None = None,
    prob: float = 0.5,
    ax: Axes | None = None,
) -> Axes:
    """Draw a relation's rows as in `embedding`, and its 20 strongest columns as arrows.

    A column's values rise along its arrow. The arrows share one scale, chosen to fit.

    Parameters
    ----------
    fit : Fit
    name : str
        The relation. Of a tensor, the first two ends are drawn.
    dimensions, color, prob
        As in `embedding`, for the rows.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    require_fit(fit)
    data = record_of(fit).schema.relation(name).data
    rows, cols = data.entities[:2]
    ax = embedding(fit, rows, dimensions=dimensions, color=color, prob=prob, annotate=False, ax=ax)
    tips = fit.factors(cols, receiving=name if data.directed and rows == cols else None)["mean"][
        list(dimensions)
    ]
    lengths = np.linalg.norm(tips, axis=1)
    reach = np.quantile(np.linalg.norm(fit.factors(rows)["mean"][list(dimensions)], axis=1), 0.95)
    tips = tips.iloc[np.argsort(-lengths)[:_MOST_ARROWS]] * reach / max(lengths.max(), 1e-300)
    arrow = {"arrowstyle": "<-", "color": "C3", "linewidth": 0.9, "shrinkA": 0, "shrinkB": 0}
    for label, tip in zip(tips.index, tips.to_numpy(), strict=True):
        ax.annotate("", (0, 0), tuple(tip), arrowprops=arrow, zorder=4)
        sides: dict[str, Any] = {
            "ha": "left" if tip[0] > 0 else "right",
            "va": "bottom" if tip[1] > 0 else "top",
        }
        ax.text(
            tip[0], tip[1], str(label), color="C3", size="x-small", zorder=5, **sides, **LITERAL
        )
    ax.update_datalim(1.2 * tips.to_numpy())
    ax.autoscale_view()
    describe(ax, f"{name}: {rows} as points, {cols} as arrows", *dimensions)
    return ax


def _wide(
    table: pd.DataFrame, rows: Any, cols: Any, square: bool = False
) -> tuple[pd.DataFrame, np.ndarray]:
    """The means, and where the interval excludes zero."""
    down, index = pd.factorize(table[rows])
    across, columns = (
        (index.get_indexer(table[cols]), index) if square else pd.factorize(table[cols])
    )
    mean, clear = (
        np.full((len(index), len(columns)), np.nan),
        np.zeros((len(index), len(columns)), bool),
    )
    mean[down, across], clear[down, across] = table["mean"], table["lower"] * table["upper"] > 0
    return pd.DataFrame(mean, index, columns), clear


def _alike_together(rows: np.ndarray) -> np.ndarray:
    if not 2 < len(rows) < 5000:
        return np.argsort(rows[:, 0])
    return hierarchy.leaves_list(
        hierarchy.linkage(rows, "average", optimal_ordering=len(rows) < 500)
    )


def _height(rows: int) -> float:
    return 2.2 + 0.17 * rows if rows <= _MOST_NAMES else 7.0


def _name(axis: Any, names: Any, **style: Any) -> None:
    shown = list(map(str, names)) if len(names) <= _MOST_NAMES else []
    axis.set_ticks(range(len(shown)), shown, size="small", **style, **LITERAL)


def _heat_map(ax: Axes, values: pd.DataFrame, clear: np.ndarray, key: str) -> None:
    image = ax.imshow(
        values, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label=key)
    down, across = np.nonzero(clear)
    ax.scatter(across, down, s=min(8, (90 / max(clear.shape)) ** 2), c="k", linewidths=0)
    _name(ax.xaxis, values.columns, rotation=90)
    _name(ax.yaxis, values.index)
