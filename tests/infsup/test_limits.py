"""γ on an infinite periodic mesh, and the search that rests on it.

The references are closed forms, and finite boxes.
"""

import numpy as np
import pytest
import sympy

import infsup
import mixedfem as mf
from mixedfem.reference.elements import PAIRS
from studies.support.scenarios import Scenario, block
from studies.support.verdicts import gamma_chart, judged
from tests import kronecker
from tests.models import shape_for

PI = np.pi


@pytest.mark.parametrize(
    ("element", "gamma", "wave"),
    [
        ("HC8/8", 0, (PI, 0, 0)),
        ("HC8/9", 0, (PI, PI, 0)),
        ("HC8/15", 0, (PI, PI, PI)),
        ("HC8/20", np.sqrt(5 / 6), (PI, 0, 0)),
        ("HC8/27", np.sqrt(5 / 6), (PI, 0, 0)),
        ("HC20/21", 0, (PI, 0, 0)),
        ("HC20/27", 0, (0, 0, 0)),
        ("HC20/39", np.sqrt(7 / 10), (0, 0, 0)),
    ],
)
def test_the_limit_on_cubes_has_its_reference_value(element, gamma, wave):
    found = infsup.limit(element)
    assert (found.gamma, found.stable) == (pytest.approx(gamma, abs=1e-5), gamma > 0)
    assert found.wave == pytest.approx(wave, abs=1e-4)


@pytest.mark.parametrize("element", [name for name in PAIRS if not name.startswith("HC")] + ["HC8/15B"])
def test_what_is_recorded_of_a_pair_is_what_its_limit_says(element):
    assert infsup.limit(element).stable == mf.element(element).stable


@pytest.mark.parametrize("element", ["HC8/15B", "WC6/18", "PC5/14", "TC4/10", "TC4/5B", "TC10/14B"])
def test_boxes_approach_the_limit(element):
    """Only hexahedra reflect into the endless mesh; with other shapes a wall may be a little worse than it."""
    coarse, fine = np.array(block().gammas(element, (3, 6), shape_for(element))) - infsup.limit(element).gamma
    assert abs(fine) < 0.6 * abs(coarse) or abs(fine) < 0.01
    assert fine > (0 if element.startswith("H") else -0.01)


def test_a_stretched_lattice_agrees_with_kronecker_products():
    limit = infsup.limit("HC20/39", lattice=(1, 2, 0.1)).gamma
    coarse, fine = (kronecker.gamma("HC20/39", (n, n, n), (1, 2, 0.1)) - limit for n in (2, 3))
    assert 0 < fine < coarse / 2


@pytest.mark.slow
def test_a_sheared_lattice_agrees_with_sheared_boxes():
    edges = np.array([[1, 0, 0], [2, 1, 0], [0, -1, 0.5]])
    sheared = Scenario("sheared", lambda n, shape: mf.box((n, n, n), shape=shape).mapped(lambda *x: edges.T @ x), None)
    limit = infsup.limit("TC4/10", lattice=edges).gamma
    coarse, fine = np.array(sheared.gammas("TC4/10", [4, 12], "tet")) - limit
    assert 0 < fine < 0.6 * coarse
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    assert infsup.limit("TC4/10", lattice=1e-3 * edges @ turn).gamma == pytest.approx(limit, abs=1e-4)


def test_a_narrow_valley_among_the_waves_is_found():
    """A separate program for Bloch waves finds 0.02335, at θ = (2.271, 0.837, −1.125)."""
    xi, eta, zeta = sympy.symbols("xi eta zeta")
    lopsided = -xi * eta * zeta + xi * eta - eta * zeta + xi * zeta - 2 * eta - zeta + 2
    element = mf.Element("e", temperature=mf.element("HC8/8").temperature, flux=[1, lopsided], continuous_flux=False)
    assert infsup.limit(element, lattice=[(1, 0, 0), (0.5, 1, 0), (0, 1, 0.01)]).gamma == pytest.approx(
        0.02335, abs=1e-4
    )


