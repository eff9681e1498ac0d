"""A solve that starts from a given solution."""

import pytest

import mixedfem as mf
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
