"""Say what the latent dimensions are."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmf.data.messages import examples
from pymc_cmf.families.base import row_quantiles
from pymc_cmf.interpret.effects import effect_draws, effect_names
from pymc_cmf.interpret.shares import OTHER_TERMS
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.specification import check_names, whole_number
from pymc_cmf.posterior.record import FitRecord, check_prob, labelled
from pymc_cmf.predict.requests import per_draw_and_cell
from pymc_cmf.priors import FixedNormal

STATISTICS = ("mean", "sd", "lower", "upper")


def factors(
    record: FitRecord, entity: str, labels: Any, prob: float, receiving: str | None
) -> pd.DataFrame:
    check_prob(prob)
    block, positions = _block(record, entity, receiving), _chosen(record, entity, labels)
    found = record.interpretation
    values = summarize(record, found.rows(record.posterior, block, positions), prob)
    values = np.concatenate([values, np.broadcast_to(found.stability, values[:1].shape)])
    return _table(values, record.labels(entity)[positions], found.names, "dimension")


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
    posterior, positions = record.posterior, _chosen(record, entity, labels)
    name, dim = posterior.schema.factors[entity].name, posterior.schema.variables.dim[entity]
    if aligned:
        found = record.interpretation
        rows = np.concatenate(list(found.rows(posterior, entity, positions)), axis=1)
    else:
        rows = posterior.take(name, entity, positions)
    coords = {
        **record.sample_coords,
        dim: record.labels(entity)[positions].rename(dim),
        "latent": found.names if aligned else np.arange(rows.shape[-1]),
    }
    shape = posterior.chains, posterior.count // posterior.chains, *rows.shape[1:]
    return xr.DataArray(rows.reshape(shape), coords, tuple(coords), name)


def variance_explained(
    record: FitRecord, prob: float, intercepts: bool, offsets: Mapping[str, Any] | None
) -> pd.DataFrame:
    check_prob(prob)
    explained = _explained(record, offsets, intercepts)
    terms = [*record.interpretation.names, *OTHER_TERMS * bool(intercepts), "total"]
    unused = {"other_intercepts"} if all(len(each.blocks) == 2 for each in explained) else set()
    unused |= set() if any(each.covariates for each in explained) else {"slopes"}
    kept = [at for at, term in enumerate(terms) if term not in unused]
    values = summarize(record, (each[:, None, kept] for each in explained.values()), prob)
    terms = [terms[at] for at in kept]
    names, stability = [relation.name for relation in explained], record.interpretation.stability
    shares = np.abs(values[0, :, : len(stability)]) + np.finfo(float).tiny
    values = np.concatenate([values, np.full_like(values[:1], np.nan)])
    values[-1, :, : len(stability)] = stability
    values[-1, :, -1] = shares @ stability / shares.sum(axis=1)
    return _table(values.swapaxes(1, 2), pd.Index(terms, name="term"), names, "relation")


def dimensions_in_use(
    record: FitRecord, threshold: float, offsets: Mapping[str, Any] | None
) -> int:
    if not 0 < threshold < 1:
        raise ValueError(f"threshold must lie between 0 and 1, not {threshold!r}.")
    explained, found = _explained(record, offsets), record.interpretation
    steady = [
        terms[:, : len(found.names)].mean(axis=0) * found.shares[relation].steadiness
        for relation, terms in explained.items()
    ]
    return int((np.max(steady, axis=0) >= threshold).sum())


def feature_effects(
    record: FitRecord, entity: str, prob: float, receiving: str | None
) -> pd.DataFrame:
    check_prob(prob)
    block = _block(record, entity, receiving)
    encoder = record.schema.specification.entities[entity].encoder
    if encoder is None:
        raise ValueError(f"{entity!r} was fitted without features. Fit again with features=.")
    if encoder.table_width == 0:
        raise ValueError(
            f"{entity!r} has no table of features, and single basis functions have no meaning. "
            "Draw a Smooth with plots.smooth."
        )
    found = record.interpretation
    values = summarize(record, effect_draws(found.alignment, block, encoder), prob)
    terms = [*found.names, *effect_names(found.alignment, block)]
    return _table(
        values, pd.Index(encoder.names[: encoder.table_width], name="feature"), terms, "term"
    )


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
    """Those of the trained entities are kept across fold-ins, and all of them across calls."""
    posterior, count = record.posterior, len(record.schema.labels[entity])
    find = partial(record.interpretation.directions, entity=entity)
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
    variances = {
        entity: posterior.draws[part.name].var(axis=1).mean(axis=0)
        for entity, part in posterior.schema.factors.items()
    }
    # H-CMF can shrink a dimension to exactly nothing, and a covariance must be positive.
    return {entity: FixedNormal(0.0, np.maximum(each, 1e-12)) for entity, each in variances.items()}


def _chosen(record: FitRecord, entity: str, labels: Any) -> np.ndarray:
    if labels is None:
        return np.arange(len(record.labels(entity)))
    return record.positions("labels", entity, labels)


def _block(record: FitRecord, entity: str, receiving: str | None) -> str:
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


def _explained(
    record: FitRecord, offsets: Mapping[str, Any] | None, intercepts: bool = False
) -> dict[RelationModel, np.ndarray]:
    posterior, offsets = record.posterior, {} if offsets is None else offsets
    relations, read = posterior.schema.relations, {}
    needed = [name for name, each in relations.items() if each.has_offset]
    check_names("offsets", offsets, "relation with offsets", needed)
    for name in needed:
        if name not in offsets:
            raise ValueError(
                f"relation {name!r} was fitted with offsets. Pass offsets={{{name!r}: ...}}, "
                "aligned with its cells."
            )
        context, cells = f"relation {name!r}, offsets", relations[name].data.as_query()
        ordered = cells.aligned(context, offsets[name])
        read[name] = per_draw_and_cell(context, ordered, posterior, len(cells.index))
    found = record.interpretation
    return {
        each: found.explained(each, read.get(name), intercepts) for name, each in relations.items()
    }


def summarize(record: FitRecord, chunks: Iterable[np.ndarray], prob: float) -> np.ndarray:
    """(statistic, row, column), from some rows (draw, row, column) at a time."""
    found = []
    for draws in chunks:
        found.append(np.full((len(STATISTICS), *draws.shape[1:]), np.nan))
        found[-1][0] = draws.mean(axis=0)
        if not record.posterior.is_point:
            by_cell = draws.reshape(len(draws), -1).T.copy()
            limits = row_quantiles(by_cell, [(1 - prob) / 2, (1 + prob) / 2])
            found[-1][1] = draws.std(axis=0)
            found[-1][2:] = limits.reshape(2, *draws.shape[1:])
    return np.concatenate(found, axis=1)


def _table(values: np.ndarray, index: pd.Index, columns: list[str], kind: str) -> pd.DataFrame:
    # Levels in their own order keep the codes sorted, so that pandas can look columns up quickly.
    statistics = (*STATISTICS, "stability")[: len(values)]
    codes = np.indices((len(statistics), len(columns))).reshape(2, -1)
    header = pd.MultiIndex([statistics, columns], codes, names=["statistic", kind])
    return pd.DataFrame(np.hstack(list(values)), index, header)
