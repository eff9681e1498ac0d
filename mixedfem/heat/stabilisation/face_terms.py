"""The heat balance on faces, as a term of Fourier's law: q·n is held weakly where it is known, and across interfaces.

For each temperature function P, the *misfit* is ∮ P (q·n − what the conditions take out), over the outer faces where T
is not fixed, and over both sides of every interface. The term is the gradient of ½ Σ misfit² / compliance, where

    compliance = ∮ P² (thickness / τ + h)

with the cell's volume over the face's area as its thickness, and any constant film coefficient h.

Holding q·n at every point instead would lock a thin faceted wall: at a kink, q cannot lie along both facets.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse import csr_array, diags_array

from mixedfem.fem import assembly, matrix_free
from mixedfem.fem.matrix_free import CellwiseMatrix
from mixedfem.fem.operators import Jacobian, Operator, WeightedProduct, added
from mixedfem.fem.space import Space
from mixedfem.fem.terms import TIME_AND_TEMPERATURE, Kept, Load, Term
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.stabilisation.tau import Tau
from mixedfem.heat.terms import weak_form
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.heat.terms.heat_balance import Convecting
from mixedfem.heat.terms.state import HeatState
from mixedfem.mesh.geometry import Sample
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.topology import face_codes
from mixedfem.numerics.tensors import Array, einsum, scatter_add


def interfaces(whole: Mesh, patches: Array | None) -> tuple[Array, Array]:
    """The two sides of the faces between patches."""
    if patches is None or not patches.any():
        return np.empty((0, 2), dtype=int), np.empty((0, 2), dtype=int)
    one, other = whole.topology.inner_faces()
    between = patches[one[:, 0]] != patches[other[:, 0]]
    return one[between], other[between]


def faces_not_fixed(problem: Problem, mesh: Mesh, patches: Array | None = None) -> Array:
    """Among the cells of `mesh`: outer faces, and both sides of those between two patches, where T is not fixed.

    Faces of contacts are left out too, for there the heat follows from the temperatures, as it does where T is fixed.
    """
    whole = mesh.whole
    faces = np.vstack([whole.topology.outer_faces, *interfaces(whole, patches)])
    faces = faces[~np.isin(face_codes(faces), face_codes(problem.assembly.faces))]
    fixed = np.vstack([np.empty((0, 2), dtype=int), *(whole.boundary(name) for name, _ in problem.fixed)])
    faces = faces[~np.isin(whole.face_numbers(faces), whole.face_numbers(fixed))]
    return mesh.local_faces(faces)


class FaceBalance(Term):
    """`losses` are the terms of the heat balance that act on boundaries."""

    test = "q"

    def __init__(self, tau: Tau, faces: Sequence[Sample], losses: Sequence[Term], depends: frozenset[str]) -> None:
        self._tau = tau
        self._faces = faces
        self._losses = losses
        self._conductivity_depends = depends & TIME_AND_TEMPERATURE
        self._outflow: Kept[CellwiseMatrix] = Kept()
        self._matrix: Kept[WeightedProduct] = Kept()

    @property
    def jacobian_depends(self) -> frozenset[str]:
        return self._conductivity_depends.union(*(loss.jacobian_depends for loss in self._losses))

    def samples(self, state: HeatState) -> Sequence[Sample]:
        return self._faces

    def matrix(self, state: HeatState) -> WeightedProduct:
        """Nᵀ diag(1 / compliance) N, where N q = ∮ P q·n."""

        def make() -> WeightedProduct:
            N = self._outflow(None, lambda: self._make_outflow(state))
            return WeightedProduct(N, self._weights(state), N)

        return self._matrix(state.key(self._conductivity_depends), make)

    def assemble_residual(self, state: HeatState) -> Mapping[str, Array]:
        matrix = self.matrix(state)
        return {"q": matrix.spread(matrix.weights * self._misfit(state))}

    def assemble_jacobian(self, state: HeatState) -> Jacobian:
        matrix = self.matrix(state)
        changes = state.system.jacobian(state, self._losses)
        if state.conductivity_follows_T:
            by_compliance = diags_array(matrix.weights * self._misfit(state)) @ self._change_of_compliance(state)
            changes = added(changes, {("T", "T"): Operator.of(by_compliance)})
        jacobian = {
            ("q", field): Operator.of(WeightedProduct(matrix.left, matrix.weights, -block.formed))
            for (_, field), block in changes.items()
        }
        return added(jacobian, {("q", "q"): Operator.of(matrix)})

    def _misfit(self, state: HeatState) -> Array:
        losses = sum(loss.assemble_residual(state)["T"] for loss in self._losses)
        return state.system.space.completed(self.matrix(state).left @ state["q"] - losses)

    def _make_outflow(self, state: HeatState) -> CellwiseMatrix:
        spaces = state.system.space, state.system.spaces["q"]
        faces = self._faces
        form = weak_form.normal_flux
        return matrix_free.outflow(*spaces, faces, lambda: assembly.on_faces_in_blocks(form, *spaces, faces))

    def _weights(self, state: HeatState) -> Array:
        space = state.system.space
        of_cells = np.zeros(space.size)
        for face in self.cells(state):
            of_cells = of_cells + _squares(self._thickness(face) / self._tau(face), face, space)
        of_films = np.zeros(space.size)
        for loss in self._losses:
            if isinstance(loss, Convecting) and not loss.condition.h.depends & TIME_AND_TEMPERATURE:
                of_films = of_films + loss.assemble_jacobian(state)["T", "T"].summed.diagonal()
        of_cells = space.completed(of_cells)
        is_held = of_cells != 0
        if not all(isinstance(loss, Load) for loss in self._losses):  # one may conduct along a face to a fixed edge
            is_held &= ~state.system.fixed.is_fixed
        return np.asarray(is_held / np.where(is_held, of_cells + space.completed(of_films), 1))

    def _change_of_compliance(self, state: HeatState) -> csr_array:
        space = state.system.space
        rows = [np.empty(0, dtype=int)]
        columns = [np.empty(0, dtype=int)]
        entries = [np.empty(0)]
        for face in self.cells(state):
            slope = -self._thickness(face) * self._tau.slope(face) / self._tau(face) ** 2
            values = space.values(face.sample)
            functions, signs = space.local(face.sample)
            local = einsum("cq,iq,jq->cij", slope * face.sample.measure, values**2, values)
            rows.append(np.broadcast_to(functions[:, :, None], local.shape).ravel())
            columns.append(np.broadcast_to(functions[:, None, :], local.shape).ravel())
            entries.append((local if signs is None else local * signs[:, None, :]).ravel())
        positions = np.concatenate(rows), np.concatenate(columns)
        return csr_array((np.concatenate(entries), positions), shape=(space.size, space.size))

    def _thickness(self, face: HeatCell) -> Array:
        sample = face.sample
        return np.asarray(self._tau.volumes[sample.cells, None] / sample.measure.sum(axis=1, keepdims=True))


def _squares(coefficient: Array, face: HeatCell, space: Space) -> Array:
    """∮ coefficient P², for each function."""
    local = (coefficient * face.sample.measure) @ space.values(face.sample).T ** 2
    return scatter_add(space.local(face.sample)[0], local, space.size)
