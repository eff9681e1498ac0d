"""Atomic writing, which never leaves half a file where a whole one was."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mixedfem.runtime.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file, which replaces `path` if the block ends without an error."""
    temporary = path.parent / f".{path.name[:100]}.{os.getpid()}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as file:
            yield file
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        _remove(temporary)


@contextmanager
def locked(lock: Path, refusal: str) -> Iterator[None]:
    """Hold a lock file, which the operating system releases if the process is killed. Refuse if another has it."""
    from filelock import FileLock, Timeout

    with ExitStack() as stack:
        try:
            held = FileLock(lock, timeout=0).acquire()
        except Timeout:
            raise InputError(refusal) from None
        except (OSError, NotImplementedError):  # some network file systems have no locks
            pass
        else:
            stack.callback(_remove, lock)
            stack.enter_context(held)
        yield


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="replace"))


def require_writable(folder: Path) -> None:
    """Refuse a folder that cannot be written in, so that this is known before any work is done."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror or error}") from error
