import ast
import csv
import io
import json
import re
import time

import gymnasium as gym
import numba
import numpy as np
import pandas as pd
import pytest

from baselines import Policy, evaluate, make_policy, solve, trajectory
from baselines.evaluation.intervals import ratio_interval
from baselines.evaluation.metrics import meter_metrics, schedule_metrics
from baselines.evaluation.play import PolicyError, timed
from tests.invented_site import write_site
from tests.scenarios import case, play, small
from v2g_gym import CarCost, InputError, SiteCost
from v2g_gym.model.costs import RESERVED

QUICK = {"chargers": 5, "slot_minutes": 120, "progress": False}


def half_power(observation):
    return np.full(5, 0.5)


def test_gap_is_the_ratio_of_sums_on_the_test_episodes():
    result = evaluate({"mine": half_power}, 12, seed=3, **QUICK)
    env, costs = gym.make("V2G-v0", chargers=5, slot_minutes=120, split="test"), []
    for seed in range(3_000_000, 3_000_012):
        policies = half_power, make_policy("uncontrolled", env)
        costs.append(
            [-play(env, p, seed=seed)[0] for p in policies] + [solve(env.unwrapped.scenario).cost]
        )
    mine, uncontrolled, best = np.sum(costs, axis=0)
    row = result["mine"]
    assert row["gap"] == pytest.approx((mine - best) / (uncontrolled - best))
    assert row["cost"] == pytest.approx(mine / 12) == pytest.approx(sum(row["terms"].values()))
    assert row["gap_low"] < row["gap"] < row["gap_high"]
    assert (result["optimal"]["gap"], result["uncontrolled"]["gap"]) == (0, 1)


def test_metrics_on_paper():
    cars = {"target_kwh": 25, "discharge_efficiency": 0.5}, {"departure": 8, "target_kwh": 40}
    scenario = small(*cars, price=(1, 2, 3, 4), export_price=0.5)
    power_kw = np.array([[10.0, 4], [-2, 0], [0, 3], [0, 0]])
    assert schedule_metrics(scenario, power_kw) == pytest.approx(
        {
            "cars": 2,
            "cars_served": 1,
            "requested_kwh": 15,
            "shortfall_kwh": 3,
            "worst_shortfall_kwh": 3,
            "starts": 3,
            "peak_load_kw": 24,
            "energy_bill": 14 - 1 + 9,
            "discharged_kwh": 2,
            "equivalent_full_cycles": (14 + 7) / 120,
        }
    )


def test_policies_may_predict_and_are_reset():
    class Model:
        resets = 0

        def reset(self):
            self.resets += 1

        def predict(self, observation, deterministic):
            return half_power(observation), None

    model = Model()
    result = evaluate({"model": model, "function": half_power}, 3, **QUICK)
    assert result["model"]["cost"] == result["function"]["cost"] and model.resets == 3


def test_recorded_days_each_come_once_before_any_comes_again(tmp_path):
    result = evaluate([], 16, site=write_site(tmp_path), slot_minutes=120, progress=False)
    days = result.trials[0].values("optimal", "day")
    assert len(set(days[:14])) == 14 and days[14:].tolist() == days[:2].tolist()
    assert "16 test episodes on 14 recorded days" in str(result)


def test_names_stay_text_in_json_and_csv():
    names = ['=HYPERLINK("x")', "-1+2", 'a,"b"\nc']
    result = evaluate(dict.fromkeys(names, half_power), 2, **QUICK)
    assert set(names) < {row["policy"] for row in json.loads(result.to_json())["results"]}
    rows = {row["policy"]: row for row in csv.DictReader(io.StringIO(result.to_csv()))}
    assert {"'" + names[0], "'" + names[1], names[2]} < set(rows)
    assert float(rows["optimal"]["flattening"]) == result["optimal"]["terms"]["flattening"]


def test_an_undefined_gap_is_null_and_explained():
    result = evaluate(["idle"], 2, scenario=small(), progress=False)
    assert json.loads(result.to_json())["results"][0]["gap"] is None
    assert "no gap to measure" in str(result)


def test_what_the_optimum_leaves_undelivered_is_explained():
    tight = evaluate([], 2, scenario=small({}, max_power_kw=2), progress=False).table(full=True)
    assert "misses 20% of the energy due" in tight and "2.0 kWh: raise max_power_kw" in tight
    assert "undelivered" not in str(evaluate([], 1, scenario=small({}), progress=False))


