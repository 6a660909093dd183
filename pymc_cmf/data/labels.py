"""Match entity labels between tables, and explain the ones that do not match."""

import datetime
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import combinations
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from pymc_cmf.data.label_types import as_labels as as_labels
from pymc_cmf.data.messages import examples, show, spelling, warn

_KEEP_ZEROS = (
    "Ids that are read as numbers lose their leading zeros: read them with dtype=str in "
    "pandas.read_csv, or restore the zeros with .astype(str).str.zfill()."
)
_CLEAN_TEXT = "If they are the same, clean them, for example with .str.strip().str.lower()."
# A table is suspect if under a tenth of its labels match, where at least this many could.
_MIN_COMPARABLE = 20


class UnknownLabelError(ValueError, KeyError):
    """A label that the model does not know."""

    def __str__(self) -> str:
        # KeyError would print the message in quotes.
        return str(self.args[0]) if self.args else ""


def locate(known: pd.Index, labels: pd.Index) -> np.ndarray:
    """Return the position of each label among the unique `known` ones, or -1 (int64)."""
    if known.dtype == labels.dtype or _kind(known) == _kind(labels) == "zoned date":
        return known.get_indexer(labels).astype(np.int64, copy=False)
    kinds = {_kind(known), _kind(labels)}
    if kinds <= {"number", "object"}:
        found = known.astype(object).get_indexer(labels.astype(object)).astype(np.int64)
        if labels.dtype == object:  # Python holds that True == 1
            found[[isinstance(label, bool) for label in labels]] = -1
        return found
    if len(kinds) == 1:
        return known.get_indexer(labels).astype(np.int64, copy=False)
    return np.full(len(labels), -1, dtype=np.int64)


