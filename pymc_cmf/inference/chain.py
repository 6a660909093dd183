"""One chain, advanced a segment at a time."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np

from pymc_cmf.kernels.threads import serial_blas
from pymc_cmf.model.schema import Schema
from pymc_cmf.sampler.sweep import Sweep, stat_types
from pymc_cmf.sampler.transition import Chain, merge_stats, transition

# A stored draw: the variables by name, and the statistics under this prefix.
STAT = "stats::"
Record = Mapping[str, Any]


@dataclass(frozen=True)
class Plan:
    draws: int
    tune: int
    thin: int
    proposal: str
    carried: int = 0  # the first draws, which a shorter run made within these ``tune`` sweeps

    @property
    def sweeps(self) -> int:
        return self.tune + (self.draws - self.carried) * self.thin

    def draws_after(self, sweeps: int) -> int:
        return self.carried + max(sweeps - self.tune, 0) // self.thin


@dataclass(frozen=True, eq=False)
class Run:
    """How a fit was sampled, and where its chains stopped."""

    plan: Plan
    seed: int
    chains: list[Chain]
    # Ctrl-C finds some chains ahead of others. These are each one's records (draw, ...) beyond
    # the plan's draws, which an extension starts with.
    surplus: list[dict[str, np.ndarray]] = field(default_factory=list)
    interrupted: bool = False
    max_sweeps: int | None = None  # the cap, if the run chose its own length


def record_layout(schema: Schema) -> dict[str, tuple[tuple[int, ...], type]]:
    """The shape and type of each entry of a record."""
    variables = schema.variables
    dims = {name: each.dims for name, each in variables.free.items()} | variables.derived
    layout: dict[str, Any] = {name: (variables.shape(each), float) for name, each in dims.items()}
    return layout | {STAT + name: ((), kind) for name, kind in stat_types(schema).items()}


@serial_blas()
def advance(
    sweep: Sweep,
    chain: Chain,
    plan: Plan,
    keep: Callable[[int, Record], None],
    pause: Callable[[], bool],
) -> None:
    """Sweep until the plan is done or ``pause()`` is true. It pauses between draws only."""
    while chain.sweeps < plan.sweeps and not pause():
        if chain.sweeps < plan.tune:
            transition(sweep, chain, tune=True)
            continue
        started, stats = time.perf_counter(), []
        for _ in range(plan.thin):
            outcome, row_stats = transition(sweep, chain, tune=False)
            stats.append(row_stats)
        merged = merge_stats(stats)
        merged["joint_logp"] = sum(sweep.log_densities(outcome).values())
        merged["sweep_seconds"] = (time.perf_counter() - started) / plan.thin
        named = {STAT + name: value for name, value in merged.items()}
        values = sweep.frame.canonical(chain.values)
        keep(plan.draws_after(chain.sweeps) - 1, values | sweep.derived(outcome) | named)


def advance_elsewhere(
    model: bytes, chain: Chain, plan: Plan, threads: int, seconds: float
) -> tuple[Chain, dict[int, Record], float]:
    """Sweep for some seconds on an executor. It changes no argument, so it is safe to retry.

    ``model`` is the pickled schema. Returns the chain, its draws, and the seconds of setting up.
    """
    started, first = time.monotonic(), chain.sweeps
    chain, records = copy.deepcopy(chain), {}  # type: ignore[var-annotated]
    sweep = Sweep(cloudpickle.loads(model), None, plan.proposal, threads)
    ready = time.monotonic()

    def pause() -> bool:
        return chain.sweeps > first and time.monotonic() > ready + seconds

    advance(sweep, chain, plan, records.__setitem__, pause)
    return chain, records, ready - started
