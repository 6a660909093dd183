"""Cut relations and feature tables into what training sees and what fold-in sees."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.data.cells import Cells
from pymc_cmf.data.labels import as_labels, locate
from pymc_cmf.data.readers.frames import column_arrays, indexed_by_label
from pymc_cmf.data.relation import Relation, as_relation
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.data.slopes import rows_with
from pymc_cmf.families import Ordinal
from pymc_cmf.features.bases import BasisSource
from pymc_cmf.features.codes import is_categorical
from pymc_cmf.features.table import _is_pair, feature_tables
from pymc_cmf.model.defaults import with_pattern


def subset(data: RelationData, mask: np.ndarray) -> Relation:
    """Keep the masked cells. The others become missing, even under absent="zero"."""
    return _with_cells(with_pattern(data), data.cells.take(mask))


def _with_cells(data: RelationData, cells: Cells) -> Relation:
    if isinstance(data.family, Ordinal):  # a rare level may have no training cell
        return as_relation(data.with_cells(cells, family=data.family.bind(data.cells.values)))
    return as_relation(data.with_cells(cells))


def new_ends(data: RelationData, entity: str, new: pd.Index) -> np.ndarray:
    """For each cell, the number of its ends that are among the new entities."""
    ends = zip(data.entities, data.cells.labels, data.cells.codes, strict=True)
    return np.sum([(locate(new, own) >= 0)[at] for kind, own, at in ends if kind == entity], axis=0)


def without_newcomers(data: RelationData, entity: str, new: pd.Index) -> Relation:
    """The relation as it was before the new entities existed."""
    if new_ends(data, entity, new).all():
        raise ValueError(
            f"{data.context}: all its cells belong to held-out {entity!r}, so none is left "
            "to train on. Hold out other entities, or leave the relation out."
        )
    return _restricted(with_pattern(data), data.cells, entity, new, keep_new=False)


def of_newcomers(
    data: RelationData, entity: str, new: pd.Index, allowed: Any = True
) -> list[Relation]:
    """The allowed cells that join a new entity to trained ones, as fold-in takes them."""
    cells = data.cells.take((new_ends(data, entity, new) == 1) & allowed)
    return [_restricted(data, cells, entity, new, keep_new=True)] if len(cells) else []


def _restricted(
    data: RelationData, cells: Cells, entity: str, new: pd.Index, *, keep_new: bool
) -> Relation:
    """Keep the labels and covariates of only the new entities, or of only the others."""
    if not (keep_new and data.entities.count(entity) > 1):  # a newcomer's partners are old
        ends = zip(data.entities, cells.labels, strict=True)
        kept = [((locate(new, own) >= 0) == keep_new) | (kind != entity) for kind, own in ends]
        cells = cells.keeping(kept)
    data = data.with_covariates(entity, lambda table: rows_with(table, entity, new, keep_new))
    return _with_cells(data, cells)


def _without_new_categories(frame: pd.DataFrame, trained: pd.DataFrame) -> pd.DataFrame:
    """Blank the categories that only held-out entities have, since fold-in refuses them."""
    frame = frame.copy(deep=False)
    for at, values in enumerate(column_arrays(frame)):
        if is_categorical(values):
            column = frame.iloc[:, at]
            frame.isetitem(at, column.where(column.isin(trained.iloc[:, at])))
    return frame


def divide_features(
    entity: str, features: Any, new: pd.Index, known: pd.Index | None = None
) -> tuple[Any, Any]:
    """The features of the trained entities, and those of the new ones or None."""
    context, old_parts, new_parts, found = f"features of {entity!r}", [], [], False
    for table in feature_tables(features):
        parts: list[Any]
        blank: Any
        if isinstance(table, BasisSource):
            source = table._labelled(entity, known)
            held = locate(new, source._frame.index) >= 0
            parts = [source._keeping(~held), source._with(source._frame[held])]
            blank = source._with(source._frame[:0].reindex(new))
        elif _is_pair(table):
            matrix, labels = sparse.csr_array(table[0]), as_labels(table[1], context)
            held = locate(new, labels) >= 0
            parts = [(matrix[np.flatnonzero(mask)], labels[mask]) for mask in (~held, held)]
            blank = sparse.csr_array((len(new), matrix.shape[1])), new
        else:
            frame = table.to_frame() if isinstance(table, pd.Series) else table
            frame = indexed_by_label(frame, entity, context, known)
            held = locate(new, as_labels(frame.index, context)) >= 0
            old, blank = frame[~held], frame[:0].reindex(new)
            parts = [old, _without_new_categories(frame, old)[held]]
        old_parts.append(parts[0])
        # Fold-in wants every training column, even from a table that has no new entity.
        new_parts.append(parts[1] if held.any() else blank)
        found |= bool(held.any())
    return old_parts or None, new_parts if found else None
