"""Where the flux may jump within one material, and the properties that jump where it may not."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from mixedfem.errors import InputError, doubt
from mixedfem.meshes import jumps
from mixedfem.meshes.mesh import Mesh
from mixedfem.meshes.nodesets import inner_faces_of
from mixedfem.meshes.topology import components
from mixedfem.physics.materials import Properties
from mixedfem.tensors import Array
from mixedfem.values import POSITION, Value


def _at(value: Value, temperature: float, time: float) -> jumps.Property:
    return lambda x: value.components(x, time, np.full(x.shape[1], temperature)).real.reshape(-1, x.shape[1])


def patches(mesh: Mesh, parts: Array, properties: list[Properties], with_conditions: Iterable[str]) -> Array:
    """A label for each cell, such that the true flux is continuous within a label.

    Each material is one, unless faces divide it across which its conductivity jumps, or on which a condition acts.
    """
    topology = mesh.topology
    inner = [np.empty((0, 2), dtype=int), *(inner_faces_of(mesh, name) for name in with_conditions)]
    acted_on = topology.face_numbers[tuple(np.vstack(inner).T)]
    varying = [
        (part, entry)
        for part, material in enumerate(properties)
        for entry in material.conductivity.entries
        if entry.depends and entry.depends <= POSITION
    ]
    if not len(acted_on) and not varying:
        return parts

    sides = topology.inner_faces()
    one, other = sides[0][:, 0], sides[1][:, 0]
    within_a_part = parts[one] == parts[other]
    cut = within_a_part & np.isin(topology.face_numbers[tuple(sides[0].T)], acted_on)
    centres = mesh.cell_centres().T
    for part, entry in varying:
        here = np.flatnonzero(within_a_part & (parts[one] == part))
        with suppress(InputError):  # which assembly will raise itself, if it is at a point that matters
            if len(here):
                cut[here] |= jumps.between(_at(entry, 0.0, 0.0), centres[:, one[here]], centres[:, other[here]])
    if not cut.any():
        return parts
    joined = within_a_part & ~cut
    return components(one[joined], other[joined], mesh.n_cells)


def warn_of_jumps(
    material: str,
    values: Iterable[Value],
    mesh: Mesh,
    cells: Array,
    patches: Array | None,
    temperature: float,
    time: float,
) -> None:
    """A jump inside a cell is integrated wrongly, and one inside a patch is smeared by a field that is continuous."""
    for value in values:
        jump = None
        if value.depends & POSITION:
            with suppress(InputError):  # it need not be valid everywhere at that one temperature
                jump = jumps.find(mesh, cells, _at(value, temperature, time), patches)
        if jump:
            what = "A cell" if jump.inside_a_cell else "A continuous flux or stress"
            doubt(f"{material}: its {value.name} {jump}. {what} cannot follow that, and may be far off. {jump.remedy}")
            return
