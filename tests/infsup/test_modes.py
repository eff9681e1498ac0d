"""The constants on cubes are those of `kronecker.py`. For the others see "References" in docs/studies.md."""

import numpy as np
import pytest
import scipy.linalg

import infsup
import mixedfem as mf
import primal
from mixedfem.mesh.generate.distortion import scrambled
from studies import stability
from studies.support.scenarios import Scenario, block, plate
from tests import kronecker
from tests.models import assert_same, awkward_box, busy_problem, cold_box, shape_for

STABLE = (0.942809, 0.925820, 0.920055, 0.916029, 0.914640)
SERENDIPITY = (0.745356, 0.577350, 0.461410, 0.323475, 0.247200)
CUBE = {
    "HC8/8": (0.866025, 0.707107, 0.582933, 0.420974, 0.325736),
    "HC8/9": (0.866025, 0.723794, 0.598863, 0.431491, 0.332080),
    "HC8/15": (0.881905, 0.763609, 0.660674, 0.512265, 0.415784),
    "HC8/20": STABLE,
    "HC8/27": STABLE,
    "HC20/20": SERENDIPITY,
    "HC20/21": SERENDIPITY,
    "HC20/27": SERENDIPITY,
    "HC20/39": (0.866025, 0.849837, 0.844064, 0.839944),
}
LEVEL_OFF = ("HC8/20", "HC8/27", "HC20/39")
"""At √(5/6), √(5/6) and √(7/10). The others fall towards zero."""


@pytest.mark.parametrize("element", CUBE)
@pytest.mark.slow
def test_gamma_on_the_unit_cube_has_its_reference_value(element):
    sizes = (2, 3, 4, 6, 8)[: len(CUBE[element])]
    gammas = block().gammas(element, sizes)
    assert gammas == pytest.approx(CUBE[element], abs=1e-5)
    assert infsup.verdict(sizes, gammas).outcome == ("stable" if element in LEVEL_OFF else "unstable")
    assert mf.element(element).stable == (element in LEVEL_OFF)


@pytest.mark.parametrize("element", CUBE)
def test_the_reference_values_follow_from_kronecker_products(element):
    assert [kronecker.gamma(element, (n, n, n)) for n in (2, 3, 4)] == pytest.approx(CUBE[element][:3], abs=1e-6)
    for (case, n), known in stability.KNOWN.items():
        if element in known:
            box = [(n, n, n)] if case.startswith("block") else [(n, n, 1), (1, 1, 0.01), 0]
            assert kronecker.gamma(element, *box) == pytest.approx(known[element], abs=1e-6)


def test_gamma_of_tetrahedra_has_its_reference_value():
    assert block().gammas("TC4/10", (2, 4, 6), "tet") == pytest.approx((0.804, 0.769, 0.760), abs=5e-4)


@pytest.mark.filterwarnings("ignore:flux is enforced")
@pytest.mark.parametrize(("element", "gamma"), [("HC8/27", 0.9129), ("HC8/9", 0.0045), ("HC20/21", 0.0020)])
def test_gamma_with_enforced_flux_on_the_plate_has_its_reference_value(element, gamma):
    assert plate(enforced=True).gammas(element, [6]) == pytest.approx([gamma], abs=5e-5)


@pytest.mark.parametrize(
    ("element", "enforce"), [("HC8/9", False), ("HC8/27", True), ("HC20/21", False), ("TC4/10", True)]
)
def test_dense_and_sparse_agree(element, enforce):
    system = mf.assemble(busy_problem(awkward_box(element, (3, 3, 3)), enforce), element)
    assert infsup.constant(system, method="sparse") == pytest.approx(infsup.constant(system, method="dense"), abs=1e-6)


