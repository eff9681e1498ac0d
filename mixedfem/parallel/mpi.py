"""The team of all MPI ranks, in which an error on one never leaves the others waiting.

Every exchange is, or begins with, one and the same gather. A rank that has failed makes that gather too, with its
error in place of its data, so that the others hear of it wherever they have got to.
"""

import atexit
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mixedfem import machine
from mixedfem.errors import InputError, SolveError, doubt
from mixedfem.parallel.team import Item, Team

_PATIENCE = 10
"""Seconds that a rank which failed inside PETSc waits to see whether all did."""


class Place(NamedTuple):
    rank: int
    size: int


def ranks() -> Place:
    """This process among those that MPI joins it to. Tasks that a launcher started, and MPI does not join, are told."""
    started = machine.launched()
    if started < 2:
        return Place(0, 1)
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        remedy = 'To share one case between them, pip install ".[mpi]" in a clone of mixedfem'
    else:
        if MPI.COMM_WORLD.size > 1:
            return Place(MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size)
        remedy = "To share one case between them, start them with the mpiexec of the MPI that mpi4py uses"
    doubt(f"this is one of {started} tasks that MPI does not join, so it runs alone. {remedy}")
    return Place(0, 1)


@cache
def world() -> Team:
    try:
        from mpi4py import MPI
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f'a run under MPI, or on PETSc, needs the extra "mpi" ({str(error).splitlines()[0]}). '
            'In a clone of mixedfem: pip install ".[mpi]". The page docs/parallel.md has the full steps'
        ) from None
    if PETSc.ScalarType is not np.float64:
        raise InputError("PETSc must be built for real numbers in double precision")
    ranks()
    return Ranks(MPI.COMM_WORLD, PETSc.Error)


class Ranks(Team):
    on_petsc = True

    def __init__(self, communicator: Any, petsc_error: type[Exception]) -> None:
        self.rank, self.size, self._petsc_error = communicator.rank, communicator.size, petsc_error
        self._talk, self._alarm = communicator.Dup(), communicator.Dup()
        self._stepping = False
        atexit.register(self._leave)

    def gather(self, own: Item) -> list[Item]:
        news = self._talk.allgather((None, own))
        for failure in (failure for failure, _ in news if failure is not None):
            vars(failure)["heard_as"] = failure.args
            raise failure
        return [item for _, item in news]

    def exchange(self, parcels: Sequence[Item]) -> list[Item]:
        with self.in_step():
            return list(self._talk.alltoall(parcels))

    @contextmanager
    def together(self, *task: object) -> Iterator[None]:
        try:
            if any(other != task for other in self.gather(task)):
                raise InputError("the ranks differ in what they ask for: all must make the same calls on the same data")
            yield
            self.gather(None)
        except BaseException as error:
            if "heard_as" in vars(error):  # the message stays as it was sent, whatever this rank was doing
                error.args, vars(error)["heard_as"] = vars(error)["heard_as"] or error.args, None
                raise
            news = self._talk.allgather((self._portable(error), None))
            rank, first = next((rank, failure) for rank, (failure, _) in enumerate(news) if failure is not None)
            agreed = error if rank == self.rank else first
            vars(agreed)["heard_as"] = None
            raise agreed from agreed.__cause__

    @contextmanager
    def in_step(self) -> Iterator[None]:
        if self._stepping:
            yield
            return
        self.gather(None)
        self._stepping = True
        try:
            yield
        except BaseException as error:
            everyone, deadline = self._alarm.Ibarrier(), time.monotonic() + _PATIENCE
            while not everyone.Test():
                if time.monotonic() > deadline:  # the others are waiting inside PETSc, where nothing else reaches
                    print(f"error: {self._portable(error)}", file=sys.__stderr__, flush=True)
                    self._talk.Abort(2)
                time.sleep(0.01)
            if isinstance(error, self._petsc_error):
                raise self._portable(error) from error
            raise
        finally:
            self._stepping = False

    def _portable(self, error: BaseException) -> BaseException:
        for kind in (InputError, SolveError, KeyboardInterrupt):
            if isinstance(error, kind):
                return kind(*error.args)
        if isinstance(error, self._petsc_error) and error.__cause__ is None:
            lines = [line.partition("] ")[2] for line in str(error).splitlines() if "() at " not in line]
            return SolveError(f"PETSc stopped: {'; '.join(filter(None, lines))}")
        cause = error.__cause__ if isinstance(error, self._petsc_error) else error
        return SolveError(f"rank {self.rank} failed: {cause!r}")

    def _leave(self) -> None:
        """A rank whose program has ended says so to any that still wait for it."""
        from mpi4py import MPI

        gone = SolveError(f"rank {self.rank} has ended, so the others cannot go on: all must make the same calls")
        while not MPI.Is_finalized() and not all(
            failure and left for failure, left in self._talk.allgather((gone, True))
        ):
            pass
