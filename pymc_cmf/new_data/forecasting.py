"""New times, and new series of relations that have time.

Their rows and their paths of serial noise are drawn given each draw's known ones. Times without
cells after the last known one are simply drawn forward, which is a forecast.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.labels import locate
from pymc_cmf.data.times import read_times, require_order
from pymc_cmf.kernels.conjugate import Chooser
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.time import smooths_of_time
from pymc_cmf.new_data.descriptions import encode_features, features_of_times
from pymc_cmf.posterior.draws import TRAINED, Posterior
from pymc_cmf.priors.autoregressive import Autoregressive, Timeline
from pymc_cmf.priors.base import RowPrior, hashed_normals
from pymc_cmf.sampler.time import shifts
from pymc_cmf.sampler.time.joint import change_of_times
from pymc_cmf.sampler.time.paths import Expansion, is_quadratic, path_change, path_prior
from pymc_cmf.terms.parts import Part, Values
from pymc_cmf.terms.serial import SD_SPREAD, TYPICAL_SD

_MOST_FILLERS = 5000
_ROUNDS = 20  # of updates, for times that lie between known ones
_CLIMBS = 4  # the first updates of a path take whole Newton steps
# By end: each cell's position. And at a change of eta (draw, cell), the cells' `Expansion`.
Observed = tuple[Sequence[np.ndarray], Callable[[np.ndarray], Expansion]]
Design = tuple[np.ndarray, Any]  # as `shifts.designs` gives it


def has_memory(schema: Schema, entity: str) -> bool:
    return any(r.serial and entity in r.entities for r in schema.relations.values())


def _times(posterior: Posterior, entity: str, labels: pd.Index | None = None) -> np.ndarray:
    own = posterior.labels[entity] if labels is None else labels
    trained = posterior.schema.specification.entities[entity].labels
    return read_times(f"the times of {entity!r}", own, getattr(trained, "tz", None))


def _last_informed(known: Posterior, entity: str) -> float:
    """The last known time that has a cell."""
    found = []
    for relation, end in known.schema.ends(entity):
        found.append(relation.covered(end))
        found += [each.ends[end] for each in known.seen(relation.name)]
    return float(_times(known, entity)[np.concatenate(found)].max())


def forecast_times(known: Posterior, entity: str) -> pd.Index:
    """The known times that come after the last cell."""
    return known.labels[entity][_times(known, entity) > _last_informed(known, entity)]


class Surroundings:
    """What is the same in every draw: the times among which some new entities are drawn.

    For new times, the `timeline` has the known ones that their lags reach, which are `held`. It
    also has any times that were skipped on the way, since a cycle is linked through them.
    """

    def __init__(
        self, known: Posterior, entity: str, labels: pd.Index, informed: np.ndarray
    ) -> None:
        """``informed`` (label,) marks those that have cells."""
        self.known, self.entity, self.labels, schema = known, entity, labels, known.schema
        self.relations = [r for r in schema.relations.values() if r.serial and entity in r.entities]
        self.parts = [p for p in schema.blocks[entity] if isinstance(p.prior, Autoregressive)]
        self.idle, self.timeline = not informed.any(), None
        if entity not in schema.timelines:
            return
        scale = schema.timelines[entity].scale
        old = _times(known, entity)
        new = _times(known, entity, labels)
        kept = locate(labels, known.labels[entity]) < 0
        if informed.any():  # an older forecast is no evidence
            kept &= old <= max(_last_informed(known, entity), new.min())
        order = np.flatnonzero(kept)[np.argsort(old[kept])]
        reach = sum(scale.cycles) + scale.step
        first, last = np.searchsorted(old[order], [new.min() - reach, new.max() + reach])
        self.positions, fillers = order[max(first - 2, 0) : last + 2], np.empty(0)
        if scale.cycles and len(order) and new.max() > (end := old[order[-1]]):
            period = scale.cycles[-1]
            recent = old[order][old[order] > end - period + scale.step / 2]
            if (turns := np.ceil((new.max() - end) / period)) * len(recent) <= _MOST_FILLERS + len(
                new
            ):
                fillers = (recent + period * np.arange(1, turns + 1)[:, None]).ravel()
                after = new.take(np.searchsorted(new, fillers - scale.step / 2), mode="clip")
                fillers = fillers[after >= fillers + scale.step / 2]
                self.positions = order[
                    max(np.searchsorted(old[order], min(end, new.min()) - reach) - 2, 0) :
                ]
        named = np.concatenate([old[self.positions], new])
        at = np.argsort(named, kind="stable")
        everyone = known.labels[entity][self.positions].append(labels)
        require_order(f"fold-in of {entity!r}", everyone[at], named[at])
        self.timeline = Timeline(np.sort(np.append(named, fillers)), scale)
        self.new, self.old = (
            np.searchsorted(self.timeline.times, x) for x in (new, old[self.positions])
        )
        self.held, self.informed = np.zeros((2, len(self.timeline.times)), bool)
        self.held[self.old], self.informed[self.new] = True, informed
        self.idle &= bool(self.new.min() > self.old.max(initial=-1))

    def unknown_effects(
        self, part: Part, leftover: np.ndarray | None, draws: slice, choose: Chooser
    ) -> Any:
        """What feature weights that were never trained add to new times' rows, as prior scores.

        The weights of a `Smooth` over time are fixed by their knots, so the effect is smooth, also
        from one fold-in to the next.
        """
        if leftover is None or choose.rng is None:
            return 0.0
        schema, values, white = self.known.schema, self.known.at(draws), leftover.copy()
        sd, times = values[part.named("beta_sd")], _times(self.known, self.entity, self.labels)
        encoder, found = schema.specification.entities[self.entity].encoder, 0.0
        for first, basis in smooths_of_time(encoder, schema.timelines[self.entity].times):
            points = times[:, None] - basis.origin
            for group, lattice in enumerate(basis.lattices, first):
                longer, trained = lattice.extended(points), len(lattice.knots)
                white[:, group], design = 0, longer.design(points)[:, trained:].toarray()
                keys = np.array(sd[:, group, None, None], float), longer.knots[trained:, None]
                scores = hashed_normals(*(x.view(np.uint64) for x in keys), np.arange(part.width))
                found = found + sd[:, group, None, None] * (design @ scores)
        spread = np.sqrt(sd[:, : white.shape[1]] ** 2 @ white.T)[..., None]
        found = found + spread * choose.noise(len(sd), len(times), part.width)
        return found @ np.linalg.cholesky(part.cov(values)).mT


class _Paths:
    """One relation's paths (draw, *series, time), at the new entities and all their partners."""

    def __init__(self, around: Surroundings, relation: RelationModel, draws: slice) -> None:
        term, known, self.relation = relation.serial, around.known, relation
        assert term is not None
        self.axis, count = term.entities.index(around.entity), len(around.labels)
        self.positions = [np.arange(len(known.labels[each])) for each in term.entities]
        self.of_times = self.axis == len(term.ends) - 1
        self.memory = known.draws[term.memory][draws]
        self.held: np.ndarray | None
        if self.of_times:
            assert around.timeline is not None
            self.first = max(int(np.argmin(around.held)) - 1, 0)
            times, self.held = around.timeline.times[self.first :], around.held[self.first :]
            self.places = around.new - self.first
            self.positions[-1] = around.positions[around.old >= self.first]
        else:
            times, self.held = _times(known, term.entities[-1]), None
            self.positions[-1], self.positions[self.axis] = np.argsort(times), np.arange(count)
            times, self.places = np.sort(times), np.argsort(self.positions[-1])
        self.term = replace(term, timeline=Timeline(times, term.timeline.scale))
        self.steps = self.term.timeline.weights(self.memory[:, None])[0]
        self.path = np.zeros((len(self.memory), *map(len, self.positions[:-1]), len(times)))
        self.sd = np.ones(self.path.shape[:-1])
        self.typical = known.draws[term.typical_sd][draws].reshape(-1, *[1] * (self.sd.ndim - 1))
        if self.of_times:
            self.path[..., self.held] = known.of_series(
                term, term.path, np.ix_(*self.positions), draws
            )
            self.sd = known.of_series(term, term.sd, np.ix_(*self.positions[:-1]), draws)

    def places_of(self, ends: Sequence[np.ndarray]) -> np.ndarray:
        """Where some cells are in a flattened path."""
        *series, time = (ends[end] for end in self.term.ends)
        return np.ravel_multi_index((*series, self.places[time]), self.path.shape[1:])

    def at(self, ends: Sequence[np.ndarray]) -> np.ndarray:
        """What they add to ``eta`` (draw, cell) at some cells."""
        return self.relation.unit * self.path.reshape(len(self.path), -1)[:, self.places_of(ends)]

    def expand(self, observed: Observed | None, change: np.ndarray) -> Expansion:
        """At each place (draw, series, time), after a change of the paths."""
        count, unit = len(change), self.relation.unit
        found = np.zeros((3, count, change[0].size))
        if observed is not None:
            at = self.places_of(observed[0])
            for power, each in enumerate(observed[1](unit * change.reshape(count, -1)[:, at])):
                found[power][:, at] = each * unit**power
        return Expansion(*found.reshape(3, *change.shape))

    def update(self, choose: Chooser, observed: Observed | None, climbing: bool) -> np.ndarray:
        """Returns the change. Without cells, they are drawn from their prior."""
        flat = self.path.reshape(len(self.path), -1, self.path.shape[-1])
        if not self.of_times:
            self._update_sd(choose, flat, observed is None)
        prior = path_prior(self.term, self.sd.reshape(len(flat), -1), self.memory)
        exact, expand = (
            observed is None or is_quadratic(self.relation),
            partial(self.expand, observed),
        )
        change = path_change(prior, flat, expand, choose, exact, self.held, climbing)
        self.path = (flat + change).reshape(self.path.shape)
        return change

    def _update_sd(self, choose: Chooser, flat: np.ndarray, afresh: bool) -> None:
        """The innovations propose a new series' sd, and its prior accepts."""
        if afresh or choose.rng is None:
            self.sd = self.typical * np.exp(SD_SPREAD * choose.noise(*self.sd.shape))
            return
        squares = np.square(self.term.timeline.whiten(self.memory[:, None], flat)).sum(axis=-1)
        proposed = choose.sd(flat.shape[-1] / 2, squares.reshape(self.sd.shape) / 2)
        old, new = (
            TYPICAL_SD.logp(x, self.typical, SD_SPREAD) + np.log(x) for x in (self.sd, proposed)
        )
        self.sd = np.where(
            new - old > -choose.rng.standard_exponential(new.shape), proposed, self.sd
        )


