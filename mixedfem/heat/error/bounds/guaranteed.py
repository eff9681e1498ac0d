"""The bounds themselves: on the energy of the error, and on the error of a goal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixedfem.fem.space import Field, Quantity
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.equations.primal_equations import PrimalEquations
from mixedfem.heat.error.bounds import adjoint, assumptions
from mixedfem.heat.error.bounds.assumptions import UnmetAssumptionError
from mixedfem.heat.error.bounds.conforming import Conformity
from mixedfem.heat.error.bounds.dirichlet_error import FixedFaces
from mixedfem.heat.error.bounds.equilibrated_flux import Equilibration, flux_space
from mixedfem.heat.error.bounds.goals import Goal, on_faces
from mixedfem.heat.error.bounds.joints import matched_faces
from mixedfem.heat.error.bounds.loads import Loads, ProblemLoads
from mixedfem.heat.error.bounds.sampling import Sampling
from mixedfem.numerics.tensors import Array, einsum
from mixedfem.solvers.solver import Solver

_ADJOINT_TOLERANCE = 1e-7
"""The tolerance of an adjoint solve. Its error only widens the interval, by far less than the mesh does."""
_ROUNDING = 1e-10
"""The fraction of the sizes of the terms of a result that is allowed for the rounding of sums and of geometry."""
_RULES_DIFFER = 4
"""The error of the finer quadrature rule is taken to be at most this many times its difference from the coarser."""


class Enclosure(NamedTuple):
    """The ends of an interval, and the share of each of this rank's cells in its half-width."""

    low: float
    high: float
    cells: Array


