"""The shipped policy from reinforcement learning."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

from baselines import declare, evaluate, make_policy, plan
from baselines.agent_rl import AgentRL, read_layers, write_layers
from tests.scenarios import play
from v2g_gym import InputError

ACTION_0 = declare(lambda _: [0.0], control="site", version=1)


def test_it_plays_without_pytorch():
    code = (
        "import sys; sys.modules['torch'] = None; from baselines import evaluate; "
        "print(evaluate(['agent_rl'], 1, progress=False)['agent_rl']['gap'])"
    )
    assert 0 < float(subprocess.check_output([sys.executable, "-c", code])) < 0.2


@pytest.mark.parametrize(
    "task",
    [
        {"site": "workplace", "problem": "load_flattening"},
        {"site": "workplace", "problem": "load_flattening", "stated_departure": True},
    ],
)
def test_it_has_learned_more_than_its_base_policy(task):
    policies = {"rl": "agent_rl", "base": ACTION_0, "rule": "least_laxity_first"}
    result = evaluate(policies, 16, split="train", progress=False, **task)
    assert result["rl"]["gap"] + 0.02 < min(result["base"]["gap"], result["rule"]["gap"])
    assert result["rl"]["setup_checked"]


def test_own_series_and_past_slots_do_not_change_it():
    task = {"site": "home", "problem": "bill", "progress": False}
    more = {"past_slots": 4, "series": {"event": 1.0}}
    costs = [evaluate(["agent_rl"], 2, **task, **own)["agent_rl"]["cost"] for own in ({}, more)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


def test_it_plays_on_the_view_as_evaluate_plays_it():
    from agents import load_policy

    env = gym.make("V2GLearn-v1", control="charger", reward="cost", split="test")
    policy = load_policy("agent_rl", env)
    total = play(env, lambda observation: policy.predict(observation)[0], seed=0)[0]
    scored = evaluate({"rl": load_policy("agent_rl")}, 1, progress=False)
    assert -total == pytest.approx(scored["rl"]["cost"], rel=1e-6)
    with pytest.raises(InputError, match="V2GLearn-v1"):
        make_policy("agent_rl", gym.make("V2G-v0"))


def test_on_the_bill_it_plays_the_site_view():
    from agents import load_policy

    with pytest.raises(InputError, match="For the bill, leave control out"):
        make_policy("agent_rl", gym.make("V2G-v0", problem="bill"))
    env = gym.make("V2GLearn-v1", problem="bill", reward="cost")
    assert load_policy("agent_rl", env).predict(env.reset(seed=0)[0])[0].shape == (1,)


def test_it_gives_set_points():
    cars = [{"charger": 0, "soc": 0.3, "departure": "07:00"}]
    set_points = plan("agent_rl", site="depot", problem="bill", now="Wed 01:00", cars=cars)
    assert 5 < set_points.power_kw[0] <= 11 and "undelivered" not in " ".join(set_points.notes)


def test_the_network_on_paper(tmp_path):
    layers = [
        (np.full((38, 2), 0.01), np.array([0.0, 1.0])),
        (np.array([[1.0], [-1.0]]), np.zeros(1)),
    ]
    write_layers(tmp_path / "net.npz", layers)
    agent = AgentRL(gym.make("V2G-v0").unwrapped.layout)
    agent.layers = read_layers(tmp_path / "net.npz")
    assert agent.predict(np.ones(38))[0] == pytest.approx([np.tanh(0.38) - np.tanh(1.38)])
