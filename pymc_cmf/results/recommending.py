"""Predict whole rows: ranking and completion."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.labels import locate
from pymc_cmf.posterior.grid import Grid
from pymc_cmf.posterior.imputation import complete
from pymc_cmf.posterior.ranking import best_partners
from pymc_cmf.results.record import FitRecord, labelled
from pymc_cmf.runs.capacity import available_memory
from pymc_cmf.schema.relation_model import RelationModel
from pymc_cmf.schema.specification import whole_number

_BYTES_PER_LINE = 120  # of a ranking: five columns, held up to three times while it is put together


def top_n(
    record: FitRecord,
    name: str,
    labels: Any,
    n: int,
    entity: str | None,
    exclude_seen: bool,
    candidates: Any,
    quantile: float | None,
    amounts: dict[str, Any],
) -> pd.DataFrame:
    relation = record.schema.relation(name)
    n, end = whole_number("n", n, 1), _end_of(relation, entity)
    if quantile is not None:
        if not (isinstance(quantile, Real) and 0 < quantile < 1):
            raise ValueError(f"quantile must lie between 0 and 1, not {quantile!r}.")
        if record.posterior.is_point:
            raise ValueError("A MAP fit has no quantiles. Leave quantile= out, or use MCMC.")
    own_type, other_type = relation.entities[end], relation.entities[1 - end]
    hint = ""
    if own_type != other_type:
        hint = f" If they are {other_type!r}, pass entity={other_type!r}."
    own = pd.unique(record.positions(f"relation {name!r}, labels", own_type, labels, hint))
    partners = np.arange(len(record.labels(other_type)))
    if candidates is not None:
        context = f"relation {name!r}, candidates"
        partners = np.unique(record.positions(context, other_type, candidates))
    lines, room = len(own) * min(n, len(partners)), available_memory()
    if _BYTES_PER_LINE * lines > room:
        raise ValueError(
            f"relation {name!r}: {lines:,} lines need {_BYTES_PER_LINE * lines / 1e9:,.1f} GB, but "
            f"{room / 1e9:,.1f} GB is free. Lower n, or rank for some of the labels at a time."
        )
    grid = Grid(record.posterior, relation, end, own, partners)
    *ends, ranks, means, scores = best_partners(grid, n, exclude_seen, quantile, amounts)
    found = {
        column: record.labels(relation.entities[at])[ends[at != end]]
        for at, column in enumerate(relation.data.label_columns)
    }
    extra: dict[str, np.ndarray] = {} if quantile is None else {"quantile": scores}
    return labelled(found, {"rank": ranks, "mean": means, **extra})


def impute(
    record: FitRecord, name: str, rows: Any, cols: Any, amounts: dict[str, Any]
) -> pd.DataFrame:
    relation = record.schema.relation(name)
    listed, ends = relation.data.listed, []
    sides = ("rows", rows, listed.labels[0]), ("cols", cols, listed.labels[1])
    for entity, (keyword, chosen, own) in zip(relation.entities, sides, strict=True):
        known, trained = record.labels(entity), record.schema.labels[entity]
        if chosen is None:
            ends.append(np.append(locate(known, own), np.arange(len(trained), len(known))))
        else:
            context = f"relation {name!r}, {keyword}"
            ends.append(pd.unique(record.positions(context, entity, chosen)))
    grid = Grid(record.posterior, relation, 0, ends[0], ends[1])
    size, room = 8 * len(ends[0]) * len(ends[1]), available_memory()
    if size > room / 2:
        raise ValueError(
            f"relation {name!r}: a table of {len(ends[0]):,} x {len(ends[1]):,} cells needs "
            f"{size / 1e9:,.1f} GB, over half of the {room / 1e9:,.1f} GB free. Take a part "
            "at a time with rows= or cols=, or use predict() or top_n()."
        )
    table = complete(grid, amounts)
    index, columns = (
        record.labels(relation.entities[end])[ends[end]].rename(column).infer_objects()
        for end, column in enumerate(relation.data.label_columns)
    )
    return pd.DataFrame(table, index, columns, copy=False)


def _end_of(relation: RelationModel, entity: str | None) -> int:
    columns = relation.data.label_columns
    if entity is None or entity in (columns[0], relation.entities[0]):
        return 0
    if entity != columns[1]:
        raise ValueError(
            f"relation {relation.name!r} has no end {entity!r}. Pass entity={columns[0]!r} or "
            f"entity={columns[1]!r}."
        )
    return 1
