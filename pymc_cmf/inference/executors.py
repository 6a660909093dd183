"""Run tasks on the user's executor, and turn a lost worker into a clear error."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from contextlib import suppress
from typing import Any

import cloudpickle

from pymc_cmf.data.messages import warn

# Long enough for a cluster to replace its workers.
NO_WORKER_SECONDS = 300.0
_PAUSED_SECONDS = 5.0  # a shorter pause is not worth a warning
PAUSED_CURE = "Give the workers more memory, or restart them."


def worker_states(client: Any) -> dict[str, str]:
    """Whether each of a Dask cluster's workers is "busy", "idle" or "paused", by its address."""

    def ask(dask_scheduler: Any) -> dict[str, str]:  # nested, so that it is sent as code
        return {
            address: "paused" if each not in dask_scheduler.running else "idle"
            for address, each in dask_scheduler.workers.items()
        } | {
            address: "busy"
            for address, each in dask_scheduler.workers.items()
            if set(each.executing) - each.long_running
        }

    return client.run_on_scheduler(ask)


class Stall:
    """Dask waits for ever for a worker that is missing or paused. This notices such a wait."""

    def __init__(self, client: Any) -> None:
        self._client, self._warned = client, False
        self.restart()

    def restart(self) -> None:
        self._since = self._asked = time.monotonic()

    def is_hopeless(self) -> bool:
        """Whether no worker has worked for `NO_WORKER_SECONDS`."""
        if time.monotonic() < self._asked + 1:  # the scheduler is asked once a second at most
            return False
        states, self._asked = dict[str, str](), time.monotonic()
        with suppress(Exception):  # A scheduler that cannot be asked has no workers to offer.
            states = worker_states(self._client)
        if "busy" in states.values():
            self.restart()
        waited = time.monotonic() - self._since
        paused = [address for address, state in states.items() if state == "paused"]
        if paused and waited > _PAUSED_SECONDS and not self._warned:
            self._warned = True
            warn(f"Waiting for {paused[0]}, which Dask has paused for its memory. {PAUSED_CURE}")
        return waited > NO_WORKER_SECONDS


class _DaskExecutor(Executor):
    def __init__(self, client: Any) -> None:
        self.stall, self._executor = Stall(client), client.get_executor(pure=False)

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        self.stall.restart()
        return self._executor.submit(function, *arguments, **keywords)


def as_executor(executor: Any) -> Executor:
    """Accept any `concurrent.futures` executor, or a Dask client."""
    if hasattr(executor, "get_executor"):
        return _DaskExecutor(executor)
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise ValueError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    return executor


def _call_pickled(payload: bytes) -> bytes:
    function, arguments = cloudpickle.loads(payload)
    return cloudpickle.dumps(function(*arguments))


def lost_worker(error: BaseException) -> RuntimeError:
    cause = f"{type(error).__name__}: {error}"
    if isinstance(error, CancelledError):
        cause = f"as it is when a Dask cluster has had no worker free for {NO_WORKER_SECONDS:g} s"
    return RuntimeError(
        f"A worker died or its task was cancelled ({cause}). It may have run out of memory. "
        "Start a new executor and run again; fit(checkpoint=...) resumes."
    )


def submit(executor: Executor, function: Callable[..., Any], *arguments: Any) -> Future[bytes]:
    """Submit a call through cloudpickle, so that a family of lambdas reaches any worker."""
    try:
        return executor.submit(_call_pickled, cloudpickle.dumps((function, arguments)))
    except BrokenExecutor as error:
        raise lost_worker(error) from error


def is_loss(error: Exception) -> bool:
    """Whether it tells of a worker that died. Dask retries a task before it gives up."""
    lost = isinstance(error, BrokenExecutor | CancelledError)
    return lost or type(error).__name__ == "KilledWorker"


def result_of(future: Future[bytes]) -> Any:
    try:
        return cloudpickle.loads(future.result())
    except Exception as error:
        if is_loss(error):
            raise lost_worker(error) from error
        raise


def finished(executor: Executor | None, futures: Collection[Future[Any]]) -> list[Future[Any]]:
    """Return the futures that end within a moment, including cancelled ones that `wait` misses."""
    wait(futures, timeout=0.2, return_when=FIRST_COMPLETED)
    done = [each for each in futures if each.done()]
    if isinstance(executor, _DaskExecutor):
        if done:
            executor.stall.restart()
        elif executor.stall.is_hopeless():
            raise lost_worker(CancelledError())
    return done


def run_each(
    executor: Executor | None, function: Callable[[Any], Any], tasks: Iterable[Any]
) -> Iterator[tuple[int, Any]]:
    """Each task's position and result, as they finish. The first error cancels the rest."""
    if executor is None:
        yield from enumerate(map(function, tasks))
        return
    running: dict[Future[bytes], int] = {}
    try:
        for number, task in enumerate(tasks):
            running[submit(executor, function, task)] = number
        while running:
            for future in finished(executor, running):
                yield running.pop(future), result_of(future)
    finally:
        for future in running:
            future.cancel()