@pytest.mark.parametrize("alpha", [0.1, 0.5])
def test_stabilisation_lifts_the_limit(alpha):
    for element, square in ("HC8/9", 0), ("HC8/27", 5 / 6):
        found = infsup.limit(element, stabilised=mf.Stabilisation(gradient=alpha, divergence=0))
        assert found.gamma**2 == pytest.approx(alpha + (1 - alpha) * square, abs=1e-5)


def test_the_worst_wave_is_put_on_a_mesh_and_drawn(tmp_path):
    found = infsup.limit("HC8/9")
    vertices = np.indices((5, 5, 5)).reshape(3, -1).T
    signed = found.mode(4).temperature(vertices) * (-1) ** vertices[:, :2].sum(axis=1)
    assert signed == pytest.approx(np.full(125, signed[0])) and abs(signed[0]) > 0.1
    waves = found.plot(path=tmp_path / "waves.png").axes[0].collections[0]
    assert waves.get_clim() == (0, 1)
    assert waves.get_array()[0, 0] < 1e-3 and 0.7 < waves.get_array().max() < 1


@pytest.mark.parametrize("lattice", [(1, 1, 0), [(1, 0, 0), (0, 1, 0), (1, 1, 0)], (1, 1), (1, 1, np.nan), "cubes"])
def test_a_bad_lattice_is_refused(lattice):
    with pytest.raises(mf.InputError, match="lattice is"):
        infsup.limit("HC8/27", lattice=lattice)


def test_a_trend_against_the_limit_is_reported():
    sizes = (2, 4, 8)
    assert judged(infsup.limit("HC8/27"), sizes, (0.8, 0.4, 0.2))["agree"] == "no"
    assert judged(infsup.limit("HC8/27"), sizes, (0.9, 0.8, 0.7))["verdict"] == "stable"


def test_a_level_gamma_looks_level():
    points = [{"element": "E", "h = 1/N": 1 / n, "γ": gamma} for n, gamma in ((2, 0.82), (4, 0.79), (8, 0.78))]
    (axes,) = gamma_chart(points, "element", [{}], {"E": 0.77}).axes
    assert axes.get_ylim() == (0.1, 1.1)
    assert [0.77, 0.77] in [list(line.get_ydata()) for line in axes.lines]


@pytest.mark.parametrize(("base", "most", "degree"), [("H8", 15, 3), ("H20", 27, 3), ("T10", 14, None)])
def test_the_search_finds_pairs_that_boxes_confirm(base, most, degree):
    best = max(infsup.search(base, degree=degree, max_functions=most), key=lambda pair: pair.gamma)
    assert len(best.element.flux) == best.functions == most
    assert infsup.limit(best.element).gamma == pytest.approx(best.gamma, abs=1e-4)
    assert block().gammas(best.element, [3], best.element.shape)[0] > best.gamma - 0.01 > 0.5


def test_the_costs_of_a_pair_are_counted():
    """A cube has one vertex and three edges to itself."""
    found = {pair.added: pair for pair in infsup.search("H8", degree=3, max_functions=20)}
    edges = found["edge 112",]
    bubbles = found["interior 222", "interior 223", "interior 233"]
    assert (edges.functions, edges.unknowns, edges.condensed) == (20, 1 + 3 * 4, 1 + 3 * 4)
    assert (bubbles.functions, bubbles.unknowns, bubbles.condensed) == (15, 1 + 3 * 8, 1 + 3)
    assert bubbles.element.flux == mf.element("HC8/15B").flux


def test_a_search_that_is_too_large_is_refused():
    with pytest.raises(mf.InputError, match=r"there are [\d,]+ sets of functions to try"):
        infsup.search("H8", degree=6, max_functions=100)


def test_a_stabilised_limit_says_that_it_is_stable_by_construction():
    unstable, stable = (infsup.limit(element, stabilised=True) for element in ("HC8/8", "HC8/27"))
    assert (unstable.plain_gamma, stable.plain_gamma) == pytest.approx((0, (5 / 6) ** 0.5), abs=1e-5)
    assert "stable by construction (the plain pair has γ = 0.000000)" in repr(unstable)
