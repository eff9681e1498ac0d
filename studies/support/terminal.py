"""The options and the error handling that all commands share. Nothing heavy is imported here, so `--help` is quick."""

import argparse
import json
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

from studies.support import status


def add_output_options(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"where files are written (default: {default})")
    parser.add_argument("--json", action="store_true", help="print one JSON object instead of text")


def add_size_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--quick", action="store_true", help="coarse meshes only")
    group.add_argument("--full", action="store_true", help="add the finest meshes")


def guarded(command: Callable[[], int], *, parallel: bool = False) -> int:
    """Run a command. A refusal is one message and exit status 2; a warning is one line.

    Under mpiexec the first rank speaks for all. The status is its alone too: a launcher that saw another fail first
    might stop it before it had spoken.
    """
    status.begin()
    from mixedfem import InputError
    from mixedfem.parallel.launch import place

    def refuse() -> int:
        raise InputError("only `mixedfem run` can be shared between MPI ranks; start this command without mpiexec")

    def on_the_first_rank() -> int:
        return command() if place().size == 1 or parallel else refuse()

    with warnings.catch_warnings(action="ignore"):
        rank = place().rank
    if not rank:
        return _reported(on_the_first_rank)
    if parallel:
        with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere), redirect_stderr(nowhere):
            _reported(command)
    return 0


def _reported(command: Callable[[], int]) -> int:
    from mixedfem import InputError, SolveError

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    said = set()

    def say_once(message: object, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings(), _terminated_like_ctrl_c():
            warnings.showwarning = say_once
            code = command()
        sys.stdout.flush()
        return code
    except (InputError, SolveError) as error:
        print(f"error: {error}", file=sys.stderr)
    except MemoryError:
        print("error: there is not enough memory for this job", file=sys.stderr)
    except KeyboardInterrupt as interrupt:
        print("interrupted", file=sys.stderr)
        return 128 + (signal.SIGTERM if signal.SIGTERM in interrupt.args else signal.SIGINT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 2


@contextmanager
def _terminated_like_ctrl_c() -> Iterator[None]:
    """Turn the SIGTERM with which a scheduler ends a job into a KeyboardInterrupt, so that the work so far is kept."""

    def interrupt(number: int, _: object) -> None:
        raise KeyboardInterrupt(number)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


def print_json(content: Any) -> None:
    def plain(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not abs(value) < float("inf") else value

    print(json.dumps(plain(content), indent=1))
