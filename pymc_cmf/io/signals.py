"""Let Ctrl-C and SIGTERM stop work at a safe point."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_DEFAULTS: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


@contextmanager
def instead_of_stopping(action: Callable[[], None]) -> Iterator[None]:
    """Call ``action`` on either signal. SIGTERM then exits afterwards. Users' own handlers stay."""
    on_main_thread, process, caught = (
        threading.current_thread() is threading.main_thread(),
        os.getpid(),
        [],
    )

    def handle(number: int, frame: Any) -> None:
        if number == signal.SIGTERM and os.getpid() != process:  # a worker that was forked since
            os._exit(128 + number)
        caught.append(number)
        action()

    taken = [n for n, usual in _DEFAULTS.items() if on_main_thread and signal.getsignal(n) is usual]
    for number in taken:
        signal.signal(number, handle)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, _DEFAULTS[number])
        if signal.SIGTERM in caught:
            raise SystemExit(128 + signal.SIGTERM)
