"""A system as plain linear algebra: SciPy alone must get our solution from it."""

import csv

import numpy as np
import pytest
import scipy.io
from scipy.sparse import block_array
from scipy.sparse.linalg import spsolve

import mixedfem as mf
import primal
from tests.models import assemble, assert_same, awkward_box, busy_problem, cold_box, linear, patch_problem


@pytest.mark.parametrize(
    ("element", "enforce"), [("HC8/9", False), ("HC8/27", True), ("TC10/10 stabilised", False), ("W15", False)]
)
def test_scipy_solves_what_is_exported(element, enforce, tmp_path):
    system = assemble(busy_problem(awkward_box(element, (2, 2, 2)), enforce), element)
    system.export(tmp_path)
    matrix, rhs = (scipy.io.mmread(tmp_path / f"{name}.mtx") for name in ("matrix", "rhs"))
    vector = spsolve(matrix.tocsc(), rhs)
    ours = system.solve()
    assert vector == pytest.approx(ours.vector, abs=1e-9 * np.abs(vector).max())
    theirs = system.solution(vector)
    assert_same(theirs, ours, 1e-9)
    assert theirs.heat_in("xmin") == pytest.approx(ours.heat_in("xmin"), rel=1e-8)
    with open(tmp_path / "unknowns.csv", encoding="utf-8") as file:
        assert [row["field"] for row in csv.DictReader(file)] == system.unknowns.field.tolist()


def test_the_matrix_is_in_the_basis_of_the_blocks():
    system = mf.assemble(busy_problem(awkward_box("HC8/27", (2, 2, 2))), "HC8/27")
    free = np.ix_(*2 * [~system.unknowns.fixed])
    papers = block_array([[system.A, system.B.T], [system.B, -system.D]]).toarray()
    assert system.constrained()[0].toarray()[free] == pytest.approx(papers[free], abs=1e-12)


def test_the_unknowns_have_their_positions_and_kinds():
    problem, _ = patch_problem(mf.box((2, 1, 1)))
    system = mf.assemble(problem, "HC8/27")
    own = system.unknowns
    is_t = own.field == "T"
    vector = system.solve().vector
    assert vector[is_t] == pytest.approx(linear(*own.position[is_t].T))
    assert (own.fixed == is_t & (own.position[:, :2].min(axis=1) == 0)).all()
    along_x = (own.field == "q") & (own.component == 0)
    counts = {kind: np.sum(own.kind[along_x] == kind) for kind in ("vertex", "edge", "face", "interior")}
    assert counts == {"vertex": 12, "edge": 20, "face": 11, "interior": 2}
    assert vector[along_x] == pytest.approx(np.where(own.kind[along_x] == "vertex", -4.3, 0), abs=1e-9)


def test_a_users_vector_becomes_a_solution():
    system = primal.assemble(cold_box(mf.box((2, 2, 2), order=2)))
    x, y, _ = system.unknowns.position.T
    made = system.solution(x * x + y)
    assert made.temperature((0.3, 0.2, 0.9)) == pytest.approx(0.29)
    assert made.flux((0.3, 0.2, 0.9)) == pytest.approx([-0.6, -1, 0])


def test_bad_input_is_refused_with_its_cause():
    mesh = mf.box((2, 2, 2))
    system = mf.assemble(cold_box(mesh))
    for vector in np.zeros(3), np.full(system.n_unknowns, np.nan), np.zeros(system.n_unknowns, complex):
        with pytest.raises(mf.InputError, match="the vector"):
            system.solution(vector)
    with pytest.raises(mf.InputError, match="no value depends on T"):
        mf.assemble(mf.Problem(mesh, {"all": mf.Material("1 + T")}, {"xmin": mf.Temperature(0)})).constrained()
