"""The optimum and policies with real chargers, for docs/chargers.md: `make chargers`."""

import argparse
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from baselines import evaluate, make_policy, solve
from benchmarks.pages import publish, table
from benchmarks.policies import ACTION_0, code, named
from v2g_gym import ALL_PROBLEMS

RUNS, EPISODES, BRACKET_EPISODES = Path("runs", "chargers"), 20, 10
TASKS = [{"site": s, "problem": p} for s in ("residential", "workplace") for p in ALL_PROBLEMS]
AMPERES = {"min_current_a": 6, "current_step_a": 1}
THREE: dict[str, Any] = AMPERES | {"phases": 3}
MINIMUM = {"min_current_a": 6, "phases": 3}
LOSSES, TAPER = {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}, {"taper_start": 0.8}
FEEDERS = {"feeders": [{"every": 5, "min_power_kw": -12, "max_power_kw": 12}]}
CASES: dict[str, dict[str, Any]] = {
    "whole amperes": THREE,
    "whole amperes on one phase": AMPERES,
    "with losses": THREE | LOSSES,
    "with taper": THREE | TAPER,
    "with losses, taper and `ageing`": THREE | LOSSES | TAPER | {"costs": ["ageing"]},
    "with a phase limit": THREE | {"max_phase_current_a": 40.5},
    "with tight feeders": THREE | FEEDERS,
    "with tight feeders, losses and taper": THREE | FEEDERS | LOSSES | TAPER,
    "a minimum without steps": MINIMUM,
    "a minimum, losses and taper": MINIMUM | LOSSES | TAPER,
}
HEAD = [f"{task['site']}, {task['problem'].replace('_', ' ')}" for task in TASKS]


def bracket(**keywords: Any) -> tuple[float, list[float]]:
    """The distance from the schedule to its bound as a gap, and the CPU seconds of each solve."""
    env, distance, span, seconds = gym.make("V2G-v0", split="test", **keywords), 0.0, 0.0, []
    uncontrolled = make_policy("uncontrolled", env)
    for seed in range(BRACKET_EPISODES):
        observation, ended = env.reset(seed=seed)[0], False
        while not ended:
            observation, reward, ended, *_ = env.step(uncontrolled(observation))
            span -= float(reward)
        began = time.process_time()
        best = solve(env.get_wrapper_attr("scenario"))
        seconds.append(time.process_time() - began)
        distance, span = distance + best.distance, span - best.cost
    return distance / span, seconds


def brackets() -> str:
    rows = []
    for name, case in CASES.items():
        env = gym.make("V2G-v0", chargers=2, **case)
        env.reset(seed=0)
        solve(env.get_wrapper_attr("scenario"))  # so that no time below includes compiling
        gaps, seconds = zip(*(bracket(**task, **case) for task in TASKS), strict=True)
        times = f"{np.median(seconds):.1f}", f"{np.max(seconds):.1f}"
        rows.append([name, *(f"{100 * gap:.2f}" for gap in gaps), *times])
        print(*rows[-1], flush=True)
    return table(["chargers", *HEAD, "median seconds", "most seconds"], rows)


def gaps(task: dict[str, Any]) -> dict[str, float]:
    names = ("mpc_survival", "mpc", "agent_rl", ACTION_0, "agent", "steady_rate")
    policies = dict(zip(code(names), named(names).values(), strict=True))
    checkpoint = RUNS / f"{task['site']}-{task['problem']}.jsonl"
    result = evaluate(policies, EPISODES, checkpoint=checkpoint, **task, **THREE)
    return {name: result[name]["gap"] for name in policies}


def policies() -> str:
    columns = [gaps(task) for task in TASKS]
    rows = {name: [column[name] for column in columns] for name in columns[0]}
    cells = ([name, *(f"{gap:.1%}" for gap in (*row, np.mean(row)))] for name, row in rows.items())
    return table(["policy", *HEAD, "mean"], cells)


def main() -> None:
    parts = {"brackets": brackets, "policies": policies}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--write", action="store_true", help="update docs/chargers.md")
    args = parser.parse_args()
    RUNS.mkdir(parents=True, exist_ok=True)
    for name in [args.only] if args.only else parts:
        publish("chargers.md", name, parts[name](), args.write)


if __name__ == "__main__":
    main()
