"""The graph of entity types and relations."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_cmf.data.labels import extend_labels
from pymc_cmf.data.relation import Relation, data_of
from pymc_cmf.model.specification import as_relations
from pymc_cmf.plots._canvas import LITERAL, axes_or_new
from pymc_cmf.result import Fit, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def schema(source: Fit | Iterable[Relation], *, ax: Axes | None = None) -> Axes:
    """Draw entity types as nodes, and the relations as lines between them.

    Parameters
    ----------
    source : Fit or list of Relation
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    relations = as_relations(source.relations.values() if isinstance(source, Fit) else source)
    if not relations:
        raise ValueError("relations is empty. Give at least one Relation.")
    notes = _fitted_notes(source) if isinstance(source, Fit) else _counts(relations)
    ax = axes_or_new(ax, 6.4, 2.6 + 0.7 * min(len(relations), 6))
    angles = np.pi - 2 * np.pi * np.arange(len(notes)) / len(notes)
    places = dict(zip(notes, np.exp(1j * angles).round(12), strict=True))
    pairs = [tuple(sorted(each.entities)) for each in relations]
    for at, (relation, pair) in enumerate(zip(relations, pairs, strict=True)):
        number, count = pairs[:at].count(pair), pairs.count(pair)
        if len(pair) == 2:
            curves = [_curve(places[pair[0]], places[pair[1]], number, count)]
            middle = curves[0][len(curves[0]) // 2]
        else:  # a tensor is a star, with a line to each end
            middle = (
                np.mean([places[end] for end in pair]) + 0.45j * (number - (count - 1) / 2) + 1e-9
            )
            curves = [
                _curve(middle, places[end], pair[:i].count(end), pair.count(end))
                for i, end in enumerate(pair)
            ]
        for curve in curves:
            ax.plot(curve.real, curve.imag, color="0.55", zorder=1)
        kind = {None: "", True: "\ndirected", False: "\nundirected"}[relation.directed]
        text = f"{relation.name}\n{relation.family.name}{kind}\n{len(relation.values):,} cells"
        _box(ax, middle, text, "small", facecolor="white", edgecolor="none")
    for entity, place in places.items():
        _box(ax, place, f"{entity}\n{notes[entity]}", "medium", facecolor="#dbe9f6", edgecolor="C0")
    ax.margins(0.18)
    ax.set_axis_off()
    return ax


def _curve(start: complex, end: complex, number: int, count: int) -> np.ndarray:
    """Points in the complex plane: a loop outwards or a line, turned away from its twins."""
    along = np.linspace(0, 1, 61)
    if start == end:
        turn = np.exp(1j * (number - (count - 1) / 2) * min(2.0, 4 / count))
        return start * (1 + 0.45 * turn * (1 - np.exp(2j * np.pi * along)))
    bow = (number - (count - 1) / 2) * 2.4 * along * (1 - along)
    return start + (end - start) * along + 1j * bow * (end - start) / abs(end - start)


def _box(ax: Axes, place: complex, text: str, size: str, **colors: str) -> None:
    box = {"boxstyle": "round,pad=0.35", **colors}
    style = {"ha": "center", "va": "center", "size": size, "in_layout": False, **LITERAL}
    ax.text(place.real, place.imag, text, bbox=box, **style)


def _fitted_notes(fit: Fit) -> dict[str, str]:
    return {
        entity: f"{len(fit.labels(entity)):,}"
        + ("" if features is None else f"\nfeatures: {len(features.names):,}")
        for entity, features in record_of(fit).posterior.schema.features.items()
    }


def _counts(relations: list[Relation]) -> dict[str, str]:
    labels: dict[str, pd.Index] = {}
    for relation in relations:
        data = data_of(relation)
        for entity, own in zip(data.entities, data.listed.labels, strict=True):
            labels[entity] = extend_labels(labels.get(entity, own), own)[0]
    return {entity: f"{len(each):,}" for entity, each in labels.items()}
