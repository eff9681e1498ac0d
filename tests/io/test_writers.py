import csv
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOGeometry import vtkTecplotReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import mixedfem as mf
import primal
import transient
from tests.models import GRADIENT, TENSOR, awkward_box, linear, patch_problem, solve

NASTY = '=a "b" <c> & $\\frac{$ é'


def opened(path):
    reader = vtkXMLUnstructuredGridReader() if path.suffix == ".vtu" else vtkTecplotReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput() if path.suffix == ".vtu" else reader.GetOutput().GetBlock(0)


def volumes(grid):
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    return vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray("Volume"))


def values(grid, name):
    return vtk_to_numpy(grid.GetPointData().GetArray(name))


@pytest.mark.parametrize("element", ["H8", "W6", "P5", "T4", "H20", "HC8/27", "WC6/18", "PC5/14", "TC4/10"])
def test_vtk_finds_the_cells_upright_and_the_nodes_in_place(element, tmp_path):
    solution = solve(patch_problem(awkward_box(element))[0], element)
    solution.write(tmp_path / "a.vtu")
    grid = opened(tmp_path / "a.vtu")
    points = vtk_to_numpy(grid.GetPoints().GetData())
    assert volumes(grid).min() > 0 and volumes(grid).sum() == pytest.approx(1, rel=0.02)
    assert np.allclose(values(grid, "temperature"), linear(*points.T))
    assert np.allclose(values(grid, "flux"), -TENSOR @ GRADIENT)
    cell = grid.GetCell(0)
    is_linear = cell.GetEdge(0).GetNumberOfPoints() == 2
    assert is_linear == (len(element) == 2)
    for edge in () if is_linear else map(cell.GetEdge, range(cell.GetNumberOfEdges())):
        start, end, middle = points[[edge.GetPointId(i) for i in range(3)]]
        assert np.allclose(middle, (start + end) / 2)

    solution.write(tmp_path / "a.dat")
    zone = opened(tmp_path / "a.dat")
    assert volumes(zone).min() > 0 and volumes(zone).sum() == pytest.approx(1, rel=0.02)
    assert np.allclose(values(zone, "temperature"), linear(*vtk_to_numpy(zone.GetPoints().GetData()).T))


def test_a_file_of_many_blocks_opens_whether_they_were_compressed_or_stored(tmp_path):
    noise = np.random.default_rng(0).random
    mesh = mf.box((45, 45, 45)).mapped(lambda x, y, z: [u + 1e-3 * noise(u.shape) for u in (x, y, z)])
    mesh.write(tmp_path / "a.vtu")
    assert (vtk_to_numpy(opened(tmp_path / "a.vtu").GetPoints().GetData()) == mesh.points).all()
    assert (mf.read_mesh(tmp_path / "a.vtu").points == mesh.points).all()
    assert (tmp_path / "a.vtu").stat().st_size < mesh.points.nbytes + mesh.cells[0][1].nbytes / 2


def layers():
    mesh = mf.box((2, 2, 1)).with_region(NASTY, "y > 0.5").with_boundary(NASTY, "x == 1")
    materials = {name: mf.Material(k, density=1, specific_heat=1) for name, k in (("all", 1), (NASTY, 100))}
    return mf.Problem(mesh, materials, {"xmin": mf.Temperature(0), NASTY: mf.Temperature(1)})


def test_the_jump_in_flux_and_odd_names_are_kept(tmp_path):
    solution = mf.solve(layers())
    solution.write(tmp_path / "a.vtu")
    grid = opened(tmp_path / "a.vtu")
    on_interface = np.isclose(vtk_to_numpy(grid.GetPoints().GetData())[:, 1], 0.5)
    assert set(values(grid, "flux")[on_interface, 0].round(8)) == {-1, -100}
    assert vtk_to_numpy(grid.GetFieldData().GetArray(f"region {NASTY}")).tolist() == [1]
    assert mf.read_mesh(tmp_path / "a.vtu", merge=True).volume(NASTY) == pytest.approx(0.5)
    solution.write(tmp_path / "a.dat")
    assert len(re.findall(r'^ZONE T="[^"\\]*", NODES', (tmp_path / "a.dat").read_text("utf-8"), re.MULTILINE)) == 2


def test_odd_names_stay_text_in_histories(tmp_path):
    history = transient.march(
        primal.assemble(layers()), "x", 1, 2, probes={NASTY: (1, 1, 1)}, series=tmp_path / "a&b.pvd"
    )
    history.write(tmp_path / "a.png")
    history.write(tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8") as file:
        assert [float(row[f"temperature {NASTY}"]) for row in csv.DictReader(file)] == pytest.approx([1, 1, 1])
    steps = ElementTree.parse(tmp_path / "a&b.pvd").findall(".//DataSet")
    assert [opened(tmp_path / step.get("file")).GetNumberOfCells() for step in steps] == [4, 4, 4]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a.csv").write_text("old")
    with pytest.raises(mf.InputError, match="outside"):
        mf.solve(layers()).write(tmp_path / "a.csv", points=[(5, 5, 5)])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
