"""`mpc_survival` against the best rule on test episodes where limits are tight.

python -m benchmarks.tight_limits [--episodes 100] [--checkpoint FILE] [--write] [TASK ...]
"""

import argparse
from typing import Any

from baselines import evaluate
from baselines.rules import RULES
from benchmarks.pages import publish, table

MPC = "mpc_survival"
MOST_BEHIND = 0.02  # the target for its gap minus that of the best rule

SMALL = {"chargers": 12, "slot_minutes": 30}
AMPERES = {"min_current_a": 6, "current_step_a": 1}
LOSSES = {"charge_efficiency": 0.92, "discharge_efficiency": 0.92, "taper_start": 0.8}
BATTERY = {"capacity_kwh": 20, "power_kw": 5, "efficiency": 0.95}


def task(site: str, problem: str, *options: dict[str, Any], **keywords: Any) -> dict[str, Any]:
    for option in options:
        keywords |= option
    return {"site": site, "problem": problem, **keywords}


def limit(power_kw: float) -> dict[str, float]:
    return {"min_power_kw": -power_kw, "max_power_kw": power_kw}


def feeders(power_kw: float) -> dict[str, Any]:
    return {"feeders": [{"every": 4, **limit(power_kw)}]}


TASKS = {
    "63 A phases, at full size": task("workplace", "bill", max_phase_current_a=63),
    "30 A phases, whole amperes, ageing": task(
        "workplace", "bill", SMALL, AMPERES, max_phase_current_a=30, costs=["ageing"]
    ),
    "±20 kW, losses": task("workplace", "load_flattening", SMALL, limit(20), LOSSES),
    "±7 kW feeders, whole amperes": task("workplace", "user_friendly", SMALL, feeders(7), AMPERES),
    "import cap, solar panels, battery": task(
        "workplace", "bill", SMALL, max_import_kw=65, pv_kwp=15, export_share=0.5, battery=BATTERY
    ),
    "32 A phases, demand charge, forecast error": task(
        "workplace", "bill", SMALL, max_phase_current_a=32, demand_charge=0.2, forecast_error=0.15
    ),
    "±8 kW, losses, forecast error": task(
        "residential", "bill", SMALL, limit(8), LOSSES, forecast_error=0.15
    ),
    "16 A phases, minimum current": task(
        "residential", "load_flattening", SMALL, max_phase_current_a=16, min_current_a=6
    ),
    "±14 kW, whole amperes, demand charge": task("public", "bill", SMALL, limit(14), AMPERES),
    "±8 kW feeders, fairness": task(
        "public", "user_friendly", SMALL, feeders(8), costs=["fairness"]
    ),
    "±36 kW, losses, unreliable drivers": task(
        "depot", "bill", SMALL, limit(36), LOSSES, stated_departure=1
    ),
    "±18 kW, all of the site's options": task("realistic", "bill", SMALL, limit(18)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", type=int, help="Run only these tasks, counted from 1.")
    parser.add_argument("--episodes", type=int, default=100, help="Run this many in each task.")
    parser.add_argument("--checkpoint", help="Keep finished episodes in files with this prefix.")
    parser.add_argument("--write", action="store_true", help="Update docs/baselines.md.")
    given, rows, rules = parser.parse_args(), [], [name for name in RULES if name != "idle"]
    for number, (name, keywords) in enumerate(TASKS.items(), 1):
        if given.tasks and number not in given.tasks:
            continue
        checkpoint = given.checkpoint and f"{given.checkpoint}{number}.jsonl"
        result = evaluate([MPC, *rules], given.episodes, checkpoint=checkpoint, **keywords)
        gaps = {policy: result[policy]["gap"] for policy in (MPC, *rules)}
        best = min(rules, key=gaps.__getitem__)
        difference, low, high = result.compare(MPC, best)
        paired = f"{100 * difference:+.1f} ({100 * low:+.1f} to {100 * high:+.1f})"
        where = f"`{keywords['site']}`, {keywords['problem'].replace('_', ' ')}"
        rows.append([f"{where}: {name}", f"{gaps[MPC]:.1%}", f"{gaps[best]:.1%} `{best}`", paired])
        print(*rows[-1], "met" if difference <= MOST_BEHIND else "MISSED", sep="; ", flush=True)
    head = ["Task", f"`{MPC}`", "Best rule", "Difference in points"]
    publish("baselines.md", "tight", table(head, rows), given.write)


if __name__ == "__main__":
    main()
