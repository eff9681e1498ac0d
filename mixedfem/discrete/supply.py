"""Everything in the heat balance except conduction: sources, boundary conditions and storage.

These act on the temperature space alone, so the mixed and the primal method share them.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mixedfem import tensors
from mixedfem.discrete import integrals
from mixedfem.discrete.fixed import FixedTemperatures
from mixedfem.discrete.space import Field, Quantity, Space
from mixedfem.discrete.subdivision import Domain
from mixedfem.errors import located
from mixedfem.meshes.geometry import Sample
from mixedfem.physics.conditions import Convection, Exchange, Radiation
from mixedfem.physics.materials import Properties
from mixedfem.physics.problem import Problem
from mixedfem.tensors import Array
from mixedfem.values import POSITION, Value


class Supply:
    """Vectors are in watts (or joules) for each temperature unknown; T is a vector of coefficients."""

    def __init__(self, problem: Problem, space: Space, gauss_points: int) -> None:
        self.problem, self.space, mesh = problem, space, problem.mesh
        self.gauss_points = gauss_points
        self.cells = list(mesh.cell_samples(gauss_points, mesh.region("all"), problem.parts))
        self.fixed = FixedTemperatures(problem, space)
        self.source_depends = frozenset().union(*(p.source.depends for p in problem.properties))
        self.capacity_depends = frozenset().union(*(p.capacity.depends for p in problem.properties))
        self._body = Domain(mesh, self.cells, gauss_points, on_faces=False)
        self._boundaries = [
            Domain(mesh, self._faces(mesh.boundary(name)), gauss_points, on_faces=True) for name, _ in problem.exchanges
        ]
        self.recovery_checked = False
        self._followed: dict[Domain, tuple[float, Sequence[Sample]]] = {}

    def exchanges(self, T: Array, time: float) -> Iterator[tuple[str, Exchange, Sequence[Sample]]]:
        """Each condition, with its boundary's name and with samples of that which follow its values."""
        for (name, condition), domain in zip(self.problem.exchanges, self._boundaries, strict=True):
            varying = [value for value in condition._values if value.depends & POSITION]
            what = f"boundary {name!r}: the {' or the '.join(value.name for value in varying)}"
            yield name, condition, self._following(domain, self._values_on(name, varying, T, time), varying, what, time)

    def _values_on(self, name: str, values: Sequence[Value], T: Array, time: float) -> Quantity:
        def quantity(sample: Sample) -> Array:
            with located(f"boundary {name!r}"):
                return np.array([value(*self.arguments(value.depends, sample, time, T)) for value in values])

        return quantity

    def _heated_cells(self, T: Array, time: float) -> Sequence[Sample]:
        """Samples of the body that follow the sources."""
        values = [p.source for p in self.problem.properties if p.source.depends & POSITION]

        def varying(sample: Sample) -> Array:
            in_space = self.problem.properties[sample.part].source.depends & POSITION
            return self._source(T, time)(sample) if in_space else np.zeros(1)

        return self._following(self._body, varying, values, "the source", time)

    def _following(
        self, domain: Domain, load: Quantity, values: Sequence[Value], what: str, time: float
    ) -> Sequence[Sample]:
        """They are chosen once for each time, so that Newton's method sees one and the same quadrature."""
        in_time = any("t" in value.depends for value in values)
        if domain not in self._followed or (in_time and self._followed[domain][0] != time):
            self._followed[domain] = time, domain.following(load, values, what)
        return self._followed[domain][1]

    def _faces(self, faces: Array) -> list[Sample]:
        return list(self.problem.mesh.face_samples(self.gauss_points, faces, self.problem.parts))

    def material(self, evaluate: Callable[[Properties, Sample], Array]) -> Quantity:
        """A quantity from each sample's own material, which is named in any refusal."""

        def quantity(sample: Sample) -> Array:
            with located(self.problem.material_name(sample.part)):
                return evaluate(self.problem.properties[sample.part], sample)

        return quantity

    def arguments(self, depends: frozenset[str], s: Sample, time: float, T: Array) -> tuple[Array, float, Array]:
        """(x, t, T) for a value, sparing the work of those that it does not depend on."""
        x = s.x_for(depends)
        return x, time, Field(self.space, T)(s) if "T" in depends else x[0]

    def sources(self, T: Array, time: float) -> Array:
        """F."""
        return self._sources(T, time) if self.source_depends & {"t", "T"} else self._steady_sources

    @cached_property
    def _steady_sources(self) -> Array:
        return self._sources(np.empty(0), 0.0)

    def _sources(self, T: Array, time: float) -> Array:
        return integrals.load(self.space, self._heated_cells(T, time), self._source(T, time))

    def _source(self, T: Array, time: float) -> Quantity:
        return self.material(lambda p, s: p.source(*self.arguments(p.source.depends, s, time, T)))

    def bounds(self, T: Array, time: float) -> tuple[float, float]:
        """The lowest and highest temperature that the loads drive the body to; infinite if heat is simply put in."""
        levels = self.fixed.levels(time)
        inputs = list(map(self._source(T, time), self._heated_cells(T, time)))
        for name, condition, faces in self.exchanges(T, time):
            if isinstance(condition, Convection | Radiation):
                levels += [condition._ambient(s.x, time) for s in faces]
            else:
                inputs += map(self._on_faces(name, condition._inflow, T, time), faces)
        levels += [np.copysign(np.inf, watts[watts != 0]) for watts in inputs]
        return self.problem.mesh.team.extremes(np.concatenate([[], *(level.ravel() for level in levels)]))

    def inflow(self, T: Array, time: float, kind: type = Exchange) -> Array:
        """What conditions of one kind let in through the boundary: K − H − D T for all of them."""
        loads = (
            integrals.load(self.space, faces, self._on_faces(name, condition._inflow, T, time))
            for name, condition, faces in self.exchanges(T, time)
            if isinstance(condition, kind)
        )
        return sum(loads, np.zeros(self.space.size))

    def boundary_stiffness(self, T: Array, time: float) -> csr_array:
        """D, the derivative of −inflow with respect to T."""
        matrices = (
            -integrals.mass(self.space, faces, self._on_faces(name, condition._slope, T, time))
            for name, condition, faces in self.exchanges(T, time)
        )
        return sum(matrices, csr_array((self.space.size, self.space.size)))

    def stiffness(self, T: Array, time: float) -> csr_array:
        """The derivative of −(inflow + sources)."""
        matrix = self.boundary_stiffness(T, time)
        if "T" in self.source_depends:
            slope = self.material(lambda p, s: p.source.slope(*self.arguments(p.source.depends, s, time, T)))
            matrix -= integrals.mass(self.space, self._heated_cells(T, time), slope)
        return matrix

    def _on_faces(
        self, name: str, law: Callable[[Array, float, Array, float], Array], T: Array, time: float
    ) -> Quantity:
        def quantity(sample: Sample) -> Array:
            with located(f"boundary {name!r}"):
                return law(sample.x, time, Field(self.space, T)(sample), self.problem.absolute_zero)

        return quantity

    def capacity(self, T: Array, time: float) -> csr_array:
        """S = ∫ ρc P P."""
        return self._capacity(T, time) if self.capacity_depends & {"t", "T"} else self._steady_capacity

    @cached_property
    def _steady_capacity(self) -> csr_array:
        return self._capacity(np.empty(0), 0.0)

    def _capacity(self, T: Array, time: float) -> csr_array:
        return integrals.mass(self.space, self.cells, self.volumetric_capacity(T, time))

    def volumetric_capacity(self, T: Array, time: float) -> Quantity:
        """ρc."""
        return self.material(lambda p, s: p.capacity(*self.arguments(p.capacity.depends, s, time, T)))

    def stored(self, before: Array, T: Array, time: float) -> Array:
        """The heat that warms the body from `before` to T."""
        if "T" not in self.capacity_depends:
            return np.asarray(self.capacity(T, time) @ (T - before))
        start, end = Field(self.space, before), Field(self.space, T)
        return integrals.load(
            self.space, self.cells, self.material(lambda p, s: p.capacity.heat_to_warm(s.x, time, start(s), end(s)))
        )

    def heat_by_face(self, T: Array, time: float, reactions: Array, flux: Quantity) -> tuple[Array, Array]:
        """The numbers of faces that have a condition, and the watts that enter through each."""
        samples: list[Sample] = []
        watts = []
        for name, condition, faces in self.exchanges(T, time):
            inflow = self._on_faces(name, condition._inflow, T, time)
            samples += faces
            watts += [np.sum(inflow(s) * s.measure, axis=1) for s in faces]
        samples += self._fixed_faces
        watts += self._shared_out(reactions, flux)
        numbers = [self.problem.mesh.topology.face_numbers[s.cells, s.rule.side] for s in samples]
        return np.concatenate([np.empty(0, dtype=int), *numbers]), np.concatenate([np.empty(0), *watts])

    def heat_by_node_set(self, reactions: Array) -> dict[str, float]:
        """The watts that enter at fixed nodes which are on no fixed face. Sets that share such a node share equally."""
        masks = self.fixed.strays()
        if not masks:
            return {}
        off_the_faces = self._fixed_area == 0
        holders = np.maximum(np.sum(list(masks.values()), axis=0), 1)
        return {name: self.space.integral(reactions * (mask & off_the_faces) / holders) for name, mask in masks.items()}

    @cached_property
    def _fixed_area(self) -> Array:
        """∮ P P over the fixed faces, for each P."""
        areas = [s.measure @ self.space.values(s).T ** 2 for s in self._fixed_faces]
        return self.space.layout.summed(_scattered(self.space, self._fixed_faces, areas))

    @cached_property
    def _fixed_faces(self) -> list[Sample]:
        mesh = self.problem.mesh
        faces = np.vstack([np.empty((0, 2), dtype=int), *(mesh.boundary(name) for name, _ in self.problem.fixed)])
        return self._faces(faces[np.unique(mesh.topology.face_numbers[tuple(faces.T)], return_index=True)[1]])

    def _shared_out(self, reactions: Array, flux: Quantity) -> Iterable[Array]:
        """Each fixed face gets what the flux field carries through it, and a share by area of what is left over.

        The shares add up to the reactions, and two fixed boundaries that meet do not take each other's heat.
        """
        space, faces = self.space, self._fixed_faces
        carried = {s: -tensors.dot(flux(s), s.normal) for s in faces}
        areas = [s.measure @ space.values(s).T ** 2 for s in faces]
        area = self._fixed_area
        left_over = space.one * space.layout.summed(reactions - integrals.load(space, faces, carried.__getitem__))
        per_area = left_over / np.where(area == 0, 1, area)
        for s, own in zip(faces, areas, strict=True):
            yield np.sum(carried[s] * s.measure, axis=1) + np.sum(own * per_area[space.local(s)[0]], axis=1)


def _scattered(space: Space, samples: Sequence[Sample], local: Sequence[Array]) -> Array:
    sums = (tensors.add_up(space.local(s)[0], own, space.size) for s, own in zip(samples, local, strict=True))
    return sum(sums, np.zeros(space.size))
