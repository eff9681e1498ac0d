"""Seeded properties: heat is conserved, and the answer does not depend on how the problem is posed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import mixedfem as mf
from mixedfem.mesh.generate.distortion import distorted, scrambled
from tests.models import EVERY_ELEMENT, TENSOR, assert_same, awkward_box, busy_problem, inside, solve

CASES = [("HC8/9", False), ("HC8/27", True), ("HC20/21", False), ("HC20/39", True), ("H8", False), ("H20", False)]


@pytest.mark.parametrize("element", EVERY_ELEMENT)
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_heat_is_conserved(element, solver):
    problem = busy_problem(awkward_box(element, seed=2))
    solution = solve(problem, element, solver=solver)
    flows = [solution.heat_generated(), *map(solution.heat_in, problem.mesh.boundaries)]
    assert abs(sum(flows)) < 1e-9 * np.abs(flows).max()
    assert (solution.heat_in("ymax"), solution.heat_in("ymin")) == pytest.approx((15, 0))


def posed(mesh, enforce, turn=None, shift=0, metre=1.0, watt=1.0, kelvin=1.0):
    turn = np.eye(3) if turn is None else turn
    mesh = mesh.mapped(lambda x, y, z: metre * (turn @ [x, y, z] + shift))
    k = watt / metre / kelvin
    materials = {
        "all": mf.Material(k * turn @ TENSOR @ turn.T, source=9 * watt / metre**3),
        "insert": mf.Material(30 * k),
    }
    boundaries = {
        "xmin": mf.Temperature(20 * kelvin),
        "xmax": mf.Convection(7 * k / metre, 3 * kelvin),
        "ymax": mf.Flux(30 * watt / metre**2, enforce=enforce),
        "zmax": mf.Flux(0, enforce=enforce),
    }
    return mf.Problem(mesh, materials, boundaries)


def curved_box(seed):
    return distorted(mf.box((2, 2, 2), order=2), 0.1, seed=seed).with_region("insert", "y > 0.5")


@pytest.mark.parametrize(("element", "enforce"), CASES)
@pytest.mark.parametrize("seed", range(2))
def test_renumbering_changes_nothing(element, enforce, seed):
    mesh = curved_box(seed)
    assert_same(*(solve(posed(m, enforce), element, solver="direct") for m in (mesh, scrambled(mesh, seed))), 1e-10)


@pytest.mark.parametrize(("element", "enforce"), CASES)
@pytest.mark.parametrize("seed", range(2))
def test_a_rigid_motion_changes_nothing(element, enforce, seed):
    mesh, turn, points = curved_box(seed), Rotation.random(random_state=seed).as_matrix(), inside()
    plain, moved = (solve(p, element, solver="direct") for p in (posed(mesh, enforce), posed(mesh, enforce, turn, 1e3)))
    assert_allclose(moved.temperature(points @ turn.T + 1e3), plain.temperature(points), rtol=1e-10)
    assert_allclose(moved.flux(points @ turn.T + 1e3), plain.flux(points) @ turn.T, atol=1e-8)


@pytest.mark.parametrize(("element", "enforce"), CASES)
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_change_of_units_changes_nothing(element, enforce, solver):
    mesh, points = curved_box(0), inside()
    plain = solve(posed(mesh, enforce), element, solver="direct")
    for metre, watt, kelvin in [(1e-6, 1, 1), (1e6, 1e-6, 1e6), (1, 1e-11, 1), (1e-6, 1e6, 1e-6)]:
        scaled = solve(posed(mesh, enforce, metre=metre, watt=watt, kelvin=kelvin), element, solver=solver)
        assert_allclose(scaled.temperature(metre * points) / kelvin, plain.temperature(points), rtol=1e-8)
        assert_allclose(scaled.flux(metre * points) * metre**2 / watt, plain.flux(points), atol=1e-6)
        assert scaled.heat_in("xmin") / watt == pytest.approx(plain.heat_in("xmin"), rel=1e-8)


@pytest.mark.parametrize("element", ["HC8/27", "H8"])
def test_a_small_difference_on_a_large_temperature_is_kept(element):
    ends = {"xmin": mf.Temperature(1024), "xmax": mf.Temperature(1024 + 2**-20)}
    solution = solve(mf.Problem(mf.box((2, 2, 2)), {"all": mf.Material(1)}, ends), element)
    assert solution.heat_in("xmax") == pytest.approx(2**-20, rel=1e-9)
