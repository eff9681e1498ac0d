"""The compiled kernels follow the forms, and a user's term does not turn them off."""

import numpy as np
import pytest

import mixedfem as mf
import primal
from mixedfem.fem.forms import dot, grad
from mixedfem.fem.kernels.cell_matrices import CellMatrices
from mixedfem.heat.stabilisation import cell_terms
from mixedfem.heat.terms import weak_form
from tests.models import assemble, assert_same, awkward_box, busy_problem, inside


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
