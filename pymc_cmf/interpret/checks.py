"""Checks of a model against its data: quantile residuals, and replicated statistics."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pymc_cmf.data.mixed_tables import as_given
from pymc_cmf.data.options import end_named
from pymc_cmf.data.relation import Relation, as_relation
from pymc_cmf.interpret.axes.latent import spaced_draws
from pymc_cmf.interpret.tables import STATISTICS
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.posterior.record import FitRecord, check_prob, labelled
from pymc_cmf.predict.calibration import mean_predictions, randomized_ranks
from pymc_cmf.predict.predicting import read_held_out, refuse_clicks
from pymc_cmf.predict.requests import Request

# A cell has as many replicates as this total allows, within the two limits.
_REPLICATES, _FEWEST, _MOST = 20_000_000, 100, 2000
_SHUFFLES = 200


def residuals(
    record: FitRecord,
    name: str,
    cells: Any,
    marginal: str | None,
    unknown: str,
    offsets: Any,
    random_seed: Any,
) -> pd.DataFrame:
    posterior, request, values = _read(record, name, cells, unknown, offsets)
    data = request.relation.data
    rng = np.random.default_rng(0 if random_seed is None else random_seed)
    if marginal is not None:
        end = end_named(f"{data.context}, marginal", data.entities, marginal)
        draws = np.resize(spaced_draws(posterior, _SHUFFLES), _SHUFFLES)
        posterior, request = _thinned(posterior, request, draws)
        posterior = _shuffled(posterior, data.entities[end], rng)
    elif cells is None:
        # Averaged over the posterior, a cell is predicted partly from itself, and its residual is
        # too small. But the data and any one draw have the joint distribution of the model.
        posterior, request = _thinned(posterior, request, rng.integers(posterior.count, size=1))
    if cells is None and (bend := request.relation.bend) is not None and bend.follows_cells:
        request = replace(request, relation=copy(request.relation))
        request.relation.bend = None  # the likelihood has the plain link
    ranks = randomized_ranks(posterior, request, values, _replicates(request), rng)
    ends = zip(data.label_columns, data.entities, request.ends, strict=True)
    labels = {column: posterior.labels[entity][at] for column, entity, at in ends}
    fitted = mean_predictions(posterior, request)
    return labelled(labels, {"observed": values, "fitted": fitted, "residual": ndtri(ranks)})


def replicated(
    record: FitRecord,
    name: str,
    cells: Any,
    by: str | None,
    prob: float,
    unknown: str,
    offsets: Any,
) -> pd.DataFrame:
    check_prob(prob)
    posterior, request, values = _read(record, name, cells, unknown, offsets)
    relation, rng, wanted = request.relation, np.random.default_rng(0), _replicates(request)
    groups, rows = np.zeros(len(request), int), {}
    if by is not None:
        end = end_named(f"{relation.data.context}, by", relation.entities, by)
        used, groups = np.unique(request.ends[end], return_inverse=True)
        rows = {relation.data.label_columns[end]: posterior.labels[relation.entities[end]][used]}
    draws = np.resize(spaced_draws(posterior, wanted), min(wanted, max(posterior.count, 500)))
    posterior, request = _thinned(posterior, request, draws)
    sums = np.zeros((2, groups.max() + 1, 1 + len(draws)))  # the data, and then the replicates
    for at, eta, keywords in request.chunks(posterior):
        drawn = np.column_stack([values[at], relation.family.draw(rng, eta, **keywords)])
        np.add.at(sums[0], groups[at], drawn)
        np.add.at(sums[1], groups[at], (drawn == 0).astype(float))
    # Without `by`, richness is that of the average row.
    owners = 1 if rows else len(np.unique(request.ends[0]))
    found = np.vstack([*sums, (np.bincount(groups)[:, None] - sums[1]) / owners])
    limits = np.quantile(found[:, 1:], [(1 - prob) / 2, (1 + prob) / 2], axis=1)
    summaries = found[:, 1:].mean(axis=1), found[:, 1:].std(axis=1), *limits
    return labelled(
        {key: each[np.tile(np.arange(len(each)), 3)] for key, each in rows.items()},
        {"statistic": np.repeat(["total", "zeros", "richness"], sums.shape[1])}
        | {"observed": found[:, 0], **dict(zip(STATISTICS, summaries, strict=True))},
    )


def _read(
    record: FitRecord, name: str, cells: Any, unknown: str, offsets: Any
) -> tuple[Posterior, Request, np.ndarray]:
    """The held-out cells of a `Relation`, or else the training cells with any implied zeros."""
    refuse_clicks(relation := record.schema.relation(name))
    if cells is None:
        cells = as_relation(as_given(relation.data).written_out())
    elif not isinstance(cells, Relation):
        raise ValueError(f"{relation.data.context}: give held-out cells as a Relation.")
    return read_held_out(record, name, cells, None, unknown, offsets=offsets)


def _replicates(request: Request) -> int:
    return int(np.clip(_REPLICATES // len(request), _FEWEST, _MOST))


def _shuffled(posterior: Posterior, entity: str, rng: np.random.Generator) -> Posterior:
    """In each draw, every entity has another's rows and paths, but for its features' part."""
    parts, draws = posterior.schema.entity_parts(entity), dict(posterior.draws)
    others = rng.permuted(np.tile(np.arange(parts[0].count), (posterior.count, 1)), axis=1)
    for part in parts:
        shifts: Any = 0.0
        if part.features is not None:
            shifts = np.array([part.features.matrix @ each for each in draws[part.named("beta")]])
        own = (draws[part.name] - shifts)[np.arange(posterior.count)[:, None], others]
        draws[part.name] = (own + shifts).astype(draws[part.name].dtype)
    for serial in filter(None, (each.serial for each in posterior.schema.relations.values())):
        if entity in serial.entities:
            paths = zip(draws[serial.path], others, strict=True)
            axis = serial.entities.index(entity)
            draws[serial.path] = np.array([path.take(order, axis) for path, order in paths])
    return replace(posterior, draws=draws)


def _thinned(
    posterior: Posterior, request: Request, draws: np.ndarray
) -> tuple[Posterior, Request]:
    if request.offset is not None and len(request.offset) > 1:
        request = replace(request, offset=request.offset[draws])
    return posterior.selected(draws, 1), request
