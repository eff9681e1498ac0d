"""Element residual equilibration, which finds heat flows through inner faces that balance every cell.

The residual of a cell at a node must leave it through its faces at that node. Each face takes what the flux field
carries through it, and a correction in proportion to its area and conductivity. The heat through a set of faces is
therefore a weighted sum of cell residuals and face fluxes, whose weights are found once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array
from scipy.sparse.linalg import splu

from mixedfem.fem.space import Space
from mixedfem.mesh.topology import SIDES, components, distinct, face_codes
from mixedfem.numerics.tensors import Array, scatter_add

_NOTHING = 1e-9
"""A weight below this is rounding, since the others are of order one."""


class Weights(NamedTuple):
    """Sparse arrays with a column for each function of a cell."""

    of_cells: csr_array
    """The weights of the cell residuals, with a row for each cell."""
    of_faces: csr_array
    """The weights of the heat that the flux carries out through faces, with a row for each face code."""


class Patches:
    """The patches of cells around the nodes of some `faces`, in a space on the whole mesh.

    The faces are among the `sides` of the inner faces that the mesh had before it was cut for contacts.
    """

    def __init__(self, space: Space, faces: Array, sides: tuple[Array, Array]) -> None:
        self._space = space
        self._width = max(map(len, space.bases.values()))
        self._is_marked = np.ones(space.size, dtype=bool)
        dofs = self._on(faces)[2]
        self._is_marked = np.isin(np.arange(space.size), dofs) & (space.one != 0)
        self._faces = faces
        near = [
            block.start + np.flatnonzero(self._is_marked[numbers].any(axis=1))
            for block, numbers in space.dofmap.dofs.items()
        ]
        self.cells = np.concatenate(near)
        one, other = sides
        is_near = np.isin(one[:, 0], self.cells) & np.isin(other[:, 0], self.cells)
        self._sides = one[is_near], other[is_near]

    def _on(self, faces: Array) -> tuple[Array, Array, Array]:
        """Return (face, function, unknown) for each marked function on some faces."""
        found = [np.empty((3, 0), dtype=int)]
        for block, dofs in self._space.dofmap.dofs.items():
            chosen = np.flatnonzero(block.holds(faces[:, 0]))
            on_sides = np.array([self._space.basis(block).on_face(side) for side in range(len(block.shape.faces))])
            in_cells = dofs[faces[chosen, 0] - block.start]
            rows, functions = np.nonzero(on_sides[faces[chosen, 1]] & self._is_marked[in_cells])
            found.append(np.array([chosen[rows], functions, in_cells[rows, functions]]))
        which, functions, unknowns = np.hstack(found)
        return which, functions, unknowns

    def weights(self, conductivities: Array) -> Weights:
        """Return the weights of the heat that leaves through the faces. `conductivities` has one for each cell."""
        mesh = self._space.mesh
        tables = [self._on(faces) for faces in self._sides]
        keys = [which * self._space.size + unknowns for which, _, unknowns in tables]
        common = np.intersect1d(keys[0], keys[1], return_indices=True)[1:]
        which = tables[0][0][common[0]]
        codes = np.array([face_codes(faces)[which] for faces in self._sides])
        functions = np.array([table[1][shared] for table, shared in zip(tables, common, strict=True)])
        cells = codes // SIDES
        slots = cells * self._width + functions
        known = distinct(slots)
        ends = np.searchsorted(known, slots)
        signs = np.subtract(*np.isin(codes, face_codes(self._faces)), dtype=int)

        k = conductivities[cells]
        shares = k[::-1] / k.sum(axis=0)  # the flux is truer on the side that conducts less
        links = mesh.face_areas(self._sides[0])[which] * k[0] * shares[0]
        potentials = _potentials(ends, links, signs, len(known))
        missed = signs - potentials[ends[0]] + potentials[ends[1]]
        counts = (np.abs(missed) > _NOTHING) & mesh.is_inner(self._sides[0])[which]
        carried = (missed * shares * [[1], [-1]])[:, counts].ravel()
        places = codes[:, counts].ravel(), functions[:, counts].ravel()
        return Weights(
            coo_array((-potentials, np.divmod(known, self._width)), (mesh.n_cells, self._width)).tocsr(),
            coo_array((carried, places), (SIDES * mesh.n_cells, self._width)).tocsr(),
        )


def _potentials(ends: Array, links: Array, signs: Array, size: int) -> Array:
    """Return the potentials whose differences along the links are nearest to the signs. Each patch has mean 0."""
    n = len(links)
    if not n:
        return np.empty(0)
    incidence = csr_array((np.repeat([1.0, -1.0], n), (np.tile(np.arange(n), 2), ends.ravel())), (n, size))
    laplacian = incidence.T @ diags_array(links) @ incidence
    patches = components(ends[0], ends[1], size)
    diagonal = laplacian.diagonal()
    order = np.argsort(-diagonal.real)
    grounded = np.isin(np.arange(size), order[np.unique(patches[order], return_index=True)[1]])
    found = splu((laplacian + diags_array(grounded * diagonal)).tocsc()).solve(incidence.T @ (links * signs))
    means = scatter_add(patches, found, patches.max() + 1) / np.bincount(patches)
    return np.asarray(found - means[patches])
