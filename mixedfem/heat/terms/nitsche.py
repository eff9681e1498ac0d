"""The term of a contact in the heat balance. Its integrand is in `contact_form`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mixedfem.fem import assembly
from mixedfem.fem.assembly import Form
from mixedfem.fem.forms import Integrand, Sides
from mixedfem.fem.terms import Kept, MatrixTerm
from mixedfem.heat.model.contacts import Interface
from mixedfem.heat.terms import nitsche_form
from mixedfem.heat.terms.nitsche_form import JointCell
from mixedfem.heat.terms.state import HeatState
from mixedfem.mesh.geometry import Sample
from mixedfem.mesh.topology import SIDES, distinct, face_codes
from mixedfem.numerics.tensors import Array
from mixedfem.reference.quadrature import Quadrature, gauss_quadrature
from mixedfem.values.value import derivative

if TYPE_CHECKING:
    from mixedfem.heat.systems.system import System

Signs = Callable[[Array, Array], Array]
"""From the first and the second faces of some pairs, as rows (cell, side), to 1, −1 or 0 for each pair."""

SHARE = 0.25
"""The most of a cell's ∫ ∇T·k∇T that its faces may take, or twice this if it is primal. A pair's γ² must be more."""


class ContactTerm(MatrixTerm):
    """Of one system. Both cells of every pair are among that system's, or neither is."""

    jacobian: Any = staticmethod(nitsche_form.contact)

    def __init__(self, interface: Interface, conductivity_depends: frozenset[str], symmetry: int) -> None:
        own = frozenset() if interface.conductance is None else interface.conductance.depends
        super().__init__(own | conductivity_depends)
        self.interface = interface
        self._symmetry = symmetry
        self._depths: Array | None = None
        self._functionals: dict[Signs, Kept[Array]] = {}

    @property
    def owner(self) -> str:
        return self.interface.owner

    def cells(self, state: HeatState) -> Iterator[JointCell]:
        system = state.system
        gauss_points = max(basis.gauss_points for basis in system.space.bases.values())
        if self._depths is None:
            self._depths = _depths(system, self.interface)
        for pairs in self.interface.joint.point_pairs(gauss_points, system.problem.parts):
            cells = system.mesh.local_cells(pairs.cells)
            here = cells[0] >= 0
            if not here.any():
                continue
            faces = []
            for own, side, points in zip(cells[:, here], pairs.sides, pairs.points, strict=True):
                quadrature = Quadrature(points if points.ndim == 2 else points[here], side=side)
                sample = system.mesh.sample(own, quadrature, int(system.parts[own[0]]))
                quadrature.weights = pairs.areas[here] / sample.measure
                faces.append(state.cell(sample, self.owner))
            depths = Sides(
                *(self._depths[own, side, None] for own, side in zip(cells[:, here], pairs.sides, strict=True))
            )
            yield JointCell(faces[0], faces[1], depths, self.interface.conductance, self._symmetry)

    def assemble_residual(self, state: HeatState) -> Mapping[str, Array]:
        return {"T": self.matrix(state) @ state.temperature_differences}

    def further_forms(self, state: HeatState) -> Mapping[str, Form]:
        return {"T": _change_of_contact} if "T" in self.depends and state.about is None else {}

    def crossing(self, state: HeatState, signs: Signs) -> Array:
        """The watts that cross from first to second faces, among the system's cells."""

        def form(T: Sides, joint: JointCell) -> Integrand:
            first, second = (_faces_of(side.sample, state.system) for side in joint.sides)
            return signs(first, second)[:, None] * nitsche_form.crossing(T, joint)

        kept = self._functionals.setdefault(signs, Kept())
        weights = kept(
            state.key(self.jacobian_depends), partial(assembly.vector, form, state.system.space, self.cells(state))
        )
        return np.asarray(weights @ state.temperature_differences)


def _faces_of(sample: Sample, system: System) -> Array:
    """As rows (cell, side) of the whole mesh."""
    cells = system.mesh.cell_numbers[sample.cells]
    return np.column_stack([cells, np.full_like(cells, sample.quadrature.side)])


def _change_of_contact(P: Sides, dT: Sides, joint: JointCell) -> Integrand:
    """Through k and h, when T changes on either side."""
    level = np.abs(joint.sides[0].T).max()

    def at(temperature: Array, side: int) -> Integrand:
        return nitsche_form.contact(P, joint.T, joint.warmer(side, temperature - level))

    return derivative(partial(at, side=0), level) * dT.first + derivative(partial(at, side=1), level) * dT.second


def _depths(system: System, interface: Interface) -> Array:
    """(cells, sides): the largest ρk for which ρ ∮ σ² over all a cell's joints is within its `SHARE` of ∫ ∇T·k∇T."""
    mesh = system.mesh
    share = SHARE * max(1, 2 * system.primal_share)
    everywhere = distinct(face_codes(system.problem.assembly.faces)) // SIDES
    n_faces = np.bincount(everywhere, minlength=mesh.whole.n_cells)[mesh.cell_numbers]
    faces = np.column_stack([mesh.local_cells(interface.joint.faces[:, 0]), interface.joint.faces[:, 1]])
    depths = np.zeros((mesh.n_cells, SIDES), mesh.points.dtype)
    for face in mesh.face_samples(system.gauss_points, faces[faces[:, 0] >= 0]):
        inside = mesh.sample(face.cells, gauss_quadrature(face.block.shape, system.gauss_points), 0)
        least = np.take_along_axis(inside.determinant, inside.determinant.real.argmin(axis=1)[:, None], axis=1)[:, 0]
        thickness = least * inside.quadrature.weights.sum() / face.measure.sum(axis=1)
        constant = nitsche_form.trace_constant(system.space.basis(face.block), face.quadrature.side)
        depths[face.cells, face.quadrature.side] = share * thickness / (constant * n_faces[face.cells])
    return depths