class Theorem:
    """The theorem, applied to the temperature of a steady state.

    `resolution` has the doubts about the data. If no flux can be equilibrated, an error is raised.
    """

    def __init__(self, solved: HeatState) -> None:
        given = solved.system
        assumptions.require_plain_conduction(given)
        self._mesh = given.mesh
        system = given
        if not isinstance(system, PrimalEquations):
            system = PrimalEquations(given.problem, given.mesh, given.element, given.space.bases)
        state = HeatState(system, solved.T, solved.time)
        self._fluxes = fluxes = flux_space(system.space)
        gauss_points = max(basis.gauss_points for space in (fluxes, system.space) for basis in space.bases.values())
        self._sampling = sampling = Sampling(state, max(gauss_points, system.gauss_points))
        matched = [matched_faces(state, sampling, extra) for extra in sampling.extra_points]
        self._conformity = Conformity(state)
        self._state = state = state.with_temperatures(self._conformity(state.T))

        self._problem_loads = ProblemLoads(state, sampling)
        self._loads = [self._problem_loads.at(extra, fluxes, matched[extra]) for extra in sampling.extra_points]
        self._equilibration = Equilibration(state, fluxes, sampling, self._loads[-1])
        self.flux = self._equilibration.flux(self._loads[-1])
        """The (cells, functions) coefficients of the equilibrated flux."""
        self._mismatches = [self._equilibration.mismatch(self.flux, loads) for loads in self._loads]
        self._fixed = FixedFaces(state, sampling)
        self._fixed_errors = [list(self._fixed.errors(extra)) for extra in sampling.extra_points]
        self._lifting = self._fixed.lifting_energies(self._fixed_errors[-1], self._loads[-1])
        self._check_conductivities()
        self.resolution = sampling.resolution
        if self._fixed.has_steps() or self._opens_a_joint(self._loads[-1]):
            raise UnmetAssumptionError("two different fixed temperatures meet, so the exact flux has no finite energy")
        self._solver = Solver("iterative" if self._mesh.comm.uses_petsc else "auto", _ADJOINT_TOLERANCE)

    def _check_conductivities(self) -> None:
        system = self._state.system
        for material_id in range(len(system.problem.materials)):
            conductivity = system.problem.material(material_id).conductivity
            if conductivity.depends:
                cells = np.flatnonzero(system.material_ids == material_id)
                chunks = list(self._mesh.cell_values(self._sampling.gauss_points, cells, system.material_ids))
                for value in conductivity.entries:
                    self._sampling.check(system.problem.material_name(material_id), value, chunks, is_inverted=True)

    def _opens_a_joint(self, loads: Loads) -> bool:
        """Return whether a temperature misses the jump that a perfect joint prescribes."""
        size = self._state.system.space.dofmap.index_map.largest(loads.T)
        drops = [np.abs(drop).max() for faces, drop in loads.joints if not faces.resistance.any()]
        return self._mesh.comm.any(max(drops, default=0) > _ROUNDING * size)

    def energy_error(self) -> float:
        """Return a bound on the energy norm of the error of the temperature."""
        return self._energy_bounds([])[0]

    def relative_flux_error(self, fluxes: Sequence[Quantity]) -> float:
        """Return a bound on the error of any of some fluxes, as a fraction of the exact flux, in the energy norm.

        The exact flux is within a known radius of the mean of σ and −k∇T. That is the hypercircle.
        """
        error, radius, middle, distances = self._energy_bounds(fluxes)
        error = max(error, *(distance + radius for distance in distances))
        if error <= _ROUNDING * self._level_energy():
            return 0.0 if middle <= error / _ROUNDING**0.5 else error / middle
        return error / (middle - radius) + _ROUNDING if middle > radius else np.inf

    def _level_energy(self) -> float:
        """Return the energy norm that a hundredth of the temperature would have, if it varied from node to node."""
        state = self._state
        diagonal = state.system.conduction.matrix(state).diagonal()
        return float(self._mesh.comm.total([diagonal * (1e-2 * state.T) ** 2]) ** 0.5)

    def _energy_bounds(self, fluxes: Sequence[Quantity]) -> tuple[float, float, float, list[float]]:
        """Return the bound on the error, the radius of the hypercircle, and the norm of its centre.

        The distances of some fluxes from that centre follow.
        """
        comm = self._mesh.comm
        by_rule = []
        for extra, mismatch in enumerate(self._mismatches):
            squares = np.zeros((2 + len(fluxes), self._mesh.n_cells))
            for norm in self._equilibration.norms(extra, at_points=bool(fluxes)):
                gradient = norm.of_gradient(self._state.T)
                error = self._in_the_plane(norm.of_flux(self.flux) + gradient)
                middle = error / 2 - gradient
                distances = [norm.of_values(flux(norm.chunk)) - middle for flux in fluxes]
                squares[:, norm.chunk.cells] = [_products(part, part) for part in (error, middle, *distances)]
            for cells, part in mismatch.on_faces:
                squares[0, cells] += _products(part, part)
            by_rule.append(squares)
        uncertainty = _RULES_DIFFER * np.abs(by_rule[-1] - by_rule[0])
        squares, _, *of_fluxes = by_rule[-1] + uncertainty
        oscillation = self._mismatches[-1].oscillation
        lifting = comm.total([self._lifting])
        bound = comm.total([(np.sqrt(squares) + oscillation) ** 2])
        radius = comm.total([(np.sqrt(squares) / 2 + oscillation) ** 2]) ** 0.5 + lifting**0.5
        size = max(comm.total([by_rule[-1][1] - uncertainty[1]]), 0) ** 0.5
        return (bound + lifting) ** 0.5, radius, size, [comm.total([part]) ** 0.5 for part in of_fluxes]

    def enclosure(self, goal: Goal) -> Enclosure:
        """Return an interval that holds the exact value of a goal."""
        mesh = self._mesh
        state = self._state
        sampling = self._sampling
        z = adjoint.solved(state, goal, self._loads[-1], self._solver)
        if state.system.is_large and not self._solver.latest_solver.is_direct:
            self._solver.forget()  # multigrid is quickly built again, and the flux needs its memory
        field = Field(state.system.space, self._conformity(z, goal.of_contacts))
        measured = np.argwhere(goal.face_density)
        is_loaded = np.isin(mesh.face_numbers(measured), mesh.face_numbers(self._problem_loads.faces))
        is_fixed = np.isin(mesh.face_numbers(measured), self._fixed.numbers)
        by_rule = [
            adjoint.loads_of(field, goal, loads, measured[~is_loaded & ~is_fixed], self._fluxes, sampling, extra)
            for extra, loads in enumerate(self._loads)
        ]
        if self._opens_a_joint(by_rule[-1]):
            raise UnmetAssumptionError("the surface ends inside the body, so heat can pass round its edge")
        flux = self._equilibration.flux(by_rule[-1])
        ends = [self._ends(goal, loads, flux, extra) for extra, loads in enumerate(by_rule)]
        centres, below, above, sizes = ends[-1]
        allowances = _ROUNDING * sizes + _RULES_DIFFER * np.abs(ends[-1][:3] - ends[0][:3]).sum(axis=0)
        low = mesh.comm.total([centres - below - allowances])
        high = mesh.comm.total([centres + above + allowances])
        return Enclosure(low, high, (below + above) / 2 + allowances)

    def _ends(self, goal: Goal, dual: Loads, dual_flux: Array, extra_points: int) -> Array:
        """Return each cell's part of the corrected result, of the distances to its bounds, and of its terms' sizes."""
        comm = self._mesh.comm
        primal_mismatch = self._mismatches[extra_points]
        dual_mismatch = self._equilibration.mismatch(dual_flux, dual)
        ee, ed, dd, conduction = np.empty((4, self._mesh.n_cells))
        for norm in self._equilibration.norms(extra_points):
            gradients = norm.of_gradient(self._state.T), norm.of_gradient(dual.T)
            e = self._in_the_plane(norm.of_flux(self.flux) + gradients[0])
            d = self._in_the_plane(norm.of_flux(dual_flux) + gradients[1])
            cells = norm.chunk.cells
            ee[cells], ed[cells], dd[cells] = _products(e, e), _products(e, d), _products(d, d)
            conduction[cells] = _products(*gradients)
        for (cells, e), (_, d) in zip(primal_mismatch.on_faces, dual_mismatch.on_faces, strict=False):
            ee[cells] += _products(e, e)
            ed[cells] += _products(e, d)
            dd[cells] += _products(d, d)

        # By the parallelogram law, the error is a difference of the squared norms of κe ± d/κ, for any κ.
        eta = comm.total([(np.sqrt(ee) + primal_mismatch.oscillation) ** 2]) ** 0.5
        dual_eta = comm.total([(np.sqrt(dd) + dual_mismatch.oscillation) ** 2]) ** 0.5
        below, above = np.zeros((2, len(ee)))
        if eta and dual_eta:
            kappa = np.sqrt(dual_eta / eta)
            oscillation = kappa * primal_mismatch.oscillation + dual_mismatch.oscillation / kappa
            below, above = (
                (np.sqrt(np.maximum(kappa**2 * ee + sign * 2 * ed + dd / kappa**2, 0)) + oscillation) ** 2 / 4
                for sign in (-1, 1)
            )
        lifting = comm.total([self._lifting]) ** 0.5
        of_fixed_faces = dual_eta * self._lifting / (lifting or 1)
        *terms, of_loads = [-conduction, *self._other_terms(goal, dual, dual_flux, extra_points)]
        sizes = np.abs(terms).sum(axis=0) + of_loads
        return np.array([np.sum(terms, axis=0), below + of_fixed_faces, above + of_fixed_faces, sizes])

    def _other_terms(self, goal: Goal, dual: Loads, dual_flux: Array, extra_points: int) -> Array:
        """Return each cell's terms of J(T) + residual(z) other than conduction, and last the size of its loads.

        That size scales the rounding, even if the weights of the loads cancel.
        """
        mesh = self._mesh
        space = self._state.system.space
        primal = self._loads[extra_points]
        T = Field(space, primal.T)
        z = Field(space, dual.T)
        of_means, of_sources, of_faces, of_contacts, sizes = terms = np.zeros((5, mesh.n_cells))
        for chunk in mesh.cell_values(1, mesh.region("all")):
            cells = chunk.cells
            one = space.basis(chunk.block).one
            weights = space.in_cells(dual.T, chunk) + goal.of_sources[cells, None] * one
            of_sources[cells] = _products(primal.sources.loads[cells, : len(one)], weights)
            sizes[cells] = np.abs(primal.sources.loads[cells]).sum(axis=1) * goal.of_sources[cells]
            of_means[cells] = _products(dual.sources.loads[cells, : len(one)], space.in_cells(primal.T, chunk))
        for face in mesh.face_values(self._sampling.gauss_points + extra_points, np.argwhere(goal.face_density)):
            of_means[face.cells] += _products(on_faces(goal.face_density, face) * T(face), face.measure)
        for face, _, outflow in primal.faces:
            of_faces[face.cells] -= _products(outflow * face.measure, z(face) + on_faces(goal.of_faces, face))
            sizes[face.cells] += np.abs(outflow * face.measure * on_faces(goal.of_faces, face)).sum(axis=1)
        outflows = self._equilibration.outflows(dual_flux)
        for face, error in self._fixed_errors[extra_points]:
            influence = self._equilibration.traces.density(outflows, face) + on_faces(goal.face_density, face)
            of_faces[face.cells] += _products(influence * face.measure, error)
        for ((first, _, resistance), drop), (_, dual_drop) in zip(primal.joints, dual.joints, strict=True):
            if resistance.any():
                of_contacts[first.cells] -= _products(drop / resistance * first.measure, dual_drop)
        return terms

    def _in_the_plane(self, error: Array) -> Array:
        """Drop the component around the axis of a revolved section, on which no axisymmetric temperature does work."""
        sweep = self._mesh.sweep
        if sweep is not None and sweep.radial is not None:
            error[sweep.normal] = 0
        return error


def _products(one: Array, other: Array) -> Array:
    """Return each cell's sum of products, for arrays of the shape (cells, entries) or (3, cells, entries)."""
    return einsum("cq,cq->c" if one.ndim == 2 else "icq,icq->c", one, other)
