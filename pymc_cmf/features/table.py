"""Read the tables that describe the entities of one type."""

from collections import Counter
from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.data.label_types import unique_labels
from pymc_cmf.data.labels import join_labels, locate
from pymc_cmf.data.messages import examples, show
from pymc_cmf.data.readers.frames import column_arrays, indexed_by_label, is_frame, stored_entries
from pymc_cmf.data.readers.values import as_numbers
from pymc_cmf.features.bases import BasisSource


@dataclass(frozen=True, eq=False)
class Column:
    """A dense column as the user gave it: only the encoder knows how to read its values."""

    name: str
    group: str | None  # from the top level of MultiIndex columns
    values: Any
    labels: pd.Index
    rows: np.ndarray  # for each label of the FeatureTable, its position in `values`, or -1
    table: int = 0  # its table's place in the list


@dataclass(frozen=True, eq=False)
class SparseBlock:
    """Sparse columns that come from one table and belong to one group."""

    name: str
    group: str | None
    columns: tuple[str, ...]
    values: sparse.csr_array
    labels: pd.Index
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class FeatureTable:
    """The features of an entity type, with unique `labels`, not yet encoded."""

    labels: pd.Index
    columns: tuple[Column, ...]
    blocks: tuple[SparseBlock, ...]
    bases: tuple[BasisSource, ...] = ()


def read_features(
    entity: str, table: Any, known: pd.Index | None = None, trained: Container[str] = ()
) -> FeatureTable:
    """Read a frame indexed by label, a (sparse matrix, labels) pair, a basis, or a list of these.

    The relations' `known` labels, or the columns that a fit was `trained` on, tell ids from data.
    """
    context = f"features of {entity!r}"
    tables = feature_tables(table)
    parts: list[Column | SparseBlock] = []
    sources, bases = {}, []
    for number, one in enumerate(tables, 1):
        if isinstance(one, BasisSource):
            bases.append(one._labelled(entity, known))
            if bases[-1]._frame.empty:
                raise ValueError(f"{context}: {one!r} has no rows or no columns. Leave it out.")
            sources[f"feature table {number}"] = bases[-1]._frame.index
            continue
        n_unnamed = sum(isinstance(part, SparseBlock) and part.group is None for part in parts)
        block_name = f"sparse_{n_unnamed + 1}" if n_unnamed else "sparse"
        one = one.to_frame() if isinstance(one, pd.Series) else one
        if is_frame(one):
            one = indexed_by_label(one, entity, context, known, trained)
        found = _read_table(context, one, block_name)
        if not found or len(found[0].labels) == 0:
            raise ValueError(f"{context}: a table has no rows or no columns. Leave it out.")
        sources[f"feature table {number}"] = found[0].labels
        parts += [replace(x, table=number) if isinstance(x, Column) else x for x in found]
    if not sources:
        raise ValueError(f"{context}: the list of tables is empty. Leave it out.")
    labels = next(iter(sources.values()))
    if len(tables) > 1:
        labels = join_labels(entity, sources)
        rows = {id(own): locate(own, labels) for own in sources.values()}
        parts = [replace(part, rows=rows[id(part.labels)]) for part in parts]
    columns = tuple(part for part in parts if isinstance(part, Column))
    blocks = tuple(part for part in parts if isinstance(part, SparseBlock))
    counts = Counter([c.name for c in columns] + [name for b in blocks for name in b.columns])
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise ValueError(f"{context}: duplicate columns: {examples(repeated)}. Rename them.")
    return FeatureTable(labels, columns, blocks, tuple(bases))


def feature_tables(features: Any) -> list[Any]:
    """The one or more tables that describe an entity type."""
    if features is None:
        return []
    several = isinstance(features, list | tuple) and not _is_pair(features)
    return list(features) if several else [features]


def _is_pair(table: Any) -> bool:
    if not isinstance(table, list | tuple) or len(table) != 2:
        return False
    return sparse.issparse(table[0]) and not (sparse.issparse(table[1]) or is_frame(table[1]))


def _read_table(context: str, table: Any, block_name: str) -> list[Column | SparseBlock]:
    if is_frame(table):
        return _read_frame(context, table, block_name)
    if not _is_pair(table):
        raise ValueError(
            f"{context}: expected a DataFrame indexed by label, a (sparse matrix, labels) pair, a "
            f"Smooth, a Similarity, or a list of these, got {type(table).__name__}. Features need "
            "labels to be joined by."
        )
    matrix, labels = table[0], unique_labels(table[1], context)
    if matrix.ndim != 2 or matrix.shape[0] != len(labels):
        raise ValueError(
            f"{context}: got {len(labels)} labels for a sparse matrix of shape {matrix.shape}. "
            "Give one label per row."
        )
    names = [f"{block_name}[{j}]" for j in range(matrix.shape[1])]
    return [_block(context, block_name, None, names, matrix, labels)] if names else []


def _read_frame(context: str, frame: pd.DataFrame, block_name: str) -> list[Column | SparseBlock]:
    labels = unique_labels(frame.index, context)
    rows = np.arange(len(labels))
    nested = frame.columns.nlevels > 1
    parts: list[Column | SparseBlock] = []
    sparse_columns: dict[str | None, list[tuple[str, Any]]] = {}
    for key, values in zip(frame.columns.tolist(), column_arrays(frame), strict=True):
        name, group = (":".join(map(str, key)), str(key[0])) if nested else (str(key), None)
        if isinstance(values, pd.arrays.SparseArray):
            sparse_columns.setdefault(group, []).append((name, values))
        else:
            parts.append(Column(name, group, values.copy(), labels, rows))
    for group, named in sparse_columns.items():
        matrix = stored_entries([values for _, values in named], len(labels), context)
        names = [name for name, _ in named]
        parts.append(_block(context, group or block_name, group, names, matrix, labels))
    return parts


def _block(
    context: str, name: str, group: str | None, names: list[str], matrix: Any, labels: pd.Index
) -> SparseBlock:
    stored = matrix.tocoo()

    def where(at: int) -> str:
        return f"label {show(labels[stored.row[at]])}, column {names[stored.col[at]]!r}"

    data = as_numbers(stored.data, context, where)
    if (gaps := np.isnan(data)).any():
        raise ValueError(
            f"{context}: sparse columns cannot have gaps, but hold {gaps.sum()} NaN, such as at "
            f"{where(int(gaps.argmax()))}. Make those columns dense, or fill them with 0."
        )
    values = sparse.csr_array((data, (stored.row, stored.col)), shape=stored.shape)
    if values.nnz < len(data):
        raise ValueError(
            f"{context}: the sparse matrix has duplicate entries. Call sum_duplicates() on it if "
            "they are meant to add up."
        )
    values.eliminate_zeros()
    return SparseBlock(name, group, tuple(names), values, labels, np.arange(len(labels)))
