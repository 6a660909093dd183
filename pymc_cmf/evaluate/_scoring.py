"""Score one fit on held-out cells."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pymc_cmf.data.cells import Cells, check_cells, is_among
from pymc_cmf.data.labels import locate
from pymc_cmf.data.messages import warn
from pymc_cmf.data.mixed_tables import like_trained
from pymc_cmf.data.options import end_named
from pymc_cmf.data.relation import Relation, as_relation, data_of
from pymc_cmf.evaluate._baseline import column_means, entity_means, training_mean
from pymc_cmf.evaluate._catalogue import catalogue_terms
from pymc_cmf.evaluate._estimates import COVERAGE, RMSE, Scores, Terms, entity_codes, score_table
from pymc_cmf.evaluate._ranking import auc_terms, list_terms
from pymc_cmf.families import Bernoulli
from pymc_cmf.families.base import by_code
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.specification import whole_number
from pymc_cmf.new_data.conforming import trained_relation
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.posterior.record import check_prob
from pymc_cmf.predict.density import draw_log_density
from pymc_cmf.predict.predicting import count_runaway_means, read_request, warn_of_runaway_means
from pymc_cmf.predict.requests import Request, needed_amounts
from pymc_cmf.result import Fit, record_of

# Few and long, so that each outlasts the chain's memory.
_BLOCKS = 6


@dataclass(frozen=True)
class Scoring:
    prob: float
    n: int
    relevant: float | None
    catalogue: bool | None = None
    intervals: bool = True
    entity_means: bool = False

    def __post_init__(self) -> None:
        whole_number("n", self.n, 1)
        if self.catalogue not in (None, True, False):
            raise ValueError(f"catalogue must be True, False or None, not {self.catalogue!r}.")
        check_prob(self.prob)
        relevant = 0 if self.relevant is None else self.relevant
        if not isinstance(relevant, Real) or not np.isfinite(float(relevant)):
            raise ValueError(f"relevant must be a number, such as 4 for stars, not {relevant!r}.")


def score(
    fit: Fit,
    test: Relation,
    *,
    by: str | None = None,
    prob: float = 0.9,
    n: int = 10,
    relevant: float | None = None,
    unknown: str = "raise",
    offsets: Any = None,
    catalogue: bool | None = None,
    entity_means: bool = False,
) -> pd.DataFrame:
    """Score a fit on held-out cells, beside the training mean.

    Parameters
    ----------
    fit : Fit
    test : Relation
        The held-out cells, such as ``Fold.test``, under the name of a fitted relation and with
        any trials or exposure. A cell that the fit has seen is refused.
    by : str, optional
        An end, such as ``"species"``, to score the cells of each of its entities apart. The index
        is then (metric, label), and precision and NDCG are left out.
    prob : float
        The probability within the intervals whose coverage is counted.
    n : int
        The length of the lists for precision and NDCG.
    relevant : float, optional
        The least value that counts as a hit. It adds the ranking scores, which a Bernoulli
        relation gets anyway.
    unknown, offsets
        As in `Fit.predict`.
    catalogue : bool, optional
        Score each row's `Fit.top_n` list, drawn from all its unseen partners, instead of the test
        cells alone. Hits are the test cells above 0, or from ``relevant`` up. It is the default,
        and the only choice, for the implicit family.
    entity_means : bool
        Add the columns ``entity_means`` and ``entity_means_se``: a stronger baseline, of
        intercepts alone.

    Returns
    -------
    DataFrame
        The fit's ``score`` and ``se``, and the training mean's ``baseline`` and ``baseline_se``,
        for each metric: "rmse", "log_density", "coverage" (not for Bernoulli; NaN for a MAP fit),
        and the ranking scores "auc", "precision_at_10" and "ndcg_at_10". The cells of an entity
        that has no training cell count as one cluster in the standard errors. With ``catalogue``,
        the metrics are "recall_at_10", "ndcg_at_10" and "coverage_at_10", the share of the
        partners that are in any list, and the baselines rank by popularity.
    """
    if not isinstance(fit, Fit) or not isinstance(test, Relation):
        raise ValueError("score takes a Fit, then the held-out cells as a Relation, as fold.test.")
    scoring = Scoring(prob, n, relevant, catalogue, entity_means=bool(entity_means))
    if by is None:
        return score_table([score_terms(fit, test, scoring, unknown, offsets)], bool(entity_means))
    data = data_of(test)
    relation = trained_relation(record_of(fit).schema, data)
    if catalogue or relation.data.is_implicit:
        raise ValueError(f"{data.context}: a catalogue is scored as a whole. Leave by= out.")
    end = end_named(f"{data.context}, by", data.entities, by)
    scores_at, cells = _scorer(fit, relation, test, scoring, unknown, offsets), data.cells
    # An undirected cell counts for both of its entities, whose labels are one list.
    ends = data.pair if data.undirected and end in data.pair else [end]
    tables = {
        cells.labels[end][code]: score_table([scores_at(at % len(cells))], bool(entity_means))
        for code, at in by_code(np.concatenate([cells.codes[each] for each in ends]))
    }
    table = pd.concat(tables, names=[data.label_columns[end]]).swaplevel()
    return table.iloc[np.argsort(pd.factorize(table.index.get_level_values(0))[0], kind="stable")]


def score_terms(
    fit: Fit,
    test: Relation,
    scoring: Scoring,
    unknown: str = "raise",
    offsets: Any = None,
    groups: np.ndarray | None = None,
) -> Scores:
    """The terms of each metric. Test cells with the same code in `groups` form one cluster."""
    relation = trained_relation(record_of(fit).schema, data_of(test))
    if scoring.catalogue or relation.data.is_implicit:
        return _catalogue_scores(fit, relation, test, scoring, unknown)
    return _scorer(fit, relation, test, scoring, unknown, offsets, groups)(None)


def _scorer(
    fit: Fit,
    relation: RelationModel,
    test: Relation,
    scoring: Scoring,
    unknown: str,
    offsets: Any,
    groups: np.ndarray | None = None,
) -> Callable[[np.ndarray | None], Scores]:
    """Predict the test cells once, and return a function that scores some of them, or all."""
    family = relation.family
    check_cells(test.name, cells := like_trained(data_of(test), family).cells, family)
    posterior, _, request = read_request(record_of(fit), test.name, test, unknown, offsets=offsets)
    if relation.zeros is not None:  # the baselines read every training cell
        relation = relation.with_cells(relation.data.written_out().cells)
        request = replace(request, relation=relation)
    _refuse_seen(posterior, request, cells)
    binary, by_column = isinstance(family, Bernoulli), family.by_column
    if scoring.relevant is not None:
        cure = "so no one value is relevant in all. Leave relevant= out."
        family.require_one(relation.data.context, cure)
    relevant = 1.0 if binary and scoring.relevant is None else scoring.relevant
    metrics = _Metrics(request, test, relevant, scoring.n, groups)
    intervals = scoring.intervals and not binary
    tails = (1 - scoring.prob) / 2, (1 + scoring.prob) / 2
    levels = tails if intervals and family.can_draw else ()
    if by_column:
        simple, metrics.sds = column_means(relation, cells, levels)
    else:
        simple = training_mean(relation, cells, levels)
    own, *partial = _predictions(posterior, request, cells.values, levels)
    by_entity = simple  # which stands in where the entity means are not asked for
    if scoring.entity_means and not by_column:
        by_entity = _predictions(*entity_means(posterior, request), cells.values, levels)[0]

    def scores_at(some: np.ndarray | None) -> Scores:
        chosen = metrics if some is None else metrics.within(some)
        kept = slice(None) if some is None else some
        tables = [each[:, kept] for each in (own, simple, by_entity, *partial)]
        versions = [chosen.terms(*each[:2]) for each in tables]
        found = {key: [units, *(x[key] for x in versions)] for key, units in chosen.units.items()}
        if intervals:
            covered = (_covered(each[2:], cells.values[kept]) for each in tables[:3])
            found[COVERAGE] = [chosen.units[RMSE], *covered]
        scores = {}
        for metric, columns in found.items():
            # A metric covers those columns of a mixed table for which the baseline has one.
            at: Any = ~np.isnan(columns[2]) if by_column else slice(None)
            units, terms, plain, stronger, *jackknife = (each[at] for each in columns)
            if len(units) or not by_column:
                errors = _draw_errors(terms, jackknife)
                scores[metric] = Terms(units, terms, plain, stronger, *errors)
        return scores

    return scores_at


def _catalogue_scores(
    fit: Fit, relation: RelationModel, test: Relation, scoring: Scoring, unknown: str
) -> Scores:
    context, cells = relation.data.context, data_of(test).listed
    if scoring.catalogue is False:
        raise ValueError(f"{context} is implicit, so it can only be ranked. Leave catalogue= out.")
    if len(relation.entities) > 2 or any(not each.of for each in relation.data.slopes):
        raise ValueError(
            f"{context} is a tensor, or has slopes on its cells' covariates, so it has no one "
            "catalogue to rank. Leave catalogue= out."
        )
    cells = cells.take(
        cells.values > 0 if scoring.relevant is None else cells.values >= scoring.relevant
    )
    if len(cells) == 0:
        raise ValueError(
            f"{context}: no test cell is a hit, so there is nothing to retrieve. Hold out more "
            "cells, or lower relevant=."
        )
    hits = as_relation(data_of(test).only(cells))
    amounts = dict.fromkeys(needed_amounts(relation, {}), 1)
    posterior, _, request = read_request(record_of(fit), test.name, hits, unknown, **amounts)
    _refuse_seen(posterior, request, cells, zeros=not relation.data.coverage.zeros_are_unseen)
    return catalogue_terms(posterior, relation, request.ends, scoring.n, scoring.intervals)


def _draw_errors(whole: np.ndarray, partial: list[np.ndarray]) -> tuple[float, float]:
    """The jackknife's variance and bias of the mean term, leaving out each block of draws."""
    if not (partial and len(whole)):
        return 0.0, 0.0
    means, others = np.mean(partial, axis=1), len(partial) - 1
    return others * float(means.var()), others * float(means.mean() - whole.mean())


