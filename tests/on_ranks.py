"""What the tests of MPI runs solve. As a program it solves all of it on PETSc, and each rank saves what it finds."""

import json
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import mixedfem as mf
import primal
import transient
from examples.perfusion import tissue
from mixedfem.mesh.generate.distortion import distorted
from mixedfem.parallel.launch import world
from studies.contact import cubes
from tests.models import TENSOR, assemble, awkward_box, busy_problem, inside, reference_block, yardstick

POINTS = np.vstack([inside(12), [[0.5, 0.5, 0.5], [0, 0, 0], [1, 0.5, 1]]])


def findings(solution):
    return {
        "temperature": [*solution.temperature(POINTS), *solution.temperature_range(), solution.mean_temperature()],
        "flux": solution.flux(POINTS).ravel().tolist(),
        "heat": [solution.heat_generated(), *map(solution.heat_in, solution.problem.mesh.boundaries)],
        "norm": solution.flux_error((0, 0, 0)),
        "unknowns": solution.statistics.unknowns,
        "iterations": solution.statistics.iterations,
    }


def hybrid(cells=(4, 3, 3), enforce=True, **capacity):
    return busy_problem(awkward_box("+", cells), enforce, **capacity)


def glowing():
    boundaries = {"xmin": mf.Flux(4e4), "xmax": mf.Radiation(0.8, 20)}
    return mf.Problem(mf.box((4, 2, 2)), {"all": mf.Material("exp(T / 300)")}, boundaries, temperature_unit="C")


def steady(problem, element):
    return lambda solver: findings(assemble(problem(), element).solve(solver=solver))


def marched(element, **options):
    def run(solver):
        system = assemble(busy_problem(awkward_box("H", (4, 3, 2)), True, density=2, specific_heat=3), element)
        first = transient.march(system, "20 + x", 0.1, solver=solver, probes={"p": POINTS[0]}, **options)
        then = transient.march(system, first.final, 0.1, 1, solver=solver)
        energy = [*first.stored_energy, *first.energy_in("xmin"), *then.stored_energy]
        return findings(first.final) | {
            "history": first.temperature("p").tolist(),
            "energy": energy,
            "time error": first.time_error.tolist(),
        }

    return run


def of_degree_3(solver):
    return findings(primal.solve(busy_problem(awkward_box("W")), degree=3, flux="balanced", solver=solver))


