"""One chain, advanced a segment at a time."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable

import cloudpickle

from pymc_cmf.kernels.threads import serial_blas
from pymc_cmf.posterior.runs import STAT, Plan, Record
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.transition import Chain, merge_stats, transition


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
