"""The heat that enters a body, face by face, and that which passes inside it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mixedfem.fem import assembly
from mixedfem.fem.assembly import Form
from mixedfem.fem.forms import ONE
from mixedfem.fem.terms import Load
from mixedfem.heat.terms import weak_form
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.heat.results.internal_surfaces import Passage
from mixedfem.heat.terms.state import HeatState, Stage
from mixedfem.mesh.geometry import Sample
from mixedfem.numerics.tensors import Array, scatter_add

Shares = tuple[Sample, Array]
"""Watts, (cells or faces, functions). Those of a row add up to its whole."""


class Storing:
    """The rate at which heat is stored: the mean over the stage that ends in some state, and lasts so many seconds."""

    def __init__(self, end: HeatState, seconds: float) -> None:
        self._end = end
        self.seconds = seconds

    @property
    def end(self) -> HeatState:
        return self._end

    @cached_property
    def watts(self) -> Array:
        """The rate for each node."""
        return self.end.system.storage.stored(self.end) / self.seconds


class StoringNow(Storing):
    """The rate at the instant of a state. It is the mean over a stage so short that the capacity does not change."""

    def __init__(self, state: HeatState, step: float) -> None:
        super().__init__(state, 1e-3 * step)

    @cached_property
    def end(self) -> HeatState:
        state = self._end
        before = state.T - self.seconds * state.rate_of_change.coefficients
        return replace(state, stage=Stage(before, self.seconds, 0.0, state.time))


class HeatFlows:
    """In watts. Fixed nodes draw what they are `storing` from their boundary."""

    def __init__(self, state: HeatState, storing: Storing | None = None) -> None:
        self._state = state
        self._system = state.system
        self.storing = storing
        self._losses: tuple[Array | None, Array] | None = None
        if self._system.problem.terms:  # at once, for their user may change them before asking
            self.entering(None)
            _ = self.generated, self._loads_by_face

    def __reduce__(self) -> tuple[Any, ...]:
        return HeatFlows, (self._state, self.storing)

    @cached_property
    def generated(self) -> float:
        in_the_body = [term for term in self._system.loads if term.boundary is None]
        losses = self._system.residual(self._state, in_the_body)[self._system.slices["T"]]
        return self._system.space.integral(0 - losses)

    def entering(self, boundary: str | None) -> float:
        """Through one boundary, or all."""
        mesh = self._system.mesh
        numbers, watts = self._by_fixed_face
        if boundary is None:
            return mesh.total([*self._by_load.values(), watts]) + sum(self._by_node_set.values())
        own = mesh.face_numbers(mesh.boundary(boundary))
        found = [self._by_load.get(boundary, np.empty(0)), watts[np.isin(numbers, own)]]
        if boundary in self._system.overlapping:
            names, numbers, watts = self._loads_by_face
            found.append(watts[np.isin(numbers, own) & (names != boundary)])
        return mesh.total(found) + self._by_node_set.get(boundary, 0)

    def passing(self, passage: Passage) -> float:
        """Through the contacts and the inner faces of a passage."""
        state = self._state
        system = self._system
        watts = [system.contacts[i].crossing(state, passage.signs) for i in passage.interfaces]
        if system.mesh.whole.anywhere(len(passage.shared)):
            tally = system.passages.tally(passage, state)
            watts += tally.moved(state)
            if self.storing is not None:
                watts += [joules / self.storing.seconds for joules in tally.stored(self.storing.end)]
            watts.append(tally.weighted(self._lost_by_cells()))
            for sample, carried in self._shares(_carried_in, state.cells(tally.faces)):
                watts.append(-carried * tally.of_faces[sample][:, : carried.shape[1]])
        return system.mesh.total(watts)

    def _lost_by_cells(self) -> Array:
        """Return the (cells, functions) watts that leave by loads, contacts and fixed faces.

        At first they are found in the cells round the passages so far, and if one is added, in all cells.
        """
        state = self._state
        system = self._system
        is_near = system.passages.is_near if self._losses is None else None
        if self._losses is not None and (self._losses[0] is None or self._losses[0] is system.passages.is_near):
            return self._losses[1]
        shares = [(sample, -entering) for sample, entering in self._through_fixed_faces]
        for term in (*system.loads, *system.contacts):
            cells = term.cells(state)
            if isinstance(term, Load) and is_near is not None:
                cells = (cell for cell in cells if is_near[cell.sample.cells].any())
            shares += self._shares(term.residual, cells)
        dtype = complex if any(np.iscomplexobj(watts) for _, watts in shares) else float
        table = np.zeros((system.mesh.n_cells, max(map(len, system.space.bases.values()))), dtype)
        for sample, watts in shares:
            np.add.at(table[:, : watts.shape[1]], sample.cells, watts)
        self._losses = is_near, table
        return table

    def _shares(self, form: Form, cells: Iterable[Any]) -> Iterator[Shares]:
        space = self._system.space
        for part, local in assembly.local_vectors(form, space, cells):
            yield part.sample, local * space.basis(part.sample.block).one

    def _by_face(self, pieces: list[Shares]) -> tuple[Array, Array]:
        """Join pieces of watts through faces into the numbers of the faces and their watts."""
        table = self._system.mesh.topology.face_numbers
        numbers = [table[sample.cells, sample.quadrature.side] for sample, _ in pieces]
        return np.concatenate([np.empty(0, dtype=int), *numbers]), np.concatenate([[], *(own for _, own in pieces)])

    @cached_property
    def _by_fixed_face(self) -> tuple[Array, Array]:
        return self._by_face([(sample, shares.sum(axis=1)) for sample, shares in self._through_fixed_faces])

    @cached_property
    def _by_load(self) -> dict[str, Array]:
        """The watts that enter by the loads of each boundary."""
        found: dict[str, Array] = {}
        for name, term in self._system.boundary_loads:
            found[name] = found.get(name, 0) - np.sum(self._system.space.one * term.assemble_residual(self._state)["T"])
        return found

    @cached_property
    def _loads_by_face(self) -> tuple[Array, Array, Array]:
        """The same for each face of each load: its boundary, its number and its watts."""
        names = []
        pieces = []
        for name, term in self._system.boundary_loads:
            for cell in term.cells(self._state):
                names += [name] * len(cell.sample.rows)
                pieces.append((cell.sample, -assembly.integrals(term.residual(ONE, cell), cell)))
        return np.array(names, dtype=object), *self._by_face(pieces)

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
