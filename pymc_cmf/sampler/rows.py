"""The row conditional of one block: load the present state into it, then update its rows."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_cmf.data.cells import add_offsets
from pymc_cmf.kernels import proposals
from pymc_cmf.kernels.callbacks import raising_kept_errors
from pymc_cmf.kernels.noise import random_numbers
from pymc_cmf.kernels.proposals import LEAPFROG_STEPS, update_rows
from pymc_cmf.kernels.rows import Rows, Work
from pymc_cmf.kernels.simd import aligned_zeros, padded
from pymc_cmf.kernels.tables import copy_columns
from pymc_cmf.kernels.threads import Team
from pymc_cmf.kernels.vector_ir import LANES
from pymc_cmf.priors.base import RowPrior
from pymc_cmf.sampler.layout import Batches, Layout
from pymc_cmf.sampler.predictor import Table, TableWriter, fill_products, write_columns
from pymc_cmf.sampler.row_zeros import allocate_zeros, load_zeros
from pymc_cmf.sampler.tuning import Tuning
from pymc_cmf.terms.parts import Part, Values
from pymc_cmf.terms.term import Lookup, Side, Term

# A row keeps about this correlation with its old value. Overshooting the mean raises the effective
# sample size of predictions. The others adjust it for Normal rows.
CORRELATION = -0.7
_STRONGEST, _BY_UNKNOWNS, _PRIOR_CELLS = -0.95, 1.5, 0.3
# In these units, no sum over cells can underflow in single precision.
_LEAST_UNIT, _LARGEST_UNIT = 1e-6, 1e6
_NO_STEP, _NO_NOISE = np.empty(0), np.empty((0, 0, LANES))


def step_for(correlation: float) -> float:
    """The leapfrog step that leaves a Gaussian row with this correlation to its old value."""
    return float(np.tan(np.arccos(correlation) / LEAPFROG_STEPS / 2))


LONGEST_STEP = step_for(CORRELATION)


class _Views(NamedTuple):
    """One part's columns, with leading axes (group, row or 1)."""

    x: np.ndarray
    prior_linear: np.ndarray
    precision: np.ndarray


class _Load(NamedTuple):
    """How one incidence is loaded."""

    design: TableWriter
    held: list[Term]  # whose operand at this end is not among the rows' unknowns
    cell_terms: list[Term]  # that are not updated with the rows
    row_weight: np.ndarray  # (group, row)
    partner_weight: np.ndarray  # (group, partner)
    has_gram: bool


