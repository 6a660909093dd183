"""Refuse a trace that cannot fit, before any of it is sampled."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from pathlib import Path

from pymc_cmf.runs.chain import record_layout
from pymc_cmf.schema.schema import Schema

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TraceTooLargeError(ValueError, MemoryError):
    """The draws that were asked for do not fit."""


def bytes_per_draw(schema: Schema) -> int:
    return 8 * sum(math.prod(shape) for shape, _ in record_layout(schema).values())


def available_memory() -> float:
    """In bytes, or infinity where the system does not say."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, IndexError):
        limits.append(
            1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
        )
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_room(schema: Schema, draws: int, room: float, place: str, cure: str) -> None:
    """``draws`` counts over all chains. A tenth of the room is left for everything else."""
    each = bytes_per_draw(schema)
    if draws * each > 0.9 * room:
        raise TraceTooLargeError(
            f"{draws:,} draws of {each / 1e6:,.2f} MB need {draws * each / 1e9:,.1f} GB, but "
            f"{place} has {room / 1e9:,.1f} GB free: room for {int(0.9 * room / each):,} over all "
            f"chains. {cure}"
        )
