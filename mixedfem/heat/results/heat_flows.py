"""The heat flows of a state: through each boundary, and across surfaces inside the body."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mixedfem.fem import assembly
from mixedfem.fem.assembly import Form
from mixedfem.fem.forms import ONE
from mixedfem.fem.load_term import LoadTerm
from mixedfem.heat.equations.heat_equations import HeatEquations, HeatState
from mixedfem.heat.results.internal_surfaces import InternalSurface, InternalSurfaces
from mixedfem.heat.stabilisation.cell_terms import require_plain_loss
from mixedfem.heat.terms import weak_form
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.heat.terms.state import Stage
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array, scatter_add
from mixedfem.runtime.errors import InputError

Shares = tuple[CellValues, Array]
"""A chunk and its (cells or faces, functions) watts. A row adds up to the watts of its cell or face."""


class StorageRate:
    """The rate at which heat is stored, as the mean over a stage that ends in a state and lasts so many seconds."""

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


class InstantStorageRate(StorageRate):
    """The rate of storage at the instant of a state.

    It is the mean over a stage too short for the capacity to change.
    """

    def __init__(self, state: HeatState, step: float) -> None:
        super().__init__(state, 1e-3 * step)

    @cached_property
    def end(self) -> HeatState:
        state = self._end
        before = state.T - self.seconds * state.rate_of_change.coefficients
        return replace(state, stage=Stage(before, self.seconds, 0.0, state.time))


class DirichletFaces:
    """The faces of a system on which T is prescribed, and the shares in which they divide the reaction of a node."""

    def __init__(self, system: HeatEquations) -> None:
        self._system = system
        mesh = system.mesh
        space = system.space
        faces = np.vstack([np.empty((0, 2), dtype=int), *(mesh.boundary(name) for name, _ in system.problem.dirichlet)])
        self.chunks = system.faces(faces[np.unique(mesh.face_numbers(faces), return_index=True)[1]])
        """Each face is in them once, though it may be in several boundaries."""
        sums = (scatter_add(space.local(chunk)[0], self._areas(chunk), space.size) for chunk in self.chunks)
        self._node_areas = space.scatter_reverse(sum(sums, np.zeros(space.size)))

    def shares(self, chunk: CellValues) -> Array:
        """Return the (faces, functions) fraction of each node's area that lies in each face."""
        totals = self._node_areas[self._system.space.local(chunk)[0]]
        return np.asarray(self._areas(chunk) / np.where(totals == 0, 1, totals))

    @property
    def of_isolated_nodes(self) -> dict[str, Array]:
        """For each set of nodes, its share of every node that is on no face. Sets that have a node share it equally."""
        masks = self._system.constraints.isolated()
        holders = np.maximum(np.sum(list(masks.values()), axis=0), 1)
        return {name: mask * (self._node_areas == 0) / holders for name, mask in masks.items()}

    def _areas(self, chunk: CellValues) -> Array:
        """Return ∮ P P for each face and function."""
        return np.asarray(chunk.measure @ self._system.space.values(chunk).T ** 2)