def extend_labels(first: pd.Index, second: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """Append the labels that `first` lacks; also return where each of `second` ends up."""
    if len(first) == 0 < len(second):
        return second, np.arange(len(second), dtype=np.int64)
    positions = locate(first, second)
    new = positions < 0
    if not new.any():
        return first, positions
    positions[new] = len(first) + np.arange(new.sum())
    extra = second[new]
    if first.dtype != extra.dtype and _kind(first) == _kind(extra) == "zoned date":
        first, extra = first.tz_convert("UTC"), extra.tz_convert("UTC")
    if _kind(first) == _kind(extra) != "object":
        return first.append(extra), positions
    return pd.Index([*first, *extra], dtype=object), positions


def any_labels(tables: Iterable[pd.Index]) -> pd.Index:
    """Return the labels that any of the tables has, in order of appearance and unchecked."""
    union = pd.Index([], dtype=object)
    for labels in tables:
        union, _ = extend_labels(union, labels)
    return union


def join_labels(entity: str, tables: Mapping[str, pd.Index]) -> pd.Index:
    """Return the sorted union of the labels that several tables give to one entity type.

    Parameters
    ----------
    entity : str
        The entity type.
    tables : mapping of str to Index
        Canonical labels by source, such as "relation 'rating'" or "features".
    """
    tables = {source: labels.unique() for source, labels in tables.items() if len(labels)}
    _check_connected(entity, tables)
    union = any_labels(tables.values())
    if len({labels.dtype for labels in tables.values()}) > 1 and _kind(union) == "zoned date":
        union = union.tz_convert("UTC")
    if union.dtype == object:
        check_label_types(f"entity type {entity!r} ({', '.join(tables)})", union)
        plain = (int(x) if isinstance(x, float) and x.is_integer() else x for x in union)
        union = pd.Index(sorted(plain, key=lambda x: (isinstance(x, str), x)), dtype=object)
    else:
        union = union.sort_values()
    if all(len(labels) < len(union) for labels in tables.values()):
        if pairs := _respelled(union, tables):
            _warn_of_spelling(entity, pairs, tables)
        else:
            _warn_of_little_overlap(entity, union, tables)
    return union.rename(None)


def check_label_types(context: str, labels: pd.Index) -> None:
    """Refuse labels such as 7 beside "7", and types that cannot be sorted together."""
    if labels.dtype != object or infer_dtype(labels) in ("string", "empty") or _are_uuids(labels):
        return
    texts = {label for label in labels if isinstance(label, str)}
    others = pd.Index([label for label in labels if not isinstance(label, str)], dtype=object)
    for label in others:
        for text in (str(label), f"{label}.0", str(label).removesuffix(".0")):
            if text in texts:
                raise ValueError(
                    f"{context}: the labels {show(label)} and {text!r} differ only by type. "
                    + _one_type(label)
                )
    for label in others:
        if isinstance(label, bool | pd.Timestamp | pd.Period | UUID):
            raise ValueError(
                f"{context}: the label {show(label)} is mixed with labels of another type. "
                + _one_type(label)
            )


def unknown_labels(
    context: str, entity: str, known: pd.Index, missing: pd.Index, cure: str
) -> UnknownLabelError:
    """Build the error for `missing` labels, with a hint if they nearly match known ones."""
    missing = missing.unique()
    hint = _near_match(missing, known) or f" Known labels look like {examples(known)}."
    return UnknownLabelError(
        f"{context}: {len(missing)} unknown {entity!r} label(s): {examples(missing)}.{hint} {cure}"
    )


def positions_of(
    context: str, entity: str, known: pd.Index, labels: pd.Index, cure: str
) -> np.ndarray:
    """Do as `locate`, but refuse unknown labels."""
    positions = locate(known, labels)
    if (positions < 0).any():
        raise unknown_labels(context, entity, known, labels[positions < 0], cure)
    return positions


def _are_uuids(labels: pd.Index) -> bool:
    return all(isinstance(label, UUID) for label in labels)


def _kind(labels: pd.Index) -> str:
    if isinstance(labels, pd.PeriodIndex):
        return str(labels.dtype)
    if isinstance(labels, pd.DatetimeIndex):
        return "date" if labels.tz is None else "zoned date"
    return {"b": "boolean", "i": "number", "u": "number", "f": "number"}.get(
        labels.dtype.kind, "object"
    )


def _check_connected(entity: str, tables: Mapping[str, pd.Index]) -> None:
    sources = list(tables)
    reached, apart = sources[:1], sources[1:]
    for source in reached:  # grows as it is read: a breadth-first search
        linked = [other for other in apart if (locate(tables[source], tables[other]) >= 0).any()]
        reached += linked
        apart = [other for other in apart if other not in linked]
    if apart:
        stray, first = tables[apart[0]], tables[reached[0]]
        hint = next(filter(None, (_near_match(stray, tables[source]) for source in reached)), "")
        raise ValueError(
            f"entity type {entity!r}: {apart[0]} has no label in common with "
            f"{' or '.join(reached)} ({examples(stray)} against {examples(first)}).{hint} "
            "Use the same labels in each table, or another entity type if they are other things."
        )


def _meaning(label: Any) -> Any:
    """Reduce a label to a form that ignores its type, case, spaces and time zone."""
    if isinstance(label, pd.Timestamp):
        return label.tz_localize(None)
    if isinstance(label, pd.Period):
        return label.start_time
    if not isinstance(label, str):
        return label
    for parse in (int, float, UUID, lambda text: _meaning(pd.Timestamp(_iso_date(text)))):
        with suppress(ValueError):
            return parse(label)
    return {"true": True, "false": False}.get(spelling(label), spelling(label))


def _iso_date(text: str) -> datetime.datetime:
    return datetime.datetime.fromisoformat(re.sub(r"^(\d{4}-\d\d)$", r"\1-01", text.strip()))


def _near_match(labels: pd.Index, known: pd.Index) -> str:
    by_meaning = {_meaning(label): label for label in labels[:1000]}
    for other in known:
        if (label := by_meaning.get(_meaning(other))) is not None:
            cause, cure = _difference(label, other)
            return f" {show(label)} and {show(other)} differ only by {cause}. {cure}"
    return ""


def _one_type(*labels: Any) -> str:
    """The cure for labels of different types. Dates that became text could not be times."""
    dated = any(isinstance(each, datetime.date | pd.Period) for each in labels)
    way = "pandas.to_datetime or PeriodIndex" if dated else ".astype(str) or .astype(int)"
    return f"Give the labels one type everywhere, for example with {way}."


def _difference(one: Any, other: Any) -> tuple[str, str]:
    """How two labels that mean the same differ, and the cure."""
    if _has_leading_zero(one) != _has_leading_zero(other):
        return "format, in leading zeros", _KEEP_ZEROS
    if not (isinstance(one, str) and isinstance(other, str)):
        return "type", _one_type(one, other)
    if spelling(one) == spelling(other):
        return "case or spaces, or how a character was typed", _CLEAN_TEXT
    if one.endswith(".0") != other.endswith(".0"):
        return "a final '.0'", "Convert float ids to integers before making them text."
    return "format", "Write them alike."


def _has_leading_zero(label: Any) -> bool:
    return isinstance(label, str) and re.match(r"0\d", label) is not None


def _respelled(union: pd.Index, tables: Mapping[str, pd.Index]) -> list[tuple[Any, Any]]:
    """Pairs of labels that differ only by case, spaces, leading zeros or a final '.0'."""
    if union.dtype != object:
        return []
    variants = defaultdict(list)
    for label in union:
        variants[re.sub(r"^0+(?=\d)|(?<=\d)\.0$", "", spelling(str(label)))].append(label)
    # A table that holds both spellings shows that they are meant to be two entities.
    return [
        (a, b)
        for spellings in variants.values()
        for a, b in combinations(spellings, 2)
        if not any(a in labels and b in labels for labels in tables.values())
    ]


def _warn_of_spelling(
    entity: str, pairs: list[tuple[Any, Any]], tables: Mapping[str, pd.Index]
) -> None:
    a, b = (
        next(f"{label!r} in {source}" for source, labels in tables.items() if label in labels)
        for label in pairs[0]
    )
    cause, cure = _difference(*pairs[0])
    warn(
        f"entity type {entity!r}: {len(pairs)} pair(s) of labels differ only by {cause}, such as "
        f"{a} and {b}. They count as different entities. {cure}"
    )


def _warn_of_little_overlap(entity: str, union: pd.Index, tables: Mapping[str, pd.Index]) -> None:
    places = {source: locate(union, labels) for source, labels in tables.items()}
    holders = np.bincount(np.concatenate(list(places.values())), minlength=len(union))
    for source, at in reversed(places.items()):
        alone = holders[at] == 1
        shared = int((~alone).sum())
        possible = min(len(at), len(union) - len(at) + shared)
        if possible >= _MIN_COMPARABLE and 10 * shared < possible:
            others = " or ".join(other for other in tables if other != source)
            warn(
                f"entity type {entity!r}: only {shared:,} of the {len(at):,} labels in {source} "
                f"are also in {others}. It has {examples(tables[source][alone])} where the rest "
                f"have {examples(union.delete(at))}. Tables inform each other only through shared "
                "labels: check that they use the same ids."
            )
            return


def warn_of_stray_spaces(what: str, labels: pd.Index) -> None:
    """Warn of an empty label, and of labels of one table that differ only by outer spaces."""
    if labels.dtype != object:
        return
    padded = [x for x in labels.tolist() if isinstance(x, str) and (not x or x != x.strip())]
    if empty := [label for label in padded if not label.strip()]:
        warn(
            f"{what}: the empty label {empty[0]!r} counts as an entity. Drop those entries or "
            "give them a label."
        )
    if twins := [label for label in padded if label.strip() and label.strip() in labels]:
        warn(
            f"{what}: {len(twins)} label(s) differ from another only by spaces, such as "
            f"{twins[0]!r} and {twins[0].strip()!r}. They count as different entities. If they "
            "are the same, clean them with .str.strip()."
        )
