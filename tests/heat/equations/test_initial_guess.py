"""A solve that starts from a given solution."""

import numpy as np
import pytest

import mixedfem as mf
import primal
from tests.models import assemble, assert_same


@pytest.mark.parametrize("element", ["T10", "HC8/27"])
def test_a_solve_may_start_from_a_solution_on_another_mesh(element):
    def solved(n, **options):
        cube = mf.box((n, n, n), shape="tet" if element == "T10" else "hex")
        problem = mf.Problem(cube, {"all": mf.Material("1 + T", source=3)}, {"xmin": mf.Temperature(0)})
        return assemble(problem, element).solve(**options)

    cold, warm = solved(4), solved(4, guess=solved(3))
    assert_same(warm, cold, 1e-8)
    assert warm.statistics.newton_steps[0] < cold.statistics.newton_steps[0] / 10


def uniform(temperature, unit):
    held = {"xmin": mf.Temperature(temperature)}
    return primal.solve(mf.Problem(mf.box((4, 1, 1)), {"all": mf.Material(1)}, held, temperature_unit=unit))


def test_a_guess_is_converted_from_its_unit_and_chooses_between_steady_states():
    boiling = mf.Convection(mf.Table([(100, 5e3), (130, 3e4), (220, 300)], of="T"), 100)
    faces = {"xmin": mf.Flux(3e5), "xmax": boiling}
    problem = mf.Problem(mf.box((4, 1, 1)), {"all": mf.Material(1e6)}, faces, temperature_unit="C")
    nucleate = 100 + np.roots([25e3 / 30, 5e3, -3e5]).max()
    assert primal.solve(problem, guess=uniform(393.15, "K")).temperature((1, 0, 0)) == pytest.approx(nucleate)
    assert primal.solve(problem, guess=uniform(393.15, "C")).temperature((1, 0, 0)) == pytest.approx(100 + 3e5 / 300)


@pytest.mark.parametrize("conductivity", ["54 - 0.033 * T", 54])
def test_an_absurd_guess_does_no_harm(conductivity):
    faces = {"xmin": mf.Temperature(1400), "xmax": mf.Flux(-100)}
    problem = mf.Problem(mf.box((4, 1, 1)), {"all": mf.Material(conductivity)}, faces)
    assert primal.solve(problem, guess=uniform(1e14, None)).heat_in("xmin") == pytest.approx(100, rel=1e-9)
