"""Read a table that has an axis for each end: a frame, DataArray, array or sparse matrix."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_cmf.data.cells import Cells, cell_keys, check_distinct, describe_cell, end_names, seal
from pymc_cmf.data.label_types import unique_labels
from pymc_cmf.data.readers.column_types import read_cells_by_column, read_columns
from pymc_cmf.data.readers.frames import (
    as_column,
    as_matrix_frame,
    column_arrays,
    is_frame,
    stored_entries,
)
from pymc_cmf.data.readers.values import as_numbers
from pymc_cmf.families.mixed import Mixed

Labels = tuple[pd.Index, ...]


@dataclass(frozen=True, eq=False)
class LabelledMatrix:
    """An array or a sparse matrix, with labels that need no guessing."""

    values: Any
    rows: pd.Index
    cols: pd.Index


def is_sparse(matrix: Any) -> bool:
    """Tell whether `matrix` is SciPy sparse, or a frame of nothing but sparse columns."""
    if isinstance(matrix, pd.DataFrame) and matrix.shape[1]:
        return all(isinstance(dtype, pd.SparseDtype) for dtype in matrix.dtypes)
    return sparse.issparse(matrix.values if isinstance(matrix, LabelledMatrix) else matrix)


def has_labels(matrix: Any) -> bool:
    """Tell whether `matrix` names its rows and columns."""
    return is_frame(matrix) or (isinstance(matrix, xr.DataArray) and bool(matrix.indexes))


def read_wide(
    context: str, matrix: Any, entities: tuple[str, ...], *, keep_nan: bool, repeats: bool = False
) -> Cells:
    """List the cells of a table in row-major order; of a sparse one, only those stored."""
    matrix, labels = _labelled(context, matrix, entities)
    if not is_sparse(matrix):
        return _dense_cells(labels, _dense_values(context, matrix, labels), keep_nan)
    cells = _stored_cells(context, matrix, labels, repeats)
    return cells if keep_nan else cells.take(~np.isnan(cells.values))


def read_mixed(
    context: str, matrix: Any, entities: tuple[str, ...], asked: Any
) -> tuple[Cells, Mixed]:
    """The cells of a matrix that has a family for each column, and those families."""
    matrix, labels = _labelled(context, matrix, entities)
    if is_sparse(matrix):
        cells = _stored_cells(context, matrix, labels, False)
        return read_cells_by_column(context, asked, cells, cells.values)
    arrays = column_arrays(matrix) if is_frame(matrix) else list(map(as_column, matrix.T))
    rows = [np.arange(len(labels[0]))] * len(arrays)
    family, columns = read_columns(context, asked, labels[1], arrays, rows)
    return _dense_cells(labels, np.reshape(columns, matrix.shape[::-1]).T, False), family


def _labelled(context: str, matrix: Any, entities: tuple[str, ...]) -> tuple[Any, Labels]:
    """The values with their axes in the order of the ends, and the labels of each axis."""
    ends = end_names(*entities)
    if isinstance(matrix, LabelledMatrix):
        matrix, axes = matrix.values, [matrix.rows, matrix.cols]
    elif is_frame(matrix) and len(ends) == 2:
        if set(ends) <= set(matrix.columns):
            raise ValueError(
                f"{context}: a table with the columns {ends[0]!r} and {ends[1]!r} lists one cell "
                "per row. Use Relation.from_long, or pivot the table."
            )
        matrix = as_matrix_frame(matrix, entities[0], context)
        if matrix.index.name == ends[1] or matrix.columns.name == ends[0]:
            raise ValueError(
                f"{context}: the table's axes are named {matrix.index.name!r} and "
                f"{matrix.columns.name!r}, but rows={entities[0]!r} and cols={entities[1]!r}. "
                "Transpose it with .T, or swap rows= and cols=."
            )
        axes = matrix.axes
    else:
        matrix, axes = _array_and_axes(context, matrix, ends)
    nouns = ("rows", "columns") if len(ends) == 2 else map(repr, ends)
    return matrix, tuple(
        unique_labels(a, f"{context}, {n}") for a, n in zip(axes, nouns, strict=True)
    )


def _array_and_axes(context: str, array: Any, ends: tuple[str, ...]) -> tuple[Any, list[Any]]:
    """Return an array and each axis's labels. A DataArray's dims are matched to ends by name."""
    given = type(array).__name__
    if isinstance(array, list | tuple):
        array = np.array(array, dtype=object)
    usable = isinstance(array, np.ndarray | xr.DataArray) or sparse.issparse(array)
    if not usable or array.ndim != len(ends):
        matrices = ", or a two-dimensional DataFrame or sparse matrix" * (len(ends) == 2)
        wanted = f"a DataArray or array with {len(ends)} axes{matrices}"
        raise ValueError(
            f"{context}: its ends are {ends}, so it takes {wanted}; got {given}"
            f"{f' of shape {array.shape}' if usable else ''}. For a table with one row per cell, "
            "use Relation.from_long or from_tensor."
        )
    if not isinstance(array, xr.DataArray):
        return array, [np.arange(size) for size in array.shape]
    if any(dim in ends and dim != end for dim, end in zip(array.dims, ends, strict=True)):
        if len(ends) > 2 and set(array.dims) != set(ends):
            raise ValueError(
                f"{context}: the array's dims {array.dims} do not match the ends {ends}. Rename "
                "the dims after the ends, or list the entity types in their order."
            )
        array = array.T if len(ends) == 2 else array.transpose(*ends)
    return array.to_numpy(), [array.get_index(dim) for dim in array.dims]


def _stored_cells(context: str, matrix: Any, labels: Labels, repeats: bool) -> Cells:
    if isinstance(matrix, pd.DataFrame):
        matrix = stored_entries(column_arrays(matrix), len(matrix), context)
    stored = matrix.tocoo()
    order = np.argsort(cell_keys((stored.row, stored.col), stored.shape), kind="stable")
    i, j = seal(stored.row[order]), seal(stored.col[order])
    values = as_numbers(stored.data[order], context, lambda at: _describe(labels, (i[at], j[at])))
    cells = Cells(labels, (i, j), seal(values))
    if not repeats:
        check_distinct(context, cells)
    return cells


def _dense_cells(labels: Labels, values: np.ndarray, keep_nan: bool) -> Cells:
    listed = np.ones(values.shape, dtype=bool) if keep_nan else ~np.isnan(values)
    return Cells(labels, np.nonzero(listed), seal(values[listed]))


def _dense_values(context: str, array: Any, labels: Labels) -> np.ndarray:
    def cell(at: int, col: int | None = None) -> str:
        return _describe(labels, np.unravel_index(at, array.shape) if col is None else (at, col))

    if isinstance(array, pd.DataFrame):
        if not all(isinstance(d, np.dtype) and d.kind in "biuf" for d in set(array.dtypes)):
            values = np.empty(array.shape)
            for j, column in enumerate(column_arrays(array)):
                values[:, j] = as_numbers(column, context, partial(cell, col=j))
            return values
        array = array.to_numpy(dtype=np.float64)
    if np.ma.isMaskedArray(array) and array.dtype.kind in "biuf":
        array = np.ma.filled(array.astype(np.float64), np.nan)
    flat = array.ravel() if np.ma.isMaskedArray(array) else np.asarray(array).ravel()
    return as_numbers(flat, context, cell).reshape(array.shape)


def _describe(labels: Labels, codes: Any) -> str:
    return describe_cell(*(own[code] for own, code in zip(labels, codes, strict=True)))