def test_an_inexact_optimum_is_said():
    car = {"initial_kwh": 60, "target_kwh": 60, "charge_efficiency": 0.8}
    result = evaluate(
        [], 1, scenario=small(car, kind="user_friendly", price=[-1] * 4), progress=False
    )
    assert (
        "not proven exact" in str(result)
        and result.to_dict()["runs"][0]["optimum_distance_gap"] > 0
    )


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        ({"a": lambda _: np.zeros(2)}, "policy 'a', slot 0.*shape"),
        ({"a": lambda _: np.full(5, np.nan)}, "policy 'a', slot 0.*finite"),
        ({"a": 3}, "must be a function"),
        ({"uncontrolled": half_power}, "is taken"),
        (["mcp"], "did you mean 'mpc'"),
        (half_power, "given by name"),
        (
            {"a": make_policy("idle", gym.make("V2G-v0", scenario=case("valley_filling")))},
            "chargers=1",
        ),
    ],
)
def test_a_bad_policy_is_named(policies, message):
    with pytest.raises(InputError, match=message):
        evaluate(policies, 1, **QUICK)


def test_the_meter_on_paper():
    scenario = small({}, price=(1, 2, 3, 4), export_price=0.5, base_load_kw=[-6, -2, 1, 5])
    total_kw = np.array([2.0, 5, 3, 0])
    assert meter_metrics(scenario, total_kw)["emissions_kg"] is None
    tariff = {"demand_charge": 10, "previous_peak_kw": 3, "carbon_kg_per_kwh": [9, 1, 1, 2]}
    assert meter_metrics(scenario.replace(pv_generation_kw=[7, 3, 0, 0], **tariff), total_kw) == {
        "meter_bill": -4 * 0.5 + 3 * 2 + 4 * 3 + 5 * 4 + 10 * (5 - 3),
        "pv_kwh": 10,
        "pv_used_kwh": 10 - 4,
        "emissions_kg": 3 + 4 + 5 * 2,
    }


def test_a_battery_is_no_car():
    battery = {"stationary": True, "target_kwh": 20}
    power_kw = np.array([[5.0, 8], [5, -9], [0, 0], [0, 0]])
    alone = schedule_metrics(small({}), power_kw[:, :1])
    assert schedule_metrics(small({}, battery), power_kw) == alone | {"peak_load_kw": 23}


def test_listed_scenarios_each_come_once_before_any_comes_again():
    listed = [small({"target_kwh": kwh}, rho=rho) for kwh, rho in ((25, 7), (26, 9), (27, 7))]
    for episodes, expected in ((None, [35, 54, 49]), (4, [35, 54, 49, 35])):
        table = evaluate(["idle"], episodes, scenarios=listed, progress=False).episodes()
        assert table[table.policy == "idle"].shortfall.tolist() == expected


def test_episodes_and_compare_agree_with_the_summary():
    result = evaluate({"mine": half_power, "steady": "steady_rate"}, 6, **QUICK)
    table = result.episodes()
    regrets = table.groupby("policy").regret.sum()
    assert len(table) == 4 * 6
    assert regrets["mine"] / regrets["uncontrolled"] == pytest.approx(result["mine"]["gap"])
    difference, low, high = result.compare("mine", "steady")
    assert low < difference == pytest.approx(result["mine"]["gap"] - result["steady"]["gap"])
    assert difference < high and result.compare("mine", "mine") == (0, 0, 0)
    assert result.compare("steady", "mine") == pytest.approx((-difference, -high, -low))


def test_the_advice_on_joined_evaluations_can_be_followed():
    a, b = (evaluate(["idle"], 1, seed=seed, **QUICK) for seed in (0, 1))
    other = evaluate(["idle"], 1, problem="user_friendly", **QUICK)
    for joined, key in ((a + b, "[1, 'idle']"), (a + other, "['user_friendly', 'idle']")):
        with pytest.raises(KeyError, match=re.escape(key)):
            joined["idle"]
        assert joined[tuple(ast.literal_eval(key))] is joined.trials[1].rows[-1]
    with pytest.raises(InputError, match="problem=0 or problem=1"):
        (a + b).compare("idle", "optimal")


