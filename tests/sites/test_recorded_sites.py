import datetime
import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from tests.invented_site import invented_sessions, write_site
from v2g_gym import InputError
from v2g_gym.sites import load_site
from v2g_gym.sites.fit import fit_site, save_figures
from v2g_gym.sites.windows import assign_chargers, windows_of


def day(site, date, seed=0, **keywords):
    env = gym.make("V2G-v0", site=site, split="all", **keywords).unwrapped
    env.reset(seed=seed, options={"day": date})
    return env.scenario


def table(*rows, **columns):
    return pd.DataFrame(rows, columns=["arrival", "departure", "energy_kwh"]).assign(**columns)


def test_a_day_on_paper(tmp_path):
    sessions = table(
        ("2023-03-06 18:00", "2023-03-07 06:00", 12.0),
        ("2023-03-07 20:05", "2023-03-08 07:55", 9.0),
    )
    scenario = day(write_site(tmp_path, sessions), "2023-03-07")
    overnight, evening = scenario.sessions
    assert (overnight.arrival, overnight.departure) == (0, 24)
    assert overnight.target_kwh - overnight.initial_kwh == pytest.approx(6)  # half the stay is left
    assert (evening.arrival, evening.departure) == (80, 128)
    assert evening.target_kwh - evening.initial_kwh == pytest.approx(9)
    assert scenario.start.isoformat() == "2023-03-07T00:00:00+01:00"
    np.testing.assert_allclose(scenario.price[[0, 3, 4, 8]], [0.023, 0.023, 0, 0.001])
    np.testing.assert_allclose(scenario.base_load_kw[[0, 4]], [43, 20])


@pytest.mark.parametrize(
    ("first", "date", "arrival", "next_start_utc"),
    [("2023-03-20", "2023-03-26", 28, 22), ("2023-10-23", "2023-10-29", 36, 23)],
)
def test_clock_changes(tmp_path, first, date, arrival, next_start_utc):
    sessions = invented_sessions(first, 14)
    sessions[["arrival", "departure"]] = sessions[["arrival", "departure"]].apply(
        lambda c: c.dt.floor("h")
    )
    site = load_site(write_site(tmp_path, sessions, first, 14))
    assert day(site, date).sessions[1].arrival == arrival  # 08:00 on the clock
    after = day(site, datetime.date.fromisoformat(date) + datetime.timedelta(1))
    assert after.sessions[1].arrival == 32
    assert after.price[0] == pytest.approx(next_start_utc / 1000)


def test_every_row_is_accounted_for(tmp_path, caplog):
    sessions = table(
        ("2023-03-07 08:00", "2023-03-07 12:00", 5),
        ("2023-03-07 09:00", "2023-03-07 10:00", 5),
        ("2023-03-07 14:01", "2023-03-07 14:04", 0.1),
        ("2023-03-07 16:00", "2023-03-07 15:00", 5),
        ("2024-03-17 08:00", "2024-03-17 12:00", 5),
    )
    rows = windows_of(load_site(write_site(tmp_path, sessions, head="chargers = 1")), 15, 96).rows
    assert sum(rows.values()) == len(rows) == 5
    assert {
        "used",
        "found no free charger",
        "too short for a slot",
        "outside the usable days",
    } < set(rows)
    assert "1 found no free charger" in caplog.text


def test_chargers_are_their_own_or_a_free_one():
    arrivals, departures = np.array([0, 1, 2, 3, 5]), np.array([5, 9, 4, 9, 9])
    assert assign_chargers(arrivals, departures, np.full(5, -1), 3).tolist() == [0, 1, 2, -1, 0]
    assert assign_chargers(arrivals, departures, np.array([1, 1, 0, 7, 1]), 4).tolist() == [
        1,
        3,
        0,
        2,
        1,
    ]


def test_splits_are_whole_weeks_and_share_no_day(tmp_path):
    site = load_site(write_site(tmp_path))
    days = {
        s: gym.make("V2G-v0", site=site, split=s).unwrapped.batch.source.days
        for s in ("train", "test")
    }
    weeks = {
        split: {start.isocalendar().week for start in starts} for split, starts in days.items()
    }
    assert (
        not weeks["train"] & weeks["test"] and len(weeks["test"]) == 2 and len(days["test"]) == 14
    )
    long = gym.make("V2G-v0", site=site, slots=3 * 96).unwrapped.batch.source.days
    assert (
        not {(start + datetime.timedelta(2)).isocalendar().week for start in long} & weeks["test"]
    )
    with pytest.raises(InputError, match="not in this split"):
        gym.make("V2G-v0", site=site).reset(options={"day": days["test"][0]})


@pytest.mark.parametrize("days", [2, 5, 10, 20])
def test_a_short_recording_has_both_splits(tmp_path, days):
    split = windows_of(load_site(write_site(tmp_path, days=days)), 15, 96).split
    assert set(split) == {"train", "test"} and len(split) == days


