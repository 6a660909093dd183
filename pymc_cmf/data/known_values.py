"""Look up, at some cells, the options that a family fixes by column or by cell."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.amounts import Amount
from pymc_cmf.data.labels import locate
from pymc_cmf.data.messages import examples, warn
from pymc_cmf.families.base import Family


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
    found = Amount.of_known(known).at(labels, codes)
    if np.isnan(known.default) and np.isnan(found).any():
        cell = tuple(labels[end][codes[end][np.isnan(found).argmax()]] for end in known.ends)
        raise ValueError(f"{what} is not known for {examples([cell])}. {cure}")
    return np.where(np.isnan(found), known.default, found)
