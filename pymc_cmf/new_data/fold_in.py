"""Draw new entities' rows from their conditional posterior, once for each stored draw.

Each (draw, new entity) pair is one row of a single block, so the sampler's kernels do the work.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from pymc_cmf.data.amounts import by_cell
from pymc_cmf.data.cells import Cells, add_offsets
from pymc_cmf.kernels.cell_function import CURVATURE, DENSITY, SLOPE
from pymc_cmf.kernels.conjugate import Chooser, Maximizer, Sampler
from pymc_cmf.kernels.noise import new_key
from pymc_cmf.kernels.threads import Team, serial_blas
from pymc_cmf.model.dispersions import FamilyParameter, Noise
from pymc_cmf.model.family_table import table_width
from pymc_cmf.model.specification import whole_number
from pymc_cmf.new_data.forecasting import Memory, Observed, Surroundings, has_memory, prior_mean
from pymc_cmf.new_data.newcomers import Newcomers
from pymc_cmf.posterior.arguments import per_draw_and_cell, seeded_generator
from pymc_cmf.posterior.draws import Cohort, Posterior, SeenCells
from pymc_cmf.posterior.record import FitRecord, require_known_prior
from pymc_cmf.posterior.thinning import with_draws
from pymc_cmf.priors.autoregressive import Autoregressive
from pymc_cmf.priors.base import RowPrior
from pymc_cmf.priors.horseshoe import draw_local_scales
from pymc_cmf.priors.sizes import Sizes
from pymc_cmf.sampler.family_parameters import EntryUpdate, Walker
from pymc_cmf.sampler.layout import Incidence, Layout
from pymc_cmf.sampler.non_negative.rows import conditional_of
from pymc_cmf.sampler.rows import RowConditional
from pymc_cmf.sampler.sweep import check_proposal
from pymc_cmf.sampler.time.paths import Expansion
from pymc_cmf.sampler.tuning import Tuning
from pymc_cmf.terms.parts import Part, Values
from pymc_cmf.terms.term import Lookup

_WORKING_DOUBLES = 4_000_000
_NEWTON_STEPS = 100
# An entry and its local scale follow each other, so sparse rows burn in this many times as long.
# So do non-negative ones, whose entries are slow to leave zero.
_SPARSE_PATIENCE = 5
# A newcomer keeps the shared noise unless its errors are this unlikely under it.
_BY_CHANCE = 0.01


@dataclass(frozen=True)
class Schedule:
    """How long each new row's chain runs from its mode, and which of its states are kept."""

    proposal: str = "leapfrog"
    burn_in: int = 20
    repeats: int = 1
    thin: int = 1


