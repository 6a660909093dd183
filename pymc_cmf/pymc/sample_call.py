"""What `pm.sample` was asked for. PyMC tells a step neither its traces nor its NUTS sampler."""

from __future__ import annotations

from typing import Any

from pymc.backends.ndarray import NDArray

from pymc_cmf.inference.capacity import available_memory, require_room
from pymc_cmf.pymc.caller import variables_of_call


def sample_variable(name: str) -> Any:
    """A variable of the call to `pm.sample` that this runs in, or None."""
    return variables_of_call("pymc.sampling.mcmc", "sample").get(name)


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
