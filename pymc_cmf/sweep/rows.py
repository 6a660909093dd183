"""The row conditional of one block: load the present state into it, then update its rows."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from pymc_cmf.data.cells import add_offsets
from pymc_cmf.kernels import proposals
from pymc_cmf.kernels.callbacks import raising_kept_errors
from pymc_cmf.kernels.conditional import Rows, Work
from pymc_cmf.kernels.simd import aligned_zeros, padded
from pymc_cmf.kernels.threads import Team
from pymc_cmf.kernels.vector_ir import LANES
from pymc_cmf.schema.parts import Part, Values
from pymc_cmf.schema.terms.term import Lookup, Side, Term
from pymc_cmf.sweep.layout import Batches, Layout
from pymc_cmf.sweep.predictor import fill_products
from pymc_cmf.sweep.tuning import Tuning

# A Normal row keeps this correlation with its old value, and the leapfrog turns through a
# similar angle. Overshooting the mean raises the effective sample size of predictions.
CORRELATION = -0.7
LEAPFROG_STEPS = 3


def step_for(correlation: float) -> float:
    """The leapfrog step that leaves a Gaussian row with this correlation to its old value."""
    return float(np.tan(np.arccos(correlation) / LEAPFROG_STEPS / 2))


LONGEST_STEP = step_for(CORRELATION)


class RowConditional:
    """Buffers for one chain. Arrays given to it may have a leading axis of groups."""

    def __init__(self, layout: Layout, team: Team, own_priors: bool = False) -> None:
        """With ``own_priors``, each row has its own prior precision."""
        self.layout, self._team, self._own_priors = layout, team, own_priors
        incidences, width, groups = layout.incidences, layout.width, layout.groups
        count, partners = groups * layout.count, layout.partner_edges[-1]
        relations = [incidence.relation for incidence in incidences]
        most = max((each.relation.table_size(each.slots) for each in incidences), default=0)
        self._calls_back = not all(r.is_normal or r.cell_function.vectorised for r in relations)
        functions = [0 if each.is_normal else each.cell_function.address for each in relations]
        with_zeros = [number for number, each in enumerate(incidences) if each.zeros]
        held = padded(max((self._held_width(number) for number in with_zeros), default=0))
        summed = len(incidences) * bool(with_zeros)
        self.rows = Rows(
            size=layout.size,
            x=aligned_zeros(count, width),
            precision=aligned_zeros(count if own_priors else groups, width, width),
            prior_linear=aligned_zeros(count, width),
            function=np.array(functions, dtype=np.int64),
            parameters=np.zeros((len(incidences), groups, most + 1)),
            parameter_index=layout.parameter_index,
            indptr=layout.indptr,
            partner=layout.partner,
            value=layout.value,
            trials=layout.trials,
            offset=np.empty(0),
            curvature=np.zeros(layout.curvatures),
            design=aligned_zeros(partners, width),
            partner_offset=np.zeros(partners),
            row_weight=np.ones((len(incidences), count)),
            partner_weight=np.ones(partners),
            from_gaps=layout.from_gaps,
            gram=aligned_zeros(len(incidences), width, width),
            gap_indptr=layout.gap_indptr,
            gap_partner=layout.gap_partner,
            has_zeros=layout.has_zeros,
            zero_weight=np.zeros((summed, count)),
            partner_zero_weight=np.zeros(partners * bool(summed)),
            partner_edges=np.array(layout.partner_edges),
            held=aligned_zeros(summed, count, held),
            partner_held=aligned_zeros(partners, held),
            zero_gram=aligned_zeros(summed, groups, width, width),
            zero_cross=aligned_zeros(summed, groups, held + 1, width),
            mirror_indptr=layout.mirror_indptr,
            mirror_scale=np.zeros((partners * layout.mirrored, 2, width)),
        )
        self.acceptance, self.decrement = np.ones(count), np.zeros(count)
        self._work = [Work.allocate(width) for _ in range(team.size)]

    def _held_width(self, number: int) -> int:
        """Of the terms whose operand at this end is not among the unknowns, and of an exposure."""
        incidence = self.layout.incidences[number]
        terms = (term for term in incidence.relation.terms if incidence.end in term.operands)
        held = (t for t in terms if t.operands[incidence.end].name not in self.layout.columns)
        exposed = incidence.zeros is not None and incidence.zeros.offsets is not None
        return sum(term.width for term in held) + exposed

    def of_part(self, part: Part, array: np.ndarray | None = None) -> np.ndarray:
        """A view (group, row, width) of one part's columns, in ``x`` by default."""
        layout, array = self.layout, self.rows.x if array is None else array
        return array.reshape(layout.groups, layout.count, -1)[..., layout.columns[part.name]]

    def set_prior(self, part: Part, mean: np.ndarray, precision: np.ndarray) -> None:
        """``mean`` is (..., row or 1, width)."""
        self._precision_of(part)[:] = precision[..., None, :, :]
        linear = mean * precision if part.width == 1 else mean @ precision
        self.of_part(part, self.rows.prior_linear)[:] = linear

    def widen_prior(self, part: Part, factor: np.ndarray) -> None:
        """Multiply each row's prior covariance by a factor (group, row). It needs `own_priors`."""
        self._precision_of(part)[:] /= factor[..., None, None]
        self.of_part(part, self.rows.prior_linear)[:] /= factor[..., None]

    def scale_prior(self, part: Part, sd: np.ndarray) -> None:
        """Give centred entries their own sd (..., row, width). It needs `own_priors`."""
        along = np.arange(part.width)
        self._precision_of(part)[..., along, along] = sd**-2

    def _precision_of(self, part: Part) -> np.ndarray:
        """A view (group, row or 1, width, width)."""
        layout, columns = self.layout, self.layout.columns[part.name]
        by_group = self.rows.precision.reshape(layout.groups, -1, layout.width, layout.width)
        return by_group[..., columns, columns]

    def set_incidence(
        self, number: int, values: Values, lookup: Lookup, own: Lookup, offset: np.ndarray | None
    ) -> None:
        """Load a relation's terms as a design for the rows, and its noise or parameters.

        ``own`` finds the dispersions of the rows themselves, and ``lookup`` all else.
        ``offset`` (..., cell) is in the order of the incidence's ``cells``.
        """
        layout, rows, incidence = self.layout, self.rows, self.layout.incidences[number]
        relation, partners = incidence.relation, incidence.partners.positions
        design, held = layout.partners_of(number, rows.design), []
        terms = (*relation.terms, *incidence.joint_terms)
        for term in (term for term in terms if incidence.end in term.operands):
            weights = term.weights(values, relation.unit)
            if columns := layout.columns.get(term.operands[incidence.end].name):
                design[..., columns] = term.product(lookup, partners, weights)
            else:
                held.append(term)
        others = (term for term in relation.terms if incidence.end not in term.operands)
        level = Side.of(others, values, lookup, partners, relation.unit, True).level
        layout.partners_of(number, rows.partner_offset)[:] = relation.center + level
        self.set_weights(number, values, lookup, own)
        if incidence.twin is not None:
            self._set_mirror(number, values, lookup)
        if incidence.zeros is not None:
            self._set_zeros(number, held, values, lookup)
            if not relation.is_normal:
                return
            offset = None
        if rest := [term for term in relation.cell_terms if term not in incidence.joint_terms]:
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

    def _set_zeros(self, number: int, held: Sequence[Term], values: Values, lookup: Lookup) -> None:
        """Load what a row needs to meet every partner, after the design and the noise."""
        layout, rows, incidence = self.layout, self.rows, self.layout.incidences[number]
        zeros, end = incidence.zeros, incidence.end
        assert zeros is not None
        design, level, noise, weights, theirs = (
            layout.partners_of(number, each)
            for each in (
                rows.design,
                rows.partner_offset,
                rows.partner_weight,
                rows.partner_zero_weight,
                rows.partner_held,
            )
        )
        rows.zero_weight[number] = np.tile(zeros.weights[end], layout.groups)
        if incidence.relation.is_normal:
            weights[:] = summed = noise * zeros.weights[1 - end]
        else:  # its Gram matrix serves only the mass matrix, and weighs partners by their activity
            weights[:], noise[:], summed = zeros.weights[1 - end], zeros.activity[1 - end], noise
        own, partners = self._held_sides(number, held, values, lookup)
        pairs = list(zip(own.columns, partners.columns, strict=True))
        levels = [own.level] * (np.ndim(own.level) > 0)
        if zeros.offsets is not None:
            levels.append(zeros.offsets[end])
            level += zeros.offsets[1 - end]
        pairs += [(each[..., None], np.ones(1)) for each in levels]
        ours, at = rows.held[number].reshape(layout.groups, layout.count, rows.held.shape[2]), 0
        for left, right in pairs:
            columns = slice(at, at := at + left.shape[-1])
            ours[..., columns], theirs[..., columns] = left, right
        for group, root in enumerate(np.sqrt(summed)[..., None]):
            weighted, known = design[group] * root, np.column_stack([theirs[group], level[group]])
            rows.zero_gram[number, group] = weighted.T @ weighted
            rows.zero_cross[number, group] = (known * root).T @ weighted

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

    def set_weights(self, number: int, values: Values, lookup: Lookup, own: Lookup) -> None:
        """Load a relation's noise or family parameters."""
        layout, rows, incidence = self.layout, self.rows, self.layout.incidences[number]
        relation = incidence.relation
        of_rows = rows.row_weight[number].reshape(layout.groups, -1)
        of_partners = layout.partners_of(number, rows.partner_weight)
        of_rows[:] = relation.weight
        if not relation.is_normal:
            flat = relation.flat_parameters(values, incidence.slots, lookup, {incidence.end: own})
            rows.parameters[number, :, : flat.shape[-1]] = flat
            return
        end = next((each.end for each in relation.dispersions), None)
        if end is None:
            of_rows /= relation.sigma(values)[..., None] ** 2
        elif end == incidence.end:
            of_rows /= relation.keywords(values, own, {end: slice(None)})["sigma"] ** 2
        else:
            of_partners[:] = (
                relation.keywords(values, lookup, incidence.partners.positions)["sigma"] ** -2
            )
        if layout.from_gaps[number].any():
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
            self.rows = self.rows._replace(offset=np.zeros(len(self.rows.value)))
        out, partners = layout.cells_of(number, self.rows.offset), incidence.partners
        if held:
            sides = self._held_sides(number, held, values, lookup)
            shapes = (layout.groups, layout.count), (layout.groups, partners.count)
            fill_products(sides, shapes, layout.ends[number], None, self._team, out.ravel())
        if offset is not None:
            out[:] = offset[..., layout.positions[number]] + (out if held else 0.0)

    def eta(self, number: int) -> np.ndarray:
        """The linear predictor at one incidence's cells, in the layout's order."""
        layout, rows, ends = self.layout, self.rows, self.layout.ends[number]
        design, level = (layout.partners_of(number, a) for a in (rows.design, rows.partner_offset))
        sides = Side([rows.x], 0.0), Side([design], level)
        offset = layout.cells_of(number, rows.offset).ravel() if len(rows.offset) else None
        eta = np.empty(len(ends[0]))
        fill_products(sides, (rows.x.shape[:1], level.shape), ends, offset, self._team, eta)
        return eta

    def use_curvature(self, curvature: np.ndarray) -> None:
        self.rows = self.rows._replace(curvature=curvature)

    def _run(
        self,
        kernel: Any,
        batches: Batches,
        fixed: Sequence[Any],
        rng: np.random.Generator | None = None,
        uniform: np.ndarray | None = None,
    ) -> None:
        """With ``rng``, one piece's noise is drawn while other threads work on theirs."""

        def shares(piece: slice) -> list[np.ndarray]:
            arrays = [batches.rows[piece]]
            if rng is not None:
                arrays.append(rng.standard_normal((len(arrays[0]), self.layout.size, LANES)))
            return arrays if uniform is None else [*arrays, uniform[piece]]

        def task(member: int, arrays: list[np.ndarray]) -> None:
            with raising_kept_errors() if self._calls_back else nullcontext():
                kernel(self.rows, self._work[member], *fixed, *arrays)

        whole = self._team.size == 1 and len(batches.rows) > 0
        self._team.map(task, [slice(None)] if whole else batches.pieces, shares)

    def _propose(
        self, kernel: Any, batches: Batches, rng: np.random.Generator, *fixed: Any
    ) -> None:
        uniform = rng.random((len(batches.rows), 2, LANES))
        self._run(kernel, batches, (self.acceptance, *fixed), rng, uniform)

    def first_steps(self, proposal: str) -> np.ndarray:
        """Each row's step length before any tuning."""
        layout = self.layout
        if proposal == "random_walk":
            return 1 / np.sqrt(layout.size * (1 + np.diff(layout.indptr).sum(axis=0)))
        return np.full(len(self.acceptance), LONGEST_STEP)

    def move(
        self,
        proposal: str,
        rng: np.random.Generator,
        step: np.ndarray,
        tuning: Tuning,
        correlation: float,
    ) -> None:
        """Update every row once, and adapt ``step`` while tuning."""
        layout = self.layout
        if proposal == "newton":
            self._propose(proposals.newton_rows, layout.all_rows, rng)
        elif proposal == "random_walk":
            self._propose(proposals.walk_rows, layout.all_rows, rng, step)
            tuning.adapt(step, self.acceptance, 0.25, np.inf)
        else:
            normal, curved = layout.by_kind
            fixed = self.acceptance, correlation, layout.same_precision and not self._own_priors
            self._run(proposals.draw_normal_rows, normal, fixed, rng)
            if len(curved.rows):
                self._propose(proposals.leapfrog_rows, curved, rng, step, LEAPFROG_STEPS)
                tuning.adapt(step, self.acceptance, 0.75, LONGEST_STEP)

    def track_curvature(self, rate: float) -> None:
        self._run(proposals.track_curvature, self.layout.by_kind[1], (rate,))

    def climb(self) -> np.ndarray:
        """Take a damped Newton step, and return each row's Newton decrement before it."""
        self._run(proposals.climb_rows, self.layout.all_rows, (self.decrement,))
        return self.decrement
