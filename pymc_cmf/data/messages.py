"""The wording that errors and warnings about the user's tables share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np


def show(value: Any) -> str:
    """Write a label or a value as the user would type it."""
    return repr(value.item() if isinstance(value, np.generic) else value)


def examples(values: Iterable[Any], limit: int = 3) -> str:
    """List the first few values."""
    first = list(islice(values, limit + 1))
    return ", ".join(map(show, first[:limit])) + (", ..." if len(first) > limit else "")


def suggestion(name: Any, choices: Iterable[Any]) -> str:
    """Return a sentence that proposes the closest choice, or nothing when none is close."""
    by_text = {str(choice).casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), by_text, n=1)
    return f" Did you mean {show(by_text[close[0]])}?" if close else ""


def warn(message: str) -> None:
    """Warn at the line that called into the package, however deep the check is."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pymc_cmf."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
