"""Write factors into an AnnData or a MuData, by name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.messages import examples, warn
from pymc_cmf.data.readers.annotated import is_anndata, is_mudata, modalities, require_unique_names
from pymc_cmf.interpret.explained import variance_explained
from pymc_cmf.posterior.record import FitRecord

SCORES, LOADINGS, SUMMARY = "X_cmf", "cmf_loadings", "cmf"


def annotate(
    record: FitRecord,
    data: Any,
    entity: str,
    relation: str | None,
    offsets: Mapping[str, Any] | None,
) -> None:
    """Nothing is written until all is known, so an error leaves ``data`` as it was."""
    several = is_mudata(data)
    if not (several or is_anndata(data)):
        raise ValueError(f"annotate takes an AnnData or a MuData, not a {type(data).__name__}.")
    partners = _partners(record, entity)
    if relation is not None and (several or relation not in partners):
        raise ValueError(
            f"annotate: relation= is for an AnnData, and one of {examples(partners, 10)}."
        )
    scores, tables = _means(record, entity), modalities("annotate", data) if several else {"": data}
    for name, each in tables.items():
        require_unique_names(f"annotate, modality {name!r}" if name else "annotate", each)
    names = data.obs_names.append([each.obs_names for each in tables.values()]).unique()
    if len(unknown := names.difference(scores.index)) == len(names):
        raise ValueError(
            f"annotate: none of the obs_names, such as {examples(names)}, is a known {entity!r}, "
            f"such as {examples(scores.index)}. Name the entity type of the observations."
        )
    loadings = {}
    for name, own in _variable_types(record, partners, tables, relation).items():
        each = tables[name]
        found = scores.iloc[:0] if own is None else _means(record, own)
        loadings[name] = found.reindex(each.var_names)
    explained = variance_explained(record, 0.9, False, offsets).iloc[:-1]
    summary = {
        "entity": entity,
        "dimensions": np.array(scores.columns, dtype=object),
        "stability": record.interpretation.stability.copy(),
        "variance_explained": _plain(explained["mean"]),
    }
    if len(unknown):
        warn(
            f"annotate: {len(unknown)} observation(s), such as {examples(unknown)}, were not "
            f"fitted, so their {SCORES} is NaN. Fold them in, or drop them before finding "
            "neighbours."
        )
    written = [(each, loadings[name].to_numpy(copy=True)) for name, each in tables.items()]
    if several:
        written.append((data, _joined(data, loadings, scores.shape[1])))
    for each, own_loadings in written:
        each.obsm[SCORES] = scores.reindex(each.obs_names).to_numpy(copy=True)
        each.varm[LOADINGS], each.uns[SUMMARY] = own_loadings, dict(summary)


def _means(record: FitRecord, entity: str) -> pd.DataFrame:
    """Indexed by text, as the names of an AnnData are."""
    labels, found = record.labels(entity), record.interpretation
    chunks = found.rows(record.posterior, entity, np.arange(len(labels)))
    means = np.concatenate([rows.mean(axis=0) for rows in chunks])
    return pd.DataFrame(means, labels.map(str), found.names)


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    """With text as objects, which every release of anndata can write."""
    index, columns = (pd.Index(list(axis), dtype=object) for axis in table.axes)
    return pd.DataFrame(table.to_numpy(), index, columns)


def _partners(record: FitRecord, entity: str) -> dict[str, str]:
    """By relation, the other type of each matrix that the entity type is in."""
    record.schema.entity_parts(entity)
    return {
        name: each.entities[1 - each.entities.index(entity)]
        for name, each in record.schema.relations.items()
        if len(each.entities) == 2 and entity in each.entities
    }


def _variable_types(
    record: FitRecord, partners: Mapping[str, str], tables: Mapping[str, Any], relation: str | None
) -> dict[str, str | None]:
    """By modality, the entity type of its variables, or None if it was not fitted."""

    def shared(name: str, entity: str) -> int:
        return int(tables[name].var_names.isin(record.labels(entity).map(str)).sum())

    found = {}
    for name, each in tables.items():
        # A relation belongs to the modality of its name, or to the one with most of its labels.
        free = {
            key: entity
            for key, entity in partners.items()
            if key not in tables and shared(name, entity) == max(shared(n, entity) for n in tables)
        }
        found[name] = partners.get(relation or name) or _best_partner(record, free, each.var_names)
    return found


def _best_partner(record: FitRecord, partners: Mapping[str, str], names: pd.Index) -> str | None:
    """The one type that has the most of these variables. A few proteins are named as genes."""
    shared = {n: names.isin(record.labels(each).map(str)).sum() for n, each in partners.items()}
    most = max([1, *shared.values()])
    found = {name: entity for name, entity in partners.items() if shared[name] == most}
    if len(set(found.values())) > 1:
        raise ValueError(
            f"annotate: the relations {examples(found, 10)} have as many of these variables. "
            "For an AnnData, choose one with relation=. In a MuData, name each modality like its "
            "relation."
        )
    if not found:
        warn(f"annotate: no variable, such as {examples(names)}, was fitted. {LOADINGS} is NaN.")
    return next(iter(found.values()), None)


def _joined(mdata: Any, loadings: Mapping[str, pd.DataFrame], width: int) -> np.ndarray:
    """On the MuData's own axis. That may be stale, and modalities may share names."""
    joined = np.full((len(mdata.var_names), width), np.nan)
    for name in (name for name in loadings if name in mdata.varmap):
        own = np.ravel(mdata.varmap[name]) > 0
        joined[own] = loadings[name].reindex(mdata.var_names[own])
    return joined
