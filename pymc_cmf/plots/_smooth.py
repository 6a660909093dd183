"""The picture of a Smooth: a curve or a map."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_cmf.data.messages import examples, warn
from pymc_cmf.features.smooth import SmoothBasis, read_period
from pymc_cmf.interpret.smooth_effects import smooth_effect
from pymc_cmf.plots._canvas import LITERAL, add_legend, axes_or_new, describe, require_fit
from pymc_cmf.posterior.record import FitRecord, check_prob
from pymc_cmf.result import Fit, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS, _MAP_POINTS, _MOST_CURVES, _MOST_MARKS = 600, 70, 10, 2000


def smooth(
    fit: Fit,
    name: str,
    entity: str,
    labels: Any = None,
    *,
    column: str | None = None,
    period: Any = None,
    prob: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Draw what a `Smooth` adds to a relation's linear predictor: a curve, or a map for two axes.

    The effect acts through the factors and the intercepts, and is centred on the trained places,
    which are marked. It is on the scale of the link: log counts, log odds, or the data's units.

    Parameters
    ----------
    fit : Fit
    name : str
        The relation.
    entity : str
        The type that has the ``Smooth``.
    labels : label or sequence of labels, optional
        Entities at the other end of a matrix: up to ten curves, or one map. By default, the average
        over all of them.
    column : str, optional
        A column of the ``Smooth`` to draw, if the type has several.
    period : optional
        Draw only this cycle, over one turn. By default, the sum of the trend and all cycles.
    prob : float
        The probability within a curve's band. A MAP fit has none.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    require_fit(fit)
    check_prob(prob)
    record = record_of(fit)
    relation = record.schema.relation(name)
    if entity not in relation.entities:
        raise ValueError(f"relation {name!r} has {examples(relation.entities)}, not {entity!r}.")
    basis, end = _basis(record, entity, column), relation.entities.index(entity)
    levels, cycle = _levels(basis, period)
    partners: dict[Any, np.ndarray | None] = {"average": None}
    if labels is not None:
        if len(relation.entities) > 2:
            raise ValueError(f"relation {name!r} is a tensor, so leave labels out for the average.")
        other = relation.entities[1 - end]
        positions = record.positions("smooth, labels", other, labels)
        partners = dict(zip(record.labels(other)[positions], positions[:, None], strict=True))
    is_map = len(basis.columns) == 2
    if not 0 < len(partners) <= (most := 1 if is_map else _MOST_CURVES):
        raise ValueError(f"smooth: labels must name from 1 to {most} entities here.")
    if relation.data.time_end == end:
        warn(
            f"{relation.data.context} has time, whose memory can hold part of a trend or a cycle. "
            "The curve shows only the rest. For all of it in the curve, fit with time=False."
        )
    effect = partial(smooth_effect, record.posterior, relation, end, basis, levels)
    ax = axes_or_new(ax, 5.4 if is_map else 6.4, 4.2 if is_map else 3.6)
    title = f"{name}, {next(iter(partners))}" if len(partners) == 1 else name
    if is_map:
        _draw_map(ax, basis, partial(effect, partner=next(iter(partners.values()))))
        describe(ax, title, *basis.columns)
        return ax
    low, high = basis.places.min(), basis.places.max()
    grid = np.linspace(low, high if cycle is None else low + cycle, _CURVE_POINTS)
    lines, x = [], _in_users_units(basis, grid)
    for partner in partners.values():
        draws = effect(grid[:, None], partner)
        lines += ax.plot(x, draws.mean(axis=1), linewidth=1.3)
        band = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=1)
        ax.fill_between(x, *band, color=lines[-1].get_color(), alpha=0.2, linewidth=0)
    if cycle is None:
        marks = _in_users_units(basis, _marks(basis)[:, 0])
        ax.plot(marks, np.zeros(len(marks)), "|", color="0.5", transform=ax.get_xaxis_transform())
    if basis.unit == "date":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    if len(lines) > 1:
        add_legend(ax, lines, list(partners))
    describe(ax, title, basis.name + " (days)" * (basis.unit == "duration"), "Effect")
    return ax


def _basis(record: FitRecord, entity: str, column: str | None) -> SmoothBasis:
    encoder = record.schema.specification.entities[entity].encoder
    found = [each for each in (encoder.bases if encoder else ()) if isinstance(each, SmoothBasis)]
    if not found:
        raise ValueError(f"{entity!r} was fitted without a Smooth among its features.")
    chosen = [each for each in found if column is None or str(column) in each.columns]
    if len(chosen) != 1:
        names = examples((name for each in found for name in each.columns), 10)
        raise ValueError(f"smooth: say which Smooth of {entity!r} with column=, one of {names}.")
    if len(chosen[0].columns) > 2:
        raise ValueError(f"smooth: only one or two axes can be drawn, not {chosen[0].name}.")
    return chosen[0]


def _levels(basis: SmoothBasis, period: Any) -> tuple[list[int], float | None]:
    """The lattices to draw, and the length of their cycle if one is chosen."""
    if period is None:
        return list(range(len(basis.lattices))), None
    cycle = read_period(period)
    lengths = [0 if each.drift else each.cells * each.width for each in basis.lattices]
    levels = np.flatnonzero(np.isclose(lengths, cycle))
    if len(levels) == 0:
        fitted = examples(basis.periods, 10) or "none"
        raise ValueError(f"smooth: there is no period {period!r}. The fitted ones are: {fitted}.")
    return levels.tolist(), cycle


def _in_users_units(basis: SmoothBasis, values: np.ndarray) -> Any:
    return pd.to_datetime(values, unit="D").to_numpy() if basis.unit == "date" else values


def _marks(basis: SmoothBasis) -> np.ndarray:
    return basis.places[:: -(-len(basis.places) // _MOST_MARKS)].copy()


def _draw_map(ax: Axes, basis: SmoothBasis, effect: Callable[[np.ndarray], np.ndarray]) -> None:
    places, marks = basis.places.copy(), _marks(basis)
    if basis.unit == "degree" and np.ptp(places[:, 0] % 360) < np.ptp(places[:, 0]) / 2:
        places[:, 0], marks[:, 0] = places[:, 0] % 360, marks[:, 0] % 360  # across the date line
    x, y = np.meshgrid(*np.linspace(places.min(axis=0), places.max(axis=0), _MAP_POINTS).T)
    mean = effect(np.column_stack([x.ravel(), y.ravel()])).mean(axis=1).reshape(x.shape)
    limit = np.abs(mean).max() or 1.0
    mesh = ax.pcolormesh(x, y, mean, cmap="RdBu_r", vmin=-limit, vmax=limit, shading="gouraud")
    ax.plot(*marks.T, ".", color="0.25", markersize=1.5)
    ax.figure.colorbar(mesh, ax=ax).set_label("Effect", **LITERAL)
