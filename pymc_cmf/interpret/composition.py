"""Each sample as shares of non-negative parts."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.messages import examples
from pymc_cmf.interpret.axes.additive import PartAxes
from pymc_cmf.interpret.factors import chosen_positions
from pymc_cmf.interpret.tables import STATISTICS, summarize, wide_table
from pymc_cmf.posterior.record import FitRecord, check_prob


def score_types(record: FitRecord) -> list[str]:
    """The entity types whose factors are amounts of parts."""
    additive = [each for each in record.schema.relations.values() if each.is_additive]
    if not additive:
        raise ValueError(
            "This fit is no sum of parts. Give priors.NonNegative() to every end of a relation of "
            "counts or of Normal values."
        )
    axes = record.interpretation.alignment
    assert isinstance(axes, PartAxes)
    return list(dict.fromkeys(each.entities[axes.score_end(each)] for each in additive))


def composition(
    record: FitRecord, entity: str, labels: Any, prob: float, threshold: float
) -> pd.DataFrame:
    check_prob(prob)
    if not 0 < threshold < 1:
        raise ValueError(f"threshold must lie between 0 and 1, not {threshold!r}.")
    if entity not in (types := score_types(record)):
        raise ValueError(
            f"composition: the samples of this fit are {examples(types)}, not {entity!r}. Read "
            "the loadings with factors()."
        )
    found, positions, tables = record.interpretation, chosen_positions(record, entity, labels), []
    for scores in found.rows(record.posterior, entity, positions):
        shares = scores / scores.sum(axis=2, keepdims=True)
        present = np.where(record.posterior.is_point, np.nan, (shares > threshold).mean(axis=0))
        tables.append(np.concatenate([summarize(record, [shares], prob, True), present[None]]))
    index, statistics = record.labels(entity)[positions], (*STATISTICS, "median", "present")
    return wide_table(np.concatenate(tables, axis=1), index, found.names, "dimension", statistics)
