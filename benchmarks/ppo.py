"""Standard PPO on version 1 of the views, as the other benchmarks train it.

Each model is saved when it ends, so they resume. To use more cores, train one run in each process
first, as in `python -m benchmarks.ppo drivers/load_flattening --seed 1`.
"""

import argparse
import copy
import time
from pathlib import Path
from typing import Any

import torch
from stable_baselines3 import PPO

from agents import CarVecEnv, LearnVecEnv, load_policy
from agents.training.reinforcement import PPO_ON_CARS, PPO_ON_SITES
from baselines.suite import SUITES

RUNS, TASKS = Path("runs", "ppo"), SUITES[1] | SUITES[2]
CPU_SECONDS, SEEDS = 300, (0, 1, 2)
LAST_RATE = 0.02  # of the first learning rate


def train_for(seconds: float, model: Any) -> Any:
    """Train for so much CPU time, while the learning rate falls linearly."""
    ends_at, rate = time.process_time() + seconds, model.learning_rate
    model.lr_schedule = lambda _: rate * max(LAST_RATE, (ends_at - time.process_time()) / seconds)
    return model.learn(10**9, callback=lambda *_: time.process_time() < ends_at)


def trained(
    name: str, task: dict[str, Any], seed: int, base: str = "valley", seconds: int = CPU_SECONDS
) -> Any:
    """The last model of a run, not the best. The bill is learned on the site view."""
    path = RUNS / f"{name.replace('/', '-')}-{base}-{seconds}s-{seed}.zip"
    if not path.exists():
        torch.set_num_threads(1)
        keywords, on_sites = task | {"version": 1, "base": base}, task["problem"] == "bill"
        envs, settings = copy.deepcopy(PPO_ON_SITES if on_sites else PPO_ON_CARS)
        if on_sites:
            env = LearnVecEnv(envs, full_info=False, threads=1, **keywords)
        else:
            env = CarVecEnv(envs // 25, **keywords)
        model = PPO("MlpPolicy", env, seed=1000 * seed, device="cpu", **settings)
        RUNS.mkdir(parents=True, exist_ok=True)
        train_for(seconds, model).save(path, exclude=["lr_schedule"])
        print(f"{path.stem}: {model.num_timesteps:,} steps", flush=True)
    return load_policy(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS, metavar="TASK", help="of either suite")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--base", default="valley")
    parser.add_argument("--seconds", type=int, default=CPU_SECONDS)
    args = parser.parse_args()
    trained(args.task, TASKS[args.task].keywords, args.seed, args.base, args.seconds)


if __name__ == "__main__":
    main()
