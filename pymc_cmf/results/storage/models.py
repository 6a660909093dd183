"""A model's specification: relations, labels, priors and features, with every default resolved."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from scipy import sparse

from pymc_cmf import priors
from pymc_cmf.data.amounts import Amount, ByCell, ByLabel, Constant
from pymc_cmf.data.cells import Cells
from pymc_cmf.data.features import FeatureEncoder
from pymc_cmf.data.relation import Relation
from pymc_cmf.families import Family
from pymc_cmf.results.storage.arrays import Entry, PoolReader, PoolWriter
from pymc_cmf.results.storage.families import (
    GivenFamilies,
    read_built_in,
    require_same,
    write_family,
)
from pymc_cmf.results.storage.values import (
    read_labels,
    read_value,
    write_value,
    write_value_or_text,
    write_values,
)
from pymc_cmf.schema.schema import Schema
from pymc_cmf.schema.specification import EntitySpec as EntitySettings
from pymc_cmf.schema.specification import RelationSpec as RelationSettings
from pymc_cmf.schema.specification import Specification

_OPTIONS = (
    "absent",
    "weight",
    "intercepts",
    "standardize",
    "private",
    "implicit_features",
    "directed",
)
_CELL_ARRAYS = ("rows", "cols", "values", "trials", "exposure")
_PRIORS: dict[str, Any] = {
    "normal_inverse_wishart": priors.NormalInverseWishart,
    "fixed_normal": priors.FixedNormal,
    "diagonal": priors.Diagonal,
    "spherical": priors.Spherical,
    "flat": priors.Flat,
}


def write_model(schema: Schema, pool: PoolWriter) -> Entry:
    specification = schema.specification
    relations = [
        _write_relation(settings.relation, pool)
        | {
            "family": write_family(schema.likelihoods[name], pool),
            "center": float(settings.center),
            "spread": float(settings.spread),
            "scaled": bool(settings.scaled),
            "has_offset": bool(settings.has_offset),
        }
        for name, settings in specification.relations.items()
    ]
    entities = [
        {"name": name} | _write_entity(settings, pool)
        for name, settings in specification.entities.items()
    ]
    return {"rank": specification.rank, "relations": relations, "entities": entities}


def read_model(entry: Entry, pool: PoolReader, given: GivenFamilies) -> Specification:
    return Specification(
        entry["rank"],
        {each["name"]: _read_settings(each, pool, given) for each in entry["relations"]},
        {each["name"]: _read_entity(each, pool) for each in entry["entities"]},
    )


def _read_settings(entry: Entry, pool: PoolReader, given: GivenFamilies) -> RelationSettings:
    name, family = entry["name"], entry["family"]
    if "custom" in family:
        relation = _read_relation(entry, given.find(name, family["custom"]["name"]), pool)
        fitted = relation.family.bind(relation.values)
        require_same(name, fitted, entry["spread"], family["custom"], pool)
    else:
        relation = _read_relation(entry, read_built_in(family["declared"], pool), pool)
        fitted = read_built_in(family["fitted"], pool)
    return RelationSettings(
        relation, fitted, entry["center"], entry["spread"], entry["scaled"], entry["has_offset"]
    )


def _write_relation(relation: Relation, pool: PoolWriter) -> Entry:
    context = f"a column name of relation {relation.name!r}"
    return {
        "name": relation.name,
        "rows": relation.rows,
        "cols": relation.cols,
        "options": {option: getattr(relation, option) for option in _OPTIONS},
        "family_was_given": relation._family_given,
        "source_columns": write_value_or_text(context, relation._source_columns, pool),
        "cells": _write_cells(relation._listed, pool),
        "zeros_in_row_order": relation._row_major,
        "zeros_are_unseen": relation._zeros_are_unseen,
        "amounts": {key: _write_amount(each, pool) for key, each in relation._amounts.items()},
    }


def _read_relation(entry: Entry, family: Family, pool: PoolReader) -> Relation:
    # Not through a constructor: the cells are already clean, and must keep their order.
    relation = Relation.__new__(Relation)
    relation._set_options(entry["name"], entry["rows"], entry["cols"], family, **entry["options"])
    vars(relation).update(
        _family_given=entry["family_was_given"],
        _source_columns=read_value(entry["source_columns"], pool),
        _listed=_read_cells(entry["cells"], pool),
        _row_major=entry["zeros_in_row_order"],
        _zeros_are_unseen=entry["zeros_are_unseen"],
        _amounts={key: _read_amount(each, pool) for key, each in entry["amounts"].items()},
    )
    return relation


def _write_cells(cells: Cells, pool: PoolWriter) -> Entry:
    arrays = {key: getattr(cells, key) for key in _CELL_ARRAYS}
    return {
        "row_labels": write_values(cells.row_labels, pool),
        "col_labels": write_values(cells.col_labels, pool),
        **{key: pool.put(array) for key, array in arrays.items() if array is not None},
    }


def _read_cells(entry: Entry, pool: PoolReader) -> Cells:
    labels = read_labels(entry["row_labels"], pool), read_labels(entry["col_labels"], pool)
    return Cells(*labels, **{key: pool.get(entry[key]) for key in _CELL_ARRAYS if key in entry})


def _write_amount(amount: Amount, pool: PoolWriter) -> Entry:
    if isinstance(amount, Constant):
        return {"by": "nothing", "value": write_value(amount.value, pool)}
    if isinstance(amount, ByCell):
        return {"by": "cell", "cells": _write_cells(amount.table, pool)}
    return {
        "by": ("row", "col")[amount.side],
        "labels": write_values(amount.labels, pool),
        "values": pool.put(amount.values),
    }


def _read_amount(entry: Entry, pool: PoolReader) -> Amount:
    if entry["by"] == "nothing":
        return Constant(read_value(entry["value"], pool))
    if entry["by"] == "cell":
        return ByCell(_read_cells(entry["cells"], pool))
    side = ("row", "col").index(entry["by"])
    return ByLabel(side, read_labels(entry["labels"], pool), pool.get(entry["values"]))


def _write_entity(settings: EntitySettings, pool: PoolWriter) -> Entry:
    prior, features = settings.prior, None
    name = next(name for name, kind in _PRIORS.items() if isinstance(prior, kind))
    options = {
        each.name: write_value(getattr(prior, each.name), pool) for each in fields(_PRIORS[name])
    }
    if settings.encoder is not None and (matrix := settings.features) is not None:
        features = {
            "encoding": settings.encoder.to_dict(),
            "shape": [int(size) for size in matrix.shape],
            **{key: pool.put(getattr(matrix, key)) for key in ("data", "indices", "indptr")},
        }
    return {
        "labels": write_values(settings.labels, pool),
        "prior": {"name": name, "options": options},
        "features": features,
    }


def _read_entity(entry: Entry, pool: PoolReader) -> EntitySettings:
    options = {key: read_value(each, pool) for key, each in entry["prior"]["options"].items()}
    labels, prior = read_labels(entry["labels"], pool), _PRIORS[entry["prior"]["name"]](**options)
    if (features := entry["features"]) is None:
        return EntitySettings(labels, prior)
    arrays = tuple(pool.get(features[key]) for key in ("data", "indices", "indptr"))
    matrix = sparse.csr_array(arrays, shape=tuple(features["shape"]))
    return EntitySettings(labels, prior, FeatureEncoder.from_dict(features["encoding"]), matrix)
