"""Move an amount from the paths of serial noise into the rows, which leaves ``eta`` as it is.

Where the white noise is small, the rows and the paths pin each other, and updating them in turn
would crawl. These draws ask the priors alone, so they serve every family (Liu and Sabatti 2000).
The functions take leading axes of draws, for fold-in.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from pymc_cmf.kernels.conjugate import Chooser
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.priors.autoregressive import Autoregressive, Timeline, of_innovations
from pymc_cmf.priors.base import LearnedMean, SharedCovariance
from pymc_cmf.sampler.moves.move import Move
from pymc_cmf.sampler.state import State
from pymc_cmf.sampler.time.band import Band
from pymc_cmf.terms.parts import Part, Values
from pymc_cmf.terms.serial import SerialTerm
from pymc_cmf.terms.term import Lookup, rows_in


class Paths(NamedTuple):
    """One relation's paths, and what multiplies some rows in it."""

    path: np.ndarray  # (..., series, time), or for a shift of series (..., entity, other, time)
    sd: np.ndarray  # without the last axis of the path
    steps: tuple[np.ndarray, np.ndarray]  # as `Timeline.weights` gives them
    across: np.ndarray  # (..., series or other, width)
    along: Any = None  # (..., time, width), for a shift of series


def designs(
    relation: RelationModel,
    end: int,
    parts: Sequence[Part],
    values: Values,
    lookup: Lookup,
    positions: Mapping[int, np.ndarray],
) -> tuple[np.ndarray, np.ndarray | None]:
    """What multiplies the parts at an end, side by side: `Paths.across` and `Paths.along`."""
    assert relation.serial is not None
    lead, edges = values[relation.serial.memory].shape, _edges(parts)
    *others, time = relation.serial.ends
    across, tables = np.zeros((*lead, 1, edges[-1])), {}
    for other in (other for other in relation.serial.ends if other != end):
        tables[other] = np.ones((*lead, len(positions[other]), edges[-1]))
    for part, columns in zip(parts, map(slice, edges, edges[1:]), strict=False):
        for term in (term for term in relation.terms if term.operands.get(end) is part):
            across[..., columns] = term.weights(values)
            for other, table in tables.items():
                table[..., columns] = term.product(lookup, {other: positions[other]})
    for other in (other for other in others if other != end):
        across = across[..., None, :] * tables[other][..., None, :, :]
        across = across.reshape(*lead, -1, edges[-1])
    return across, tables.get(time)


def _edges(parts: Sequence[Part]) -> list[int]:
    return list(accumulate((part.width for part in parts), initial=0))


def split(parts: Sequence[Part], stacked: np.ndarray) -> Iterator[tuple[Part, np.ndarray]]:
    """Each part with its own columns."""
    return zip(parts, np.split(stacked, _edges(parts)[1:-1], axis=-1), strict=True)


def joint_cov(parts: Sequence[Part], values: Values) -> np.ndarray:
    """The parts' covariances (..., width, width), as the blocks of one."""
    covs, edges = [part.cov(values) for part in parts], _edges(parts)
    found = np.zeros((*max((each.shape[:-2] for each in covs), key=len), edges[-1], edges[-1]))
    for cov, columns in zip(covs, map(slice, edges, edges[1:]), strict=False):
        found[..., columns, columns] = cov
    return found


def shiftable(schema: Schema, entity: str, parts: Sequence[Part]) -> list[Part]:
    """Those of a type's parts that only meet cells whose paths can make up for a change."""
    is_time, found = entity in schema.timelines, []
    for part in parts:
        uses = [
            relation.serial and not term.is_by_cell and (end == relation.serial.ends[-1]) == is_time
            for relation in schema.relations.values()
            for term in relation.all_terms
            for end, operand in term.operands.items()
            if operand is part
        ]
        kind = Autoregressive if is_time else SharedCovariance
        if uses and all(uses) and part.in_rows and isinstance(part.prior, kind):
            found.append(part)
    return found


def prior_of_change(
    timeline: Timeline, memory: np.ndarray, series: np.ndarray, choose: Chooser
) -> tuple[Band, np.ndarray]:
    """The precision and the linear term of a change to whitened rows (..., width, time)."""
    mean, precision = timeline.untie(memory, series, lambda: choose.noise(*series.shape), keep=1)
    own, other = timeline.weights(memory)[0]
    prior = Band.of_steps(own, other, precision)
    linear = own * precision * mean - prior.times(series)
    linear[..., :-1] -= (other * precision * mean)[..., 1:]
    return prior, linear


