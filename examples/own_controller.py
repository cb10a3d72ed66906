"""Measure your own controller against the optimum. Run: python examples/own_controller.py."""

import gymnasium as gym
import numpy as np

import v2g_gym  # noqa: F401
from baselines import evaluate

layout = gym.make("V2G-v0").unwrapped.layout


def lean_against_the_load(observation: np.ndarray) -> np.ndarray:
    """Charge steadily, but faster while the base load is below its average."""
    view = layout.decode(observation)
    slots = np.maximum(view.deadline_slots, 1)
    steady_kw = view.need_kwh / (slots * view.slot_hours)
    coming_kw = view.base_load_kw[: int(view.slots_left)]
    slack_kw = (coming_kw.mean() - coming_kw[0]) / max(1, view.plugged.sum())
    relaxed = (slots > 12) & (steady_kw < 0.5 * view.max_power_kw)
    return layout.action(view, steady_kw + relaxed * slack_kw)


print(evaluate({"mine": lean_against_the_load, "steady rate": "steady_rate"}, episodes=20))
