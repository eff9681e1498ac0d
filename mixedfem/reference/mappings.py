"""The mappings that carry functions from a reference cell to a physical cell: the identity, and Piola's two.

Every function is tabulated as a scalar part and a vector part, and the mapping says how each is transformed:

| mapping       | space   | scalar part       | vector part        |
|---------------|---------|-------------------|--------------------|
| identity      | H¹, L²  | value             | gradient, by J⁻ᵀ   |
| contravariant | H(div)  | divergence, 1/det | value, by J/det    |
| covariant     | H(curl) | none              | value, by J⁻ᵀ      |
"""

from enum import Enum
from typing import Protocol

import numpy as np

from mixedfem.numerics.tensors import Array


class Geometry(Protocol):
    """The derivatives of the map from the reference cell, in arrays that end in (cells, points)."""

    @property
    def jacobian(self) -> Array: ...

    @property
    def jacobian_determinant(self) -> Array: ...

    def inverse_jacobian(self) -> Array: ...


class Mapping(Enum):
    """The rule by which a basis function of the reference cell becomes one of a physical cell."""

    IDENTITY = "identity"
    CONTRAVARIANT = "contravariant"
    COVARIANT = "covariant"

    def scalar_factor(self, geometry: Geometry) -> Array | None:
        """Return the factor on the scalar part of a function, or None if it is 1."""
        return 1 / geometry.jacobian_determinant if self is Mapping.CONTRAVARIANT else None

    def vector_matrix(self, geometry: Geometry) -> Array:
        """Return the (3, 3, cells, points) matrix that multiplies the vector part of a function."""
        if self is Mapping.CONTRAVARIANT:
            return np.asarray(geometry.jacobian / geometry.jacobian_determinant)
        return geometry.inverse_jacobian()
