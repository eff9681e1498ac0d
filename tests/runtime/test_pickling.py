"""Problems and results can be pickled."""

import pickle

import numpy as np
import pytest

import mixedfem as mf
import primal
import primal.elasticity as el
import transient
from tests.models import ROOT, assemble, assert_same, awkward_box, busy_problem, inside


def copied(original):
    return pickle.loads(pickle.dumps(original))


@pytest.mark.parametrize("element", ["T10", "HC8/27", "HC20/20 stabilised", "H8+W6+P5+T4"])
def test_problems_and_results_survive_pickling(element):
    problem = busy_problem(awkward_box(element, (2, 2, 2)), density=2, specific_heat=mf.Table([(0, 1), (99, 2)]))
    options = {} if "/" in element else {"flux": "balanced"}
    history = transient.march(assemble(problem, element), 21, 1, 2, scheme="sdirk2", **options)
    estimate = history.final.error_estimate()
    problem_again, history_again, estimate_again = copied((problem, history, estimate))
    assert_same(assemble(problem_again, element).solve(), assemble(problem, element).solve(), 1e-12)
    assert_same(history_again.final, history.final, 1e-8)
    assert history_again.final.heat_in("xmin") == pytest.approx(history.heat_in("xmin")[-1])
    assert np.array_equal(history_again.stored_energy, history.stored_energy)
    assert np.array_equal(*(own.fields.probe("error", inside()) for own in (estimate, estimate_again)))


def test_contacts_sections_and_stresses_survive_pickling():
    mesh = mf.read_mesh(ROOT / "examples" / "flange.msh", scale=1e-3, revolve="y")
    films = {"bore": mf.Convection(500, 180), "air": mf.Radiation(0.8, 20)}
    joined = {"contacts": {("steel", "lagging"): mf.Contact(50)}, "temperature_unit": "C"}
    heat = primal.solve(mf.Problem(mesh, {"all": mf.Material(45)}, films, **joined))
    assert copied(heat).heat_between("steel", "lagging") == pytest.approx(heat.heat_between("steel", "lagging"))
    steel = {"all": el.Material(2e11, 0.3, expansion=1e-5)}
    held = {"xmin": el.Displacement(x=0, y=0, z=0)}
    stress = el.solve(el.Problem(mf.box((2, 2, 2)), steel, held, temperature="99 * x", reference_temperature=0))
    assert copied(stress).von_mises(inside()) == pytest.approx(stress.von_mises(inside()))
