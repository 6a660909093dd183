"""A sweep whose rows also carry the user's own terms, such as an outcome or a constraint.

The sweep's moves are reversible for the factorization's own posterior. So they can serve as
proposals, which the change in the user's log density alone accepts or rejects.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np

from pymc_cmf.kernels.noise import new_key
from pymc_cmf.kernels.threads import Team
from pymc_cmf.model.schema import Schema
from pymc_cmf.pymc.own_terms import MANY_ROWS, OwnTerms
from pymc_cmf.sampler.block import BlockUpdate, layout_of
from pymc_cmf.sampler.density import log_priors
from pymc_cmf.sampler.frame import Frame
from pymc_cmf.sampler.moves.dimensions import dimension_stretches
from pymc_cmf.sampler.moves.move import Move, factor_uses
from pymc_cmf.sampler.moves.shifts import shifts
from pymc_cmf.sampler.rows import CORRELATION
from pymc_cmf.sampler.state import State
from pymc_cmf.sampler.sweep import Outcome, Sweep

_POOR, _FIRST_TURNS = 0.25, 200


def _gain(before: Any, after: Any) -> Any:
    """The log acceptance ratio. A start that the terms forbid may move anywhere."""
    return np.where(before == -np.inf, 0.0, after - before)


class TiltedSweep(Sweep):
    """Only the rows' own update, and the `Accepted` moves, change the parts that have terms."""

    def __init__(
        self, schema: Schema, free: Collection[str], proposal: str, threads: int, terms: OwnTerms
    ) -> None:
        self._terms, self._all = terms, frozenset(free)
        super().__init__(schema, self._all - terms.parts, proposal, threads)
        self._warm_free |= terms.parts
        # These take eta to be linear in the stored rows.
        turns = [] if schema.transforms else [Frame(schema, free), Flip(schema)]
        symmetries = [*shifts(schema), *dimension_stretches(schema)] if turns else []
        self._turns = [each for each in turns if each.applies(free)]
        lost = [each for each in symmetries if each.applies(free) and not each.applies(self.free)]
        at = self.schedule.moves.index(self.frame)
        self.schedule.moves[at:at] = [Accepted(each, terms) for each in (*self._turns, *lost)]

    def _block_update(self, name: str, proposal: str, team: Team) -> BlockUpdate:
        layout = layout_of(self.schema, name, self._all)
        arguments = self.schema, name, self._all, proposal, team, layout
        if any(part.name in self._terms.parts for part in self.schema.blocks[name]):
            return TiltedBlock(*arguments, terms=self._terms)
        return BlockUpdate(*arguments)

    def run(self, state: State) -> Outcome:
        """The warm-up ignores the terms, and ends by turning the factors to suit them best."""
        warming, outcome = state.tuning.warming, super().run(state)
        if warming and not state.tuning.warming:
            best: Any = (-1, 0.0), None
            for turn in (None, *self._turns * _FIRST_TURNS):
                if turn is not None:
                    turn.update(state)
                entries = self._terms.entries(state.values)[0]
                allowed = entries[np.isfinite(entries)]
                if (score := (len(allowed), allowed.sum())) > best[0]:
                    best = score, dict(state.values)
            state.values |= best[1]
        return outcome


class Flip(Move):
    """Changes the signs of random dimensions in every factor, if their priors accept that."""

    kind = "rotation"

    def __init__(self, schema: Schema) -> None:
        uses = factor_uses(schema)
        self._schema, self._parts = schema, [part for part in uses if part.dim == "latent"]
        self._even = all(len(t.operands) % 2 == 0 for p in self._parts for _, t, _ in uses[p])
        starts = {name: each.start for name, each in schema.variables.free.items()}
        names = [name for part in self._parts for name in part.vector_names]
        for part in self._parts:
            turned = part.by_name(part.prior.rotated(part.hyper(starts), -np.eye(schema.rank)))
            names += [name for name, each in turned.items() if each is not starts[name]]
        super().__init__("signs", {}, names)

    def applies(self, free: Collection[str]) -> bool:
        return self._even and super().applies(free)

    def update(self, state: State) -> None:
        old, signs = dict(state.values), np.diag(state.rng.choice([-1.0, 1.0], self._schema.rank))
        before = log_priors(self._schema, state)
        for part in self._parts:
            state.transform(part, signs)
            state.values |= part.by_name(part.prior.rotated(part.hyper(old), signs))
        after = log_priors(self._schema, state)
        if not sum(after[name] - before[name] for name in self.changes) > -state.rng.exponential():
            state.values |= old


