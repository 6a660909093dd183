"""The updates of the paths of serial noise, and of their sds and memory.

Given the paths, their sds are all but known, and so is the white noise. So under a Normal family
the paths are integrated out while those move. Under another, the sds move once with the paths held
and once with their innovations held (Yu and Meng 2011).
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_cmf.families import LogNormal, Normal
from pymc_cmf.families.own_scales import OwnScales
from pymc_cmf.kernels.conjugate import Chooser
from pymc_cmf.model.dispersions import FamilyParameter, Noise
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.sampler.likelihood import Likelihood
from pymc_cmf.sampler.moves.move import Move
from pymc_cmf.sampler.state import State
from pymc_cmf.sampler.time.band import Band
from pymc_cmf.terms.parts import Values
from pymc_cmf.terms.serial import SerialTerm
from pymc_cmf.terms.term import rows_in

# A path is proposed in stretches of one of these lengths, between times that are held.
_STRETCHES = (2, 6, 16, 48)
# Above so many cells, a settled chain tries each direction of the sds in only this share of sweeps.
_LARGE, _SHARE = 20_000, 0.3
_MOST_SLOPES = 20


class Expansion(NamedTuple):
    """The log-likelihood at each place of some paths, its slope, and minus its curvature."""

    logp: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


def is_quadratic(relation: RelationModel) -> bool:
    """Whether its log-likelihood is quadratic in ``eta``."""
    return relation.is_normal or type(relation.family) in (Normal, OwnScales, LogNormal)


def path_prior(term: SerialTerm, sd: np.ndarray, memory: np.ndarray) -> Band:
    """Of paths (..., series, time), from their sds (..., series) and memory (...)."""
    return Band.of_steps(*term.timeline.weights(memory[..., None])[0], sd[..., None] ** -2.0)


def path_change(
    prior: Band,
    path: np.ndarray,
    expand: Callable[[np.ndarray], Expansion],
    choose: Chooser,
    exact: bool,
    held: np.ndarray | None = None,
    climbing: bool = False,
) -> np.ndarray:
    """One update of some paths: a Newton step with noise, which if ``exact`` is a Gibbs step.

    ``expand`` takes a change of the paths. ``held`` (time,) marks the times that stay.
    """
    rng, times = choose.rng, np.arange(path.shape[-1])
    judged = not (exact or climbing or rng is None)
    if judged and rng is not None:
        length = _STRETCHES[rng.integers(len(_STRETCHES))]
        knots = times % length == rng.integers(length)
        held = knots if held is None else held | knots
    moving = 1.0 if held is None else ~held

    def newton(change: np.ndarray) -> tuple[np.ndarray, Band, np.ndarray]:
        here = expand(change)
        band = Band(prior.diagonal + np.maximum(here.curvature, 0), prior.below).given(held)
        step = band.solve(np.nan_to_num(here.slope - prior.times(path + change)) * moving)
        return here.logp, band, step if exact else np.clip(step, -1, 1)

    zero = np.zeros(path.shape)
    logp, band, step = newton(zero)
    deviation = band.solve(zero, choose.noise(*path.shape) * moving)
    change = np.nan_to_num(step + deviation)
    if not judged or rng is None:
        return change
    moved, back, returning = newton(change)
    gain = moved - logp - change * prior.times(path + change / 2)
    gain += back.logp(change + returning) - band.logp(deviation)
    starts = np.flatnonzero(knots | (times == 0))
    gain = np.add.reduceat(np.where(moving, gain, 0.0), starts, axis=-1)
    accepted = gain > -rng.standard_exponential(gain.shape)
    return change * accepted.repeat(np.diff(starts, append=len(times)), axis=-1)


class Grid:
    """A relation's likelihood at the places (series, time) of its paths."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self._relation = likelihood, likelihood.relation
        assert self._relation.serial is not None
        self.term, cells = self._relation.serial, self._relation.cells
        sizes = [self._relation.shape[end] for end in self.term.ends]
        self.shape = int(np.prod(sizes[:-1])), sizes[-1]
        self._places = np.ravel_multi_index([cells.ends[end] for end in self.term.ends], sizes)

    def of_cells(self, by_cell: np.ndarray, factor: float = 1.0) -> np.ndarray:
        found = np.zeros(self.shape)
        found.ravel()[self._places] = factor * by_cell
        return found

    def set_eta(self, eta: np.ndarray, change: np.ndarray) -> None:
        """To ``eta``, plus a change of the paths."""
        np.add(eta, self._relation.unit * change.ravel()[self._places], out=self.likelihood.eta)

    def loglik(self, values: Values, eta: np.ndarray, change: np.ndarray) -> np.ndarray:
        self.set_eta(eta, change)
        self.likelihood.loglik(values)
        return self.of_cells(self.likelihood.out, self._relation.weight)

    def derivatives(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The slope and the curvature at the present ``eta``."""
        likelihood, unit, weight = self.likelihood, self._relation.unit, self._relation.weight
        likelihood.slope(values)
        slope = self.of_cells(likelihood.out, weight * unit)
        return slope, self.of_cells(likelihood.curvature(values), weight * unit**2)


def path_updates(likelihood: Likelihood) -> list[Move]:
    return [PathUpdate(Grid(likelihood))] if likelihood.relation.serial else []


class PathUpdate(Move):
    """Updates a relation's paths, with their sds and memory."""

    kind, warms, climbs, reads_eta = "serial_paths", True, True, True

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid.term.path, {}, ())
        self._grid, self._term, self._relation = grid, grid.term, grid.likelihood.relation
        self._exact, self._shape = is_quadratic(self._relation), grid.shape

    def applies(self, free: Collection[str]) -> bool:
        term = self._term
        return any(name in free for name in (term.path, term.sd, term.typical_sd, term.memory))

    def _expand(self, values: Values, eta: np.ndarray, change: np.ndarray) -> Expansion:
        logp = change if self._exact else self._grid.loglik(values, eta, change)
        return Expansion(logp, *self._grid.derivatives(values))

    def update(self, state: State) -> None:
        term, values, free = self._term, state.values, state.owns(self._term.path)
        old, eta = values[term.path].reshape(self._shape), self._grid.likelihood.eta.copy()
        path, sampling = old, state.choose.rng is not None and not state.tuning.warming
        if sampling and free and self._exact:
            path = self._with_paths_integrated(state, old, eta)
        elif sampling:
            self._walk(state, lambda v: term.series_logp(old, *self._hyper(v)), "held")
            if free:
                path = self._with_innovations_held(state, old, eta)
        if free and not (sampling and self._exact):
            path = path + path_change(
                path_prior(term, *self._hyper(values)),
                path,
                lambda change: self._expand(values, eta, path - old + change),
                state.choose,
                self._exact,
                climbing=not sampling,
            )
        self._grid.set_eta(eta, path - old)
        values[term.path] = path.reshape(values[term.path].shape)

    def _hyper(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        return values[self._term.sd].ravel(), values[self._term.memory]

    def _with_innovations_held(self, state: State, old: np.ndarray, eta: np.ndarray) -> np.ndarray:
        timeline, (sd, memory) = self._term.timeline, self._hyper(state.values)
        scores = timeline.whiten(memory[None], old) / sd[:, None]

        def path(values: Values) -> np.ndarray:
            own, later = self._hyper(values)
            if later == memory:
                return old * (own / sd)[:, None]
            return timeline.colour(later[None], scores) * own[:, None]

        self._walk(state, lambda v: self._grid.loglik(v, eta, path(v) - old).sum(axis=1), "moving")
        return path(state.values)

    def _with_paths_integrated(self, state: State, old: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Also draws the common slopes, and then the paths. ``eta`` follows the slopes."""
        term, values = self._term, state.values
        slope, curvature = self._grid.derivatives(values)
        linear, noise = slope + curvature * old, self._noise_names
        squares = (linear**2 / np.where(curvature > 0, curvature, 1)).sum(axis=1)
        counts = self._relation.weight * np.count_nonzero(curvature, axis=1)
        sigma = values[noise[0]] if noise else 1.0

        def posterior(values: Values) -> tuple[np.ndarray, Band]:
            """How the precision of the white noise has grown, and that of the paths."""
            gain = np.reshape((sigma / values[noise[0]] if noise else 1.0) ** 2, (-1, 1))
            prior = path_prior(term, *self._hyper(values))
            return gain, Band(prior.diagonal + gain * curvature, prior.below)

        def evidence(values: Values) -> np.ndarray:
            (gain, band), (sd, memory) = posterior(values), self._hyper(values)
            found = (gain**2 * linear * band.solve(linear) - band.log_pivots()).sum(axis=1)
            found += counts * np.log(gain[:, 0]) - gain[:, 0] * squares
            prior = term.timeline.log_determinant(memory[None]) - self._shape[1] * np.log(sd)
            return found / 2 + prior

        self._walk(state, evidence, "integrated", noise)
        gain, band = posterior(values)
        linear = gain * linear
        if slopes := [(own, x) for own, x in self._slopes if state.owns(own.name)]:
            design = np.concatenate([x for _, x in slopes])
            weighted = gain * curvature * design
            left = np.array([each - gain * curvature * band.solve(each) for each in weighted])
            prior = np.concatenate([np.full(len(x), own.sd**-2) for own, x in slopes])
            present = np.concatenate([own.as_vector(values) for own, _ in slopes])
            slope = np.tensordot(design, linear - gain * curvature * band.solve(linear), 2)
            precision = np.tensordot(left, design, ((1, 2), (1, 2))) + np.diag(prior)
            change = state.choose.normal(precision, slope - prior * present)
            linear = linear - np.tensordot(change, weighted, 1)
            self._grid.set_eta(eta, np.tensordot(change, design, 1))
            eta[:] = self._grid.likelihood.eta
            for own, x in slopes:
                step, change = change[: len(x)], change[len(x) :]
                values[own.name] = values[own.name] + step.reshape(values[own.name].shape)
        return band.solve(linear, state.choose.noise(*self._shape))

    @cached_property
    def _slopes(self) -> list[tuple]:
        """The coefficient of each term of common slopes, with its design (slope, series, time)."""
        relation, found = self._relation, []
        for term in relation.all_terms:
            if term.has_covariates and term.coefficient and term.width <= _MOST_SLOPES:
                design = term.product(rows_in({}), relation.cells.axes)
                found.append(
                    (term.coefficient, np.array([self._grid.of_cells(x) for x in design.T]))
                )
        return found

    @cached_property
    def _noise_names(self) -> tuple[str, ...]:
        """The white noise's sd and its typical value, unless it varies within a series."""
        for each in self._relation.dispersions:  # it is the only one of a quadratic family
            if each.end is None or (each.end,) == self._term.ends[:-1]:
                return tuple(dict.fromkeys([each.name, each.typical]))
        return ()

    def _directions(self, noise: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], bool]]:
        """The variables that one factor multiplies, and whether each series has its own factor."""
        term = self._term
        yield from [
            ((term.sd,), True),
            ((term.sd, term.typical_sd), False),
            ((term.memory,), False),
        ]
        yield from [(noise, False)] * bool(noise) + [(noise[:1], True)] * (len(noise) > 1)

    def _priors(self, values: Values, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        """The log prior densities of the logarithms of some variables, entry by entry."""
        found = self._term.hyper_densities(values)
        for each in (each for each in self._relation.dispersions if each.name in names):
            found |= {name: np.array(logp) for name, logp in each.log_density(values).items()}
            assert isinstance(each, Noise | FamilyParameter)
            found[each.name] = each.entry_logp(values)
        return {name: found[name] + np.log(values[name]) for name in names}

    def _walk(
        self,
        state: State,
        evidence: Callable[[Values], np.ndarray],
        label: str,
        noise: tuple[str, ...] = (),
    ) -> None:
        """Random walks on the log scale. ``evidence`` gives a log density for each series."""
        values, rng, here = state.values, state.rng, None
        always = np.prod(self._shape) <= _LARGE or state.tuning.settling
        for number, (names, by_series) in enumerate(self._directions(noise)):
            if not state.owns(*names) or not (always or rng.random() <= _SHARE):
                continue
            shape = values[names[0]].shape if by_series else ()
            first = np.full(shape, 3 / np.sqrt(self._shape[1]))
            step = state.tuning.get(f"{self._term.path}/{label}_step_{number}", first.copy)
            factor = np.exp(step * rng.standard_normal(shape))
            proposed = values | {name: np.asarray(values[name] * factor) for name in names}
            here, there = evidence(values) if here is None else here, evidence(proposed)
            before, after = self._priors(values, names), self._priors(proposed, names)
            gains = [there - here, *(after[name] - before[name] for name in names)]
            gain = sum(each.reshape(shape) if by_series else each.sum() for each in gains)
            accepted = gain > -rng.standard_exponential(shape)
            values |= {name: np.where(accepted, proposed[name], values[name]) for name in names}
            here = np.where(np.ravel(accepted), there, here)
            state.tuning.adapt(step, np.exp(np.minimum(gain, 0)), 0.4, 3.0)
        if state.owns(self._term.typical_sd):
            values[self._term.typical_sd] = self._term.typical_given_sds(values, state.choose)
