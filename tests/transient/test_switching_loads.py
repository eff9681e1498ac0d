"""Loads that switch on and off."""

import pytest

import mixedfem as mf
import primal
import transient


def lump(power):
    return primal.assemble(
        mf.Problem(mf.box((1, 1, 1)), {"all": mf.Material(1, density=1, specific_heat=1, power=power)})
    )


@pytest.mark.parametrize(
    "options", [{}, *({"steps": 30, "scheme": own} for own in ("backward-euler", "crank-nicolson", "sdirk2"))]
)
def test_a_load_that_switches_gives_its_joules(options):
    pulses = mf.Table([(0, 0), (0, 10), (0.3, 10), (0.3, 0), (0.7, 0), (0.7, 50), (0.9, 50), (0.9, 0)], of="t")
    history = transient.march(lump(pulses), 0, 3.0, **options)
    assert [history.energy_generated[-1], history.final.mean_temperature()] == pytest.approx([13, 13], rel=1e-10)


def test_a_switch_between_steps_is_reported():
    with pytest.warns(UserWarning, match="miss its integral"):
        transient.march(lump(mf.Table([(0.15, 10), (0.15, 0)], of="t")), 0, 1.0, 10)
