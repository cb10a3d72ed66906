"""The tables of docs/sites.md, and a described site's speed: `make site-statistics`."""

import argparse
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.pages import publish, table
from benchmarks.site_statistics import boulder, room_to_schedule, site_statistics
from v2g_gym.model.problem import ALL_PROBLEMS
from v2g_gym.sites import load_site

EPISODES = 40
SITES = ("residential", "workplace", "public", "depot", "home")


def room() -> str:
    rows = []
    for site in SITES:
        found = [room_to_schedule(EPISODES, site=site, problem=kind) for kind in ALL_PROBLEMS]
        served = min(served for served, _ in found)
        rows.append([f"`{site}`", f"{served:.1%}", *(f"{saved:.0%}" for _, saved in found)])
    return table(["", "Served", "Saved: load flattening", "user-friendly", "bill"], rows)


def statistics(oslo: Path, jpl: Path) -> str:
    recorded = {"Oslo": load_site(oslo), "JPL": load_site(jpl)}
    recorded["Boulder"] = load_site(boulder(recorded["Oslo"].files[-1].parents[1]))
    columns = {}
    for (place, site), name in zip(recorded.items(), SITES, strict=False):
        columns[place] = site_statistics(site=site)
        columns[f"`{name}`"] = site_statistics(site=name, chargers=site.chargers)
    names = next(iter(columns.values()))
    rows = [[name, *(f"{column[name]:.1f}" for column in columns.values())] for name in names]
    return table(["", *columns], rows)


def episode_seconds(envs: int, **keywords: Any) -> float:
    """The processor time of one reset and its steps, at best."""
    env, seconds = gym.make_vec("V2G-v0", envs, chargers=100, threads=1, **keywords), []
    action = np.full(env.action_space.shape, 0.3, np.float32)
    for seed in range(5):
        began = time.process_time()
        env.reset(seed=seed)
        for _ in range(96):
            env.step(action)
        seconds.append(time.process_time() - began)
    return min(seconds)


def speed() -> str:
    ratios = [episode_seconds(envs, site="depot") / episode_seconds(envs) for envs in (1, 256)]
    return (
        "With 100 chargers, an episode of the described `depot` takes {:.1f} times as long as\n"
        "one of `residential` in one environment, and {:.1f} times in 256."
    ).format(*ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", type=Path, nargs="*", help="oslo.toml and jpl.toml")
    parser.add_argument("--write", action="store_true", help="update docs/sites.md")
    args = parser.parse_args()
    publish("sites.md", "room", room(), args.write)
    publish("sites.md", "speed", speed(), args.write)
    if args.sites:
        publish("sites.md", "statistics", statistics(*args.sites), args.write)


if __name__ == "__main__":
    main()
