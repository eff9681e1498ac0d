"""A finite element space, and a field in it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property

import numpy as np

from mixedfem.fem.dofmap import DofMap
from mixedfem.fem.nodal_average import NodalAverage
from mixedfem.mesh.geometry import Block, CellValues
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.node_sets import NodeSet
from mixedfem.numerics.tensors import Array, einsum
from mixedfem.reference.basis import Basis
from mixedfem.reference.mappings import Mapping as BasisMapping
from mixedfem.reference.quadrature import NodeQuadrature, at_nodes, at_nodes_of_face, at_sample_points
from mixedfem.reference.shapes import Shape
from mixedfem.runtime.errors import InputError, warn
from mixedfem.runtime.policy import POLICY

Quantity = Callable[[CellValues], Array]
"""A function that gives a (components…, cells, points) array in any chunk."""


class Space:
    """A basis on every cell, joined by a dofmap. With n `components`, unknown n i + j is component j of function i."""

    def __init__(self, dofmap: DofMap, components: int = 1, bases: Mapping[Shape, Basis] | None = None) -> None:
        self.dofmap = dofmap
        self.components = components
        self.bases = dofmap.bases if bases is None else bases
        self.mesh = dofmap.mesh
        self.size = dofmap.size
        """The number of functions."""

    @classmethod
    def on(cls, mesh: Mesh, bases: Mapping[Shape, Basis], patches: Array | None = None, components: int = 1) -> Space:
        """Return a continuous space, or one that is continuous within each label of `patches`, which has one for each
        cell.
        """
        return cls(DofMap(mesh, bases, patches), components)

    def orthogonalised(self) -> Space:
        """Return the same space, with the same numbering, in a basis whose mass matrix is nearly diagonal."""
        if self.mapping is not BasisMapping.IDENTITY:
            return self
        return Space(self.dofmap, self.components, {shape: basis.orthogonalised for shape, basis in self.bases.items()})

    def well_conditioned(self) -> Space:
        """Return the basis that suits a matrix with derivatives in it: the nodal one if there is one."""
        return self if self.is_nodal else self.orthogonalised()

    @property
    def is_nodal(self) -> bool:
        """Whether each function is 1 at its own node, and 0 at the others."""
        return all(np.allclose(basis.interpolation, np.eye(len(basis))) for basis in self.bases.values())

    @property
    def is_continuous(self) -> bool:
        return all(basis.is_continuous for basis in self.bases.values())

    @property
    def n_unknowns(self) -> int:
        return self.components * self.size

    @property
    def n_global_unknowns(self) -> int:
        """The number of unknowns on all ranks together."""
        return self.components * self.dofmap.index_map.total

    @property
    def degree(self) -> int:
        """The degree up to which every cell has all polynomials."""
        return min(basis.degree for basis in self.bases.values())

    @property
    def display_degree(self) -> int:
        """The degree that a file or a picture needs. It is at least 2 if any function is not at a vertex."""
        if self.mapping is not BasisMapping.IDENTITY:
            return self.degree + 1  # most such spaces have some functions of the next degree
        is_enriched = any(len(basis) > len(shape.corners) for shape, basis in self.bases.items())
        return max(self.degree, 2 if is_enriched else 1)

    @property
    def mapping(self) -> BasisMapping:
        """The mapping of the functions from the reference cells."""
        return next(iter(self.bases.values())).mapping

    @property
    def is_large(self) -> bool:
        """Whether its matrices go to the compiled kernels. Such a matrix has about half the entries of its cells'."""
        entries = sum(dofs.size * dofs.shape[1] for dofs in self.dofmap.dofs.values())
        return POLICY.is_large(self.components**2 * entries / 2)

    def unknowns_of(self, functions: Array) -> Array:
        """Return the numbers of the unknowns of some functions, with the components of each together."""
        if self.components == 1:
            return functions
        return np.ravel(self.components * functions[:, None] + np.arange(self.components))

    def basis(self, block: Block) -> Basis:
        return self.bases[block.shape]

    def local(self, chunk: CellValues) -> tuple[Array, Array | None]:
        """Return the (cells, functions) numbers of the functions of a chunk, and their signs if any is negative."""
        functions = self.dofmap.dofs[chunk.block].take(chunk.rows, axis=0)
        signs = self.dofmap.signs.get(chunk.block)
        return functions, None if signs is None else signs.take(chunk.rows, axis=0)

    def in_cells(self, coefficients: Array, chunk: CellValues) -> Array:
        """Return the (cells, functions) coefficients that a scalar field has in a chunk."""
        functions, signs = self.local(chunk)
        return np.asarray(coefficients[functions] if signs is None else coefficients[functions] * signs)

    def on_face(self, chunk: CellValues) -> tuple[Array, Array | None]:
        """Return the numbers and signs of those functions of a chunk that are not zero on its face."""
        assert chunk.quadrature.side is not None
        is_on_face = self.basis(chunk.block).on_face(chunk.quadrature.side)
        functions, signs = self.local(chunk)
        return functions.compress(is_on_face, axis=1), None if signs is None else signs[:, is_on_face]

    def values(self, chunk: CellValues) -> Array:
        """Return the (functions, points) values of the basis on the reference cell."""
        return chunk.quadrature.values(self.basis(chunk.block))

    def gradients(self, chunk: CellValues) -> Array:
        """Return the (3, functions, points) gradients of the basis on the reference cell."""
        return chunk.quadrature.gradients(self.basis(chunk.block))

    def scatter_reverse(self, sums_over_cells: Array) -> Array:
        """Sum the shared degrees of freedom across ranks, in place."""
        return self.dofmap.index_map.scatter_reverse(sums_over_cells)

    def counted_once(self, mask: Array) -> Array:
        """Return a mask of functions in which each shared function stays true on one rank only."""
        return self.dofmap.index_map.claimed(mask)

    def norm(self, unknowns: Array) -> float:
        """Return the Euclidean norm of the unknowns of a field, over all ranks."""
        return self.dofmap.index_map.norm(unknowns if self.components == 1 else unknowns.reshape(self.size, -1))

    def nodes_in(self, cells: Array, material_ids: Array | None = None) -> Iterable[CellValues]:
        """Return chunks of cells whose point i is the node of function i."""
        return self.mesh.chunks(lambda block: at_nodes(self.basis(block)), cells, material_ids)

    def samples_in(self, cells: Array) -> Iterable[CellValues]:
        """Return chunks of cells at the points where the extremes of a field are sought. Mostly those are the nodes."""
        return self.mesh.chunks(lambda block: at_sample_points(self.basis(block)), cells)

    def nodes_on(self, faces: Array) -> Iterable[CellValues]:
        """Return chunks of faces whose points are the nodes of the functions that are not zero there."""
        return self.mesh.face_values(lambda block, side: at_nodes_of_face(self.basis(block), side), faces)

    def isolated_nodes(self, boundary: str) -> Iterator[CellValues]:
        """Yield chunks for the nodes of a node set that are on none of its faces, and for the edges and faces between
        them.
        """
        whole = self.mesh.whole
        if boundary not in whole.node_sets:
            return
        unreachable = False
        for block, entity, cells in NodeSet(whole, whole.node_sets[boundary]).isolated_entities():
            basis = self.basis(block)
            functions = np.array([home == entity for home in basis.entities])
            if functions.any():
                here = self.mesh.local_cells(cells)
                yield from self.mesh.cell_values(NodeQuadrature(basis, functions), here[here >= 0])
            elif block.shape.entities.index(entity) < block.nodes.shape[1]:
                ends = block.nodes[cells - block.start][:, entity]
                unreachable |= not np.isin(ends, whole.node_sets[boundary]).all()
        if unreachable:
            warn(f"boundary {boundary!r} has mid-side nodes on their own, which only a quadratic element can hold")

    @staticmethod
    def functions_with_nodes_in(chunk: CellValues) -> Array:
        """Return a mask of the functions whose nodes are the points of a chunk."""
        assert isinstance(chunk.quadrature, NodeQuadrature)
        return chunk.quadrature.functions

    def functions_at(self, chunks: Iterable[CellValues]) -> Array:
        """Return the function of each point in some chunks of nodes. A shared one appears once for each cell."""
        functions = [self.local(chunk)[0][:, self.functions_with_nodes_in(chunk)] for chunk in chunks]
        return np.concatenate([np.empty(0, dtype=int), *functions], axis=None)

    def interpolate(self, pieces: Iterable[tuple[CellValues, Array]]) -> tuple[Array, Array]:
        """Return a mask of the functions that some nodal values fix, and their coefficients. Conflicts are averaged."""
        means = NodalAverage(self.dofmap)
        for chunk, values in pieces:
            has_node = self.functions_with_nodes_in(chunk)
            numbers, signs = self.local(chunk)
            local = values @ self.basis(chunk.block).interpolation[has_node][:, has_node]
            if signs is not None:
                local = local * signs[:, has_node]
            means.add(numbers[:, has_node].ravel(), local.reshape(*values.shape[:-2], -1))
        return means.found()

    def field_of(self, quantity: Quantity, material_ids: Array | None = None) -> Field:
        """Return the interpolant of a quantity. Where cells disagree at a node, it has their mean."""
        chunks = self.nodes_in(self.mesh.region("all"), material_ids)
        return Field(self, self.interpolate((chunk, quantity(chunk)) for chunk in chunks)[1])

    @cached_property
    def one(self) -> Array:
        """The coefficients of the constant 1."""
        coefficients = np.zeros(self.size)
        for block, dofs in self.dofmap.dofs.items():
            coefficients[dofs] = self.basis(block).one * self.dofmap.signs.get(block, 1)
        return coefficients

    def integral(self, loads: Array) -> float:
        """Return ∫ f, given the vector ∫ P f."""
        return self.mesh.comm.total([self.one * loads])

    def extremes(self, coefficients: Array) -> tuple[float, float]:
        """Return the lowest and the highest value of a field at a node."""
        if (self.one == 1).all() and all(basis.sample_points is None for basis in self.bases.values()):
            return self.mesh.comm.min_max(coefficients)
        chunks = self.samples_in(self.mesh.region("all"))
        return self.mesh.comm.min_max(np.concatenate(list(map(Field(self, coefficients), chunks)), axis=None))


