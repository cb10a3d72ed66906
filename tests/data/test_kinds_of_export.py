"""Tariff registers, days of 23 and 25 hours, blanks, stacked headers, and files of unsure kind."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from v2g_gym import InputError
from v2g_gym.data import coverage, read_load, read_prices, read_sessions

EXPORTS = Path(__file__).parent / "exports"
HOURS = pd.date_range("2024-05-13", periods=48, freq="h")
NIGHT = (HOURS.hour < 7) | (HOURS.hour > 22)


def write(save, **columns):
    return save(pd.DataFrame({"Time": HOURS, **columns}).to_csv(index=False))


def test_following_the_advice_adds_the_tariff_registers(follow):
    _, load = follow(EXPORTS / "load_two_registers.csv", "Europe/Amsterdam")
    assert (len(load), load.mean()) == (72, pytest.approx(2.1))


@pytest.mark.parametrize("idle", [0, np.nan])
@pytest.mark.parametrize(
    "names", [("Bezug HT (kWh)", "Bezug NT (kWh)"), ("Peak kWh", "Off-peak kWh")], ids=str
)
def test_registers_may_have_other_names_and_empty_cells(follow, save, names, idle):
    registers = {names[0]: np.where(NIGHT, idle, 3), names[1]: np.where(NIGHT, 1, idle)}
    assert follow(write(save, **registers))[1].tolist() == np.where(NIGHT, 1, 3).tolist()


def test_running_totals_are_added_but_not_those_of_export(follow, save):
    counted = {"Import T1": NIGHT, "Import T2": 3 * ~NIGHT, "Export T1": NIGHT, "Export T2": ~NIGHT}
    totals = {f"{name} kWh": 5000 + np.cumsum(kwh) for name, kwh in counted.items()}
    assert follow(write(save, **totals))[1].tolist() == np.where(NIGHT, 1, 3)[1:].tolist()


def test_one_register_alone_gives_a_warning(caplog):
    read_load(EXPORTS / "load_two_registers.csv", "UTC", column="Import T1 kWh")
    assert 'set column = ["Import T1 kWh", "Import T2 kWh"]' in caplog.text


def test_two_buildings_are_added_only_on_request_and_a_missing_value_stays_a_gap(save):
    first = np.where(np.arange(48) == 5, np.nan, HOURS.hour + 1)
    path = write(save, **{"House 1 (kW)": first, "House 2 (kW)": HOURS.hour + 2, "Pump W": 1})
    with pytest.raises(InputError, match="choose one"):
        read_load(path, "UTC")
    load = read_load(path, "UTC", column=["House 1 (kW)", "House 2 (kW)"])
    assert load.tolist() == np.delete(2 * HOURS.hour + 3, 5).tolist()
    with pytest.raises(InputError, match="differ in their units"):
        read_load(path, "UTC", column=["House 1 (kW)", "Pump W"])
    with pytest.raises(InputError, match="only loads can be added"):
        read_prices(path, "UTC", column=["House 1 (kW)", "House 2 (kW)"])


def test_hours_that_count_to_25():
    prices = read_prices(EXPORTS / "prices_25_hours.csv", "Europe/Madrid")
    assert prices.tolist() == pytest.approx(np.arange(100, 125) / 1000)
    assert coverage(prices)[1] == pd.Timestamp("2024-10-27 23:00Z")
    assert not prices.attrs["report"].gaps


@pytest.mark.parametrize("change", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize(
    ("header", "label", "minutes"),
    [("Hour", "{a}-{b}", 60), ("Hour", "{a} - {b}", 15), ("Time", "{a}", 30), ("End", "{b}", 60)],
)
def test_times_that_count_on_through_a_clock_change(save, change, header, label, minutes):
    days = pd.date_range(pd.Timestamp(change) - pd.Timedelta("1D"), periods=4, tz="Europe/Madrid")
    starts = pd.date_range(days[0], days[-1], freq=f"{minutes}min", inclusive="left")
    lines = [f"Day;{header};Price (EUR/MWh)"]
    for number, start in enumerate(starts):
        since = (start - start.normalize()) // pd.Timedelta("1min")
        a, b = (f"{m // 60:02}:{m % 60:02}" for m in (since, since + minutes))
        lines.append(f"{start:%F};{label.format(a=a, b=b)};{number + 1}")
    prices = read_prices(save(*lines), "Europe/Madrid")
    assert list(prices.index) == list(starts) and not prices.attrs["report"].gaps
    assert prices.tolist() == pytest.approx(np.arange(1, len(starts) + 1) / 1000)


def test_blanks_are_gaps_until_the_advice_is_followed(follow, save):
    path = write(save, **{"Solar (kW)": np.where(NIGHT, np.nan, 2)})
    assert len(read_load(path, "UTC")) == 32
    table, solar = follow(path)
    assert (table, solar.tolist()) == ("pv", np.where(NIGHT, 0, 2).tolist())


def test_an_unreadable_cell_is_not_a_blank(save):
    path = write(save, kW=["error", None, *range(46)])
    assert read_load(path, "UTC", blanks="zero").tolist() == [0, *range(46)]
    with pytest.raises(InputError, match="remove blanks or cumulative"):
        read_load(path, "UTC", blanks="zero", cumulative=True)


@pytest.mark.parametrize(
    ("name", "count", "kwh"),
    [
        ("sessions_meta_and_items.json", 3, 33),
        ("sessions_date_and_hour.csv", 4, 38),
        ("sessions_evcc.csv", 3, 30),
    ],
)
def test_sessions(follow, name, count, kwh):
    table, sessions = follow(EXPORTS / name)
    assert (table, len(sessions), sessions["energy_kwh"].sum()) == ("sessions", count, kwh)


def test_a_real_session_beside_a_list_is_not_taken_for_its_summary(save):
    one, two = (
        {"start": f"2024-05-1{day}T08:00Z", "end": f"2024-05-1{day}T16:00Z", "kWh": day}
        for day in (3, 4)
    )
    assert len(read_sessions(save(json.dumps({"current": one, "history": [two]})))) == 2


def test_the_kind_is_asked_for_where_the_columns_do_not_show_it(v2g, follow, save):
    status, _, err = v2g(f"inspect {EXPORTS / 'prices_nested_area.json'}")
    assert status == 2 and "choose --kind prices or" in err
    assert follow(EXPORTS / "prices_nested_area.json")[1].mean() == pytest.approx(0.0615)
    stays = [f"2024-05-{day} 17:00,2024-05-{day + 1} 07:00,10,3" for day in range(13, 18)]
    unknown_words = save("Alku,Loppu,kWh,Hinta", *stays)
    assert "choose --kind sessions or" in v2g(f"inspect {unknown_words} --timezone UTC")[2]
    like_the_sun = write(save, kW=np.where(NIGHT, 0, 2))
    assert "--kind load or --kind pv" in v2g(f"inspect {like_the_sun} --timezone UTC")[2]


def test_a_header_of_many_lines_offers_the_names():
    path = EXPORTS / "load_stacked_header.csv"
    with pytest.raises(InputError, match=r'"GridMs.TotW \[W\]", "DcMs.Watt \[W\]"'):
        read_load(path, "UTC")
    assert read_load(path, "UTC", column="GridMs.TotW").iloc[0] == pytest.approx(0.1)
    assert read_load(path, "UTC", column="[W] #2").iloc[0] == pytest.approx(0.11)  # as released


def test_a_layout_that_is_not_read_says_what_table_to_make():
    with pytest.raises(InputError, match="layout is not read.*one row for each interval"):
        read_load(EXPORTS / "load_nem12.csv", "UTC+10")


@pytest.mark.parametrize("stamp", ["%Y%m%d%H%M", "%Y%m%d%H", "%Y-%m-%d %H:%M"])
def test_tabs_beside_decimal_commas(save, stamp):
    rows = (f"{time:{stamp}}\t{kw},5" for time, kw in zip(HOURS, (1200, 10, 3), strict=False))
    assert read_load(save("Time\tLoad (kW)", *rows), "UTC").tolist() == [1200.5, 10.5, 3.5]
