"""Threads within a chain. numba's own would kill forked chains, so kernels run on a pool."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _Blas:
    """One BLAS library. Its thread count is the process's, as in OpenBLAS, or each thread's."""

    def __init__(self, library: Any) -> None:
        self._get = library.get_num_threads
        # The public setter ignores all threads but the first that used it, while that one lives.
        self._set = getattr(library, "_real_set_num_threads", library.set_num_threads)
        self._shared: bool | None = None
        self._users: list[int] = []  # a thread for each entry that has not left
        self._original: dict[int | None, int] = {}  # by thread, or None for the process

    def _owner(self) -> int | None:
        return None if self._shared else threading.get_ident()

    def limit(self) -> None:
        self._users.append(threading.get_ident())
        if (count := self._get() or 1) == 1:
            return
        if self._shared is None:  # whether a limit that another thread sets shows in this one
            other = threading.Thread(target=self._set, args=(1,))
            other.start()
            other.join()
            self._shared = self._get() == 1
        self._original.setdefault(self._owner(), count)
        self._set(1)

    def release(self) -> None:
        self._users.remove(threading.get_ident())
        owner = self._owner()
        if owner in self._original and not (self._users if self._shared else owner in self._users):
            self._set(self._original.pop(owner))


@cache
def _libraries() -> list[_Blas]:
    return [_Blas(each) for each in ThreadpoolController().select(user_api="blas").lib_controllers]


_blas_turn = threading.Lock()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread: its matrices are small, and its sums would vary with threads.

    Every thread that calls BLAS must enter. The last to leave lifts a process-wide limit.
    """
    with _blas_turn:
        libraries = _libraries()
        for library in libraries:
            library.limit()
    try:
        yield
    finally:
        with _blas_turn:
            for library in libraries:
                library.release()


def balanced_slices(cumulative_cost: np.ndarray, count: int) -> list[slice]:
    """Split items into at most ``count`` runs of about equal cost."""
    if len(cumulative_cost) == 0:
        return []
    shares = cumulative_cost[-1] * np.arange(1, count) / count
    edges = np.unique([0, *np.searchsorted(cumulative_cost, shares), len(cumulative_cost)])
    return [slice(int(start), int(stop)) for start, stop in pairwise(edges)]


class Team:
    """The calling thread and ``size - 1`` others."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._pool: ThreadPoolExecutor | None = None
        self._process = 0

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Team, (self.size,)

    def map(self, task: Callable[[int, Any], Any], pieces: Sequence[Any]) -> list[Any]:
        """``task(member, piece)`` for each piece. No two threads are the same member."""
        if self.size == 1 or len(pieces) <= 1:
            return [task(0, piece) for piece in pieces]
        if self._pool is None or self._process != os.getpid():  # threads do not survive a fork
            self._pool, self._process = ThreadPoolExecutor(self.size - 1), os.getpid()
        results: list[Any] = [None] * len(pieces)
        queue, turn = enumerate(pieces), threading.Lock()

        def take() -> tuple[int, Any] | None:
            with turn:
                return next(queue, None)

        @serial_blas()
        def drain(member: int) -> None:
            for number, piece in iter(take, None):
                results[number] = task(member, piece)

        others = [self._pool.submit(drain, member) for member in range(1, self.size)]
        drain(0)
        for other in others:
            other.result()
        return results
