"""Measure docs/results.md, all but suite 2: `make results`. It resumes if interrupted.

With --write it also replaces the published baselines that `v2g benchmark` shows.
"""

import argparse
import dataclasses
import itertools
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from agents import Recipe, load_policy, train
from agents.names import SHIPPED
from baselines import POLICIES, TASKS, Evaluation, Scores, benchmark, declare, evaluate
from baselines.evaluation.table import amount, interval, percent
from baselines.rules import RULES
from baselines.suite import published
from benchmarks import varied_sites
from benchmarks.pages import publish, table
from v2g_gym import PROBLEMS
from v2g_gym.files import write_text

RUNS = Path("runs", "results")
ACTION_0 = "action_0"  # of version 1 of the views
MAIN = ("mpc_survival", "agent_rl", ACTION_0, "agent", "mpc_expected", "mpc")
PLANNERS = ("agent", "mpc_expected", "mpc")
EPISODES, RECORDED_EPISODES, LARGE_EPISODES, ADAPTING_MINUTES = 100, 30, 10, 2
Tables = dict[str, str]  # by the name of their markers in the page


def named(names: tuple[str, ...]) -> dict[str, Any]:
    own = {ACTION_0: declare(lambda _: [0.0], control="site", version=1)}
    return {n: load_policy(n) if n in SHIPPED else own.get(n, n) for n in names}


def code(names: Any) -> list[str]:
    return ["Action 0" if name == ACTION_0 else f"`{name}`" for name in names]


def gap_cell(row: dict[str, Any]) -> str:
    bounds = "~" * row["gap_rough"] + interval(row).removesuffix("%")
    return f"{percent(row['gap'])} ({bounds})"


def beyond_kwh(run: Evaluation, name: str) -> float:
    """Undelivered energy an episode, above the optimum's."""
    return run[name]["shortfall_kwh"] - run["optimal"]["shortfall_kwh"]


def save_published(regrets: published.Regrets, suite: int) -> None:
    """Five digits keep the file small, and a line a policy its diffs."""

    def line(name: str, values: np.ndarray) -> str:
        seeds = [f"[{','.join(f'{round(x, 9) + 0:.5g}' for x in seed)}]" for seed in values]
        return f'"{name}":' + (f"[{','.join(seeds)}]" if len(seeds) > 1 else seeds[0])

    blocks = [
        f'"{task}":{{\n' + ",\n".join(line(*row) for row in rows.items()) + "}"
        for task, rows in regrets.items()
    ]
    head = f'{{"format":1,"suite":{suite},"tasks":{{\n'
    write_text(published.PATHS[suite], head + ",\n".join(blocks) + "}}\n")


def suite(jobs: int, write: bool, again: list[str] | None) -> Tables:
    """With `again`, only those policies run, and the others keep their published results."""
    names = (*MAIN, *(name for name in POLICIES if not name.startswith("mpc")))
    scores = benchmark(named(tuple(again or names)), jobs=jobs, checkpoint=RUNS / "suite.jsonl")
    if misfits := {name: tasks for name, tasks in scores.misfits.items() if tasks}:
        raise SystemExit(f"a baseline must fit every task: {misfits}")
    if again:
        regrets = {task: scores.published[task] | own for task, own in scores.regrets.items()}
        scores = dataclasses.replace(
            scores, regrets=regrets, published={}, misfits=dict.fromkeys(names, {})
        )
    if write:
        save_published(scores.regrets, 1)
    return {
        "suite": suite_table(scores),
        "rules": rules_table(scores, names[len(MAIN) :]),
    }


def suite_table(scores: Scores) -> str:
    lines = []
    for task in TASKS:
        rule = min(RULES, key=lambda name, task=task: scores[task, name]["gap"])
        cells = [gap_cell(scores[task, name]) for name in MAIN[:2]]
        cells += [percent(scores[task, name]["gap"]) for name in MAIN[2:]]
        best = f"{percent(scores[task, rule]['gap'])} `{rule}`"
        lines.append([f"`{task}`", str(TASKS[task].episodes), *cells, best])
    lines.append(["**aggregate**", "", *(gap_cell(scores[name]) for name in MAIN), ""])
    return table(["Task", "Episodes", *code(MAIN), "Best rule"], lines)


def rules_table(scores: Scores, rules: tuple[str, ...]) -> str:
    tasks = [task for task in TASKS if TASKS[task].episodes == 100]
    lines = [
        [f"`{name}`", *(percent(scores[task, name]["gap"]) for task in (*tasks, "aggregate"))]
        for name in sorted(rules, key=lambda name: scores[name]["gap"])
    ]
    titles = [task.replace("/", ", ").replace("_", " ") for task in tasks]
    return table(["Policy", *titles, "aggregate of all tasks"], lines)


