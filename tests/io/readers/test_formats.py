"""MED, Exodus, Medit and legacy VTK, against files that Gmsh and VTK write; and meshes that we write."""

import sys
import warnings

import h5py
import numpy as np
import pytest
import pyvista
from scipy.io import netcdf_file
from vtkmodules.vtkCommonDataModel import vtkPartitionedDataSetCollection
from vtkmodules.vtkIOExodus import vtkExodusIIReader
from vtkmodules.vtkIOIOSS import vtkIOSSWriter
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter

import mixedfem as mf
import primal
from tests import decks
from tests.models import BY_GMSH, GRADIENT, TENSOR, linear, patch_problem

SHAPES = list(decks.VERTICES)


@pytest.mark.parametrize("name", ["hybrid.med", "hybrid.vtk", "tetrahedra.mesh"])
def test_two_cubes_from_gmsh_conduct_in_series(name):
    mesh = mf.read_mesh(BY_GMSH / name)
    steel, copper, hot, cold = ("steel", "copper", "hot", "cold") if name.endswith("med") else "1234"
    decks.assert_nodes_in_the_middle(mesh)
    assert mesh.order == 2 and len(mesh.blocks) == (4 if "hybrid" in name else 1)
    ends = {hot: mf.Temperature(1), cold: mf.Temperature(0)}
    solution = primal.solve(mf.Problem(mesh, {steel: mf.Material(1), copper: mf.Material(3)}, ends))
    assert solution.heat_in(hot) == pytest.approx(1 / (1 + 1 / 3))
    assert solution.temperature((1, 0.3, 0.3)) == pytest.approx(0.25)


def as_vtk_reads_it(mesh, tmp_path):
    """The solid cells, with the two halves in an array of numbers."""
    mesh.write(tmp_path / "ours.vtu")
    grid = pyvista.read(tmp_path / "ours.vtu").extract_cells(range(mesh.n_cells))
    grid.clear_data()
    grid.cell_data["region"] = np.where(grid.cell_centers().points[:, 0] < 0.5, 7, 8).astype(np.int32)
    return grid


@pytest.mark.parametrize("version", [42, 51])
@pytest.mark.parametrize("binary", [False, True])
def test_legacy_files_from_vtk_are_read(version, binary, tmp_path):
    writer = vtkUnstructuredGridWriter()
    writer.SetInputData(as_vtk_reads_it(mf.box((2, 2, 2), shape="hybrid", order=2), tmp_path))
    writer.SetFileName(str(tmp_path / "a.vtk"))
    writer.SetFileVersion(version)
    writer.SetFileType(1 + binary)
    writer.Write()
    mesh = mf.read_mesh(tmp_path / "a.vtk")
    decks.assert_nodes_in_the_middle(mesh)
    assert [mesh.volume("7"), mesh.volume("8")] == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("order", [1, 2])
def test_exodus_blocks_from_vtk_are_read(order, shape, tmp_path):
    given = mf.read_mesh(BY_GMSH / "hybrid.med")
    given = given if order == 2 else given.linear()
    (nodes,) = (block.nodes for block in given.blocks if block.shape.name == shape)
    kind = {8: 12, 6: 13, 5: 14, 4: 10, 20: 25, 15: 26, 13: 27, 10: 24}[nodes.shape[1]]
    parts = vtkPartitionedDataSetCollection()
    parts.SetPartition(0, 0, pyvista.UnstructuredGrid({kind: nodes.copy()}, given.points.copy()))
    parts.GetMetaData(0).Set(parts.NAME(), "steel")
    writer = vtkIOSSWriter()  # vtkExodusIIWriter garbles 15 and 20 nodes, for VTK's own reader too
    writer.SetInputDataObject(parts)
    writer.SetFileName(str(tmp_path / "a.exo"))
    writer.Write()
    del writer  # which closes the file
    mesh = mf.read_mesh(tmp_path / "a.exo")
    decks.assert_nodes_in_the_middle(mesh)
    assert mesh.order == order
    assert mesh.volume("steel") == pytest.approx(mf.Mesh(given.points, {shape: nodes}).volume())


