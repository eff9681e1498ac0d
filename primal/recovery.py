"""Continuous fields from the gradients of primal solutions, which jump between cells. Each material is done apart."""

from collections.abc import Sequence

import numpy as np

from mixedfem.discrete import integrals
from mixedfem.discrete.space import Field, Quantity, Space
from mixedfem.meshes.geometry import Sample
from mixedfem.solvers import krylov
from mixedfem.tensors import Array


def averaged(space: Space, parts: Array, quantity: Quantity) -> Field:
    """At each node, the mean of the values in the cells around it."""
    return Space(space.mesh, space.bases, parts).field_of(quantity, parts)


def projected(space: Space, parts: Array, quantity: Quantity, cells: Sequence[Sample], components: int) -> Field:
    """The continuous field that is nearest in L2."""
    target = Space(space.mesh, space.bases, parts).orthogonalised()
    mass = integrals.mass(target, cells, lambda sample: np.ones(1))
    diagonal = mass.diagonal()
    cycle = krylov.conjugate_gradients(mass.dot, lambda residual: residual / diagonal, diagonal**-0.5)
    loads = integrals.load(target, cells, quantity, (components,))
    columns = [krylov.restarted(cycle, mass.dot, load, diagonal**-0.5, 1e-12)[0] for load in loads.T]
    return Field(target, np.column_stack(columns))
