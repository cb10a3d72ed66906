"""How often the guard with a minimum current leaves a servable car short, for docs/model.md."""

import argparse
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.pages import publish, table
from v2g_gym import Scenario
from v2g_gym.engine.simulate import simulate

ONE_PHASE = {"min_on_kw": 1.38, "step_kw": 0.23, "max_power_kw": 3.68, "min_power_kw": -3.68}
THREE_PHASES = {name: 3 * power_kw for name, power_kw in ONE_PHASE.items()}
KINDS = ("site limit", "varying limit", "feeder", "phase limits", "minimum alone", "taper")
_CAR = {"arrival": 0, "capacity_kwh": 60, "min_kwh": 5, "initial_kwh": 20, "target_kwh": 20}
_CAR |= {"degradation": 0, "cost_weight": 1, "priority_weight": 0, "battery_weight": 0}


def quarter_hours(cars: list[dict], slots: int, **limits: Any) -> Scenario:
    """A day whose cars are all there from the start, and whose shortfall costs 1 a kWh."""
    sessions = [_CAR | {"charger": n, "departure": slots} | car for n, car in enumerate(cars)]
    problem: Any = {"kind": "bill", "rho": 1}
    return Scenario(15, len(cars), np.ones(slots), np.zeros(slots), problem, sessions, **limits)


def tight_day(seed: int, kind: str) -> Scenario:
    """Each car wants 80 to 100% of what a random schedule gives it, so all can be served."""
    rng = np.random.default_rng(seed)
    slots, chargers = int(rng.integers(2, 17)), np.arange(rng.integers(2, 7))
    extra = {"minimum alone": {"step_kw": 0}, "taper": {"capacity_kwh": 30, "taper_start": 0.7}}
    cars = [
        rng.choice([ONE_PHASE, THREE_PHASES])
        | {"departure": int(rng.integers(1, slots + 1)), "charge_efficiency": rng.choice([1, 0.92])}
        | extra.get(kind, {})
        for _ in chargers
    ]
    limit_kw = sum(car["max_power_kw"] for car in cars) * rng.uniform(0.15, 0.7)
    limits: dict[str, Any] = {"max_power_kw": limit_kw}
    if kind == "varying limit":
        limits["max_power_kw"] = limit_kw * rng.choice([0.3, 0.6, 1, 1], slots)
    elif kind == "feeder":
        limits["feeders"] = [{"chargers": chargers[::2], "max_power_kw": 0.6 * limit_kw}]
    elif kind == "phase limits":
        both = {"max": limit_kw, "three_phase_weights": np.ones(len(cars))}
        phases = [both | {"name": f"L{p}", "weights": 3.0 * (chargers % 3 == p)} for p in range(3)]
        limits = {"grid": phases}

    charging = quarter_hours([car | {"min_power_kw": 0} for car in cars], slots, **limits)
    given_kw = simulate(charging, rng.uniform(-10, 40, (slots, len(cars)))).power_kw
    for car, given_kwh in zip(cars, given_kw.sum(axis=0) / 4, strict=True):
        car["target_kwh"] = 20 + given_kwh * car["charge_efficiency"] * rng.uniform(0.8, 1)
    return quarter_hours(cars, slots, **limits)


def unhelpful_requests_kw(day: Scenario, seed: int) -> np.ndarray:
    """A schedule that idles, discharges or asks at random, by turns."""
    ends_kw = [(0, 0), (-12, -12), (-12, 12)][seed % 3]
    return np.random.default_rng(seed).uniform(*ends_kw, (day.slots, day.chargers))


def guarded_shortfall_kwh(seed: int, kind: str) -> float:
    day = tight_day(seed, kind)
    env = gym.make("V2G-v0", scenario=day, guard=True, action_units="kw").unwrapped
    env.reset(seed=0)
    return sum(env.step(power_kw)[4]["shortfall"] for power_kw in unhelpful_requests_kw(day, seed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="Update docs/model.md.")
    days, rows = 200, []
    write = parser.parse_args().write
    for kind in KINDS:
        short_kwh = np.array([guarded_shortfall_kwh(seed, kind) for seed in range(days)])
        rows.append([kind, str((short_kwh > 1e-6).sum()), f"{short_kwh.max():.2f} kWh"])
    head = ["case", f"days of {days} with a shortfall", "largest shortfall"]
    publish("model.md", "guard", table(head, rows), write)


if __name__ == "__main__":
    main()
