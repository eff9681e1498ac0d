"""The less common ways in which mesh files number sides, name cell types and store arrays."""

import shutil

import h5py
import numpy as np
import pytest
import pyvista
from scipy.io import netcdf_file
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter

import mixedfem as mf
import primal.elasticity as el
from studies.app.command_line import main
from tests.models import BY_GMSH

PLATE = "*NODE\n1,1,0\n2,3,0\n3,3,1\n4,1,1\n*ELEMENT,TYPE={},ELSET=PLATE\n1,1,2,3,4\n"
RECTANGLE = [(0, 0), (2, 0), (2, 1), (0, 1)]


def read(tmp_path, name, text, **options):
    (tmp_path / name).write_text(text)
    return mf.read_mesh(tmp_path / name, **options)


def centre(mesh, boundary):
    (vertices,) = mesh.topology.face_vertices(mesh.boundary(boundary))
    return mesh.points[vertices].mean(axis=0)[:2].tolist()


@pytest.mark.parametrize(
    ("kind", "label", "expected"),
    [("S4", "S3", [2, 0]), ("S4R", "S6", [1, 0.5]), ("DS4", "E3", [2, 1]), ("CPE4", "S3", [2, 1])],
)
def test_the_edges_of_shells_are_numbered_after_their_faces(kind, label, expected, tmp_path):
    mesh = read(tmp_path, "a.inp", PLATE.format(kind) + f"*SURFACE,NAME=HOT\n1,{label}\n", extrude=1)
    assert centre(mesh, "HOT") == expected


@pytest.mark.parametrize(("kind", "label"), [("S4", "S2"), ("S4", "SPOS"), ("CPE4", "SN")])
def test_a_surface_on_the_face_of_a_section_is_reported(kind, label, tmp_path):
    with pytest.warns(UserWarning, match="sides of 'HOT' that are faces"):
        mesh = read(tmp_path, "a.inp", PLATE.format(kind) + f"*SURFACE,NAME=HOT\n1,{label}\n", extrude=1)
    assert "HOT" not in {*mesh.regions, *mesh.boundaries}


def test_the_edge_of_a_shell_on_a_solid_is_not_taken_for_its_face(tmp_path):
    solid = "*NODE\n5,1,0,1\n6,3,0,1\n7,3,1,1\n8,1,1,1\n*ELEMENT,TYPE=C3D8\n2,1,2,3,4,5,6,7,8\n"
    with pytest.warns(UserWarning, match="sides of 'HOT' that are edges of shells"):
        mesh = read(tmp_path, "a.inp", PLATE.format("S4") + solid + "*SURFACE,NAME=HOT\n1,S3\n2,S4\n")
    assert mesh.area("HOT") == pytest.approx(1)


def test_an_axisymmetric_deck_revolved_about_the_other_axis_is_reported(tmp_path):
    assert read(tmp_path, "a.inp", PLATE.format("DCAX4"), revolve="y").volume() == pytest.approx(8 * np.pi)
    with pytest.warns(UserWarning, match='Was revolve = "y" meant'):
        mf.read_mesh(tmp_path / "a.inp", revolve="x")


def rod(tmp_path, gap, side=1):
    nodes = "".join(f"{1 + i + 3 * j},{side * r},{j}\n" for j in (0, 1) for i, r in enumerate((gap, 1, 2)))
    mesh = read(tmp_path, "a.inp", f"*NODE\n{nodes}*ELEMENT,TYPE=CAX4\n1,1,2,5,4\n2,2,3,6,5\n", revolve="y")
    return mesh.with_boundary("mantle", "abs(x) > 1.99").with_boundary("ends", "y < 0.01 or y > 0.99")


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("gap", [1e-4, -1e-4])
def test_a_section_that_misses_its_axis_by_noise_is_solid(gap, side, tmp_path):
    loads = {"mantle": el.Pressure(100), "ends": el.Symmetry()}
    solution = el.solve(el.Problem(rod(tmp_path, gap, side), {"all": el.Material(2e5, 0.3)}, loads))
    assert solution.von_mises((side * 0.01, 0.5)) == pytest.approx(40, rel=1e-3)


