"""Small mesh files for the tests of the readers. The node orders are typed from each format's manual."""

import numpy as np

CUBE = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)], dtype=float)
VERTICES = {
    "hexahedron": CUBE,
    "wedge": CUBE[[0, 1, 3, 4, 5, 7]],
    "pyramid": np.vstack([CUBE[:4], [0.5, 0.5, 1]]),
    "tetrahedron": CUBE[[0, 1, 3, 4]],
}
VOLUMES = {"hexahedron": 1, "wedge": 1 / 2, "pyramid": 1 / 3, "tetrahedron": 1 / 6}


def cell(shape, further=""):
    """The points of one cell. `further` has the vertices, counted from 1, that each further node is the middle of."""
    corners = VERTICES[shape]
    return np.vstack([corners, *(corners[[int(v) - 1 for v in word]].mean(axis=0) for word in further.split())])


def numbered(rows, separator=" ", first=1):
    return "".join(separator.join(map(str, [i, *row])) + "\n" for i, row in enumerate(map(list, rows), first))


def assert_nodes_in_the_middle(mesh):
    for block in mesh.blocks:
        for i, entity in enumerate(block.shape.entities[: block.nodes.shape[1]]):
            middles = mesh.points[block.nodes[:, list(entity)]].mean(axis=1)
            assert np.allclose(mesh.points[block.nodes[:, i]], middles, atol=1e-7)


# Two unit cubes along x, in each format.
TWO_CUBES = np.vstack([CUBE, CUBE[[1, 2, 5, 6]] + [1, 0, 0]])

GMSH_2 = f"""$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
4
2 1 "entrée chaude"
2 3 "between"
3 1 "acier trempé"
3 2 "both"
$EndPhysicalNames
$Nodes
13
{numbered(TWO_CUBES[:8])}{numbered(TWO_CUBES[8:], first=109)}500 9 9 9
$EndNodes
$Elements
9
1 15 2 1 1 500
2 1 2 1 1 1 2
3 3 2 1 1 1 4 8 5
4 3 2 57 2 109 110 112 111
5 3 2 3 3 2 3 7 6
6 5 2 1 1 1 2 3 4 5 6 7 8
7 5 2 2 1 1 2 3 4 5 6 7 8
8 5 4 2 2 1 1 2 109 110 3 6 111 112 7
9 1 0 1 2
$EndElements
"""

GMSH_4 = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
4
2 1 "entrée chaude"
2 3 "between"
3 1 "acier trempé"
3 2 "both"
$EndPhysicalNames
$Entities
1 0 4 2
1 9 9 9 0
1 0 0 0 0 1 1 1 1 0
2 2 0 0 2 1 1 1 -57 0
3 1 0 0 1 1 1 1 3 0
4 0 0 0 1 1 0 0 0
1 0 0 0 1 1 1 2 1 2 2 1 3
2 1 0 0 2 1 1 1 2 0
$EndEntities
$Nodes
3 13 1 500
0 1 0 1
500
9 9 9
3 1 0 8
1 2 3 4 5 6 7 8
0 0 0 1 0 0 1 1 0 0 1 0 0 0 1 1 0 1 1 1 1 0 1 1
2 2 1 4
109 110 111 112
2 0 0 0 0
2 1 0 1 0
2 0 1 0 1
2 1 1 1 1
$EndNodes
$Elements
7 7 1 7
0 1 15 1
1 500
2 1 3 1
2 1 4 8 5
2 2 3 1
3 109 110 112 111
2 3 3 1
4 2 3 7 6
2 4 3 1
5 1 2 3 4
3 1 5 1
6 1 2 3 4 5 6 7 8
3 2 5 1
7 2 109 110 3 6 111 112 7
$EndElements
"""

ABAQUS = f"""*Heading
Two cubes, 1 m each
*node, nset=Left
{numbered(TWO_CUBES[:4], ", ")}** a comment inside a block
{numbered(TWO_CUBES[4:8], ", ", 5)}
*NODE
109, 2., , 0
110, 2.0D0, 1.,
111, 2, 0, 1
112, 2, 1, 1
500, 9, 9, 9
*Element, type=DC3D8,
   elset="acier trempé"
1, 1, 2, 3, 4,
** another
   5, 6, 7, 8
*ELEMENT, TYPE=c3d8rt
20, 2, 109, 110, 3, 6, 111, 112, 7
*Elset, elset=both
"ACIER TREMPÉ",
*Elset, elset=BOTH, generate
2, 1000000000000
*Nset, nset=57, generate
109, 112, 3
*Nset, nset=57
110, 111
*Surface, name=entrée chaude
acier trempé, S6
*Surface, type=element, name=between
20, s6
"""

NASTRAN = """$ Two cubes
SOL 153
CEND
TITLE = two cubes, steel
BEGIN BULK
GRID           1              0.      0.      0.
grid,2,,1.,0.,0.
GRID*                  3                             1.0           10.-1*G3
*G3                  0.0
GRID\t4\t\t0.\t1.\t0.
GRID,5,,0.,0.,1.
GRID,6,,.1+1,,1.D0
GRID           7        1.0000001.0000001.000000
GRID,8,,0.,1.,1.
CORD2R,1,,2.,0.,0.,2.,0.,1.,+
+,3.,0.,0.
CORD2C,2,1,0.,0.,0.,0.,0.,1.
,1.,0.,0.
GRID,109,1,0.,0.,0.
GRID,110,2,1.,90.,0.
GRID,111,1,0.,0.,1.
GRID,112,2,1.,90.,1.
CHEXA          1       1       1       2       3       4       5       6+C1
+C1            7       8
CHEXA,2,2,2,109,110,3,6,111,112,7
CQUAD4,3,57,109,110,112,111
ENDDATA
"""

UGRID_NUMBERS = (
    [12, 0, 2, 0, 0, 0, 2],
    TWO_CUBES.ravel().tolist(),
    [1, 4, 8, 5, 9, 10, 12, 11, 1, 57, 1, 2, 3, 4, 5, 6, 7, 8, 2, 9, 10, 3, 6, 11, 12, 7, 0, 1, 2],
)
UGRID = "\n".join(" ".join(map(str, numbers)) for numbers in UGRID_NUMBERS) + "\n"

TEXTS = {"old.msh": GMSH_2, "new.msh": GMSH_4, "deck.inp": ABAQUS, "deck.bdf": NASTRAN, "grid.ugrid": UGRID}

ENCODINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "two encodings": lambda text: text.encode().replace("é".encode(), b"\xe9", 1),
    "loose accents": lambda text: text.replace("é", "e\u0301").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}


def mutations(raw, seed, n):
    """Cut short, or with a few bytes dropped, repeated or replaced."""
    random = np.random.default_rng(seed)
    pieces = [
        b"",
        b"-",
        b"\n",
        b",",
        b"9" * 12,
        b"9" * 30,
        b"1e400",
        b"nan",
        b"\xff\xff\xff\x7f",
        b"\0",
        b"*",
        b"$",
        b'"',
    ]
    for _ in range(n):
        start = random.integers(len(raw))
        end, choice = start + random.integers(5), random.integers(len(pieces) + 3)
        if choice == len(pieces):
            yield raw[:start]
        else:
            new = pieces[choice] if choice < len(pieces) else [raw[start : start + 40], random.bytes(2)][choice % 2]
            yield raw[:start] + new + raw[end:]