def test_a_trajectory_is_the_episode_slot_by_slot():
    env = gym.make("V2G-v0", chargers=5, slot_minutes=120, split="test")
    total, power_kw, _, _ = play(env, half_power, seed=4)
    table = trajectory(half_power, seed=4, chargers=5, slot_minutes=120)
    assert table.attrs["cost"] == pytest.approx(-total)
    np.testing.assert_array_equal(table.pivot(index="slot", columns="charger").power_kw, power_kw)
    gained_kwh = 2 * table.groupby("session").power_kw.sum()
    initial_kwh = env.unwrapped.scenario.rows["initial_kwh"]
    np.testing.assert_allclose(table.groupby("session").energy_kwh.last(), initial_kwh + gained_kwh)
    assert table.energy_kwh.isna().equals(~table.plugged) and not table.plugged.all()


def test_intervals_cover_skewed_regrets():
    """One day in twenty holds two thirds of the regret, as with a good policy."""
    rng, covered = np.random.default_rng(0), 0
    truth = 0.02 + 0.05 * 0.5 * np.exp(0.5)
    for _ in range(100):
        room = rng.gamma(9, 1 / 9, 100)
        regrets = 0.02 * room + (rng.random(100) < 0.05) * 0.5 * rng.lognormal(size=100)
        low, high = ratio_interval(regrets, room)
        covered += low <= truth <= high
    assert covered >= 88


def test_recorded_days_are_resampled_by_week_and_few_are_marked_rough(tmp_path):
    site = write_site(tmp_path, days=112)
    result = evaluate(["idle"], 28, site=site, slot_minutes=360, progress=False)
    weeks = pd.to_datetime(result.episodes().day[:28]).dt.isocalendar().week
    assert len(set(zip(weeks, result.trials[0].units, strict=True))) == weeks.nunique() == 4
    assert result["idle"]["gap_rough"] and "rough interval: it rests on only 4" in str(result)


class Scaled:
    """Half power for as many observations as it is given."""

    batched, calls = True, 0

    def __call__(self, observations):
        self.calls += 1
        return 0.5 * np.ones((len(observations), 5))


def test_a_batched_policy_plays_the_same_episodes_at_once():
    policy = Scaled()
    table = evaluate({"batched": policy, "single": half_power}, 7, **QUICK).episodes()
    costs = table.pivot(index="episode", columns="policy").cost
    assert costs.batched.equals(costs.single) and policy.calls == 12


def test_each_result_says_how_it_was_played():
    result = evaluate(["idle"], 1, guard=True, forecast_slots=3, **QUICK)
    played = {row["policy"]: row["played"] for row in json.loads(result.to_json())["results"]}
    assert played["idle"] == played["uncontrolled"] | {"guard": True}
    assert played["idle"]["forecast_slots"] == 3 and played["optimal"] is None
    rows = {row["policy"]: row for row in csv.DictReader(io.StringIO(result.to_csv()))}
    assert (rows["idle"]["guard"], rows["uncontrolled"]["guard"]) == ("True", "False")
    assert re.search("idle: played on V2G-v0, guard on.*forecast: 3 slots", str(result))
    assert result.episodes().set_index("policy").guard["idle"] is True


def test_requests_are_measured_before_they_are_corrected():
    """Two cars of 10 kW ask for it all, under 12 kW; one leaves after two of the four slots."""
    scenario = small({"departure": 2, "target_kwh": 40}, {"capacity_kwh": 50}, max_power_kw=12)
    row = evaluate({"greedy": lambda _: [1, 1]}, 1, scenario=scenario, progress=False)["greedy"]
    # In the last slot the second car has room for 8 kWh, which breaks no shared limit.
    assert row["corrected_kwh"] == pytest.approx(8 + 8 + 0 + 2)
    assert (row["violation_share"], row["limit_excess_kw"]) == (0.5, 0)
    assert (row["violation_kwh"], row["worst_violation_kw"]) == pytest.approx((16, 8))
    assert (row["worst_shortfall_kwh"], row["starts"]) == pytest.approx((8, 2))


