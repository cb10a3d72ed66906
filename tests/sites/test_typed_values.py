"""Site files as people type them: wrong units, misplaced keys, and TOML that does not parse."""

import re
from pathlib import Path

import numpy as np
import pytest

from v2g_gym import InputError
from v2g_gym.engine.keywords import open_source
from v2g_gym.env import V2GEnv

FILES = Path(__file__).with_name("files")
FLEET = '[[fleet]]\ncars = 4\narrival = "18:00"\ndeparture = "07:00"\nenergy_kwh = [8, 12]\n'
CARS = {"cars": 2, "arrival": "18:00", "departure": "07:00", "energy_kwh": 10}


@pytest.fixture
def typed(tmp_path):
    """A sample by its name, or else a site file with this text above or, if a table, below."""

    def path(text):
        if text.endswith(".toml"):
            return FILES / text
        body = FLEET + text if text.startswith(("[", "#")) else f"{text}\n{FLEET}"
        series = "".join(f"{name} = 0.2\n" for name in ("prices", "base_load") if name not in text)
        (tmp_path / "site.toml").write_text(series + body, encoding="utf-8")
        return tmp_path / "site.toml"

    return path


def episode(**keywords):
    env = V2GEnv(problem="bill", **keywords)
    env.reset(seed=0)
    return env.scenario


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("prices_in_cents.toml", 'prices of 31 .*unit = "ct/kWh"'),
        ("[prices]\nvalue = 250", "prices of 250 .*EUR/MWh"),
        ("prices = 30\nexport_price = 8", "export_price of 8 .*cents"),
        ("carbon_price = 0.1\n[carbon]\nvalue = 380", 'carbon of 380 .*unit = "g/kWh"'),
        ("carbon_price = 80\ncarbon = 0.4", "carbon_price of 80 .*tonne"),
        ("forecast_percent.toml", "forecast_error of 10 .*per cent, write 0.1"),
        ("stated_departure = 30", "stated_departure of 30 .*minutes"),
        ("power_in_watts.toml", "vehicles.max_power_kw of 7400 .* W, write 7.4"),
        (
            "#\nvehicles = { capacity_kwh = [40000, 60000] }",
            "capacity_kwh of 60000 .* Wh, write 60",
        ),
        ("max_power_kw = 22000", "max_power_kw of 22000 .* W, write 22"),
        ("[battery]\ncapacity_kwh = 13500\npower_kw = 5", "battery.capacity_kwh of 13500"),
        (
            '[base_load]\ndaily = { "06:00" = 9000, "22:00" = 2500 }',
            "base_load of 9000 .* W, write 9",
        ),
        ("voltage_v = 400\nmin_current_a = 6", "voltage_v of 400 .*two phases, write 231"),
        ("min_power_sign.toml", "min_power_kw of 20 .*discharge is negative.* -20"),
        ("[[feeders]]\nevery = 2\nmin_power_kw = 9", "feeders.min_power_kw of 9 .*negative"),
        ("pv = -5", "pv of -5 is negative"),
        ('[prices]\nvalue = 31\nunit = "JPY/kWh"', ""),
        ("[prices]\nvalue = 31\nscale = 0.01", ""),
        ('[prices]\ndaily = { "00:00" = 0.1, "08:00" = 0.2, "17:00" = 5 }', ""),
        ("max_power_kw = inf\nmin_power_kw = -300\n[vehicles]\nmax_power_kw = 350", ""),
    ],
)
def test_a_value_far_outside_real_use_gets_a_warning(typed, text, warning, caplog):
    open_source(site=typed(text), problem="bill")
    assert re.search(warning, caplog.text) and bool(warning) == bool(caplog.text)


def test_keywords_get_the_same_warnings(caplog):
    day = episode(forecast_error=5, chargers=2)
    episode(scenario=day, max_power_kw=22_000)
    assert re.search("forecast_error of 5 .*max_power_kw of 22000", caplog.text, re.DOTALL)


