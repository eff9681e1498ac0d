"""Medit's .mesh, as text. Each element's reference number names its region or its boundary."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from mixedfem.io.readers import gmsh
from mixedfem.io.readers.mesh_data import MeshData, Numbering, in_vtk_order
from mixedfem.io.readers.source import LineRange, TextStream
from mixedfem.mesh.topology import grouped
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.files import as_text, read_bytes

_KEYWORD = re.compile(rb"(?<!\S)[A-Z][A-Za-z]{2,}\w*(?!\S)")
_COMMENT = re.compile(rb'#[^\n]*|"[^"\n]*"')
_ELEMENTS = {
    "Edges": (1, (2,)),
    "EdgesP2": (1, (3,)),
    "Triangles": (2, (3,)),
    "TrianglesP2": (2, (6,)),
    "Quadrilaterals": (2, (4, 8, 9)),
    "QuadrilateralsQ2": (2, (9,)),
    "Tetrahedra": (3, (4,)),
    "TetrahedraP2": (3, (10,)),
    "Pyramids": (3, (5,)),
    "Prisms": (3, (6,)),
    "Pentahedra": (3, (6,)),
    "Hexahedra": (3, (8, 20, 27)),
    "Hexaedra": (3, (8,)),
}
"""The dimension of each keyword, and the nodes that a row may have. Gmsh uses linear names for some quadratic cells."""
_QUADRATIC_SIMPLICES = {
    "EdgesP2": "0 1 01",
    "TrianglesP2": "0 1 2 01 12 02",
    "TetrahedraP2": "0 1 2 3 01 12 02 03 13 23",
}
"""The vertices that each node lies between, unless the file gives another ordering."""
_OTHER_ELEMENTS = re.compile(r"(Edges|Triangles|Quadrilaterals|Tetrahedra|Pyramids|Prisms|Hexahedra)[PQ]\d.*|Poly.*")


def read(path: Path) -> MeshData:
    whole = LineRange(path, _COMMENT.sub(b"", as_text(read_bytes(path))))
    pieces = list(whole.split(_KEYWORD))
    sections = [(word.text.decode(), body) for (_, word), (body, _) in pairwise(pieces) if word]
    known = dict(sections)
    for keyword in ("MeshVersionFormatted", "Dimension", "Vertices"):
        if keyword not in known:
            raise whole.fault(f"there is no {keyword}, so this is not a Medit mesh")
    dimension = TextStream(known["Dimension"]).one("i8")
    if dimension not in (2, 3):
        raise known["Dimension"].fault("the dimension must be 2 or 3")
    points = _rows(known["Vertices"], "Vertices", (dimension,), "f8")[:, :dimension]
    data = MeshData(np.pad(points, [(0, 0), (0, 3 - dimension)]))
    index = Numbering(1 + np.arange(len(points)), "vertex", whole.fault)
    is_bezier = "BezierBasis" in known and TextStream(known["BezierBasis"]).one("i8") != 0
    control_points = data.points.copy()
    for keyword, body in sections:
        if keyword in _ELEMENTS:
            rows = _rows(body, keyword, _ELEMENTS[keyword][1], "i8")
            nodes = index(rows[:, :-1], body.fault)
            nodes = in_vtk_order(nodes, gmsh.FURTHER_NODES) if keyword == "Hexahedra" else nodes
            if keyword in _QUADRATIC_SIMPLICES and f"{keyword}Ordering" in known:
                nodes = nodes[:, _ordering(known[f"{keyword}Ordering"], keyword)]
            if is_bezier and keyword in _QUADRATIC_SIMPLICES:
                _move_onto_the_curves(data.points, control_points, nodes, keyword)
            elif is_bezier and nodes.shape[1] > _ELEMENTS[keyword.removesuffix("Q2")][1][0]:
                raise body.fault(f"{keyword} in a Bézier basis are not read: save the mesh as Gmsh .msh")
            named, members = data.add(_ELEMENTS[keyword][0], nodes, 1 + np.arange(len(rows)))
            for reference, chosen in grouped(rows[:, -1]):
                named[str(reference)].append(members[chosen])
        elif _OTHER_ELEMENTS.fullmatch(keyword) and keyword.removesuffix("Ordering") not in _QUADRATIC_SIMPLICES:
            raise body.fault(f"the keyword {keyword} is not read: save the mesh as Gmsh .msh")
    if "End" not in known and not whole.text[-1:].isspace():
        whole.warn("the file stops within a line and has no End, so it may be cut short", len(whole.text))
    return data


def _ordering(body: LineRange, keyword: str) -> list[int]:
    """Return the columns that put nodes in VTK's order, from the barycentric indices of each node."""
    entities = [set(map(int, word)) for word in _QUADRATIC_SIMPLICES[keyword].split()]
    stream = TextStream(body)
    rows = stream.rows(stream.one("i8"), 1 + _ELEMENTS[keyword][0], "i8")
    listed = [set(np.flatnonzero(row).tolist()) for row in rows]
    if len(listed) != len(entities) or any(entity not in listed for entity in entities):
        raise body.fault(f"{keyword}Ordering must list each of the {len(entities)} nodes once")
    return [listed.index(entity) for entity in entities]


def _move_onto_the_curves(points: Array, control_points: Array, nodes: Array, keyword: str) -> None:
    """Replace the Bézier control point of each edge by the middle of its curve, in place."""
    for column, entity in enumerate(_QUADRATIC_SIMPLICES[keyword].split()):
        ends = control_points[nodes[:, list(map(int, entity))]]
        points[nodes[:, column]] = (ends.mean(axis=1) + control_points[nodes[:, column]]) / 2


def _rows(body: LineRange, keyword: str, widths: tuple[int, ...], kind: str) -> Array:
    """Read a count and that many rows, each of which ends with a reference number."""
    stream = TextStream(body)
    count = stream.one("i8")
    found = len(stream.peek(kind))
    for width in widths:
        if found == count * (width + 1):
            return stream.rows(count, width + 1, kind)
    raise body.fault(
        f"{count} {keyword} need {count * (widths[0] + 1)} numbers, and there are {found}: the file is cut short, or "
        "has cells of an order that is not read"
    )
