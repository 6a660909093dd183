"""Python functions that kernels call back.

An exception cannot pass through a kernel: ctypes would print it and carry on. So it is kept, and
raised when the kernel has returned.
"""

from __future__ import annotations

import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class _Kept(threading.local):
    error: BaseException | None = None


_kept = _Kept()


def keeping_errors(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a callback. From its first error until the kernel returns, it only gives NaN."""

    def call(*arguments: Any) -> Any:
        if _kept.error is None:
            try:
                return function(*arguments)
            except BaseException as error:
                _kept.error = error
        return math.nan

    return call


@contextmanager
def raising_kept_errors() -> Iterator[None]:
    """Goes around a kernel that may call back."""
    # Ctrl-C can also surface as a callback is entered, outside its `try`, so wrap the handlers.
    on_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if on_main_thread else ()
    handlers = {n: handler for n in numbers if callable(handler := signal.getsignal(n))}
    try:
        for number, handler in handlers.items():
            signal.signal(number, keeping_errors(handler))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        error, _kept.error = _kept.error, None
        if error is not None:
            raise error
