"""Train and evaluate everything in docs/results.md: `make results`. It resumes if interrupted."""

import argparse
import statistics
from pathlib import Path
from typing import Any

from agents import Recipe, load_policy, train
from baselines import POLICIES, Evaluation, evaluate
from baselines.evaluation.table import amount, interval, percent
from baselines.executor import run_tasks
from benchmarks.pages import publish, table
from v2g_gym import PROBLEMS
from v2g_gym.sites import load_site

RUNS, MINUTES, EPISODES = Path("runs", "results"), 3, 100
SITES = ("residential", "workplace")
SEEDS = (1, 2, 3)


def recipes() -> dict[tuple[str, str, str], Recipe]:
    """By (site, problem, name in the table)."""
    runs = {}
    for problem in PROBLEMS:
        for seed in SEEDS:
            recipe = Recipe("bptt", problem, SITES, seed=seed, minutes=MINUTES)
            runs["both", problem, f"bptt_seed_{seed}"] = recipe
        for site in SITES:
            for algo in ("ppo", "sac", "td3"):
                runs[site, problem, algo] = Recipe(algo, problem, (site,), minutes=MINUTES)
            runs[site, problem, "ppo_mlp"] = Recipe(
                "ppo", problem, (site,), network="mlp", minutes=MINUTES
            )
    return runs


def folder(key: tuple[str, str, str]) -> Path:
    return RUNS / "-".join(key)


def train_one(_: None, key: tuple[str, str, str]) -> float:
    return train(recipes()[key], folder(key), progress=False)[0].gap


def run(label: str, problem: str, policies: dict, jobs: int, **keywords: Any) -> Evaluation:
    checkpoint = RUNS / f"{label}-{problem}.jsonl"
    return evaluate(
        policies, EPISODES, problem=problem, checkpoint=checkpoint, jobs=jobs, **keywords
    )


def named(agents: tuple[str, ...], baselines: tuple[str, ...]) -> dict:
    return {name: load_policy(name) for name in agents} | {name: name for name in baselines}


def gap_cell(row: dict | None) -> str:
    if row is None:
        return ""
    if row["policy"] in ("optimal", "uncontrolled"):
        return percent(row["gap"])
    return f"{percent(row['gap'])} ({interval(row)[:-1]})"


def gap_table(columns: dict[str, Evaluation]) -> str:
    """A row for each policy, in the order of its median gap."""
    cells: dict[str, dict[str, dict]] = {}
    for title, evaluation in columns.items():
        for row in evaluation.results:
            cells.setdefault(row["policy"], {})[title] = row
    lines = []
    for policy in sorted(
        cells, key=lambda p: statistics.median(r["gap"] for r in cells[p].values())
    ):
        lines.append([f"`{policy}`", *(gap_cell(cells[policy].get(title)) for title in columns)])
    return table(["policy", *columns], lines)


def undelivered_table(columns: dict[tuple[str, str], Evaluation], policy: str) -> str:
    def beyond(evaluation: Evaluation) -> str:
        own, best = evaluation[policy], evaluation["optimal"]
        share = (own["shortfall_kwh"] - best["shortfall_kwh"]) / own["requested_kwh"]
        return f"{round(share, 5) + 0:.3%}"

    sites = dict.fromkeys(site for site, _ in columns)
    return table(
        ["site", *PROBLEMS], [[s, *(beyond(columns[s, p]) for p in PROBLEMS)] for s in sites]
    )


def titled(columns: dict[tuple[str, str], Evaluation]) -> dict[str, Evaluation]:
    return {f"{site}, {problem.replace('_', ' ')}": e for (site, problem), e in columns.items()}


def realistic_section(jobs: int) -> str:
    policies = named(("agent_realistic", "agent", "untrained"), POLICIES)
    columns = {
        ("realistic", p): run("realistic", p, policies, jobs, site="realistic") for p in PROBLEMS
    }
    parts, lines = [gap_table(titled(columns))], []
    for (_, problem), evaluation in columns.items():
        for policy in ("optimal", "agent_realistic", "mpc_expected", "mpc", "uncontrolled"):
            row = evaluation[policy]
            figures = [
                amount(row[k])
                for k in ("shortfall_kwh", "discharged_kwh", "equivalent_full_cycles")
            ]
            lines.append([f"`{policy}`", problem, *figures, f"{row['served_share']:.1%}"])
    parts.append(
        table(["policy", "problem", "short kWh", "discharged kWh", "full cycles", "served"], lines)
    )
    for (_, problem), evaluation in columns.items():
        trial = evaluation.trials[0]
        gap, low, high = trial.gap(trial.regrets("mpc_expected") - trial.regrets("agent_realistic"))
        parts.append(
            f"{problem}: the gap of `mpc_expected` less that of `agent_realistic`, episode by "
            f"episode, is {percent(gap)} ({percent(low)} to {percent(high)}). "
            f"{trial.settings()['inexact_optima']} of the {EPISODES} optima are not proven exact."
        )
    return "\n\n".join(parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["train", "built-in", "transfer", "realistic"]
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--recorded", type=Path, nargs="*", default=[], help="site files")
    parser.add_argument("--write", action="store_true", help="update docs/results.md")
    args = parser.parse_args()
    parts, jobs = args.only or parts, args.jobs
    RUNS.mkdir(parents=True, exist_ok=True)

    if "train" in parts:
        for key, gap in run_tasks(train_one, None, list(recipes()), jobs=jobs):
            print(*key, f"validation gap {gap:.2%}", flush=True)
    if "built-in" in parts:
        columns = {}
        for problem in PROBLEMS:
            for site in SITES:
                trained = [k for k in recipes() if k[1] == problem and k[0] in (site, "both")]
                policies = named(("agent", "untrained"), POLICIES)
                policies |= {
                    key[2]: load_policy(folder(key)) for key in trained if folder(key).exists()
                }
                columns[site, problem] = run(site, problem, policies, jobs, site=site)
        publish("results.md", "built-in", gap_table(titled(columns)), args.write)
        publish("results.md", "undelivered", undelivered_table(columns, "agent"), args.write)
    if "transfer" in parts:
        places = {path.stem: {"site": load_site(path)} for path in args.recorded}
        places |= {f"{site} 250": {"site": site, "chargers": 250} for site in SITES}
        columns, lines = {}, []
        for label, keywords in places.items():
            policies = named(("agent", "untrained"), () if "chargers" in keywords else ("mpc",))
            for problem in PROBLEMS:
                columns[label, problem] = result = run(label, problem, policies, jobs, **keywords)
                rows = {row["policy"]: gap_cell(row) for row in result.results}
                lines.append(
                    [label, problem, *(rows.get(p, "") for p in ("agent", "mpc", "untrained"))]
                )
        text = table(["site", "problem", "`agent`", "`mpc`", "`untrained`"], lines)
        publish("results.md", "transfer", text, args.write)
        publish(
            "results.md", "transfer-undelivered", undelivered_table(columns, "agent"), args.write
        )
    if "realistic" in parts:
        publish("results.md", "realistic", realistic_section(jobs), args.write)


if __name__ == "__main__":
    main()
