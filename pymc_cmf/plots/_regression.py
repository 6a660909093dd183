"""Pictures of slopes, and of what they leave unexplained."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy

from pymc_cmf.data.messages import examples, suggestion
from pymc_cmf.model.specification import whole_number
from pymc_cmf.plots._canvas import (
    LITERAL,
    add_legend,
    axes_or_new,
    chosen_labels,
    describe,
    name_ticks,
    require_fit,
)
from pymc_cmf.plots._dimensions import embedding
from pymc_cmf.result import Fit, record_of
from pymc_cmf.terms.covariates import Levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES, _MOST_ARROWS = 80, 20


def slopes(
    fit: Fit,
    name: str,
    *,
    prob: float = 0.9,
    of: str | None = None,
    covariates: Any = None,
    labels: Any = None,
    most: int | None = _MOST_NAMES,
    ax: Axes | None = None,
) -> Axes:
    """Draw `Fit.slopes`: as intervals if they are common, and otherwise as a heat map.

    In the map, each covariate's slopes are divided by the largest of them, since units differ. A
    dot marks an interval that excludes zero.

    Parameters
    ----------
    fit : Fit
    name, prob, of
        As in `Fit.slopes`.
    covariates : sequence of str, optional
        Those to draw. A category or a random effect stands for all its levels. By default, a heat
        map leaves the random effects out.
    labels : sequence, optional
        The entities to draw.
    most : int or None
        Without ``labels``, draw only so many rows, those with the clearest slopes, so that their
        names fit on a page. The title says so. None draws all.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    require_fit(fit)
    table = fit.slopes(name, prob=prob, of=of)
    by = table.columns[1:-4]
    if covariates is not None or len(by):
        table = _of_covariates(fit, name, table, covariates)
    if (by := by[table[by].notna().any()]).empty:
        if labels is not None:
            raise ValueError(f"relation {name!r}: these slopes are common. Leave labels= out.")
        kept, note = _clearest(_clarity(table).to_numpy(), most)
        table, at = table.iloc[kept], np.arange(len(kept))
        ax = axes_or_new(ax, 4.2 + _inches(table["covariate"]), 1.2 + _span(len(table)))
        ax.axvline(0, color="0.6", linewidth=0.8)
        ax.hlines(at, table["lower"], table["upper"])
        ax.plot(table["mean"], at, "o", markersize=4)
        ax.set_ylim(len(table) - 0.5, -0.5)
        describe(ax, f"{name}: slopes, with {100 * prob:g}% intervals{note}", "for one unit", "")
        name_ticks(ax, y=table["covariate"])
        return ax
    table = table[table[by[1:]].isna().all(axis=1)]
    common, own = table[table[by[0]].isna()], table[table[by[0]].notna()]
    # A common slope is every entity's.
    common = common.drop(columns=by[0]).merge(own[by[:1]].drop_duplicates(), "cross")
    mean, clear, clarity = _wide(pd.concat([own, common]), by[0], "covariate")
    mean = mean / mean.abs().max()
    kept, note = _clearest(np.square(clarity).sum(axis=1), most)
    if labels is not None:
        kept, note = chosen_labels(name, mean.index.rename(by[0]), labels), ""
    kept = kept[_alike_together(mean.iloc[kept].fillna(0).to_numpy())]
    title, key = f"{name}: slopes by {by[0]}{note}", "slope, relative to the largest"
    return _heat_map(ax, mean.iloc[kept], clear[kept], title, key)


def trait_effects(
    fit: Fit,
    name: str,
    *,
    prob: float = 0.9,
    of: str | None = None,
    covariates: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `Fit.trait_effects` as a heat map of traits by covariates.

    Units differ along both, so the colour is an effect over its posterior sd. A dot marks an
    interval that excludes zero. A point estimate's effects are divided by each covariate's largest.

    Parameters
    ----------
    fit, name, prob, of, covariates, ax
        As in `slopes`.

    Returns
    -------
    Axes
    """
    require_fit(fit)
    table = _of_covariates(fit, name, fit.trait_effects(name, prob=prob, of=of), covariates)
    mean, clear, clarity = _wide(table, "trait", "covariate")
    title = f"{name}: effects of traits on slopes"
    if table["sd"].isna().all():
        return _heat_map(ax, mean / mean.abs().max(), clear, title, "relative to the largest")
    return _heat_map(ax, np.sign(mean) * clarity, clear, title, "effect / its sd", 4.0)


def correlations(
    fit: Fit,
    name: str,
    entity: str,
    *,
    prob: float = 0.9,
    labels: Any = None,
    most: int | None = _MOST_NAMES,
    ax: Axes | None = None,
) -> Axes:
    """Draw `Fit.correlations` as a heat map, with alike entities side by side.

    A dot marks an interval that excludes zero.

    Parameters
    ----------
    fit : Fit
    name, entity, prob, labels
        As in `Fit.correlations`.
    most : int or None
        Without ``labels``, draw only so many entities, from all the clusters, so that their
        names fit on a page. The title says so. None draws all.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    require_fit(fit)
    table = fit.correlations(name, entity, prob=prob, labels=labels)
    if table.empty:
        raise ValueError(f"relation {name!r}: correlations need two or more {entity!r}.")
    mean, clear, _ = _wide(table, table.columns[0], table.columns[1], square=True)
    mean = mean.fillna(1)
    kept, note = _alike_together(mean.to_numpy()), ""
    if labels is None and most is not None and whole_number("most", most, 1) < len(kept):
        # The strongest alone would all be of one gradient, and hide the others.
        note = f"\n({most} of {len(kept):,}, from all the clusters)"
        kept = kept[np.linspace(0, len(kept) - 1, most).round().astype(int)]
    title = f"{name}: residual correlations{note}"
    return _heat_map(ax, mean.iloc[kept, kept], clear[np.ix_(kept, kept)], title, "correlation")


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
    width = 2.0 + _inches(shares.columns) + min(max(_span(len(shares)), 3), 8)
    ax, edges = axes_or_new(ax, width, 4.5), np.arange(len(shares) + 1) - 0.5
    palette = colormaps["tab10" if shares.shape[1] <= 10 else "tab20"].colors  # type: ignore[attr-defined]
    steps = np.vstack([shares, shares[-1:]]).T
    bands = ax.stackplot(edges, steps, step="post", colors=palette, linewidth=0)
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1))
    add_legend(
        ax,
        bands[::-1],
        [f"{term} ({100 * share:.0f}%)" for term, share in shares.mean()[::-1].items()],
    )
    legend: Any = ax.get_legend()
    legend.set(loc="upper left", bbox_to_anchor=(1, 1))
    describe(ax, f"{name}: sources of variation", str(table.columns[0]), "share")
    name_ticks(ax, x=shares.index)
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