class Field:
    """A function of a space, with coefficients (functions,) or (functions, components)."""

    def __init__(self, space: Space, coefficients: Array) -> None:
        self.space = space
        self.coefficients = coefficients

    def __call__(self, chunk: CellValues) -> Array:
        if self.space.mapping is BasisMapping.IDENTITY:
            return self._scalar_part(chunk)
        return einsum("ijcq,jcq->icq", self.space.mapping.vector_matrix(chunk), self._vector_part(chunk))

    def gradient(self, chunk: CellValues) -> Array:
        """Return the (components…, 3, cells, points) gradient of a field that has the identity mapping."""
        if self.space.mapping is not BasisMapping.IDENTITY:
            raise InputError(f"a field with the {self.space.mapping.value} mapping has no gradient")
        return chunk.physical(self._vector_part(chunk))

    def divergence(self, chunk: CellValues) -> Array:
        """Return the (cells, points) divergence of a vector field."""
        factor = self.space.mapping.scalar_factor(chunk)
        return einsum("ii...->...", self.gradient(chunk)) if factor is None else factor * self._scalar_part(chunk)

    def _scalar_part(self, chunk: CellValues) -> Array:
        return chunk.quadrature.value_of(self.space.basis(chunk.block), self._local(chunk))

    def _vector_part(self, chunk: CellValues) -> Array:
        return chunk.quadrature.gradient_of(self.space.basis(chunk.block), self._local(chunk))

    def _local(self, chunk: CellValues) -> Array:
        numbers, signs = self.space.local(chunk)
        local = np.moveaxis(self.coefficients.take(numbers, axis=0), (0, 1), (-2, -1))
        return np.ascontiguousarray(local if signs is None else local * signs)


class CellwiseField(Field):
    """A scalar field that may jump between cells. `coefficients_in` gives its (cells, functions) coefficients."""

    def __init__(self, space: Space, coefficients_in: Callable[[CellValues], Array]) -> None:
        super().__init__(space, np.empty(0))
        self._coefficients_in = coefficients_in

    def _local(self, chunk: CellValues) -> Array:
        return self._coefficients_in(chunk)
