import numpy as np
import pytest

import mixedfem as mf
import transient
from primal import elasticity as el
from primal.elements import ELEMENTS
from tests.models import NORMALS, awkward_box, inside

YOUNG, POISSON, EXPANSION = 200.0, 0.3, 1e-3
STEEL = {"all": el.Material(YOUNG, POISSON, expansion=EXPANSION, density=8)}
CLAMP = el.Displacement(x=0, y=0, z=0)
ROLLERS = dict.fromkeys(("xmin", "ymin", "zmin"), el.Symmetry())
GRADIENT = np.array([[3.0, 1, -2], [0.5, -1, 4], [2, -3, 1.5]]) / 100


def voigt(tensor):
    return tensor[[0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]]


@pytest.mark.parametrize("element", ELEMENTS)
def test_the_patch_test_is_exact(element):
    strain = (GRADIENT + GRADIENT.T) / 2
    stress = YOUNG / (1 + POISSON) * (strain + POISSON / (1 - 2 * POISSON) * np.trace(strain) * np.eye(3))
    boundaries = {name: el.Traction(stress @ normal) for name, normal in NORMALS.items()}
    moves = {axis: "{}*x + {}*y + {}*z".format(*row) for axis, row in zip("xyz", GRADIENT, strict=True)}
    boundaries["xmin"] = el.Displacement(**moves)
    solution, points = el.solve(el.Problem(awkward_box(element), STEEL, boundaries), element), inside()
    assert solution.displacement(points) == pytest.approx(points @ GRADIENT.T, abs=1e-11)
    for recovery in ("raw", "averaged", "projected"):
        assert solution.recovered(recovery).stress(points) == pytest.approx(np.tile(voigt(stress), (40, 1)), abs=1e-8)
    assert solution.reaction("xmin") == pytest.approx(-stress[0])
    assert solution.strain_energy() == pytest.approx(np.sum(stress * strain) / 2)
    deviator = stress - np.trace(stress) / 3 * np.eye(3)
    assert solution.largest_von_mises() == pytest.approx(np.sqrt(1.5 * np.sum(deviator**2)))


@pytest.mark.parametrize("element", ELEMENTS)
def test_a_free_curved_body_has_six_zero_eigenvalues(element):
    mesh = awkward_box(element, (1, 1, 1), order=2).mapped(lambda x, y, z: (x + 0.1 * y**2, y, z + 0.1 * x**2))
    values = np.linalg.eigvalsh(el.assemble(el.Problem(mesh, STEEL), element).K.toarray())
    assert np.sum(np.abs(values) < 1e-10 * values[-1]) == 6 and values[6] > 0


@pytest.mark.parametrize("element", ELEMENTS)
def test_free_expansion_makes_no_stress(element):
    problem = el.Problem(awkward_box(element), STEEL, ROLLERS, temperature=70, reference_temperature=20)
    solution = el.solve(problem, element)
    assert solution.displacement(inside()) == pytest.approx(50 * EXPANSION * inside())
    assert solution.largest_von_mises() < 1e-10 * YOUNG


def test_a_linear_temperature_from_another_mesh_makes_no_stress():
    ends = {"xmin": mf.Temperature(0), "xmax": mf.Temperature(100)}
    heat = mf.solve(mf.Problem(mf.box((3, 1, 1), shape="tetrahedron"), {"all": mf.Material(1)}, ends))
    held = {"ymin": el.Symmetry(), "zmin": el.Symmetry(), "xmin": el.Displacement(x=0, where="y + z == 0")}
    solution = el.solve(el.Problem(mf.box((2, 2, 2)), STEEL, held, temperature=heat, reference_temperature=0), "H20")
    assert solution.largest_von_mises() < 1e-9 * YOUNG
    assert solution.displacement((1, 1, 0)) == pytest.approx([0, 100 * EXPANSION, 0], abs=1e-12)


@pytest.mark.parametrize(("element", "temperature"), [("H8", "100 * x"), ("H20", "100 * x**2")])
def test_stress_does_not_swing_within_a_cell(element, temperature):
    """A bar between walls, which expands along its length alone, has one stress throughout."""
    material = el.Material(YOUNG, 0, expansion=(EXPANSION, 0, 0))
    walls = ROLLERS | {"xmax": el.Symmetry()}
    problem = el.Problem(mf.box((3, 1, 1)), {"all": material}, walls, temperature=temperature, reference_temperature=0)
    mean = 50 if element == "H8" else 100 / 3
    assert el.solve(problem, element, stress="raw").stress(inside())[:, 0] == pytest.approx(-YOUNG * EXPANSION * mean)