def _refuse_seen(posterior: Posterior, request: Request, cells: Cells, zeros: bool = True) -> None:
    relation = request.relation
    given = posterior.given_cells(relation.data)
    ends = request.ends, given.take((given.values != 0) | zeros).codes
    tested, known = map(relation.data.canonical, ends)
    if (seen := is_among(tested, known, given.shape)).any():
        raise ValueError(
            f"relation {relation.name!r}: the fit has seen {seen.sum()} of the test cells, such "
            f"as {cells.describe(int(seen.argmax()))}, so the score would flatter it. Fit on "
            "split(...).train, in which held-out cells are missing, even under absent='zero'."
        )


def _predictions(
    posterior: Posterior, request: Request, values: np.ndarray, levels: tuple[float, ...]
) -> list[np.ndarray]:
    """Tabulate as `training_mean` does: from all the draws, and then without each block of them."""
    blocks = np.array_split(np.arange(posterior.count), min(_BLOCKS, posterior.count))
    starts, sizes = [block[0] for block in blocks], np.array([len(block) for block in blocks])
    kept = np.vstack([np.ones(len(blocks)), 1 - np.eye(len(blocks))]).astype(bool)
    kept = kept[kept.any(axis=1)]
    found, family, runaway = np.empty((len(kept), 2, len(request))), request.relation.family, 0
    bounds = np.full((len(levels), len(request)), np.nan)
    for at, eta, keywords in request.chunks(posterior):
        if levels and not posterior.is_point:
            bounds[:, at] = family.quantiles(eta, levels, **keywords)
        means = family.mean(eta, **keywords)
        runaway += count_runaway_means(family, means)
        sums = np.add.reduceat(means, starts, axis=1)
        by_draw = draw_log_density(request, values[at], eta, keywords)
        logs = np.logaddexp.reduceat(by_draw, starts, axis=1)
        for version, keep in zip(found, kept, strict=True):
            count = sizes[keep].sum()
            version[0, at] = sums[:, keep].sum(axis=1) / count
            version[1, at] = logsumexp(logs[:, keep], axis=1) - np.log(count)
    warn_of_runaway_means(request, runaway, "Judge by log_density, not by rmse.")
    return [np.vstack([found[0], bounds]), *found[1:]]


