"""`agent_rl`: the shipped policy that reinforcement learning made. It runs in NumPy alone."""

import logging
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from v2g_gym import InputError, Layout
from v2g_gym.learn import LearnSpace, ViewSpec

AGENT_RL = "agent_rl"
FORMAT = 1  # of its weights' files
# Only the site's reward counts a peak exactly, so the bill has one action for all cars.
CONTROL = {"load_flattening": "car", "user_friendly": "car", "bill": "site"}
_log = logging.getLogger("v2g_gym")

Layer = tuple[np.ndarray, np.ndarray]  # weights of shape (inputs, outputs), and biases


class AgentRL:
    """A multilayer perceptron on version 1 of the per-car view, or for the bill of the site view.

    Args:
        layout: that of the env, which names the problem.
    """

    batched = True  # it keeps nothing between calls

    def __init__(self, layout: Layout) -> None:
        self.view = view = ViewSpec(CONTROL[layout.problem.kind], version=1)
        self.observation_space, self.action_space = LearnSpace(layout, view), view.action_space(1)
        self.layers = read_layers(weights_path(layout.problem.kind))
        unseen = [*(cost.name for cost in layout.costs), *layout.own_series]
        if unseen := unseen + ["past_slots"] * bool(layout.past_slots):
            _log.warning("agent_rl cannot see %s; train your own agent for that", ", ".join(unseen))

    def predict(self, observation: np.ndarray, *_: Any, **__: Any) -> tuple[np.ndarray, None]:
        """The action for each row, and no state, as a Stable-Baselines3 model gives them."""
        rows = np.asarray(observation, np.float32)
        # It was trained without the own series and past slots that may stand between these two.
        site, car = len(self.view.site_values), len(self.view.car_values)
        values = np.concatenate([rows[..., :site], rows[..., -car:]], axis=-1)
        *hidden, (last_weights, last_biases) = self.layers
        for weights, biases in hidden:
            values = np.tanh(values @ weights + biases)
        return (values @ last_weights + last_biases).clip(-1, 1), None


def weights_path(problem: str) -> Path:
    """Where the network for a problem is kept."""
    return Path(__file__).with_name(f"{problem}.npz")


def write_layers(path: Path, layers: list[Layer]) -> None:
    """Store a network as plain arrays."""
    np.savez(path, *(array for layer in layers for array in layer), format=FORMAT)


@cache
def read_layers(path: Path) -> list[Layer]:
    """The network that `write_layers` stored."""
    with np.load(path) as file:
        if file["format"] != FORMAT:
            raise InputError(f"{path} has format {file['format']}; reinstall v2g-gym")
        arrays = [file[f"arr_{k}"] for k in range(len(file) - 1)]
    return list(zip(arrays[::2], arrays[1::2], strict=True))
