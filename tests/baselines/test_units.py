"""A problem written in other units has the same optimum, in those units."""

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from baselines import InfeasibleError, solve
from tests.scenarios import PHYSICS, random_scenario, seeds, small, with_extras
from v2g_gym import CarCost, Scenario

MONEY = ("price", "export_price", "demand_charge", "carbon_price", "wear_per_kwh")


def in_units(scenario, power, money):
    """The scenario with powers and energies times `power`, and the factor of its J.

    Only the bill has money in it. Flattening is quadratic in power, and the others are linear.
    """
    kind = scenario.problem.kind
    money = money if kind == "bill" else 1.0
    per_kwh = power if kind == "load_flattening" else money

    def convert(key, value):
        if isinstance(value, dict):
            return {name: convert(name, inner) for name, inner in value.items()}
        if isinstance(value, list):
            return [convert(key, inner) for inner in value]
        if value is None or key == "carbon_kg_per_kwh":
            return value
        if key in MONEY or key == "rho":
            return value * (per_kwh if key == "rho" else money)
        return value * power if key.endswith(("_kw", "_kwh")) or key == "max" else value

    return Scenario.from_dict(convert("", scenario.to_dict())), power * per_kwh


def check(scenario, power, money, solver):
    usual = solve(scenario)
    converted, factor = in_units(scenario, power, money)
    best, slack = solve(converted, solver=solver), 1e-7 * abs(usual.cost) + 1e-6
    assert best.lower_bound / factor <= usual.cost + slack
    assert best.cost / factor >= usual.lower_bound - slack
    if usual.exact:
        assert best.exact and best.cost / factor == pytest.approx(usual.cost, abs=slack)
    return best


factors = st.sampled_from([1e-9, 1e-6, 1e-3, 0.1, 1.0, 70.0, 1e3, 1e6])


@settings(max_examples=40)
@given(seeds, st.booleans(), factors, factors, st.sampled_from(["cvxpy", "structured"]))
@example(3, True, 1e6, 1.0, "cvxpy")
@example(3, True, 1.0, 1e-5, "cvxpy")
@example(3, True, 1e-3, 1e-3, "cvxpy")
def test_the_optimum_does_not_depend_on_units(seed, bill, power, money, solver):
    check(with_extras(random_scenario(seed, PHYSICS), seed, bill), power, money, solver)


@pytest.mark.parametrize(("power", "money"), [(1e6, 1), (1, 1e-5), (1e-6, 1e-3)])
def test_nor_do_shadow_prices_or_the_solver(power, money):
    day = small({}, kind="bill", price=(1, 2, 3, 4), max_power_kw=3)
    best = check(day, power, money, "structured")
    assert best.solver == "structured"
    assert best.shadow_price / money == pytest.approx([3, 2, 1, 0], abs=1e-5)
    day = day.replace(max_power_kw=None, grid=[{"name": "cable", "weights": [2], "max": 6}])
    prices = check(day, power, money, "cvxpy").grid_shadow_price["cable"]
    assert prices / money == pytest.approx([1.5, 1, 0.5, 0], abs=1e-5)


@pytest.mark.parametrize(("power", "money"), [(1e6, 1), (1e-6, 1e-3)])
def test_nor_does_an_own_term(power, money):
    day, factor = in_units(small({"min_power_kw": 0}, kind="bill"), power, money)
    smooth = CarCost("smooth", lambda car, ops: factor * ops.square(car.power_kw / power))
    assert solve(day.replace(costs=[smooth])).cost / factor == pytest.approx(50 + 4 * 2.5**2)


@pytest.mark.parametrize("power", [1e-12, 1e6])
@pytest.mark.parametrize(
    "day",
    [small({}, min_power_kw=11), small({"initial_kwh": 50}, min_power_kw=5), small(min_power_kw=1)],
)
def test_nor_does_what_is_impossible(day, power):
    with pytest.raises(InfeasibleError):
        solve(in_units(day, power, 1)[0])
