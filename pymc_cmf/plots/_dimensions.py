"""Pictures of the latent dimensions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_cmf.data.label_types import unique_labels
from pymc_cmf.data.labels import locate
from pymc_cmf.data.messages import examples
from pymc_cmf.interpret.axes.stability import STABLE
from pymc_cmf.interpret.shares import OTHER_TERMS
from pymc_cmf.plots._canvas import LITERAL, add_legend, axes_or_new, describe, require_fit
from pymc_cmf.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ELLIPSES, _MOST_NAMES, _MOST_GROUPS = 200, 30, 20
_NO_COLOR = (0.7, 0.7, 0.7, 1.0)
_DISCOVERY_RATE = 0.05


def variance_explained(
    fit: Fit,
    *,
    intercepts: bool = False,
    offsets: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `Fit.variance_explained` as a heat map, with each dimension's stability beside it.

    Parameters
    ----------
    fit : Fit
    intercepts, offsets
        As in `Fit.variance_explained`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    require_fit(fit)
    table = 100 * fit.variance_explained(intercepts=intercepts, offsets=offsets)
    mean, sd = table["mean"], table["sd"].to_numpy()
    ax = axes_or_new(ax, 3.4 + 1.2 * mean.shape[1], 1.0 + 0.27 * len(mean))
    # Only dimensions are coloured, since intercepts and totals would swamp the scale.
    is_dimension = ~mean.index.isin([*OTHER_TERMS, "total"])
    shaded = np.where(is_dimension[:, None], mean, np.nan)
    top = max(np.nanmax(shaded), 1.0)
    ax.imshow(shaded, cmap="Blues", vmin=0, vmax=top, aspect="auto")
    for (row, col), value in np.ndenumerate(mean.to_numpy()):
        text = f"{value:.1f}" + ("" if np.isnan(sd[row, col]) else f" ± {sd[row, col]:.1f}")
        color = "white" if shaded[row, col] > 0.6 * top else "black"
        ax.text(col, row, text, ha="center", va="center", size="small", color=color)
    ax.axhline(len(mean) - 1.5, color="0.6", linewidth=0.8)
    ax.set_xticks(range(mean.shape[1]), list(mean.columns), **LITERAL)
    ax.set_yticks(range(len(mean)), list(mean.index))
    _mark_stability(ax, table["stability"].iloc[:, 0][is_dimension] / 100)
    describe(ax, f"Variance explained{'' if intercepts else ' beyond intercepts'} (%)", "", "")
    return ax


def top_loadings(
    fit: Fit,
    entity: str,
    dimension: str | None = None,
    n: int = 10,
    *,
    prob: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Draw `Fit.top_loadings` of one dimension, with their intervals.

    Parameters
    ----------
    fit : Fit
    entity, n, prob
        As in `Fit.top_loadings`.
    dimension : str, optional
        The first by default.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    require_fit(fit)
    dimension = fit._record.interpretation.names[0] if dimension is None else dimension
    table = fit.top_loadings(entity, n, dimensions=[dimension], prob=prob)
    if table["dimension"].nunique() > 1:
        raise ValueError(f"dimension must be one name, such as 'dim_1', not {dimension!r}.")
    ax, places = axes_or_new(ax, 5.0, 1.2 + 0.24 * len(table)), np.arange(len(table))[::-1]
    colors = np.where(table["mean"] < 0, "C0", "C3").tolist()
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.hlines(places, table["lower"], table["upper"], colors=colors)
    ax.scatter(table["mean"], places, s=18, c=colors, zorder=3)
    ax.set_yticks(places, list(map(str, table.iloc[:, 0])), **LITERAL)
    title = entity if fit.convergence else f"{entity}, with {100 * prob:g}% intervals"
    describe(ax, title, _with_stability(dimension, table["stability"].iloc[0]), "")
    return ax


def associations(fit: Fit, entity: str, annotations: Any, *, ax: Axes | None = None) -> Axes:
    """Draw `Fit.associations` as a heat map. Those with ``q_value`` below 0.05 are written out.

    Parameters
    ----------
    fit : Fit
    entity, annotations
        As in `Fit.associations`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    require_fit(fit)
    table = fit.associations(entity, annotations)
    names = table["dimension"].unique()
    mean, q = (table[key].to_numpy().reshape(-1, len(names)).T for key in ("mean", "q_value"))
    ax = axes_or_new(ax, 3.6 + 0.55 * mean.shape[1], 2.0 + 0.27 * len(mean))
    ax.imshow(mean, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    for row, col in np.argwhere(q < _DISCOVERY_RATE):
        style: dict[str, Any] = {"color": "white" if abs(mean[row, col]) > 0.6 else "black"}
        ax.text(col, row, f"{mean[row, col]:.2f}", ha="center", va="center", size="small", **style)
    labels = [
        f"{each.annotation}{each.measure.replace('correlation with', ':', 1)}"
        if each.measure.startswith("correlation with")
        else str(each.annotation)
        for each in table.iloc[:: len(names)].itertuples()
    ]
    ax.set_xticks(range(len(labels)), labels, rotation=45, ha="right", **LITERAL)
    ax.set_yticks(range(len(names)), list(names))
    _mark_stability(ax, table["stability"][: len(names)])
    describe(ax, f"Correlation, written where q < {_DISCOVERY_RATE}", "", "")
    return ax


def _mark_stability(ax: Axes, stability: pd.Series) -> None:
    """Write it to the right of a heat map's first rows, and grey the unstable dimensions."""
    if stability.isna().all():
        return
    side = ax.secondary_yaxis("right")
    side.set_ticks(range(len(stability)), [f"{each:.2f}" for each in stability], size="small")
    side.set_ylabel(f"stability (grey below {STABLE})")
    side.tick_params(length=0)
    side.spines[:].set_visible(False)
    for row in np.flatnonzero(stability < STABLE):
        for axes in (ax, side):
            axes.get_yticklabels()[row].set_color("0.6")


def _with_stability(name: str, stability: float) -> str:
    if np.isnan(stability):
        return name
    return f"{name} ({'stability' if stability >= STABLE else 'unstable:'} {stability:.2f})"


def embedding(
    fit: Fit,
    entity: str,
    labels: Any = None,
    *,
    dimensions: Sequence[str] = ("dim_1", "dim_2"),
    prob: float = 0.9,
    color: pd.Series | None = None,
    annotate: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw entities on two dimensions of `Fit.factors`, with ellipses for their uncertainty.

    Parameters
    ----------
    fit : Fit
    entity : str
    labels : sequence, optional
        All by default. Of more than 200, an evenly spaced 200 get ellipses.
    dimensions : pair of str
    prob : float
        The probability within each ellipse, if the draws were Normal. A MAP fit has none.
    color : Series, optional
        Numbers or up to 20 groups, by label. An entity without one is grey.
    annotate : bool, optional
        Whether to write the labels. By default, if there are at most 30.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    require_fit(fit)
    table, pair = fit.factors(entity, labels, prob=prob), list(np.atleast_1d(dimensions))
    means, stability = table["mean"], table["stability"].max()
    if means.shape[1] < 2:
        raise ValueError("An embedding needs a rank of two or more. Read factors() instead.")
    if len(pair) != 2 or not set(pair) <= set(means.columns):
        raise ValueError(
            f"dimensions must be two of {examples(means.columns, 5)}, not {dimensions!r}."
        )
    points = means[pair].to_numpy()
    values = None if color is None else _color_values(color, entity, means.index)
    ax = axes_or_new(ax, 5.6, 4.6)
    colors = _colors(ax, values, len(points))
    title = entity
    if fit.convergence is None and len(points):
        some = np.unique(np.linspace(0, len(points) - 1, _MOST_ELLIPSES).round().astype(int))
        draws = fit.factor_draws(entity, means.index[some], aligned=True).sel(latent=pair)
        _add_ellipses(ax, draws.to_numpy().reshape(-1, len(some), 2), prob, colors[some])
        title += f", with {100 * prob:g}% regions"
    ax.scatter(points[:, 0], points[:, 1], s=14 if len(points) < 1000 else 4, c=colors, zorder=3)
    if len(points) <= _MOST_NAMES if annotate is None else annotate:
        style = {"xytext": (3, 3), "textcoords": "offset points", "size": "x-small", **LITERAL}
        for label, point in zip(means.index, points, strict=True):
            ax.annotate(str(label), point, **style)
    describe(ax, title, *(_with_stability(name, stability[name]) for name in pair))
    return ax


def _add_ellipses(ax: Axes, draws: np.ndarray, prob: float, colors: np.ndarray) -> None:
    from matplotlib.patches import Ellipse

    centres = draws.mean(axis=0)
    cov = np.einsum("sia,sib->iab", draws - centres, draws - centres) / len(draws)
    variances, axes = np.linalg.eigh(cov)
    sizes = 2 * np.sqrt(-2 * np.log1p(-prob) * np.maximum(variances, 0))
    angles = np.degrees(np.arctan2(axes[:, 1, 0], axes[:, 0, 0]))
    # The widest are fainter, or a few entities without data would hide all the others.
    areas = np.maximum(sizes.prod(axis=1), 1e-300)
    relative = np.clip(np.median(areas) / areas, 0.15, 1)
    # And all are fainter the more of them lie over a typical point.
    along = (
        np.einsum("iab,ija->ijb", axes, centres - centres[:, None])
        / np.maximum(sizes, 1e-100)[:, None]
    )
    depth = np.median(relative @ ((along**2).sum(axis=2) <= 0.25))
    alphas = relative * min(0.18, 0.4 / depth)
    for centre, size, angle, color, alpha in zip(
        centres, sizes, angles, colors, alphas, strict=True
    ):
        ax.add_patch(Ellipse(centre, *size, angle=angle, facecolor=color, alpha=alpha, lw=0))


def _color_values(color: Any, entity: str, labels: pd.Index) -> pd.Series:
    if not isinstance(color, pd.Series):
        raise ValueError(f"color must be a Series indexed by the labels of {entity!r}.")
    found = locate(unique_labels(color.index, "color"), labels)
    if (found < 0).all():
        raise ValueError(
            f"color has none of the labels of {entity!r}, such as {examples(labels)}. Index it by "
            "them, with set_index()."
        )
    values = color.iloc[found].reset_index(drop=True)
    if values.dtype.kind in "iuf":
        return values.astype(float).where(found >= 0)
    values = values.astype(object).where(found >= 0)
    if values.nunique() > _MOST_GROUPS:
        raise ValueError(f"color has {values.nunique()} groups. Merge them into {_MOST_GROUPS}.")
    return values


def _colors(ax: Axes, values: pd.Series | None, count: int) -> np.ndarray:
    """(entity, RGBA). It also draws their key."""
    from matplotlib import cm, colormaps, colors, lines

    if values is None:
        return np.tile(colors.to_rgba("C0"), (count, 1))
    if values.dtype != object:
        scale = cm.ScalarMappable(cmap=colormaps["viridis"].with_extremes(bad=_NO_COLOR))
        found = scale.to_rgba(np.ma.masked_invalid(values.to_numpy()))
        bar = ax.figure.colorbar(scale, ax=ax)
        bar.set_label("" if values.name is None else str(values.name), **LITERAL)
        return found
    codes, groups = pd.factorize(values.map(str, na_action="ignore"), sort=True)
    palette = colormaps["tab10" if len(groups) <= 10 else "tab20"](np.arange(len(groups)))
    palette, names = np.vstack([palette, _NO_COLOR]), [*groups, *["(none)"] * int(codes.min() < 0)]
    handles = [lines.Line2D([], [], marker="o", linestyle="", color=each) for each in palette]
    add_legend(ax, handles[: len(names)], names, values.name)
    return palette[codes]
