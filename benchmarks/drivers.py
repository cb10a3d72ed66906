"""How near the MPCs come to the bound for unreliable drivers, on test episodes.

python -m benchmarks.drivers [--write]
"""

import argparse
import itertools
import time
from collections.abc import Callable
from typing import Any

from baselines import evaluate, make_policy
from baselines.drivers import DriverBound
from benchmarks.pages import machine, publish, table
from v2g_gym.env import V2GEnv

JPL = {"site": "workplace", "stated_departure": True}
# The keywords, and the target for mpc_survival's avoidable gap outside the bill.
SETTINGS: dict[str, tuple[dict[str, Any], float]] = {
    "JPL's errors": (JPL, 0.02),
    "errors of 0.5 h": (JPL | {"stated_departure": 0.5}, 0.02),
    "JPL's errors, ±30 kW": (JPL | {"min_power_kw": -30, "max_power_kw": 30}, 0.04),
    "`realistic`": ({"site": "realistic"}, 0.04),
}
PROBLEMS = {"load_flattening": "flattening", "user_friendly": "user-friendly", "bill": "bill"}
IN_SUITE_2 = {
    ("JPL's errors", "load_flattening"),
    ("JPL's errors, ±30 kW", "user_friendly"),
    ("`realistic`", "load_flattening"),
    ("`realistic`", "user_friendly"),
}
NEAR_TARGET = {("errors of 0.5 h", "load_flattening")}  # it gets more episodes
MPCS = ("mpc_survival", "mpc_expected")
TIMED_EPISODES = 3


def cpu_seconds(work: Callable[[int], object]) -> float:
    """For each episode."""
    began = time.process_time()
    for seed in range(TIMED_EPISODES):
        work(seed)
    return (time.process_time() - began) / TIMED_EPISODES


def day_seconds(name: str, env: V2GEnv) -> float:
    policy = make_policy(name, env)

    def play(seed: int) -> None:
        observation, ended = env.reset(seed=seed)[0], False
        policy.reset()
        while not ended:
            observation, _, ended, _, _ = env.step(policy(observation))

    return cpu_seconds(play)


def points(row: dict[str, Any], name: str, digits: int = 1) -> str:
    value, low, high = (f"{100 * row[name + end]:.{digits}f}" for end in ("", "_low", "_high"))
    return f"{value} ({low} to {high})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="Update docs/drivers.md.")
    write, rows, ratios, bound_seconds = parser.parse_args().write, [], [], []
    for setting, problem in itertools.product(SETTINGS, PROBLEMS):
        if (setting, problem) in IN_SUITE_2:
            continue
        keywords, target = SETTINGS[setting]
        episodes = 80 if (setting, problem) in NEAR_TARGET else 20
        result = evaluate(list(MPCS), episodes, problem=problem, bound=True, **keywords)
        ours, theirs = (result[name] for name in MPCS)
        gaps = points(ours, "unavoidable_gap", 0), points(ours, "avoidable_gap")
        task = f"{setting}, {PROBLEMS[problem]}"
        rows.append([task, str(episodes), *gaps, points(theirs, "avoidable_gap", 0)])

        env = V2GEnv(problem=problem, **keywords)
        ratios.append(day_seconds(MPCS[0], env) / day_seconds(MPCS[1], env))
        bound_seconds.append(cpu_seconds(DriverBound(env.batch.source).episode))
        met = "none" if problem == "bill" else f"{target:.0%}, {ours['avoidable_gap'] <= target}"
        print(*rows[-1], f"gap {ours['gap']:.1%}", f"{ratios[-1]:.1f} times", met, flush=True)

    head = ["Task", "Episodes", "Unavoidable", *(f"Avoidable, `{name}`" for name in MPCS)]
    times = (
        f"`mpc_survival` takes {min(ratios):.1f} to {max(ratios):.1f} times the CPU time of "
        f"`mpc_expected`, the bound at most {max(bound_seconds):.2f} s an episode ({machine()})."
    )
    print("Targets: at most 3 times, and 1 s.")
    publish("drivers.md", "bound", f"{table(head, rows)}\n\n{times}", write)


if __name__ == "__main__":
    main()
