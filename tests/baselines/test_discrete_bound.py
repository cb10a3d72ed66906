"""The lower bound and the verdict "infeasible" for real chargers, against exhaustive search."""

import math

import numpy as np
import pytest

from baselines import InfeasibleError, solve
from baselines.optimum import discrete
from baselines.optimum.bound import Prices
from baselines.optimum.car_slots import CarSlots
from baselines.optimum.discrete import bound
from baselines.optimum.feasibility import feasible_schedule
from baselines.optimum.limits import Limits
from tests.baselines.test_discrete import check_followed, exhaustive
from tests.scenarios import small


def random_car(rng, slots, **fixed):
    """A small battery, so that it often fills or empties."""
    pick = rng.choice
    car = {
        "departure": slots + int(rng.integers(2)),
        "min_power_kw": pick([0, -4.5]),
        "max_power_kw": pick([4, 6.4]),
        "min_on_kw": pick([0, 3.5, 5]),
        "step_kw": 2,
        "capacity_kwh": rng.uniform(20.1, 26),
        "min_kwh": rng.uniform(16, 20),
        "charge_efficiency": pick([1, rng.uniform(0.7, 1)]),
        "discharge_efficiency": pick([1, rng.uniform(0.7, 1)]),
        "taper_start": pick([1, rng.uniform(0.5, 0.95)]),
        "degradation": pick([0, rng.uniform(0, 2)]),
        "battery_weight": rng.uniform(0, 1),
        "priority_weight": rng.uniform(0, 0.3),
    }
    share = pick([1, rng.uniform(0.8, 1)])
    return car | {"target_kwh": max(car["min_kwh"], share * car["capacity_kwh"])} | fixed


def random_day(rng, cars, slots, kind, **fields):
    price, minutes = rng.uniform(-0.2, 0.5, slots), int(rng.choice([15, 30, 60]))
    rho = {"load_flattening": 200, "user_friendly": 5, "bill": 1}[kind]
    return small(*cars, kind=kind, rho=rho, price=price, slot_minutes=minutes, **fields)


@pytest.mark.parametrize("seed", range(60))
def test_a_cars_bound_is_valid_for_any_worth_of_energy_and_any_bins(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    stepless = {"step_kw": 0, "min_on_kw": 3.5} if seed % 3 == 0 else {}
    day = random_day(rng, [random_car(rng, 3, **stepless)], 3, "user_friendly")
    cars, least = CarSlots.of(day), exhaustive(day)
    limits, none, zeros = Limits(cars), np.zeros(0), np.zeros(3)
    prices = Prices(rng.uniform(-1, 5, 3), zeros, zeros, none, np.zeros(len(cars.tapered)))
    for work in (10, 300, 1e6):
        monkeypatch.setattr(bound, "_WORK", work)
        found = bound.bound_in_steps(limits, prices, limits.duals(prices))
        assert found <= least + 1e-9
    assert found > least - (0.5 if stepless else 0.15)


@pytest.mark.parametrize("seed", range(36))
def test_the_bound_is_valid_under_limits_that_are_not_whole_steps(seed):
    rng = np.random.default_rng(seed)
    room = rng.uniform(0.5, 9, 2).tolist()
    limit = (
        {"max_power_kw": room, "min_power_kw": -rng.uniform(0, 3)},
        {"feeders": [{"chargers": [0, 1], "max_power_kw": room, "min_power_kw": -1.0}]},
        {"grid": [{"name": "cable", "weights": [0.5, 1, -0.5], "max": room[0] / 2}]},
    )[seed % 3]
    kind = str(rng.choice(["load_flattening", "user_friendly", "bill"]))
    day = random_day(rng, [random_car(rng, 2) for _ in range(3)], 2, kind, **limit)
    limits, least = Limits(CarSlots.of(day)), exhaustive(day)
    for relaxed in discrete.with_rounded_limits(limits):
        prices = discrete.perspective(relaxed)[1]
        for factor in (1, rng.uniform(0.8, 1.2, limits.room_kw.shape)):
            duals = factor * Limits(relaxed).duals(prices)
            assert bound.bound_in_steps(limits, prices, duals) <= least + 1e-9 * (1 + abs(least))


def test_the_bound_knows_that_whole_steps_leave_part_of_a_limit_unused():
    """Steps of 2 kW under 3 kW deliver 8 of the 10 kWh, where continuous power delivers all."""
    best = solve(small({"min_power_kw": 0, "step_kw": 2}, kind="bill", rho=10, max_power_kw=3))
    assert best.cost == pytest.approx(40 + 8 + 2 * 10) and best.distance < 0.1


def test_a_car_that_fills_up_may_use_that_part():
    """Two cars take 2 kW and the last 0.9 kW at once, so rounding the limit down would be wrong."""
    car = {"min_power_kw": 0, "step_kw": 2, "target_kwh": 22, "departure": 1}
    nearly_full = car | {"initial_kwh": 59.1, "target_kwh": 60}
    day = small(car, nearly_full, kind="bill", rho=10, price=[1], max_power_kw=3)
    limits = Limits(CarSlots.of(day))
    rounded = next(discrete.with_rounded_limits(limits))
    prices = discrete.perspective(rounded)[1]
    assert bound.bound_in_steps(limits, prices, Limits(rounded).duals(prices)) <= 12.9 + 1e-9


@pytest.mark.parametrize("seed", range(30))
def test_infeasible_means_that_no_schedule_exists(seed):
    rng = np.random.default_rng(seed)
    low_kw = rng.uniform(-4, 5, 3)
    limits = {"min_power_kw": low_kw.tolist(), "max_power_kw": (low_kw + 1.5).tolist()}
    day = random_day(
        rng, [random_car(rng, 3, min_power_kw=-4.5) for _ in "ab"], 3, "bill", **limits
    )
    cars = CarSlots.of(day)
    power_kw = feasible_schedule(cars, np.zeros(cars.count))
    assert (power_kw is None) == (exhaustive(day) == math.inf)
    if power_kw is None:
        with pytest.raises(InfeasibleError):
            solve(day)


def test_when_the_search_finds_nothing_the_mixed_integer_program_does(monkeypatch):
    """Only 3 + 3 − 5 kW lies within the limits."""
    monkeypatch.setattr(discrete, "best_schedule", lambda limits, relaxed_kw, _: 0 * relaxed_kw)
    cars = [{"step_kw": kw, "max_power_kw": kw, "min_power_kw": -kw} for kw in (3, 3, 5)]
    day = small(*cars, price=[1], min_power_kw=0.5, max_power_kw=1.5)
    best = solve(day)
    assert best.power_kw.tolist() == [[3, 3, -5]]
    check_followed(day, best)
