"""ASCII Tecplot: a zone of bricks for each material.

Tecplot's classic zones are linear, and hold other shapes as bricks with repeated corners. A quadratic hexahedron,
wedge or tetrahedron is cut into eight linear cells, so that its mid-side values are kept; a pyramid into ten.
"""

import re
from functools import cache
from pathlib import Path

import numpy as np

from mixedfem.fem.fields import Fields
from mixedfem.io.atomic import replacing
from mixedfem.io.tables import columns
from mixedfem.reference.shapes import PYRAMID, TETRAHEDRON, Shape
from mixedfem.tensors import Array

_AS_BRICK = {8: range(8), 6: (0, 1, 2, 2, 3, 4, 5, 5), 5: (0, 1, 2, 3, 4, 4, 4, 4), 4: (0, 1, 2, 2, 3, 3, 3, 3)}

# What is left of a quadratic cell once a half-size copy of it is cut off at each vertex.
_MIDDLES: dict[str, list[tuple[int, ...]]] = {
    "hexahedron": [],
    "wedge": [(6, 7, 8, 15, 16, 17), (15, 16, 17, 9, 10, 11)],
    TETRAHEDRON.name: [(4, 9, 5, 6), (4, 9, 6, 7), (4, 9, 7, 8), (4, 9, 8, 5)],
    PYRAMID.name: [(12, 11, 10, 9, 13), (5, 9, 10, 13), (6, 10, 11, 13), (7, 11, 12, 13), (8, 12, 9, 13)],
}


@cache
def _bricks(shape: Shape, n_nodes: int) -> Array:
    cells = [tuple(range(n_nodes))]
    if n_nodes > len(shape.corners):
        halves = (shape.vertices[:, None] + shape.vertices[None]) / 2
        copies = np.abs(halves[:, :, None] - shape.centres[:n_nodes]).sum(axis=-1).argmin(axis=-1)
        cells = [*map(tuple, copies), *_MIDDLES[shape.name]]
    return np.array([[cell[corner] for corner in _AS_BRICK[len(cell)]] for cell in cells])


def write(path: Path, fields: Fields) -> None:
    names, values = columns(fields)
    with replacing(path) as file:
        file.write(('TITLE = "mixedfem"\nVARIABLES = ' + ", ".join(f'"{name}"' for name in names) + "\n").encode())
        for part in np.unique(fields.parts):
            pieces = (
                nodes[fields.parts[block.cells] == part][:, _bricks(block.shape, nodes.shape[1])].reshape(-1, 8)
                for block, nodes in fields.nodes.dofmap.dofs.items()
            )
            used, bricks = np.unique(np.vstack(list(pieces)), return_inverse=True)
            title = re.sub(r'["\\\x00-\x1f]', "_", fields.part_names[part])[:120]
            sizes = f"NODES={len(used)}, ELEMENTS={bricks.size // 8}"
            precision = " ".join(["DOUBLE"] * len(names))
            heading = f'ZONE T="{title}", {sizes}, DATAPACKING=POINT, ZONETYPE=FEBRICK, DT=({precision})\n'
            file.write(heading.encode(errors="replace"))
            np.savetxt(file, values[used], fmt="%.12e")
            np.savetxt(file, bricks.reshape(-1, 8) + 1, fmt="%d")
