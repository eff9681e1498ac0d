"""The dual mixed method, RT0 to RT2."""

import pickle

import numpy as np
import pytest

import mixedfem as mf
import transient
from mixedfem.mesh.generate.distortion import distorted, scrambled
from tests.models import BY_GMSH, GRADIENT, TENSOR, assert_same, busy_problem, inside, patch_problem, reference_block

SHAPES = ["tet", "hex", "wedge", "hybrid"]
IN_NGSOLVE = {  # by tests/by_gmsh/dual_in_ngsolve.py: the mean T of a region, and T and q at a point
    "RT0": (16.33943313994549, 20.70085476939192, 32.893586133319694, -1.3059485462313063, -4.587752366077694),
    "RT1": (16.314690625757848, 18.53213573968752, 36.29751914492345, -0.7459188187995753, -5.303248149955653),
    "RT2": (16.315998736730855, 18.448315595673083, 35.15275766077459, -0.9806304987646488, -5.184385540158974),
}


@pytest.mark.parametrize("element", IN_NGSOLVE)
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_it_equals_ngsolve_on_a_gmsh_mesh(element, solver):
    mesh = mf.read_mesh(BY_GMSH / "tetrahedra.mesh").with_boundary("left", "x == 0").with_boundary("right", "x == 2")
    materials = {"1": mf.Material(TENSOR, source="10 * x"), "2": mf.Material(40, source=3)}
    problem = mf.Problem(mesh, materials, {"left": mf.Temperature("20 + 5 * y"), "right": mf.Convection(7, 3)})
    solution = mf.solve(problem, element, solver=solver, tolerance=1e-12)
    point = 0.31, 0.47, 0.62
    found = solution.mean_temperature("1"), solution.temperature(point), *solution.flux(point)
    assert found == pytest.approx(IN_NGSOLVE[element], rel=1e-8)


@pytest.mark.filterwarnings("ignore:the temperature undershoots")
@pytest.mark.parametrize(("element", "upper"), [("RT0", 1.096215), ("RT1", 1.020549), ("RT2", 1.004675)])
def test_the_chip_mean_is_the_upper_end_of_the_reference_interval(element, upper):
    """The values are NGSolve's."""
    assert mf.solve(reference_block(8 if element == "RT2" else 4), element).mean_temperature("chip") == pytest.approx(
        upper, abs=1e-6
    )


@pytest.mark.filterwarnings("ignore:the flux of RT0 cannot be constant")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("element", ["RT0", "RT1"])
def test_every_cell_balances(shape, element):
    mesh = scrambled(distorted(mf.box((3, 2, 2), shape=shape), 0.2), 1)
    solution = mf.solve(busy_problem(mesh), element, solver="direct")
    flux = solution.fields.named["flux"].quantity
    sides = [(cell, side) for block in mesh.blocks for cell in range(block.cells.start, block.cells.stop)
             for side in range(len(block.shape.faces))]  # fmt: skip
    outflow = np.zeros(mesh.n_cells)
    for face in mesh.face_values(4, np.array(sides), solution.problem.material_ids):
        np.add.at(outflow, face.cells, np.sum(np.sum(flux(face) * face.normal, axis=0) * face.measure, axis=1))
    generated = np.zeros(mesh.n_cells)
    for cell in mesh.cell_values(5, mesh.region("all"), solution.problem.material_ids):
        generated[cell.cells] = np.sum((3 if cell.material_id else 10 * cell.x[0]) * cell.measure, axis=1)
    assert np.abs(outflow - generated).max() < 1e-11 * np.abs(solution.heat_in("xmax"))
    assert solution.heat_in() == pytest.approx(-solution.heat_generated(), rel=1e-10)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("element", ["RT1", "RT2"])
def test_a_linear_field_is_exact(shape, element):
    solution = mf.solve(patch_problem(scrambled(mf.box((3, 2, 2), shape=shape), 2))[0], element, solver="direct")
    assert np.allclose(solution.temperature(inside()), 5 + inside() @ GRADIENT, rtol=0, atol=1e-9)
    assert np.allclose(solution.flux(inside()), -TENSOR @ GRADIENT, rtol=0, atol=1e-8)


@pytest.mark.parametrize("shape", ["tet", "hex", "wedge"])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_orders(shape, order):
    exact = mf.Manufactured("exp(x + y / 2) * sin(2 * z + 1)", TENSOR)
    meshes = [scrambled(mf.box((n, n, n), shape=shape), 1) for n in (2, 4)]
    rates = exact.convergence(lambda problem: mf.solve(problem, f"RT{order}"), meshes)[1]
    assert min(rates["T rate"], rates["q rate"]) > order + 0.85