def shift_of_times(
    timeline: Timeline,
    memory: np.ndarray,
    residual: np.ndarray,
    cov: np.ndarray,
    uses: Sequence[Paths],
    choose: Chooser,
    held: np.ndarray | None = None,
) -> np.ndarray:
    """The amount (..., time, width) for all rows of times at once.

    In axes that whiten ``cov`` and make the first design orthogonal, each dimension is a series
    with a tridiagonal precision. With more relations than one, the dimensions take turns.
    """
    root, moving = np.linalg.cholesky(cov), 1.0 if held is None else ~held
    scaled = [use.across / use.sd[..., None] @ root for use in uses]
    turn = np.linalg.eigh(scaled[0].mT @ scaled[0])[1] if uses else np.eye(cov.shape[-1])
    scaled, axes = [each @ turn for each in scaled], root @ turn
    series = np.linalg.inv(axes) @ residual.mT
    prior, linear = prior_of_change(timeline, memory, series, choose)
    bands, grams = [Band.of_steps(*use.steps) for use in uses], [x.mT @ x for x in scaled]
    left = [x.mT @ (use.path / use.sd[..., None]) for x, use in zip(scaled, uses, strict=True)]
    amount, noise = np.zeros_like(series), choose.noise(*series.shape) * moving
    width = series.shape[-2]
    for at in map(slice, range(width), range(1, width + 1)) if len(uses) > 1 else [slice(None)]:
        band, right = Band(prior.diagonal + amount[..., at, :], prior.below), linear[..., at, :]
        for steps, gram, rest in zip(bands, grams, left, strict=True):
            band = band.plus(steps, gram.diagonal(0, -2, -1)[..., at, None])
            right = right + steps.times(rest[..., at, :] - gram[..., at, :] @ amount)
        amount[..., at, :] = band.given(held).solve(right * moving, noise[..., at, :])
    return (axes @ amount).mT


def shift_of_series(
    residual: np.ndarray, cov: np.ndarray, uses: Sequence[Paths], choose: Chooser
) -> np.ndarray:
    """The amount (..., entity, width): a regression of each path on the rows of times."""
    precision = np.linalg.inv(cov)
    linear, precision = -residual @ precision, precision[..., None, :, :]
    for path, sd, steps, across, along in uses:
        weighted = Band.of_steps(*steps).times(along.mT)  # (..., width, time)
        scaled = across[..., None, :, :] / sd[..., None]
        linear += (path @ weighted.mT[..., None, :, :] * scaled / sd[..., None]).sum(axis=-2)
        precision = precision + scaled.mT @ scaled * (weighted @ along)[..., None, :, :]
    noise = np.linalg.cholesky(precision) @ choose.noise(*linear.shape, 1)
    return np.linalg.solve(precision, linear[..., None] + noise)[..., 0]


def as_paths(
    term: SerialTerm,
    axis: int,
    path: np.ndarray,
    sd: np.ndarray,
    steps: tuple[np.ndarray, np.ndarray],
    design: tuple[np.ndarray, Any],
) -> Paths:
    """From a path and its sds in their own shapes, for a shift at one axis of the path."""
    lead = path.ndim - len(term.ends)
    shape: tuple[int, ...] = (*path.shape[:lead], -1)
    if design[1] is not None:
        path, sd = (np.moveaxis(each, lead + axis, lead) for each in (path, sd))
        shape = (*path.shape[: lead + 1], -1)
    return Paths(path.reshape(*shape, path.shape[-1]), sd.reshape(shape), steps, *design)


def shifted(path: np.ndarray, axis: int, use: Paths, amount: np.ndarray) -> np.ndarray:
    """The path in its own shape, less what the amount adds to ``eta``."""
    if use.along is None:
        return path - (use.across @ amount.mT).reshape(path.shape)
    lead = amount.ndim - 2
    taken = (amount[..., None, :] * use.across[..., None, :, :]) @ use.along.mT[..., None, :, :]
    shape = np.moveaxis(path, lead + axis, lead).shape
    return path - np.moveaxis(taken.reshape(shape), lead, lead + axis)


