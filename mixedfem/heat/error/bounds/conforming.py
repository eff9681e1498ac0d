"""Small changes that make a discrete temperature one that the theorem can use, and use well.

Nitsche's method leaves a small jump across a perfect joint, where the theorem allows none, and across a stiff contact,
where it would cost much energy. And a quadratic element can vary around the axis of a revolved section.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from mixedfem.fem import assembly
from mixedfem.fem.forms import Integrand, Sides, jump
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.error.bounds.goals import on_faces
from mixedfem.heat.terms import nitsche_form
from mixedfem.heat.terms.nitsche_form import JointCell
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.interfaces.face_pairs import COINCIDENT
from mixedfem.numerics.tensors import Array, einsum
from mixedfem.solvers.direct import definite_inverse
from mixedfem.solvers.krylov import Product

_STIFFEST = 1e8
"""The most by which a joint counts as stiffer than its cells. Two corrections then close it to within rounding."""


def joint_cells(state: HeatState) -> Iterator[JointCell]:
    """Yield the chunks of all contacts that conduct."""
    for term in state.system.contacts:
        if term.interface.may_conduct:
            yield from term.cells(state)


class Conformity:
    """Makes temperatures in the space of a state conform."""

    def __init__(self, state: HeatState) -> None:
        self._state = state

    def __call__(self, T: Array, offsets: Array | None = None) -> Array:
        """Return the changed temperatures. `offsets` has the jump at which no heat crosses, for each (cell, side)."""
        system = self._state.system
        if system.problem.contact_set.interfaces:
            T = self._with_consistent_jumps(T, offsets)
        sweep = system.mesh.sweep
        if sweep is not None and sweep.radial is not None:
            T = system.space.field_of(lambda nodes: self._mean_around_the_axis(T, nodes, sweep.in_plane)).coefficients
        return T

    def _mean_around_the_axis(self, T: Array, nodes: CellValues, in_plane: list[int]) -> Array:
        x = nodes.x[in_plane]
        distances = np.abs(x[..., None] - x[:, :, None]).max(axis=0)
        is_in_line = distances <= COINCIDENT * distances.max(axis=(1, 2), keepdims=True)
        values = self._state.with_temperatures(T).field("T")(nodes)
        return np.asarray(einsum("cij,cj->ci", is_in_line, values) / is_in_line.sum(axis=2))

    def _with_consistent_jumps(self, T: Array, offsets: Array | None) -> Array:
        """Move each jump toward the one that the heat across the contact asks for, by least squares."""
        given = self._state.with_temperatures(T)
        targets: list[Any] = []
        for joint in joint_cells(given):
            offset = 0 if offsets is None else on_faces(offsets, joint.first.chunk)
            crossing = nitsche_form.crossing(joint.T, joint) - joint.conductance * offset
            targets.append(offset + (0 if joint.h is None else crossing / joint.h))
        for _ in range(2):
            joints = list(joint_cells(self._state.with_temperatures(T)))
            wanted = dict(zip(joints, targets, strict=True))

            def excess(P: Sides, joint: JointCell, wanted: dict[JointCell, Array] = wanted) -> Integrand:
                return _stiffness(joint) * (jump(joint.T) - wanted[joint]) * jump(P)

            T = T - self._inverse(assembly.vector(excess, given.system.space, joints))
        return T

    @cached_property
    def _inverse(self) -> Product:
        """The solver for the free nodes of the contacts, each of which is held back by its own conductance.

        They lie on a surface and are few, so every rank solves for all of them.
        """
        system = self._state.system
        space = system.space
        comm = system.mesh.comm
        matrix = assembly.matrix(
            lambda P, T, joint: _stiffness(joint) * jump(P) * jump(T), space, space, joint_cells(self._state)
        )
        nodes = np.flatnonzero((space.scatter_reverse(matrix.diagonal()) > 0) & ~system.constraints.is_fixed)
        index_map = space.dofmap.index_map.only(nodes)
        if not index_map.total:
            return np.zeros_like
        first = sum(comm.allgather(index_map.n_owned)[: comm.rank])
        numbers = index_map.scatter_forward(first + np.arange(index_map.n_owned))
        gathering = csr_array((np.ones(len(nodes)), (numbers, nodes)), (index_map.total, space.size))
        matrix = matrix + diags_array(system.conduction.matrix(self._state).diagonal())
        inverse = definite_inverse(comm.sum(gathering @ matrix @ gathering.T))
        return lambda loads: gathering.T @ inverse(comm.sum(gathering @ loads))


def _stiffness(joint: JointCell) -> Array:
    return np.minimum(_STIFFEST * joint.conductance, np.inf if joint.h is None else joint.h)
