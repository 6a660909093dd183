"""Advance all chains in turn, on local threads or on an executor, until done or interrupted."""

from __future__ import annotations

import itertools
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
from rich.progress import MofNCompleteColumn, Progress, TimeRemainingColumn

from pymc_cmf.data.messages import warn
from pymc_cmf.inference.chain import advance, advance_elsewhere
from pymc_cmf.inference.cluster import check_client, sharded_sweep
from pymc_cmf.inference.executors import as_executor, finished, result_of, submit
from pymc_cmf.io.signals import instead_of_stopping
from pymc_cmf.io.stores import Checkpoint, MemoryStore
from pymc_cmf.kernels.threads import serial_blas, usable_cores
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import whole_number
from pymc_cmf.posterior.runs import Plan, Run
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.transition import Chain, init

_SEGMENT_SECONDS = 1.0
# A segment lasts at least this many times as long as saving it, or setting it up elsewhere, takes.
_SEGMENT_PER_SAVE = 20
_BYTES_PER_SECOND = 1e8  # what a network is taken to carry
_SMALL_SWEEP = 700_000  # cells times the rank, or their like
_TRIAL_TUNE, _TRIAL_DRAWS = 32, 8  # by then the fit shows which starts lead to poor modes
_UNTUNED = "Interrupted before every chain had finished tuning."


