"""Metropolis updates of a family's dispersions and cutpoints, on their unbounded scales.

A step costs one pass over the cells, with no derivative and no factor involved. Given ``eta``, the
parameters of different entities are independent, so one pass serves a step for each of them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from pymc_cmf.families import Ordinal
from pymc_cmf.model.dispersions import FamilyParameter
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.sampler.state import State
from pymc_cmf.sampler.tuning import Tuning
from pymc_cmf.terms.parts import Values

_DIFFERENCE, _HALVINGS = 1e-4, 8
# About three steps make one independent draw. At a high rank they cost little beside the rows.
_MOST_STEPS, _DIMENSIONS_A_STEP = 3, 8
# A step has two humps, since one near zero is wasted (Yang and Rodriguez 2013).
_HUMP_SD, _ACCEPTANCE = 0.5, 0.35


class Attempt(NamedTuple):
    """The result of moving some independent entries."""

    change: Any  # in each one's log density, on the natural scale
    loglik: np.ndarray  # by entity, or in all


@dataclass(frozen=True)
class Walker:
    """Takes a random-walk step for each entry; without ``rng``, or while warming, climbs."""

    tuning: Tuning
    rng: np.random.Generator | None

    def step(
        self,
        key: str,
        attempt: Callable[[Any], Attempt],
        loglik: np.ndarray,
        owners: Any,
        cells: Any,
        jacobian: float,
        room: tuple[Any, Any] = (-np.inf, np.inf),
    ) -> tuple[np.ndarray, np.ndarray]:
        """How far each entry moves, and the new log-likelihood.

        ``owners`` finds the entries in ``loglik``, and ``cells`` counts those of each. A move by
        ``t`` has the log Jacobian ``jacobian * t``, which a draw needs and a mode does not.
        """
        rng, loglik, by = self.rng, np.array(loglik), np.zeros(np.shape(loglik[owners]))
        jacobian = float(jacobian) * (rng is not None)

        def take(tried: Any, accept: Callable[[Any], Any]) -> Any:
            change, moved = attempt(tried)
            taken = accept(change + jacobian * tried)
            by[...] = np.where(taken, tried, by)
            loglik[owners] = np.where(taken, moved[owners], loglik[owners])
            return taken

        if rng is None or self.tuning.warming:
            # A Newton step by central differences, halved until the density does not fall.
            above, below = attempt(_DIFFERENCE).change, attempt(-_DIFFERENCE).change
            slope = (above - below) / (2 * _DIFFERENCE) + jacobian
            curvature = np.fmax(-(above + below) / _DIFFERENCE**2, np.fmax(abs(slope), 1e-12))
            rounding, tried = -1e-14 * np.abs(loglik[owners]), slope / curvature
            tried = np.clip(tried, *room)
            for _ in range(_HALVINGS):
                taken = take(tried, lambda change: change >= rounding)
                if taken.all():
                    break
                tried = np.where(taken, tried, tried / 2)
            return by, loglik
        length = self.tuning.get(key, lambda: np.full(by.shape, 2 / np.sqrt(np.maximum(cells, 1))))

        def metropolis(change: Any) -> Any:
            chance = np.exp(np.minimum(change, 0))
            self.tuning.adapt(length, chance, _ACCEPTANCE, np.inf)
            return rng.random(by.shape) < chance

        sign, noise = rng.standard_normal((2, *by.shape))
        take(length * (np.sign(sign) + _HUMP_SD * noise), metropolis)
        return by, loglik


@dataclass
class EntryUpdate:
    """Updates one variable. ``loglik_at`` and ``cells`` are by entity, or in all."""

    parameter: FamilyParameter
    loglik_at: Callable[[Values], np.ndarray]
    cells: np.ndarray
    weight: float
    walker: Walker

    def run(self, values: dict[str, np.ndarray], loglik: np.ndarray, first: int = 0) -> np.ndarray:
        """Change ``values``, and return the log-likelihood. ``first`` numbers the shared steps."""
        for number, (entries, owners) in enumerate(self.parameter.batches(), first):
            loglik = self._step(values, loglik, number, entries, owners)
        return loglik

    def _step(
        self, values: dict[str, Any], loglik: np.ndarray, number: int, entries: Any, owners: Any
    ) -> np.ndarray:
        each = self.parameter
        before = each.entry_logp(values)[entries]

        def attempt(by: Any) -> Attempt:
            tried = values | _moved(each, values, [each.name], entries, by)
            found, prior = self.loglik_at(tried), each.entry_logp(tried)[entries] - before
            return Attempt(self.weight * (found - loglik)[owners] + prior, found)

        owner, jacobian = each.relation if each.end is None else each.name, each.prior.positive
        key = f"{owner}/step_{number}"
        cells, room = self.cells[owners], each.room(values, entries)
        by, after = self.walker.step(key, attempt, loglik, owners, cells, jacobian, room)
        values |= _moved(each, values, [each.name], entries, by)
        return after

    def run_with_typical(self, values: dict[str, np.ndarray], loglik: np.ndarray) -> np.ndarray:
        """Move the typical value and all the entities' at once.

        Where each entity has few cells, they would otherwise hold each other in place.
        """
        for number, (entries, _) in enumerate(self.parameter.batches()):
            loglik = self._joint_step(values, loglik, number, entries)
        return loglik

    def _joint_step(
        self, values: dict[str, Any], loglik: np.ndarray, number: int, entries: Any
    ) -> np.ndarray:
        each, total, by_entity = self.parameter, np.array(loglik.sum()), {0.0: loglik}
        before, names = sum(each.log_density(values).values()), [each.typical, each.name]

        def attempt(by: Any) -> Attempt:
            tried = values | _moved(each, values, names, entries, by)
            found = by_entity[float(by)] = self.loglik_at(tried)
            prior = sum(each.log_density(tried).values()) - before
            return Attempt(self.weight * (found.sum() - total) + prior, np.array(found.sum()))

        key, jacobian = f"{each.typical}/step_{number}", (len(loglik) + 1.0) * each.prior.positive
        by, _ = self.walker.step(key, attempt, total, ..., self.cells.sum(), jacobian)
        values |= _moved(each, values, names, entries, by)
        return by_entity[float(by)]


def _moved(
    each: FamilyParameter, values: Values, names: Iterable[str], entries: Any, by: Any
) -> dict[str, np.ndarray]:
    moved = {name: np.array(values[name]) for name in names}
    for array in moved.values():
        array[entries] = each.prior.moved(array[entries], by)
    return moved


class ParameterUpdate:
    """Updates all that a relation's family learns.

    ``loglik_at(values, end, shift)`` is the log-likelihood at ``eta + shift``, by entity at that
    end, or in all if the end is None. ``shift_eta`` makes such a shift.
    """

    def __init__(
        self,
        relation: RelationModel,
        loglik_at: Callable[..., np.ndarray],
        shift_eta: Callable[[float], None],
    ) -> None:
        self._relation, self._loglik_at, self._shift_eta = relation, loglik_at, shift_eta
        self._cells = {None: np.array(relation.size)} | {
            each.end: relation.counts(each.end)
            for each in relation.dispersions
            if each.end is not None
        }
        self._base = relation.base
        rank = sum(term.width for term in relation.products)
        self._shared_steps = min(1 + rank // _DIMENSIONS_A_STEP, _MOST_STEPS)

    def update(self, state: State) -> float:
        """Returns the log-likelihood."""
        relation, walker = self._relation, Walker(state.tuning, state.choose.rng)
        end = next((each.end for each in relation.dispersions), None)
        loglik = self._loglik_at(state.values, end)
        firsts = accumulate((each.outline.size or 1 for each in relation.dispersions), initial=0)
        for each, first in zip(relation.dispersions, firsts, strict=False):
            assert isinstance(each, FamilyParameter)
            if each.end != end:
                loglik = self._loglik_at(state.values, end := each.end)
            loglik_at = partial(self._loglik_at, end=end)
            entries = EntryUpdate(each, loglik_at, self._cells[end], relation.weight, walker)
            if self._moves_with_base(each, state):
                for gap in range(each.prior.size or 0):
                    loglik = self._widen_gap(each, gap, state.values, walker, loglik)
            elif state.owns(each.name):
                walks = end is None and walker.rng is not None and not state.tuning.warming
                for _ in range(self._shared_steps if walks else 1):
                    loglik = entries.run(state.values, loglik, first)
            if each.by_entity and state.owns(each.typical):
                state.values[each.typical] = each.typical_given_entities(state.values, state.choose)
                if state.owns(each.name):
                    loglik = entries.run_with_typical(state.values, loglik)
        return float(loglik.sum())

    def _moves_with_base(self, each: FamilyParameter, state: State) -> bool:
        shared_gaps = isinstance(self._relation.family, Ordinal) and each.end is None
        return shared_gaps and self._base is not None and state.owns(each.name, self._base.name)

    @cached_property
    def _gaps(self) -> tuple[np.ndarray, np.ndarray]:
        family = self._relation.family
        assert isinstance(family, Ordinal)
        sample = self._relation.sampled
        counts, rates = family.describe_gaps(sample.cells.values)
        return counts * self._relation.size / sample.size, rates

    def _widen_gap(
        self, each: FamilyParameter, gap: int, values: Any, walker: Walker, loglik: np.ndarray
    ) -> np.ndarray:
        """A wider gap moves every cutpoint, since they are centred, and the common levels resist.

        So the base moves too, and keeps the side that has more cells in place. That is a shear,
        whose Jacobian is 1.
        """
        relation, base, (cells, rates) = self._relation, self._base, self._gaps
        assert base is not None

        def log_prior(values: Values) -> float:
            return each.entry_logp(values)[gap] - (values[base.name] / base.sd) ** 2 / 2

        def moved(by: Any) -> tuple[dict[str, np.ndarray], float]:
            shift = rates[gap] * values[each.name][gap] * np.expm1(by)
            lifted = {base.name: np.asarray(values[base.name] + shift / relation.unit)}
            return _moved(each, values, [each.name], gap, by) | lifted, shift

        def attempt(by: Any) -> Attempt:
            changed, shift = moved(by)
            found = self._loglik_at(values | changed, None, shift)
            prior = log_prior(values | changed) - log_prior(values)
            return Attempt(relation.weight * (found - loglik) + prior, found)

        by, after = walker.step(f"{relation.name}/step_{gap}", attempt, loglik, ..., cells[gap], 1)
        changed, shift = moved(by)
        values.update(changed)
        self._shift_eta(shift)
        return after
