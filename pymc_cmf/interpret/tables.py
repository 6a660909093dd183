"""Summarise draws as the wide and long tables that a fit reports."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.families.base import row_quantiles
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.posterior.record import FitRecord, check_prob, labelled

STATISTICS = ("mean", "sd", "lower", "upper")
_CHUNK, _MOST_LINES = 4_000_000, 5_000_000


def summarize(
    record: FitRecord, chunks: Iterable[np.ndarray], prob: float, median: bool = False
) -> np.ndarray:
    """The `STATISTICS` and any median (statistic, row, column), of draws in chunks of rows."""
    found, levels = [], [(1 - prob) / 2, (1 + prob) / 2, 0.5][: 2 + median]
    for draws in chunks:
        found.append(np.full((len(STATISTICS) + median, *draws.shape[1:]), np.nan))
        found[-1][0] = found[-1][len(STATISTICS) :] = draws.mean(axis=0)
        if not record.posterior.is_point:
            by_cell = draws.reshape(len(draws), -1).T.copy()
            limits = row_quantiles(by_cell, levels)
            found[-1][1] = draws.std(axis=0)
            found[-1][2:] = limits.reshape(len(levels), *draws.shape[1:])
    return np.concatenate(found, axis=1)


def wide_table(
    values: np.ndarray,
    index: pd.Index,
    columns: list[str],
    kind: str,
    statistics: Sequence[str] = (*STATISTICS, "stability"),
) -> pd.DataFrame:
    """A frame with columns (statistic, ``kind``), from values (statistic, row, column)."""
    # Levels in their own order keep the codes sorted, so that pandas can look columns up quickly.
    statistics = statistics[: len(values)]
    codes = np.indices((len(statistics), len(columns))).reshape(2, -1)
    header = pd.MultiIndex([statistics, columns], codes, names=["statistic", kind])
    return pd.DataFrame(np.hstack(list(values)), index, header)


def long_table(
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


def row_chunks(
    relation: RelationModel, rows: int, columns: int, draws: int, cure: str
) -> list[np.ndarray]:
    """Split the rows so that their draws fit in memory. Refuse a table that is too long."""
    if rows * columns > _MOST_LINES:
        raise ValueError(
            f"{relation.data.context}: the table would have {rows * columns:,} lines. {cure}"
        )
    return np.array_split(np.arange(rows), min(rows * columns * draws // _CHUNK + 1, rows))
