"""What a policy knows: rules for each series, the past, and that nothing else leaks."""

import copy
import json
import math
import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from baselines import POLICIES, evaluate, make_policy, solve
from tests.scenarios import PHYSICS, play, random_scenario, seeds, small, with_extras, with_options
from v2g_gym import InputError, Scenario, SiteCost
from v2g_gym.env import V2GEnv
from v2g_gym.model.series import BUILT_IN_SERIES
from v2g_gym.sites import load_site

# Slots of six hours, from a Monday at midnight. Yesterday's prices were 11 to 14.
DAYS = small(
    {"departure": 10}, price=range(21, 31), slot_minutes=360, past={"price": [10, 11, 12, 13, 14]}
)
HOME = {"site": "home", "problem": "bill", "slot_minutes": 120}


def views(env, seed=0, **options):
    """The decoded observations of an idle episode, without the last one, as a batch."""
    env = env.unwrapped
    observations = play(env, lambda _: np.zeros(env.layout.chargers), seed=seed, options=options)[3]
    return env.layout.decode(observations[:-1])


@pytest.mark.parametrize(
    ("rule", "slot", "seen"),
    [
        ({"ahead_hours": 0}, 0, [21, 12, 13, 14, 21, 12]),
        ({"ahead_hours": 0}, 2, [23, 14, 21, 22, 23, 14]),
        ({"ahead_hours": 11.9}, 1, [22, 23, 14, 21, 22, 23]),
        ({"ahead_hours": 12}, 1, [22, 23, 24, 21, 22, 23]),
        ({"published_at": "12:00"}, 1, [22, 23, 24, 21, 22, 23]),
        ({"published_at": "12:00"}, 2, [23, 24, 25, 26, 27, 28]),
        ({"published_at": "12:01"}, 2, [23, 24, 21, 22, 23, 24]),
        ({"published_at": "13:00"}, 4, [25, 26, 27, 28, 25, 26]),
        ({"published_at": "13:00", "ahead_hours": 12}, 2, [23, 24, 25, 22, 23, 24]),
        ({"ahead_hours": 6, "forecast": "last"}, 0, [21, 22, 22, 22, 22, 22]),
        ({"forecast": 5}, 7, [28, 5, 5, 0, 0, 0]),
        ({"forecast": list(range(10))}, 3, [24, 4, 5, 6, 7, 8]),
        ({"forecast": {"daily": {"06:00": 1, "18:00": 2}}}, 0, [21, 1, 1, 2, 2, 1]),
    ],
)
def test_the_observed_prices_on_paper(rule, slot, seen):
    env = V2GEnv(scenario=DAYS, problem="bill", known={"price": rule}, forecast_slots=6)
    view = views(env)
    np.testing.assert_allclose(view.price[slot], seen, rtol=1e-5)
    np.testing.assert_allclose(view.export_price[slot], seen, rtol=1e-5)  # it is the price
    np.testing.assert_allclose(view.base_load_kw[0], 10, rtol=1e-5)


def test_the_price_scale_is_the_highest_known_price():
    day = small({"wear_per_kwh": 0.5}, kind="bill", price=[2, 1, 9, 3], demand_charge=4)
    view = views(V2GEnv(scenario=day, known={"price": {"forecast": "last"}}))
    np.testing.assert_allclose(view.price_scale, [2, 2, 9, 9], rtol=1e-4)
    np.testing.assert_allclose(view.wear_per_kwh, 0.5, rtol=1e-4)
    np.testing.assert_allclose(view.demand_charge, 4, rtol=1e-4)


def test_the_past_is_observed():
    day = DAYS.replace(past={**DAYS.past, "base_load_kw": 7}, max_power_kw=5)
    env = V2GEnv(scenario=day, past_slots=5, known={"max_power_kw": {}})
    past = env.layout.past(views(env))
    assert list(past) == ["price", "base_load_kw", "max_power_kw"]
    expected = [[10, 11, 12, 13, 14], [12, 13, 14, 21, 22]]
    np.testing.assert_allclose(past["price"][[0, 2]], expected, rtol=1e-5)
    np.testing.assert_allclose(past["base_load_kw"][1], [7, 7, 7, 7, 10], rtol=1e-5)
    np.testing.assert_allclose(past["max_power_kw"], 5, rtol=1e-5)


def test_limits_are_forecast_but_hold_in_truth():
    day = small({}, max_power_kw=[8, 8, 2, 2], max_import_kw=17, base_load_kw=[10, 12, 10, 16])
    known = {"max_power_kw": {"forecast": "last"}, "base_load_kw": {"forecast": 11}}
    env = V2GEnv(scenario=day, known=known, forecast_slots=3)
    expected = [[7, 6, 6], [5, 6, 6], [2, 2, 0], [1, 0, 0]]
    np.testing.assert_allclose(views(env).site_max_kw, expected, rtol=1e-5)
    np.testing.assert_allclose(play(env, lambda _: np.ones(1), seed=0)[1].ravel(), [7, 5, 2, 1])


