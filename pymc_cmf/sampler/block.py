"""The update of one block's rows, given everything else."""

from __future__ import annotations

import zlib
from collections.abc import Collection
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from pymc_cmf.kernels.noise import new_key
from pymc_cmf.kernels.threads import Team
from pymc_cmf.model.schema import Schema
from pymc_cmf.sampler.layout import Incidence, Layout
from pymc_cmf.sampler.moves.move import Move
from pymc_cmf.sampler.non_negative.rows import NonNegativeConditional, conditional_of
from pymc_cmf.sampler.rows import CORRELATION, RowConditional, step_for
from pymc_cmf.sampler.state import State
from pymc_cmf.sampler.tuning import Tuning
from pymc_cmf.sampler.wide_rows import WideConditional
from pymc_cmf.terms.parts import Values
from pymc_cmf.terms.term import rows_in

PROPOSALS = ("leapfrog", "newton", "random_walk")

# Chains that run at the same time share their layouts, which are as large as the data.
_LAYOUTS: WeakKeyDictionary[Schema, dict[tuple[str, ...], Layout]] = WeakKeyDictionary()


def layout_of(schema: Schema, block: str, free: Collection[str]) -> Layout | None:
    parts = [part for part in schema.blocks[block] if part.name in free and part.in_rows]
    if not parts:
        return None
    known, key = _LAYOUTS.setdefault(schema, {}), tuple(part.name for part in parts)
    if key not in known:
        incidences = [Incidence.of(*each, parts) for each in schema.ends(block)]
        known[key] = Layout(parts, incidences, parts[0].count)
    return known[key]


# Among curvatures as large as huge counts give, one update in so many takes far shorter steps.
_SHARP, _TINY_EVERY = 1e4, 7


class BlockUpdate(Move):
    """Draws every row of a block from its conditional, or moves it by a Metropolis step."""

    kind, warms, climbs = "rows", True, True

    def __init__(
        self,
        schema: Schema,
        block: str,
        free: Collection[str],
        proposal: str,
        team: Team,
        layout: Layout | None,
    ) -> None:
        super().__init__(block, {}, ())
        self.block, self.parts, self._proposal = block, schema.blocks[block], proposal
        starts = {name: each.start for name, each in schema.variables.free.items()}
        own = any(part.prior.row_scales(part.hyper(starts)) is not None for part in self.parts)
        self.conditional: RowConditional | None = None
        if layout is not None and WideConditional.suits(layout, own):
            self.conditional = WideConditional(layout, team)
        elif layout is not None:
            self.conditional = conditional_of(layout, team, own)

    @property
    def acceptance(self) -> np.ndarray:
        """(row,): the chance of each row's last proposal, or NaN if that was not finite."""
        if self.conditional is None:
            return np.ones(self.parts[0].count)
        return self.conditional.acceptance

    def update(self, state: State) -> None:
        if (conditional := self.conditional) is not None:
            self.load(conditional, state)
            rng = state.choose.rng
            self.move_rows(conditional, state, None if rng is None else new_key(rng))
            for part in conditional.layout.parts:
                state.values[part.name] = conditional.export(part)

    @staticmethod
    def load(conditional: RowConditional, state: State, means: Values | None = None) -> None:
        """``means`` replace the rows' prior means, by part."""
        values, layout, lookup = state.values, conditional.layout, rows_in(state.values)
        for part in layout.parts:
            conditional.set_rows(part, values[part.name])
            conditional.set_prior(part, state.row_prior(part, (means or {}).get(part.name)))
        for number, incidence in enumerate(layout.incidences):
            offset = state.offsets[incidence.relation.name]
            conditional.set_incidence(number, values, lookup, lookup, offset)

    @cached_property
    def _cell_order(self) -> np.ndarray:
        assert self.conditional is not None
        layout = self.conditional.layout
        return np.array(zlib.crc32(layout.partner.data, zlib.crc32(layout.indptr.data)))

    def _renew_curvature(self, tuning: Tuning, like: np.ndarray) -> bool:
        """Start afresh, unless the chain has curvatures of these cells, in this order."""
        name, order, key = f"{self.block}/curvature", self._cell_order, f"{self.block}/cell_order"
        same = name in tuning.arrays and tuning.arrays[name].shape == like.shape
        if unset := not (same and tuning.arrays.get(key, order) == order):
            tuning.arrays |= {name: np.zeros_like(like), key: order}
        return unset

    def move_rows(self, conditional: RowConditional, state: State, key: int | None) -> None:
        """Without a ``key`` for their random numbers, they climb."""
        tuning = state.tuning
        if isinstance(conditional, NonNegativeConditional):
            conditional.update(state, self._proposal, key)
            return
        if key is None:
            conditional.climb()
            return
        # The paper's proposals are rarely accepted at a mode, where the Newton steps leave a row.
        proposal = "leapfrog" if tuning.warming else self._proposal
        if proposal == "leapfrog" and conditional.layout.curvatures:
            name, blank = f"{self.block}/curvature", conditional.rows.curvature
            unset = tuning.arrays.get(name) is not blank and self._renew_curvature(tuning, blank)
            conditional.use_curvature(tuning.arrays[name])
            if tuning.warming:
                conditional.climb()
            if tuning.active or unset:
                conditional.track_curvature(1.0 if unset else tuning.curvature_rate)
        if tuning.warming:
            # From a mode, only a quarter turn has the full variance. Less would shrink the noise.
            quarter = np.full(conditional.layout.count, step_for(0.0))
            conditional.move(proposal, key, quarter, tuning, 0.0)
        else:
            step = tuning.get(f"{self.block}/step", lambda: conditional.first_steps(proposal))
            if not tuning.active and key % _TINY_EVERY == 0 and self._is_sharp(conditional, tuning):
                step = step * 10.0 ** -(1 + key // _TINY_EVERY % 3)
            # A stronger correlation would take longer to forget the start.
            kept = CORRELATION if tuning.active else conditional.correlation
            conditional.move(proposal, key, step, tuning, kept)

    def _is_sharp(self, conditional: RowConditional, tuning: Tuning) -> bool:
        """Whether a cell's frozen curvature may be a thousandth of its present one."""
        curvature = tuning.arrays.get(f"{self.block}/curvature")
        # Those of other families are in the units of the data.
        counted = any(each.relation.family.discrete for each in conditional.layout.incidences)
        return counted and curvature is not None and curvature.max(initial=0) > _SHARP
