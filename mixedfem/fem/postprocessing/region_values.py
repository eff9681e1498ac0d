"""The mean and the extremes of a scalar field, over a region or a boundary."""

import numpy as np

from mixedfem.fem.functionals import LinearFunctional
from mixedfem.fem.space import Field, Space
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.topology import distinct
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, known_name


class RegionValues:
    """The means and extremes of one field. Their weights are cached, because a transient run asks at every step."""

    def __init__(self, field: str, space: Space, gauss_points: int) -> None:
        self._field = field
        self._space = space
        self._mesh = space.mesh
        self._gauss_points = gauss_points
        self._means: dict[str, LinearFunctional] = {}
        self._functions: dict[str, Array] = {}
        self._is_nodal = space.is_nodal and space.is_continuous and not space.dofmap.signs

    def mean(self, where: str) -> LinearFunctional:
        """Return the functional that gives the mean over a region or a boundary."""
        mesh = self._mesh
        where = known_place(self._mesh, where)
        if where not in self._means:
            if where in mesh.regions:
                chunks = mesh.chunks(self._gauss_points, mesh.region(where))
            else:
                chunks = mesh.face_values(self._gauss_points, mesh.boundary(where))
            self._means[where] = LinearFunctional.mean(self._field, self._space, chunks)
        return self._means[where]

    def extremes(self, coefficients: Array, where: str) -> tuple[float, float]:
        """Return the lowest and the highest nodal value."""
        if known_place(self._mesh, where) == "all":
            return self._space.extremes(coefficients)
        if self._is_nodal:
            if where not in self._functions:
                self._functions[where] = distinct(self._space.functions_at(self._nodes(where)))
            return self._mesh.comm.min_max(coefficients[self._functions[where]])
        values = map(Field(self._space, coefficients), self._nodes(where))
        return self._mesh.comm.min_max(np.concatenate([[], *values], axis=None))

    def places(self, coefficients: Array, where: str) -> Array:
        """Return the (2, 3) positions of the extremes. Of nodes that tie, the last in x, y and z is taken."""
        field = Field(self._space, coefficients.real)
        chunks = self._nodes(where)
        values = np.concatenate([[], *map(field, chunks)], axis=None)
        points = np.hstack([np.empty((3, 0)), *(chunk.x.real.reshape(3, -1) for chunk in chunks)])
        low, high = self._mesh.comm.min_max(values)
        found = []
        for extreme in low, high:
            ties = points[:, np.abs(values - extreme) <= 1e-9 * (high - low) + 1e-13 * abs(extreme)]
            found.append(self._mesh.comm.max(map(tuple, ties.T[np.lexsort(ties[::-1])[-1:]])))
        return np.array(found)

    def _nodes(self, where: str) -> list[CellValues]:
        mesh = self._mesh
        where = known_place(self._mesh, where)
        is_region = where in mesh.regions
        return list(
            self._space.samples_in(mesh.region(where)) if is_region else self._space.nodes_on(mesh.boundary(where))
        )


def known_place(mesh: Mesh, where: str) -> str:
    """Return the mesh's spelling of a region or a boundary, and refuse one that is empty."""
    whole = mesh.whole
    named = {**whole.boundaries, **whole.regions}
    where = known_name("region or boundary", where, named)
    if not len(named[where]):
        raise InputError(f"{where!r} has no cells and no faces, so it has no mean temperature, and no range")
    return where
