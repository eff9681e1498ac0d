"""The estimated error of the time steps, against the matrix exponential of the same system."""

import pickle

import numpy as np
import pytest
import scipy.linalg

import mixedfem as mf
import primal
import transient
from examples.perfusion import tissue

pytestmark = pytest.mark.filterwarnings("ignore:at t = ")


def quenched_plate():
    steel = mf.Material(20, density=3950, specific_heat=1000)
    return mf.Problem(mf.box((12, 1, 1), (0.01, 0.001, 0.001)), {"all": steel}, {"xmax": mf.Convection(5000, 20)})


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 10},
        {"steps": 1},
        {"steps": 10, "scheme": "crank-nicolson"},
        {"steps": 10, "scheme": "galerkin"},
        {"steps": 5, "scheme": "sdirk2"},
        {"tolerance": 0.01},
    ],
    ids=str,
)
def test_it_is_within_a_factor_of_two_at_every_time(options):
    system = primal.assemble(quenched_plate())
    states = []
    history = transient.march(system, 600, 20, on_step=lambda now: states.append(now.vector), **options)
    rates = np.linalg.solve(system.S.toarray(), (system.C + system.D).toarray())
    exact = [20 + 580 * scipy.linalg.expm(-time * rates).sum(axis=1) for time in history.times[1:]]
    ratios = history.time_error[1:] / np.abs(np.subtract(states, exact)).max(axis=1)
    assert history.time_error[0] == 0 and ratios.min() > 0.5 and ratios.max() < 2


def test_it_is_the_same_during_the_run_and_after_pickling():
    system = mf.assemble(quenched_plate())
    during = transient.march(system, 600, 20, 10, estimate=True)
    after = pickle.loads(pickle.dumps(transient.march(system, 600, 20, 10)))
    assert during.time_error == pytest.approx(after.time_error) and during.time_error[-1] == pytest.approx(15, rel=0.2)


def test_a_nonlinear_run_has_it_too():
    """A thin foil that radiates to 0 K has T = (T₀⁻³ + 3 σ t / ρcL)^(−1/3)."""
    foil = mf.Material(1e5, density=1e3, specific_heat=1e3)
    problem = mf.Problem(
        mf.box((1, 1, 1), (1e-3, 1, 1)), {"all": foil}, {"xmax": mf.Radiation(1, 0)}, temperature_unit="K"
    )
    history = transient.march(primal.assemble(problem), 1000, 40, 4)
    true = history.mean_temperature() - (1e-9 + 3 * 5.670374e-8 * history.times / 1e3) ** (-1 / 3)
    assert history.time_error[1:] == pytest.approx(true[1:], rel=0.25)


def test_a_run_that_was_stopped_has_it_for_its_own_times():
    def stop(now):
        if now.time > 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stopped:
        transient.march(primal.assemble(quenched_plate()), 600, 20, 10, on_step=stop)
    whole = transient.march(primal.assemble(quenched_plate()), 600, 20, 10)
    assert stopped.value.history.time_error == pytest.approx(whole.time_error[:4])


def test_a_term_that_has_changed_since_the_run_is_refused():
    problem = tissue()
    history = transient.march(primal.assemble(problem), 37, 2000, 2)
    problem.terms[0].w *= 2
    with pytest.raises(mf.InputError, match="changed since the run"):
        _ = history.time_error


def test_a_cycle_as_long_as_the_step_is_noticed():
    """The load is zero at the end of every step and of every half step."""
    problem = mf.Problem(
        mf.box((4, 1, 1)), {"all": mf.Material(1, density=1, specific_heat=1)}, {"xmin": mf.Flux("sin(2 * pi * t)")}
    )
    history = transient.march(primal.assemble(problem), 0, 2, 2)
    true = np.abs(transient.march(primal.assemble(problem), 0, 2, 60, scheme="sdirk2").final.vector).max()
    assert not history.final.vector.round(12).any() and 0.5 < history.time_error[-1] / true < 2
