"""Repeat the design of a study where there was no treatment, so that the true effect is 0."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.cells import Cells, cell_keys, is_among
from pymc_cmf.data.labels import any_labels, join_labels
from pymc_cmf.data.options import end_named
from pymc_cmf.data.relation import Relation, data_of, read_query
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.evaluate._trials import Experiment, Model
from pymc_cmf.inference.driver import whole_seed
from pymc_cmf.inference.folds import Fold
from pymc_cmf.model.specification import as_relations, check_names, specify, whole_number
from pymc_cmf.posterior.record import check_prob
from pymc_cmf.result import Fit

# A placebo's name, and masks of the cells that it pretends were treated and that it fits.
_Design = tuple[Any, np.ndarray, np.ndarray]


def placebo(
    relations: Iterable[Relation],
    rank: int | None,
    name: str,
    treated: Any,
    *,
    by: str | None = None,
    n: int = 20,
    prob: float = 0.9,
    features: Mapping[str, Any] | None = None,
    executor: Any = None,
    random_seed: int | np.random.Generator | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Estimate effects where there are none, to see how far `Fit.effect` can be trusted.

    Each placebo moves the pattern of the treated cells onto untreated ones, and fits without them.

    Parameters
    ----------
    relations, rank, features
        As in `fit`: the untreated cells, and any side data.
    name, treated
        As in `Fit.effect`. The treated outcomes are not read.
    by : str, optional
        The end along which the pattern moves. By default, untreated units take the place of the
        treated ones: one at a time, or in random sets if several are treated. With the end that is
        time, the treated units start earlier, by one, two and more times the length of the
        treatment, for as long as they keep a third of their untreated times.
    n : int
        The most placebos.
    prob : float
        The probability within each interval.
    executor, random_seed, **options
        As in `cross_validate`.

    Returns
    -------
    DataFrame
        A row for each placebo, indexed by its units or its first time. It has the columns of
        `Fit.effect`, and ``covered``: whether the interval holds 0.
    """
    check_prob(prob)
    listed, rng = as_relations(relations), np.random.default_rng(whole_seed(random_seed))
    check_names("name", {name: None}, "relation", [each.name for each in listed])
    data = data_of(next(each for each in listed if each.name == name))
    time = specify(listed, 1, features=features).relations[name].data.time_end
    cells = read_query(data, treated).cells
    labels = [
        join_labels(entity, {name: any_labels(pair)})
        for entity, *pair in zip(data.entities, data.cells.labels, cells.labels, strict=True)
    ]
    end = _moving_end(data, cells, time, by)
    ends = np.array(data.cells.positions_in(labels)), np.array(cells.positions_in(labels))
    designs = _earlier(labels, *ends, end) if end == time else _elsewhere(labels, *ends, end, rng)
    chosen = [each for each, _ in zip(designs, range(whole_number("n", n, 1)), strict=False)]
    if not chosen:
        raise ValueError(
            f"{data.context}: no untreated cells can take the treated ones' place along "
            f"{data.label_columns[end]!r}. Choose another end with by=."
        )
    folds = [Fold(None, pd.Index([]), data, tested, given) for _, tested, given in chosen]
    experiment = Experiment(listed, folds, features, options)
    model = Model("of the placebos", listed, rank, experiment.features)
    (rows,) = experiment.run([model], partial(_effect, name, prob), executor, rng)
    index = pd.Index(
        [each[0] for each in chosen], name=data.label_columns[end], tupleize_cols=False
    )
    table = pd.concat(rows).set_axis(index)
    return table.assign(covered=(table["lower"] <= 0) & (table["upper"] >= 0))


def _effect(name: str, prob: float, result: Fit, fold: Fold) -> pd.DataFrame:
    return result.effect(name, fold.test, prob=prob)


def _moving_end(data: RelationData, treated: Cells, time: int | None, by: str | None) -> int:
    """By default, the end beside time that has the most untreated entities."""
    if by is None:
        spare = np.subtract(data.cells.shape, treated.shape)
        return max((end for end in range(len(spare)) if end != time), key=lambda end: spare[end])
    return end_named(f"{data.context}, by", data.entities, by)


def _moved(cells: np.ndarray, end: int, places: np.ndarray) -> np.ndarray:
    """The cells (end, cell) of the entities that have a new place at an end, in those places."""
    moved = cells[:, places[cells[end]] >= 0]
    moved[end] = places[moved[end]]
    return moved


def _elsewhere(
    labels: list[pd.Index],
    ends: np.ndarray,
    treated: np.ndarray,
    end: int,
    rng: np.random.Generator,
) -> Iterator[_Design]:
    """At most half of the untreated units stand in at once, so that the rest are controls.

    A stand-in keeps only the cells that its treated unit has in the fit. Any later ones would make
    its gap easier to fill than the real one.
    """
    units, spare = np.unique(treated[end]), rng.permutation(np.setdiff1d(ends[end], treated[end]))
    size, shape = min(len(units), len(spare) // 2), list(map(len, labels))
    for number in range(len(spare) * (size if size < 2 else 1000)):
        taken = spare[number : number + 1] if size == 1 else rng.choice(spare, size, replace=False)
        places = np.full(len(labels[end]), -1)
        places[rng.choice(units, size, replace=False)] = taken
        tested, given = (is_among(ends, _moved(x, end, places), shape) for x in (treated, ends))
        given |= ~np.isin(ends[end], taken)
        tested &= ~given & np.isin(ends[end], ends[end][given])
        if tested.any():
            named = labels[end][np.sort(taken)]
            yield named[0] if size == 1 else tuple(named), tested, given
        elif size > 1 and number > len(spare):
            return


def _earlier(
    labels: list[pd.Index], ends: np.ndarray, treated: np.ndarray, time: int
) -> Iterator[_Design]:
    """What follows a placebo's start is hidden, as it is in the real design."""
    shape = [len(each) for end, each in enumerate(labels) if end != time]
    own, theirs = (cell_keys(list(np.delete(each, time, 0)), shape) for each in (ends, treated))
    spans = pd.Series(treated[time]).groupby(theirs).agg(["min", "max"])
    length, first = int((spans["max"] - spans["min"]).median()) + 1, int(spans["min"].min())
    since = ends[time] - spans["min"].reindex(own).to_numpy()
    for shift in range(length, 2 * first // 3 + 1, length):
        hidden = since >= -shift
        if (tested := hidden & (since < length - shift) & np.isin(own, own[~hidden])).any():
            yield labels[time][first - shift], tested, ~hidden
