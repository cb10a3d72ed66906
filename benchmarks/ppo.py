"""Standard PPO on version 1 of the views, for suite 2. `make results-2` trains what is missing.

Run by itself, it only trains. Each model is saved when it ends, so the command resumes.
"""

import argparse
import copy
from pathlib import Path
from typing import Any

import torch
from stable_baselines3 import PPO

from agents import CarVecEnv, LearnVecEnv, load_policy
from agents.training.reinforcement import PPO_ON_CARS, PPO_ON_SITES
from baselines.suite import SUITES
from benchmarks.learners import train_for

RUNS, TASKS = Path("runs", "ppo"), SUITES[2]
CPU_SECONDS, SEEDS = 60, (0,)
ON_SITES = ("demand_charge/bill",)  # chosen on training episodes; the others use the per-car view


def trained(task: str, seed: int, base: str = "valley") -> Any:
    """The last model of a run, not the best."""
    path = RUNS / f"{task.replace('/', '-')}-{base}-{CPU_SECONDS}s-{seed}.zip"
    if not path.exists():
        torch.set_num_threads(1)
        keywords: dict[str, Any] = TASKS[task].keywords | {"version": 1, "base": base}
        envs, settings = copy.deepcopy(PPO_ON_SITES if task in ON_SITES else PPO_ON_CARS)
        if task in ON_SITES:
            env = LearnVecEnv(envs, full_info=False, threads=1, **keywords)
        else:
            env = CarVecEnv(envs // 25, **keywords)
        model = PPO("MlpPolicy", env, seed=1000 * seed, device="cpu", **settings)
        train_for(CPU_SECONDS, model).save(path, exclude=["lr_schedule"])
        print(f"{path.stem}: {model.num_timesteps:,} steps", flush=True)
    return load_policy(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, action="append")
    parser.add_argument("--base", default="valley")
    args = parser.parse_args()
    RUNS.mkdir(parents=True, exist_ok=True)
    for seed in args.seed or SEEDS:
        for task in TASKS:
            trained(task, seed, args.base)


if __name__ == "__main__":
    main()
