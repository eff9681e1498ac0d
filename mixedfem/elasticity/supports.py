"""Supports: conditions n·u = g at nodes, for directions n that need not be the axes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import bsr_array, csr_array

from mixedfem import InputError
from mixedfem.elasticity.conditions import Condition, Displacement, Symmetry
from mixedfem.fem.kernels.sparse import Matrix
from mixedfem.fem.space import Space
from mixedfem.mesh.sweep import BACK, FRONT, MIDDLE, SLOPE, Sweep
from mixedfem.mesh.topology import distinct, grouped
from mixedfem.numerics import tensors
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import located, position
from mixedfem.solvers.linear_system import SPDSystem
from mixedfem.values.value import Value

_PARALLEL = 1e-3
"""Radians. Directions that are closer than this differ only by the rounding of a mesh file."""
_MOST_PLANES = 4
_CUT_FACES = "the section's own symmetry"


@dataclass(frozen=True)
class _Hold:
    boundary: str
    nodes: Array
    direction: Array
    value: Value


class Supports:
    """At a node, the holds make the matrix N = Σ n nᵀ. Its null space is where the node may still move."""

    def __init__(self, space: Space, conditions: Sequence[tuple[str, Condition]]) -> None:
        self.space = space
        self.points = space.field_of(lambda sample: sample.x).coefficients
        self._sweep = space.mesh.sweep
        if self._sweep is not None and self._sweep.radial is not None:
            radii = self.points[:, self._sweep.radial]
            radii[np.abs(radii) < 1e-13 * np.abs(radii).max()] = 0  # a pyramid's apex comes with rounding
        self._holds = [] if self._sweep is None else list(self._of_a_section(self._sweep))
        for name, condition in conditions:
            with located(f"boundary {name!r}"):
                self._holds += self._holds_of(name, condition)
        self.moves = any("t" in hold.value.depends for hold in self._holds)
        gram = np.zeros((space.size, 3, 3))
        for hold in self._holds:
            gram[hold.nodes] += np.outer(hold.direction, hold.direction)
        held = gram.any(axis=(1, 2))
        self._spread = np.zeros_like(gram)
        self._spread[held] = np.linalg.pinv(gram[held], _PARALLEL**2, hermitian=True)
        self._held = (self._spread @ gram).round(15)
        self.free = _by_node(np.eye(3) - self._held)
        """Projects a displacement onto the directions that are not held."""

    def _of_a_section(self, sweep: Sweep) -> Iterator[_Hold]:
        """Every node stays in its own plane of the layer. One on the axis is in all of them."""
        sides = sweep.sides(self.points)
        is_on_the_axis = sweep.half_thickness(self.points) == 0
        for side in (BACK, MIDDLE, FRONT):
            direction = np.eye(3)[sweep.normal]
            if sweep.radial is not None:
                direction[sweep.radial] = -side * SLOPE * np.sign(self.points[:, sweep.radial].sum())
            nodes = np.flatnonzero((sides == side) | is_on_the_axis)
            yield _Hold(_CUT_FACES, nodes, direction / np.linalg.norm(direction), Value(0, "symmetry"))

    def _holds_of(self, name: str, condition: Condition) -> Iterator[_Hold]:
        if isinstance(condition, Displacement):
            yield from self._along_axes(name, condition)
        elif isinstance(condition, Symmetry):
            yield from self._across_planes(name)

    def _along_axes(self, name: str, displacement: Displacement) -> Iterator[_Hold]:
        space = self.space
        nodes = distinct(space.functions_at([*space.nodes_on(space.mesh.boundary(name)), *space.stray_nodes(name)]))
        chosen = nodes[displacement.where(self.points[nodes].T) != 0]
        if not len(chosen):
            raise InputError("where picks none of its nodes")
        for axis, value in displacement.by_axis.items():
            if self._sweep is None or axis != self._sweep.normal:
                yield _Hold(name, chosen, np.eye(3)[axis], value)

    def _across_planes(self, name: str) -> Iterator[_Hold]:
        samples = list(self.space.nodes_on(self.space.mesh.boundary(name)))
        nodes = self.space.functions_at(samples)
        normals = np.hstack([sample.normal.reshape(3, -1) for sample in samples]).T
        for _ in range(_MOST_PLANES):
            on_it = np.linalg.norm(np.cross(normals, normals[0]), axis=1) < _PARALLEL
            normal = np.sign(normals[on_it] @ normals[0]) @ normals[on_it]
            normal = (normal / np.linalg.norm(normal)).round(14)
            yield _Hold(name, distinct(nodes[on_it]), normal, Value(0, "symmetry"))
            nodes = nodes[~on_it]
            normals = normals[~on_it]
            if not len(nodes):
                return
        raise InputError(f"a symmetry needs flat faces, in planes of at most {_MOST_PLANES} directions")

    def displacement(self, time: float) -> Array:
        """Zero, except where the supports prescribe it."""
        asked = np.zeros((self.space.size, 3))
        values = []
        for hold in self._holds:
            with located(f"boundary {hold.boundary!r}"):
                values.append(hold.value(self.points[hold.nodes].T, time))
            asked[hold.nodes] += np.outer(values[-1], hold.direction)
        found = tensors.einsum("nij,nj->ni", self._spread, asked)
        for hold, value in zip(self._holds, values, strict=True):
            is_unmet = np.abs(found[hold.nodes] @ hold.direction - value) > 1e-6 * np.abs(asked).max()
            if is_unmet.any():
                node = hold.nodes[is_unmet.argmax()]
                names = " and ".join(dict.fromkeys(repr(h.boundary) for h in self._holds if node in h.nodes))
                raise InputError(
                    f"the supports of {names} ask for different displacements at {position(self.points[node])}"
                )
        return found.ravel()

    def force(self, boundary: str, reactions: Array) -> Array:
        """One boundary's part of the nodal reactions. Two that hold a node in the same direction share equally."""
        shares = tensors.einsum("nij,nj->ni", self._spread, reactions)
        own = (h for h in self._holds if h.boundary == boundary)
        force = sum((np.sum(shares[h.nodes] @ h.direction) * h.direction for h in own), np.zeros(3))
        if self._sweep is not None and self._sweep.axis is not None:  # radial forces cancel round the body
            return np.where(np.arange(3) == self._sweep.axis, force, 0.0)
        return force

    def of_boundaries(self, reactions: Array) -> Array:
        """The nodal reactions without those of a section's cut faces, which are the body's own stress."""
        shares = tensors.einsum("nij,nj->ni", self._spread, reactions)
        left = reactions.copy()
        for hold in self._holds:
            if hold.boundary == _CUT_FACES:
                left[hold.nodes] -= np.outer(shares[hold.nodes] @ hold.direction, hold.direction)
        return left

    def linear_system(self, matrix: Matrix) -> SPDSystem:
        """With the held directions cut loose and put on springs, which keeps three unknowns at every node."""
        return self._system(csr_array(self.free @ matrix @ self.free + _by_node(self._springs(matrix))))

    @contextmanager
    def in_place(self, matrix: Matrix) -> Iterator[SPDSystem]:
        """The same for a while. A large matrix, of blocks, is not copied: it is changed, and changed back."""
        if matrix.format != "bsr":
            yield self.linear_system(matrix)
            return
        rows = np.repeat(np.arange(self.space.size, dtype=np.int32), np.diff(matrix.indptr))
        is_held = np.asarray(self._held.any(axis=(1, 2)))
        touched = np.flatnonzero(is_held[rows] | is_held[matrix.indices])
        rows = rows[touched]
        columns = matrix.indices[touched]
        before = matrix.data[touched]
        springs = (rows == columns)[:, None, None] * self._springs(matrix)[rows]
        try:
            matrix.data[touched] = (np.eye(3) - self._held[rows]) @ before @ (np.eye(3) - self._held[columns]) + springs
            yield self._system(matrix)
        finally:
            matrix.data[touched] = before

    def _springs(self, matrix: Matrix) -> Array:
        return np.asarray(matrix.diagonal().reshape(-1, 3).mean(axis=1)[:, None, None] * self._held)

    def _system(self, matrix: Matrix) -> SPDSystem:
        modes = self.free @ self.rigid_motions().reshape(-1, 6)
        hinged = self.space.mesh.topology.has_hinges
        return SPDSystem(self.space, np.arange(self.space.size), matrix, modes=modes, may_be_singular=hinged)

    def rigid_motions(self, nodes: Array | slice = slice(None)) -> Array:
        """(nodes, 3, 6): three translations, and three rotations about the middle that move points about as far."""
        offsets = self.points[nodes] - self.points[nodes].mean(axis=0)
        turns = [np.cross(axis, offsets) / np.abs(offsets).max() for axis in np.eye(3)]
        return np.concatenate([np.broadcast_to(np.eye(3), (len(offsets), 3, 3)), np.stack(turns, axis=-1)], axis=-1)

    @cached_property
    def loose(self) -> list[tuple[int, Array, Array]]:
        """(a cell, the nodes, a (6, k) basis of the rigid motions that are left) for each piece that has any."""
        mesh = self.space.mesh
        cell = self.space.dofmap.for_each_dof(mesh.cell_numbers)
        found = []
        for _, nodes in grouped(mesh.topology.pieces[cell]):
            stopped = (self._held[nodes] @ self.rigid_motions(nodes)).reshape(-1, 6)
            left = null_space(np.linalg.qr(stopped, mode="r"), rcond=1e-7)
            if left.size:
                found.append((int(cell[nodes].min()), nodes, left))
        return found

    def require_held(self) -> None:
        mesh = self.space.mesh
        if self.loose:
            cell, _, left = self.loose[0]
            axes, strengths, motions = np.linalg.svd(left[3:])
            turning = int(np.sum(strengths > 1e-6))
            ways = {"move along": left[:3] @ motions[turning:].T, "rotate about": axes[:, :turning]}
            body = f"the piece that holds {mesh.describe(cell)}" if mesh.topology.pieces.max() else "the body"
            freedom = ", and to ".join(f"{way} {_named(span)}" for way, span in ways.items() if span.size)
            raise InputError(f"{body} is free to {freedom}: hold it with a displacement or a symmetry")


def _named(span: Array) -> str:
    """The directions of orthonormal columns, as axes where they can be."""
    within = np.linalg.norm(span, axis=1) > 1 - 1e-9
    others = np.linalg.svd(span * ~within[:, None])[0].T[: span.shape[1] - within.sum()]
    return ", ".join([*np.array(list("xyz"))[within], *(position(other.round(4) + 0) for other in others)])


def _by_node(blocks: Array) -> csr_array:
    matrix = bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()
    matrix.eliminate_zeros()
    return matrix
