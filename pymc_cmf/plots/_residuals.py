"""Pictures of model checks: quantile residuals, and replicated statistics."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pymc_cmf.data.labels import locate
from pymc_cmf.data.messages import examples, suggestion
from pymc_cmf.data.options import end_named
from pymc_cmf.data.relation import data_of
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.plots._canvas import (
    LITERAL,
    add_legend,
    axes_or_new,
    describe,
    name_ticks,
    require_fit,
)
from pymc_cmf.result import Fit, record_of
from pymc_cmf.terms.regression import tables_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS, _MOST_GROUPS, _BINS, _FEWEST_IN_BIN, _NAMED = 5000, 80, 12, 30, 5
_LEVELS = 0.1, 0.5, 0.9


def residuals(
    fit: Fit,
    name: str,
    by: Any = "fitted",
    *,
    of: str | None = None,
    cells: Any = None,
    ax: Axes | None = None,
    **keywords: Any,
) -> Axes:
    """Draw `Fit.residuals` against something that should tell nothing of them.

    The 10%, 50% and 90% quantiles of the residuals should follow the three dashed lines. A bend in
    all three shows a missing term, and outer ones that lie too far apart show overdispersion.

    Parameters
    ----------
    fit : Fit
    name : str
        The relation.
    by : str, Series or DataFrame
        ``"fitted"``; ``"normal"``, for a quantile plot; an end, such as ``"species"`` or one whose
        labels are times; a covariate of the relation's `Slopes`; or a Series that is indexed by
        the labels at one end. Such a frame of two coordinates draws a map of mean residuals.
        Against what describes the entities at an end, the residuals of training cells are
        ``marginal`` over that end, since its factors would hide the pattern.
    of : str, optional
        The end that indexes ``by``. By default, the first whose labels it has.
    cells : Relation, optional
        As in `Fit.residuals`.
    ax : Axes, optional
    **keywords
        ``marginal``, ``unknown``, ``offsets`` and ``random_seed``, as in `Fit.residuals`.

    Returns
    -------
    Axes
    """
    require_fit(fit)
    data, x = record_of(fit).schema.relation(name).data, None
    if isinstance(by, pd.Series | pd.DataFrame):
        x, of = by, _end_indexing(data, by, of)
    elif by in ("fitted", "normal", *data.label_columns):
        of = None
    else:
        x, of = _covariate(data, cells, by)
    keywords = {"marginal": of if cells is None else None} | keywords
    table = fit.residuals(name, cells, **keywords)
    found, over = table["residual"].to_numpy(), keywords["marginal"]
    title = f"{name}: residuals" + f", marginal over {over}" * bool(over)
    if x is not None and of is not None:
        labels = pd.Index(table.iloc[:, data.label_columns.index(of)])
        if (rows := locate(x.index, labels)).min() < 0:
            raise ValueError(
                f"{data.context}: by has no value for the {of!r} "
                f"{examples(labels[rows < 0].unique())}. Give a Series that has them all."
            )
        if isinstance(x, pd.DataFrame):
            return _map(axes_or_new(ax), found, x, rows, title)
        x = x.iloc[rows]
    elif x is None:
        if by == "normal":
            return _quantile_plot(axes_or_new(ax), found, title)
        x = table["fitted"] if by == "fitted" else table.iloc[:, data.label_columns.index(by)]
        if x.dtype.kind in "iu" and x.nunique() <= _MOST_GROUPS:
            x = x.astype("category")
    x = x.dt.to_timestamp() if isinstance(x.dtype, pd.PeriodDtype) else x
    x, found = x[x.notna().to_numpy()], found[x.notna().to_numpy()]
    if x.empty:
        raise ValueError(f"{data.context}: by has no value at any of its cells.")
    if x.dtype.kind not in "iufM":
        return _groups(ax, x, found, title)
    ax, some = axes_or_new(ax), np.random.default_rng(0).permutation(len(x))[:_MOST_POINTS]
    alpha = float(np.clip(600 / len(some), 0.2, 0.7))
    ax.scatter(x.iloc[some], found[some], s=6, color="0.5", alpha=alpha, linewidths=0)
    # Equal values share a bin.
    bins = (x.rank(pct=True) * np.clip(len(x) // _FEWEST_IN_BIN, 1, _BINS) - 1e-9).to_numpy(int)
    lines = ax.plot(x.groupby(bins).median(), _quantiles(found, bins), "o-", color="C0", ms=3)
    add_legend(ax, [lines[0], _expected(ax)], ["10%, 50% and 90% quantiles", "expected"])
    if x.dtype.kind == "f" and x.min() > 0 and x.max() > 20 * x.median():
        ax.set_xscale("log")
    elif x.dtype.kind == "M":
        ax.tick_params("x", labelrotation=30)
    describe(ax, title, "" if x.name is None else str(x.name), "quantile residual")
    return ax


def replicated(
    fit: Fit,
    name: str,
    statistic: str = "total",
    *,
    by: str = "cols",
    cells: Any = None,
    prob: float = 0.9,
    ax: Axes | None = None,
    **keywords: Any,
) -> Axes:
    """Draw each entity's interval from `Fit.replicated` against its observed statistic.

    Intervals that miss the diagonal are coloured, and the five that miss it most are named.

    Parameters
    ----------
    fit : Fit
    name : str
        The relation.
    statistic : {"total", "zeros", "richness"}
    by, cells, prob
        As in `Fit.replicated`.
    ax : Axes, optional
    **keywords
        ``unknown`` and ``offsets``, as in `Fit.replicated`.

    Returns
    -------
    Axes
    """
    require_fit(fit)
    if statistic not in ("total", "zeros", "richness"):
        raise ValueError(f"statistic must be 'total', 'zeros' or 'richness', not {statistic!r}.")
    table = fit.replicated(name, cells, by=by, prob=prob, **keywords)
    table, ax = table[table["statistic"] == statistic], axes_or_new(ax)
    observed, lower, upper = (table[key] for key in ("observed", "lower", "upper"))
    missed = (observed < lower) | (observed > upper)
    colors = np.where(missed, "C3", "C0").tolist()
    x = observed.copy()
    if (x % 1 == 0).all():  # equal counts stand side by side
        x += 0.6 * ((x.groupby(x).cumcount() + 0.5) / x.groupby(x).transform("size") - 0.5)
    ax.vlines(x, lower, upper, colors, linewidth=0.8, alpha=0.6)
    ax.scatter(x, table["mean"], s=10, c=colors, linewidths=0)
    ax.plot(*[[observed.min(), observed.max()]] * 2, color="0.2", linestyle="--", linewidth=1)
    if lower.min() >= 0 and observed.max() > 10 * max(observed.median(), 1):
        ax.set_xscale("symlog", linthresh=1)
        ax.set_yscale("symlog", linthresh=1)
        ax.autoscale()
    for at in ((observed - table["mean"]).abs() / table["sd"])[missed].nlargest(_NAMED).index:
        label, place = str(table.at[at, table.columns[0]]), (x[at], table.at[at, "mean"])
        ax.annotate(label, place, (4, -8), textcoords="offset points", size="x-small", **LITERAL)
    title = f"{name}: {statistic} by {table.columns[0]}"
    title += f"\n({1 - missed.mean():.0%} within their {100 * prob:g}% intervals)"
    describe(ax, title, "observed", "replicated")
    return ax


def _end_indexing(data: RelationData, table: Any, of: str | None) -> str:
    if not table.index.is_unique:
        raise ValueError(f"{data.context}: by must have one row for each label, but some repeat.")
    if of is not None:
        return data.label_columns[end_named(f"{data.context}, of", data.entities, of)]
    shares = [np.mean(locate(table.index, each) >= 0) for each in data.listed.labels]
    return data.label_columns[int(np.argmax(shares))]


def _covariate(data: RelationData, cells: Any, by: Any) -> tuple[pd.Series, str | None]:
    """A column that the relation's slopes read, and the end that it describes, if not the cells."""
    known = ["fitted", "normal", *data.label_columns]
    for slopes in data.slopes:
        own = data if cells is None or slopes.of else data_of(cells)
        for table in (each for each in tables_of(own, slopes) if isinstance(each, pd.DataFrame)):
            if by in table:
                return table[by], slopes.of
            known += list(table)
    raise ValueError(
        f"{data.context} has no {by!r}.{suggestion(by, list(map(str, known)))} Choose from "
        f"{examples(known, 12)}, or give a Series that is indexed by the labels at one end."
    )


