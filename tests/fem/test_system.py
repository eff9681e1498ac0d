"""Systems with nonlocal terms and extra unknowns, and their adjoints."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

import mixedfem as mf
from mixedfem.fem.dirichlet import Dirichlet
from mixedfem.fem.forms import Cell, dot, grad
from mixedfem.fem.functionals import LinearFunctional
from mixedfem.fem.layout import ExtraUnknowns, Layout
from mixedfem.fem.operators import Operator
from mixedfem.fem.space import Space
from mixedfem.fem.system import State
from mixedfem.heat.results.functionals import HeatAcross, HeatIn
from mixedfem.heat.results.internal_surfaces import InternalSurfaces
from mixedfem.reference.families import lagrange
from mixedfem.reference.shapes import HEXAHEDRON
from mixedfem.solvers import equations
from mixedfem.solvers.solver import Solver
from tests.models import assemble, awkward_box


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
@pytest.mark.slow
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
