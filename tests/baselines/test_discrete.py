"""Schedules in whole steps, against exhaustive search and cases worked on paper."""

import dataclasses
import itertools
import math
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from baselines import InfeasibleError, make_policy, solve
from baselines.rules import RULES
from tests import reference
from tests.scenarios import PHYSICS, play, play_schedule, random_scenario, small, with_extras
from v2g_gym import CarCost, SiteCost

AMPERES = {"min_current_a": 6, "current_step_a": 1}


def allowed(car, energy_kwh, h):
    """Every power that a car may take, by the documented rule. Without steps, a sample of them."""
    step_kw = car.step_kw or 0.1
    top, bottom = (math.floor(kw / step_kw + 1e-9) for kw in (car.max_power_kw, -car.min_power_kw))
    room_kwh, spare_kwh = car.capacity_kwh - energy_kwh, energy_kwh - car.lowest_kwh
    high = min(top * step_kw, room_kwh / h / car.charge_efficiency)
    if car.taper_start < 1:
        high = min(high, car.max_power_kw * room_kwh / car.capacity_kwh / (1 - car.taper_start))
    low = max(-bottom * step_kw, -spare_kwh * car.discharge_efficiency / h)
    levels = [k * step_kw for k in range(-bottom, top + 1) if car.step_kw or k % 5 == 0]
    return {0.0, low, high} | {
        u for u in levels if low < u < high and abs(u) > car.min_on_kw - 1e-9
    }


def every_schedule(car, slots, h):
    paths = [((), car.initial_kwh)]
    for t in range(slots):
        paths = [
            ((*path, u), e + h * min(u * car.charge_efficiency, u / car.discharge_efficiency))
            for path, e in paths
            for u in (allowed(car, e, h) if car.arrival <= t < car.departure else [0.0])
        ]
    return [path for path, _ in paths]


def exhaustive(scenario):
    """The least J, for a session on each charger. It is infinite if no schedule is feasible."""
    d, each = scenario.to_dict(), []
    for car in scenario.sessions:
        each.append(every_schedule(car, scenario.slots, scenario.slot_hours))
    powers = np.array(list(itertools.product(*each))).transpose(0, 2, 1)
    for t in range(scenario.slots):
        for chargers, least, most in reference.groups(d, t):
            total = powers[:, t, chargers].sum(axis=1)
            powers = powers[(least - 1e-9 <= total) & (total <= most + 1e-9)]
        for limit in scenario.grid:
            powers = powers[powers[:, t] @ limit.weights <= limit.max + 1e-9]
    frozen = SimpleNamespace(to_dict=lambda: d, costs=())  # to_dict takes most of the time
    return min((reference.cost(frozen, power) for power in powers.tolist()), default=math.inf)


def tiny(seed, cars, slots, **of_each):
    rng = np.random.default_rng(seed)
    sessions = [
        {
            "departure": slots + int(rng.integers(2)),
            "min_power_kw": rng.choice([0, -4.5]),
            "max_power_kw": 6.4,
            "min_on_kw": 3.5,
            "step_kw": 2,
            "capacity_kwh": 30,
            "min_kwh": rng.uniform(12, 20),
            "target_kwh": rng.uniform(20, 30),
            "degradation": rng.uniform(0, 2),
            "battery_weight": rng.uniform(0, 1),
            "priority_weight": rng.uniform(0, 0.3),
            **of_each,
        }
        for _ in range(cars)
    ]
    return small(
        *sessions,
        kind=("load_flattening", "user_friendly", "bill")[seed % 3],
        rho=(200, 10, 5)[seed % 3],
        price=rng.uniform(-0.1, 0.5, slots),
        base_load_kw=rng.uniform(-5, 15, slots).tolist(),
        max_power_kw=rng.choice([None, 7, 9]) if cars > 1 else None,
        demand_charge=0.3 * (cars > 1) * (seed % 2),
    )


def check_followed(scenario, best):
    total, applied, infos, _ = play_schedule(scenario, best.power_kw)
    np.testing.assert_allclose(applied, best.power_kw, atol=1e-9)
    assert -total == pytest.approx(best.cost) and not any(i["limit_excess_kw"] for i in infos)
    assert reference.violation(scenario, best.power_kw) < 1e-7


def test_a_small_need_takes_one_slot_at_the_minimum():
    """2 kWh at 4 kW or nothing: it goes into the lowest load, 3² + 6² + 6² + 7²."""
    car = {"target_kwh": 22, "min_power_kw": 0, "min_on_kw": 4, "step_kw": 1}
    best = solve(small(car, base_load_kw=[3, 2, 6, 7]))
    assert best.power_kw[:, 0].tolist() == [0, 4, 0, 0] and best.cost == 130
    assert not best.exact and 110 < best.lower_bound < 130


def test_a_nearly_full_car_takes_the_little_that_fits():
    car = {"initial_kwh": 59, "target_kwh": 60, "min_power_kw": 0, "min_on_kw": 4, "step_kw": 1}
    best = solve(small(car, kind="user_friendly", price=[4, 1, 2, 3]))
    assert best.power_kw[:, 0].tolist() == [0, 1, 0, 0] and best.exact


@pytest.mark.parametrize("seed", range(1, 30, 3))
def test_one_car_with_its_own_prices_gets_its_best_schedule(seed):
    scenario = tiny(seed, 1, 5)
    best = solve(scenario)
    assert best.distance < 0.02 and best.cost == pytest.approx(exhaustive(scenario))


@pytest.mark.parametrize("seed", range(18))
def test_two_cars_equal_exhaustive_search(seed):
    scenario = tiny(seed, 2, 3)
    best, least = solve(scenario), exhaustive(scenario)
    assert best.lower_bound <= least + 1e-9 and best.cost == pytest.approx(least)
    check_followed(scenario, best)


