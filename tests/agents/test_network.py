import dataclasses

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from stable_baselines3 import PPO

from agents import ChargerPolicy, V2GVecEnv, load_policy
from agents.loading import NetworkPolicy
from agents.network.net import ChargerNet
from agents.network.planner.net import PlannerNet
from agents.network.rollout import episode_costs
from agents.training.family import Family
from tests import reference
from tests.scenarios import (
    PHYSICS,
    any_scenarios,
    case,
    play,
    random_scenario,
    small,
    with_extras,
    with_options,
)
from v2g_gym.engine.batch import Batch
from v2g_gym.model.problem import ALL_PROBLEMS


def random_net(kind=ChargerNet):
    torch.manual_seed(0)
    net = kind()
    torch.nn.init.normal_(net.head.weight, std=0.5)
    return net


def fixed_requests(requests_kw):
    slots = iter(requests_kw)
    return lambda frame: next(slots)[frame.cars.site, frame.cars.charger]


def torch_costs(requests_kw, **keywords):
    batch = Batch(requests_kw.shape[1], **keywords)
    return episode_costs(batch, batch.begin([0]), fixed_requests(requests_kw), torch.float64)


def check_equals_the_kernel(envs, **keywords):
    batch = Batch(envs, action_units="kw", **keywords)
    batch.begin([0])
    requests_kw = np.random.default_rng(0).uniform(
        -15, 15, (batch.slots, envs, batch.layout.chargers)
    )
    costs = -sum(batch.step(request_kw.copy()).outcome[0] for request_kw in requests_kw)
    in_torch = torch_costs(torch.tensor(requests_kw), **keywords).numpy()
    assert in_torch == pytest.approx(costs, rel=1e-9, abs=1e-8)


@given(any_scenarios)
def test_torch_step_equals_the_kernel(scenario):
    check_equals_the_kernel(2, scenario=scenario)


@pytest.mark.parametrize("problem", ALL_PROBLEMS)
def test_torch_step_equals_the_kernel_on_a_site(problem):
    check_equals_the_kernel(4, site="realistic", problem=problem)


@pytest.mark.parametrize("seed", range(4))
def test_torch_step_keeps_the_export_cap(seed):
    check_equals_the_kernel(2, scenario=with_options(random_scenario(seed), seed, ["export_cap"]))


def test_torch_step_equals_the_kernel_on_scenarios_with_their_own_rho_limits_and_tariff():
    family, rng = Family("bill", 3, 8, 120, export=True, battery=True), np.random.default_rng(0)
    check_equals_the_kernel(6, scenarios=[family(rng) for _ in range(6)])


@pytest.mark.parametrize("seed", range(12))
def test_gradients_equal_finite_differences(seed):
    scenario, rng = random_scenario(seed, PHYSICS), np.random.default_rng(seed)
    scenario = with_extras(scenario, seed) if seed % 2 else scenario
    requests_kw, nudge = torch.tensor(rng.uniform(-9, 9, (2, scenario.slots, 1, scenario.chargers)))
    torch_costs(requests_kw.requires_grad_(), scenario=scenario).sum().backward()
    with torch.no_grad():
        up, down = (torch_costs(requests_kw + e * nudge, scenario=scenario) for e in (1e-6, -1e-6))
    assert float((requests_kw.grad * nudge).sum()) == pytest.approx(
        float(up - down) / 2e-6, rel=1e-3, abs=1e-3
    )


@pytest.mark.parametrize(
    ("kind", "keywords"),
    [
        (ChargerNet, {"problem": "user_friendly"}),
        (PlannerNet, {"problem": "bill", "demand_charge": 0.5, "slot_minutes": 60}),
    ],
)
def test_the_network_sees_in_training_what_it_sees_in_the_env(kind, keywords):
    net, batch = random_net(kind), Batch(1, site="realistic", **keywords)
    observation = batch.begin([3])
    scenario = batch.scenario(0)
    with torch.no_grad():
        cost = episode_costs(batch, observation, lambda frame: net(frame).power_kw)
    env = gym.make("V2G-v0", scenario=scenario)
    assert len(scenario.sessions) > 10
    played = -play(env, NetworkPolicy(net, batch.layout))[0]
    idle = -play(env, lambda _: np.zeros(scenario.chargers))[0]
    assert float(cost) == pytest.approx(played, abs=2e-4 * (idle - played))


@given(any_scenarios)
def test_reordering_chargers_reorders_actions(scenario):
    new = np.random.default_rng(0).permutation(scenario.chargers)
    moved = scenario.replace(
        sessions=[dataclasses.replace(car, charger=new[car.charger]) for car in scenario.sessions],
        feeders=[dataclasses.replace(f, chargers=new[list(f.chargers)]) for f in scenario.feeders],
    )
    powers = []
    for version in (scenario, moved):
        env = gym.make("V2G-v0", scenario=version)
        powers.append(play(env, NetworkPolicy(random_net(), env.unwrapped.layout), seed=0)[1])
    np.testing.assert_allclose(powers[1][:, new], powers[0], atol=2e-2)
    assert reference.violation(scenario, powers[0]) <= 1e-9


def test_vacant_chargers_do_not_affect_learning():
    env = V2GVecEnv(4, seed=0)
    policy, observation = PPO(ChargerPolicy, env, seed=0).policy, torch.tensor(env.reset())
    actions, _, log_prob = policy(observation)
    vacant = ~env.layout.decode(observation).plugged
    assert vacant.any() and not actions[vacant].any()
    gradients = []
    for taken in (actions.detach(), torch.where(vacant, 0.7, actions.detach())):
        outputs = policy.evaluate_actions(observation, taken)
        torch.testing.assert_close(outputs[1], log_prob)
        gradients.append(
            torch.autograd.grad(sum(o.sum() for o in outputs), list(policy.parameters()))
        )
    torch.testing.assert_close(*gradients, rtol=0, atol=0)


def test_action_probabilities_add_up_to_one():
    env = V2GVecEnv(1, scenario=small({"target_kwh": 52, "initial_kwh": 18}))
    policy = PPO(ChargerPolicy, env, policy_kwargs={"log_std_init": -1.0}).policy
    grid = torch.linspace(0.4, 1, 601)[:, None]  # from the deadline's floor to full power
    with torch.no_grad():
        chances = policy.evaluate_actions(torch.tensor(env.reset()).expand(601, -1), grid)[1].exp()
    assert float(chances[0] + chances[-1] + 0.01 * chances[1:-1].sum()) == pytest.approx(
        1, abs=3e-3
    )


@pytest.mark.parametrize("units", ["fraction", "kw"])
def test_the_untrained_network_charges_at_the_steady_rate(units):
    env = gym.make("V2G-v0", scenario=case("valley_filling"), action_units=units)
    np.testing.assert_allclose(play(env, load_policy("untrained", env))[1], 2.5, atol=1e-4)
