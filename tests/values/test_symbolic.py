"""SymPy values, manufactured problems, and the distance between two solutions."""

from functools import partial

import numpy as np
import pytest
import sympy

import mixedfem as mf
import primal
from primal import elasticity as el
from tests.models import TENSOR, assert_same, busy_problem, cold_box

x, y, z, T = sympy.symbols("x y z T")


def test_sympy_values_mean_what_text_does():
    def solved(conductivity, source, held, where):
        mesh = mf.box((2, 2, 2)).with_boundary("patch", where)
        return primal.solve(mf.Problem(mesh, {"all": mf.Material(conductivity, source=source)}, {"patch": held}))

    matrix = sympy.Matrix([[2 + T / 10, y / 2, 0], [y / 2, 1, 0], [0, 0, sympy.Rational(1, 2)]])
    in_text = [["2 + T / 10", "y / 2", 0], ["y / 2", 1, 0], [0, 0, 0.5]]
    symbolic = solved(matrix, sympy.exp(x) * sympy.pi, mf.Temperature(sympy.Max(y, z)), x < 0.01)
    assert_same(symbolic, solved(in_text, "exp(x) * pi", mf.Temperature("max(y, z)"), "x < 0.01"), 1e-12)


@pytest.mark.parametrize(
    ("value", "message"),
    [(sympy.Symbol("r"), "symbol 'r'"), (sympy.Function("f")(x), "no definition"), (sympy.DiracDelta(x), "impulse")],
)
def test_bad_sympy_values_are_refused(value, message):
    with pytest.raises(mf.InputError, match=message):
        mf.Material(1, source=value)


def test_a_manufactured_source_agrees_with_one_derived_by_hand():
    """With k = 1 + T and T = x², q = −2x (1 + x²) and its divergence is −2 − 6x²."""
    exact = mf.Manufactured(x**2, 1 + T)
    assert float(exact.source.subs(exact.source.free_symbols.pop(), 2)) == -26


@pytest.mark.parametrize("conductivity", [TENSOR, "1 + T**2 / 10", (1, "2 + x", 3)])
def test_a_convergence_table_has_the_expected_rates(conductivity):
    exact = mf.Manufactured("sin(x + 2*y) * exp(z)", conductivity)
    table = exact.convergence(partial(primal.solve, element="H20"), [mf.box((n, n, n)) for n in (3, 6)])
    assert (table[1]["T rate"], table[1]["q rate"]) == pytest.approx((3, 2), abs=0.15)
    assert table[1]["h"] == pytest.approx(1 / 6)
    assert str(table).splitlines()[0].split()[:2] == ["h", "unknowns"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("x", "where(x < 0.5, 1, 2)"), "smooth"),
        (("abs(x - 0.5)",), "smooth"),
        (("x * t",), "density"),
        (("T",), "not on T"),
    ],
)
def test_what_cannot_be_manufactured_is_refused(arguments, message):
    with pytest.raises(mf.InputError, match=message):
        mf.Manufactured(*arguments)


def test_the_distance_from_a_solution_on_another_mesh_is_its_error():
    """The other holds x² exactly. Its linear interpolant on two cells is off by h² / √30, and its slope by h / √3."""
    exact = mf.Manufactured("x**2")
    coarse = primal.solve(exact.problem(mf.box((2, 1, 1))))
    fine = primal.solve(exact.problem(mf.box((4, 2, 2), shape="tet", order=2)))
    for one, other in (coarse, fine), (fine, coarse):
        assert one.temperature_error(other) == pytest.approx(0.25 / np.sqrt(30))
        assert one.flux_error(other) == pytest.approx(0.5 / np.sqrt(3))
    assert coarse.temperature_error(fine, relative=True) == pytest.approx(0.25 / np.sqrt(6))


def test_solutions_of_different_bodies_are_not_compared():
    one = mf.solve(busy_problem(mf.box((2, 2, 2))))
    assert one.flux_error(one) == 0
    for cells in 1, 3:
        with pytest.raises(mf.InputError, match="not of the same body"):
            one.temperature_error(primal.solve(cold_box(mf.box((cells,) * 3, (1, 1, 2)))))


def test_the_distance_is_right_when_each_mesh_is_finer_along_one_axis():
    wavy = primal.solve(mf.Manufactured("sin(25 * x)").problem(mf.box((32, 1, 1))))
    zero = primal.solve(mf.Manufactured(0).problem(mf.box((1, 6, 6))))
    assert wavy.temperature_error(zero) == pytest.approx(wavy.temperature_error(0))
    assert zero.flux_error(wavy) == pytest.approx(wavy.flux_error((0, 0, 0)))
    with pytest.raises(mf.InputError, match=r"^the exact field is zero"):
        wavy.temperature_error(zero, relative=True)


def test_rates_from_meshes_that_shrink_one_way_are_reported():
    with pytest.warns(UserWarning, match="do not shrink alike"):
        mf.Manufactured("sin(x + y)").convergence(primal.solve, [mf.box((n, n, 1)) for n in (2, 4)])


def test_elasticity_takes_sympy_vectors():
    material = el.Material(young=1, poisson=0, expansion=sympy.Matrix([1, 2, 3]))
    assert material.expansion(np.zeros((3, 1))).ravel().tolist() == [1, 2, 3]
