"""The methods for large problems, applied to small ones and compared with the direct solver."""

import gc

import numpy as np
import pytest

import mixedfem as mf
import primal
import transient
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.mesh import iteration
from mixedfem.numerics import tensors
from mixedfem.runtime.policy import POLICY
from mixedfem.solvers import krylov, recycling
from mixedfem.solvers.preconditioners import multigrid, two_level
from primal import elasticity as el
from tests.models import assemble, assert_same, awkward_box, busy_problem, inside


def cooled(mesh, *more, **material):
    boundaries = {"xmin": mf.Flux("900 * y"), "zmax": [mf.Convection(8, 20), *more]}
    return mf.Problem(mesh, {"all": mf.Material(3, source=400, **material)}, boundaries, temperature_unit="C")


@pytest.mark.parametrize("element", ["H20+W15+P13+T10", "H8+W6+P5+T4", None])
def test_compiled_assembly_and_the_linear_level_give_the_direct_answer(as_if_large, element):
    problem = busy_problem(awkward_box("+", (4, 3, 3)))
    plain = assemble(problem, element)
    expected = plain.solve(solver="direct").temperature(inside(20))
    as_if_large()
    system = assemble(problem, element)
    solution = system.solve(solver="iterative")
    assert abs(system.C - plain.C).max() < 1e-13 * plain.C.max()
    assert solution.statistics.solver == "iterative"
    assert solution.temperature(inside(20)) == pytest.approx(expected, rel=1e-8)


def test_the_stiffness_in_blocks_is_left_as_it_was(as_if_large):
    mesh = mf.box((6, 3, 3), (2, 1, 1), shape="tetrahedron").mapped(lambda x, y, z: (x, y + 0.3 * z, z))
    supports = {"xmin": el.Displacement(x=0.01, y=0, z=0), "ymax": el.Symmetry()}
    problem = el.Problem(mesh, {"all": el.Material(9, 0.3, body_force=(0, 0, -1))}, supports)
    plain = el.assemble(problem, "T10")
    expected = plain.solve(solver="direct")
    as_if_large()
    system = el.assemble(problem, "T10")
    solution = system.solve(solver="iterative")
    assert system.stiffness.format == "bsr" and abs(system.K - plain.K).max() < 1e-13 * plain.K.max()
    assert solution.statistics.iterations < 25
    assert solution.strain_energy() == pytest.approx(expected.strain_energy(), rel=1e-8)
    assert solution.reaction("xmin") == pytest.approx(expected.reaction("xmin"), rel=1e-7)


@pytest.mark.parametrize("basis", ["H20", "T10", "W18", "P13"])
def test_the_linear_level_holds_linear_functions(basis):
    shape = {"H": "hexahedron", "T": "tetrahedron", "W": "wedge", "P": "pyramid"}[basis[0]]
    space = primal.assemble(cooled(mf.box((2, 2, 2), shape=shape)), basis).space
    x = space.field_of(lambda chunk: chunk.x).coefficients
    transfer = two_level.prolongation(two_level.lower_space(space, 1), space)
    assert transfer @ x[: transfer.shape[1]] == pytest.approx(x, abs=1e-12)


@pytest.mark.parametrize("element", ["H20", "T10", "HC20/39", "TC10/20"])
def test_a_scattered_mesh_is_numbered_by_place_and_gives_the_same_answer(element, monkeypatch):
    box = awkward_box(element, (6, 4, 4))
    ((shape, cells),) = box.cells
    shuffled = np.random.default_rng(0).permutation(len(box.points))

    def solved():
        mesh = mf.Mesh(box.points[np.argsort(shuffled)], {shape: np.random.default_rng(0).permutation(shuffled[cells])})
        mesh = mesh.with_boundary("end", "x < 1e-9").with_region("half", "x < 0.5")
        materials = {"all": mf.Material(1, source="y"), "half": mf.Material(5)}
        system = assemble(mf.Problem(mesh, materials, {"end": mf.Convection(3, 20)}), element)
        return system.solve(), next(iter(system.space.dofmap.dofs.values()))

    plain, as_given = solved()
    monkeypatch.setattr(iteration, "POINTS_PER_CHUNK", 20)
    monkeypatch.setattr(iteration, "_SCATTERED", 0)
    ordered, by_place = solved()
    assert_same(ordered, plain, 1e-9)
    n = cells.shape[1]
    assert (by_place[:, :n] == as_given[:, :n]).all()
    assert np.median(np.ptp(by_place[:, n:], axis=1)) < 0.7 * np.median(np.ptp(as_given[:, n:], axis=1))


def partly_bent(shape):
    """Quadratic cells, of which those beyond x = 0.7 are curved."""
    box = mf.box((6, 3, 3), shape=shape, order=2)
    return box.mapped(lambda x, y, z: (x, y + 0.5 * np.maximum(x - 0.7, 0) ** 2 * z, z))


