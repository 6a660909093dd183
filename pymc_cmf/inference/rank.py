"""Choose the rank: double it for as long as short fits predict held-out cells better."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from rich.progress import Progress, SpinnerColumn
from scipy import stats

from pymc_cmf.inference.holdout import Holdout, TooFewCellsError, holdout_for
from pymc_cmf.inference.selection import Trials, climb, short_chain
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import Specification
from pymc_cmf.posterior.runs import CELLS
from pymc_cmf.priors import Prior
from pymc_cmf.terms.transforms import dimension_names

_FIRST, _HIGHEST, _HIGHEST_FOR_CLICKS = 2, 64, 256
# A few of many equal dimensions may gain nothing, so so many are always tried.
_ALWAYS_TRIED = 8
# Below this, trends that series share pass for their own noise, and long gaps get narrow intervals.
_LEAST_WITH_TIME = 8
# A gain is a share of the RMSE or of the NDCG, or nats for each cell. The first of these is the
# least that counts. The search goes on while the held-out cells cannot rule out the second.
_LEAST_GAIN, _POSSIBLE_GAIN = 0.004, 0.015
# A short chain is far too sure of a few cells, so no cell gains or loses more nats than this.
_MOST_NATS = 1.0
# Nor does a cell count for more than this quantile of the squared errors: a few may be very noisy.
_USUAL_ERRORS, _SURE = 0.9, 2
_SETTLING, _MOST_SETTLING, _DRAWS, _ITERATIONS, _CLICK_ITERATIONS = 40, 400, 40, 30, 6
# A small table is divided several times, until about so many cells have been held out.
_ENOUGH_CELLS, _MOST_DIVISIONS = 500, 3


def first_rank(prior: Any) -> int:
    """Where the search starts: at the dimensions that the user's priors name, if they name any."""
    listed = prior.values() if isinstance(prior, Mapping) else [prior]
    priors = [each for each in listed if isinstance(each, Prior)]
    for each, rank in product(priors, (_FIRST, _HIGHEST_FOR_CLICKS)):
        try:
            each.at_rank(rank)
        except ValueError as error:
            raise ValueError(
                f"The rank cannot be chosen, since a prior does not suit every rank. Give rank=. "
                f"At rank {rank}: {error}"
            ) from None
    return len(dimension_names(priors)) or _FIRST


def choose_rank(
    at_rank: Callable[[int], Specification],
    lowest: Specification,
    target: str | None,
    holdout: str | None,
    trials: Trials,
    progressbar: bool,
) -> Specification:
    """The model at the lowest rank, from that of ``lowest`` on, that no higher one has beaten.

    Every relation is judged, since a large one may take the first dimensions from the ``target``.
    Each trial starts at random, since one that grew from a lower rank would keep that rank's mode.
    """
    with Progress(SpinnerColumn(), "{task.description}", disable=not progressbar) as progress:
        task = progress.add_task("Choosing the rank")
        search = _Search(at_rank, _divisions(lowest, target, holdout, trials.seed), target, trials)
        priors = [each.prior for each in lowest.entities.values()]
        named = len(dimension_names(priors))
        if any(each.time for each in lowest.entities.values()):
            low = (rank for rank in _doublings(lowest, named) if rank <= _LEAST_WITH_TIME)
            lowest = at_rank(max(low, default=lowest.rank))
        best = lowest.rank
        for rank in _doublings(lowest, named) if search.divisions else ():
            progress.update(task, description=f"Trying rank {rank}")
            if search.beats(rank, best):
                best = rank
            elif rank - named >= _ALWAYS_TRIED and not search.may_beat(rank, best):
                break
        best, beaten = _lowest_unbeaten(sorted({lowest.rank, *search.tried}), search.beats)
        # Where each dimension has a meaning and none switches itself off, their number matters.
        while best - beaten > 1 and any(each.has_axes and not each.sparse for each in priors):
            middle = (beaten + best) // 2
            best, beaten = (best, middle) if search.beats(best, middle) else (middle, beaten)
        progress.update(task, description=f"Chose rank {best}")
    return replace(at_rank(best), ranks_tried=tuple(sorted({lowest.rank, *search.tried})))


def _lowest_unbeaten(ranks: list[int], beats: Callable[[int, int], bool]) -> tuple[int, int]:
    """Of some rising ranks, the first that no later one beats, and the one before it, if any."""
    at = next(i for i, own in enumerate(ranks) if not any(beats(k, own) for k in ranks[i + 1 :]))
    return ranks[at], ranks[max(at - 1, 0)]


