"""Pictures that hold predictions against data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from pymc_cmf.data.relation import Relation
from pymc_cmf.families import Bernoulli
from pymc_cmf.plots._canvas import add_legend, axes_or_new, describe, require_fit
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.predict.calibration import mean_predictions, randomized_ranks
from pymc_cmf.predict.predicting import read_held_out, refuse_clicks
from pymc_cmf.predict.requests import Request, read_amounts
from pymc_cmf.result import Fit, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TRAINING_CELLS, _MOST_POINTS, _BINS = 20_000, 5000, 10


def calibration(
    fit: Fit,
    name: str,
    cells: Any = None,
    values: Any = None,
    *,
    ax: Axes | None = None,
    **keywords: Any,
) -> Axes:
    """Draw how often values fall below each predicted quantile. The diagonal is right.

    Ties are broken at random, so the diagonal is right for counts and censored values too. A
    Bernoulli relation gets the share of ones against the predicted probability instead.

    Parameters
    ----------
    fit : Fit
    name : str
        The relation.
    cells, values : optional
        Held-out cells and their values, as in `Fit.log_density`. The default, a sample of up to
        20,000 training cells, flatters the fit.
    ax : Axes, optional
    **keywords
        ``unknown``, ``offsets``, ``trials`` and ``exposure``, as in `Fit.predict`.

    Returns
    -------
    Axes
    """
    posterior, request, observed, title = _read(fit, name, cells, values, **keywords)
    ax = axes_or_new(ax)
    diagonal = ax.axline((0, 0), slope=1, color="0.4", linestyle="--", linewidth=1)
    if isinstance(request.relation.family, Bernoulli):
        bars = _reliability(ax, mean_predictions(posterior, request), observed)
        add_legend(ax, [bars, diagonal], ["tenths of the cells, 95% intervals", "calibrated"])
        describe(ax, title, "predicted probability", "share of ones")
        return ax
    ranks = np.sort(randomized_ranks(posterior, request, observed))
    levels = np.linspace(0, 1, 201)
    margin = 1.96 * np.sqrt(levels * (1 - levels) / len(ranks))
    band = ax.fill_between(levels, levels - margin, levels + margin, color="0.85", linewidth=0)
    (line,) = ax.plot(levels, np.searchsorted(ranks, levels, side="right") / len(ranks))
    add_legend(ax, [line, (band, diagonal)], ["observed", "calibrated, 95% pointwise"])
    ax.set(xlim=(0, 1), ylim=(0, 1))
    describe(ax, title, "predicted quantile", "share of values below it")
    return ax


def predicted_vs_observed(
    fit: Fit,
    name: str,
    cells: Any = None,
    values: Any = None,
    *,
    ax: Axes | None = None,
    **keywords: Any,
) -> Axes:
    """Draw values against their predicted means, with the average of each tenth of the cells.

    Up to 5,000 points are shown. Values with few levels are jittered, and skewed ones that are
    never negative get logarithmic axes.

    Parameters
    ----------
    fit, name, cells, values, ax, **keywords
        As in `calibration`.

    Returns
    -------
    Axes
    """
    posterior, request, observed, title = _read(fit, name, cells, values, **keywords)
    predicted, ax = mean_predictions(posterior, request), axes_or_new(ax)
    rng, levels, shown = np.random.default_rng(0), np.unique(observed), observed
    jittered = 1 < len(levels) <= 12
    if jittered:
        shown = observed + np.diff(levels).min() * rng.uniform(-0.15, 0.15, len(observed))
    some = rng.permutation(len(observed))[:_MOST_POINTS]
    alpha = float(np.clip(600 / len(some), 0.15, 0.7))
    points = ax.scatter(predicted[some], shown[some], s=8, alpha=alpha, linewidths=0)
    (averages,) = ax.plot(*_binned(predicted, observed)[:2], "o-", color="C1", markersize=4)
    ends = [predicted.min(), predicted.max()]
    (diagonal,) = ax.plot(ends, ends, color="0.2", linestyle="--", linewidth=1)
    if not jittered and min(levels[0], ends[0]) >= 0 and levels[-1] > 20 * np.median(observed):
        knee = max(levels[levels > 0].min(initial=np.inf), 1e-6 * levels[-1])
        if np.isfinite(knee):
            ax.set_xscale("symlog", linthresh=knee)
            ax.set_yscale("symlog", linthresh=knee)
            ax.autoscale()
    add_legend(ax, [points, averages, diagonal], ["cells", "average of each tenth", "equal"])
    describe(ax, title, "predicted mean", "observed" + " (jittered)" * jittered)
    return ax


def _read(
    fit: Fit, name: str, cells: Any, values: Any, unknown: str = "raise", **amounts: Any
) -> tuple[Posterior, Request, np.ndarray, str]:
    require_fit(fit)
    if stray := set(amounts) - {"offsets", "trials", "exposure"}:
        raise TypeError(f"Unexpected keyword argument {min(stray)!r}.")
    if (cells is None) != (values is None) and not isinstance(cells, Relation):
        raise ValueError("Pass both cells and values, or neither for the training cells.")
    if cells is not None:
        posterior, request, observed = read_held_out(
            record_of(fit), name, cells, values, unknown, **amounts
        )
        if len(observed) == 0:
            raise ValueError(f"relation {name!r}: cells is empty, so there is nothing to draw.")
        return posterior, request, observed, f"{name}: {len(observed):,} cells"
    posterior = record_of(fit).posterior
    refuse_clicks(posterior.schema.relation(name))
    relation = posterior.schema.relation(name).representative
    own, query = relation.cells, relation.data.as_query()
    offset, trials = read_amounts(relation, posterior, query, **amounts)
    some = np.random.default_rng(0).choice(len(own), min(len(own), _MOST_TRAINING_CELLS), False)
    given = own.order[some]
    request = Request(
        relation,
        tuple(end[some] for end in own.ends),
        None if offset is None else offset[:, given],
        None if trials is None else trials[given],
        {key: each[some] for key, each in own.covariates.items()},
        whole=False,
    )
    return posterior, request, own.values[some], f"{name}: {len(some):,} training cells"


def _binned(predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """(3, bin): mean prediction, mean value and count, in equal bins of the predictions."""
    bins = np.array_split(np.argsort(predicted, kind="stable"), min(_BINS, len(predicted)))
    return np.array([(predicted[at].mean(), observed[at].mean(), len(at)) for at in bins]).T


def _reliability(ax: Axes, predicted: np.ndarray, observed: np.ndarray) -> Any:
    chance, share, count = _binned(predicted, observed)
    # Jeffreys intervals, which keep a width in a bin that has no ones.
    ones = share * count
    low, high = special.betaincinv(ones + 0.5, count - ones + 0.5, [[0.025], [0.975]])
    return ax.errorbar(chance, share, np.maximum([share - low, high - share], 0), fmt="o-", ms=4)
