import warnings
from types import SimpleNamespace

import meshlane
import numpy as np
import pytest

import mixedfem as mf
from tests import decks
from tests.models import OTHERS_MESHES, needs_others_meshes


@pytest.fixture
def read(tmp_path):
    def written_and_read(name, content, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return mf.read_mesh(tmp_path / name, **options)

    return written_and_read


def contents(mesh):
    """Where each group is: its size, and the mean x of its cells or faces."""
    regions = {name: (len(cells), mesh.cell_centres()[cells, 0].mean()) for name, cells in mesh.regions.items()}
    faces = {name: (len(f), mesh.face_centres(f)[:, 0].mean()) for name, f in mesh.boundaries.items() if len(f)}
    return len(mesh.points), round(mesh.volume(), 12), regions, faces


NAMED = (
    {"acier trempé": (1, 0.5), "both": (2, 1), "all": (2, 1)},
    {"entrée chaude": (1, 0), "between": (1, 1), "57": (1, 2)},
)
BY_NUMBER = {"1": (1, 0.5), "2": (1, 1.5), "all": (2, 1)}
EXPECTED = {
    "old.msh": NAMED,
    "new.msh": NAMED,
    "deck.inp": (NAMED[0], NAMED[1] | {"Left": (5, 0.4)}),
    "deck.bdf": (BY_NUMBER, {"57": (1, 2)}),
    "grid.ugrid": (BY_NUMBER, {"1": (1, 0), "57": (1, 2)}),
}


@pytest.mark.parametrize("encoding", [None, *decks.ENCODINGS])
@pytest.mark.parametrize("name", decks.TEXTS)
def test_awkward_text_is_read(read, name, encoding):
    content = decks.ENCODINGS.get(encoding, str)(decks.TEXTS[name])
    assert contents(read(f"pièce à {name}", content)) == (12, 2, *EXPECTED[name])


GMSH_EDGES = {
    "hexahedron": "12 14 15 23 26 34 37 48 56 58 67 78",
    "wedge": "12 13 14 23 25 36 45 46 56",
    "pyramid": "12 14 15 23 25 34 35 45",
}


@pytest.mark.parametrize(
    ("kind", "shape", "further"),
    [
        *zip((5, 6, 7, 4), decks.VERTICES, [""] * 4, strict=True),
        *((kind, shape, edges) for kind, (shape, edges) in zip((17, 18, 19), GMSH_EDGES.items(), strict=True)),
        (11, "tetrahedron", "12 23 13 14 34 24"),
        (12, "hexahedron", GMSH_EDGES["hexahedron"] + " 1234 1256 1458 2367 3478 5678 12345678"),
        (13, "wedge", GMSH_EDGES["wedge"] + " 1245 1346 2356"),
        (14, "pyramid", GMSH_EDGES["pyramid"] + " 1234"),
        ("C3D20R", "hexahedron", "12 23 34 41 56 67 78 85 15 26 37 48"),
        ("C3D27", "hexahedron", "12 23 34 41 56 67 78 85 15 26 37 48 12345678 1234 5678 1562 2673 3784 4851"),
        ("DC3D15", "wedge", "12 23 31 45 56 64 14 25 36"),
        ("C3D10MT", "tetrahedron", "12 23 31 14 24 34"),
        ("C3D5", "pyramid", ""),
        ("CHEXA", "hexahedron", "12 23 34 41 15 26 37 48 56 67 78 85"),
        ("CPENTA", "wedge", "12 23 31 14 25 36 45 56 64"),
        ("CPYRAM", "pyramid", "12 23 34 41 15 25 35 45"),
        ("CTETRA", "tetrahedron", "12 23 31 14 24 34"),
    ],
)
def test_the_node_order_agrees_with_the_geometry(read, kind, shape, further):
    points = decks.cell(shape, further)
    nodes = ",".join(map(str, range(1, len(points) + 1)))
    if isinstance(kind, int):
        body = (
            f"$Nodes\n{len(points)}\n{decks.numbered(points)}$EndNodes\n$Elements\n1\n1 {kind} 0 {nodes}\n$EndElements"
        )
        mesh = read("a.msh", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + body.replace(",", " "))
    elif "3D" in kind:
        mesh = read("a.inp", f"*NODE\n{decks.numbered(points, ',')}*ELEMENT,TYPE={kind}\n1,{nodes}")
    else:
        grids = "".join(f"GRID,{i},,{x},{y},{z}\n" for i, (x, y, z) in enumerate(points, 1))
        mesh = read("a.bdf", f"{grids}{kind},1,1,{nodes}")
    assert len(mesh.points) == len(points) and mesh.volume() == pytest.approx(decks.VOLUMES[shape])
    decks.assert_nodes_in_the_middle(mesh)


def as_meshio(mesh):
    """With xmin as face group 7, and every cell in group 3."""
    names = {"tetrahedron": "tetra"}
    cells = [(names.get(s, s) + (str(n.shape[1]) if mesh.order == 2 else ""), n) for s, n in mesh.cells]
    faces = mesh.topology.face_vertices(mesh.boundaries["xmin"])
    cells += [
        (kind, f) for kind, f in (("quad", faces[faces[:, 3] >= 0]), ("triangle", faces[faces[:, 3] < 0, :3])) if len(f)
    ]
    tags = [np.full(len(nodes), 7 if kind in ("quad", "triangle") else 3, dtype=np.int32) for kind, nodes in cells]
    return meshlane.Mesh(mesh.points, cells, cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags})


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.msh", {"file_format": "gmsh22", "binary": True}),
        ("a.msh", {"file_format": "gmsh22", "binary": False}),
        *((f"a{flavour}.ugrid", {}) for flavour in ("", ".b8", ".lb8", ".b4", ".lb8l")),
        ("a.vtu", {"binary": True}),
        ("a.vtu", {"binary": False}),
        (None, {}),
    ],
)
def test_a_hybrid_mesh_from_another_writer_is_read(tmp_path, name, options):
    box = mf.box((2, 2, 2), (1, 2, 3), shape="hybrid")
    source = as_meshio(box)
    if "ugrid" in str(name):
        source.cell_data = {}  # meshlane cannot write tags here, and makes every surface ID 1
    if name:
        source.write(source := tmp_path / name, **options)
    mesh = mf.read_mesh(source, scale=2)
    assert (mesh.n_cells, mesh.volume(), *map(mesh.area, mesh.boundaries)) == pytest.approx((box.n_cells, 48, 24))
    assert "ugrid" in str(name) or (len(mesh.regions["3"]), *mesh.boundaries) == (box.n_cells, "7")


