import copy
import os
import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import gymnasium as gym
import joblib
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import v2g_gym
from tests.scenarios import CASES, case, play, play_randomly, small
from v2g_gym import InputError
from v2g_gym.engine.keywords import keyword_table


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"problem": "user_friendly", "site": "workplace", "reward": "shaped"},
        {"site": "realistic"},
        {"scenario": CASES / "valley_filling.json"},
    ],
)
def test_checkers_pass_without_a_warning(keywords):
    check_env(gym.make("V2G-v0", **keywords).unwrapped, skip_render_check=bool(keywords))
    from stable_baselines3.common.env_checker import check_env as check_sb3_env

    check_sb3_env(gym.make("V2G-v0", **keywords), warn=True)


def test_default_spaces():
    env = gym.make("V2G-v0")
    assert env.action_space == gym.spaces.Box(-1, 1, (25,), np.float32)
    assert env.observation_space == gym.spaces.Box(-1, 1, (14 * 25 + 7 + 4 * 96,), np.float32)


def test_import_is_light():
    code = (
        "import sys, v2g_gym, gymnasium; env = gymnasium.make('V2G-v0'); env.reset();"
        "env.step(env.action_space.sample());"
        "print([m for m in ('cvxpy', 'torch', 'pandas', 'matplotlib') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_runs_uncompiled_for_debugging():
    code = (
        "import v2g_gym, gymnasium, numpy;"
        "env = gymnasium.make('V2G-v0', site='realistic', guard=True, chargers=6, slot_minutes=60);"
        "env.reset(seed=2); print(sum(env.step(numpy.zeros(6))[1] for _ in range(24)))"
    )
    returns = [
        float(
            subprocess.check_output(
                [sys.executable, "-W", "error", "-c", code], env=os.environ | flag
            )
        )
        for flag in ({"NUMBA_DISABLE_JIT": "1"}, {})
    ]
    assert returns[0] == pytest.approx(returns[1], rel=1e-9)


def test_seeds_decide_episodes_and_leave_global_state_alone():
    def episodes(seed, **keywords):
        env = gym.make("V2G-v0", **keywords).unwrapped
        return [(env.reset(seed=s), env.scenario)[1] for s in (seed, None, None)]

    before = pickle.dumps(np.random.get_bit_generator())
    assert episodes(1) == episodes(1)
    assert len(set(episodes(1) + episodes(2) + episodes(1, split="test"))) == 9
    assert pickle.dumps(np.random.get_bit_generator()) == before


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_carries_on_alike_and_apart(clone):
    env = gym.make("V2G-v0", site="realistic", render_mode="ansi")
    env.reset(seed=2)
    action = np.full(25, 0.7)
    for _ in range(40):
        env.step(action)
    twin = clone(env)
    for _ in range(56):
        ours, theirs = env.step(action), twin.step(action)
        assert np.array_equal(ours[0], theirs[0]) and ours[1:4] == theirs[1:4]
    assert np.array_equal(env.reset()[0], twin.reset()[0])


@pytest.mark.parametrize("mmap_mode", [None, "r"])
def test_an_env_saved_with_joblib_carries_on_and_follows_its_seeds(tmp_path, mmap_mode):
    env, action = gym.make("V2G-v0", guard=True), np.full(25, 0.3)
    env.reset(seed=2), env.step(action)
    joblib.dump(env, tmp_path / "env")
    loaded = joblib.load(tmp_path / "env", mmap_mode=mmap_mode)
    assert loaded.step(action)[1] == env.step(action)[1]
    returns = [[play(e, lambda _: action, seed=s)[0] for s in (0, 1)] for e in (env, loaded)]
    assert returns[0] == returns[1] and returns[0][0] != returns[0][1]


def test_the_layout_follows_a_replayed_scenarios_problem():
    env, other = gym.make("V2G-v0", scenario=small({})), small({}, kind="user_friendly", rho=7)
    layout = env.unwrapped.layout
    env.reset(options={"scenario": other})
    assert layout.playing == other.problem != layout.problem
    env.reset()
    assert layout.playing == layout.problem


@pytest.mark.parametrize(
    "action", [[np.nan, 0], [0, np.inf], [0], [[0, 0]], 0.5, ["a", "b"], [1j, 0], None]
)
def test_a_bad_action_changes_nothing(action):
    env, twin = (gym.make("V2G-v0", scenario=small({}, {})).unwrapped for _ in range(2))
    env.reset(), twin.reset()
    with pytest.raises(ValueError, match="action"):
        env.step(action)
    assert np.array_equal(env.step([0.5, 1])[0], twin.step([0.5, 1])[0])


def test_actions_keep_their_precision_and_arrays_are_never_shared():
    env = gym.make("V2G-v0", scenario=small({"max_power_kw": 4}, {"arrival": 2}))
    first, _ = env.reset()
    action = np.array([0.1 + 1e-12, 1.0])
    observation, _, _, _, info = env.step(action)
    kept = copy.deepcopy((first, observation, info))
    assert info["power_kw"].tolist() == info["requested_kw"].tolist() == [(0.1 + 1e-12) * 10, 0]
    assert action.tolist() == [0.1 + 1e-12, 1.0]
    assert env.step(np.array([3.0, 0]))[4]["requested_kw"][0] == 30
    env.reset()
    np.testing.assert_equal((first, observation, info), kept)


def test_a_step_outside_an_episode_raises():
    env = gym.make("V2G-v0", scenario=small()).unwrapped
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.zeros(1))
    assert play(env, lambda _: np.ones(1))[0] == -400  # a day without cars
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.zeros(1))


