"""The simple predictions that a fit is scored beside."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize, stats

from pymc_cmf.data.cells import Cells
from pymc_cmf.data.labels import locate
from pymc_cmf.data.mixed_tables import as_given
from pymc_cmf.data.relation import as_relation
from pymc_cmf.families import Categorical
from pymc_cmf.families.base import by_code, unflatten
from pymc_cmf.inference.selection import short_chain
from pymc_cmf.model.family_table import density_of
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import specify
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.predict.requests import Request
from pymc_cmf.priors import FixedNormal

# Keeps the location finite when, say, every training count is zero.
_LOCATION_SD = 10.0
_SETTLING, _DRAWS = 30, 120
_NO_FACTORS = FixedNormal(0.0, 1e-12)


def training_mean(relation: RelationModel, cells: Cells, levels: tuple[float, ...]) -> np.ndarray:
    """Predict all cells from one location, under the relation's family.

    The result's rows are the mean, the log density, and the quantile at each of the ``levels``.
    """
    train, found = relation.data.cells, np.empty((2 + len(levels), len(cells)))
    if relation.is_normal:
        rest = train.values - train.amounts.get("offset", 0.0)
        normal = stats.norm(rest.mean(), rest.std() or relation.unit)
        offset = cells.amounts.get("offset", 0.0)
        found[0], found[1] = rest.mean() + offset, normal.logpdf(cells.values - offset)
        found[2:] = normal.ppf(levels)[:, None] + offset
        return found
    table, places = _distinct(relation, cells, cells.values)
    found[1] = _density(relation, point := _best_point(relation), table)[places]
    table, places = _distinct(relation, cells, np.zeros(len(cells)))
    eta, learned, given = _arguments(relation, point, table[..., None])
    keywords = given | {key: np.asarray(each)[..., None, None] for key, each in learned.items()}
    # The mean of all cells says nothing of entities that have centres of their own.
    if "offset" in cells.amounts or "center" in relation.family.known():
        found[0] = relation.family.mean(eta, **keywords)[places, 0]
    else:
        found[0] = train.values.sum() / _size(train).sum() * _size(cells)
    if levels:
        found[2:] = relation.family.quantiles(eta, levels, **keywords)[:, places]
    return found


def _size(cells: Cells) -> np.ndarray:
    """Trials times exposure, to which the mean is proportional."""
    return np.ones(len(cells)) * cells.amounts.get("trials", 1) * cells.amounts.get("exposure", 1)


def _distinct(
    relation: RelationModel, cells: Cells, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A table with a column for each distinct cell, and each cell's place in it.

    Its rows are the value, the trials, the offset, and the options that the family fixes by cell.
    """
    trials = np.ones(len(cells)) if cells.trials is None else cells.trials
    offset = np.zeros(len(cells)) if cells.total_offset is None else cells.total_offset
    known = relation.known(cells.labels, dict(enumerate(cells.codes)))
    every = np.column_stack([values, trials, offset, *known.values()])
    table, places = np.unique(every, axis=0, return_inverse=True)
    return np.ascontiguousarray(table.T), places.ravel()


def _best_point(relation: RelationModel) -> np.ndarray:
    """The posterior mode of the location and the family's parameters, in prior sds."""
    train = relation.data.cells
    table, places = _distinct(relation, train, train.values)
    counts = np.bincount(places)

    def loss(point: np.ndarray) -> float:
        prior = ((point[0] / _LOCATION_SD) ** 2 + (point[1:] ** 2).sum()) / 2
        return (prior - counts @ _density(relation, point, table)) / len(train)

    start = np.zeros(1 + sum(each.outline.size or 1 for each in relation.dispersions))
    with np.errstate(all="ignore"):
        return optimize.minimize(loss, start, method="BFGS").x


def _density(relation: RelationModel, point: np.ndarray, table: np.ndarray) -> np.ndarray:
    eta, learned, given = _arguments(relation, point, table)
    return density_of(relation.family, table[0], learned | given)(eta)


def _arguments(relation: RelationModel, point: np.ndarray, table: np.ndarray) -> tuple[Any, ...]:
    """The family's ``eta``, its learned keywords and its given ones, at a table of cells."""
    priors = [d.outline for d in relation.dispersions for _ in range(d.outline.size or 1)]
    flat = [each.moved(each.median, each.sd * z) for each, z in zip(priors, point[1:], strict=True)]
    learned = unflatten({each.key: each.outline.size for each in relation.dispersions}, flat)
    given = dict(zip(relation.family.known(), table[3:], strict=True))
    given |= {"trials": table[1]} if relation.family.uses_trials else {}
    return relation.center + relation.unit * point[0] + table[2], learned, given


def column_means(
    relation: RelationModel, cells: Cells, levels: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The `training_mean` of each column of a mixed table, and the sd of each cell's column.

    A column of levels has no quantiles, and a categorical one has only a density. The rest is NaN.
    """
    data: Any = as_given(relation.data)
    found, sds = np.full((2 + len(levels), len(cells)), np.nan), np.ones(len(cells))
    trained = dict(by_code(data.cells.codes[1]))
    for number, at in by_code(locate(data.family.labels, cells.labels[1])[cells.codes[1]]):
        column, test = data.family.columns[number], cells.take(at)
        train = data.cells.take(trained.get(number, at[:0]))
        if column.family.has_levels:
            numbers = column.numbers
            own, asked = (np.abs(x.values[:, None] - numbers).argmin(axis=1) for x in (train, test))
            counts = np.bincount(own, minlength=len(numbers)) + 0.5
            shares = counts / counts.sum()
            found[1, at] = np.log(shares[asked])
            if not isinstance(column.family, Categorical):
                found[0, at] = mean = shares @ numbers
                sds[at] = np.sqrt(shares @ (numbers - mean) ** 2)
            continue
        alone = replace(
            data, family=column.family, listed=train, slopes=(), implicit_features=False
        )
        model = Schema(specify([as_relation(alone)], 1)).relations[data.name]
        found[:, at], sds[at] = training_mean(model, test, levels), train.values.std() or 1.0
    return found, sds


def entity_means(posterior: Posterior, request: Request) -> tuple[Posterior, Request]:
    """Fit intercepts alone to the cells of training and fold-ins, and repeat the request."""
    relation = request.relation
    data = replace(
        relation.data.only(posterior.given_cells(relation.data, with_amounts=True)),
        family=relation.family,
        weight=1.0,
        intercepts=True,
        standardize=True,
        private=0,
        implicit_features=False,
        slopes=(),
        fibres=(),
        time=False,
    )
    coords = {entity: posterior.labels[entity] for entity in relation.entities}
    schema = Schema(specify([as_relation(data)], 1, prior=_NO_FACTORS, coords=coords))
    # An offset that has draws is from the user's own model, which this one leaves out.
    offset = request.offset if request.offset is None or len(request.offset) == 1 else None
    own = replace(request, relation=schema.relations[data.name], offset=offset, covariates={})
    chain = short_chain(schema, 0, _SETTLING, _DRAWS)
    # An entity with no cell is the average one, which so few draws would miss.
    for term in own.relation.terms:
        for part in set(term.operands.values()):
            counts = sum(own.relation.counts(e) for e, p in term.operands.items() if p is part)
            draws, blank = chain.draws[part.name], counts == 0
            draws[:, blank] += draws[:, ~blank].mean(axis=(0, 1)) - draws[:, blank].mean(axis=0)
    return chain, own