class Memory:
    """The paths of some new entities and, if those are times, their autoregressive rows."""

    def __init__(self, around: Surroundings, draws: slice, choose: Chooser) -> None:
        self._around, self._choose, self._draws, self._updates = around, choose, draws, 0
        self._values, self.idle = around.known.at(draws), around.idle
        self.paths = {each.name: _Paths(around, each, draws) for each in around.relations}
        self._residual: dict[Part, np.ndarray] = {}
        for part in around.parts:
            self._memory = self._values[f"{around.entity}_memory"]
            self._residual[part] = np.zeros((len(self._memory), len(around.held), part.width))
            self._residual[part][:, around.old] = self._known_residual(part)

    @property
    def size(self) -> int:
        """About how many numbers an update works on."""
        return 8 * sum(
            x.size for x in (*self._residual.values(), *(p.path for p in self.paths.values()))
        )

    def _known_residual(self, part: Part) -> np.ndarray:
        """The known times' rows (draw, time, width), less their prior means."""
        known, at, values = self._around.known, self._around.positions, self._values
        found = np.empty((len(self._memory), len(at), part.width))
        for cohort, inside, rows in known.split(part.entity, at):
            if cohort.source != TRAINED:
                found[:, inside] = cohort.draws[part.named("residual")][self._draws][
                    :, rows[inside]
                ]
                continue
            design = part.features and part.features.matrix[rows[inside]]
            found[:, inside] = part.as_matrix(values[part.name][:, rows[inside]]) - prior_mean(
                part, design, values
            )
        return found

    def start(self, rows: dict[Part, np.ndarray], leftover: np.ndarray | None) -> None:
        """``rows`` (draw, label, width) hold the prior means, and from now on change in place."""
        self._rows, self._means = rows, {part: each.copy() for part, each in rows.items()}
        for part in self._residual:
            self._means[part] += self._around.unknown_effects(
                part, leftover, self._draws, self._choose
            )
        self._draw_forward()

    def _draw_forward(self) -> None:
        around = self._around
        for each in self.paths.values():
            each.update(self._choose, None, False)
        for part, residual in self._residual.items():
            assert around.timeline is not None
            noise = np.linalg.cholesky(part.cov(self._values)) @ self._choose.noise(
                *residual.mT.shape
            )
            residual[:] = around.timeline.colour(self._memory, noise, around.held, residual.mT).mT
            self._rows[part][:] = self._means[part] + residual[:, around.new]

    def update(self, observed: Mapping[str, Observed]) -> None:
        """Follow a move of the rows. ``observed`` has the relations in which they have cells."""
        around, self._updates = self._around, self._updates + 1
        if self.idle:
            return self._draw_forward()
        moved = {
            name: each.update(self._choose, observed.get(name), self._updates <= _CLIMBS)
            for name, each in self.paths.items()
        }
        for part, residual in self._residual.items():
            residual[:, around.new] = self._rows[part] - self._means[part]
        if self._residual and not (held := around.held | around.informed).all():
            self._shift(around.parts, {}, held)
        schema, is_time = around.known.schema, around.timeline is not None
        if observed and (parts := shifts.shiftable(schema, around.entity, list(self._rows))):
            alike = (each for each in self.paths.values() if each.of_times == is_time)
            paths = {each: self._design(parts, each) for each in alike}
            if is_time and all(is_quadratic(each.relation) for each in paths):
                self._draw_jointly(parts, paths, observed, moved)
            self._shift(parts, paths, around.held if is_time else None)
        return None

    def _design(self, parts: Sequence[Part], paths: _Paths) -> Design:
        ends, lookup = paths.term.ends, self._around.known.lookup(self._draws)
        positions = dict(zip(ends, paths.positions, strict=True))
        end = ends[paths.axis]
        return shifts.designs(paths.relation, end, parts, self._values, lookup, positions)

    def _draw_jointly(
        self,
        parts: Sequence[Part],
        paths: Mapping[_Paths, Design],
        observed: Mapping[str, Observed],
        moved: Mapping[str, np.ndarray],
    ) -> None:
        """All new times' rows, given paths that have ``moved`` since the cells were expanded."""
        around, uses = self._around, []
        assert around.timeline is not None
        for each, (across, _) in paths.items():
            name, before = each.relation.name, [(0, 0), (0, 0), (each.first, 0)]
            _, *derivatives = each.expand(observed.get(name), moved[name])
            uses.append((across, *(np.pad(x, before) for x in derivatives)))
        residual = np.concatenate([self._residual[part] for part in parts], axis=-1)
        given = residual, shifts.joint_cov(parts, self._values), uses, self._choose, around.held
        for part, own in shifts.split(
            parts, change_of_times(around.timeline, self._memory, *given)
        ):
            self._residual[part] += own
            self._rows[part] += own[:, around.new]

    def _shift(
        self, parts: Sequence[Part], paths: Mapping[_Paths, Design], held: np.ndarray | None
    ) -> None:
        around, values, timeline, uses = self._around, self._values, self._around.timeline, []
        for each, design in paths.items():
            path, steps = each.path, each.steps
            if timeline is not None:  # the rows' lags reach further back than the paths' do
                path = np.pad(path, [(0, 0)] * (path.ndim - 1) + [(each.first, 0)])
                steps = timeline.without_cycles().weights(each.memory[:, None])[0]
            uses.append((path, shifts.as_paths(each.term, each.axis, path, each.sd, steps, design)))
        given = shifts.joint_cov(parts, values), [use for _, use in uses], self._choose
        if timeline is None:
            residual = np.concatenate([self._rows[p] - self._means[p] for p in parts], axis=-1)
            amount = shifts.shift_of_series(residual, *given)
        else:
            residual = np.concatenate([self._residual[part] for part in parts], axis=-1)
            amount = shifts.shift_of_times(timeline, self._memory, residual, *given, held)
        for part, own in shifts.split(parts, amount):
            if timeline is not None:
                self._residual[part] += own
            self._rows[part] += own if timeline is None else own[:, around.new]
        for each, (path, use) in zip(paths, uses, strict=True):
            each.path = shifts.shifted(path, each.axis, use, amount)[..., -each.path.shape[-1] :]

    def row_priors(self) -> dict[Part, RowPrior]:
        """For the next move of the autoregressive rows."""
        around, found = self._around, {}
        for part, residual in self._residual.items():
            assert around.timeline is not None
            cov = part.cov(self._values)
            mean, precision, scales = around.timeline.row_prior(
                self._memory, residual, cov, self._choose
            )
            assert scales is not None
            found[part] = RowPrior(
                self._means[part] + mean[:, around.new], precision, scales[:, around.new]
            )
        return found

    def drawn(self) -> dict[str, np.ndarray]:
        """What the cohort keeps beside its rows, by name."""
        found = {p.named("residual"): x[:, self._around.new] for p, x in self._residual.items()}
        for each in self.paths.values():
            found[each.term.path] = each.path[..., each.places]
            found |= {} if each.of_times else {each.term.sd: each.sd}
        return found


