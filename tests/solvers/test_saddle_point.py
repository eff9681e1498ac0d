"""The saddle-point solver, on equations that are not those of heat."""

import numpy as np
import pytest

import mixedfem as mf
from mixedfem.elasticity.weak_form import strain
from mixedfem.fem import assembly
from mixedfem.fem.forms import Cell, dot
from mixedfem.fem.kernels.partial_assembly import PartiallyAssembled
from mixedfem.fem.normal_constraints import NormalConstraints
from mixedfem.fem.operators import Operator
from mixedfem.fem.space import Space
from mixedfem.reference.shapes import HEXAHEDRON
from mixedfem.solvers.linear_system import SPDSystem
from mixedfem.solvers.preconditioners.mass_inverse import MassInverse
from mixedfem.solvers.saddle_point import Blocks, SaddlePointSystem
from mixedfem.solvers.solver import Solver
from tests.models import awkward_box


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
