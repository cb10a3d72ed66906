"""The projection and the guard with charger steps and grid rows."""

import dataclasses
import itertools

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests import reference
from tests.scenarios import (
    PHYSICS,
    optional_scenarios,
    play,
    play_randomly,
    play_schedule,
    random_scenario,
    scenarios_with,
    seeds,
    small,
    with_options,
)
from v2g_gym import InputError
from v2g_gym.engine.guard import guarded

AMPERES = {"min_on_kw": 4.14, "step_kw": 0.69, "max_power_kw": 11.2, "min_power_kw": -11.2}
CABLE = {"name": "cable", "weights": [2, 1, -1], "max": 12}
SIZES = st.sampled_from([0.3, 1.5, 90, 1e6, 1.7e308])


def first_slot(day, request_kw, **keywords):
    """The info of one step."""
    return play_schedule(day, [request_kw] * day.slots, **keywords)[2][0]


def check_episode(scenario, size, **keywords):
    total, power, infos, _ = play_randomly(scenario, size=size, **keywords)
    assert reference.violation(scenario, power) <= 2e-9
    assert total == pytest.approx(-reference.cost(scenario, power), rel=1e-9, abs=1e-9)
    assert all(info["limit_excess_kw"] == 0 for info in infos)
    return power


@settings(max_examples=200)
@given(optional_scenarios, SIZES)
def test_any_action_keeps_every_limit_and_a_feasible_one_is_unchanged(scenario, size):
    power = check_episode(scenario, size)
    np.testing.assert_allclose(play_schedule(scenario, power)[1], power, rtol=0, atol=2e-9)


@settings(max_examples=80)
@given(scenarios_with("steps", "grid", "export_cap"), SIZES)
def test_so_does_the_guard(scenario, size):
    check_episode(scenario, size, guard=True)


@given(scenarios_with("grid", "export_cap"), st.sampled_from([5, 20]))
@example(with_options(random_scenario(0), 3152, ("grid", "export_cap")), 20)  # two rows of no width
def test_the_projection_onto_a_grid_equals_a_solvers(scenario, size_kw):
    _, power, infos, _ = play_randomly(scenario, size=size_kw, action_units="kw")
    for t, info in enumerate(infos):
        nearest = reference.projection(scenario, power, t, info["requested_kw"])
        np.testing.assert_allclose(power[t], nearest, atol=1e-5)


def test_a_grid_row_on_paper():
    day = small({}, {}, {}, grid=[CABLE])
    assert first_slot(day, [10, 10, 0])["power_kw"] == pytest.approx([4, 7, 3])  # λ = 3
    both = first_slot(day.replace(max_power_kw=8), [10, 10, 0])  # λ = 15/7, and 18/7 for the site
    assert both["power_kw"] == pytest.approx(np.array([22, 37, -3]) / 7)
    # Only the proportions of huge requests count: the second car gains more for each kW of cable.
    assert first_slot(day, [3e30, 2e30, -4e30])["power_kw"] == pytest.approx([-4, 10, -10])


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_a_grid_is_kept_in_any_units(unit):
    car = {"min_power_kw": -10, "max_power_kw": 10, "capacity_kwh": 60, "min_kwh": 5}
    car = {
        name: unit * value for name, value in (car | {"initial_kwh": 20, "target_kwh": 30}).items()
    }
    day = small(car, car, car, grid=[CABLE | {"max": 12 * unit}])
    assert first_slot(day, [10 * unit, 10 * unit, 0])["power_kw"] / unit == pytest.approx([4, 7, 3])


def test_a_limit_that_excludes_zero_yields_to_the_grid_and_to_steps():
    day = small({}, {}, min_power_kw=15, grid=[{"name": "cable", "weights": [2, 1], "max": 12}])
    info = first_slot(day, [0, 0])
    assert [*info["power_kw"], info["limit_excess_kw"]] == pytest.approx([1, 10, 4], abs=1e-6)
    assert first_slot(small(AMPERES, min_power_kw=1), [0])["power_kw"] == pytest.approx(4.14)
    info = first_slot(small(AMPERES, min_power_kw=1, max_power_kw=2), [0])
    assert (info["power_kw"], info["limit_excess_kw"]) == (0, 1)


def test_levels_on_paper():
    day = small(AMPERES, AMPERES, AMPERES, AMPERES | {"initial_kwh": 58.5}, {"min_on_kw": 4})
    power_kw = first_slot(day, [2, -2.1, 99, 1, 4.321])["power_kw"]
    assert power_kw == pytest.approx([0, -4.14, 16 * 0.69, 1.5, 4.321])


def test_a_battery_takes_what_the_steps_leave():
    day = small(AMPERES, {"stationary": True}, max_power_kw=10)
    assert first_slot(day, [7, 5])["power_kw"] == pytest.approx([6.21, 3.79])


def test_tiny_steps_take_no_long_search():
    day = small(*[{"min_on_kw": 4, "step_kw": 1e-10}] * 3, max_power_kw=10)
    assert sorted(first_slot(day, [9, 9, 9])["power_kw"]) == pytest.approx([0, 5, 5], abs=0.1)


def test_equal_requests_take_turns():
    day = small(*[AMPERES] * 4, max_power_kw=4.2)
    assert play_schedule(day, np.full((4, 4), 4.14))[1].sum(axis=0) == pytest.approx([4.14] * 4)