def fold_in(
    record: FitRecord,
    newcomers: Newcomers,
    offsets: Mapping[str, Any],
    random_seed: Any,
    proposal: str,
    **lengths: int,
) -> FitRecord:
    """The fit with one more cohort. ``lengths`` are the other fields of a `Schedule`."""
    check_proposal(proposal)
    require_known_prior(record.own_priors, newcomers.entity)
    schedule = Schedule(proposal, **{key: whole_number(key, n, 1) for key, n in lengths.items()})
    posterior, read = record.posterior, {}
    for name, cells in newcomers.offset_cells(offsets).items():
        context = f"relation {name!r}, offsets"
        ordered = cells.aligned(context, offsets[name])
        read[name] = per_draw_and_cell(context, ordered, posterior, len(cells.index))
    rng = seeded_generator(random_seed, len(posterior.newcomers), newcomers.labels)
    ratios: dict[str, np.ndarray] = {}
    cohort = FoldIn(newcomers, schedule).draw(posterior, rng, read, ratios)
    cohort = replace(cohort, covariates=cohort.covariates | ratios)
    if ratios and not posterior.is_point:
        # Some are noisier than the rest, so their cells say less than the first draws assumed.
        # A joint mode understates the noise, so there any newcomer would pass for such a one.
        noisy = replace(newcomers, cohort=replace(cohort, draws={}))
        cohort = FoldIn(noisy, schedule).draw(posterior, rng, read)
    if schedule.repeats > 1:
        each_chain = np.arange(posterior.count // posterior.chains)
        record = with_draws(record, each_chain.repeat(schedule.repeats))
    cohort = replace(cohort, cells=_with_offsets(posterior, newcomers, read))
    return replace(record, posterior=record.posterior.with_cohort(cohort))


def _with_offsets(
    posterior: Posterior, newcomers: Newcomers, offsets: Mapping[str, np.ndarray]
) -> tuple[SeenCells, ...]:
    """The cells to keep for an update, with those offsets that are the same in every draw."""
    found, labels = [], posterior.with_cohort(newcomers.cohort).labels if offsets else {}
    for seen in newcomers.cohort.cells:
        data, offset = newcomers.given[seen.relation], offsets.get(seen.relation, np.empty(0))
        if len(offset) == 1 and not posterior.schema.relations[data.name].has_offset:
            amount = by_cell(data.cells.labels, data.cells.codes, offset[0])
            cells = Cells(tuple(labels[each] for each in data.entities), seen.ends, seen.values)
            own = {"offset": data.look_up("offset", amount, cells)}
            seen = replace(seen, amounts=seen.amounts | own)
        found.append(seen)
    return tuple(found)


def _widening(part: Part, newcomers: Newcomers, shared: Values) -> np.ndarray | None:
    """Return the factor (draw, entity) by which untrained weights widen the prior covariance."""
    if (leftover := newcomers.leftover) is None or part.features is None:
        return None
    return 1 + shared[part.named("beta_sd")][:, : leftover.shape[1]] ** 2 @ leftover.T


def _with_slots(posterior: Posterior, newcomers: Newcomers, incidence: Incidence) -> Incidence:
    labels = [posterior.labels[entity] for entity in incidence.relation.entities]
    labels[incidence.end] = newcomers.labels
    return replace(incidence, slots=incidence.relation.slots_of(incidence.cells.ends, labels))


class FoldIn:
    """Buffers for folding the same newcomers into one set of draws after another."""

    def __init__(self, newcomers: Newcomers, schedule: Schedule) -> None:
        self._newcomers, self._schedule = newcomers, schedule
        self._conditionals: dict[tuple[str, int], RowConditional] = {}

    def _has_own_priors(self, parts: Sequence[Part]) -> bool:
        timed = any(isinstance(part.prior, Autoregressive) for part in parts)
        return self._newcomers.leftover is not None or parts[0].prior.sparse or timed

    def draw(
        self,
        posterior: Posterior,
        rng: np.random.Generator,
        offsets: Mapping[str, np.ndarray],
        noise_ratios: dict[str, np.ndarray] | None = None,
    ) -> Cohort:
        """Draw ``repeats`` rows for each newcomer and draw. Offsets are (draw or 1, cell).

        If ``noise_ratios`` is given, the first draws test for noisy newcomers, and fill it.
        """
        newcomers, repeats = self._newcomers, self._schedule.repeats
        count, parts = len(newcomers.labels), posterior.schema.entity_parts(newcomers.entity)
        parts += newcomers.fibres
        choose = Maximizer() if posterior.is_point else Sampler(rng)
        around = None
        if has_memory(posterior.schema, newcomers.entity):
            with_cells = [each.cells.ends[each.end] for each in newcomers.incidences]
            informed = np.isin(np.arange(count), np.hstack([[], *with_cells]))
            around = Surroundings(posterior, newcomers.entity, newcomers.labels, informed)
        # The cohort supplies their covariates. It gets new positions, even for entities that are
        # drawn again, whose old rows may still be read as partners.
        posterior = posterior.with_cohort(replace(newcomers.cohort, positions=None))
        shape = posterior.count, repeats, count
        found = {part.name: np.empty((*shape, part.width)) for part in parts}
        for each in posterior.dispersions_of(newcomers.entity):
            drawn = each.of_new_entities(posterior.draws, repeats * count, choose)
            found[each.name] = drawn.reshape(*shape, *drawn.shape[2:])
        width = sum(part.width for part in parts) + 8
        incidences = sum(
            (5 + table_width(new.relation.family)) * len(new.cells) + width * new.partners.count
            for new in newcomers.incidences
        )
        incidences += count * width**2 * self._has_own_priors(parts)
        if around is not None:
            sample = Memory(around, slice(0, 1), choose)
            incidences += sample.size
            found |= {k: np.empty((*shape[:2], *x.shape[1:])) for k, x in sample.drawn().items()}
        size = max(_WORKING_DOUBLES // (incidences + width * (width + 5 * count)), 1)
        with serial_blas(), np.errstate(over="ignore", invalid="ignore"):
            for block in dict.fromkeys(part.block for part in parts):
                for start in range(0, posterior.count, size):
                    draws = slice(start, min(start + size, posterior.count))
                    out = {name: array[draws] for name, array in found.items()}
                    memory = (
                        Memory(around, draws, choose) if around and block == around.entity else None
                    )
                    chain = self._draw_block(posterior, block, draws, choose, offsets, memory, out)
                    if noise_ratios is not None and start == 0:
                        noise_ratios |= chain.own_noise()
        found |= {part.name: part.from_matrix(found[part.name]) for part in parts}
        flat = {name: array.reshape(-1, *array.shape[2:]) for name, array in found.items()}
        for part in (part for part in parts if part.prior.sparse):  # for an update to start from
            sd = np.repeat(posterior.draws[part.named("sd")], repeats, axis=0)[:, None]
            flat[part.named("local")] = draw_local_scales(flat[part.name] / sd, rng)
        if (transform := parts[0].transform) is not None:
            flat[parts[0].name] = transform.of_newcomers(newcomers.labels).stored(
                flat[parts[0].name]
            )
        return replace(newcomers.cohort, draws=flat)

    def _draw_block(
        self,
        posterior: Posterior,
        block: str,
        draws: slice,
        choose: Chooser,
        offsets: Mapping[str, np.ndarray],
        memory: Memory | None,
        out: Mapping[str, np.ndarray],
    ) -> _RowChain:
        newcomers, parts = self._newcomers, posterior.schema.blocks[block]
        parts = [*parts, *(part for part in newcomers.fibres if part.block == block)]
        incidences = [new for new in newcomers.incidences if new.relation.blocks[new.end] == block]
        key = block, draws.stop - draws.start
        if key not in self._conditionals:
            incidences = [_with_slots(posterior, newcomers, each) for each in incidences]
            layout = Layout(parts, incidences, len(newcomers.labels), key[1])
            self._conditionals[key] = conditional_of(
                layout, Team(1), self._has_own_priors(parts), newcomers.labels
            )
        conditional = self._conditionals[key]
        shared = posterior.at(draws)
        for part in parts:
            mean = prior_mean(part, newcomers.features, shared)
            conditional.of_part(part)[:] = mean
            widening = _widening(part, newcomers, shared)
            scales = None if widening is None else np.sqrt(widening)[..., None]
            conditional.set_prior(part, RowPrior(mean, part.precision(shared), scales))
        own = {name: array[:, 0].copy() for name, array in out.items()}
        known = []
        for number, incidence in enumerate(conditional.layout.incidences):
            ratios = (
                newcomers.cohort.covariates.get(incidence.relation.named("noise_ratio"), 1.0),
                posterior.noise_ratios(incidence.relation, incidence.partners.positions),
            )
            if any(map(np.ndim, ratios)):
                conditional.widen_noise(number, *ratios)
            offset = offsets.get(incidence.relation.name)
            offset = offset if offset is None or len(offset) == 1 else offset[draws]
            known.append(incidence.cells.total_offset(offset))
        if memory is not None:
            memory.start({part: conditional.of_part(part) for part in parts}, newcomers.leftover)
        given = shared, posterior.lookup(draws), own, known, memory
        chain = _RowChain(conditional, *given, choose, self._schedule)
        excess = chain.centre_large_rows()
        chain.start()
        for repeat in range(self._schedule.repeats):
            chain.advance()
            for part in parts:
                out[part.name][:, repeat] = conditional.of_part(part) + excess.get(part, 0.0)
            for _, each in chain.dispersions:
                out[each.name][:, repeat] = own[each.name]
            for name, drawn in memory.drawn().items() if memory else ():
                out[name][:, repeat] = drawn
        chain.require_finite(newcomers)
        return chain


class _RowChain:
    """The chains of all new rows of one block, with their own noise or dispersions."""

    def __init__(
        self,
        conditional: RowConditional,
        shared: Values,
        lookup: Lookup,
        own: dict[str, np.ndarray],
        offsets: Sequence[np.ndarray | None],
        memory: Memory | None,
        choose: Chooser,
        schedule: Schedule,
    ) -> None:
        self._conditional, self._own = conditional, own
        self._offsets, self._memory = list(offsets), memory
        self.sources = shared, lookup, lambda name, entity, at: own[name][:, at]
        self._choose, self._schedule, self._tuning = choose, schedule, Tuning()
        layout = conditional.layout
        self.dispersions = [
            (number, each)
            for number, incidence in enumerate(layout.incidences)
            for each in incidence.relation.dispersions
            if each.end == incidence.end
        ]
        self._sparse = [part for part in layout.parts if part.prior.sparse]
        slow = bool(self._sparse) or layout.parts[0].transform is not None
        slow |= memory is not None and not memory.idle
        self._burn_in = schedule.burn_in * (_SPARSE_PATIENCE if slow else 1)
        for part in self._sparse:  # wide, since an entry that starts at zero is slow to leave it
            self._scale(part, np.maximum(shared[part.named("sd")], 1.0)[:, None])
        self._closed_form = schedule.proposal == "leapfrog" and not (
            layout.is_curved.any() or self.dispersions or slow
        )
        self._step = conditional.first_steps(schedule.proposal)
        self._load()

    def _load(self) -> None:
        """The cells, and what the rows owe to their neighbours in time."""
        conditional, memory = self._conditional, self._memory
        for number, incidence in enumerate(conditional.layout.incidences):
            offset = self._offsets[number]
            if offset is None and len(conditional.rows.offset):  # earlier draws may have left one
                offset = np.zeros(len(incidence.cells))
            if memory and (paths := memory.paths.get(incidence.relation.name)):
                offset = add_offsets(offset, paths.at(incidence.cells.ends))
            conditional.set_incidence(number, *self.sources, offset)
        for part, prior in memory.row_priors().items() if memory else ():
            conditional.set_prior(part, prior)

    def centre_large_rows(self) -> dict[Part, np.ndarray]:
        """Take the excess (draw, new entity, 1) of each intercept that has `Sizes` as an offset.

        The rows must be at their prior means. The caller adds it to the intercepts that are drawn.
        """
        layout, found = self._conditional.layout, {}
        for number, incidence in enumerate(layout.incidences):
            relation = incidence.relation
            part = relation.intercepts.get(incidence.end)
            if part is None or not isinstance(part.prior, Sizes):
                continue
            values = layout.cells_of(number, layout.value)
            eta = self._conditional.eta(number).reshape(values.shape)
            columns = incidence.cells.ends[1][layout.positions[number]]
            logs = relation.family.log_ratios(values, eta, relation.labels[1], columns).ravel()
            counts = self._by_row(number, ~np.isnan(logs))
            levels = self._by_row(number, np.nan_to_num(logs)) / np.maximum(counts, 1)
            if (excess := part.prior.excess_of(levels, counts)).any():
                found[part] = excess[..., None] / relation.unit
                own = excess[:, incidence.cells.ends[incidence.end]]
                self._offsets[number] = add_offsets(self._offsets[number], own)
                self._load()
        return found

    def own_noise(self) -> dict[str, np.ndarray]:
        """By how much (new entity,) a shared Normal noise must grow to explain the rows' errors."""
        layout, found = self._conditional.layout, dict[str, np.ndarray]()
        for number, each in enumerate(layout.incidences):
            relation, noise = each.relation, each.relation.dispersions
            if relation.is_normal and noise and noise[0].end != each.end and not relation.zeros:
                eta = self._conditional.eta(number).reshape(layout.groups, -1)
                logp = self._expand(number, eta, np.zeros(())).logp / relation.weight
                squares = self._by_row(number, -2 * logp.ravel()).mean(axis=0)
                counts = np.maximum(np.diff(layout.indptr[number])[: layout.count], 1)
                ratios = np.sqrt(squares / counts) ** (special.chdtrc(counts, squares) < _BY_CHANCE)
                found |= {relation.named("noise_ratio"): ratios} if ratios.max() > 1 else {}
        return found

    def _follow(self) -> None:
        """Update the paths of serial noise, after the rows have moved."""
        if self._memory is not None:
            layout, observed = self._conditional.layout, dict[str, Observed]()
            for number, each in enumerate(layout.incidences):
                ends = [end[layout.positions[number]] for end in each.cells.ends]
                eta = self._conditional.eta(number).reshape(layout.groups, -1)
                observed[each.relation.name] = ends, partial(self._expand, number, eta)
            self._memory.update(observed)
            self._load()

    def _expand(self, number: int, eta: np.ndarray, change: np.ndarray) -> Expansion:
        """At each cell (draw, cell) of an incidence."""
        layout, rows, eta = self._conditional.layout, self._conditional.rows, eta + change
        if not (relation := layout.incidences[number].relation).is_normal:
            found = (
                self._evaluate(kind, number, eta.ravel()) for kind in (DENSITY, SLOPE, CURVATURE)
            )
            return Expansion(*(relation.weight * each.reshape(eta.shape) for each in found))
        own, partners = layout.ends[number]
        precision = layout.partners_of(number, rows.partner_weight).ravel()[partners]
        precision = (precision * rows.row_weight[number, own]).reshape(eta.shape)
        error = layout.cells_of(number, layout.value) - eta
        return Expansion(-precision * error**2 / 2, precision * error, precision)

    def start(self) -> None:
        """Find each mode, freeze the curvature there, and burn in."""
        conditional, rng = self._conditional, self._choose.rng
        if self._closed_form and rng is not None:
            return
        for _ in range(_NEWTON_STEPS):
            decrement = conditional.climb()
            if rng is None:
                self._follow()
            if rng is None or any(isinstance(d, FamilyParameter) for _, d in self.dispersions):
                self._update_dispersions(None)
            if not (decrement > (1e-16 if rng is None else 1e-2)).any():
                break
        if rng is not None:
            for sweep in range(self._burn_in):
                self._tuning.sweeps, self._tuning.active = sweep, sweep < self._burn_in // 2
                self._move(rng)

    def advance(self) -> None:
        if (rng := self._choose.rng) is not None:
            self._tuning.active = False
            for _ in range(1 if self._closed_form else self._schedule.thin):
                self._move(rng)

    def _scale(self, part: Part, sd: np.ndarray) -> None:
        """Give the entries of a sparse part these sds (group, row or 1, width)."""
        self._conditional.set_prior(part, RowPrior(np.zeros(part.width), np.eye(part.width), sd))

    def _move(self, rng: np.random.Generator) -> None:
        self._conditional.move(self._schedule.proposal, new_key(rng), self._step, self._tuning, 0.0)
        for part in self._sparse:
            sd, rows = self.sources[0][part.named("sd")][:, None], self._conditional.of_part(part)
            self._scale(part, sd * draw_local_scales(rows / sd, rng))
        self._follow()
        self._update_dispersions(rng)

    def _update_dispersions(self, rng: np.random.Generator | None) -> None:
        conditional, layout = self._conditional, self._conditional.layout
        for number, each in self.dispersions:
            weight, eta = layout.incidences[number].relation.weight, conditional.eta(number)
            counts = np.diff(layout.indptr[number]).reshape(layout.groups, -1)
            typical = self.sources[0][each.typical]
            if isinstance(each, Noise):
                errors = layout.cells_of(number, layout.value).ravel() - eta
                given = weight * counts, weight * self._by_row(number, errors**2)
                choose = Maximizer() if rng is None else self._choose
                self._own[each.name] = each.given_errors(typical[:, None], *given, choose)
            elif isinstance(each, FamilyParameter):
                values = {each.typical: typical, each.name: self._own[each.name]}
                at = partial(self._loglik, number, eta, each.name)
                update = EntryUpdate(each, at, counts, weight, Walker(self._tuning, rng))
                update.run(values, at(values))
                self._own[each.name] = values[each.name]
            conditional.set_weights(number, *self.sources)

    def _by_row(self, number: int, cells: np.ndarray) -> np.ndarray:
        """Sums (draw, new entity)."""
        layout = self._conditional.layout
        sums = np.bincount(layout.ends[number][0], cells, layout.groups * layout.count)
        return sums.reshape(layout.groups, -1)

    def _loglik(self, number: int, eta: np.ndarray, name: str, values: Values) -> np.ndarray:
        """(draw, new entity), with that variable of the new entities as in ``values``."""
        self._own[name] = values[name]
        self._conditional.set_weights(number, *self.sources)
        return self._by_row(number, self._evaluate(DENSITY, number, eta))

    def _evaluate(self, kind: int, number: int, eta: np.ndarray) -> np.ndarray:
        """A family's cell function, at each cell of an incidence."""
        layout, tables = self._conditional.layout, self._conditional.rows.parameters[number]
        y, trials, index = (
            layout.cells_of(number, each)
            for each in (layout.value, layout.trials, layout.parameter_index)
        )
        index = index + tables.shape[1] * np.arange(layout.groups, dtype=np.int32)[:, None]
        function, out = layout.incidences[number].relation.cell_function, np.empty(len(eta))
        if function.indexed:
            function(kind, eta, y.ravel(), trials.ravel(), tables, out, index.ravel())
            return out
        for each in zip(eta.reshape(y.shape), y, trials, tables, out.reshape(y.shape), strict=True):
            function(kind, *each)
        return out

    def require_finite(self, newcomers: Newcomers) -> None:
        """Refuse a row whose every proposal failed, since it would stay at its prior mean."""
        conditional = self._conditional
        if self._choose.rng is None or not np.isnan(conditional.acceptance).any():
            return
        failed = np.flatnonzero(~np.isfinite(conditional.climb()))
        if len(failed):
            label = newcomers.labels[failed[0] % len(newcomers.labels)]
            raise FloatingPointError(
                f"fold-in of {newcomers.entity!r}: the density of {label!r} is not finite. Check "
                "its values, offsets and features."
            )