def test_a_bore_that_the_cells_cannot_resolve_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="misses the y axis by 0.005"):
        assert rod(tmp_path, 0.005).volume() == pytest.approx(np.pi * (4 - 0.005**2), rel=1e-9)


def exodus(path, points, blocks, side_sets=(), unwritten=""):
    """`blocks` are (type, rows of nodes), and `side_sets` are rows of (element, side)."""
    arrays = {f"coord{axis}": column for axis, column in zip("xyz", np.transpose(points) * 1.0, strict=False)}
    arrays |= {"eb_prop1": 1 + np.arange(len(blocks))} | {f"connect{i}": own[1] for i, own in enumerate(blocks, 1)}
    for i, rows in enumerate(side_sets, 1):
        arrays["ss_prop1"] = 1 + np.arange(len(side_sets))
        arrays[f"elem_ss{i}"], arrays[f"side_ss{i}"] = np.transpose(rows)
    with netcdf_file(path, "w") as file:
        for name, values in (arrays | ({unwritten: [1]} if unwritten else {})).items():
            for size in {*np.shape(values)} - {int(key[1:]) for key in file.dimensions}:
                file.createDimension(f"n{size}", size)
            kind = "d" if name.startswith("coord") else "i"
            file.createVariable(name, kind, [f"n{size}" for size in np.shape(values)])[:] = values
        for i, (kind, _) in enumerate(blocks, 1):
            file.variables[f"connect{i}"].elem_type = kind
    path.write_bytes(path.read_bytes()[: -4 if unwritten else None])
    return path


@pytest.mark.parametrize("sides", [[[(2, 3)], [(1, 2)]], [[(2, 5)], [(1, 4)]]])
def test_exodus_triangles_in_space_may_number_their_edges_in_either_way(sides, tmp_path):
    path = exodus(tmp_path / "a.e", np.pad(RECTANGLE, [(0, 0), (0, 1)]), [("TRI3", [(1, 2, 3), (1, 3, 4)])], sides)
    mesh = mf.read_mesh(path, extrude=1)
    assert [centre(mesh, "1"), centre(mesh, "2")] == [[0, 0.5], [2, 0.5]]


def test_an_exodus_side_set_on_the_faces_of_a_section_is_reported(tmp_path):
    blocks = [("TRI3", [(1, 2, 3), (1, 3, 4)])]
    path = exodus(tmp_path / "a.e", np.pad(RECTANGLE, [(0, 0), (0, 1)]), blocks, [[(1, 1), (2, 1)]])
    with pytest.warns(UserWarning, match="sides of '1' that are faces"):
        mf.read_mesh(path, extrude=1)


def test_exodus_types_are_known_by_name_and_not_by_their_node_count(tmp_path):
    points = [*RECTANGLE, (1, -0.1), (2, 0.5), (1, 1), (0, 0.5)]
    bowed = exodus(tmp_path / "a.e", points, [("QUAD8", [range(1, 9)]), ("SHELL3", [(1, 2, 5)])])
    assert mf.read_mesh(bowed, extrude=1).volume() == pytest.approx(2 + 2 / 3 * 2 * 0.1)
    centred = exodus(tmp_path / "b.e", [*RECTANGLE, (4 / 3, 1 / 3)], [("TRI4", [(1, 2, 3, 5)])])
    assert mf.read_mesh(centred, extrude=1).volume() == pytest.approx(1)


def test_an_exodus_file_may_end_before_its_results_but_not_before_its_mesh(tmp_path):
    blocks = [("QUAD4", [(1, 2, 3, 4)])]
    path = exodus(tmp_path / "a.e", RECTANGLE, blocks, unwritten="time_whole")
    assert mf.read_mesh(path, extrude=1).volume() == pytest.approx(2)
    with pytest.raises(mf.InputError, match="cut short: its variable node_ns1"):
        mf.read_mesh(exodus(path, RECTANGLE, blocks, unwritten="node_ns1"), extrude=1)


