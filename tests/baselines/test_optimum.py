import itertools

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from baselines import InfeasibleError, SolverError, solve
from baselines.optimum import model, solvers
from benchmarks.per_car_model import per_car_optimum
from tests import reference
from tests.scenarios import (
    CAR,
    EXPECTED,
    any_scenarios,
    case,
    play_randomly,
    play_schedule,
    random_scenario,
    seeds,
    small,
)
from v2g_gym import InputError


def drawn(seed=2, **keywords):
    env = gym.make("V2G-v0", **keywords).unwrapped
    env.reset(seed=seed)
    return env.scenario


both_solvers = pytest.mark.parametrize("solver", ["cvxpy", "structured"])


@both_solvers
@pytest.mark.parametrize("name", EXPECTED)
def test_known_optima(name, solver):
    best, expected = solve(case(name), solver=solver), EXPECTED[name]
    assert best.exact and best.solver == {"cvxpy": "PIQP", "structured": "structured"}[solver]
    assert best.cost == pytest.approx(expected["cost"], rel=1e-7)
    assert best.lower_bound == pytest.approx(expected["cost"], rel=1e-7)
    assert play_schedule(case(name), best.power_kw)[0] == pytest.approx(-expected["cost"], rel=1e-7)
    if "power_kw" in expected:
        np.testing.assert_allclose(best.power_kw, expected["power_kw"], atol=5e-4)


@both_solvers
@pytest.mark.parametrize(
    ("base_load_kw", "price", "demand_charge", "power_kw", "cost"),
    [
        ([-10, 1, 1], [0.3, 0.29, 0.3], 0, [10, 0, 0], 0.59),
        ([4, 0, 2], [0.1, 0.3, 0.2], 1, [4 / 3, 16 / 3, 10 / 3], 128 / 15),
    ],
)
def test_bills_on_paper(base_load_kw, price, demand_charge, power_kw, cost, solver):
    tariff = {"price": price, "export_price": 0, "demand_charge": demand_charge}
    car = {"departure": 3, "min_power_kw": 0}
    best = solve(small(car, kind="bill", base_load_kw=base_load_kw, **tariff), solver=solver)
    np.testing.assert_allclose(best.power_kw.ravel(), power_kw, atol=1e-5)
    assert (best.cost, best.lower_bound) == pytest.approx((cost, cost))


@both_solvers
def test_a_peak_that_a_limit_forces_is_proven(solver):
    tariff = {"base_load_kw": [2000, 1990, 1990, 1990], "demand_charge": 2}
    best = solve(small({}, kind="bill", min_power_kw=[1, 0, 0, 0], **tariff), solver=solver)
    assert best.terms["demand"] == pytest.approx(2 * 2001)
    assert (best.solver == "structured") == (solver == "structured")


@both_solvers
def test_a_battery_shaves_the_peak_and_ends_as_full_as_it_began(solver):
    battery = {"target_kwh": 20, "charge_efficiency": 0.5, "stationary": True}
    scenario = small(battery, kind="bill", base_load_kw=[0, 0, 0, 10], demand_charge=5)
    best = solve(scenario, solver=solver)
    # Three hours at p store 1.5·p, which brings the peak of 10 down to p = 4.
    np.testing.assert_allclose(best.power_kw.ravel(), [4, 4, 4, -6], atol=1e-5)
    assert best.cost == pytest.approx(16 + 5 * 4) and best.exact


@settings(max_examples=150)
@given(any_scenarios)
def test_the_optimum_replays_and_nothing_beats_its_bound(scenario):
    best = solve(scenario)
    assert reference.violation(scenario, best.power_kw) <= 1e-9
    assert best.terms == pytest.approx(
        reference.cost_terms(scenario, best.power_kw), rel=1e-9, abs=1e-8
    )
    assert play_schedule(scenario, best.power_kw)[0] == pytest.approx(
        -best.cost, rel=1e-9, abs=1e-8
    )
    lossless = (
        scenario.rows["charge_efficiency"] * scenario.rows["discharge_efficiency"] == 1
    ).all()
    assert best.exact or not lossless
    assert not best.exact or best.lower_bound == pytest.approx(best.cost, rel=1e-6, abs=1e-5)
    rng = np.random.default_rng(0)
    for size_kw in (1e-3, 0.1, 10):
        nearby = best.power_kw + size_kw * rng.normal(size=best.power_kw.shape)
        assert (
            -play_schedule(scenario, nearby)[0] >= best.lower_bound - 1e-12 * abs(best.cost) - 1e-9
        )


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@given(any_scenarios)
def test_equals_a_model_with_a_block_for_each_car(scenario):
    best, theirs = solve(scenario), per_car_optimum(scenario)
    rows, slack = scenario.rows, 1e-4 + 1e-6 * abs(theirs)
    assert theirs <= best.lower_bound + slack
    # With losses that model may throw energy away, which pays only if a kWh can cost below 0.
    lossless = (rows["charge_efficiency"] * rows["discharge_efficiency"] == 1).all()
    # It also can under a lower limit, where a car that takes a kWh lets another one sell it.
    floors = [scenario.max_export_kw, *(one.min_power_kw for one in (scenario, *scenario.feeders))]
    trades = scenario.problem.kind == "user_friendly" and any(kw is not None for kw in floors)
    costly = min(scenario.discharge_price.min(), scenario.base_load_kw.min() - 100) > 0
    if lossless or (costly and not trades):
        assert best.cost <= theirs + slack