def exodus(path, kind, points, n_sides, container="classic"):
    """One element, with a side set for each of its sides, and a set of its first two nodes."""
    names = [f"side {side}" for side in range(1, n_sides + 1)]
    sizes = {"num_dim": points.shape[1], "num_nodes": len(points), "num_nod_per_el1": len(points), "len_name": 33}
    sizes |= dict.fromkeys(("num_elem", "num_el_blk", "num_el_in_blk1", "num_node_sets"), 1)
    sizes |= {"num_side_sets": n_sides, "num_nod_ns1": 2, "len_string": 33, "len_line": 81, "four": 4}
    variables = {f"coord{axis}": (["num_nodes"], own) for axis, own in zip("xyz", points.T, strict=False)}
    variables["connect1"] = ["num_el_in_blk1", "num_nod_per_el1"], 1 + np.arange(len(points))[None]
    variables["node_ns1"] = ["num_nod_ns1"], [1, 2]
    for prefix, count, own in (
        ("eb", "num_el_blk", ["part"]),
        ("ss", "num_side_sets", names),
        ("ns", "num_node_sets", [""]),
    ):
        variables[f"{prefix}_prop1"] = [count], 10 + np.arange(len(own))
        variables[f"{prefix}_status"] = [count], [1] * len(own)
        variables[f"{prefix}_names"] = [count, "len_name"], np.array(own, "S33").view("S1").reshape(-1, 33)
    for side in range(1, n_sides + 1):
        sizes[f"num_side_ss{side}"] = 1
        variables[f"elem_ss{side}"] = [f"num_side_ss{side}"], [1]
        variables[f"side_ss{side}"] = [f"num_side_ss{side}"], [side]
    if container == "HDF5":
        with h5py.File(path, "w") as file:
            file.update({name: values for name, (_, values) in variables.items()})
            file["connect1"].attrs["elem_type"] = np.bytes_(kind)
        return path
    with netcdf_file(path, "w") as file:
        file.title = "one element"
        file.version = file.api_version = np.float32(5.1)
        file.floating_point_word_size, file.file_size = 8, 1
        for name, size in ({"time_step": None} | sizes).items():
            file.createDimension(name, size)
        for name, (dimensions, values) in variables.items():
            code = {"f": "d", "i": "i", "S": "c"}[np.asarray(values).dtype.kind]
            file.createVariable(name, code, dimensions)[:] = values
            if name.endswith("prop1"):
                file.variables[name].name = "ID"
        file.variables["connect1"].elem_type = kind
    return path


def sides_as_vtk_finds_them(path):
    reader = vtkExodusIIReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    for i in range(reader.GetNumberOfSideSetArrays()):
        reader.SetSideSetArrayStatus(reader.GetSideSetArrayName(i), 1)
    reader.Update()
    sides = pyvista.wrap(reader.GetOutput())["Side Sets"]
    return {name: sides[name].points for name in sides.keys()}  # noqa: SIM118


@pytest.mark.parametrize("container", ["classic", "HDF5"])
@pytest.mark.parametrize(
    ("shape", "kind", "n"), list(zip(SHAPES, ["HEX8", "WEDGE", "PYRAMID5", "TETRA"], [6, 5, 5, 4], strict=True))
)
def test_exodus_sides_are_those_that_vtk_finds(shape, kind, n, container, tmp_path):
    expected = sides_as_vtk_finds_them(exodus(tmp_path / "a.e", kind, decks.VERTICES[shape], n))
    mesh = mf.read_mesh(exodus(tmp_path / "b.e", kind, decks.VERTICES[shape], n, container))
    assert mesh.volume("part") == pytest.approx(decks.VOLUMES[shape])
    assert len(expected) == n and mesh.node_sets["10"].tolist() == [0, 1]
    for name, corners in expected.items():
        (vertices,) = mesh.topology.face_vertices(mesh.boundary(name))
        assert set(map(tuple, mesh.points[vertices[vertices >= 0]])) == set(map(tuple, corners)), name


