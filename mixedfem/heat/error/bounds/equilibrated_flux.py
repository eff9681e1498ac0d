"""The equilibrated flux σ of a discrete temperature, and its distance from −k∇T.

σ is the Raviart–Thomas flux nearest to −k∇T among those that balance the loads. What a polynomial cannot represent of
a load is its oscillation, whose effect is bounded by the inequality of Poincaré and by a trace inequality.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import pdist

from mixedfem.fem import assembly
from mixedfem.fem.space import Space
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.error.bounds.assumptions import UnmetAssumptionError
from mixedfem.heat.error.bounds.energy import EnergyNorm
from mixedfem.heat.error.bounds.loads import FaceLoad, Loads
from mixedfem.heat.error.bounds.sampling import Sampling
from mixedfem.heat.terms import weak_form
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array, einsum
from mixedfem.reference.quadrature import gauss_quadrature
from mixedfem.reference.raviart_thomas import raviart_thomas
from mixedfem.reference.shapes import PYRAMID, TETRAHEDRON, Shape
from mixedfem.solvers.hybridisation.balancing import Balancing
from mixedfem.solvers.hybridisation.condensed_cells import CondensedCells
from mixedfem.solvers.hybridisation.traces import Traces, reference_tables
from mixedfem.solvers.preconditioners.two_level import lower_space
from mixedfem.values.value import POSITION

_WORTH_AN_OSCILLATION = 4
"""An oscillation adds to the norm and not to its square, so it is charged only if its energy is this much less."""


class Mismatch(NamedTuple):
    """The parts of the distance between a flux and a temperature that lie outside the cells' own energy."""

    on_faces: list[tuple[Array, Array]]
    """For the contacts and then the films: the cells, and (faces, points) arrays whose squares add up to the energy."""
    oscillation: Array
    """For each cell, a bound on the work of the unrepresented loads on a function of unit energy."""


def flux_space(temperatures: Space) -> Space:
    """Return the Raviart–Thomas space that converges as fast as the gradient of the temperature.

    The lowest order holds no constant flux in a hexahedron, wedge or pyramid that is not affine, and is not used there.
    """
    mesh = temperatures.mesh
    is_distorted = any(not mesh.is_affine[block.cells].all() for block in mesh.blocks if block.shape is not TETRAHEDRON)
    order = max(temperatures.degree - 1, int(mesh.comm.any(is_distorted)))
    return Space.on(mesh, {shape: raviart_thomas(shape, order) for shape in temperatures.bases})


