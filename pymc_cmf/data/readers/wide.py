"""Read a matrix: a wide frame, a DataArray, an array or a sparse matrix."""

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
    """List the cells of a matrix in row-major order; of a sparse one, only those stored."""
    matrix, row_labels, col_labels = _labelled(context, matrix, entities)
    if is_sparse(matrix):
        cells = _stored_cells(context, matrix, row_labels, col_labels)
        if not repeats:
            check_distinct(context, cells)
        return cells if keep_nan else cells.take(~np.isnan(cells.values))
    values = _dense_values(context, matrix, row_labels, col_labels)
    listed = np.ones(values.shape, dtype=bool) if keep_nan else ~np.isnan(values)
    return Cells((row_labels, col_labels), np.nonzero(listed), seal(values[listed]))


def read_mixed(
    context: str, matrix: Any, entities: tuple[str, ...], asked: Any
) -> tuple[Cells, Mixed]:
    """The same for a family for each column, and those families."""
    matrix, row_labels, col_labels = _labelled(context, matrix, entities)
    if is_sparse(matrix):
        cells = _stored_cells(context, matrix, row_labels, col_labels)
        check_distinct(context, cells)
        return read_cells_by_column(context, asked, cells, cells.values)
    arrays = column_arrays(matrix) if is_frame(matrix) else list(map(as_column, matrix.T))
    family, columns = read_columns(context, asked, col_labels, arrays)
    values = np.reshape(columns, matrix.shape[::-1]).T
    listed = ~np.isnan(values)
    return Cells((row_labels, col_labels), np.nonzero(listed), seal(values[listed])), family


def _labelled(
    context: str, matrix: Any, entities: tuple[str, ...]
) -> tuple[Any, pd.Index, pd.Index]:
    rows, cols = entities
    if is_frame(matrix):
        ends = end_names(rows, cols)
        if set(ends) <= set(matrix.columns):
            raise ValueError(
                f"{context}: a table with the columns {ends[0]!r} and {ends[1]!r} lists one cell "
                "per row. Use Relation.from_long, or pivot the table."
            )
        matrix = as_matrix_frame(matrix, rows, context)
        if matrix.index.name == ends[1] or matrix.columns.name == ends[0]:
            raise ValueError(
                f"{context}: the table's axes are named {matrix.index.name!r} and "
                f"{matrix.columns.name!r}, but rows={rows!r} and cols={cols!r}. Transpose it with "
                ".T, or swap rows= and cols=."
            )
        axes = matrix.axes
    else:
        matrix, axes = _array_and_axes(context, matrix, rows, cols)
    row_labels = unique_labels(axes[0], f"{context}, rows")
    col_labels = unique_labels(axes[1], f"{context}, columns")
    return matrix, row_labels, col_labels


def _array_and_axes(context: str, matrix: Any, rows: str, cols: str) -> tuple[Any, list[Any]]:
    if isinstance(matrix, LabelledMatrix):
        return matrix.values, [matrix.rows, matrix.cols]
    given = type(matrix).__name__
    if isinstance(matrix, list | tuple):
        matrix = np.array(matrix, dtype=object)
    usable = isinstance(matrix, np.ndarray | xr.DataArray) or sparse.issparse(matrix)
    if not usable or matrix.ndim != 2:
        shape = f" of shape {matrix.shape}" if usable else ""
        raise ValueError(
            f"{context}: expected a two-dimensional DataFrame, DataArray, array or sparse matrix, "
            f"got {given}{shape}. For a table with one row per cell, use Relation.from_long."
        )
    if not isinstance(matrix, xr.DataArray):
        return matrix, [np.arange(size) for size in matrix.shape]
    first, second = end_names(rows, cols)
    if matrix.dims[0] == second or matrix.dims[1] == first:
        matrix = matrix.transpose()
    return matrix.to_numpy(), [matrix.get_index(dim) for dim in matrix.dims]


def _stored_cells(context: str, matrix: Any, row_labels: pd.Index, col_labels: pd.Index) -> Cells:
    if isinstance(matrix, pd.DataFrame):
        matrix = stored_entries(column_arrays(matrix), len(matrix), context)
    stored = matrix.tocoo()
    order = np.argsort(cell_keys((stored.row, stored.col), stored.shape), kind="stable")
    i, j = seal(stored.row[order]), seal(stored.col[order])
    values = as_numbers(
        stored.data[order], context, lambda at: describe_cell(row_labels[i[at]], col_labels[j[at]])
    )
    return Cells((row_labels, col_labels), (i, j), seal(values))


def _dense_values(
    context: str, matrix: Any, row_labels: pd.Index, col_labels: pd.Index
) -> np.ndarray:
    def cell(row: int, col: int) -> str:
        return describe_cell(row_labels[row], col_labels[col])

    if isinstance(matrix, pd.DataFrame):
        if not all(isinstance(d, np.dtype) and d.kind in "biuf" for d in set(matrix.dtypes)):
            values = np.empty(matrix.shape)
            for j, column in enumerate(column_arrays(matrix)):
                values[:, j] = as_numbers(column, context, partial(cell, col=j))
            return values
        matrix = matrix.to_numpy(dtype=np.float64)
    if np.ma.isMaskedArray(matrix) and matrix.dtype.kind in "biuf":
        matrix = np.ma.filled(matrix.astype(np.float64), np.nan)
    flat = matrix.ravel() if np.ma.isMaskedArray(matrix) else np.asarray(matrix).ravel()
    values = as_numbers(flat, context, lambda at: cell(*divmod(at, len(col_labels))))
    return values.reshape(matrix.shape)
