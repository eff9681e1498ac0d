"""The quadrature rules of the bounds.

Unless Gauss points are exact, everything is integrated by two rules, and their difference is added to an interval. For
data, the coarser is Lobatto's closed rule, which sees what lies between the outermost Gauss points and the faces.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from mixedfem.fem.adaptive_quadrature import AdaptiveQuadrature
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.error.bounds.resolution import Resolution
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array
from mixedfem.reference.quadrature import GaussQuadrature, Quadrature, gauss_quadrature
from mixedfem.values.value import POSITION, Value

AREA_POINTS = 10
"""The Gauss points along an axis that find the area of a curved face to within rounding."""

_POINTS_TO_SPARE = 100_000
"""A small mesh gets more Gauss points than it needs, up to this many in all."""
_MOST_POINTS = 8
"""The most Gauss points along an axis that a small mesh is given."""
_TOLERANCE = 1e-7
"""The error at which the subdivision of a load stops, as a fraction of the whole load."""
_INWARD = 1e-3
"""The fraction of the way to the middle by which a vertex is moved, to be inside its cell or face."""


class Sampling:
    """The rules for one state, whose polynomials need `gauss_points` along each axis.

    `extra_points` has an entry for each rule, the finest last. `resolution` collects the data that they miss.
    """

    def __init__(self, state: HeatState, gauss_points: int) -> None:
        self._state = state
        self._mesh = mesh = state.system.mesh
        varies = any(applied.value.depends & POSITION for applied in state.system.problem.values())
        is_exact = not mesh.comm.any(varies or state.system.problem.conductivity_depends or not mesh.is_affine.all())
        affordable = min(int(np.cbrt(_POINTS_TO_SPARE / mesh.n_global_cells)), _MOST_POINTS)
        self.exact_points = gauss_points
        self.gauss_points = gauss_points if is_exact else max(gauss_points, affordable)
        self.extra_points = [0] if is_exact else [0, 1]
        self.resolution = Resolution(state)

    def resampled(self, chunk: CellValues, rule: Quadrature) -> CellValues:
        """Return the same cells at other points, with none of their geometry computed yet.

        In a revolved section the positions are those in its plane, where the data of the whole body are given.
        """
        values = CellValues(self._mesh.points, chunk.block, chunk.rows, rule, chunk.material_id)
        values.is_affine = bool(self._mesh.is_affine[chunk.cells].all())
        sweep = self._mesh.sweep
        if sweep is not None and sweep.radial is not None:
            values.x[sweep.normal] = sweep.middle
        return values

    def refined(self, chunk: CellValues, extra_points: int) -> CellValues:
        """Return a chunk of a Gauss rule with so many more points along each axis of each subdivision."""
        rule = chunk.quadrature
        assert isinstance(rule, GaussQuadrature)
        return self.resampled(
            chunk, gauss_quadrature(chunk.block.shape, rule.n + extra_points, rule.side, rule.divisions)
        )

    def by_rule(self, chunk: CellValues, extra_points: int) -> CellValues:
        """Return a chunk of a Gauss rule at the points of one of the two rules for data."""
        rule = chunk.quadrature
        assert isinstance(rule, GaussQuadrature)
        if extra_points or len(self.extra_points) == 1:
            return self.refined(chunk, extra_points)
        return self.resampled(
            chunk, gauss_quadrature(chunk.block.shape, rule.n, rule.side, rule.divisions, closed=True)
        )

    def near_vertices(self, chunk: CellValues) -> CellValues:
        """Return a chunk at the Gauss points of a low rule, and just inside each vertex of its cells or faces."""
        shape = chunk.block.shape
        side = chunk.quadrature.side
        vertices = shape.vertices[list(shape.interior if side is None else shape.faces[side])]
        inside = vertices + _INWARD * (vertices.mean(axis=0) - vertices)
        points = np.vstack([gauss_quadrature(shape, self.exact_points, side).points, inside])
        return self.resampled(chunk, Quadrature(points, np.ones(len(points)), side))

    def adapted(self, where: Array, values: Iterable[tuple[str, Value]]) -> list[CellValues]:
        """Return chunks of cells (n,) or faces (n, 2) that resolve some values, each of which comes with its owner."""
        mesh = self._mesh
        on_faces = where.ndim == 2
        in_chunks = mesh.face_values if on_faces else mesh.chunks
        chunks: Sequence[CellValues] = list(in_chunks(self.gauss_points, where, self._state.system.material_ids))
        varying = [(owner, value) for owner, value in values if value.depends & POSITION]

        def density(chunk: CellValues) -> Array:
            found = np.vstack([self.resolution.evaluated(owner, value, chunk) for owner, value in varying])
            return np.vstack([found, found**2])

        quadrature = AdaptiveQuadrature(mesh, chunks, self.gauss_points, on_faces, _TOLERANCE)
        chunks = quadrature.resolving(density, [value for _, value in varying], "")
        for owner, value in varying:
            self.check(owner, value, chunks)
        return [self.refined(chunk, 0) for chunk in chunks]

    def check(self, owner: str, value: Value, chunks: Sequence[CellValues], *, is_inverted: bool = False) -> None:
        """Record whether the rules resolve a value in some chunks. See `Resolution.check`."""
        if value.depends & POSITION:
            by_both = ((self.by_rule(chunk, 0), self.by_rule(chunk, 1)) for chunk in chunks)
            self.resolution.check(owner, value, chunks, by_both, is_inverted=is_inverted)