def _quantiles(found: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(group, level)."""
    return pd.Series(found).groupby(groups).quantile(np.array(_LEVELS)).unstack().to_numpy()


def _expected(ax: Axes) -> Any:
    style: dict[str, Any] = {"color": "k", "linestyle": "--", "linewidth": 0.8}
    return [ax.axhline(each, **style) for each in ndtri(_LEVELS)].pop()


def _groups(ax: Axes | None, x: pd.Series, found: np.ndarray, title: str) -> Axes:
    codes, names = pd.factorize(x)
    low, middle, high = (table := _quantiles(found, codes)).T
    errors = np.square(table - ndtri(_LEVELS)).sum(axis=1) * np.bincount(codes)
    kept = np.argsort(-errors, kind="stable")[:_MOST_GROUPS]
    kept, at = kept[np.argsort(middle[kept], kind="stable")], np.arange(len(kept))
    ax = axes_or_new(ax, max(0.8 + 0.1 * len(kept), 5))
    ax.vlines(at, low[kept], high[kept])
    ax.plot(at, middle[kept], "o", markersize=3)
    _expected(ax)
    ax.set_xlim(-0.7, len(kept) - 0.3)
    title += f"\n(the {len(kept)} of {len(names):,} that fit worst)" * (len(kept) < len(names))
    describe(ax, title, "" if x.name is None else str(x.name), "10%, 50% and 90% quantiles")
    name_ticks(ax, x=names[kept])
    return ax


def _quantile_plot(ax: Axes, found: np.ndarray, title: str) -> Axes:
    ax.axline((0, 0), slope=1, color="k", linestyle="--", linewidth=0.8)
    ranks = np.unique(np.linspace(0, len(found) - 1, _MOST_POINTS).round().astype(int))
    ax.scatter(ndtri((ranks + 0.5) / len(found)), np.sort(found)[ranks], s=8, linewidths=0)
    describe(ax, title, "quantile of a standard Normal", "quantile residual")
    return ax


def _map(ax: Axes, found: np.ndarray, places: pd.DataFrame, rows: np.ndarray, title: str) -> Axes:
    if places.shape[1] != 2 or places.select_dtypes("number").shape[1] != 2:
        raise ValueError(f"A map needs two columns of numbers, not {examples(places.columns)}.")
    used, codes, counts = np.unique(rows, return_inverse=True, return_counts=True)
    means = np.bincount(codes, found) / counts
    limit = max(np.abs(means).max(), 1.0)
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "edgecolors": "0.5"}
    x, y = places.iloc[used].to_numpy(float).T
    size = np.clip(6000 / len(used), 6, 50)
    points = ax.scatter(x, y, size, means, linewidths=0.3, **style)
    ax.figure.colorbar(points, ax=ax, label="mean residual")
    describe(ax, title, *map(str, places.columns))
    return ax
