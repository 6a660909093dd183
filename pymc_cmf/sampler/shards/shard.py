"""One worker's share of a chain: some rows of each block, and the cells of those rows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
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
from pymc_cmf.terms.parts import Part, Values
from pymc_cmf.terms.term import Side


@dataclass(frozen=True, eq=False)
class Share:
    """All that a shard needs, but for its cells."""

    specification: Specification  # with a few cells of each relation
    sizes: dict[str, int]  # of the whole relations
    edges: dict[str, np.ndarray]  # by block: where each shard's rows start, and the last one's end
    number: int
    threads: int


# The cells of a shard's rows at each end of a relation. Their codes are positions. So each cell is
# with two shards, and sums over cells are left to that of its first end.
Piece = Sequence[Cells]


# Some tables by name, and the rows that are wanted of them.
Request = tuple[Sequence[str], np.ndarray]
# Calls `Shard.serve` on other shards, by their numbers, and returns their answers in that order.
Pull = Callable[[Mapping[int, Request]], Sequence[Sequence[np.ndarray]]]


class Command(NamedTuple):
    """A method of `Shard` to call."""

    method: str
    arguments: tuple[Any, ...]


def mean_name(part: Part) -> str:
    """The table of prior means, which shards are given in place of feature weights."""
    return f"{part.name}/mean"


def _copies(arrays: Values) -> dict[str, np.ndarray]:
    """What arrives in a message may be read-only or unaligned, which kernels cannot take."""
    return {name: np.array(each) for name, each in arrays.items()}


class Shard:
    """Its tables have a row for each entity of a block. Only its own rows are kept up to date, and
    those that its cells meet are fetched from their shards. The rest are never read."""

    def __init__(self, share: Share, pieces: Mapping[str, Sequence[Piece]], pull: Pull) -> None:
        schema, team = Schema(share.specification), Team(share.threads)
        self._share, self._pull, self._blocks = share, pull, {}
        self._runs = {
            name: slice(*edges[share.number : share.number + 2])
            for name, edges in share.edges.items()
        }
        held = {
            (name, end): each.shard([piece[end] for piece in pieces[name]], share.sizes[name])
            for name, each in schema.relations.items()
            for end in range(2)
        }
        self._met = {name: np.zeros(edges[-1], bool) for name, edges in share.edges.items()}
        for (name, end), each in held.items():
            self._met[schema.relations[name].blocks[1 - end]][each.cells.ends[1 - end]] = True
        for name, own in self._runs.items():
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

    def run(self, commands: Sequence[Command]) -> Any:
        """The result of the last command."""
        with serial_blas(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for command in commands:
                result = getattr(self, command.method)(*command.arguments)
        return result

    def set_values(self, values: Values) -> None:
        self._state.values |= _copies(values)

    def set_rows(self, block: str, name: str, own: np.ndarray) -> None:
        """Its own rows of a table, which stands among the values."""
        values, shape = self._state.values, (len(self._met[block]), *own.shape[1:])
        if name not in values or values[name].shape != shape:
            values[name] = np.zeros(shape)
        values[name][self._runs[block]] = own

    def fetch(self, block: str, names: Sequence[str]) -> None:
        """From other shards, the rows of these tables that its cells meet."""
        requests: dict[int, Request] = {}
        for shard, (start, stop) in enumerate(pairwise(self._share.edges[block])):
            rows = start + np.flatnonzero(self._met[block][start:stop])
            if shard != self._share.number and len(rows):
                requests[shard] = names, rows.astype(np.int32)
        for (_, rows), found in zip(requests.values(), self._pull(requests), strict=True):
            for name, each in zip(names, found, strict=True):
                self._state.values[name][rows] = each

    def serve(self, names: Sequence[str], rows: np.ndarray) -> list[np.ndarray]:
        """Some of its own rows. It may be called while `run` is busy with other tables."""
        return [self._state.values[name].take(rows, axis=0) for name in names]

    def swap_tuning(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        old, self._state.tuning = self._state.tuning, Tuning(_copies(arrays))
        return old.arrays

    def start_sweep(self, sweeps: int, random_start: bool, active: bool) -> None:
        tuning = self._state.tuning
        tuning.sweeps, tuning.random_start, tuning.active = sweeps, random_start, active

    def update_rows(self, name: str, key: int) -> list[np.ndarray]:
        """Its own rows of each part after one update, and then their acceptance."""
        block, run = self._blocks[name], self._runs[name]
        conditional = block.conditional
        assert conditional is not None
        offsets = {each.relation.name: each.cells.offset for each in conditional.layout.incidences}
        state = replace(self._state, offsets=offsets)
        parts, values = conditional.layout.parts, state.values
        means = {part.name: values[mean_name(part)] for part in parts if part.features}
        block.load(conditional, state, means)
        block.move_rows(conditional, state, key)
        for part in parts:
            values[part.name][run] = part.from_matrix(conditional.of_part(part)[0, run])
        return [*(values[part.name][run] for part in parts), block.acceptance[run]]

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

    def open_line(self, name: str, sides: Sequence[Sequence[str | float]]) -> None:
        """Each side is the names of its columns' tables, and then its level's, or a number."""
        values = self._state.values
        found = ([values[x] if isinstance(x, str) else x for x in side] for side in sides)
        along = [Side(columns, level) for *columns, level in found]
        self._lines[name] = Line(self._likelihoods[name], along, values)

    def on_line(self, name: str, method: str, at: float) -> Any:
        return getattr(self._lines[name], method)(at)
