"""The sweep of one chain whose cells are with shards.

It is the ordinary sweep, with each pass over the cells sent to the shards and their sums added up.
A row's random numbers follow from a key, so but for rounding the shards change no draw.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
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
from pymc_cmf.sampler.shards.shard import Command
from pymc_cmf.sampler.shards.shares import Division
from pymc_cmf.sampler.state import State
from pymc_cmf.sampler.sweep import Outcome, Sweep
from pymc_cmf.sampler.tuning import Tuning
from pymc_cmf.terms.parts import Values
from pymc_cmf.terms.term import Side

# Calls `Shard.run` on every shard, each with its own arguments, and returns their results.
Exchange = Callable[[Sequence[Command], Sequence[Sequence[Any]]], list[Any]]


class _Shards:
    """Sends only the values that have changed, and saves up commands that need no answer."""

    def __init__(self, schema: Schema, exchange: Exchange, count: int) -> None:
        self._exchange, self.count = exchange, count
        self._needed = set(schema.variables.free) - {part.named("beta") for part in schema.parts}
        self._sent: dict[str, np.ndarray] = {}
        self._waiting: list[Command] = []

    def tell(self, values: Values, method: str, *arguments: Any) -> None:
        needed = (name for name in values if name in self._needed)
        changed = {
            name: values[name] for name in needed if values[name] is not self._sent.get(name)
        }
        self._sent |= changed
        self._waiting.append(Command(changed, method, arguments))

    def ask(self, values: Values, method: str, *arguments: Any, own: Any = None) -> list[Any]:
        self.tell(values, method, *arguments)
        commands, self._waiting = self._waiting, []
        return self._exchange(commands, own or [()] * self.count)


class ShardedSweep(Sweep):
    def __init__(self, schema: Schema, divisions: dict[str, Division], exchange: Exchange) -> None:
        count = len(next(iter(divisions.values())).edges) - 1
        self._divisions, self._shards = divisions, _Shards(schema, exchange, count)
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

    @property
    def acceptance(self) -> np.ndarray:
        return self._acceptance

    def update(self, state: State) -> None:
        assert state.choose.rng is not None
        parts, key = self._division.parts, new_key(state.choose.rng)
        means = {part.name: state.row_mean(part) for part in parts if part.features}
        found = self._shards.ask(state.values, "update_rows", self.block, means, key)
        self._acceptance, start = np.concatenate([chances for _, chances in found]), 0
        for part in parts:
            columns = slice(start, start := start + part.width)
            rows = np.concatenate([each[:, columns] for each, _ in found])
            state.values[part.name] = part.from_matrix(rows)


class _Likelihood(Likelihood):
    def __init__(self, sweep: ShardedSweep, relation: RelationModel, team: Team) -> None:
        super().__init__(relation, team)
        self.shards, self.name = sweep._shards, relation.name

    def total(self, values: Values, method: str, *arguments: Any) -> Any:
        return np.sum(self.shards.ask(values, "total", self.name, method, *arguments), axis=0)

    def refresh(self, state: State) -> None:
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
        found = self._shards.ask(state.values, "moments", *self._key, present)
        return [sum(each) for each in zip(*found, strict=True)]


@line_along.register(_Likelihood)
class _Line(Line):
    def __init__(
        self, likelihood: _Likelihood, sides: Sequence[Side], values: Values, rest: Any = None
    ) -> None:
        self._shards, self._name = likelihood.shards, likelihood.name
        self._shards.tell(values, "open_line", self._name, sides)

    def go_to(self, at: float) -> None:
        self._shards.tell({}, "on_line", self._name, "go_to", at)

    def expand(self, at: float) -> Expansion:
        return Expansion(*np.sum(self._shards.ask({}, "on_line", self._name, "expand", at), axis=0))
