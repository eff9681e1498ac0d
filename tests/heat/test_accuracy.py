"""Closed forms, and the recorded figures that "References" in docs/studies.md describes."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mixedfem as mf
import primal
from studies.support import manufactured
from studies.support.manufactured import GENERIC
from tests.models import inside, solve, yardstick


@pytest.mark.parametrize(("element", "hottest"), [("HC8/27", 0.057638987), ("H8", 0.057555785)])
def test_the_yardstick_has_its_recorded_errors(element, hottest):
    assert solve(yardstick(8), element, solver="direct").temperature_range()[1] == pytest.approx(hottest, abs=1e-9)


@pytest.mark.parametrize(
    ("element", "rates"),
    [
        ("H8", (2, 1)),
        ("HC8/9", (2, 1.6)),
        ("HC8/27", (2, 1.6)),
        ("H20", (3, 2)),
        ("HC20/39", (3, 2)),
        ("HC20/21", (2.1, 2)),
        ("HC20/27", (2.1, 2)),
    ],
)
def test_errors_fall_at_the_expected_rates(element, rates):
    row = manufactured.on_boxes(GENERIC, partial(solve, element=element), (8, 12), "hexahedron")[-1]
    assert_allclose([row["T rate"], row["q rate"]], rates, atol=0.05)


def layers(n):
    mesh = mf.box((n, n, 1)).with_region("upper", lambda x, y, z: y > 0.5)
    materials = {"all": mf.Material(1), "upper": mf.Material(100)}
    return mf.Problem(mesh, materials, {"xmin": mf.Temperature(0), "xmax": mf.Temperature(1)})


@pytest.mark.parametrize(
    ("element", "flows"), [("HC8/9", (41.4708, 45.9545, 48.2272)), ("HC8/27", (45.1089, 47.6459, 49.0705))]
)
def test_parallel_layers_match_the_closed_form(element, flows):
    for n, flow in zip((2, 4, 8), flows, strict=True):
        assert mf.solve(layers(n), element, interfaces="continuous").heat_in("xmax") == pytest.approx(flow, abs=1e-4)
        assert mf.solve(layers(n), element).heat_in("xmax") == pytest.approx(50.5, rel=1e-12)


@pytest.mark.parametrize("recovery", ["raw", "averaged", "projected"])
def test_recovery_keeps_materials_apart(recovery):
    points = inside()
    flux = primal.solve(layers(4), flux=recovery).flux(points)
    assert_allclose(flux[:, 0], np.where(points[:, 1] > 0.5, -100, -1), rtol=1e-10)


def test_recovered_fluxes_of_a_parabola_have_their_known_errors():
    """On two cells of a bar the raw flux of x(1 − x)/2 is ∓1/4; its L2 projection ends at ∓3/8."""
    ends = {"xmin": mf.Temperature(0), "xmax": mf.Temperature(0)}
    solution = primal.solve(mf.Problem(mf.box((2, 1, 1)), {"all": mf.Material(1, source=1)}, ends))
    points = [[0, 0.5, 0.5], [0.25, 0.5, 0.5]]
    for recovery, expected in {"raw": (-2, -2), "averaged": (-2, -1), "projected": (-3, -1.5)}.items():
        assert_allclose(solution.recovered(recovery).flux(points)[:, 0], np.array(expected) / 8)


def test_the_blocks_of_one_cube_have_their_known_values():
    mesh = mf.box((1, 1, 1), (2, 2, 2))
    material = mf.Material(4, density=2, specific_heat=3, source=5)
    problem = mf.Problem(mesh, {"all": material}, {"xmin": mf.Convection(7, 10), "xmax": mf.Flux(inward=9)})
    system = mf.assemble(problem, "HC8/9")
    assert (system.A.shape, system.B.shape) == ((27, 27), (8, 27))
    assert_allclose(system.A.diagonal(), [8 / 27 / 4] * 24 + [(16 / 15) ** 3 / 4] * 3)
    assert_allclose(system.C.diagonal(), 4 * 2 / 3)
    assert_allclose(
        [system.D.sum(), system.S.sum(), system.F.sum(), system.H.sum(), system.K.sum()], [28, 48, 40, -36, 280]
    )

    a, b, d = system.A.toarray(), system.B.toarray(), system.D.toarray()
    by_hand = np.linalg.solve(b @ np.linalg.solve(a, b.T) + d, system.F - system.H + system.K)
    assert_allclose(system.solve().temperature(mesh.points), by_hand)
