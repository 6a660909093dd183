"""Run tasks on the user's executor, and turn a lost worker into a clear error."""

from __future__ import annotations

import threading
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

# Long enough for a cluster to replace its workers.
NO_WORKER_SECONDS = 300.0


class _DaskExecutor(Executor):
    """Dask waits for a worker for ever. This cancels the tasks when none comes."""

    def __init__(self, client: Any) -> None:
        self._client, self._executor = client, client.get_executor(pure=False)
        self._pending: set[Future[Any]] = set()
        self._lock, self._watching = threading.Lock(), False

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        future = self._executor.submit(function, *arguments, **keywords)
        with self._lock:
            self._pending.add(future)
            if not self._watching:
                self._watching = True
                threading.Thread(target=self._watch, daemon=True).start()
        future.add_done_callback(self._forget)
        return future

    def _forget(self, future: Future[Any]) -> None:
        with self._lock:
            self._pending.discard(future)

    def _watch(self) -> None:
        last_seen = time.monotonic()
        while True:
            time.sleep(min(1.0, NO_WORKER_SECONDS / 4))
            with self._lock:
                pending = list(self._pending)
                if not pending:
                    self._watching = False
                    return
            with suppress(Exception):  # A scheduler that cannot be asked has no workers to offer.
                if self._client.nthreads():
                    last_seen = time.monotonic()
            if time.monotonic() - last_seen > NO_WORKER_SECONDS:
                for future in pending:
                    future.cancel()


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
        cause = f"as it is when a Dask cluster has had no worker for {NO_WORKER_SECONDS:g} s"
    return RuntimeError(
        f"A worker died or its task was cancelled ({cause}). It may have run out of memory. "
        "Start a new executor and run again; fit(checkpoint=...) resumes."
    )


def submit(executor: Executor, function: Callable[..., Any], *arguments: Any) -> Future[bytes]:
    """Sent with cloudpickle, so that a family made of lambdas reaches any kind of worker."""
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


def finished(futures: Collection[Future[Any]]) -> list[Future[Any]]:
    """Those that end within a moment. `wait` overlooks one that was cancelled before it began."""
    wait(futures, timeout=0.2, return_when=FIRST_COMPLETED)
    return [each for each in futures if each.done()]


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
            for future in finished(running):
                yield running.pop(future), result_of(future)
    finally:
        for future in running:
            future.cancel()
