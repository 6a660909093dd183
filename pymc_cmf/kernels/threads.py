"""Threads within a chain. numba's own would kill forked chains, so kernels run on a pool."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


_blas_users: list[None] = []
_blas_limit = ExitStack()
_blas_turn = threading.Lock()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread: its matrices are small, and its sums would vary with threads.

    The limit is process-wide, so the last of several threads to leave lifts it.
    """
    with _blas_turn:
        if not _blas_users:
            _blas_limit.enter_context(_blas().limit(limits=1))
        _blas_users.append(None)
    try:
        yield
    finally:
        with _blas_turn:
            _blas_users.pop()
            if not _blas_users:
                _blas_limit.close()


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

    def map(
        self,
        task: Callable[[int, Any], Any],
        pieces: Sequence[Any],
        prepare: Callable[[Any], Any] = lambda piece: piece,
    ) -> list[Any]:
        """``task(member, prepare(piece))`` for each piece. No two threads are the same member.

        Pieces are prepared one at a time and in order, so ``prepare`` may draw random numbers.
        """
        if self.size == 1 or len(pieces) <= 1:
            return [task(0, prepare(piece)) for piece in pieces]
        if self._pool is None or self._process != os.getpid():  # threads do not survive a fork
            self._pool, self._process = ThreadPoolExecutor(self.size - 1), os.getpid()
        results: list[Any] = [None] * len(pieces)
        queue, turn = enumerate(map(prepare, pieces)), threading.Lock()

        def take() -> tuple[int, Any] | None:
            with turn:
                return next(queue, None)

        def drain(member: int) -> None:
            for number, piece in iter(take, None):
                results[number] = task(member, piece)

        others = [self._pool.submit(drain, member) for member in range(1, self.size)]
        drain(0)
        for other in others:
            other.result()
        return results