@pytest.mark.parametrize("shape", ["tetrahedron", "hexahedron", "wedge", "pyramid"])
def test_a_matrix_that_is_kept_cell_by_cell_is_the_assembled_one(as_if_large, shape):
    problem = busy_problem(partly_bent(shape), density=2, specific_heat=3)
    plain = primal.assemble(problem)
    expected = plain.C + plain.D + plain.S / 7
    as_if_large()
    system = primal.assemble(problem)
    state = system.uniform(0, 0)
    film = system.load_jacobian(state)["T", "T"].cell_matrices
    matrix = system.conduction.matrix(state) + film + system.storage.capacity.matrix(state).times(1 / 7)
    x = np.random.default_rng(0).standard_normal(expected.shape[0])
    rounding = 1e-13 * expected.max()
    transfer = two_level.prolongation(two_level.lower_space(system.space, 1), system.space)
    assert matrix @ x == pytest.approx(expected @ x, abs=rounding)
    assert matrix.diagonal() == pytest.approx(expected.diagonal(), abs=rounding)
    assert abs(matrix.formed - expected).max() < rounding
    assert abs(matrix.on(two_level.lower_space(system.space, 1)) - transfer.T @ expected @ transfer).max() < rounding


def marched(problem, **solver):
    return transient.march(primal.assemble(problem), 20, 3, 6, **solver).final.vector


def radiating(problem, **solver):
    return primal.solve(cooled(problem.mesh, mf.Radiation(0.9, "20 + 9 * t + y")), **solver).vector


def balanced(problem, **solver):
    return primal.solve(problem, **solver).recovered("balanced").flux(inside(20) * (0.7, 1, 1))


def mixed(problem, **solver):
    return mf.solve(problem, stabilised=True, **solver).flux(inside(20) * (0.7, 1, 1))


@pytest.mark.filterwarnings("ignore:some values depend on t")
@pytest.mark.parametrize("job", [marched, radiating, balanced, mixed])
@pytest.mark.parametrize("shape", ["tetrahedron", "hexahedron"])
def test_unassembled_matrices_give_the_direct_answer_on_any_number_of_threads(as_if_large, monkeypatch, job, shape):
    problem = busy_problem(partly_bent(shape), density=2, specific_heat=3)
    expected = job(problem, solver="direct")
    as_if_large()
    found = []
    for threads in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        found.append(job(problem, solver="iterative"))
    size = np.abs(expected).max()
    assert found[0] == pytest.approx(expected, abs=1e-8 * size)
    assert found[0] == pytest.approx(found[1], abs=1e-13 * size)


