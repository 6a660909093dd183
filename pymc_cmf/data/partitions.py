"""Read a long table from Parquet or Dask a part at a time, keeping only a compact copy."""

import os
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import pandas as pd
from pandas.api.types import union_categoricals


def gathered(table: Any, columns: Any, ends: int, others: Sequence[Any]) -> Any:
    """A pandas frame of the ``columns``, and of those ``others`` that name a column too.

    The first ``ends`` hold labels, and become categories. Another kind of table is left as it is.
    """
    if isinstance(table, str | os.PathLike):
        from pyarrow import dataset

        table = dataset.dataset(table, format="parquet", partitioning="hive")
        names, head = table.schema.names, lambda: table.head(20).to_pandas()
    elif hasattr(table, "npartitions"):
        names, head = list(table.columns), lambda: table.head(20)
    else:
        return table
    chosen = list(columns) if isinstance(columns, list | tuple | pd.Index) else [None]
    labels = chosen[:ends]
    wanted = [*chosen, *(each for each in others if isinstance(each, str) and each in names)]
    if len(labels) < ends or not all(each in names for each in chosen):
        return head()  # enough for the reader to say what is wrong
    parts: dict[Hashable, list[pd.Series]] = {name: [] for name in wanted}
    for part in filter(len, _parts(table, list(parts))):
        for name, columns in parts.items():
            columns.append(part[name].astype("category") if name in labels else part[name].copy())
    if not parts[labels[0]]:
        return head()
    return pd.DataFrame(
        {
            name: union_categoricals(parts.pop(name), ignore_order=True)
            if name in labels
            else pd.concat(parts.pop(name), ignore_index=True)
            for name in list(parts)
        },
        copy=False,
    )


def _parts(table: Any, names: list[Any]) -> Iterator[pd.DataFrame]:
    if hasattr(table, "npartitions"):
        return (each.compute() for each in table[names].partitions)
    batches = table.to_batches(columns=names, batch_size=2**22)
    return (each.to_pandas(ignore_metadata=True) for each in batches)
