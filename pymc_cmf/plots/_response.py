"""Response curves."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_cmf.plots._canvas import (
    add_legend,
    axes_or_new,
    chosen_labels,
    describe,
    name_ticks,
    require_fit,
)
from pymc_cmf.result import Fit, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVES = 6


def response(
    fit: Fit,
    name: str,
    covariate: str,
    *,
    labels: Any = None,
    total: bool = False,
    values: Any = None,
    prob: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Draw `Fit.response`: curves with their bands, or for a category points with intervals.

    Parameters
    ----------
    fit : Fit
    name, covariate, total, values, prob
        As in `Fit.response`.
    labels : sequence, optional
        The entities to draw. By default, the six whose expected value changes most.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    require_fit(fit)
    if total and labels is not None:
        raise ValueError("The total is over all entities. Leave labels= or total= out.")
    table = fit.response(name, covariate, values=values, prob=prob, total=total)
    codes, known = pd.factorize(pd.Series("total", table.index) if total else table.iloc[:, 1])
    curves = table[["mean", "lower", "upper"]].to_numpy().T.reshape(3, len(known), -1)
    grid, title = table.iloc[codes == 0, 0], f"{name}: response to {covariate}"
    if labels is None:
        kept = np.argsort(-np.ptp(curves[0], axis=1), kind="stable")[:_CURVES]
        title += f"\n(the {_CURVES} of {len(known):,} that change most)" * (len(known) > _CURVES)
    else:
        kept = chosen_labels(name, known.rename(table.columns[1]), labels)
    ax, handles = axes_or_new(ax), []
    smooth = grid.dtype.kind in "fMm" or (values is not None and grid.dtype.kind in "iu")
    order = np.argsort(grid.to_numpy()) if smooth else np.arange(len(grid))
    for place, (mean, lower, upper) in enumerate(curves[:, kept][..., order].swapaxes(0, 1)):
        color = f"C{place}"
        if smooth and len(grid) > 1:
            ax.fill_between(grid.iloc[order], lower, upper, color=color, alpha=0.15, linewidth=0)
            handles += ax.plot(grid.iloc[order], mean, color=color)
            ax.margins(x=0)
        else:
            at = np.arange(len(grid)) + 0.7 * ((place + 0.5) / len(kept) - 0.5)
            ax.vlines(at, lower, upper, color=color)
            handles += ax.plot(at, mean, "o", color=color, markersize=4)
    if not total:
        add_legend(ax, handles, known[kept])
    means = curves[0, kept]
    if record_of(fit).schema.relation(name).family.log_link and means.max() > 30 * means.min():
        ax.set_yscale("log")
        ax.set_ylim(bottom=max(ax.get_ylim()[0], min(1e-4 * means.max(), means.max(1).min() / 10)))
    band = f", with {100 * prob:g}% intervals" * bool(np.isfinite(curves[1]).any())
    describe(ax, title, str(covariate), f"expected {'total' if total else 'value'}{band}")
    if not (smooth and len(grid) > 1):
        ax.set_xlim(-0.5, len(grid) - 0.5)
        name_ticks(ax, x=grid.iloc[order])
    return ax
