"""The verdicts of the literature (Boffi, Brezzi and Fortin, 2013), on elements and problems that a user defines."""

import numpy as np
import pytest
import sympy
from sympy import Matrix

import infsup
import mixedfem as mf
from mixedfem.forms import div, grad, inner
from tests.models import GRADIENT, TENSOR, assert_same, awkward_box, busy_problem, inside, patch_problem

XYZ = xi, eta, zeta = sympy.symbols("xi eta zeta")
P1 = [1 - xi - eta - zeta, xi, eta, zeta]
P2 = mf.element("TC10/10").temperature
GRADIENTS = [Matrix([sympy.diff(f, x) for x in XYZ]) for f in P1]
EDGES = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]
CORNERS = [Matrix([0, 0, 0]), Matrix([1, 0, 0]), Matrix([0, 1, 0]), Matrix([0, 0, 1])]
RT = [Matrix(XYZ) - corner for corner in CORNERS]
BDM = [P1[i] * (CORNERS[i] - CORNERS[j]) for i in range(4) for j in range(4) if i != j]
NEDELEC = [P1[i] * GRADIENTS[j] - P1[j] * GRADIENTS[i] for i, j in EDGES]
TETRAHEDRON = {"shape": "tetrahedron"}


def dual(flux, temperature=(1,)):
    options = {"mapping": "contravariant", "continuous_temperature": False}
    return mf.Element("mine", temperature=temperature, flux=flux, **TETRAHEDRON, **options)


def nedelec():
    return mf.Element("Nédélec", temperature=P1, flux=NEDELEC, mapping="covariant", **TETRAHEDRON)


def crouzeix_raviart():
    options = {"continuous_temperature": "mean", "continuous_flux": False}
    return mf.Element("CR", temperature=[1 - 3 * f for f in P1], flux=[1], **TETRAHEDRON, **options)


def on_meshes(element, sizes=(2, 4)):
    problems = (mf.Problem(mf.box((n, n, n), shape="tet"), {"all": mf.Material(1)}) for n in sizes)
    return [infsup.constant(mf.assemble(problem, element)) for problem in problems]


@pytest.mark.parametrize("element", [lambda: "RT0", lambda: "RT1", lambda: dual(RT), lambda: dual(BDM)])
def test_the_dual_pairs_are_stable(element):
    """In an insulated unit cube γ tends to π / √(1 + π²), which the longest cosine gives."""
    assert infsup.limit(element()).gamma == pytest.approx(1, abs=1e-3)
    assert on_meshes(element()) == pytest.approx([np.pi / np.sqrt(1 + np.pi**2)] * 2, abs=5e-3)


def test_too_rich_a_temperature_is_not():
    assert not infsup.limit(dual(BDM, P1)).stable
    assert on_meshes(dual(BDM, P1), [2]) == [0]


@pytest.mark.parametrize("element", [nedelec, crouzeix_raviart])
def test_a_flux_that_holds_every_gradient_has_gamma_1(element):
    assert infsup.limit(element(), lattice=TENSOR).gamma == pytest.approx(1)
    assert on_meshes(element()) == pytest.approx([1, 1])
    solution = mf.solve(patch_problem(awkward_box("T4"))[0], element(), solver="direct")
    assert np.allclose(solution.flux(inside()), -TENSOR @ GRADIENT)


def test_rounding_does_not_decide_the_worst_case():
    """These fluxes hold every derivative of T, and for long waves some of those nearly vanish."""
    quadratic = mf.Element("mine", temperature=P2, flux=P1, continuous_flux=False, **TETRAHEDRON)
    for element in crouzeix_raviart(), quadratic:
        assert infsup.limit(element, conductivity="worst").gamma == pytest.approx(1, abs=1e-4)


@pytest.mark.filterwarnings("ignore:the temperature")
def test_a_raviart_thomas_element_of_ones_own_solves_as_the_built_in_one():
    problem = busy_problem(awkward_box("T4"))
    assert_same(mf.solve(problem, dual(RT)), mf.solve(problem, "RT0"), 1e-9)
    assert mf.solve(patch_problem(problem.mesh)[0], dual(BDM)).flux((0.3, 0.4, 0.5)) == pytest.approx(
        -TENSOR @ GRADIENT
    )


