"""Scenarios for the tests: cases with known optima, and random ones full of edge cases."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
from hypothesis import strategies as st

from v2g_gym import CarCost, Scenario, SiteCost

CASES = Path(__file__).parent / "cases"
EXPECTED = json.loads((CASES / "expected.json").read_text())
PHYSICS = ("losses", "taper", "feeders", "export", "forecast", "drivers")
OPTIONS = ("steps", "grid", "export_cap", "costs")

CAR = {
    "charger": 0,
    "arrival": 0,
    "departure": 4,
    "min_power_kw": -10,
    "max_power_kw": 10,
    "capacity_kwh": 60,
    "min_kwh": 5,
    "initial_kwh": 20,
    "target_kwh": 30,
    "degradation": 0,
    "cost_weight": 1,
    "priority_weight": 0,
    "battery_weight": 0,
}


def case(name):
    return Scenario.load(CASES / f"{name}.json")


def small(*cars, kind="load_flattening", rho=1000, price=(1, 1, 1, 1), **fields):
    """Hourly slots, and a session on its own charger for each dict of changes to CAR."""
    sessions = [CAR | {"charger": n} | car for n, car in enumerate(cars)]
    table = {"format": 1, "slot_minutes": 60, "chargers": max(1, len(cars)), "price": list(price)}
    table |= {"base_load_kw": [10] * len(price), "problem": {"kind": kind, "rho": rho}}
    return Scenario.from_dict(table | {"sessions": sessions} | fields)


def random_scenario(seed, physics=(), congestion=True, most_chargers=6, most_slots=9):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    chargers = int(pick(1, rng.integers(1, most_chargers + 1), most_chargers))
    slots = int(pick(1, *rng.integers(1, most_slots + 1, 3), most_slots))
    sessions = []
    for charger in range(chargers):
        arrival = int(pick(0, 0, rng.integers(slots + 1)))
        while arrival < slots:
            departure = arrival + int(rng.integers(1, slots + 3))
            capacity = pick(8.0, rng.uniform(20, 80))
            least = pick(0.0, rng.uniform(0, 0.4) * capacity, rng.uniform(0, 1) * capacity)
            weights = rng.uniform(0.05, 1, 3) * pick((1, 1, 1), (1, 0, 0), (0, 1, 0), (0, 0, 1))
            car = {
                "charger": charger,
                "arrival": arrival,
                "departure": departure,
                "min_power_kw": pick(0.0, -7.4, -rng.uniform(1, 22)),
                "max_power_kw": pick(0.0, 7.4, 11.0, rng.uniform(1, 22)),
                "capacity_kwh": capacity,
                "min_kwh": least,
                "initial_kwh": pick(least, capacity, *rng.uniform(least, capacity, 3)),
                "target_kwh": pick(least, capacity, *rng.uniform(least, capacity, 3)),
                "degradation": pick(0.0, rng.uniform(0, 3)),
                **dict(
                    zip(("cost_weight", "priority_weight", "battery_weight"), weights, strict=True)
                ),
            }
            if "losses" in physics:
                car["charge_efficiency"] = pick(1.0, rng.uniform(0.7, 1))
                car["discharge_efficiency"] = pick(1.0, rng.uniform(0.7, 1))
            if "taper" in physics:
                car["taper_start"] = pick(1.0, 0.0, *rng.uniform(0.3, 0.95, 2))
            if "drivers" in physics:
                car["stated_departure"] = arrival + int(rng.integers(1, slots + 3))
            sessions.append(car)
            arrival = departure + int(pick(0, 0, 1, 3))
    rng.shuffle(sessions)

    def limits():
        sizes = [pick(None, 0.0, rng.uniform(1, 20), rng.uniform(0, 20, slots)) for _ in range(2)]
        return {"min_power_kw": None if sizes[0] is None else -sizes[0], "max_power_kw": sizes[1]}

    price = pick(*rng.uniform(-0.1, 0.3, (2, slots)), -rng.uniform(0, 1, slots), np.zeros(slots))
    kind = pick("load_flattening", "user_friendly")
    fields = limits() if congestion else {}
    if "feeders" in physics:
        order, half = rng.permutation(chargers).tolist(), (chargers + 1) // 2
        parts = [order[:half], order[half:], order[: (half + 1) // 2], order]
        fields["feeders"] = [
            {"chargers": part, **limits()} for part in parts if part and pick(0, 1, 1)
        ]
    if "export" in physics:
        fields["export_price"] = pick(price - rng.uniform(0, 0.1, slots), float(price.min()))
    if "forecast" in physics:
        fields["forecast_error"] = 0.3
    return Scenario(
        slot_minutes=pick(5, 15, 60, 90),
        chargers=chargers,
        price=price,
        base_load_kw=pick(0, 30, -20, 2000) + rng.uniform(-10, 10, slots),
        problem={
            "kind": kind,
            "rho": pick(None, 0.5, 1000),
            "priority": pick("running", "departure"),
        },
        sessions=sessions,
        **fields,
    )


def with_extras(scenario, seed, bill=True):
    """The same day with an import cap, a car below its minimum, and a tariff for the bill."""
    rng, slots = np.random.default_rng([seed, 1]), scenario.slots

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    sessions = [
        car.to_dict()
        | {"wear_per_kwh": pick(0, 0.03, 0.3)}
        | pick({}, {}, {"initial_kwh": rng.uniform(0, car.min_kwh)})
        for car in scenario.sessions
    ]
    load_kw = scenario.base_load_kw
    changed = scenario.replace(
        sessions=sessions,
        max_import_kw=pick(None, load_kw.mean() + 8, load_kw + rng.uniform(-5, 20, slots)),
        demand_charge=pick(0, 0.05, 2),
        previous_peak_kw=pick(0, max(0, load_kw.max()), max(0, load_kw.mean() + 5)),
        carbon_price=pick(0, 0.2),
        carbon_kg_per_kwh=pick(None, 0.4, rng.uniform(0, 0.9, slots)),
    )
    return changed.with_problem("bill", pick(None, 0.5, 1000)) if bill else changed


def hot_battery(car, ops):
    return 20 * car.hours * ops.square(ops.pos(car.soc - 0.6))


def busy_site(site, ops):
    return 0.1 * site.hours * ops.pos(ops.abs(site.chargers_kw) - 3)


def with_options(scenario, seed, options=OPTIONS):
    """The same day with charger steps, grid limits, an export cap and a user's own costs."""
    rng, slots, chargers = np.random.default_rng([seed, 2]), scenario.slots, scenario.chargers

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def charger():
        step_kw = pick(0.23, 0.69, 0.69, rng.uniform(0.2, 3))
        both = {"min_on_kw": 6 * step_kw, "step_kw": step_kw}
        return pick(both, both, both, {"min_on_kw": 4.14}, {"step_kw": step_kw}, {})

    def limit(name):
        weights = rng.uniform(pick(0, -1), 1, chargers) * (rng.random(chargers) < 0.8)
        weights, unit = pick(weights, weights.round(), weights + 0.3), pick(1, 4.3, 1e-3)
        return {
            "name": name,
            "weights": unit * weights,
            "max": unit * pick(0.0, *rng.uniform(0, 15, 2), rng.uniform(0, 15, slots)),
            "three_phase_weights": pick(None, None, np.full(chargers, unit / 3)),
            "base_load_weight": unit * pick(0, 0, 0.1, -0.002),
        }

    fields = {}
    if "steps" in options:
        common = pick(None, charger())
        fields["sessions"] = [
            car.to_dict() | (common or charger()) | {"phases": pick(0, 0, 1, 3)}
            for car in scenario.sessions
        ]
    if "grid" in options:
        fields["grid"] = [limit(f"row {row}") for row in range(pick(1, 2, 3, 8))]
    if "export_cap" in options:
        fields["max_export_kw"] = pick(0.0, 22.0, rng.uniform(0, 30, slots))
    if "costs" in options:
        fields["costs"] = [CarCost("hot_battery", hot_battery), SiteCost("busy_site", busy_site)]
    return scenario.replace(**fields)


