"""The vertices, edges and faces that cells share. A face of the mesh is a pair (cell, side)."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mixedfem.mesh.geometry import Block
from mixedfem.numerics.tensors import Array
from mixedfem.reference.shapes import Entity, Shape

SIDES = 6
"""The most sides that a cell has. The code of a face is its cell times this, plus its side."""


def renumber(keys: Array) -> tuple[Array, int]:
    """Number the distinct keys from 0 in rising order, and return the numbers and their count.

    Keys in a narrow range are counted, several times as fast as `np.unique` sorts them (`benchmarks.libraries`).
    """
    flat = keys.ravel()
    if flat.size and flat.min() >= 0 and flat.max() < 8 * flat.size:
        numbers = np.zeros(flat.max() + 2, dtype=np.int64)
        numbers[1:][flat] = 1
        np.cumsum(numbers, out=numbers)
        return numbers[keys], int(numbers[-1])
    order = stable_order(flat)
    numbers = flat[order].astype(np.int64, copy=False)
    is_new = numbers[1:] != numbers[:-1]
    numbers[order[:1]] = 0
    numbers[order[1:]] = np.cumsum(is_new, dtype=np.min_scalar_type(flat.size))
    return numbers.reshape(keys.shape), int(numbers.max(initial=-1)) + 1


def stable_order(keys: Array) -> Array:
    """Return a stable `argsort` of integers. Packing each position into its key makes the sort five times as fast."""
    bits = keys.size.bit_length()
    if keys.min(initial=0) < 0 or int(keys.max(initial=0)).bit_length() + bits >= 64:
        return np.argsort(keys, kind="stable")
    packed = keys.astype(np.int64)
    packed <<= bits
    packed |= np.arange(keys.size, dtype=np.uint32) if bits <= 32 else np.arange(keys.size)
    packed.sort()
    packed &= 2**bits - 1
    return packed


def distinct(numbers: Array) -> Array:
    """Return what `np.unique` does, but more quickly on the nodes of a mesh (`benchmarks.libraries`)."""
    ordered = np.sort(numbers, axis=None)
    return np.asarray(ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]])


def grouped(tags: Array) -> Iterable[tuple[int, Array]]:
    """Yield each distinct tag with its positions."""
    order = np.argsort(tags, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(tags[order])) + 1) if len(tags) else []
    return ((int(tags[group[0]]), group) for group in groups)


def renumber_rows(rows: Array) -> tuple[Array, int]:
    """Number the distinct sets of vertices, each of which is a row. Rows may be padded with −1."""
    columns = _sorted_columns(rows)
    base = max(int(column.max(initial=0)) for column in columns) + 1
    keys = columns.pop(0).astype(np.int64)
    bound = base
    while columns:
        if bound * base >= 2**63:
            keys, bound = renumber(keys)
            if len(columns) == 1 and _follows_from(columns[0], keys, bound):  # as a face's fourth vertex mostly does
                return keys, bound
        keys *= base
        keys += columns.pop(0)
        bound = bound * base
    return renumber(keys)


def _sorted_columns(rows: Array) -> list[Array]:
    """Return the columns after adding one and sorting each row. NumPy's sort is slow on so short an axis."""
    dtype = np.int32 if rows.max(initial=0) < 2**31 - 1 else np.int64
    columns = [np.add(column, 1, dtype=dtype) for column in rows.T]
    for i, j in combinations(range(len(columns)), 2):
        least = np.minimum(columns[i], columns[j])
        np.maximum(columns[i], columns[j], out=columns[j])
        columns[i] = least
    return columns


def _follows_from(values: Array, keys: Array, n_keys: int) -> bool:
    by_key = np.empty(n_keys, dtype=values.dtype)
    by_key[keys] = values
    return bool((by_key[keys] == values).all())


def face_codes(faces: Array) -> Array:
    return np.asarray(faces[:, 0] * SIDES + faces[:, 1])


def faces_coded(codes: Array) -> Array:
    return np.column_stack(np.divmod(codes, SIDES))


def components(first: Array, second: Array, size: int) -> Array:
    """Return the connected component of each of `size` items, in the graph of the pairs (first, second)."""
    links = coo_array((np.ones(first.size, dtype=bool), (first.ravel(), second.ravel())), shape=(size, size))
    return np.asarray(connected_components(links, directed=False)[1])


def shared(shape: Shape, n_vertices: int) -> list[Entity]:
    """Return the entities with `n_vertices` that a neighbour can share."""
    return [entity for entity in shape.entities[:-1] if len(entity) == n_vertices]


def _entities(block: Block, n_vertices: int) -> Array:
    """Return the vertices of each shared entity of each cell, with the shape (cells × entities, vertices)."""
    entities = np.array(shared(block.shape, n_vertices), dtype=int).reshape(-1, n_vertices)
    return block.vertices.astype(np.int32).take(entities, axis=1).reshape(-1, n_vertices)


