"""How this process was started: on its own, as a task of a farm, or as a rank of an MPI job."""

import importlib.util
from functools import cache
from typing import NamedTuple

import numpy as np

from mixedfem.fem.dofmap import DofMap
from mixedfem.fem.postprocessing.fields import Fields
from mixedfem.parallel import gathering, ghosts
from mixedfem.parallel.index_map import DistributedIndexMap
from mixedfem.parallel.mpi import MpiCommunicator
from mixedfem.runtime import machine
from mixedfem.runtime.communicator import SERIAL, Communicator
from mixedfem.runtime.errors import InputError, warn
from mixedfem.solvers.linear_system import Iteration, LinearSystem


class _World(MpiCommunicator):
    """The communicator of all ranks, with the distributed forms of index maps, solvers and fields."""

    def index_map(self, dofmap: DofMap) -> DistributedIndexMap:
        return ghosts.index_map_of(dofmap, self)

    def iteration(self, system: LinearSystem) -> Iteration:
        from mixedfem.parallel import petsc

        return petsc.Iteration(system)

    def whole_fields(self, fields: Fields) -> Fields:
        with self.synchronised("gathering fields"):
            return gathering.whole_fields(fields)


class Place(NamedTuple):
    rank: int
    size: int


def place() -> Place:
    """Return the rank and the size of this process's MPI job. Tasks that MPI does not join get a warning."""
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
    warn(f"this is one of {started} tasks that MPI does not join, so it runs alone. {remedy}")
    return Place(0, 1)


@cache
def world() -> MpiCommunicator:
    """Return the communicator of all ranks."""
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
    place()  # for its warning
    return _World(MPI.COMM_WORLD, PETSc.Error)


def as_launched() -> Communicator:
    """Return the communicator for a command. A launcher that starts one process may be a batch system without PETSc."""
    if machine.launched() and (place().size > 1 or importlib.util.find_spec("petsc4py")):
        return world()
    return SERIAL