def undershoot(solver):
    problem = mf.Problem(
        mf.box((8, 1, 1)), {"all": mf.Material(1, density=1, specific_heat=1)}, {"xmax": mf.Temperature(1)}
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        transient.march(mf.assemble(problem), 0, 1e-5, 1, solver=solver)
    return {"warnings": [str(warning.message).partition("Use")[2] for warning in caught]}


def refused(solver):
    """The fault is in the last rank's cells alone. Afterwards the ranks are still in step."""
    problem = mf.Problem(mf.box((8, 1, 1)), {"all": mf.Material("0.95 - x")}, {"xmin": mf.Temperature(1)})
    try:
        mf.solve(problem, solver=solver)
    except mf.InputError as error:
        return {"message": [str(error)]}


def warming_tissue(solver):
    return findings(transient.march(assemble(perfused(), "H8"), 20, 600, 3, solver=solver).final)


def perfused():
    slab = tissue()
    cube = mf.box((6, 2, 2))
    return mf.Problem(
        cube, {"all": mf.Material(500, density=1e3, specific_heat=4e3)}, slab.boundaries, terms=slab.terms
    )


def estimated(solver):
    solution = assemble(hybrid(), "H8+W6+P5+T4").solve(solver=solver)
    return {"flux": findings(solution.recovered("balanced"))["flux"], "error": solution.error_estimate().cells.tolist()}


def thin_plate():
    mesh = mf.box((10, 10, 10), (1, 1, 0.01))
    return mf.Problem(mesh, {"all": mf.Material(1, source=1)}, {"xmin": mf.Temperature(0)})


def thin_and_stabilised(solver):
    mesh = mf.box((6, 4, 3), (1, 1, 0.01)).with_region("foil", "z > 0.007")
    materials = {"all": mf.Material(1, source="y"), "foil": mf.Material(100)}
    solution = mf.solve(mf.Problem(mesh, materials, {"xmin": mf.Temperature(0)}), stabilised=True, solver=solver)
    return {"flux": solution.flux(POINTS / [1, 1, 101]).ravel().tolist(), "error": solution.error_estimate().relative}


def adapted(solver):
    problem = busy_problem(awkward_box("T", (2, 2, 2)))
    with warnings.catch_warnings(action="ignore"):
        solution = mf.adapt(problem, lambda own: assemble(own, "T4").solve(solver=solver), max_unknowns=150)
    return findings(solution)


def assembled(element):
    def run(solver):
        mesh = cubes(4, 3).with_region("top", "x < 1 and z > 0.5")
        capacity = {"density": 1, "specific_heat": 2}
        materials = {"all": mf.Material("2 + T / 9", **capacity), "top": mf.Material(7, power=5, **capacity)}
        contacts = {("a", "b"): mf.Contact("3 + y"), ("top", "a"): mf.Contact(9)}
        problem = mf.Problem(mesh, materials, {"a_xmin": mf.Power(3), "b_xmax": mf.Temperature(0)}, contacts=contacts)
        solution = assemble(problem, element).solve(solver=solver)
        flows = [solution.heat_between("top", "all"), solution.heat_between("top", "b")]
        error = solution.error_estimate().relative
        return {
            "flows": flows,
            "extremes": [*solution.temperature_range("b"), *solution.extreme_points()[1]],
            "error": error,
        }

    return run


def between_materials(solver):
    system = assemble(hybrid(enforce=False, density=2, specific_heat=3), "H8+W6+P5+T4")
    history = transient.march(system, 20, 0.1, 2, solver=solver)
    return {
        "flows": history.heat_between("insert", "all").tolist(),
        "mean": history.mean_temperature("insert").tolist(),
    }


def ends_of(*intervals):
    return [number for interval in intervals for number in (interval.low, interval.high, interval.guaranteed + 0.0)]


def bounded(element):
    def run(solver):
        mesh = awkward_box(element, (4, 4, 2), order=1).with_region("insert", "y > 0.5")
        materials = {"all": mf.Material(TENSOR, source="10 * x"), "insert": mf.Material(40, power=3)}
        faces = {"xmin": mf.Temperature("20 + 5 * y**2"), "xmax": mf.Convection(7, 3), "ymax": mf.Flux("30 * z")}
        bounds = assemble(mf.Problem(mesh, materials, faces), element).solve(solver=solver).bounds()
        guaranteed = bounds.mean_temperature("insert"), bounds.heat_in("xmin"), bounds.heat_between("insert", "all")
        estimated = bounds.temperature(POINTS[0]), bounds.highest_temperature("insert")
        return {"intervals": ends_of(*guaranteed, *estimated), "shares": [*guaranteed[0].cells, bounds.energy_error()]}

    return run


def bounded_contact(solver):
    problem = reference_block(4)
    joined = mf.Problem(problem.mesh, problem.materials, problem.boundaries, contacts={("chip", "all"): mf.Contact(9)})
    bounds = assemble(joined, "T10").solve(solver=solver).bounds()
    return {"intervals": ends_of(bounds.mean_temperature("chip"), bounds.heat_between("chip", "all"))}


def adapted_for_a_goal(solver):
    levels = []
    goal = {"goal": lambda bounds: bounds.mean_temperature("chip"), "within": 0.08}
    mesh = distorted(reference_block(4).mesh, 0.1)  # no two cells tie for refinement
    solve = partial(primal.solve, solver=solver)
    mf.adapt(reference_block(4).on(mesh), solve, on_step=levels.append, **goal)
    return {"intervals": ends_of(*(level.interval for level in levels))}


CASES = {
    "bounds": bounded("H8+W6+P5+T4"),
    "bounds, mixed": bounded("HC8/27"),
    "bounds, contact": bounded_contact,
    "goal": adapted_for_a_goal,
    "contacts": assembled("HC8/27+TC4/10"),
    "contacts, primal": assembled("H8+T4"),
    "between materials": between_materials,
    "yardstick": steady(lambda: yardstick(12), "HC8/27"),
    "yardstick, primal": steady(lambda: yardstick(12), "H8"),
    "refused": refused,
    "thin": lambda solver: {"temperature": mf.solve(thin_plate(), solver=solver).temperature_range()},
    "hybrid": steady(hybrid, None),
    "cubic flux": steady(lambda: busy_problem(awkward_box("H", (3, 2, 2)), True), "HC20/39"),
    "recovered": lambda solver: findings(
        assemble(hybrid(), "H20+W15+P13+T10").solve(solver=solver).recovered("projected")
    ),
    "newton": steady(glowing, "HC8/27"),
    "newton, primal": steady(glowing, "H20"),
    "transient": marched("HC8/27", steps=3, scheme="crank-nicolson"),
    "adaptive, primal": marched("H8", steps=2, tolerance=0.05, flux="averaged"),
    "balanced": estimated,
    "balanced, in time": marched("H8", steps=2, flux="balanced"),
    "stabilised": steady(hybrid, "HC8/8+WC6/6+PC5/5+TC4/4 stabilised"),
    "stabilised, thin": thin_and_stabilised,
    "stabilised, newton": steady(glowing, "HC8/8 stabilised"),
    "stabilised, in time": marched("HC8/8 stabilised", steps=2, scheme="crank-nicolson"),
    "dual": steady(lambda: busy_problem(awkward_box("T")), "RT1"),
    "dual, in time": marched("RT1", steps=2),
    "degree 3": of_degree_3,
    "adapted": adapted,
    "undershoot": undershoot,
    "own term": steady(perfused, "HC8/27"),
    "own term, in time": warming_tissue,
}


def everything(solver):
    with warnings.catch_warnings(action="ignore"):
        return {name: case(solver) for name, case in CASES.items()}


if __name__ == "__main__":
    Path(sys.argv[1], f"{world().rank}.json").write_text(json.dumps(everything("petsc")))