class Topology:
    """The numbering of the entities of some blocks of cells, and what follows from it."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = blocks
        self.n_cells = sum(map(len, blocks))
        self._numbers: dict[int, tuple[list[Array], int]] = {}

    def numbers(self, n_vertices: int) -> tuple[list[Array], int]:
        """Return for each block the (cells, entities) numbers of the entities with `n_vertices`, and their count."""
        if n_vertices not in self._numbers:
            rows = [_entities(block, n_vertices) for block in self.blocks]
            ends = np.cumsum([len(of_block) for of_block in rows])
            numbers, total = renumber_rows(np.concatenate(rows) if len(rows) > 1 else rows.pop())
            pieces = np.split(numbers.astype(np.int32), ends[:-1])
            by_block = [piece.reshape(len(block), -1) for piece, block in zip(pieces, self.blocks, strict=True)]
            self._numbers[n_vertices] = by_block, total
        return self._numbers[n_vertices]

    @cached_property
    def face_numbers(self) -> Array:
        """The (cells, 6) numbers of faces, equal on both sides of each. A side that a shape lacks has −1."""
        quadrilaterals, offset = self.numbers(4)
        triangles, _ = self.numbers(3)
        numbers = np.full((self.n_cells, SIDES), -1, dtype=np.int32)
        for block, four, three in zip(self.blocks, quadrilaterals, triangles, strict=True):
            numbers[block.cells, : len(block.shape.faces)] = np.hstack([four, three + offset])
        return numbers

    @cached_property
    def sharing(self) -> Array:
        """The number of cells that have each face, with the shape (cells, 6)."""
        counts = np.bincount(self.face_numbers.ravel() + 1)
        counts[0] = 0
        return np.asarray(np.minimum(counts, 3).astype(np.int8)[self.face_numbers + 1])

    @cached_property
    def outer_faces(self) -> Array:
        return np.argwhere(self.sharing == 1)

    @cached_property
    def n_outer_vertices(self) -> int:
        vertices = distinct(self.face_vertices(self.outer_faces))
        return int(np.count_nonzero(vertices >= 0))

    def inner_faces(self) -> tuple[Array, Array]:
        """Return the two sides of every face that two cells share."""
        codes = np.flatnonzero(self.sharing == 2)
        codes = codes[stable_order(self.face_numbers.ravel()[codes])]
        return faces_coded(codes[0::2]), faces_coded(codes[1::2])

    def face_vertices(self, faces: Array) -> Array:
        """Return the (faces, 4) vertices, anticlockwise seen from outside. A triangle ends in −1."""
        vertices = np.full((len(faces), 4), -1, dtype=np.int64)
        for block in self.blocks:
            here = np.flatnonzero(block.holds(faces[:, 0]))
            local = np.array([(*face, -1)[:4] for face in block.shape.faces])[faces[here, 1]]
            vertices[here] = np.where(local < 0, -1, block.nodes[faces[here, :1] - block.start, local])
        return vertices

    def faces_among(self, vertices: Array, faces: Array | None = None) -> Array:
        """Return the faces whose vertices are all among these, out of the given `faces` or out of all."""
        marked = np.zeros(max(int(block.nodes.max()) for block in self.blocks) + 2, dtype=bool)
        marked[vertices] = True
        marked[-1] = True  # the padding of a triangle
        if faces is not None:
            return np.asarray(faces[marked[self.face_vertices(faces)].all(axis=1)])
        found = np.zeros((self.n_cells, SIDES), dtype=bool)
        for block in self.blocks:
            corners = marked[block.vertices]
            for side, face in enumerate(block.shape.faces):
                found[block.cells, side] = corners[:, face].all(axis=1)
        return np.argwhere(found)

    def find_faces(self, vertices: Array) -> Array:
        """Return the code of a face with each row's vertices, or −1 if no cell has one."""
        candidates = self.faces_among(vertices.ravel())
        numbers, total = renumber_rows(np.vstack([self.face_vertices(candidates), vertices]))
        codes = np.full(total, -1)
        codes[numbers[: len(candidates)][::-1]] = face_codes(candidates)[::-1]
        return np.asarray(codes[numbers[len(candidates) :]])

    @cached_property
    def has_hinges(self) -> bool:
        """Whether some parts are joined only at an edge or a vertex."""
        one, other = self.inner_faces()
        return bool(components(one[:, 0], other[:, 0], self.n_cells).max() > self.pieces.max())

    @cached_property
    def pieces(self) -> Array:
        """The number of the connected piece that each cell is in. One shared vertex connects two cells."""
        vertices = [block.vertices for block in self.blocks]
        first = np.concatenate([np.repeat(of_block[:, 0], of_block.shape[1]) for of_block in vertices])
        other = np.concatenate(vertices, axis=None)
        labels = components(first, other, int(other.max()) + 1)
        return renumber(np.concatenate([labels[of_block[:, 0]] for of_block in vertices]))[0]


def overlapping_sets(sets: Sequence[Array]) -> list[tuple[int, int]]:
    """Return in order the pairs (i, j), with i < j, of those sets of whole numbers that have a member in common."""
    owners = np.repeat(np.arange(len(sets)), [len(members) for members in sets])
    if not len(owners):
        return []
    members = np.unique(np.concatenate(sets), return_inverse=True)[1]
    incidence = coo_array((np.ones(len(owners)), (owners, members))).tocsr()
    return sorted((int(i), int(j)) for i, j in zip(*(incidence @ incidence.T).nonzero(), strict=True) if i < j)