class RowConditional:
    """Buffers for one chain. Arrays given to it may have a leading axis of groups."""

    def __init__(self, layout: Layout, team: Team, own_priors: bool = False) -> None:
        """With ``own_priors``, each row has its own prior precision."""
        self.layout, self._team = layout, team
        incidences, width, groups = layout.incidences, layout.width, layout.groups
        count, partners = groups * layout.count, layout.partner_edges[-1]
        relations = [incidence.relation for incidence in incidences]
        most = max((each.relation.table_size(each.slots) for each in incidences), default=0)
        self._calls_back = not all(r.is_normal or r.cell_function.vectorised for r in relations)
        functions = [0 if each.is_normal else each.cell_function.address for each in relations]
        own_means = own_priors or any(
            p.features or p.prior.excess is not None for p in layout.parts
        )
        usual = all(_LEAST_UNIT < each.unit < _LARGEST_UNIT for each in relations)
        rough = layout.is_large and usual and not own_priors
        rough = rough and len(layout.by_kind[0].rows) > 0 and not layout.from_gaps.all()
        short = layout.value.dtype == np.float32
        self.rows = Rows(
            size=layout.size,
            same_precision=layout.same_precision and not own_priors,
            x=aligned_zeros(count, width),
            precision=aligned_zeros(count if own_priors else groups, width, width),
            prior_linear=aligned_zeros(count if own_means else groups, width),
            function=np.array(functions, dtype=np.int64),
            parameters=np.zeros((len(incidences), groups, most + 1)),
            parameter_index=layout.parameter_index,
            indptr=layout.indptr,
            partner=layout.partner,
            value=np.empty(0) if short else layout.value,
            short_value=layout.value if short else np.empty(0, np.float32),
            trials=layout.trials,
            offset=np.empty(0),
            curvature=np.zeros(layout.curvatures),
            design=aligned_zeros(partners, width),
            rough_design=aligned_zeros(partners, padded(width, 16), dtype=np.float32)
            if rough
            else None,
            partner_offset=np.zeros(partners),
            row_weight=np.ones((len(incidences), count)),
            partner_weight=np.ones(partners),
            partners_differ=np.array([each.has_noise_by_partner for each in incidences], bool),
            from_gaps=layout.from_gaps,
            gram=aligned_zeros(len(incidences), width, width),
            gap_indptr=layout.gap_indptr,
            gap_partner=layout.gap_partner,
            has_zeros=layout.has_zeros,
            zeros=allocate_zeros(layout),
            mirror_indptr=layout.mirror_indptr,
            mirror_scale=np.zeros((partners * layout.mirrored, 2, width)),
        )
        self.acceptance, self.decrement = np.ones(count), np.zeros(count)
        self._work = [Work.allocate(width) for _ in range(team.size)]
        self._ones, self._exported = np.ones(width), dict[str, np.ndarray]()
        self._views = {part.name: self._views_of(part) for part in layout.parts}
        # By incidence: what multiplies the precision of Normal cells, by row and by partner.
        self._weights: list[tuple[Any, Any]] = [(each.weight, 1.0) for each in relations]
        self._loads = list(map(self._plan_load, range(len(incidences))))

    def _views_of(self, part: Part) -> _Views:
        layout, rows, columns = self.layout, self.rows, self.layout.columns[part.name]
        x, linear = (
            a.reshape(layout.groups, -1, layout.width) for a in (rows.x, rows.prior_linear)
        )
        precision = rows.precision.reshape(layout.groups, -1, layout.width, layout.width)
        return _Views(x[..., columns], linear[..., columns], precision[..., columns, columns])

    def _plan_load(self, number: int) -> _Load:
        layout, rows, incidence = self.layout, self.rows, self.layout.incidences[number]
        relation, end = incidence.relation, incidence.end
        table = Table(*(layout.partners_of(number, a) for a in (rows.design, rows.partner_offset)))
        products, held = {}, []
        # The log of a product is taken by the kernel, if the factor is among the rows' unknowns.
        logged = (t for t in relation.products if t.logged and t.operands[end] in layout.parts)
        joint = (*incidence.joint_terms, *logged)
        for term in (t for t in (*relation.terms, *joint) if end in t.operands):
            if columns := layout.columns.get(term.operands[end].name):
                products[term] = columns.start
            else:
                held.append(term)
        others = [term for term in relation.terms if end not in term.operands]
        at = incidence.partners.positions
        of_rows = rows.row_weight[number].reshape(layout.groups, -1)
        of_rows[:] = relation.weight
        return _Load(
            TableWriter(table, products, others, at, relation.unit, relation.center),
            held,
            [term for term in relation.cell_terms if term not in joint],
            of_rows,
            layout.partners_of(number, rows.partner_weight),
            bool(layout.from_gaps[number].any()),
        )

    @cached_property
    def correlation(self) -> Any:
        """Of each Normal row with its old value.

        Overshooting leaves a row as far from its mean as it was, which slows tails and variances.
        So a row overshoots less if its prior holds it, and more if its partners are uncertain,
        since their moves then renew that distance.
        """
        layout = self.layout
        ends = [(each.relation, each.end) for each in layout.incidences]
        partners = sum(sum(relation.shape) - relation.shape[end] for relation, end in ends)
        unknowns_by_cell = partners * layout.size / max(sum(each.count for each, _ in ends), 1)
        cells = sum(
            np.diff(starts) if each.zeros is None else each.counts(end) + each.zeros.counts(end)
            for (each, end), starts in zip(ends, layout.indptr, strict=True)
        )
        strongest = max(CORRELATION - _BY_UNKNOWNS * unknowns_by_cell, _STRONGEST)
        return strongest * cells / (cells + _PRIOR_CELLS * layout.size)

    def of_part(self, part: Part) -> np.ndarray:
        """A view (group, row, width) of one part's rows."""
        return self._views[part.name].x

    def set_rows(self, part: Part, rows: np.ndarray) -> None:
        """For one group, from the part's own shape."""
        if self._exported.pop(part.name, None) is not rows:
            first = self.layout.columns[part.name].start
            write_columns(part.as_matrix(rows), self._ones[: part.width], self.rows.x, first)

    def export(self, part: Part) -> np.ndarray:
        """A copy of one group's rows, in the part's own shape."""
        found, first = np.empty((part.count, part.width)), self.layout.columns[part.name].start
        copy_columns(self.rows.x, first, self._ones[: part.width], found, 0)
        self._exported[part.name] = rows = part.from_matrix(found)
        return rows

    def set_prior(self, part: Part, prior: RowPrior) -> None:
        """With groups, the mean is (group, row or 1, width). Scales need `own_priors`."""
        own, (mean, precision, scales) = self._views[part.name], prior
        if scales is None:
            own.precision[:] = precision[..., None, :, :]
            own.prior_linear[:] = mean * precision if part.width == 1 else mean @ precision
        else:
            inverse = 1 / scales
            np.multiply(precision[..., None, :, :], inverse[..., :, None], out=own.precision)
            own.precision[:] *= inverse[..., None, :]
            own.prior_linear[:] = (mean * inverse) @ precision * inverse

    def set_incidence(
        self, number: int, values: Values, lookup: Lookup, own: Lookup, offset: np.ndarray | None
    ) -> None:
        """Load a relation's terms as a design for the rows, and its noise or parameters.

        ``own`` finds the dispersions of the rows themselves, and ``lookup`` all else.
        ``offset`` (..., cell) is in the order of the incidence's ``cells``.
        """
        incidence, (design, held, rest, *_) = self.layout.incidences[number], self._loads[number]
        relation = incidence.relation
        design.write(values, lookup)
        self.set_weights(number, values, lookup, own)
        if incidence.twin is not None:
            self._set_mirror(number, values, lookup)
        if incidence.zeros is not None:
            load_zeros(
                self.layout, self.rows, number, self._held_sides(number, held, values, lookup)
            )
            if not relation.is_normal:
                return
            offset = None
        if rest:
            offset = add_offsets(offset, relation.sum_of(rest, values, lookup, incidence.axes))
        if held or offset is not None:
            self._set_offset(number, held, values, lookup, offset)

    def _held_sides(
        self, number: int, held: Sequence[Term], values: Values, lookup: Lookup
    ) -> tuple[Side, Side]:
        incidence = self.layout.incidences[number]
        own = {incidence.end: incidence.first + np.arange(self.layout.count)}
        return (
            Side.of(held, values, lookup, own, incidence.relation.unit, False),
            Side.of(
                held, values, lookup, incidence.partners.positions, incidence.relation.unit, True
            ),
        )

    def _set_mirror(self, number: int, values: Values, lookup: Lookup) -> None:
        """Tell the kernels how a partner changes when the row at the twin end does."""
        layout, incidence = self.layout, self.layout.incidences[number]
        relation, twin = incidence.relation, incidence.twin
        rest = {end: at for end, at in incidence.partners.positions.items() if end != twin}
        scale = layout.partners_of(number, self.rows.mirror_scale)[0]
        for term in (term for term in relation.terms if twin in term.operands):
            if columns := layout.columns.get(term.operands[twin].name):
                weights, target = (
                    term.weights(values, relation.unit),
                    incidence.end not in term.operands,
                )
                scale[:, int(target), columns] = term.product(lookup, rest, weights)

    def widen_noise(self, number: int, rows: Any, partners: Any) -> None:
        """Multiply a Normal relation's sigma by these, (row,) and (partner,), before loading it."""
        weight, load = self.layout.incidences[number].relation.weight, self._loads[number]
        self._weights[number] = weight / rows**2, 1 / partners**2
        load.row_weight[:], load.partner_weight[:] = self._weights[number]
        self.rows.partners_differ[number] = True
        self.rows = replace(self.rows, same_precision=False)

    def set_weights(self, number: int, values: Values, lookup: Lookup, own: Lookup) -> None:
        """Load a relation's noise or family parameters."""
        layout, rows, incidence = self.layout, self.rows, self.layout.incidences[number]
        relation = incidence.relation
        *_, of_rows, of_partners, has_gram = self._loads[number]
        if not relation.is_normal:
            flat = relation.flat_parameters(values, incidence.slots, lookup, {incidence.end: own})
            rows.parameters[number, :, : flat.shape[-1]] = flat
            return
        by_row, by_partner = self._weights[number]
        end = next((each.end for each in relation.dispersions), None)
        if end is None:
            of_rows[:] = by_row / relation.sigma(values)[..., None] ** 2
        elif end == incidence.end:
            sigma = relation.keywords(values, own, {end: slice(None)})["sigma"]
            np.divide(by_row, sigma * sigma, out=of_rows)
        else:
            sigma = relation.keywords(values, lookup, incidence.partners.positions)["sigma"]
            of_partners[:] = by_partner * sigma**-2
        if has_gram:
            weighted = layout.partners_of(number, rows.design)[0] * np.sqrt(of_partners[0, :, None])
            rows.gram[number] = weighted.T @ weighted

    def _set_offset(
        self,
        number: int,
        held: Sequence[Term],
        values: Values,
        lookup: Lookup,
        offset: np.ndarray | None,
    ) -> None:
        """The offset, plus the terms whose operand at this end is not among the rows' unknowns."""
        layout, incidence = self.layout, self.layout.incidences[number]
        if len(self.rows.offset) == 0:
            self.rows = replace(self.rows, offset=np.zeros(len(layout.value)))
        out, partners = layout.cells_of(number, self.rows.offset), incidence.partners
        if held:
            sides = self._held_sides(number, held, values, lookup)
            shapes = (layout.groups, layout.count), (layout.groups, partners.count)
            tables = [Table.of(*each) for each in zip(sides, shapes, strict=True)]
            fill_products(tables, layout.ends[number], None, self._team, out.ravel())
        if offset is not None:
            out[:] = offset[..., layout.positions[number]] + (out if held else 0.0)

    def eta(self, number: int) -> np.ndarray:
        """The linear predictor at one incidence's cells, in the layout's order."""
        layout, rows, ends = self.layout, self.rows, self.layout.ends[number]
        design, level = (layout.partners_of(number, a) for a in (rows.design, rows.partner_offset))
        tables = (
            Table(rows.x, np.zeros(len(rows.x))),
            Table(design.reshape(-1, layout.width), level.ravel()),
        )
        offset = layout.cells_of(number, rows.offset).ravel() if len(rows.offset) else None
        eta = np.empty(len(ends[0]))
        fill_products(tables, ends, offset, self._team, eta)
        return eta

    def use_curvature(self, curvature: np.ndarray) -> None:
        if curvature is not self.rows.curvature:
            self.rows = replace(self.rows, curvature=curvature)

    def _run(
        self,
        kind: int,
        batches: Batches,
        out: np.ndarray,
        key: int | None = None,
        step: np.ndarray = _NO_STEP,
    ) -> None:
        """Apply one of the updates in `proposals`. A random one needs a ``key``."""
        kernel = update_rows if kind < proposals.NEWTON else proposals.propose_as_in_the_paper

        def task(member: int, piece: slice) -> None:
            own, noise, uniform = batches.rows[piece], _NO_NOISE, _NO_NOISE
            if key is not None:
                noise, uniform = random_numbers(key, own, self.layout.size)
            with raising_kept_errors() if self._calls_back else nullcontext():
                kernel(kind, self.rows, self._work[member], out, step, own, noise, uniform)

        self._team.map(task, batches.pieces if self._team.size > 1 else batches.alone)

    def first_steps(self, proposal: str) -> np.ndarray:
        """Each row's step length before any tuning."""
        layout = self.layout
        if proposal == "random_walk":
            return 1 / np.sqrt(layout.size * (1 + np.diff(layout.indptr).sum(axis=0)))
        return np.full(len(self.acceptance), LONGEST_STEP)

    def move(
        self,
        proposal: str,
        key: int,
        step: np.ndarray,
        tuning: Tuning,
        correlation: Any,
    ) -> None:
        """Update every row once, and adapt ``step`` while tuning."""
        layout, chances = self.layout, self.acceptance
        if proposal == "newton":
            self._run(proposals.NEWTON, layout.all_rows, chances, key)
        elif proposal == "random_walk":
            self._run(proposals.WALK, layout.all_rows, chances, key, step)
            tuning.adapt(step, chances, 0.25, np.inf)
        else:
            normal, curved = layout.by_kind
            if (rough := self.rows.rough_design) is not None:
                rough[:, : layout.width] = self.rows.design
            if normal.pieces:
                kept = np.full(len(chances), correlation)
                self._run(proposals.NORMAL, normal, chances, key, kept)
            if curved.pieces:
                self._run(proposals.LEAPFROG, curved, chances, key, step)
                tuning.adapt(step, chances, 0.75, LONGEST_STEP)

    def track_curvature(self, rate: float) -> None:
        curved = self.layout.by_kind[1]
        self._run(proposals.TRACK_CURVATURE, curved, _NO_STEP, step=np.array([rate]))

    def climb(self) -> np.ndarray:
        """Take a damped Newton step, and return each row's Newton decrement before it."""
        self._run(proposals.CLIMB, self.layout.all_rows, self.decrement)
        return self.decrement
