"""A finite element space, and a field in it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property

import numpy as np

from mixedfem.fem.dofmap import DofMap
from mixedfem.fem.nodal_average import Means
from mixedfem.mesh.geometry import Block, Sample
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.node_sets import NodeSet
from mixedfem.numerics.tensors import Array
from mixedfem.reference.basis import Basis
from mixedfem.reference.quadrature import NodeQuadrature, at_nodes, at_nodes_of_face
from mixedfem.reference.shapes import Shape
from mixedfem.runtime.errors import warn

Quantity = Callable[[Sample], Array]
"""Anything that has a value (components…, cells, points) in every sample."""


class Space:
    """A basis on every cell, joined by a dofmap. With `components`, unknown n i + j is component j of function i."""

    def __init__(self, dofmap: DofMap, components: int = 1, bases: Mapping[Shape, Basis] | None = None) -> None:
        self.dofmap = dofmap
        self.components = components
        self.bases = dofmap.bases if bases is None else bases
        self.mesh = dofmap.mesh
        self.size = dofmap.size
        """How many functions there are."""

    @classmethod
    def on(cls, mesh: Mesh, bases: Mapping[Shape, Basis], patches: Array | None = None, components: int = 1) -> Space:
        """Continuous; or with `patches`, a label for each cell, continuous within each label."""
        return cls(DofMap(mesh, bases, patches), components)

    def orthogonalised(self) -> Space:
        """The same space and numbering in a well-conditioned basis."""
        return Space(self.dofmap, self.components, {shape: basis.orthogonalised for shape, basis in self.bases.items()})

    def well_conditioned(self) -> Space:
        """For a matrix that has derivatives in it too, where a nodal basis does better than an orthogonalised one."""
        return self if self.is_nodal else self.orthogonalised()

    @property
    def is_nodal(self) -> bool:
        """Whether each function is 1 at its own node, and 0 at the others."""
        return all(np.allclose(basis.interpolation, np.eye(len(basis))) for basis in self.bases.values())

    @property
    def n_unknowns(self) -> int:
        return self.components * self.size

    @property
    def n_unknowns_in_all(self) -> int:
        """On the whole mesh."""
        return self.components * self.dofmap.index_map.total

    @property
    def quadratic(self) -> bool:
        """Or higher: whether there is more to show than the values at vertices."""
        return any(len(basis) > len(shape.corners) for shape, basis in self.bases.items())

    def basis(self, block: Block) -> Basis:
        return self.bases[block.shape]

    def local(self, sample: Sample) -> tuple[Array, Array | None]:
        """The (cells, functions) numbers of a sample's functions, and their signs if any is negative."""
        functions = self.dofmap.dofs[sample.block].take(sample.rows, axis=0)
        signs = self.dofmap.signs.get(sample.block)
        return functions, None if signs is None else signs.take(sample.rows, axis=0)

    def on_face(self, sample: Sample) -> tuple[Array, Array | None]:
        """The same for those that are not zero on the sample's face."""
        assert sample.quadrature.side is not None
        own = self.basis(sample.block).on_face(sample.quadrature.side)
        functions, signs = self.local(sample)
        return functions.compress(own, axis=1), None if signs is None else signs[:, own]

    def values(self, sample: Sample) -> Array:
        """(functions, points)."""
        return sample.quadrature.values(self.basis(sample.block))

    def gradients(self, sample: Sample) -> Array:
        """(3, functions, points), along the reference axes."""
        return sample.quadrature.gradients(self.basis(sample.block))

    def completed(self, sums_over_cells: Array) -> Array:
        """Sums for each function over the cells that are here, made into sums over all its cells; in place."""
        return self.dofmap.index_map.scatter_reverse(sums_over_cells)

    def counted_once(self, mask: Array) -> Array:
        """A mask of functions, without those that another part of the mesh answers for."""
        return self.dofmap.index_map.claimed(mask)

    def norm(self, coefficients: Array) -> float:
        return self.dofmap.index_map.norm(coefficients)

    def nodes_in(self, cells: Array, parts: Array | None = None) -> Iterable[Sample]:
        """Samples whose point i is the node of function i."""
        return self.mesh.chunks(lambda block: at_nodes(self.basis(block)), cells, parts)

    def nodes_on(self, faces: Array) -> Iterable[Sample]:
        """The same for faces, and for the functions that are not zero there."""
        return self.mesh.face_samples(lambda block, side: at_nodes_of_face(self.basis(block), side), faces)

    def stray_nodes(self, boundary: str) -> Iterator[Sample]:
        """The same for those nodes of a set that are on none of its faces, and for the edges and faces among them."""
        whole = self.mesh.whole
        if boundary not in whole.node_sets:
            return
        unreachable = False
        for block, entity, cells in NodeSet(whole, whole.node_sets[boundary]).stray_entities():
            basis = self.basis(block)
            functions = np.array([own == entity for own in basis.entities])
            if functions.any():
                here = self.mesh.local_cells(cells)
                yield from self.mesh.cell_samples(NodeQuadrature(basis, functions), here[here >= 0])
            elif block.shape.entities.index(entity) < block.nodes.shape[1]:
                ends = block.nodes[cells - block.start][:, entity]
                unreachable |= not np.isin(ends, whole.node_sets[boundary]).all()
        if unreachable:
            warn(f"boundary {boundary!r} has mid-side nodes on their own, which only a quadratic element can hold")

    @staticmethod
    def sampled(sample: Sample) -> Array:
        """A mask of the functions whose nodes a sample has."""
        assert isinstance(sample.quadrature, NodeQuadrature)
        return sample.quadrature.functions

    def functions_at(self, samples: Iterable[Sample]) -> Array:
        """The function of each point of some samples of nodes. One that several cells share comes once for each."""
        functions = [self.local(sample)[0][:, self.sampled(sample)] for sample in samples]
        return np.concatenate([np.empty(0, dtype=int), *functions], axis=None)

    def interpolate(self, pieces: Iterable[tuple[Sample, Array]]) -> tuple[Array, Array]:
        """From values at the nodes: which functions those fix, and their coefficients. Disagreements are averaged."""
        means = Means(self.dofmap)
        for sample, values in pieces:
            own = self.sampled(sample)
            numbers, signs = self.local(sample)
            local = values @ self.basis(sample.block).interpolation[own][:, own]
            if signs is not None:
                local = local * signs[:, own]
            means.add(numbers[:, own].ravel(), local.reshape(*values.shape[:-2], -1))
        return means.found()

    def field_of(self, quantity: Quantity, parts: Array | None = None) -> Field:
        """The interpolant. Where cells disagree at a node, their mean."""
        samples = self.nodes_in(self.mesh.region("all"), parts)
        return Field(self, self.interpolate((sample, quantity(sample)) for sample in samples)[1])

    @cached_property
    def one(self) -> Array:
        """The coefficients of the constant 1."""
        coefficients = np.zeros(self.size)
        for block, dofs in self.dofmap.dofs.items():
            coefficients[dofs] = self.basis(block).one * self.dofmap.signs.get(block, 1)
        return coefficients

    def integral(self, loads: Array) -> float:
        """∫ f, from the vector ∫ P f."""
        return self.mesh.total([self.one * loads])

    def extremes(self, coefficients: Array) -> tuple[float, float]:
        """The lowest and the highest value at a node."""
        if (self.one == 1).all():
            return self.mesh.extremes(coefficients)
        samples = self.nodes_in(self.mesh.region("all"))
        return self.mesh.extremes(np.concatenate(list(map(Field(self, coefficients), samples)), axis=None))


class Field:
    """A function of a space, with coefficients (functions,) or (functions, components)."""

    def __init__(self, space: Space, coefficients: Array) -> None:
        self.space = space
        self.coefficients = coefficients

    def __call__(self, sample: Sample) -> Array:
        return sample.quadrature.value_of(self.space.basis(sample.block), self._local(sample))

    def gradient(self, sample: Sample) -> Array:
        """(components…, 3, cells, points)."""
        return sample.physical(sample.quadrature.gradient_of(self.space.basis(sample.block), self._local(sample)))

    def _local(self, sample: Sample) -> Array:
        numbers, signs = self.space.local(sample)
        local = np.moveaxis(self.coefficients.take(numbers, axis=0), (0, 1), (-2, -1))
        return np.ascontiguousarray(local if signs is None else local * signs)
