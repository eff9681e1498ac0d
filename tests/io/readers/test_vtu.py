"""The VTU reader, against files that VTK itself writes."""

from itertools import product

import numpy as np
import pytest
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints, vtkStringArray
from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid
from vtkmodules.vtkFiltersSources import vtkCellTypeSource
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

import mixedfem as mf
from tests import decks
from tests.io.test_writers import opened
from tests.models import awkward_box, cold_box, solve

BOX = mf.box((12, 8, 8), (3, 2, 2), shape="hybrid")
MATERIAL = 1 + (BOX.cell_centres()[:, 0] > 1)
TYPES = {"hexahedron": 12, "wedge": 13, "pyramid": 14, "tetrahedron": 10}


def grid_of(mesh, **arrays):
    grid, points = vtkUnstructuredGrid(), vtkPoints()
    points.SetData(numpy_to_vtk(mesh.points, deep=True))
    grid.SetPoints(points)
    for shape, cells in mesh.cells:
        for nodes in cells.tolist():
            grid.InsertNextCell(TYPES[shape], len(nodes), nodes)
    for name, values in arrays.items():
        array = numpy_to_vtk(np.asarray(values), deep=True)
        array.SetName(name)
        grid.GetCellData().AddArray(array)
    title = vtkStringArray()
    title.SetName("Title")
    title.InsertNextValue("a <title>")
    grid.GetFieldData().AddArray(title)
    return grid


def written(grid, folder, *settings):
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(folder / "a.vtu"))
    for setting in settings:
        getattr(writer, setting)()
    assert writer.Write()
    return folder / "a.vtu"


@pytest.fixture(scope="module")
def grid():
    """Arrays of one size before and after the right one, which are easily taken for it."""
    numbers = np.arange(BOX.n_cells, dtype=np.int32)
    return grid_of(BOX, a=numbers, b=numbers[::-1], material_id=MATERIAL.astype(np.int32), rank=numbers % 2)


@pytest.mark.parametrize(
    "settings",
    list(
        product(
            ["SetDataModeToAscii", "SetDataModeToBinary", "EncodeAppendedDataOn", "EncodeAppendedDataOff"],
            [f"SetCompressorTypeTo{name}" for name in ("None", "ZLib", "LZ4", "LZMA")],
            ["SetHeaderTypeToUInt32", "SetHeaderTypeToUInt64"],
            ["SetByteOrderToLittleEndian", "SetByteOrderToBigEndian"],
        )
    ),
    ids=lambda settings: " ".join(setting.rpartition("To")[2] for setting in settings),
)
def test_every_encoding_and_compression_is_read(grid, settings, tmp_path):
    mesh = mf.read_mesh(written(grid, tmp_path, *settings))
    assert np.array_equal(mesh.points, BOX.points)
    assert np.array_equal(mesh.cell_centres(), BOX.cell_centres())
    assert np.array_equal(mesh.regions["2"], np.flatnonzero(MATERIAL == 2)) and len(mesh.regions) == 3


def cells_of_type(kind, order=1):
    source = vtkCellTypeSource()
    source.SetCellType(kind)
    source.SetCellOrder(order)
    source.SetBlocksDimensions(2, 1, 1)
    source.Update()
    return source.GetOutput()


@pytest.mark.parametrize(
    ("kind", "order"), [*product([10, 12, 13, 14, 24, 25, 26, 27, 29], [1]), *product([71, 72, 73], [1, 2])]
)
def test_every_kind_of_cell_is_read(kind, order, tmp_path):
    mesh = mf.read_mesh(written(cells_of_type(kind, order), tmp_path))
    assert mesh.volume() == pytest.approx(2)
    decks.assert_nodes_in_the_middle(mesh)


def test_voxels_are_read(tmp_path):
    grid = grid_of(mf.box((1, 1, 1)))
    grid.Allocate(1)
    grid.InsertNextCell(11, 8, np.lexsort(mf.box((1, 1, 1)).points.T).tolist())
    assert mf.read_mesh(written(grid, tmp_path)).volume() == pytest.approx(1)


@pytest.mark.parametrize(("kind", "order", "name"), [(72, 3, "Lagrange"), (79, 2, "Bézier"), (16, 1, "hexagonal")])
def test_other_cells_are_refused_for_what_they_are(kind, order, name, tmp_path):
    with pytest.raises(mf.InputError, match=f"{name}.* type {kind}"):
        mf.read_mesh(written(cells_of_type(kind, order), tmp_path))


def test_a_choice_of_array_that_is_not_plain_is_reported(tmp_path):
    box = mf.box((2, 1, 1))
    with pytest.warns(UserWarning, match="from the cell array 'region', though 'material' differs"):
        assert len(mf.read_mesh(written(grid_of(box, region=[1, 2], material=[3, 3]), tmp_path)).regions) == 3
    with pytest.warns(UserWarning, match="any of the cell arrays a, b"):
        mf.read_mesh(written(grid_of(box, a=[1, 2], b=[3, 3]), tmp_path))
    ghosts = np.array([0, 1], dtype=np.uint8)
    mesh = mf.read_mesh(written(grid_of(box, vtkOriginalCellIds=[5, 6], vtkGhostType=ghosts), tmp_path))
    assert (mesh.n_cells, list(mesh.regions)) == (1, ["all"])


@pytest.mark.parametrize("element", ["W6", "WC6/18"])
def test_our_wedges_are_lagrange_wedges_and_come_back(element, tmp_path):
    """That is the one kind of wedge whose volume is right both before VTK 9.7 and after."""
    solve(cold_box(awkward_box(element)), element).write(tmp_path / "a.vtu")
    assert set(vtk_to_numpy(opened(tmp_path / "a.vtu").GetCellTypes())) == {73}
    assert mf.read_mesh(tmp_path / "a.vtu", merge=True).volume() == pytest.approx(1)
