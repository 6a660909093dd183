"""The sweep of one chain whose cells are with shards.

It is the ordinary sweep, with each pass over the cells sent to the shards and their sums added up.
A row's random numbers follow from a key, so but for rounding the shards change no draw.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_cmf.kernels.noise import new_key
from pymc_cmf.kernels.threads import Team
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.sampler.block import BlockUpdate
from pymc_cmf.sampler.coefficients import CoefficientUpdate
from pymc_cmf.sampler.likelihood import CurvedLikelihood, Likelihood, NormalLikelihood
from pymc_cmf.sampler.line import Expansion, Line, line_along
from pymc_cmf.sampler.shards.shard import Command, mean_name
from pymc_cmf.sampler.shards.shares import Division
from pymc_cmf.sampler.state import State
from pymc_cmf.sampler.sweep import Outcome, Sweep
from pymc_cmf.sampler.tuning import Tuning
from pymc_cmf.terms.parts import Values
from pymc_cmf.terms.term import Side

# Calls `Shard.run` on every shard, each with its own commands, and returns their results.
Exchange = Callable[[Sequence[Sequence[Command]]], list[Any]]


class _Shards:
    """Sends only what has changed, and saves up commands that need no answer.

    A table of rows goes to each shard in its own rows alone. Shards fetch others from each other.
    """

    def __init__(self, schema: Schema, divisions: dict[str, Division], exchange: Exchange) -> None:
        self._divisions, self._exchange = divisions, exchange
        self.count = len(next(iter(divisions.values())).edges) - 1
        apart = {part.name for each in divisions.values() for part in each.parts}
        apart |= {part.named("beta") for part in schema.parts}
        self._common = set(schema.variables.free) - apart
        self._sent: dict[str, np.ndarray] = {}
        self._fetched: set[str] = set()
        self._waiting: list[list[Command]] = [[] for _ in range(self.count)]

    def tell(self, values: Values, method: str, *arguments: Any, own: Any = None) -> None:
        """Each shard also gets its ``own`` arguments."""
        common = (name for name in values if name in self._common)
        changed = {n: values[n] for n in common if values[n] is not self._sent.get(n)}
        self._sent |= changed
        for waiting, extra in zip(self._waiting, own or [()] * self.count, strict=True):
            waiting += [Command("set_values", (changed,))] * bool(changed)
            waiting.append(Command(method, (*arguments, *extra)))

    def ask(self, values: Values, method: str, *arguments: Any, own: Any = None) -> list[Any]:
        self.tell(values, method, *arguments, own=own)
        return self._send()

    def _send(self) -> list[Any]:
        commands, self._waiting = self._waiting, [[] for _ in range(self.count)]
        return self._exchange(commands)

    def finish(self, method: str) -> None:
        """No shard may fetch rows while another has yet to set them, or the other way round."""
        if any(command.method == method for command in self._waiting[0]):
            self._send()

    def holds(self, name: str, table: np.ndarray) -> None:
        """Note that each shard has its own rows of this table."""
        self._sent[name] = table
        self._fetched.discard(name)

    def deal(self, block: str, tables: Values) -> None:
        for name, table in tables.items():
            if table is not self._sent.get(name):
                self.finish("fetch")
                own = [(table[a:b],) for a, b in pairwise(self._divisions[block].edges)]
                self.tell({}, "set_rows", block, name, own=own)
                self.holds(name, table)

    def trade(self, block: str, names: Iterable[str]) -> None:
        if stale := [name for name in names if name not in self._fetched]:
            self.finish("set_rows")
            self.tell({}, "fetch", block, stale)
            self._fetched.update(stale)

    def prepare(self, values: Values, own: str, partners: Collection[str]) -> None:
        """Bring up to date what a pass over the cells of one block's rows reads."""
        parts = {block: self._divisions[block].parts for block in (own, *partners)}
        for block, each in parts.items():
            self.deal(block, {part.name: values[part.name] for part in each})
        for block in partners:
            self.trade(block, [part.name for part in parts[block]])


class ShardedSweep(Sweep):
    def __init__(self, schema: Schema, divisions: dict[str, Division], exchange: Exchange) -> None:
        self._divisions, self._shards = divisions, _Shards(schema, divisions, exchange)
        super().__init__(schema)

    def _block_update(self, name: str, proposal: str, team: Team) -> BlockUpdate:
        return _Block(self, name, team)

    def _likelihood(self, relation: RelationModel, team: Team) -> Likelihood:
        return (_Normal if relation.is_normal else _Curved)(self, relation, team)

    def _coefficient_update(self, likelihood: Any, free: Collection[str]) -> CoefficientUpdate:
        return _Coefficients(likelihood, free)

    @contextmanager
    def serving(self, tuning: Tuning) -> Iterator[None]:  # type: ignore[override]
        """The shards borrow their arrays of the tuning, so that the chain can be saved whole."""
        shards, arrays = self._shards, tuning.arrays
        prefixes = [f"shard {at} of {shards.count}/" for at in range(shards.count)]
        own = [
            ({key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)},)
            for prefix in prefixes
        ]
        shards.ask({}, "swap_tuning", own=own)
        yield
        for prefix, returned in zip(prefixes, shards.ask({}, "swap_tuning", {}), strict=True):
            arrays |= {prefix + key: each for key, each in returned.items()}

    def run(self, state: State) -> Outcome:
        tuning = state.tuning
        self._shards.tell({}, "start_sweep", tuning.sweeps, tuning.random_start, tuning.active)
        return super().run(state)