def test_measured_values_win_over_assumptions(tmp_path):
    measured = {"capacity_kwh": [50, None], "initial_soc": [0.1, None], "max_power_kw": [22, None]}
    sessions = table(*[("2023-03-17 08:00", "2023-03-17 12:00", e) for e in (20, 21)], **measured)
    path = write_site(
        tmp_path, sessions, head="", tail="[vehicles]\ncapacity_kwh = 70\nmax_power_kw = 11"
    )
    known, assumed = day(path, "2023-03-17").sessions
    assert (known.capacity_kwh, known.initial_kwh, known.target_kwh, known.max_power_kw) == (
        50,
        5,
        25,
        22,
    )
    assert (assumed.capacity_kwh, assumed.max_power_kw, assumed.min_power_kw) == (70, 11, -11)
    assert load_site(path).chargers == 2


def test_every_option_from_a_site_file(tmp_path):
    sessions = invented_sessions()
    sessions["said"] = sessions["departure"] + pd.Timedelta(hours=1)
    tail = """
[pv]
file = "load.csv"
scale = 0.25
[export_price]
file = "prices.csv"
scale = 0.5
[vehicles]
charge_efficiency = 0.9
taper_start = 0.8
[[feeders]]
chargers = [0, 1]
max_power_kw = 9
"""
    keys = 'columns = { stated_departure = "said" }'
    site = load_site(
        write_site(
            tmp_path, sessions, head="chargers = 4\nforecast_error = 0.1", keys=keys, tail=tail
        )
    )
    scenario = day(site, "2023-03-08")
    car = scenario.sessions[1]
    assert (car.charge_efficiency, car.taper_start, car.stated_departure - car.departure) == (
        0.9,
        0.8,
        4,
    )
    assert scenario.base_load_kw[4] == pytest.approx(15) and scenario.forecast_error == 0.1
    np.testing.assert_allclose(scenario.export_price, scenario.price / 2)
    assert scenario.feeders[0].to_dict() == {
        "chargers": [0, 1],
        "min_power_kw": None,
        "max_power_kw": 9,
    }
    assert day(site, "2023-03-08", stated_departure=False).sessions[1].stated_departure is None


def test_a_day_with_a_gap_is_left_out_and_counted(tmp_path):
    path = write_site(tmp_path, days=14)
    prices = pd.read_csv(tmp_path / "prices.csv")
    prices.drop(index=60).to_csv(tmp_path / "prices.csv", index=False)
    windows = windows_of(load_site(path), 15, 96)
    assert len(windows.starts) == 13 and windows.notes == {"days left out for a gap in [prices]": 1}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252", "cp932"])
def test_a_site_file_saved_on_windows(tmp_path, encoding):
    path = write_site(tmp_path, days=7)
    expected = day(path, "2023-03-08")
    text = "# Tromsø、東京\n" + path.read_text().replace('"load.csv"', r"'.\load.csv'")
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding, "ignore"))
    assert day(path, "2023-03-08") == expected


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"head": "charger = 4"}, "did you mean 'chargers'"),
        ({"head": "format = 2"}, "format 2 is unknown"),
        ({"head": 'day_starts = "noon"'}, "day_starts must be a time"),
        ({"head": "chargers = "}, "not valid TOML.*line 2"),
        ({"keys": 'timzone = "UTC"'}, r"\[sessions\].*did you mean 'timezone'"),
        ({"tail": "shift = 9"}, r"\[base_load\]: shift must be like"),
        ({"tail": 'shift = "9"'}, r"\[base_load\]: shift must be like"),
        ({"tail": "[vehicles]\ncapacity = 3"}, "did you mean 'capacity_kwh'"),
        ({"tail": "[vehicles]\ntarget_soc = [0.9, 0.8]"}, "swap them"),
        ({"tail": '[pv]\nfile = "C:\\new\\roof.csv"'}, "backslash"),
        ({"tail": '[pv]\nfile = "roof.csv"'}, r"\[pv\].*roof.csv"),
        (
            {"tail": 'shift = "364 days"'},
            r"\[prices\] covers 2023-03-05.*\[base_load\] covers 2024-03-03",
        ),
    ],
)
def test_a_bad_site_file_is_named(tmp_path, parts, message):
    with pytest.raises(InputError, match=f"site.*{message}"):
        gym.make("V2G-v0", site=write_site(tmp_path, days=7, **parts))


def test_fit_never_sees_the_test_weeks(tmp_path):
    site = load_site(write_site(tmp_path))
    windows, figures = windows_of(site, 15, 96), fit_site(site)
    test_days = {start.date() for start in np.array(windows.starts)[windows.split == "test"]}
    sessions = invented_sessions()
    in_test = sessions["arrival"].dt.date.isin(test_days)
    sessions.loc[in_test, "energy_kwh"] *= 2
    path = write_site(tmp_path, sessions.drop(sessions[in_test].index[::3]))
    prices = pd.read_csv(tmp_path / "prices.csv")
    local = pd.to_datetime(prices["time"]).dt.tz_convert("Europe/Berlin")
    prices.loc[local.dt.date.isin(test_days), "price (EUR/MWh)"] = 999
    prices.to_csv(tmp_path / "prices.csv", index=False)
    assert fit_site(path) == figures

    save_figures(figures, tmp_path / "figures.json")
    assert json.loads((tmp_path / "figures.json").read_text()) == figures
    envs = gym.make_vec("V2G-v0", 50, site=tmp_path / "figures.json", chargers=40)
    envs.reset(seed=0)
    arrivals = [sum(car.arrival > 0 for car in s.sessions) for s in envs.scenarios]
    assert np.mean(arrivals) == pytest.approx(30, rel=0.1)
