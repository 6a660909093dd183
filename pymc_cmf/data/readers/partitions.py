"""Read a long table from Parquet or Dask a part at a time, each in its own types."""

import os
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from pymc_cmf.data.labels import as_labels, check_label_types, extend_labels
from pymc_cmf.data.readers.frames import get_column

_PART_ROWS = 2**21
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
MUST_STAY = (
    "A large table is read again when it is needed, so leave it as it is, at a path that any "
    "workers have too, or make the Relation anew."
)


def is_partitioned(table: Any) -> bool:
    """Tell whether `table` is a path or a Dask frame."""
    is_dask = hasattr(table, "npartitions") and table.ndim == 2
    return is_dask or isinstance(table, str | os.PathLike)


class Partitions:
    """Some columns of a Parquet file or folder, or of a Dask frame. Index levels count as columns.

    ``names`` holds what a message calls each part.
    """

    def __init__(self, context: str, table: Any, columns: Sequence[Hashable]) -> None:
        self.context, self.columns = context, list(dict.fromkeys(columns))
        if hasattr(table, "npartitions"):
            present = [name for name in self.columns if name in table.columns]
            known = set(self.columns) <= {*present, table.index.name}
            self._frame = table[present] if known else table
            self._parts = self._frame.to_delayed()
            self.names = [f"partition {number}" for number in range(len(self._parts))]
        else:
            self._frame = None
            self._path = str(table)
            if "://" not in self._path:
                self._path = os.path.abspath(os.path.expanduser(self._path))
            self._parts = _row_groups(context, self._path, self.columns)
            self.names = [f"file {part.file!r}" for part in self._parts]

    def count_rows(self) -> int:
        return sum(part.rows for part in self._parts) if self._frame is None else len(self._frame)

    def tasks(self) -> list[Any]:
        """For each part, a Dask task that gives its frame."""
        import dask

        parts = self._unchanged_parts()
        if self._frame is None:
            parts = [dask.delayed(part.read)() for part in parts]
        select = partial(_selected, self.columns)
        pairs = zip(self.names, parts, strict=True)
        return [dask.delayed(select)(f"{self.context}, {name}", part) for name, part in pairs]

    def map(self, function: Callable[[int, pd.DataFrame], Any]) -> Iterator[Any]:
        """Yield ``function(number, frame)`` for each part. A Dask graph is run once for all."""
        calls = [partial(_naming_part, name, function, n) for n, name in enumerate(self.names)]
        if self._frame is None:
            for call, part in zip(calls, self._unchanged_parts(), strict=True):
                yield call(_selected(self.columns, self.context, part.read()))
            return
        import dask

        tasks = (dask.delayed(call)(task) for call, task in zip(calls, self.tasks(), strict=True))
        results = list(dask.compute(*tasks))[::-1]
        while results:  # so that each is freed once it has been used
            yield results.pop()

    def gathered(self, ends: int) -> pd.DataFrame:
        """The whole table. Its first ``ends`` columns are made categories, to save memory."""
        labels = dict.fromkeys(self.columns[:ends], "category")
        parts = list(self.map(lambda _, frame: frame.astype(labels)))
        for name in labels:
            self._check_types([part[name].cat.categories for part in parts])
        if not (parts := list(filter(len, parts))):
            return pd.DataFrame(columns=self.columns)
        columns = {name: _joined([part.pop(name) for part in parts]) for name in self.columns}
        return pd.DataFrame(columns, copy=False)

    def _check_types(self, labels: Sequence[pd.Index]) -> None:
        """Refuse, by its name, a part that has an earlier part's labels in another type."""
        known = pd.Index([], dtype=object)
        if len({own.dtype.kind for own in labels if len(own)}) > 1:
            for name, own in zip(self.names, labels, strict=True):
                context = f"{self.context}, {name}"
                known = extend_labels(known, as_labels(own, context))[0]
                check_label_types(context, known)

    def _unchanged_parts(self) -> list[Any]:
        if self._frame is not None:
            return self._parts
        try:
            now = _row_groups(self.context, self._path, self.columns)
        except OSError as error:
            raise _unreadable(self.context, self._path, error) from error
        if changed := sorted(part.file for part in set(now) ^ set(self._parts)):
            raise ValueError(
                f"{self.context}: its table has changed since the Relation was made, in the file "
                f"{changed[0]!r}. {MUST_STAY}"
            )
        return self._parts


def _naming_part(name: str, function: Any, number: int, frame: pd.DataFrame) -> Any:
    try:
        return function(number, frame)
    except ValueError as error:
        raise ValueError(f"{error} This is in {name}.") from None