def test_unit_works_on_constants_and_profiles(typed):
    text = '[prices]\ndaily = { "07:00" = 31, "22:00" = 12 }\nweekend = 12\nunit = "ct/kWh"\n'
    text += (
        '[base_load]\nvalue = 2500\nunit = "W"\nscale = 2\n[carbon]\nvalue = 380\nunit = "g/kWh"'
    )
    limit = {"value": 0.05, "unit": "MW"}
    day = episode(site=typed(text), slots=7 * 96, max_power_kw=limit)
    np.testing.assert_allclose(np.unique(day.price), [0.12, 0.31])
    assert (set(day.base_load_kw), day.carbon_kg_per_kwh, day.max_power_kw) == ({5}, 0.38, 50)
    yen = episode(site=typed('[prices]\nvalue = 31\nunit = "JPY/kWh"'))
    assert set(yen.price) == {31}


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("zone_pst.toml", "did you mean 'America/Los_Angeles'"),
        ('timezone = "EDT"', "did you mean 'America/New_York'"),
        ('timezone = "CEST"', "did you mean 'Europe/Berlin'"),
        ('timezone = "Pacific Standard Time"', "did you mean 'America/Los_Angeles'"),
        ('timezone = "New York"', "did you mean 'America/New_York'"),
        ('timezone = "UTC+1"', "'Etc/GMT-1'"),
        ('timezone = "Asia/Beijing"', "use a name like"),  # not Beirut
        ('timezone = "America/San_Diego"', "use a name like"),  # not Santiago
        ("battery_kwh.toml", r"did you mean 'capacity_kwh'\?"),
        ("[vehicles]\nbattery_capacity_kwh = 60", r"did you mean 'capacity_kwh'\?"),
        ("[vehicles]\nbattery_size = 60", "use one of: "),
        ("[vehicles]\ncharger_kw = 11", "did you mean .*'max_power_kw'"),
        ("[vehicles]\nmax_pwer_kw = 11", r"did you mean 'max_power_kw'\?"),
        ("setting_after_table.toml", "max_power_kw .*move it above the first table"),
        ('[vehicles]\nday_starts = "12:00"', "day_starts .*move it above the first table"),
        ("[[feeders]]\nevery = 2\npv_kwp = 5", "pv_kwp .*move it above the first table"),
        (
            "#\nmax_power_kw = 11",
            "vehicles = { max_power_kw = ... }, or move it above the first table",
        ),
        ("capacity_kwh = 60", r"move it under \[vehicles\]"),
        ("[vehicles]\nmin_power_kw = 7", "min_power_kw .*discharge is negative"),
        ("[vehicles]\ncharge_efficiency = 92", "92 per cent is 0.92"),
        ("forecast_error = 15", "15 per cent is 0.15"),
        ("multiline_daily.toml", r"line 10.*on one line.*\[prices.daily\]"),
        ("unquoted_time.toml", "line 4.*put times in quotes"),
        ("[prices]\ndaily = { 07:00 = 0.3 }", "put times in quotes"),
        ("[prices.daily]\n07:00 = 0.3", "put times in quotes"),
        ('[prices]\ndaily = { "07:00" = 0.3, }', "remove the comma"),
        ("timezone = Europe/Oslo", "any text in quotes"),
        ("timezone = “UTC”", "straight quotes"),
        ("export_price = 0,05", "decimal point"),
        ("max_power_kw = 20 kW", "without its unit"),
        ("stated_departure = True", "lower case"),
        ("[vehicles]\n[vehicles]", "each key and table once"),
    ],
)
def test_advice_leads_to_the_remedy(typed, text, advice):
    with pytest.raises(InputError, match=advice):
        open_source(site=typed(text))


def test_the_table_that_is_advised_for_a_long_profile_works(typed):
    day = episode(site=typed('[prices.daily]\n"07:00" = 0.3\n"22:00" = 0.1'))
    assert set(day.price) == {0.3, 0.1}


FIXED = {"capacity_kwh": 60, "target_soc": 0.9, "degradation": 1}
FIXED |= dict.fromkeys(("cost_weight", "priority_weight", "battery_weight"), 1)


@pytest.mark.parametrize(
    ("tables", "split", "repeats"),
    [
        ({"vehicles": FIXED}, "train", True),
        ({"prices": {"value": 0.2, "weekend": 0.1}, "forecast_error": 0.1}, "test", True),
        ({}, "train", False),
        ({"pv_kwp": 5}, "test", False),
        ({"fleet": [CARS, CARS | {"arrival": {"mean": "18:00", "sd_hours": 1}}]}, "test", False),
        ({"fleet": [CARS | {"energy_kwh": [8, 12]}]}, "test", False),
    ],
)
def test_a_site_with_nothing_random_is_reported(tables, split, repeats, caplog):
    open_source(site={"fleet": [CARS], "prices": 0.2, "base_load": 5, **tables}, split=split)
    assert ("test days repeat its training days" in caplog.text) == repeats


def test_so_is_a_function_that_draws_nothing(caplog):
    day = episode(chargers=2)
    open_source(scenarios=lambda rng: day)
    assert "test days repeat its training days" in caplog.text


def test_a_tariff_file_with_rows_for_the_weekend():
    week = episode(site=FILES / "tariff_weekend_rows.toml", slots=7 * 24, slot_minutes=60)
    hours = 24 * week.start.weekday() + 12 + np.arange(7 * 24)
    by_day = np.where((hours % 24 >= 7) & (hours % 24 < 22), 0.31, 0.12)
    np.testing.assert_allclose(week.price, np.where(hours // 24 % 7 >= 5, 0.05, by_day))


def test_need_is_held_against_the_stay_in_whole_slots(tmp_path, caplog):
    text = (FILES / "slot_rounding.toml").read_text().replace('file = "', f'file = "{FILES}/')
    for slot_minutes, tail, most_kwh in ((15, "", 8.25), (1, "", 10.82), (15, "recorded", 10.5)):
        caplog.clear()
        vehicles = f'\n[vehicles]\nmax_power_kw = "{tail}"' * bool(tail)
        (tmp_path / "site.toml").write_text(text + vehicles)
        (car,) = episode(site=tmp_path / "site.toml", slot_minutes=slot_minutes).sessions
        hours = (car.departure - car.arrival) * slot_minutes / 60
        assert hours * car.max_power_kw == pytest.approx(most_kwh, abs=0.01)
        assert bool(re.search('35 of 35 .*max_power_kw = "recorded"', caplog.text)) == (
            most_kwh < 9
        )

    fleet = CARS | {"arrival": "08:08", "departure": "09:07", "energy_kwh": 7}
    open_source(site={"fleet": [fleet], "prices": 0.2, "base_load": 5})
    assert "raise max_power_kw" in caplog.text