@dataclass(frozen=True)
class Workers:
    """Where chains run. None of this changes the draws."""

    cores: int
    threads: int
    executor: Executor | None
    progressbar: bool
    client: Any = None  # of Dask, if each chain is spread over so many shards
    shards: int = 0
    cores_given: bool = True

    @classmethod
    def choose(
        cls,
        chains: int,
        cores: int | None,
        threads: int,
        executor: Any,
        progressbar: bool,
        shards: int | None = None,
    ) -> Workers:
        threads, usable = whole_number("threads", threads, 1), usable_cores()
        if shards is not None:
            check_client(executor, shards := whole_number("shards", shards, 1))
            return cls(1, threads, None, progressbar, executor, shards)
        if executor is not None:
            return cls(1, threads, as_executor(executor), progressbar)
        given = cores is not None
        cores = whole_number("cores", cores, 1) if given else max(usable // threads, 1)
        cores = min(cores, chains, usable)
        threads = min(threads, max(usable // cores, 1))
        return cls(cores, threads, None, progressbar, cores_given=given)

    def for_model(self, schema: Schema) -> Workers:
        """Small sweeps are mostly Python. On two threads they would take over twice as long."""
        return replace(self, cores=1) if is_small(schema) and not self.cores_given else self


def is_small(schema: Schema) -> bool:
    """Whether a sweep's fixed costs outweigh its arithmetic."""
    rows = sum(part.count * part.width for part in schema.parts)
    weights = sum(len(p.features.names) * p.width for p in schema.parts if p.features)
    cells = sum(each.count * (1 if each.is_normal else 3) for each in schema.relations.values())
    return cells * schema.rank + 10 * (rows + weights) < _SMALL_SWEEP


def sample(
    schema: Schema,
    run: Run,
    workers: Workers,
    checkpoint: Any = None,
    earlier: Mapping[str, np.ndarray] | None = None,
    spare: dict[str, np.ndarray] | None = None,
    rivals: int = 0,
) -> tuple[dict[str, np.ndarray], Run]:
    """Advance the run's chains. Returns the records as (chain, draw, ...), and the run after.

    ``earlier`` holds the records that the chains have made already, apart from their surplus.
    Without a checkpoint, the records are written over ``spare`` if it is given. A chain that has
    not begun is first compared with so many ``rivals``.
    """
    plan, chains = run.plan, run.chains
    room = replace(plan, draws=max(plan.draws, *(plan.draws_after(c.sweeps) for c in chains)))
    with ExitStack() as stack:
        store: MemoryStore | Checkpoint
        if checkpoint is None:
            store = MemoryStore(schema, room.draws, len(chains), spare)
        else:
            store = Checkpoint(checkpoint, schema, room, len(chains), stack)
            store.identify(run.seed, chains)
            run = replace(run, chains=store.resume(chains))
        for number, chain in enumerate(chains):
            if rivals and run.chains[number] is chain:
                run.chains[number] = _best_start(schema, run, chain, rivals, workers)
            if earlier and run.chains[number] is chain:
                own = {name: array[number] for name, array in earlier.items()}
                blocks = own, *run.surplus[number : number + 1]
                rows = (zip(*(each[name] for name in own), strict=True) for each in blocks)
                for draw, row in enumerate(itertools.chain(*rows)):
                    store.keep(number, draw, dict(zip(own, row, strict=True)))
        interrupted = _Driver(schema, run, workers.for_model(schema), store).drive("Sweeps")
        return _gather(store, replace(run, interrupted=interrupted))


def _best_start(schema: Schema, run: Run, chain: Chain, rivals: int, workers: Workers) -> Chain:
    """Of this chain and some new ones, the one that fits best after a few sweeps."""
    assert chain.rng is not None
    chains = [chain, *(init(schema, rng) for rng in chain.rng.spawn(rivals))]
    plan = replace(run.plan, tune=_TRIAL_TUNE, draws=_TRIAL_DRAWS)
    store, workers = MemoryStore(schema, plan.draws, len(chains)), workers.for_model(schema)
    if _Driver(schema, Run(plan, run.seed, chains), workers, store).drive("Trying starts"):
        raise KeyboardInterrupt(_UNTUNED)
    relations, arrays = schema.relations.values(), store.arrays()
    loglik = sum(each.weight * arrays[each.named("loglik")] for each in relations)
    return chains[np.mean(loglik, axis=1).argmax()]


def _gather(store: MemoryStore | Checkpoint, run: Run) -> tuple[dict[str, np.ndarray], Run]:
    """The draws that every chain has reached."""
    plan, arrays = run.plan, store.arrays()
    made = [plan.draws_after(chain.sweeps) for chain in run.chains]
    draws = min(*made, plan.draws)
    if draws == 0:
        raise KeyboardInterrupt(_UNTUNED)
    surplus = []
    if max(made) > draws:
        surplus = [
            {name: np.array(array[number, draws:stop]) for name, array in arrays.items()}
            for number, stop in enumerate(made)
        ]
    if max(*made, plan.draws) > draws:
        arrays = store.shortened(draws)
    if run.interrupted:
        warn(f"Interrupted: returning the first {draws} of {plan.draws} draws of each chain.")
    return arrays, replace(run, plan=replace(plan, draws=draws), surplus=surplus)


def whole_seed(random_seed: int | np.random.Generator | None) -> int:
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**62))
    return whole_number("random_seed", random_seed, 0)


def new_run(schema: Schema, plan: Plan, seed: int, starts: Sequence[Mapping[str, Any]]) -> Run:
    """Start a chain from each of the ``starts``, which hold the values that the user gave."""
    pairs = zip(np.random.default_rng(seed).spawn(len(starts)), starts, strict=True)
    return Run(plan, seed, [init(schema, rng, given) for rng, given in pairs])


class _Driver:
    """Runs the chains off the main thread, so that Ctrl-C cannot land in the middle of a sweep."""

    def __init__(
        self, schema: Schema, run: Run, workers: Workers, store: MemoryStore | Checkpoint
    ) -> None:
        self._schema, self._plan, self._chains = schema, run.plan, run.chains
        self._workers, self._store = workers, store
        self._stop = threading.Event()
        self._interrupted = False
        self._seconds = _SEGMENT_SECONDS
        self._idle: list[Sweep] = []
        self._pickled = b"" if workers.executor is None else cloudpickle.dumps(schema)

    def drive(self, label: str) -> bool:
        """Run until the plan is done, and return whether the user interrupted it."""
        workers, plan = self._workers, self._plan
        columns = (
            *Progress.get_default_columns()[:2],
            MofNCompleteColumn(),
            TimeRemainingColumn(elapsed_when_finished=True),
        )
        with ExitStack() as stack:
            if workers.executor is None:
                stack.enter_context(serial_blas())
                self._idle = [self._new_sweep(stack) for _ in range(workers.cores)]
            stack.enter_context(instead_of_stopping(self._interrupt))
            pool = stack.enter_context(ThreadPoolExecutor(workers.cores))
            stack.callback(self._stop.set)
            progress = Progress(*columns, disable=not workers.progressbar)
            bar = progress.add_task(
                f"Longer (thin={plan.thin})" if plan.carried else label,
                total=len(self._chains) * plan.sweeps,
            )
            if workers.progressbar:
                stack.enter_context(progress)
            with suppress(KeyboardInterrupt):  # from a worker, or from the user's own handler
                self._loop(pool, partial(progress.update, bar))
                return self._interrupted
        return True

    def _new_sweep(self, stack: ExitStack) -> Sweep:
        workers, proposal = self._workers, self._plan.proposal
        if not workers.shards:
            return Sweep(self._schema, None, proposal, workers.threads)
        if proposal != "leapfrog":
            raise ValueError(f"proposal={proposal!r} cannot be sharded. Leave one of them out.")
        places = workers.client, workers.shards, workers.threads
        return stack.enter_context(sharded_sweep(self._schema, *places))

    def _interrupt(self) -> None:
        """The first Ctrl-C only sets a flag: raised at random, it could leave a lock held."""
        if self._interrupted:
            raise KeyboardInterrupt
        self._interrupted = True

    def _loop(self, pool: Executor, show: Callable[..., None]) -> None:
        running: dict[Future[Any], int] = {}
        waiting = list(range(len(self._chains)))
        try:
            while (waiting or running) and not self._interrupted:
                for number in waiting:
                    if self._chains[number].sweeps < self._plan.sweeps:
                        running[self._submit(pool, number)] = number
                done = finished(self._workers.executor, running)
                waiting = [self._collect(each, running.pop(each)) for each in done]
                show(completed=sum(chain.sweeps for chain in self._chains))
        finally:
            for future in running:
                future.cancel()

    def _submit(self, pool: Executor, number: int) -> Future[Any]:
        workers, plan, chain = self._workers, self._plan, self._chains[number]
        if workers.executor is None:
            return pool.submit(self._segment, number)
        arguments = self._pickled, chain, plan, workers.threads, self._seconds
        return submit(workers.executor, advance_elsewhere, *arguments)

    def _collect(self, future: Future[Any], number: int) -> int:
        if self._workers.executor is None:
            future.result()
            return number
        started = time.monotonic()
        chain, records, setting_up = result_of(future)
        for draw, record in records.items():
            self._store.keep(number, draw, record)
        self._chains[number] = chain
        self._store.save(number, chain)
        cost = setting_up + len(self._pickled) / _BYTES_PER_SECOND + time.monotonic() - started
        # Segments at most double, since a worker's first setting up also compiles.
        self._seconds = min(max(_SEGMENT_SECONDS, _SEGMENT_PER_SAVE * cost), 2 * self._seconds)
        return number

    def _segment(self, number: int) -> None:
        chain, deadline = self._chains[number], time.monotonic() + self._seconds

        def pause() -> bool:
            return self._interrupted or self._stop.is_set() or time.monotonic() > deadline

        sweep = self._idle.pop()
        try:
            with sweep.serving(chain.tuning):
                advance(sweep, chain, self._plan, partial(self._store.keep, number), pause)
        finally:
            self._idle.append(sweep)
        saving = time.monotonic()
        self._store.save(number, chain)
        self._seconds = max(_SEGMENT_SECONDS, _SEGMENT_PER_SAVE * (time.monotonic() - saving))
