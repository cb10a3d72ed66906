"""The manual's table of options and parts, walked on a tiny site: each cell does what it says."""

import re
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from baselines import evaluate, make_policy, plan, solve
from tests import reference
from v2g_gym import InputError, SiteCost
from v2g_gym.engine.batch import Batch
from v2g_gym.engine.simulate import simulate
from v2g_gym.env import V2GEnv

PAGE = (Path(__file__).parents[2] / "docs/physics.md").read_text(encoding="utf-8")
SECTION = PAGE.partition("## What works with what")[2].partition("\n## ")[0]
HEAD, _, *ROWS = (re.split(r" *\| *", row) for row in re.findall(r"(?m)^\| ?(.*?) ?\|$", SECTION))
CELLS = [(part, *cell) for part, *row in ROWS for cell in zip(HEAD[1:], row, strict=True)]

CARS = {"cars": 3, "arrival": "14:00", "departure": {"mean": "06:00", "sd_hours": 1}}
SITE = {"fleet": [CARS | {"energy_kwh": [14, 20]}], "day_starts": "12:00", "base_load": 2}
SITE["prices"] = {"daily": {"08:00": 0.4, "22:00": 0.1, "02:00": 0.2}}
DRIVERS = {"site": "workplace", "chargers": 3}  # here the shipped agent knows how drivers err
PLAIN = {"site": SITE, "slot_minutes": 120, "problem": "bill"}
STEPS = {"min_current_a": 6, "current_step_a": 1}
CABLE = {"grid": [{"name": "cable", "weights": [1, 0.5, 0.8], "max": 5}]}
NIGHT = SiteCost("night", lambda site, ops: 0.05 * site.hours * ops.pos(site.load_kw - 6))
OPTIONS = {
    "Tariffs, equipment": {
        **{"demand_charge": 1, "carbon_price": 0.1, "carbon_kg_per_kwh": 0.3, "export_share": 0.5},
        **{"pv_kwp": 3, "battery": {"capacity_kwh": 9, "power_kw": 3}},
    },
    "Limits, feeders": {
        **{"max_import_kw": 9, "max_export_kw": 1},
        "feeders": [{"chargers": [0, 1], "max_power_kw": 4}],
    },
    "Losses": {"charge_efficiency": 0.9, "discharge_efficiency": 0.9, "taper_start": 0.8},
    "Forecasts": {"forecast_error": 0.2, "known": {"price": {"ahead_hours": 0}}},
    "Past, own series": {"past_slots": 3, "series": {"signal": {"daily": {"3:00": 1, "9:00": 2}}}},
    "Unreliable drivers": {"stated_departure": 2},
    "Hidden departures": {"stated_departure": "hidden"},
    "Own costs": {"costs": [NIGHT]},
    "Charger steps": STEPS,
    "Grid limits": CABLE,
    "Steps and grid": STEPS | CABLE | {"max_phase_current_a": 20},
}


def cost_of(scenario, power_kw):
    """J by plain loops, of a schedule that must keep every constraint."""
    power_kw = np.array(power_kw)
    assert reference.violation(scenario, power_kw) < 1e-5
    above_kw = (scenario.base_load_kw + power_kw.sum(axis=1) - 6).clip(min=0)
    own = 0.05 * scenario.slot_hours * above_kw.sum() * len(scenario.costs)
    return reference.cost(scenario.replace(costs=()), power_kw) + own


def play(env, act=None, seed=0):
    """An episode whose return must be −J. Returns J, and how far the env corrected the requests."""
    observation, _ = env.reset(seed=seed)
    env.action_space.seed(0)
    scenario, rewards, infos = env.unwrapped.scenario, [], []
    for _ in range(scenario.slots):
        action = act(observation) if act else env.action_space.sample()
        observation, reward, _, _, info = env.step(action)
        rewards.append(reward)
        infos.append(info)
    cost = cost_of(scenario, [info["power_kw"] for info in infos])
    assert sum(rewards) == pytest.approx(-cost)
    return cost, max(np.abs(info["requested_kw"] - info["power_kw"]).max() for info in infos)


