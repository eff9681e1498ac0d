import re
import warnings
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.linalg

import mixedfem as mf
import transient
from mixedfem.solvers import direct
from tests.models import GRADIENT, TENSOR, assemble, assert_same, awkward_box, busy_problem, inside, linear

SCHEMES = ["backward-euler", "crank-nicolson", "galerkin", "sdirk2"]
UNIT = {"density": 1, "specific_heat": 1}
quietly = pytest.mark.filterwarnings("ignore:at t = ")


def bar(element, boundaries, n=10, **material):
    mesh = mf.box((n, 1, 1), (1, 0.1, 0.1))
    return assemble(
        mf.Problem(mesh, {"all": mf.Material(**{"conductivity": 1} | UNIT | material)}, boundaries), element
    )


@quietly
@pytest.mark.parametrize("element", ["H8", "HC8/27"])
@pytest.mark.parametrize(("scheme", "order"), list(zip(SCHEMES, [1, 2, 1, 2], strict=True)))
def test_each_scheme_keeps_its_order_after_a_shock(element, scheme, order):
    """The reference is the matrix exponential of the blocks."""
    system = bar(element, {"xmin": mf.Temperature(1)}, n=3)
    conductance = system.C.toarray()
    if "/" in element:
        conductance = system.B @ np.linalg.solve(system.A.toarray(), system.B.T.toarray())
    free = system.problem.mesh.points[:, 0] > 0
    capacity = system.S.toarray()[free]
    start = np.linalg.solve(capacity[:, free], -capacity.sum(axis=1))
    exact = 1 + scipy.linalg.expm(-0.4 * np.linalg.solve(capacity[:, free], conductance[free][:, free])) @ start
    finals = [transient.march(system, 0, 0.4, steps, scheme=scheme).final for steps in (32, 64)]
    errors = [np.abs(final.temperature(system.problem.mesh.points[free]) - exact).max() for final in finals]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("element", ["H8", "HC8/27", "T10", "WC6/18"])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.slow
def test_a_field_linear_in_space_and_time_is_exact(element, scheme):
    mesh = awkward_box(element, (2, 2, 2))
    material = mf.Material(TENSOR, density=2, specific_heat=3, source=6 * 4)
    faces = dict.fromkeys(mesh.boundaries, mf.Temperature(lambda x, y, z, t: linear(x, y, z) + 4 * t))
    system = assemble(mf.Problem(mesh, {"all": material}, faces), element)
    history = transient.march(system, linear, 1.5, 3, scheme=scheme, probes={"p": (0.3, 0.4, 0.6)})
    assert history.times == pytest.approx([0, 0.5, 1, 1.5])
    assert history.temperature("p") == pytest.approx(linear(0.3, 0.4, 0.6) + 4 * history.times, rel=1e-10)
    assert history.flux("p") == pytest.approx(np.tile(-TENSOR @ GRADIENT, (4, 1)), rel=1e-9)  # at t = 0 too
    assert history.stored_energy == pytest.approx(24 * history.times)
    assert history.heat_in("xmax")[1:] == pytest.approx((TENSOR @ GRADIENT)[0])