def binary_ugrid(order):
    return b"".join(
        np.array(n, order + t).tobytes() for n, t in zip(decks.UGRID_NUMBERS, ("i4", "f8", "i4"), strict=True)
    )


def binary_gmsh_4(order):
    def packed(kind, *numbers):
        return np.array(numbers, order + kind).tobytes()

    nodes = (
        packed("i8", 1, 8, 1, 8)
        + packed("i4", 3, 1, 0)
        + packed("i8", 8, *range(1, 9))
        + packed("f8", *decks.CUBE.flat)
    )
    cells = packed("i8", 1, 1, 1, 1) + packed("i4", 3, 1, 5) + packed("i8", 1, 1, *range(1, 9))
    sections = (b"MeshFormat", b"4.1 1 8\n" + packed("i4", 1)), (b"Nodes", nodes), (b"Elements", cells)
    return b"".join(b"$%s\n%s\n$End%s\n" % (name, body, name) for name, body in sections)


@pytest.mark.parametrize("order", "<>")
def test_either_byte_order_is_read(read, order):
    assert contents(read("unmarked.ugrid", binary_ugrid(order))) == (12, 2, *EXPECTED["grid.ugrid"])
    raw = binary_ugrid(order)
    records = [(np.array(len(part), order + "i4").tobytes(), part) for part in (raw[:28], raw[28:])]
    fortran = b"".join(length + part + length for length, part in records)
    assert contents(read("a.lr8.ugrid" if order == "<" else "a.r8.ugrid", fortran)) == (12, 2, *EXPECTED["grid.ugrid"])
    assert read("a.msh", binary_gmsh_4(order)).volume() == pytest.approx(1)


def test_an_object_with_sets_is_read():
    cells = [("hexahedron", [range(8), [1, 8, 9, 2, 5, 10, 11, 6]]), ("quad", [[0, 3, 7, 4]])]
    sets = {"cell_sets": {"right": [[1], []], "hot": [None, [0]]}, "point_sets": {"cold": [8, 9, 10, 11]}}
    mesh = mf.read_mesh(SimpleNamespace(points=decks.TWO_CUBES, cells=cells, **sets))
    assert contents(mesh) == (12, 2, {"all": (2, 1), "right": (1, 1.5)}, {"hot": (1, 0), "cold": (1, 2)})


