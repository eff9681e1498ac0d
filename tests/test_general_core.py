"""The core, tried on equations that are neither of the built-in physics, and with the features that they do not use."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

import mixedfem as mf
import primal
from infsup.eigenproblem import Eigenproblem
from mixedfem.elasticity.weak_form import strain
from mixedfem.fem import assembly
from mixedfem.fem.dirichlet import Dirichlet
from mixedfem.fem.forms import Cell, div, dot, grad
from mixedfem.fem.functionals import LinearFunctional
from mixedfem.fem.kernels.cell_matrices import CellMatrices
from mixedfem.fem.kernels.partial_assembly import PartiallyAssembled
from mixedfem.fem.layout import ExtraUnknowns, Layout
from mixedfem.fem.normal_constraints import NormalConstraints
from mixedfem.fem.operators import Operator
from mixedfem.fem.space import Field, Space
from mixedfem.fem.system import State
from mixedfem.heat.results.functionals import HeatAcross, HeatIn
from mixedfem.heat.results.internal_surfaces import InternalSurfaces
from mixedfem.heat.stabilisation import cell_terms
from mixedfem.heat.terms import weak_form
from mixedfem.reference.basis import COORDINATES
from mixedfem.reference.families import lagrange
from mixedfem.reference.mappings import Mapping
from mixedfem.reference.shapes import HEXAHEDRON, NODE_COUNTS, TETRAHEDRON
from mixedfem.reference.vector_basis import VectorBasis
from mixedfem.runtime.policy import POLICY
from mixedfem.solvers import equations
from mixedfem.solvers.linear_system import SPDSystem
from mixedfem.solvers.preconditioners.mass_inverse import MassInverse
from mixedfem.solvers.saddle_point import Blocks, SaddlePointSystem
from mixedfem.solvers.solver import Solver
from tests.models import assemble, assert_same, awkward_box, busy_problem, inside


@pytest.fixture
def as_if_large(monkeypatch):
    def switch():
        monkeypatch.setattr(POLICY, "large_from", 0)
        monkeypatch.setattr(POLICY, "tuned_multigrid_from", 0)

    return switch


def scaled(form):
    return lambda *arguments: (1.5 + arguments[-1].x[0]) * form(*arguments)


def with_a_gradient_term(form):
    return lambda V, q, cell: form(V, q, cell) + 0.01 * dot(grad(V)[0], grad(q)[0])


EDITS = [
    (weak_form, "flux_mass", scaled, "HC8/27"),
    (weak_form, "flux_mass", with_a_gradient_term, "HC8/27"),
    (weak_form, "coupling", scaled, "TC4/10"),
    (weak_form, "normal_flux", scaled, "HC8/8 stabilised"),
    (cell_terms, "divergences", scaled, "HC8/8 stabilised"),
    (weak_form, "conduction", scaled, "T10"),
    (weak_form, "convection", scaled, "T10"),
    (weak_form, "capacity", scaled, "H20"),
]


@pytest.mark.filterwarnings("ignore:at t = ", "ignore:the temperature")
@pytest.mark.parametrize(("module", "name", "edit", "element"), EDITS, ids=[f"{e[1]}, {e[2].__name__}" for e in EDITS])
def test_an_edited_form_changes_small_and_large_problems_alike(module, name, edit, element, as_if_large, monkeypatch):
    import transient

    def solved():
        system = assemble(busy_problem(awkward_box(element), density=2, specific_heat=3), element)
        if name == "capacity":
            return transient.march(system, 20, 1, 1, solver="iterative").final
        return system.solve(solver="iterative")

    before = solved()
    monkeypatch.setattr(module, name, edit(getattr(module, name)))
    small = solved()
    as_if_large()
    assert_same(solved(), small, 1e-7)
    assert np.abs(small.flux(inside()) - before.flux(inside())).max() > 1e-3 * np.abs(before.flux(inside())).max()


@pytest.mark.parametrize("large", [False, True])
def test_a_doubled_flux_mass_halves_the_heat_through_a_slab(large, as_if_large, monkeypatch):
    form = weak_form.flux_mass
    monkeypatch.setattr(weak_form, "flux_mass", lambda V, q, cell: 2 * form(V, q, cell))
    if large:
        as_if_large()
    slab = mf.Problem(
        mf.box((3, 3, 3)), {"all": mf.Material(1)}, {"xmin": mf.Temperature(100), "xmax": mf.Temperature(0)}
    )
    assert mf.solve(slab, solver="iterative").heat_in("xmin") == pytest.approx(50)


class Sink(mf.Term):
    linear = True

    def residual(self, P, cell):
        return P * 30 * (cell.T - 5)

    def jacobian(self, P, dT, cell):
        return P * 30 * dT


class Advection(mf.Term):
    linear = True

    def residual(self, P, cell):
        return self.jacobian(P, cell.T, cell)

    def jacobian(self, P, dT, cell):
        return P * 3 * grad(dT)[0]


@pytest.mark.parametrize("term", [Sink, Advection])
def test_a_users_term_leaves_the_conduction_matrix_unassembled(term, as_if_large, monkeypatch):
    busy = busy_problem(awkward_box("T", (4, 4, 4)))
    problem = mf.Problem(busy.mesh, busy.materials, busy.boundaries, terms=[term()])
    small = primal.solve(problem, "T10", solver="direct")
    as_if_large()
    monkeypatch.setattr(CellMatrices, "formed", property(lambda _: pytest.fail("a matrix was assembled")))
    assert_same(primal.solve(problem, "T10", solver="iterative"), small, 1e-7)


class Mixing(mf.Term):
    """∫ P c (T − the mean of T), which ties every unknown to every other."""

    linear = True

    def residual(self, P, cell):
        return P * 0 * cell.T

    def assemble_residual(self, state):
        return {"T": self.operator(state) @ state.T}

    def assemble_jacobian(self, state):
        return {("T", "T"): Operator.of(self.operator(state))}

    def operator(self, state):
        mass = self.assembled(lambda P, T, cell: 4 * P * T, "T", state)
        weights = mass.sum(axis=1)

        def product(T):
            return mass @ T - weights * (weights @ T) / weights.sum()

        return LinearOperator(mass.shape, product, product, dtype=float)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("element", ["H20", "HC20/39"])
def test_a_term_may_be_a_nonlocal_operator(element, solver):
    """With the mean ½, −T'' + 4 (T − ½) = 0 has the solution ½ + sinh(2x − 1) / (2 sinh 1)."""
    ends = {"xmin": mf.Temperature(0), "xmax": mf.Temperature(1)}
    problem = mf.Problem(mf.box((8, 1, 1)), {"all": mf.Material(1)}, ends, terms=[Mixing()])
    solution = assemble(problem, element).solve(solver=solver)
    assert solution.temperature((0.75, 0.5, 0.5)) == pytest.approx(0.5 + np.sinh(0.5) / (2 * np.sinh(1)), rel=1e-4)


@dataclass(frozen=True, eq=False)
class PlainState(State):
    def cell(self, chunk, owner=""):
        cell = Cell(chunk)
        cell.c = cell.function(self.field("c"))
        return cell


class ZeroAtTheStart(Dirichlet):
    def values(self, time):
        return np.zeros(self.space.size)

    @cached_property
    def is_fixed(self):
        return self.space.dofmap.centres[:, 0] == 0


class Diffusion(mf.Term):
    """Diffusion of a concentration c, with the diffusivity 1 + c."""

    test = trial = "c"

    def residual(self, P, cell):
        return (1 + cell.c) * dot(grad(P), grad(cell.c))

    def jacobian(self, P, dc, cell):
        return dot(grad(P), (1 + cell.c) * grad(dc) + dc * grad(cell.c))


class Reservoir(mf.Term):
    """A lumped concentration that is fed at the rate 4, and passes 2 (its own − c) to the boundary."""

    test = "c"
    boundary = "xmax"
    linear = True

    def assemble_jacobian(self, state):
        film = self.assembled(lambda P, c, cell: 2 * P * c, "c", state)
        column = csr_array(-film.sum(axis=1)[:, None])
        blocks = {
            ("c", "c"): film,
            ("c", "lump"): column,
            ("lump", "c"): column.T,
            ("lump", "lump"): csr_array([[film.sum()]]),
        }
        return {fields: Operator.of(block) for fields, block in blocks.items()}

    def assemble_residual(self, state):
        residual = {"c": 0, "lump": -4}
        for (rows, columns), block in self.assemble_jacobian(state).items():
            residual[rows] = residual[rows] + block @ state[columns]
        return residual


class Tank(equations.Equations):
    terms = (Diffusion(), Reservoir())

    def __init__(self, mesh):
        self._bases = {HEXAHEDRON: lagrange(HEXAHEDRON, 20)}
        super().__init__(mf.Problem(mesh, {"all": mf.Material(1)}), mesh, "H20", self._bases.values())

    def _make_spaces(self):
        return {"c": Space.on(self.mesh, self._bases)}

    @cached_property
    def layout(self):
        return Layout({"c": self.spaces["c"], "lump": ExtraUnknowns(1)})

    @cached_property
    def constraints(self):
        return ZeroAtTheStart("c", self.spaces["c"])


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_new_physics_with_a_lumped_unknown_needs_only_its_terms(solver):
    """c + c²/2 = 4x, so c(1) = 2, and the reservoir is 2 higher. A unit more of feed adds 1/3 + 1/2 to it."""
    system = Tank(mf.box((8, 1, 1)))
    state, newton_steps = equations.solve(PlainState(system, np.zeros(system.n_unknowns), 0.0), Solver(solver))
    assert (state["c"].max(), *state["lump"]) == pytest.approx((2, 4), rel=1e-6) and len(newton_steps) > 2
    adjoint = equations.adjoint(state, LinearFunctional("lump", np.ones(1)), Solver(solver))
    assert adjoint["lump"] == pytest.approx([1 / 3 + 1 / 2], rel=1e-6)


def heated(element, nonlinear, strength=1.0):
    mesh = awkward_box(element, (4, 2, 2)).with_region("left", "x < 0.5").with_region("top", "x > 0.5 and z > 0.5")
    mesh = mesh.with_boundary("corner", "x == 1 and y < 0.5").with_region("right", "x > 0.5 and z < 0.5")
    slope = " + T / 40" if nonlinear else ""
    materials = {
        "all": mf.Material(f"2{slope}", source=f"30 * x{slope}"),
        "top": mf.Material((5, 3, 4), power=9 * strength),
    }
    boundaries = {"xmin": mf.Temperature("y"), "zmin": mf.Temperature(0.5), "xmax": mf.Convection(f"3{slope}", -1)}
    contacts = {("left", "top"): mf.Contact(f"20{slope}")}
    return assemble(mf.Problem(mesh, materials, boundaries, contacts=contacts), element)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("element", ["T10", "HC8/27", "HC8/8 stabilised"])
def test_the_adjoint_of_each_result_predicts_its_change_with_a_load(element, nonlinear, solver):
    system = heated(element, nonlinear)
    state = system.solve().state
    surfaces = InternalSurfaces.of(system)
    results = [
        system.regions.mean("top"),
        LinearFunctional.at_point("T", system.space, np.array([0.7, 0.3, 0.6])),
        *map(HeatIn, ["xmin", "zmin", "xmax", "corner"]),
        HeatAcross(surfaces.between("left", "all")),
    ]
    change = 1e-4
    more, less = (heated(element, nonlinear, 1 + sign * change) for sign in (1, -1))
    load = (more.residual(type(state)(more, state.vector, 0.0)) - system.residual(state)) / change
    ahead, behind = (state.moved_to(other.solve().state.vector) for other in (more, less))
    method = Solver(solver)
    for result in results:
        by_difference = (result.value(ahead) - result.value(behind)) / (2 * change)
        assert -equations.adjoint(state, result, method).vector @ load == pytest.approx(by_difference, rel=1e-4), result


@pytest.mark.parametrize("shape", NODE_COUNTS, ids=lambda shape: shape.name)
def test_a_basis_knows_its_degree(shape):
    assert [lagrange(shape, count).degree for count in NODE_COUNTS[shape]] == [1, 2, 2]


def test_an_enriched_basis_has_the_degree_that_is_complete():
    assert [mf.element(name).bases.flux.degree for name in ("HC8/9", "HC8/27", "TC10/20")] == [1, 2, 3]


def curved_space(mapping):
    mesh = mf.box((2, 1, 1), shape="tetrahedron", order=2).mapped(
        lambda x, y, z: (x + 0.1 * y**2, y + 0.2 * x * z, 2 * z)
    )
    basis = VectorBasis(TETRAHEDRON, [(1, 0, 0), (0, 1, 0), (0, 0, 1), COORDINATES], mapping)
    return Space.on(mesh, {TETRAHEDRON: basis})


def test_the_contravariant_mapping_keeps_the_divergence_theorem_in_curved_cells():
    """The reference cell has the volume 1/6, and its position vector has the divergence 3."""
    space = curved_space(Mapping.CONTRAVARIANT)
    mesh = space.mesh
    faces = np.column_stack(np.divmod(np.arange(4 * mesh.n_cells), 4))
    cells = list(map(Cell, mesh.cell_values(4, mesh.region("all"))))
    outflow = assembly.vector(lambda V, face: dot(V, face.normal), space, map(Cell, mesh.face_values(4, faces)))
    expected = np.tile([0, 0, 0, 0.5], mesh.n_cells)
    assert space.degree == 0 and outflow == pytest.approx(expected, abs=1e-12)
    assert assembly.vector(lambda V, cell: div(V), space, cells) == pytest.approx(expected, abs=1e-12)

    x = np.random.default_rng(0).standard_normal(space.size)
    matrix = assembly.matrix(lambda V, q, cell: dot(V, q) + div(V) * div(q), space, space, cells)
    fields = [(cell.function(Field(space, x)), cell) for cell in cells]
    assert x @ matrix @ x == pytest.approx(
        sum(assembly.integrals(dot(q, q) + div(q) ** 2, cell).sum() for q, cell in fields)
    )


def test_the_covariant_mapping_carries_gradients_to_gradients():
    space = curved_space(Mapping.COVARIANT)
    scalars = Space.on(space.mesh, {TETRAHEDRON: lagrange(TETRAHEDRON, 4)}, space.mesh.cell_numbers)
    xi = np.zeros(scalars.size)
    xi[next(iter(scalars.dofmap.dofs.values()))[:, 1]] = 1
    for chunk in space.mesh.cell_values(2, space.mesh.region("all")):
        assert Field(space, np.tile([1.0, 0, 0, 0], space.mesh.n_cells))(chunk) == pytest.approx(
            Field(scalars, xi).gradient(chunk)
        )


def elastic_pair(mesh):
    """Stress with six components in the functions of HC8/27, against a trilinear displacement."""
    temperature, flux = mf.element("HC8/27").bases
    stress = Space.on(mesh, {HEXAHEDRON: flux}, components=6).orthogonalised()
    displacement = Space.on(mesh, {HEXAHEDRON: temperature}, components=3)
    chunks = list(mesh.chunks(3, mesh.region("all")))
    A = PartiallyAssembled.of_form(lambda t, s, cell: dot(t, s), stress, stress, chunks, Cell)
    Bt = PartiallyAssembled.of_form(lambda t, u, cell: dot(t, strain(u)), stress, displacement, chunks, Cell)
    C = assembly.matrix(lambda v, u, cell: dot(strain(v), strain(u)), displacement, displacement, map(Cell, chunks))
    return A, Bt, C


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_saddle_point_solver_takes_any_number_of_components(solver, as_if_large):
    """A uniform strain is in both spaces, so the mixed solution under its forces is exact."""
    as_if_large()
    A, Bt, C = elastic_pair(awkward_box("H"))
    points = Bt.trial.dofmap.centres
    free = np.flatnonzero(points[:, 0] > 1e-9)
    exact = np.outer(points[:, 0], [1, 2, 3]).ravel()
    blocks = Blocks(Operator.of(A), Operator.of(Bt), Operator.of(Bt.transposed(), -1), Operator(C.shape))
    system = SaddlePointSystem(blocks, MassInverse(A), NormalConstraints(A.test, []), SPDSystem(Bt.trial, free, C))
    solve = Solver(solver).linear_solver(system)
    found = solve(np.append(np.zeros(A.shape[0]), (C @ exact)[system.free]))
    assert A.kernels.is_complete and Bt.kernels.is_complete and solve.is_direct == (solver == "direct")
    assert found[A.shape[0] :] == pytest.approx(exact[system.free], abs=1e-7)


def test_the_inf_sup_eigenproblem_leaves_out_the_rigid_motions_of_elasticity():
    """The space of HC8/27 holds the strains of a single trilinear cell, so γ is 1."""
    A, Bt, C = elastic_pair(mf.box((1, 1, 1)))
    points = Bt.trial.dofmap.centres
    rigid = np.column_stack(
        [motion.ravel() for axis in np.eye(3) for motion in (axis + 0 * points, np.cross(axis, points))]
    )
    problem = Eigenproblem(A.formed, Bt.formed.T, C, rigid)
    assert problem.dense(18)[0] == pytest.approx(np.ones(18))


def test_lanczos_and_the_dense_method_find_the_least_eigenvalue_of_any_matrices():
    diagonal = np.linspace(0.3, 1, 30)
    problem = Eigenproblem(csr_array(4 * np.eye(30)), csr_array(np.diag(diagonal)), csr_array(np.eye(30) / 2))
    assert [*problem.dense(1)[0], *problem.lanczos(1)[0]] == pytest.approx([0.3**2 / 2] * 2, rel=1e-4)


@pytest.mark.parametrize("element", ["T10", "HC8/27"])
def test_a_solve_may_start_from_a_solution_on_another_mesh(element):
    def solved(n, **options):
        cube = mf.box((n, n, n), shape="tet" if element == "T10" else "hex")
        problem = mf.Problem(cube, {"all": mf.Material("1 + T", source=3)}, {"xmin": mf.Temperature(0)})
        return assemble(problem, element).solve(**options)

    cold, warm = solved(4), solved(4, guess=solved(3))
    assert_same(warm, cold, 1e-8)
    assert warm.statistics.newton_steps[0] < cold.statistics.newton_steps[0] / 10
