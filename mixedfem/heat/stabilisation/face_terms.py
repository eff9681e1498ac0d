"""The least-squares term on faces, which imposes q·n weakly where it is known, and across interfaces.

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

from mixedfem.fem.kernels.partial_assembly import PartiallyAssembled
from mixedfem.fem.load_term import LoadTerm
from mixedfem.fem.operators import Jacobian, Operator, WeightedProduct, added
from mixedfem.fem.space import Space
from mixedfem.fem.terms import TIME_AND_TEMPERATURE, Term
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.stabilisation.tau import Tau
from mixedfem.heat.terms import weak_form
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.heat.terms.loads import ConvectionTerm
from mixedfem.heat.terms.state import ThermalState
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.topology import face_codes
from mixedfem.numerics.tensors import Array, einsum, scatter_add
from mixedfem.runtime.cache import Cache


def interfaces(whole: Mesh, patches: Array | None) -> tuple[Array, Array]:
    """Return the two sides of the faces between patches."""
    if patches is None or not patches.any():
        return np.empty((0, 2), dtype=int), np.empty((0, 2), dtype=int)
    one, other = whole.topology.inner_faces()
    between = patches[one[:, 0]] != patches[other[:, 0]]
    return one[between], other[between]


def faces_not_fixed(problem: Problem, mesh: Mesh, patches: Array | None = None) -> Array:
    """Return the faces of `mesh` that have no Dirichlet value and are outer faces, or lie between two patches.

    Faces of contacts are left out too, because there the heat follows from the temperatures.
    """
    whole = mesh.whole
    faces = np.vstack([whole.topology.outer_faces, *interfaces(whole, patches)])
    faces = faces[~np.isin(face_codes(faces), face_codes(problem.contact_set.faces))]
    fixed = np.vstack([np.empty((0, 2), dtype=int), *(whole.boundary(name) for name, _ in problem.dirichlet)])
    faces = faces[~np.isin(whole.face_numbers(faces), whole.face_numbers(fixed))]
    return mesh.local_faces(faces)


class FaceTerm(Term):
    """The least-squares term on some faces. `losses` are the terms of the heat balance that act on boundaries."""

    test = "q"

    def __init__(self, tau: Tau, faces: Sequence[CellValues], losses: Sequence[Term], depends: frozenset[str]) -> None:
        self._tau = tau
        self._faces = faces
        self._losses = losses
        self._conductivity_depends = depends & TIME_AND_TEMPERATURE
        self._outflow: Cache[PartiallyAssembled] = Cache()
        self._matrix: Cache[WeightedProduct] = Cache()

    @property
    def jacobian_depends(self) -> frozenset[str]:
        return self._conductivity_depends.union(*(loss.jacobian_depends for loss in self._losses))

    def chunks(self, state: ThermalState) -> Sequence[CellValues]:
        return self._faces

    def matrix(self, state: ThermalState) -> WeightedProduct:
        """Return Nᵀ diag(1 / compliance) N, where N q = ∮ P q·n."""

        def make() -> WeightedProduct:
            N = self._outflow(None, lambda: self._make_outflow(state))
            return WeightedProduct(N, self._weights(state), N, state.system.space)

        return self._matrix(state.key(self._conductivity_depends), make)

    def assemble_residual(self, state: ThermalState) -> Mapping[str, Array]:
        matrix = self.matrix(state)
        return {"q": matrix.apply_transposed_left(matrix.weights * self._misfit(state))}

    def assemble_jacobian(self, state: ThermalState) -> Jacobian:
        matrix = self.matrix(state)
        changes = state.system.jacobian(state, self._losses)
        if state.has_variable_conductivity:
            by_compliance = diags_array(matrix.weights * self._misfit(state)) @ self._change_of_compliance(state)
            changes = added(changes, {("T", "T"): Operator.of(by_compliance)})
        jacobian = {
            ("q", field): Operator.of(WeightedProduct(matrix.left, matrix.weights, -block.formed, matrix.space))
            for (_, field), block in changes.items()
        }
        return added(jacobian, {("q", "q"): Operator.of(matrix)})

    def _misfit(self, state: ThermalState) -> Array:
        losses = sum(loss.assemble_residual(state)["T"] for loss in self._losses)
        return state.system.space.scatter_reverse(self.matrix(state).left @ state["q"] - losses)

    def _make_outflow(self, state: ThermalState) -> PartiallyAssembled:
        spaces = state.system.space, state.system.spaces["q"]
        return PartiallyAssembled.of_form(weak_form.normal_flux, *spaces, self._faces, state.detached_cell(frozenset()))

    def _weights(self, state: ThermalState) -> Array:
        space = state.system.space
        of_cells = np.zeros(space.size)
        for face in self.cells(state):
            of_cells = of_cells + _squares(self._thickness(face) / self._tau(face), face, space)
        of_films = np.zeros(space.size)
        for loss in self._losses:
            if isinstance(loss, ConvectionTerm) and not loss.condition.h.depends & TIME_AND_TEMPERATURE:
                of_films = of_films + loss.assemble_jacobian(state)["T", "T"].diagonal()
        of_cells = space.scatter_reverse(of_cells)
        is_held = of_cells != 0
        if not all(isinstance(loss, LoadTerm) for loss in self._losses):  # one may conduct along a face to a fixed edge
            is_held &= ~state.system.constraints.is_fixed
        return np.asarray(is_held / np.where(is_held, of_cells + space.scatter_reverse(of_films), 1))

    def _change_of_compliance(self, state: ThermalState) -> csr_array:
        space = state.system.space
        rows = [np.empty(0, dtype=int)]
        columns = [np.empty(0, dtype=int)]
        entries = [np.empty(0)]
        for face in self.cells(state):
            slope = -self._thickness(face) * self._tau.slope(face) / self._tau(face) ** 2
            values = space.values(face.chunk)
            functions, signs = space.local(face.chunk)
            local = einsum("cq,iq,jq->cij", slope * face.chunk.measure, values**2, values)
            rows.append(np.broadcast_to(functions[:, :, None], local.shape).ravel())
            columns.append(np.broadcast_to(functions[:, None, :], local.shape).ravel())
            entries.append((local if signs is None else local * signs[:, None, :]).ravel())
        positions = np.concatenate(rows), np.concatenate(columns)
        return csr_array((np.concatenate(entries), positions), shape=(space.size, space.size))

    def _thickness(self, face: HeatCell) -> Array:
        chunk = face.chunk
        return np.asarray(self._tau.volumes[chunk.cells, None] / chunk.measure.sum(axis=1, keepdims=True))


def _squares(coefficient: Array, face: HeatCell, space: Space) -> Array:
    """Return ∮ coefficient P² for each function."""
    local = (coefficient * face.chunk.measure) @ space.values(face.chunk).T ** 2
    return scatter_add(space.local(face.chunk)[0], local, space.size)