def test_the_guard_is_surprised_by_a_cut_that_it_cannot_see():
    def delivered_kwh(**keywords):
        env = V2GEnv(scenario=small({}, max_power_kw=[10, 10, 0, 0]), guard=True, **keywords)
        return play(env, lambda _: np.zeros(1), seed=0)[1].sum()

    assert delivered_kwh() == pytest.approx(10)
    assert delivered_kwh(known={"max_power_kw": {"forecast": "last"}}) == 0
    assert delivered_kwh(known={"max_power_kw": {"forecast": [10, 0, 0, 0]}}) == pytest.approx(10)


def test_a_rule_replaces_the_forecast_error_of_its_series(caplog):
    noisy = {"scenario": DAYS, "forecast_error": 0.3}
    plain, ruled = views(V2GEnv(**noisy)), views(V2GEnv(**noisy, known={"price": {}}))
    np.testing.assert_allclose(ruled.price[0], [21, 12, 13, 14], rtol=1e-5)
    np.testing.assert_allclose(ruled.base_load_kw, plain.base_load_kw, rtol=1e-5)
    assert plain.base_load_kw[0].std() > 0.1 and not caplog.text
    V2GEnv(**noisy, known={"price": {}, "base_load_kw": {"forecast": "last"}})
    assert "forecast_error cannot affect" in caplog.text


