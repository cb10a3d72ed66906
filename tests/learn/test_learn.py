"""V2GLearn-v0 poses the very problem of V2G-v0."""

import copy
import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import reference
from tests.scenarios import any_scenarios, play, play_schedule, small
from v2g_gym import ALL_PROBLEMS, InputError
from v2g_gym.learn import CAR_VALUES, SITE_VALUES

controls = st.sampled_from(["site", "charger"])


def play_view(env, seed):
    env.action_space.seed(seed)
    return play(env, lambda _: env.action_space.sample(), seed=0)


@pytest.mark.filterwarnings("error", "ignore:.*V2GLearn-v0 is out of date")
@pytest.mark.parametrize("control", ["site", "charger"])
@pytest.mark.parametrize("levels", [None, 9])
def test_checkers_pass_without_a_warning(control, levels):
    keywords = {"control": control, "levels": levels, "site": "realistic", "problem": "bill"}
    check_env(gym.make("V2GLearn-v0", **keywords).unwrapped, skip_render_check=True)
    from stable_baselines3.common.env_checker import check_env as check_sb3_env

    check_sb3_env(gym.make("V2GLearn-v0", **keywords), warn=True)


@settings(max_examples=150)
@given(any_scenarios, controls, st.booleans())
def test_the_return_is_what_is_saved_against_the_base_policy(scenario, control, guard):
    env, offsets = gym.make("V2GLearn-v0", scenario=scenario, control=control, guard=guard), []
    for seed in range(3):
        total, power, infos, seen = play_view(env, seed)
        cost = reference.cost(scenario, power)
        told = sum(info[term] for info in infos for term in scenario.problem.terms)
        assert told == pytest.approx(cost, rel=1e-9, abs=1e-9)
        assert reference.violation(scenario, power) <= 1e-9
        assert all(observation in env.observation_space for observation in seen)
        offsets.append(total / env.unwrapped.reward_scale + cost)
    assert env.unwrapped.reward_scale > 0
    total, power, _, _ = play(env, lambda _: np.zeros(env.action_space.shape), seed=0)
    assert total == 0
    assert offsets == pytest.approx([reference.cost(scenario, power)] * 3, rel=1e-9, abs=1e-6)


def test_the_episodes_and_the_plain_reward_are_those_of_v2g():
    view, plain = gym.make("V2GLearn-v0", reward="cost"), gym.make("V2G-v0")
    total, power, _, _ = play_view(view, 0)
    plain.reset(seed=0)
    assert view.unwrapped.scenario == plain.unwrapped.scenario
    assert total == pytest.approx(play_schedule(plain.unwrapped.scenario, power)[0], rel=1e-12)


@pytest.mark.parametrize(
    ("kind", "base_kw"), [("user_friendly", [2.5] * 4), ("load_flattening", [0.5, 4.5, 0.5, 4.5])]
)
def test_action_zero_is_the_steady_rate_or_levels_the_load(kind, base_kw):
    env = gym.make("V2GLearn-v0", scenario=small({}, kind=kind, base_load_kw=[12, 8, 12, 8]))
    assert play(env, lambda _: np.zeros(1))[1].ravel() == pytest.approx(base_kw)


@pytest.mark.parametrize(("levels", "actions"), [(None, [[-1], [1], [7]]), (5, [0, 4, 4])])
def test_the_ends_of_the_action_space_are_full_power(levels, actions):
    env = gym.make("V2GLearn-v0", scenario=small({"min_power_kw": -6}), levels=levels)
    env.reset()
    assert [env.step(a)[4]["power_kw"][0] for a in actions] == pytest.approx([-6, 10, 10])


def test_the_guard_is_on():
    env = gym.make("V2GLearn-v0", scenario=small({}))
    infos = play(env, lambda _: -np.ones(1))[2]
    assert infos[-1]["shortfall"] == 0 and infos[-1]["raised_kw"] == 20


@given(any_scenarios, controls)
def test_cars_still_to_come_leave_no_trace(scenario, control):
    cut, other = scenario.slots // 2, {"max_power_kw": 350, "capacity_kwh": 900, "target_kwh": 800}
    changed = [dataclasses.replace(s, **other) if s.arrival > cut else s for s in scenario.sessions]
    seen = [
        play_view(gym.make("V2GLearn-v0", scenario=version, control=control), 0)[3][: cut + 1]
        for version in (scenario, scenario.replace(sessions=changed))
    ]
    assert np.array_equal(*seen)


def test_it_sees_forecasts_and_stated_departures_alone():
    def first(departure=3, load_kw=10, **keywords):
        car = {"departure": departure, "stated_departure": 4}
        day = small(car, base_load_kw=[10, 10, 10, load_kw], forecast_seed=1)
        return gym.make("V2GLearn-v0", scenario=day, **keywords).reset()[0]

    assert np.array_equal(first(), first(departure=9))
    assert np.array_equal(first(forecast_slots=3), first(load_kw=40, forecast_slots=3))
    assert not np.array_equal(first(), first(load_kw=40))
    assert not np.array_equal(first(), first(forecast_error=0.3))


@pytest.mark.parametrize("problem", ALL_PROBLEMS)
@pytest.mark.parametrize("chargers", [5, 200])
def test_rewards_and_observations_are_of_order_one(problem, chargers):
    envs = gym.make_vec("V2GLearn-v0", 8, problem=problem, chargers=chargers)
    assert envs.single_observation_space.shape == (len(SITE_VALUES) + len(CAR_VALUES),)
    envs.reset(seed=0), envs.action_space.seed(0)
    steps = [envs.step(envs.action_space.sample()) for _ in range(96)]
    assert 0.2 < np.abs([step[1] for step in steps]).mean() < 5
    assert 0.2 < np.std([step[0] for step in steps]) < 2


@pytest.mark.parametrize("keywords", [{}, {"control": "charger", "levels": 3}])
def test_the_vector_env_equals_single_ones(keywords):
    keywords = keywords | {"site": "realistic", "slot_minutes": 120, "chargers": 6}
    native = gym.make_vec("V2GLearn-v0", 3, threads=2, **keywords)
    sync = gym.make_vec("V2GLearn-v0", 3, "sync", **keywords)
    np.testing.assert_equal(native.reset(seed=1), sync.reset(seed=1))
    for slot in range(30):
        action, native = (
            native.action_space.sample(),
            copy.deepcopy(native) if slot == 5 else native,
        )
        np.testing.assert_equal(native.step(action), sync.step(action))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"control": "car"}, "unknown control"),
        ({"levels": 1}, "levels must be at least 2"),
        ({"action_units": "kw"}, "leave out action_units"),
    ],
)
def test_bad_keywords_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        gym.make("V2GLearn-v0", **keywords)


@pytest.mark.parametrize(("levels", "action"), [(None, [np.nan]), (None, [0, 0]), (3, 3), (3, 0.5)])
def test_bad_actions_are_refused(levels, action):
    env = gym.make("V2GLearn-v0", levels=levels).unwrapped
    env.reset()
    with pytest.raises(ValueError, match="action"):
        env.step(action)