def test_save_all_in_the_old_gmsh_format_loses_its_groups(read):
    body = "$Elements\n2\n1 3 2 0 4 1 4 8 5\n2 5 2 0 1 1 2 3 4 5 6 7 8\n$EndElements\n"
    with pytest.warns(UserWarning, match="SaveAll"):
        mesh = read("a.msh", decks.GMSH_2.partition("$Elements")[0] + body)
    assert (list(mesh.regions), list(mesh.boundaries)) == (["all", "volume 1"], ["surface 4"])


ASSEMBLY = """*Part, name=Brick
*Node
*Include, input=sub folder\\nodes.txt
*Element, type=C3D8
1, 1, 2, 3, 4, 5, 6, 7, 8
*Elset, elset=Body
1
*Nset, nset=Far
2, 3, 6, 7
*End Part
*Assembly, name=A
*Instance, name=One, part=brick
*End Instance
*Instance, name=Two, part=Brick
  1., 0., 0.
  1., 0.5, 0.5,  2., 0.5, 0.5,  90.
*End Instance
*Elset, elset=_Lid_S2, internal, instance=Two
1,
*Surface, type=ELEMENT, name=Lid
_Lid_S2, S2
*Surface, name=Skin
One.Body
*Nset, nset=Ends
two.far, One.1, One.4, One.5, One.8
*Nset, nset=Every, elset=One.Body
*End Assembly
*Material, name=Steel
*Step
*Boundary
Ends, 11, 11, 20.
*End Step
"""


def test_parts_instances_and_includes_are_read_and_merged(read, tmp_path):
    (tmp_path / "sub folder").mkdir()
    (tmp_path / "sub folder" / "nodes.txt").write_text(decks.numbered(decks.CUBE, ", "))
    with pytest.warns(UserWarning) as said:
        apart = read("a.inp", ASSEMBLY)
    assert apart.topology.pieces.tolist() == [0, 1]
    assert ["only the mesh" in str(said[0].message), "merge = true" in apart.unmerged_warning, len(said)] == [1, 1, 1]
    with pytest.warns(UserWarning, match="only the mesh"):
        mesh = read("a.inp", ASSEMBLY, merge=True)
    n, volume, regions, boundaries = contents(mesh)
    assert (n, volume, regions["Two"], regions["Two.Body"], regions["Body"]) == (12, 2, (1, 1.5), (1, 1.5), (2, 1))
    assert (boundaries["Ends"], boundaries["Two.Far"], boundaries["Every"][0]) == ((2, 1), (1, 2), 5)
    assert mesh.face_centres(mesh.boundaries["Lid"]).tolist() == [[1.5, 0, 0.5]]


@pytest.mark.parametrize(
    ("kind", "shape", "faces"),
    [
        ("C3D8", "hexahedron", "1234 5876 1562 2673 3784 4851"),
        ("C3D6", "wedge", "123 465 1452 2563 3641"),
        ("C3D4", "tetrahedron", "123 142 243 341"),
    ],
)
def test_abaqus_face_labels_name_the_right_faces(read, kind, shape, faces):
    points = decks.cell(shape)
    deck = (
        f"*NODE\n{decks.numbered(points, ',')}*ELEMENT,TYPE={kind}\n{decks.numbered([range(1, len(points) + 1)], ',')}"
    )
    mesh = read("a.inp", deck + "".join(f"*SURFACE,NAME={face}\n1,S{i}\n" for i, face in enumerate(faces.split(), 1)))
    for face, found in mesh.boundaries.items():
        assert set(mesh.topology.face_vertices(found)[0]) - {-1} == {int(v) - 1 for v in face}


