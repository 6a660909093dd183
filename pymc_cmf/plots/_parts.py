"""Pictures of non-negative parts, and of the samples that they make up."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_cmf.data.messages import examples
from pymc_cmf.plots._canvas import LITERAL, add_legend, axes_or_new, describe, require_fit
from pymc_cmf.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES, _MOST_COLORS = 100, 19


def part(
    fit: Fit,
    entity: str,
    dimension: str | None = None,
    *,
    labels: Any = None,
    prob: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Draw one dimension of `Fit.factors` as bars with intervals, as signatures are drawn.

    Parameters
    ----------
    fit : Fit
    entity, prob
        As in `Fit.factors`.
    dimension : str, optional
        The first by default.
    labels : sequence, optional
        The entities to draw, in their order. All by default.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    require_fit(fit)
    table = fit.factors(entity, labels, prob=prob)
    names = list(table["mean"].columns)
    if (dimension := names[0] if dimension is None else dimension) not in names:
        raise ValueError(f"dimension must be among {examples(names, 5)}, not {dimension!r}.")
    own, places = table.xs(dimension, axis=1, level=1), np.arange(len(table))
    ax = axes_or_new(ax, 10.0, 2.8)
    ax.bar(places, own["mean"], 0.8, color="C0")
    ax.vlines(places, own["lower"], own["upper"], color="black", linewidth=0.8)
    _name_bars(ax, table.index)
    title = dimension if fit.convergence else f"{dimension}, with {100 * prob:g}% intervals"
    describe(ax, title, entity, "")
    return ax


def composition(fit: Fit, entity: str, labels: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw the mean shares of `Fit.composition` as one stacked bar for each sample.

    Parameters
    ----------
    fit : Fit
    entity : str
    labels : sequence, optional
        The samples to draw, in their order. By default all, grouped by their largest part.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    from matplotlib import colormaps

    require_fit(fit)
    shares = fit.composition(entity, labels)["mean"]
    if labels is None:
        table = shares.to_numpy()
        shares = shares.iloc[np.lexsort((-table.max(axis=1), table.argmax(axis=1)))]
    largest = shares.columns.isin(shares.mean().nlargest(_MOST_COLORS).index)
    names, layers = list(shares.columns[largest]), list(shares.to_numpy().T[largest])
    if not largest.all():
        names, layers = [*names, "others"], [*layers, shares.to_numpy().T[~largest].sum(axis=0)]
    ax, edges = axes_or_new(ax, 10.0, 4.0), np.arange(len(shares) + 1) - 0.5
    colors = colormaps["tab20"]([*range(0, 20, 2), *range(1, 20, 2)])
    handles = ax.stackplot(
        edges, np.pad(layers, ((0, 0), (0, 1))), step="post", colors=colors, linewidth=0
    )
    _name_bars(ax, shares.index)
    ax.set_ylim(0, 1)
    add_legend(ax, handles[::-1], names[::-1])
    if (legend := ax.get_legend()) is not None:
        legend.set(loc="upper left", bbox_to_anchor=(1, 1))
    describe(ax, "Composition", entity, "share")
    return ax


def _name_bars(ax: Axes, labels: Any) -> None:
    shown = list(map(str, labels)) if len(labels) <= _MOST_NAMES else []
    ax.set_xticks(range(len(shown)), shown, rotation=90, size=6 if shown[40:] else 9, **LITERAL)
    ax.set_xlim(-0.5, len(labels) - 0.5)
