"""The observed path of the treated series, beside what was expected without the treatment."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_cmf.plots._canvas import add_legend, axes_or_new, describe, require_fit
from pymc_cmf.predict.effects import SINCE, read_treated, steps_since
from pymc_cmf.result import Fit, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def effect(
    fit: Fit, name: str, treated: Any, *, prob: float = 0.9, ax: Axes | None = None, **amounts: Any
) -> Axes:
    """Draw the treated series' average outcome, and its expected path without the treatment.

    The gap between the two is the effect. Series that start at different times are lined up at
    their starts. The earlier outcomes are shown for up to three times as long as the treated ones.

    Parameters
    ----------
    fit : Fit
    name : str
        A relation that has time.
    treated, prob, **amounts
        As in `Fit.effect`. A MAP fit has no band.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    require_fit(fit)
    posterior, request, _ = read_treated(record_of(fit), name, treated, **amounts)
    given = posterior.given_cells((data := request.relation.data).written_out())
    ends, values = given.codes, given.values
    since, before = (steps_since(posterior, request, each) for each in (request.ends, ends))
    assert data.time and data.time_end is not None
    shown = (before < 0) & (before >= -3 * (since.max() + 1))
    by, places = SINCE, pd.Index(before[shown])
    if np.ptp(request.ends[data.time_end][since == 0]) == 0:
        by, places = data.time, fit.labels(data.entities[data.time_end])[ends[data.time_end][shown]]
    table = fit.effect(name, treated, by=by, prob=prob, **amounts)
    earlier = pd.Series(values[shown]).groupby(_drawable(places)).mean()
    ax, x, observed = axes_or_new(ax, 7.0), _drawable(table.iloc[:, 0]), table["observed"]
    band = ax.fill_between(x, observed - table["upper"], observed - table["lower"], alpha=0.2, lw=0)
    (without,) = ax.plot(x, table["expected"], "--", color="C0", marker="." * (len(x) == 1))
    (seen,) = ax.plot(earlier.index.append(x), np.append(earlier, observed), color="black")
    ax.axvline(x[0], color="grey", linewidth=0.8)
    names = ["observed", "expected without treatment", f"{100 * prob:g}% interval"]
    add_legend(ax, [seen, without, band][: 3 - posterior.is_point], names[: 3 - posterior.is_point])
    across = f"steps of {data.time} since the start" if by == SINCE else by
    describe(ax, f"{name}: the treated, with and without treatment", across, name)
    return ax


def _drawable(labels: Any) -> pd.Index:
    index = pd.Index(labels)
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
