"""In version 1, a car's change of action that lowers J raises that car's return."""

import gymnasium as gym
import numpy as np
import pytest

from benchmarks.rewards import changes, disagreement, tiny_day
from tests.scenarios import small
from v2g_gym import ALL_PROBLEMS


def returns(env, actions, **reset):
    """Each car's return in the units of J, and J."""
    env.reset(**reset)
    earned, cost = 0.0, 0.0
    for action in actions:
        info = env.step(np.array(action))[4]
        earned = earned + env.unwrapped.batch.view_state.car_rewards[0]
        cost += sum(info[term] for term in env.unwrapped.layout.terms)
    return earned, cost


@pytest.mark.parametrize("problem", ALL_PROBLEMS)
@pytest.mark.parametrize("fields", [{}, {"max_power_kw": 6}, {"costs": ["ageing"]}], ids=str)
def test_a_lone_car_earns_exactly_what_it_saves(problem, fields):
    rng = np.random.default_rng(1)
    days = [changes(tiny_day(rng, problem, 1, **fields), rng, 1) for _ in range(8)]
    saved, earned = np.concatenate(days, axis=1)
    assert (np.abs(saved) > 1e-3).sum() > 20
    assert earned == pytest.approx(saved, abs=1e-7)


@pytest.mark.parametrize(
    ("problem", "case", "most"),
    [
        ("load_flattening", "three cars", 0.01),
        ("user_friendly", "three cars", 0.0),
        ("bill", "three cars", 0.0),
        ("load_flattening", "three cars, a limit of 10 kW", 0.05),
        ("user_friendly", "three cars, a limit of 10 kW", 0.05),
        ("bill", "three cars, a demand charge", 0.1),
    ],
)
def test_among_others_it_errs_only_about_small_changes(problem, case, most):
    assert disagreement(problem, case, days=40)[1] <= most


def test_an_action_is_paid_at_once_for_its_later_effects():
    # Valley filling takes 2.5 kW in each hour. 0.3 kW more now saves 0.1 kW in each later hour.
    env = gym.make("V2GLearn-v1", scenario=small({}), control="charger")
    first, _ = returns(env, [[0.1]])
    assert first[0] == pytest.approx(-(0.3**2 + 3 * 0.1**2), abs=2e-3)
    assert returns(env, [[0.1], [0], [0], [0]])[0] == pytest.approx(first, abs=2e-3)


def test_a_car_pays_for_the_power_that_it_takes_from_another():
    # Both need more than the limit allows, so a kW that one gains is a kWh that the other lacks.
    car = {"departure": 1, "target_kwh": 26}
    day = small(car, car | {"departure": 4}, kind="user_friendly", max_power_kw=6)
    env = gym.make("V2GLearn-v1", scenario=day, control="charger")
    modest, greedy = (returns(env, [[0, action]] + [[0, 0]] * 3) for action in (0, 1))
    assert greedy[1] > modest[1] + 1000
    assert greedy[0][1] - modest[0][1] == pytest.approx(modest[1] - greedy[1], rel=0.05)


def test_a_car_is_paid_at_once_for_the_room_that_it_leaves_to_a_later_one():
    # The later car needs more than the room of its slots, so each kWh before them saves a penalty.
    early, late = {"min_power_kw": 0, "target_kwh": 40}, {"arrival": 2, "target_kwh": 45}
    late["max_power_kw"] = 20
    day = small(early, late, kind="user_friendly", price=[4, 4, 1, 1], max_power_kw=10)
    env = gym.make("V2GLearn-v1", scenario=day, control="charger")
    costs = [returns(env, [[action, 0], [1, 0], [0, 0], [0, 0]])[1] for action in (0.5, 0.6)]
    at_once = [returns(env, [[action, 0]])[0][0] for action in (0.5, 0.6)]
    assert costs[0] - costs[1] > 300
    assert at_once[1] - at_once[0] == pytest.approx(costs[0] - costs[1], rel=0.25)


def test_with_unreliable_drivers_it_earns_what_it_saves_on_average():
    task = {"site": "workplace", "stated_departure": True, "problem": "user_friendly"}
    envs = gym.make_vec("V2GLearn-v1", 100, control="charger", **task)
    envs.reset(seed=0)
    saved = earned = 0.0
    for _ in range(96):
        saved += envs.step(np.full((100, 25), -0.7))[1].sum() / envs.batch.reward_scale
        earned += envs.batch.view_state.car_rewards.sum()
    assert saved < 0 and earned == pytest.approx(saved, rel=0.15)
