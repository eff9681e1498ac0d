"""Primal and stabilised elements of degree 3 and 4."""

import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference

import mixedfem as mf
import primal
import transient
from mixedfem.mesh.generate.distortion import distorted, scrambled
from tests.io.test_writers import opened, values, volumes
from tests.models import TENSOR, assert_same, busy_problem, cold_box, inside

SHAPES = ["tet", "hex", "wedge"]
SMOOTH = mf.Manufactured("exp(x + y / 2) * sin(2 * z + 1)", TENSOR)


def polynomial(degree):
    return mf.Manufactured(f"(1 + x - 2 * y + z / 2) ** {degree} + x * y * z", TENSOR)


def turned(shape, n):
    return scrambled(mf.box((n, n, n), shape=shape), 1)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("degree", [3, 4])
def test_orders_on_cells_that_are_turned_at_random(shape, degree):
    meshes = [turned(shape, 2), turned(shape, 3)]
    rates = SMOOTH.convergence(lambda problem: primal.solve(problem, degree=degree, flux="raw"), meshes)[1]
    assert rates["T rate"] > degree + 0.8 and rates["q rate"] > degree - 0.2


@pytest.mark.parametrize(("shape", "degree"), [("tet", 3), ("tet", 4), ("hex", 3), ("wedge", 3)])
def test_a_polynomial_is_exact_by_every_method(shape, degree):
    exact = polynomial(degree)
    problem = exact.problem(turned(shape, 2))
    balanced = primal.solve(problem, degree=degree, flux="balanced", solver="direct")
    for solution in (balanced, mf.solve(problem, degree=degree, stabilised=True, solver="direct")):
        assert solution.temperature_error(exact.temperature, relative=True) < 1e-10
        assert solution.flux_error(exact.flux, relative=True) < 1e-9


@pytest.mark.parametrize("degree", [3, 4])
def test_the_estimate_and_the_bounds_hold(degree):
    solution = primal.solve(cold_box(turned("tet", 2)), degree=degree)
    odd = np.arange(1, 400, 2.0) ** 2
    i, j, k = np.ix_(odd, odd, odd)
    exact = 512 / np.pi**8 * np.sum(1 / (i * j * k * (i + j + k)))
    error = np.sqrt(exact - solution.mean_temperature())  # in the energy norm, since the source is 1
    interval = solution.bounds().mean_temperature()
    assert interval.guaranteed and interval.low <= exact <= interval.high < interval.low + 5 * error**2
    assert 0.5 < solution.error_estimate().relative * np.sqrt(exact) / error < 2


def test_iterations_stay_level_and_at_most_double(as_if_large):
    as_if_large()

    def iterations(degree, n):
        problem = cold_box(distorted(mf.box((n, n, n), shape="tet"), 0.1))
        return primal.solve(problem, degree=degree, solver="iterative").statistics.iterations

    assert iterations(4, 6) <= min(iterations(4, 3) + 3, 2 * iterations(2, 6))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("degree", [3, 4])
def test_vtk_interpolates_the_same_polynomial(shape, degree, tmp_path):
    mesh = scrambled(distorted(mf.box((2, 2, 1), shape=shape), 0.2), 3)
    solution = primal.solve(SMOOTH.problem(mesh), degree=degree)
    solution.write(tmp_path / "a.vtu")
    for grid in (opened(tmp_path / "a.vtu"), solution.to_pyvista()):
        temperatures = values(grid, "temperature")
        for cell in map(grid.GetCell, range(3)):
            x, weights = np.zeros(3), np.zeros(cell.GetNumberOfPoints())
            cell.EvaluateLocation(reference(0), (0.21, 0.13, 0.37), x, weights)
            nodes = [cell.GetPointId(i) for i in range(len(weights))]
            assert weights @ temperatures[nodes] == pytest.approx(solution.temperature(x), rel=1e-10)
        assert volumes(grid).min() > 0

    solution.write(tmp_path / "a.dat")
    zone = opened(tmp_path / "a.dat")
    assert zone.GetNumberOfCells() == degree**3 * mesh.n_cells
    assert volumes(zone).min() > 0 and volumes(zone).sum() == pytest.approx(1, rel=1e-2)
    points = vtk_to_numpy(zone.GetPoints().GetData()).clip(0, 1)
    assert np.allclose(values(zone, "temperature"), solution.temperature(points), atol=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_run_restarts_from_a_file_with_no_loss(shape, tmp_path):
    mesh = scrambled(distorted(mf.box((2, 2, 2), shape=shape, order=2), 0.05), 1)
    system = primal.assemble(busy_problem(mesh, density=1, specific_heat=1), degree=3)
    steady = system.solve(solver="direct")
    steady.write(tmp_path / "a.vtu")
    assert_same(transient.march(system, tmp_path / "a.vtu", 1e-6, 1).final, steady, 1e-8, inside(10))


def test_bad_degrees_are_refused():
    problem = cold_box(mf.box((1, 1, 1)))
    with pytest.raises(mf.InputError, match="the degree may be 4 at most"):
        primal.solve(problem, degree=5)
    with pytest.raises(mf.InputError, match="either an element or a degree"):
        primal.solve(problem, "H20", degree=3)
    with pytest.raises(mf.InputError, match="the mesh has pyramids"):
        primal.solve(cold_box(mf.box((1, 1, 1), shape="pyramid")), degree=3)
    with pytest.raises(mf.InputError, match="stabilised"):
        mf.solve(problem, degree=3)
