"""The guard against a linear program."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from tests import reference
from tests.scenarios import any_scenarios, play, play_randomly, play_schedule, seeds, small
from v2g_gym.engine.guard import guarded


def crowded_day(seed):
    """Cars that are all there from the start, under a limit that is often just enough."""
    rng = np.random.default_rng(seed)
    slots, cars = rng.integers(2, 12), []
    for _ in range(rng.integers(1, 8)):
        power_kw, departure = rng.choice([3.7, 11, rng.uniform(1, 22)]), rng.integers(1, slots + 3)
        need_kwh = rng.uniform(-0.2, 1.05) * power_kw * departure
        cars.append(
            {"departure": int(departure), "max_power_kw": power_kw, "capacity_kwh": 500}
            | {"initial_kwh": 100, "target_kwh": 100 + need_kwh}
            | {"charge_efficiency": 1.0, "discharge_efficiency": rng.choice([1, 0.8])}
        )
    size_kw = sum(car["max_power_kw"] for car in cars) * rng.uniform(0.3, 1.5)
    varying_kw = size_kw * rng.choice([0, 0.3, 1, 1, rng.uniform()], slots)
    limit_kw = varying_kw if rng.uniform() < 0.7 else size_kw / 2
    return small(*cars, price=[1] * slots, rho=1, max_power_kw=limit_kw)


def least_shortfall_kwh(day, power=(), slot=0):
    """By charging alone from `slot` on, after `power` in the slots before."""
    d = day.to_dict()
    power = [*power[:slot], *np.zeros((day.slots - slot, day.chargers))]
    needs = [
        max(0, reference.due(d, c) - reference.energies(d, c, power)[-1]) for c in d["sessions"]
    ]
    cells = [
        (n, t) for n, c in enumerate(day.sessions) for t in range(slot, min(c.departure, day.slots))
    ]
    if not cells:
        return sum(needs)
    by_car = [[n == car for n, _ in cells] for car in range(day.chargers)]
    by_slot = [[t == when for _, t in cells] for when in range(day.slots)]
    bounds = [(0, day.sessions[n].max_power_kw) for n, _ in cells]
    best = linprog(
        -np.ones(len(cells)), by_car + by_slot, [*needs, *day.limits_kw[1]], bounds=bounds
    )
    return sum(needs) + best.fun


def hostile(kind, day, seed):
    rng = np.random.default_rng(seed)
    relaxed_first = np.argsort(np.argsort([car.departure for car in day.sessions])) * 30.0 - 20
    return {
        "drain": lambda _: np.full(day.chargers, -1e9),
        "idle": lambda _: np.zeros(day.chargers),
        "wrong cars": lambda _: relaxed_first,
        "random": lambda _: rng.uniform(-20, 30, day.chargers),
    }[kind]


@settings(max_examples=200)
@given(seeds, st.sampled_from(["drain", "idle", "wrong cars", "random"]))
def test_no_action_delivers_less_than_a_linear_program(seed, kind):
    day = crowded_day(seed)
    env = gym.make("V2G-v0", scenario=day, guard=True, action_units="kw")
    _, power, infos, _ = play(env, hostile(kind, day, seed))
    assert sum(info["shortfall"] for info in infos) <= least_shortfall_kwh(day) + 1e-7
    assert reference.violation(day, power) <= 1e-9


@settings(max_examples=40)
@given(seeds)
def test_a_request_that_leaves_the_cars_servable_is_applied_as_usual(seed):
    day = crowded_day(seed)
    _, power, infos, _ = play_randomly(day, seed, size=15, action_units="kw", guard=True)
    for slot, info in enumerate(infos):
        usual = play_schedule(day, [*power[:slot], *[info["requested_kw"]] * day.slots])[1]
        assert info["raised_kw"] == pytest.approx((power - usual)[slot].clip(0).sum(), abs=1e-9)
        if least_shortfall_kwh(day, usual, slot + 1) < 1e-10:
            np.testing.assert_allclose(power[slot], usual[slot], atol=1e-8)


@settings(max_examples=100)
@given(any_scenarios, st.sampled_from([1.5, 1e18]))
def test_return_and_constraints_hold_with_any_physics(scenario, size):
    total, power, infos, _ = play_randomly(scenario, size=size, guard=True)
    assert total == pytest.approx(-reference.cost(scenario, power), rel=1e-9, abs=1e-9)
    assert reference.violation(scenario, power) <= 1e-9
    assert all(info["limit_excess_kw"] == 0 for info in infos)


@pytest.mark.parametrize("forecast_slots", [8, 3, 1])
def test_it_knows_the_limits_that_are_forecast_and_no_more(forecast_slots):
    car = {"departure": 8, "max_power_kw": 7, "min_power_kw": 0, "target_kwh": 40}
    day = small(car, price=[1] * 8, max_power_kw=[7] * 5 + [0] * 3)
    power = play_schedule(day, np.zeros((8, 1)), guard=True, forecast_slots=forecast_slots)[1]
    expected = {8: [0, 0, 6, 7, 7], 3: [0, 0, 0, 7, 7], 1: [0] * 5}[forecast_slots]
    assert power.ravel().tolist() == pytest.approx([*expected, 0, 0, 0])


def test_it_believes_the_stated_departure():
    day = small({"stated_departure": 2, "min_power_kw": 0})
    assert play_schedule(day, np.zeros((4, 1)), guard=True)[1].ravel().tolist() == [0, 10, 0, 0]


def test_it_keeps_a_tapering_car_and_a_feeder_within_reach():
    tapering = {"initial_kwh": 45, "target_kwh": 58, "taper_start": 0.7, "charge_efficiency": 0.9}
    day = small(tapering, {}, {}, feeders=[{"chargers": [1, 2], "max_power_kw": 6}])
    infos = play_schedule(day, np.full((4, 3), -9.0), guard=True)[2]
    assert infos[-1]["shortfall"] == pytest.approx(0, abs=1e-5)


@given(any_scenarios)
def test_observations_are_enough_to_do_what_the_guard_does(scenario):
    _, power, infos, seen = play_randomly(scenario, guard=True)
    layout = gym.make("V2G-v0", scenario=scenario).unwrapped.layout
    requested_kw = np.array([info["requested_kw"] for info in infos])
    power_kw, floor_kw = guarded(layout, layout.decode(seen[:-1]), requested_kw)
    untouched = np.array([info["raised_kw"] == 0 for info in infos])
    # Float32 observations may tip a car that is exactly servable to other floors.
    assert (np.abs(power_kw - power).max(axis=1) < 0.01).mean() >= min(untouched.mean(), 0.5)
    assert (floor_kw <= power_kw).all()


@settings(max_examples=40)
@given(seeds)
def test_a_policy_behind_the_guard_strands_no_car_on_a_plain_env(seed):
    day = crowded_day(seed)
    env = gym.make("V2G-v0", scenario=day, action_units="kw")
    layout, wish = env.unwrapped.layout, hostile("random", day, seed)
    infos = play(env, lambda seen: guarded(layout, layout.decode(seen), wish(seen))[0])[2]
    assert sum(info["shortfall"] for info in infos) <= least_shortfall_kwh(day) + 0.01
