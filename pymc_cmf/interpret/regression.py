"""Slopes, and what they leave unexplained, as long tables."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.options import end_named
from pymc_cmf.interpret.associations import Variation
from pymc_cmf.interpret.interpreting import STATISTICS, summarize
from pymc_cmf.interpret.slopes import Response, per_unit, responses, summed
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.posterior.record import FitRecord, check_prob, labelled

_CHUNK, _MOST_LINES = 4_000_000, 5_000_000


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
        pieces = _pieces(
            relation, len(labels), len(keys), posterior.count, "Choose one end with of=."
        )
        chunks = (summed(group, keys, posterior.draws, posterior.lookup(), at) for at in pieces)
        rows = {} if by is None else {relation.data.label_columns[by]: labels}
        frames.append(_long(record, chunks, prob, rows, "covariate", [name for _, name in keys]))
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
        keys = _keys(group)
        draws = summed(group, keys, values, weights, np.arange(encoder.table_width))
        draws = per_unit(encoder, draws.swapaxes(1, 2)).swapaxes(1, 2)
        rows = {"trait": pd.Index(encoder.names[: encoder.table_width])}
        frames.append(_long(record, [draws], prob, rows, "covariate", [name for _, name in keys]))
    if not frames:
        raise ValueError(
            f"{relation.data.context} has no slopes by a type that has a table of features. Fit "
            "again with Slopes(..., by=), and with that type's traits in features=."
        )
    return pd.concat(frames, ignore_index=True)


def correlations(
    record: FitRecord, name: str, entity: str, labels: Any, prob: float
) -> pd.DataFrame:
    relation, _, own, variation = _variation(record, name, entity, labels)
    pieces = _pieces(
        relation, len(own), len(own), record.posterior.count, "Choose some with labels=."
    )
    directions = variation.residual_directions()
    chunks = ((directions[:, at] @ directions.swapaxes(1, 2)).clip(-1, 1) for at in pieces)
    table = _long(record, chunks, prob, {f"{own.name}_from": own}, f"{own.name}_to", own)
    return table[~np.eye(len(own), dtype=bool).ravel()].reset_index(drop=True)


def variance_partition(
    record: FitRecord, name: str, entity: str | None, labels: Any, prob: float
) -> pd.DataFrame:
    _, column, own, variation = _variation(record, name, entity, labels)
    sources, shares = variation.partition()
    return _long(record, [shares], prob, {column: own}, "term", sources)


def _variation(
    record: FitRecord, name: str, entity: str | None, labels: Any
) -> tuple[RelationModel, str, pd.Index, Variation]:
    relation = record.schema.relation(name)
    data, context = relation.data, relation.data.context
    end = end_named(context, data.entities, data.label_columns[-1] if entity is None else entity)
    if data.pair and record.schema.features[data.entities[data.pair[0]]] and data.undirected:
        raise ValueError(
            f"{context} is undirected, so the features of an entity cannot be told from those of "
            "its partners. Read nearest() or feature_effects() instead."
        )
    entity = data.entities[end]
    positions = np.unique(relation.cells.ends[end])
    if data.undirected and end in data.pair:
        positions = np.arange(relation.shape[end])
    if labels is not None:
        positions = pd.unique(record.positions(f"{context}, labels", entity, labels))
        if (positions >= relation.shape[end]).any():
            raise ValueError(f"{context}: labels must be trained {entity!r}, not folded-in ones.")
    variation = Variation(record.posterior, relation, end, positions)
    return relation, data.label_columns[end], record.labels(entity)[positions], variation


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


def _pieces(
    relation: RelationModel, rows: int, columns: int, draws: int, cure: str
) -> list[np.ndarray]:
    if rows * columns > _MOST_LINES:
        raise ValueError(
            f"{relation.data.context}: the table would have {rows * columns:,} lines. {cure}"
        )
    return np.array_split(np.arange(rows), min(rows * columns * draws // _CHUNK + 1, rows))


def _long(
    record: FitRecord,
    chunks: Iterable[np.ndarray],
    prob: float,
    rows: Mapping[str, pd.Index],
    kind: str,
    columns: Sequence[Any] | pd.Index,
) -> pd.DataFrame:
    """One line for each row and column, from draws (draw, row, column)."""
    check_prob(prob)
    values = summarize(record, chunks, prob)
    across = {kind: pd.Index(columns)[np.tile(np.arange(len(columns)), values.shape[1])]}
    statistics = dict(zip(STATISTICS, values.reshape(len(values), -1), strict=True))
    return labelled(
        {key: each.repeat(len(columns)) for key, each in rows.items()}, across | statistics
    )


def _with_gaps(frame: pd.DataFrame) -> pd.DataFrame:
    """Beside the gaps of common slopes, labels that are whole numbers would become floats."""
    return frame.astype(dict.fromkeys(frame.columns.drop(["covariate", *STATISTICS]), object))