def path_shifts(schema: Schema, free: Collection[str]) -> Iterator[Move]:
    """One for each type at an end of a relation that has time."""
    for entity in schema.labels:
        parts = shiftable(schema, entity, [p for p in schema.blocks[entity] if p.name in free])
        if parts:
            is_time, uses = entity in schema.timelines, schema.ends(entity)
            ends = [(r, end) for r, end in uses if r.serial and (end == r.data.time_end) == is_time]
            yield PathShift(parts, ends)
            if is_time and len(ends) == 1:
                yield LevelShift(parts, *ends[0])


class PathShift(Move):
    """Shifts a type's rows, and lets the paths make up for it."""

    kind, warms, climbs = "serial_shift", True, True

    def __init__(self, parts: Sequence[Part], ends: Sequence[tuple[RelationModel, int]]) -> None:
        self._parts, self._ends = parts, [(r, r.serial, end) for r, end in ends if r.serial]
        super().__init__(parts[0].block, {}, [term.path for _, term, _ in self._ends])

    def update(self, state: State) -> None:
        values, parts, uses, prior = state.values, self._parts, [], self._parts[0].prior
        for relation, term, end in self._ends:
            everyone = dict(enumerate(map(np.arange, relation.shape)))
            design = designs(relation, end, parts, values, rows_in(values), everyone)
            (steps,) = term.timeline.weights(values[term.memory][None])
            path, sd = values[term.path], values[term.sd]
            uses.append(as_paths(term, term.ends.index(end), path, sd, steps, design))
        given = np.hstack([state.residual(part) for part in parts]), joint_cov(parts, values), uses
        if isinstance(prior, Autoregressive):
            amount = shift_of_times(prior.timeline, values[prior.memory], *given, state.choose)
        else:
            amount = shift_of_series(*given, state.choose)
        for part, own in split(parts, amount):
            values[part.name] = values[part.name] + part.from_matrix(own)
        for (_, term, end), use in zip(self._ends, uses, strict=True):
            values[term.path] = shifted(values[term.path], term.ends.index(end), use, amount)


class LevelShift(Move):
    """Adds one row to all times and to their mean, and takes it out of the series' intercepts."""

    kind, climbs = "mean_shift", True

    def __init__(self, parts: Sequence[Part], relation: RelationModel, end: int) -> None:
        self._parts, self._relation, self._end = parts, relation, end
        self._intercept = relation.intercepts.get(1 - end) if len(relation.shape) == 2 else None
        self._means = [p for p in parts if isinstance(of_innovations(p.prior), LearnedMean)]
        own = [self._intercept] if self._intercept else []
        names = [part.named("mu") for part in self._means] + [part.name for part in own]
        super().__init__(parts[0].block, dict.fromkeys(own, SharedCovariance), names)

    def applies(self, free: Collection[str]) -> bool:
        return self._intercept is not None and super().applies(free)

    def update(self, state: State) -> None:
        values, parts, intercept = state.values, self._parts, self._intercept
        prior = parts[0].prior
        assert intercept is not None and isinstance(prior, Autoregressive)
        everyone = {1 - self._end: np.arange(intercept.count)}
        design = designs(self._relation, self._end, parts, values, rows_in(values), everyone)[0]
        own = state.precision(intercept).item()
        precision, linear = own * design.T @ design, own * state.residual(intercept)[:, 0] @ design
        ones = prior.timeline.whiten(values[prior.memory], np.ones((1, parts[0].count)))[0]
        for part, at in split(parts, np.arange(design.shape[1])):
            if isinstance(inner := of_innovations(part.prior), LearnedMean):
                weight, total = inner.kappa, inner.kappa * (values[part.named("mu")] - inner.mean)
            else:
                whitened = prior.timeline.whiten(values[prior.memory], state.residual(part).T)
                weight, total = ones @ ones, whitened @ ones
            precision[np.ix_(at, at)] += weight * state.precision(part)
            linear[at] -= state.precision(part) @ total
        amount = state.choose.normal(precision, linear)
        values[intercept.name] = values[intercept.name] - design @ amount
        for part, own in split(parts, amount):
            for name in (part.name, *[part.named("mu")] * (part in self._means)):
                values[name] = values[name] + own