seeds = st.integers(0, 10**6)
plain_scenarios = st.builds(random_scenario, seeds)
released_scenarios = st.builds(
    random_scenario,
    seeds,
    st.one_of(st.just(()), st.just(PHYSICS), st.sets(st.sampled_from(PHYSICS))),
)
bill_scenarios = st.builds(with_extras, released_scenarios, seeds)
any_scenarios = st.one_of(
    released_scenarios,
    bill_scenarios,
    st.builds(with_extras, released_scenarios, seeds, st.just(False)),
)


def scenarios_with(*options):
    """`any_scenarios`, with these of `OPTIONS`."""
    return st.builds(with_options, any_scenarios, seeds, st.just(options))


optional_scenarios = st.builds(
    with_options, any_scenarios, seeds, st.sets(st.sampled_from(OPTIONS))
)


def play(env, act, **reset):
    """One episode: (return, applied schedule, infos, observations)."""
    observations, infos, total, done = [env.reset(**reset)[0]], [], 0.0, False
    while not done:
        observation, reward, done, truncated, info = env.step(act(observations[-1]))
        assert not truncated
        observations.append(observation)
        infos.append(info)
        total += reward
    return total, np.array([info["power_kw"] for info in infos]), infos, np.array(observations)


def play_randomly(scenario, seed=0, size=1.5, **keywords):
    env, rng = gym.make("V2G-v0", scenario=scenario, **keywords), np.random.default_rng(seed)
    return play(env, lambda _: size * rng.uniform(-1, 1, scenario.chargers), seed=0)


def play_schedule(scenario, power_kw, **keywords):
    env, rows = gym.make("V2G-v0", scenario=scenario, action_units="kw", **keywords), iter(power_kw)
    return play(env, lambda _: np.array(next(rows), float), seed=0)
