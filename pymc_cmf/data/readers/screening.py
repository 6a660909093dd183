"""Look over a table that has just been read, for what is valid but probably not meant."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_cmf.data.cells import Cells
from pymc_cmf.data.labels import warn_of_stray_spaces
from pymc_cmf.data.messages import show, warn
from pymc_cmf.data.missing_codes import warn_of_missing_codes
from pymc_cmf.data.readers.totals import margins
from pymc_cmf.data.relation_data import RelationData


def screen(data: RelationData) -> None:
    """Warn of stray labels, and of values that make the family doubtful."""
    cells = data.listed
    for entity, labels in zip(data.label_columns, cells.labels, strict=True):
        warn_of_stray_spaces(f"{data.context}, {entity!r}", labels)
    if doubt := data.family.doubt(cells.values[~np.isnan(cells.values)]):
        warn(f"{data.context}: {doubt}")
    warn_of_missing_codes(data.context, cells)


def find_totals(
    context: str, nouns: Sequence[str], cells: Cells, can_drop: bool
) -> list[np.ndarray]:
    """For each end, a mask of its labels that are margins, with a warning that they are left out.

    A margin is the sum of the other rows or columns, or is named and valued as their mean.
    """
    cells = cells.take(~np.isnan(cells.values))
    masks, found = [np.zeros(size, dtype=bool) for size in cells.shape], []
    for end, (noun, labels) in enumerate(zip(nouns, cells.labels, strict=True)):
        partners = [*cells.codes[:end], *cells.codes[end + 1 :]]
        for at, kind in margins(labels, cells.codes[end], partners, cells.values):
            masks[end][at] = True
            found.append(f"the {noun} {show(labels[at])} is the {kind} of the others")
    if found:
        message = f"{context}: {', and '.join(found[:4])}. A margin would distort the fit"
        cure = "Drop it from the table, and give it a relation of its own if it is to be predicted."
        if not can_drop:
            raise ValueError(f"{message}. {cure}")
        warn(f"{message}, so it is left out. {cure}")
    return masks


def with_blanks_as_zeros(context: str, cells: Cells) -> Cells:
    """Under ``absent="zero"``, the blanks of a table that lists every pair and no 0 are its zeros.

    Such a table has no other absent cell. A gap or two is likelier to be meant, and stays missing.
    """
    blank, zeros = np.isnan(cells.values), np.count_nonzero(cells.values == 0)
    if len(cells) < np.prod(cells.shape, dtype=float) or (blanks := blank.sum()) < 3:
        return cells
    if not zeros:
        return replace(cells, values=np.where(blank, 0.0, cells.values))
    if 10 * zeros < np.minimum(blanks, len(cells) - blanks):
        warn(
            f"{context}: the table has {zeros:,} zero(s), so its {blanks:,} blank cells count as "
            "missing, even with absent='zero'. If a blank means none, call .fillna(0). If it is "
            "unknown, pass absent='missing'."
        )
    return cells


def check_blanks(data: RelationData) -> None:
    """Question a dense table of counts that has blanks and many 1s, but no 0.

    Counts that often come down to 1 would also come down to 0.
    """
    values = data.listed.values
    blanks, ones = int(np.prod(data.listed.shape)) - len(values), np.count_nonzero(values == 1)
    if not (data.family.discrete and values.all()) or np.minimum(blanks, ones) < max(
        5, len(values) / 20
    ):
        return
    message = (
        f"{data.context}: the table has no 0 but {ones:,} ones, so its {blanks:,} blank cell(s) "
        "may be zeros that would count as missing. If a blank means none, pass absent='zero' or "
        "call .fillna(0). If it is unknown, pass absent='missing'."
    )
    if ones >= max(20, 0.3 * len(values)):  # far more than in ratings from 1 to 5
        raise ValueError(message)
    warn(message)