def test_a_hexahedron_collapsed_on_the_axis_of_cylindrical_nodes_is_read(read):
    nodes = decks.numbered([(r, angle, z) for z in (0, 1) for r, angle in ((0, 0), (1, 0), (1, 90), (0, 90))], ",")
    mesh = read("a.inp", f"*NODE,SYSTEM=C\n{nodes}*ELEMENT,TYPE=C3D8\n1,1,2,3,4,5,6,7,8\n*SURFACE,NAME=top\n1,S2")
    assert mesh.cells[0][0] == "wedge" and (mesh.volume(), mesh.area("top")) == pytest.approx((0.5, 0.5))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("old.msh", "\n13\n", "\n99999999999\n", r"line 13: .* cut short"),
        ("old.msh", "500 9 9 9", "500 9 x 9", "line 25: expected a number, not 'x'"),
        ("old.msh", "500 9 9 9", "1 9 9 9", "node 1 is defined twice"),
        ("old.msh", "112 7\n", "113 7\n", "node 113 is used but not defined"),
        ("old.msh", "8 5 4", "8 92 4", "line 36: elements of type 92"),
        ("old.msh", "$EndElements", "", "line 27: .Elements has no"),
        ("old.msh", "1 2 109 110 3 6", "1 2 110 109 3 6", "tangled|flat"),
        ("new.msh", "4.1 0", "3 0", "save as version 4.1"),
        ("new.msh", "3 1 0 8", "3 1 0 800000000000", "line 27: the count"),
        ("deck.inp", "20, 2, 109,", "20, 109,", "line 26: expected the number of a C3D8RT"),
        ("deck.inp", "20, s6", "20, s7", "line 38: a hexahedron has the faces"),
        ("deck.inp", "acier trempé, S6", "acier trempe, S6", "line 36: .*did you mean 'acier trempé'"),
        ("deck.inp", "*NODE\n", "*NGEN\n", "line 14: .NGEN is not read"),
        ("deck.inp", "*NODE\n", "*INCLUDE, INPUT=deck.inp\n", "include itself"),
        ("deck.inp", "*NODE\n", "*INCLUDE, INPUT=gone.inp\n", "line 14: there is no file 'gone.inp'"),
        ("deck.inp", "*NODE\n", "*Part, name=a\n*NODE\n", "ELSET|cut short"),
        ("deck.bdf", "GRID,111,1", "GRID,111,4", "coordinate system 4"),
        ("deck.bdf", "GRID,8,,0.", "GRID,8,,O.", "line 14: GRID needs numbers"),
        ("grid.ugrid", "12 0 2", "1200000000 0 2", "line 2: .*cut short"),
    ],
)
def test_refusals_name_the_place(read, name, old, new, message):
    assert decks.TEXTS[name].count(old) == 1
    with pytest.raises(mf.InputError, match=f"{name}.*({message})"):
        read(name, decks.TEXTS[name].replace(old, new))


@pytest.mark.parametrize(
    "name", [*decks.TEXTS, "assembly.inp", "binary.msh", "binary.ugrid", "a.vtu", "old binary.msh"]
)
def test_damaged_files_are_refused_or_give_a_sound_mesh(read, name, tmp_path):
    assembly = ASSEMBLY.replace("*Include, input=sub folder\\nodes.txt\n", decks.numbered(decks.CUBE, ", "))
    texts = {name: text.encode() for name, text in (decks.TEXTS | {"assembly.inp": assembly}).items()}
    raw = (texts | {"binary.msh": binary_gmsh_4("<"), "binary.ugrid": binary_ugrid(">")}).get(name)
    if raw is None:
        as_meshio(mf.box((1, 1, 2))).write(tmp_path / name, "vtu" if name == "a.vtu" else "gmsh22")
        raw = (tmp_path / name).read_bytes()
    refused = 0
    for damaged in decks.mutations(raw, seed=0, n=200):
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                assert read(name, damaged).volume() > 0
        except mf.InputError as error:
            assert name in str(error)
            refused += 1
    assert refused > 50


@needs_others_meshes
@pytest.mark.filterwarnings("ignore:parts of the mesh touch")
@pytest.mark.parametrize(
    ("name", "cells", "volume"),
    [
        ("petsc_gmsh-hex-20node.msh", {20: 4}, 0.78527618),
        ("petsc_hybrid_hexwedge.msh", {8: 84, 6: 18}, 3599959741.875),
        ("petsc_hybrid_3d_cube.msh", {4: 117, 6: 60}, 1136.91435541),
        ("petsc_pyr_tet.msh", {4: 186, 5: 24}, 1),
        ("petsc_gmsh-3d-binary-32.msh", {4: 364}, 1),
        ("nutils_mesh3d_p2_v2.msh", {10: 1506}, 2),
        ("mfem_nested_cubes.msh", {4: 520}, 1),
        ("ferrite_twoinstances.inp", {8: 180}, 1000),
        ("pynastran_box.b8.ugrid", {8: 6859}, 1000),
    ],
)
def test_other_peoples_meshes_are_read(name, cells, volume):
    """The volumes that are not round are Gmsh's."""
    mesh = mf.read_mesh(OTHERS_MESHES / name)
    assert {nodes.shape[1]: len(nodes) for _, nodes in mesh.cells} == cells
    assert mesh.volume() == pytest.approx(volume, rel=1e-8)
