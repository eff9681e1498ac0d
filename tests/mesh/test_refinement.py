"""Refined meshes against those that are made fine in the first place."""

import json

import numpy as np
import pytest

import mixedfem as mf
import primal
from mixedfem.mesh.generate import curved
from mixedfem.mesh.generate.distortion import distorted, scrambled
from mixedfem.mesh.repair.validity import jacobian_range
from studies.app.command_line import main
from tests.heat.model.test_conditions import with_node_sets

SHAPES = ["hexahedron", "wedge", "pyramid", "tetrahedron", "hybrid"]


def sorted_points(points):
    return np.unique(points.round(12), axis=0)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("shape", ["hexahedron", "wedge", "tetrahedron"])
def test_a_refined_box_has_the_nodes_of_a_finer_one(shape, order):
    refined, fine = mf.box((2, 1, 1), shape=shape, order=order).refined(2), mf.box((8, 4, 4), shape=shape, order=order)
    assert (refined.n_cells, len(refined.points)) == (fine.n_cells, len(fine.points))
    assert sorted_points(refined.points) == pytest.approx(sorted_points(fine.points))


@pytest.mark.parametrize("nodes", ["linear", "serendipity", "complete"])
@pytest.mark.parametrize(("shape", "where"), [*((shape, None) for shape in SHAPES), ("tetrahedron", "x + z < 0.8")])
def test_names_and_curved_shapes_are_kept_and_the_cells_fit(shape, where, nodes):
    box = mf.box((2, 2, 2), shape=shape, order=1 if nodes == "linear" else 2).with_region("left", "x < 0.5")
    box = curved.serendipity(box) if nodes == "serendipity" else box
    mesh = scrambled(box.mapped(lambda x, y, z: (x + 0.2 * y * y, y, z + 0.1 * x * x)))
    refined = mesh.refined(where=where)
    assert refined.unmerged_warning is None and refined.order == mesh.order
    assert len(refined.topology.outer_faces) == sum(map(len, refined.boundaries.values()))
    assert where or len(refined.topology.outer_faces) == 4 * len(mesh.topology.outer_faces)
    assert [refined.volume(name) for name in mesh.regions] == pytest.approx(
        [mesh.volume(name) for name in mesh.regions]
    )
    assert [refined.area(name) for name in mesh.boundaries] == pytest.approx(list(map(mesh.area, mesh.boundaries)))
    assert np.array_equal(refined.with_boundary("plane", "y == 1").boundaries["plane"], refined.boundaries["ymax"])
    faces = dict.fromkeys(refined.boundaries, mf.Temperature("x - 2 * y"))
    assert primal.solve(mf.Problem(refined, {"all": mf.Material(1)}, faces)).flux_error((-1, 2, 0)) < 1e-7


def worst(mesh):
    (block,) = mesh.blocks
    edges = np.diff(mesh.points[block.nodes[:, block.shape.edges]], axis=2)
    return (jacobian_range(mesh.points, block)[0] / np.linalg.norm(edges, axis=3).max(axis=(1, 2)) ** 3).min()


def test_tetrahedra_grow_no_flatter():
    mesh = scrambled(distorted(mf.box((2, 2, 2), shape="tetrahedron"), 0.3))
    assert worst(mesh.refined(3)) > 0.8 * worst(mesh.refined(1)) > 0.4 * worst(mesh)


def test_local_refinement_stays_local_and_its_quality_bounded():
    mesh = scrambled(distorted(mf.box((3, 3, 3), shape="tetrahedron"), 0.3))
    qualities = []
    for _ in range(12):
        qualities.append(worst(mesh))
        mesh = mesh.refined(where=np.argsort(np.linalg.norm(mesh.cell_centres() - 0.4, axis=1))[:9])
    assert mesh.n_cells < 20_000 and mesh.volume() == pytest.approx(1)
    assert np.sort(np.linalg.norm(mesh.cell_centres() - 0.4, axis=1))[9] < 2.0**-12
    assert worst(mesh) > 0.9 * min(qualities[:6]) > 0.2 * qualities[0]


