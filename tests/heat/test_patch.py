"""Fields that an element holds come out exactly, however the cells are distorted, turned and numbered."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mixedfem as mf
import primal
from mixedfem.mesh.generate.distortion import scrambled
from tests.models import (
    EVERY_ELEMENT,
    GRADIENT,
    OTHERS_MESHES,
    TENSOR,
    awkward_box,
    inside,
    linear,
    needs_others_meshes,
    patch_problem,
    shape_for,
    solve,
)

HYBRID = ["HC8/27+WC6/18+PC5/14+TC4/10", "H8+W6+P5+T4", "H20+W15+P13+T10", "H27+W18+P14+T10"]


def assert_linear(solution, inward):
    points = inside()
    assert_allclose(solution.temperature(points), linear(*points.T), rtol=1e-11)
    assert_allclose(solution.flux(points), np.tile(-TENSOR @ GRADIENT, (len(points), 1)), rtol=1e-10)
    assert {name: solution.heat_in(name) for name in inward} == pytest.approx(inward, rel=1e-10)


@pytest.mark.parametrize("element", EVERY_ELEMENT + HYBRID)
def test_a_linear_field_is_exact(element):
    problem, inward = patch_problem(awkward_box(element))
    assert_linear(solve(problem, element, solver="direct"), inward)


@pytest.mark.parametrize("element", ["HC8/27", "HC20/39", "TC4/10", "TC10/20", "WC6/18", "PC5/14", HYBRID[0]])
def test_a_linear_field_is_exact_with_enforced_flux(element):
    problem, inward = patch_problem(awkward_box(element, seed=1), enforce=True)
    assert_linear(solve(problem, element, solver="direct"), inward)


@pytest.mark.parametrize(
    ("element", "nodes"), [("H27", 27), ("H20", 20), ("HC20/21", 20), ("HC20/39", 20), ("T10", 10), ("TC10/20", 10)]
)
def test_a_linear_field_is_exact_on_curved_cells(element, nodes):
    mesh = awkward_box(element, order=2)
    mesh = mf.Mesh(mesh.points, [(name, cells[:, :nodes]) for name, cells in mesh.cells], boundaries=mesh.boundaries)
    problem, inward = patch_problem(mesh)
    assert_linear(solve(problem, element, solver="direct"), inward)


@pytest.mark.parametrize("element", ["H20", "H27", "W15", "P13", "T10", "HC20/20", "HC20/39", "TC10/20", HYBRID[2]])
def test_a_quadratic_field_is_exact(element):
    mesh = scrambled(mf.box((2, 2, 2), shape=shape_for(element)))
    exact = "x**2 + 2 * y * z - z**2 / 2"
    problem = mf.Problem(
        mesh, {"all": mf.Material(3, source=-3)}, dict.fromkeys(mesh.boundaries, mf.Temperature(exact))
    )
    solution = solve(problem, element, solver="direct")
    assert solution.temperature_error(exact) < 1e-12
    assert solution.flux_error(["-6 * x", "-6 * z", "3 * z - 6 * y"]) < 1e-11


@pytest.mark.parametrize("element", ["HC8/27", "H8"])
def test_a_field_is_exact_with_a_conductivity_that_varies_in_space(element):
    mesh = mf.box((3, 2, 2))
    for k in (
        "1 + y",
        lambda y: [[1 + y, 0, 0], [0, 2, 0], [0, 0, 2]],
        ["1 + y", 2, 2],
        lambda y: 1 + y if y > -1 else 0,
    ):
        problem = mf.Problem(mesh, {"all": mf.Material(k)}, {"xmin": mf.Temperature(0), "xmax": mf.Temperature(1)})
        solution = solve(problem, element)
        assert solution.heat_in("xmax") == pytest.approx(1.5, rel=1e-12)
        assert solution.flux_error(lambda y: (-1 - y, 0, 0)) < 1e-12


@needs_others_meshes
@pytest.mark.filterwarnings("ignore:parts of the mesh touch")
@pytest.mark.parametrize("method", [mf, primal])
@pytest.mark.parametrize("path", sorted(OTHERS_MESHES.glob("*_*")), ids=lambda path: path.name)
def test_a_linear_field_is_exact_on_other_peoples_meshes(path, method):
    mesh = mf.read_mesh(path).with_boundary("skin", "1")
    size = np.ptp(mesh.points)

    def exact(x, y, z):
        return linear(x / size, y / size, z / size)

    problem = mf.Problem(mesh, {"all": mf.Material(TENSOR)}, {"skin": mf.Temperature(exact)})
    solution = method.solve(problem, tolerance=1e-13)
    assert solution.temperature_error(exact, relative=True) < 1e-11
    assert solution.flux_error(-TENSOR @ GRADIENT / size, relative=True) < 1e-10
