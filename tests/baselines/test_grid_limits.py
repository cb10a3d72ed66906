"""The optimum under a grid's limits."""

import numpy as np
import pytest

from baselines import solve
from baselines.optimum.car_slots import CarSlots
from baselines.optimum.model import Model
from baselines.optimum.solution import optimise
from benchmarks.per_car_model import per_car_optimum
from tests.scenarios import random_scenario, small, with_extras
from v2g_gym.model.grid import phase_limits


def with_grid(seed, physics=("taper", "feeders", "export")):
    day, rng = random_scenario(seed, physics), np.random.default_rng(seed)
    day = with_extras(day, seed) if seed % 2 else day
    grid = [
        {
            "name": f"row {row}",
            "weights": rng.uniform(-0.5, 1, day.chargers) * (unit := 10.0 ** rng.integers(-5, 4)),
            "max": unit * rng.uniform(-2, 12, day.slots).clip(min=0),
            "base_load_weight": unit * 0.1 * (row == 0),
        }
        for row in range(rng.integers(0, 9))
    ]
    return day.replace(grid=[*grid, *phase_limits(16, None, day.chargers, 230)])


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(10))
def test_equals_a_model_with_every_row(seed):
    day = with_grid(seed)
    best, theirs = solve(day, solver=("cvxpy", "structured")[seed % 3 == 0]), per_car_optimum(day)
    assert (best.lower_bound, best.cost) == pytest.approx((theirs, theirs), rel=1e-6, abs=1e-4)
    load, room = day.grid_load(best.power_kw)
    assert (load <= room + 1e-8 * np.abs(day.grid_rows.weights).max(axis=(0, 2))[:, None]).all()
    assert list(best.grid_shadow_price) == [limit.name for limit in day.grid]


def test_shadow_prices_are_the_slope_of_the_optimum():
    def day(volts):
        grid = [
            {"name": "voltage", "weights": [0.004, 0.001], "max": volts},
            {"name": "idle", "weights": [1, 1], "max": 15},
        ]
        return small({"degradation": 3}, {"degradation": 1}, base_load_kw=[0, 30, 5, 9], grid=grid)

    best = solve(day(0.015))
    assert (
        best.grid_shadow_price["voltage"].max() > 100 and not best.grid_shadow_price["idle"].any()
    )
    for slot in range(4):
        saved = (best.cost - solve(day(0.015 + 1e-6 * np.eye(4)[slot])).cost) / 1e-6
        assert saved == pytest.approx(best.grid_shadow_price["voltage"][slot], rel=1e-3, abs=1)


@pytest.mark.parametrize("solver", ["auto", "cvxpy"])
def test_a_plan_keeps_the_phases_and_counts_expected_cars(solver):
    one_phase = {"max_power_kw": 7, "target_kwh": 60}
    day = small(*[one_phase] * 6, {"target_kwh": 20}, grid=phase_limits(10, [1], 7, 230))
    assert optimise(CarSlots.of(day), solver).sum() == pytest.approx(4 * 2.3)
    day = small(one_phase, chargers=3, grid=phase_limits(10, None, 3, 230))
    cars = CarSlots.of(day)
    expected = day.rows.copy()
    expected["charger"] = 5  # on any of the three phases
    plan_kw = optimise(CarSlots(cars.site, expected, np.array([40.0])), solver)
    np.testing.assert_allclose(plan_kw, 3 * 2.3, atol=1e-6)


def test_limits_that_never_bind_stay_out_of_the_model():
    grid = [{"name": f"at {kw}", "weights": [1], "max": kw} for kw in (3, 2, 4, 9)]
    model = Model(CarSlots.of(small({}, grid=grid)))
    assert model.solve_any() and model.grid_limits == [1]