@quietly
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("element", ["H20", "HC8/27"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_energy_balances_at_every_step(scheme, element, solver):
    problem = busy_problem(awkward_box(element), enforce=True, density=3, specific_heat="5 + x")
    varying = {"xmax": mf.Convection("7 + t", "3 * cos(t)"), "ymin": mf.Flux("20 * t")}
    problem = mf.Problem(problem.mesh, problem.materials, problem.boundaries | varying)
    history = transient.march(assemble(problem, element), "10 * x", 2, 5, scheme=scheme, solver=solver)
    supplied = sum(history.energy_in(name) for name in problem.mesh.boundaries) + history.energy_generated
    assert np.diff(history.stored_energy) == pytest.approx(np.diff(supplied), rel=1e-9)


@quietly
def test_stored_energy_is_capacity_times_the_rise():
    history = transient.march(bar("HC8/27", {"xmin": mf.Flux(50)}, density=4), 7, 2, 10)
    assert history.stored_energy[-1] == pytest.approx(50 * 0.01 * 2)
    assert history.final.mean_temperature() == pytest.approx(7 + 1 / (4 * 0.01))


@quietly
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_linear_problem_is_factorised_once(scheme, monkeypatch):
    calls, splu = [], direct.splu
    monkeypatch.setattr(direct, "splu", lambda *args, **options: calls.append(1) or splu(*args, **options))
    system = bar("HC8/27", {"xmin": mf.Temperature("1 + sin(t)"), "xmax": mf.Convection(2, "t")}, source="t * x")
    transient.march(system, 0, 0.7, 7, scheme=scheme)
    assert len(calls) == 1


@pytest.mark.parametrize("element", ["H8", "HC8/27"])
def test_steps_follow_the_tolerance(element):
    system = bar(element, {}, n=1, source="10 * cos(10 * t)")
    runs = [transient.march(system, 0, 1, tolerance=each, probes={"p": (0, 0, 0)}) for each in (1e-2, 1e-3)]
    for history, tolerance in zip(runs, (1e-2, 1e-3), strict=True):
        assert history.times[-1] == 1
        assert np.abs(history.temperature("p") - np.sin(10 * history.times)).max() < 2 * tolerance
    assert 2 < len(runs[1].times) / len(runs[0].times) < 4.5


@quietly
def test_steps_shrink_at_a_switch_and_grow_after_it():
    history = transient.march(bar("HC8/27", {"xmin": mf.Temperature("where(t < 3.1, 0, 1)")}), 0, 10, scheme="sdirk2")
    lengths = np.diff(history.times)
    assert history.times[np.argmin(lengths)] == pytest.approx(3.1, abs=0.01)
    assert lengths.max() == pytest.approx(0.5) and len(lengths) < 200
    assert history.final.temperature(inside() * [1, 0.1, 0.1]) == pytest.approx(1, abs=1e-4)


def test_a_run_may_start_from_a_steady_state():
    system = mf.assemble(busy_problem(mf.box((2, 2, 2)), **UNIT))
    steady = system.solve()
    for initial in ("steady", steady):
        assert_same(transient.march(system, initial, 1, 2).final, steady, 1e-9)
    finer = mf.assemble(busy_problem(mf.box((4, 4, 4)), **UNIT))
    start = transient.march(finer, steady, 1e3, 1, probes={"p": (0.3, 0.2, 0.9)}).temperature("p")[0]
    assert start == pytest.approx(steady.temperature((0.3, 0.2, 0.9)))


@pytest.mark.parametrize("element", ["H8", "HC8/9", "HC8/27", "H20", "HC20/39"])
@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
def test_undershoot_warns_and_its_advice_works(element, scheme):
    shock = {"xmin": mf.Temperature(1)}
    with pytest.warns(UserWarning, match="undershoots") as caught:
        history = transient.march(bar(element, shock), 0, 1e-4, 1, scheme=scheme)
    if element in ("H8", "HC8/27") and scheme == "backward-euler":
        assert history.final.temperature_range()[0] == pytest.approx(-0.25, abs=0.015)
    step, size = map(
        float, re.search(r"steps of (\S+) s or more, or cells there of (\S+)", str(caught[0].message)).groups()
    )
    transient.march(bar(element, shock), 0, 3 * step, 3)
    transient.march(bar(element, shock, n=int(1 / size) + 1), 0, 1e-4, 1)


def test_heating_is_not_mistaken_for_overshoot():
    with warnings.catch_warnings(action="error"):
        history = transient.march(bar("HC8/27", {"xmin": mf.Temperature(0)}, source=100), 0, 1, 10)
    assert history.final.temperature_range()[1] > 40


def test_an_interrupted_series_is_readable(tmp_path):
    def interrupt(solution):
        if solution.time > 0.25:
            raise KeyboardInterrupt

    system, path = bar("HC8/27", {"xmin": mf.Temperature(1)}), tmp_path / "bar.pvd"
    with pytest.raises(KeyboardInterrupt) as stopped:
        transient.march(system, 0, 1, 10, series=path, on_step=interrupt)
    entries = list(ElementTree.parse(path).iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == stopped.value.history.times.tolist()
    assert len(entries) == 4 and all(ElementTree.parse(tmp_path / entry.get("file")) for entry in entries)

    transient.march(system, 0, 1, 10, series=path, every=7)
    times = [float(entry.get("timestep")) for entry in ElementTree.parse(path).iter("DataSet")]
    assert times == pytest.approx([0, 0.7, 1]) and len(list((tmp_path / "bar_steps").iterdir())) == 3
    assert all(a < b for a, b in pairwise(times))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be a positive whole"),
        ({"steps": 2.5}, "steps must be a positive whole"),
        ({"steps": None, "scheme": "galerkin"}, "give the number of steps"),
        ({"end": -1}, "end must be a positive"),
        ({"end": float("nan")}, "end must be a positive"),
        ({"scheme": "crank-nicholson"}, "did you mean 'crank-nicolson'"),
        ({"scheme": "galerkin", "tolerance": 1e-3}, "alone takes a tolerance"),
        ({"theta": 0.2}, "from 0.5 to 1"),
        ({"scheme": "galerkin", "theta": 0.6}, "go together"),
        ({"initial": "1 / x"}, "initial: the temperature is inf"),
        ({"probes": {"far": (9, 0, 0)}}, "probe 'far': point .* is outside"),
        ({"probes": {"flat": (0, 0)}}, "probe 'flat'"),
        ({"series": "a.vtu"}, "time series format"),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, message):
    with pytest.raises(mf.InputError, match=message):
        transient.march(bar("H8", {}), **{"initial": 0, "end": 1, "steps": 2} | options)


def test_a_missing_capacity_is_refused():
    with pytest.raises(mf.InputError, match="material 'all': specific_heat must be given"):
        transient.march(bar("H8", {}, specific_heat=None), 0, 1, 2)
