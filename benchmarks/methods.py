"""Ways to learn the four basic tasks, for docs/results.md: `make methods`. It resumes."""

import argparse
from pathlib import Path
from typing import Any

from agents import Recipe, load_policy, train
from baselines import TASKS, benchmark
from baselines.evaluation.table import percent
from baselines.suite.scores import BEST_RULE
from benchmarks import ppo
from benchmarks.pages import publish, table
from benchmarks.policies import ACTION_0
from v2g_gym import PROBLEMS

RUNS = Path("runs", "methods")
BASIC = [f"{site}/{problem}" for problem in PROBLEMS for site in ("residential", "workplace")]
VIEW_SECONDS, PLAIN_MINUTES = 60, 2
TITLES = {
    BEST_RULE: "Best rule",
    ACTION_0: "Action 0 of version 1",
    "view": "PPO on version 1",
    "ppo": "PPO on `V2G-v0`",
    "sac": "SAC on `V2G-v0`",
    "bptt": "`bptt` on `V2G-v0`",
    "mpc_survival": "`mpc_survival`",
}


def on_plain_env(algo: str, task: str) -> Any:
    """The charger network, as `v2g train --algo ALGO` gives it."""
    site, problem = task.split("/")
    recipe = Recipe(algo, problem, (site,), network="charger", minutes=PLAIN_MINUTES)
    (run,) = train(recipe, RUNS / f"{site}-{problem}-{algo}")
    return load_policy(run.model)


def column(task: str) -> list[str]:
    keywords = TASKS[task].keywords
    models = {algo: on_plain_env(algo, task) for algo in ("ppo", "sac", "bptt")}
    models["view"] = [ppo.trained(task, keywords, seed, seconds=VIEW_SECONDS) for seed in ppo.SEEDS]
    scores = benchmark(models, tasks=task, checkpoint=RUNS / "scores.jsonl", progress=False)
    cells = {name: percent(scores[task, name]["gap"]) for name in TITLES}
    regrets = scores.regrets[task]
    seeds = 100 * regrets["view"].sum(axis=1) / regrets["uncontrolled"].sum()
    cells["view"] += f" ({seeds.min():.2f} to {seeds.max():.2f})"
    return list(cells.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/results.md")
    write = parser.parse_args().write
    head = ["Policy", *(task.replace("/", ", ").replace("_", " ") for task in BASIC)]
    rows = zip(TITLES.values(), *map(column, BASIC), strict=True)
    publish("results.md", "methods", table(head, rows), write)


if __name__ == "__main__":
    main()
