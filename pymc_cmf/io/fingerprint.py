"""Marks by which a checkpoint or a saved file recognises the model that it was made from."""

from __future__ import annotations

import hashlib
import json
from dataclasses import fields
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_cmf.data.cells import cell_keys
from pymc_cmf.data.left_out import LeftOut
from pymc_cmf.families import Family
from pymc_cmf.io.codec import encode
from pymc_cmf.io.records import KINDS
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema

# A change of nearly anything else changes this too, so it is named only if it alone differs.
REST = "the priors of the terms, or the starting point (initvals, or the fit that is extended)"


def signature(family: Family, unit: float, values: Any, trials: Any) -> dict[str, Any]:
    """Describe a family by its outline and its log densities (2 * value,) at fixed points.

    Saved files hold these, so the points at which they are taken must never change.
    """
    parameters = family.parameters(unit)
    given = {key: np.full(each.size or (), 1.25 * each.median) for key, each in parameters.items()}
    if trials is not None:
        given["trials"] = np.tile(trials, 2)
    keywords = {key: pt.constant(each, dtype="float64") for key, each in given.items()}
    value, eta = np.tile(values, 2), np.repeat([0.0, 0.75], len(values))
    density = family.logp(pt.constant(value), pt.constant(eta), **keywords)
    with np.errstate(all="ignore"):
        densities = np.asarray(density.eval(mode="FAST_COMPILE"), dtype=float)
    outline = {"name": family.name, "discrete": family.discrete, "trials": family.uses_trials}
    probes = {"values": values, "value_trials": trials, "densities": densities}
    return outline | {"parameters": parameters} | probes


def own_signature(relation: RelationModel) -> dict[str, Any] | None:
    """Return the `signature` of a relation's family if it is the user's code, or else None."""
    if type(relation.family) in KINDS:
        return None
    if isinstance(relation.cells, LeftOut):  # Any values serve, even outside the support.
        trials = np.full(5, 9.0) if relation.family.uses_trials else None
        return signature(relation.family, relation.unit, np.array([0, 0.5, 1, 2, 7]), trials)
    cells, at = relation.cells, relation.probes
    trials = None if cells.trials is None else cells.trials[at]
    return signature(relation.family, relation.unit, cells.values[at], trials)


def _digest(value: Any) -> str:
    def put(array: np.ndarray) -> str:
        return hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view("u1").data).hexdigest()

    return hashlib.sha256(json.dumps(encode(value, put)).encode()).hexdigest()


def fingerprints(schema: Schema, start: Any) -> dict[str, str]:
    """One digest for each thing that a message can name. The order of cells has no effect."""
    found: dict[str, Any] = {"rank": schema.rank, "the order of the relations": [*schema.relations]}
    specification, rest = schema.specification, [start]
    for name, relation in schema.relations.items():
        if own := own_signature(relation):
            own["densities"] = [f"{each:.6g}" for each in own["densities"]]
        found[f"the family of {name!r}"] = own or relation.family
        found[f"the cells of {name!r}"] = _cells_of(relation)
        if relation.zeros is not None:
            gaps = np.sort(cell_keys(relation.zeros.gaps, relation.shape))
            found[f"the zeros of {name!r}"] = relation.zeros.weights, relation.zeros.offsets, gaps
        layout = "listed", "amounts", "source_columns", "amount_columns", "family", "family_given"
        unused = "slopes", "absent_given", "filled", "had_blanks"
        found[f"the options of {name!r}"] = _without(relation.data, *unused, *layout)
        # Encoded, since the user's tables may list their rows in any order.
        found[f"the covariates of {name!r}"] = [each.table for each in relation.covariates]
        rest.append(_without(specification.relations[name], "data", "family", "bend"))
    for name, entity in specification.entities.items():
        found[f"the labels of {name!r}"] = entity.labels
        found[f"the prior of {name!r}"] = entity.prior
        found[f"the features of {name!r}"] = _without(entity, "labels", "prior")
    return {key: _digest(each) for key, each in (found | {REST: rest}).items()}


def _cells_of(relation: RelationModel) -> Any:
    if relation.stored is not None:
        return sum(relation.stored.source.checksums) % 2**64
    return _without(relation.cells, "places")


def _without(record: Any, *names: str) -> list[Any]:
    return [getattr(record, each.name) for each in fields(record) if each.name not in names]
