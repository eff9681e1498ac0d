"""Cells that touch and are not joined, cells that overlap, and sound meshes that must draw no word."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mixedfem as mf
from mixedfem.mesh.generate import curved
from primal import elasticity as el
from tests.models import moved, solve, together

SHAPES = ["hexahedron", "wedge", "pyramid", "tetrahedron"]
ENDS = {"hot": mf.Temperature(100), "cold": mf.Temperature(0)}
COPPER = {"all": mf.Material(1)}


@pytest.mark.parametrize("seed", range(40))
def test_a_bar_cut_in_two_and_remeshed_gives_50_watts_or_is_reported(seed):
    random = np.random.default_rng(seed)
    order, cut = random.integers(1, 3), random.uniform(0.3, 1.7)
    alike = {"cells": random.integers(1, 5, 3), "shape": random.choice(SHAPES)}
    other = alike if seed % 4 == 0 else {"cells": random.integers(1, 5, 3), "shape": random.choice(SHAPES)}
    left = mf.box(size=(cut, 1, 1), order=order, **alike)
    right = moved(mf.box(size=(2 - cut, 1, 1), order=order, **other), cut, 0, 0)
    mesh = together(left, right).with_boundary("hot", "x < 1e-9").with_boundary("cold", "x > 2 - 1e-9")
    turn, scale = Rotation.random(None, random).as_matrix(), 10.0 ** random.integers(-4, 3)
    mesh = mesh.mapped(lambda *x: scale * (turn @ np.array(x) + 3))

    with pytest.warns(UserWarning, match="not joined") as told:
        mf.Problem(mesh, COPPER, ENDS)
    if "merge = true" in str(told[0].message):
        assert mf.solve(mf.Problem(mesh.merged(), COPPER, ENDS)).heat_in("hot") == pytest.approx(50 * scale)
    else:
        assert seed % 4
        with pytest.warns(UserWarning, match="not joined|two triangles"):
            mf.Problem(mesh.merged(), COPPER, ENDS)


def test_hanging_nodes_in_a_mesh_of_one_piece_are_reported():
    mesh = together(mf.box((1, 1, 1)), moved(mf.box((2, 2, 2)), 1, 0, 0)).merged()
    assert mesh.topology.pieces.max() == 0
    with pytest.warns(UserWarning, match=r"5 face\(s\).* at \(1, .*merging cannot"):
        mf.Problem(mesh, COPPER)
    with pytest.warns(UserWarning, match="no heat or force"):
        el.Problem(mesh, {"all": el.Material(1, 0.3)})


@pytest.mark.parametrize("around", [(4, 8), (8, 4), (5, 7)])
@pytest.mark.parametrize("straight", [True, False])
def test_tubes_meshed_apart_are_reported(around, straight):
    tubes = [curved.ring_quarter(radii, n, [0, 1]) for radii, n in zip([(1, 2), (2, 3)], around, strict=True)]
    mesh = together(*(tube.linear() if straight else tube for tube in tubes)).merged()
    assert "parts of the mesh touch" in mesh.unmerged_warning


def test_parts_that_meet_at_a_corner_of_their_faces_or_cross_are_reported():
    assert "not joined" in together(mf.box((1, 1, 1)), moved(mf.box((1, 1, 1)), 1, 0.9, 0.9)).unmerged_warning
    assert (
        "not joined"
        in together(mf.box((1, 1, 1), (9, 1, 1)), moved(mf.box((1, 1, 1), (1, 9, 1)), 1, -1, 1)).unmerged_warning
    )


def test_a_ring_that_is_closed_on_itself_is_reported():
    ring = mf.box((1, 12, 1)).mapped(
        lambda r, a, z: ((1 + r) * np.cos(2 * np.pi * a), (1 + r) * np.sin(2 * np.pi * a), z)
    )
    assert "merge = true" in ring.unmerged_warning and ring.merged().unmerged_warning is None


def test_parts_inside_each_other_are_reported():
    big = mf.box((5, 5, 5), (5, 5, 5))
    for other in big, moved(mf.box((1, 1, 1), (0.5, 0.5, 0.5)), 2.2, 2.2, 2.2):
        assert "counts twice" in together(big, other).unmerged_warning


@pytest.mark.parametrize("shape", SHAPES)
def test_sound_meshes_raise_no_warning(shape):
    plate = mf.box((6, 6, 1), (1, 1, 1e-5), shape=shape)
    turn = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()
    sound = [
        plate.mapped(lambda *x: turn @ np.array(x)),
        together(mf.box((2, 2, 2), shape=shape), moved(mf.box((3, 3, 3), shape=shape), 1.01, 0, 0)),  # a narrow slot
        together(mf.box((2, 2, 2), shape=shape), moved(mf.box((3, 3, 3), shape=shape), 1, 1, 0)),  # edge to edge
        curved.ring_quarter([1, 1 + 1e-6, 1 + 2e-6], 5, [0, 1]).linear(),
        curved.sphere_octant(3, [1, 1.001, 1.002]),
    ]
    assert [mesh.unmerged_warning for mesh in sound] == [None] * len(sound)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("n", [1, 3])
def test_a_cell_given_twice_is_refused(shape, n):
    box = mf.box((n, 1, 1), shape=shape)
    cells = box.cells[0][1]
    with pytest.raises(mf.InputError, match="given twice"):
        mf.Mesh(box.points, {shape: np.vstack([cells, cells[[len(cells) // 2]]])})


def folded(middle):
    """A 10-node tetrahedron with one mid-side node near a vertex."""
    corners = np.vstack([np.zeros(3), np.eye(3)])
    edges = [(corners[a] + corners[b]) / 2 for a, b in ((0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3))]
    points = np.vstack([corners, [middle, 0, 0], *edges[1:]])
    return mf.Mesh(points, {"tetrahedron": [range(10)]}, boundaries={"base": [[1, 2, 3]]}, labels=[57])


def test_a_jacobian_that_is_negative_only_near_a_node_is_reported():
    with pytest.warns(UserWarning, match="element 57 .*not to be trusted"):
        mesh = folded(0.23)
    problem = mf.Problem(mesh, {"all": mf.Material(1, source=6)}, {"base": mf.Temperature(0)})
    assert solve(problem, "T10").heat_in("base") == pytest.approx(-1)

    with pytest.warns(UserWarning, match="element 57"):
        mesh = folded(0.15)
    with pytest.raises(mf.InputError, match=r"element 57 .*where this element integrates"):
        mf.solve(mf.Problem(mesh, COPPER, {"base": mf.Temperature(0)}), "TC10/20")
    with pytest.raises(mf.InputError, match=r"element 57 .*tangled"):
        folded(-0.2)