def test_a_scenario_is_replayed_once():
    env, scenario = gym.make("V2G-v0", chargers=2), case("congested_shortfall")
    total = play(env, lambda _: np.ones(2), options={"scenario": scenario})[0]
    assert env.unwrapped.scenario is scenario and total == pytest.approx(-4816)
    assert len(play(env, lambda _: np.ones(2))[1]) == env.unwrapped.scenario.slots == 96
    with pytest.raises(InputError, match="1 chargers, not 2"):
        env.reset(options={"scenario": case("valley_filling")})
    with pytest.raises(InputError, match="losses or taper"):
        env.reset(options={"scenario": small({}, {"taper_start": 0.5})})


def test_keywords_replace_a_scenarios_own():
    physics = {
        "taper_start": 0.5,
        "export_price": 0.5,
        "feeders": [{"every": 1, "max_power_kw": 2}],
    }
    env = gym.make("V2G-v0", scenario=small({}, {}), problem="user_friendly", rho=3, **physics)
    scenario = env.unwrapped.scenario
    assert scenario.problem == v2g_gym.Problem("user_friendly", 3)
    assert scenario.sessions[1].taper_start == scenario.export_price == 0.5
    assert play_randomly(scenario, size=9)[1].max() == 2


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"chargers": 10**9}, "at most 100,000"),
        ({"slots": 10**9}, "at most 50,000"),
        ({"chargers": 100_000, "slots": 50_000}, "above the limit of 4 GiB"),
        ({"num_envs": 10**7}, "at most 100,000"),
        ({"num_envs": 50_000, "chargers": 10_000}, "above the limit of 4 GiB"),
        ({"forecast_slots": -1}, "forecast_slots must be at least 0"),
        ({"problem": "friendly"}, "did you mean 'user_friendly'"),
        ({"site": "workplce"}, "did you mean 'workplace'"),
        ({"charger": 3}, "did you mean 'chargers'"),
        ({"reward": "dense"}, "use one of: cost, shaped"),
        ({"split": "validation"}, "unknown split"),
        ({"stated_departure": True}, "has no stated departures"),
        ({"scenario": small(), "site": "workplace"}, "keep one"),
        ({"scenario": small(), "chargers": 9}, "the scenario sets chargers"),
    ],
)
def test_bad_keywords_are_refused_before_allocating(keywords, message):
    gym.make_vec("V2G-v0")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            gym.make_vec("V2G-v0", **keywords)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_the_manual_lists_the_keywords_as_they_are_declared():
    page = (Path(__file__).parents[2] / "docs" / "environment.md").read_text(encoding="utf-8")
    assert keyword_table() in page, "paste v2g_gym.engine.keywords.keyword_table() into the page"
