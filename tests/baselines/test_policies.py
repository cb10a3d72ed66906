import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from baselines import MPC, POLICIES, evaluate, make_policy, mpc, solve
from baselines.arrivals import Expectations
from baselines.catalog import LEARNING
from baselines.optimum.structured import interior
from baselines.rules import RULES
from tests import reference
from tests.scenarios import (
    EXPECTED,
    any_scenarios,
    case,
    play,
    random_scenario,
    seeds,
    small,
    with_extras,
    with_options,
)
from v2g_gym import CarCost, SiteCost

SERVING = [name for name in RULES if name != "idle"] + ["mpc"]
FOR_ANY_SCENARIO = [name for name in POLICIES if name not in LEARNING]


def run(name, scenario, **keywords):
    env = gym.make("V2G-v0", scenario=scenario, **keywords)
    return play(env, make_policy(name, env), seed=0)


@settings(max_examples=25)
@given(
    seeds,
    st.sampled_from([(), ("losses", "taper", "export", "forecast")]),
    st.sampled_from([1, 0.6]),
)
def test_reachable_targets_are_served_without_congestion(seed, physics, share):
    scenario = random_scenario(seed, physics, congestion=False).with_problem(rho=1e5)
    env = gym.make("V2G-v0", scenario=scenario)
    flat_out, table = play(env, lambda _: np.ones(scenario.chargers))[1], scenario.to_dict()
    sessions = []
    for session, car in zip(scenario.sessions, table["sessions"], strict=True):
        most_kwh = reference.energies(table, car, flat_out)[-1] - session.initial_kwh
        target_kwh = min(session.target_kwh, session.initial_kwh + share * most_kwh)
        sessions.append(dataclasses.replace(session, target_kwh=target_kwh))
    for name in SERVING:
        infos = run(name, scenario.replace(sessions=sessions), forecast_slots=3)[2]
        assert sum(info["shortfall"] for info in infos) / 1e5 < 1e-3, name


def check_none_beats_the_optimum(scenario):
    best = solve(scenario)
    for name in FOR_ANY_SCENARIO:
        assert -run(name, scenario)[0] >= best.lower_bound - 1e-9 * (1 + abs(best.cost)), name


@settings(max_examples=25)
@given(any_scenarios)
def test_no_policy_beats_the_optimum(scenario):
    check_none_beats_the_optimum(scenario)


@pytest.mark.parametrize("name", EXPECTED)
def test_no_policy_beats_the_optimum_on_the_cases(name):
    check_none_beats_the_optimum(case(name))


@pytest.mark.parametrize("units", ["fraction", "kw"])
@pytest.mark.parametrize(
    ("name", "power_kw"),
    [
        ("uncontrolled", [10, 4, 0, 0]),
        ("as_late_as_possible", [0, 0, 4, 10]),
        ("steady_rate", [3.5] * 4),
        ("cheapest_slots_first", [0, 4, 10, 0]),
        ("valley_filling", [0, 9.5, 4.5, 0]),
        ("idle", [0] * 4),
    ],
)
def test_one_car_on_paper(name, power_kw, units):
    scenario = small({"target_kwh": 34}, price=(3, 2, 1, 2), base_load_kw=[30, 15, 20, 25])
    np.testing.assert_allclose(
        run(name, scenario, action_units=units)[1].ravel(), power_kw, atol=1e-4
    )


def test_who_goes_first_under_a_limit():
    cars = {"departure": 3, "target_kwh": 30}, {"departure": 4, "target_kwh": 55}
    for scenario in (
        small(*cars, max_power_kw=12),
        small(*cars, feeders=[{"chargers": [0, 1], "max_power_kw": 12}]),
    ):
        for name, first_kw in (
            ("earliest_deadline_first", [10, 2]),
            ("least_laxity_first", [2, 10]),
        ):
            np.testing.assert_allclose(run(name, scenario)[1][0], first_kw, atol=1e-4)
    turns = run("round_robin", small({"target_kwh": 60}, {"target_kwh": 60}, max_power_kw=10))[1]
    np.testing.assert_allclose(turns[:, 0], [0, 10, 0, 10], atol=1e-4)


@settings(max_examples=90)
@given(seeds, st.sampled_from([(), ("taper", "feeders", "export")]), st.booleans())
def test_mpc_is_optimal_when_no_car_is_still_to_come(seed, physics, bill):
    scenario = with_extras(random_scenario(seed, physics), seed, bill)
    scenario = scenario.replace(sessions=[s for s in scenario.sessions if s.arrival == 0])
    assert -run("mpc", scenario)[0] == pytest.approx(solve(scenario).cost, rel=1e-5, abs=0.1)


