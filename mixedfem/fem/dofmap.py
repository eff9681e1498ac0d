"""The numbering of the degrees of freedom, which joins the functions of neighbouring cells."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from mixedfem.mesh.geometry import Block
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.topology import renumber, shared, stable_order
from mixedfem.numerics.tensors import Array
from mixedfem.reference.basis import Basis
from mixedfem.reference.continuity import agreed_order, join
from mixedfem.reference.shapes import Shape
from mixedfem.runtime.communicator import IndexMap

INTERIOR = -1
"""The entity label of a degree of freedom inside a cell."""


class DofMap:
    """The map from the functions of each cell to the global degrees of freedom.

    They are numbered on vertices first, in the mesh's order, and then on edges, triangles, quadrilaterals and cell
    interiors. `patches` is a label for each cell. If it is given, only cells with the same label share degrees of
    freedom.
    """

    def __init__(self, mesh: Mesh, bases: Mapping[Shape, Basis], patches: Array | None = None) -> None:
        self.mesh = mesh
        self.bases = dict(bases)
        self.patches = patches
        self.size = 0
        self.dofs = {block: np.empty((len(block), len(bases[block.shape])), dtype=np.int32) for block in mesh.blocks}
        """The (cells, functions) degrees of freedom of each block."""
        self.signs: dict[Block, Array] = {}
        """The (cells, functions) signs, in those blocks where some function is minus its neighbour's."""
        self._entities: list[Array] = []
        self._transformations = dict(zip(self.bases, join(tuple(self.bases.values())), strict=True))
        for n_vertices in (1, 2, 3, 4):
            self._number_shared(n_vertices)
        self._number_interiors()

    @property
    def entities(self) -> Array:
        """A label of the vertex, edge or face of each degree of freedom, or `INTERIOR`. All spaces on a mesh agree on
        it.
        """
        return np.concatenate(self._entities)

    @property
    def kinds(self) -> Array:
        """The word "vertex", "edge", "face" or "interior" for each degree of freedom."""
        entities = self.entities
        return np.where(entities == INTERIOR, "interior", np.array(["vertex", "edge", "face", "face"])[entities % 4])

    @property
    def centres(self) -> Array:
        """The (degrees of freedom, 3) centres of the vertices, edges, faces or cells that they belong to."""
        centres = np.empty((self.size, 3))
        for block, dofs in self.dofs.items():
            for entity, functions in self.bases[block.shape].members.items():
                of_entity = block.centres(self.mesh.points, slice(None), block.shape.entities.index(entity))
                centres[dofs[:, functions]] = of_entity[:, None]
        return centres

    @cached_property
    def index_map(self) -> IndexMap:
        return self.mesh.comm.index_map(self)

    @cached_property
    def places(self) -> Array:
        """For each degree of freedom, the position of one of its cells in the mesh's spatial order."""
        return self.for_each_dof(self.mesh.places_of_cells)

    def for_each_dof(self, of_cells: Array) -> Array:
        """Turn a label for each cell into one for each degree of freedom, taken from any cell that has it."""
        labels = np.empty(self.size, dtype=of_cells.dtype)
        for block, dofs in self.dofs.items():
            labels[dofs] = of_cells[block.cells, None]
        return labels

    def _number_shared(self, n_vertices: int) -> None:
        """Number the degrees of freedom of the entities that have so many vertices."""
        counts = [
            len(basis.members.get(entity, []))
            for shape, basis in self.bases.items()
            for entity in shared(shape, n_vertices)
        ]
        per_entity = max(counts, default=0)
        if not per_entity:
            return
        numbers, mesh_entities = self._copies_of_entities(n_vertices)
        if n_vertices > 1 and self.mesh.is_scattered:
            numbers, mesh_entities = self._in_order_of_place(numbers, mesh_entities)
        for block, in_block in zip(self.mesh.blocks, numbers, strict=True):
            for column, entity in enumerate(shared(block.shape, n_vertices)):
                functions = self.bases[block.shape].members[entity]
                slots, signs = self._transformations[block.shape][entity]
                order: Array | slice = slice(1)
                if (slots != slots[0]).any() or (signs < 0).any():
                    order = agreed_order(block.nodes[:, entity])
                if (signs < 0).any():
                    self.signs.setdefault(block, np.ones(self.dofs[block].shape, dtype=np.int8))
                    self.signs[block][:, functions] = signs[order]
                self.dofs[block][:, functions] = self.size + per_entity * in_block[:, column, None] + slots[order]
        self._entities.append(np.repeat(4 * mesh_entities + n_vertices - 1, per_entity))
        self.size += per_entity * len(mesh_entities)

    def _copies_of_entities(self, n_vertices: int) -> tuple[list[Array], Array]:
        """Give each entity a copy in each patch. Return the (cells, entities) copies for each block, and their
        originals.
        """
        numbers, size = self.mesh.topology.numbers(n_vertices)
        if self.patches is None or not self.patches.any():
            return numbers, np.arange(size)
        n_patches = int(self.patches.max()) + 1
        keys_by_block = [
            in_block.astype(np.int64) * n_patches + self.patches[block.cells, None]
            for in_block, block in zip(numbers, self.mesh.blocks, strict=True)
        ]
        keys = np.concatenate(keys_by_block, axis=None)
        copies, size = renumber(keys)
        originals = np.empty(size, dtype=np.int64)
        originals[copies] = keys
        originals //= n_patches
        pieces = np.split(copies, np.cumsum([in_block.size for in_block in numbers])[:-1])
        return [piece.reshape(in_block.shape) for piece, in_block in zip(pieces, numbers, strict=True)], originals

    def _in_order_of_place(self, numbers: list[Array], originals: Array) -> tuple[list[Array], Array]:
        """Renumber the copies in the order in which a loop over the cells first meets them."""
        places = np.full(len(originals), self.mesh.n_cells, dtype=np.int32)
        for block, in_block in zip(self.mesh.blocks, numbers, strict=True):
            np.minimum.at(
                places, in_block.ravel(), np.repeat(self.mesh.places_of_cells[block.cells], in_block.shape[1])
            )
        order = stable_order(places)
        ranks = np.empty(len(order), dtype=np.int32)
        ranks[order] = np.arange(len(order))
        return [ranks[in_block] for in_block in numbers], originals[order]

    def _number_interiors(self) -> None:
        for block in self.mesh.blocks:
            functions = self.bases[block.shape].members.get(block.shape.interior, [])
            count = len(block) * len(functions)
            self.dofs[block][:, functions] = self.size + np.arange(count).reshape(len(block), -1)
            self._entities.append(np.full(count, INTERIOR))
            self.size += count