class HeatFlows:
    """The heat flows of a state, in W. Dirichlet nodes draw the heat that they are `storing` from their boundary."""

    def __init__(self, state: HeatState, storing: StorageRate | None = None) -> None:
        self._state = state
        self._system = state.system
        self.storing = storing
        self._losses: tuple[int | None, csr_array] | None = None
        self.samples = _samples(state) if state.stage is None else {}
        if self._system.problem.terms:  # at once, for their user may change them before asking
            self.entering(None)
            _ = self.generated, self._loads_by_face

    def __reduce__(self) -> tuple[Any, ...]:
        return HeatFlows, (self._state, self.storing)

    @cached_property
    def generated(self) -> float:
        in_the_body = [term for term in self._system.loads if term.boundary is None]
        losses = self._system.residual(self._state, in_the_body)[self._system.layout["T"]]
        return self._system.space.integral(0 - losses)

    def entering(self, boundary: str | None) -> float:
        """Return the heat that enters through one boundary, or through all."""
        mesh = self._system.mesh
        numbers, watts = self._by_fixed_face
        if boundary is None:
            return mesh.comm.total([*self._by_load.values(), watts]) + sum(self._by_node_set.values())
        of_boundary = mesh.face_numbers(mesh.boundary(boundary))
        found = [self._by_load.get(boundary, np.empty(0)), watts[np.isin(numbers, of_boundary)]]
        if boundary in self._system.overlapping:
            names, numbers, watts = self._loads_by_face
            found.append(watts[np.isin(numbers, of_boundary) & (names != boundary)])
        return mesh.comm.total(found) + self._by_node_set.get(boundary, 0)

    def passing(self, surface: InternalSurface) -> float:
        """Return the heat that crosses the contacts and the inner faces of a surface."""
        state = self._state
        system = self._system
        watts = [system.contacts[i].crossing(state, surface.signs) for i in surface.interfaces]
        if not system.space.is_continuous:  # the flux of the dual method is conservative as it is
            faces = state.cells(system.faces(system.mesh.local_faces(surface.shared)))
            watts += [assembly.integrals(weak_form.normal_flux(ONE, face.q, face), face) for face in faces]
        elif system.mesh.whole.comm.any(len(surface.shared)):
            flow_functional = InternalSurfaces.of(system).flow_functional(surface, state)
            watts += flow_functional.moved(state)
            if self.storing is not None:
                watts += [joules / self.storing.seconds for joules in flow_functional.stored(self.storing.end)]
            watts.append(flow_functional.weighted(self._lost_by_cells()))
            for chunk, carried in self._shares(carried_in, state.cells(flow_functional.faces)):
                watts.append(-carried * flow_functional.of_faces[chunk][:, : carried.shape[1]])
        return system.mesh.comm.total(watts)

    def _lost_by_cells(self) -> csr_array:
        """Return the (cells, functions) watts that leave by loads, contacts and Dirichlet faces.

        At first they are found in the cells around the surfaces so far, and if a surface is added, in all cells.
        """
        state = self._state
        system = self._system
        surfaces = InternalSurfaces.of(system)
        if self._losses is not None and self._losses[0] in (None, surfaces.n_functionals):
            return self._losses[1]
        is_first = self._losses is None
        shares = [(chunk, -entering) for chunk, entering in self._through_fixed_faces]
        for term in (*system.loads, *system.contacts):
            cells = term.cells(state)
            if isinstance(term, LoadTerm) and is_first:
                cells = (cell for cell in cells if surfaces.is_near[cell.chunk.cells].any())
            shares += self._shares(term.residual, cells)
        entries = [(np.empty(0), np.empty(0, dtype=int), np.empty(0, dtype=int))]
        for chunk, watts in shares:
            rows, functions = np.nonzero(watts * (surfaces.is_near[chunk.cells, None] | (not is_first)))
            entries.append((watts[rows, functions], chunk.cells[rows], functions))
        watts, *places = map(np.concatenate, zip(*entries, strict=True))
        table = csr_array((watts, tuple(places)), (system.mesh.n_cells, max(map(len, system.space.bases.values()))))
        self._losses = surfaces.n_functionals if is_first else None, table
        return table

    def _shares(self, form: Form, cells: Iterable[Any]) -> Iterator[Shares]:
        space = self._system.space
        for part, local in assembly.local_vectors(form, space, cells):
            yield part.chunk, local * space.basis(part.chunk.block).one

    def _by_face(self, pieces: list[Shares]) -> tuple[Array, Array]:
        """Join pieces of watts through faces into the numbers of the faces and their watts."""
        table = self._system.mesh.topology.face_numbers
        numbers = [table[chunk.cells, chunk.quadrature.side] for chunk, _ in pieces]
        return np.concatenate([np.empty(0, dtype=int), *numbers]), np.concatenate([[], *(watts for _, watts in pieces)])

    @cached_property
    def _by_fixed_face(self) -> tuple[Array, Array]:
        return self._by_face([(chunk, shares.sum(axis=1)) for chunk, shares in self._through_fixed_faces])

    @cached_property
    def _by_load(self) -> dict[str, Array]:
        """The watts that enter by the loads of each boundary."""
        found: dict[str, Array] = {}
        for name, term in self._system.boundary_loads:
            found[name] = found.get(name, 0) - np.sum(self._system.space.one * term.assemble_residual(self._state)["T"])
        return found

    @cached_property
    def _loads_by_face(self) -> tuple[Array, Array, Array]:
        """The boundary, the face number and the entering watts, for each face of each load."""
        names = []
        pieces = []
        for name, term in self._system.boundary_loads:
            for cell in term.cells(self._state):
                names += [name] * len(cell.chunk.rows)
                pieces.append((cell.chunk, -assembly.integrals(term.residual(ONE, cell), cell)))
        return np.array(names, dtype=object), *self._by_face(pieces)

    @cached_property
    def _by_node_set(self) -> dict[str, float]:
        """The watts that enter at the isolated nodes of each set."""
        weights = self.dirichlet_faces.of_isolated_nodes if self._system.problem.mesh.node_sets else {}
        return {name: self._system.space.integral(self._reactions * share) for name, share in weights.items()}

    @cached_property
    def _through_fixed_faces(self) -> list[Shares]:
        """Each Dirichlet face gets what the flux field carries through it, and a share by area of what is left over.

        The shares add up to the reactions, and two Dirichlet boundaries that meet do not take each other's heat.
        """
        if not self._system.problem.dirichlet:
            return []
        space = self._system.space
        faces = self.dirichlet_faces
        cells = list(self._state.cells(faces.chunks))
        left_over = space.one * space.scatter_reverse(self._reactions - assembly.vector(carried_in, space, cells))
        watts = []
        for cell in cells:
            carried = sum(share for _, share in self._shares(carried_in, [cell]))
            watts.append((cell.chunk, carried + faces.shares(cell.chunk) * left_over[space.local(cell.chunk)[0]]))
        return watts

    @cached_property
    def dirichlet_faces(self) -> DirichletFaces:
        return DirichletFaces(self._system)

    @cached_property
    def _reactions(self) -> Array:
        """The watts that each Dirichlet node needs to keep its value."""
        system = self._system
        losses = system.residual(self._state, [*system.transport, *system.loads])[system.layout["T"]]
        return np.asarray(
            system.constraints.is_fixed * (losses if self.storing is None else losses + self.storing.watts)
        )


