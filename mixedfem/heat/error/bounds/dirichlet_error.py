"""The error of fixed temperatures that the element does not represent exactly.

It is lifted into the body by a polynomial of higher degree, in the cells at the boundary. The energy of any such
lifting bounds that of the error which it causes.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mixedfem.fem import assembly
from mixedfem.fem.space import Field, Space
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.error.bounds.loads import Loads, drops
from mixedfem.heat.error.bounds.sampling import Sampling
from mixedfem.heat.terms import weak_form
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array
from mixedfem.reference.higher_degree import MAX_DEGREE, lagrange_of_degree
from mixedfem.values.value import POSITION

_DEGREES_HIGHER = 3
"""The lifting has this many degrees more than the element, so that what it misses in turn is small."""
_MOST_MISSED = 0.1
"""The lifting may miss this fraction of the error of the fixed temperatures."""
_MISSED_ENERGY = 3
"""What the lifting misses is charged this many times, because it varies more quickly than the lifting does."""
_ROUNDING = 1e-11
"""Fixed temperatures agree if they differ by less than this fraction of the largest."""


class FixedFaces:
    """The faces of a state on which the temperature is fixed, each of them once, and the values there."""

    def __init__(self, state: HeatState, sampling: Sampling) -> None:
        self._state = state
        self._sampling = sampling
        system = state.system
        mesh = system.mesh
        self.varies = any(value.depends & POSITION for _, value in system.problem.dirichlet)
        self._degree = min(system.space.degree + _DEGREES_HIGHER, MAX_DEGREE) if self.varies else 2
        self._parts = []
        taken = np.empty(0, dtype=int)
        for name, value in system.problem.dirichlet:
            numbers = mesh.face_numbers(mesh.boundary(name))
            self._parts.append((f"boundary {name!r}", value, mesh.boundary(name)[~np.isin(numbers, taken)]))
            taken = np.append(taken, numbers)
        self.numbers = taken
        """The numbers of the faces."""

    @cached_property
    def _space(self) -> Space:
        system = self._state.system
        return Space.on(system.mesh, {shape: lagrange_of_degree(shape, self._degree) for shape in system.space.bases})

    @cached_property
    def _at_nodes(self) -> list[tuple[CellValues, Array]]:
        """The fixed temperatures at the nodes of the lifting."""
        found = []
        for owner, value, faces in self._parts:
            for chunk in self._space.nodes_on(faces):
                nodes = self._sampling.resampled(chunk, chunk.quadrature)
                found.append((nodes, self._state.cell(nodes, owner).evaluate(value) + np.zeros(nodes.x.shape[1:])))
        return found

    @cached_property
    def _size(self) -> float:
        sizes = [np.abs(values).max() for _, values in self._at_nodes]
        return self._state.system.mesh.comm.min_max(np.array([0.0, *sizes]))[1]

    @cached_property
    def _steps(self) -> list[tuple[CellValues, Array]]:
        """At the nodes of each face, how far its value is from the mean of all the faces that meet there."""
        constants = {value.constant.item() if value.constant is not None else value for _, value, _ in self._parts}
        if len(constants) < 2:
            return []
        means = self._space.interpolate(self._at_nodes)[1]
        steps = [(nodes, values - means[self._space.on_face(nodes)[0]]) for nodes, values in self._at_nodes]
        return [(nodes, step * (np.abs(step) > _ROUNDING * self._size)) for nodes, step in steps]

    def has_steps(self) -> bool:
        """Return whether two different fixed temperatures meet."""
        return self._state.system.mesh.comm.any(any(step.any() for _, step in self._steps))

    def unbounded_flows(self, weights: Array) -> tuple[bool, bool]:
        """Return whether infinite heat leaves, and whether it enters, through faces with some (cells, sides) weights.

        That happens along an edge between two fixed temperatures that differ, if the weights differ there too.
        """
        if not self.has_steps():
            return False, False
        products = ((nodes, step * weights[nodes.cells, nodes.quadrature.side, None]) for nodes, step in self._steps)
        on_edges = self._space.interpolate(products)[1][self._space.dofmap.kinds == "edge"]
        lowest, highest = self._state.system.mesh.comm.min_max(on_edges)
        return lowest < -_ROUNDING * self._size, highest > _ROUNDING * self._size

    def errors(self, extra_points: int) -> Iterator[tuple[CellValues, Array]]:
        """Yield chunks of the faces, with the fixed temperature less the discrete one."""
        system = self._state.system
        gauss_points = max(self._degree + 2, self._sampling.gauss_points)
        for owner, value, faces in self._parts if self.varies else ():
            chunks = list(system.mesh.face_values(gauss_points, faces, system.material_ids))
            if not extra_points:
                self._sampling.check(owner, value, chunks)
            for chunk in chunks:
                face = self._state.cell(self._sampling.by_rule(chunk, extra_points), owner)
                yield face.chunk, face.evaluate(value) - face.T

    def lifting_energies(self, errors: list[tuple[CellValues, Array]], loads: Loads) -> Array:
        """Return each cell's energy of the lifting of some `errors`, with that of the films and contacts beside it."""
        state = self._state
        system = state.system
        mesh = system.mesh
        energies = np.zeros(mesh.n_cells)
        if not self.varies:
            return energies
        T = state.field("T")
        space = self._space
        is_fixed, coefficients = space.interpolate((nodes, values - T(nodes)) for nodes, values in self._at_nodes)
        lifting = Field(space, coefficients)
        is_near = np.concatenate([is_fixed[dofs].any(axis=1) for dofs in space.dofmap.dofs.values()])
        for cell in state.cells(mesh.cell_values(self._degree + 1, np.flatnonzero(is_near), system.material_ids)):
            function = cell.function(lifting)
            energies[cell.chunk.cells] = assembly.integrals(weak_form.conduction(function, function, cell), cell)
        for face, film, _ in loads.faces:
            energies[face.cells] += np.sum(film * lifting(face) ** 2 * face.measure, axis=1)
        opens_a_joint = False
        for (first, _, resistance), drop in drops(lifting, [joint.faces for joint in loads.joints]):
            if resistance.any():
                energies[first.cells] += np.sum(drop**2 / resistance * first.measure, axis=1)
            else:
                opens_a_joint |= np.abs(drop).max() > _ROUNDING * self._size
        if mesh.comm.any(opens_a_joint):
            self._sampling.resolution.doubts.append("a fixed temperature that varies ends at a perfect joint")

        area = mesh.comm.total(face.measure for face, _ in errors)
        whole = (
            mesh.comm.total(error**2 * face.measure for face, error in errors) + (_ROUNDING * self._size) ** 2 * area
        )
        missed = mesh.comm.total((error - lifting(face)) ** 2 * face.measure for face, error in errors)
        fraction = np.sqrt(missed / whole) if missed else 0.0
        if fraction > _MOST_MISSED:
            self._sampling.resolution.doubts.append("a fixed temperature varies too sharply for the cells")
        return np.asarray(energies * (1 + _MISSED_ENERGY * fraction) ** 2)
