"""The effect of an intervention: treated outcomes, less what the fit expects without it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.data.cells import AMOUNTS, cell_keys, check_distinct, is_among
from pymc_cmf.data.messages import examples, show
from pymc_cmf.data.readers.frames import get_column, is_frame
from pymc_cmf.data.relation import Relation, read_query
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.data.times import read_times
from pymc_cmf.posterior.arguments import seeded_generator
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.posterior.record import FitRecord, check_prob, labelled
from pymc_cmf.predict.predicting import read_held_out
from pymc_cmf.predict.requests import Request

SINCE = "since"


def effect(
    record: FitRecord, name: str, treated: Any, by: Any, prob: float, **amounts: Any
) -> pd.DataFrame:
    check_prob(prob)
    posterior, request, values = read_treated(record, name, treated, **amounts)
    relation, groups = request.relation, _groups(posterior, request, by)
    codes = groups.groupby(list(groups)).ngroup().to_numpy() if by else np.zeros(len(values), int)
    _, first, sizes = np.unique(codes, return_index=True, return_counts=True)
    average = sparse.csc_array((1 / sizes[codes], (codes, np.arange(len(codes)))))
    expected, untreated = np.zeros((2, len(sizes), posterior.count))
    rng, family = seeded_generator(None, name, *request.ends), relation.family
    for at, eta, keywords in request.chunks(posterior):
        expected += average[:, at] @ family.mean(eta, **keywords)
        untreated += (
            np.nan if posterior.is_point else average[:, at] @ family.draw(rng, eta, **keywords)
        )
    observed, expected = average @ values, expected.mean(axis=1)
    lower, upper = observed - np.quantile(untreated, [(1 + prob) / 2, (1 - prob) / 2], axis=1)
    columns = {"observed": observed, "expected": expected, "mean": observed - expected}
    columns |= {"sd": untreated.std(axis=1), "lower": lower, "upper": upper, "cells": sizes}
    return labelled({key: pd.Index(groups[key].iloc[first]) for key in groups}, columns)


def outcome_column(data: RelationData, treated: Any, amounts: Iterable[Any]) -> str | None:
    """The name of the column that holds a frame's outcomes. A relation has its own."""
    if isinstance(treated, Relation):
        return None
    if is_frame(treated):
        taken = {*data.label_columns, *(data.source_columns or ()), *data.cells.covariates}
        taken |= {*AMOUNTS, *data.amount_columns.values()}
        taken |= {each for each in amounts if isinstance(each, str)}
        others = [each for each in treated.columns if each not in taken]
        if data.name in others or len(others) == 1:
            return data.name if data.name in others else others[0]
    raise ValueError(
        f"{data.context}: give the treated cells as a Relation, or as a long frame with the "
        f"columns {examples(data.label_columns)} and their outcomes in {data.name!r}."
    )


def read_treated(
    record: FitRecord, name: str, treated: Any, **amounts: Any
) -> tuple[Posterior, Request, np.ndarray]:
    """The cells and their outcomes. The fit must know their entities, and none of the cells."""
    posterior, relation = record.posterior, record.schema.relation(name)
    data, column = relation.data, outcome_column(relation.data, treated, amounts.values())
    cure = "Give each outcome a Relation of its own."
    relation.family.require_one(data.context, f"whose effects cannot be averaged. {cure}")
    if not len(cells := read_query(data, treated).cells):
        raise ValueError(f"{data.context}: there is no treated cell. Check the filter on them.")
    check_distinct(f"{data.context}, treated", cells)
    posterior.schema.require_data()
    seen = posterior.given_cells(data.written_out())
    ends = cells.positions_in(seen.labels)
    for end in (end for end in range(len(ends)) if end != data.time_end):
        if (lacking := ~np.isin(ends[end], seen.codes[end])).any():
            label = cells.labels[end][cells.codes[end][lacking.argmax()]]
            raise ValueError(
                f"{data.context}: the {data.entities[end]} {show(label)} has no untreated cell in "
                "the fit, so nothing says what it would have been. Fit with some of its untreated "
                "cells, or leave it out of the treated ones."
            )
    used = is_among(data.canonical(ends), data.canonical(seen.codes), seen.shape)
    if (used := used & (np.min(ends, axis=0) >= 0)).any():
        raise ValueError(
            f"{data.context}: the fit saw {used.sum():,} of the treated cells, such as "
            f"{cells.describe(int(used.argmax()))}, and has learned their effect as if it were "
            "usual. Fit the untreated cells alone, with the treated ones missing."
        )
    values = None if column is None else get_column(treated, column, data.context)
    return read_held_out(record, name, treated, values, "raise", **amounts)


def steps_since(posterior: Posterior, request: Request, ends: Any) -> np.ndarray:
    """At some cells, the steps since their series' first treated time, or NaN if it has none."""
    data = request.relation.data
    if (time := data.time_end) is None:
        raise ValueError(f"{data.context} has no time. Name the end that is time, with time=.")
    labels = [posterior.labels[each] for each in data.entities]
    times, places = np.unique(read_times(data.context, labels[time]), return_inverse=True)
    step = posterior.schema.timelines[data.entities[time]].scale.step
    # Each gap is rounded by itself, since months differ in length.
    steps = np.append(0, np.maximum(np.diff(times) / step, 1).round().astype(int).cumsum())[places]
    others = [end for end in range(len(labels)) if end != time]
    treated, asked = (
        cell_keys([each[end] for end in others], [len(labels[end]) for end in others])
        for each in (request.ends, ends)
    )
    starts = pd.Series(steps[request.ends[time]]).groupby(treated).min()
    return steps[ends[time]] - starts.reindex(asked).to_numpy()


def _groups(posterior: Posterior, request: Request, by: Any) -> pd.DataFrame:
    """For each cell, its labels at the ends that ``by`` names."""
    data, found = request.relation.data, dict[str, Any]()
    for name in [] if by is None else by if isinstance(by, list | tuple) else [by]:
        if name in data.label_columns:
            end = data.label_columns.index(name)
            found[name] = posterior.labels[data.entities[end]][request.ends[end]]
        elif name == SINCE:
            found[name] = steps_since(posterior, request, request.ends)
        else:
            raise ValueError(
                f"{data.context}: by={name!r} is not one of {(*data.label_columns, SINCE)}."
            )
    return pd.DataFrame(found)
