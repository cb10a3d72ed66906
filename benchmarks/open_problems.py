"""Measure suite 2 for docs/results.md: `make results-2`. It resumes if interrupted.

Each task's results are kept by policy, so that tasks and policies can be run one at a time. With
--write it also replaces the published baselines that `v2g benchmark --suite 2` shows.
"""

import argparse
import itertools
import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from agents.names import SHIPPED
from baselines import benchmark, declare
from baselines.evaluation.intervals import ratio_interval
from baselines.evaluation.study import UNCONTROLLED, Study
from baselines.rules import RULES
from baselines.suite import SUITES
from benchmarks import ppo
from benchmarks.pages import machine, publish, table
from benchmarks.policies import ACTION_0, code, named, save_published
from v2g_gym.files import write_text

RUNS, TASKS = Path("runs", "open_problems"), SUITES[2]
MAIN = ("mpc_survival", "agent_rl", ACTION_0, "ppo")
STEADY = ("action_0_steady", "ppo_steady")  # with base="steady"
OTHERS = ("mpc", "mpc_expected", *SHIPPED)
GROUPS = {"rules": [rule for rule in RULES if rule != "idle"]}
GROUPS |= {name: [name] for name in MAIN + STEADY + OTHERS}
TIMED, TIMED_EPISODES = ("steady_rate", "agent_rl", "mpc_survival", "agent"), 3
Kept = dict[str, Any]


def path_of(task: str, ending: str) -> Path:
    return RUNS / f"{task.replace('/', '-')}{ending}"


def kept_of(task: str) -> Kept:
    path = path_of(task, ".json")
    kept = json.loads(path.read_text()) if path.exists() else {}
    whole = len(kept.get("scale", ())) == TASKS[task].episodes
    return kept if whole else {"regrets": {}}


def measure(task: str, names: list[str]) -> None:
    """The checkpoint holds each episode's optimum and bound for the policies that come later."""
    policies = named(tuple(names))
    keywords = TASKS[task].keywords
    if "ppo" in names:
        policies["ppo"] = [ppo.trained(task, keywords, seed) for seed in ppo.SEEDS]
    if "action_0_steady" in names:
        policies["action_0_steady"] = declare(
            lambda _: [0.0], control="site", version=1, base="steady"
        )
    if "ppo_steady" in names:
        policies["ppo_steady"] = ppo.trained(task, keywords, 0, "steady")
    checkpoint = path_of(task, ".jsonl")
    scores = benchmark(policies, suite=2, tasks=task, checkpoint=checkpoint, progress=False)
    (trial,), kept = scores.evaluation.trials, kept_of(task)
    kept["regrets"] |= {name: values.tolist() for name, values in scores.regrets[task].items()}
    kept["scale"] = trial.regrets(UNCONTROLLED).tolist()
    kept["unavoidable"] = scores.evaluation[UNCONTROLLED].get("unavoidable_gap") or 0.0
    write_text(path_of(task, ".json"), json.dumps(kept))
    print(task, {name: f"{scores[task, name]['gap']:.1%}" for name in names}, flush=True)


def decision_ms(task: str) -> list[str]:
    """CPU time for one slot of one episode, the env's step included."""
    study, cells = Study(named(TIMED), 0, TASKS[task].keywords), []
    for name in TIMED:
        study.players[name].play([study.episode(0)])  # which may compile
        began = time.process_time()
        played = [study.players[name].play([study.episode(n)])[0][0] for n in range(TIMED_EPISODES)]
        cells.append(f"{1e3 * (time.process_time() - began) / sum(map(len, played)):.2g}")
    return cells


def lines_of(task: str, kept: Kept) -> dict[str, list[str]]:
    """This task's line in each table."""
    scale = np.array(kept["scale"])
    regrets = {name: np.mean(seeds, axis=0) for name, seeds in kept["regrets"].items()}
    gaps = {name: 100 * values.sum() / scale.sum() for name, values in regrets.items()}
    rule = min(gaps.keys() & RULES, key=gaps.__getitem__)
    best, second = sorted(gaps, key=gaps.__getitem__)[:2]
    if {best, second} == {"mpc_expected", "mpc_survival"}:  # twins where drivers are reliable
        second = min(gaps.keys() - {best, second}, key=gaps.__getitem__)

    def points(values: np.ndarray) -> str:
        low, high = ratio_interval(values, scale)
        return f"{100 * values.sum() / scale.sum():.1f} ({100 * max(low, 0):.1f}–{100 * high:.1f})"

    seeds = 100 * np.sum(kept["regrets"]["ppo"], axis=1) / scale.sum()
    cells = {name: f"{gap:.1f}" for name, gap in gaps.items()}
    cells["ppo"] += f" ({seeds.min():.1f}–{seeds.max():.1f})" * (len(seeds) > 1)
    low, high = ratio_interval(regrets[second] - regrets[best], scale)
    return {
        "open-gaps": [f"{cells[rule]} `{rule}`", *(cells[name] for name in MAIN)],
        "open-steady": [cells[name] for name in (*STEADY, "mpc_survival")],
        "open-others": [cells[name] for name in OTHERS],
        "open-times": decision_ms(task),
        "open-room": [
            TASKS[task].yardstick,
            str(len(scale)),
            f"{100 * kept['unavoidable']:.1f}",
            points(regrets["ppo"] - regrets[best]),
            points(regrets[best]),
            f"±{50 * (high - low):.1f}",
        ],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--task", choices=TASKS, action="append")
    parser.add_argument("--policy", choices=GROUPS, action="append", help="run again")
    parser.add_argument("--write", action="store_true", help="update docs/results.md")
    args = parser.parse_args()
    RUNS.mkdir(parents=True, exist_ok=True)
    for task, group in itertools.product(args.task or TASKS, args.policy or GROUPS):
        if args.policy or not kept_of(task)["regrets"].keys() >= set(GROUPS[group]):
            measure(task, GROUPS[group])
    if args.task or args.policy:
        return

    kept = {task: kept_of(task) for task in TASKS}
    lines = {task: lines_of(task, each) for task, each in kept.items()}
    heads = {
        "open-gaps": ["Best rule", *code(MAIN[:-1]), "PPO"],
        "open-steady": ["Action 0", "PPO", "`mpc_survival`"],
        "open-others": code(OTHERS),
        "open-times": code(TIMED),
        "open-room": ["Reference", "Episodes", "Unavoidable", "Proven", "Open", "Resolution"],
    }
    for marker, head in heads.items():
        text = table(["Task", *head], [[f"`{task}`", *lines[task][marker]] for task in TASKS])
        text += f"\n\nMeasured on {machine()}." * (marker == "open-times")
        publish("results.md", marker, text, args.write)
    if args.write:
        save_published({task: each["regrets"] for task, each in kept.items()}, suite=2)


if __name__ == "__main__":
    main()