def _of_covariates(fit: Fit, name: str, table: pd.DataFrame, covariates: Any) -> pd.DataFrame:
    """The lines of these covariates, or else of all but the random effects."""
    names = table["covariate"].astype(str)
    if covariates is None:
        codings = (each.coding for each in record_of(fit).schema.relation(name).covariates)
        random = names.isin([n for each in codings if isinstance(each, Levels) for n in each.names])
        return table if random.all() else table[~random]
    lines = []
    for each in map(str, covariates if pd.api.types.is_list_like(covariates) else [covariates]):
        lines.append(table[(names == each) | names.str.startswith((f"{each}=", f"{each}["))])
        if lines[-1].empty:
            raise ValueError(
                f"relation {name!r} has no slope on {each!r}.{suggestion(each, names.unique())} "
                f"Choose from {examples(list(names.unique()), 10)}."
            )
    if not lines:
        raise ValueError("covariates is empty, so there is nothing to draw.")
    return pd.concat(lines)


def _clarity(table: pd.DataFrame) -> pd.Series:
    """Each mean's distance from zero: in sds, unless it is a point estimate."""
    return (table["mean"].abs() / table["sd"].fillna(1)).fillna(0)


def _clearest(strengths: np.ndarray, most: int | None) -> tuple[np.ndarray, str]:
    """The positions of so many, in order, and what to add to the title."""
    if most is not None:
        whole_number("most", most, 1)
    kept = np.sort(np.argsort(-strengths, kind="stable")[:most])
    return kept, f"\n(the {most} clearest of {len(strengths):,})" * (len(kept) < len(strengths))


def _wide(
    table: pd.DataFrame, rows: Any, cols: Any, square: bool = False
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The means, where the interval excludes zero, and their `_clarity`."""
    down, index = pd.factorize(table[rows])
    across, columns = (
        (index.get_indexer(table[cols]), index) if square else pd.factorize(table[cols])
    )
    mean, clear, clarity = (np.full((len(index), len(columns)), x) for x in (np.nan, False, 0.0))
    mean[down, across], clear[down, across] = table["mean"], table["lower"] * table["upper"] > 0
    clarity[down, across] = _clarity(table)
    return pd.DataFrame(mean, index, columns), clear, clarity


def _alike_together(rows: np.ndarray) -> np.ndarray:
    if not 2 < len(rows) < 5000:
        return np.argsort(rows[:, 0])
    return hierarchy.leaves_list(
        hierarchy.linkage(rows, "average", optimal_ordering=len(rows) < 500)
    )


def _span(count: int) -> float:
    """Inches for so many named rows: roomy for a few, and a page for 80."""
    return min(count * max(min(0.3, 7.5 / count), 0.09), 60.0)


def _inches(names: Any) -> float:
    return 0.07 * max(len(str(each)) for each in names)


def _heat_map(
    ax: Axes | None,
    values: pd.DataFrame,
    clear: np.ndarray,
    title: str,
    key: str,
    limit: float = 1.0,
) -> Axes:
    width, height = max(_span(values.shape[1]), 2.4), max(_span(len(values)), 1.6)
    ax = axes_or_new(ax, width + 1.3 + _inches(values.index), height + 0.7 + _inches(values))
    image = ax.imshow(
        values, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label=key, shrink=min(3.5 / height, 1), aspect=25, pad=0.03)
    describe(ax, title, "", "")
    name_ticks(ax, values.columns, values.index)
    cell = 72 * min(ax.bbox.size / values.shape[::-1]) / ax.figure.dpi
    down, across = np.nonzero(clear)
    shades = np.where(np.abs(values.to_numpy()[clear]) > 0.65 * limit, "w", "k").tolist()
    ax.scatter(across, down, s=min(0.3 * cell, 3.5) ** 2, c=shades, linewidths=0)
    return ax
