"""Draw the agent beside the optimum and uncontrolled charging.

Run: python examples/plot_a_day.py [FILE.png]
"""

import sys
from collections.abc import Callable

import gymnasium as gym
import numpy as np

import v2g_gym  # noqa: F401
from agents import load_policy
from agents.plots import plot_day, save_figure
from baselines import make_policy, solve

env = gym.make("V2G-v0", split="test")


def schedule_kw(policy: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    observation, rows, done = env.reset(seed=0)[0], [], False
    while not done:
        observation, _, done, _, info = env.step(policy(observation))
        rows.append(info["power_kw"])
    return np.array(rows)


schedules = {
    "agent": schedule_kw(load_policy("agent", env)),
    "optimal": solve(env.unwrapped.scenario).power_kw,
    "uncontrolled": schedule_kw(make_policy("uncontrolled", env)),
}
save_figure(plot_day(env.unwrapped.scenario, schedules), sys.argv[1] if sys.argv[1:] else "day.png")
