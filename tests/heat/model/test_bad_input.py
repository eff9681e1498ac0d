"""Bad input is refused with its cause and its place."""

import numpy as np
import pytest

import mixedfem as mf
import primal
from mixedfem.runtime import machine
from tests.models import cold_box, solve

BOX = mf.box((2, 2, 2))
STEEL = {"all": mf.Material(1)}
HELD = {"xmin": mf.Temperature(0)}


def centre_moved(to):
    points = BOX.points.copy()
    points[13] = to
    return BOX.mapped(lambda x, y, z: points.T)


def two_pieces():
    ((shape, nodes),) = BOX.cells
    return mf.Mesh(
        np.vstack([BOX.points, BOX.points + 2]), {shape: np.vstack([nodes, nodes + 27])}, boundaries=BOX.boundaries
    )


REFUSALS = {
    r"cell 7 \(a hexahedron at .*inverted": lambda: centre_moved([0.95, 0.95, 0.95]),
    "cell 0 .* is flat": lambda: BOX.mapped(lambda x, y, z: (x + 0.3 * z, y, 0 * z)),
    "is inverted or given twice": lambda: mf.box((3, 1, 1)).mapped(lambda x, y, z: (np.where(x > 0.9, 0.5, x), y, z)),
    "point 13 is .*nan": lambda: centre_moved([np.nan, 0, 0]),
    "no point 99": lambda: mf.Mesh(BOX.points, {"tetra": [[0, 1, 2, 99]]}),
    "rows of 8 or 20 or 27": lambda: mf.Mesh(BOX.points, {"hexahedron": [[0, 1, 2]]}),
    "'lid': face 0 is a face of no cell": lambda: mf.Mesh(BOX.points, BOX.cells, boundaries={"lid": [[0, 2, 8, 6]]}),
    "positive whole number, not 0": lambda: mf.box((0, 1, 1)),
    "three positive lengths": lambda: mf.box((1, 1, 1), (1, -1, 1)),
    "GB of memory": lambda: mf.box((10**4, 10**4, 10**4)),
    "picks no outer face": lambda: BOX.with_boundary("far", "x > 5"),
    "'HC8/28' .*known: HC8/8, HC8/9": lambda: mf.solve(cold_box(BOX), "HC8/28"),
    "'HC8/27'.*known: H8, H20": lambda: primal.solve(cold_box(BOX), "HC8/27"),
    "these do: TC4/10, TC10/20": lambda: mf.solve(cold_box(mf.box((1, 1, 1), shape="tet")), "HC8/27"),
    r"these do: H8\+W6\+P5\+T4, H20": lambda: primal.solve(cold_box(mf.box((2, 2, 2), shape="hybrid")), "H8+W6+P5+T10"),
    "unknown region 'steel'; known: all": lambda: mf.Problem(BOX, {"steel": mf.Material(1)}),
    "did you mean 'xmin'": lambda: mf.Problem(BOX, STEEL, {"xmn": mf.Temperature(0)}),
    "4 cell.* no material; the first is cell 0": lambda: mf.Problem(
        BOX.with_region("a", "x > 0.5"), {"a": mf.Material(1)}
    ),
    "cell 6 .* two materials, 'a' and 'b'": lambda: mf.Problem(
        BOX.with_region("a", "x > 0.5").with_region("b", "y > 0.5"), dict.fromkeys(["all", "a", "b"], mf.Material(1))
    ),
    "not positive definite: -1": lambda: mf.Material(-1),
    r"not positive definite: \[\[1.0, 2": lambda: mf.Material([[1, 2, 0], [2, 1, 0], [0, 0, 1]]),
    "not symmetric": lambda: mf.Material([[1e-11, 1e-12, 0], [0, 1e-11, 0], [0, 0, 1e-11]]),
    "one value, three, or 3": lambda: mf.Material([1, 2]),
    r"material 'all': conductivity is not positive definite at \(0\.[5-9]": lambda: mf.solve(
        mf.Problem(BOX, {"all": mf.Material("0.5 - x")}, HELD)
    ),
    "source is nan": lambda: mf.Material(1, source=np.nan),
    r"boundary 'xmax': temperature is nan at \(1, ": lambda: mf.solve(
        mf.Problem(BOX, STEEL, {"xmax": mf.Temperature(lambda y: np.sqrt(y - 0.7))})
    ),
    "h is -1; it must be zero or more": lambda: mf.Convection(-1, 0),
    "parameter 'r'": lambda: mf.Temperature(lambda r: r),
    "not on T": lambda: mf.Temperature(lambda T: T),
    "not a boundary condition": lambda: mf.Problem(BOX, STEEL, {"xmin": 20}),
    "Temperature and Flux on the same face": lambda: mf.Problem(BOX, STEEL, {"xmin": [mf.Temperature(0), mf.Flux(1)]}),
    "'xmin' and 'strip' put Temperature and Temperature": lambda: mf.Problem(
        BOX.with_boundary("strip", "x == 0 and z > 0.5"), STEEL, HELD | {"strip": mf.Temperature(1)}
    ),
    r"point \(1.0001, 0.5, 0.5\) is outside": lambda: mf.solve(cold_box(BOX)).temperature(
        [[0, 0, 0], [1.0001, 0.5, 0.5]]
    ),
    r"shape \(n, 3\)": lambda: mf.solve(cold_box(BOX)).flux([[0, 0]]),
    "nothing fixes the temperature of the body": lambda: mf.solve(
        mf.Problem(BOX, STEEL, {"xmin": mf.Convection(0, 1)})
    ),
    "disconnected piece that holds cell 8": lambda: primal.solve(mf.Problem(two_pieces(), STEEL, HELD)),
    "unknown solver 'fast'": lambda: mf.solve(cold_box(BOX), solver="fast"),
    "unknown interface mode": lambda: mf.solve(cold_box(BOX), interfaces="glued"),
    "complex values": lambda: mf.solve(mf.Problem(BOX, {"all": mf.Material(1 + 1j, source=1)}, HELD)),
    "block C exists only": lambda: mf.assemble(mf.Problem(BOX, {"all": mf.Material("1 + T")}, HELD)).C,
}


