"""Predict listed cells: their summaries, draws and probabilities, a chunk at a time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmf.data.cells import check_cells
from pymc_cmf.data.messages import warn
from pymc_cmf.data.mixed_tables import like_trained, numbers_of
from pymc_cmf.data.queries import Query
from pymc_cmf.data.relation import Relation, data_of, read_query
from pymc_cmf.families import Family
from pymc_cmf.families.base import row_quantiles
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.new_data.strangers import with_strangers
from pymc_cmf.posterior.arguments import per_cell, seeded_generator
from pymc_cmf.posterior.draws import FOLDED_IN, PRIOR, TRAINED, Posterior
from pymc_cmf.posterior.record import FitRecord, check_prob, labelled
from pymc_cmf.predict import density
from pymc_cmf.predict.decoding import decoder_of
from pymc_cmf.predict.requests import Request, make_request

COLUMNS = ("mean", "sd", "lower", "upper", "mean_lower", "mean_upper", "median")
_OF_OBSERVATION = np.array([COLUMNS.index(column) for column in ("lower", "upper", "median")])


def read_request(
    record: FitRecord, name: str, cells: Any, unknown: str, **amounts: Any
) -> tuple[Posterior, Query, Request]:
    if unknown not in ("raise", "prior"):
        raise ValueError(f"unknown must be 'raise' or 'prior', not {unknown!r}.")
    posterior = record.posterior
    relation = posterior.schema.relation(name)
    query = read_query(relation.data, cells)
    for entity, labels in zip(relation.entities, query.cells.labels, strict=True):
        if unknown == "prior":
            posterior = with_strangers(record, posterior, entity, labels)
    cure = "Fold them in with fold_in(), or pass unknown='prior' to predict from the population."
    request = make_request(posterior, relation, query, cure, unknown == "prior", **amounts)
    return posterior, query, request


def predict(
    record: FitRecord, name: str, cells: Any, prob: float, unknown: str, amounts: dict[str, Any]
) -> pd.DataFrame:
    check_prob(prob)
    posterior, query, request = read_request(record, name, cells, unknown, **amounts)
    relation = request.relation
    labels = zip(relation.data.label_columns, query.labels, strict=True)
    table = _summarize(posterior, request, prob)
    sources = np.array(list(map(posterior.sources, relation.entities, request.ends)))
    table["source"] = np.full(len(request), TRAINED, dtype=object)
    for source in (FOLDED_IN, PRIOR):
        table["source"][(sources == source).any(axis=0)] = source
    table |= decoder_of(relation).levels(posterior, request)
    return labelled(dict(labels), table).set_axis(query.index)


def _summarize(posterior: Posterior, request: Request, prob: float) -> dict[str, np.ndarray]:
    """Compute the `COLUMNS` of `predict`. For a point estimate, all but the mean are NaN."""
    family, levels = request.relation.family, ((1 - prob) / 2, (1 + prob) / 2)
    table, runaway = np.full((len(COLUMNS), len(request)), np.nan), 0
    for at, eta, keywords in request.chunks(posterior):
        means = family.mean(eta, **keywords)
        table[0, at] = means.mean(axis=1)
        if posterior.is_point:
            continue
        table[4:6, at] = row_quantiles(means, levels)
        runaway += count_runaway_means(family, means)
        if not family.can_draw:
            continue
        if (noise := family.variance(eta, **keywords)) is None:
            replicates = family.replicates(eta, **keywords)
            table[1, at] = replicates.std(axis=1)
            quantiles = row_quantiles(replicates, (*levels, 0.5), family.discrete)
        else:
            table[1, at] = np.sqrt(means.var(axis=1) + np.atleast_2d(noise).mean(axis=1))
            quantiles = family.quantiles(eta, (*levels, 0.5), **keywords)
        table[_OF_OBSERVATION[:, None], at] = quantiles
    warn_of_runaway_means(request, runaway, "Use the median and the intervals.")
    if not (family.can_draw or posterior.is_point or request.relation.data.is_implicit):
        warn(
            f"Family {family.name!r} cannot draw values, so sd, lower, upper and median are NaN. "
            "Give it dist= or random=."
        )
    return dict(zip(COLUMNS, table, strict=True))


def count_runaway_means(family: Family, means: np.ndarray) -> int:
    """Cells whose mean over (cell, draw) exceeds nearly all draws, and is too large to ignore."""
    if not family.log_link:
        return 0
    mean = means.mean(axis=1)
    rare = (means >= mean[:, None]).mean(axis=1) < 0.05
    return int(np.count_nonzero(rare & (mean >= (1 if family.discrete else -np.inf))))


def warn_of_runaway_means(request: Request, count: int, cure: str) -> None:
    if count:
        warn(
            f"relation {request.relation.name!r}: the means of {count:,} of {len(request):,} "
            "cells come from a few extreme draws. That happens under a log link when little is "
            f"known of an entity. {cure}"
        )


def predict_draws(
    record: FitRecord,
    name: str,
    cells: Any,
    kind: str,
    unknown: str,
    random_seed: Any,
    amounts: dict[str, Any],
) -> xr.DataArray:
    if kind not in ("mean", "observation"):
        raise ValueError(f"kind must be 'mean' or 'observation', not {kind!r}.")
    posterior, query, request = read_request(record, name, cells, unknown, **amounts)
    if kind == "observation":
        refuse_clicks(request.relation)
    asked = name, *request.ends
    rng = seeded_generator(random_seed, *asked) if kind == "observation" else None
    shape = posterior.chains, posterior.count // posterior.chains, len(request)
    draws = request.draws(posterior, rng).reshape(shape)
    labels = zip(request.relation.data.label_columns, query.labels, strict=True)
    dims = "chain", "draw", "cell"
    coords = {
        f"{key}_id" if key in dims else key: ("cell", each.to_numpy()) for key, each in labels
    }
    return xr.DataArray(draws, coords | record.sample_coords, dims, name)


def probabilities(
    record: FitRecord, name: str, cells: Any, unknown: str, amounts: dict[str, Any]
) -> pd.DataFrame:
    relation = record.schema.relation(name)
    family = relation.family
    if not (family.has_levels or family.discrete):
        raise ValueError(
            f"{relation.data.context} is {family.name}, which has no levels, as binary, ordinal "
            "and categorical cells do, and is no count. Use predict() or predict_draws()."
        )
    posterior, query, request = read_request(record, name, cells, unknown, **amounts)
    decoder_of(relation).require_levels(posterior, request)
    index = pd.MultiIndex.from_arrays(query.labels, names=relation.data.label_columns)
    if not family.has_levels:
        zero = np.minimum(density.log_density(posterior, request, np.zeros(len(request))), 0)
        chances = {"absent": np.exp(zero), "present": -np.expm1(zero)}
        return pd.DataFrame(chances, index).rename_axis(columns="level")
    found: dict[Any, np.ndarray] = {}
    for at, eta, keywords in request.chunks(posterior):
        for level, chance in family.probabilities(eta, **keywords).items():
            found.setdefault(level, np.zeros(len(request)))[at] = chance
    return pd.DataFrame(found, index).rename_axis(columns="level")


def log_density(
    record: FitRecord, name: str, cells: Any, values: Any, unknown: str, amounts: dict[str, Any]
) -> np.ndarray:
    return density.log_density(*read_held_out(record, name, cells, values, unknown, **amounts))


def refuse_clicks(relation: RelationModel) -> None:
    if relation.data.is_implicit:
        raise ValueError(
            f"{relation.data.context} is implicit: its scores rank, and give no density, "
            "calibration or new observations. Judge it with evaluate.score, or use 'bernoulli' "
            "with absent='zero'."
        )


def read_held_out(
    record: FitRecord, name: str, cells: Any, values: Any, unknown: str, **amounts: Any
) -> tuple[Posterior, Request, np.ndarray]:
    posterior, query, request = read_request(record, name, cells, unknown, **amounts)
    refuse_clicks(request.relation)
    context = f"relation {name!r}, values"
    if values is None and not isinstance(cells, Relation):
        raise ValueError(f"{context}: pass them beside the cells, or the cells as a Relation.")
    family = request.relation.family
    if values is None:
        numbers = like_trained(data_of(cells), family).cells.values
    else:
        numbers = per_cell(context, numbers_of(family, context, query, values), len(request))
    amounts = {} if request.trials is None else {"trials": request.trials}
    check_cells(name, replace(query.cells, values=numbers, amounts=amounts), family)
    return posterior, request, numbers
