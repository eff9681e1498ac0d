"""A finite element space: a basis on every cell, and the numbering of unknowns that joins the cells."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Self

import numpy as np

from mixedfem import tensors
from mixedfem.discrete.sharing import layout_of
from mixedfem.errors import doubt
from mixedfem.meshes.geometry import Block, Sample
from mixedfem.meshes.mesh import Mesh, total
from mixedfem.meshes.nodesets import NodeSet
from mixedfem.meshes.topology import rank, shared
from mixedfem.parallel.layout import Layout
from mixedfem.reference.basis import Basis
from mixedfem.reference.continuity import Turns, agreed_order, join
from mixedfem.reference.rules import NodeRule, node_face_rule, node_rule
from mixedfem.reference.shapes import Shape
from mixedfem.tensors import Array

Quantity = Callable[[Sample], Array]
"""Anything that has a value (components…, cells, points) in every sample."""


class Space:
    """Continuous scalar functions. With `parts`, a label for each cell, continuous within each part only.

    Unknowns are numbered on vertices first, then on edges, triangles, quadrilaterals and cell interiors.
    """

    def __init__(self, mesh: Mesh, bases: Mapping[Shape, Basis], parts: Array | None = None) -> None:
        self.mesh, self.bases, self._parts = mesh, dict(bases), parts
        self.unknowns = {b: np.empty((len(b), len(self.basis(b))), dtype=np.int32) for b in mesh.blocks}
        self.signs: dict[Block, Array] = {}
        self.size = 0
        self.spare: list[Array] = []
        self._anchors: list[Array] = []
        turns = dict(zip(self.bases, join(tuple(self.bases.values())), strict=True))
        for n_vertices in (1, 2, 3, 4):
            self._number_shared(n_vertices, turns, parts if parts is not None and parts.any() else None)
        for block in mesh.blocks:
            own = self.basis(block).members.get(block.shape.entities[-1], [])
            self.unknowns[block][:, own] = self.size + np.arange(len(block) * len(own)).reshape(len(block), -1)
            self._anchors.append(np.full(len(block) * len(own), -1))
            self.size += len(block) * len(own)

    def _number_shared(self, n_vertices: int, turns: Mapping[Shape, Turns], parts: Array | None) -> None:
        members = (basis.members.get(e, []) for s, basis in self.bases.items() for e in shared(s, n_vertices))
        each = max(map(len, members), default=0)
        if not each:
            return
        numbers, size = self.mesh.topology.numbers(n_vertices)
        entity = np.arange(size)
        if parts is not None:
            n_parts = int(parts.max()) + 1
            blocks = zip(numbers, self.mesh.blocks, strict=True)
            keys = np.concatenate([(n.astype(np.int64) * n_parts + parts[b.cells, None]).ravel() for n, b in blocks])
            ranks, size = rank(keys)
            entity = np.empty(size, dtype=np.int64)
            entity[ranks] = keys // n_parts
            pieces = np.split(ranks, np.cumsum([n.size for n in numbers])[:-1])
            numbers = [piece.reshape(n.shape) for piece, n in zip(pieces, numbers, strict=True)]
        for block, own_numbers in zip(self.mesh.blocks, numbers, strict=True):
            for column, local in enumerate(shared(block.shape, n_vertices)):
                functions, (slots, signs) = self.basis(block).members[local], turns[block.shape][local]
                order: Array | slice = slice(1)
                if (slots != slots[0]).any() or (signs < 0).any():
                    order = agreed_order(block.nodes[:, local])
                    all_signs = self.signs.setdefault(block, np.ones(self.unknowns[block].shape, dtype=np.int8))
                    all_signs[:, functions] = signs[order]
                self.unknowns[block][:, functions] = self.size + each * own_numbers[:, column, None] + slots[order]
        self._anchors.append(np.repeat(4 * entity + n_vertices - 1, each))
        self.size += each * size

    @property
    def anchors(self) -> Array:
        """For each unknown, a label of its vertex, edge or face, alike in every space on the mesh; −1 inside a cell."""
        return np.concatenate(self._anchors)

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.mesh, self.bases, self.unknowns, self._parts, self.size)

    def basis(self, block: Block) -> Basis:
        return self.bases[block.shape]

    @property
    def quadratic(self) -> bool:
        """Or higher: whether there is more to show than the values at vertices."""
        return any(len(basis) > len(shape.corners) for shape, basis in self.bases.items())

    def orthogonalised(self) -> Self:
        """The same space and numbering in a well-conditioned basis."""
        space = copy.copy(self)
        space.bases = {shape: basis.orthogonalised for shape, basis in self.bases.items()}
        return space

    def local(self, sample: Sample) -> tuple[Array, Array | None]:
        """The (cells, functions) unknowns of a sample, and their signs if any is negative."""
        signs = self.signs.get(sample.block)
        return self.unknowns[sample.block][sample.rows], None if signs is None else signs[sample.rows]

    def values(self, sample: Sample) -> Array:
        """(functions, points)."""
        return sample.rule.values(self.basis(sample.block))

    def gradients(self, sample: Sample) -> Array:
        """(3, functions, points), along the reference axes."""
        return sample.rule.gradients(self.basis(sample.block))

    def nodes_in(self, cells: Array, parts: Array | None = None) -> Iterable[Sample]:
        """Samples whose point i is the node of function i."""
        return self.mesh.cell_samples(lambda block: node_rule(self.basis(block)), cells, parts)

    def nodes_on(self, faces: Array) -> Iterable[Sample]:
        """The same for faces, and for the functions that are not zero there."""
        return self.mesh.face_samples(lambda block, side: node_face_rule(self.basis(block), side), faces)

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
                own_cells = self.mesh._own(cells)
                rule = NodeRule(basis, functions)
                yield from self.mesh.cell_samples(lambda _, rule=rule: rule, own_cells[own_cells >= 0])  # type: ignore[misc]
            elif block.shape.entities.index(entity) < block.nodes.shape[1]:
                members = np.isin(block.nodes[cells - block.start][:, entity], whole.node_sets[boundary])
                unreachable |= not members.all()
        if unreachable:
            doubt(f"boundary {boundary!r} has mid-side nodes on their own, which only a quadratic element can hold")

    @staticmethod
    def sampled(sample: Sample) -> Array:
        """A mask of the functions whose nodes a sample has."""
        assert isinstance(sample.rule, NodeRule)
        return sample.rule.functions

    def interpolate(self, pieces: Iterable[tuple[Sample, Array]]) -> tuple[Array, Array]:
        """From values at the nodes: which unknowns those fix, and their coefficients. Disagreements are averaged."""
        unknowns, coefficients = [np.empty(0, dtype=int)], []
        for sample, values in pieces:
            own = self.sampled(sample)
            numbers, signs = self.local(sample)
            local = values @ self.basis(sample.block).interpolation[own][:, own]
            unknowns.append(numbers[:, own].ravel())
            coefficients.append((local if signs is None else local * signs[:, own]).reshape(*values.shape[:-2], -1))
        index = np.concatenate(unknowns)
        flat = np.concatenate(coefficients, axis=-1) if coefficients else np.empty(0)
        counts, summed = np.bincount(index, minlength=self.size), self.layout.summed
        others, counts = ~self.layout.speaks_for(counts > 0), summed(counts)
        result = np.zeros((self.size, *flat.shape[:-1]), dtype=flat.dtype)
        for component in np.ndindex(flat.shape[:-1]):
            # Averaging the departures from one of the values returns that value exactly when all agree.
            column = result[(slice(None), *component)]
            column[index], column[others] = flat[component], 0
            departures = flat[component] - summed(column)[index]
            column += summed(tensors.add_up(index, departures, self.size)) / np.maximum(counts, 1)
        return counts > 0, result

    def field_of(self, quantity: Quantity, parts: Array | None = None) -> "Field":
        """The interpolant. Where cells disagree at a node, their mean."""
        samples = self.nodes_in(self.mesh.region("all"), parts)
        return Field(self, self.interpolate((sample, quantity(sample)) for sample in samples)[1])

    @cached_property
    def one(self) -> Array:
        """The coefficients of the constant 1."""
        coefficients = np.zeros(self.size)
        for block, unknowns in self.unknowns.items():
            coefficients[unknowns] = self.basis(block).interpolation.sum(axis=0).round(13) * self.signs.get(block, 1)
        return coefficients

    def integral(self, loads: Array) -> float:
        """∫ f, from the vector ∫ P f."""
        return total([self.one * loads], self.mesh.team)

    def extremes(self, coefficients: Array) -> tuple[float, float]:
        """The lowest and the highest value at a node."""
        if (self.one == 1).all():
            values = coefficients
        else:
            values = np.concatenate(
                [Field(self, coefficients)(s).ravel() for s in self.nodes_in(self.mesh.region("all"))]
            )
        return self.mesh.team.extremes(values)


class Field:
    """A function of a space, with coefficients (unknowns,) or (unknowns, components)."""

    def __init__(self, space: Space, coefficients: Array) -> None:
        self.space, self.coefficients = space, coefficients

    def __call__(self, sample: Sample) -> Array:
        return sample.rule.value_of(self.space.basis(sample.block), self._local(sample))

    def gradient(self, sample: Sample) -> Array:
        """(components…, 3, cells, points)."""
        return sample.physical(sample.rule.gradient_of(self.space.basis(sample.block), self._local(sample)))

    def _local(self, sample: Sample) -> Array:
        unknowns, signs = self.space.local(sample)
        local = np.moveaxis(self.coefficients.take(unknowns, axis=0), (0, 1), (-2, -1))
        return np.ascontiguousarray(local if signs is None else local * signs)
