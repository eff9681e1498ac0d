"""The communicator of an MPI job, in which an error on one rank never leaves the others waiting.

Every message is, or begins with, one and the same allgather. A rank that has failed makes that allgather too, with
its error in place of its data, so that the others hear of it wherever they have got to.
"""

import atexit
import sys
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from os import PathLike
from typing import Any

import numpy as np

from mixedfem.runtime.communicator import Communicator, Item
from mixedfem.runtime.errors import InputError, SolveError

_PATIENCE = 10
"""The seconds that a rank which failed inside PETSc waits to see whether all ranks did."""


class _FailedElsewhere(BaseException):
    """An error of another rank. It passes every handler on its way to the nearest `synchronised` block."""

    def __init__(self, failure: BaseException) -> None:
        self.failure = failure


class MpiCommunicator(Communicator):
    uses_petsc = True

    def __init__(self, world: Any, petsc_error: type[Exception]) -> None:
        from mpi4py.util import pkl5

        self.rank = world.rank
        self.size = world.size
        self._petsc_error = petsc_error
        self._messages = pkl5.Intracomm(world.Dup())  # it sends messages of over 2 GiB in pieces
        self._alarms = world.Dup()
        self._guards = 0
        self._known_to_all: BaseException | None = None
        self._is_in_petsc = False
        atexit.register(self._leave)

    def allgather(self, item: Item) -> list[Item]:
        news = self._messages.allgather((None, item))
        for failure, _ in news:
            if failure is not None:
                raise _FailedElsewhere(failure) if self._guards else failure
        return [item for _, item in news]

    def alltoall(self, messages: Sequence[Item]) -> list[Item]:
        """Send one message to each rank, and return one from each."""
        with self.in_petsc():
            return list(self._messages.alltoall(messages))

    @contextmanager
    def synchronised(self, *task: object) -> Iterator[None]:
        self._guards += 1
        try:
            fingerprint = list(map(_fingerprint, task))
            if any(other != fingerprint for other in self.allgather(fingerprint)):
                raise InputError("the ranks differ in what they ask for: all must make the same calls on the same data")
            self._collect_garbage()
            yield
            self.allgather(None)
        except _FailedElsewhere as heard:
            self._known_to_all = heard.failure
            raise heard.failure from None
        except BaseException as error:
            if self._known_to_all is not None and self._known_to_all in (error, error.__cause__):
                raise
            agreed = self._announced(error)
            self._known_to_all = agreed
            raise agreed from agreed.__cause__
        finally:
            self._guards -= 1

    def _collect_garbage(self) -> None:
        """Free the objects that ranks share, such as a finished solver. PETSc does so only when all ranks ask."""
        from petsc4py import PETSc

        PETSc.garbage_cleanup()

    def _announced(self, error: BaseException) -> BaseException:
        """Send an error to the other ranks.

        If several have failed at once, the error of the lowest rank is returned.
        """
        news = self._messages.allgather((self._portable(error), None))
        rank, first = next((rank, failure) for rank, (failure, _) in enumerate(news) if failure is not None)
        return error if rank == self.rank else first

    def on_root(self, work: Callable[[], Item]) -> Item:
        with self.synchronised("the first rank's work"):
            result: Any = None if self.rank else work()
            first: Item = self.allgather(result)[0]
            return first

    @contextmanager
    def in_petsc(self) -> Iterator[None]:
        """Guard calls in which a rank cannot hear of another's error. A rank that fails alone there aborts the job."""
        if self._is_in_petsc:
            yield
            return
        self.allgather(None)
        self._is_in_petsc = True
        try:
            yield
        except BaseException as error:
            self._abort_unless_all_failed(error)
            if isinstance(error, self._petsc_error):
                raise self._portable(error) from error
            raise
        finally:
            self._is_in_petsc = False

    def _abort_unless_all_failed(self, error: BaseException) -> None:
        everyone = self._alarms.Ibarrier()
        deadline = time.monotonic() + _PATIENCE
        while not everyone.Test():
            if time.monotonic() > deadline:
                print(f"error: {self._portable(error)}", file=sys.__stderr__, flush=True)
                self._messages.Abort(2)
            time.sleep(0.01)

    def _portable(self, error: BaseException) -> BaseException:
        """Return an error in a form that can be sent."""
        for kind in (InputError, SolveError, KeyboardInterrupt):
            if isinstance(error, kind):
                return kind(*error.args)
        if not isinstance(error, self._petsc_error):
            return SolveError(f"rank {self.rank} failed: {error!r}")
        cause = error.__cause__
        while isinstance(cause, self._petsc_error) and cause.__cause__ is not None:  # one for each shell on the way
            cause = cause.__cause__
        if cause is not None:
            return SolveError(f"rank {self.rank} failed: {cause!r}")
        lines = [line.partition("] ")[2] for line in str(error).splitlines() if "() at " not in line]
        return SolveError(f"PETSc stopped: {'; '.join(filter(None, lines))}")

    def _leave(self) -> None:
        """Announce that this rank's program has ended, to any rank that still waits for it."""
        from mpi4py import MPI

        gone = SolveError(f"rank {self.rank} has ended, so the others cannot go on: all must make the same calls")
        all_have_left = MPI.Is_finalized()
        while not all_have_left:
            news = self._messages.allgather((gone, True))
            all_have_left = all(failure and has_left for failure, has_left in news)


def _fingerprint(argument: object) -> object:
    """Return the part of an argument that must be equal on all ranks: a name, a number, or the checksum of points."""
    if isinstance(argument, str | int | float | PathLike):
        return str(argument)
    if isinstance(argument, list | tuple | np.ndarray):
        with suppress(TypeError, ValueError):
            return zlib.crc32(np.array(argument, dtype=complex).tobytes())
    return None
