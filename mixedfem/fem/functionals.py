"""Functionals: single numbers that are computed from a state, with their gradients for adjoint solves."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mixedfem.fem import assembly
from mixedfem.fem.forms import Cell
from mixedfem.fem.space import Space
from mixedfem.fem.system import State
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array, scatter_add


class Functional(Protocol):
    """A result of a problem, such as a mean temperature or a heat flow."""

    def value(self, state: Any) -> float:
        """Return the result in a state."""

    def gradient(self, state: Any) -> Array:
        """Return its derivative with respect to each unknown. Like a residual, it sums over this rank's cells."""


@dataclass(frozen=True, eq=False)
class LinearFunctional:
    """A weighted sum of the unknowns of one field."""

    field: str
    weights: Array

    @classmethod
    def mean(cls, field: str, space: Space, chunks: Iterable[CellValues]) -> LinearFunctional:
        """Return the mean of a scalar field over some cells or faces."""
        integrals = assembly.vector(lambda P, cell: P, space, map(Cell, chunks))
        return cls(field, integrals / space.integral(integrals))

    @classmethod
    def at_point(cls, field: str, space: Space, point: Array) -> LinearFunctional:
        """Return the value of a scalar field at a point."""
        located = space.mesh.point_values(space.mesh.in_space([point], "the point"))
        return cls.at(field, space, [chunk for _, chunk in located])

    @classmethod
    def at(cls, field: str, space: Space, chunks: Iterable[CellValues]) -> LinearFunctional:
        """Return the value of a scalar field in a chunk of one point, on those ranks that have the point."""
        weights = np.zeros(space.size)
        for chunk in chunks:
            functions, signs = space.local(chunk)
            values = space.values(chunk).ravel() * (1 if signs is None else signs[0])
            weights = weights + scatter_add(functions, values, space.size)
        return cls(field, weights / space.integral(weights))  # several ranks may hold a point on their common face

    def value(self, state: State) -> float:
        return state.system.mesh.comm.total([self.weights * state[self.field]])

    def gradient(self, state: State) -> Array:
        gradient = np.zeros(state.system.n_unknowns, self.weights.dtype)
        gradient[state.system.layout[self.field]] = self.weights
        return gradient
