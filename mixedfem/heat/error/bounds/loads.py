"""The loads of a problem, or of its adjoint, at the quadrature points of the bounds."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mixedfem.fem.forms import ONE
from mixedfem.fem.load_term import LoadTerm
from mixedfem.fem.space import Field, Space
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.error.bounds.joints import MatchedFaces
from mixedfem.heat.error.bounds.sampling import AREA_POINTS, Sampling
from mixedfem.heat.reconstruction.outflow import by_loads, outflow_and_film
from mixedfem.heat.terms.loads import loads_of
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.topology import distinct, face_codes, faces_coded
from mixedfem.numerics.tensors import Array
from mixedfem.solvers.hybridisation.traces import reference_tables


class Sources(NamedTuple):
    """A source f, integrated over each cell."""

    loads: Array
    """The (cells, functions) integrals ∫ f P for the functions of the temperature."""
    flux: Array
    """The (cells, functions) coefficients of a flux whose divergence is the projection of f."""
    remainder: Array
    """The norm of what that projection misses, on the reference cell."""


class FaceLoad(NamedTuple):
    """The conditions at the points of some faces."""

    chunk: CellValues
    film: Array
    """h, in W/(m² K)."""
    outflow: Array
    """The W/m² that the conditions take out at the discrete temperature."""


class JointLoad(NamedTuple):
    """Some faces of a contact, with the drop of the discrete temperature from the first side to the second."""

    faces: MatchedFaces
    drop: Array


class Loads(NamedTuple):
    """A discrete temperature, with all else that its residual depends on."""

    T: Array
    sources: Sources
    faces: list[FaceLoad]
    joints: list[JointLoad]


def integrated(densities: Iterable[tuple[CellValues, Array]], fluxes: Space, temperatures: Space) -> Sources:
    """Integrate a source that is given in W/m³ at the points of some chunks."""
    n_cells = fluxes.mesh.n_cells
    loads, flux = (np.zeros((n_cells, max(map(len, space.bases.values())))) for space in (temperatures, fluxes))
    remainder = np.zeros(n_cells)
    for chunk, density in densities:
        watts = density * chunk.measure
        values = temperatures.values(chunk)
        divergences = fluxes.values(chunk)
        coefficients = watts @ divergences.T @ reference_tables(fluxes.basis(chunk.block)).with_divergence
        missed = density * chunk.determinant - coefficients @ divergences
        loads[chunk.cells, : len(values)] = watts @ values.T
        flux[chunk.cells, : len(divergences)] = coefficients
        remainder[chunk.cells] = np.sqrt(missed**2 @ chunk.quadrature.weights)
    return Sources(loads, flux, remainder)


def drops(T: Field, matched: Iterable[MatchedFaces]) -> list[JointLoad]:
    return [JointLoad(faces, T(faces.first) - T(faces.second)) for faces in matched]


class ProblemLoads:
    """The loads of a state's own problem, on chunks that resolve them. Values that depend on T are frozen."""

    def __init__(self, state: HeatState, sampling: Sampling) -> None:
        self._state = state
        self._sampling = sampling
        system = state.system
        mesh = system.mesh
        terms = [term for term in loads_of(system, AREA_POINTS) if isinstance(term, LoadTerm)]
        by_material: dict[int, list[LoadTerm]] = {}
        for term in terms:
            if term.boundary is None:
                by_material.setdefault(term.material_id, []).append(term)
        self._in_cells = [
            (self._adapted(np.flatnonzero(system.material_ids == material_id), group), group)
            for material_id, group in by_material.items()
        ]

        loaded = [np.empty(0, dtype=int), *(face_codes(mesh.boundary(name)) for name, _ in system.boundary_loads)]
        self.faces = faces_coded(distinct(np.concatenate(loaded)))
        """The faces on which some condition other than a fixed temperature acts."""
        places = {term: place for place, term in enumerate(system.loads)}
        groups = {tuple(places[term] for term in group): faces for faces, group in by_loads(system, self.faces)}
        self._on_faces = []
        for key in sorted(set().union(*mesh.comm.allgather(set(groups)))):  # the ranks adapt each group together
            group = [terms[place] for place in key]
            self._on_faces.append((self._adapted(groups.get(key, self.faces[:0]), group), group))

    def at(self, extra_points: int, fluxes: Space, matched: Sequence[MatchedFaces]) -> Loads:
        """Evaluate the loads by one of the rules."""
        state = self._state
        faces = []
        for chunks, terms in self._on_faces:
            for chunk in chunks:
                face = state.cell(self._sampling.by_rule(chunk, extra_points), terms[0].owner)
                outflow, film = (_by_point(values, face.chunk) for values in outflow_and_film(face, terms, state))
                faces.append(FaceLoad(face.chunk, film, outflow))
        sources = integrated(self._densities(extra_points), fluxes, state.system.space)
        return Loads(state.T, sources, faces, drops(state.field("T"), matched))

    def _densities(self, extra_points: int) -> Iterator[tuple[CellValues, Array]]:
        for chunks, terms in self._in_cells:
            for chunk in chunks:
                cell = self._state.cell(self._sampling.by_rule(chunk, extra_points))
                loss = sum((term.residual(ONE, cell) for term in terms), np.zeros(1))
                yield cell.chunk, _by_point(-loss, cell.chunk)

    def _adapted(self, where: Array, terms: Sequence[LoadTerm]) -> list[CellValues]:
        problem = self._state.system.problem
        values = [
            (term.owner or problem.material_name(term.material_id), value) for term in terms for value in term.values
        ]
        return self._sampling.adapted(where, values)


def _by_point(integrand: Array, chunk: CellValues) -> Array:
    """Return an integrand with the shape (cells, points), as a view."""
    shape = len(chunk.rows), len(chunk.quadrature.weights)
    return np.asarray(np.broadcast_to(integrand, (1, 1, *shape))[0, 0])
