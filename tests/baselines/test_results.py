"""What the results say, and how they are printed."""

import json

import numpy as np
import pytest

from baselines import Policy, benchmark, evaluate
from baselines.evaluation import declare
from baselines.evaluation.intervals import ratio_interval
from baselines.evaluation.metrics import meter_metrics, schedule_metrics
from tests.scenarios import small
from v2g_gym import InputError

QUICK = {"chargers": 3, "slot_minutes": 180, "progress": False}


def constant(level, chargers=3):
    return lambda observation: np.full(chargers, level)


def test_the_short_table_ends_with_the_best_policy_and_its_saving():
    result = evaluate({"x" * 150: "idle", "steady": "steady_rate"}, 40, **QUICK)
    lines = str(result).splitlines()
    assert max(map(len, lines)) <= 100 and "x" * 50 in lines
    assert lines[1].split("  ")[-1] == "mean daily peak"
    saving = result["uncontrolled"]["cost"] - result["steady"]["cost"]
    assert lines[-2].startswith(
        f"The best policy is steady. It saves {saving:,.2f} in cost per day"
    )
    full = result.table(full=True)
    assert all(word in full and word not in str(result) for word in ("degradation", "played on"))


def test_the_last_sentence_claims_no_more_than_was_shown():
    def ending(policies, **keywords):
        return " ".join(str(evaluate(policies, 5, **QUICK | keywords)).split())

    assert "Uncontrolled charging is the best policy here" in ending(["idle"])
    assert "a, but not clearly better than b" in ending(dict.fromkeys("ab", "steady_rate"))
    week = ending(["steady_rate"], slots=56)
    assert "mean episode peak" in week and "per episode" in week and "daily" not in week


def test_seeds_share_a_row_and_widen_its_interval():
    seeds = [constant(level) for level in (0.2, 0.3, 0.5)]
    result = evaluate({"m": seeds, "twins": [seeds[0]] * 2, "one": seeds[0]}, 6, **QUICK)
    alone = evaluate(dict(zip("abc", seeds, strict=True)), 6, **QUICK)
    row, gaps = result["m"], [alone[name]["gap"] for name in "abc"]
    assert {r["policy"] for r in result.results} == {"m", "twins", "one", "optimal", "uncontrolled"}
    assert (row["seeds"], row["episodes"], result["m #2"]["gap"]) == (3, 6, gaps[1])
    for key in ("gap", "cost", "shortfall_kwh", "served_share", "peak_load_kw"):
        assert row[key] == pytest.approx(np.mean([alone[name][key] for name in "abc"]))
    by_seeds = 4.303 * np.std(gaps, ddof=1) / 3**0.5
    trial = result.trials[0]
    _, high = ratio_interval(trial.regrets("m").mean(axis=0), trial.regrets("uncontrolled"))
    assert row["gap_high"] - row["gap"] == pytest.approx(
        np.hypot(high - row["gap"], by_seeds), 1e-3
    )
    assert result["twins"]["gap_high"] == pytest.approx(result["one"]["gap_high"])
    difference, low, high = result.compare("m", "one")
    assert difference == pytest.approx(row["gap"] - gaps[0]) and high - low > 2 * by_seeds
    assert "m is the mean of 3 seeds" in str(result) and "m #3" in set(result.episodes().policy)


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        ({"m": []}, "empty list"),
        ({"m": ["idle"], "m #1": "idle"}, "taken by a seed"),
        ({"optimal": ["idle"]}, "reference policy"),
        ({"m": "runs/ppo"}, "load_policy"),
    ],
)
def test_bad_seeds_are_refused(policies, message):
    with pytest.raises(InputError, match=message):
        evaluate(policies, 1, **QUICK)


def test_functions_of_different_views_play_in_one_call():
    policies = {"site": declare(constant(0, 1), control="site"), "plain": constant(0.3)}
    result = evaluate(policies, 2, **QUICK)
    alone = evaluate({"site": constant(0, 1)}, 2, control="site", **QUICK)
    assert result["site"]["cost"] == alone["site"]["cost"]
    assert result["plain"]["played"]["view"] == "V2G-v0"
    with pytest.raises(InputError, match="did you mean 'guard'"):
        declare("idle", gaurd=True)


def test_the_benchmark_takes_a_model_for_each_task():
    low, high = constant(0.2, 1), constant(0.5, 1)
    by_task = {"home": low, "home/bill": [high, high], "depot": None}
    tasks = ["home/bill", "home/user_friendly", "public/bill"]
    how = {"episodes": 2, "progress": False}
    scores = benchmark({"each": by_task, "low": low, "high": high}, tasks=tasks, **how)
    assert scores["home/bill", "each"]["gap"] == scores["home/bill", "high"]["gap"]
    assert scores["home/user_friendly", "each"]["gap"] == scores["home/user_friendly", "low"]["gap"]
    assert scores.misfits["each"] == {"public/bill": "no policy was given for it"}
    assert r"home/user\_friendly & 2 &" in scores.to_latex()
    for wrong, message in (
        ({"home": low, "bill": high}, "both 'home' and 'bill'"),
        ({"home/bil": low}, "did you mean"),
        ({"home/bill": constant(0, 7)}, "fits none"),
    ):
        with pytest.raises(InputError, match=message):
            benchmark({"each": wrong}, tasks="home/bill", **how)


