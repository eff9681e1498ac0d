"""A basis of vector-valued functions, which a Piola mapping carries to the physical cell."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mixedfem.numerics.tensors import Array
from mixedfem.reference.basis import Basis
from mixedfem.reference.mappings import Mapping
from mixedfem.reference.shapes import Entity


class VectorBasis(Basis):
    """Functions whose three `components` are scalar bases. Each function has one degree of freedom.

    The tables follow `mixedfem.reference.mappings`: `values` holds the scalar part, which is the divergence, and
    `gradients` holds the vector part, which is the function itself.
    """

    def __init__(self, components: Sequence[Basis], mapping: Mapping) -> None:
        self.shape = components[0].shape
        self.mapping = mapping
        self._components = components
        self.functions = tuple(zip(*(component.functions for component in components), strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        return VectorBasis, (self._components, self.mapping)

    def values(self, points: Array) -> Array:
        return np.asarray(sum(basis.gradients(points)[axis] for axis, basis in enumerate(self._components)))

    def gradients(self, points: Array) -> Array:
        return np.array([basis.values(points) for basis in self._components])

    def trace(self, entity: Entity, points: Array) -> Array:
        """Return the part of the functions that neighbours share: the normal or the tangential components."""
        first, second, last = self.shape.vertices[[entity[0], entity[1 % len(entity)], entity[-1]]]
        if entity == self.shape.interior:
            directions = np.eye(3)
        elif self.mapping is Mapping.CONTRAVARIANT:
            directions = np.cross(second - first, last - first)[None]
        else:
            directions = np.array([second - first, last - first])
        return np.hstack(list(np.tensordot(directions, self.gradients(points), axes=1)))

    @cached_property
    def gauss_points(self) -> int:
        return max(basis.gauss_points for basis in self._components)

    def contains(self, polynomial: Array, points: Array) -> bool:
        span = self.gradients(points).swapaxes(1, 2).reshape(-1, len(self))
        return self._spans(span, np.kron(np.eye(3), polynomial[:, None]))
