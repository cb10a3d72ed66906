"""A user who does just what `v2g inspect` says ends up with the right data.

The files in exports/ have invented values, each in the form of a real export.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from v2g_gym.data import coverage

EXPORTS = Path(__file__).parent / "exports"
STAY = "2024-01-13 08:00,2024-01-13 12:00"


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        (
            "soc_zero.csv",
            {"initial_soc": [np.nan, np.nan, 0.3], "final_soc": [np.nan, np.nan, 0.7]},
        ),
        (
            "max_power_watts.csv",
            {"energy_kwh": [14, 22, 9, 6], "max_power_kw": [3.6, 11, 7.2, 1.3]},
        ),
        ("ocpi_cdrs.json", {"energy_kwh": [18, 19]}),
        ("french_sessions.csv", {"energy_kwh": [13, 14], "charger_id": ["B-01/1", "B-02/1"]}),
        ("french_sessions.csv", {"initial_soc": [0.2, 0.2], "final_soc": [0.5, 0.5]}),
        ("outlet_only.json", {"charger_id": ["700/1", "701/1", "702/1", "703/1"]}),
    ],
)
def test_sessions(follow, name, expected):
    table, sessions = follow(EXPORTS / name)
    assert table == "sessions"
    for column, values in expected.items():
        assert sessions[column].tolist() == pytest.approx(values, nan_ok=True)


TOKYO = {"timezone": "Asia/Tokyo", "column": "エリアプライス東京(円/kWh)"}


@pytest.mark.parametrize(
    ("name", "knows", "table", "start", "hours", "count", "mean"),
    [
        ("green_button.csv", {}, "base_load", "2024-03-13", 48, 48, 0.875),
        ("jepx.csv", TOKYO, "prices", "2024-03-12 15:00", 72, 144, 16.125),
        ("jepx_encoding.csv", TOKYO, "prices", "2024-03-12 15:00", 24, 48, 16.125),
        ("pv.csv", {}, "pv", "2024-03-14 07:00", 24, 24, 10 / 24),
        ("pvwatts.csv", {}, "pv", "2001-01-01", 48, 48, 10 / 24),
        ("monthly_sheets.xlsx", {}, "prices", "2024-01-31", 48, 48, 0.0415),
    ],
)
def test_series(follow, name, knows, table, start, hours, count, mean):
    found, series = follow(EXPORTS / name, **knows)
    first = pd.Timestamp(start, tz="UTC")
    assert (found, len(series), series.mean()) == (table, count, pytest.approx(mean))
    assert coverage(series) == (first, first + pd.Timedelta(hours=hours))
    assert not series.attrs["report"].gaps


def test_a_logger_that_writes_on_every_change(follow, caplog):
    _, load = follow(EXPORTS / "home_assistant.csv", unit="W")
    logged_w = pd.read_csv(EXPORTS / "home_assistant.csv")["state"]
    np.testing.assert_allclose(load, logged_w / 1000)
    assert not load.attrs["report"].gaps and "set resolution" in caplog.text


def test_a_time_of_use_tariff(follow):
    table, prices = follow(EXPORTS / "tou.csv")
    assert (table, prices.to_dict()) == ("prices", {"00:00": 0.12, "07:00": 0.31, "22:00": 0.12})


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Start,End,Energy,Max power (kW)", f"{STAY},14000,3600"),
        ("Start,Duration,Energy,Max power", "2024-01-13 08:00,240,14000,3.6"),
        ("Start,Duration,Energy,Max power", "2024-01-13 08:00,14400,0.014,3600"),
        ("Start,Charging time,AC kWh,DC kWh,Max power", "2024-01-13 08:00,4:00:00,14,13,3.6"),
        ("Start,End,kWh,Max power (W)", f"{STAY},14,3.6"),
    ],
)
def test_one_piece_of_advice_does_not_undo_another(follow, save, header, row):
    _, sessions = follow(save(header, row))
    assert (sessions.departure - sessions.arrival).tolist() == [pd.Timedelta("4h")]
    assert sessions.loc[0, ["energy_kwh", "max_power_kw"]].tolist() == pytest.approx([14, 3.6])


def test_a_long_table_is_narrowed_step_by_step(follow, save):
    rows = [
        f"2024-01-13 {hour}:00,{area},{meter},{hour + 100 * (area + meter != 'Na')}"
        for hour in (10, 11, 12)
        for area in "NS"
        for meter in "ab"
    ]
    assert follow(save("Time,Area,Meter,kW", *rows))[1].tolist() == [10, 11, 12]
