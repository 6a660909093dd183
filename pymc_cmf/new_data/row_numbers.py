"""Keep apart the rows of two tables that share nothing but their default numbers 0, 1, 2, ..."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_cmf.data.cells import Cells, cell_keys
from pymc_cmf.data.labels import locate
from pymc_cmf.data.messages import show, warn
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.new_data.conforming import NewCells
from pymc_cmf.posterior.draws import Posterior


def renumbered(
    posterior: Posterior,
    old: Mapping[str, RelationData],
    given: Sequence[RelationData],
    batches: Sequence[NewCells],
    described: Collection[str],
) -> list[NewCells]:
    """Give the next free numbers to numbered rows that are not the known ones of those numbers.

    ``described`` has the entity types of which the update also brings features or covariates.
    """
    found = list(batches)
    for at, data in enumerate(given):
        entity, cells = data.entities[0], found[at].listed
        if not (_is_numbered(data, cells) and _are_strangers(old[data.name], cells)):
            continue
        doubt = (
            f"{data.context}: its {cells.shape[0]:,} row(s) are numbered from 0, as known ones "
            "are, but their values do not show them to be the same"
        )
        cure = "Give them labels of their own, or pass repeated='replace' if they are the same."
        known, own = posterior.labels[entity], cells.labels[0]
        first = int(pd.to_numeric(known.to_series(), errors="coerce").max()) + 1
        for other, each in ((k, each) for k, each in enumerate(given) if entity in each.entities):
            new = found[other]
            by_label = any(amount.ends for amount in new.amounts.values())
            others = by_label or new.family or each.covariate_tables(entity) or entity in described
            if others or each.entities[0] != entity or not _is_numbered(each, new.listed):
                raise ValueError(f"{doubt}. {cure}")
            labels = _numbers(first, new.listed.shape[0], own), *new.listed.labels[1:]
            found[other] = replace(new, listed=replace(new.listed, labels=labels))
        start = show(_numbers(first, 1, own)[0])
        warn(f"{doubt}. They are added as new entities, with labels from {start} on. {cure}")
    return found


def _numbers(first: int, count: int, like: pd.Index) -> pd.Index:
    numbers = pd.Index(np.arange(first, first + count))
    return numbers.astype(str).astype(object) if like.dtype == object else numbers


def _is_numbered(data: RelationData, cells: Cells) -> bool:
    """Whether it is a wide table with the row labels that pandas, NumPy or AnnData make up."""
    if data.source_columns is not None or data.pair:
        return False
    return cells.labels[0].equals(_numbers(0, cells.shape[0], cells.labels[0]))


def _are_strangers(old: RelationData, cells: Cells) -> bool:
    """Whether rows differ from the old rows of their numbers over half as often as from others.

    With no cell in common, a table is taken for the same rows if it has all of them.
    """
    shared = [locate(*own) >= 0 for own in zip(old.listed.labels, cells.labels, strict=True)]
    if old.is_implicit or not all(map(np.any, shared)):  # clicks add up, and overwrite nothing
        return False
    listed, ends = old.listed, cells.positions_in(old.listed.labels)
    inside = np.all(np.array(ends) >= 0, axis=0) & ~np.isnan(cells.values)
    keys, values = pd.Index(cell_keys(listed.codes, listed.shape)), np.append(listed.values, np.nan)
    values[-1] = 0.0 if old.coverage.all_pairs else np.nan

    def differing(shift: int) -> float:
        moved = [(ends[0][inside] + shift) % listed.shape[0], *(end[inside] for end in ends[1:])]
        before = values[keys.get_indexer(cell_keys(moved, listed.shape))]
        differ = (before != cells.values[inside])[~np.isnan(before)]
        return differ.mean() if len(differ) else np.nan

    if np.isnan(same := differing(0)):
        return cells.shape[0] < listed.shape[0]
    return bool(same > np.nan_to_num(differing(1), nan=1.0) / 2)
