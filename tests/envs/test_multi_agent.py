import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test, parallel_seed_test

from tests.scenarios import any_scenarios, play_randomly, small
from v2g_gym.multi_agent import parallel_env


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keywords", [{}, {"site": "realistic", "rewards": "charger"}])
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
