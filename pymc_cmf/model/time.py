"""Settle which relations have time, and the step and cycles of each type of times."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.data.stored_cells import StoredCells
from pymc_cmf.data.times import are_dates, read_times, require_order
from pymc_cmf.features.encoder import FeatureEncoder, read_features
from pymc_cmf.features.smooth import Smooth, SmoothBasis
from pymc_cmf.model.defaults import decide, with_decisions, with_pattern
from pymc_cmf.priors import NonNegative, Prior
from pymc_cmf.priors.autoregressive import Autoregressive, Lag, Timeline, TimeScale
from pymc_cmf.priors.base import SharedCovariance

Entities = Mapping[str, Any]  # each an `EntitySpec`
_CALENDAR = (1.0, 7.0, 365.25)  # in days
# Cells form series if there are so many dates, and this share of the table is observed.
_FEWEST_DATES, _LEAST_FILLED = 12, 0.3
# Each draw holds a number for every place of the table: the most by default, and at all.
_MOST_BY_DEFAULT, _MOST = 300_000, 100_000_000


def with_time(
    relations: Sequence[RelationData], entities: Entities
) -> tuple[list[RelationData], dict[str, Any]]:
    """The relations with their default ``time`` filled in, and the types with their scales."""
    settled, found = [_with_default(data, entities) for data in relations], dict(entities)
    settled = list(map(_without_units_by_time, settled))
    for name in {data.entities[data.time_end] for data in settled if data.time_end is not None}:
        found[name] = _as_times(name, found[name])
    return settled, found


def _without_units_by_time(data: RelationData) -> RelationData:
    """Quiet nights can look like another unit, before it is known that their end is time."""
    mistaken = data.time_end is not None and decide(data).units_end == data.time_end
    return with_decisions(with_pattern(data)) if mistaken else data


def _as_times(name: str, entity: Any) -> Any:
    """An autoregression alone would let a cycle fade, so dates without features get a `Smooth`."""
    labels, scale = entity.labels, _time_scale(name, entity.labels, entity.encoder)
    if entity.encoder is None and scale.cycles and isinstance(entity.prior, SharedCovariance):
        table = read_features(name, Smooth(labels.rename(name), period=scale.cycles))
        encoder = FeatureEncoder.learn(name, table, labels)
        (basis,) = encoder.bases
        assert isinstance(basis, SmoothBasis)
        basis = basis.drifting()
        encoder = replace(encoder, bases=(basis,), group_names=tuple(dict(basis.groups)))
        entity = replace(entity, encoder=encoder, features=encoder.encode(table, labels))
    return replace(entity, time=scale)


def _with_default(data: RelationData, entities: Entities) -> RelationData:
    own = [entities[name] for name in data.entities]
    places = math.prod(len(each.labels) for each in own)
    obstacles = {
        "a relation of a type with itself": bool(data.pair),
        "the implicit family": data.is_implicit,
        "a family for each column": data.family.by_column,
        "a table that is read in parts": isinstance(data.listed, StoredCells),
        "the NonNegative prior": any(isinstance(each.prior, NonNegative) for each in own),
        f"a table of over {_MOST:,} places, observed or not": places > _MOST,
    }
    if obstacle := next((name for name, present in obstacles.items() if present), None):
        if data.time:
            raise ValueError(
                f"{data.context}: time={data.time!r} does not go with {obstacle}. Pass time=False."
            )
        return data
    if data.time is not None or places > _MOST_BY_DEFAULT:
        return data
    dated, whole = [end for end, each in enumerate(own) if are_dates(each.labels)], decide(data)
    if len(dated) != 1 or whole.cells < _LEAST_FILLED * math.prod(whole.present):
        return data
    times = read_times(data.context, own[dated[0]].labels)
    forms_series = whole.present[dated[0]] >= _FEWEST_DATES and (np.diff(times) > 0).all()
    return replace(data, time=data.label_columns[dated[0]]) if forms_series else data


def _time_scale(entity: str, labels: pd.Index, encoder: FeatureEncoder | None) -> TimeScale:
    """The cycles are those of a `Smooth` over the times, or else for dates the calendar's."""
    times = _ordered_times(entity, labels)
    if len(times) < 3:
        raise ValueError(f"{entity!r} has only {len(times)} times. Give more, or leave time= out.")
    step = float(np.median(np.diff(times)))
    given = [period for _, basis in smooths_of_time(encoder, times) for period in basis.periods]
    for period in (each for each in given if each <= step):
        raise ValueError(
            f"the times of {entity!r}: the period {period:g} is no longer than one step, which is "
            f"{step:g}. If it counts steps, give period={period * step:g}."
        )
    cycles = (
        float(period)
        for period in sorted(set(given)) or _CALENDAR * are_dates(labels)
        if period > 1.75 * step and Lag.of_cycle(times, period, step).linked.mean() >= 0.4
    )
    return TimeScale(step, tuple(cycles))


def _ordered_times(entity: str, labels: pd.Index) -> np.ndarray:
    times = read_times(context := f"the times of {entity!r}", labels)
    require_order(context, labels, times)
    return times


def smooths_of_time(
    encoder: FeatureEncoder | None, times: np.ndarray
) -> list[tuple[int, SmoothBasis]]:
    """The bases whose coordinate is the time itself, each with the number of its first group."""
    if encoder is None:
        return []
    found, first = list[tuple[int, SmoothBasis]](), len(encoder.group_names)
    for basis in reversed(encoder.bases):
        first -= len(basis.sizes)
        if isinstance(basis, SmoothBasis) and len(basis.columns) == 1:
            slack = float(basis.unit == "date")  # a Smooth counts by the local clock
            at = np.searchsorted(times, basis.places[:, 0] - slack).clip(max=len(times) - 1)
            are_times = np.abs(times[at] - basis.places[:, 0]) <= slack + 1e-9
            if are_times.all() and 2 * len(basis.places) > len(times):
                found.insert(0, (first, basis))
    return found


def timelines_of(entities: Entities) -> dict[str, Timeline]:
    """By entity type, for those that are times."""
    timed = {name: each for name, each in entities.items() if each.time is not None}
    return {name: Timeline(_ordered_times(name, e.labels), e.time) for name, e in timed.items()}


def over_time(prior: Prior, entity: str, timeline: Timeline | None) -> Prior:
    """The prior of a part of a type of times. One that is fixed or sparse stays as it was given."""
    if timeline is None or not (isinstance(prior, SharedCovariance) and prior.learned):
        return prior
    return Autoregressive.of(prior, timeline, f"{entity}_memory")
