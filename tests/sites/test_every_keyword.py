"""Every keyword, on every kind of site and on scenarios: it takes effect, or a message says why."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from v2g_gym import CarCost, InputError, SiteCost
from v2g_gym.engine.keywords import KEYWORDS, open_source
from v2g_gym.env import V2GEnv
from v2g_gym.sites import load_site

FILES = Path(__file__).with_name("files")
OF_THE_ENV = {"action_units": "kw", "reward": "shaped", "guard": True, "violation_info": True}
OF_THE_ENV |= {"render_mode": "ansi", "forecast_slots": 2}
VALUES = {
    **{"split": "test", "problem": "user_friendly", "rho": 123.0, "priority": "departure"},
    **{"chargers": 6, "slots": 3, "slot_minutes": 60, "min_power_kw": -0.5, "max_power_kw": 0.5},
    **{"max_import_kw": 2, "max_export_kw": 0, "demand_charge": 0.3, "previous_peak_kw": 1},
    **{"carbon_price": 0.1, "carbon_kg_per_kwh": 0.3, "wear_per_kwh": 0.2, "taper_start": 0.3},
    **{"charge_efficiency": 0.8, "discharge_efficiency": 0.8, "export_share": 0.9},
    **{"export_price": -0.5, "pv_kwp": 7, "forecast_error": 0.3, "stated_departure": 5},
    **{"min_current_a": 8, "current_step_a": 4, "phases": 3, "voltage_v": 120},
    **{"max_phase_current_a": 3, "charger_phases": [2], "costs": ["ageing"]},
    **{"max_import_current_a": 3, "latitude": 60, "past_slots": 2},
    **{"known": {"price": {"forecast": 0.5}}, "series": {"event_price": 0.2}},
    "battery": {"capacity_kwh": 9, "power_kw": 3},
    "feeders": [{"chargers": [0], "max_power_kw": 0.5}],
    "grid": lambda chargers: [{"name": "cable", "weights": [1] * chargers, "max": 0.5}],
}
SMALL = {"chargers": 4, "slot_minutes": 120}


def episode(seed=3, **keywords):
    env = V2GEnv(**keywords)
    env.reset(seed=seed)
    return env.scenario


@pytest.fixture(scope="module")
def origins():
    day = episode(site="depot", problem="bill", **SMALL)
    return {
        "fitted": {"site": load_site("residential"), **SMALL},
        "every option": {"site": load_site("realistic"), **SMALL},
        "home": {"site": load_site("home"), "slot_minutes": 120},
        "depot": {"site": load_site("depot"), **SMALL},
        "recorded": {"site": load_site(FILES / "soc_zero.toml"), "slot_minutes": 120},
        "scenario": {"scenario": day},
        "list": {"scenarios": [day, day.replace(price=2 * day.price)]},
        "function": {"scenarios": lambda rng: day.replace(price=day.price * rng.uniform(1, 2))},
    }


def test_no_keyword_is_left_out():
    assert {*VALUES, *OF_THE_ENV, "site", "scenario", "scenarios"} == set(KEYWORDS)


def seen(keywords):
    """What a user could notice: all that is observed, paid and applied under fixed actions."""
    env, rng = V2GEnv(**{"problem": "bill", **keywords}), np.random.default_rng(0)
    values, done = [env.reset(seed=3)[0], env.render_mode], False
    while not done:
        observation, reward, done, _, info = env.step(rng.uniform(-1, 0.6, env.action_space.shape))
        values += [observation, reward, info["power_kw"], sorted(info)]
    return env.layout.chargers, [np.asarray(value).tolist() for value in values]


@pytest.mark.parametrize(
    "origin",
    ["fitted", "every option", "home", "depot", "recorded", "scenario", "list", "function"],
)
def test_a_keyword_takes_effect_or_is_reported(origins, origin, caplog):
    chargers, plain = seen(origins[origin])
    silent = []
    for name, value in (VALUES | OF_THE_ENV).items():
        keywords = origins[origin] | {name: value(chargers) if callable(value) else value}
        caplog.clear()
        try:
            changed = seen(keywords)[1] != plain
        except InputError as error:
            changed, message = False, str(error)
        else:
            message = caplog.text
        if not changed and name not in message:
            silent.append(name)
    assert not silent


def test_either_form_of_the_export_price_replaces_the_other(caplog):
    for share in (0.1, 0.9):
        day = episode(site="home", problem="bill", export_share=share)
        np.testing.assert_allclose(day.export_price, share * day.price)
    day = episode(site="realistic", problem="bill", export_price=0.03, **SMALL)
    np.testing.assert_allclose(day.export_price, np.minimum(day.price, 0.03))
    assert "only the lower" not in caplog.text
    day = episode(site="home", problem="bill", export_price=0.1, export_share=0.5)
    np.testing.assert_allclose(day.export_price, np.minimum(day.price / 2, 0.1))
    assert "only the lower holds" in caplog.text


WEAR = CarCost("cycling", lambda car, ops: car.wear_per_kwh * ops.abs(car.power_kw))
LOAD = SiteCost("loading", lambda site, ops: ops.square(site.load_kw))
NO_V2G = {"figures": "workplace", "vehicles": {"v2g_share": 0}}


@pytest.mark.parametrize(
    ("keywords", "idle"),
    [
        ({"phases": 3}, "phases cannot affect the cost without min_current_a"),
        ({"site": {"figures": "workplace", "voltage_v": 208}}, "voltage_v cannot"),
        ({"phases": 3, "voltage_v": 208, "current_step_a": 1}, ""),
        ({"phases": 1, "max_phase_current_a": 16, "charger_phases": [1, 1]}, ""),
        ({"site": "depot", "max_phase_current_a": 16, "charger_phases": [1]}, "with one phase"),
        ({"wear_per_kwh": 0.1}, "wear_per_kwh cannot"),
        ({"wear_per_kwh": 0.1, "costs": [WEAR]}, ""),
        ({"problem": "user_friendly", "pv_kwp": 9, "costs": [WEAR]}, "pv_kwp cannot"),
        ({"problem": "user_friendly", "pv_kwp": 9, "costs": [LOAD]}, ""),
        ({"problem": "user_friendly", "pv_kwp": 9, "max_export_kw": 0}, ""),
        ({"site": NO_V2G, "max_export_kw": 0}, "without a car that may discharge"),
        ({"site": NO_V2G, "discharge_efficiency": 0.9}, "without a car that may discharge"),
        ({"forecast_error": 0.1, "forecast_slots": 1}, "raise forecast_slots"),
    ],
)
def test_a_setting_is_idle_only_if_nothing_reads_it(keywords, idle, caplog):
    open_source(**keywords)
    assert idle in caplog.text and bool(idle) == bool(caplog.text)


def test_a_scenario_has_no_drivers_to_switch_on(origins, caplog):
    open_source(stated_departure=True, **origins["scenario"])
    assert "stated_departure cannot affect" in caplog.text


@pytest.mark.parametrize(("name", "rate"), [("depot", 0.517), ("public", 0.5)])
def test_a_demand_charge_by_the_day_grows_with_the_episode(name, rate):
    def charge(days, site=name, **keywords):
        source = open_source(site=site, slots=int(24 * days), slot_minutes=60, **keywords)
        return source.shape.demand_charge

    assert [charge(days) for days in (0.5, 1, 7)] == [rate / 2, rate, 7 * rate]
    assert charge(7, demand_charge=2) == charge(7, {"figures": "public", "demand_charge": 2}) == 2
    assert charge(7, demand_charge=0) == 0
    with pytest.raises(InputError, match="both demand_charge and demand_charge_per_day"):
        charge(1, {"figures": "public", "demand_charge": 2, "demand_charge_per_day": 1})


def test_a_week_pays_seven_days_of_its_peak():
    env = gym.make("V2G-v0", site="depot", problem="bill", slots=7 * 12, **SMALL).unwrapped
    env.reset(seed=0)
    base_load_kw = env.scenario.base_load_kw
    paid = sum(env.step(np.zeros(4))[4]["demand"] for _ in range(7 * 12))
    assert paid == pytest.approx(7 * 0.517 * base_load_kw.max())
