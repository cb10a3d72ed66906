"""Settings that say what an operator means: a main fuse, fees, seasons and chargers' names."""

import tracemalloc

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from tests.scenarios import play, small
from v2g_gym import InputError
from v2g_gym.engine.keywords import open_source
from v2g_gym.env import V2GEnv
from v2g_gym.sites import load_site

CARS = {"cars": 6, "arrival": "00:00", "departure": "23:00", "energy_kwh": 30}
SITE = {"fleet": [CARS], "prices": 0.2, "base_load": 13.8}  # 20 A on each phase


def episode(seed=0, day=None, **keywords):
    env = V2GEnv(**keywords)
    env.reset(seed=seed, options={"day": day})
    return env.scenario


def first_power_kw(action, **keywords):
    env = V2GEnv(**keywords)
    return play(env, lambda _: np.full(env.layout.chargers, action), seed=0)[1][0]


@pytest.mark.parametrize(("action", "chargers_a"), [(1.0, 32 - 20), (-1.0, -32 - 20)])
def test_the_main_fuse_counts_the_building_in_either_direction(action, chargers_a):
    power_kw = first_power_kw(action, site=SITE, max_import_current_a=32)
    np.testing.assert_allclose(power_kw.reshape(2, 3).sum(axis=0) / 0.23, chargers_a)


def test_the_main_fuse_follows_the_wiring_and_joins_the_chargers_limit():
    fuse = {"site": SITE, "max_import_current_a": 32}
    assert first_power_kw(1.0, **fuse, charger_phases=[2]).sum() == pytest.approx(12 * 0.23)
    assert first_power_kw(1.0, **fuse, max_phase_current_a=5).sum() == pytest.approx(15 * 0.23)
    assert load_site(SITE | {"max_import_current_a": 32}).resized(12).max_import_current_a == 64


def test_a_scenario_takes_changes_and_loses_a_main_fuse():
    day = episode(scenario=small({}, {}), max_import_current_a=20, charger_phases=[3])
    assert first_power_kw(1.0, scenario=day).sum() == pytest.approx(3 * 20 * 0.23 - 10)
    assert first_power_kw(1.0, scenario=day, phases=1).sum() == pytest.approx(20 * 0.23 - 10 / 3)
    assert {limit.max for limit in episode(scenario=day, max_import_current_a=25).grid} == {25}
    assert len(episode(scenario=day, max_phase_current_a=16).grid) == 12
    assert not episode(scenario=day, max_import_current_a=np.inf).grid


@pytest.fixture(scope="module")
def year(tmp_path_factory):
    path = tmp_path_factory.mktemp("prices") / "prices.csv"
    times = pd.date_range("2025-01-01", "2026-01-01", freq="h", tz="Europe/Amsterdam")
    pd.DataFrame({"time": times, "Price (EUR/MWh)": 100 + times.hour}).to_csv(path, index=False)
    return SITE | {"timezone": "Europe/Amsterdam", "prices": {"file": path}}


def test_an_offset_is_added_before_the_scale(year, caplog):
    def first_price(prices):
        return episode(site=year | {"prices": prices | fees}, slot_minutes=60).price[0]

    fees = {"offset": 0.15, "scale": 1.21}
    for prices in ({"value": 0.1}, {"daily": {"00:00": 0.1, "07:00": 0.3}}, year["prices"]):
        assert first_price(prices) == pytest.approx(0.25 * 1.21)
    assert load_site(year).digest != load_site(year | {"prices": year["prices"] | fees}).digest
    fees = {"offset": 15}
    assert first_price({"value": 10, "unit": "ct/kWh"}) == pytest.approx(0.25)
    assert "far outside" not in caplog.text
    first_price(year["prices"])
    assert "prices.offset of 15 is far outside" in caplog.text


def test_the_sun_follows_the_seasons_of_a_latitude(year, caplog):
    def daily_kwh(month, **keywords):
        env = V2GEnv(site=site, pv_kwp=1, problem="bill", split="all", slot_minutes=60, **keywords)
        pv_kw = []
        for day in range(1, 29):
            env.reset(seed=day, options={"day": f"2025-{month:02}-{day:02}"})
            pv_kw.append(env.scenario.pv_generation_kw)
        return np.sum(pv_kw) / 28

    site = load_site(year)
    june, december = (daily_kwh(month, latitude=52.4) for month in (6, 12))
    assert 3.5 < june < 5 and 0.6 < december < 1.2  # as Dutch roofs yield
    assert daily_kwh(12, latitude=-52.4) == pytest.approx(june, rel=0.02)
    assert daily_kwh(12, latitude=80) == 0 < daily_kwh(6, latitude=90)
    assert "season" not in caplog.text
    assert daily_kwh(6) == daily_kwh(12) and "add the site's latitude" in caplog.text


def test_a_site_names_its_chargers(caplog):
    names = ["A1", "A2", "A3", "B1", "B2", " garage ", 7]
    site = load_site(SITE | {"charger_names": names})
    assert site.chargers == 7 and site.charger_names[-2:] == ("garage", "7")
    assert site.digest == load_site(SITE | {"chargers": 7}).digest
    assert site.resized(14).charger_names is None and "charger_names are for 7" in caplog.text
    assert load_site({"figures": "workplace", "charger_names": names}).chargers == 7
    wrong = {"twice": [*names[:6], "a1"], "6 names for 7": names[:6], "a list like": "A1"}
    for message, given in wrong.items():
        with pytest.raises(InputError, match=message):
            load_site(SITE | {"chargers": 7, "charger_names": given})


def test_constant_limits_are_not_stored_for_each_slot():
    grid = [{"name": f"row {row}", "weights": [1, 1], "max": 10} for row in range(1001)]
    every = [{"every": 1, "max_power_kw": 5}]
    V2GEnv(chargers=2, grid=grid[:1])
    tracemalloc.start()
    try:
        V2GEnv(chargers=2, slots=10_000, grid=grid)
        for limits in ({"chargers": 2, "grid": grid}, {"chargers": 1001, "feeders": every}):
            with pytest.raises(InputError, match="1,001 feeders and grid limits over 50,000 slots"):
                open_source(slots=50_000, **limits)
        assert tracemalloc.get_traced_memory()[1] < 10**7  # all slots would take eight times that
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["V2G-v0", "V2GLearn-v0"])
@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_an_unknown_keyword_is_also_pythons_type_error(make, name):
    """TorchRL tries `frameskip`, and goes on without it if it reads these words."""
    with pytest.raises(TypeError, match="got an unexpected keyword argument 'frameskip'") as caught:
        make(name, frameskip=1)
    assert isinstance(caught.value, InputError)