def test_names_stay_text_in_latex():
    name = "[a_b] & 5% $x^2$ {\\input} #~<|>\n*"
    latex = evaluate({name: "idle"}, 2, **QUICK).to_latex()
    assert (
        r"{[}a\_b] \& 5\% \$x\textasciicircum{}2\$ \{\textbackslash{}input\} "
        r"\#\textasciitilde{}\textless{}\textbar{}\textgreater{} {*} & "
    ) in latex
    rows = [line for line in latex.splitlines() if line.endswith(r"\\")]
    assert [line.count(" & ") for line in rows] == [6] * 4 and "{lrrrrrr}" in latex


def test_days_without_cars_do_not_narrow_an_interval():
    days = [small({"target_kwh": kwh}, base_load_kw=[9, 0, 5, 1]) for kwh in (25, 28, 33)]
    empty = [days[0].replace(sessions=[])] * 40
    one, three, padded = (
        evaluate(["steady_rate"], scenarios=listed, progress=False)
        for listed in (days[:1] + empty[:4], days, days + empty)
    )
    assert one["steady_rate"]["gap_low"] is None and "needs two different" in str(one)
    for key in ("gap_low", "gap_high", "gap_rough"):
        assert padded["steady_rate"][key] == pytest.approx(three["steady_rate"][key])
    assert json.loads(padded.to_json())["runs"][0]["independent_units"] == 3


DRIVERS = {"site": "home", "slot_minutes": 60, "bound": True, "progress": False}


def test_the_bound_is_kept_where_the_sample_puts_it_below_the_optimum():
    task, name = "tight_drivers/user_friendly", "least_laxity_first"
    scores = benchmark([name], suite=2, tasks=task, episodes=2, progress=False)
    trial = scores.evaluation.trials[0]
    assert scores.regrets[task]["uncontrolled"].sum() > trial.regrets("uncontrolled").sum()
    assert scores.regrets[task][name][0] == pytest.approx(trial.values(name, "avoidable_regret"))
    assert task in scores.published
    assert scores.evaluation[name]["unavoidable_gap_high"] > 0


def test_a_checkpoint_is_not_reused_for_other_drivers(tmp_path):
    def avoidable(error_hours, **more):
        result = evaluate(
            {"m": constant(0.11, 1)}, 8, stated_departure=error_hours, **DRIVERS | more
        )
        return result.episodes().avoidable_regret.dropna().tolist()

    avoidable(0.25, checkpoint=tmp_path / "c")
    assert avoidable(0.75, checkpoint=tmp_path / "c") == avoidable(0.75)


def test_the_meter_counts_quarter_hours():
    known = {"pv_generation_kw": [8, 4, 0, 0], "carbon_kg_per_kwh": 2, "demand_charge": 10}
    scenario = small({}, price=(1, 2, 3, 4), export_price=0.5, base_load_kw=[-6, -2, 1, 5], **known)
    assert meter_metrics(scenario.replace(slot_minutes=15), np.array([2.0, 6, 3, 3])) == {
        "meter_bill": -1 * 0.5 + 1 * 2 + 1 * 3 + 2 * 4 + 10 * 8,
        "pv_kwh": 3,
        "pv_used_kwh": 2,
        "emissions_kg": 8,
    }


@pytest.mark.parametrize(
    ("step_kw", "short_kwh", "served"), [(2, 0.39, 1), (2, 0.4, 0), (0, 0.1, 0)]
)
def test_a_car_that_lacks_less_than_a_step_is_served(step_kw, short_kwh, served):
    """One step gives 2 kW × 0.25 h × 0.8 = 0.4 kWh."""
    car = {"target_kwh": 20 + short_kwh, "step_kw": step_kw, "charge_efficiency": 0.8}
    metrics = schedule_metrics(small(car).replace(slot_minutes=15), np.zeros((4, 1)))
    assert (metrics["cars_served"], metrics["shortfall_kwh"]) == (served, pytest.approx(short_kwh))


@pytest.mark.parametrize(
    "other",
    [{"known": {"price": {"ahead_hours": 0}}}, {"past_slots": 2}, {"stated_departure": "hidden"}],
)
def test_a_checkpoint_is_not_reused_when_the_policy_knows_other_things(tmp_path, caplog, other):
    for keywords in ({}, other, other):
        evaluate({"m": constant(0.3)}, 2, checkpoint=tmp_path / "c", **QUICK | keywords)
    assert caplog.text.count("already done") == 1


def test_a_policy_class_sees_the_problem_of_each_listed_scenario():
    seen = set()

    class Watching(Policy):
        def power_kw(self, view):
            seen.add(self.layout.playing.rho)
            return 0 * view.max_power_kw

    evaluate({"m": Watching}, scenarios=[small({}, rho=7), small({}, rho=9)], progress=False)
    assert seen == {7, 9}