class _Block(BlockUpdate):
    def __init__(self, sweep: ShardedSweep, name: str, team: Team) -> None:
        super().__init__(sweep.schema, name, sweep.free, "leapfrog", team, None)
        self._shards, self._division = sweep._shards, sweep._divisions[name]
        self._acceptance = np.ones(self.parts[0].count)
        self._partners = sorted({each.blocks[1 - end] for each, end in sweep.schema.ends(name)})

    @property
    def acceptance(self) -> np.ndarray:
        return self._acceptance

    def update(self, state: State) -> None:
        assert state.choose.rng is not None
        shards, parts, key = self._shards, self._division.parts, new_key(state.choose.rng)
        shards.finish("fetch")
        shards.deal(self.block, {mean_name(p): state.row_mean(p) for p in parts if p.features})
        shards.prepare(state.values, self.block, self._partners)
        found = shards.ask(state.values, "update_rows", self.block, key)
        *tables, self._acceptance = map(np.concatenate, zip(*found, strict=True))
        for part, table in zip(parts, tables, strict=True):
            state.values[part.name] = table
            shards.holds(part.name, table)


class _Likelihood(Likelihood):
    def __init__(self, sweep: ShardedSweep, relation: RelationModel, team: Team) -> None:
        super().__init__(relation, team)
        self.shards, self.name = sweep._shards, relation.name

    def total(self, values: Values, method: str, *arguments: Any) -> Any:
        return np.sum(self.shards.ask(values, "total", self.name, method, *arguments), axis=0)

    def refresh(self, state: State) -> None:
        self.shards.prepare(state.values, self.relation.blocks[0], self.relation.blocks[1:])
        self.shards.tell(state.values, "refresh", self.name)

    def shift(self, amount: float) -> None:
        self.shards.tell({}, "shift", self.name, amount)

    def at_probes(self) -> np.ndarray:
        return np.concatenate(self.shards.ask({}, "at_probes", self.name))

    def offset(self, other: np.ndarray | None) -> None:
        """The shards have their own."""

    def slope(self, values: Values) -> float:
        return self.total(values, "slope")

    def require_finite(self, total: float) -> None:
        if not np.isfinite(total):
            self.shards.ask({}, "require_finite", self.name)
            raise FloatingPointError(f"relation {self.name!r}: the log-likelihood is not finite.")


class _Normal(_Likelihood, NormalLikelihood):
    def squared_errors(self, values: Values) -> np.ndarray:
        return self.total(values, "squared_errors")


class _Curved(_Likelihood, CurvedLikelihood):
    def loglik_by(self, values: Values, end: int | None, shift: float = 0.0) -> np.ndarray:
        return np.asarray(self.total(values, "loglik_by", end, shift))

    def loglik(self, values: Values) -> float:
        return self.total(values, "loglik")


class _Coefficients(CoefficientUpdate):
    def __init__(self, likelihood: _Likelihood, free: Collection[str]) -> None:
        super().__init__(likelihood, free)
        self._shards, self._key = likelihood.shards, (likelihood.name, frozenset(free))

    def moments(self, state: State, present: bool | None) -> Any:
        if self._has_design:
            self._shards.prepare(state.values, self._relation.blocks[0], self._relation.blocks[1:])
        found = self._shards.ask(state.values, "moments", *self._key, present)
        return [sum(each) for each in zip(*found, strict=True)]


@line_along.register(_Likelihood)
class _Line(Line):
    def __init__(
        self, likelihood: _Likelihood, sides: Sequence[Side], values: Values, rest: Any = None
    ) -> None:
        self._shards, self._name = likelihood.shards, likelihood.name
        blocks, named = likelihood.relation.blocks, []
        for end, side in enumerate(sides):
            items = {
                f"{self._name}/line {end} {at}": each
                for at, each in enumerate([*side.columns, side.level])
            }
            tables = {name: each for name, each in items.items() if np.ndim(each)}
            self._shards.deal(blocks[end], tables)
            named.append([name if name in tables else each for name, each in items.items()])
            if end == 1:
                self._shards.trade(blocks[end], tables)
        self._shards.tell(values, "open_line", self._name, named)

    def go_to(self, at: float) -> None:
        self._shards.tell({}, "on_line", self._name, "go_to", at)

    def expand(self, at: float) -> Expansion:
        return Expansion(*np.sum(self._shards.ask({}, "on_line", self._name, "expand", at), axis=0))
