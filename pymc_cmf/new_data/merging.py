"""Add later cells to a relation."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.data import coverage
from pymc_cmf.data.amounts import Amount, ByCell, ByLabel
from pymc_cmf.data.cells import Cells, cell_keys, seal
from pymc_cmf.data.clicks import counted
from pymc_cmf.data.labels import check_label_types, extend_labels, locate
from pymc_cmf.data.readers.frames import is_frame
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.data.slopes import label_tables, labels_in, rows_with
from pymc_cmf.families.base import Family
from pymc_cmf.families.known import Known
from pymc_cmf.families.mixed import Mixed


def with_relation(old: RelationData, new: RelationData, add: bool) -> RelationData:
    """With the cells of another declaration of the same relation."""
    old = replace(old, family=_merged_family(old, new))
    if old.is_implicit and not new.is_implicit:
        new = replace(new, listed=counted(old.context, new.listed, zeros_fill=new.row_major))
    if old.absent == "zero":
        old = replace(old, amounts=_merged_amounts(old, new))
        return with_cells(old, new.listed, add)
    # The zeros that an edge list stands for say nothing against a cell that is known.
    cells = new.cells
    if new.absent == "zero":
        return with_cells(with_cells(old, new.listed, add), cells, gaps_only=True)
    if new.zeros_are_unseen:
        return with_cells(
            with_cells(old, cells.take(cells.values != 0), add), cells, gaps_only=True
        )
    return with_cells(old, cells, add)


def with_cells(
    old: RelationData, new: Cells, add: bool = False, gaps_only: bool = False
) -> RelationData:
    """A cell that is given again replaces the old one, is added to it, or else gives way."""
    _require_same_columns(old, new)
    cells = _joined(old.listed, new)
    for labels in cells.labels:
        check_label_types(old.context, labels)
    keys, first = cell_keys(old.canonical(cells.codes), cells.shape), len(old.listed)
    again = pd.Index(keys[first:]).get_indexer(keys[:first])
    earlier, later = np.flatnonzero(again >= 0), first + again[again >= 0]
    if add:
        cells = _added(cells, earlier, later)
    keep = np.ones(len(cells), bool) if old.absent == "zero" else ~np.isnan(cells.values)
    keep[later if gaps_only else earlier] = False
    return replace(old, listed=cells.take(keep))


def without_spare_labels(cells: Cells, pair: Sequence[int]) -> Cells:
    """With only the labels that have a cell. The ends of a pair keep the same ones."""
    used = [np.unique(each) for each in cells.codes]
    if pair:
        used[pair[0]] = used[pair[1]] = np.union1d(used[pair[0]], used[pair[1]])
    labels = tuple(own[at] for own, at in zip(cells.labels, used, strict=True))
    return replace(cells, labels=labels, codes=tuple(map(np.searchsorted, used, cells.codes)))


def completed(old: RelationData, merged: RelationData) -> RelationData:
    """Checked, and with the zeros of new labels in a tensor, whose zeros are all listed."""
    if merged.zeros_are_unseen and len(merged.entities) > 2:
        zeros = coverage.unlisted(old.context, merged.listed, old.pair, old.undirected)
        cells = coverage.with_zeros(merged.listed, zeros)
        is_new = np.any(
            [at >= n for at, n in zip(cells.codes, old.listed.shape, strict=True)], axis=0
        )
        merged = replace(
            merged, listed=cells.take(is_new | (np.arange(len(cells)) < len(merged.listed)))
        )
    return replace(merged, amounts=merged.amounts if merged.absent == "zero" else {}).checked()


def _require_same_columns(old: RelationData, new: Cells) -> None:
    for key in old.listed.amounts.keys() ^ new.amounts.keys():
        verb = f"with {key}, so give" if key in old.listed.amounts else f"without {key}, so omit"
        raise ValueError(f"{old.context} was fitted {verb} {key}= for the new cells.")
    for key in old.listed.covariates.keys() ^ new.covariates.keys():
        kind = "with" if key in old.listed.covariates else "without"
        raise ValueError(
            f"{old.context} was fitted {kind} slopes on {key!r}. Declare the new cells with the "
            "same slopes=."
        )


def _joined(first: Cells, second: Cells) -> Cells:
    """One after the other. The first's labels keep their positions."""
    labels, places = zip(*map(extend_labels, first.labels, second.labels), strict=True)
    ends = zip(first.codes, places, second.codes, strict=True)
    return Cells(
        labels,
        tuple(np.append(own, at[other]) for own, at, other in ends),
        seal(np.append(first.values, second.values)),
        {key: np.append(each, second.amounts[key]) for key, each in first.amounts.items()},
        {key: _appended(each, second.covariates[key]) for key, each in first.covariates.items()},
    )