def test_exodus_27_nodes_are_where_vtk_puts_them(tmp_path):
    points = decks.cell("hexahedron", "12 23 34 41 15 26 37 48 56 67 78 85 12345678 1234 5678 1458 2367 1256 3478")
    reader = vtkExodusIIReader()
    reader.SetFileName(str(exodus(tmp_path / "a.e", "HEX27", points, 6)))
    reader.Update()
    theirs = pyvista.wrap(reader.GetOutput())[0][0].get_cell(0).points
    mesh = mf.read_mesh(tmp_path / "a.e")
    decks.assert_nodes_in_the_middle(mesh)
    assert np.array_equal(mesh.points[mesh.blocks[0].nodes[0]], theirs)


def test_the_sides_of_an_exodus_section_are_its_edges(tmp_path):
    path = exodus(tmp_path / "a.e", "QUAD4", np.array([(0, 0), (1, 0), (1, 2), (0, 4.0)]), 4)
    mesh = mf.read_mesh(path, extrude=0.5)
    lengths = {name: np.linalg.norm(ends[1] - ends[0]) for name, ends in sides_as_vtk_finds_them(path).items()}
    assert list(lengths.values()) == pytest.approx([1, 2, 5**0.5, 4])
    assert {name: mesh.area(name) / 0.5 for name in lengths} == pytest.approx(lengths)


def test_a_format_whose_extra_is_missing_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(mf.InputError, match=r"hybrid\.med.*pip install h5py"):
        mf.read_mesh(BY_GMSH / "hybrid.med")


@pytest.mark.parametrize("name", ["hybrid.med", "hybrid.vtk", "tetrahedra.mesh", "a.e"])
def test_damaged_files_are_refused_or_read(name, tmp_path):
    whole = exodus(tmp_path / name, "HEX8", decks.CUBE, 6) if name == "a.e" else BY_GMSH / name
    refused = 0
    for raw in decks.mutations(whole.read_bytes(), 0, 60):
        (tmp_path / name).write_bytes(raw)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            try:
                assert mf.read_mesh(tmp_path / name).volume() > 0
            except mf.InputError as error:
                assert name in str(error)
                refused += 1
    assert refused > 10


def test_a_written_mesh_keeps_names_that_overlap(tmp_path):
    mesh = mf.box((2, 2, 2), shape="hybrid", order=2).with_region("left", "x < 0.5").with_region('é <"low">', "z < 0.5")
    mesh = mesh.with_boundary("rim", "z > 0.99 or x > 0.99")
    mesh.write(tmp_path / "a.vtu")
    again = mf.read_mesh(tmp_path / "a.vtu")
    decks.assert_nodes_in_the_middle(again)
    assert {name: again.volume(name) for name in again.regions} == pytest.approx(
        {name: mesh.volume(name) for name in mesh.regions}
    )
    assert {name: again.area(name) for name in again.boundaries} == pytest.approx(
        {name: mesh.area(name) for name in mesh.boundaries}
    )
    assert pyvista.read(tmp_path / "a.vtu").extract_cells(range(mesh.n_cells)).volume == pytest.approx(1)
    with pytest.raises(mf.InputError, match=r"format to write a mesh in.*\.vtu"):
        mesh.write(tmp_path / "a.msh")


def test_a_written_mesh_keeps_its_node_sets_and_its_sweep(tmp_path):
    mesh = mf.read_mesh(BY_GMSH / "half_disc.inp", revolve="y")
    mesh.write(tmp_path / "a.vtu")
    again = mf.read_mesh(tmp_path / "a.vtu")
    assert [again.volume("core"), again.area("skin")] == pytest.approx([np.pi / 6, 4 * np.pi], rel=1e-4)
    assert np.array_equal(again.points[again.node_sets["core"]], mesh.points[mesh.node_sets["core"]])


def test_a_solution_converts_to_pyvista(monkeypatch):
    solution = mf.solve(patch_problem(mf.box((2, 2, 2), shape="hybrid"))[0])
    grid = solution.to_pyvista()
    assert grid.volume == pytest.approx(1)
    assert np.allclose(grid["temperature"], linear(*grid.points.T)) and np.allclose(grid["flux"], -TENSOR @ GRADIENT)
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(mf.InputError, match="pip install pyvista"):
        solution.to_pyvista()
