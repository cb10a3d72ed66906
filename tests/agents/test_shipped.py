from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import agents
from agents.loading import load_weights
from baselines import evaluate, make_policy, solve
from benchmarks.ship_agents import RECIPES
from v2g_gym import PROBLEMS


@pytest.mark.parametrize("name", RECIPES)
def test_weights_are_small_and_name_their_command(name):
    path = Path(agents.__file__).parent / "weights" / f"{name}.safetensors"
    assert path.stat().st_size < 500_000
    assert load_weights(path)[1]["command"] == RECIPES[name].command()


def gap_and_undelivered(name, episodes, **keywords):
    """As `evaluate` measures them, but with all episodes in one batch."""
    envs, costs, short = gym.make_vec("V2G-v0", episodes, split="test", **keywords), [], []
    for policy in (agents.load_policy(name, envs), make_policy("uncontrolled", envs)):
        observations, total, penalty = envs.reset(seed=0)[0], 0.0, 0.0
        for _ in range(96):
            observations, rewards, _, _, info = envs.step(policy(observations))
            total, penalty = total - rewards.sum(), penalty + info["shortfall"].sum()
        costs.append(total)
        short.append(penalty)
    best = [solve(scenario) for scenario in envs.scenarios]
    least, rows = sum(b.cost for b in best), np.concatenate([s.rows for s in envs.scenarios])
    beyond_kwh = (short[0] - sum(b.terms["shortfall"] for b in best)) / envs.layout.problem.rho
    return (costs[0] - least) / (costs[1] - least), beyond_kwh / (
        rows["target_kwh"] - rows["initial_kwh"]
    ).sum()


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize(
    ("keywords", "episodes", "most"),
    [
        ({"site": "residential"}, 100, 0.03),
        ({"site": "workplace"}, 100, 0.03),
        ({"chargers": 250}, 4, 0.06),
    ],
)
def test_the_agent_holds_its_gap(problem, keywords, episodes, most):
    gap, undelivered = gap_and_undelivered("agent", episodes, problem=problem, **keywords)
    assert 0 < gap <= most and undelivered <= 0.005


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("site", ["oslo", "jpl"])
def test_the_agent_holds_its_gap_on_recorded_days(shared, site, problem):
    where = {"problem": problem, "site": shared / "sites" / f"{site}.toml", "progress": False}
    result = evaluate({"agent": agents.load_policy("agent")}, 29, **where)  # JPL's test days
    agent, best = result["agent"], result["optimal"]
    assert 0 < agent["gap"] <= 0.06
    assert agent["shortfall_kwh"] - best["shortfall_kwh"] <= 0.005 * agent["requested_kwh"]


@pytest.mark.parametrize("problem", PROBLEMS)
def test_training_under_uncertainty_pays(problem):
    policies = {name: agents.load_policy(name) for name in ("agent", "agent_realistic")}
    result = evaluate(policies, 4, site="realistic", problem=problem, progress=False)
    assert result["agent_realistic"]["gap"] < min(1, result["agent"]["gap"])
