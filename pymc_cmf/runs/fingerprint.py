"""Digests by which a checkpoint recognises the model that it was made from."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from pymc_cmf.schema.schema import Schema


def _digest(*items: Any) -> str:
    digest = hashlib.sha256()
    for item in items:
        is_array = isinstance(item, np.ndarray)
        digest.update(np.ascontiguousarray(item, float).data if is_array else repr(item).encode())
        digest.update(b"|")
    return digest.hexdigest()


def fingerprints(schema: Schema) -> dict[str, str]:
    """One digest for each thing that a message can name."""
    found = {
        "rank": _digest(schema.rank),
        "the order of the relations": _digest(list(schema.likelihoods)),
    }
    for name, each in schema.likelihoods.items():
        cells, relation = each.cells, each.relation
        found[f"the cells of {name!r}"] = _digest(
            *cells.ends, cells.values, cells.trials, cells.log_exposure
        )
        options = relation.weight, relation.intercepts, relation.standardize, relation.private
        structure = each.entities, relation.directed, relation.implicit_features, each.scale
        found[f"the options of {name!r}"] = _digest(
            each.family, dict(each.parameters), options, structure
        )
    for name, entity in schema.specification.entities.items():
        found[f"the labels of {name!r}"] = _digest([str(label) for label in entity.labels])
        found[f"the prior of {name!r}"] = _digest(
            type(entity.prior).__name__, *vars(entity.prior).values()
        )
        if (features := schema.features[name]) is not None:
            matrix = features.matrix
            entries = matrix.indptr, matrix.indices, matrix.data, features.groups
            found[f"the features of {name!r}"] = _digest(*entries)
    return found