def twins(seed):
    """Two scenarios that agree on all that is known up to a slot; the keywords, and that slot."""
    rng = np.random.default_rng(seed)
    day = with_extras(random_scenario(seed, PHYSICS[:4], most_slots=12), seed, rng.random() < 0.7)
    day = with_options(day, seed, ["export_cap"]).replace(slot_minutes=240, forecast_seed=0)
    slots, slot = day.slots, int(rng.integers(day.slots))
    event = SiteCost("event", lambda site, ops: site.series["event"] * ops.pos(site.chargers_kw))
    day = day.replace(series={"event": rng.uniform(0, 1, slots)}, costs=[event])
    fields = {name: getattr(day, name) for name in BUILT_IN_SERIES} | {**day.series}
    fields = {
        name: values + np.zeros(slots) for name, values in fields.items() if values is not None
    }
    past = {name: rng.choice(values, 6) for name, values in fields.items()}

    def changed(values, first):
        return np.where(np.arange(slots) < first, values, values * rng.uniform(0.2, 3, slots))

    known, other = {}, {}
    for name, values in fields.items():
        forecast = ["yesterday", "last", rng.permutation(values)][rng.integers(3)]
        if rng.random() < 0.5:
            known[name] = {"ahead_hours": (hours := rng.uniform(0, 10)), "forecast": forecast}
            first_unknown = slot + 1 + math.floor(hours / 4)
        else:
            known[name] = {"published_at": "13:00", "forecast": forecast}
            first_unknown = 6 * (slot // 6 + 1 + (slot % 6 * 4 >= 13))
        other[name] = changed(values, first_unknown)
    if "export_price" in fields:  # it must stay below the price
        fields["export_price"], other["export_price"] = (
            one["export_price"] - 5 for one in (fields, other)
        )
    feeders = [
        feeder.to_dict() | {"max_power_kw": rng.uniform(0, 9, slots)} for feeder in day.feeders
    ]
    cuts = [one | {"max_power_kw": changed(one["max_power_kw"], slot + 2)} for one in feeders]
    known |= {"feeders": {"ahead_hours": 4}} if feeders else {}
    pair = [
        day.replace(series={"event": one.pop("event")}, past=past, feeders=wires, **one)
        for one, wires in ((fields, feeders), (other, cuts))
    ]
    return pair, {"known": known, "past_slots": 3, "guard": True}, slot


def assert_alike_up_to(slot, envs, policies):
    observations = [env.reset(seed=0)[0] for env in envs]
    for _ in range(slot + 1):
        np.testing.assert_array_equal(*observations)
        actions = [policy(seen) for policy, seen in zip(policies, observations, strict=True)]
        np.testing.assert_array_equal(*actions)
        steps = [env.step(action) for env, action in zip(envs, actions, strict=True)]
        np.testing.assert_array_equal(*(step[4]["power_kw"] for step in steps))
        observations = [step[0] for step in steps]


@settings(max_examples=60)
@given(seeds, st.sampled_from(POLICIES))
def test_what_is_not_yet_known_changes_no_observation_and_no_action(seed, name):
    pair, keywords, slot = twins(seed)
    envs = [V2GEnv(scenario=day, **keywords) for day in pair]
    training = V2GEnv(scenarios=[pair[0]], **keywords)
    assert_alike_up_to(slot, envs, [make_policy(name, training) for _ in envs])


@settings(max_examples=30)
@given(seeds, st.sampled_from(["V2GLearn-v0", "V2GLearn-v1"]))
def test_what_is_not_yet_known_changes_no_learning_view(seed, name):
    pair, keywords, slot = twins(seed)
    keywords |= {"control": "charger", "past_slots": 3 * name.endswith("1")}
    envs = [gym.make(name, scenario=day, **keywords).unwrapped for day in pair]
    action = np.random.default_rng(seed).uniform(-0.5, 0.5, pair[0].chargers)
    assert_alike_up_to(slot, envs, [lambda _: action] * 2)


def test_grid_limits_that_are_not_yet_known_change_nothing():
    def env(max_a):
        day = small({}, {}, grid=[{"name": "cable", "weights": [1, 0.5], "max": max_a}])
        return V2GEnv(scenario=day, known={"grid": {"ahead_hours": 1}}, guard=True)

    envs = env([9, 8, 7, 0]), env([9, 8, 7, 30])
    np.testing.assert_allclose(views(envs[0]).grid_room[1, 0, :4], [8, 7, 7, 0], rtol=1e-5)
    assert_alike_up_to(1, envs, [make_policy("mpc", one) for one in envs])
    assert_alike_up_to(1, envs, [lambda _: np.zeros(2)] * 2)


@pytest.mark.parametrize("site", ["home", "realistic"])
def test_knowing_less_changes_neither_the_episode_nor_its_cost(site):
    task = {"site": site, "problem": "bill", "slot_minutes": 120, "chargers": 3}
    rules = {"known": {"price": {}, "base_load_kw": {"ahead_hours": 2}}, "past_slots": 15}
    plain, blind = V2GEnv(**task), V2GEnv(**task, **rules)
    played = [play(env, lambda _: np.full(3, 0.4), seed=1) for env in (plain, blind)]
    assert played[0][0] == played[1][0] and blind.scenario.replace(past={}) == plain.scenario
    assert solve(blind.scenario).cost == solve(plain.scenario).cost

    stored = Scenario.from_dict(json.loads(json.dumps(blind.scenario.to_dict())))
    again = V2GEnv(scenario=stored, **rules)
    replayed = play(blind, lambda _: np.full(3, 0.4), seed=9, options={"scenario": stored})
    np.testing.assert_array_equal(replayed[3], played[1][3])
    np.testing.assert_array_equal(play(again, lambda _: np.full(3, 0.4), seed=9)[3], played[1][3])


def test_a_site_supplies_the_day_before():
    env = V2GEnv(**HOME, past_slots=12)
    days = []
    for seed in range(60):
        env.reset(seed=seed)
        days.append(env.scenario)
    by_weekday = {day.start.weekday(): day.price for day in days}
    for day in days:
        np.testing.assert_allclose(day.past["price"], by_weekday[(day.start.weekday() - 1) % 7])
    # Yesterday had the same season, but clouds of its own.
    noon_kw = np.array([[day.past["base_load_kw"][0], day.base_load_kw[0]] for day in days])
    assert np.ptp(noon_kw.mean(axis=0)) < 0.4 and abs(np.corrcoef(noon_kw.T)[0, 1]) < 0.5


def test_a_fitted_site_draws_the_day_before_like_any_other():
    envs = gym.make_vec("V2G-v0", 300, chargers=2, slot_minutes=120, past_slots=12)
    view = (layout := envs.unwrapped.layout).decode(envs.reset(seed=0)[0])
    before = layout.past(view)["price"]
    np.testing.assert_allclose(before.mean(axis=0), view.price.mean(axis=0), rtol=0.15)
    assert abs(np.corrcoef(before[:, 5], view.price[:, 5])[0, 1]) < 0.3


def test_files_give_the_past_own_series_and_forecasts(tmp_path, caplog):
    times = pd.date_range("2024-05-06", periods=96, freq="h", tz="UTC")
    columns = {"Price (EUR/MWh)": 10.0 * np.arange(96), "Forecast (EUR/MWh)": 5.0, "Temp": -3.5}
    pd.DataFrame({"time": times, **columns}).to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "site.toml").write_text("""
        timezone = "UTC"
        base_load = 1
        fleet = [{ cars = 1, arrival = "01:00", departure = "20:00", energy_kwh = [5, 9] }]
        prices = { file = "data.csv", column = "Price (EUR/MWh)" }
        series.temperature = { file = "data.csv", column = "Temp" }
        series.fee_price = { file = "data.csv", column = "Price (EUR/MWh)" }
        known.fee_price = { ahead_hours = 1 }
        known.price.forecast = { file = "data.csv", column = "Forecast (EUR/MWh)" }
    """)
    site = load_site(tmp_path / "site.toml")
    env = V2GEnv(site=site, split="all", slot_minutes=60, past_slots=2, forecast_slots=3)
    view, layout = views(env, day="2024-05-08"), env.layout
    np.testing.assert_allclose(view.price[0], [0.48, 0.005, 0.005], rtol=1e-5)
    np.testing.assert_allclose(layout.past(view)["price"][0], [0.46, 0.47], rtol=1e-5)
    np.testing.assert_allclose(layout.series(view)["fee_price"][0], [0.48, 0.49, 0.26], rtol=1e-5)
    np.testing.assert_allclose(layout.series(view)["temperature"][0], -3.5, rtol=1e-5)
    assert (
        len(env.batch.source.days) == 4 and "[prices] lacks values before 1 of its 4" in caplog.text
    )
    assert not layout.past(views(env, day="2024-05-06"))["price"][0].any()


