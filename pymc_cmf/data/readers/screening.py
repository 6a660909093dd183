"""Look over a table that has just been read, for what is valid but probably not meant."""

import numpy as np

from pymc_cmf.data.labels import warn_of_stray_spaces
from pymc_cmf.data.messages import warn
from pymc_cmf.data.readers.totals import warn_of_totals
from pymc_cmf.data.relation_data import RelationData


def screen(data: RelationData, *, blanks_unexplained: bool = False) -> None:
    """Warn of stray labels, totals, blanks for zeros, and values that make the family doubtful.

    `blanks_unexplained` is true of a dense matrix that came without ``absent="missing"``.
    """
    cells = data.listed
    for entity, labels in zip(data.label_columns, cells.labels, strict=True):
        warn_of_stray_spaces(f"{data.context}, {entity!r}", labels)
    if (gaps := np.isnan(cells.values)).any():
        cells = cells.take(~gaps)
    nouns = ("row", "column") if len(data.entities) == 2 else data.label_columns
    warn_of_totals(data.context, nouns, cells.labels, cells.codes, cells.values)
    if blanks_unexplained:
        _warn_of_blanks(data, cells.values, int(np.prod(cells.shape)) - len(cells))
    if doubt := data.family.doubt(cells.values):
        warn(f"{data.context}: {doubt}")


def _warn_of_blanks(data: RelationData, values: np.ndarray, blanks: int) -> None:
    if blanks < 3 or not values.all():  # a gap or two is likelier to be meant
        return
    if data.absent == "zero":
        stated, otherwise = "even with absent='zero'", ""
    # Counts that often come down to 1 would also come down to 0.
    elif data.family.discrete and min(blanks, (values == 1).sum()) >= max(5, len(values) / 20):
        stated, otherwise = "not as zeros", " If they are unknown, pass absent='missing'."
    else:
        return
    warn(
        f"{data.context}: the table has no 0, and its {blanks:,} blank cell(s) count as missing, "
        f"{stated}. If a blank means none, call .fillna(0).{otherwise}"
    )