def _doublings(lowest: Specification, named: int) -> list[int]:
    """The ranks to try, up to one at which the tables could hold any values."""
    enough = 0
    for spec in lowest.relations.values():
        sizes = sorted(len(lowest.entities[entity].labels) for entity in spec.data.entities)
        enough += math.prod(sizes[:-1])
    last = min(enough, _HIGHEST_FOR_CLICKS if lowest.has_clicks else _HIGHEST)
    free, ranks = lowest.rank - named, []
    while 1.25 * free < last:
        free = min(max(2 * free, _FIRST), last)
        ranks.append(named + free)
    return ranks


def _divisions(
    specification: Specification, target: str | None, holdout: str | None, seed: int
) -> list[list[Holdout]]:
    """Divide the data, holding out part of each judged relation that has cells to spare."""
    rng, found = np.random.default_rng(seed), list[list[Holdout]]()
    held = dict.fromkeys(sorted(specification.relations), CELLS)
    held |= {} if target is None else {target: holdout_for(specification, target, holdout)}
    while len(found) < _MOST_DIVISIONS:
        division = []
        for name, by in held.items():
            with suppress(TooFewCellsError):
                division.append(Holdout.draw(specification, name, by, rng))
        if not division:
            break
        found.append(division)
        if len(found) * sum(len(each.test) for each in division) >= _ENOUGH_CELLS:
            break
    return found


class _Search:
    def __init__(
        self,
        at_rank: Callable[[int], Specification],
        divisions: list[list[Holdout]],
        target: str | None,
        trials: Trials,
    ) -> None:
        self._at_rank, self.divisions = at_rank, divisions
        self._target, self._trials = target, trials
        self._metrics = {held.train.name: held.metric for each in divisions for held in each}
        self.tried: dict[int, dict[str, np.ndarray]] = {}  # the terms of each relation's score

    def beats(self, rank: int, other: int) -> bool:
        """Whether the relations' gains, less their standard errors, add up to enough."""
        gains, errors = self._gains(rank, other)
        return np.sign(gains) @ np.maximum(np.abs(gains) - errors, 0) > _LEAST_GAIN

    def may_beat(self, rank: int, other: int) -> bool:
        gains, errors = self._gains(rank, other)
        return gains.mean() + np.linalg.norm(errors) / len(errors) > _POSSIBLE_GAIN

    def _gains(self, rank: int, other: int) -> np.ndarray:
        """(2, relation): each one's gain, and its standard error."""
        before, after, found = self._terms(other), self._terms(rank), []
        for name, metric in self._metrics.items():
            gains = after[name] - before[name]
            if metric == "log_density":
                gains = np.nan_to_num(gains).clip(-_MOST_NATS, _MOST_NATS)
            elif metric == "minus_squared_error":
                most = np.quantile(-before[name], _USUAL_ERRORS)
                scale = 2 * np.minimum(-before[name], most).mean()
                whole = gains / (-2 * before[name].mean() or 1.0)
                gains = gains.clip(-most, most) / (scale or 1.0)
                # But a few cells may also hold a pattern of their own, whose gain is beyond doubt.
                if whole.mean() - _SURE * stats.sem(whole) > max(gains.mean(), 0):
                    gains = whole
            else:
                gains = gains / (before[name].mean() or 1.0)
            found.append((gains.mean(), gains.std() / np.sqrt(len(gains))))
        return np.transpose(found)

    def _terms(self, rank: int) -> dict[str, np.ndarray]:
        if rank not in self.tried:
            whole, trials = self._at_rank(rank), self._trials
            terms: dict[str, list[np.ndarray]] = {name: [] for name in self._metrics}
            for division in self.divisions:
                trained = whole
                for held in division:
                    trained = held.trained(trained)
                if trials.sweeps is None:
                    iterations = _CLICK_ITERATIONS if whole.has_clicks else _ITERATIONS
                    posterior = climb(trained, self._target, trials, {}, iterations)
                else:
                    settings = trials.seed, _SETTLING, _DRAWS, trials.threads, _MOST_SETTLING
                    posterior = short_chain(Schema(trained), *settings)
                for held in division:
                    terms[held.train.name].append(held.terms(posterior))
            self.tried[rank] = {name: np.concatenate(each) for name, each in terms.items()}
        return self.tried[rank]
