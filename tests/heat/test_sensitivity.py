import math
from functools import partial

import numpy as np
import pytest

import mixedfem as mf
import primal
from mixedfem.runtime.policy import POLICY
from mixedfem.solvers import solver
from primal.recovery import FLUXES
from tests.models import assemble, shape_for

PARAMETERS = {"k": 3.0, "shear": 0.4, "source": 20.0, "hot": 50.0, "h": 6.0, "inward": 30.0, "bend": 0.1}


def system(element, nonlinear, k, shear, source, hot, h, inward, bend):
    box = mf.box((2, 2, 2), shape=shape_for(element)).with_region("insert", "y > 0.5")
    mesh = box.mapped(lambda x, y, z: (x * (1 + bend * z), y + bend * x * x, z))
    materials = {
        "all": mf.Material([[k, shear, 0], [shear, 2, 0], [0, 0, 1]], source=lambda x: source * x),
        "insert": mf.Material((lambda T: k + shear * T / 10) if nonlinear else 5 * k),
    }
    boundaries = {
        "xmin": mf.Temperature(lambda y: hot * (1 + y)),
        "xmax": [mf.Convection(h, hot / 5), *[mf.Radiation(shear, 20)] * nonlinear],
        "ymax": mf.Flux(inward, enforce=True),
    }
    return assemble(mf.Problem(mesh, materials, boundaries, temperature_unit="C"), element)


def results(solution, bend):
    on_the_moving_face = solution.temperature((1 + 0.3 * bend, 0.3, 0.3))
    inside = [solution.temperature((0.3, 0.4, 0.63)), solution.flux((0.3, 0.4, 0.63))[0], solution.mean_temperature()]
    return np.array([*inside, on_the_moving_face, solution.heat_in("xmin"), solution.mean_temperature("xmax")])


@pytest.mark.parametrize(
    ("element", "nonlinear"),
    [("H8", False), ("T10", True), ("HC8/27", True), ("HC20/39", False), ("HC8/27+WC6/18+PC5/14+TC4/10", False)],
)
@pytest.mark.slow
def test_derivatives_agree_with_central_differences(element, nonlinear):
    build = partial(system, element, nonlinear)
    for name, found in mf.sensitivities(build, PARAMETERS, results).items():
        step = 1e-4 * PARAMETERS[name]
        sides = [PARAMETERS | {name: PARAMETERS[name] + change} for change in (step, -step)]
        ahead, behind = (results(build(**side).solve(), side["bend"]) for side in sides)
        assert found == pytest.approx((ahead - behind) / (2 * step), rel=1e-6), name


@pytest.mark.parametrize("options", [{"step": 1e-10}, {"step": 1e-30}, {"solver": "iterative", "tolerance": 1e-13}])
def test_neither_the_step_nor_the_solver_matters(options, monkeypatch):
    build = partial(system, "HC8/27", False)
    usual = mf.sensitivities(build, PARAMETERS, results)
    monkeypatch.setattr(POLICY, "large_from", 0 if "solver" in options else 1e9)
    for name, found in mf.sensitivities(build, PARAMETERS, results, **options).items():
        assert found == pytest.approx(usual[name], rel=1e-9)


def test_one_factorisation_serves_all_parameters(monkeypatch):
    made, factorise = [], solver.Factorisation
    monkeypatch.setattr(solver, "Factorisation", lambda *arguments: made.append(1) or factorise(*arguments))
    assert len(mf.sensitivities(partial(system, "HC8/27", False), PARAMETERS, results)) == 7
    assert len(made) == 1


def bar(k):
    ends = {"xmin": mf.Temperature(1), "xmax": mf.Temperature(0)}
    return mf.assemble(mf.Problem(mf.box((2, 1, 1)), {"all": mf.Material(k)}, ends))


def test_a_lost_imaginary_part_is_not_a_zero_derivative():
    def heat(solution):
        return solution.heat_in("xmin")

    assert mf.sensitivities(lambda p: bar(np.sqrt(p)), {"p": 4}, heat) == pytest.approx({"p": 0.25})
    for lossy in (math.sqrt, float, lambda p: np.array(p).astype(float)):
        with pytest.raises(mf.InputError, match=r"parameter 'p'.*complex"):
            mf.sensitivities(lambda p, lossy=lossy: bar(lossy(p)), {"p": 4}, heat)
    with pytest.warns(UserWarning, match="complex step in 'p' is lost"):
        assert mf.sensitivities(lambda p: bar(abs(p) + p), {"p": 4}, heat) == pytest.approx({"p": 2})
    with pytest.warns(UserWarning, match="nothing depends on the parameter 'p'"):
        mf.sensitivities(lambda p: bar(3), {"p": 4}, heat)


def heated_bar(element, k, length):
    mesh = mf.box((2, 2, 1)).mapped(lambda x, y, z: (length * x, y, z))
    inner = mesh.topology.inner_faces()[0]
    mesh = mesh.with_faces({"cut": inner[np.isclose(mesh.face_centres(inner)[:, 1], 0.5)]})
    mesh = mesh.with_region("corner", lambda x, y: (x < length.real / 2) & (y < 0.5))
    ends = {"xmin": mf.Temperature("1 + y"), "xmax": mf.Flux(100)}
    return assemble(mf.Problem(mesh, {"all": mf.Material(k, source=3)}, ends), element)


