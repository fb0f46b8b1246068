"""Ctrl-C as a request to stop after the current iteration."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from gpucpd.cli import console


@contextmanager
def deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Give a function that tells whether Ctrl-C was pressed. A second press raises as usual."""
    pressed = False

    def on_interrupt(*_: object) -> None:
        nonlocal pressed
        if pressed:
            raise KeyboardInterrupt
        pressed = True
        with suppress(RuntimeError):  # the signal came in the middle of another write
            console.note("stopping to save the best model so far; Ctrl-C again aborts")

    if threading.current_thread() is not threading.main_thread():  # which alone gets signals
        yield lambda: False
        return
    previous = signal.signal(signal.SIGINT, on_interrupt)
    try:
        yield lambda: pressed
    finally:
        signal.signal(signal.SIGINT, previous)
