"""Decks as other programs write and accept them: read as those read them, with a word for whatever is left out."""

import json
import warnings

import numpy as np
import pytest

import mixedfem as mf
from studies.app.command_line import main
from tests import decks

POINTS = [(x, y, z) for x in range(3) for y, z in ((0, 0), (1, 0), (1, 1), (0, 1))]
NODES = f"*NODE\n{decks.numbered(POINTS, ', ')}"
BRICKS = "*ELEMENT, TYPE=DC3D8, ELSET=body\n1, 1,2,3,4,5,6,7,8\n2, 5,6,7,8,9,10,11,12\n"
GRIDS = "".join(f"GRID,{i},,{x}.,{y}.,{z}.\n" for i, (x, y, z) in enumerate(POINTS, 1))
FIRST = "CHEXA,1,1,1,2,3,4,5,6\n,7,8\n"
SECOND = "CHEXA   2       2       5       6       7       8       9       10"
BULK = f"{GRIDS}{FIRST}{SECOND}\n        11      12\n"


@pytest.fixture
def read(tmp_path):
    def written_and_read(name, text):
        (tmp_path / name).write_text(text)
        return mf.read_mesh(tmp_path / name)

    return written_and_read


@pytest.mark.parametrize(
    "text",
    [
        f"{GRIDS}{FIRST}{SECOND:80}left, upper\n        11      12\n",
        f"{GRIDS}{FIRST}{SECOND}\n# note\n// another\n        11      12\n",
        f"{GRIDS}{FIRST}{SECOND}\n        11      12{'       0' * 6}\n{' ' * 8}{'0       ' * 6}\n",
        f"{GRIDS}{SECOND:72}+B\n{FIRST}+B      11      12\n",
        f"+B      11      12\n{GRIDS}{SECOND:72}+B\n{FIRST}",
        f"{GRIDS}{FIRST}{SECOND}\n+B      11      12\n",
        f"{GRIDS}{FIRST}CHEXA,2,2,5,6,7,8,9,10,+1\n+1,11,12\n",
        BULK.replace("CHEXA   2", "CHEXA1  2"),
        BULK.replace("GRID,12,,2.,0.,1.", f"{'GRID*   12':40}{'2.':16}{'0.':16}*Z") + "*Z      1.\n",
    ],
)
def test_nastran_fields_and_continuations_are_read(read, text):
    mesh = read("a.bdf", text)
    assert (mesh.volume("1"), mesh.volume("2"), len(mesh.points)) == pytest.approx((1, 1, 12))


@pytest.mark.parametrize("last", [".0", "-0.", "+0."])
def test_a_long_free_line_may_end_with_any_number(read, last):
    turned = f"CORD2R,1,0,0.,0.,0.,0.,0.,1.,0.,-1.,{last}\n" + BULK.replace(",,", ",1,")
    assert read("a.bdf", turned).points.min(axis=0) == pytest.approx([0, -2, 0])
    tilted = turned.replace(f"-1.,{last}", "-1.,-.5").replace("0.,0.,1.,0.,-1.", "0.,-1.,0.,0.,0.")
    assert read("a.bdf", tilted).points[:, 2].min() == pytest.approx(-2)


def test_omitted_mid_side_nodes_are_filled_in(read):
    bowed = "GRID,13,,1.2,0.5,0.\n" + BULK.replace("        11      12\n", ",11,12,13\n")
    mesh = read("a.bdf", bowed)
    assert mesh.cells[-1][1].shape == (1, 20) and len(mesh.points) == 12 + 12
    assert mesh.volume("2") == pytest.approx(1 - 0.2 / 3)

    zeros = f"*NODE\n13, 0, 0.5, 0\n*ELEMENT, TYPE=C3D20\n1, 1,2,3,4,5,6,7,8, 13{',0' * 11}\n"
    mesh = read("a.inp", NODES + zeros)
    decks.assert_nodes_in_the_middle(mesh)
    assert (len(mesh.points), mesh.volume()) == pytest.approx((20, 1))


