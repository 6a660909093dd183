"""The row conditional, the block update and the likelihood where a factor is non-negative."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.kernels.callbacks import raising_kept_errors
from pymc_cmf.kernels.noise import random_numbers
from pymc_cmf.kernels.simd import aligned_zeros
from pymc_cmf.kernels.threads import Team
from pymc_cmf.kernels.vector_ir import LANES
from pymc_cmf.sampler.layout import Layout
from pymc_cmf.sampler.non_negative.kernel import Entries, Scratch, update_rows
from pymc_cmf.sampler.rows import RowConditional
from pymc_cmf.sampler.state import State
from pymc_cmf.sampler.tuning import Tuning
from pymc_cmf.terms.parts import Values
from pymc_cmf.terms.term import Lookup
from pymc_cmf.terms.transforms import LEAST_PRODUCT

_LONGEST_STEP, _ACCEPTANCE = 0.3, 0.8
_NO_NOISE = np.empty((0, 0, LANES))


def conditional_of(
    layout: Layout, team: Team, own_priors: bool, newcomers: pd.Index | None = None
) -> RowConditional:
    """The kind of conditional that a layout's parts need. A fold-in gives its rows' labels."""
    for incidence in layout.incidences:
        factor = incidence.relation.products[0].operands[incidence.end]
        own = factor.transform
        if own is not None and (factor.name in layout.columns) != (own.size in layout.columns):
            raise ValueError(f"{factor.name!r} and {own.size!r} must be updated together.")
    if layout.parts[0].transform is None:
        return RowConditional(layout, team, own_priors)
    return NonNegativeConditional(layout, team, own_priors, newcomers)


class NonNegativeConditional(RowConditional):
    """It is loaded as any other, and moved by the kernel for non-negative entries."""

    def __init__(
        self, layout: Layout, team: Team, own_priors: bool, newcomers: pd.Index | None
    ) -> None:
        super().__init__(layout, team, own_priors)
        self._factor = factor = layout.parts[0]
        transform = factor.transform
        assert transform is not None
        self.transform = transform if newcomers is None else transform.of_newcomers(newcomers)

        def padded(table: np.ndarray) -> np.ndarray:
            found = aligned_zeros(len(table), layout.width)
            found[:, : factor.width] = table
            return found

        own = self.transform
        self._entries = Entries(
            layout.columns[own.size].start,
            layout.size > factor.width + 1,
            np.array([own.scale]),
            padded(np.ones((1, factor.width)))[0],
            padded(own.free[:-1]),
            padded(own.fixed[:-1]),
            padded(own.shift[:-1]),
            np.array([each.relation.products[0].logged for each in layout.incidences], bool),
            aligned_zeros(layout.count * int(layout.has_zeros.any()), layout.width),
        )
        self._scratch = [Scratch.allocate(layout.width) for _ in range(team.size)]

    def set_incidence(
        self, number: int, values: Values, lookup: Lookup, own: Lookup, offset: np.ndarray | None
    ) -> None:
        """Implied zeros are Poisson, so a row's means over all partners are linear in the row."""
        incidence, pull = self.layout.incidences[number], self._entries.pull
        if number == 0:
            pull[:] = 0
        if (zeros := incidence.zeros) is None:
            super().set_incidence(number, values, lookup, own, offset)
            return
        self._loads[number].design.write(values, lookup)
        relation, end = incidence.relation, incidence.end
        design = self.layout.partners_of(number, self.rows.design)[0]
        rows, partners, gaps = zeros.exposures[end], zeros.exposures[1 - end], zeros.gaps
        missing = sparse.coo_array(
            (partners[gaps[1 - end]], (gaps[end], gaps[1 - end])), (len(rows), len(partners))
        )
        level = relation.weight * np.exp(relation.center) * rows[:, None]
        pull += level * np.maximum(partners @ design - missing @ design, 0)

    def _update(
        self, reference: np.ndarray, rate: float, out: np.ndarray, step: np.ndarray, key: int | None
    ) -> None:
        batches = self.layout.all_rows

        def task(member: int, piece: slice) -> None:
            own, drawn = batches.rows[piece], (_NO_NOISE, _NO_NOISE)
            if key is not None:
                drawn = random_numbers(key, own, self.layout.size)
            records = self.rows, self._entries, self._scratch[member]
            with raising_kept_errors() if self._calls_back else nullcontext():
                update_rows(*records, reference, rate, out, step, own, *drawn)

        self._team.map(task, batches.pieces if self._team.size > 1 else batches.alone)

    def first_steps(self, proposal: str) -> np.ndarray:
        if proposal != "leapfrog":
            raise ValueError(
                f"The prior of {self._factor.entity!r} is NonNegative, whose rows have only the "
                f"leapfrog proposal. Leave proposal={proposal!r} out."
            )
        return np.full(len(self.acceptance), _LONGEST_STEP / 2)

    def move(
        self, proposal: str, key: int, step: np.ndarray, tuning: Tuning, correlation: float
    ) -> None:
        name, shape = f"{self._factor.name}/reference", self.rows.x.shape
        reference = tuning.get(name, lambda: np.zeros(shape))
        # Non-negative entries are never exactly 0, so a blank reference has not been set.
        rate = tuning.curvature_rate * tuning.active if reference[0].any() else 1.0
        self._update(reference, rate, self.acceptance, step, key)
        tuning.adapt(step, self.acceptance, _ACCEPTANCE, _LONGEST_STEP)

    def climb(self) -> np.ndarray:
        self._update(np.zeros(self.rows.x.shape), 1.0, self.decrement, self.decrement, None)
        return self.decrement

    def eta(self, number: int) -> np.ndarray:
        layout, rows, width = self.layout, self.rows, self._factor.width
        own, partner = layout.ends[number]
        z = rows.x.reshape(layout.groups, layout.count, -1)
        x = self.transform(z[..., :width], z[..., self._entries.size_at], slice(None))
        design, level = (layout.partners_of(number, a) for a in (rows.design, rows.partner_offset))
        design = design.reshape(-1, layout.width)[partner]
        product = np.einsum("ck,ck->c", x.reshape(-1, width)[own], design[:, :width])
        eta = np.log(product + LEAST_PRODUCT) if self._entries.logged[number] else product
        eta += np.einsum("ck,ck->c", rows.x[own, width:], design[:, width:]) + level.flat[partner]
        return eta + layout.cells_of(number, rows.offset).ravel() if len(rows.offset) else eta

    def update(self, state: State, proposal: str, key: int | None) -> None:
        """One update in a sweep. Without a ``key`` for their random numbers, the rows climb."""
        tuning, name = state.tuning, f"{self._factor.block}/step"
        if key is None:
            self.climb()
        elif not (self._entries.has_others or self.transform.free[:-1].any()):
            # All its entries are known, so no cell reads these rows.
            size = self.layout.parts[1]
            noise = state.values[size.named("sd")] * state.choose.noise(size.count, 1)
            self.of_part(size)[0] = state.row_mean(size) + noise
            self._redraw_unused(state)
        else:
            self.move(
                proposal, key, tuning.get(name, lambda: self.first_steps(proposal)), tuning, 0
            )
            self._redraw_unused(state)

    def _redraw_unused(self, state: State) -> None:
        """Draw the hyperparameters without the entries that no cell reads, and then those.

        Left in, such entries would hold the hyperparameters near their last values.
        """
        part, used = self._factor, self.transform.free[:-1]
        if used.all():
            return
        z, prior = self.of_part(part)[0], self.transform.prior
        free = [suffix for suffix, name in part.hyper_names.items() if name in state.free]
        explained: Any = 0.0 if part.features is None else state.explained(part)
        given = z - explained, state.relative_beta(part), state.choose, used
        state.values |= part.by_name(prior.update(part.hyper(state.values), free, *given))
        fresh = state.values[part.named("sd")] * state.choose.noise(*z.shape)
        z[:] = np.where(used > 0, z, state.row_mean(part) + fresh)
