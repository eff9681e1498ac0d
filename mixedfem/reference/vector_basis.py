"""A basis of vector-valued functions, which a Piola mapping carries to the physical cell."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mixedfem.numerics.tensors import Array
from mixedfem.reference.basis import Basis
from mixedfem.reference.mappings import Mapping
from mixedfem.reference.shapes import Entity, Shape
from mixedfem.runtime.errors import InputError


class VectorBasis(Basis):
    """Functions whose three `components` are scalar bases. Each function has one degree of freedom.

    The tables follow `mixedfem.reference.mappings`: `values` holds the scalar part, which is the divergence, and
    `gradients` holds the vector part, which is the function itself.
    """

    def __init__(self, components: Sequence[Basis], mapping: Mapping) -> None:
        self.shape = components[0].shape
        self.mapping = mapping
        self._components = components

    @classmethod
    def of_expressions(cls, shape: Shape, functions: Sequence[Any], mapping: Mapping) -> "VectorBasis":
        """Return the basis of some functions, each of which is three SymPy expressions."""
        for i, function in enumerate(functions):
            if not np.iterable(function) and not hasattr(function, "shape"):
                raise InputError(
                    f"function {i} is a scalar, and the {mapping.value} mapping is for vectors: write it as three "
                    "components, or leave the mapping out"
                )
            if len(function) != 3:
                raise InputError(f"function {i} has {len(function)} components, and a vector has three")
        return cls([Basis(shape, [function[axis] for function in functions]) for axis in range(3)], mapping)

    @cached_property
    def functions(self) -> tuple[Any, ...]:  # type: ignore[override]
        return tuple(zip(*(component.functions for component in self._components), strict=True))

    def __len__(self) -> int:
        return len(self._components[0])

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

    def samples(self, points: Array) -> Array:
        return np.hstack(list(self.gradients(points)))

    def inexactly_integrated(self) -> str | None:
        return next(filter(None, (basis.inexactly_integrated() for basis in self._components)), None)
