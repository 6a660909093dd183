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
_DROP_IT = "A margin of totals counts as an entity and distorts the fit. Drop it from the table."


def warn_of_totals(
    context: str,
    nouns: Sequence[str],
    labels: Sequence[pd.Index],
    ends: Sequence[np.ndarray],
    values: np.ndarray,
) -> None:
    """Warn of a row or column that is the sum of the others, or is named and valued as a mean.

    `values` and each of `ends` have the shape (n_cells,). `ends` holds positions in `labels`.
    """
    found = [
        f"the {noun} {show(labels[end][at])} is the {kind} of the others"
        for end, noun in enumerate(nouns)
        for at, kind in _margins(labels[end], ends[end], [*ends[:end], *ends[end + 1 :]], values)
    ]
    if found:
        warn(f"{context}: {', and '.join(found[:4])}. {_DROP_IT}")


def warn_of_total_row(context: str, frame: pd.DataFrame) -> None:
    """Warn of a row of features that is named and valued as the sum or the mean of the others."""
    if frame.index.nlevels > 1 or frame.index.dtype.kind != "O":
        return
    if (named := frame.index.isin(_MARGINS)).any():
        values = frame.select_dtypes("number").iloc[:, :200].to_numpy(np.float64, na_value=np.nan)
        rows, cols = np.nonzero(~np.isnan(values))
        for at, kind in _margins(frame.index.astype(object), rows, [cols], values[rows, cols]):
            if named[at]:
                warn(
                    f"{context}: the row {show(frame.index[at])} is the {kind} of the other rows. "
                    + _DROP_IT
                )


def _margins(
    labels: pd.Index, own: np.ndarray, partners: Sequence[np.ndarray], values: np.ndarray
) -> Iterator[tuple[int, str]]:
    if len(labels) < 3 or len(values) == 0:
        return
    named = labels.isin(_MARGINS) if labels.dtype == object else np.zeros(len(labels), dtype=bool)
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
        elif kind := _named_margin(values[line], moments[:, partner[line]]):
            yield at, kind
    if halves:
        line = np.flatnonzero(own == nearest)
        total, size, _, terms = moments[:, partner[line]]
        own_values = values[line]
        agree = np.abs(2 * own_values - total) <= 1e-4 * size
        if agree.all() and ((terms > 2) & (own_values != 0)).sum() >= _MIN_AGREEING:
            yield nearest, "sum"


def _moments(values: np.ndarray, counted: np.ndarray, partner: np.ndarray) -> np.ndarray:
    """(4, partner): the sum, the sum of magnitudes, and the numbers of cells and of non-zeros."""
    weights = values, np.abs(values), counted, values != 0
    return np.array([np.bincount(partner, each) for each in weights])


def _named_margin(line: np.ndarray, moments: np.ndarray) -> str:
    """'sum' or 'mean' if most of the line is that of the other cells, whose moments are given."""
    telling = (line != 0) | (moments[1] > 0)
    line, (total, size, count, terms) = line[telling], moments[:, telling]
    # Displayed margins are rounded, and their name makes up for a loose match.
    for kind, scale in (("sum", 1), ("mean", count)):
        agree = np.abs(line * scale - total) <= 2e-2 * size
        trivial = (line == 1).all() or not line.any()  # as in an edge list, or centred data
        if (agree & (terms > 1)).any() and agree.mean() >= 0.75 and not trivial:
            return kind
    return ""
