"""The row conditional of one block: load the present state into it, then update its rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_cmf.kernels import proposals
from pymc_cmf.kernels.conditional import Rows, Work
from pymc_cmf.kernels.simd import aligned_zeros
from pymc_cmf.kernels.threads import Team
from pymc_cmf.kernels.vector_ir import LANES
from pymc_cmf.schema.parts import Part, Values
from pymc_cmf.sweep.layout import Batches, Layout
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

    def __init__(self, layout: Layout, team: Team) -> None:
        self.layout, self._team = layout, team
        links, width, groups = layout.links, layout.width, layout.groups
        count, partners = groups * layout.count, layout.partner_edges[-1]
        likelihoods = [link.likelihood for link in links]
        most = max(
            (sum(p.size or 1 for p in each.parameters.values()) for each in likelihoods), default=0
        )
        functions = [0 if each.is_normal else each.cell_function.address for each in likelihoods]
        mirrors = [layout.partner_edges[i] if link.mirrored else -1 for i, link in enumerate(links)]
        self.rows = Rows(
            size=layout.size,
            x=aligned_zeros(count, width),
            precision=aligned_zeros(groups, width, width),
            pull=aligned_zeros(count, width),
            function=np.array(functions, dtype=np.int64),
            parameters=np.zeros((len(links), groups, most + 1)),
            indptr=layout.indptr,
            partner=layout.partner,
            value=layout.value,
            trials=layout.trials,
            offset=np.empty(0),
            curvature=np.zeros(layout.cell_edges[layout.is_curved.sum()]),
            design=aligned_zeros(partners, width),
            partner_offset=np.zeros(partners),
            row_weight=np.ones((len(links), count)),
            partner_weight=np.ones(partners),
            from_gaps=layout.from_gaps,
            gram=aligned_zeros(len(links), width, width),
            gap_indptr=layout.gap_indptr,
            gap_partner=layout.gap_partner,
            mirror_start=np.array(mirrors, dtype=np.int64),
            mirror_scale=np.zeros((len(links), 2, width)),
        )
        self.acceptance, self.decrement = np.ones(count), np.zeros(count)
        self._work = [Work.allocate(width) for _ in range(team.size)]

    def of_part(self, part: Part, array: np.ndarray | None = None) -> np.ndarray:
        """A view (group, row, width) of one part's columns, in ``x`` by default."""
        layout, array = self.layout, self.rows.x if array is None else array
        return array.reshape(layout.groups, layout.count, -1)[..., layout.columns[part.name]]

    def set_prior(self, part: Part, mean: np.ndarray, precision: np.ndarray) -> None:
        """``mean`` is (..., row or 1, width)."""
        columns = self.layout.columns[part.name]
        self.rows.precision[:, columns, columns] = precision
        pull = mean * precision if part.width == 1 else mean @ precision
        self.of_part(part, self.rows.pull)[:] = pull

    def set_link(self, number: int, shared: Values, partners: Values) -> None:
        """Load a link from the model's scalars and its partners' rows."""
        layout, rows = self.layout, self.rows
        link = layout.links[number]
        likelihood, side, spread = link.likelihood, link.side, link.likelihood.spread
        design = layout.partners_of(number, rows.design)
        for product in likelihood.products:
            if (columns := layout.columns.get(product.parts[side].name)) is not None:
                scale = spread * shared[product.scale][..., None, :] if product.scale else spread
                np.multiply(partners[product.parts[1 - side].name], scale, out=design[..., columns])
                if link.mirrored:
                    rows.mirror_scale[number, 0, columns] = scale
        shift = shared[likelihood.base][..., None] if likelihood.base else 0.0
        # Where another step updates the rows' intercept, both intercepts come in as an offset.
        if likelihood.intercepts and likelihood.intercepts[side].name in layout.columns:
            shift = shift + partners[likelihood.intercepts[1 - side].name]
            columns = layout.columns[likelihood.intercepts[side].name]
            design[..., columns] = rows.mirror_scale[number, 1, columns] = spread
        layout.partners_of(number, rows.partner_offset)[:] = likelihood.center + spread * shift
        self.set_weights(number, shared, partners)

    def set_weights(self, number: int, shared: Values, partners: Values) -> None:
        """Load a link's noise or family parameters. ``shared`` holds the rows' own noise."""
        layout, rows = self.layout, self.rows
        link = layout.links[number]
        likelihood = link.likelihood
        own = rows.row_weight[number].reshape(layout.groups, -1)
        other = layout.partners_of(number, rows.partner_weight)
        own[:] = likelihood.weight
        if not likelihood.is_normal:
            flat = likelihood.flat_parameters(shared)
            rows.parameters[number, :, : flat.shape[-1]] = flat
        elif not likelihood.column_noise:
            own /= likelihood.sigma(shared)[..., None] ** 2
        elif link.side == 1:
            own /= likelihood.sigma(shared) ** 2
        else:
            other[:] = likelihood.sigma(partners) ** -2
        if layout.from_gaps[number].any():
            weighted = layout.partners_of(number, rows.design)[0] * np.sqrt(other[0, :, None])
            rows.gram[number] = weighted.T @ weighted

    def set_offsets(self, offsets: Sequence[np.ndarray | None]) -> None:
        """Load each link's offsets (..., cell), given in the order of its ``cells``."""
        for number, offset in enumerate(offsets):
            if offset is not None:
                if len(self.rows.offset) == 0:
                    self.rows = self.rows._replace(offset=np.zeros(len(self.rows.value)))
                ordered = offset[..., self.layout.positions[number]]
                self.layout.cells_of(number, self.rows.offset)[:] = ordered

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
            fixed = self.acceptance, correlation, layout.same_precision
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
