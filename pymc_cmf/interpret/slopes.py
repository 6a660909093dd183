"""Tables of slopes, and of the effects of traits on them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.options import end_named
from pymc_cmf.interpret.responses import Response, per_unit, responses, summed, used_features
from pymc_cmf.interpret.tables import STATISTICS, long_table, row_chunks
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.posterior.record import FitRecord


def slopes(record: FitRecord, name: str, of: str | None, prob: float) -> pd.DataFrame:
    relation, posterior, frames = record.schema.relation(name), record.posterior, []
    found = _responses(record, relation, of)
    varying = set(_keys(each for each in found if each.by is not None))
    for by in dict.fromkeys(each.by for each in found):
        keys = _keys(each for each in found if each.by == by)
        if by is None and not (keys := [key for key in keys if key not in varying]):
            continue
        group = [each for each in found if each.by in (by, None)]
        labels = pd.RangeIndex(1) if by is None else record.labels(relation.entities[by])
        pieces = row_chunks(
            relation, len(labels), len(keys), posterior.count, "Choose one end with of=."
        )
        units = posterior.with_known(relation).family.units(by, labels)[:, None]
        chunks = (
            units[at] * summed(group, keys, posterior.draws, posterior.lookup(), at)
            for at in pieces
        )
        rows = {} if by is None else {relation.data.label_columns[by]: labels}
        frames.append(
            long_table(record, chunks, prob, rows, "covariate", [name for _, name in keys])
        )
    table = pd.concat(
        [_with_gaps(each) for each in frames] if len(frames) > 1 else frames, ignore_index=True
    )
    return table[
        list(dict.fromkeys(["covariate", *table.columns.drop(list(STATISTICS)), *STATISTICS]))
    ]


def trait_effects(record: FitRecord, name: str, of: str | None, prob: float) -> pd.DataFrame:
    schema, relation, values = record.schema, record.schema.relation(name), record.posterior.draws
    found, parts, frames = _responses(record, relation, of), {p.name: p for p in schema.parts}, []

    def weights(part: str, entity: str, at: np.ndarray) -> np.ndarray:
        """Slopes are linear in an entity's rows, and those in its traits."""
        return values[parts[part].named("beta")][:, at]

    for by in dict.fromkeys(each.by for each in found if each.by is not None):
        encoder = schema.specification.entities[relation.entities[by]].encoder
        if encoder is None or not encoder.table_width:
            continue
        group = [
            replace(each, terms=[term for term in each.terms if by in term.operands])
            for each in found
            if each.by == by
        ]
        keys, used = _keys(group), used_features(schema, relation.entities[by])
        draws = summed(group, keys, values, weights, np.arange(encoder.table_width))
        draws = per_unit(encoder, draws.swapaxes(1, 2), used).swapaxes(1, 2)
        rows = {"trait": pd.Index(encoder.names[: encoder.table_width])}
        frames.append(
            long_table(record, [draws], prob, rows, "covariate", [name for _, name in keys])
        )
    if not frames:
        raise ValueError(
            f"{relation.data.context} has no slopes by a type that has a table of features. Fit "
            "again with Slopes(..., by=), and with that type's traits in features=."
        )
    return pd.concat(frames, ignore_index=True)


def _responses(record: FitRecord, relation: RelationModel, of: str | None) -> list[Response]:
    context = relation.data.context
    end = None if of is None else end_named(f"{context}, of", relation.entities, of)
    if not (found := responses(record.schema, relation, end)):
        raise ValueError(
            f"{context} has no covariates{f' of {of!r}' if of else ''}. Fit again with "
            "slopes=Slopes(...), or with a table in features=."
        )
    return found


def _keys(group: Iterable[Response]) -> list[tuple[Any, str]]:
    return list(dict.fromkeys((each.axis, name) for each in group for name in each.names))


def _with_gaps(frame: pd.DataFrame) -> pd.DataFrame:
    """Keep labels as objects: next to the common slopes' NaN, integers would become floats."""
    return frame.astype(dict.fromkeys(frame.columns.drop(["covariate", *STATISTICS]), object))