def test_stress_jumps_between_materials():
    mesh = mf.box((2, 2, 2)).with_region("soft", "y > 0.5")
    materials = {"all": el.Material(200, 0), "soft": el.Material(10, 0)}
    solution = el.solve(el.Problem(mesh, materials, ROLLERS | {"xmax": el.Displacement(x=0.01)}))
    assert solution.stress([(0.5, 0.4999, 0.5), (0.5, 0.5001, 0.5)])[:, 0] == pytest.approx([2, 0.1])
    assert solution.reaction("xmax") == pytest.approx([1.05, 0, 0])
    assert solution.reaction([(1, 0, 0), (1, 0.1, 0.1)])[:, 0] == pytest.approx([2 / 16, 0])


def test_orthotropic_constants_act_on_their_own_axes():
    material = el.Material((100, 50, 20), (0.3, 0.2, 0.1), shear=(7, 11, 13))
    pulled = el.solve(el.Problem(mf.box((1, 1, 1)), {"all": material}, ROLLERS | {"xmax": el.Pressure(-1)}))
    assert pulled.displacement((1, 1, 1)) == pytest.approx([0.01, -0.003, -0.001])
    sheared = dict.fromkeys(NORMALS, el.Displacement(x="y", y="2 * z", z="3 * x"))
    for given in (material, el.Material(stiffness=np.diag([1, 2, 3, 7, 11, 13]))):
        solution = el.solve(el.Problem(mf.box((2, 2, 2)), {"all": given}, sheared))
        assert solution.stress((0.3, 0.4, 0.5)) == pytest.approx([0, 0, 0, 7, 22, 39], abs=1e-9)


@pytest.mark.parametrize("size", [1e-6, 1e3])
def test_a_column_under_its_weight_on_skew_planes_is_exact(size):
    turn = np.linalg.qr(np.random.default_rng(1).standard_normal((3, 3)))[0]
    mesh = mf.box((2, 2, 2)).mapped(lambda *x: size * turn @ np.array(x))
    material = el.Material(YOUNG, 0, body_force=-5 * turn[:, 2])
    solution = el.solve(el.Problem(mesh, {"all": material}, ROLLERS), "H20")
    sinks = solution.displacement(size * turn @ [0.3, 0.6, 1])
    assert sinks / size**2 == pytest.approx(-2.5 / YOUNG * turn[:, 2], abs=1e-10)
    assert solution.reaction("zmin") / size**3 == pytest.approx(5 * turn[:, 2])


@pytest.mark.parametrize(("element", "cells", "most"), [("H8", 12, 40), ("T10", 4, 90)])
def test_multigrid_agrees_with_the_direct_solver(element, cells, most):
    mesh = awkward_box(element, (cells,) * 3)
    system = el.assemble(el.Problem(mesh, STEEL, {"xmin": CLAMP, "zmax": el.Pressure("x")}), element)
    direct, iterative = (system.solve(solver=solver) for solver in ("direct", "iterative"))
    assert iterative.displacement(inside()) == pytest.approx(direct.displacement(inside()), abs=1e-9)
    assert iterative.statistics.solver == "iterative" and iterative.statistics.iterations <= most


def rod(cells, ends):
    """It can move along x alone, at a wave speed of 5."""
    sides = dict.fromkeys(("ymin", "ymax", "zmin", "zmax"), el.Symmetry())
    material = el.Material(YOUNG, 0, density=8)
    return el.assemble(el.Problem(mf.box((cells, 1, 1), (1, 0.02, 0.02)), {"all": material}, sides | ends), "H20")


@pytest.mark.parametrize(("cells", "solver"), [(20, "auto"), (50, "direct"), (50, "iterative")])
@pytest.mark.parametrize(("ends", "waves"), [({"xmin": CLAMP}, [1, 3, 5]), ({}, [0, 2, 4])])
def test_a_rod_has_its_known_frequencies(cells, solver, ends, waves):
    modes = rod(cells, ends).modes(3, solver=solver)
    assert [mode.frequency for mode in modes] == pytest.approx(5 / 4 * np.array(waves), rel=1e-4)
    assert abs(modes[1].displacement((1, 0, 0))[0]) == pytest.approx((2 / (8 * 0.02**2)) ** 0.5, rel=1e-3)


