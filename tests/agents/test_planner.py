"""The planner network: its plan against the proven optimum, its guard, and its forecaster."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
import torch

from agents.loading import NetworkPolicy
from agents.network.planner import forecast
from agents.network.planner.net import PlannerNet
from agents.training.family import Family
from agents.training.lessons import draw_lessons
from baselines import make_policy, solve
from tests import reference
from tests.scenarios import PHYSICS, play, random_scenario, small, with_extras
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


@pytest.mark.parametrize("seed", range(12))
def test_its_actions_are_feasible_on_edge_cases(seed):
    scenario = with_extras(random_scenario(seed, PHYSICS), seed, bill=seed % 2)
    cost, power_kw = run(scenario)
    assert np.isfinite(cost) and reference.violation(scenario, power_kw) <= 1e-9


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


def test_lessons_hold_what_came_after_each_observation():
    stays = [(0, 8, 20), (2, 3, 26), (5, 13, 32)]
    cars = [
        {"charger": n, "arrival": a, "departure": d, "initial_kwh": 20, "target_kwh": kwh}
        for n, (a, d, kwh) in enumerate(stays)
    ]
    scenario = small(*cars, price=[1] * 8)
    lessons = draw_lessons(Batch(1, scenario=scenario), (0,), each=8)
    kwh = lessons.demand * 3 * scenario.sessions[0].max_power_kw
    assert kwh.sum(dim=1).tolist() == pytest.approx([18, 18, 12, 12, 12, 0, 0, 0], abs=1e-3)
    short, long = kwh[0].nonzero()[:, 0].tolist()
    assert (short % 2, long % 2) == (0, 1)
    assert forecast.LEAD_HOURS[[short // 2 + 1, long // 2 + 1]].round().tolist() == [2, 6]
    assert float(lessons.stay_hours[0, long] / lessons.demand[0, long]) == pytest.approx(np.log(8))
    assert lessons.hours[:, ::2].sum(dim=1).tolist() == [7, 6, 5, 4, 3, 2, 1, 0]
    assert not lessons.unreliable.any()

    liar = dataclasses.replace(scenario.sessions[1], stated_departure=6)
    lessons = draw_lessons(Batch(1, scenario=scenario.replace(sessions=[liar])), (0,), each=8)
    assert lessons.unreliable.all() and torch.equal(lessons.left_early, torch.eye(5)[2:3])
