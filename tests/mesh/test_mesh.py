import numpy as np
import pytest
from numpy.testing import assert_allclose

import mixedfem as mf
from mixedfem.mesh.generate import curved
from mixedfem.reference.shapes import HEXAHEDRON, SHAPES
from tests.models import NORMALS, cold_box, inside, linear, solve

CUBE = (HEXAHEDRON.centres + 1) / 2


@pytest.mark.parametrize("shape", [*SHAPES, "hybrid"])
@pytest.mark.parametrize("order", [1, 2])
def test_a_box_has_its_volume_and_boundaries(shape, order):
    mesh = mf.box((3, 2, 2), (1, 2, 3), shape=shape, order=order)
    assert mesh.volume() == pytest.approx(6)
    assert [mesh.area(name) for name in NORMALS] == pytest.approx([6, 6, 3, 3, 2, 2])
    assert sum(map(len, mesh.boundaries.values())) == len(mesh.topology.outer_faces)


def test_cells_can_be_curved_and_straightened():
    ring = curved.ring_quarter([1, 2], 8, [0, 1])
    assert ring.volume() == pytest.approx(0.75 * np.pi, rel=1e-5)
    assert ring.linear().volume() == pytest.approx(8 * 1.5 * np.sin(np.pi / 16))
    assert ring.linear().area("start") == pytest.approx(1)


def test_selections_leave_the_original_alone():
    mesh = mf.box((4, 4, 4))
    named = mesh.with_region("top", "z > 0.75").with_boundary("strip", lambda x, y, z: (x == 1) & (z > 0.5))
    assert (named.volume("top"), named.area("strip")) == pytest.approx((0.25, 0.5))
    assert (list(mesh.regions), list(mesh.boundaries)) == (["all"], list(NORMALS))


@pytest.mark.parametrize("shape", SHAPES)
def test_mirrored_cells_are_mended(shape):
    with pytest.warns(UserWarning, match="mirrored"):
        mesh = mf.box((2, 2, 2), shape=shape, order=2).mapped(lambda x, y, z: (1 - x, y, z))
    assert mesh.volume() == pytest.approx(1)
    assert_allclose(mesh.face_centres(mesh.boundaries["xmin"])[:, 0], 1)


@pytest.mark.parametrize(
    ("fault", "words"),
    [(lambda x, y, z: (x, y, x + y / 3), "flat"), (lambda x, y, z: (x, y, z * (1 - 3 * x * (2 - x))), "tangled")],
)
def test_a_faulty_quadratic_cell_is_found_among_straight_and_curved_ones(fault, words):
    curved = CUBE + 0.1 * CUBE[:, [1, 2, 0]] ** 2
    points = np.vstack([curved + 5, CUBE + 10, np.column_stack(fault(*CUBE.T)), CUBE + 15])
    with pytest.raises(mf.InputError, match=f"^cell 2 .*{words}"):
        mf.Mesh(points, {"hexahedron": np.arange(len(points)).reshape(4, 27)})


@pytest.mark.parametrize(
    ("collapse", "shape", "volume"),
    [
        (lambda x, y, z: (x, y * x, z), "wedge", 1 / 2),
        (lambda x, y, z: (x * (1 - z), y, z), "wedge", 1 / 2),
        (lambda x, y, z: (x * (1 - z), y * (1 - z), z), "pyramid", 1 / 3),
        (lambda x, y, z: (x * (1 - y) * (1 - z), y * (1 - z), z), "tetrahedron", 1 / 6),
    ],
)
@pytest.mark.parametrize("nodes", [8, 20, 27])
def test_collapsed_hexahedra_become_their_true_shapes(collapse, shape, volume, nodes):
    points = np.column_stack(collapse(*CUBE.T))
    mesh = mf.Mesh(points, {"hexahedron": [range(nodes)]}, boundaries={"skin": [(0, side) for side in range(6)]})
    assert [name for name, _ in mesh.cells] == [shape]
    assert mesh.volume() == pytest.approx(volume)
    assert len(mesh.boundaries["skin"]) == len(SHAPES[shape].faces)


def test_a_cylinder_may_collapse_on_its_axis():
    mesh = mf.box((4, 12, 1), (1, np.pi / 2, 1), order=2).mapped(lambda r, a, z: (r * np.cos(a), r * np.sin(a), z))
    problem = mf.Problem(mesh, {"all": mf.Material(1, source=4)}, {"xmax": mf.Temperature(0)})
    assert solve(problem, "H27+W18").temperature([0, 0, 0.5]) == pytest.approx(1, rel=1e-4)
    assert mf.solve(problem, "HC8/27+WC6/18").heat_in("xmax") == pytest.approx(-np.pi, rel=1e-4)


def test_unused_points_are_dropped():
    mesh = mf.Mesh(np.vstack([[9, 9, 9], CUBE]), {"hexahedron": [range(1, 9)]}, boundaries={"base": [[1, 2, 3, 4]]})
    assert (len(mesh.points), mesh.area("base")) == (8, pytest.approx(1))


@pytest.mark.parametrize("shape", [*SHAPES, "hybrid"])
def test_points_are_located_inside_and_at_every_node(shape):
    mesh = mf.box((3, 3, 3), shape=shape).mapped(lambda x, y, z: (x**4, y + 0.3 * x**4, z))
    problem = mf.Problem(mesh, {"all": mf.Material(1)}, dict.fromkeys(mesh.boundaries, mf.Temperature(linear)))
    points = np.vstack([mesh.points, inside(200) @ [[1, 0.3, 0], [0, 1, 0], [0, 0, 1]]])
    assert_allclose(mf.solve(problem).temperature(points), linear(*points.T), rtol=1e-8)


def test_points_are_located_in_a_thin_curved_layer_and_on_the_true_surface():
    mesh = curved.ring_quarter([0.5, 1 - 1e-6, 1], 4, [0, 1]).with_region("skin", "hypot(x, y) > 0.9")
    materials = {"all": mf.Material(1e9), "skin": mf.Material(1e-6)}
    solution = solve(mf.Problem(mesh, materials, {"inner": mf.Temperature(0), "outer": mf.Temperature(1)}), "H27")
    assert solution.temperature([1 - 0.25e-6, 0, 0.5]) == pytest.approx(0.75, abs=1e-6)
    angles = np.linspace(0, np.pi / 2, 50)
    assert_allclose(solution.temperature(np.column_stack([np.cos(angles), np.sin(angles), angles / 2])), 1, atol=1e-6)


def test_a_probe_takes_one_point_or_none():
    solution = mf.solve(cold_box(mf.box((2, 2, 2))))
    assert (np.shape(solution.temperature([0.5, 0.5, 0.5])), solution.flux([0.5, 0.5, 0.5]).shape) == ((), (3,))
    assert solution.flux(np.empty((0, 3))).shape == (0, 3)


def test_cells_with_no_shape_are_refused():
    box = mf.box((2, 1, 1))
    with pytest.raises(mf.InputError, match="given by their shape"):
        mf.Mesh(box.points, box.cells[0][1])