@pytest.mark.parametrize("priority", ["running", "departure"])
def test_mpc_remembers_how_long_a_car_has_stayed(priority):
    waiting = {"departure": 9, "priority_weight": 1, "battery_weight": 9, "target_kwh": 60}
    # Cars without power only make it plan again, which must change nothing.
    visitors = [{"arrival": t, "max_power_kw": 0, "min_power_kw": 0} for t in (1, 2, 3)]
    scenario = small(waiting, *visitors, kind="user_friendly", price=(1, 3, 2, 1, 2), rho=0.1)
    scenario = scenario.with_problem(priority=priority)
    np.testing.assert_allclose(run("mpc", scenario)[1], solve(scenario).power_kw, atol=1e-3)


@pytest.mark.parametrize("name", FOR_ANY_SCENARIO)
def test_a_replayed_scenario_is_played_for_its_own_problem(name):
    own = small({"target_kwh": 34}, price=(3, 2, 1, 2), base_load_kw=[0, 15, 20, 25])
    for other in (own.with_problem("user_friendly"), own.with_problem(rho=15)):
        env = gym.make("V2G-v0", scenario=own)
        replayed = play(env, make_policy(name, env), seed=0, options={"scenario": other})[0]
        assert replayed == pytest.approx(run(name, other)[0])
        assert name != "mpc" or -replayed == pytest.approx(solve(other).cost, rel=1e-6)


def test_mpc_uses_the_room_under_a_peak_that_is_still_to_come():
    tariff = {"price": (1, 2, 2), "base_load_kw": [0, 0, 10], "demand_charge": 5}
    scenario = small({"departure": 2}, kind="bill", **tariff)
    np.testing.assert_allclose(run("mpc", scenario)[1].ravel(), [10, 0, 0], atol=1e-4)


@pytest.mark.parametrize("stationary", [True, False])
def test_the_site_s_battery_is_not_expected_to_leave_early(stationary):
    unit = {"target_kwh": 20, "stationary": stationary}
    env = gym.make("V2G-v0", scenario=small(unit, kind="bill", price=(4, 3, 2, 1)))
    leaving_early = Expectations(groups={}, early_counts=np.ones((25, 4)))
    power_kw = play(env, MPC(env.unwrapped.layout, leaving_early), seed=0)[1].ravel()
    np.testing.assert_allclose(power_kw, [-10, -5, 5, 10] if stationary else 0, atol=1e-4)


def test_mpc_plans_alike_on_either_solver_and_falls_back_to_cvxpy(monkeypatch):
    env = gym.make("V2G-v0", site="realistic", chargers=6, slot_minutes=120)

    def total(solver):
        policy = make_policy("mpc_expected", env)
        policy.solver = solver
        returned = play(env, policy, seed=1)[0]
        assert policy.failures == 0
        return returned

    reference_total = total("cvxpy")
    assert total("structured") == pytest.approx(reference_total, rel=1e-5)
    monkeypatch.setattr(interior, "MAX_ITERATIONS", 1)
    assert total("auto") == reference_total


def test_mpc_plans_within_reach_of_limits_that_exclude_zero():
    scenario = small({}, {"arrival": 2, "max_power_kw": 20}, min_power_kw=[0, 0, 15, 0])
    assert max(info["limit_excess_kw"] for info in run("mpc", scenario)[2]) < 1e-6


def test_a_batch_of_observations_gets_each_one_s_action():
    envs = gym.make_vec("V2G-v0", 3, site="realistic", problem="bill")
    observations = envs.reset(seed=0)[0]
    for _ in range(40):
        observations = envs.step(np.zeros((3, 25)))[0]
    for name in RULES:
        policy = make_policy(name, envs)
        np.testing.assert_allclose(policy(observations), [policy(row) for row in observations])


def test_mpc_plans_once_for_each_arrival(monkeypatch):
    solves, real = [], mpc.optimise
    monkeypatch.setattr(mpc, "optimise", lambda *given: solves.append(1) or real(*given))
    scenario = case("workplace_user_friendly")
    run("mpc", scenario)
    assert len(solves) == len(set(scenario.rows["arrival"]))


def test_a_failed_solve_falls_back_and_is_counted(monkeypatch):
    monkeypatch.setattr(mpc, "optimise", lambda cars, solver: None)
    result = evaluate(["mpc"], 2, scenario=case("valley_filling"), progress=False)
    assert result["mpc"]["solver_failures"] == 8 and result["mpc"]["served_share"] == 1
    assert "mpc fell back to a safe action 8 times" in str(result)


