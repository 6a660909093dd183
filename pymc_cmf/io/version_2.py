"""Turn a fit of format version 2 into one of version 3.

Version 2 named its records and fields after the classes of the release that wrote it. `rename`
gives them the names of version 3, and `migrate` then changes the records whose shape differs. Both
work on plain data, so nothing here depends on today's classes.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_cmf.io.arrays import Entry
from pymc_cmf.io.records import Record, map_records

# Any other record's name is that of its class, in lower case and with underscores.
_KINDS = {
    "Specification": "model",
    "EntitySpec": "entity_type",
    "RelationSpec": "relation",
    "RelationData": "table",
    "Constant": "constant_amount",
    "ByLabel": "amount_by_label",
    "ByCell": "amount_by_cell",
    "Code": "feature_code",
    "Known": "known_values",
    "Column": "mixed_column",
}
_FIELDS = {
    ("relation", "data"): "table",
    ("table", "listed"): "cells",
    ("chain", "rng"): "generator",
}


def rename(old: Entry) -> Entry:
    """The manifest, still as JSON, with the layout and the names of version 3."""
    fit = {key: old[key] for key in ("own_families", "newcomers")}
    fit |= {"model": old["specification"]} | dict(old["details"]["mapping"])
    return _renamed({"fit": fit, "idata": old["idata"]})


def _renamed(entry: Any) -> Any:
    if isinstance(entry, list):
        return [_renamed(each) for each in entry]
    if not isinstance(entry, dict):
        return entry
    inner = {key: _renamed(each) for key, each in entry.items()}
    name = next(iter(inner), "")
    if len(inner) != 1 or not name[:1].isupper() or not isinstance(inner[name], dict):
        return inner
    kind = _KINDS.get(name) or re.sub("(?<=.)([A-Z])", r"_\1", name).lower()
    return {kind: {_FIELDS.get((kind, k), k.lstrip("_")): v for k, v in inner[name].items()}}


def migrate(fit: Record) -> Record:
    return map_records(fit, lambda old: CHANGES[old.kind](old) if old.kind in CHANGES else old)


def _table(old: Record) -> Record:
    """Four flags become one coverage."""
    absent, unseen = old.pop("absent"), old.pop("zeros_are_unseen", False)
    implied, _ = old.pop("implied", False), old.pop("row_major", False)
    if absent == "missing":
        old["coverage"] = "filled" if unseen else "listed"
    elif implied:
        old["coverage"] = (
            "clicks" if getattr(old["family"], "kind", "") == "implicit" else "implied"
        )
    else:
        old["coverage"] = "all_pairs"
    return old


def _amount(old: Record) -> Record:
    """Three kinds of amount become known values over none, one or all of the ends."""
    if old.kind == "constant_amount":
        old.update(labels=(), keys=np.arange(1), values=np.array([old.pop("value")], float))
    elif old.kind == "amount_by_label":
        old.update(labels=(old["labels"],), keys=np.arange(len(old["values"])))
    else:
        labels, codes, values = map(old.pop("table").get, ("labels", "codes", "values"))
        keys = np.ravel_multi_index(codes, list(map(len, labels)))
        old.update(labels=labels, keys=keys, values=values)
    return Record("known_values", **old)


def _relation(old: Record) -> Record:
    """The knots of a mixed table's columns become its bend, on the scale of each column."""
    if getattr(family := old["family"], "kind", "") != "mixed":
        return old
    knots = np.array([each["knot"] - each["center"] for each in family["columns"]])
    knots[knots > 1e29] = np.inf
    if np.isfinite(knots).any():
        old["bend"] = Record("bend", labels=family["labels"], knots=knots, highest=np.inf)
    for column in (*family["columns"], *old["table"]["family"]["columns"]):
        column.pop("knot", None)
    return old


# For each kind of record whose shape has changed, the function that returns what takes its place.
# It may change its argument, whose inner records are already migrated, and whose arrays and labels
# are NumPy's and pandas'. The kind "fit" is the whole fit. A record from a file of version 1 lacks
# the fields that version 2 added.
CHANGES: dict[str, Callable[[Record], Any]] = {
    "table": _table,
    "relation": _relation,
    **dict.fromkeys(("constant_amount", "amount_by_label", "amount_by_cell"), _amount),
}