class Equilibration:
    """Finds equilibrated fluxes for the conductivities, films and contacts of a state, whose own loads are given."""

    def __init__(self, state: HeatState, space: Space, sampling: Sampling, loads: Loads) -> None:
        self._state = state
        self._sampling = sampling
        self.space = space
        system = state.system
        mesh = system.mesh
        matched = [joint.faces for joint in loads.joints]
        fixed = np.vstack([np.empty((0, 2), dtype=int), *(mesh.boundary(name) for name, _ in system.problem.dirichlet)])
        self.traces = traces = Traces(space, fixed, [(faces.first, faces.second) for faces in matched])

        # The resistance of a contact is in series with the cell on its first side, and is part of that cell's problem.
        coupled = np.unique(np.concatenate([np.empty(0, dtype=int), *(faces.first.cells for faces in matched)]))
        of_contacts = np.zeros((len(coupled), traces.n_functions, traces.n_functions))
        for first, _, resistance in matched:
            functions = traces.functions(first)
            matrices = traces.face_matrices(first, resistance * first.quadrature.weights / first.stretch)
            of_contacts[np.searchsorted(coupled, first.cells), functions, functions] = matrices

        precision = np.float32 if traces.is_large else np.float64
        self._chunks: list[tuple[CellValues, bool]] = []
        self._condensed = []
        self._resistances = np.empty(mesh.n_cells)
        for cells in np.setdiff1d(np.arange(mesh.n_cells), coupled, assume_unique=True), coupled:
            for chunk in mesh.chunks(sampling.exact_points, cells, system.material_ids):
                norm = self._norm(sampling.refined(chunk, 0))
                tables = reference_tables(space.basis(chunk.block))
                masses = norm.masses(tables.divergence_free)
                if cells is coupled:
                    functions = slice(tables.divergence_free.shape[1])
                    matrices = of_contacts[np.searchsorted(coupled, chunk.cells), functions, functions]
                    masses = masses + np.moveaxis(tables.divergence_free @ matrices @ tables.divergence_free.T, 0, 2)
                self._condensed.append(
                    CondensedCells(chunk.cells, tables, masses, is_coupled=cells is coupled, precision=precision)
                )
                self._chunks.append((chunk, norm.is_uniform))
                everywhere = norm if norm.is_uniform else self._norm(sampling.near_vertices(chunk))
                self._resistances[chunk.cells] = everywhere.greatest_resistance()
        films = traces.assembled(
            (traces.on(face), traces.face_matrices(face, film * face.measure))
            for face, film, _ in loads.faces
            if film.any()
        )
        self._balancing = Balancing(traces, self._condensed, films, self._linear_stiffness)
        if not self._balancing.tree.spans_all_cells:
            raise UnmetAssumptionError("a part of the body is joined to the rest only along an edge or at a point")

    def flux(self, loads: Loads) -> Array:
        """Return the (cells, functions) coefficients of the equilibrated flux of some loads."""
        traces = self.traces
        flux = loads.sources.flux.copy()
        drops = np.zeros(flux.shape)
        for (first, _, resistance), drop in loads.joints:
            left_over = (drop - resistance * self._crossing(flux, first)) * first.quadrature.weights
            drops[first.cells, traces.functions(first)] = left_over @ traces.values(first).T
        for (chunk, _), condensed in zip(self._chunks, self._condensed, strict=True):
            norm = self._norm(self._sampling.refined(chunk, 0))
            products = norm.products(norm.of_flux(flux) + norm.of_gradient(loads.T))
            here = chunk.cells, slice(products.shape[1])
            flux[here] -= condensed.response(products - drops[here])
        return self._balancing(flux, traces.moments((face, outflow) for face, _, outflow in loads.faces))

    def norms(self, extra_points: int, *, at_points: bool = False) -> Iterator[EnergyNorm]:
        """Yield the energy norm of each chunk, by one of the rules."""
        sampling = self._sampling
        for chunk, is_uniform in self._chunks:
            n = sampling.exact_points if is_uniform else sampling.gauss_points + extra_points
            is_closed = not extra_points and self._state.cell(chunk).material.conductivity.depends & POSITION
            rule = gauss_quadrature(chunk.block.shape, n, closed=bool(is_closed))
            yield self._norm(sampling.resampled(chunk, rule), at_points=at_points)

    def outflows(self, flux: Array) -> Array:
        """Return the moments of all that the cells of all ranks send through each face."""
        return self.traces.index_map.scatter_reverse(self.traces.summed(flux))

    def mismatch(self, flux: Array, loads: Loads) -> Mismatch:
        """Return how far a flux is from what the contacts and the conditions ask for at the discrete temperature."""
        traces = self.traces
        mesh = traces.mesh
        oscillation = np.empty(mesh.n_cells)
        for block in mesh.blocks:
            oscillation[block.cells] = _poincare_constant(block.shape) * loads.sources.remainder[block.cells]
        oscillation *= np.sqrt(self._resistances)
        on_faces = []
        for (first, _, resistance), drop in loads.joints:
            if resistance.any():
                excess = resistance * self._crossing(flux, first) - drop
                on_faces.append((first.cells, excess * np.sqrt(first.measure / resistance)))
        outflows = self.outflows(flux)
        for load in loads.faces:
            in_the_film, of_the_rest = self._split(traces.density(outflows, load.chunk) - load.outflow, load)
            on_faces.append((load.chunk.cells, in_the_film))
            oscillation[load.chunk.cells] += of_the_rest
        return Mismatch(on_faces, oscillation)

    def _crossing(self, flux: Array, face: CellValues) -> Array:
        """Return the W/m² that a flux carries out of the cells of some faces."""
        return np.asarray(flux[face.cells, self.traces.functions(face)] @ self.traces.values(face) / face.stretch)

    def _split(self, excess: Array, load: FaceLoad) -> tuple[Array, Array]:
        """Split an excess outflow into a part that the film carries, and an oscillation, which has no mean.

        The film carries all of it, unless that takes much more energy than to carry only its mean.
        """
        face, film, _ = load
        assert face.quadrature.side is not None
        measure = face.measure
        conductances = einsum("cq,cq->c", film, measure)
        rise = einsum("cq,cq->c", excess, measure) / np.where(conductances, conductances, np.inf)
        rest = (excess - film * rise[:, None]) * face.stretch
        constant = _trace_constant(face.block.shape, face.quadrature.side)
        oscillation = constant * np.sqrt(self._resistances[face.cells] * (rest**2 @ face.quadrature.weights))
        with np.errstate(all="ignore"):
            whole = excess * np.sqrt(measure / film)
            takes_all = np.sum(whole**2, axis=1) <= _WORTH_AN_OSCILLATION * (rise**2 * conductances + oscillation**2)
        return np.where(takes_all[:, None], whole, rise[:, None] * np.sqrt(film * measure)), oscillation * ~takes_all

    def _norm(self, chunk: CellValues, *, at_points: bool = False) -> EnergyNorm:
        return EnergyNorm(self._state.cell(chunk), self.space, self._state.system.space, at_points=at_points)

    def _linear_stiffness(self) -> csr_array:
        system = self._state.system
        mesh = system.mesh
        linear = lower_space(system.space, 1)
        cells = self._state.cells(mesh.chunks(2, mesh.region("all"), system.material_ids))
        return csr_array(assembly.block_matrix(weak_form.conduction, linear, linear, cells))


def _diameter(shape: Shape) -> float:
    return float(pdist(shape.vertices).max())


@cache
def _poincare_constant(shape: Shape) -> float:
    """Return C in ‖v − mean‖ ≤ C ‖∇v‖ on a reference cell.

    It is at most the diameter over π on a convex body (Payne and Weinberger, 1960). On a hexahedron or a wedge, which
    is a product, it is that of the longest factor.
    """
    return (_diameter(shape) if shape in (TETRAHEDRON, PYRAMID) else 2) / np.pi


@cache
def _trace_constant(shape: Shape, side: int) -> float:
    """Return C in ‖v − mean‖ ≤ C ‖∇v‖, with the first norm on a face, in the measure of its quadrature weights.

    It follows from the divergence theorem for (x − p) (v − mean)², where p is the vertex farthest from the face.
    """
    poincare = _poincare_constant(shape)
    depth = -shape.outside(shape.vertices)[:, side].min()
    return float(np.sqrt((3 * poincare**2 + 2 * _diameter(shape) * poincare) / depth))