def _covered(bounds: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each cell, 1 inside its interval, 0 outside, and NaN if it has none."""
    if len(bounds) == 0:
        return np.full(len(values), np.nan)
    inside = (bounds[0] <= values) & (values <= bounds[1])
    with np.errstate(over="ignore"):  # a level or a limit may have been kept in single precision
        rounded = (bounds.astype(np.float32) == values) | (bounds == values.astype(np.float32))
    return np.where(np.isnan(bounds[0]), np.nan, inside | rounded.any(axis=0))


def _has_nothing_to_rank(name: str, owners: np.ndarray) -> bool:
    """Whether every list is of one cell. It warns if most are."""
    single = np.unique(owners, return_counts=True)[1] == 1
    if 2 * single.sum() <= len(single):
        return False
    outcome = "are NaN" if single.all() else "are inflated"
    warn(
        f"relation {name!r}: {single.sum():,} of the {len(single):,} ranked lists hold one test "
        f"cell, which any model ranks perfectly, so precision and NDCG {outcome}. Judge by auc, "
        "or hold out more cells of each row."
    )
    return bool(single.all())


class _Metrics:
    """The terms of each metric on a set of test cells, and the unit that each term belongs to."""

    sds: Any = 1.0  # the unit of each cell's error

    def __init__(
        self,
        request: Request,
        test: Relation,
        relevant: float | None,
        n: int,
        groups: np.ndarray | None,
    ) -> None:
        data, train = data_of(test), request.relation.data.cells
        cells, self._values, self._n = data.cells, data.cells.values, n
        seen = [own[np.unique(at)] for own, at in zip(train.labels, train.codes, strict=True)]
        for end, other in zip(data.pair, data.pair[::-1], strict=True):
            seen[end] = seen[end].append(seen[other]).unique()
        ends, new = [], []
        for end, (labels, at) in enumerate(zip(cells.labels, cells.codes, strict=True)):
            ends.append(entity_codes(data.entities[end], labels)[at])
            new.append((locate(seen[end], labels) < 0)[at])
        # A cell belongs to its entity that has no training cell, at the end that has most such.
        order = sorted(range(len(ends)), key=lambda end: -new[end].sum())
        own = reduce(lambda code, end: pd.util.hash_array(code) ^ end, ends)
        units = np.select([new[end] for end in order], [ends[end] for end in order], own)
        clusters, self._cell_units = units if groups is None else groups, own
        self.units = {RMSE: clusters, "log_density": clusters}
        self._hits = None if relevant is None else cells.values >= relevant
        if self._hits is None:
            return
        # A list holds the test cells of one held-out entity, or else of one row.
        at, owners = np.arange(len(cells)), ends[0]
        if np.any(new, axis=0).all():
            owners = units
        elif data.undirected:
            at, owners = np.tile(at, 2), np.concatenate([ends[end] for end in data.pair])
        listed = np.isin(owners, owners[self._hits[at]])
        if _has_nothing_to_rank(test.name, owners[listed]):
            listed[:] = False
        self._listed = at[listed]
        owners, self._lists = np.unique(owners[listed], return_inverse=True)
        self._set_auc_units()
        self.units |= {f"precision_at_{n}": owners, f"ndcg_at_{n}": owners}

    def _set_auc_units(self) -> None:
        assert self._hits is not None
        self._has_auc = self._hits.any() and not self._hits.all()
        self.units["auc"] = self.units[RMSE][: None if self._has_auc else 0]

    def within(self, at: np.ndarray) -> _Metrics:
        """Restrict the metrics to some of the cells, which are not ranked as lists."""
        some, units = copy(self), self._cell_units[at]
        some._values, some.sds = self._values[at], np.broadcast_to(self.sds, len(self._values))[at]
        some.units = {RMSE: units, "log_density": units}
        if self._hits is not None:
            some._hits, some._listed = self._hits[at], at[:0]
            some._set_auc_units()
        return some

    def terms(self, mean: np.ndarray, log_density: np.ndarray) -> dict[str, np.ndarray]:
        terms, none = [((mean - self._values) / self.sds) ** 2, log_density], np.empty(0)
        if self._hits is not None:
            at = self._listed
            terms.append(auc_terms(mean, self._hits) if self._has_auc else none)
            ranked = mean[at], self._hits[at], self._lists, self._n
            terms += list_terms(*ranked) if len(at) else (none, none)
        return dict(zip(self.units, terms, strict=False))