def test_thermal_faces_are_boundaries(read):
    faces = "CHBDYE,11,2,6\nCHBDYE,12,1,2\nCHBDYG,13,,AREA4\n,1,2,3,4\nCONV,12,7\nCONV,13,7\n"
    with pytest.warns(UserWarning, match="only the mesh"):
        mesh = read("a.bdf", BULK + faces)
    centres = {name: mesh.face_centres(own).tolist() for name, own in mesh.boundaries.items()}
    assert centres["CHBDYE"] == [[0.5, 0.5, 0], [2, 0.5, 0.5]] and centres["CHBDYG"] == [[0, 0.5, 0.5]]
    assert sorted(centres["CONV 7"]) == [[0, 0.5, 0.5], [0.5, 0.5, 0]]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.bdf", BULK + "CROD,3,1,1,9\nCBAR,4,1,1,9\n", "CBAR, CROD are left out"),
        ("a.bdf", BULK + "CIHEX2,3,1,1,9\n", "CIHEX2 are left out"),
        ("a.bdf", BULK + "RBE2,3,1,123,9\nMPC,1,1,1,1.\n", "MPC, RBE2 is not joined"),
        ("a.bdf", BULK + "CHBDYE,3,1,9\n", "CHBDYE 3 is on no side"),
        ("a.inp", NODES + BRICKS + "*ELEMENT,TYPE=T3D2T,ELSET=rod\n3,1,9\n", "T3D2T are not solids"),
        ("a.inp", NODES + BRICKS + "*ELEMENT,TYPE=T3D2,ELSET=rod\n3,1,9\n", "T3D2 are not solids"),
        ("a.inp", NODES + "13,3,0,0\n14,3,1,0\n" + BRICKS + "*ELEMENT,TYPE=DS4\n3,9,13,14,10\n", r"shell.*\(2.5, 0.5"),
        ("a.inp", NODES + BRICKS + "*Rigid Body, nset=a\n*Tie\n", r"\*Tie, \*Rigid Body is not joined"),
        ("a.inp", NODES + BRICKS + "*IMPERFECTION\n1, 0.1, 0, 0\n", "moves or changes its mesh"),
        ("a.inp", NODES + BRICKS + "*ELSET,ELSET=my set\n1\n*ELSET,ELSET=myset\n2\n", "CalculiX ignores blanks"),
        ("a.inp", NODES + BRICKS.replace("7,8\n", "7,8, 9,10\n"), "line 15: .*numbers after those are ignored"),
        ("a.inp", NODES.replace("12, 2, 0, 1", "12, 2, 0, 1, 0") + BRICKS, "line 13: .*after the first 4 are ignored"),
        ("a.inp", NODES + BRICKS + "*NSET, NSET=old\n99\n", "node 99 is not defined"),
        ("a.inp", NODES + BRICKS + "*ELSET, ELSET=old\n1, 99\n", "element 99 is not defined"),
        ("a.inp", "*NODE\n12, 9, 9, 9\n" + NODES + BRICKS, "node 12 is defined twice"),
    ],
    ids=lambda text: text[-25:],
)
def test_what_is_left_out_is_reported(read, name, text, message):
    with pytest.warns(UserWarning, match=message):
        assert read(name, text).volume() == pytest.approx(2)


def test_abaqus_names_and_numbers_are_read(read):
    assert read("a.inp", NODES.replace("12, 2,", "12, 0.2+1,") + BRICKS).volume() == pytest.approx(2)
    assert read("a.inp", NODES + BRICKS + "*ELEMENT,TYPE=T3D2,ELSET=Line1\n3,1,2\n").n_cells == 2

    mesh = read("a.inp", NODES + BRICKS + "*NSET,NSET=a\n1,2,3,4\n*SURFACE,NAME=a,TYPE=NODE\n9\n10\n11\n12\n")
    assert {name: mesh.face_centres(own)[:, 0].tolist() for name, own in mesh.boundaries.items()} == {
        "a": [2],
        "a.nodes": [0],
    }
    assembly = "*ASSEMBLY,NAME=A\n*INSTANCE,NAME=i,PART=p\n*END INSTANCE\n*ELSET,ELSET=q\nA.i.body\n*END ASSEMBLY\n"
    assert read("a.inp", f"*PART,NAME=p\n{NODES}{BRICKS}*END PART\n{assembly}").volume("q") == pytest.approx(2)


def test_old_gmsh_names_and_parametric_nodes_are_read(read):
    nodes = "$ParametricNodes\n4\n1 0 0 0 0 1\n2 1 0 0 1 1 0.5\n3 0 1 0 2 1 0.5 0.5\n4 0 0 1 3 1\n$EndParametricNodes\n"
    text = f'$MeshFormat\n2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n7 "steel"\n$EndPhysicalNames\n{nodes}'
    mesh = read("a.msh", text + "$Elements\n1\n31 4 2 7 1 1 2 3 4\n$EndElements\n")
    assert mesh.volume("steel") == pytest.approx(1 / 6) and mesh.describe(0).startswith("element 31 ")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.dat", "/batch\n/prep7\nnblock,3,,8\n(1i9,3e20.9e3)\n", "Ansys APDL.*export"),
        ("a.dat", 'TITLE = "a"\nVARIABLES = "x"\n', "Tecplot"),
        ("a.dat", NODES + BRICKS, "Abaqus.*suffix .inp"),
        ("a.msh", '(0 "Fluent")\n(2 3)\n(10 (0 1 8 0 3))\n', "Fluent"),
        ("a.inp", "4 1 0 0 0\n1 0 0 0\n1 1 tet 1 2 3 4\n", "AVS UCD"),
        ("a.vtu", "version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.step", "ISO-10303-21;\n", "STEP model"),
    ],
)
def test_another_format_is_named(read, name, text, message):
    with pytest.raises(mf.InputError, match=f"seems to be .*{message}"):
        read(name, text)


def test_info_reports_a_mesh_that_cannot_be_solved_on(tmp_path, capsys):
    (tmp_path / "a.inp").write_text(NODES + BRICKS.replace("2, 5,6,7,8,9,10,", "702, 5,6,7,8,10,9,"))
    with warnings.catch_warnings(action="always"):
        assert main(["info", str(tmp_path / "a.inp"), "--json"]) == 2
    printed = capsys.readouterr()
    found = json.loads(printed.out)
    assert found["cells"] == {"hexahedron8": 2} and found["worst_jacobian"]["ratio"] < 0
    assert "element 702" in found["worst_jacobian"]["cell"] and "element 702" in printed.err
    assert np.allclose(found["bounding_box"][1], (2, 1, 1))
