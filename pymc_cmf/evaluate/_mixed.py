"""The baseline of a table with a family for each column: each column by itself."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_cmf.data.cells import Cells
from pymc_cmf.data.labels import locate
from pymc_cmf.data.mixed_tables import as_given
from pymc_cmf.data.readers.column_types import by_column
from pymc_cmf.data.relation import as_relation
from pymc_cmf.evaluate._baseline import Baseline
from pymc_cmf.families import Categorical
from pymc_cmf.families.mixed import Mixed
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import specify


def column_baselines(
    relation: RelationModel, cells: Cells, levels: tuple[float, float]
) -> np.ndarray:
    """(mean, log density, lower, upper, training sd; cell). A category has only a density."""
    data, found = as_given(relation.data), np.full((5, len(cells)), np.nan)
    assert isinstance(data.family, Mixed)
    trained = dict(by_column(data.cells.codes[1]))
    for number, at in by_column(locate(data.family.labels, cells.labels[1])[cells.codes[1]]):
        column, test = data.family.columns[number], cells.take(at)
        train = data.cells.take(trained.get(number, at[:0]))
        if column.family.has_levels:
            numbers = column.numbers
            own, asked = (np.abs(x.values[:, None] - numbers).argmin(axis=1) for x in (train, test))
            shares = (np.bincount(own, minlength=len(numbers)) + 0.5) / (
                len(own) + len(numbers) / 2
            )
            found[1, at] = np.log(shares[asked])
            if not isinstance(column.family, Categorical):
                found[0, at] = mean = shares @ numbers
                found[4, at] = np.sqrt(shares @ (numbers - mean) ** 2)
            continue
        alone = replace(
            data, family=column.family, listed=train, slopes=(), implicit_features=False
        )
        baseline = Baseline(Schema(specify([as_relation(alone)], 1)).relations[data.name])
        found[:2, at] = baseline.mean(test), baseline.log_density(test)
        found[2:4, at], found[4, at] = baseline.quantiles(test, levels), train.values.std() or 1.0
    return found
