"""A table with a family for each column, as the user has it and as a model has it.

In a model, a categorical cell is a series of binary cells: "is it the first level?", and if not,
"is it the second?", and so on. The first stays in the user's column. The others have columns of
their own after the user's, named ``column=level``. So every cell has one linear predictor.

These functions are the way into a model, and pass any other relation through unchanged.
`predict.decoding` is the way out.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from pymc_cmf.data.cells import Cells, cell_keys
from pymc_cmf.data.labels import extend_labels, locate
from pymc_cmf.data.left_out import LeftOut
from pymc_cmf.data.messages import examples, show
from pymc_cmf.data.queries import Query
from pymc_cmf.data.readers.column_types import encode
from pymc_cmf.data.readers.values import as_numbers
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.families import Bernoulli, Categorical, Family, Ordinal
from pymc_cmf.families.base import by_code
from pymc_cmf.families.continuous import LocationScale
from pymc_cmf.families.mixed import Column, Mixed


def in_model(data: RelationData, others: Sequence[RelationData] = ()) -> RelationData:
    """Settle each column's scale, and split its categories. Other relations pass through."""
    family, cells = data.family, data.listed
    if not isinstance(family, Mixed) or family.shown is not None:
        return data
    places = dict(by_code(locate(family.labels, cells.labels[1])[cells.codes[1]]))
    columns, names, later = [], [], list[Column]()
    for at, (label, column) in enumerate(zip(family.labels, family.columns, strict=True)):
        values = cells.values[places.get(at, slice(0))]
        column = _settled(f"{data.context}, column {show(label)}", column, values, data.standardize)
        if isinstance(own := column.family, Categorical):
            assert column.levels is not None and own.order is not None
            ranks, first = own.ranks(values), len(family.columns) + len(later)
            choices = [
                _settled("", Column(Bernoulli()), ranks[ranks >= rank] == rank, data.standardize)
                for rank in range(len(own.order) - 1)
            ]
            later += choices[1:]
            names += [f"{label}={column.levels[level]}" for level in own.order[1:-1]]
            added = tuple(range(first, len(family.columns) + len(later)))
            column = replace(column, center=choices[0].center, later=added)
        columns.append(column)
    labels = extend_labels(family.labels, pd.Index(names, dtype=object).unique())[0]
    if len(labels) < len(columns) + len(later):
        raise ValueError(
            f"{data.context}: the model names the levels of a categorical column as in "
            f"{names[0]!r}, and one such name is taken. Rename the column that has it."
        )
    if later and any(data.entities[1] in each.entities for each in others if each is not data):
        raise ValueError(
            f"{data.context}: the levels of its categorical columns become entities of the type "
            f"{data.entities[1]!r}, so no other relation can have that type. Give the columns "
            "of each table a type of their own, or describe them with features=."
        )
    settled = Mixed(labels, (*columns, *later), len(columns))
    return replace(data, family=settled, listed=split(settled, cells))


def _settled(what: str, column: Column, values: np.ndarray, standardize: bool) -> Column:
    family = column.family
    unscaled = isinstance(family, LocationScale | Ordinal) and not getattr(family, "levels", None)
    if column.levels is not None:
        flat = len(column.levels) < 2
    else:
        flat = unscaled and len(np.unique(values)) < 2
    if flat or not (len(values) or family.has_levels):
        found = "only one value" if len(values) else "no value"
        raise ValueError(f"{what} has {found}, so there is nothing to learn from it. Drop it.")
    if isinstance(family, Ordinal):
        family = replace(family, cutpoints="column")
    family = family.bind(values)
    column = replace(column, family=family)
    if not standardize:
        return column
    if family.has_levels:
        share = (np.count_nonzero(values) + 0.5) / (len(values) + 1)
        center = float(logit(share)) if family.name == Bernoulli.name else 0.0
        return replace(column, center=center)
    center, unit = family.location_scale(values, 0.0, True)
    return replace(column, center=center, unit=unit)