@pytest.mark.parametrize("method", ["dense", "sparse"])
def test_with_nothing_fixed_the_constant_is_left_out(method):
    system = mf.assemble(mf.Problem(mf.box((3, 3, 2)), {"all": mf.Material(1)}), "HC8/9")
    a, b, c = (block.toarray() for block in (system.A, system.B, system.C))
    squares = np.sort(np.linalg.eigvals(np.linalg.pinv(c, 1e-10) @ b @ np.linalg.solve(a, b.T)).real)
    assert infsup.constant(system, method=method) == pytest.approx(np.sqrt(squares[1]), abs=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_odd_edge_functions_do_not_mind_how_cells_are_turned(seed):
    turned = Scenario("turned", lambda n, shape: scrambled(mf.box((n, n, n)), seed), "zmin")
    assert turned.gammas("HC20/39", [3]) == pytest.approx([0.849837], abs=1e-6)


def test_worst_mode_is_a_chequerboard(tmp_path):
    modes = infsup.worst_modes(block().system("HC8/9", 4), 3)
    assert [mode.gamma for mode in modes] == sorted(mode.gamma for mode in modes)
    inner = np.indices((3, 3, 3)).reshape(3, -1).T + 1
    assert (modes[0].temperature(inner / 4) * (-1) ** inner.sum(axis=1) > 0).all()
    modes[0].write(tmp_path / "mode.vtu")
    assert (tmp_path / "mode.vtu").stat().st_size


@pytest.mark.parametrize(
    ("gammas", "outcome", "rate"),
    [
        ([0.8, 0.4, 0.2], "unstable", 1),
        ([0.8, 0.8, 0.8], "stable", 0),
        ([0.8, 0.8 * 2**-0.15, 0.8 * 2**-0.3], "undecided", 0.15),
        ([0.8, 0.9, 0.8], "undecided", 0),
        ([0.05, 0.05, 0.05], "undecided", 0),
        ([0.004, 0.004, 0.004], "unstable", 0),
        ([0.8, 0.8], "undecided", 0),
        ([0.8, 0.4, 0.4 * 2**-0.4], "undecided", 0.7),
    ],
)
def test_the_verdict_follows_the_trend(gammas, outcome, rate):
    verdict = infsup.verdict([2, 4, 8][: len(gammas)], gammas)
    assert (verdict.outcome, verdict.rate) == (outcome, pytest.approx(rate, abs=1e-12))


@pytest.mark.parametrize("last", range(3, 7))
def test_a_sequence_that_levels_off_is_not_called_unstable(last):
    """Those of HC20/32, whose limit is 0.542."""
    sizes = (2, 3, 4, 6, 8, 11)
    gammas = (0.866, 0.812, 0.765, 0.682, 0.633, 0.595)
    assert infsup.verdict(sizes[:last], gammas[:last]).outcome == "undecided"


def test_the_spectrum_agrees_with_the_blocks():
    system = mf.assemble(cold_box(awkward_box("HC8/9", (4, 3, 3))), "HC8/9")
    free = ~system.unknowns.fixed[system.unknowns.field == "T"]
    a, b, c = system.A.toarray(), system.B.toarray()[free], system.C.toarray()[free][:, free]
    found = infsup.spectrum(system)
    assert np.asarray(found) == pytest.approx(scipy.linalg.eigvalsh(b @ np.linalg.solve(a, b.T), c), abs=1e-10)
    assert found.spurious == 0


def test_spurious_modes_are_counted():
    """A constant flux feels only the mean gradient: 3 of the 7 patterns of one free cell."""
    linear = mf.element("HC8/8").temperature
    constant = mf.Element("constant", temperature=linear, flux=[1], continuous_flux=False)
    found = infsup.spectrum(mf.assemble(mf.Problem(mf.box((1, 1, 1)), {"all": mf.Material(1)}), constant))
    assert (list(found), found.spurious) == (pytest.approx([0, 0, 0, 0, 1, 1, 1]), 4)


def test_a_spectrum_that_would_not_fit_is_refused(monkeypatch):
    system = mf.assemble(cold_box(mf.box((12, 12, 12))), "HC8/8")
    monkeypatch.setattr("mixedfem.runtime.machine.memory", lambda: 1e7)
    with pytest.raises(mf.InputError, match="whole spectrum of 1331 temperatures"):
        infsup.spectrum(system)


@pytest.mark.parametrize(("base", "plain"), [("HC8/8", "H8"), ("TC10/10", "T10")])
def test_a_discontinuous_flux_that_holds_the_gradients_gives_the_primal_solution(base, plain):
    functions = mf.element(base).temperature
    broken = mf.Element("broken", temperature=functions, flux=functions, shape=shape_for(base), continuous_flux=False)
    problem = busy_problem(mf.box((3, 2, 2), shape=broken.shape))
    assert_same(mf.solve(problem, broken), primal.solve(problem, plain), 1e-9)
    assert infsup.constant(mf.assemble(problem, broken)) == pytest.approx(1)
    assert infsup.limit(broken).gamma == pytest.approx(1)


def test_bad_input_is_refused_with_its_cause():
    with pytest.raises(mf.InputError, match="needs a mixed system"):
        infsup.constant(primal.assemble(cold_box(mf.box((2, 2, 2)))))
    with pytest.raises(mf.InputError, match="0 free temperatures"):
        infsup.constant(mf.assemble(cold_box(mf.box((1, 1, 1)))))
    with pytest.raises(mf.InputError, match="rising"):
        infsup.verdict([4, 2, 8], [1, 1, 1])
