"""The Dirichlet constraints of elasticity: conditions n·u = g at nodes, for directions n that need not be the axes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import bsr_array, csr_array

from mixedfem.elasticity.conditions import Condition, Displacement, Symmetry
from mixedfem.fem.dirichlet import Dirichlet
from mixedfem.fem.kernels.sparse import Matrix
from mixedfem.fem.space import Space
from mixedfem.mesh.sweep import BACK, FRONT, MIDDLE, SLOPE, Sweep
from mixedfem.mesh.topology import distinct, grouped
from mixedfem.numerics import tensors
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, located, position
from mixedfem.solvers.linear_system import SPDSystem
from mixedfem.values.value import Value

_PARALLEL = 1e-3
"""Directions that are closer than this angle, in radians, differ only by the rounding of a mesh file."""
_MAX_PLANES = 4
"""A symmetry boundary with more directions than this is taken to be curved, and is refused."""
_CUT_FACES = "the section's own symmetry"


@dataclass(frozen=True)
class _Constraint:
    boundary: str
    nodes: Array
    direction: Array
    value: Value


class _ConstrainedSystem(SPDSystem):
    """A system whose matrix has its constraints only inside a `context`."""

    def __init__(self, context: Callable[[], AbstractContextManager[None]], *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._context = context
        with context():
            _ = self.scale

    def in_use(self) -> AbstractContextManager[None]:
        return self._context()


class Supports(Dirichlet):
    """The supports of a body. At a node they give the matrix N = Σ n nᵀ, whose null space is where it may move."""

    def __init__(self, space: Space, conditions: Sequence[tuple[str, Condition]]) -> None:
        super().__init__("u", space)
        self.points = space.field_of(lambda chunk: chunk.x).coefficients
        self._sweep = space.mesh.sweep
        if self._sweep is not None and self._sweep.radial is not None:
            radii = self.points[:, self._sweep.radial]
            radii[np.abs(radii) < 1e-13 * np.abs(radii).max()] = 0  # a pyramid's apex comes with rounding
        self._constraints = [] if self._sweep is None else list(self._of_a_section(self._sweep))
        for name, condition in conditions:
            with located(f"boundary {name!r}"):
                self._constraints += self._constraints_of(name, condition)
        self.moves = any("t" in constraint.value.depends for constraint in self._constraints)
        gram = np.zeros((space.size, 3, 3))
        for constraint in self._constraints:
            gram[constraint.nodes] += np.outer(constraint.direction, constraint.direction)
        held = gram.any(axis=(1, 2))
        self._spread = np.zeros_like(gram)
        self._spread[held] = np.linalg.pinv(gram[held], _PARALLEL**2, hermitian=True)
        self._held = (self._spread @ gram).round(15)
        self.projector: csr_array = _by_node(np.eye(3) - self._held)

    def _of_a_section(self, sweep: Sweep) -> Iterator[_Constraint]:
        """Yield the constraints that keep each node in its own plane of a section's layer. One on the axis is in all
        planes.
        """
        sides = sweep.sides(self.points)
        is_on_the_axis = sweep.half_thickness(self.points) == 0
        for side in (BACK, MIDDLE, FRONT):
            direction = np.eye(3)[sweep.normal]
            if sweep.radial is not None:
                direction[sweep.radial] = -side * SLOPE * np.sign(self.points[:, sweep.radial].sum())
            nodes = np.flatnonzero((sides == side) | is_on_the_axis)
            yield _Constraint(_CUT_FACES, nodes, direction / np.linalg.norm(direction), Value(0, "symmetry"))

    def _constraints_of(self, name: str, condition: Condition) -> Iterator[_Constraint]:
        if isinstance(condition, Displacement):
            yield from self._along_axes(name, condition)
        elif isinstance(condition, Symmetry):
            yield from self._across_planes(name)

    def _along_axes(self, name: str, displacement: Displacement) -> Iterator[_Constraint]:
        space = self.space
        nodes = distinct(space.functions_at([*space.nodes_on(space.mesh.boundary(name)), *space.isolated_nodes(name)]))
        chosen = nodes[displacement.where(self.points[nodes].T) != 0]
        if not len(chosen):
            raise InputError("where picks none of its nodes")
        for axis, value in displacement.by_axis.items():
            if self._sweep is None or axis != self._sweep.normal:
                yield _Constraint(name, chosen, np.eye(3)[axis], value)

    def _across_planes(self, name: str) -> Iterator[_Constraint]:
        chunks = list(self.space.nodes_on(self.space.mesh.boundary(name)))
        nodes = self.space.functions_at(chunks)
        normals = np.hstack([chunk.normal.reshape(3, -1) for chunk in chunks]).T
        for _ in range(_MAX_PLANES):
            on_it = np.linalg.norm(np.cross(normals, normals[0]), axis=1) < _PARALLEL
            normal = np.sign(normals[on_it] @ normals[0]) @ normals[on_it]
            normal = (normal / np.linalg.norm(normal)).round(14)
            yield _Constraint(name, distinct(nodes[on_it]), normal, Value(0, "symmetry"))
            nodes = nodes[~on_it]
            normals = normals[~on_it]
            if not len(nodes):
                return
        raise InputError(f"a symmetry needs flat faces, in planes of at most {_MAX_PLANES} directions")

    def values(self, time: float) -> Array:
        asked = np.zeros((self.space.size, 3))
        values = []
        for constraint in self._constraints:
            with located(f"boundary {constraint.boundary!r}"):
                values.append(constraint.value(self.points[constraint.nodes].T, time))
            asked[constraint.nodes] += np.outer(values[-1], constraint.direction)
        found = tensors.einsum("nij,nj->ni", self._spread, asked)
        for constraint, value in zip(self._constraints, values, strict=True):
            is_unmet = np.abs(found[constraint.nodes] @ constraint.direction - value) > 1e-6 * np.abs(asked).max()
            if is_unmet.any():
                node = constraint.nodes[is_unmet.argmax()]
                names = " and ".join(dict.fromkeys(repr(h.boundary) for h in self._constraints if node in h.nodes))
                raise InputError(
                    f"the supports of {names} ask for different displacements at {position(self.points[node])}"
                )
        return found.ravel()

    def force(self, boundary: str, reactions: Array) -> Array:
        """Return one boundary's part of the nodal reactions. Two that constrain a node in the same direction share
        equally.
        """
        shares = tensors.einsum("nij,nj->ni", self._spread, reactions)
        on_boundary = (h for h in self._constraints if h.boundary == boundary)
        force = sum((np.sum(shares[h.nodes] @ h.direction) * h.direction for h in on_boundary), np.zeros(3))
        if self._sweep is not None and self._sweep.axis is not None:  # radial forces cancel round the body
            return np.where(np.arange(3) == self._sweep.axis, force, 0.0)
        return force

    def of_boundaries(self, reactions: Array) -> Array:
        """Return the nodal reactions without those of a section's cut faces, which are the body's own stress."""
        shares = tensors.einsum("nij,nj->ni", self._spread, reactions)
        left = reactions.copy()
        for constraint in self._constraints:
            if constraint.boundary == _CUT_FACES:
                left[constraint.nodes] -= np.outer(
                    shares[constraint.nodes] @ constraint.direction, constraint.direction
                )
        return left

    def linear_system(self, matrix: Matrix) -> SPDSystem:
        """Return the system of a matrix, with the constrained directions decoupled and put on springs.

        That keeps three unknowns at every node, as multigrid needs.
        """
        return self._system(csr_array(self.projector @ matrix @ self.projector + _by_node(self._springs(matrix))))

    def borrowing(self, matrix: Matrix) -> SPDSystem:
        """Return the same system as `linear_system`.

        A large matrix of blocks is changed during each solve, not copied.
        """
        if matrix.format != "bsr":
            return self.linear_system(matrix)
        rows = np.repeat(np.arange(self.space.size, dtype=np.int32), np.diff(matrix.indptr))
        is_held = np.asarray(self._held.any(axis=(1, 2)))
        touched = np.flatnonzero(is_held[rows] | is_held[matrix.indices])
        rows = rows[touched]
        columns = matrix.indices[touched]
        before = matrix.data[touched]
        springs = (rows == columns)[:, None, None] * self._springs(matrix)[rows]
        after = (np.eye(3) - self._held[rows]) @ before @ (np.eye(3) - self._held[columns]) + springs

        @contextmanager
        def constrained() -> Iterator[None]:
            try:
                matrix.data[touched] = after
                yield
            finally:
                matrix.data[touched] = before

        return self._system(matrix, constrained)

    def _springs(self, matrix: Matrix) -> Array:
        return np.asarray(matrix.diagonal().reshape(-1, 3).mean(axis=1)[:, None, None] * self._held)

    def _system(self, matrix: Matrix, context: Callable[[], AbstractContextManager[None]] = nullcontext) -> SPDSystem:
        modes = self.projector @ self.rigid_motions().reshape(-1, 6)
        hinged = self.space.mesh.topology.has_hinges
        return _ConstrainedSystem(context, self.space, self.free, matrix, modes=modes, may_be_singular=hinged)

    def rigid_motions(self, nodes: Array | slice = slice(None)) -> Array:
        """Return the (nodes, 3, 6) rigid motions: three translations, and three rotations of a similar size."""
        offsets = self.points[nodes] - self.points[nodes].mean(axis=0)
        turns = [np.cross(axis, offsets) / np.abs(offsets).max() for axis in np.eye(3)]
        return np.concatenate([np.broadcast_to(np.eye(3), (len(offsets), 3, 3)), np.stack(turns, axis=-1)], axis=-1)

    @cached_property
    def loose(self) -> list[tuple[int, Array, Array]]:
        """A cell, the nodes and a (6, k) basis of the free rigid motions, for each piece of the body that has any."""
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
    """Return the names of the directions of orthonormal columns, as axes where they can be."""
    within = np.linalg.norm(span, axis=1) > 1 - 1e-9
    others = np.linalg.svd(span * ~within[:, None])[0].T[: span.shape[1] - within.sum()]
    return ", ".join([*np.array(list("xyz"))[within], *(position(other.round(4) + 0) for other in others)])


def _by_node(blocks: Array) -> csr_array:
    matrix = bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()
    matrix.eliminate_zeros()
    return matrix
