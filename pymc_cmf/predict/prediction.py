"""Summaries of the posterior predictive distribution, a chunk of cells at a time."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import logsumexp

from pymc_cmf.data.messages import warn
from pymc_cmf.families import Categorical, Family, Gamma
from pymc_cmf.families.base import row_quantiles
from pymc_cmf.families.mixed import Mixed
from pymc_cmf.model.family_table import log_density_by_draw
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.predict.requests import Request

COLUMNS = ("mean", "sd", "lower", "upper", "mean_lower", "mean_upper", "median")
_OF_OBSERVATION = np.array([COLUMNS.index(column) for column in ("lower", "upper", "median")])


def summarize(posterior: Posterior, request: Request, prob: float) -> dict[str, np.ndarray]:
    """A point estimate has a mean only. Its other columns are NaN."""
    family, levels = request.relation.family, ((1 - prob) / 2, (1 + prob) / 2)
    table, runaway = np.full((len(COLUMNS), len(request)), np.nan), 0
    for at, eta, keywords in request.chunks(posterior):
        means = family.mean(eta, **keywords)
        table[0, at] = means.mean(axis=1)
        if posterior.is_point:
            continue
        table[4:6, at] = row_quantiles(means, levels)
        runaway += count_runaway_means(family, means)
        if not family.can_draw:
            continue
        if (noise := family.variance(eta, **keywords)) is None:
            replicates = family.replicates(eta, **keywords)
            table[1, at] = replicates.std(axis=1)
            quantiles = row_quantiles(replicates, (*levels, 0.5), family.discrete)
        else:
            table[1, at] = np.sqrt(means.var(axis=1) + np.atleast_2d(noise).mean(axis=1))
            quantiles = family.quantiles(eta, (*levels, 0.5), **keywords)
        table[_OF_OBSERVATION[:, None], at] = quantiles
    warn_of_runaway_means(request, runaway, "Use the median and the intervals.")
    if not (family.can_draw or posterior.is_point or request.relation.data.is_implicit):
        warn(
            f"Family {family.name!r} cannot draw values, so sd, lower, upper and median are NaN. "
            "Give it dist= or random=."
        )
    return dict(zip(COLUMNS, table, strict=True))


def count_runaway_means(family: Family, means: np.ndarray) -> int:
    """Cells whose mean over (cell, draw) exceeds nearly all draws, and is too large to ignore."""
    if not (family.takes_exposure or isinstance(family, Gamma)):  # the others have no log link
        return 0
    mean = means.mean(axis=1)
    rare = (means >= mean[:, None]).mean(axis=1) < 0.05
    return int(np.count_nonzero(rare & (mean >= (1 if family.discrete else -np.inf))))


def warn_of_runaway_means(request: Request, count: int, cure: str) -> None:
    if count:
        warn(
            f"relation {request.relation.name!r}: the means of {count:,} of {len(request):,} "
            "cells come from a few extreme draws. That happens under a log link when little is "
            f"known of an entity. {cure}"
        )


def cell_draws(
    posterior: Posterior, request: Request, rng: np.random.Generator | None
) -> np.ndarray:
    """(draw, cell): expected values, or with ``rng`` new observations."""
    family, draws = request.relation.family, np.empty((posterior.count, len(request)))
    for at, eta, keywords in request.chunks(posterior):
        found = family.mean(eta, **keywords) if rng is None else family.draw(rng, eta, **keywords)
        draws[:, at] = found.T
    return draws


def log_density(posterior: Posterior, request: Request, values: np.ndarray) -> np.ndarray:
    """The log of each value's predictive density, averaged over the draws."""
    result = np.empty(len(request))
    for at, eta, keywords in request.chunks(posterior):
        by_draw = draw_log_density(posterior, request, values[at], eta, keywords)
        result[at] = logsumexp(by_draw, axis=1) - np.log(posterior.count)
    return result


def draw_log_density(
    posterior: Posterior, request: Request, values: np.ndarray, eta: np.ndarray, keywords: Any
) -> np.ndarray:
    """(cell, draw), for one of the request's chunks."""
    relation = request.relation
    if relation.is_normal:
        variance: Any = relation.family.variance(eta, **keywords)
        return -0.5 * ((values[:, None] - eta) ** 2 / variance + np.log(2 * np.pi * variance))
    found = log_density_by_draw(family := relation.family, values, eta, keywords)
    if isinstance(family, Mixed) and family.categorical and request.whole:
        for at, member, _, odds, own in family.groups(eta, keywords):
            if isinstance(member, Categorical):
                by_level = member.log_probabilities(odds, own["later"])
                found[at] = by_level[member.ranks(values[at]), np.arange(len(at))]
    return found


def probabilities(posterior: Posterior, request: Request) -> dict[Any, np.ndarray]:
    """By level: each cell's posterior predictive probability."""
    found: dict[Any, np.ndarray] = {}
    for at, eta, keywords in request.chunks(posterior):
        for level, chance in request.relation.family.probabilities(eta, **keywords).items():
            found.setdefault(level, np.zeros(len(request)))[at] = chance
    return found


def best_guesses(posterior: Posterior, request: Request) -> np.ndarray:
    """(cell,) of a mixed table: the number of the most probable named level, or else the mean."""
    found, family = np.empty(len(request)), request.relation.family
    assert isinstance(family, Mixed)
    for at, eta, keywords in request.chunks(posterior):
        found[at] = family.best_guesses(eta, **keywords)
    return found
