import csv
import io
import json

import gymnasium as gym
import numpy as np
import pytest

from baselines import evaluate, make_policy, solve
from baselines.evaluation.metrics import schedule_metrics
from tests.invented_site import write_site
from tests.scenarios import case, play, small
from v2g_gym import InputError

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


class Counting:
    """Gives up in the fourth episode it sees while `fragile`."""

    episodes, fragile = 0, False

    def reset(self):
        Counting.episodes += 1
        if Counting.fragile and Counting.episodes == 4:
            raise KeyboardInterrupt

    def __call__(self, observation):
        return half_power(observation)


def test_an_interrupted_evaluation_resumes(tmp_path, monkeypatch):
    path = tmp_path / "done.jsonl"
    monkeypatch.setattr(Counting, "fragile", True)
    with pytest.raises(KeyboardInterrupt):
        evaluate({"mine": Counting()}, 5, checkpoint=path, **QUICK)
    path.write_text(path.read_text() + '\n["cut sho')
    resumed = evaluate({"mine": Counting()}, 5, checkpoint=path, **QUICK)
    assert Counting.episodes == 4 + 2
    assert resumed["mine"]["gap"] == evaluate({"mine": half_power}, 5, **QUICK)["mine"]["gap"]
    # Neither another policy of the same name nor another objective is mistaken for it.
    assert evaluate({"mine": "idle"}, 5, checkpoint=path, **QUICK)["mine"]["served_share"] < 0.5
    evaluate({"mine": Counting()}, 5, checkpoint=path, rho=7, **QUICK)
    assert Counting.episodes == 6 + 5


def test_a_foreign_file_is_not_used_as_a_checkpoint(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(InputError, match="not an evaluation checkpoint"):
        evaluate([], 1, checkpoint=tmp_path / "thesis.tex", **QUICK)
    assert (tmp_path / "thesis.tex").read_text() == "mine"
