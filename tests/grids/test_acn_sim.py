"""Where ACN-Sim makes the same assumptions, it gets the same results."""

import pytest

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:pkg_resources")


@pytest.mark.parametrize(
    ("name", "rule", "tolerance"),
    [
        ("no limit", "uncontrolled", 1e-5),
        ("stepwise taper", "uncontrolled", 1e-5),
        ("30 kW limit", "earliest_deadline_first", 1e-3),
        ("30 kW limit", "least_laxity_first", 1e-3),
    ],
)
def test_energy_peak_and_cost_agree(name, rule, tolerance):
    pytest.importorskip("acnportal.acnsim", reason="it needs acnportal")
    from benchmarks.acn_sim import CASES, new_day, play_here, play_in_acn_sim

    day = new_day(CASES[name], seed=0)
    ours = play_here(day, rule)
    assert ours.energy_kwh > 100
    assert ours == pytest.approx(play_in_acn_sim(day, rule, CASES[name]), rel=tolerance)
