"""Postponing Ctrl-C and SIGTERM until a moment at which the work so far is consistent."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_pending: list[int] = []


@contextmanager
def postponed() -> Iterator[None]:
    """Deliver the signals that Python handles only when the block has ended. Blocks may be nested."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    numbers = [number for number in (signal.SIGINT, signal.SIGTERM) if callable(signal.getsignal(number))]
    handlers = {number: signal.signal(number, lambda number, _: _pending.append(number)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        arrived = _pending.copy()
        _pending.clear()
    if arrived:
        signal.raise_signal(arrived[0])


def pending() -> list[int]:
    """Return the signals that have been postponed so far."""
    return _pending.copy()
