"""The features and covariates of new entities, in the encoding that training gave them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.data.labels import extend_labels, locate
from pymc_cmf.data.messages import examples, warn
from pymc_cmf.data.readers.frames import is_frame
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.data.slopes import label_tables, labels_in, rows_with
from pymc_cmf.features.encoder import FeatureTable, read_features
from pymc_cmf.features.smooth import Smooth
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import check_names
from pymc_cmf.model.time import smooths_of_time
from pymc_cmf.posterior.draws import TRAINED, Posterior


def feature_table(schema: Schema, entity: str, features: Any) -> FeatureTable | None:
    """Read a user's ``features=``, which must have the columns of training."""
    if isinstance(features, Mapping):
        check_names("features", features, "folded-in entity type", [entity])
        features = features.get(entity)
    if features is None:
        return None
    if (encoder := schema.specification.entities[entity].encoder) is None:
        raise ValueError(f"{entity!r} was fitted without features. Leave features= out.")
    return read_features(entity, features, trained=encoder.columns)


def features_of_times(schema: Schema, entity: str, labels: pd.Index) -> FeatureTable | None:
    """Derive new times' features from their labels, if training had only a `Smooth` of time."""
    encoder, timeline = schema.specification.entities[entity].encoder, schema.timelines.get(entity)
    if encoder is None or timeline is None or encoder.table_width:
        return None
    smooths = smooths_of_time(encoder, timeline.times)
    own = [Smooth(labels.to_series(name=basis.columns[0])) for _, basis in smooths]
    return feature_table(schema, entity, own) if len(own) == len(encoder.bases) else None


def encode_features(
    posterior: Posterior, entity: str, labels: pd.Index, table: FeatureTable | None
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the entities' design (label, column), and their leftover (label, group).

    A known entity that the table lacks keeps the features that it had.
    """
    spec = posterior.schema.specification.entities[entity]
    assert spec.encoder is not None
    positions = locate(posterior.labels[entity], labels)
    lacking = np.ones(len(labels), bool) if table is None else locate(table.labels, labels) < 0
    if len(unknown := labels[lacking & (positions < 0)]):
        warn(
            f"{entity!r} was fitted with features, and {len(unknown):,} new one(s) have none, so "
            f"they count as average: {examples(unknown)}. Pass their rows in features=, with NaN "
            "for what is not known."
        )
    kept, rest = np.flatnonzero(lacking & (positions >= 0)), np.ones(len(labels), bool)
    posterior.require_data("features", entity, positions[kept], "Pass them as features=")
    nothing = np.broadcast_to(0.0, (len(spec.labels), len(spec.encoder.group_names)))
    trained: Any = spec.features, nothing
    pieces = []
    for cohort, inside, rows in posterior.split(entity, positions[kept]) if len(kept) else ():
        own = trained if cohort.source == TRAINED else cohort.features
        if own is not None:  # a file of version 1 holds no newcomer's features
            pieces.append((kept[inside], own[0][rows[inside]], own[1][rows[inside]]))
            rest[kept[inside]] = False
    if rest.any():
        encoded = spec.encoder.encode_with_leftover(table, labels[rest])
        pieces.append((np.flatnonzero(rest), *encoded))
    places, designs, leftovers = zip(*pieces, strict=True)
    order = np.argsort(np.concatenate(places))
    design = sparse.csr_array(sparse.vstack(designs, format="csr"))
    return design[order], np.vstack(leftovers)[order]


def encode_covariates(
    posterior: Posterior, entity: str, labels: pd.Index, tables: Sequence[Any]
) -> dict[str, np.ndarray]:
    """The covariates (label, ...) of folded-in entities, by operand. Known ones keep theirs."""
    context, encoded = f"fold-in of {entity!r}", {}
    positions = locate(posterior.labels[entity], labels)
    for own in (own for own in posterior.schema.covariates.values() if own.entity == entity):
        table, had = posterior.covariates(own.name, positions.clip(0))
        had &= (positions >= 0) & ~posterior.lacks_data(entity, positions.clip(0))
        if not (tables or had.all()):
            known = positions[positions >= 0]
            posterior.require_data("covariates", entity, known, "Pass them as covariates=")
            raise ValueError(
                f"{context}: there are slopes on its covariates. Pass them as covariates=."
            )
        if tables and (read := ~had | (locate(labels_in(entity, tables), labels) >= 0)).any():
            before = table.copy()
            table[read] = own.coding.encode(f"{context}, covariates", tables, labels[read])
            changed = had & ~np.isclose(table, before).reshape(len(labels), -1).all(axis=1)
            if changed.any():
                raise ValueError(
                    f"{context}: the covariates of {examples(labels[changed])} differ from those "
                    "that the fit knows. Change them with update(), or leave them out."
                )
        encoded[own.name] = table
    return encoded


def with_covariates(data: RelationData, entity: str, tables: Sequence[Any]) -> RelationData:
    """Add the rows of ``tables`` to the covariates of an entity type, replacing older ones."""

    def merged(old: Any) -> Any:
        return label_tables(data.context, entity, [_with_rows(data.context, entity, old, tables)])[
            0
        ]

    return data.with_covariates(entity, merged) if tables else data


def _with_rows(context: str, entity: str, old: Any, tables: Sequence[Any]) -> Any:
    if not is_frame(old):
        alike = [
            each for each in tables if not is_frame(each) and each[0].shape[1] == old[0].shape[1]
        ]
        if len(alike) != 1:
            raise ValueError(
                f"{context}: the new covariates of {entity!r} need one sparse matrix of "
                f"{old[0].shape[1]:,} columns, as in training."
            )
        matrix, kept = rows_with(old, entity, labels := labels_in(entity, alike), keep=False)
        return sparse.vstack([matrix, alike[0][0]], format="csr"), extend_labels(kept, labels)[0]
    frames = [each for each in tables if is_frame(each) and each.columns.isin(old.columns).any()]
    new = pd.concat(frames, axis=1) if frames else pd.DataFrame()
    if len(missing := old.columns[~old.columns.isin(new.columns)]):
        raise ValueError(
            f"{context}: the new covariates of {entity!r} lack the column {missing[0]!r}. Give "
            "the same columns as in training."
        )
    new = new.loc[:, ~new.columns.duplicated()][old.columns]
    kept = rows_with(old, entity, labels_in(entity, [new]), keep=False)
    return pd.concat([each for each in (kept, new) if len(each)] or [old])
