"""Clocks and memory readings, shared by every tool's jobs."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np


@dataclass
class Stopwatch:
    """Wall and CPU seconds spent inside a ``with`` block."""

    seconds: float = 0.0
    cpu_seconds: float = 0.0

    def __enter__(self) -> "Stopwatch":
        self._start = time.perf_counter(), time.process_time()
        return self

    def __exit__(self, *exception: object) -> None:
        self.seconds = time.perf_counter() - self._start[0]
        self.cpu_seconds = time.process_time() - self._start[1]


def memory_bytes(field: str = "VmHWM") -> float:
    """Read this process's peak (VmHWM) or present (VmRSS) resident memory. Linux only."""
    # getrusage would not do: a child inherits its parent's peak.
    status = Path("/proc/self/status")
    match = re.search(rf"{field}:\s+(\d+) kB", status.read_text()) if status.exists() else None
    return 1024.0 * int(match[1]) if match else float("nan")


@dataclass(frozen=True)
class Run:
    """A finished chain of any tool.

    ``draws(cells)`` maps positions in the test set to expected values of shape (draw, cell).
    It is called after the clock has stopped, so no tool pays for reading its draws back.
    """

    watch: Stopwatch
    sweep_seconds: float
    seconds_per_draw: np.ndarray
    draws: Callable[[np.ndarray], np.ndarray]
    peak_bytes: float = field(default_factory=memory_bytes)
