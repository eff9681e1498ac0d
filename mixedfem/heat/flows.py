"""The heat that enters a body, face by face, and that which passes inside it."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mixedfem.fem import assembly
from mixedfem.fem.assembly import Form
from mixedfem.fem.forms import ONE
from mixedfem.fem.terms import Load
from mixedfem.heat import weak_form
from mixedfem.heat.cell import HeatCell
from mixedfem.heat.passages import Passage
from mixedfem.heat.state import HeatState
from mixedfem.mesh.geometry import Sample
from mixedfem.tensors import Array, scatter_add

Shares = tuple[Sample, Array]
"""Watts, (cells or faces, functions). Those of a row add up to its whole."""


class Storing(NamedTuple):
    """The heat that is stored over a time step: its last state, its length, and the mean watts of each node."""

    end: HeatState
    seconds: float
    watts: Array


class HeatFlows:
    """In watts. Fixed nodes draw what they are `storing` from their boundary."""

    def __init__(self, state: HeatState, storing: Storing | None = None) -> None:
        self._state = state
        self._system = state.system
        self.storing = storing
        self._losses: tuple[Array, list[Shares]] | None = None
        if self._system.problem.terms:  # at once, for their user may change them before asking
            self.entering(None)
            _ = self.generated, self._loads_by_face

    @cached_property
    def generated(self) -> float:
        in_the_body = [term for term in self._system.loads if term.boundary is None]
        losses = self._system.residual(self._state, in_the_body)[self._system.slices["T"]]
        return self._system.space.integral(0 - losses)

    def entering(self, boundary: str | None) -> float:
        """Through one boundary, or all."""
        mesh = self._system.mesh
        by_face = [(sample, shares.sum(axis=1)) for sample, shares in self._through_fixed_faces]
        by_load = [watts for name, watts in self._by_load if boundary in (None, name)]
        if boundary is None:
            return mesh.total([*by_load, *(watts for _, watts in by_face)]) + sum(self._by_node_set.values())
        if boundary in self._system.overlapping:
            by_face += [(sample, watts) for name, sample, watts in self._loads_by_face if name != boundary]
        return mesh.total([*by_load, self._within(boundary, by_face)]) + self._by_node_set.get(boundary, 0)

    def passing(self, passage: Passage) -> float:
        """Through the contacts and the inner faces of a passage."""
        state = self._state
        system = self._system
        watts = [term.crossing(state, passage.signs) for term in system.contacts]
        if system.mesh.whole.anywhere(len(passage.shared)):
            tally = system.passages.tally(passage, state)
            watts += tally.moved(state)
            if self.storing is not None:
                watts += [joules / self.storing.seconds for joules in tally.stored(self.storing.end)]
            for sample, lost in self._lost_by_cells():
                watts.append(lost * tally.of_cells(sample)[:, : lost.shape[1]])
            for sample, carried in self._shares(_carried_in, state.cells(tally.faces)):
                watts.append(-carried * tally.of_faces[sample][:, : carried.shape[1]])
        return system.mesh.total(watts)

    def _lost_by_cells(self) -> list[Shares]:
        """By loads and contacts, and through fixed faces; at least in the cells round the passages."""
        state = self._state
        system = self._system
        is_near = system.passages.is_near
        if self._losses is None or self._losses[0] is not is_near:
            shares = [(sample, -entering) for sample, entering in self._through_fixed_faces]
            for term in (*system.loads, *system.contacts):
                cells = term.cells(state)
                if isinstance(term, Load):
                    cells = (cell for cell in cells if is_near[cell.sample.cells].any())
                shares += self._shares(term.residual, cells)
            self._losses = is_near, shares
        return self._losses[1]

    def _shares(self, form: Form, cells: Iterable[Any]) -> Iterator[Shares]:
        space = self._system.space
        for part, local in assembly.local_vectors(form, space, cells):
            yield part.sample, local * space.basis(part.sample.block).one

    def _within(self, boundary: str, by_face: list[tuple[Sample, Array]]) -> Array:
        """Of the watts through some faces, those through a boundary."""
        if not by_face:
            return np.empty(0)
        mesh = self._system.mesh
        numbers = np.concatenate([mesh.topology.face_numbers[own.cells, own.quadrature.side] for own, _ in by_face])
        watts = np.concatenate([watts for _, watts in by_face])
        return np.asarray(watts[np.isin(numbers, mesh.face_numbers(mesh.boundary(boundary)))])

    @cached_property
    def _by_load(self) -> list[tuple[str, Array]]:
        """The boundary of each load that has one, and the watts that enter by it."""
        one = self._system.space.one
        loads = self._system.boundary_loads
        return [(name, 0 - np.sum(one * term.assemble_residual(self._state)["T"])) for name, term in loads]

    @cached_property
    def _loads_by_face(self) -> list[tuple[str, Sample, Array]]:
        """The same for each of its faces."""
        return [
            (name, cell.sample, -assembly.integrals(term.residual(ONE, cell), cell))
            for name, term in self._system.boundary_loads
            for cell in term.cells(self._state)
        ]

    @cached_property
    def _by_node_set(self) -> dict[str, float]:
        """At fixed nodes that are on no fixed face. Sets that share such a node share equally."""
        masks = self._system.fixed.strays()
        if not masks:
            return {}
        holders = np.maximum(np.sum(list(masks.values()), axis=0), 1)
        shares = self._reactions * (self._fixed_area == 0) / holders
        return {name: self._system.space.integral(shares * mask) for name, mask in masks.items()}

    @cached_property
    def _through_fixed_faces(self) -> list[Shares]:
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
            carried = sum(own for _, own in self._shares(_carried_in, [cell]))
            watts.append((cell.sample, carried + self._areas(cell.sample) * per_area[space.local(cell.sample)[0]]))
        return watts

    @cached_property
    def _reactions(self) -> Array:
        """The watts that hold each fixed temperature."""
        system = self._system
        losses = system.residual(self._state, [*system.transport, *system.loads])[system.slices["T"]]
        return np.asarray(system.fixed.is_fixed * (losses if self.storing is None else losses + self.storing.watts))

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
