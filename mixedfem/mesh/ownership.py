"""The relation of a mesh to the whole body when its cells are spread over ranks. In serial they are the same."""

import numpy as np

from mixedfem.numerics.tensors import Array
from mixedfem.runtime.communicator import SERIAL


class Ownership:
    """The methods of a mesh that translate between its own cells and those of the whole body."""

    comm = SERIAL
    """The ranks that share the whole mesh, if this mesh is one rank's part of it."""
    is_distributed = False
    """Whether it has one rank's cells and a halo, and no rank has the whole. Sums over it count the halo twice."""

    def gather_cell_data(self, rows: Array) -> Array:
        """Turn a row for each of these cells into one for each cell of the whole mesh, in its order."""
        return rows

    def local_cells(self, cells: Array) -> Array:
        """Return the local numbers of cells of the whole mesh, with −1 for those that are not here."""
        return cells

    def local_faces(self, faces: Array) -> Array:
        """Return those of some rows (cell, side) of the whole mesh that are here, in local numbers."""
        cells = self.local_cells(faces[:, 0])
        return np.asarray(np.column_stack([cells, faces[:, 1]])[cells >= 0])

    def cell_identities(self, cells: Array) -> Array:
        """Return numbers for some cells on which all ranks agree."""
        return cells

    def vertex_identities(self, vertices: Array) -> Array:
        """Return numbers for some vertices of owned cells on which all ranks agree."""
        return vertices

    def unified(self, labels: Array) -> Array:
        """Turn labels of the groups of cells that are connected here into labels of the groups of the whole body."""
        return labels