def _appended(first: pd.Index, second: pd.Index) -> pd.Index:
    """A category keeps all its levels, in their order."""
    if not isinstance(first, pd.CategoricalIndex):
        return first.append(second)
    levels = first.categories.append(pd.Index(np.asarray(second)).dropna().unique()).unique()
    return pd.CategoricalIndex(
        np.append(np.asarray(first), np.asarray(second)), levels, first.ordered
    )


def _added(cells: Cells, earlier: np.ndarray, later: np.ndarray) -> Cells:
    """Counts add up, and so do the trials and the exposure in which they arose."""

    def summed(array: np.ndarray) -> np.ndarray:
        total = array.copy()
        total[later] += np.where(np.isnan(cells.values[earlier]), 0, array[earlier])
        return total

    amounts = {
        key: each if key == "offset" else summed(each) for key, each in cells.amounts.items()
    }
    return replace(cells, values=summed(cells.values), amounts=amounts)


def _merged_family(old: RelationData, new: RelationData) -> Family:
    """With the options that the new one fixes by column or by cell, such as detection limits."""
    alike = type(new.family) is type(old.family) and not isinstance(old.family, Mixed)
    if not (alike and new.family.known()):
        return old.family
    family = copy.copy(old.family)
    for key, second in new.family.known().items():
        first = getattr(family, key)
        if not isinstance(first, Known) or first.ends != second.ends:
            raise ValueError(f"{old.context}: give its family's {key} in the form that it had.")
        tables = [
            Cells(k.labels, np.unravel_index(k.keys, list(map(len, k.labels))), k.values)
            for k in (second, first)
        ]
        if len(first.ends) > 1:  # a cell that is given again loses its old number in any case
            blank = Cells(
                new.listed.labels, new.listed.codes, np.full(len(new.listed), first.default)
            )
            tables.insert(1, blank)
        table = _firsts(reduce(_joined, tables))
        vars(family)[key] = Known(
            table.labels, cell_keys(table.codes, table.shape), table.values, first.default
        )
    return family


def _firsts(cells: Cells) -> Cells:
    """The first of each cell, in row-major order."""
    return cells.take(np.unique(cell_keys(cells.codes, cells.shape), return_index=True)[1])


def _merged_amounts(old: RelationData, new: RelationData) -> dict[str, Amount]:
    """Those that absent zeros look up."""
    merged = dict(old.amounts)
    for key in old.amounts.keys() & new.amounts.keys():
        first, second = old.amounts[key], new.amounts[key]
        if isinstance(first, ByLabel) and isinstance(second, ByLabel) and first.end == second.end:
            kept = locate(second.labels, first.labels) < 0
            labels = extend_labels(first.labels[kept], second.labels)[0]
            merged[key] = ByLabel(first.end, labels, np.append(first.values[kept], second.values))
        elif isinstance(first, ByCell) and isinstance(second, ByCell):
            merged[key] = ByCell(_firsts(_joined(second.table, first.table)))
        elif first != second:
            raise ValueError(
                f"{old.context}: its absent zeros need {key} too, so give it in the form that it "
                "had in training: the same number, a Series by the same end, or a table."
            )
    return merged


def with_covariates(data: RelationData, entity: str, tables: Sequence[Any]) -> RelationData:
    """With these rows in the tables of its slopes that are of an entity type."""
    types, slopes = dict(zip(data.label_columns, data.entities, strict=True)), list(data.slopes)
    for at, each in enumerate(slopes):
        if tables and each.of and types[each.of] == entity:
            merged = [_with_rows(data.context, entity, own, tables) for own in each.covariates]
            slopes[at] = replace(each, covariates=label_tables(data.context, entity, merged))
    return replace(data, slopes=tuple(slopes))


def _with_rows(context: str, entity: str, old: Any, tables: Sequence[Any]) -> Any:
    if not is_frame(old):
        alike = [
            each for each in tables if not is_frame(each) and each[0].shape[1] == old[0].shape[1]
        ]
        if len(alike) != 1:
            raise ValueError(
                f"{context}: the new covariates of {entity!r} need one sparse matrix of "
                f"{old[0].shape[1]:,} columns, as in training."
            )
        matrix, kept = rows_with(old, entity, labels := labels_in(entity, alike), keep=False)
        return sparse.vstack([matrix, alike[0][0]], format="csr"), extend_labels(kept, labels)[0]
    frames = [each for each in tables if is_frame(each) and each.columns.isin(old.columns).any()]
    new = pd.concat(frames, axis=1) if frames else pd.DataFrame()
    if len(missing := old.columns[~old.columns.isin(new.columns)]):
        raise ValueError(
            f"{context}: the new covariates of {entity!r} lack the column {missing[0]!r}. Give "
            "the same columns as in training."
        )
    new = new.loc[:, ~new.columns.duplicated()][old.columns]
    kept = rows_with(old, entity, labels_in(entity, [new]), keep=False)
    return pd.concat([each for each in (kept, new) if len(each)] or [old])
