"""A basis of vector-valued functions, which a Piola mapping carries to the physical cell."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mixedfem.numerics.tensors import Array
from mixedfem.reference.basis import Basis, Discontinuous
from mixedfem.reference.mappings import Mapping
from mixedfem.reference.shapes import Shape


class VectorBasis(Discontinuous):
    """Each function is three SymPy expressions, and has one degree of freedom, which belongs to the cell alone.

    The tables follow `mixedfem.reference.mappings`: `values` holds the scalar part, which is the divergence, and
    `gradients` holds the vector part, which is the function itself.
    """

    def __init__(self, shape: Shape, functions: Iterable[Sequence[Any]], mapping: Mapping) -> None:
        self.shape = shape
        self.mapping = mapping
        self._components = [Basis(shape, component) for component in zip(*functions, strict=True)]
        self.functions = tuple(zip(*(component.functions for component in self._components), strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        return VectorBasis, (self.shape, self.functions, self.mapping)

    def values(self, points: Array) -> Array:
        return np.asarray(sum(basis.gradients(points)[axis] for axis, basis in enumerate(self._components)))

    def gradients(self, points: Array) -> Array:
        return np.array([basis.values(points) for basis in self._components])

    @cached_property
    def gauss_points(self) -> int:
        return max(basis.gauss_points for basis in self._components)

    def contains(self, polynomial: Array, points: Array) -> bool:
        span = self.gradients(points).swapaxes(1, 2).reshape(-1, len(self))
        return self._spans(span, np.kron(np.eye(3), polynomial[:, None]))
