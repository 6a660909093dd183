"""Make a relation whose cells stay in Parquet or Dask."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data import stored_cells
from pymc_cmf.data.cells import Cells, check_cells
from pymc_cmf.data.label_types import unique_labels
from pymc_cmf.data.labels import check_label_types
from pymc_cmf.data.readers.column_types import is_by_column
from pymc_cmf.data.readers.frames import get_column
from pymc_cmf.data.readers.long import read_long, without_empty_rows
from pymc_cmf.data.readers.partitions import Partitions
from pymc_cmf.data.readers.screening import screen
from pymc_cmf.data.readers.totals import may_have_totals
from pymc_cmf.data.readers.values import as_numbers
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.families import Custom, Family


def stored_relation(
    options: Mapping[str, Any],
    table: Partitions,
    columns: tuple[Hashable, ...],
    declared: Mapping[str, Any],
    amounts: Mapping[str, Any],
) -> RelationData | None:
    """Return None unless the table is large and each part can be read without the others."""
    family, named = options["family"], {k: v for k, v in amounts.items() if v is not None}
    if not (
        len(declared) == 2
        and not options["coverage"].all_pairs
        and options["directed"] is None
        and not (options["implicit_features"] or is_by_column(family) or isinstance(family, Custom))
        and not family.tables()
        and all(isinstance(each, str) for each in named.values())
        and (rows := table.count_rows()) > stored_cells.STORED_FROM
    ):
        return None
    context = f"relation {options['name']!r}"
    first = [
        unique_labels([] if own is None else own, f"{context}, {key}")
        for key, own in declared.items()
    ]
    checked = family if options["family_given"] else None
    read = partial(_read_part, options["name"], columns, named, checked)
    cells = stored_cells.StoredCells(context, table, read, family, rows, first)
    for end, labels in enumerate(cells.labels):
        check_label_types(context, labels)
        partners = int(np.count_nonzero(cells.counts(1 - end)))
        if may_have_totals(labels, cells.counts(end), cells.sums[end], partners):
            return None  # only the whole table can tell
    data = RelationData(**options, listed=cells, source_columns=columns[:2])
    data.require_cells()
    screen(replace(data, listed=cells.sample))
    return data


def _read_part(
    name: str,
    columns: tuple[Hashable, ...],
    amounts: Mapping[str, str],
    family: Family | None,
    frame: pd.DataFrame,
) -> Cells:
    context = f"relation {name!r}"
    frame = without_empty_rows(context, frame, columns, {})[0]
    # Repeats may be in different parts, so they are looked for when the cells are sorted.
    cells = read_long(context, frame, columns, dict.fromkeys(("rows", "cols")), repeats=True)
    found = {
        key: as_numbers(get_column(frame, column, f"{context}, {key}"), context, cells.describe)
        for key, column in amounts.items()
    }
    cells = replace(cells, amounts=found).take(~np.isnan(cells.values))
    check_cells(name, cells, family)
    return cells
