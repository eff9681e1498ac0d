"""Terms that a user adds, against closed forms; and the slips that are made in writing one."""

from pathlib import Path

import numpy as np
import pytest

import mixedfem as mf
import primal
import transient
from examples import perfusion
from examples.perfusion import Perfusion, tissue
from mixedfem.forms import average, div, dot, grad, jump, times
from tests.models import ROOT, assemble

ELEMENTS = ["HC8/27", "HC20/39", "H8", "H20"]
DEPTH = np.sqrt(0.5 / 2000)
"""√(k/w)."""


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("element", ELEMENTS)
def test_steady_perfusion_matches_the_closed_form(element, solver):
    solution = assemble(tissue(), element).solve(solver=solver)
    x = np.linspace(0, 0.05, 11)
    exact = 37 - 17 * np.cosh((0.05 - x) / DEPTH) / np.cosh(0.05 / DEPTH)
    accuracy = 1e-5 if "20" in element else 2e-3
    assert solution.temperature(np.outer(x, [1, 0, 0])) == pytest.approx(exact, abs=17 * accuracy)
    lost = 17 * 0.5 / DEPTH * np.tanh(0.05 / DEPTH) * 1e-4
    assert solution.heat_in("xmin") == pytest.approx(-lost, rel=accuracy)
    assert solution.heat_generated() == pytest.approx(-solution.heat_in(), rel=1e-8)


@pytest.mark.parametrize("element", ELEMENTS)
def test_transient_perfusion_matches_the_closed_form(element):
    slab = tissue()
    insulated = mf.Problem(slab.mesh, slab.materials, terms=slab.terms)
    history = transient.march(assemble(insulated, element), 20, 3000, 30, scheme="sdirk2", probes={"p": (0, 0, 0)})
    assert history.temperature("p") == pytest.approx(37 - 17 * np.exp(-history.times / 2000), abs=1e-3)
    assert history.stored_energy == pytest.approx(history.energy_generated, rel=1e-9)


def test_perfusion_has_sensitivities():
    found = mf.sensitivities(lambda w: primal.assemble(tissue(w), "H20"), {"w": 2000}, lambda s: s.heat_in("xmin"))
    m = 0.05 / DEPTH
    assert found["w"] == pytest.approx(-17e-4 * DEPTH / 2 * (np.tanh(m) + m / np.cosh(m) ** 2), rel=1e-4)


def test_the_walk_through_shows_that_very_term():
    source = Path(perfusion.__file__).read_text("utf-8")
    term = source[source.index("class Perfusion") : source.index("def tissue")].strip()
    assert term in (ROOT / "docs/layout.md").read_text("utf-8")
    assert len(source.splitlines()) < 40


def term(residual, jacobian=None, **attributes):
    methods = {"residual": staticmethod(residual)} | ({"jacobian": staticmethod(jacobian)} if jacobian else {})
    return type("Mine", (mf.Term,), methods | attributes | {"__module__": __name__})()


def bar(*terms, cells=8, **boundaries):
    material = mf.Material(1, density=1, specific_heat=1)
    return mf.Problem(mf.box((cells, 1, 1)), {"all": material}, boundaries or {"xmin": mf.Temperature(1)}, terms=terms)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("element", ["HC20/39", "H20"])
def test_an_unsymmetric_advection_term_is_solved(element, solver):
    def form(P, T, cell):
        return P * dot((3, 0, 0), grad(T))

    advection = term(lambda P, cell: form(P, cell.T, cell), form, linear=True)
    problem = bar(advection, xmin=mf.Temperature(0), xmax=mf.Temperature(1))
    solution = assemble(problem, element).solve(solver=solver)
    assert solution.temperature((0.5, 0, 0)) == pytest.approx(np.expm1(1.5) / np.expm1(3), abs=1e-4)


@pytest.mark.parametrize("element", ["HC8/27", "H8"])
def test_a_nonlinear_term_on_a_boundary_is_solved(element):
    cooling = term(lambda P, face: P * face.T**2, lambda P, dT, face: 2 * P * face.T * dT, boundary="xmax")
    solution = assemble(bar(cooling), element).solve()
    end = (5**0.5 - 1) / 2  # 1 − T = T²
    assert solution.temperature((1, 0, 0)) == pytest.approx(end)
    assert solution.heat_in("xmax") == pytest.approx(-(end**2))


def test_a_term_may_be_added_to_fouriers_law():
    def form(V, q, cell):
        return 3 * dot(V, q)

    resistance = term(lambda V, cell: form(V, cell.q, cell), form, test="q", trial="q", linear=True)
    problem = bar(resistance, xmin=mf.Temperature(1), xmax=mf.Temperature(0))
    for solver in ("direct", "iterative"):
        assert mf.solve(problem, solver=solver).heat_in("xmin") == pytest.approx(1 / 4)
    with pytest.raises(mf.InputError, match="only a mixed element"):
        primal.solve(problem)