def first_episode(keywords):
    env = V2GEnv(**keywords)
    env.reset(seed=0)
    return env


def environments(keywords):
    play(V2GEnv(**keywords))
    envs = gym.make_vec("V2G-v0", 2, **keywords)
    envs.reset(seed=0)
    days, steps = envs.scenarios, [envs.step(envs.action_space.sample()) for _ in range(12)]
    for k, day in enumerate(days):
        cost = cost_of(day, [step[4]["power_kw"][k] for step in steps])
        assert sum(step[1][k] for step in steps) == pytest.approx(-cost)


def guard(keywords):
    def drain(_):
        return -np.ones(guarded.action_space.shape)

    guarded = V2GEnv(guard=True, **keywords)
    assert play(guarded, drain)[0] < 0.7 * play(V2GEnv(**keywords), drain)[0]


def views(name):
    def check(keywords):
        for control in ("site", "charger"):
            play(gym.make(name, control=control, reward="cost", **keywords))

    return check


def multi_agent(keywords):
    pytest.importorskip("pettingzoo")
    from v2g_gym.multi_agent import parallel_env

    env, total, power_kw = parallel_env(rewards="charger", **keywords), 0.0, []
    env.reset(seed=0)
    while env.agents:
        _, rewards, _, _, infos = env.step(dict.fromkeys(env.agents, np.ones(1)))
        total += sum(rewards.values())
        power_kw.append([info["power_kw"] for info in infos.values()])
    assert total == pytest.approx(-cost_of(env.scenario, power_kw))


def solver(name):
    def check(keywords):
        env = first_episode(keywords)
        best = solve(env.scenario, solver=name)
        assert best.lower_bound - 1e-6 <= best.cost
        assert cost_of(env.scenario, best.power_kw) == pytest.approx(best.cost)
        assert best.cost < play(env, make_policy("steady_rate", env))[0]
        return "CVXPY" if name == "structured" and best.solver in ("PIQP", "CLARABEL") else None

    return check


def rules(keywords):
    env = V2GEnv(**keywords)
    idle = play(env, make_policy("idle", env))[0]
    for name in ("uncontrolled", "steady_rate"):
        assert play(env, make_policy(name, env))[0] < 0.7 * idle


def allowed_gap(keywords):
    return 0.25 if {*STEPS, *CABLE} <= keywords.keys() else 0.05  # there, the search is a heuristic


def regret(env, act, episodes):
    """The mean cost above the optimum's, and the most by which the env corrected a request."""
    regrets, corrected_kw = [], []
    for seed in range(episodes):
        getattr(act, "reset", lambda: None)()
        cost, most_kw = play(env, act, seed)
        regrets.append(cost - solve(env.scenario).cost)
        corrected_kw.append(most_kw)
    return np.mean(regrets), max(corrected_kw)


def mpcs(keywords):
    """With all known they reach the optimum, so they plan with the option."""
    if "stated_departure" in keywords:
        mpcs_with_drivers(keywords)
        return
    if "demand_charge" in keywords:  # or the battery cannot know what peak the cars will set
        keywords = keywords | {"site": SITE | {"day_starts": "14:00"}}
    env = V2GEnv(**keywords)
    usual = regret(env, make_policy("uncontrolled", env), 1)[0]
    for name in ("mpc", "mpc_expected", "mpc_survival"):
        lost, corrected_kw = regret(env, make_policy(name, env), 1)
        assert corrected_kw < 0.01 and lost < allowed_gap(keywords) * usual


def mpcs_with_drivers(keywords):
    """Plain MPC believes the shown departures. The other two hedge against them, and gain."""
    env = V2GEnv(**keywords | DRIVERS)
    names = "mpc", "mpc_expected", "mpc_survival"
    trusting, *hedging = (regret(env, make_policy(name, env), 8) for name in names)
    assert all(lost < 0.3 * trusting[0] and corrected_kw < 0.01 for lost, corrected_kw in hedging)