@pytest.mark.parametrize(
    "limit",
    [
        {"min_power_kw": [0, 0, 0, 5]},
        {"feeders": [{"chargers": [0], "min_power_kw": [0, 0, 0, 5]}]},
    ],
)
def test_a_policy_that_misses_a_limit_is_not_comparable(limit):
    """The last slot is dear and demands 5 kW, which a full battery cannot take."""
    scenario = small({"capacity_kwh": 30}, kind="user_friendly", price=(1, 2, 3, 9), **limit)
    result = evaluate(
        {"full": "uncontrolled", "keeps": lambda _: [1 / 6]}, 1, scenario=scenario, progress=False
    )
    assert result["keeps"]["gap_comparable"] and not result["full"]["gap_comparable"]
    assert "! full missed a limit by up to 5 kW, so its gap is not comparable" in str(result)
    assert "is optimal here" not in str(result)
    assert [row["policy"] for row in result.results][:2] == ["optimal", "keeps"]


class Broken(Policy):
    def power_kw(self, view):
        return 1 / 0


@pytest.mark.parametrize("policy", [lambda observation: 1 / 0, Broken])
def test_an_exception_names_the_policy_and_the_shape(policy):
    with pytest.raises(
        PolicyError, match=r"'a', given .* shape \(125,\), raised ZeroDiv"
    ) as caught:
        evaluate({"a": policy}, 1, **QUICK)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_compiling_is_not_timed():
    began = time.perf_counter()
    result, seconds = timed(numba.njit(lambda x: x + 1), 1)
    assert result == 2 and seconds < 0.5 * (time.perf_counter() - began)


def test_own_terms_are_scored_by_name():
    costs = [
        CarCost("effort", lambda car, ops: car.hours * ops.square(car.power_kw)),
        SiteCost("rent", lambda site, ops: 2 * site.hours),
    ]
    keywords = {"scenario": small({}), "costs": costs}
    result = evaluate({"mine": lambda _: [0.5]}, 1, progress=False, **keywords)
    assert result["mine"]["terms"] == pytest.approx(
        {"flattening": 900, "degradation": 0, "shortfall": 0, "effort": 100, "rent": 8}
    )
    assert result["optimal"]["terms"]["effort"] == pytest.approx(25)
    assert "effort" in result.table(full=True)
    assert trajectory(lambda _: [0.5], **keywords).attrs["cost"] == pytest.approx(1008)


def test_no_term_can_hide_a_column():
    result = evaluate([], 1, bound=True, **QUICK)
    for name in {*result.to_csv().split()[0].split(","), *result.episodes()} - RESERVED:
        with pytest.raises(InputError, match="rename it"):
            CarCost(name, abs)


def test_a_trajectory_gives_amperes_and_the_tightest_grid_limit():
    grid = [{"name": n, "weights": w, "max": 9.2} for n, w in (("a", [1, 0]), ("b", [0, 1]))]
    scenario = small({"phases": 1}, {"phases": 3, "arrival": 2}, grid=grid)
    table = trajectory(lambda _: [0.23, 0.69], scenario=scenario)
    assert table.current_a.tolist() == pytest.approx([10, 0, 10, 0, 10, 10, 10, 10])
    assert table.grid_limit[::2].tolist() == ["a", "a", "b", "b"]
    assert table.grid_load_share[::2].tolist() == pytest.approx([0.25, 0.25, 0.75, 0.75])


def test_the_bound_splits_the_gap(tmp_path):
    keywords = QUICK | {"site": "workplace", "stated_departure": 0.5, "checkpoint": tmp_path / "c"}
    evaluate(["steady_rate"], 6, **keywords)  # these records lack the bound
    result = evaluate(["steady_rate"], 6, bound=True, **keywords)
    row, regrets = result["steady_rate"], result.episodes().groupby("policy")
    share = regrets.avoidable_regret.sum() / regrets.regret.sum()["uncontrolled"]
    assert row["avoidable_gap"] == pytest.approx(share["steady_rate"])
    assert 0 < row["unavoidable_gap"] == pytest.approx(1 - share["uncontrolled"])
    assert row["avoidable_gap_low"] < row["avoidable_gap"] < row["avoidable_gap_high"]
    assert result["optimal"]["avoidable_gap"] is None and "unknown arrivals" in str(result)
    assert evaluate(["steady_rate"], 6, bound=True, **keywords).results == result.results
    reliable = evaluate(["steady_rate"], 2, bound=True, **QUICK)["steady_rate"]
    assert reliable["unavoidable_gap"] == 0
    assert reliable["avoidable_gap"] == pytest.approx(reliable["gap"], abs=1e-6)