def test_expecting_arrivals_and_early_departures_helps():
    quick = {"episodes": 4, "slot_minutes": 60, "progress": False}
    for site in ("residential", "realistic"):
        result = evaluate(["mpc", "mpc_expected"], site=site, **quick)
        assert result["mpc_expected"]["gap"] < 0.7 * result["mpc"]["gap"]
        assert result["mpc_expected"]["solver_failures"] == 0


@settings(max_examples=12)
@given(seeds, st.sampled_from(["grid", "export_cap", "costs"]))
def test_mpc_is_optimal_with_each_option(seed, option):
    scenario = with_options(random_scenario(seed), seed, [option])
    scenario = scenario.replace(sessions=[s for s in scenario.sessions if s.arrival == 0])
    assert -run("mpc", scenario)[0] == pytest.approx(solve(scenario).cost, rel=1e-4, abs=0.1)


def test_a_term_reads_in_a_plan_what_it_reads_in_the_env():
    def habit(car, ops):
        usual_kw = car.arrival + car.departure / 4 + car.charger - car.initial_kwh / 10
        return ops.square(car.power_kw - usual_kw) + ops.square(car.energy_kwh - car.due_kwh) / 50

    costs = [
        CarCost("habit", habit),
        SiteCost("late", lambda site, ops: 4 * (site.hour >= 23) * ops.pos(site.chargers_kw)),
    ]
    # Cars without power only make it plan again, which must change nothing.
    visitors = [{"arrival": t, "max_power_kw": 0, "min_power_kw": 0} for t in (2, 3)]
    cars = *visitors, {"arrival": 1, "departure": 7}
    scenario = small(*cars, kind="user_friendly", price=[1] * 5, start="2024-01-01T20:00")
    scenario = scenario.replace(costs=costs)
    np.testing.assert_allclose(run("mpc", scenario)[1], solve(scenario).power_kw, atol=1e-3)


@pytest.mark.parametrize("name", LEARNING)
def test_expected_cars_and_early_departures_pay_a_term_as_they_pay_the_problem_s_own(
    name, tmp_path
):
    def same_again(car, ops):
        per_kw2 = car.hours * car.degradation * np.ones(4)[car.charger]
        return per_kw2 * ops.square(car.power_kw) + car.rho * car.shortfall_kwh

    schedules = []
    for factor, costs in ((2, []), (1, [CarCost("again", same_again)])):
        site = tmp_path / f"{factor}.toml"
        site.write_text(f'figures = "workplace"\nchargers = 4\n[vehicles]\ndegradation = {factor}')
        keywords = {"slot_minutes": 120, "stated_departure": 2, "rho": 100 * factor}
        keywords["max_power_kw"] = np.inf  # the hedge against a crowded limit knows only rho
        env = gym.make("V2G-v0", site=site, costs=costs, **keywords)
        schedules.append(play(env, make_policy(name, env), seed=2)[1])
    assert schedules[0].max() > 1
    np.testing.assert_allclose(*schedules, atol=0.02)


@pytest.mark.parametrize("name", ["mpc", *LEARNING])
@pytest.mark.parametrize(
    "option",
    [
        {"max_phase_current_a": 12},
        {"max_export_kw": 0, "pv_kwp": 20, "problem": "user_friendly"},
        {"min_current_a": 6, "current_step_a": 1, "phases": 3},
    ],
    ids=["grid", "export_cap", "steps"],
)
def test_the_env_has_nothing_to_correct_in_a_plan(name, option):
    keywords = {"chargers": 5, "slot_minutes": 120, "stated_departure": 1}
    env = gym.make("V2G-v0", site="workplace", **keywords, **option)
    policy = make_policy(name, env)
    _, power_kw, infos = play(env, policy, seed=2)[:3]
    assert policy.failures == 0 and power_kw.max() > 1
    np.testing.assert_allclose([info["requested_kw"] for info in infos], power_kw, atol=1e-3)


@pytest.mark.parametrize("series", ["price", "event"])
def test_mpc_plans_again_when_a_value_becomes_known(series):
    """Slot 2 looks cheapest until, one slot before, it turns out to be the most costly."""
    term = CarCost("event", lambda car, ops: car.series["event"] * car.power_kw)
    truth, forecast = {"price": [1] * 4, "event": [0] * 4}, [4, 3, 1, 2]
    truth[series] = [4, 3, 4, 2]
    fields = {"price": truth["price"], "series": {"event": truth["event"]}, "costs": [term]}
    scenario = small({"min_power_kw": 0}, kind="bill", **fields)
    known = {series: {"ahead_hours": 1, "forecast": forecast}}
    power_kw = run("mpc", scenario, known=known)[1].ravel()
    np.testing.assert_allclose(power_kw, [0, 0, 0, 10], atol=1e-3)
