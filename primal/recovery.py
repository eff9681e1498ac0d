"""Continuous fields from the gradients of primal solutions, which jump between cells. Each material is done apart."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from mixedfem.discrete import integrals
from mixedfem.discrete.space import Field, Quantity, Space
from mixedfem.errors import known_name
from mixedfem.meshes.geometry import Sample
from mixedfem.solvers.equations import Definite
from mixedfem.solvers.solver import Solver
from mixedfem.tensors import Array

RECOVERIES = ("raw", "averaged", "projected")


def checked(recovery: str) -> str:
    return known_name("recovery", recovery, RECOVERIES)


def recovered(
    recovery: str, raw: Quantity, components: int, space: Space, parts: Array, patches: Array, cells: Sequence[Sample]
) -> tuple[Quantity, Array]:
    """The field, which is worked out when it is first used; and the patches within which it is continuous."""
    recovery = checked(recovery)
    if recovery == "raw":
        return raw, space.mesh.cell_numbers

    @cache
    def field() -> Field:
        target = Space(space.mesh, space.bases, patches)
        if recovery == "averaged":  # at each node, the mean of the values in the cells around it
            return target.field_of(raw, parts)
        return _projected(raw, components, target.orthogonalised(), cells)

    if space.mesh.team.size > 1:  # it takes all ranks, and only some may come to use it
        with space.mesh.team.together("recovering", recovery):
            field()
    return lambda sample: field()(sample), patches


def _projected(raw: Quantity, components: int, target: Space, cells: Sequence[Sample]) -> Field:
    """The continuous field that is nearest in L2."""
    mass = integrals.mass(target, cells, lambda sample: np.ones(1))
    inverse = Solver.for_masses().inverse(Definite(target, np.arange(target.size), mass.real))

    def solved(load: Array) -> Array:
        real = inverse(load.real.copy())
        if not np.iscomplexobj(load):
            return real
        return np.asarray(real + 1j * inverse(load.imag - mass.imag @ real))  # a complex step, to first order

    return Field(
        target, np.column_stack([solved(load) for load in integrals.load(target, cells, raw, (components,)).T])
    )
