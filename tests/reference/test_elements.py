import json
from itertools import product

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose

import infsup
import mixedfem as mf
import primal
from infsup.one_cell import inertia
from mixedfem.fem.space import Field, Space
from mixedfem.mesh.generate.distortion import scrambled
from mixedfem.mesh.geometry import CellValues
from mixedfem.reference import gauss
from mixedfem.reference.elements import PAIRS
from mixedfem.reference.families import lagrange
from mixedfem.reference.quadrature import Quadrature
from mixedfem.reference.shapes import HEXAHEDRON, PYRAMID, TETRAHEDRON, WEDGE
from primal.elements import ELEMENTS
from studies.app import element_report
from studies.app.command_line import main
from studies.support.scenarios import block
from tests.models import EVERY_ELEMENT, ROOT, assemble, cold_box, shape_for

xi, eta, zeta = sympy.symbols("xi eta zeta")
EXAMPLE = f"{ROOT / 'examples' / 'my_element.py'}:HC20_32"


@pytest.mark.parametrize("shape", [HEXAHEDRON, WEDGE, TETRAHEDRON, PYRAMID])
def test_gauss_rules_integrate_polynomials_exactly(shape):
    """Against SymPy's integral of ξ²η²ζ + ξ⁴ + ζ⁵ + 1."""
    limits = {
        HEXAHEDRON: [(xi, -1, 1), (eta, -1, 1), (zeta, -1, 1)],
        WEDGE: [(xi, 0, 1 - eta), (eta, 0, 1), (zeta, -1, 1)],
        TETRAHEDRON: [(xi, 0, 1 - eta - zeta), (eta, 0, 1 - zeta), (zeta, 0, 1)],
        PYRAMID: [(xi, zeta - 1, 1 - zeta), (eta, zeta - 1, 1 - zeta), (zeta, 0, 1)],
    }[shape]
    polynomial = xi**2 * eta**2 * zeta + xi**4 + zeta**5 + 1
    points, weights = gauss.in_cell(shape, 3)
    found = weights @ sympy.lambdify([xi, eta, zeta], polynomial)(*points.T)
    assert found == pytest.approx(float(sympy.integrate(polynomial, *limits)), rel=1e-13)


@pytest.mark.parametrize("name", ELEMENTS)
def test_nodal_functions_are_one_at_their_own_node(name):
    shape, n = ELEMENTS[name]
    assert_allclose(lagrange(shape, n).values(shape.centres[:n]), np.eye(n), atol=1e-13)
    lagrange(shape, n).check(degree=1 if n == len(shape.corners) else 2)


@pytest.mark.parametrize("name", PAIRS)
def test_one_free_cell_is_solvable(name):
    pair = mf.element(name)
    assert inertia(infsup.element_spectrum(name)) == (len(pair.temperature) - 1, 1, 3 * len(pair.flux))


def assert_continuous(space):
    """A random field has one value at a point of a shared face, whichever cell is asked."""
    mesh, random = space.mesh, np.random.default_rng(0)
    field = Field(space, random.standard_normal(space.size))
    corners = mesh.topology.face_vertices(mesh.topology.inner_faces()[0])[:, :3]
    points = np.einsum("fv,fvi->fi", random.dirichlet([3, 3, 3], len(corners)), mesh.points[corners])
    seen = [[] for _ in points]
    for target, cell, reference, _ in mesh.locator.hits(points):
        (home,) = {b for b in mesh.blocks for c in cell if b.start <= c < b.cells.stop} or {mesh.blocks[0]}
        for i, value in zip(
            target, field(CellValues(mesh.points, home, cell - home.start, Quadrature(reference[:, None]))), strict=True
        ):
            seen[i].append(value[0])
    assert_allclose(*np.array(seen).T, atol=1e-9)


@pytest.mark.parametrize("name", [*EVERY_ELEMENT, "HC8/27+WC6/18+PC5/14+TC4/10", "H20+W15+P13+T10"])
def test_functions_are_continuous_across_faces(name):
    system = assemble(cold_box(scrambled(mf.box((2, 2, 2), shape=shape_for(name)))), name)
    for space in system.spaces.values():
        assert_continuous(space)
        assert_continuous(Space(space.dofmap))  # in the element's own basis


def test_an_element_whose_faces_swap_functions_when_turned_is_checked():
    """Tricubic hierarchical functions: four on a face, which change places and signs."""
    along = [(1 - xi) / 2, (1 + xi) / 2, 1 - xi**2, xi * (1 - xi**2)]
    cubic = [a * b.subs(xi, eta) * c.subs(xi, zeta) for a, b, c in product(along, repeat=3)]
    element = mf.Element("Q3", temperature=cubic, flux=cubic)
    mesh, exact = scrambled(mf.box((2, 2, 2))), "x**3 - 3 * x * y**2 + x * y * z"
    problem = mf.Problem(mesh, {"all": mf.Material(1)}, dict.fromkeys(mesh.boundaries, mf.Temperature(exact)))
    assert_continuous(mf.assemble(problem, element).spaces["q"])
    assert mf.solve(problem, element, solver="direct").temperature_error(exact) < 1e-11
    assert primal.solve(problem, element).temperature_error(exact) < 1e-11


