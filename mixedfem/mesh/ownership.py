"""How a mesh meets the other ranks: results over the whole body, from what a caller has found on its own cells."""

import numpy as np

from mixedfem.numerics.tensors import Array
from mixedfem.runtime.communicator import SERIAL


class Ownership:
    comm = SERIAL
    """The ranks that each have a part of the whole mesh, if this is such a part."""
    is_distributed = False
    """Whether it has one rank's cells and a halo, and no rank has the whole. Sums over it count the halo twice."""

    def gather_cell_data(self, own: Array) -> Array:
        """From a row for each of these cells, one for each cell of the whole mesh, in its order."""
        return own

    def local_cells(self, cells: Array) -> Array:
        """From numbers in the whole mesh; −1 for a cell that is not in this part of it."""
        return cells

    def local_faces(self, faces: Array) -> Array:
        """From rows (cell, side) of the whole mesh, those that are here."""
        cells = self.local_cells(faces[:, 0])
        return np.asarray(np.column_stack([cells, faces[:, 1]])[cells >= 0])

    def cell_identities(self, cells: Array) -> Array:
        """Numbers on which all ranks agree."""
        return cells

    def vertex_identities(self, vertices: Array) -> Array:
        """The same for vertices of owned cells."""
        return vertices

    def unified(self, labels: Array) -> Array:
        """From a label for each group of cells that are connected here, one for each such group of the body."""
        return labels