MEMBERS = {
    "temperature": lambda s: s.temperature((0.3, 0.3, 0.3)),
    "flux": lambda s: s.flux((0.3, 0.3, 0.3))[:2],
    "heat_in": lambda s: [s.heat_in("xmin"), s.heat_in()],
    "heat_between": lambda s: s.heat_between("corner", "all"),
    "heat_through": lambda s: s.heat_through("cut"),
    "heat_generated": lambda s: s.heat_generated() + s.mean_temperature(),
    "mean_temperature": lambda s: [s.mean_temperature(), s.mean_temperature("ymax")],
    "temperature_range": lambda s: s.temperature_range(),
    "temperature_error": lambda s: [s.temperature_error(0), s.temperature_error("1 + x", relative=True)],
    "flux_error": lambda s: [s.flux_error((0, 0, 0)), s.flux_error((1, "y", 0), relative=True)],
    "recovered": lambda s: [
        (s.recovered(how) if hasattr(s, "recovered") else s).flux((0.3, 0.3, 0.3))[0] for how in FLUXES
    ],
}


@pytest.mark.parametrize("element", ["HC8/27", "H20"])
@pytest.mark.parametrize("member", MEMBERS)
def test_every_member_of_a_solution_agrees_with_a_finite_difference(member, element):
    build, result, at = partial(heated_bar, element), MEMBERS[member], {"k": 2.0, "length": 1.5}
    for name, found in mf.sensitivities(build, at, result).items():
        values = [result(build(**at | {name: at[name] + h}).solve()) for h in (-0.01, -0.005, 0.005, 0.01)]
        assert found == pytest.approx(np.dot([1, -8, 8, -1], values) / 0.06, rel=1e-6, abs=1e-6), name


def test_no_numerical_member_of_a_solution_is_left_untested():
    public = {name for name in dir(primal.PrimalSolution) if not name.startswith("_")}
    others = {"error_estimate", "bounds", "extreme_points", "mesh", "plot", "to_pyvista", "vector", "write"}
    assert public - others == set(MEMBERS)


def test_the_highest_temperature_and_a_norm_have_derivatives():
    def heated(k):
        ends = {"xmin": mf.Temperature(0), "xmax": mf.Flux(100)}
        return mf.assemble(mf.Problem(mf.box((2, 1, 1)), {"all": mf.Material(k)}, ends))

    found = mf.sensitivities(heated, {"k": 2}, lambda s: [s.temperature_range()[1], s.temperature_error(0)])
    assert found["k"] == pytest.approx([-25, -25 / np.sqrt(3)])
    with pytest.warns(UserWarning, match="complex step in 'k' is lost"):
        assert mf.sensitivities(bar, {"k": 2}, lambda s: np.linalg.norm(s.flux((0, 0, 0))))["k"] == pytest.approx(1)


def test_the_moving_edge_of_a_load_is_reported():
    def heated(length):
        mesh = mf.box((4, 1, 1)).mapped(lambda x, y, z: (length * x, y, z))
        material = mf.Material(1, source="where(x < 0.4, 1e3, 0)")
        return mf.assemble(mf.Problem(mesh, {"all": material}, {"xmin": mf.Temperature(0)}))

    with pytest.warns(UserWarning, match="seems to move the sharp edge"):  # the true derivative is 0
        mf.sensitivities(heated, {"length": 1}, lambda solution: solution.heat_generated())


def five_parameters(element, nonlinear):
    def system(k, source, h, held, length):
        mesh = mf.box((4, 2, 2)).with_region("core", "x > 0.5").mapped(lambda x, y, z: (length * x, y, z))
        conductivity = (lambda T: k + T / 9) if nonlinear else k
        materials = {"all": mf.Material(conductivity), "core": mf.Material(3, source=source)}
        faces = {"xmin": mf.Temperature(held), "zmax": mf.Convection(h, 1)}
        return assemble(mf.Problem(mesh, materials, faces), element)

    return system, {"k": 2, "source": 5, "h": 4, "held": 3, "length": 1.5}


@pytest.mark.parametrize(("element", "nonlinear"), [("H8", False), ("H8", True), ("HC8/27", False)])
def test_few_results_of_many_parameters_take_adjoint_solves(element, nonlinear, monkeypatch):
    def result(solution, length):
        flow = solution.heat_in("xmin") if nonlinear else solution.heat_between("core", "all")
        rise = solution.mean_temperature("core") - solution.temperature((0.3 * length, 0.2, 0.6))
        return np.array([rise / flow, solution.heat_in("zmax")])

    def by_forward_solves(solution, length):
        _ = solution.statistics  # no functional, so the adjoint is not used
        return result(solution, length)

    solves = []
    solved = solver.LinearSolver.__call__
    monkeypatch.setattr(
        solver.LinearSolver, "__call__", lambda *given, **more: solves.append(1) or solved(*given, **more)
    )
    system, parameters = five_parameters(element, nonlinear)
    found = mf.sensitivities(system, parameters, result, solver="iterative")
    n_adjoint = len(solves)
    expected = mf.sensitivities(system, parameters, by_forward_solves, solver="iterative")
    assert np.array(list(found.values())) == pytest.approx(np.array(list(expected.values())), abs=1e-7)
    assert len(solves) - 2 * n_adjoint == 2 * len(parameters) - 4
