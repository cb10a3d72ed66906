"""The optimum with a user's cost terms, against the same terms written directly in CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

from baselines import solve
from baselines.optimum import discrete
from baselines.optimum.bound import lower_bound
from baselines.optimum.car_slots import CarSlots
from baselines.optimum.discrete.bound import bound_in_steps
from baselines.optimum.limits import Limits
from baselines.optimum.model import Model
from baselines.optimum.solution import find_optimum
from benchmarks.per_car_model import per_car_optimum
from tests.scenarios import PHYSICS, play_schedule, random_scenario, small, with_extras
from v2g_gym import CarCost, InputError, SiteCost

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

# Each term, and its twin for one car's power u, energy e and shortfall.
OF_CARS = {
    "hot": (
        lambda car, ops: 30 * ops.square(ops.pos(car.soc - 0.5)),
        lambda car, u, e, short: 30 * cp.square(cp.pos(e / car.capacity_kwh - 0.5)),
    ),
    "fair": (
        lambda car, ops: car.shortfall_kwh**2 / (1 + car.charger),
        lambda car, u, e, short: cp.square(short) / (1 + car.charger),
    ),
    "both_fields": (
        lambda car, ops: ops.maximum(ops.abs(car.power_kw - 5 * car.soc), car.energy_kwh / 9),
        lambda car, u, e, short: cp.maximum(cp.abs(u - 5 * e / car.capacity_kwh), e / 9),
    ),
    "mixed_signs": (
        lambda car, ops: (car.charger - 1.0) * car.power_kw + car.charger * ops.abs(car.power_kw),
        lambda car, u, e, short: (car.charger - 1.0) * u + car.charger * cp.abs(u),
    ),
    "in_numpy": (
        lambda car, ops: np.where(car.charger > 0, -np.minimum(car.power_kw, 2), car.soc * car.soc),
        lambda car, u, e, short: -cp.minimum(u, 2) if car.charger else (e / car.capacity_kwh) ** 2,
    ),
    "exponential": (
        lambda car, ops: ops.exp(3 * car.soc) + 2**car.soc,
        lambda car, u, e, short: (
            cp.exp(3 * e / car.capacity_kwh) + cp.exp(np.log(2) * e / car.capacity_kwh)
        ),
    ),
    "powers": (
        lambda car, ops: (
            ops.power(ops.abs(car.power_kw), 1.3) + 9 * car.soc**3 + (car.power_kw / 9) ** 6
        ),
        lambda car, u, e, short: (
            cp.power(cp.abs(u), 1.3, approx=False)
            + 9 * (e / car.capacity_kwh) ** 3
            + cp.abs(u / 9) ** 6
        ),
    ),
    "falling": (
        lambda car, ops: 5 / (car.soc + 0.1) - ops.power(np.minimum(car.energy_kwh, 30) + 1, 0.5),
        lambda car, u, e, short: (
            5 * cp.inv_pos(e / car.capacity_kwh + 0.1) - cp.sqrt(cp.minimum(e, 30) + 1)
        ),
    ),
    "nested": (
        lambda car, ops: ops.pos(ops.square(car.power_kw) - 9) / 4,
        lambda car, u, e, short: cp.pos(cp.square(u) - 9) / 4,
    ),
}


def days(count, physics=("taper", "feeders", "export")):
    for seed in range(count):
        day = random_scenario(seed, physics)
        day = with_extras(day, seed) if seed % 2 else day
        if day.sessions:
            yield day.replace(base_load_kw=day.base_load_kw % 50 - 10)


def costing(function, *cars, kind=CarCost, **fields):
    return small(*(cars or [{}]), **fields).replace(costs=[kind("mine", function)])


@pytest.mark.parametrize("name", OF_CARS)
def test_a_term_of_the_cars_equals_its_twin(name):
    term, twin = OF_CARS[name]
    for day in days(4):
        day = day.replace(costs=[CarCost(name, term)])
        best, theirs = solve(day), per_car_optimum(day, of_car=twin)
        assert best.exact and name in best.terms
        assert (best.lower_bound, best.cost) == pytest.approx((theirs, theirs), rel=2e-6, abs=1e-5)


def test_a_term_of_the_site_equals_its_twin():
    def term(site, ops):
        return (site.hour >= 1) * ops.square(
            ops.pos(site.load_kw - 8)
        ) + site.price * site.chargers_kw

    for day in days(6):
        late, price = np.arange(day.slots) * day.slot_hours >= 1, day.price
        theirs = per_car_optimum(
            day,
            of_site=lambda load: late @ cp.pos(load - 8) ** 2 + price @ (load - day.base_load_kw),  # noqa: B023
        )
        best = solve(day.replace(costs=[SiteCost("evening", term)]), solver="structured")
        assert (best.lower_bound, best.cost) == pytest.approx((theirs, theirs), rel=1e-6, abs=1e-5)


def test_with_losses_the_bound_lies_above_the_twins_relaxation():
    term, twin = OF_CARS["hot"]
    for day in days(5, PHYSICS):
        day = day.replace(costs=[CarCost("hot", term), "ageing"])
        best = solve(day)
        assert play_schedule(day, best.power_kw)[0] == pytest.approx(-best.cost, rel=1e-9)
        assert per_car_optimum(day, of_car=twin) <= best.lower_bound + 1e-5 <= best.cost + 1e-5


@pytest.mark.parametrize("name", OF_CARS)
def test_the_bound_is_valid_at_wrong_duals(name):
    day = costing(OF_CARS[name][0], {}, {"target_kwh": 50}, kind=CarCost, max_power_kw=8, rho=30)
    cars, rng, best = CarSlots.of(day), np.random.default_rng(0), solve(day)
    model = Model(cars)
    assert model.solve_any()
    for _ in range(20):
        for constraint in model.own_cars.constraints:
            dual = constraint.dual_variables[0]
            dual.value = dual.value + rng.normal(0, 0.2, dual.shape)
        assert -np.inf < lower_bound(cars, model.prices()) <= best.cost


def test_fairness_shares_the_shortfall_on_paper():
    # 8 kWh for needs of 10 and 30: each lacks the same four fifths.
    day = small({}, {"target_kwh": 50}, max_power_kw=2).replace(costs=["fairness"])
    np.testing.assert_allclose(solve(day).power_kw.sum(axis=0), [2, 6], atol=1e-4)


def test_in_whole_steps_a_term_reads_what_is_truly_due():
    # One step of 1 kW is allowed: 4 kWh in all, of the 4.2 due.
    car = {"target_kwh": 24.2, "min_power_kw": 0, "max_power_kw": 1, "step_kw": 1}
    day = costing(lambda car, ops: 500 * car.shortfall_kwh**2, car)
    cars = CarSlots.of(day)
    limits, prices = Limits(cars), discrete.perspective(cars)[1]
    assert bound_in_steps(limits, prices, limits.duals(prices)) <= solve(day).cost + 1e-6


def test_a_shadow_price_counts_the_sites_own_term():
    day = costing(lambda site, ops: 40 * site.load_kw, kind=SiteCost, max_power_kw=2)
    # A kW more saves rho, and costs 2·12 in flattening and 40 in the term.
    np.testing.assert_allclose(solve(day).shadow_price, 1000 - 24 - 40, rtol=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        lambda car, ops: -ops.square(car.power_kw),
        lambda car, ops: car.power_kw * car.soc,
        lambda car, ops: car.power_kw**3,
        lambda car, ops: (car.price - 1.5) * ops.pos(car.power_kw),
        lambda car, ops: ops.square(ops.abs(car.power_kw) - 3),
        lambda car, ops: ops.exp(-ops.abs(car.power_kw)),
        lambda car, ops: ops.abs(ops.square(car.power_kw) - 4),
        lambda car, ops: car.soc**0.5,
        lambda car, ops: 1.0 * (car.soc > 0.8),
        lambda car, ops: np.clip(car.power_kw, 0, 3),
        lambda car, ops: np.sin(car.soc),
    ],
)
def test_a_term_that_is_not_convex_runs_but_is_not_solved(term):
    day = costing(term, price=(1, 2, 1, 2))
    assert np.isfinite(play_schedule(day, np.ones((4, 1)))[0])
    with pytest.raises(InputError, match="'mine' is not convex"):
        solve(day)
    with pytest.raises(InputError, match="'mine' is not convex"):
        find_optimum(CarSlots.of(day), "auto")


def test_convexity_is_judged_within_a_cars_bounds():
    day = costing(lambda car, ops: car.power_kw**3, {"min_power_kw": 0})
    assert solve(day).terms["mine"] == pytest.approx(4 * 2.5**3, rel=1e-5)


@pytest.mark.parametrize(
    "term",
    [
        lambda car, ops: car.soc * (1 if isinstance(car.soc, np.ndarray) else 2),
        lambda car, ops: car.soc * np.random.default_rng().random(),
        lambda car, ops: car.soc * (car.price - car.price.mean()),
        lambda car, ops: car.soc * car.price.max(),
    ],
)
def test_a_term_that_differs_between_numpy_and_cvxpy_is_refused(term):
    with pytest.raises(InputError, match="disagree on the cost term 'mine'"):
        solve(costing(term, price=(1, 2, 1, 2)))


def test_other_bad_terms_are_named():
    with pytest.raises(InputError, match="'mine' gave nan"):
        solve(costing(lambda car, ops: ops.power(car.power_kw, 1.5)))
    with pytest.raises(InputError, match="'mine' must return a number for each"):
        solve(costing(lambda car, ops: car.soc.sum()))


def test_a_constant_term_is_paid():
    best = solve(costing(lambda car, ops: 3 * car.hours))
    assert best.exact and best.lower_bound == pytest.approx(solve(small({})).cost + 12)


@pytest.mark.parametrize("solver", ["structured", "cvxpy"])
def test_presence_weighs_a_car_in_all_sums_and_energy_has_a_price(solver):
    cars = CarSlots.of(small({}, {}, feeders=[{"chargers": [1], "max_power_kw": 1}], rho=1e-9))
    cars.presence[4:], cars.per_kwh[cars.last] = 0.25, -30
    power_kw, prices = find_optimum(cars, solver)
    # A kW earns 30. The second car's is the cheaper, up to its feeder; then 2·(10 + z) = 30.
    np.testing.assert_allclose(power_kw, [4] * 8, atol=1e-4)
    assert lower_bound(cars, prices) == pytest.approx(4 * 15**2 - 30 * 32)


def test_a_car_that_may_leave_pays_its_term_by_that_chance():
    cars = CarSlots.of(costing(lambda car, ops: 50 * car.shortfall_kwh**2, {"departure": 2}))
    cars.leaving[0] = 0.1
    # (10 + u)² + (20 − u)² + 5·(10 − u)² is least at u = 60/7.
    np.testing.assert_allclose(find_optimum(cars, "auto")[0], [60 / 7, 10 / 7], atol=1e-5)