def test_newmark_conserves_energy_and_is_of_second_order():
    system, errors = rod(12, {"xmin": CLAMP}), []
    for steps in (20, 40):
        start = ("sin(pi * x / 2)", 0, 0)
        motion = transient.vibrate(system, 0.8, steps, displacement=start, probes={"end": (1, 0, 0)})
        energy = motion.kinetic_energy + motion.strain_energy
        assert energy == pytest.approx(YOUNG * 0.02**2 * np.pi**2 / 16, rel=1e-5) and np.ptp(energy) < 1e-10 * energy[0]
        errors.append(np.abs(motion.displacement("end")[:, 0] - np.cos(2.5 * np.pi * motion.times)).max())
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)
    damped = transient.vibrate(system, 0.8, 20, displacement=start, gamma=0.7)
    assert damped.kinetic_energy[-1] + damped.strain_energy[-1] < 0.8 * energy[0]


def test_a_moving_support_exerts_the_force_that_accelerates_the_body():
    mesh, material = mf.box((2, 1, 1)), el.Material(YOUNG, 0, density=8)
    system = el.assemble(el.Problem(mesh, {"all": material}, {"xmin": el.Displacement(x="t**2", y=0, z=0)}), "H20")
    lag = (f"-16 / {YOUNG} * (x - x**2 / 2)", 0, 0)
    final = transient.vibrate(system, 2, 5, displacement=lag).final
    assert final.displacement((1, 0.5, 0.5))[0] == pytest.approx(4 - 8 / YOUNG)
    assert final.reaction("xmin") == pytest.approx([16, 0, 0], abs=1e-6)


BOX = mf.box((2, 2, 2))
REFUSALS = {
    "free to move along x, y, z, and to rotate about x, y, z": lambda: el.solve(el.Problem(BOX, STEEL)),
    "free to move along x, y, and to rotate about z": lambda: el.solve(el.Problem(BOX, STEEL, {"zmin": el.Symmetry()})),
    "free to rotate about y:": lambda: el.solve(
        el.Problem(BOX, STEEL, {"xmin": el.Displacement(x=0, y=0, z=0, where="z == 1")})
    ),
    "not positive definite: poisson must be between": lambda: el.Material(1, 0.5),
    "not positive definite$": lambda: el.Material((1, 1, 1), (0.9, 0.9, 0.9), shear=(1, 1, 1)),
    "material 'all': .* not positive definite at": lambda: el.solve(
        el.Problem(BOX, {"all": el.Material(1, "x")}, ROLLERS)
    ),
    "not symmetric": lambda: el.Material(stiffness=np.eye(6) + np.eye(6, k=1) / 9),
    "needs the reference_temperature": lambda: el.Problem(BOX, STEEL, temperature=1),
    "'xmin' and 'ymin' ask for different": lambda: el.solve(
        el.Problem(BOX, STEEL, {"xmin": CLAMP, "ymin": el.Displacement(z=1)})
    ),
    "density must be given": lambda: el.assemble(el.Problem(BOX, {"all": el.Material(1, 0)})).modes(),
    "1/2 ≤ gamma": lambda: transient.vibrate(el.assemble(el.Problem(BOX, STEEL)), 1, 1, gamma=0.4),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(mf.InputError, match=message):
        REFUSALS[message]()


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_planes_of_symmetry_may_be_slanted(solver):
    cos, sin = np.cos(0.5), np.sin(0.5)
    mesh = mf.box((5, 5, 5)).mapped(lambda x, y, z: (cos * x - sin * y, sin * x + cos * y, z))
    loads = dict.fromkeys(("xmin", "ymin", "zmin"), el.Symmetry()) | {"zmax": el.Pressure(1)}
    solution = el.solve(el.Problem(mesh, {"all": el.Material(1, 0.3)}, loads), solver=solver)
    assert solution.displacement((0, 0.5, 1)) == pytest.approx([0, 0.15, -1], abs=1e-7)


def test_an_iteration_goes_on_until_a_stiff_part_that_is_moved_is_in_balance():
    mesh = mf.box((10, 4, 4), shape="tetrahedron").with_region("middle", "0.3 < x < 0.7")
    materials = {"all": el.Material(2e11, 0), "middle": el.Material(200, 0)}
    ends = {"xmin": el.Displacement(x=0, y=0, z=0), "xmax": el.Displacement(x=1e-3)}
    solution = el.solve(el.Problem(mesh, materials, ends), "T10", solver="iterative")
    assert solution.statistics.solver == "iterative"
    assert [solution.reaction("xmax")[0], solution.stress((0.9, 0.5, 0.5))[0]] == pytest.approx([0.5, 0.5], rel=1e-4)