def scored(
    label: str, policies: dict[str, Any], episodes: int, jobs: int, **keywords: Any
) -> list[str]:
    """A table's line: the site, the problem and each policy's gap."""
    run = evaluate(policies, episodes, checkpoint=RUNS / f"{label}.jsonl", jobs=jobs, **keywords)
    gaps = [gap_cell(run[name]) for name in policies]
    return [label, keywords["problem"].replace("_", " "), *gaps]


def recorded(paths: list[Path], jobs: int) -> Tables:
    lines = []
    for path, problem in itertools.product(paths, PROBLEMS):
        recipe = Recipe("bptt", problem, (str(path),), minutes=ADAPTING_MINUTES, start="agent")
        (adapted,) = train(recipe, RUNS / f"{path.stem}-{problem}")
        policies = {"adapted": load_policy(adapted.model), **named(PLANNERS)}
        lines.append(scored(path.stem, policies, EPISODES, jobs, site=path, problem=problem))
    return (
        {"recorded": table(["Site", "Problem", "Adapted", *code(PLANNERS)], lines)} if lines else {}
    )


def recorded_rl(paths: list[Path], jobs: int) -> Tables:
    lines, names = [], MAIN[:3]
    for path, problem in itertools.product(paths, PROBLEMS):
        task = {"site": path, "problem": problem, "checkpoint": RUNS / f"{path.stem}-rl.jsonl"}
        run = evaluate(named((*names, *RULES)), RECORDED_EPISODES, jobs=jobs, **task)
        rule = min(RULES, key=lambda name, run=run: run[name]["gap"])
        cells = [*(gap_cell(run[name]) for name in names), f"{percent(run[rule]['gap'])} `{rule}`"]
        lines.append([path.stem, problem.replace("_", " "), *cells])
    head = ["Site", "Problem", *code(names), "Best rule"]
    return {"recorded-rl": table(head, lines)} if lines else {}


def large(jobs: int) -> Tables:
    lines = [
        scored(
            site, named(PLANNERS), LARGE_EPISODES, jobs, site=site, problem=problem, chargers=250
        )
        for site, problem in itertools.product(("residential", "workplace"), PROBLEMS)
    ]
    return {"large": table(["Site", "Problem", *code(PLANNERS)], lines)}


def varied() -> Tables:
    """A single scenario has no training days, so `mpc_expected` cannot run here."""
    policies = named(("agent", "mpc", "steady_rate"))
    (RUNS / "varied").mkdir(exist_ok=True)
    runs = [
        evaluate(
            policies,
            1,
            scenario=varied_sites.varied_site(number),
            checkpoint=RUNS / "varied" / f"{number}.jsonl",
            progress=False,
        )
        for number in tqdm(range(varied_sites.SITES), "varied sites")
    ]
    scored = [(n, run) for n, run in enumerate(runs) if run["optimal"]["gap"] is not None]
    kinds = np.array([varied_sites.kind_of(number) for number, _ in scored])
    due_kwh = np.array([run["optimal"]["requested_kwh"] for run in runs])
    columns = {}
    for name in policies:
        gaps = np.array([run[name]["gap"] for _, run in scored])
        short_kwh = np.array([beyond_kwh(run, name) for run in runs])
        columns[name] = {
            "median gap": percent(np.median(gaps)),
            **{
                f"median gap, {k}": percent(np.median(gaps[kinds == k])) for k in varied_sites.KINDS
            },
            "sites worse than uncontrolled": f"{np.sum(gaps > 1.001)} of {len(gaps)}",
            "undelivered beyond the optimum, kWh in all": amount(short_kwh.sum()),
            "the same, mean share of a site's need": f"{np.mean(short_kwh / due_kwh):.2%}",
        }
    lines = [[title, *(c[title] for c in columns.values())] for title in columns["mpc"]]
    return {"varied": table(["Measure", *code(policies)], lines)}


def main() -> None:
    parts = {
        "suite": lambda: suite(args.jobs, args.write, args.policy),
        "varied": varied,
        "recorded": lambda: recorded(args.recorded, args.jobs),
        "recorded-rl": lambda: recorded_rl(args.recorded, args.jobs),
        "large": lambda: large(args.jobs),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--policy", action="append", help="run only this one of suite 1 again")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--recorded", type=Path, nargs="*", default=[], help="site files")
    parser.add_argument("--write", action="store_true", help="update docs/results.md")
    args = parser.parse_args()
    RUNS.mkdir(parents=True, exist_ok=True)
    for part in args.only or parts:
        for marker, text in parts[part]().items():
            publish("results.md", marker, text, args.write)


if __name__ == "__main__":
    main()
