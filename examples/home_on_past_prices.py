"""A home car that sees only past prices. Run: python examples/home_on_past_prices.py [STEPS].

Three policies meet the same days: MPC on yesterday's prices, MPC on a regression, and PPO.
"""

import dataclasses
import sys
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule

from agents import LearnVecEnv
from baselines import MPC, evaluate
from v2g_gym import Layout, View

STEPS = 600_000
CAR = {
    "cars": 1,
    "arrival": {"mean": "16:30", "sd_hours": 1.5},
    "departure": {"mean": "08:30", "sd_hours": 1},
    "energy_kwh": [4, 20],
}
TASK: dict[str, Any] = {
    "site": {"figures": "residential", "chargers": 1, "fleet": [CAR], "base_load": 0},
    "min_power_kw": -7.4,
    "max_power_kw": 7.4,
    "problem": "bill",
    "slot_minutes": 60,
    "known": {"price": {"ahead_hours": 0}},  # beyond the present slot, it sees yesterday's prices
    "past_slots": 24,
}


def regressors(layout: Layout, view: View) -> np.ndarray:
    return np.r_[layout.past(view)["price"], view.price[0], np.arange(7) == view.weekday]


class RegressionMPC(MPC):
    """MPC on a forecast from the past prices and the weekday: a ridge regression for each slot."""

    def __init__(self, task: dict[str, Any], days: int = 500) -> None:
        env: Any = gym.make("V2G-v0", split="train", **task).unwrapped
        super().__init__(env.layout)
        inputs, prices = [], []
        for seed in range(days):
            observations = [env.reset(seed=seed)[0]]
            observations += [env.step(np.zeros(1))[0] for _ in range(env.scenario.slots - 1)]
            inputs.append([regressors(self.layout, self.layout.decode(o)) for o in observations])
            prices.append(env.scenario.price)
        self.weights = []  # for each slot, from its regressors to all the episode's prices
        for x in np.array(inputs).transpose(1, 0, 2):
            ridge = 0.3 * x.var(axis=0) * days / x.shape[1] + 1e-9
            self.weights.append(np.linalg.solve(x.T @ x + np.diag(ridge), x.T @ prices))

    def power_kw(self, view: View) -> np.ndarray:
        slot = len(self.weights) - int(view.slots_left)
        later = (regressors(self.layout, view) @ self.weights[slot])[slot + 1 :]
        price = np.r_[view.price[0], later]
        return super().power_kw(dataclasses.replace(view, price=price, export_price=price))


def train_ppo(task: dict[str, Any], steps: int, seed: int = 0) -> PPO:
    envs = LearnVecEnv(64, version=1, control="site", **task)
    settings: dict[str, Any] = {"n_steps": 48, "batch_size": 768, "n_epochs": 4, "device": "cpu"}
    settings |= {"gamma": 1.0, "gae_lambda": 0.9, "policy_kwargs": {"log_std_init": -0.5}}
    rate = LinearSchedule(2e-3, 5e-5, 1.0)
    return PPO("MlpPolicy", envs, learning_rate=rate, seed=seed, **settings).learn(steps)


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else STEPS
    policies = {
        "MPC, yesterday": "mpc",
        "MPC, regression": RegressionMPC(TASK),
        "PPO": train_ppo(TASK, steps),
    }
    result = evaluate(policies, episodes=min(steps, 100), **TASK)
    print(result)