@pytest.mark.filterwarnings("ignore:.*mirrored")
@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(mf.InputError, match=message):
        REFUSALS[message]()


@pytest.mark.filterwarnings("ignore:flux is enforced", "ignore:the iterative solver did not")
@pytest.mark.parametrize("solver", ["auto", "iterative"])
@pytest.mark.parametrize("source", [1, 0])
def test_a_singular_system_is_refused(solver, source):
    """With q·n enforced nearly all round, HC8/8 has temperature modes that no flux can feel."""
    mesh = mf.box((2, 2, 1)).with_boundary("spot", "x == 0 and y < 0.5").with_boundary("rest", "x > 0 or y > 0.5")
    walls = {"spot": mf.Temperature("y"), "rest": mf.Flux(0, enforce=True)}
    with pytest.raises(mf.SolveError, match="singular"):
        mf.solve(mf.Problem(mesh, {"all": mf.Material(1, source=source)}, walls), "HC8/8", solver=solver)


@pytest.mark.parametrize(("memory", "message"), [(2e7, "direct solver, on .* unknowns"), (1e5, "a solve on 512 cells")])
def test_a_solve_too_large_for_memory_is_refused(monkeypatch, memory, message):
    problem = cold_box(mf.box((8, 8, 8)))
    monkeypatch.setattr(machine, "memory", lambda: memory)
    with pytest.raises(mf.SolveError, match=f"{message}.*GB of memory"):
        solve(problem, "HC8/27", solver="direct")


def test_a_steady_solve_of_values_that_vary_in_time_says_so():
    with pytest.warns(UserWarning, match="at t = 0"):
        mf.solve(mf.Problem(BOX, STEEL, {"xmin": mf.Temperature("1 + t")}))
