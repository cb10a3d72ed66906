"""The planner network: its plan against the proven optimum, its guard, and its forecaster."""

import dataclasses

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
import torch

from agents.loading import NetworkPolicy
from agents.network.planner import forecast
from agents.network.planner.net import PlannerNet, SurvivalNet
from agents.network.planner.survival import Stays
from agents.training.examples import draw_examples
from agents.training.family import Family
from baselines import make_policy, solve
from tests import reference
from tests.scenarios import PHYSICS, play, random_scenario, small, with_extras, with_options
from v2g_gym import CarCost
from v2g_gym.engine.batch import Batch
from v2g_gym.model.problem import ALL_PROBLEMS


def run(scenario, net=None):
    env = gym.make("V2G-v0", scenario=scenario)
    total, power_kw = play(env, NetworkPolicy(net or PlannerNet(), env.unwrapped.layout))[:2]
    return -total, power_kw


@pytest.mark.parametrize("problem", ALL_PROBLEMS)
def test_with_no_cars_to_come_the_untrained_plan_is_the_optimum(problem):
    family, excess, room = Family(problem, 4, 6, 60, export=True, unreliable_share=0), 0.0, 0.0
    for seed in range(6):
        drawn = family(np.random.default_rng(seed))
        stays = [{"charger": n, "departure": 3 + n, "target_kwh": 25 + 3 * n} for n in range(4)]
        scenario = drawn.replace(sessions=small(*stays).sessions, problem={"kind": problem})
        env, best = gym.make("V2G-v0", scenario=scenario), solve(scenario, "cvxpy").cost
        room += -play(env, make_policy("uncontrolled", env))[0] - best
        excess += run(scenario)[0] - best
    assert -1e-6 < excess / room < 0.01


def test_the_plan_keeps_a_grid_limit_in_later_slots():
    cable = {"name": "cable", "weights": [2, 1, 0], "max": [24, 24, 4, 4]}
    cars = 3 * [{"target_kwh": 32, "min_power_kw": 0}]
    scenario = small(*cars, base_load_kw=[20, 20, 0, 0], grid=[cable])
    best = solve(scenario, "cvxpy")
    assert solve(scenario.replace(grid=())).power_kw[2] @ cable["weights"] > 10
    assert run(scenario)[0] == pytest.approx(best.cost, rel=1e-4)


def test_the_survival_plan_is_the_optimum_of_the_survival_weighted_program():
    there = np.array([[1, 1, 0.9, 0.5, 0.2], [1, 0.95, 0.9, 0.9, 0.8], [1, 1, 1, 1, 0.6]])
    need_kwh, room_kwh, base_kw = np.array([12, 14, 19]), 20, np.array([30, 10, 20, 0, 5])
    car = {"departure": 5, "capacity_kwh": 40, "min_kwh": 0, "initial_kwh": 20, "taper_start": 0.5}
    car |= {"min_power_kw": -10, "max_power_kw": 10, "degradation": 1}
    scenario = small(
        *(car | {"target_kwh": 20 + kwh} for kwh in need_kwh),
        rho=150,
        price=[1] * 5,
        base_load_kw=base_kw,
        feeders=[{"chargers": [0, 2], "max_power_kw": 9}],
    )

    u = cp.Variable(there.shape)
    gained, mean_kw = cp.cumsum(u, axis=1), cp.multiply(there, u)
    leaves = -np.diff(there, append=0)
    cost = cp.sum_squares(base_kw + cp.sum(mean_kw, axis=0)) + cp.sum(cp.multiply(there, u**2))
    cost += 150 * cp.sum(cp.multiply(leaves, cp.pos(need_kwh[:, None] - gained)))
    taper, feeder = u <= (room_kwh - gained + u) / 2, mean_kw[0] + mean_kw[2] <= 9
    cp.Problem(cp.Minimize(cost), [cp.abs(u) <= 10, taper, feeder]).solve(cp.CLARABEL)
    assert taper.dual_value[:, 1:].max() > 1 and feeder.dual_value[1:].max() > 1

    net, env = SurvivalNet(), gym.make("V2G-v0", scenario=scenario, action_units="kw")
    net.presence = lambda site: lambda *_: there
    first_kw = NetworkPolicy(net, env.unwrapped.layout)(env.reset(seed=0)[0])
    np.testing.assert_allclose(first_kw, u.value[:, 0], atol=0.06)