def without_cells(
    known: Posterior, entity: str, labels: pd.Index, drawn: Values, choose: Chooser
) -> dict[str, np.ndarray]:
    """The paths of entities of which nothing is known, and for times their rows too.

    ``drawn`` has independent rows. Times keep those if their features cannot be known.
    """
    around, schema = Surroundings(known, entity, labels, np.zeros(len(labels), bool)), known.schema
    design = leftover = None
    if table := features_of_times(schema, entity, labels):
        design, leftover = encode_features(known, entity, labels, table)
    size, pieces = max(4_000_000 // Memory(around, slice(0, 1), choose).size, 1), []
    for draws in (slice(start, start + size) for start in range(0, known.count, size)):
        memory, rows = Memory(around, draws, choose), {}
        for part in around.parts:
            rows[part] = np.zeros_like(part.as_matrix(drawn[part.name][draws]))
            rows[part] += prior_mean(part, design, known.at(draws))
        memory.start(rows, leftover)
        for _ in range(0 if around.idle else _ROUNDS):
            memory.update({})
        own = {p.name: p.from_matrix(x) for p, x in rows.items() if table or not p.features}
        pieces.append(memory.drawn() | own)
    return {name: np.concatenate([each[name] for each in pieces]) for name in pieces[0]}


def prior_mean(part: Part, design: Any, shared: Values) -> np.ndarray:
    """(draw or nothing, entity or 1, width), of entities with a ``design`` of features, or None."""
    mean = part.mean(shared)[..., None, :]
    if design is None or part.features is None:
        return mean
    used = np.unique(design.indices)
    beta = part.as_matrix(shared[part.named("beta")][:, used])
    flat = design[:, used] @ beta.transpose(1, 0, 2).reshape(len(used), len(beta) * part.width)
    return mean + flat.reshape(-1, len(beta), part.width).transpose(1, 0, 2)
