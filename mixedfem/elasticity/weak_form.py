"""The equations of linear elasticity, term by term. For every displacement v that the supports allow,

    ∫ ρ v·ü + ∫ ε(v) : C ε(u) − ∫ ε(v) : C α ΔT − ∫ v·b − ∮ v·t = 0

or, in blocks, M ü + K u − F = 0. A strain has six components, with engineering shear strains.
"""

from typing import Any

import numpy as np

from mixedfem.elasticity.conditions import Force
from mixedfem.elasticity.materials import PAIRS
from mixedfem.elasticity.state import ElasticCell
from mixedfem.fem.forms import Integrand, as_vector, dot, grad
from mixedfem.fem.load_term import LoadTerm
from mixedfem.fem.terms import MatrixTerm
from mixedfem.numerics.tensors import Array, einsum
from mixedfem.runtime.errors import located


def strain(u: Array) -> Array:
    """Return the strain ε(u)."""
    gradient = grad(u)
    normal = [gradient[i, i] for i in range(3)]
    shear = [gradient[i, j] + gradient[j, i] for i, j in PAIRS]
    return np.array(normal + shear)


def stress(strain: Array, cell: ElasticCell) -> Integrand:
    """Return the stress C ε."""
    return einsum("ij...,j...->i...", cell.C, strain)


def elastic_strain(cell: ElasticCell) -> Integrand:
    return strain(cell.u) - cell.thermal_strain


class Stiffness(MatrixTerm):
    """The stiffness term K u."""

    test = "u"
    trial = "u"

    def jacobian(self, v: Array, u: Array, cell: ElasticCell, /) -> Integrand:
        return dot(strain(v), stress(strain(u), cell))


class Mass(MatrixTerm):
    """The mass matrix M, which is not in the equations of a body at rest."""

    test = "u"
    trial = "u"

    def jacobian(self, v: Array, u: Array, cell: ElasticCell, /) -> Integrand:
        return cell.rho * dot(v, u)

    def make_matrix(self, state: Any) -> Any:
        """Assemble it without blocks, of which two thirds would be zero."""
        return self.assembled(self.jacobian, self.trial, state)


class ThermalLoad(LoadTerm):
    """The load of the thermal strain in one material."""

    test = "u"

    def __init__(self, material_id: int, varies: bool) -> None:
        super().__init__((), material_id=material_id)
        self._varies = varies

    @property
    def depends(self) -> frozenset[str]:
        return frozenset("t" if self._varies else "")

    def residual(self, v: Array, cell: ElasticCell, /) -> Integrand:
        return -dot(strain(v), stress(cell.thermal_strain, cell))


class BodyForce(LoadTerm):
    """The load of the body force in one material."""

    test = "u"

    def residual(self, v: Array, cell: ElasticCell, /) -> Integrand:
        return -dot(v, cell.body_force)


class SurfaceForce(LoadTerm):
    """The load of a traction or a pressure on one boundary."""

    test = "u"

    def __init__(self, boundary: str, force: Force) -> None:
        super().__init__(force.values, boundary=boundary)
        self._force = force

    def residual(self, v: Array, cell: ElasticCell, /) -> Integrand:
        with located(cell.owner):
            return -dot(v, as_vector(self._force.traction(cell.chunk, cell.time)))