BUBBLE = (1 - xi**2) * (1 - eta**2) * (1 - zeta**2)
FACES = [
    (1 + s * a) * (1 - b**2) * (1 - c**2)
    for a, b, c in [(xi, eta, zeta), (eta, zeta, xi), (zeta, xi, eta)]
    for s in (1, -1)
]


@pytest.mark.parametrize(
    ("added", "message"),
    [
        ([BUBBLE, xi * eta], r"flux: function 9, eta\*xi, is not independent"),
        ([1 - xi**2], r"function 8, 1 - xi\*\*2, is not continuous.*belongs to the edge"),
        (FACES[:5], "not continuous.*has 0 function"),
        ([*FACES[:5], 2 * FACES[5]], "function 13.*is not continuous"),
        ([face * (2 + xi + eta + zeta) for face in FACES], "function .* is not continuous"),
        ([BUBBLE / xi], "function 8.*not finite"),
        ([sympy.Symbol("r")], "function 8, r, uses r"),
        ([sympy.Matrix([BUBBLE, 0, 0])], "is a vector, and a scalar is expected"),
        (["xi"], "not a SymPy expression"),
    ],
)
def test_faulty_functions_are_named(added, message):
    with pytest.raises(mf.InputError, match=message):
        mf.element("HC8/8").enriched("faulty", flux=added)


def test_incomplete_functions_are_noticed():
    linear = mf.element("HC8/8").temperature
    with pytest.raises(mf.InputError, match=r"temperature: the functions are not complete.* equals 1"):
        mf.Element("squares", temperature=[f**2 for f in linear], flux=linear)


def test_documented_example_levels_off():
    gammas = block().gammas(element_report.load(EXAMPLE), (2, 3, 4, 6))
    assert gammas == pytest.approx((0.866025, 0.811891, 0.764916, 0.681782), abs=1e-5)
    assert infsup.verdict((2, 3, 4, 6), gammas).outcome == "undecided"
    assert infsup.limit(element_report.load(EXAMPLE)).gamma == pytest.approx(0.542326, abs=1e-5)


@pytest.mark.parametrize(
    ("order", "shape", "mixed", "plain"),
    [
        (1, "hex", "HC8/27", "H8"),
        (2, "hex", "HC20/39", "H27"),
        (2, "tet", "TC10/20", "T10"),
        (2, "wedge", "WC6/18", "W18"),
    ],
)
def test_each_mesh_has_its_default_element(order, shape, mixed, plain):
    problem = cold_box(mf.box((1, 1, 1), order=order, shape=shape))
    assert (mf.assemble(problem).element, primal.assemble(problem).element) == (mixed, plain)


def test_the_element_command_gives_a_verdict(tmp_path, capsys):
    assert main(["element", EXAMPLE, "--quick", "--json", "--out", str(tmp_path)]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["tables"]["counts"][0]["n_q"] == 96
    assert {path.stem for path in tmp_path.glob("*.png")} == {"spectrum", "waves", "gamma", "worst_mode", "convergence"}
    assert report["tables"]["limit"][0]["verdict"] == "stable"
    assert "unstable" not in [row["verdict"] for row in report["tables"]["verdicts"]]


def test_the_element_command_takes_a_mesh(tmp_path, capsys):
    path = ROOT / "studies" / "support" / "meshes" / "cube_4.msh"
    assert main(["element", "TC4/5B", "--mesh", str(path), "--quick", "--json", "--out", str(tmp_path)]) == 0
    first = json.loads(capsys.readouterr().out)["tables"]["gamma"][0]
    system = mf.assemble(mf.Problem(mf.read_mesh(path), {"all": mf.Material(1)}), "TC4/5B")
    assert (first["N"], first["γ"]) == (1, pytest.approx(infsup.constant(system, method="dense")))
    assert main(["element", "HC8/9", "--mesh", str(path)]) == 2
    assert "does not fit a mesh of tetrahedron cells" in capsys.readouterr().err


def test_the_element_command_refuses_a_faulty_file(tmp_path, capsys):
    (tmp_path / "bad.py").write_text("import mixedfem as mf\nE = mf.element('HC8/8').enriched('E', flux=[1])\n")
    assert main(["element", f"{tmp_path / 'bad.py'}:E"]) == 2
    assert "bad.py: line 2: element E, flux: function 8, 1, is not independent" in capsys.readouterr().err
