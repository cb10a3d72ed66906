"""Stock Stable-Baselines3 on version 0 of the views, for docs/learning-views.md: `make learners`.

Each run is saved when it ends, so the command resumes.
"""

import argparse
import copy
import statistics
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import torch
from stable_baselines3 import DQN, PPO, SAC

from agents import CarVecEnv, load_policy
from baselines import evaluate
from baselines.evaluation.table import percent
from baselines.executor import run_tasks
from baselines.suite import published
from benchmarks.pages import machine, publish, table
from benchmarks.ppo import train_for
from v2g_gym import PROBLEMS

RUNS, EPISODES = Path("runs", "learners"), 100
TASKS = [(site, problem) for problem in PROBLEMS for site in ("residential", "workplace")]
CPU_SECONDS, DEFAULT_STEPS = 60, 200_000
DRIVERS: dict[str, Any] = {"site": "workplace", "stated_departure": 0.5}
DRIVERS_SECONDS = 300
SEEDS = {"PPO": (0, 1, 2), "SAC": (0,), "DQN": (0,)}


class Run(NamedTuple):
    method: str
    site: str
    problem: str
    seed: int

    @property
    def path(self) -> Path:
        return RUNS / f"{'-'.join(map(str, self))}.zip"


# The algorithm, the number of sites, and its arguments. Chosen on training episodes.
_OFF_POLICY = {
    "learning_rate": 2e-3,
    "gamma": 0.8,
    "batch_size": 256,
    "buffer_size": 200_000,
    "learning_starts": 5000,
    "train_freq": 1,
    "policy_kwargs": {"net_arch": [64, 64]},
}
_EXPLORING = {"exploration_initial_eps": 0.2, "exploration_final_eps": 0.2}
SETTINGS: dict[str, tuple[Any, int, dict[str, Any]]] = {
    "PPO": (
        PPO,
        16,
        {"learning_rate": 3e-3, "gamma": 0.95, "gae_lambda": 0.9, "n_steps": 32, "batch_size": 1600}
        | {"n_epochs": 2, "policy_kwargs": {"log_std_init": -1.5}},
    ),
    "SAC": (SAC, 4, _OFF_POLICY | {"ent_coef": 0.02, "tau": 0.02}),
    "DQN": (DQN, 4, _OFF_POLICY | _EXPLORING | {"target_update_interval": 10_000}),
}


def untrained(method: str, seed: int, **keywords: Any) -> Any:
    """A model with its `SETTINGS`, on the per-car view of the env with these keywords."""
    torch.set_num_threads(1)
    algorithm, sites, arguments = SETTINGS[method]
    arguments = copy.deepcopy(arguments)  # SB3 writes into policy_kwargs
    env = CarVecEnv(sites, levels=9 if algorithm is DQN else None, **keywords)
    return algorithm("MlpPolicy", env, seed=1000 * seed, device="cpu", **arguments)


def train(_: None, run: Run) -> None:
    torch.set_num_threads(1)
    keywords: dict[str, Any] = {"site": run.site, "problem": run.problem}
    if run.method == "defaults":
        model = PPO("MlpPolicy", gym.make("V2GLearn-v0", **keywords), seed=run.seed, device="cpu")
        return model.learn(DEFAULT_STEPS).save(run.path)
    if run.method == "hedged":
        keywords |= DRIVERS | {"hedge": True}
        model = train_for(DRIVERS_SECONDS, untrained("PPO", run.seed, **keywords))
    else:
        model = train_for(CPU_SECONDS, untrained(run.method, run.seed, **keywords))
    return model.save(run.path, exclude=["lr_schedule"])


def column(site: str, problem: str, runs: list[Run]) -> dict[str, str]:
    """The cells of one task, by row."""
    own = [run for run in runs if (run.site, run.problem) == (site, problem)]
    models = {run.path.stem: load_policy(run.path) for run in own}
    checkpoint = RUNS / f"{site}-{problem}.jsonl"
    policies = {"zero": lambda _: [0.0], **models}
    result = evaluate(
        policies, EPISODES, control="site", site=site, problem=problem, checkpoint=checkpoint
    )
    cells = {"action 0": percent(result["zero"]["gap"])}
    for method in dict.fromkeys(run.method for run in own):
        gaps = [result[run.path.stem]["gap"] for run in own if run.method == method]
        spread = f" ({percent(min(gaps))[:-1]} to {percent(max(gaps))[:-1]})" * (len(gaps) > 1)
        title = "PPO with every default" if method == "defaults" else method
        cells[title] = percent(statistics.median(gaps)) + spread
    regrets = published.load().get(f"{site}/{problem}", {})
    if "mpc_expected" in regrets:
        cells["`mpc_expected`"] = percent(
            regrets["mpc_expected"].sum() / regrets["uncontrolled"].sum()
        )
    return cells


def drivers_column(run: Run) -> dict[str, str]:
    """The avoidable gaps with unreliable drivers, by row."""
    zero = {"action 0": lambda _: [0.0]}
    hedged = {"action 0, hedged": zero["action 0"], "PPO, hedged": load_policy(run.path)}
    cells, ends = {}, ("avoidable_gap", "avoidable_gap_low", "avoidable_gap_high")
    for hedge, policies in ((False, zero), (True, hedged | {"`mpc_survival`": "mpc_survival"})):
        task = DRIVERS | {"problem": run.problem, "checkpoint": run.path.with_suffix(".jsonl")}
        result = evaluate(policies, EPISODES, control="site", hedge=hedge, bound=True, **task)
        for name in policies:
            cells[name] = "{:.1f} ({:.1f} to {:.1f})".format(*(100 * result[name][e] for e in ends))
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", choices=("learners", "drivers"), help="only this one")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--write", action="store_true", help="update docs/learning-views.md")
    args = parser.parse_args()
    RUNS.mkdir(parents=True, exist_ok=True)
    plain = [Run(m, *task, seed) for m, seeds in SEEDS.items() for seed in seeds for task in TASKS]
    plain += [Run("defaults", *TASKS[0], seed) for seed in (0, 1, 2)]
    drivers = [Run("hedged", DRIVERS["site"], problem, 0) for problem in PROBLEMS]
    for name, runs in {"learners": plain, "drivers": drivers}.items():
        if args.table not in (None, name):
            continue
        missing = [run for run in runs if not run.path.exists()]
        for run, _ in run_tasks(train, None, missing, jobs=args.jobs):
            print(*run, "is trained", flush=True)
        if name == "learners":
            columns = {f"{site}, {p}": column(site, p, runs) for site, p in TASKS}
        else:
            columns = {run.problem: drivers_column(run) for run in runs}
        rows = dict.fromkeys(row for cells in columns.values() for row in cells)
        lines = [[row, *(cells.get(row, "") for cells in columns.values())] for row in rows]
        head = ["policy", *(title.replace("_", " ") for title in columns)]
        publish(
            "learning-views.md",
            name,
            f"{table(head, lines)}\n\nTrained on {machine()}.",
            args.write,
        )


if __name__ == "__main__":
    main()