def carried_in(P: Array, cell: HeatCell) -> Array:
    """Return the integrand of the heat that the flux field carries in through a face."""
    return np.asarray(-weak_form.normal_flux(P, cell.q, cell))


def _samples(state: HeatState) -> dict[str, bytes]:
    problem = state.system.problem
    has_functions = any(applied.value.is_function for applied in problem.values())
    return problem.samples_of_functions(state.time, state.median_temperature) if has_functions else {}


def require_unchanged_terms(state: HeatState, at_the_solve: HeatFlows) -> None:
    """Refuse a user's terms and functions that have changed since the solve."""
    now = _samples(state) if at_the_solve.samples else {}
    changed = [name for name, values in at_the_solve.samples.items() if now.get(name) != values]
    for name in chain.from_iterable(state.system.mesh.comm.allgather(changed)):
        raise InputError(
            f"{name} is a function that has changed since the solve. If it uses a variable of a loop, bind that "
            "variable, as in lambda x, q=q: q * x"
        )
    if state.system.problem.terms:
        flows = HeatFlows(state, at_the_solve.storing)
        if (flows.generated, flows.entering(None)) != (at_the_solve.generated, at_the_solve.entering(None)):
            raise InputError("a term has been changed since the solve, so the heat balance is no longer known")


def require_plain_balance(state: HeatState, at_the_solve: HeatFlows) -> None:
    """Refuse a user's terms that have changed since the solve, or that carry heat by a flux of their own."""
    require_unchanged_terms(state, at_the_solve)
    for term in state.system.problem.terms:
        require_plain_loss(term, state)
