"""The heat that enters a body, face by face."""

from functools import cached_property

import numpy as np

from mixedfem.fem import assembly
from mixedfem.fem.forms import ONE
from mixedfem.heat import weak_form
from mixedfem.heat.cell import HeatCell
from mixedfem.heat.state import HeatState
from mixedfem.mesh.geometry import Sample
from mixedfem.tensors import Array, scatter_add


class HeatFlows:
    """In watts. `storing` is the rate at which each node stores heat, which fixed nodes draw from their boundary."""

    def __init__(self, state: HeatState, storing: Array | float = 0.0) -> None:
        self._state = state
        self._system = state.system
        self.storing = storing
        if self._system.problem.terms:  # at once, for their user may change them before asking
            self.entering(None)
            _ = self.generated

    @cached_property
    def generated(self) -> float:
        in_the_body = [term for term in self._system.loads if term.boundary is None]
        losses = self._system.residual(self._state, in_the_body)[self._system.slices["T"]]
        return self._system.space.integral(0 - losses)

    def entering(self, boundary: str | None) -> float:
        """Through one boundary, or all."""
        mesh = self._system.mesh
        numbers, watts = self._by_face
        if boundary is None:
            return mesh.total([watts]) + sum(self._by_node_set.values())
        watts = watts[np.isin(numbers, mesh.face_numbers(mesh.boundary(boundary)))]
        return mesh.total([watts]) + self._by_node_set.get(boundary, 0)

    @cached_property
    def _by_face(self) -> tuple[Array, Array]:
        """The numbers of the faces that have a condition, and the watts that enter through each."""
        samples = list(self._fixed_faces)
        watts = self._through_fixed_faces()
        for term in self._system.loads:
            if term.boundary is not None:
                for cell in term.cells(self._state):
                    samples.append(cell.sample)
                    watts.append(-assembly.integrals(term.residual(ONE, cell), cell))
        numbers = [self._system.mesh.topology.face_numbers[own.cells, own.quadrature.side] for own in samples]
        return np.concatenate([np.empty(0, dtype=int), *numbers]), np.concatenate([np.empty(0), *watts])

    @cached_property
    def _by_node_set(self) -> dict[str, float]:
        """At fixed nodes that are on no fixed face. Sets that share such a node share equally."""
        masks = self._system.fixed.strays()
        if not masks:
            return {}
        holders = np.maximum(np.sum(list(masks.values()), axis=0), 1)
        shares = self._reactions * (self._fixed_area == 0) / holders
        return {name: self._system.space.integral(shares * mask) for name, mask in masks.items()}

    def _through_fixed_faces(self) -> list[Array]:
        """Each gets what the flux field carries through it, and a share by area of what is left over.

        The shares add up to the reactions, and two fixed boundaries that meet do not take each other's heat.
        """
        if not self._system.problem.fixed:
            return []
        space = self._system.space
        cells = list(self._state.cells(self._fixed_faces))
        left_over = space.one * space.completed(self._reactions - assembly.vector(_carried_in, space, cells))
        per_area = left_over / np.where(self._fixed_area == 0, 1, self._fixed_area)
        watts = []
        for cell in cells:
            shares = np.sum(self._areas(cell.sample) * per_area[space.local(cell.sample)[0]], axis=1)
            watts.append(assembly.integrals(_carried_in(ONE, cell), cell) + shares)
        return watts

    @cached_property
    def _reactions(self) -> Array:
        """The watts that hold each fixed temperature."""
        system = self._system
        losses = system.residual(self._state, [*system.transport, *system.loads])[system.slices["T"]]
        return np.asarray(system.fixed.is_fixed * (losses + self.storing))

    @cached_property
    def _fixed_faces(self) -> list[Sample]:
        """Each once, though it may be in several boundaries."""
        mesh = self._system.mesh
        faces = np.vstack(
            [np.empty((0, 2), dtype=int), *(mesh.boundary(name) for name, _ in self._system.problem.fixed)]
        )
        return self._system.faces(faces[np.unique(mesh.face_numbers(faces), return_index=True)[1]])

    def _areas(self, sample: Sample) -> Array:
        """(faces, functions): ∮ P P."""
        return np.asarray(sample.measure @ self._system.space.values(sample).T ** 2)

    @cached_property
    def _fixed_area(self) -> Array:
        """Those, added up over the fixed faces."""
        space = self._system.space
        sums = (scatter_add(space.local(own)[0], self._areas(own), space.size) for own in self._fixed_faces)
        return space.completed(sum(sums, np.zeros(space.size)))


def _carried_in(P: Array, cell: HeatCell) -> Array:
    return np.asarray(-weak_form.normal_flux(P, cell.q, cell))
