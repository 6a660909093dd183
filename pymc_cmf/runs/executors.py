"""Run tasks on the user's executor, and turn a lost worker into a clear error."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any

import cloudpickle


def as_executor(executor: Any) -> Executor:
    """Accept any `concurrent.futures` executor, or a Dask client."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise ValueError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    return executor


def _call_pickled(payload: bytes) -> bytes:
    function, arguments = cloudpickle.loads(payload)
    return cloudpickle.dumps(function(*arguments))


def _lost_worker(error: BaseException) -> RuntimeError:
    return RuntimeError(
        f"A worker died or its task was cancelled ({type(error).__name__}: {error}). It may have "
        "run out of memory. Start a new executor and run again; fit(checkpoint=...) resumes."
    )


def submit(executor: Executor, function: Callable[..., Any], *arguments: Any) -> Future[bytes]:
    """Sent with cloudpickle, so that a family made of lambdas reaches any kind of worker."""
    try:
        return executor.submit(_call_pickled, cloudpickle.dumps((function, arguments)))
    except BrokenExecutor as error:
        raise _lost_worker(error) from error


def result_of(future: Future[bytes]) -> Any:
    try:
        return cloudpickle.loads(future.result())
    except Exception as error:
        # Dask retries a task a few times, and then raises KilledWorker.
        if (
            isinstance(error, BrokenExecutor | CancelledError)
            or type(error).__name__ == "KilledWorker"
        ):
            raise _lost_worker(error) from error
        raise
