"""The transfer of a field from one mesh to the points of another mesh of the same body."""

from functools import cache

import numpy as np

from mixedfem.fem.space import Quantity
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.search.face_maps import FaceMaps
from mixedfem.mesh.topology import grouped
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import warn

_VOTERS = 200
"""This many cells of a part are located to decide which piece of the source it matches."""
_OTHER_UNIT = 9
"""Units of length differ by a factor of ten or more."""


class Transfer:
    """A quantity of the whole mesh `source`, evaluated in the chunks of `target`.

    A point that faceting leaves outside takes the nearest value. The field may jump between pieces of the source, and
    the two meshes will not agree exactly on where. So all target cells with one label in `sides` take their values from
    the piece that most of them are in.
    """

    def __init__(
        self, quantity: Quantity, source: Mesh, material_ids: Array, target: Mesh, sides: Array | None
    ) -> None:
        self._quantity = quantity
        self._source = source
        self._material_ids = material_ids
        whole = target.whole
        _warn_if_scaled(source, whole)
        self._faceting = float(whole.clearances(whole.topology.outer_faces).max())
        self._pieces = None if sides is None else self._pieces_of(whole, sides)[target.cell_numbers]
        self._wall_of = cache(self._wall)

    def __call__(self, chunk: CellValues) -> Array:
        source = self._source
        points = source.in_the_layer(chunk.x.reshape(3, -1).T.copy())
        cells, reference = source.locator.find(points)
        if (outside := cells < 0).any():
            points[outside] = source.inside(points[outside], self._faceting)
            cells[outside], reference[outside] = source.locator.find(points[outside])
        if self._pieces is not None:
            wanted = np.repeat(self._pieces[chunk.cells], chunk.x.shape[2])
            astray = np.flatnonzero((source.topology.pieces[cells] != wanted) & (wanted >= 0))
            for piece, chosen in grouped(wanted[astray]):
                wall, allowances = self._wall_of(piece)
                nearest = wall.nearest(points[astray[chosen]].real, allowances)
                moved = astray[chosen][nearest.is_allowed]
                cells[moved] = wall.faces[nearest.faces[nearest.is_allowed], 0]
                reference[moved] = source.locator.within(cells[moved], nearest.points[nearest.is_allowed])

        order, pieces = zip(*source.values_at(cells, reference, self._material_ids), strict=True)
        values = np.concatenate([self._quantity(piece)[..., 0] for piece in pieces], axis=-1)
        return np.asarray(
            values[..., np.argsort(np.concatenate(order))].reshape(*values.shape[:-1], *chunk.x.shape[1:])
        )

    def _pieces_of(self, target: Mesh, sides: Array) -> Array:
        """Return the piece of the source for each cell of the target, or −1 where none is found."""
        centres = self._source.in_the_layer(target.cell_centres())
        pieces = np.full(target.n_cells, -1)
        for _, cells in grouped(sides):
            found = self._source.locator.find(centres[cells[:: 1 + len(cells) // _VOTERS]])[0]
            if (found >= 0).any():
                pieces[cells] = np.bincount(self._source.topology.pieces[found[found >= 0]]).argmax()
        return pieces

    def _wall(self, piece: int) -> tuple[FaceMaps, Array]:
        source = self._source
        faces = source.topology.outer_faces
        faces = faces[source.topology.pieces[faces[:, 0]] == piece]
        faceting = max(self._faceting, source.clearances(source.topology.outer_faces).max())
        return FaceMaps(source.points.real, source.blocks, faces), source.clearances(faces) + faceting


def _warn_if_scaled(source: Mesh, target: Mesh) -> None:
    """Report a source that is a much larger copy of the target. A small part of a large body is no fault."""
    sweep = source.sweep or target.sweep
    large, small = (np.ptp(mesh.corners, axis=0)[sweep.in_plane if sweep else slice(None)] for mesh in (source, target))
    ratio = large.max() / small.max()
    if ratio > _OTHER_UNIT and np.allclose(large, ratio * small, rtol=0.1, atol=0):
        warn(
            f"the temperature comes from a body of the same proportions that is {ratio:.4g} times as large, so only a "
            "small part of it is used. Check the scale of both meshes"
        )
