"""How often a car's reward disagrees with J, for docs/learning-views.md: `make rewards`.

On tiny random days, one car changes its action in one slot, and all other actions stay the same.
The reward disagrees if J falls and that car's return falls too, or if both rise.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.pages import publish, table
from v2g_gym import ALL_PROBLEMS, Scenario, Session
from v2g_gym.learn.batch import LearnBatch

SLOTS, CHANGES, DAYS = 6, 32, 100
CASES: dict[str, tuple[int, dict[str, Any]]] = {
    "one car": (1, {}),
    "one car, a limit of 6 kW": (1, {"max_power_kw": 6}),
    "one car, a demand charge": (1, {"demand_charge": 0.5}),
    "three cars": (3, {}),
    "three cars, a limit of 10 kW": (3, {"max_power_kw": 10}),
    "three cars, a demand charge": (3, {"demand_charge": 0.5}),
}


def tiny_day(rng: np.random.Generator, problem: str, cars: int, **fields: Any) -> Scenario:
    sessions = []
    for charger in range(cars):
        arrival = int(rng.integers(3))
        departure = int(rng.integers(arrival + 2, SLOTS + 1))
        target_kwh = 20 + rng.uniform(0.1, 0.7) * 7 * (departure - arrival)
        battery, weights = (60, 10, 20, target_kwh, rng.uniform(0, 1)), rng.uniform(0.1, 1, 3)
        sessions.append(Session(charger, arrival, departure, -7, 7, *battery, *weights))
    price, load_kw = rng.uniform(0.1, 0.4, SLOTS), rng.uniform(0, 20, SLOTS)
    return Scenario(
        chargers=cars,
        slot_minutes=60,
        price=price,
        base_load_kw=load_kw,
        sessions=sessions,
        problem={"kind": problem},
        **fields,
    )


def changes(day: Scenario, rng: np.random.Generator, version: int) -> tuple[np.ndarray, np.ndarray]:
    """For several changes of one action: by how much J falls, and the car's return rises."""
    batch = LearnBatch(CHANGES + 1, control="charger", scenario=day, version=version, threads=1)
    actions = np.repeat(rng.normal(0, 0.3, (SLOTS, 1, day.chargers)), CHANGES + 1, axis=1)
    cars, envs = rng.integers(day.chargers, size=CHANGES), np.arange(1, CHANGES + 1)
    slots = rng.integers(day.rows["arrival"], day.rows["departure"], (CHANGES, day.chargers))
    chargers = day.rows["charger"][cars]
    actions[slots[envs - 1, cars], envs, chargers] += rng.normal(0, 0.5, CHANGES)
    batch.begin([0])
    costs, returns = np.zeros(CHANGES + 1), np.zeros((CHANGES + 1, day.chargers))
    for action in actions:
        info = batch.info(batch.step(action.copy()))
        costs += sum(info[term] for term in batch.layout.terms)
        returns += batch.view_state.car_rewards
    return costs[0] - costs[1:], returns[envs, chargers] - returns[0, chargers]


def disagreement(
    problem: str, case: str, version: int = 1, days: int = DAYS
) -> tuple[float, float]:
    """The share of the changes on which the reward disagrees, and their share of J's changes."""
    rng, (cars, fields) = np.random.default_rng(0), CASES[case]
    pairs = [changes(tiny_day(rng, problem, cars, **fields), rng, version) for _ in range(days)]
    saved, earned = np.concatenate(pairs, axis=1)
    counted = np.abs(saved) > 1e-6
    wrong = (saved * earned < 0)[counted]
    return wrong.mean(), np.abs(saved[counted][wrong]).sum() / np.abs(saved).sum()


def lines() -> Iterator[list[str]]:
    for case in CASES:
        for problem in ["bill"] if "demand" in case else ALL_PROBLEMS:
            shares = (disagreement(problem, case, version) for version in (1, 0))
            yield [case, f"`{problem}`", *(f"{count:.1%} ({size:.1%})" for count, size in shares)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="Update the page.")
    text = table(["Case", "Problem", "Version 1", "Version 0"], list(lines()))
    publish("learning-views.md", "rewards", text, parser.parse_args().write)


if __name__ == "__main__":
    main()