@pytest.mark.parametrize("kind", [PlannerNet, SurvivalNet])
@pytest.mark.parametrize("seed", range(12))
def test_its_actions_are_feasible_on_edge_cases(seed, kind):
    scenario = with_extras(random_scenario(seed, PHYSICS), seed, bill=seed % 2)
    if seed % 3 == 0:
        scenario = with_options(scenario, seed, ["steps", "grid", "export_cap"])
    cost, power_kw = run(scenario, kind())
    assert np.isfinite(cost) and reference.violation(scenario, power_kw) <= 1e-9


def test_cars_under_their_minimum_take_turns():
    car = {"target_kwh": 28, "min_on_kw": 4, "step_kw": 1}
    power_kw = run(small(*4 * [car]))[1]
    np.testing.assert_allclose(power_kw.sum(axis=0), 8)
    np.testing.assert_allclose(power_kw.sum(axis=1), 8)


def test_it_says_once_that_its_plan_cannot_see_a_cost_term(caplog):
    run(small({}))
    assert not caplog.text
    run(small({}).replace(costs=[CarCost("heat", lambda car, ops: ops.square(car.power_kw))]))
    assert caplog.text.count("cannot see the cost terms heat") == 1


def test_a_correction_that_puts_everything_off_strands_no_car():
    net = PlannerNet()
    net.head.bias.data[0] = -50
    cars = [{"charger": n, "departure": 8, "target_kwh": 30, "max_power_kw": 7} for n in (0, 1)]
    scenario = small(*cars, price=[1] * 8, max_power_kw=[9] * 5 + [0] * 3)
    due_kwh = scenario.rows["target_kwh"] - scenario.rows["initial_kwh"]
    assert (run(scenario, net)[1].sum(axis=0) > due_kwh - 1e-3).all()


def test_one_battery_feeds_a_car_that_the_limit_cannot_serve():
    car = {"departure": 2, "initial_kwh": 20, "target_kwh": 36}
    battery = {"charger": 1, "departure": 4, "initial_kwh": 30, "target_kwh": 30}
    power_kw = run(small(car, battery, max_power_kw=5))[1]
    assert power_kw.sum(axis=0) == pytest.approx([16, 0], abs=0.01)


def test_examples_hold_what_came_after_each_observation():
    stays = [(0, 8, 20), (2, 3, 26), (5, 13, 32)]
    cars = [
        {"charger": n, "arrival": a, "departure": d, "initial_kwh": 20, "target_kwh": kwh}
        for n, (a, d, kwh) in enumerate(stays)
    ]
    scenario = small(*cars, price=[1] * 8)
    examples = draw_examples(Batch(1, scenario=scenario), (0,), each=8)
    kwh = examples.demand * 3 * scenario.sessions[0].max_power_kw
    assert kwh.sum(dim=1).tolist() == pytest.approx([18, 18, 12, 12, 12, 0, 0, 0], abs=1e-3)
    short, long = kwh[0].nonzero()[:, 0].tolist()
    assert (short % 2, long % 2) == (0, 1)
    assert forecast.LEAD_HOURS[[short // 2 + 1, long // 2 + 1]].round().tolist() == [2, 6]
    assert float(examples.stay_hours[0, long] / examples.demand[0, long]) == pytest.approx(
        np.log(8)
    )
    assert examples.hours[:, ::2].sum(dim=1).tolist() == [7, 6, 5, 4, 3, 2, 1, 0]
    assert not examples.unreliable.any()

    liar = dataclasses.replace(scenario.sessions[1], stated_departure=6)
    examples = draw_examples(Batch(1, scenario=scenario.replace(sessions=[liar])), (0,), each=8)
    assert examples.unreliable.all() and torch.equal(examples.left_early, torch.eye(5)[2:3])
    stays = [[2, 0, 4, 0.6, 1, 0]]  # hour, stayed, stated, charging, slot, further slots stayed
    np.testing.assert_allclose(examples.stays[:, 0], stays, atol=1e-3)


def test_the_likelihood_is_that_of_the_curve_that_the_plan_gets():
    torch.manual_seed(0)
    model, site = SurvivalNet().survival, torch.zeros(1, forecast.FEATURES)
    torch.nn.init.normal_(model.head.weight, std=0.3)
    car = np.array([[8], [1], [3], [2], [0.25]])
    there = model.presence(site, car, np.arange(-2, 18)[None])[0]
    loss = model.loss(site, Stays(*torch.tensor(car).float()), torch.tensor([16.0]))
    assert there[:3].tolist() == [1, 1, 1] and there[-1] < 0.9
    assert loss.item() == pytest.approx(-np.log(there[-2] - there[-1]), rel=1e-4)