@both_solvers
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_bill_with_every_option_equals_that_model(solver):
    day = drawn(site="realistic", problem="bill", chargers=7, slot_minutes=60)
    battery = CAR | {"charger": 7, "departure": 24, "target_kwh": 20, "stationary": True}
    price = np.abs(day.price) + 0.1
    scenario = day.replace(
        chargers=8,
        sessions=[*day.sessions, battery | {"discharge_efficiency": 0.9}],
        price=price,
        export_price=price / 3,
        base_load_kw=day.base_load_kw - 5,
        max_import_kw=day.base_load_kw.max(),
        demand_charge=0.4,
        carbon_price=0.1,
        carbon_kg_per_kwh=np.linspace(0.1, 0.9, 24),
    ).with_problem(rho=5)
    best = solve(scenario, solver=solver)
    assert best.cost == pytest.approx(per_car_optimum(scenario), rel=1e-6)
    assert best.exact and min(abs(best.terms[name]) for name in ("demand", "carbon")) > 0.1


@both_solvers
@pytest.mark.parametrize("base_kw", [2_000, 200_000])
def test_stays_accurate_beside_a_large_base_load(base_kw, solver):
    scenario = case("valley_filling").with_problem(rho=4 * base_kw)
    best = solve(scenario.replace(base_load_kw=scenario.base_load_kw + base_kw), solver=solver)
    np.testing.assert_allclose(best.power_kw, EXPECTED["valley_filling"]["power_kw"], atol=0.02)
    assert best.cost == pytest.approx(4 * (base_kw + 25) ** 2, rel=1e-11)


def test_a_whole_day_beside_two_megawatts():
    # With the energy fixed by a high rho, a constant added to the base load moves no power.
    day = case("workplace_flattening")
    usual, large = (
        solve(day.replace(base_load_kw=day.base_load_kw + kw).with_problem(rho=1e4))
        for kw in (0, 2000)
    )
    np.testing.assert_allclose(large.power_kw, usual.power_kw, atol=0.01)


def test_summing_in_groups_changes_nothing(monkeypatch):
    monkeypatch.setattr(model, "GROUP_SESSIONS", 5)
    assert solve(case("workplace_flattening")).cost == pytest.approx(276618.71, rel=1e-8)


@both_solvers
@pytest.mark.parametrize("kind", ["load_flattening", "bill"])
@pytest.mark.parametrize("side", ["max_power_kw", "min_power_kw"])
def test_shadow_prices_are_the_slope_of_the_optimum(side, kind, solver):
    car = {"degradation": 1, "target_kwh": 24}
    scenario = small(car, base_load_kw=[40, 0, 10, 5], min_power_kw=[-2] * 4, max_power_kw=[3] * 4)
    if kind == "bill":
        tariff = {"price": [30, 9, 14, 11], "export_price": 2, "demand_charge": 3}
        scenario = scenario.replace(base_load_kw=[40, -9, 10, 5], **tariff).with_problem(kind, 99)
    best, sign = solve(scenario, solver=solver), 1 if side == "max_power_kw" else -1
    assert (sign * best.shadow_price).max() > 1
    for slot in range(4):
        wider = scenario.replace(**{side: getattr(scenario, side) + sign * 1e-3 * np.eye(4)[slot]})
        saved = (best.cost - solve(wider).cost) / 1e-3
        assert saved == pytest.approx(max(0, sign * best.shadow_price[slot]), abs=0.02)


@pytest.mark.parametrize(
    "scenario",
    [
        small({}, min_power_kw=11),
        small({"initial_kwh": 50}, min_power_kw=5),
        small({"departure": 2}, max_power_kw=-1),
        small(min_power_kw=1),
        small({}, {"initial_kwh": 50}, feeders=[{"chargers": [1], "min_power_kw": 5}]),
        small({"initial_kwh": 60, "charge_efficiency": 0.5}, min_power_kw=0.5),
    ],
)
def test_impossible_limits_raise(scenario):
    with pytest.raises(InfeasibleError, match="include 0"):
        solve(scenario)


def test_limits_that_exclude_zero_are_met_when_they_can_be():
    np.testing.assert_allclose(solve(small({}, min_power_kw=5)).power_kw, 5, atol=1e-7)