def stokes(velocity, pressure, shape, *, continuous=True, viscosity=1):
    return infsup.SaddlePoint(
        infsup.Space(velocity, shape, components=3),
        infsup.Space(pressure, shape, continuous=continuous),
        a=lambda u, v, cell: viscosity * inner(grad(u), grad(v)),
        b=lambda p, v, cell: p * div(v),
        c=lambda p, q, cell: p * q,
    )


@pytest.mark.parametrize(
    ("pair", "is_stable"),
    [
        (lambda: stokes(P2, P1, "tetrahedron"), True),
        (lambda: stokes([*P1, sympy.prod(P1)], P1, "tetrahedron"), True),
        (lambda: stokes(mf.element("HC27/27").flux, mf.element("HC8/8").flux, "hexahedron"), True),
        (lambda: stokes(mf.element("HC8/8").flux, [1], "hexahedron", continuous=False), False),
        (lambda: stokes(P1, P1, "tetrahedron"), False),
    ],
    ids=["Taylor-Hood", "MINI", "Q2-Q1", "Q1-P0", "P1-P1"],
)
def test_stokes_flow(pair, is_stable):
    pair = pair()
    assert infsup.limit(pair).stable == is_stable
    coarse, fine = (infsup.constant(pair.on(mf.box((n, n, n), shape=pair.shape))) for n in (3, 5))
    assert fine > 0.8 * coarse > 0.05 if is_stable else fine == 0


@pytest.mark.parametrize("viscosity", [1e-12, 1e14])
def test_the_verdict_does_not_depend_on_the_units(viscosity):
    def gammas(pair):
        return np.array([infsup.limit(pair).gamma, infsup.constant(pair.on(mf.box((3, 3, 3), shape="tet")))])

    usual, scaled = (stokes(P2, P1, "tetrahedron", viscosity=value) for value in (1, viscosity))
    assert gammas(scaled) * np.sqrt(viscosity) == pytest.approx(gammas(usual), rel=1e-5)
    assert not gammas(stokes(P1, P1, "tetrahedron", viscosity=viscosity)).any()


def test_q1_p0_has_the_known_number_of_spurious_pressures():
    """On n³ cubes there are 3n − 2 beside the constant (Sani, Gresho, Lee and Griffiths, 1981)."""
    pair = stokes(mf.element("HC8/8").flux, [1], "hexahedron", continuous=False)
    assert infsup.spectrum(pair.on(mf.box((4, 4, 4)))).spurious == 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flux": RT, "mapping": "covariant"}, "do not fit the covariant mapping"),
        ({"flux": NEDELEC, "mapping": "contravariant"}, "do not fit the contravariant mapping"),
        ({"flux": P1, "mapping": "contravariant"}, "is a scalar"),
        ({"flux": RT}, "is a vector"),
        ({"flux": RT, "mapping": "Piola"}, "unknown mapping"),
        ({"flux": NEDELEC, "mapping": "covariant", "continuous_temperature": False}, "cannot be joined"),
    ],
)
def test_a_mapping_must_fit_the_functions(options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.Element("mine", temperature=P1, **TETRAHEDRON, **options)


def test_a_faulty_problem_is_refused():
    def mass(u, v, cell):
        return u * v

    on_tetrahedra, on_hexahedra = infsup.Space(P1, "tetrahedron"), infsup.Space([1], continuous=False)
    with pytest.raises(mf.InputError, match="cannot be joined"):
        infsup.SaddlePoint(on_tetrahedra, on_hexahedra, a=mass, b=mass, c=mass)
    with pytest.raises(mf.InputError, match="the form b must take three arguments"):
        infsup.SaddlePoint(on_tetrahedra, on_tetrahedra, a=mass, b=lambda u, v: u * v, c=mass)
