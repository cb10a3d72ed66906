"""Files that invite a misreading: a sample of each kind in exports/, and more of the same kind."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from v2g_gym import InputError
from v2g_gym.data import coverage, read_load, read_prices, read_sessions

EXPORTS = Path(__file__).parent / "exports"
HOURS = pd.date_range("2024-01-15", periods=48, freq="h")
VALUES = [40 + 7 * n % 11 for n in range(48)]
START, END = "2024-03-14T08:00Z", "2024-03-14T16:00Z"


def hourly(header, row):
    rows = (row.format(t=t, v=v, n=n) for n, (t, v) in enumerate(zip(HOURS, VALUES, strict=True)))
    return f"Time,{header}", *(f"{t},{cells}" for t, cells in zip(HOURS, rows, strict=True))


@pytest.mark.parametrize(
    ("name", "zone", "count", "mean"),
    [
        ("caiso_hour_as_price.csv", "America/Phoenix", 24, 0.04625),
        ("caiso_oasis.csv", "UTC", 24, 0.04625),
        ("fluvius.csv", "Europe/Brussels", 8, 1),
        ("two_blocks.csv", "UTC", 96, 1),
        ("energyplus_load.csv", "UTC", 336, 62.5),
    ],
)
def test_the_samples_of_series(follow, name, zone, count, mean):
    _, series = follow(EXPORTS / name, zone)
    assert (len(series), series.mean()) == (count, pytest.approx(mean))
    assert not series.attrs["report"].gaps


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Delivery hour,Day of week,MWh", "{t.hour},{t.day_of_week},{v}"),
        ("Price zone,Tariff period,Value", "4001,{t.hour},{v}"),
        ("n,Holiday,Revision,Wert", "{n},{t.day_of_week},3,{v}"),
        ("Zählpunkt,Faktor,Menge", "1234567890{n:02},1.5,{v}"),
        ("DOY,Record,Rate class,Data", "{t.day_of_year},1{n:03},2,{v}"),
        ("Hour ending EST,Temperature,X", "{t.hour},{v}.5,{v}"),
    ],
)
def test_labels_counters_and_constants_are_not_the_value(save, header, row):
    prices = read_prices(save(*hourly(header, row)), "America/New_York", unit="USD/kWh")
    assert prices.tolist() == VALUES


def test_a_constant_does_not_hide_the_column_that_varies(save):
    with pytest.raises(InputError, match='as in column = "Value"'):
        read_load(save(*hourly("Contracted power (kW),Value", "50,{v}")), "UTC")
    with pytest.raises(InputError, match="no column of numbers"):
        read_load(save(*hourly("Meter ID,Hour,Value", "7,{t.hour},")), "UTC")
    flat = save(*hourly("Price (EUR/kWh),Usage (kWh),Temperature", "0.3,{v},{v}"))
    assert set(read_prices(flat, "UTC")) == {0.3}


def test_a_small_number_under_a_word_of_time_is_no_time_of_day(save):
    assert set(read_load(save(*hourly("Hourly usage,Note", "0.25,")), "UTC", unit="kW")) == {0.25}
    rows = (f"{t:%F},{t.hour},0.25," for t in HOURS)
    assert set(read_load(save("Date,Hour,kWh per interval,Note", *rows), "UTC")) == {0.25}


def test_blocks_under_other_headers_are_not_mixed(save, caplog):
    def block(name, day, kw):
        return f"{name} time,{name} (kW)", *(f"{t},{kw}" for t in HOURS[24 * day :][:24])

    blocks = [("Export", 0, 5), ("Import", 0, 1), ("Export", 1, 6), ("Import", 1, 2)]
    path = save(*(line for one in blocks for line in block(*one)))
    assert read_load(path, "UTC").tolist() == [1] * 24 + [2] * 24
    assert '48 under another header ("Export time", "Export (kW)"' in caplog.text
    assert read_load(path, "UTC", column="Export").tolist() == [5] * 24 + [6] * 24
    assert read_load(EXPORTS / "two_blocks.csv", "UTC", column="Usage Received").max() == 1.2


WEEK = {"07:00": 0.31, "22:00": 0.12}


@pytest.mark.parametrize(
    ("lines", "weekend"),
    [
        ((EXPORTS / "tariff_weekend_rows.csv").read_text().splitlines(), {"00:00": 0.05}),
        (
            ["Time,Day type,$/kWh", "7:00,Weekday,0.31", "22:00,Weekday,0.12", "0:00,Weekend,0.05"],
            {"00:00": 0.05},
        ),
        (
            ["Tage;Von;Bis;ct/kWh", "Sa/So;07:00;22:00;20", "Mo-Fr;07:00;22:00;31"]
            + ["täglich;22:00;07:00;12"],
            {"07:00": 0.2, "22:00": 0.12},
        ),
        (["Name,Time,$/kWh", "Peak,07:00,0.31", "Off-peak,22:00,0.12"], {}),
    ],
)
def test_weekends_keep_their_own_tariff(save, lines, weekend):
    expected = WEEK | {f"weekend {time}": price for time, price in weekend.items()}
    assert read_prices(save(*lines)).to_dict() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ((EXPORTS / "tariff_overlap.csv").read_text().splitlines(), "line 2.*line 3 overlap"),
        (["From,To,$/kWh", "22:00,08:00,0.1", "07:00,22:00,0.3"], "overlap"),
        (
            ["Season,From,To,$/kWh", "Summer,07:00,22:00,0.3", "Summer,22:00,07:00,0.1"]
            + ["Winter,00:00,24:00,0.2"],
            'where = { Season = "Summer" }',
        ),
        (["Plan,Time,$/kWh", "A,07:00,0.3", "A,22:00,0.1", "B,00:00,0.2"], 'differ in "Plan"'),
        (["Days,From,To,$/kWh", "Mon-Sat,06:00,06:00,0.3", "Sun,00:00,24:00,0.1"], '"Days"'),
        (["Month,Time,$/kWh", "1,07:00,0.3", "7,22:00,0.1"], 'differ in "Month"'),
        (["Day,From,To,$/kWh", "Sat,00:00,24:00,0.3", "Sun,00:00,24:00,0.1"], 'differ in "Day"'),
        (["Days,From,To,$/kWh", "Mon-Fri,00:00,24:00,0.3"], '"Days" leaves out days'),
        (["Days,From,To,$/kWh", "Mon-Fri,07:00,22:00,0.3", "Weekend,00:00,24:00,0.1"], "cover"),
    ],
)
def test_rows_that_make_no_single_profile_are_refused(save, lines, message):
    with pytest.raises(InputError, match=message):
        read_prices(save(*lines))


def test_a_column_of_weekends_beside_dates_changes_nothing(save):
    lines = "Time,Day type,kW", "2024-01-12 23:00,Weekday,1", "2024-01-13 00:00,Weekend,2"
    assert read_load(save(*lines), "UTC").index.day.tolist() == [12, 13]


def test_an_entry_of_a_list_is_chosen_and_not_guessed(save):
    path, columns = EXPORTS / "tesla_fees.json", {"energy": "fees.usageBase"}
    with pytest.raises(InputError, match='2 entries.*"fees.feeType"'):
        read_sessions(path, columns=columns)
    sessions = read_sessions(path, columns=columns, where={"fees.feeType": "charging"})
    assert sessions.energy_kwh.sum() == 94

    parts = [{"kind": "spot", "price": 0.1}, {"kind": "tax", "price": 0.02}]
    path = save(json.dumps([{"time": f"{t}Z", "parts": parts} for t in HOURS]))
    with pytest.raises(InputError, match='"parts.price" has up to 2 entries'):
        read_prices(path, unit="EUR/kWh")
    assert set(read_prices(path, unit="EUR/kWh", where={"parts.kind": "spot"})) == {0.1}

    stay = {"start": START, "end": END, "kwh": 9, "periods": [{"max_power": 11}, {"max_power": 2}]}
    assert "max_power_kw" not in read_sessions(save(json.dumps([stay] * 2)))
    stay["inputs"] = [{"asked": kwh, "modifiedAt": START} for kwh in (20, 12)]
    revised = read_sessions(save(json.dumps([stay] * 2)), columns={"energy": "inputs.asked"})
    assert revised.energy_kwh.tolist() == [12, 12]


def test_rows_of_minutes_are_not_added_to_the_energy(save):
    path = save("Start,End,Usage,Unit", f"{START},{END},12,kWh", f"{START},{END},30,min")
    with pytest.raises(InputError, match='several units .*"min".*where'):
        read_sessions(path)


@pytest.mark.parametrize(
    ("header", "rows", "chargers"),
    [
        ("Station,EVSE ID", ["A,", "A,17", "B,", "C,"], 3),
        ("Station,EVSE ID", ["A,0", "B,0", "C,0", "D,9001"], 4),
        ("Location,Charger ID", ["A,1", "B,1", "C,1"], 3),
        ("Station,Charger", ["A,1", "A,2", "B,1", "B,2"], 4),
        ("Station,Parking space", ["Garage,1", "Garage,2", "Garage,3", "Garage,3"], 3),
        ("Station,EVSE ID", ["Garage,7", "Garage,8", "Garage,9", "Renamed,9"], 3),
    ],
)
def test_a_charger_is_named_by_what_tells_chargers_apart(save, header, rows, chargers):
    lines = (f"{START},{END},{n + 5},{row}" for n, row in enumerate(rows))
    sessions = read_sessions(save(f"Start,End,kWh,{header}", *lines))
    assert sessions.charger_id.nunique() == chargers and sessions.charger_id.notna().all()


@pytest.mark.parametrize(
    ("name", "count", "kwh", "chargers"),
    [
        ("evse_id_partly_blank.csv", 4, 46, 4),
        ("single_cdr.json", 1, 12.5, 0),
        ("elaad_connected_time.csv", 4, 12, 1),
        ("power_kwh.csv", 4, 40, 2),
        ("evcc_de.csv", 6, 94, 1),
    ],
)
def test_the_samples_of_sessions(follow, name, count, kwh, chargers):
    table, sessions = follow(EXPORTS / name)
    assert (table, len(sessions), sessions.energy_kwh.sum()) == ("sessions", count, kwh)
    assert len(set(sessions.get("charger_id", []))) == chargers
    assert name != "evcc_de.csv" or set(sessions.initial_soc) == {0.3}


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Connected time,Start,Energy/kWh", f"08:00:00,{START},12"),
        ("Plugged in,Start,Stop,Consumption / Wh", f"8.00,{START},{END},12000"),
        ("Date,Start,End,Connection time (h),Cost/kWh,kWh", "2024-03-14,08:00,16:00,8.00,0.3,12"),
    ],
)
def test_one_session_in_ordinary_forms(save, header, row):
    sessions = read_sessions(save(header, row), "UTC")
    assert sessions.iloc[0].tolist() == [pd.Timestamp(START), pd.Timestamp(END), 12]


@pytest.mark.parametrize(
    "header",
    ["Ladezustand bei Ankunft,Ladezustand bei Abfahrt", "Vehicle SoC before,Vehicle SoC after"],
)
def test_more_names_for_the_state_of_charge(save, header):
    sessions = read_sessions(save(f"Start,End,kWh,{header}", f"{START},{END},12,30,50"))
    assert sessions.loc[0, ["initial_soc", "final_soc"]].tolist() == [0.3, 0.5]


def test_one_record_is_a_session_but_a_summary_is_not(save):
    stay = {"start": START, "end": END, "energy_kwh": 12}
    readings = [{"time": f"{t}Z", "kW": 3} for t in HOURS[:3]]
    for document in (
        stay,
        {"data": stay | {"fees": [{"due": 1}, {"due": 2}]}, "timestamp": END},
        stay | {"transactionId": 7, "meterValues": readings},
    ):
        assert read_sessions(save(json.dumps(document))).energy_kwh.tolist() == [12]
    assert len(read_sessions(save(json.dumps(stay | {"sessions": [stay] * 3})))) == 3
    assert read_load(save(json.dumps(stay | {"readings": readings}))).tolist() == [3] * 3


@pytest.mark.parametrize(
    ("header", "spelling", "per_kw"),
    [
        ("Time,kW", '"%b %d, %I:%M %p"', 1),
        ("Time,kW", "%d %b %H:%M", 1),
        ("Time,kW", "%B %d %H:%M", 1),
        ("Time,kW", "%b %d %I %p", 1),
        ("Zeit,kW", "%d.%m. %H:%M", 1),
        ("Date,Time,kW", "%m/%d,%H:%M", 1),
        ("Date/Time,Electricity:Facility [J](Hourly)", " %m/%d  %H:%M:%S", 3.6e6),
    ],
)
def test_stamps_without_a_year_are_a_typical_year(save, header, spelling, per_kw):
    times = pd.date_range("2001-02-27", periods=72, freq="h")
    spelled = [time.strftime(spelling) for time in times]
    path = save(header, *(f"{text},{(n + 1) * per_kw}" for n, text in enumerate(spelled)))
    load = read_load(path, "UTC")
    assert load.attrs["report"].repeats == "year" and coverage(load)[0] == times[0].tz_localize(
        "UTC"
    )
    np.testing.assert_allclose(load, np.arange(72) + 1)
    assert len(read_load(path, "UTC", year=2024)) == 96
