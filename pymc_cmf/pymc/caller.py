"""What a function of PyMC was asked for, where it does not pass that on."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any


def variables_of_call(module: str, function: str) -> Mapping[str, Any]:
    """The local variables of the call to that function which this runs in, if there is one."""
    frame = inspect.currentframe()
    while frame is not None:
        if (frame.f_globals.get("__name__"), frame.f_code.co_name) == (module, function):
            return frame.f_locals
        frame = frame.f_back
    return {}
