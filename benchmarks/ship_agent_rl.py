"""Train `agent_rl` and write its weights into the package. `make agents` runs this too.

It is Stable-Baselines3's PPO on version 1 of the views, with the published settings, on the
training episodes of many sites at once. The last network is kept, not the best.
"""

import argparse
import copy
import time
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule

from agents import CarVecEnv, LearnVecEnv
from agents.training.reinforcement import PPO_ON_CARS, PPO_ON_SITES
from agents.vec_env import JointVecEnv
from baselines.agent_rl import CONTROL, weights_path, write_layers
from benchmarks.ppo import LAST_RATE
from v2g_gym import ALL_PROBLEMS

STEPS = {"load_flattening": 12_000_000, "user_friendly": 10_000_000, "bill": 3_000_000}
CARS, SITES = 100, 12  # envs for each entry of the mix, on the per-car and on the site view


def limit(kw: float) -> dict[str, float]:
    return {"min_power_kw": -kw, "max_power_kw": kw}


SHARED: list[dict[str, Any]] = [
    {"site": "residential"},
    {"site": "workplace"},
    {"site": "public"},
    {"site": "depot"},
    {"site": "home"},
    {"site": "realistic"},
    {"site": "workplace", **limit(35)},
    {"site": "workplace", "stated_departure": True, **limit(35)},
    {"site": "residential", "chargers": 16, "stated_departure": 1.0, "pv_kwp": 20},
]
OWN: dict[str, list[dict[str, Any]]] = {
    "load_flattening": [
        {"site": "workplace", "chargers": 50, "stated_departure": True},
        {"site": "workplace", "phases": 3, "min_current_a": 6, "current_step_a": 1},
        {"site": "workplace", "max_phase_current_a": 70},
        {"site": "residential", "chargers": 12, "slots": 3 * 96},
    ],
    "user_friendly": [{"site": "workplace", "stated_departure": True, **limit(25)}],
    "bill": [{"site": "workplace", "demand_charge": 0.4}, {"site": "depot", "costs": ["ageing"]}],
}


class Mix(JointVecEnv):
    """The views of several sites as one `VecEnv`. Version 1 gives them the same spaces."""

    render_mode = None

    def __init__(self, parts: list[JointVecEnv]) -> None:
        self.parts = parts
        *self.starts, count = np.cumsum([part.num_envs for part in self.parts])
        super().__init__(int(count), self.parts[0].observation_space, self.parts[0].action_space)

    def reset(self) -> np.ndarray:
        return np.concatenate([part.reset() for part in self.parts])

    def step_wait(self) -> Any:
        actions = np.split(self._actions, self.starts)
        *arrays, infos = zip(*map(JointVecEnv.step, self.parts, actions), strict=True)
        return *map(np.concatenate, arrays), [info for part in infos for info in part]


def open_view(task: dict[str, Any], by_car: bool, seed: int) -> JointVecEnv:
    if not by_car:
        return LearnVecEnv(SITES, version=1, seed=100 * seed, full_info=False, threads=1, **task)
    chargers = task.get("chargers", 1 if task["site"] == "home" else 25)
    return CarVecEnv(min(CARS // chargers, 20), version=1, seed=seed, **task)


def ship(problem: str) -> None:
    torch.set_num_threads(1)
    began, by_car = time.process_time(), CONTROL[problem] == "car"
    settings = copy.deepcopy((PPO_ON_CARS if by_car else PPO_ON_SITES)[1])
    rate = settings.pop("learning_rate")
    tasks = (task | {"problem": problem} for task in (*SHARED, *OWN[problem]))
    mix = Mix([open_view(task, by_car, seed) for seed, task in enumerate(tasks)])
    settings["batch_size"] = (4 if by_car else 16) * mix.num_envs
    schedule = LinearSchedule(rate, LAST_RATE * rate, 1.0)
    model = PPO("MlpPolicy", mix, schedule, seed=0, device="cpu", **settings)
    policy = model.learn(STEPS[problem]).policy
    linear = [*policy.mlp_extractor.policy_net[::2], policy.action_net]
    layers = [(each.weight.detach().numpy().T, each.bias.detach().numpy()) for each in linear]
    write_layers(weights_path(problem), layers)
    print(f"agent_rl, {problem}: {(time.process_time() - began) / 60:.1f} CPU minutes", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=ALL_PROBLEMS)
    for problem in parser.parse_args().problems:
        ship(problem)


if __name__ == "__main__":
    main()
