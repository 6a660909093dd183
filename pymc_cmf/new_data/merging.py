"""Merge later cells into a relation, so that it holds what one table of all the data would."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from pymc_cmf.data.amounts import by_cell, updated, values_at
from pymc_cmf.data.cells import Cells, appended, cell_keys
from pymc_cmf.data.coverage import Coverage, as_gaps, unlisted_in
from pymc_cmf.data.labels import check_label_types, locate
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.families.base import Family
from pymc_cmf.families.known import Known
from pymc_cmf.new_data.conforming import NewCells

Blocks = list[Sequence[np.ndarray]]


def merged(old: RelationData, new: NewCells, add: bool) -> RelationData:
    """Merge new cells in. One that is stated again replaces the old value, or is added to it.

    A zero that a table only implies, or a gap, never replaces a value. A pair that neither table
    covers is a zero if the new one is an edge list, and is missing otherwise.
    """
    cells = appended(old.listed, new.listed)
    for labels in cells.labels:
        check_label_types(old.context, labels)
    earlier = cells.take(np.arange(len(old.listed)))
    later = cells.take(np.arange(len(old.listed), len(cells)))
    amounts = {key: _merged_amount(old, new, key) for key in old.amounts}
    old = replace(old, family=_merged_family(old, new), amounts=amounts, filled=None)
    new = replace(new, trained=old)
    if old.is_implicit:
        return replace(old, listed=_overlaid(old, earlier, later, add))
    named = [locate(*own) >= 0 for own in zip(new.listed.labels, cells.labels, strict=True)]
    if old.coverage.all_pairs:
        return _with_implied_zeros(old, new, earlier, later, named, add)
    both, added, neither = _regions(old.listed.shape, named)
    if new.coverage is Coverage.MEASURED:
        later = appended(later, new.zeros(later, both + added))
    cells = _overlaid(old, earlier, later, add)
    if new.coverage is Coverage.ALL_PAIRS:
        cells = appended(cells, new.zeros(cells, both + added + neither))
    return replace(old, listed=cells.take(~np.isnan(cells.values)))


def latest(data: RelationData, parts: Sequence[Cells]) -> Cells:
    """Concatenate tables, and keep the last value of each cell."""
    cells = appended(*parts)
    keys = pd.Index(cell_keys(data.canonical(cells.codes), cells.shape))
    return cells.take(~keys.duplicated(keep="last"))


def _with_implied_zeros(
    old: RelationData,
    new: NewCells,
    earlier: Cells,
    later: Cells,
    named: Sequence[np.ndarray],
    add: bool,
) -> RelationData:
    """Merge into a relation whose unlisted pairs are zeros, and whose gaps are listed as NaN."""
    both, added, neither = _regions(old.listed.shape, named)
    if add and both and earlier.amounts.keys() - {"offset"}:
        raise ValueError(
            f"{old.context}: the exposure or trials of its absent zeros cannot add up. Give the "
            "totals with repeated='replace', or fit again."
        )
    if new.coverage is Coverage.MEASURED:  # its zeros were measured, as its other values were
        again = np.all([on[at] for on, at in zip(named, earlier.codes, strict=True)], axis=0)
        earlier = earlier.take(~again | (add & ~np.isnan(earlier.values)))
    else:
        is_old = np.all([at < n for at, n in zip(later.codes, old.listed.shape, strict=True)], 0)
        later = later.take(~(is_old & np.isnan(later.values)))
    cells = _overlaid(old, earlier, later, add)
    if new.coverage is not Coverage.ALL_PAIRS:
        blocks = neither if new.coverage is Coverage.MEASURED else neither + added
        gaps = as_gaps(unlisted_in(old.context, cells, blocks, old.pair, old.undirected))
        cells = appended(cells, gaps)
    amounts, implied = dict(cells.amounts), cells.values == 0
    for key, own in cells.amounts.items():
        if (given := new.amounts.get(key)) and len(given.ends) == 1:
            found = values_at(given, cells.labels, cells.codes)  # it holds for all a label's cells
            amounts[key] = own = np.where(np.isnan(found), own, found)
        implied &= key in old.amounts and own == old.look_up(key, old.amounts[key], cells)
    return replace(old, listed=replace(cells, amounts=amounts).take(~implied))


def _regions(old_shape: Sequence[int], named: Sequence[np.ndarray]) -> tuple[Blocks, ...]:
    """The cells whose labels are all in both tables, all in the new one only, or in neither.

    ``named`` marks the new table's labels at each end, among which the old ones come first.
    """
    ends = []
    for size, in_new in zip(old_shape, named, strict=True):
        in_old = np.arange(len(in_new)) < size
        kinds = (True, False), (True, True), (False, True)
        ends.append([(a, b, np.flatnonzero((in_old == a) & (in_new == b))) for a, b in kinds])
    found: dict[tuple[bool, ...], Blocks] = {key: [] for key in product((True, False), repeat=2)}
    for choice in product(*ends):
        olds, news, block = zip(*choice, strict=True)
        if all(map(len, block)):
            found[all(olds), all(news)].append(block)
    return found[True, True], found[False, True], found[False, False]


def _overlaid(data: RelationData, earlier: Cells, later: Cells, add: bool) -> Cells:
    """Lay later cells over earlier ones. With ``add``, values, trials and exposure add up."""
    cells, count = appended(earlier, later), len(earlier)
    keys = cell_keys(data.canonical(cells.codes), cells.shape)
    again = pd.Index(keys[count:]).get_indexer(keys[:count])
    first, second = np.flatnonzero(again >= 0), count + again[again >= 0]
    kept = np.ones(len(cells), bool)
    kept[np.where(np.isnan(cells.values[second]), second, first)] = False
    if not add:
        return cells.take(kept)
    adding = ~np.isnan(cells.values[first] + cells.values[second])
    if data.is_implicit:  # a listed zero is a dislike, which takes the earlier clicks back
        adding &= cells.values[second] != 0

    def summed(array: np.ndarray) -> np.ndarray:
        total = array.copy()
        total[second[adding]] += array[first[adding]]
        return total

    amounts = {key: a if key == "offset" else summed(a) for key, a in cells.amounts.items()}
    return replace(cells, values=summed(cells.values), amounts=amounts).take(kept)


def _merged_amount(old: RelationData, new: NewCells, key: str) -> Known:
    """Merge the tables in which absent zeros look up their trials, exposure or offset."""
    first, second = old.amounts[key], new.amounts.get(key)
    if len(first.ends) == 1 and second is None:  # new labels may have one in all their cells
        cells, (end,), (known,) = new.listed, first.ends, first.labels
        by_label = pd.Series(cells.amounts[key]).groupby(cells.codes[end]).agg(["min", "max"])
        labels = cells.labels[end][by_label.index]
        kept = (by_label["min"] == by_label["max"]).to_numpy() & (locate(known, labels) < 0)
        second = Known.by_label(end, labels[kept], by_label["min"].to_numpy()[kept])
    if second is None:
        return first
    if first.ends and first.ends == second.ends:
        return updated(first, second)
    differs = first.ends != second.ends or first.values[0] != second.values[0]
    if differs and old.coverage.all_pairs and new.coverage.all_pairs:
        raise ValueError(
            f"{old.context}: its absent zeros need {key} too, so give it in the form that it had "
            "in training: the same number, a Series by the same end, or a table."
        )
    return first


def _merged_family(old: RelationData, new: NewCells) -> Family:
    """Add the options that the new table fixes by column or by cell, such as detection limits."""
    if new.family is None:
        return old.family
    family, cells = copy.copy(old.family), new.listed
    for key, second in new.family.known().items():
        first = getattr(family, key)
        if not isinstance(first, Known) or first.ends != second.ends:
            raise ValueError(f"{old.context}: give its family's {key} in the form that it had.")
        if len(first.ends) > 1:  # a cell that is given again loses its old number in any case
            blank = np.full(len(cells), first.default)
            first = updated(first, by_cell(cells.labels, cells.codes, blank))
        vars(family)[key] = updated(first, second)
    return family
