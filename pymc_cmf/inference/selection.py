"""Choose the weights of side relations, and an implicit target's confidence, on held-out data."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from rich.progress import Progress

from pymc_cmf.families.implicit import Implicit
from pymc_cmf.inference.holdout import Holdout, holdout_for
from pymc_cmf.inference.optimize import optimize
from pymc_cmf.kernels.threads import serial_blas
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import Specification, with_ridges
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.posterior.runs import Selection
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.transition import init, transition

# The lowest switches a relation off in all but name: its own variables can still be drawn.
_WEIGHTS = (0.25, 0.05, 0.001)
_CONFIDENCE_STEP, _CONFIDENCE_STEPS = 2.5, 3
_FEWEST_SWEEPS, _MOST_SWEEPS, _MOST_DRAWS = 30, 100, 50
_STILL_RISING = 0.01  # nats a cell, between the halves of a short chain
# A trial for an implicit target is a point estimate, which ranks about as a chain does.
_CLICK_START, _CLICK_SWEEPS = 5, 3

# By relation: its weight, or for the target its confidence.
Settings = Mapping[str, float]


@dataclass(frozen=True)
class Trials:
    """What the trials take from the fit that they are for."""

    sweeps: int | None  # of all its chains, or None for a joint mode
    ridged: Collection[str]  # the entity types whose prior is the default
    seed: int
    threads: int


def select(
    specification: Specification,
    target: str,
    holdout: str | None,
    trials: Trials,
    progressbar: bool,
) -> tuple[Specification, Selection]:
    """Search one setting at a time."""
    relations = specification.relations
    by, own = holdout_for(specification, target, holdout), relations[target]
    # What the user has set stays. The largest relation goes first, since it can hide the others.
    sides = [name for name, each in relations.items() if name != target and each.data.weight == 1]
    sides.sort(key=lambda name: -len(relations[name].data.cells))
    start = dict.fromkeys(sides, 1.0)
    if isinstance(own.family, Implicit) and getattr(own.data.family, "confidence", 0) is None:
        start[target] = max(own.family.confidence or 0.0, 1.0)
    held = Holdout.draw(specification, target, by, np.random.default_rng(trials.seed))
    search = _Search(specification, held, start, trials)
    with Progress(*Progress.get_default_columns()[:2], disable=not progressbar) as progress:
        # First all at once, since one relation that is too heavy makes the others look useful.
        if len(sides) > 1:
            search.offer([dict.fromkeys(sides, weight) for weight in _WEIGHTS])
        for name in progress.track(start, description=f"Validating on {target!r}"):
            if name != target:
                search.offer([{name: weight} for weight in (1.0, *_WEIGHTS)])
            elif not search.scale(target, _CONFIDENCE_STEP):
                search.scale(target, 1 / _CONFIDENCE_STEP)
    best, tried = search.best, [(*key, terms.mean()) for key, terms in search.tried.items()]
    weights, table = {name: best[name] for name in sides}, np.reshape(tried, (-1, len(best) + 1))
    selection = Selection(target, by, held.metric, weights, best.get(target), table)
    return _with_settings(specification, target, best), selection


def _with_settings(specification: Specification, target: str, settings: Settings) -> Specification:
    relations: dict[str, Any] = dict(specification.relations)
    for name, setting in settings.items():
        spec = relations[name]
        if name == target:
            data = replace(spec.data, family=replace(spec.data.family, confidence=setting))
            relations[name] = replace(
                spec, data=data, family=replace(spec.family, confidence=setting)
            )
        else:
            relations[name] = replace(spec, data=replace(spec.data, weight=setting))
    return replace(specification, relations=relations)


@serial_blas()
def short_chain(
    schema: Schema, seed: int, settling: int, count: int, threads: int = 1, most: int = 0
) -> Posterior:
    """Take ``count`` draws for a rough prediction, from one chain that never stops tuning.

    They are taken again if the fit still improved meanwhile, up to the sweep ``most``.
    """
    sweep, chain = Sweep(schema, threads=threads), init(schema, np.random.default_rng(seed))
    draws = {name: np.empty((count, *each.shape)) for name, each in chain.values.items()}
    for _ in range(settling):
        transition(sweep, chain, tune=True)
    loglik, cells = np.empty(count), sum(each.size for each in schema.relations.values())
    while True:
        for at in range(count):
            loglik[at] = sum(transition(sweep, chain, tune=True)[0].loglik.values())
            for name, each in draws.items():
                each[at] = chain.values[name]
        early, late = np.array_split(loglik, 2)
        if chain.sweeps > most or late.mean() - early.mean() < _STILL_RISING * cells:
            return Posterior(schema, draws, 1, count)


def climb(
    specification: Specification,
    target: str | None,
    trials: Trials,
    start: dict[str, np.ndarray],
    sweeps: int,
) -> Posterior:
    """A rough joint mode, after at most so many sweeps."""
    schema = Schema(with_ridges(specification, trials.ridged, target))
    arrays, _ = optimize(schema, trials.seed, [start], sweeps, None, trials.threads, joint=True)
    return Posterior(schema, {name: arrays[name][0] for name in schema.variables.free}, 1, 1, True)


class _Search:
    """Every trial is a short fit from the same start, so that their scores can be paired."""

    def __init__(
        self, specification: Specification, holdout: Holdout, start: Settings, trials: Trials
    ) -> None:
        self._target, self._specification = holdout.train.name, holdout.trained(specification)
        self._holdout, self._trials, self._start = holdout, trials, start
        self.best = dict(start)
        self.tried: dict[tuple[float, ...], np.ndarray] = {}

    def offer(self, changes: list[Settings]) -> bool:
        """Make the best of these changes, if it gains more than half its standard error."""
        before = self._terms(self.best)
        options = ({**self.best, **each} for each in changes)
        best = max(options, key=lambda settings: self._terms(settings).mean())
        gains = self._terms(best) - before
        if accepted := bool(gains.mean() > gains.std() / np.sqrt(len(gains)) / 2):
            self.best = best
        return accepted

    def scale(self, name: str, factor: float) -> bool:
        """Multiply a setting for as long as that gains. Returns whether it did."""
        steps = 0
        while steps < _CONFIDENCE_STEPS and self.offer([{name: self.best[name] * factor}]):
            steps += 1
        return steps > 0

    def _terms(self, settings: Settings) -> np.ndarray:
        if (key := tuple(settings.values())) not in self.tried:
            self.tried[key] = self._holdout.terms(self._fit(settings))
        return self.tried[key]

    def _fit(self, settings: Settings) -> Posterior:
        trials = self._trials
        sparse = any(each.prior.sparse for each in self._specification.entities.values())
        if self._holdout.train.is_implicit and not sparse:
            return self._climb(settings, self._common_start, _CLICK_SWEEPS)
        if trials.sweeps is None:
            return self._climb(settings, {}, _FEWEST_SWEEPS)
        share = trials.sweeps // (1 + len(_WEIGHTS) * (len(settings) + 1))
        sweeps = int(np.clip(share, _FEWEST_SWEEPS, _MOST_SWEEPS))
        schema = Schema(_with_settings(self._specification, self._target, settings))
        draws = min(sweeps // 2, _MOST_DRAWS)
        return short_chain(schema, trials.seed, sweeps - draws, draws, trials.threads)

    @cached_property
    def _common_start(self) -> dict[str, np.ndarray]:
        """ALS soon forgets its start, so its trials share their first sweeps."""
        draws = self._climb(self._start, {}, _CLICK_START).draws
        return {name: each[0] for name, each in draws.items()}

    def _climb(self, settings: Settings, start: dict[str, np.ndarray], sweeps: int) -> Posterior:
        specification = _with_settings(self._specification, self._target, settings)
        return climb(specification, self._target, self._trials, start, sweeps)
