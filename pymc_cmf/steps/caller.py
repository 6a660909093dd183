"""What `pm.sample` was asked for. PyMC tells a step neither its traces nor its NUTS sampler."""

from __future__ import annotations

import inspect
from typing import Any

from pymc.backends.ndarray import NDArray

from pymc_cmf.runs.capacity import available_memory, require_room


def sample_variable(name: str) -> Any:
    """A variable of the call to `pm.sample` that this runs in, or None."""
    frame = inspect.currentframe()
    while frame is not None:
        if (frame.f_globals.get("__name__"), frame.f_code.co_name) == (
            "pymc.sampling.mcmc",
            "sample",
        ):
            return frame.f_locals.get(name)
        frame = frame.f_back
    return None


def require_room_for_traces() -> None:
    """Refuse traces that will not fit. They are allocated, but take no memory until filled."""
    traces = [each for each in sample_variable("traces") or () if isinstance(each, NDArray)]
    if draws := sum(each.draws - len(each) for each in traces):
        size = sum(array[0].nbytes for array in traces[0].samples.values())
        cure = (
            "That counts the tuning draws. Ask for fewer, pass var_names= or a ZarrTrace, or use "
            "fit(), which thins and can write draws to disk."
        )
        require_room(draws, size, available_memory(), "memory", cure)
