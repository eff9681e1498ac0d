import subprocess
import sys

import pytest

import mixedfem as mf
import primal
import transient
from mixedfem.mesh import geometry
from mixedfem.runtime.policy import POLICY
from mixedfem.solvers import krylov
from studies import coated_shaft
from tests.models import ROOT, assemble, assert_same, awkward_box, busy_problem, cold_box, shape_for, solve, yardstick

HYBRID = "HC8/27+WC6/18+PC5/14+TC4/10"


def limit_chunks(monkeypatch, points):
    chunks = geometry.Block.chunks
    monkeypatch.setattr(
        geometry.Block, "chunks", lambda *given, **named: chunks(*given[:5], size_in_points=points, **named)
    )


@pytest.fixture(params=["formed", "compiled"])
def kernel(request, monkeypatch):
    """Small meshes are sent through the compiled kernel too, in chunks of a few cells."""
    if request.param == "compiled":
        monkeypatch.setattr(POLICY, "large_from", 0)
        limit_chunks(monkeypatch, 140)


@pytest.mark.parametrize(
    ("element", "options", "enforce"),
    [
        *((element, {}, False) for element in ("H8", "H20", "T10", "HC8/9", "HC20/21", "TC10/20")),
        *((element, {}, True) for element in ("HC8/27", "HC20/39", HYBRID)),
        ("HC8/27", {"interfaces": "continuous"}, False),
    ],
)
def test_iterative_agrees_with_direct(element, options, enforce, kernel):
    system = assemble(busy_problem(awkward_box(element, (3, 4, 2)), enforce), element, **options)
    solution = system.solve(solver="iterative")
    assert solution.statistics.solver == "iterative"
    assert_same(solution, system.solve(solver="direct"), 1e-7)


@pytest.mark.parametrize("conductivity", [2, [1, 2, 3]])
def test_a_chunk_of_one_cell_is_solved(conductivity, monkeypatch):
    limit_chunks(monkeypatch, 1)
    problem = mf.Problem(
        awkward_box("HC8/27"), {"all": mf.Material(conductivity, source=1)}, {"xmin": mf.Temperature(0)}
    )
    formed = mf.solve(problem, solver="iterative")
    monkeypatch.setattr(POLICY, "large_from", 0)
    compiled = mf.solve(problem, solver="iterative")
    assert compiled.statistics == formed.statistics
    assert_same(compiled, formed, 1e-9)


@pytest.mark.parametrize("element", ["H8", "HC8/27"])
def test_newton_and_time_steps_agree_between_the_solvers(element, kernel):
    material = mf.Material("1 + 0.01 * T", density=1, specific_heat=1)
    problem = mf.Problem(
        mf.box((4, 3, 3)), {"all": material}, {"xmin": mf.Convection(5, 100), "zmax": mf.Temperature(0)}
    )
    one, other = (transient.march(assemble(problem, element), 0, 1, 3, solver=s).final for s in ("iterative", "direct"))
    assert_same(one, other, 1e-7)


@pytest.mark.parametrize(
    ("element", "sizes", "most"),
    [("H8", (12, 32), 14), ("HC8/27", (10, 24), 17), ("HC20/39", (5, 10), 32), ("TC4/10", (7, 14), 26)],
)
def test_iterations_are_flat_under_refinement(element, sizes, most):
    problems = [
        yardstick(n) if element[0] == "H" else cold_box(mf.box((n,) * 3, shape=shape_for(element))) for n in sizes
    ]
    coarse, fine = (solve(problem, element, solver="iterative").statistics.iterations for problem in problems)
    assert fine <= min(most, coarse + 5)


@pytest.mark.parametrize("where", ["x > 0.5", "max(abs(x - 0.5), max(abs(y - 0.5), abs(z - 0.5))) < 0.25"])
@pytest.mark.parametrize("contrast", [1e-4, 1e4])
def test_iterations_bear_a_contrast(where, contrast):
    plain = yardstick(12)
    materials = {"all": mf.Material(1, source=1), "other": mf.Material(contrast, source=1)}
    problem = mf.Problem(plain.mesh.with_region("other", where), materials, plain.boundaries)
    base, found = (mf.solve(p, solver="iterative").statistics.iterations for p in (plain, problem))
    assert found <= 3 * base


@pytest.mark.parametrize("element", ["HC20/21", "HC8/27"])
@pytest.mark.slow
def test_auto_solves_the_thinnest_coating(element):
    assert mf.solve(coated_shaft.problem(1e-6, "refined", 8), element).statistics.solver == "iterative"
    found = coated_shaft.measure(element, "refined", 1e-6, around=8)
    assert max(found["drop error [%]"], found["q error [%]"]) < 0.5


@pytest.mark.parametrize("source", [1e-200, 1e200])
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_loads_whose_squares_leave_the_range_of_floats_are_solved(source, solver):
    peak, scaled = (mf.solve(cold_box(mf.box((3, 3, 3)), f), solver=solver).temperature_range()[1] for f in (1, source))
    assert scaled / source == pytest.approx(peak)


def test_auto_goes_by_size():
    assert [mf.solve(yardstick(n)).statistics.solver for n in (3, 8)] == ["direct", "iterative"]


def test_an_unconverged_field_is_never_returned(monkeypatch):
    monkeypatch.setattr(krylov, "_RESTART", 2)
    monkeypatch.setattr(krylov, "MAX_ITERATIONS", 2)
    with pytest.warns(UserWarning, match="did not converge.*direct solver is used"):
        assert_same(mf.solve(yardstick(4), solver="iterative"), mf.solve(yardstick(4), solver="direct"), 1e-12)
    monkeypatch.setattr("mixedfem.solvers.solver.BYTES_PER_ENTRY", 1e12)
    with pytest.raises(mf.SolveError, match="did not converge"):
        mf.solve(yardstick(4), solver="iterative")


def test_auto_gives_up_a_slow_iteration_for_the_direct_solver(monkeypatch):
    mesh = mf.box((6, 6, 6), (1, 1, 0.01), shape="pyramid", order=2)
    problem = mf.Problem(mesh, {"all": mf.Material(1, source=2)}, {"xmin": mf.Temperature(0)})
    monkeypatch.setattr(POLICY, "direct_up_to", 0)
    monkeypatch.setattr(POLICY, "tuned_multigrid_from", 0)
    assert primal.solve(problem, solver="iterative").statistics.iterations > 300
    solution = primal.solve(problem)
    assert solution.statistics.solver == "direct"
    assert solution.temperature((0.5, 0.3, 0.004)) == pytest.approx(0.75, rel=1e-7)


def test_small_problems_never_load_numba():
    script = (
        "import sys, mixedfem; from tests.models import *; mf.solve(yardstick(6)); assert 'numba' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=False).returncode == 0
