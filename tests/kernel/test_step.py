"""The kernel against the plain-loop formulas, a solver's projection and cases worked on paper."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import reference
from tests.scenarios import (
    EXPECTED,
    any_scenarios,
    case,
    play,
    play_randomly,
    play_schedule,
    seeds,
    small,
)


def check_return(scenario, seed):
    total, power, infos, _ = play_randomly(scenario, seed)
    terms = reference.cost_terms(scenario, power)
    assert total == pytest.approx(-sum(terms.values()), rel=1e-9, abs=1e-10)
    for name, value in terms.items():
        assert sum(info[name] for info in infos) == pytest.approx(value, rel=1e-9, abs=1e-9)


@settings(max_examples=200)
@given(any_scenarios, seeds)
def test_return_is_minus_j(scenario, seed):
    check_return(scenario, seed)


@pytest.mark.parametrize("name", EXPECTED)
def test_return_is_minus_j_on_the_cases(name):
    check_return(case(name), 0)


@pytest.mark.parametrize("site", ["residential", "workplace", "realistic"])
@pytest.mark.parametrize("problem", ["load_flattening", "user_friendly", "bill"])
def test_a_site_episode_is_exactly_its_scenario(site, problem):
    env = gym.make("V2G-v0", site=site, problem=problem)
    actions = np.random.default_rng(0).uniform(-1, 1, (96, 25))
    rows = iter(np.tile(actions, (2, 1)))
    total, power, _, seen = play(env, lambda _: next(rows), seed=2)
    scenario = env.unwrapped.scenario
    assert len(scenario.sessions) > 10
    assert total == pytest.approx(-reference.cost(scenario, power), rel=1e-9)
    again = play(gym.make("V2G-v0", scenario=scenario), lambda _: next(rows), seed=9)
    assert again[0] == total and np.array_equal(again[3], seen)


@settings(max_examples=150)
@given(
    any_scenarios,
    st.sampled_from([0.3, 1.5, 90, 1e6, 1e18, 1.7e308]),
    st.sampled_from(["fraction", "kw"]),
)
def test_no_action_breaks_a_constraint(scenario, size, units):
    _, power, infos, _ = play_randomly(scenario, size=size, action_units=units)
    assert reference.violation(scenario, power) <= 1e-9
    assert all(info["limit_excess_kw"] == 0 for info in infos)


@settings(max_examples=60)
@given(any_scenarios, st.sampled_from([5, 20]))
def test_projection_equals_a_solvers(scenario, size_kw):
    _, power, infos, _ = play_randomly(scenario, size=size_kw, action_units="kw")
    for t, info in enumerate(infos):
        nearest = reference.projection(scenario, power, t, info["requested_kw"])
        np.testing.assert_allclose(power[t], nearest, atol=1e-5)


@given(any_scenarios)
def test_a_feasible_request_is_unchanged(scenario):
    power = play_randomly(scenario)[1]
    np.testing.assert_allclose(play_schedule(scenario, power)[1], power, rtol=0, atol=1e-11)


def test_huge_requests_keep_their_differences():
    scenario = small({}, {}, {}, max_power_kw=12)
    power = play_schedule(scenario, [[1e12 + 2, 1e12, 1e12 - 2], [1e300, 3, 1], *[[0] * 3] * 2])[1]
    np.testing.assert_allclose(power[:2], [[6, 4, 2], [10, 2, 0]], atol=1e-12)


def test_ten_thousand_chargers_keep_the_limit():
    env, rng = gym.make("V2G-v0", chargers=10_000, slots=8), np.random.default_rng(0)
    power = play(env, lambda _: rng.uniform(0, 50, 10_000), seed=0)[1]
    assert np.abs(power.sum(axis=1) - env.unwrapped.scenario.max_power_kw).max() <= 1e-9


def test_a_limit_that_excludes_zero_is_approached_and_its_excess_reported():
    scenario = small({"initial_kwh": 47, "target_kwh": 50}, min_power_kw=[4, 15, 4, -1])
    _, power, infos, _ = play_schedule(scenario, np.zeros((4, 1)))
    assert power.ravel().tolist() == [4, 9, 0, 0]
    assert [info["limit_excess_kw"] for info in infos] == [0, 6, 4, 0]


def test_a_feeder_that_excludes_zero_reports_its_excess():
    scenario = small({}, {}, feeders=[{"chargers": [1], "min_power_kw": 12}], max_power_kw=6)
    _, power, infos, _ = play_schedule(scenario, np.zeros((4, 2)))
    assert power[0].tolist() == [-4, 10] and infos[0]["limit_excess_kw"] == 2


def test_the_last_slot_cannot_overfill_a_battery():
    assert play_schedule(case("negative_prices_full_battery"), [[0], [10]])[1][1, 0] == 5


def test_a_stay_past_the_horizon_owes_its_share():
    # 16 kWh over 8 slots: 8 by slot 4, of which 1 is delivered.
    infos = play_schedule(case("stay_past_horizon"), [[1], [0], [0], [0]])[2]
    assert [info["shortfall"] for info in infos] == [0, 0, 0, 7000]


@pytest.mark.parametrize(
    ("price", "cost"), [((2, 4), 1.5), ((-2, -4), -1.5), ((0, -4), -1), ((0, 0), 0)]
)
def test_price_scale(price, cost):
    assert play_schedule(small({}, kind="user_friendly", price=price, rho=1e-30), [[1], [1]])[
        0
    ] == pytest.approx(-cost)


def test_a_car_without_power_has_no_battery_term():
    car = {"min_power_kw": 0, "max_power_kw": 0, "battery_weight": 1, "target_kwh": 20}
    assert play_randomly(small(car, kind="user_friendly"))[0] == 0


def test_flattening_squares_the_sum_over_chargers():
    assert play_schedule(small({}, {}), [[1, 2]] * 4)[2][0]["flattening"] == 13**2


def test_losses_and_taper_on_paper():
    car = {
        "initial_kwh": 48,
        "charge_efficiency": 0.8,
        "discharge_efficiency": 0.5,
        "taper_start": 0.75,
    }
    env = gym.make("V2G-v0", scenario=small(car), action_units="kw")
    requests = iter([10.0, 10.0, -3.0, 0.0])
    _, power, _, seen = play(env, lambda _: np.array([next(requests)]))
    np.testing.assert_allclose(power.ravel(), [8, 10 * 5.6 / 15, -3, 0])
    energy = env.unwrapped.layout.decode(seen).energy_kwh[:4, 0]
    np.testing.assert_allclose(
        energy, [48, 54.4, 54.4 + 8 * 5.6 / 15, 48.4 + 8 * 5.6 / 15], rtol=1e-6
    )


@settings(max_examples=100)
@given(any_scenarios)
def test_shaped_return_is_a_rising_line_in_minus_j(scenario):
    returns = [
        [play_randomly(scenario, s, reward=r)[0] for s in range(4)] for r in ("cost", "shaped")
    ]
    plain, shaped = np.array(returns) - np.array(returns)[:, :1]
    widest = np.abs(plain).argmax()
    if abs(plain[widest]) < 1e-6:
        np.testing.assert_allclose(shaped, 0, atol=1e-6)
    else:
        slope = shaped[widest] / plain[widest]
        assert slope > 0
        np.testing.assert_allclose(shaped, slope * plain, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("car", "lost_in"), [({"target_kwh": 45}, [1, 2, 3]), ({"target_kwh": 30}, [3])]
)
def test_shaped_reward_charges_a_shortfall_when_it_becomes_unavoidable(car, lost_in):
    env = gym.make("V2G-v0", scenario=small(car), reward="shaped")
    env.reset()
    rewards = np.array([env.step(np.zeros(1))[1] for _ in range(4)])
    assert np.flatnonzero(rewards < 0).tolist() == lost_in and (rewards <= 0).all()


@pytest.mark.parametrize("problem", ["load_flattening", "user_friendly"])
@pytest.mark.parametrize("chargers", [5, 25, 500])
def test_shaped_rewards_are_of_order_one(problem, chargers):
    envs = gym.make_vec("V2G-v0", 8, problem=problem, chargers=chargers, reward="shaped")
    envs.reset(seed=0)
    envs.action_space.seed(0)
    rewards = np.abs([envs.step(envs.action_space.sample())[1] for _ in range(96)])
    assert 0.1 < rewards.mean() < 10 and rewards.max() < 50


def test_the_bill_on_paper():
    tariff = {"export_price": 0.1, "demand_charge": 2, "previous_peak_kw": 5, "carbon_price": 0.5}
    tariff |= {"base_load_kw": [-10, 4, 1, 1], "carbon_kg_per_kwh": [1, 0.4, 1, 0]}
    day = small({"wear_per_kwh": 0.25}, kind="bill", price=(0.3, 0.5, 1, 0.2), **tariff)
    infos = play_schedule(day, [[6], [3], [-4], [8]])[2]  # the meter reads −4, 7, −3 and 9 kW
    paid = {name: [info[name] for info in infos] for name in day.problem.terms}
    assert paid["energy"] == pytest.approx([-0.4, 3.5, -0.3, 1.8])
    assert paid["demand"] == [0, 4, 0, 4] and paid["wear"] == [0, 0, 1, 0]
    assert paid["carbon"] == pytest.approx([0, 1.4, 0, 0])


def test_the_import_cap_leaves_the_chargers_what_the_building_does_not_use():
    day = small({}, base_load_kw=[10, 14, 20, -5], max_import_kw=15, max_power_kw=8)
    assert play_schedule(day, [[10]] * 4)[1].ravel().tolist() == [5, 1, 0, 8]


def test_a_car_below_its_minimum_may_not_go_lower_than_it_came():
    day = small({"initial_kwh": 2, "min_kwh": 5})
    assert play_schedule(day, [[-1], [4], [-10], [0]])[1].ravel().tolist() == [0, 4, -4, 0]