def test_a_term_may_act_between_cells():
    """Two cells with a kink T between ends at 0: 4 T from conduction and 16 T from the penalty, against 1/2."""

    def form(P, T, face):
        return jump(dot(-2 * grad(P), face.normal)) * jump(-face.k * grad(T)[0] / 2) * face.normal[0]

    penalty = term(lambda P, face: form(P, face.T, face), form, between_cells=True, linear=True)
    source = term(lambda P, cell: -P)
    problem = bar(penalty, source, cells=2, xmin=mf.Temperature(0), xmax=mf.Temperature(0))
    assert primal.solve(problem).temperature((0.5, 0, 0)) == pytest.approx(1 / 40)


def sink(P, dT, cell):
    return P * dT


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (term(lambda P, cell: cell.T, sink), "in proportion to its test function"),
        (term(lambda P, cell: P * cell.T - 5, sink), "in proportion to the test function"),
        (term(lambda P, cell: P * cell.T, lambda P, dT, cell: P), "and to its trial function"),
        (term(lambda P, cell: P * grad(2 * cell.T)[0], sink), "not what is computed from one"),
        (term(lambda P, cell: P * cell.T * np.nan, sink), "not finite"),
        (term(lambda P, cell: 2 * P * cell.T, sink, linear=True), "linear = True, but"),
        (term(lambda P, cell: P * cell.T**2, lambda P, dT, cell: 2 * P * cell.T * dT, linear=True), "linear = True"),
        (term(lambda P, cell: P * cell.T, sink, region="nowhere"), "nowhere"),
        (term(lambda P, cell: P * cell.T, lambda P, dT, cell: 1e12 * P * dT), "so much larger"),
        (term(lambda V, cell: dot(V, cell.q), lambda V, dT, cell: V[0] * dT, test="q"), "so much larger"),
        (term(lambda P, cell: P * average(grad(cell.T))), "which has two sides"),
        (term(lambda P, face: average(P) * average(face.x)[0], between_cells=True), "which has two sides"),
        (term(lambda P, face: P * face.T, between_cells=True), "by jump or average"),
        (term(lambda P, cell: P * cell.normal[0]), "has a normal"),
        (term(lambda P, cell: P * div(cell.T)), "not a scalar"),
        (term(lambda P, cell: P * np.linalg.norm(cell.x)), "axis=0"),
        (term(lambda P, cell: P, boundaries="xmax"), "its one boundary"),
        (term(lambda P, cell: P, boundary="xmin"), "shares faces"),
        (Perfusion, "made from a subclass of Term"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*its jacobian is not")
def test_mistakes_in_a_term_are_refused(slip, message):
    with pytest.raises(mf.InputError, match=message):
        mf.solve(bar(slip))


def test_a_term_that_varies_in_time_is_not_linear():
    def form(P, T, cell):
        return P * T * cell.time

    with pytest.raises(mf.InputError, match="linear = True, but"):
        transient.march(mf.assemble(bar(term(lambda P, cell: form(P, cell.T, cell), form, linear=True))), 1, 1, 4)


def test_a_wrong_jacobian_is_reported():
    with pytest.warns(UserWarning, match="its jacobian is not the derivative"):
        solution = primal.solve(bar(term(lambda P, cell: 1.1 * P * cell.T, sink)), "H20")
    assert solution.temperature((1, 0, 0)) == pytest.approx(1 / np.cosh(1.1**0.5), rel=1e-6)


@pytest.mark.parametrize("k", [2.0, (2, 5, 7), np.diag([2.0, 5, 7]), [[2, 0, 0], [0, 5, 1], [0, 1, 7]]])
def test_forms_may_hold_constants(k):
    def form(P, T, cell):
        return dot(grad(P), times(k, grad(T))) + P * dot((0, 0 * cell.x[1], 0), grad(T))

    conduction = term(lambda P, cell: form(P, cell.T, cell), form, linear=True)
    faces = dict.fromkeys(("xmin", "xmax"), mf.Temperature("1 - x"))
    assert primal.solve(bar(conduction, **faces)).heat_in("xmin") == pytest.approx(1 + 2)


@pytest.mark.parametrize("element", ["HC8/27", "H8"])
def test_a_solution_stays_as_it_is_when_its_term_changes(element):
    problem = tissue()
    kept = assemble(problem, element).solve()
    problem.terms[0].w *= 4
    kept = kept.recovered("averaged") if element == "H8" else kept
    lost = 17 * 0.5 / DEPTH * np.tanh(0.05 / DEPTH) * 1e-4
    assert [-kept.heat_in("xmin"), kept.heat_generated()] == pytest.approx([lost, lost], rel=2e-3)


def test_the_moving_edge_of_a_term_is_reported():
    def heated(w):
        return primal.assemble(bar(term(lambda P, cell: -P * w * np.where(cell.x[0] < w, 1, 0)), cells=40))

    with pytest.warns(UserWarning, match="seems to move the sharp edge"):
        mf.sensitivities(heated, {"w": 0.4}, lambda solution: solution.heat_in("xmin"))