def split(family: Family, cells: Cells) -> Cells:
    """Split categorical cells into binary choices. The first choice keeps the cell's place."""
    if not (isinstance(family, Mixed) and family.categorical):
        return cells
    columns = locate(family.labels, cells.labels[1])[cells.codes[1]]
    values, places = cells.values.copy(), dict(by_code(columns))
    parts = [(np.arange(len(cells)), columns, values)]
    for number in set(family.categorical).intersection(places):
        column, at = family.columns[number], places[number]
        assert isinstance(column.family, Categorical)
        ranks = column.family.ranks(values[at])
        values[at] = ranks == 0
        for rank, later in enumerate(column.later, 1):
            reached = ranks >= rank
            parts.append((at[reached], np.full(reached.sum(), later), ranks[reached] == rank))
    sources, columns, values = map(np.concatenate, zip(*parts, strict=True))
    cells = cells.take(sources)
    labels, codes = (cells.labels[0], family.labels), (cells.codes[0], columns)
    return replace(cells, labels=labels, codes=codes, values=values)


def joined(family: Family, cells: Cells) -> Cells:
    """The inverse of `split`."""
    if not isinstance(family, Mixed):
        return cells
    columns = locate(family.labels, cells.labels[1])[cells.codes[1]]
    # For each column of the model: the user's column, and what a 1 and a 0 in it stand for.
    owner, (taken, left) = np.arange(len(family.columns)), np.full((2, len(family.columns)), np.nan)
    for number in family.categorical:
        column: Any = family.columns[number]
        own = [number, *column.later]
        owner[own], taken[own], left[own] = (
            number,
            column.family.chosen[:-1],
            column.family.chosen[-1],
        )
    values = np.where(np.isnan(left[columns]), cells.values, left[columns])
    keys = cell_keys((cells.codes[0], owner[columns]), (cells.shape[0], len(owner)))
    kept, ones = owner[columns] == columns, ~np.isnan(left[columns]) & (cells.values == 1)
    values = values[kept]
    values[pd.Index(keys[kept]).get_indexer(keys[ones])] = taken[columns[ones]]
    cells = cells.take(kept)
    labels, codes = (cells.labels[0], family.declared.labels), (cells.codes[0], columns[kept])
    return replace(cells, labels=labels, codes=codes, values=values)


def as_given(data: RelationData) -> RelationData:
    """The inverse of `in_model`."""
    family = data.family
    if not isinstance(family, Mixed) or family.shown is None:
        return data
    listed = data.listed if isinstance(data.listed, LeftOut) else joined(family, data.listed)
    return replace(data, family=family.declared, listed=listed)


def _in_levels_of(
    trained: Mixed, context: str, cells: Cells, values: Any, own: Any = None
) -> Cells:
    """Encode the values of new cells with the numbers that training gave to the same levels.

    The values are as the user has them, or else they are numbers under the family ``own``.
    """
    numbers, trained = np.empty(len(cells)), trained.declared
    if (new := (columns := locate(trained.labels, cells.labels[1])) < 0)[cells.codes[1]].any():
        raise ValueError(
            f"{context} has a family for each column, and was fitted without the column(s) "
            f"{examples(cells.labels[1][new])}. Drop them, or fit again with them."
        )
    for code, at in by_code(cells.codes[1]):
        label, column, given = cells.labels[1][code], trained.columns[columns[code]], values[at]
        if isinstance(own, Mixed):
            source = own.columns[own.labels.get_loc(label)]
            given = given if source.levels is None else source.restored(given)
        numbers[at] = encode(f"{context}, column {show(label)}", column, given)
    if (blank := np.isnan(numbers)).any():
        raise ValueError(
            f"{context}: the value at {cells.describe(int(blank.argmax()))} is missing."
        )
    return replace(cells, values=numbers)


def numbers_of(trained: Family, context: str, query: Query, values: Any) -> np.ndarray:
    """Encode the values that a user gives beside some cells, in the order of those cells."""
    if not isinstance(trained, Mixed):
        return as_numbers(query.aligned(context, values), context)
    given = np.atleast_1d(np.array(query.levels(context, values), dtype=object))
    if given.shape not in ((1,), (len(query.cells),)):
        raise ValueError(
            f"{context}: its shape is {given.shape}, but there are {len(query.cells)} cells. Give "
            "one value, or one for each cell."
        )
    given = np.broadcast_to(given, len(query.cells))
    return _in_levels_of(trained, context, query.cells, given).values


def like_trained(data: RelationData, trained: Any) -> RelationData:
    """Recode a new mixed table in the trained levels. Other relations pass through."""
    if not isinstance(trained, Mixed):
        if data.family.by_column:
            raise ValueError(
                f"{data.context} was fitted with one family ({trained.name}) for all its columns. "
                "Leave family= out."
            )
        return data
    cells = _in_levels_of(trained, data.context, data.cells, data.cells.values, data.family)
    return replace(data.only(cells), family=trained.declared)
