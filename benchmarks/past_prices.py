"""The home example on real German prices, for docs/knowledge.md.

Run `python -m benchmarks.past_prices FILE`, where FILE is SMARD's export of the hourly day-ahead
prices of 2024. It takes about three minutes on one core.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import torch

from baselines import evaluate
from baselines.evaluation.table import interval, percent
from benchmarks.pages import machine, publish, table
from examples.home_on_past_prices import CAR, STEPS, TASK, RegressionMPC, train_ppo
from v2g_gym.sites import load_site

COLUMN = "Deutschland/Luxemburg [€/MWh] Originalauflösungen"
SEEDS, EPISODES = (0, 1, 2), 182  # each of the 91 test days twice, with other stays
YESTERDAY, REGRESSION, PPO = "MPC on yesterday's prices", "MPC on a regression", "PPO"


def german_task(path: Path) -> dict[str, Any]:
    site = {"timezone": "Europe/Berlin", "day_starts": "12:00", "fleet": [CAR], "base_load": 0}
    return TASK | {"site": load_site(site | {"prices": {"file": path, "column": COLUMN}})}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prices", type=Path, help="SMARD's file of prices.")
    parser.add_argument("--write", action="store_true", help="Put the results into the manual.")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    task = german_task(arguments.prices)
    train_ppo(task, 1)  # it compiles, which is not part of the time
    start = time.process_time()
    models = [train_ppo(task, STEPS, seed) for seed in SEEDS]
    seconds = (time.process_time() - start) / len(SEEDS)

    policies: dict[str, Any] = {YESTERDAY: "mpc", REGRESSION: RegressionMPC(task), PPO: models}
    result = evaluate(policies, EPISODES, **task)
    published = task | {"known": {"price": {"published_at": "13:00"}}}
    rows = {name: result[name] for name in policies}
    rows["MPC on prices published at 13:00"] = evaluate(["mpc"], EPISODES, **published)["mpc"]
    trial = result.trials[0]
    by_seed = [percent(trial.gap(trial.regrets(seed))[0]) for seed in trial.seeds(PPO)]
    cells = [[name, percent(row["gap"]), interval(row)] for name, row in rows.items()]
    text = table(["Policy", "Gap", "95% interval"], cells)
    text += f"\n\nThe three seeds of PPO have gaps of {', '.join(by_seed)}."
    for rival in (YESTERDAY, REGRESSION):
        text += f"\nThe paired difference of PPO minus the {rival} is {result.compare(PPO, rival)}."
    text += f"\nEach seed trained for {STEPS:,} steps, in {seconds:.0f} CPU seconds ({machine()})."
    publish("knowledge.md", "past_prices", text, arguments.write)


if __name__ == "__main__":
    main()
