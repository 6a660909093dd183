"""The log density of a relation's implied zeros as a graph that stores none of them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_cmf.model.implied_zeros import ImpliedZeros
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.pymc.ops import CellProducts
from pymc_cmf.terms.term import Side, rows_in

_TILE = 200_000  # pairs that are written out at once


def zeros_logp(relation: RelationModel, zeros: ImpliedZeros, tensors: Mapping[str, Any]) -> Any:
    if relation.is_additive:
        return zeros.additive_loglik(relation.products[0], relation.center, tensors)
    lookup, unit, tables = rows_in(tensors), np.float64(relation.unit), []
    for end, count in enumerate(relation.shape):
        side = Side.of(relation.terms, tensors, lookup, {end: slice(None)}, unit, end == 1)
        known = np.full(count, end * relation.center) + (zeros.offsets or (0, 0))[end]
        levels = [pt.as_tensor(known) + side.level, pt.ones(count)][:: 1 - 2 * end]
        tables.append(pt.concatenate([*side.columns, pt.stack(levels, axis=1)], axis=1))
    return (_through_grams if relation.is_normal else _over_tiles)(relation, zeros, tensors, tables)


def _through_grams(
    relation: RelationModel, zeros: ImpliedZeros, tensors: Mapping[str, Any], tables: list[Any]
) -> Any:
    noisy, learned = relation.noise_end, relation.dispersions
    sigma = tensors[learned[0].name] if learned else np.float64(relation.sigma({}))
    left, right = (
        table * (np.sqrt(weights) / (sigma if end == noisy else 1))[:, None]
        for end, (table, weights) in enumerate(zip(tables, zeros.weights, strict=True))
    )
    ends, times = zeros.exceptions
    whole = np.float64(zeros.share) * ((left.T @ left) * (right.T @ right)).sum()
    squares = whole - (times * CellProducts()(left, right, *ends) ** 2).sum()
    normalizer = (zeros.counts(noisy) * pt.log(sigma * np.sqrt(2 * np.pi))).sum()
    return (np.float64(zeros.log_weight) - squares) / 2 - normalizer


def _over_tiles(
    relation: RelationModel, zeros: ImpliedZeros, tensors: Mapping[str, Any], tables: list[Any]
) -> Any:
    keywords, family = relation.keywords(tensors, rows_in(tensors), {}), relation.family
    (rows, cols), (ends, times) = map(np.flatnonzero, zeros.named), zeros.exceptions
    size = min(max(_TILE // len(cols), 1), len(rows))
    tiles = np.pad(rows, (0, -len(rows) % size), mode="edge").reshape(-1, size)
    counted = (np.arange(tiles.size) < len(rows)).reshape(tiles.shape) * zeros.share

    def logp(eta: Any, trials: Any, parameters: Any) -> Any:
        given = dict(zip(keywords, parameters, strict=True))
        given |= {"trials": trials} if family.uses_trials else {}
        return family.logp(pt.zeros_like(eta), eta, **given)

    def tile(left: Any, own: Any, counted: Any, right: Any, *parameters: Any) -> Any:
        trials = own[:, None] * zeros.weights[1][cols]
        return counted @ logp(left @ right.T, trials, parameters).sum(axis=1)

    by_tile = tables[0][tiles], pt.as_tensor(zeros.weights[0][tiles]), pt.as_tensor(counted)
    shared = [tables[1][cols], *keywords.values()]
    whole: Any = pytensor.scan(tile, list(by_tile), None, shared, return_updates=False)
    trials = pt.as_tensor(zeros.weights[0][ends[0]] * zeros.weights[1][ends[1]])
    excepted = logp(CellProducts()(*tables, *ends), trials, keywords.values())
    return whole.sum() - (times * excepted).sum()
