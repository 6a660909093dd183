"""Draws of a sample of all that users read from a fit, for `diagnose` to judge."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pymc_cmf.data.labels import locate
from pymc_cmf.interpret.responses import Response, responses, summed
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.posterior.draws import Posterior

_NUMBERS, _FEWER_NUMBERS = 40, 30
_CANDIDATES = 4000  # random cells, among which the missing ones are found
_MOST_SLOPES = 4_000_000  # numbers in memory at once


def readings(posterior: Posterior, relation: RelationModel) -> dict[str, np.ndarray]:
    """Sample the quantities that users read, as (number, draw), keyed by their row's name."""
    rng, sampled = np.random.default_rng(0), relation.sampled
    observed = _some(rng, sampled.size, _NUMBERS)
    found = {"predictions": posterior.eta_of_cells(sampled, observed)}
    for name, ends in _unobserved(relation, rng):
        borrowed = rng.integers(sampled.size, size=len(ends[0]))
        covariates = {key: each[borrowed] for key, each in sampled.cells.covariates.items()}
        found[name] = posterior.eta(relation, ends, covariates)
    for name, numbers in _effects(posterior, relation, rng):
        found[name] = np.vstack([found[name], numbers]) if name in found else numbers
    # The effect of a constant covariate is NaN.
    known = {name: each[~np.isnan(each).all(axis=1)] for name, each in found.items()}
    return {f"{relation.name} {name}": each for name, each in known.items() if len(each)}


def _some(rng: np.random.Generator, count: int, most: int) -> np.ndarray:
    return rng.choice(count, min(count, most), replace=False)


def _unobserved(
    relation: RelationModel, rng: np.random.Generator
) -> Iterator[tuple[str, Sequence[np.ndarray]]]:
    """Missing cells of entities that have others, and cells of entities that have none."""
    data, ends = relation.data, range(len(relation.shape))
    if relation.zeros is None:
        has_cells = [relation.counts(end) > 0 for end in ends]
    else:
        has_cells = [locate(data.listed.labels[end], relation.labels[end]) >= 0 for end in ends]
    if relation.undirected:
        first, second = data.pair
        has_cells[first] = has_cells[second] = has_cells[first] | has_cells[second]

    def cells(among: Sequence[np.ndarray], count: int) -> list[np.ndarray]:
        return list(data.canonical([rng.choice(np.flatnonzero(each), count) for each in among]))

    if relation.count < np.prod([each.sum() for each in has_cells], dtype=float) or relation.zeros:
        candidates = cells(has_cells, _CANDIDATES)
        listed = pd.MultiIndex.from_arrays(relation.sampled.cells.ends)
        drawn = pd.MultiIndex.from_arrays(candidates)
        missing = ~drawn.isin(listed) & ~drawn.duplicated()
        if data.pair:
            missing &= candidates[data.pair[0]] != candidates[data.pair[1]]
        if len(at := np.flatnonzero(missing)[:_FEWER_NUMBERS]):
            name = "missing cells" if relation.zeros is None else "unlisted cells"
            yield name, [each[at] for each in candidates]
    for end in (end for end in ends if not has_cells[end].all()):
        among = [~each if at == end else each for at, each in enumerate(has_cells)]
        yield f"{relation.entities[end]} without cells", cells(among, _FEWER_NUMBERS)


def _effects(
    posterior: Posterior, relation: RelationModel, rng: np.random.Generator
) -> Iterator[tuple[str, np.ndarray]]:
    """Slopes and the effects of features: their averages over entities, and single entities'.

    A covariate that acts through both is judged by their sum, which is what `Fit.slopes` reports.
    """
    found: dict[tuple[str, object], Response] = {}
    for of in (None, *range(len(relation.entities))):
        for each in responses(posterior.schema, relation, of):
            sloped = any(each.terms[0].operands.get(each.axis) is c for c in relation.covariates)
            kind = "slopes" if sloped else f"effects of {relation.entities[each.axis]} features"
            found[kind, each.terms[0]] = each
    varying = {(r.axis, name) for r in found.values() if r.by is not None for name in r.names}
    for (kind, _), each in found.items():
        keys = [(each.axis, name) for name in each.names]
        if each.by is None and not (keys := [key for key in keys if key not in varying]):
            continue
        count = 1 if each.by is None else relation.shape[each.by]
        at = _some(rng, count, np.clip(_MOST_SLOPES // (posterior.count * len(keys)), 1, _NUMBERS))
        group = [r for r in found.values() if r.axis == each.axis and r.by in (each.by, None)]
        slopes = summed(group, keys, posterior.draws, posterior.lookup(), at)  # (draw, entity, key)
        yield kind, slopes[..., _some(rng, slopes.shape[2], _NUMBERS)].mean(axis=1).T
        if each.by is not None:
            single = slopes.reshape(posterior.count, -1).T
            name = f"{kind} by {relation.entities[each.by]}"
            yield name, single[_some(rng, len(single), _FEWER_NUMBERS)]
