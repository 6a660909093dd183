"""Look cells up in `Known` numbers: trials, exposure, offsets, and a family's fixed options."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.labels import extend_labels, locate
from pymc_cmf.data.messages import examples, warn
from pymc_cmf.families.base import Family
from pymc_cmf.families.known import Known

# For each end, the position of every cell among that end's labels.
Codes = Sequence[np.ndarray] | Mapping[int, np.ndarray]


def by_cell(labels: Sequence[pd.Index], codes: Sequence[np.ndarray], values: np.ndarray) -> Known:
    """Tabulate a number for each cell. If a cell is listed twice, its first value counts."""
    keys, first = np.unique(_keys(labels, codes), return_index=True)
    return Known(tuple(labels), keys, values[first])


def values_at(known: Known, labels: Sequence[pd.Index], codes: Codes) -> np.ndarray:
    """Return the numbers (cell,) of some cells, with NaN for those that are not listed."""
    if not (ends := known.ends):
        return np.full(len(codes[0]), known.values[0])
    places = [locate(own, labels[end]) for end, own in zip(ends, known.labels, strict=True)]
    if len(ends) == 1:  # one search for each label, and not for each cell
        return _find(known, places)[codes[ends[0]]]
    return _find(known, [at[codes[end]] for end, at in zip(ends, places, strict=True)])


def updated(first: Known, later: Known) -> Known:
    """Merge in a later table over the same ends. Where both have a number, the later wins."""
    labels, places = zip(*map(extend_labels, first.labels, later.labels), strict=True)
    own, new = (np.unravel_index(x.keys, list(map(len, x.labels))) for x in (first, later))
    codes = [np.append(at[b], a) for a, b, at in zip(own, new, places, strict=True)]
    table = by_cell(labels, codes, np.append(later.values, first.values))
    return replace(table, default=first.default, end=first.end)


def at_ends(amount: Known, labels: Sequence[pd.Index]) -> list[np.ndarray]:
    """Split a matrix's amount into a row factor and a column factor, or NaN if it is by cell."""
    found, end = [np.ones(len(each)) for each in labels], max(amount.ends, default=0)
    every = [np.arange(len(labels[end]))] * 2
    found[end] *= values_at(amount, labels, every) if len(amount.ends) < 2 else np.nan
    return found


def known_at(
    context: str, family: Family, labels: Sequence[pd.Index], codes: Mapping[int, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return each known option as (cell,), given the cells' positions among each end's labels."""
    return {key: _look_up(context, family, key, labels, codes) for key in family.known()}


def check_known(
    context: str, family: Family, ends: Sequence[str], labels: Sequence[pd.Index], undirected: bool
) -> None:
    """Refuse, or warn of, known options whose labels do not fit the relation's."""
    for key, each in family.known().items():
        if undirected:
            raise ValueError(f"{context} is undirected, so its family's {key} must be one number.")
        if each.ends != (1,):
            continue
        listed = each.labels[0]
        if listed.name in ends and listed.name != ends[1]:
            raise ValueError(
                f"{context}: its family's {key} is a Series by {listed.name!r}, but a Series goes "
                f"by {ends[1]!r}. Give a table with a number for each cell."
            )
        if (unused := locate(labels[1], listed) < 0).any():
            warn(
                f"{context}: its family's {key} lists {examples(listed[unused])}, which are not "
                f"among its columns ({examples(labels[1])}). Check the spelling."
            )


def _look_up(
    context: str, family: Family, key: str, labels: Sequence[pd.Index], codes: Mapping[int, Any]
) -> np.ndarray:
    what, known, cure = f"{context}: the family's {key}", family.known()[key], family.unlisted
    if len(known.ends) not in (1, len(labels)):
        raise ValueError(
            f"{what} is a table with {len(known.ends)} ends, but the relation has {len(labels)}. "
            "Give a Series with one level of its index for each end."
        )
    # A table of limits by cell that lacks a whole entity was not meant for it.
    needs_all = (len(known.ends) > 1 and key in family.constants) or np.isnan(known.default)
    for end, listed in zip(known.ends, known.labels, strict=True):
        places = locate(listed, labels[end])
        unknown = places < 0 if len(known.ends) > 1 else ~np.isin(places, known.keys)
        if needs_all and unknown[codes[end]].any():
            lacking = examples(labels[end][np.unique(codes[end][unknown[codes[end]]])])
            raise ValueError(f"{what} is not known for {lacking}. {cure}")
    found = values_at(known, labels, codes)
    if np.isnan(known.default) and np.isnan(found).any():
        cell = tuple(labels[end][codes[end][np.isnan(found).argmax()]] for end in known.ends)
        raise ValueError(f"{what} is not known for {examples([cell])}. {cure}")
    return np.where(np.isnan(found), known.default, found)


def _find(known: Known, places: Sequence[np.ndarray]) -> np.ndarray:
    wanted = np.where(np.min(places, axis=0) < 0, -2, _keys(known.labels, places))
    found = np.searchsorted(known.keys, wanted)
    listed = np.append(known.keys, -1)[found] == wanted
    return np.where(listed, np.append(known.values, np.nan)[found], np.nan)


def _keys(labels: Sequence[pd.Index], codes: Sequence[np.ndarray]) -> np.ndarray:
    keys = np.zeros(1, np.int64)
    for own, each in zip(labels, codes, strict=True):
        keys = keys * len(own) + each
    return keys
