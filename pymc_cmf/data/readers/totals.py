"""Find the rows and columns of totals that spreadsheets and pivot tables add."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pymc_cmf.data.messages import show, warn

_MARGINS = [
    spell(word) + end
    for word in (
        *("total", "totals", "grand total", "row total", "column total", "subtotal", "sum"),
        *("all", "overall", "mean", "average", "gesamt", "summe", "totaal", "totale", "合计"),
    )
    for spell in (str.lower, str.capitalize, str.title, str.upper)
    for end in ("", ":")
]
# How many sums of two or more cells must agree before a line with any label counts as a total.
_MIN_AGREEING = 5
# The share of its partners for which a margin has a cell, and in which a named one agrees.
_MOSTLY = 0.75


def may_have_totals(labels: pd.Index, counts: np.ndarray, sums: np.ndarray, partners: int) -> bool:
    """Whether some label's number of cells and their sum, each (label,), could be a margin's."""
    halves = np.isclose(2 * sums, sums.sum(), rtol=1e-3)
    full = counts >= _MOSTLY * partners
    return len(labels) > 2 and bool((full & (halves | _is_named(labels))).any())


def without_total_row(context: str, frame: pd.DataFrame) -> pd.DataFrame:
    """Leave out a row of features that is named and valued as the others' sum or mean."""
    if frame.index.nlevels > 1 or not (named := _is_named(frame.index)).any():
        return frame
    values = frame.select_dtypes("number").iloc[:, :200].to_numpy(np.float64, na_value=np.nan)
    rows, cols = np.nonzero(~np.isnan(values))
    kept = np.ones(len(frame), dtype=bool)
    for at, kind in margins(frame.index, rows, [cols], values[rows, cols]):
        if named[at]:
            kept[at], label = False, show(frame.index[at])
            warn(f"{context}: the row {label} is the {kind} of the other rows, and is left out.")
    return frame[kept]


def _is_named(labels: pd.Index) -> np.ndarray:
    return labels.isin(_MARGINS) if labels.dtype.kind == "O" else np.zeros(len(labels), dtype=bool)


def margins(
    labels: pd.Index, own: np.ndarray, partners: Sequence[np.ndarray], values: np.ndarray
) -> Iterator[tuple[int, str]]:
    """The position and kind of each margin at one end, given the cells' codes at every end."""
    if len(labels) < 3 or len(values) == 0:
        return
    named = _is_named(labels)
    # A line of totals holds half of the sum of all cells, so only one can be it.
    sums = np.bincount(own, values, len(labels))
    rest = sums[~named].sum()
    nearest = int(np.where(named, np.inf, np.abs(2 * sums - rest)).argmin())
    halves = abs(2 * sums[nearest] - rest) <= 1e-3 * abs(rest)
    if not (halves or named.any()):
        return
    partner = partners[0]
    if len(partners) > 1:
        shape = [int(each.max()) + 1 for each in partners]
        partner = pd.factorize(np.ravel_multi_index(tuple(partners), shape))[0]
    plain = ~named[own]
    moments = _moments(values * plain, plain, partner)
    for at in np.flatnonzero(named).tolist():
        line = np.flatnonzero(own == at)
        if len(line) == 1 and rest and np.isclose(values[line[0]], rest, rtol=1e-3):
            yield at, "sum"
        elif len(line) >= min(_MOSTLY * np.count_nonzero(moments[3]), _MIN_AGREEING) and (
            kind := _named_margin(values[line], moments[:, partner[line]], int(np.sum(~named)))
        ):
            yield at, kind
    if halves:
        line = np.flatnonzero(own == nearest)
        total, size, _, terms = moments[:, partner[line]]
        own_values = values[line]
        agree = np.abs(2 * own_values - total) <= 1e-4 * size
        # Three numbered rows may add up by design, as in an outer product with (1, 2, 3).
        summed = terms > (2 if labels.dtype.kind == "O" else 3)
        if agree.all() and (summed & (own_values != 0)).sum() >= _MIN_AGREEING:
            yield nearest, "sum"


def _moments(values: np.ndarray, counted: np.ndarray, partner: np.ndarray) -> np.ndarray:
    """(4, partner): the sum, the sum of magnitudes, and the numbers of cells and of non-zeros."""
    weights = values, np.abs(values), counted, values != 0
    return np.array([np.bincount(partner, each) for each in weights])


def _named_margin(line: np.ndarray, moments: np.ndarray, others: int) -> str:
    """Return 'sum' or 'mean' if most of the line equals that of the ``others``, or else ''."""
    telling = (line != 0) | (moments[1] > 0)
    line, (total, size, count, terms) = line[telling], moments[:, telling]
    # Displayed margins are rounded, and their name makes up for a loose match.
    # A mean agrees by chance more easily, as in an edge list of ones, so it must do so at 3 values.
    is_sum = np.abs(line - total) <= np.where(terms > 2, 0.1, 0.02) * size
    # A total may also count cells that are gaps in the table.
    is_sum |= (count < others) & (size <= line) & (line * count <= 2 * others * size)
    is_mean = np.abs(line * count - total) <= 0.02 * size
    for kind, agree, needed in (("sum", is_sum, 1), ("mean", is_mean, 3)):
        evidence = np.unique(line[agree & (terms > 1) & (line != 0)])
        if len(evidence) >= needed and agree.mean() >= _MOSTLY and not (line == 1).all():
            return kind
    return ""