def test_an_inaccurate_solver_is_replaced_and_then_refused(monkeypatch):
    sloppy = "PIQP", {"max_iter": 3}
    monkeypatch.setattr(solvers, "ATTEMPTS", (sloppy, solvers.ATTEMPTS[1]))
    best = solve(case("workplace_flattening"))
    assert best.solver == "CLARABEL" and best.cost == pytest.approx(276618.71, rel=1e-8)
    monkeypatch.setattr(solvers, "ATTEMPTS", (sloppy, ("CLARABEL", {"max_iter": 3})))
    with pytest.raises(SolverError, match="PIQP.*CLARABEL"):
        solve(case("workplace_flattening"))


@pytest.mark.parametrize("problem", ["load_flattening", "user_friendly", "bill"])
@pytest.mark.parametrize("site", ["residential", "workplace", "realistic"])
def test_the_default_rho_gives_up_no_energy(site, problem):
    for seed in range(3):
        scenario = drawn(seed, site=site, problem=problem)
        choked = scenario.replace(max_power_kw=scenario.max_power_kw / 3)
        # With unequal losses, choked cars can trade a kWh for a hair more at any price.
        for day in [scenario] if site == "realistic" else [scenario, choked]:
            rho = day.problem.rho
            short = [solve(day.with_problem(rho=r)).terms["shortfall"] / r for r in (rho, 10 * rho)]
            assert short[0] == pytest.approx(short[1], abs=1e-4)


def brute_force(scenario, points):
    """The best of a grid over each slot's feasible interval, for one charger."""
    best, shares = np.inf, np.linspace(-1, 1, points)
    for choice in itertools.product(shares, repeat=scenario.slots):
        power = np.zeros((scenario.slots, 1))
        for t, share in enumerate(choice):
            low, high = reference.intervals(scenario, power, t)
            power[t] = share * high if share > 0 else -share * low
        best = min(best, reference.cost(scenario, power))
    return best


@settings(max_examples=25)
@given(seeds, st.sampled_from([("losses",), ("losses", "taper", "export")]))
def test_lossy_optima_against_brute_force(seed, physics):
    scenario = random_scenario(seed, physics, congestion=False, most_chargers=1, most_slots=3)
    # A negative price and net load make burning energy pay.
    price = -np.abs(scenario.price) - 0.1
    export_price = None if scenario.export_price is None else price - 0.01
    scenario = scenario.replace(price=price, export_price=export_price, base_load_kw=100 * price)
    best, grid = solve(scenario), brute_force(scenario, 9)
    assert best.lower_bound <= best.cost <= grid + 1e-6 * (1 + abs(grid))
    assert reference.violation(scenario, best.power_kw) <= 1e-9


def test_a_loose_relaxation_is_tightened_and_not_called_exact():
    car = {"initial_kwh": 60, "target_kwh": 60, "departure": 2}
    car |= {"charge_efficiency": 0.8, "discharge_efficiency": 0.8}
    best = solve(small(car, kind="user_friendly", price=(-1, -1), rho=10))
    # Make room for 8 kWh by selling 6.4 at a loss, then be paid for 10.
    np.testing.assert_allclose(best.power_kw.ravel(), [-6.4, 10], atol=1e-5)
    assert best.cost == pytest.approx(-3.6) and not best.exact
    # The relaxation shares each slot: c + d = 10 with d = 0.64·c.
    assert best.lower_bound == pytest.approx(-2 * 3.6 / 1.64, abs=1e-6)
    assert best.distance == pytest.approx(best.cost - best.lower_bound)


def test_a_large_lossy_day_is_tightened():
    day = drawn(site="realistic", problem="user_friendly")
    negative = day.replace(price=-np.abs(day.price), export_price=None)
    best = solve(negative)
    room = -play_randomly(negative, size=0)[0] - best.cost
    assert 0 <= best.distance < 1e-3 * room and reference.violation(negative, best.power_kw) <= 1e-9


def test_too_large_a_solve_is_refused():
    with pytest.raises(InputError, match="too large to solve"):
        solve(small({}, chargers=100_000, price=[1] * 300))


def test_progress_goes_to_stderr(capsys):
    solve(case("valley_filling"), progress=True)
    said = capsys.readouterr()
    assert "solving with PIQP" in said.err and said.out == ""


def test_with_taper_the_default_rho_gives_up_the_energy_that_the_manual_says():
    car = {"departure": 16, "min_power_kw": 0, "max_power_kw": 22}
    car |= {"target_kwh": 59.5, "taper_start": 0.8}
    day = {"slot_minutes": 15, "price": [1] * 16, "base_load_kw": [500] * 8 + [250] * 8}
    default, firm = (small(car, rho=rho, **day) for rho in (None, 1e6))
    assert solve(default).terms["shortfall"] / default.problem.rho == pytest.approx(1.55, abs=0.01)
    assert solve(firm).terms["shortfall"] / 1e6 < 1e-6
