"""ASCII Tecplot: a zone of bricks for each material.

Tecplot's classic zones are linear, and hold other shapes as bricks with repeated corners. A quadratic hexahedron,
wedge or tetrahedron is cut into eight linear cells, so that its mid-side values are kept; a pyramid into ten. A cell of
degree 3 is cut into 27, and one of degree 4 into 64.
"""

import re
from functools import cache
from pathlib import Path

import numpy as np

from mixedfem.fem.postprocessing.fields import Fields
from mixedfem.io import lagrange_cells
from mixedfem.io.atomic import replacing
from mixedfem.io.tables import columns
from mixedfem.mesh.refine.uniform import children
from mixedfem.numerics.tensors import Array
from mixedfem.reference.shapes import Shape

_AS_BRICK = {8: range(8), 6: (0, 1, 2, 2, 3, 4, 5, 5), 5: (0, 1, 2, 3, 4, 4, 4, 4), 4: (0, 1, 2, 2, 3, 3, 3, 3)}


@cache
def _bricks(shape: Shape, n_nodes: int) -> Array:
    if n_nodes in lagrange_cells.WITH_NODES:
        cells = lagrange_cells.linear_cells(*lagrange_cells.WITH_NODES[n_nodes]).tolist()
    else:
        cells = children(shape) if n_nodes > len(shape.corners) else [tuple(range(n_nodes))]
    return np.array([[cell[corner] for corner in _AS_BRICK[len(cell)]] for cell in cells])


def write(path: Path, fields: Fields) -> None:
    names, values = columns(fields)
    with replacing(path) as file:
        file.write(('TITLE = "mixedfem"\nVARIABLES = ' + ", ".join(f'"{name}"' for name in names) + "\n").encode())
        for material_id in np.unique(fields.material_ids):
            pieces = (
                nodes[fields.material_ids[block.cells] == material_id][:, _bricks(block.shape, nodes.shape[1])].reshape(
                    -1, 8
                )
                for block, nodes in fields.nodes.dofmap.dofs.items()
            )
            used, bricks = np.unique(np.vstack(list(pieces)), return_inverse=True)
            title = re.sub(r'["\\\x00-\x1f]', "_", fields.material_names[material_id])[:120]
            sizes = f"NODES={len(used)}, ELEMENTS={bricks.size // 8}"
            precision = " ".join(["DOUBLE"] * len(names))
            heading = f'ZONE T="{title}", {sizes}, DATAPACKING=POINT, ZONETYPE=FEBRICK, DT=({precision})\n'
            file.write(heading.encode(errors="replace"))
            np.savetxt(file, values[used], fmt="%.12e")
            np.savetxt(file, bricks.reshape(-1, 8) + 1, fmt="%d")
