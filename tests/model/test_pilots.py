"""Set-points in amperes keep every limit."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings

from tests import reference
from tests.scenarios import play, play_randomly, scenarios_with, small
from v2g_gym.grids import acn_limits

KW_PER_A = 0.23
CAR = {"max_power_kw": 3.68, "min_power_kw": -3.68, "min_on_kw": 1.38, "step_kw": KW_PER_A}
PHASE = {"name": "L1", "weights": [1 / KW_PER_A] * 4, "max": 16}


def pilots(wanted_a, car=CAR, **limits):
    day = small(*[car] * len(wanted_a), price=[1], slot_minutes=15, **limits)
    return day.pilots(KW_PER_A * np.array([wanted_a]))


@pytest.mark.parametrize(
    "limit",
    [
        {"grid": [PHASE]},
        {"max_power_kw": 3.68},
        {"max_import_kw": 13.68},
        {"feeders": [{"chargers": [0, 1, 2, 3], "max_power_kw": 3.68}]},
    ],
)
def test_nearly_full_cars_wait_where_their_minimum_does_not_fit(limit):
    found = pilots([13, 0.8, 0.8, 0.8], **limit)
    assert found.current_a.tolist() == [[13, 0, 0, 0]]
    assert found.withheld_kwh[0] == pytest.approx([0, 0.046, 0.046, 0.046])
    assert "up to 0.14 kWh less" in found.note


def test_pilots_are_rounded_up_where_they_fit():
    found = pilots([9, 0.8, 0, 0], grid=[PHASE])
    assert found.current_a.tolist() == [[9, 6, 0, 0]] and not found.note


def test_the_pilots_that_withhold_least_are_lowered():
    assert pilots([7.2, 8.7, 0, 0], grid=[PHASE]).current_a.tolist() == [[7, 9, 0, 0]]
    assert pilots([11, 4.5, 0, 0], grid=[PHASE]).current_a.tolist() == [[10, 6, 0, 0]]
    minimum_alone = CAR | {"step_kw": 0}
    assert pilots([10.4, 5, 0, 0], minimum_alone, grid=[PHASE]).current_a.tolist() == [
        [10, 6, 0, 0]
    ]


def test_nearly_empty_cars_keep_the_limit_on_discharging():
    found = pilots([-13, -1, -1], min_power_kw=-3.68)
    assert found.current_a.tolist() == [[-13, 0, 0]] and not found.note


def test_no_pilot_counts_on_more_than_another_car_will_draw():
    """The second car takes 4 A of its 6, and so makes up for only 4 A of the first one's."""
    found = pilots([-10.5, 4], min_power_kw=-6.5 * KW_PER_A)
    assert found.current_a.tolist() == [[-10, 6]]


@settings(max_examples=150)
@given(scenarios_with("steps", "grid", "export_cap"))
def test_both_the_pilots_and_what_the_cars_draw_keep_every_limit(day):
    power_kw, table = play_randomly(day)[1], day.to_dict()
    found = day.pilots(power_kw)
    for t, planned_kw in enumerate(power_kw):
        pilot_kw = np.zeros(day.chargers)
        for car in reference.present(table, t):
            phases = car.get("phases", 3 if car["max_power_kw"] > 7.4 else 1)
            pilot_kw[car["charger"]] = kw = found.current_a[t, car["charger"]] * 0.23 * phases
            steps = kw / car["step_kw"] if "step_kw" in car else 0
            assert steps == pytest.approx(round(steps), abs=1e-6)
            assert kw == 0 or abs(kw) > car.get("min_on_kw", 0) - 1e-6
        drawn_kw = np.where(abs(pilot_kw) < abs(planned_kw), pilot_kw, planned_kw)
        for kw in (pilot_kw, drawn_kw):
            for chargers, least, most in reference.groups(table, t):
                assert least - 1e-6 <= kw[chargers].sum() <= most + 1e-6
            assert all(
                weights @ kw <= room + 1e-6 for weights, room in reference.grid_rows(table, t)
            )
        lost_kw = (planned_kw - drawn_kw).clip(min=0)
        assert found.withheld_kwh[t] == pytest.approx(day.slot_hours * lost_kw, abs=1e-6)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:pkg_resources")
def test_acn_sim_finds_the_pilots_of_tapering_cars_feasible():
    sites = pytest.importorskip("acnportal.acnsim", reason="it needs acnportal").sites
    network = sites.caltech_acn(transformer_cap=40)
    vehicles = {"v2g_share": 0, "max_power_kw": 6.656, "taper_start": 0.6}
    amperes = {"min_current_a": 6, "current_step_a": 1, "voltage_v": 208, "phases": 1}
    site = {"figures": "workplace", "vehicles": vehicles | amperes}
    env = gym.make("V2G-v0", site=site, chargers=54, max_power_kw=1e3, grid=acn_limits(network))
    power_kw = play(env, lambda _: np.ones(54), seed=2)[1]
    rounded_up_a = np.where(power_kw > 1e-9, np.ceil(power_kw / 0.208 - 1e-6).clip(min=6), 0)
    assert not network.is_feasible(rounded_up_a.T)
    assert network.is_feasible(env.unwrapped.scenario.current_a(power_kw).T)
