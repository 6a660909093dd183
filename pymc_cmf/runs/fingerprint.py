"""Marks by which a checkpoint or a saved file recognises the model that it was made from."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_cmf.families import Family
from pymc_cmf.families.registry import BUILT_IN
from pymc_cmf.schema.schema import Schema


def is_users_own(family: Family) -> bool:
    return type(family) not in BUILT_IN.values()


def sample_densities(
    family: Family, spread: float, values: np.ndarray, trials: np.ndarray | None
) -> np.ndarray:
    """Log densities (2 * value,) that tell one family's code from another's.

    Saved files hold these, so the points at which they are taken must never change.
    """
    given = {
        key: np.full(each.size or (), 1.25 * each.median)
        for key, each in family.parameters(spread).items()
    }
    if trials is not None:
        given["trials"] = np.tile(trials, 2)
    keywords = {key: pt.constant(each, dtype="float64") for key, each in given.items()}
    value, eta = np.tile(values, 2), np.repeat([0.0, 0.75], len(values))
    density = family.logp(pt.constant(value), pt.constant(eta), **keywords)
    with np.errstate(all="ignore"):
        return np.asarray(density.eval(mode="FAST_COMPILE"), dtype=float)


def digest(*items: Any) -> str:
    found = hashlib.sha256()
    for item in items:
        is_array = isinstance(item, np.ndarray)
        found.update(np.ascontiguousarray(item, float).data if is_array else repr(item).encode())
        found.update(b"|")
    return found.hexdigest()


def fingerprints(schema: Schema) -> dict[str, str]:
    """One digest for each thing that a message can name."""
    found = {
        "rank": digest(schema.rank),
        "the order of the relations": digest(list(schema.likelihoods)),
    }
    for name, each in schema.likelihoods.items():
        cells, relation = each.cells, each.relation
        found[f"the cells of {name!r}"] = digest(
            *cells.ends, cells.values, cells.trials, cells.log_exposure
        )
        options = relation.weight, relation.intercepts, relation.standardize, relation.private
        structure = each.entities, relation.directed, relation.implicit_features, each.scale
        found[f"the options of {name!r}"] = digest(dict(each.parameters), options, structure)
        family: Any = each.family
        if is_users_own(family):
            trials = None if cells.trials is None else cells.trials[each.probes]
            densities = sample_densities(family, each.spread, cells.values[each.probes], trials)
            family = family.name, [f"{density:.6g}" for density in densities]
        found[f"the family of {name!r}"] = digest(family)
    for name, entity in schema.specification.entities.items():
        found[f"the labels of {name!r}"] = digest([str(label) for label in entity.labels])
        found[f"the prior of {name!r}"] = digest(
            type(entity.prior).__name__, *vars(entity.prior).values()
        )
        if (features := schema.features[name]) is not None:
            matrix = features.matrix
            entries = matrix.indptr, matrix.indices, matrix.data, features.groups
            found[f"the features of {name!r}"] = digest(*entries)
    return found