class Accepted(Move):
    """A reversible move, which the user's terms accept or reject as a whole."""

    kind = "rotation"

    def __init__(self, move: Move, terms: OwnTerms) -> None:
        super().__init__(move.name, move.needs, move.changes)
        self._move, self._terms, self.rate = move, terms, move.rate

    def update(self, state: State) -> float:
        old = dict(state.values)
        self._move.update(state)
        gain = _gain(self._terms.total(old), self._terms.total(state.values))
        if gain < -state.rng.exponential():
            state.values |= old
        return np.exp(min(gain, 0.0))


class TiltedBlock(BlockUpdate):
    """Entries of the terms that read one row accept that row. The others accept groups of rows."""

    def __init__(self, *arguments: Any, terms: OwnTerms) -> None:
        super().__init__(*arguments)
        self._terms, self._count = terms, self.parts[0].count

    @cached_property
    def _owners(self) -> np.ndarray:
        return self._terms.owners(p.name for p in self.parts if p.name in self._terms.parts)

    def update(self, state: State) -> None:
        old, tuning, conditional = dict(state.values), state.tuning, self.conditional
        super().update(state)
        if tuning.warming:
            return
        average = tuning.get(f"{self.block}/own_chance", lambda: np.ones(self._count))
        tuning.track(average, self._accept(old, state))
        if len(poor := average[average < _POOR]):
            # A term that is much sharper than a row's cells accepts only shorter moves.
            assert conditional is not None
            old, reach = dict(state.values), max(state.rng.choice(poor), 0.01)
            self.load(conditional, state)
            step = reach * tuning.arrays[f"{self.block}/step"]
            correlation = np.cos(reach * np.arccos(CORRELATION))
            conditional.move(self._proposal, new_key(state.rng), step, tuning, correlation)
            state.values |= {p.name: conditional.export(p) for p in conditional.layout.parts}
            self._accept(old, state)

    def _accept(self, old: dict[str, np.ndarray], state: State) -> np.ndarray:
        """Take back the rejected rows. Returns each row's chance under the entries of its own."""
        new, owners, rows = dict(state.values), self._owners, np.arange(self._count)
        names = [part.name for part in self.parts if new[part.name] is not old[part.name]]

        def mixed(taken: np.ndarray) -> dict[str, np.ndarray]:
            return old | {n: np.where(taken, new[n].T, old[n].T).T.copy() for n in names}

        def by_row(entries: np.ndarray) -> np.ndarray:
            return np.bincount(owners[owners >= 0], entries[owners >= 0], self._count)

        (before, was_valid), (after, valid) = map(self._terms.entries, (old, new))
        coupled, gain = owners == MANY_ROWS, _gain(by_row(before), by_row(after))
        if was_valid and not valid:  # one row has spoilt the others' entries, so try each alone
            alone = (self._terms.entries(mixed(rows == row))[0][~coupled].sum() for row in rows)
            gain = _gain(before[~coupled].sum(), np.fromiter(alone, float))
        chance = np.exp(np.minimum(gain, 0.0))
        kept = state.rng.random(self._count) < chance
        self.acceptance[:] *= chance
        if coupled.any():
            size = state.tuning.get(
                f"{self.block}/own_group", lambda: np.array([self._count * 1.0])
            )
            groups = np.array_split(state.rng.permutation(rows), round(self._count / max(*size, 1)))
            taken, present, chances = np.zeros(self._count, bool), before[coupled].sum(), []
            for group in groups:
                trial = taken.copy()
                trial[group] = kept[group]
                total = self._terms.entries(mixed(trial))[0][coupled].sum()
                chances.append(np.exp(min(_gain(present, total), 0.0)))
                self.acceptance[group] *= chances[-1]
                if state.rng.random() < chances[-1]:
                    taken, present = trial, total
            state.tuning.adapt(size, float(np.mean(chances)), 0.7, self._count)
            kept = taken
        state.values |= mixed(kept)
        return chance