def _selected(columns: Sequence[Hashable], context: str, frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({name: get_column(frame, name, context) for name in columns}, copy=False)


def _joined(parts: Sequence[pd.Series]) -> Any:
    """Concatenate the parts of a column, and unite their categories, which pandas would lose."""
    alike = all(each.dtype == parts[0].dtype for each in parts)
    if alike or not any(each.dtype == "category" for each in parts):
        return pd.concat(parts, ignore_index=True)
    arrays = [each.astype("category").array for each in parts]
    own = [each.categories for each in arrays if len(each.categories)]
    levels = reduce(pd.Index.append, own).unique() if own else pd.Index([])
    ordered = any(each.ordered for each in arrays)
    # The order of ordered levels is known only if one part lists them all.
    complete = [each for each in own if len(each) == len(levels)]
    levels = complete[0] if ordered and complete else pd.Categorical(levels).categories
    codes = [
        np.append(levels.get_indexer(each.categories), -1).astype(np.int32)[each.codes]
        for each in arrays
    ]
    return pd.Categorical.from_codes(np.concatenate(codes), levels, ordered and bool(complete))


@dataclass(frozen=True)
class _RowGroups:
    """A run of one Parquet file's row groups. It opens no file as it is unpickled on a worker."""

    file: str
    groups: tuple[int, ...]
    rows: int
    context: str = field(compare=False)
    filesystem: Any = field(compare=False)
    columns: list[str] = field(compare=False)
    keys: dict[str, Any] = field(compare=False)  # the values that its folders' names give

    def read(self) -> pd.DataFrame:
        import pandas.core.arrays.arrow.extension_types  # noqa: F401  (so that Arrow knows periods)
        from pyarrow.parquet import ParquetFile

        try:
            with ParquetFile(self.file, filesystem=self.filesystem) as file:
                frame = file.read_row_groups(self.groups, self.columns).to_pandas()
        except (OSError, IndexError, ValueError) as error:
            raise _unreadable(self.context, self.file, error) from error
        for name, value in self.keys.items():
            frame[name] = pd.Categorical([value]).repeat(len(frame))
        return frame


def _unreadable(context: str, path: str, error: Exception) -> ValueError:
    return ValueError(f"{context}: {path!r} cannot be read ({error}). {MUST_STAY}")


def _row_groups(context: str, path: str, columns: Sequence[Hashable]) -> list[_RowGroups]:
    """The parts of a Parquet file or folder. Every file that has rows must have the columns."""
    import pyarrow
    from pyarrow import dataset, fs

    filesystem, root = fs.FileSystem.from_uri(path)
    found = dataset.dataset(root, pyarrow.schema([]), "parquet", filesystem)
    parts = []
    for file, keys in zip(found.get_fragments(), _hive_keys(root, found.files), strict=True):
        try:
            schema, groups = file.physical_schema, [g for g in file.row_groups if g.num_rows]
        except (OSError, ValueError) as error:
            raise ValueError(f"{context}: {file.path!r} is no Parquet file ({error}).") from None
        if not groups:
            continue
        # pandas saves an index of evenly spaced integers as a range, which fits only a whole file.
        indexes = (schema.pandas_metadata or {}).get("index_columns", [])
        ranges = [str(each["name"]) for each in indexes if isinstance(each, dict) and each["name"]]
        header = pd.DataFrame(columns=list(dict.fromkeys([*schema.names, *ranges, *keys])))
        wanted = list(map(str, columns))
        for name in wanted:
            get_column(header, name, f"{context}, file {file.path!r}")
        saved = [name for name in wanted if name in schema.names]
        given = {name: keys[name] for name in wanted if name in keys and name not in saved}
        sizes = pd.Series({group.id: group.num_rows for group in groups})
        runs = (sizes.cumsum() - sizes) // _PART_ROWS * set(wanted).isdisjoint(ranges)
        for _, run in sizes.groupby(runs):
            where = file.path, tuple(run.index.tolist()), int(run.sum())
            parts.append(_RowGroups(*where, context, filesystem, saved, given))
    return parts


def _hive_keys(root: str, files: Sequence[str]) -> list[dict[str, Any]]:
    """For each file, the columns that folders such as ``year=2024`` give it.

    A column holds integers only if none of them would lose a leading zero.
    """
    folders = (file.removeprefix(root.rstrip("/")).split("/")[:-1] for file in files)
    pairs = ((each.split("=", 1) for each in own if "=" in each) for own in folders)
    keys: list[dict[str, Any]] = [{unquote(k): unquote(v) for k, v in own} for own in pairs]
    for name in {name for own in keys for name in own}:
        texts = {own.get(name, _NULL_KEY) for own in keys} - {_NULL_KEY}
        whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) for text in texts)
        values = {text: int(text) if whole else text for text in texts}
        for own in (own for own in keys if name in own):
            own[name] = values.get(own[name])
    return keys
