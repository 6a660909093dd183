"""Read a long table from Parquet or Dask a part at a time."""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
from pandas.api.types import union_categoricals

_PART_ROWS = 2**21


@dataclass(frozen=True, eq=False)
class Partitions:
    """Some columns of a table. Each part is a function that returns a frame, or a Dask task."""

    parts: Sequence[Any]
    count_rows: Callable[[], int]
    head: Callable[[], pd.DataFrame]
    is_dask: bool

    @classmethod
    def of(cls, table: Any, columns: Any, ends: int, others: Sequence[Any]) -> Any:
        """With the ``columns``, and those ``others`` that name a column too.

        Another kind of table is left as it is.
        """
        if is_path := isinstance(table, str | os.PathLike):
            from pyarrow import dataset

            path = table if "://" in str(table) else os.path.abspath(os.path.expanduser(table))
            table = dataset.dataset(path, format="parquet", partitioning="hive")
            names, head = table.schema.names, lambda: table.head(20).to_pandas()
        elif hasattr(table, "npartitions"):
            names, head = list(table.columns), lambda: table.partitions[0].compute()[:20]
        else:
            return table
        chosen = list(columns) if isinstance(columns, list | tuple | pd.Index) else [None]
        if len(chosen) < ends or not all(each in names for each in chosen):
            return head()  # enough for the reader to say what is wrong
        named = (each for each in others if isinstance(each, str) and each in names)
        wanted = list(dict.fromkeys([*chosen, *named]))
        if not is_path:
            return cls(table[wanted].to_delayed(), partial(len, table), head, True)
        parts = [partial(_read_groups, each, table.schema, wanted) for each in _row_groups(table)]
        return cls(parts, table.count_rows, head, False)

    def frames(self) -> Iterator[pd.DataFrame]:
        return (each.compute() if self.is_dask else each() for each in self.parts)

    def tasks(self) -> list[Any]:
        """For Dask, each of which gives a frame."""
        import dask

        return [each if self.is_dask else dask.delayed(each)() for each in self.parts]

    def summarise(self, function: Callable[[pd.DataFrame], Any]) -> Iterable[Any]:
        """Its small result for each part. Those of a Dask frame are found on its workers."""
        if not self.is_dask:
            return map(function, self.frames())
        import dask

        return dask.compute(*map(dask.delayed(function), self.parts))


def gathered(table: Any, columns: Any, ends: int) -> Any:
    """`Partitions` as one compact frame, in which the first ``ends`` columns are categories."""
    if not isinstance(table, Partitions):
        return table
    parts: dict[Hashable, list[pd.Series]] = {}
    labels = list(columns)[:ends]
    for frame in filter(len, table.frames()):
        for name, column in frame.items():
            own = column.astype("category") if name in labels else column.copy()
            parts.setdefault(name, []).append(own)
    if not parts:
        return table.head()
    return pd.DataFrame(
        {
            name: union_categoricals(parts.pop(name), ignore_order=True)
            if name in labels
            else pd.concat(parts.pop(name), ignore_index=True)
            for name in list(parts)
        },
        copy=False,
    )


def _row_groups(dataset: Any) -> Iterator[list[tuple[Any, ...]]]:
    """Runs of a Parquet table's row groups, of a size that is worth a task.

    They are not Arrow's fragments, which open their file as they are unpickled. A worker that
    lacked the file would die of that.
    """
    run, rows = [], 0
    for file in dataset.get_fragments():
        for group in file.row_groups:
            run.append((file.path, file.filesystem, file.partition_expression, [group.id]))
            if (rows := rows + group.num_rows) >= _PART_ROWS:
                yield run
                run, rows = [], 0
    if run:
        yield run


def _read_groups(groups: Sequence[Any], schema: Any, columns: list[Any]) -> pd.DataFrame:
    import pyarrow
    from pyarrow.dataset import ParquetFileFormat

    try:
        tables = [ParquetFileFormat().make_fragment(*g).to_table(schema, columns) for g in groups]
    except (OSError, IndexError) as error:
        raise ValueError(
            f"{groups[0][0]!r} cannot be read ({error}). A large table is read again when it is "
            "needed, so leave it as it is, at a path that any workers have too."
        ) from error
    return pyarrow.concat_tables(tables).to_pandas(ignore_metadata=True)
