"""Find the labels of a table's rows where they were left as a column."""

import re
from collections.abc import Container, Hashable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_hashable

from pymc_cmf.data.messages import show, warn
from pymc_cmf.data.readers.layout import is_numbered, is_unnamed

_ID_WORDS = "id|ids|uuid"
_LABEL_WORDS = "no|nr|num|number|code|key|name|label"
_ANY_ID = re.compile(r"(?i:(^|[^a-z])(uu)?id$|^id[^a-z])|[a-z]I[Dd]$")
_MANY = 10  # rows, from which a column does not match their numbers or labels by chance
_SAVED_INDEX = ("index", "level0", "rownames", "indexlevel0")


def with_ids_as_index(
    frame: pd.DataFrame, entity: str, context: str, known: pd.Index | None, trained: Container[str]
) -> pd.DataFrame:
    """Move the ids into the index, and drop row numbers that were saved with the table.

    Where the `known` labels of the entity type are given, they decide between a column and the
    index. Otherwise the column's name does. Columns that a fit was `trained` on stay data.
    """
    if frame.columns.nlevels > 1 or not frame.columns.is_unique:
        return frame
    if is_numbered(frame) and (name := _id_column(frame, entity, known, trained)) is not None:
        if name != entity and not _named_as_id(name, entity) and known is not None:
            warn(
                f"{context}: the column {show(name)} fits the labels of {entity!r}, so it is used "
                f"to join the table. Call .set_index({show(name)}) to confirm that."
            )
        frame = frame.set_index(name)
    frame = _without_row_numbers(frame, context, trained)
    for name in _candidates(frame, entity, trained):
        if _names_entity(name, entity, _ID_WORDS) or (
            is_numbered(frame) and _is_bare_id(name) and name == frame.columns[0]
        ):
            if pd.Index(frame[name]).equals(frame.index):  # as set_index(drop=False) leaves it
                warn(f"{context}: the column {show(name)} repeats the labels, and is left out.")
                return frame.drop(columns=name)
            warn(
                f"{context}: the column {show(name)} counts as data, and the labels come from the "
                f"index. If it holds the labels, one to a row, call .set_index({show(name)}); "
                "otherwise drop it or rename it."
            )
            break
    return frame


def _id_column(
    frame: pd.DataFrame, entity: str, known: pd.Index | None, trained: Container[str]
) -> Hashable | None:
    if entity in frame.columns:
        return entity
    filled = frame.notna().any(axis=1) if frame.iloc[:, :1].isna().any(axis=None) else slice(None)
    usable = {
        name: column
        for name in _candidates(frame, entity, trained)
        if _could_be_ids(column := frame[name][filled])
    }
    if known is not None and len(known):
        by_index = known.isin(frame.index).sum()
        fits = {name: known.isin(column).sum() for name, column in usable.items()}
        # A tie with the index goes to a column that is named as an id, or that shuffles the index.
        likely = {x: _named_as_id(x, entity) or _shuffles(usable[x], frame.index) for x in usable}
        better = [name for name in usable if fits[name] + likely[name] > by_index]
        return max(better, key=fits.__getitem__, default=None)
    for name in usable:
        if _names_entity(name, entity, f"{_ID_WORDS}|") or _is_bare_id(name):
            return name
        if _is_renumbered(frame) and _named_as_id(name, entity):
            return name
    return None


def _shuffles(column: pd.Series, index: pd.Index) -> bool:
    """Whether a column of distinct values holds the row numbers, in another order."""
    return len(column) >= _MANY and column.isin(index).all() and (column != column.index).any()


def _candidates(frame: pd.DataFrame, entity: str, trained: Container[str]) -> list[Any]:
    """The columns that could hold the labels, the likeliest first."""
    if frame.columns.dtype.kind != "O" or frame.shape[1] == 0:
        return []
    names = [*frame.columns[:100], *frame.columns[100:][-100:]]  # ids stand near an edge
    own = [name for name in names if _names_entity(name, entity, f"{_ID_WORDS}|")]
    described = [name for name in names if _names_entity(name, entity, _LABEL_WORDS)]
    first = names[1::-1] if _is_saved_index(names[0]) else names[:1]
    bare = list(filter(_is_bare_id, names))
    return [x for x in dict.fromkeys([*own, *bare, *first, *described]) if x not in trained]


