"""The term of a contact in the heat balance, by Nitsche's method. Its integrand is in `nitsche_form`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from mixedfem.fem import assembly
from mixedfem.fem.assembly import Form
from mixedfem.fem.forms import Integrand, Sides
from mixedfem.fem.terms import MatrixTerm
from mixedfem.heat.model.contacts import Interface
from mixedfem.heat.terms import nitsche_form
from mixedfem.heat.terms.nitsche_form import JointCell
from mixedfem.heat.terms.state import Discretisation, ThermalState
from mixedfem.mesh.topology import SIDES, distinct, face_codes
from mixedfem.numerics.tensors import Array
from mixedfem.reference.quadrature import Quadrature, gauss_quadrature
from mixedfem.runtime.cache import Cache
from mixedfem.values.value import derivative

Signs = Callable[[Array, Array], Array]
"""A function from the first and second faces of some pairs, as rows (cell, side), to 1, −1 or 0 for each pair."""

SHARE = 0.25
"""The share of a cell's ∫ ∇T·k∇T that its faces may take, or half of it if primal. A pair's γ² must be larger."""


class ContactTerm(MatrixTerm):
    """The term of one interface in one system. Both cells of each pair of faces are on the same rank."""

    between_cells = True

    def __init__(self, interface: Interface, conductivity_depends: frozenset[str], symmetry: int) -> None:
        of_conductance = frozenset() if interface.conductance is None else interface.conductance.depends
        super().__init__(of_conductance | conductivity_depends)
        self.interface = interface
        self._symmetry = symmetry
        self._depths: Array | None = None
        self._functionals: dict[Signs, Cache[Array]] = {}

    @property
    def owner(self) -> str:
        return self.interface.owner

    def jacobian(self, P: Any, T: Any, joint: JointCell, /) -> Integrand:
        return nitsche_form.contact(P, T, joint)

    def cells(self, state: ThermalState) -> Iterator[JointCell]:
        system = state.system
        gauss_points = max(basis.gauss_points for basis in system.space.bases.values())
        if self._depths is None:
            self._depths = _depths(system, self.interface)
        for pairs in self.interface.joint.point_pairs(gauss_points, system.problem.material_ids):
            cells = system.mesh.local_cells(pairs.cells)
            here = cells[0] >= 0
            if not here.any():
                continue
            faces = []
            for numbers, side, points in zip(cells[:, here], pairs.sides, pairs.points, strict=True):
                quadrature = Quadrature(points if points.ndim == 2 else points[here], side=side)
                chunk = system.mesh.values_in(numbers, quadrature, int(system.material_ids[numbers[0]]))
                quadrature.weights = pairs.areas[here] / chunk.measure
                faces.append(state.cell(chunk, self.owner))
            depths = Sides(
                *(self._depths[numbers, side, None] for numbers, side in zip(cells[:, here], pairs.sides, strict=True))
            )
            yield JointCell(faces[0], faces[1], depths, self.interface.conductance, self._symmetry)

    def assemble_residual(self, state: ThermalState) -> Mapping[str, Array]:
        return {"T": self.matrix(state) @ state.shifted_temperature}

    def derivative_forms(self, state: ThermalState) -> Mapping[str, Form]:
        return {"T": partial(_through_properties, nitsche_form.contact)} if self._follows_T(state) else {}

    def _follows_T(self, state: ThermalState) -> bool:
        return "T" in self.depends and state.about is None

    def crossing(self, state: ThermalState, signs: Signs) -> Array:
        """Return the watts that cross the system's pairs of faces, each counted with its sign."""
        return np.asarray(self._crossing_weights(state, signs) @ state.shifted_temperature)

    def crossing_gradient(self, state: ThermalState, signs: Signs) -> Array:
        """Return the derivative of `crossing` with respect to the temperatures."""

        def change(dT: Sides, joint: JointCell) -> Integrand:
            through_properties = _through_properties(
                lambda _, T, warmer: nitsche_form.crossing(T, warmer), dT, dT, joint
            )
            return _signs_of(joint, signs, state.system) * through_properties

        weights = self._crossing_weights(state, signs)
        return (
            weights + assembly.vector(change, state.system.space, self.cells(state))
            if self._follows_T(state)
            else weights
        )

    def _crossing_weights(self, state: ThermalState, signs: Signs) -> Array:
        def form(T: Sides, joint: JointCell) -> Integrand:
            return _signs_of(joint, signs, state.system) * nitsche_form.crossing(T, joint)

        cache = self._functionals.setdefault(signs, Cache())
        return cache(
            state.key(self.jacobian_depends), partial(assembly.vector, form, state.system.space, self.cells(state))
        )


def _signs_of(joint: JointCell, signs: Signs, system: Discretisation) -> Array:
    """Return the (pairs, 1) signs of a chunk of pairs of faces."""
    faces = []
    for side in joint.sides:
        cells = system.mesh.cell_numbers[side.chunk.cells]
        faces.append(np.column_stack([cells, np.full_like(cells, side.chunk.quadrature.side)]))
    return signs(*faces)[:, None]


def _through_properties(form: Form, P: Sides, dT: Sides, joint: JointCell) -> Integrand:
    """Return the change of a form through k and h, when T changes on either side."""
    level = np.abs(joint.sides[0].T).max()

    def at(temperature: Array, side: int) -> Integrand:
        return form(P, joint.T, joint.warmer(side, temperature - level))

    return derivative(partial(at, side=0), level) * dT.first + derivative(partial(at, side=1), level) * dT.second


def _depths(system: Discretisation, interface: Interface) -> Array:
    """Return for each (cell, side) the largest ρk for which ρ ∮ σ² stays within the cell's `SHARE` of ∫ ∇T·k∇T."""
    mesh = system.mesh
    share = SHARE * max(1, 2 * system.primal_weight)
    everywhere = distinct(face_codes(system.problem.contact_set.faces)) // SIDES
    n_faces = np.bincount(everywhere, minlength=mesh.whole.n_cells)[mesh.cell_numbers]
    faces = np.column_stack([mesh.local_cells(interface.joint.faces[:, 0]), interface.joint.faces[:, 1]])
    depths = np.zeros((mesh.n_cells, SIDES), mesh.points.dtype)
    for face in mesh.face_values(system.gauss_points, faces[faces[:, 0] >= 0]):
        inside = mesh.values_in(face.cells, gauss_quadrature(face.block.shape, system.gauss_points), 0)
        least = np.take_along_axis(inside.determinant, inside.determinant.real.argmin(axis=1)[:, None], axis=1)[:, 0]
        thickness = least * inside.quadrature.weights.sum() / face.measure.sum(axis=1)
        constant = nitsche_form.trace_constant(system.space.basis(face.block), face.quadrature.side)
        depths[face.cells, face.quadrature.side] = share * thickness / (constant * n_faces[face.cells])
    return depths
