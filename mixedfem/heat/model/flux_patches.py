"""The patches within which the true flux is continuous. It jumps between materials, and on faces that divide one."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from mixedfem.heat.model.materials import Material
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.search import property_jumps
from mixedfem.mesh.topology import components
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError
from mixedfem.values.value import POSITION


def patches(mesh: Mesh, material_ids: Array, materials: Sequence[Material], with_conditions: Iterable[Array]) -> Array:
    """Return a label for each cell, such that the true flux is continuous within a label.

    Each material is one patch, unless it is divided by inner faces `with_conditions`, or by a jump of its conductivity.
    """
    acted_on = np.vstack([np.empty((0, 2), dtype=int), *with_conditions])
    varying = [
        (material_id, entry)
        for material_id, material in enumerate(materials)
        for entry in material.conductivity.entries
        if entry.depends and entry.depends <= POSITION
    ]
    if not mesh.comm.any(len(acted_on)) and not varying:
        return material_ids

    first_sides, second_sides = mesh.topology.inner_faces()
    one = first_sides[:, 0]
    other = second_sides[:, 0]
    within_a_material = material_ids[one] == material_ids[other]
    cut = within_a_material & np.isin(mesh.face_numbers(first_sides), mesh.face_numbers(acted_on))
    centres = mesh.cell_centres().T
    for material_id, entry in varying:
        here = np.flatnonzero(within_a_material & (material_ids[one] == material_id))
        if len(here):
            with suppress(InputError):  # which assembly will raise itself, if it is at a point that matters
                cut[here] |= property_jumps.between(entry, centres[:, one[here]], centres[:, other[here]])
    if not mesh.comm.any(cut.any()):
        return material_ids
    joined = within_a_material & ~cut
    return mesh.unified(components(one[joined], other[joined], mesh.n_cells))