def shipped_agent(keywords):
    pytest.importorskip("torch")
    from agents import load_policy

    name, rival, episodes = "agent", "uncontrolled", 1
    if "stated_departure" in keywords:
        name, rival, episodes, keywords = "agent_realistic", "mpc", 8, keywords | DRIVERS
    env = V2GEnv(**keywords)
    agent = load_policy(name, env)
    lost = regret(env, lambda observation: agent.predict(observation)[0], episodes)[0]
    assert lost < regret(env, make_policy(rival, env), episodes)[0]


def bptt(keywords):
    """The episode that it differentiates costs what the env's does."""
    torch = pytest.importorskip("torch")
    from agents.network.rollout import episode_costs

    def ask(frame):
        return torch.full_like(frame.cars.max_power_kw, 5.0)

    batch = Batch(1, **keywords)
    observation, day = batch.begin([0]), batch.scenario(0)
    cost = cost_of(day, simulate(day, np.full((day.slots, day.chargers), 5.0)).power_kw)
    assert episode_costs(batch, observation, ask).item() == pytest.approx(cost, rel=1e-3)


def bound(keywords):
    keywords = {"stated_departure": 2, **keywords}
    rule = evaluate(["steady_rate"], 2, bound=True, progress=False, **keywords)["steady_rate"]
    assert rule["avoidable_gap"] > 0 and np.isfinite(rule["unavoidable_gap"])


def set_points(keywords):
    """From the state in which the cars have just come, MPC's plan is the optimum."""
    keywords = {**keywords, "forecast_error": 0}
    day = first_episode(keywords).scenario
    day = day.replace(sessions=[replace(car, stated_departure=None) for car in day.sessions])
    cars = [
        {
            **{"charger": car.charger, "capacity_kwh": car.capacity_kwh},
            "arrival": "14:00",
            "soc": car.initial_kwh / car.capacity_kwh,
            "target_soc": car.target_kwh / car.capacity_kwh,
            "departure": f"{(12 + 2 * car.departure) % 24}:00",
        }
        for car in day.sessions
        if not car.stationary
    ]
    state = {"cars": cars, "now": "14:00", "start": "12:00", "base_load": day.base_load_kw[1:]}
    state["battery_soc"] = 0.5 if "battery" in keywords else None
    ahead_kw, power_kw = plan("mpc", **state, **keywords).plan_kw, np.zeros((12, day.chargers))
    power_kw[1 : 1 + len(ahead_kw)] = ahead_kw
    assert cost_of(day, power_kw) == pytest.approx(solve(day).cost, rel=allowed_gap(keywords))


def agent_rl(keywords):
    result = evaluate(["agent_rl", "idle"], 1, progress=False, **keywords)
    assert -1e-3 < result["agent_rl"]["gap"] < 0.5 * result["idle"]["gap"]


PARTS = {
    **{"Environments": environments, "Guard": guard},
    **{"`V2GLearn-v1`": views("V2GLearn-v1"), "`V2GLearn-v0`": views("V2GLearn-v0")},
    **{"Multi-agent": multi_agent, "CVXPY solver": solver("cvxpy")},
    **{"Structured solver": solver("structured"), "Rules": rules, "MPCs": mpcs},
    **{"Shipped agent": shipped_agent, "`agent_rl`": agent_rl},
    **{"`bptt`": bptt, "Driver bound": bound},
    "`plan`": set_points,
}


def test_the_table_has_every_part_and_option():
    assert HEAD[1:] == list(OPTIONS) and [row[0] for row in ROWS] == list(PARTS)


@pytest.mark.parametrize(("part", "option", "cell"), CELLS)
def test_a_cell(part, option, cell, caplog):
    keywords = PLAIN | OPTIONS[option]
    if cell == "refuses":
        with pytest.raises(InputError, match="cost|step|grid|past_slots"):
            PARTS[part](keywords)
        return
    outcome = PARTS[part](keywords)
    warnings = [record.message for record in caplog.records if "compiling" not in record.message]
    assert (outcome or ("warns" if warnings else "✓")) == cell, warnings