def test_copies_and_vector_envs_observe_the_same():
    task = HOME | {"known": {"base_load_kw": {}}, "past_slots": 3, "series": {"signal": 0.5}}
    env, envs = V2GEnv(**task), gym.make_vec("V2G-v0", 3, threads=2, **task)
    env.reset(seed=6), envs.reset(seed=4)
    env.step(np.ones(1)), envs.step(np.ones((3, 1)))
    expected = envs.step(np.ones((3, 1)))[0][2]
    for one in (pickle.loads(pickle.dumps(env)), copy.deepcopy(env), env):
        np.testing.assert_array_equal(one.step(np.ones(1))[0], expected)


def test_evaluate_hides_the_prices_from_the_mpc():
    task = {"figures": "residential", "chargers": 2}
    task = {"site": task, "problem": "bill", "slot_minutes": 120, "progress": False}
    seeing, blind = (evaluate(["mpc"], 4, known=known, **task) for known in (None, {"price": {}}))
    assert blind["optimal"]["cost"] == seeing["optimal"]["cost"]
    assert seeing["mpc"]["gap"] < 0.05 and blind["mpc"]["gap"] > 0.1


def test_a_keyword_on_a_scenario_brings_its_own_past():
    day = DAYS.replace(past={"price": 1, "base_load_kw": 2})
    env = V2GEnv(scenario=day, past_slots=2, series={"signal": {"daily": {"06:00": 1, "18:00": 2}}})
    np.testing.assert_allclose(env.layout.past(views(env))["signal"][0], [1, 2], rtol=1e-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"known": ["price"]}, "known must be a table"),
        ({"known": {"prices": {}}}, "did you mean 'price'"),
        ({"known": {"price": 3}}, "known.price must be a table"),
        ({"known": {"price": {"ahead": 3}}}, "did you mean 'ahead_hours'"),
        ({"known": {"price": {"ahead_hours": -1}}}, "known.price: ahead_hours must be at least 0"),
        ({"known": {"price": {"published_at": 13}}}, "published_at must be a time"),
        ({"known": {"price": {"forecast": "yesteday"}}}, "did you mean 'yesterday'"),
        ({"known": {"price": {"forecast": [1, 2]}}}, "known.price.forecast has 2 values"),
        ({"known": {"feeders": {"forecast": "yesterday"}}}, "use one of: last"),
        ({"past_slots": -1}, "past_slots must be at least 0"),
        ({"series": {"price": 1}}, "built-in name"),
        ({"series": {"a b": 1}}, "needs a name"),
        ({"series": {"signal": [1, 2]}}, "series.signal has 2 values"),
    ],
)
@pytest.mark.parametrize("origin", [HOME, {"scenario": DAYS}], ids=["site", "scenario"])
def test_bad_rules_are_refused(origin, keywords, message):
    with pytest.raises(InputError, match=message):
        V2GEnv(**origin, **keywords)


def test_a_scenario_says_which_past_it_lacks(caplog):
    with pytest.raises(InputError, match="past has 0 values of base_load_kw.*the last 4"):
        V2GEnv(scenario=DAYS, known={"base_load_kw": {}})
    with pytest.raises(InputError, match="past has 5 values of price.*the last 6"):
        V2GEnv(scenario=DAYS, past_slots=6)
    with pytest.raises(InputError, match="past has 0 values of export_price"):
        V2GEnv(scenario=DAYS.replace(export_price=DAYS.price / 2), known={"price": {}})
    with pytest.raises(InputError, match="past has 0 values of price"):
        V2GEnv(scenario=DAYS, known={"price": {}}).reset(
            options={"scenario": DAYS.replace(past={})}
        )
    V2GEnv(scenario=DAYS, known={"max_import_kw": {}})
    assert "known cannot affect max_import_kw" in caplog.text
