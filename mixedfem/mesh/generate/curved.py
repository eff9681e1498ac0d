"""Meshes of spheres and cylinders, from mapped boxes. All are curved; `mesh.linear()` straightens them."""

from collections.abc import Mapping, Sequence

import numpy as np

from mixedfem.mesh.generate.box import box
from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics.tensors import Array
from mixedfem.reference.shapes import NODE_COUNTS

_CORE = 0.45
"""The half-width of a cylinder's square core, as a fraction of the radius. It keeps all cells well shaped."""


def grid(
    x: Sequence[float] | Array,
    y: Sequence[float] | Array,
    z: Sequence[float] | Array,
    order: int = 2,
    shape: str = "hexahedron",
) -> Mesh:
    """Make a box whose cell boundaries are at the given coordinates."""
    counts = [len(levels) - 1 for levels in (x, y, z)]
    return box(counts, counts, shape=shape, order=order).mapped(
        lambda *indices: [
            np.interp(i, range(len(levels)), levels) for i, levels in zip(indices, (x, y, z), strict=True)
        ]
    )


def divided(edges: Sequence[float], counts: Sequence[int]) -> Array:
    """Return the coordinates that cut each interval between `edges` into its count of equal parts."""
    return np.interp(np.arange(sum(counts) + 1), np.cumsum([0, *counts]), edges)


def joined(*patches: tuple[Mesh, Mapping[str, str]]) -> Mesh:
    """Merge patches into one mesh. Each comes with the new names of the boundaries that it keeps."""
    cells: list[tuple[str, Array]] = []
    boundaries: dict[str, list[Array]] = {}
    first_point = 0
    first_cell = 0
    for mesh, names in patches:
        cells += [(shape, nodes + first_point) for shape, nodes in mesh.cells]
        for old, new in names.items():
            boundaries.setdefault(new, []).append(mesh.boundaries[old] + [first_cell, 0])
        first_point += len(mesh.points)
        first_cell += mesh.n_cells
    return Mesh(np.vstack([mesh.points for mesh, _ in patches]), cells, boundaries=boundaries).merged()


def serendipity(mesh: Mesh) -> Mesh:
    """Return the mesh with mid-edge nodes only, which is the geometry that H20 and HC20 represent exactly."""
    return mesh.with_nodes({shape: counts.serendipity for shape, counts in NODE_COUNTS.items()})


def sphere_octant(n: int, radii: Sequence[float] | Array, patches: int = 3) -> Mesh:
    """Make an octant of a hollow sphere from patches of n × n cells, with the boundaries "inner" and "outer"."""
    angles = np.linspace(0, np.pi / 4, n + 1)
    patch = grid(angles, angles, radii)

    def patch_across(axis: int) -> Mesh:
        def to_sphere(a: Array, b: Array, r: Array) -> Array:
            direction = np.roll([np.tan(a), np.tan(b), np.ones_like(a)], axis + 1, axis=0)
            return np.asarray(r * direction / np.linalg.norm(direction, axis=0))

        return patch.mapped(to_sphere)

    return joined(*((patch_across(axis), {"zmin": "inner", "zmax": "outer"}) for axis in range(patches)))


def ring_quarter(radii: Sequence[float] | Array, n: int, heights: Sequence[float] | Array) -> Mesh:
    """Make a quarter of a tube about z, with n cells around. Its faces on y = 0 and x = 0 are "start" and "end"."""
    mesh = grid(radii, np.linspace(0, np.pi / 2, n + 1), heights).mapped(
        lambda r, a, z: (r * np.cos(a), r * np.sin(a), z)
    )
    names = {"xmin": "inner", "xmax": "outer", "ymin": "start", "ymax": "end", "zmin": "bottom", "zmax": "top"}
    return Mesh(mesh.points, mesh.cells, boundaries={new: mesh.boundaries[old] for old, new in names.items()})


def cylinder_quarter(radius: float, n: int, heights: Sequence[float] | Array, grading: float = 1) -> Mesh:
    """Make a quarter of a solid cylinder about z, from a square core and two curved patches of n × n cells.

    Its boundaries are "side", "bottom" and "top". With a `grading` above 1 the cells are thinner at the side.
    """
    even = np.linspace(0, 1, n + 1)
    ends = {"zmin": "bottom", "zmax": "top"}
    core = grid(_CORE * radius * even, _CORE * radius * even, heights)
    rim = grid(1 - (1 - even) ** grading, even, heights)

    def right(out: Array, along: Array, z: Array) -> tuple[Array, Array, Array]:
        x = _CORE * (1 - out) + out * np.cos(np.pi / 4 * along)
        return radius * x, radius * (_CORE * along * (1 - out) + out * np.sin(np.pi / 4 * along)), z

    def upper(out: Array, along: Array, z: Array) -> tuple[Array, Array, Array]:
        x, y, _ = right(out, 1 - along, z)
        return y, x, z

    return joined((core, ends), *((rim.mapped(patch), ends | {"xmax": "side"}) for patch in (right, upper)))
