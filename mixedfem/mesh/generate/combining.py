"""The combination of several parts that were meshed apart into one mesh."""

import warnings
from collections import Counter
from collections.abc import Mapping

import numpy as np

from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError


def side_by_side(parts: Mapping[str, Mesh]) -> Mesh:
    """Combine meshes without joining any nodes. Each becomes a region.

    A name that several parts have gets the part's name in front, as in "lid_top".
    """
    sweep, *others = {mesh.sweep for mesh in parts.values()}
    if others:
        raise InputError("the sections of the files are not in one plane")
    counts = Counter(name for mesh in parts.values() for name in {*mesh.regions, *mesh.boundaries})
    cells: list[tuple[str, Array]] = []
    regions: dict[str, Array] = {}
    boundaries: dict[str, Array] = {}
    node_sets: dict[str, Array] = {}
    first_point = 0
    first_cell = 0
    for part, mesh in parts.items():
        new = {name: f"{part}_{name}" if count > 1 or name in parts else name for name, count in counts.items()}
        new["all"] = part
        if np.array_equal(mesh.regions.get(part, ()), mesh.regions["all"]):
            new[part] = part
        cells += [(shape, first_point + nodes) for shape, nodes in mesh.cells]
        regions |= {new[name]: first_cell + members for name, members in mesh.regions.items()}
        boundaries |= {new[name]: members + np.array([first_cell, 0]) for name, members in mesh.boundaries.items()}
        node_sets |= {new[name]: first_point + members for name, members in mesh.node_sets.items()}
        first_point += len(mesh.points)
        first_cell += mesh.n_cells
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # each part has given its warnings
        whole = Mesh(np.vstack([mesh.points for mesh in parts.values()]), cells, regions=regions, boundaries=boundaries)
    return whole.swept(sweep).with_faces({}, {name: whole.own_points(nodes) for name, nodes in node_sets.items()})
