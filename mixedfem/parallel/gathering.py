"""Gathering the fields of all ranks on the whole mesh, for a serial file or a serial solve."""

from dataclasses import replace

import numpy as np

from mixedfem.fem.postprocessing.fields import Fields
from mixedfem.fem.space import Field


def whole_fields(fields: Fields) -> Fields:
    """Return the fields on the whole mesh, interpolated at the nodes that a file would have."""
    mesh = fields.mesh
    assert not mesh.whole.is_distributed
    patches = None if fields.patches is None else mesh.gather_cell_data(fields.patches)
    whole = replace(
        fields, mesh=mesh.whole, named={}, material_ids=mesh.gather_cell_data(fields.material_ids), patches=patches
    )
    node_in_whole = np.empty(fields.nodes.size, dtype=int)
    for block, nodes in fields.nodes.dofmap.dofs.items():
        cells = mesh.cell_numbers[block.cells]
        home = next(other for other in mesh.whole.blocks if cells[0] < other.cells.stop)
        node_in_whole[nodes] = whole.nodes.dofmap.dofs[home][cells - home.start]

    places = mesh.comm.concatenate(node_in_whole)
    named = {}
    for name, field in fields.named.items():
        values = mesh.comm.concatenate(fields.at_nodes(field.quantity))
        coefficients = np.empty((whole.nodes.size, *values.shape[1:]))
        coefficients[places] = values
        named[name] = replace(field, quantity=Field(whole.nodes, coefficients))
    return replace(whole, named=named)
