"""Recognise numbers such as 999 and -99 that stand for "no answer"."""

from __future__ import annotations

import numpy as np

from pymc_cmf.data.cells import Cells
from pymc_cmf.data.messages import show, warn
from pymc_cmf.families.base import by_code

_NINES = [10.0**digits - less for digits in range(2, 10) for less in (1, 2, 3)]
_REPEATED = [digit * (10**digits - 1) / 9 for digit in (7, 8) for digits in range(2, 7)]
_LARGE = np.array([*_NINES, *_REPEATED, 99.9, 99.99, 999.9, 9999.9])
_SMALL = np.array([-1.0, -7.0, -8.0, -9.0])
_CODES = np.concatenate([_LARGE, -_LARGE, _SMALL])
_FEWEST_OTHERS = 8


def missing_codes(values: np.ndarray) -> list[float]:
    """The customary codes among some values (n,) that lie far from all the other values."""
    values = values[np.isfinite(values)]
    suspect = np.isin(values, _CODES)
    if not suspect.any() or len(others := values[~suspect]) < _FEWEST_OTHERS:
        return []
    low, high, found = others.min(), others.max(), []
    for code, count in zip(*np.unique(values[suspect], return_counts=True), strict=True):
        gap = max(code - high, low - code)
        # A repeated code needs less distance than one that could be a lone extreme value.
        far = gap > (0.5 if count >= 3 else 3) * (high - low) and gap > 2
        only_negative = code < 0 <= low and count >= 3 and low - code >= 2 and others.std() > 0
        if far or only_negative:
            found.append(float(code))
    return found


def warn_of_missing_codes(context: str, cells: Cells) -> None:
    """Name the codes in each column of a table."""
    codes, found = cells.codes[1], {}
    suspects = np.unique(codes[np.isin(cells.values, _CODES)])
    kept = np.flatnonzero(np.isin(codes, suspects))
    for code, at in by_code(codes[kept]):
        if own := missing_codes(cells.values[kept[at]]):
            found[cells.labels[1][code]] = own
    # Among many columns, a few hold such a value by chance.
    if found and len(found) >= len(suspects) / 10:
        listed = (
            f"{show(label)} holds {', '.join(f'{x:.10g}' for x in own)}"
            for label, own in list(found.items())[:5]
        )
        more = f", and {len(found) - 5:,} more columns do likewise" * (len(found) > 5)
        warn(
            f"{context}: the column {' and '.join(listed)}{more}, far from the other values. Such "
            "numbers are often codes for a missing answer, but they count as measured. If they "
            "are codes, replace them with NaN (na_values= in pandas.read_csv)."
        )
