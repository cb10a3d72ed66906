import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test, parallel_seed_test

from tests.scenarios import any_scenarios, play_randomly, small
from v2g_gym import InputError, SiteCost
from v2g_gym.cars import CarVectorEnv
from v2g_gym.multi_agent import by_agent, parallel_env

OPTIONS = {"min_current_a": 6, "max_phase_current_a": 16, "costs": ["ageing"]}
KEYWORDS = [
    {},
    {"site": "realistic", "rewards": "charger"},
    {"view": "car", "levels": 5},
    {"rewards": "charger", **OPTIONS},
    {"view": "car", **OPTIONS},
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keywords", KEYWORDS)
def test_pettingzoo_tests(keywords):
    parallel_api_test(parallel_env(chargers=6, **keywords), num_cycles=200)
    parallel_seed_test(lambda: parallel_env(chargers=6, **keywords))


@given(any_scenarios, st.sampled_from(["cost", "shaped"]), st.sampled_from(["team", "charger"]))
def test_rewards_are_the_single_agents(scenario, reward, rewards):
    total, power, _, seen = play_randomly(scenario, reward=reward)
    env, rng = (
        parallel_env(scenario=scenario, reward=reward, rewards=rewards),
        np.random.default_rng(0),
    )
    env.reset(seed=0)
    returns = np.zeros(scenario.chargers)
    for slot in range(scenario.slots):
        actions = 1.5 * rng.uniform(-1, 1, (scenario.chargers, 1))
        observations, earned, _, _, infos = env.step(dict(zip(env.agents, actions, strict=True)))
        returns += list(earned.values())
        assert [info["power_kw"] for info in infos.values()] == power[slot].tolist()
        assert np.array_equal(env.state(), seen[slot + 1])
        assert all(observations[agent] in env.observation_space(agent) for agent in observations)
    assert env.agents == []
    assert (returns.sum() if rewards == "charger" else returns) == pytest.approx(
        total, rel=1e-14, abs=1e-9
    )


def test_an_agent_sees_its_own_car_its_feeders_and_the_site():
    feeders = [{"chargers": [0, 1], "max_power_kw": 9}, {"chargers": [1], "max_power_kw": 3}]
    envs = [
        parallel_env(scenario=small({"target_kwh": t}, {}, {}, feeders=feeders)) for t in (30, 50)
    ]
    first, second = (env.reset()[0] for env in envs)
    assert np.array_equal(first["charger_1"], second["charger_1"])
    views = [envs[1].layout.decode(observation) for observation in second.values()]
    np.testing.assert_allclose([view.need_kwh[0] for view in views], [30, 10, 10], rtol=1e-6)
    np.testing.assert_allclose(views[0].base_load_kw[:4], 10, rtol=1e-6)
    limits_kw = [view.feeder_kw[:, 1, 0] for view in views]
    np.testing.assert_allclose(limits_kw, [[9, np.inf], [3, 9], [np.inf, np.inf]], rtol=1e-6)


def test_a_charger_pays_its_own_shortfall():
    env = parallel_env(
        rewards="charger", scenario=small({"departure": 1}, {}, kind="user_friendly", rho=3)
    )
    env.reset()
    with pytest.raises(ValueError, match="charger_1 needs one number"):
        env.step({"charger_0": [0]})
    assert env.step({"charger_0": [0], "charger_1": [0.2]})[1] == {
        "charger_0": -30,
        "charger_1": -2,
    }


def test_agents_see_their_steps_and_the_grid_and_pay_own_terms():
    busy = SiteCost("busy", lambda site, ops: ops.square(site.load_kw))
    keywords = OPTIONS | {"site": "realistic", "chargers": 6, "costs": ["ageing", busy]}
    team, single = parallel_env(rewards="charger", **keywords), gym.make("V2G-v0", **keywords)
    team.reset(seed=1), single.reset(seed=1)
    layout, states = single.unwrapped.layout, []
    for _ in range(60):
        observations, rewards, *_ = team.step({agent: [0.7] for agent in team.agents})
        state, reward, *_ = single.step(np.full(6, 0.7))
        assert sum(rewards.values()) == pytest.approx(reward)
        states.append(state)
    rows = by_agent(layout, np.array(states))
    assert np.array_equal(rows[-1], list(observations.values()))
    whole, own = layout.decode(np.array(states)), team.layout.decode(rows)
    assert whole.min_on_kw.any() and np.array_equal(own.min_on_kw[..., 0], whole.min_on_kw)
    assert np.array_equal(own.three_phase[..., 0], whole.three_phase)
    np.testing.assert_allclose(own.grid_room, 16, rtol=1e-5)


def test_the_car_view_gives_each_agent_what_the_per_car_view_gives_its_car():
    day = small({}, {"departure": 3, "target_kwh": 26}, base_load_kw=[9, 3, 5, 7])
    team, cars = (
        parallel_env(view="car", scenario=day),
        CarVectorEnv(1, scenario=day, autoreset_mode="SameStep"),
    )
    space = team.observation_space("charger_0")
    assert space == cars.single_observation_space and space.view == cars.view
    observations, seen = team.reset(seed=0)[0], cars.reset(seed=0)[0]
    for actions in np.random.default_rng(0).uniform(-1, 1, (3, 2, 1)):
        assert np.array_equal(list(observations.values()), seen)
        observations, rewards, *_ = team.step(dict(zip(team.agents, actions, strict=True)))
        seen, car_rewards, *_ = cars.step(actions)
        assert list(rewards.values()) == car_rewards.tolist() and car_rewards.all()
    assert team.step(dict.fromkeys(team.agents, [1]))[1]["charger_1"] == 0  # its car has left


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"view": "site"}, "unknown view"),
        ({"rewards": "difference"}, "unknown rewards"),
        ({"view": "car", "rewards": "charger"}, "unknown rewards"),
        ({"view": "car", "reward": "cost"}, 'add rewards="team"'),
    ],
)
def test_bad_keywords_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        parallel_env(**keywords)
