"""The examples on hidden prices and on frequency reserve run, with small budgets."""

import runpy
import sys
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name, monkeypatch, budget):
    monkeypatch.setattr(sys, "argv", [name, budget])
    return runpy.run_path(str(EXAMPLES / name), run_name="__main__")["result"]


def test_planning_for_reserve_pays(monkeypatch):
    result = run("depot_sells_reserve.py", monkeypatch, "2")
    plans, ignores = result["plans for reserve"], result["ignores reserve"]
    assert plans["terms"]["frequency_reserve"] < ignores["terms"]["frequency_reserve"] < 0
    assert plans["gap"] < ignores["gap"] / 2


def test_a_regression_beats_yesterdays_prices(monkeypatch):
    result = run("home_on_past_prices.py", monkeypatch, "10")
    assert result["MPC, regression"]["gap"] < result["MPC, yesterday"]["gap"] / 2
    assert result["PPO"]["setup_checked"] and result["PPO"]["shortfall_kwh"] < 0.01
