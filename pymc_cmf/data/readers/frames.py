"""Get at the columns of pandas and polars frames, without importing polars or pyarrow."""

from collections.abc import Container, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.data.messages import examples, show, suggestion
from pymc_cmf.data.readers import layout
from pymc_cmf.data.readers.id_columns import with_ids_as_index, without_ids_as_data
from pymc_cmf.data.readers.totals import without_total_row


def is_polars(value: Any, kind: str = "DataFrame") -> bool:
    """Tell whether `value` is an instance of the polars class named `kind`."""
    return any(
        base.__name__ == kind and base.__module__.startswith("polars.")
        for base in type(value).__mro__
    )


def is_frame(value: Any) -> bool:
    """Tell whether `value` is a pandas or polars DataFrame."""
    return isinstance(value, pd.DataFrame) or is_polars(value)


def as_column(values: Any) -> Any:
    """Return a one-dimensional NumPy or pandas array, keeping the type of each item."""
    if is_polars(values, "Series"):
        values = _from_polars(values)
    if isinstance(values, pd.Series | pd.Index):
        values = values.array
    if type(values) is pd.arrays.NumpyExtensionArray:
        values = np.asarray(values)
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    if hasattr(values, "__array__"):
        array = np.asarray(values)
        if not array.dtype.isnative:  # pandas cannot hash the other byte order
            array = array.astype(array.dtype.newbyteorder())
        return array.astype(object) if array.dtype.kind in "UST" else array
    return np.fromiter(values, dtype=object)


def factorize(column: Any) -> tuple[np.ndarray, Any]:
    """`pandas.factorize`, which alone would merge texts that have a NUL or a lone surrogate."""
    column = np.asarray(column) if type(column) is pd.arrays.NumpyExtensionArray else column
    if column.dtype == object or getattr(column.dtype, "storage", None) == "python":
        # With one item that is not text, pandas compares objects and not C strings.
        codes, distinct = pd.factorize(np.append(np.asarray(column, object), np.array([None])))
        return codes[:-1], distinct
    return pd.factorize(column)


def has_column(table: Any, name: Hashable) -> bool:
    """Tell whether a frame has a column, or a level of its index, of that name."""
    if name in table.columns:
        return True
    return isinstance(table, pd.DataFrame) and name is not None and name in table.index.names


def get_column(table: Any, name: Hashable, context: str, cure: str = "") -> Any:
    """Return a column, or a named level of the index, as `as_column` does."""
    if not has_column(table, name):
        cure = layout.misreading(_to_pandas(table.head(20))) or cure
        raise ValueError(
            f"{context}: the table has no column {show(name)}.{suggestion(name, table.columns)} "
            f"Its columns are {examples(table.columns, 10)}. {cure}".strip()
        )
    column = table[name] if name in table.columns else table.index.get_level_values(name)
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"{context}: several columns are named {show(name)}. Rename them.")
    return as_column(column)


def indexed_by_label(
    table: Any,
    entity: str,
    context: str,
    known: pd.Index | None = None,
    trained: Container[str] = (),
) -> pd.DataFrame:
    """Return a table that describes entities as a pandas frame indexed by their labels.

    If the frame has only row numbers for an index, a column of ids holds them. The `known` labels
    of the type, if there are any, help to tell which. Columns that a fit was `trained` on are data.
    """
    return without_total_row(context, _labelled(table, entity, context, known, trained))


def as_matrix_frame(table: Any, rows: str, context: str) -> pd.DataFrame:
    """Return a wide table of cells as a pandas frame indexed by the labels of `rows`."""
    return without_ids_as_data(
        context, rows, table.columns, _labelled(table, rows, context, None, ())
    )


def _labelled(
    table: Any, entity: str, context: str, known: pd.Index | None, trained: Container[str]
) -> pd.DataFrame:
    frame = _to_pandas(table)
    if cause := layout.misreading(frame):
        raise ValueError(f"{context}: the table was not read as it was saved. {cause}")
    frame = with_ids_as_index(layout.without_empty_columns(frame), entity, context, known, trained)
    if is_polars(table) and frame.index.name is None:
        raise ValueError(
            f"{context}: a polars frame has no index, so it needs a column {entity!r} that "
            f"holds the labels. Rename that column; there are {examples(table.columns, 10)}."
        )
    layout.warn_of_unnamed_columns(context, frame)
    return layout.without_empty_rows(frame)


def column_arrays(frame: pd.DataFrame) -> list[Any]:
    """Return each column's array."""
    # Building a Series per column, as the public routes do, takes seconds for 100,000 columns.
    if hasattr(frame, "_iter_column_arrays"):
        return list(frame._iter_column_arrays())
    return [as_column(column) for _, column in frame.items()]


def stored_entries(columns: Sequence[Any], n_rows: int, context: str) -> sparse.csc_array:
    """Gather the stored entries of pandas sparse columns, of shape (n_rows, len(columns))."""
    for fill in {column.fill_value for column in columns}:
        if not pd.isna(fill) and fill != 0:
            raise ValueError(
                f"{context}: a sparse column has the fill value {show(fill)}. Use 0 or NaN, or "
                "make the column dense with .sparse.to_dense()."
            )
    data = np.concatenate([column.sp_values for column in columns])
    if data.dtype.kind not in "biuf":
        raise ValueError(f"{context}: sparse columns must hold numbers. Make the others dense.")
    rows = [column.sp_index.to_int_index().indices for column in columns]
    starts = np.cumsum([0, *map(len, rows)])
    return sparse.csc_array(
        (data.astype(np.float64), np.concatenate(rows), starts), shape=(n_rows, len(columns))
    )


def _to_pandas(table: Any) -> pd.DataFrame:
    if not is_polars(table):
        return table
    return pd.DataFrame({column.name: _from_polars(column) for column in table})


def _from_polars(column: Any) -> pd.Series:
    kind = type(column.dtype).__name__
    if kind == "Enum":
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_list(), levels, ordered=True))
    if kind == "Categorical":
        return pd.Series(pd.Categorical(column.to_list()))
    if kind in ("List", "Array", "Struct", "Int128", "UInt128"):
        return pd.Series(column.to_list(), dtype=object)
    array = column.to_numpy()
    series = pd.Series(array, dtype=object if array.dtype == object else None)
    if kind == "Datetime" and column.dtype.time_zone:
        return series.dt.tz_localize("UTC").dt.tz_convert(column.dtype.time_zone)
    return series
