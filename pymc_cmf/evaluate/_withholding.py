"""Cut relations and feature tables into what training sees and what fold-in sees."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.data.cells import Cells
from pymc_cmf.data.feature_codes import is_categorical
from pymc_cmf.data.feature_table import _is_pair
from pymc_cmf.data.frames import column_arrays, indexed_by_label
from pymc_cmf.data.labels import as_labels, locate
from pymc_cmf.data.relation import Relation
from pymc_cmf.families import Ordinal


def subset(relation: Relation, mask: np.ndarray) -> Relation:
    """Only the masked cells. The others are missing, even under absent="zero"."""
    return _with_cells(relation, relation._observed.take(mask))


def _with_cells(relation: Relation, cells: Cells) -> Relation:
    if isinstance(relation.family, Ordinal):  # a rare level may have no training cell
        return relation._with_cells(cells, family=relation.family.bind(relation.values))
    return relation._with_cells(cells)


def new_ends(relation: Relation, entity: str, new: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the cells whose row, and whose column, is one of the new entities."""
    cells = relation._observed
    rows = (locate(new, cells.row_labels) >= 0) & (relation.rows == entity)
    cols = (locate(new, cells.col_labels) >= 0) & (relation.cols == entity)
    return rows[cells.rows], cols[cells.cols]


def without_newcomers(relation: Relation, entity: str, new: pd.Index) -> Relation:
    """The relation as it was before the new entities existed."""
    rows, cols = new_ends(relation, entity, new)
    if (rows | cols).all():
        raise ValueError(
            f"{relation._context}: all its cells belong to held-out {entity!r}, so none is left "
            "to train on. Hold out other entities, or leave the relation out."
        )
    cells = relation._observed.take(~(rows | cols))
    return _with_cells(relation, _keep_labels(relation, cells, entity, new, keep_new=False))


def of_newcomers(
    relation: Relation, entity: str, new: pd.Index, allowed: Any = True
) -> list[Relation]:
    """The allowed cells that join a new entity to a trained one, as fold-in takes them."""
    rows, cols = new_ends(relation, entity, new)
    cells = relation._observed.take((rows ^ cols) & allowed)
    if len(cells) == 0:
        return []
    if relation.rows != relation.cols:
        cells = _keep_labels(relation, cells, entity, new, keep_new=True)
    return [_with_cells(relation, cells)]


def _keep_labels(
    relation: Relation, cells: Cells, entity: str, new: pd.Index, *, keep_new: bool
) -> Cells:
    for end, labels in (("rows", "row_labels"), ("cols", "col_labels")):
        if getattr(relation, end) == entity:
            keep = (locate(new, getattr(cells, labels)) >= 0) == keep_new
            changes = {
                labels: getattr(cells, labels)[keep],
                end: (np.cumsum(keep) - 1)[getattr(cells, end)],
            }
            cells = replace(cells, **changes)
    return cells


def feature_tables(features: Any) -> list[Any]:
    """The one or more tables that describe an entity type."""
    if features is None:
        return []
    several = isinstance(features, list | tuple) and not _is_pair(features)
    return list(features) if several else [features]


def _without_new_categories(frame: pd.DataFrame, trained: pd.DataFrame) -> pd.DataFrame:
    """A category that only held-out entities have becomes a gap, since fold-in refuses it."""
    frame = frame.copy(deep=False)
    for at, values in enumerate(column_arrays(frame)):
        if is_categorical(values):
            column = frame.iloc[:, at]
            frame.isetitem(at, column.where(column.isin(trained.iloc[:, at])))
    return frame


def divide_features(entity: str, features: Any, new: pd.Index) -> tuple[Any, Any]:
    """The features of the trained entities, and those of the new ones or None."""
    context, old_parts, new_parts, found = f"features of {entity!r}", [], [], False
    for table in feature_tables(features):
        parts: list[Any]
        if _is_pair(table):
            matrix, labels = sparse.csr_array(table[0]), as_labels(table[1], context)
            held = locate(new, labels) >= 0
            parts = [(matrix[np.flatnonzero(mask)], labels[mask]) for mask in (~held, held)]
            blank: Any = sparse.csr_array((len(new), matrix.shape[1])), new
        else:
            frame = table.to_frame() if isinstance(table, pd.Series) else table
            frame = indexed_by_label(frame, entity, context)
            held = locate(new, as_labels(frame.index, context)) >= 0
            old, blank = frame[~held], frame[:0].reindex(new)
            parts = [old, _without_new_categories(frame, old)[held]]
        old_parts.append(parts[0])
        # Fold-in wants every training column, even from a table that has no new entity.
        new_parts.append(parts[1] if held.any() else blank)
        found |= bool(held.any())
    return old_parts or None, new_parts if found else None
