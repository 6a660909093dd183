"""The entities' aligned factors, and their nearest neighbours."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmf.data.messages import examples
from pymc_cmf.interpret.interpretation import Interpretation
from pymc_cmf.interpret.tables import STATISTICS, summarize, wide_table
from pymc_cmf.model.specification import whole_number
from pymc_cmf.posterior.record import FitRecord, check_prob, labelled
from pymc_cmf.priors import FixedNormal


def factors(
    record: FitRecord, entity: str, labels: Any, prob: float, receiving: str | None
) -> pd.DataFrame:
    check_prob(prob)
    block, positions = block_of(record, entity, receiving), chosen_positions(record, entity, labels)
    found, skewed = record.interpretation, bool(record.schema.transforms)
    values = summarize(record, found.rows(record.posterior, block, positions), prob, skewed)
    values = np.concatenate([values, np.broadcast_to(found.stability, values[:1].shape)])
    statistics = *STATISTICS, *["median"] * skewed, "stability"
    index = record.labels(entity)[positions]
    return wide_table(values, index, found.names, "dimension", statistics)


def top_loadings(
    record: FitRecord, entity: str, n: int, dimensions: Any, prob: float
) -> pd.DataFrame:
    n, table = whole_number("n", n, 1), factors(record, entity, None, prob, None)
    names = record.interpretation.names
    chosen = names if dimensions is None else np.ravel(dimensions).tolist()
    if not chosen or not set(chosen) <= set(names):
        raise ValueError(f"dimensions must be among {examples(names, 5)}, not {dimensions!r}.")
    best = np.argsort(-table["mean"][chosen].abs().to_numpy().T, axis=1, kind="stable")[:, :n]
    rows, cols = best.ravel(), np.arange(len(chosen)).repeat(best.shape[1])
    columns = {
        "dimension": np.array(chosen)[cols],
        "rank": np.tile(np.arange(1, best.shape[1] + 1), len(chosen)),
        **{key: table[key][chosen].to_numpy()[rows, cols] for key in table.columns.unique(0)},
    }
    return labelled({entity: table.index[rows]}, columns)


def factor_draws(record: FitRecord, entity: str, labels: Any, aligned: bool) -> xr.DataArray:
    posterior, positions = record.posterior, chosen_positions(record, entity, labels)
    part, dim = posterior.schema.factors[entity], posterior.schema.variables.dim[entity]
    if aligned:
        found = record.interpretation
        rows = np.concatenate(list(found.rows(posterior, entity, positions)), axis=1)
    else:
        rows = part.rows(posterior.lookup(), positions)
    coords = {
        **record.sample_coords,
        dim: record.labels(entity)[positions].rename(dim),
        "latent": found.names if aligned else np.arange(rows.shape[-1]),
    }
    shape = posterior.chains, posterior.count // posterior.chains, *rows.shape[1:]
    return xr.DataArray(rows.reshape(shape), coords, tuple(coords), part.name)


def nearest(record: FitRecord, entity: str, labels: Any, n: int) -> pd.DataFrame:
    own = pd.unique(record.positions("nearest, labels", entity, labels))
    known = record.labels(entity)
    n = min(whole_number("n", n, 1), len(known) - 1)
    directions = _directions(record, entity)
    best, similarity = np.empty((len(own), n), dtype=int), np.empty((len(own), n))
    for at, position in enumerate(own):
        cosines = directions @ directions[position]
        cosines[position] = -np.inf
        close = np.flatnonzero(cosines >= np.partition(cosines, -n)[-n])
        best[at] = close[np.argsort(-cosines[close], kind="stable")[:n]]
        similarity[at] = cosines[best[at]]
    columns = {
        "neighbor": known[best.ravel()],
        "rank": np.tile(np.arange(1, n + 1), len(own)),
        "similarity": similarity.ravel(),
    }
    return labelled({entity: known[own.repeat(n)]}, columns)


def _directions(record: FitRecord, entity: str) -> np.ndarray:
    """Every entity's direction. The trained ones' are cached across fold-ins."""
    posterior, count = record.posterior, len(record.schema.labels[entity])
    if record.schema.has_data:
        axes = record.interpretation
    else:
        axes = record.cached("axes", lambda: Interpretation(posterior, ordered=False))
    find = partial(axes.directions, entity=entity)
    trained = record.cached(
        ("directions", entity), lambda: find(posterior.trained, positions=np.arange(count))
    )
    if not (cohorts := posterior.cohorts(entity)[1:]):
        return trained

    def with_later() -> np.ndarray:
        everyone = np.arange(len(posterior.labels[entity]))
        later = everyone[~posterior.is_trained(entity, everyone)]
        directions = np.pad(trained, ((0, len(everyone) - count), (0, 0)))
        directions[later] = find(posterior, positions=later)
        return directions

    return record.cached(("later directions", entity), with_later, *cohorts)


def fixed_priors(record: FitRecord) -> dict[str, FixedNormal]:
    posterior = record.posterior
    for entity in posterior.schema.transforms:
        raise ValueError(
            f"fixed_priors: the prior of {entity!r} is NonNegative, for which no Normal stands in."
        )
    variances = {
        entity: posterior.draws[part.name].var(axis=1).mean(axis=0)
        for entity, part in posterior.schema.factors.items()
    }
    # H-CMF can shrink a dimension to exactly nothing, and a covariance must be positive.
    return {entity: FixedNormal(0.0, np.maximum(each, 1e-12)) for entity, each in variances.items()}


def block_of(record: FitRecord, entity: str, receiving: str | None) -> str:
    """The block of a type's own rows, or of its rows as receivers in a directed relation."""
    schema = record.schema
    schema.entity_parts(entity)
    if receiving is None:
        return entity
    relation = schema.relation(receiving)
    if not relation.data.directed or relation.entities[1] != entity:
        raise ValueError(
            f"relation {receiving!r} is not a directed relation of {entity!r} with itself. "
            "Leave receiving= out."
        )
    return relation.blocks[1]


def chosen_positions(record: FitRecord, entity: str, labels: Any) -> np.ndarray:
    if labels is None:
        return np.arange(len(record.labels(entity)))
    return record.positions("labels", entity, labels)