def test_the_projection_with_steps_is_near_the_nearest_point():
    rng, further_kw = np.random.default_rng(0), []
    levels = 0.69 * np.array([*range(-16, -5), 0, *range(6, 17)])
    points = np.array(list(itertools.product(levels, repeat=3)))
    for _ in range(100):
        site_kw, feeder_kw, cable_kw = rng.uniform(0, 14, 3)
        feeders = [{"chargers": [0, 1], "min_power_kw": -feeder_kw, "max_power_kw": feeder_kw}]
        grid = [CABLE | {"max": 2 * cable_kw}]
        day = small(*[AMPERES] * 3, price=[1], max_power_kw=site_kw, feeders=feeders, grid=grid)
        kept = (points.sum(axis=1) <= site_kw) & (abs(points[:, :2].sum(axis=1)) <= feeder_kw)
        kept &= points @ CABLE["weights"] <= 2 * cable_kw
        request_kw = rng.uniform(-8, 12, 3)
        nearest_kw = np.linalg.norm(points[kept] - request_kw, axis=1).min()
        distance_kw = np.linalg.norm(first_slot(day, request_kw)["power_kw"] - request_kw)
        further_kw.append(distance_kw - nearest_kw)
    assert np.mean(np.array(further_kw) < 1e-9) >= 0.75 and np.mean(further_kw) < 0.1


@given(scenarios_with("steps", "grid"))
@example(with_options(random_scenario(511, PHYSICS), 511, ("steps", "grid")))  # a feeder binds
@example(with_options(random_scenario(3310), 3310, ("steps", "grid")))  # the sum must be exactly 0
def test_float32_actions_land_on_the_intended_levels(scenario):
    env, power = gym.make("V2G-v0", scenario=scenario), play_randomly(scenario)[1]
    layout, rows = env.unwrapped.layout, iter(power)
    again = play(env, lambda seen: layout.action(layout.decode(seen), next(rows)).astype("f4"))[1]
    np.testing.assert_allclose(again, power, atol=1e-3)


@settings(max_examples=60)
@given(scenarios_with("steps"), seeds, st.booleans())
def test_where_no_limit_binds_the_guard_strands_no_car(scenario, seed, from_observations):
    wide = [{"name": "wide", "weights": np.ones(scenario.chargers), "max": 1e3}]
    honest = [dataclasses.replace(car, stated_departure=None) for car in scenario.sessions]
    unlimited = dict.fromkeys(("min_power_kw", "max_power_kw", "max_import_kw"))
    day = scenario.replace(sessions=honest, feeders=(), grid=wide, **unlimited)
    env = gym.make("V2G-v0", scenario=day, action_units="kw", guard=not from_observations)
    layout, rng = env.unwrapped.layout, np.random.default_rng(seed)

    def act(seen):
        wish_kw = rng.uniform(-20, 5, day.chargers)
        return guarded(layout, layout.decode(seen), wish_kw)[0] if from_observations else wish_kw

    unavoidable = play_schedule(day, np.full((day.slots, day.chargers), 99.0))[2]
    ours, least = (sum(i["shortfall"] for i in infos) for infos in (play(env, act)[2], unavoidable))
    assert (ours - least) / day.problem.rho <= (1e-3 if from_observations else 1e-7)


@pytest.mark.parametrize("from_observations", [False, True])
def test_the_guard_serves_cars_that_share_a_tight_phase(from_observations):
    car = {
        "min_on_kw": 1.38,
        "step_kw": 0.23,
        "max_power_kw": 7.36,
        "departure": 8,
        "target_kwh": 34.5,
    }
    phase = {"name": "L1", "weights": [1 / 0.23] * 3, "max": 32}
    day = small(car, car, car | {"departure": 6}, price=[1] * 8, grid=[phase])
    env = gym.make("V2G-v0", scenario=day, action_units="kw", guard=not from_observations)
    layout, idle = env.unwrapped.layout, np.zeros(3)

    def act(seen):
        return guarded(layout, layout.decode(seen), idle)[0] if from_observations else idle

    _, power, infos, _ = play(env, act)
    assert sum(info["shortfall"] for info in infos) == 0
    assert not power[0].any()  # it waits while it can


@pytest.mark.parametrize("guard", [False, True])
def test_violation_is_that_of_the_requests_within_the_cars_own_range(guard):
    feeders = [{"chargers": [1, 2], "min_power_kw": -1}]
    grid = [CABLE, CABLE | {"name": "looser", "max": 20}]
    day = small({}, {}, {"step_kw": 1}, max_power_kw=3, feeders=feeders, grid=grid)
    info = first_slot(day, [50, 2, -6], violation_info=True, guard=guard)
    assert info["violation_kw"] == pytest.approx((6 - 3) + (4 - 1) + (28 - 12) / 2)
    assert first_slot(day, [1, 1, 1], violation_info=True, guard=guard)["violation_kw"] == 0
    assert "violation_kw" not in first_slot(day, [50, 2, -6], guard=guard)


@pytest.mark.parametrize(
    ("other", "misfit"),
    [
        (small({}, {}, AMPERES, grid=[CABLE]), "steps"),
        (small({}, {}, {}, grid=[CABLE | {"max": 5}]), "another grid"),
        (small({}, {}, {}), "another grid"),
    ],
)
def test_a_replay_that_the_observation_would_hide_is_refused(other, misfit):
    env = gym.make("V2G-v0", scenario=small({}, {}, {}, grid=[CABLE]))
    with pytest.raises(InputError, match=misfit):
        env.reset(options={"scenario": other})


def test_threads_share_no_working_space():
    keywords = {"min_current_a": 6, "current_step_a": 1, "max_phase_current_a": 20, "guard": True}
    powers = []
    for threads in (1, 2):
        envs = gym.make_vec("V2G-v0", 64, threads=threads, **keywords)
        envs.reset(seed=0)
        powers.append([envs.step(np.ones((64, 25)))[4]["power_kw"] for _ in range(48)])
    assert np.array_equal(*powers) and np.any(powers)
