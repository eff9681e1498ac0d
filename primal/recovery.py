"""Gradient recovery: continuous fields from the gradients of primal solutions, in each material separately."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from mixedfem.fem import assembly
from mixedfem.fem.forms import Cell, as_vector, dot
from mixedfem.fem.space import Field, Quantity, Space
from mixedfem.fem.system import System
from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import known_name
from mixedfem.runtime.machine import serial_blas
from mixedfem.solvers.mass_solver import MassSolver

RECOVERIES = ("raw", "averaged", "projected")
FLUXES = (*RECOVERIES, "balanced")


def checked(recovery: str, known: Sequence[str] = RECOVERIES) -> str:
    return known_name("recovery", recovery, known)


def recovered(
    recovery: str, raw: Quantity, components: int, system: System, space: Space, patches: Callable[[], Array]
) -> tuple[Quantity, Array]:
    """Return the recovered field, which is computed on first use, and the patches within which it is continuous.

    `patches` gives a label for each cell of the whole mesh.
    """
    recovery = checked(recovery)
    mesh = system.mesh
    if recovery == "raw":
        return raw, mesh.cell_numbers
    labels = patches()[mesh.cell_numbers]

    def field() -> Field:
        target = Space.on(mesh, space.bases, labels)
        if recovery == "averaged":  # at each node, the mean of the values in the cells around it
            return target.field_of(raw, system.material_ids)
        with serial_blas():
            return _projected(raw, components, target.orthogonalised(), list(map(Cell, system.cells)))

    return when_first_used(field, mesh), labels


def when_first_used(make: Callable[[], Field], mesh: Mesh, *, at_once: bool = False) -> Quantity:
    """Return a field that is computed on first use.

    Under MPI it is computed at once, because all ranks must take part.
    """
    field = cache(make)
    if at_once or mesh is not mesh.whole:
        field()
    return lambda chunk: field()(chunk)


def _projected(raw: Quantity, components: int, target: Space, cells: Sequence[Cell]) -> Field:
    """Return the L2 projection u of a quantity, for which ∫ V·u = ∫ V·raw for every V."""
    mass = assembly.matrix(lambda P, u, cell: P * u, target, target, cells)
    vectors = Space(target.dofmap, components, target.bases)
    loads = assembly.vector(lambda V, cell: dot(V, as_vector(raw(cell.chunk))), vectors, cells)
    solve = MassSolver(target, mass)
    return Field(target, np.column_stack([solve(load) for load in loads.reshape(-1, components).T]))
