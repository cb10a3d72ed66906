"""The same sessions, rules and tariff in ACN-Sim and here, for docs/validation.md.

It needs the extra `test-grids`.
"""

import argparse
import dataclasses
from collections.abc import Iterator
from datetime import datetime
from functools import cache
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from acnportal import acnsim, algorithms
from acnportal.signals.tariffs import TimeOfUseTariff

from baselines import make_policy
from benchmarks.pages import publish, table
from v2g_gym import Scenario
from v2g_gym.grids import acn_limits

VOLTAGE_V, MAX_CURRENT_A, CAPACITY_KWH = 208, 32, 100.0
START = datetime(2019, 7, 1)  # a summer weekday, on which the tariff has three prices
TARIFF = TimeOfUseTariff("sce_tou_ev_4_march_2019")
RULES = {
    "uncontrolled": algorithms.UncontrolledCharging,
    "earliest_deadline_first": lambda: algorithms.SortedSchedulingAlgo(
        algorithms.earliest_deadline_first
    ),
    "least_laxity_first": lambda: algorithms.SortedSchedulingAlgo(algorithms.least_laxity_first),
    "round_robin": lambda: algorithms.RoundRobin(algorithms.first_come_first_served),
}
_SORTED = ("earliest_deadline_first", "least_laxity_first")


class Case(NamedTuple):
    rules: tuple[str, ...]
    limit_kw: float = 1000.0
    whole_amperes: bool = False
    taper: str = ""  # how ACN-Sim computes it: "stepwise" or "continuous"
    sides: int = 0  # of our polygons for Caltech's network, whose transformer has `limit_kw`


CASES = {
    "no limit": Case(("uncontrolled",)),
    "stepwise taper": Case(("uncontrolled",), taper="stepwise"),
    "continuous taper": Case(("uncontrolled",), taper="continuous"),
    "30 kW limit": Case((*_SORTED, "round_robin"), 30),
    "30 kW, whole amperes": Case(_SORTED, 30, whole_amperes=True),
    "Caltech, 60 kW": Case(_SORTED, 60, sides=12),
    "Caltech, 60 kW, 120 sides": Case(_SORTED, 60, sides=120),
}


class Outcome(NamedTuple):
    energy_kwh: float
    peak_kw: float
    cost: float


def new_network(case: Case) -> acnsim.ChargingNetwork:
    if case.sides:
        return acnsim.sites.caltech_acn(basic_evse=True, transformer_cap=case.limit_kw)
    kind = "AeroVironment" if case.whole_amperes else "BASIC"
    return acnsim.sites.simple_acn([str(n) for n in range(25)], kind, VOLTAGE_V, case.limit_kw)


@cache
def limits_of(case: Case) -> dict:
    if case.sides:
        return {"grid": acn_limits(new_network(case), case.sides)}
    return {"max_power_kw": case.limit_kw}


def new_day(case: Case, seed: int) -> Scenario:
    """The cars of a `workplace` test day that leave within it, as ACN-Sim can model them."""
    network, kw_per_a = new_network(case), VOLTAGE_V / 1000
    env = gym.make("V2G-v0", site="workplace", chargers=len(network.station_ids), split="test")
    env.reset(seed=seed)
    day = env.unwrapped.scenario
    alike = {
        "min_power_kw": 0.0,
        "max_power_kw": MAX_CURRENT_A * kw_per_a,
        "min_on_kw": 6 * kw_per_a * case.whole_amperes,
        "step_kw": kw_per_a * case.whole_amperes,
        "taper_start": 0.8 if case.taper else 1.0,
        "phases": 1,
        "voltage_v": VOLTAGE_V,
    }
    # ACN-Sim's uncontrolled cars overshoot a target within a slot, unless it is a full battery.
    alike |= {"capacity_kwh": CAPACITY_KWH, "target_kwh": CAPACITY_KWH, "min_kwh": 0.0}
    cars = [
        dataclasses.replace(car, initial_kwh=CAPACITY_KWH - need_kwh, **alike)
        for car in day.sessions
        if car.departure <= day.slots and (need_kwh := car.target_kwh - car.initial_kwh) > 0
    ]
    price = TARIFF.get_tariffs(START, day.slots, day.slot_minutes)
    base_kw = np.zeros(day.slots)
    return Scenario(
        day.slot_minutes, day.chargers, price, base_kw, {"kind": "bill"}, cars, **limits_of(case)
    )


def play_here(day: Scenario, rule: str) -> Outcome:
    env = gym.make("V2G-v0", scenario=day)
    policy, observation = make_policy(rule, env), env.reset(seed=0)[0]
    total_kw, cost = [], 0.0
    for _ in range(day.slots):
        observation, _, _, _, info = env.step(policy(observation))
        total_kw.append(info["power_kw"].sum())
        cost += info["energy"]
    return Outcome(day.slot_hours * sum(total_kw), max(total_kw), cost)


def play_in_acn_sim(day: Scenario, rule: str, case: Case) -> Outcome:
    network, events = new_network(case), acnsim.EventQueue()
    for number, car in enumerate(day.sessions):
        sizes = car.capacity_kwh, car.initial_kwh, car.max_power_kw
        battery = acnsim.Battery(*sizes)
        if case.taper:
            battery = acnsim.Linear2StageBattery(*sizes, 0, car.taper_start, case.taper)
        station, need_kwh = network.station_ids[car.charger], car.target_kwh - car.initial_kwh
        ev = acnsim.EV(car.arrival, car.departure, need_kwh, station, str(number), battery)
        events.add_event(acnsim.PluginEvent(car.arrival, ev))
    run = acnsim.Simulator(network, RULES[rule](), events, START, day.slot_minutes, verbose=False)
    run.run()
    peak_kw = acnsim.aggregate_power(run).max()
    return Outcome(acnsim.total_energy_delivered(run), peak_kw, acnsim.energy_cost(run, TARIFF))


def rows(episodes: int) -> Iterator[list[str]]:
    for name, case in CASES.items():
        days = [new_day(case, seed) for seed in range(episodes)]
        for rule in case.rules:
            ours = np.mean([play_here(day, rule) for day in days], axis=0)
            theirs = np.mean([play_in_acn_sim(day, rule, case) for day in days], axis=0)
            pairs = (f"{here:.2f} / {there:.2f}" for here, there in zip(ours, theirs, strict=True))
            yield [name, f"`{rule}`", *pairs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=5, help="The number of test days.")
    parser.add_argument("--write", action="store_true", help="Update docs/validation.md.")
    args = parser.parse_args()
    head = ["case", "rule", "delivered kWh", "peak kW", "cost in $"]
    publish("validation.md", "acn", table(head, rows(args.episodes)), args.write)


if __name__ == "__main__":
    main()
