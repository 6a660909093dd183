"""Refuse a trace that cannot fit, before any of it is sampled."""

from __future__ import annotations

import math
import os
import re
from contextlib import suppress
from pathlib import Path

from pymc_cmf.model.schema import Schema
from pymc_cmf.posterior.runs import record_layout

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# By controller, for cgroups v2 and v1: the file of the limit, and the field of memory in use.
_CGROUP_NAMES = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}


class TraceTooLargeError(ValueError, MemoryError):
    """The draws that were asked for do not fit."""


def bytes_per_draw(schema: Schema) -> int:
    return 8 * sum(math.prod(shape) for shape, _ in record_layout(schema).values())


def _number(path: Path, after: str = "", otherwise: float = math.inf) -> float:
    """The number that follows some words at the start of a line of a system file."""
    with suppress(OSError):
        if found := re.search(rf"^{after}\s*(\d+)", path.read_text(), re.MULTILINE):
            return int(found[1])
    return otherwise


def address_space() -> float:
    """The bytes that ``ulimit -v`` leaves."""
    used = 1024 * _number(_PROC / "self/status", "VmSize:", 0)
    return _number(_PROC / "self/limits", "Max address space") - used


def available_memory() -> float:
    """Return the bytes that this process may still use, or infinity if the system does not say."""
    limits = [address_space(), 1024 * _number(_PROC / "meminfo", "MemAvailable:")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError):
        groups = re.findall(
            r"^\d+:(|memory):/(.*)", (_PROC / "self/cgroup").read_text(), re.MULTILINE
        )
        for controller, own in groups:
            limit, used = _CGROUP_NAMES[controller]
            # A job scheduler sets its limit on a group above the process's own.
            for folder in (_CGROUPS / controller / each for each in (own, *Path(own).parents)):
                limits.append(_number(folder / limit) - _number(folder / "memory.stat", used, 0))
    return max(min(limits), 0)


def require_room(draws: int, each: float, room: float, place: str, cure: str) -> None:
    """Refuse ``draws`` of ``each`` bytes if they would take over nine tenths of the room."""
    if draws * each > 0.9 * room:
        raise TraceTooLargeError(
            f"{draws:,} draws of {each / 1e6:,.2f} MB need {draws * each / 1e9:,.1f} GB, but "
            f"{place} has {room / 1e9:,.1f} GB free: room for {int(0.9 * room / each):,} over all "
            f"chains. {cure}"
        )