@pytest.mark.parametrize("theta", [1, 0.5, None])
def test_a_sine_decays_at_its_rate(theta):
    faces = dict.fromkeys(["xmin", "xmax"], mf.Temperature(0))
    problem = mf.Problem(mf.box((8, 1, 1), shape="tet"), {"all": mf.Material(2, density=4, specific_heat=5)}, faces)
    options = {"steps": 20, "theta": theta} if theta else {"tolerance": 1e-4}
    history = transient.march(mf.assemble(problem, "RT2"), "sin(pi * x)", 1, **options)
    step = np.pi**2 / 10 / 20
    decay = ((1 - (1 - theta) * step) / (1 + theta * step)) ** 20 if theta else np.exp(-20 * step)
    assert history.final.mean_temperature() == pytest.approx(2 / np.pi * decay, rel=1e-4)
    assert history.final.flux((0.25, 0.4, 0.3))[0] == pytest.approx(-np.sqrt(2) * np.pi * decay, rel=2e-3)


def rectangle(folder, **sweep):
    """The section from x = 0 to 0.1, and from y = 0 to 0.2, in eight quadrilaterals."""
    nodes = [f"{1 + i + 5 * j}, {i / 40}, {j / 10}, 0" for j in range(3) for i in range(5)]
    cells = [f"{n}, {n}, {n + 1}, {n + 6}, {n + 5}" for n in (1, 2, 3, 4, 6, 7, 8, 9)]
    (folder / "a.inp").write_text("\n".join(["*NODE", *nodes, "*ELEMENT, TYPE=DC2D4", *cells]))
    return mf.read_mesh(folder / "a.inp", **sweep).with_boundary("outside", "x > 0.0999")


@pytest.mark.parametrize("element", ["RT0", "RT1", "RT2"])
@pytest.mark.parametrize(("sweep", "dimension"), [({"revolve": "y"}, 2), ({"extrude": 100}, 1)])
def test_a_section_gives_the_closed_form(element, sweep, dimension, tmp_path):
    """A heated rod or slab, whose flux is f x / dimension."""
    material = mf.Material(2, source=1e4)
    problem = mf.Problem(rectangle(tmp_path, **sweep), {"all": material}, {"outside": mf.Convection(50, 20)})
    solution = mf.solve(problem, element)
    mean = 20 + 20 / dimension + 50 / dimension / (dimension + 2)
    assert solution.mean_temperature() == pytest.approx(mean, rel=2e-2 if element == "RT0" else 1e-4)
    assert solution.flux((0.075, 0.11))[0] == pytest.approx(750 / dimension, rel=1e-4)


@pytest.mark.parametrize("element", ["RT1", "RT2"])
def test_the_range_is_that_of_the_cells_and_a_shock_is_reported(element):
    """Beside a sudden temperature, those of the faces swing far more."""
    steel = mf.Material(35, density=7200, specific_heat=440.5)
    bar = mf.Problem(mf.box((10, 1, 1), (0.1, 0.01, 0.01), shape="tet"), {"all": steel}, {"xmax": mf.Temperature(100)})
    with pytest.warns(UserWarning, match="undershoots"):
        history = transient.march(mf.assemble(bar, element), 0, 0.03, 3)
    assert history.temperature_range()[0] == pytest.approx([0, 0], abs=1e-9)


def test_radiation_gives_the_closed_form():
    faces = {"xmin": mf.Flux(1000), "xmax": mf.Radiation(0.8, 300)}
    solution = mf.solve(mf.Problem(mf.box((2, 1, 1)), {"all": mf.Material(10)}, faces, temperature_unit="K"), "RT1")
    surface = (300**4 + 1000 / (0.8 * 5.670374419e-8)) ** 0.25
    assert solution.temperature((0, 0.5, 0.5)) == pytest.approx(surface + 100, rel=1e-8)


def test_results_survive_files_and_pickling(tmp_path):
    problem = busy_problem(mf.box((2, 2, 2), shape="wedge"), density=1, specific_heat=1)
    solution = mf.solve(problem, "RT2")
    assert_same(pickle.loads(pickle.dumps(solution)), solution, 1e-12)
    solution.write(tmp_path / "a.vtu")
    history = transient.march(mf.assemble(problem, "RT2"), tmp_path / "a.vtu", 1e-3, 1)
    assert_same(history.final, solution, 1e-7)


def test_what_it_lacks_is_refused_by_name():
    mesh = mf.box((2, 1, 1)).with_region("a", "x < 0.5").with_region("b", "x > 0.5")
    cold = {"xmin": mf.Temperature(0)}
    with pytest.raises(mf.InputError, match="RT0 does not support a conductivity that depends on T"):
        mf.solve(mf.Problem(mesh, {"all": mf.Material("1 + T")}, cold), "RT0")
    with pytest.raises(mf.InputError, match="RT1 does not support contacts"):
        mf.solve(mf.Problem(mesh, {"all": mf.Material(1)}, cold, contacts={("a", "b"): mf.Contact(5)}), "RT1")
    with pytest.raises(mf.InputError, match="stabilis"):
        mf.solve(mf.Problem(mesh, {"all": mf.Material(1)}, cold), "RT1", stabilised=True)
    with pytest.raises(mf.InputError, match="unknown element"):
        mf.solve(mf.Problem(mesh, {"all": mf.Material(1)}, cold), "RT3")
