"""The terms of the hybridised dual mixed method, whose temperature has functions in the cells and on the faces.

In each cell, Fourier's law ∫ V·k⁻¹q − ∫ div V T + ∮ V·n T = 0 reads A q + G T = 0, where G is the weak gradient. So
q = −A⁻¹ G T, and the heat that the functions of T lose by conduction is Gᵀ A⁻¹ G T. For the functions of a cell that
is its heat balance. For those of a face it says that the normal flux is continuous, or meets a boundary condition.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from mixedfem.fem import assembly
from mixedfem.fem.space import CellwiseField, Field, Space
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.terms import weak_form
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.heat.terms.dirichlet import DirichletTemperatures
from mixedfem.heat.terms.heat_balance import Conduction
from mixedfem.heat.terms.state import ThermalState
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array
from mixedfem.reference.hybrid_basis import HybridBasis
from mixedfem.reference.quadrature import gauss_quadrature
from mixedfem.runtime.errors import located

_EXTRA_POINTS = 2
"""The Gauss points beyond the element's own that project a Dirichlet value, which need not be a polynomial."""


class HybridConduction(Conduction):
    """The term Gᵀ A⁻¹ G T. `fluxes` gives the space of the flux."""

    def __init__(self, depends: frozenset[str], fluxes: Callable[[], Space]) -> None:
        super().__init__(depends)
        self._fluxes = fluxes

    def make_matrix(self, state: ThermalState) -> csr_array:
        space = state.system.space

        def of_cells(chunk: CellValues) -> Array:
            G = _weak_gradient(space, chunk)
            matrices = G.T @ np.linalg.solve(_flux_masses(self._fluxes(), state.cell(chunk)), G[None])
            return np.asarray((matrices + matrices.swapaxes(1, 2)) / 2)

        return assembly.of_cell_matrices(space, state.system.cells, of_cells)

    def flux(self, state: ThermalState) -> Field:
        """Return the flux of a state. It is computed in the cells in which it is asked for."""
        system = state.system
        space, fluxes, gauss_points = system.space, self._fluxes(), system.gauss_points
        T = state.shifted_temperature
        cell = state.detached_cell(self.depends)

        def coefficients(chunk: CellValues) -> Array:
            rows, places = np.unique(chunk.rows, return_inverse=True)
            rule = gauss_quadrature(chunk.block.shape, gauss_points)
            pieces = []
            for whole in chunk.block.chunks(space.mesh.points, rule, rows, chunk.material_id):
                gradients = space.in_cells(T, whole) @ _weak_gradient(space, whole).T
                pieces.append(np.linalg.solve(_flux_masses(fluxes, cell(whole)), -gradients[..., None])[..., 0])
            return np.asarray(np.concatenate(pieces)[places])

        return CellwiseField(fluxes, coefficients)


def _weak_gradient(space: Space, chunk: CellValues) -> Array:
    basis = space.basis(chunk.block)
    assert isinstance(basis, HybridBasis)
    return chunk.block.copies * basis.weak_gradient  # the layer of a section stands for the whole body


def _flux_masses(fluxes: Space, cell: HeatCell) -> Array:
    """Return the (cells, functions, functions) matrices A, for each cell's own, outward functions."""
    (coupling,) = assembly.couplings(weak_form.flux_mass, fluxes, fluxes, cell)
    unsigned = coupling.row._replace(signs=None)
    return coupling._replace(row=unsigned, column=unsigned).local_matrices()


class ProjectedTemperatures(DirichletTemperatures):
    """Dirichlet values that are the L2 projections of the given ones on each face, as the dual mixed method asks."""

    def __init__(self, problem: Problem, space: Space, gauss_points: int) -> None:
        super().__init__(problem, space)
        mesh = space.mesh
        self._faces = [
            (name, value, chunk)
            for name, value in problem.dirichlet
            if value.constant is None
            for chunk in mesh.face_values(gauss_points + _EXTRA_POINTS, mesh.boundary(name))
        ]

    def samples(self, boundary: str, time: float) -> list[Array]:
        return [value(chunk.x, time) for name, value, chunk in self._faces if name == boundary]

    def values(self, time: float) -> Array:
        values = super().values(time)
        for name, value, chunk in self._faces:
            assert chunk.quadrature.side is not None
            table = self.space.values(chunk)[self.space.basis(chunk.block).of_face(chunk.quadrature.side)]
            weighted = table * chunk.quadrature.weights
            with located(f"boundary {name!r}"):
                projected = value(chunk.x, time) @ np.linalg.solve(weighted @ table.T, weighted).T
            functions, signs = self.space.on_face(chunk)
            values[functions] = projected if signs is None else projected * signs
        return values
