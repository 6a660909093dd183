"""All that this package takes from PyMC where PyMC has no extension point.

Importing it changes nothing. ``test_pymc_internals.py`` fails when PyMC moves any of this.
"""

from __future__ import annotations

import inspect
import multiprocessing
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

from pymc.backends import arviz as converter
from pymc.backends.ndarray import NDArray


def _variables_of_call(module: str, function: str) -> Mapping[str, Any]:
    """The local variables of the call to that function which this runs in, if there is one."""
    frame = inspect.currentframe()
    while frame is not None:
        if (frame.f_globals.get("__name__"), frame.f_code.co_name) == (module, function):
            return frame.f_locals
        frame = frame.f_back
    return {}


def wants_external_nuts() -> bool:
    """Whether `pm.sample` was given a ``nuts_sampler`` that must have the whole model."""
    call = _variables_of_call("pymc.sampling.mcmc", "sample")
    return call.get("nuts_sampler") not in (None, "pymc")


def unfilled_draws() -> tuple[int, int]:
    """The draws that `pm.sample` has yet to keep in memory, and the bytes of each."""
    traces = _variables_of_call("pymc.sampling.mcmc", "sample").get("traces") or ()
    held = [each for each in traces if isinstance(each, NDArray)]
    size = sum(array[0].nbytes for each in held[:1] for array in each.samples.values())
    return sum(each.draws - len(each) for each in held), size


def in_parallel_chain() -> bool:
    """Whether this process is one of `pm.sample`'s workers."""
    return multiprocessing.current_process().name.startswith("worker_chain")


def predictive_inputs() -> tuple[Any, Any, Any]:
    """The trace, observed data and draw of `pm.sample_posterior_predictive`, at its first draw.

    PyMC hands a model the values of one draw alone. At later draws all three are None.
    """
    call = _variables_of_call("pymc.sampling.forward", "sample_posterior_predictive")
    first = call if call.get("idx") == 0 else {}
    return first.get("trace"), first.get("observed_data"), first.get("param")


def wrap_dataset_maker(around: Callable[..., Any]) -> None:
    """Have PyMC make its datasets by ``around(previous maker, *arguments, **options)``.

    Other libraries' wrappers stay in the chain, whether they come earlier or later.
    """
    previous = converter.dict_to_dataset

    def is_ours(function: Any) -> bool:
        return getattr(function, "pymc_cmf_wrapper", False)

    if is_ours(inspect.unwrap(previous, stop=is_ours)):
        return

    @wraps(previous)
    def make(*arguments: Any, **options: Any) -> Any:
        outermost = converter.dict_to_dataset
        try:
            return around(previous, *arguments, **options)
        finally:  # PyMC 6 starts with a stand-in, which overwrites the whole chain when called
            converter.dict_to_dataset = outermost

    vars(make)["pymc_cmf_wrapper"] = True
    converter.dict_to_dataset = make