@pytest.mark.parametrize(("size", "thickness"), [(1, 1e-3), (1e-13, 1), (1e13, 1)])
def test_a_balanced_flux_does_without_single_precision_where_that_fails(as_if_large, size, thickness):
    mesh = mf.box((4, 4, 3), (size, size, size * thickness), shape="hexahedron", order=2)
    problem = mf.Problem(mesh, {"all": mf.Material(1, source=f"y / {size**3}")}, {"xmin": mf.Temperature(0)})
    points = inside(20) * size * np.array([1, 1, thickness])
    solution = primal.solve(problem, solver="direct")
    expected = solution.recovered("balanced").flux(points)
    as_if_large()
    found = primal.solve(problem, solver="direct").recovered("balanced").flux(points)
    assert found == pytest.approx(expected, abs=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("failure", [np.nan, 0, -3, 0.5])
def test_a_quicker_cycle_that_fails_is_given_up(failure):
    matrix = np.diag([1.0, 2, 3]) + 0.1
    rhs = np.array([1.0, 0, 2])
    cycle = krylov.conjugate_gradients(matrix.__matmul__, np.copy, np.ones(3))
    tried = []

    def quicker(residual, _):
        tried.append(residual)
        return failure * np.linalg.solve(matrix, residual), 1

    found, _ = krylov.restarted(cycle, matrix.__matmul__, rhs, 1.0, 1e-12, quicker=quicker)
    assert len(tried) == 1 and found == pytest.approx(np.linalg.solve(matrix, rhs), rel=1e-11)


def test_a_fixed_node_in_the_middle_of_an_edge_is_held(as_if_large):
    box = mf.box((4, 4, 4), shape="tetrahedron", order=2)
    spots = np.flatnonzero(np.abs(box.points - (0.5, 0.375, 0.5)).max(axis=1) < 1e-9)
    mesh = box.with_faces({"spot": np.empty((0, 2), dtype=int)}, {"spot": spots})
    problem = mf.Problem(mesh, {"all": mf.Material(1, source=1)}, {"spot": mf.Temperature(3)})
    expected = primal.solve(problem, solver="direct").vector
    as_if_large()
    solution = primal.solve(problem, solver="iterative")
    assert len(spots) == 1 and solution.statistics.solver == "iterative"
    assert solution.vector == pytest.approx(expected, rel=1e-8)


def test_sensitivities_are_those_of_a_small_problem(as_if_large):
    def build(k, h):
        mesh = partly_bent("tetrahedron").with_region("insert", "y > 0.5")
        materials = {"all": mf.Material(k, source=5), "insert": mf.Material(2)}
        return primal.assemble(mf.Problem(mesh, materials, {"xmin": mf.Convection(h, 20)}))

    def results(solution):
        return np.append(solution.recovered("balanced").flux((0.3, 0.4, 0.5)), solution.mean_temperature())

    expected = mf.sensitivities(build, {"k": 3, "h": 8}, results)
    as_if_large()
    for name, found in mf.sensitivities(build, {"k": 3, "h": 8}, results, solver="iterative").items():
        assert found == pytest.approx(expected[name], abs=1e-7 * np.abs(expected[name]).max())


@pytest.mark.parametrize(("element", "shape"), [("H20", "hexahedron"), ("T10", "tetrahedron"), ("T4", "tetrahedron")])
@pytest.mark.parametrize("thickness", [1, 0.01])
def test_iterations_stay_level(element, shape, thickness, monkeypatch):
    monkeypatch.setattr(POLICY, "tuned_multigrid_from", 0)
    for n in 6, 12:
        mesh = mf.box((n, n, n), (1, 1, thickness), shape=shape)
        problem = mf.Problem(mesh, {"all": mf.Material(1, source="y")}, {"xmin": mf.Temperature(0)})
        assert primal.solve(problem, element, solver="iterative", tolerance=1e-8).statistics.iterations <= 16


def test_coarse_matrices_of_thin_cells_stay_sparse():
    system = primal.assemble(cooled(mf.box((16, 16, 16), (1, 1, 0.01), shape="tetrahedron")), "T4")
    matrix = system.C + system.D
    matrices, _ = multigrid._aggregated(matrix, np.ones((matrix.shape[0], 1)), 1)
    assert sum(level.nnz for level in matrices) < 3 * matrix.nnz


@pytest.mark.parametrize("power", [1, "1 + sin(40 * t)"])
def test_a_transient_run_learns_from_its_earlier_steps(power):
    problem = cooled(mf.box((5, 5, 5), shape="tetrahedron"), density=2, specific_heat=9, power=power)
    direct, iterative = (
        transient.march(primal.assemble(problem, "T10"), 20, 3, 120, solver=solver)
        for solver in ("direct", "iterative")
    )
    assert iterative.final.vector == pytest.approx(direct.final.vector, rel=1e-8)
    assert iterative.final.statistics.iterations < 5 * 120
    assert iterative.stored_energy == pytest.approx(iterative.energy_in() + iterative.energy_generated, rel=1e-9)


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson", "sdirk2"])
def test_a_transient_run_with_room_for_few_earlier_steps_is_as_exact(as_if_large, monkeypatch, scheme):
    problem = cooled(mf.box((4, 4, 4), shape="tetrahedron"), density=2, specific_heat=9)
    direct = transient.march(primal.assemble(problem, "T10"), 20, 3, 12, scheme=scheme, solver="direct")
    as_if_large()
    monkeypatch.setattr(recycling, "_MAX_BYTES", 0)
    iterative = transient.march(primal.assemble(problem, "T10"), 20, 3, 12, scheme=scheme, solver="iterative")
    assert iterative.final.vector == pytest.approx(direct.final.vector, rel=1e-8)
    assert iterative.heat_in("zmax") == pytest.approx(direct.heat_in("zmax"), rel=1e-8)


def test_a_solve_leaves_no_cell_and_no_multigrid_to_the_collector(as_if_large):
    as_if_large()
    problem = cooled(mf.box((7, 7, 7), shape="tetrahedron", order=2), mf.Radiation(0.9, 20))
    gc.collect()
    gc.disable()
    try:
        primal.solve(problem, flux="averaged", solver="iterative").flux((0.5, 0.5, 0.5))
        left = [thing for thing in gc.get_objects() if type(thing) in (HeatCell, multigrid._Level)]
    finally:
        gc.enable()
    assert not left


@pytest.mark.parametrize("element", ["T10", "TC4/10"])
def test_inexact_newton_steps_reach_the_exact_answer_in_about_two_solves(as_if_large, element):
    as_if_large()
    mesh = mf.box((5, 5, 5), shape="tetrahedron")
    linear = assemble(cooled(mesh), element).solve(solver="iterative")
    glowing = assemble(cooled(mesh, mf.Radiation(0.9, 20)), element)
    solution = glowing.solve(solver="iterative")
    assert solution.temperature(inside(9)) == pytest.approx(
        glowing.solve(solver="direct").temperature(inside(9)), rel=1e-9
    )
    assert solution.heat_in() == pytest.approx(-solution.heat_generated(), rel=1e-9)
    assert solution.statistics.iterations < 2.5 * linear.statistics.iterations


def test_nearly_singular_blocks_are_inverted_to_the_digits_that_they_have():
    normals = np.random.default_rng(0).standard_normal((3, 50))
    normals /= tensors.length(normals)
    along = normals[:, None] * normals
    across = np.eye(3)[..., None] - along
    assert tensors.inverses_of_definite(1e10 * along + across) == pytest.approx(1e-10 * along + across, abs=1e-4)
