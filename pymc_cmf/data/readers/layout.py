"""Notice a file that pandas read with the wrong layout, and trim a sheet's empty margins."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.messages import examples, show, warn

_SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'", ",": "','", " ": r"r'\s+'"}
_SKIP_TITLE = "skip the lines above it with skiprows= in pandas.read_csv"


def is_unnamed(name: Any) -> bool:
    """Tell whether a header cell was empty: pandas then writes 'Unnamed: 3', and polars ''."""
    return isinstance(name, str) and re.fullmatch(r"(Unnamed: \d+(\.\d+)?)?", name) is not None


def is_numbered(frame: pd.DataFrame) -> bool:
    """Tell whether the index may be mere row numbers, perhaps sorted or filtered since."""
    return frame.index.names == [None] and frame.index.dtype.kind == "i"


def blank(values: Any) -> np.ndarray:
    """Return the mask of the entries that are missing, or text of nothing but spaces."""
    column = pd.Series(values, copy=False)
    if column.dtype.kind != "O":
        return column.isna().to_numpy()
    codes, distinct = pd.factorize(column)
    return np.array([isinstance(x, str) and not x.strip() for x in distinct] + [True])[codes]


def misreading(frame: pd.DataFrame) -> str:
    """Return sentences that say how the file was misread and what to do, or nothing."""
    if frame.columns.nlevels > 1 or len(frame) == 0:
        return ""
    names = [name for name in frame.index.names if name is not None] + list(frame.columns[:200])
    if len(names) == 1 and isinstance(header := names[0], str):
        if declared := re.fullmatch("sep=(.)", header):
            return (
                f"Its first line is {header!r}: pass skiprows=1, sep={declared[1]!r} to read_csv."
            )
        if separator := _separator(header, frame):
            return (
                f"The header {header[:60]!r} is one piece, so the file was read with the wrong "
                f"separator. Pass sep={separator} to pandas.read_csv."
            )
    # pandas makes an index of the fields that the first line lacks.
    short = frame.index.nlevels > 1 and len(names) == 1 == frame.shape[1]
    short = short and frame.dtypes.iloc[0].kind == "O"
    titled = len(names) > 1 and not is_unnamed(names[0]) and all(map(is_unnamed, names[1:]))
    if short or (titled and _has_text_below(frame, len(names))):
        return (
            f"The header has only the cell {show(names[0])}. If that is a title above the real "
            f"header, {_SKIP_TITLE}."
        )
    if any(map(is_unnamed, names[1:])) and _starts_with_names(frame):
        return (
            f"The header has gaps, and the first row holds names: {examples(frame.iloc[0])}. If "
            f"that is the real header, {_SKIP_TITLE}."
        )
    return ""


def _starts_with_names(frame: pd.DataFrame) -> bool:
    """Whether the first row is all words, with numbers below one of them."""
    top = frame.iloc[:5, :200]
    if len(top) < 3 or not all(isinstance(x, str) for x in top.iloc[0]):
        return False
    numeric = top.apply(pd.to_numeric, errors="coerce").notna().to_numpy()
    return not numeric[0].any() and numeric[1:].all(axis=0).any()


def _separator(header: str, frame: pd.DataFrame) -> str:
    """The separator that splits the header and the first lines alike, as read_csv takes it."""
    if frame.shape[1] and frame.index.nlevels == 1 and frame.index.name is not None:
        return ""
    top = frame.head(20)
    if top.shape[1] and not is_numbered(top):  # decimal commas cut each line into pieces
        top = top.rename(columns=lambda _: "last").reset_index()
    pieces = top.to_numpy().tolist() if top.shape[1] else [[label] for label in top.index]
    lines = [",".join(str(part) for part in line if not pd.isna(part)) for line in pieces]
    for mark, typed in _SEPARATORS.items():
        split = None if mark == " " else mark
        width, fields = len(header.split(split)), [line.split(split) for line in lines]
        # One column may well be 'town, state' or 'height, cm'.
        if width < (3 if mark in ", " else 2) or any(len(line) != width for line in fields):
            continue
        if any(re.fullmatch(r"\s*-?\d[\d.,e+-]*", field) for line in fields for field in line):
            return typed
    return ""


def _has_text_below(frame: pd.DataFrame, width: int) -> bool:
    """Whether one of the first rows could be a header: full, and starting with text."""
    top = frame.head(10).reset_index(drop=frame.index.name is None).iloc[:, :width]
    full = top[top.iloc[:, 1:].notna().all(axis=1)]
    return len(full) > 0 and (width > 2 or all(isinstance(x, str) for x in full.iloc[0]))


def without_empty_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the columns with neither a header nor a value, as trailing separators leave."""
    unnamed = unnamed_columns(frame)
    empty = [at for at in unnamed if blank(frame.iloc[:, at]).all()]
    return frame.iloc[:, np.delete(np.arange(frame.shape[1]), empty)] if empty else frame


def unnamed_columns(frame: pd.DataFrame) -> list[int]:
    """Return the positions of the columns whose header cell was empty."""
    if frame.columns.dtype.kind != "O":
        return []
    names = enumerate(frame.columns.tolist())
    return [at for at, name in names if str(name)[:1] in "U" and is_unnamed(name)]


def without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the rows with neither a label nor a value."""
    if frame.index.nlevels > 1 or is_numbered(frame) or not frame.index.hasnans:
        return frame
    empty = np.array(frame.index.isna())
    empty[empty] = frame[empty].isna().all(axis=1).to_numpy()
    return frame[~empty]


def warn_of_unnamed_columns(context: str, frame: pd.DataFrame) -> None:
    """Warn of columns that have values but had an empty header cell."""
    if unnamed := unnamed_columns(frame):
        warn(
            f"{context}: {len(unnamed)} column(s) with an empty header count as data: "
            f"{examples(frame.columns[unnamed])}. Name them or drop them. If the "
            f"real header is further down, {_SKIP_TITLE}."
        )
