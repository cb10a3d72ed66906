import dataclasses
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import agents
from agents.loading import NetworkPolicy, load_weights
from agents.training.family import Family
from baselines import evaluate
from benchmarks.ship_agents import RECIPES
from tests.scenarios import play, small
from v2g_gym import PROBLEMS, InputError
from v2g_gym.model.problem import ALL_PROBLEMS

WEIGHTS = sorted((Path(agents.__file__).parent / "weights").glob("*.safetensors"))


@pytest.mark.parametrize("path", WEIGHTS, ids=lambda path: path.stem)
def test_weights_are_small_and_name_their_command(path):
    assert path.stat().st_size < 500_000
    about, hedges = load_weights(path)[1], path.stem.startswith("realistic")
    assert about["command"] == RECIPES["agent_realistic" if hedges else "agent"].command()
    assert about["format"] == (3 if hedges else 2)


def scored(episodes, *names, **keywords):
    policies = {name: agents.load_policy(name) for name in names}
    return evaluate(policies, episodes, progress=False, **keywords)


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("site", ["residential", "workplace", "oslo", "jpl"])
def test_the_agent_holds_its_gap(request, site, problem):
    most = 0.08 if site == "jpl" else 0.04
    if site in ("oslo", "jpl"):
        site = request.getfixturevalue("shared") / "sites" / f"{site}.toml"
    result = scored(16, "agent", site=site, problem=problem)
    agent, best = result["agent"], result["optimal"]
    assert 0 < agent["gap"] <= (most if problem == "load_flattening" else 0.01)
    assert agent["shortfall_kwh"] - best["shortfall_kwh"] <= 0.005 * agent["requested_kwh"]


def test_the_agent_holds_its_gap_on_the_bill():
    assert (
        0 < scored(8, "agent", site="depot", problem="bill", slot_minutes=30)["agent"]["gap"] < 0.1
    )


@pytest.mark.parametrize("problem", ALL_PROBLEMS)
def test_the_agent_is_blind_to_units(problem):
    def scaled(car, name):
        return getattr(car, name) * (40 if name.endswith(("_kw", "_kwh")) else 1)

    plain = Family(problem, 6, 12, 120, export=True)(np.random.default_rng(3))
    cars = [
        dataclasses.replace(
            car,
            **{name: scaled(car, name) for name in car.to_dict()}
            | {"wear_per_kwh": 100 * car.wear_per_kwh},
        )
        for car in plain.sessions
    ]
    powers = ("base_load_kw", "min_power_kw", "max_power_kw", "previous_peak_kw")
    prices = ("price", "export_price", "demand_charge", "carbon_price")
    factors = dict.fromkeys(powers, 40) | dict.fromkeys(prices, 100)
    changes = {
        k: f * getattr(plain, k) for k, f in factors.items() if getattr(plain, k) is not None
    }
    large = plain.replace(sessions=cars, problem={"kind": problem}, **changes)
    envs = [gym.make("V2G-v0", scenario=scenario) for scenario in (plain, large)]
    small_kw, large_kw = (play(env, agents.load_policy("agent", env))[1] for env in envs)
    assert len(cars) > 3 and np.abs(small_kw).max() > 1
    np.testing.assert_allclose(large_kw / 40, small_kw, atol=0.1)


@pytest.mark.parametrize("problem", ALL_PROBLEMS)
def test_the_agent_charges_before_a_limit_of_zero(problem):
    car = {"departure": 8, "initial_kwh": 20, "target_kwh": 40, "max_power_kw": 7}
    falling = np.linspace(2, 1, 8)
    scenario = small(car, kind=problem, price=falling, max_power_kw=[7] * 5 + [0] * 3)
    env = gym.make("V2G-v0", scenario=scenario)
    assert play(env, agents.load_policy("agent", env))[1].sum() > 20 - 1e-3


@pytest.mark.parametrize("problem", PROBLEMS)
def test_agent_realistic_comes_near_the_bound(problem):
    result = scored(10, "agent_realistic", site="realistic", problem=problem, bound=True)
    assert 0 < result["agent_realistic"]["avoidable_gap"] < 0.11


@pytest.mark.parametrize("name", ["agent", "agent_realistic"])
@pytest.mark.parametrize(
    "options",
    [
        {"min_current_a": 6, "current_step_a": 1, "phases": 3},
        {"max_phase_current_a": 40, "max_export_kw": 0, "pv_kwp": 30},
    ],
    ids=["steps", "grid"],
)
def test_the_agents_serve_their_cars_under_real_limits(name, options):
    result = scored(4, name, site="residential", chargers=12, slot_minutes=30, **options)
    agent, best = result[name], result["optimal"]
    assert agent["shortfall_kwh"] - best["shortfall_kwh"] <= 0.002 * agent["requested_kwh"]
    assert agent["corrected_kwh"] < 0.01 and agent["gap"] < (0.15 if name == "agent" else 0.6)


def test_the_agent_follows_a_replayed_problem_and_one_network_refuses_it():
    flat = small({"target_kwh": 30}, price=(4, 1, 3, 2))
    priced = flat.with_problem("user_friendly")
    env, own = (gym.make("V2G-v0", scenario=scenario) for scenario in (flat, priced))
    agent = agents.load_policy("agent", env)
    replayed = play(env, agent, options={"scenario": priced})[0]
    assert replayed == pytest.approx(play(own, agents.load_policy("agent", own))[0])
    alone = agents.load_policy(WEIGHTS[0].with_stem("load_flattening"), env)
    with pytest.raises(InputError, match="the replayed scenario poses user_friendly"):
        play(env, alone, options={"scenario": priced})


def test_the_agent_opens_on_any_vector_env_but_no_view():
    stock = make_vec_env("V2G-v0", 2)
    sync = gym.make_vec("V2G-v0", 2, vectorization_mode="sync")
    observations = sync.reset(seed=0)[0]
    one_by_one = [agents.load_policy("agent", sync.envs[0])(row) for row in observations]
    for env in (stock, PPO("MlpPolicy", stock).get_env(), sync):
        actions = agents.load_policy("agent", env).predict(observations)[0]
        np.testing.assert_allclose(actions, one_by_one, atol=1e-4)
    with pytest.raises(InputError, match="without a learning view"):
        agents.load_policy("agent", gym.make("V2GLearn-v0", reward="cost"))


def test_a_decision_takes_one_thread_and_restores_the_caller_s():
    env, seen, before = gym.make("V2G-v0"), [], torch.get_num_threads()
    net = agents.load_policy("untrained").trained_for("bill")
    net.register_forward_hook(lambda *_: seen.append(torch.get_num_threads()))
    torch.set_num_threads(2)
    try:
        NetworkPolicy(net, env.unwrapped.layout)(env.reset(seed=0)[0])
        assert (seen, torch.get_num_threads()) == ([1], 2)
    finally:
        torch.set_num_threads(before)