def test_one_of_several_med_meshes_is_chosen_by_name(tmp_path, capsys):
    path = shutil.copy(BY_GMSH / "hybrid.med", tmp_path)
    with h5py.File(path, "r+") as file:
        (first,) = file["ENS_MAA"]
        for group in "ENS_MAA", "FAS":
            file.copy(f"{group}/{first}", f"{group}/large")
        (step,) = file["ENS_MAA/large"].values()
        step["NOE/COO"][...] *= 2
    with pytest.raises(mf.InputError, match=r"it has 2 meshes: .*Choose one, as with name ="):
        mf.read_mesh(path)
    assert [mf.read_mesh(path, name=name).volume("steel") for name in (first, "large")] == pytest.approx([1, 8])
    assert main(["info", path, "--name", "large"]) == 0
    assert "(4, 2, 2)" in capsys.readouterr().out


def test_an_hdf5_array_that_the_file_cannot_hold_is_refused_by_name(tmp_path):
    path = shutil.copy(BY_GMSH / "hybrid.med", tmp_path)
    with h5py.File(path, "r+") as file:
        file.create_dataset("ENS_MAA/NOD", (3 * 10**11,), "i4", chunks=(10,))
    with pytest.raises(mf.InputError, match="ENS_MAA/NOD claims 300000000000 entries"):
        mf.read_mesh(path)


@pytest.mark.parametrize(
    ("middle", "rest"),
    [
        (0.75, "TrianglesP2 1\n1 2 3 4 5 6 1\n"),
        (1.0, "BezierBasis 1\nTrianglesP2 1\n1 2 3 4 5 6 1\nEnd"),
        (0.75, "TrianglesP2 1\n1 4 2 6 5 3 1\nTrianglesP2Ordering 6\n2 0 0 1 1 0 0 2 0 1 0 1 0 1 1 0 0 2\nEnd"),
    ],
)
def test_medit_keywords_that_change_what_nodes_mean_are_obeyed(middle, rest, tmp_path):
    """A parabola adds two thirds of its chord times its height. The first file has no End."""
    vertices = f"Vertices 6\n0 0 0\n1 0 0\n0 1 0\n.5 0 0\n{middle} {middle} 0\n0 .5 0\n"
    mesh = read(tmp_path, "a.mesh", f"MeshVersionFormatted 2\nDimension 2\n{vertices}{rest}", extrude=1)
    assert mesh.volume() == pytest.approx(1 / 2 + 1 / 3)


@pytest.mark.parametrize("binary", [False, True])
def test_legacy_vtk_is_read_with_every_kind_of_array(binary, tmp_path):
    grid = pyvista.ImageData(dimensions=(4, 2, 2)).cast_to_unstructured_grid()
    grid.field_data["title"] = ["a part", "", 200 * "long "]
    for name in "v", "2nd", "3":
        grid.point_data.set_array(np.ones((grid.n_points, 3)), name)
    for component, name in (0, "X"), (2, "Z"):
        grid.GetPointData().GetArray("v").SetComponentName(component, name)
    grid.cell_data["region"] = np.array([1, 2, 2], dtype=np.uint8)
    grid.cell_data["label"] = ["1", "", "b"]
    writer = vtkUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(tmp_path / "a.vtk"))
    writer.SetFileType(1 + binary)
    writer.Write()
    mesh = mf.read_mesh(tmp_path / "a.vtk")
    assert [mesh.volume("1"), mesh.volume("2")] == pytest.approx([1, 2])


def test_gmsh_version_4_0_is_read_with_words_after_a_name(tmp_path):
    text = (
        '$MeshFormat\n4 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n3 5 "core" block\n$EndPhysicalNames\n'
        "$Entities\n1 0 0 1\n1 0 0 0 0 0 0 0\n7 0 0 0 1 1 1 1 5 0\n$EndEntities\n"
        "$Nodes\n2 4\n1 0 0 1\n1 0 0 0\n7 3 0 3\n2 1 0 0\n3 0 1 0\n4 0 0 1\n$EndNodes\n"
        "$Elements\n1 1\n7 3 4 1\n1 1 2 3 4\n$EndElements\n"
    )
    assert read(tmp_path, "a.msh", text).volume("core") == pytest.approx(1 / 6)