def test_chosen_cells_become_at_least_eight_each_time():
    mesh = mf.box((3, 3, 3), shape="tetrahedron").with_region("corner", "x + y + z < 1")
    numbers = mesh.regions["corner"]
    for where in (
        numbers,
        list(numbers),
        np.isin(range(mesh.n_cells), numbers),
        1 * np.isin(range(mesh.n_cells), numbers),
    ):
        assert len(mesh.refined(2, where=where).regions["corner"]) >= 64 * len(numbers)
    assert mesh.refined(where=[]).n_cells == mesh.n_cells


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ("hybrid", {"where": [0]}, "tetrahedra alone, and this mesh has hexahedron and wedge and pyramid"),
        ("tetrahedron", {"where": "x > 2"}, "picks no cell"),
        ("tetrahedron", {"where": [48]}, "where"),
        ("tetrahedron", {"where": [0.5]}, "where"),
        ("tetrahedron", {"where": [True, False]}, "where"),
        ("tetrahedron", {"where": [0], "times": 14}, "GB of memory"),
    ],
)
def test_bad_local_refinement_is_refused(shape, options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.box((2, 2, 2), shape=shape).refined(**options)


@pytest.mark.parametrize(("shape", "where"), [("hexahedron", None), ("tetrahedron", None), ("tetrahedron", "y < 0.5")])
def test_sets_of_nodes_on_an_inner_plane_and_on_an_edge_are_refined(shape, where, tmp_path):
    box = mf.box((2, 2, 2), shape=shape)
    refined = with_node_sets(box, tmp_path, plane=lambda x, y, z: x == 0.5, edge=lambda x, y, z: x + y == 0).refined(
        where=where
    )
    x, y, _ = refined.points.T
    assert np.array_equal(refined.node_sets["plane"], np.flatnonzero(x == 0.5))
    assert np.array_equal(refined.node_sets["edge"], np.flatnonzero((x == 0) & (y == 0)))


@pytest.mark.parametrize(("times", "message"), [(-1, "0 or more"), (1.5, "whole number"), (12, "GB of memory")])
def test_bad_input_is_refused_with_its_cause(times, message):
    with pytest.raises(mf.InputError, match=message):
        mf.box((2, 2, 2)).refined(times)


def test_a_case_refines_its_mesh(tmp_path, capsys):
    case = tmp_path / "bar.toml"
    case.write_text(
        'mesh = { box = { cells = [1, 1, 1] }, refine = 2 }\nsolve = { element = "H8", flux = "balanced" }\n'
        "materials.all = { conductivity = 1, source = 2 }\nboundaries.xmin.temperature = 0\n"
        "boundaries.whole_face = { where = 'x == 1 and y < 0.6', inward_flux = 0 }\n"
        "probes.p = [0.25, 0, 0]\noutput.files = []\n"
    )
    assert main(["run", str(case), "--json", "--out", str(tmp_path)]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["cells"] == 64
    assert summary["selections"]["boundaries"]["whole_face"]["area"] == pytest.approx(1)
    assert summary["probes"]["p"]["temperature"] == pytest.approx(0.25 * (2 - 0.25))
    assert summary["probes"]["p"]["flux"] == pytest.approx([-1.5, 0, 0], abs=0.05)  # a raw flux is 0.25 off


@pytest.mark.parametrize(
    ("shape", "cells"), [("tetrahedron", (3, 3, 3)), ("wedge", (3, 3, 3)), ("hexahedron", (2, 2, 1))]
)
def test_a_set_of_nodes_on_the_skin_stays_on_the_skin(shape, cells, tmp_path):
    def on_the_skin(*x):
        return np.isin(x, (0, 1)).any(axis=0)

    refined = with_node_sets(mf.box(cells, shape=shape), tmp_path, skin=on_the_skin).refined(2)
    assert np.array_equal(refined.node_sets["skin"], np.flatnonzero(on_the_skin(*refined.points.T)))
