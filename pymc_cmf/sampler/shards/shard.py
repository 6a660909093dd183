"""One worker's share of a chain: some rows of each block, and the cells of those rows."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_cmf.data.cells import Cells
from pymc_cmf.kernels.conjugate import Sampler
from pymc_cmf.kernels.threads import Team, serial_blas
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import Specification
from pymc_cmf.sampler.block import BlockUpdate
from pymc_cmf.sampler.coefficients import CoefficientUpdate
from pymc_cmf.sampler.layout import Incidence, Layout
from pymc_cmf.sampler.likelihood import likelihood_of
from pymc_cmf.sampler.line import Line
from pymc_cmf.sampler.state import State
from pymc_cmf.sampler.tuning import Tuning
from pymc_cmf.terms.term import Side


@dataclass(frozen=True, eq=False)
class Share:
    """All that a shard needs, but for its cells."""

    specification: Specification  # with a few cells of each relation
    sizes: dict[str, int]  # of the whole relations
    rows: dict[str, slice]  # by block
    threads: int


# The cells of a shard's rows at each end of a relation. Their codes are positions. So each cell is
# with two shards, and sums over cells are left to that of its first end.
Piece = Sequence[Cells]


class Command(NamedTuple):
    """A method of `Shard` to call, after these values have changed."""

    values: dict[str, np.ndarray]
    method: str
    arguments: tuple[Any, ...]


class Shard:
    def __init__(self, share: Share, pieces: Mapping[str, Sequence[Piece]]) -> None:
        schema, team = Schema(share.specification), Team(share.threads)
        self._runs, self._blocks = share.rows, {}
        held = {
            (name, end): each.shard([piece[end] for piece in pieces[name]], share.sizes[name])
            for name, each in schema.relations.items()
            for end in range(2)
        }
        for name, own in share.rows.items():
            parts = [part for part in schema.blocks[name] if part.in_rows]
            incidences = [
                Incidence.of(held[r.name, end], end, parts) for r, end in schema.ends(name)
            ]
            layout = Layout(parts, incidences, parts[0].count, run=own)
            self._blocks[name] = BlockUpdate(schema, name, (), "leapfrog", team, layout)
        relations = [(name, held[name, 0]) for name in schema.relations]
        self._likelihoods = {name: likelihood_of(each, team) for name, each in relations}
        offsets = {name: each.cells.offset for name, each in relations}
        self._state = State({}, frozenset(), Sampler(np.random.default_rng(0)), Tuning(), offsets)
        self._coefficients: dict[tuple[str, Collection[str]], CoefficientUpdate] = {}
        self._lines: dict[str, Line] = {}

    def run(self, commands: Sequence[Command], own: Sequence[Any]) -> Any:
        """The result of the last command, which also gets this shard's ``own`` arguments."""
        with serial_blas(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for command in commands:
                self._state.values |= command.values
                extra = own if command is commands[-1] else ()
                result = getattr(self, command.method)(*command.arguments, *extra)
        return result

    def swap_tuning(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        old, self._state.tuning = self._state.tuning, Tuning(arrays)
        return old.arrays

    def start_sweep(self, sweeps: int, random_start: bool, active: bool) -> None:
        tuning = self._state.tuning
        tuning.sweeps, tuning.random_start, tuning.active = sweeps, random_start, active

    def update_rows(
        self, name: str, means: dict[str, np.ndarray], key: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Its own rows (row, unknown) after one update, and their acceptance."""
        block, run = self._blocks[name], self._runs[name]
        conditional = block.conditional
        assert conditional is not None
        offsets = {each.relation.name: each.cells.offset for each in conditional.layout.incidences}
        state = replace(self._state, offsets=offsets)
        block.load(conditional, state, means)
        block.move_rows(conditional, state, key)
        return conditional.rows.x[run, : conditional.layout.size], block.acceptance[run]

    def refresh(self, name: str) -> None:
        self._likelihoods[name].refresh(self._state)

    def shift(self, name: str, amount: float) -> None:
        self._likelihoods[name].shift(amount)

    def at_probes(self, name: str) -> np.ndarray:
        return self._likelihoods[name].at_probes()

    def total(self, name: str, method: str, *arguments: Any) -> Any:
        """One of a likelihood's sums over its cells."""
        return getattr(self._likelihoods[name], method)(self._state.values, *arguments)

    def require_finite(self, name: str) -> None:
        likelihood = self._likelihoods[name]
        likelihood.require_finite(likelihood.loglik(self._state.values))

    def moments(self, name: str, free: Collection[str], present: bool | None) -> Any:
        if (name, free) not in self._coefficients:
            self._coefficients[name, free] = CoefficientUpdate(self._likelihoods[name], free)
        return self._coefficients[name, free].moments(self._state, present)

    def open_line(self, name: str, sides: Sequence[Side]) -> None:
        self._lines[name] = Line(self._likelihoods[name], sides, self._state.values)

    def on_line(self, name: str, method: str, at: float) -> Any:
        return getattr(self._lines[name], method)(at)
