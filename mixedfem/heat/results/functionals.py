"""The heat flows of a steady state as functionals, with the gradients that an adjoint solve needs.

Each flow is a weighted sum of residuals, so its gradient is the same sum of their Jacobians. The functionals of the
temperature itself are in `mixedfem.fem.functionals`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mixedfem.fem import assembly
from mixedfem.fem.assembly import Form
from mixedfem.fem.forms import FacePair, Integrand, Sides, grad, times
from mixedfem.fem.space import CellwiseField, Field
from mixedfem.fem.terms import MatrixTerm, Term
from mixedfem.heat.equations.heat_equations import HeatEquations, HeatState
from mixedfem.heat.results.heat_flows import DirichletFaces, HeatFlows
from mixedfem.heat.results.internal_surfaces import InternalSurface, InternalSurfaces
from mixedfem.heat.terms import weak_form
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics.tensors import Array, scatter_add

Weights = Callable[[CellValues], Array]
"""Gives a weight for each cell or face of a chunk, and for each of its functions."""


@dataclass(frozen=True)
class HeatIn:
    """The watts that enter the body through a boundary, or with None through all."""

    boundary: str | None

    def value(self, state: HeatState) -> float:
        return HeatFlows(state).entering(self.boundary)

    def gradient(self, state: HeatState) -> Array:
        system = state.system
        is_counted = self._faces(system.mesh)
        gradient = _Gradient(state)
        faces = DirichletFaces(system)
        gradient.add_terms([load for _, load in system.boundary_loads], lambda chunk: -1.0 * is_counted(chunk))
        gradient.add_dirichlet_faces(faces, is_counted, self._nodes(faces))
        return gradient.vector

    def weights(self, state: HeatState) -> Weights:
        """Return the weights of the residuals of the cells, which here are those of the reactions."""
        system = state.system
        faces = DirichletFaces(system)
        weights = _reaction_weights(system, faces, self._faces(system.mesh), self._nodes(faces))
        return partial(system.space.in_cells, weights)

    def _nodes(self, faces: DirichletFaces) -> Array | float:
        return sum(shares for name, shares in faces.of_isolated_nodes.items() if self.boundary in (name, None))

    def _faces(self, mesh: Mesh) -> Weights:
        if self.boundary is None:
            return lambda chunk: np.ones((len(chunk.rows), 1))
        numbers = mesh.face_numbers(mesh.boundary(self.boundary))
        return lambda chunk: np.isin(mesh.topology.face_numbers[chunk.cells, chunk.quadrature.side], numbers)[:, None]


@dataclass(frozen=True)
class HeatAcross:
    """The watts that cross a surface inside the body. The weights of its equilibration are held constant."""

    surface: InternalSurface

    def value(self, state: HeatState) -> float:
        return HeatFlows(state).passing(self.surface)

    def gradient(self, state: HeatState) -> Array:
        system = state.system
        gradient = _Gradient(state)
        for i in self.surface.interfaces:
            gradient.vector[system.layout["T"]] += system.contacts[i].crossing_gradient(state, self.surface.signs)
        if not system.mesh.whole.comm.any(len(self.surface.shared)):
            return gradient.vector
        flow = InternalSurfaces.of(system).flow_functional(self.surface, state)
        alpha = system.primal_weight
        gradient.add_forms(_forms_of(system.conduction, state), state.cells(flow.cells), flow.of_cells, alpha)
        if alpha < 1:
            gradient.add_forms({"q": weak_form.coupling}, state.cells(flow.cells), flow.of_cells, alpha - 1)
        gradient.add_terms([*system.loads, *system.contacts], flow.of_cells)
        gradient.add_dirichlet_faces(DirichletFaces(system), lambda chunk: -flow.of_cells(chunk))
        gradient.add_outflow(flow.faces, flow.of_faces.__getitem__)
        return gradient.vector

    def weights(self, state: HeatState) -> Weights | None:
        """Return the weights of the residuals of the cells, or None if the surface has contacts alone."""
        if not state.system.mesh.whole.comm.any(len(self.surface.shared)):
            return None
        return InternalSurfaces.of(state.system).flow_functional(self.surface, state).of_cells


class _Gradient:
    """Adds up the derivatives of integrals whose test functions have given weights."""

    def __init__(self, state: HeatState) -> None:
        self._state = state
        self._system = state.system
        self.vector = np.zeros(state.system.n_unknowns)

    def add_terms(self, terms: Iterable[Term], weights: Weights) -> None:
        """Add the derivative of the residuals of some terms."""
        for term in terms:
            self.add_forms(_forms_of(term, self._state), term.cells(self._state), weights)

    def add_forms(self, forms: Mapping[str, Form], cells: Iterable[Any], weights: Weights, factor: float = 1) -> None:
        """Add bilinear forms, by the field of their trial function."""
        space = self._system.space

        def coefficients(chunk: CellValues) -> Array:
            one = space.basis(chunk.block).one
            return np.asarray(factor * one * weights(chunk)[:, : len(one)])

        self._add(forms, cells, CellwiseField(space, coefficients))

    def add_outflow(self, faces: Iterable[CellValues], weights: Weights) -> None:
        """Add the derivative of the heat that the flux field carries out through some faces."""
        self.add_forms(self._outflow_forms, self._state.cells(faces), weights)

    def add_dirichlet_faces(self, faces: DirichletFaces, weights: Weights, of_nodes: Array | float = 0.0) -> None:
        """Add the derivative of the heat that enters at Dirichlet faces, and at isolated nodes with these weights."""
        system = self._system
        space = system.space
        of_reactions = _reaction_weights(system, faces, weights, of_nodes)
        for (rows, columns), block in system.jacobian(self._state).items():
            if rows == "T":
                self.vector[system.layout[columns]] += block.transposed() @ of_reactions
        self._add(self._outflow_forms, self._state.cells(faces.chunks), Field(space, of_reactions))
        self.add_outflow(faces.chunks, lambda chunk: -1.0 * weights(chunk))

    def _add(self, forms: Mapping[str, Form], cells: Iterable[Any], test: Field) -> None:
        def of_trial(form: Form) -> Form:
            def integrand(trial: Any, cell: Any) -> Integrand:
                if isinstance(cell, FacePair):
                    return form(Sides(cell.first.function(test), cell.second.function(test)), trial, cell)
                return form(cell.function(test), trial, cell)

            return integrand

        listed = list(cells)
        for field, form in forms.items():
            self.vector[self._system.layout[field]] += assembly.vector(
                of_trial(form), self._system.spaces[field], listed
            )

    @property
    def _outflow_forms(self) -> Mapping[str, Form]:
        def through_temperature(P: Array, dT: Array, cell: HeatCell) -> Integrand:
            change = -times(cell.k, grad(dT))
            if self._state.has_variable_conductivity:
                change = change - times(cell.dk_dT, grad(cell.T)) * dT
            return weak_form.normal_flux(P, change, cell)

        return {"q": weak_form.normal_flux} if "q" in self._system.spaces else {"T": through_temperature}


def _reaction_weights(system: HeatEquations, faces: DirichletFaces, weights: Weights, of_nodes: Array | float) -> Array:
    """Return the weight of each node's reaction in the heat that enters at some Dirichlet faces and isolated nodes."""
    space = system.space
    shares = np.zeros(space.size)
    for chunk in faces.chunks:
        functions = space.local(chunk)[0]
        shares += scatter_add(functions, faces.shares(chunk) * weights(chunk)[:, : functions.shape[1]], space.size)
    return np.asarray(space.one * (space.scatter_reverse(shares) + of_nodes) * system.constraints.is_fixed)


def _forms_of(term: Term, state: HeatState) -> Mapping[str, Form]:
    """Return the forms of a term's whole Jacobian."""
    forms = term.jacobian_forms(state)
    further = term.derivative_forms(state).get("T") if isinstance(term, MatrixTerm) else None
    return forms if further is None else {"T": lambda *arguments: forms["T"](*arguments) + further(*arguments)}