@pytest.mark.parametrize("seed", range(6))
def test_with_losses_and_taper_the_optimum_lies_in_the_bracket(seed):
    scenario = tiny(seed, 2, 3, charge_efficiency=0.9, discharge_efficiency=0.85, taper_start=0.7)
    best, least = solve(scenario), exhaustive(scenario)
    assert best.lower_bound - 1e-9 <= least <= best.cost + 1e-9


@pytest.mark.parametrize("seed", range(24))
def test_the_env_follows_any_solution(seed):
    rng, day = np.random.default_rng(seed), random_scenario(seed, PHYSICS[: seed % 5])
    day = with_extras(day, seed) if seed % 3 == 0 else day
    sessions = [
        dataclasses.replace(car, min_on_kw=rng.choice([0, 1.38, 9]), step_kw=rng.choice([0, 0.69]))
        for car in day.sessions
    ]
    scenario = day.replace(sessions=sessions)
    best = solve(scenario)
    check_followed(scenario, best)
    assert best.lower_bound <= best.cost and solve(day).lower_bound <= best.cost + 1e-6


def test_a_minimum_alone_meets_the_need_exactly():
    """Two slots of 4.65 kW cost less than three of 4, or one of 9.3."""
    best = solve(small({"target_kwh": 29.3, "min_power_kw": 0, "min_on_kw": 4}))
    np.testing.assert_allclose(np.sort(best.power_kw[:, 0]), [0, 0, 4.65, 4.65], atol=1e-5)


def test_own_terms_steer_the_steps():
    car = {"target_kwh": 24, "min_power_kw": 0, "min_on_kw": 4, "step_kw": 1}
    day = small(car, kind="user_friendly", price=[1, 2, 3, 4])
    stored = CarCost("stored", lambda car, ops: ops.pos(car.energy_kwh - 20))
    early = SiteCost("early", lambda site, ops: (site.hour < 1) * ops.abs(site.chargers_kw))
    assert solve(day).power_kw[:, 0].tolist() == [4, 0, 0, 0]
    assert solve(day.replace(costs=[early])).power_kw[:, 0].tolist() == [0, 4, 0, 0]
    best = solve(day.replace(costs=[stored]))
    assert best.power_kw[:, 0].tolist() == [0, 0, 0, 4] and best.lower_bound <= best.cost == 8


def test_a_limit_between_the_levels_is_refused():
    with pytest.raises(InfeasibleError, match="allowed powers"):
        solve(small({"min_on_kw": 4, "step_kw": 1}, min_power_kw=1, max_power_kw=2))


@pytest.mark.parametrize("more", [{}, {"max_phase_current_a": 32}])
def test_a_real_day_is_bracketed_closely_and_mpc_comes_near(more):
    env = gym.make("V2G-v0", site="workplace", phases=3, **AMPERES, **more)
    uncontrolled, planned = (
        -play(env, make_policy(n, env), seed=2)[0] for n in ("uncontrolled", "mpc_expected")
    )
    best = solve(env.unwrapped.scenario)
    check_followed(env.unwrapped.scenario, best)
    assert best.distance < 0.02 * (uncontrolled - best.cost)
    assert best.lower_bound <= planned < best.cost + 0.2 * (uncontrolled - best.cost)


@pytest.mark.parametrize("rule", [name for name in RULES if name != "idle"])
@pytest.mark.parametrize("physics", [{}, {"charge_efficiency": 0.9, "taper_start": 0.8}])
def test_the_rules_serve_every_car_that_can_be_served(rule, physics):
    env = gym.make("V2G-v0", phases=3, max_power_kw=1000, **AMPERES, **physics)
    full, ours = (
        sum(info["shortfall"] for info in play(env, act, seed=2)[2])
        for act in (lambda _: np.ones(25), make_policy(rule, env))
    )
    assert ours <= full + 1e-3 * env.unwrapped.layout.problem.rho


def test_a_priority_rule_asks_for_no_more_than_the_phases_allow():
    env = gym.make("V2G-v0", max_phase_current_a=20, **AMPERES)
    _, applied, infos, _ = play(env, make_policy("earliest_deadline_first", env), seed=0)
    np.testing.assert_allclose([info["requested_kw"] for info in infos], applied, atol=1e-3)
    assert env.unwrapped.scenario.grid_load(applied)[0].max() == pytest.approx(20)


def test_acn_sim_accepts_every_set_point():
    models = pytest.importorskip("acnportal.acnsim.models")
    env = gym.make("V2G-v0", site={"figures": "workplace", "vehicles": {"v2g_share": 0}}, **AMPERES)
    env.reset(seed=2)
    scenario = env.unwrapped.scenario
    power_kw = solve(scenario).power_kw
    current_a = scenario.current_a(power_kw)
    assert (current_a > 0).sum() > 50
    charger = models.get_evse_by_type("ours", "AeroVironment")  # 0, or 6 to 32 A in whole amperes
    for car in scenario.sessions:
        battery = models.Battery(car.capacity_kwh, car.initial_kwh, car.max_power_kw)
        charger.plugin(models.EV(car.arrival, car.departure, 0, "ours", "stay", battery))
        for slot in range(car.arrival, min(car.departure, scenario.slots)):
            charger.set_pilot(current_a[slot, car.charger], 230, scenario.slot_minutes)
            assert battery.current_charging_power == pytest.approx(power_kw[slot, car.charger])
        charger.unplug()
    with pytest.raises(models.InvalidRateError):
        charger.set_pilot(5, 230, 15)
