"""Status messages, which a command prints on the error stream once it has kept its user waiting."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

_PATIENCE = 2
"""The seconds after which a user is told what is being done."""
_SMALL = 500
"""A mesh with fewer cells than this is never worth a line in a log."""


@dataclass
class _Command:
    start: float = field(default_factory=time.monotonic)
    is_small: bool = False

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.start


_command = _Command()


def begin() -> None:
    _command.start = time.monotonic()
    _command.is_small = False


def expect(cells: int) -> None:
    _command.is_small = cells < _SMALL


@contextmanager
def doing(what: str) -> Iterator[None]:
    """Report an activity: on a terminal as one line that counts the seconds, and in a log as a line now and then."""
    stream = sys.stderr
    is_a_screen = stream.isatty()
    finished = threading.Event()

    def report() -> None:
        pause = max(0.5, _PATIENCE - _command.seconds) if is_a_screen or not _command.is_small else 30
        line = ""
        while not finished.wait(pause):
            line = f"[{_command.seconds:.0f} s] {what}"
            print(line, end="\r" if is_a_screen else "\n", file=stream, flush=True)
            pause = 1 if is_a_screen else max(5, 2 * pause)
        if is_a_screen and line:
            print(" " * len(line), end="\r", file=stream, flush=True)

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield
    finally:
        finished.set()
        reporter.join()
