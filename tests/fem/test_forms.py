"""The layer of forms against integrals that are known, and every term against its own forms."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import mixedfem as mf
from examples.perfusion import Perfusion
from mixedfem.fem import assembly, term_checks
from mixedfem.fem.forms import Cell, FacePair, average, div, dot, grad, jump
from mixedfem.fem.space import Space
from mixedfem.fem.terms import MatrixTerm, Term
from mixedfem.heat.terms import fourier_law
from mixedfem.heat.terms.state import Stage
from mixedfem.mesh.interfaces.face_pairs import face_pairs
from mixedfem.runtime.policy import POLICY
from primal import elasticity as el
from primal import elements
from studies.contact import cubes
from tests.models import assemble, scrambled, shape_for

QUADRATIC = ["H27", "T10", "H20+W15+P13+T10"]


def space_on(element, patches=False, components=1):
    mesh = scrambled(mf.box((2, 2, 2), (2, 1, 1), shape=shape_for(element)))
    return Space.on(mesh, elements.choose(mesh, element)[1], mesh.cell_numbers if patches else None, components)


def cells_of(space):
    return [Cell(chunk) for chunk in space.mesh.cell_values(4, space.mesh.region("all"))]


def coefficients(space, function):
    return space.field_of(lambda chunk: np.array(function(*chunk.x))).coefficients.ravel()


@pytest.mark.parametrize("element", QUADRATIC)
def test_values_gradients_and_divergence_give_known_integrals(element):
    scalars = space_on(element)
    vectors = Space(scalars.dofmap, 3)
    cells = cells_of(scalars)
    P = coefficients(scalars, lambda x, y, z: x * y)
    u = coefficients(scalars, lambda x, y, z: x * x + z)
    V = coefficients(vectors, lambda x, y, z: (x * x, y * z, x))

    def integral(form, test, trial):
        return assembly.matrix(form, test, trial, cells)

    # Over [0, 2] × [0, 1] × [0, 1].
    assert P @ integral(lambda P, u, cell: P * u, scalars, scalars) @ u == pytest.approx(2.5)
    assert P @ integral(lambda P, u, cell: dot(grad(P), grad(u)), scalars, scalars) @ u == pytest.approx(2)
    assert P @ integral(lambda P, u, cell: P * dot((1, 0, 3), grad(u)), scalars, scalars) @ u == pytest.approx(17 / 3)
    assert P @ integral(lambda P, V, cell: P * div(V), scalars, vectors) @ V == pytest.approx(19 / 6)
    assert V @ integral(lambda V, W, cell: div(V) * div(W), vectors, vectors) @ V == pytest.approx(46 / 3)
    assert P @ assembly.vector(lambda P, cell: P * cell.x[2] + grad(P)[1], scalars, cells) == pytest.approx(2.5)


@pytest.mark.parametrize("element", QUADRATIC)
def test_greens_formula_holds_over_cells_faces_and_pairs_of_faces(element):
    """For broken P and V: Σ ∫ div(P V) = ∮ P V·n + Σ ∫ ([P] {V} + {P} [V])·n."""
    scalars = space_on(element, patches=True)
    vectors = Space(scalars.dofmap, 3)
    mesh = scalars.mesh
    outer = map(Cell, mesh.face_values(4, mesh.topology.outer_faces))
    inner = [FacePair(*map(Cell, pair)) for pair in face_pairs(mesh, 4, "all", np.arange(mesh.n_cells) % 2)]

    def across(P, V, face):
        return dot(jump(P) * average(V) + average(P) * jump(V), face.normal)

    inside = assembly.matrix(lambda P, V, cell: P * div(V) + dot(grad(P), V), scalars, vectors, cells_of(scalars))
    around = assembly.matrix(lambda P, V, face: P * dot(V, face.normal), scalars, vectors, outer)
    between = assembly.matrix(across, scalars, vectors, inner)
    assert abs(between).max() > 0.01
    assert abs(inside - around - between).max() < 1e-12


# Every term. One parameter p enters every value, and the shape of the mesh.


def bent(element, p):
    mesh = mf.box((2, 2, 1), shape=shape_for(element)).with_region("insert", "y > 0.5")
    return mesh.mapped(lambda x, y, z: (x * (1 + 0.1 * p * z), y + 0.1 * p * x * x, z))


class Smoothing(mf.Term):
    between_cells = True

    def residual(self, P, face):
        return self.jacobian(P, face.T, face)

    def jacobian(self, P, dT, face):
        return dot(jump(grad(P)), face.normal) * dot(jump(grad(dT)), face.normal)


def heat_state(element, p=1.0, latent=False):
    materials = {
        "all": mf.Material(
            [[3 * p, 0.2, 0], [0.2, lambda T: 2 + p * T / 50, 0], [0, 0, 1]],
            source=lambda x, T: p * x * T,
            density=p,
            specific_heat="2 + T / 30" if latent else lambda x: 2 + p * x,
        ),
        "insert": mf.Material(mf.Table([(0, p), (99, 5)]), source=p, density=2, specific_heat=p),
    }
    boundaries = {
        "xmin": mf.Flux(lambda T: p * T),
        "xmax": [mf.Convection(lambda T: p * T / 9, 5 * p), mf.Radiation(lambda T: p * T / 99, 20 * p)],
        "ymax": mf.Flux(3 * p, enforce=True),
    }
    terms = [Perfusion(2 * p, 37 * p), *([] if "stabilised" in element else [Smoothing()])]
    problem = mf.Problem(bent(element, p), materials, boundaries, temperature_unit="C", terms=terms)
    system = assemble(problem, element)
    rng = np.random.default_rng(0)
    state = system.uniform(40, 0.0)
    stage = Stage(state.T, 0.5, rng.uniform(-1, 1, len(state.T)), 0.25)
    return replace(state.moved_to(state.vector + rng.uniform(-1, 1, system.n_unknowns)), stage=stage)


def contact_state(element, p=1.0):
    mesh = cubes(1, 2).mapped(lambda x, y, z: (x, p * y + 0.1 * y * z, z))
    common = {"source": p, "density": p, "specific_heat": 1}
    materials = {
        "a": mf.Material([lambda T: 2 + p * T / 50, 1, 3], power=p, **common),
        "b": mf.Material(5 * p, **common),
    }
    contacts = {("a", "b"): mf.Contact(lambda y, T: p * T * (1 + y))}
    system = assemble(mf.Problem(mesh, materials, contacts=contacts), element)
    state = system.uniform(40, 0.0)
    state = replace(state, stage=Stage(state.T, 0.5, 0.0, 0.25))
    return state.moved_to(state.vector + np.random.default_rng(0).uniform(-1, 1, system.n_unknowns))


def dual_state(element, p=1.0):
    material = mf.Material([lambda x: 2 + p * x, 1, 3], source=p, density=p, specific_heat=1)
    state = mf.assemble(mf.Problem(bent("T4", p), {"all": material}), element).uniform(40, 0.0)
    state = replace(state, stage=Stage(state.T, 0.5, 0.0, 0.25))
    return state.moved_to(state.vector + np.random.default_rng(0).uniform(-1, 1, len(state.vector)))


def elastic_state(element, p=1.0):
    material = el.Material(lambda x: 9 * p + x, 0.3 * p, expansion=0.01 * p, density=p, body_force=(0, p, "x"))
    boundaries = {"xmax": el.Pressure(p), "ymax": el.Traction((p, 0, "y"))}
    temperatures = {"temperature": lambda x: 30 * p * x, "reference_temperature": p}
    system = el.assemble(el.Problem(bent(element, p), {"all": material}, boundaries, **temperatures), element)
    return system.undeformed(0.0).moved_to(np.random.default_rng(0).uniform(-1, 1, system.n_unknowns))


STATES = [(heat_state, element) for element in ("HC8/27", "TC4/10", "TC10/10 stabilised", "H20")]
STATES += [(elastic_state, "H20"), (contact_state, "H8+T4"), (contact_state, "HC8/8+TC4/4")]
CONDENSED = [(dual_state, "RT1")]
"""The matrix of its conduction is a Schur complement, and not the integral of a form."""
LATENT = [(partial(heat_state, latent=True), element) for element in ("H20", "HC8/8 stabilised")]


def terms_of(state):
    system = state.system
    return [*system.terms, system._mass if isinstance(system, el.System) else system.storage.capacity]


def residuals(state):
    return [state.system.residual(state, [term]) for term in terms_of(state)]


@pytest.fixture(params=["assembled", "kernel"])
def either_way(request, monkeypatch):
    if request.param == "kernel":
        monkeypatch.setattr(POLICY, "large_from", 0)


def test_the_sample_systems_have_every_term():
    def leaves(kind):
        ours = [own for own in kind.__subclasses__() if own.__module__.startswith(("mixedfem", "primal"))]
        return {leaf for own in ours for leaf in leaves(own)} or {kind}

    present = {type(term) for make, element in STATES + CONDENSED for term in terms_of(make(element))}
    assert leaves(Term) - present <= {kind for kind in leaves(Term) if kind.__name__ == "Sink"}  # of a doctest


@pytest.mark.parametrize(("make", "element"), STATES + CONDENSED)
def test_a_complex_step_passes_through_every_term(make, element, either_way):
    """In the parameter and in the state at once. An `abs`, a `float` or a conjugate on the way would fail it."""
    direction = np.random.default_rng(1).uniform(-1, 1, len(make(element).vector))

    def moved(step):
        state = make(element, 1 + step)
        return residuals(state.moved_to(state.vector + step * direction))

    terms = terms_of(make(element))
    for term, stepped, ahead, behind in zip(terms, moved(1e-30j), moved(1e-6), moved(-1e-6), strict=True):
        expected = (ahead - behind) / 2e-6
        assert np.abs(expected).max() > 0, term
        assert stepped.imag / 1e-30 == pytest.approx(expected, abs=1e-6 * np.abs(expected).max()), term


@pytest.mark.parametrize(("make", "element"), STATES + LATENT + CONDENSED)
def test_every_jacobian_is_the_derivative_of_its_residual(make, element, either_way):
    state = make(element)
    system = state.system
    direction = np.random.default_rng(1).uniform(-1, 1, len(state.vector))
    for term in system.terms:
        ahead, behind = (system.residual(state.moved_to(state.vector + h * direction), [term]) for h in (1e-4, -1e-4))
        expected = (ahead - behind) / 2e-4
        found = np.zeros(len(direction))
        for (rows, columns), block in system.jacobian(state, [term]).items():
            found[system.layout[rows]] += block @ direction[system.layout[columns]]
        assert found == pytest.approx(expected, abs=1e-6 * np.abs(expected).max()), term


@pytest.mark.parametrize(("make", "element"), STATES)
def test_kernels_and_cached_matrices_give_what_their_forms_do(make, element, either_way):
    state = make(element)
    terms = [term for term in terms_of(state) if isinstance(term, MatrixTerm)]
    assert "/" not in element or any(isinstance(term, fourier_law.FluxMass) for term in terms)
    for term in terms:
        expected = term.integrated(term.residual, state)
        found = term.assemble_residual(state)[term.test]
        assert found == pytest.approx(expected, abs=1e-11 * np.abs(expected).max()), term


def test_a_wrong_jacobian_would_be_noticed():
    class Halved(Perfusion):
        def jacobian(self, P, dT, cell):
            return super().jacobian(P, dT, cell) / 2

    found, predicted = term_checks.changes(Halved(2, 37), heat_state("H20"), "T")
    assert found.any() and predicted == pytest.approx(found / 2, abs=1e-6 * np.abs(found).max())