def _plain(name: Any) -> str:
    return re.sub(r"[\W_]", "", str(name).casefold())


def _names_entity(name: Any, entity: str, words: str) -> bool:
    """Whether the name is the entity type's with one of the words, as 'User ID' or 'id_user'."""
    stem = re.escape(_plain(entity).removesuffix("s")) + "s?"
    return re.fullmatch(f"{stem}({words})|({words}){stem}", _plain(name)) is not None


def _is_bare_id(name: Any) -> bool:
    return _plain(name) == "id"


def _is_saved_index(name: Any) -> bool:
    return is_unnamed(name) or _plain(name) in _SAVED_INDEX


def _named_as_id(name: Any, entity: str) -> bool:
    return (
        _names_entity(name, entity, f"{_ID_WORDS}|{_LABEL_WORDS}|")
        or _is_saved_index(name)
        or _ANY_ID.search(str(name)) is not None
    )


def _could_be_ids(column: pd.Series) -> bool:
    if column.dtype.kind in "bcm" or isinstance(column.dtype, pd.SparseDtype) or column.hasnans:
        return False
    if column.dtype.kind == "f" and np.modf(column.to_numpy(np.float64))[0].any():
        return False
    return (column.dtype != object or all(map(is_hashable, column))) and column.is_unique


def _without_row_numbers(
    frame: pd.DataFrame, context: str, trained: Container[str]
) -> pd.DataFrame:
    """Drop the leading columns that each round through to_csv or reset_index adds."""
    while frame.shape[1] and _is_saved_index(name := frame.columns[0]) and name not in trained:
        if infer_dtype(column := frame[name]) != "integer" or not column.is_unique:
            break
        if not is_unnamed(name) and (column.min(), column.max()) != (0, len(column) - 1):
            break
        warn(
            f"{context}: the column {name!r} holds row numbers, as to_csv saves them, and is left "
            "out. Drop it, or rename it if it is data."
        )
        frame = frame.drop(columns=name)
    return frame


def without_ids_as_data(
    context: str, entity: str, given: pd.Index | list[str], frame: pd.DataFrame
) -> pd.DataFrame:
    """Settle the labels of a matrix that had the columns `given`, and warn of any guess.

    Unlike features, a relation has no other labels by which a guess could be confirmed.
    """
    name = frame.index.name
    guessed = name not in (None, entity) and name in given and name not in frame.columns
    named = frame.columns.dtype.kind == "O" and frame.columns.is_unique and frame.shape[1] > 1
    # In a table of ranks every column is serial.
    if not guessed and named and _is_serial(frame.iloc[:, 0]) and not _is_serial(frame.iloc[:, -1]):
        name = frame.columns[0]
        if guessed := _is_renumbered(frame):
            frame = frame.set_index(name)
        else:
            warn(
                f"{context}: the column {show(name)} counts as data, but its values number the "
                f"rows. If it holds their labels, call .set_index({show(name)}); otherwise drop it."
            )
    if guessed:
        warn(
            f"{context}: the column {show(name)} counts as the labels of the rows, not as data. "
            f"Call .set_index({show(name)}) to confirm that, or rename it if it is data."
        )
    return frame


def _is_renumbered(frame: pd.DataFrame) -> bool:
    """Whether the index is unnamed and runs from 0 to the last row's number, in any order."""
    index = frame.index
    return (
        is_numbered(frame) and len(index) > 0 and (index.min(), index.max()) == (0, len(index) - 1)
    )


def _is_serial(column: pd.Series) -> bool:
    """Whether the values are 0, 1, 2, ... or another long run of integers, in any order."""
    if column.dtype.kind not in "iu" or len(column) < _MANY or not _could_be_ids(column):
        return False
    return int(column.max()) - int(column.min()) == len(column) - 1
