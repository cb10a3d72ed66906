"""Public exports: each is read to its known values, or refused with the setting it needs."""

import numpy as np
import pandas as pd
import pytest

from v2g_gym import InputError
from v2g_gym.data import coverage, read_load, read_prices, read_sessions, resample

READERS = {"sessions": read_sessions, "prices": read_prices, "load": read_load, "pv": read_load}
DK2, DK1_DK2 = "energinet_elspot_dk2_2017_2022.csv", "energinet_elspot_dk1_dk2_2021_2024.csv"
EUR = {"column": "SpotPriceEUR", "unit": "EUR/MWh"}
AUTUMN = slice("2019-10-27 00:00", "2019-10-27 01:00")


@pytest.fixture
def read(shared):
    def read(name, *arguments, **settings):
        (path,) = (shared / "data").glob(f"*/{name}")
        return READERS[path.parent.name](path, *arguments, **settings)

    return read


def utc(text):
    return pd.Timestamp(text, tz="UTC")


@pytest.mark.parametrize(
    ("name", "settings", "rows", "energy_kwh"),
    [
        ("acn_sustaingym_jpl_2019-09_12.csv.gz", {}, 5804, 85_732.43),
        ("acn_office1.json", {}, 1481, 25_099.70),
        ("acn_bare_list.json", {}, 2114, 26_217.09),
        ("asensio_workplace.csv", {"century": 2000}, 3395, 19_723.69),
        ("epfl_desl_level3.xlsx", {}, 1878, 60_441.94),
    ],
)
def test_session_totals(read, name, settings, rows, energy_kwh):
    sessions = read(name, "America/New_York", **settings)
    assert len(sessions) == sessions.attrs["report"].rows == rows
    assert sessions.energy_kwh.sum() == pytest.approx(energy_kwh, abs=0.006)
    assert ("stated_departure" in sessions) == name.startswith("acn")
    if name.startswith("epfl"):
        assert 40 < sessions.capacity_kwh.median() < 100 < sessions.max_power_kw.max() < 200
        assert 0.1 < sessions.initial_soc.median() < sessions.final_soc.median() < 1


def test_norway(read):
    sessions = read("norway_12sites_2018_2021.csv", "Europe/Oslo", {"location": "OSL_S"})
    assert (len(sessions), sessions.attrs["report"].rows) == (9757, 35_377)
    assert sessions.energy_kwh.sum() == pytest.approx(121_651.65)
    left = sessions.departure.sort_values().searchsorted(sessions.arrival, "right")
    assert (np.arange(1, len(sessions) + 1) - left).max() == 17


def test_boulder_stays_in_utc(read):
    sessions = read("boulder_2021_export.csv", "America/Denver")
    report = sessions.attrs["report"]
    assert (report.rows, report.dropped) == (
        19_094,
        {"with a stay of zero or negative length": 155},
    )
    assert sessions.equals(read("boulder_2021_export.csv"))


def test_dundee_repaired(read):
    sessions = read("dundee_2017-09_12.csv", "Europe/London", swap_day_month=True)
    days = sessions.arrival.dt.tz_convert("Europe/London").dt.strftime("%Y-%m-%d")
    assert (days.min(), days.max(), days.nunique()) == ("2017-09-01", "2017-12-01", 92)
    assert sessions.attrs["report"].rows == 15_502


def test_cary_by_its_charging_time(read):
    sessions = read("cary_nc.csv", columns={"duration": "charging_time_hh_mm_ss"})
    assert sessions.attrs["report"].rows == 17_073
    assert 1 < (sessions.departure - sessions.arrival).median() / pd.Timedelta("1h") < 3


def test_danish_prices_agree_across_publishers(read):
    energinet = read(DK2, "America/Los_Angeles", **EUR)
    assert energinet[AUTUMN].tolist() == pytest.approx([0.00904, 0.00005])
    nordpool = read("nordpool_elspot_2019_eur.csv", "Europe/Oslo", column="DK2")
    assert len(nordpool) == 8760
    np.testing.assert_allclose(nordpool, energinet[nordpool.index], atol=1e-7)
    later = read(DK1_DK2, where={"PriceArea": "DK2"}, **EUR)
    for other in energinet, read("smard_de_2024.csv", "Europe/Berlin", column="Dänemark 2"):
        both = later.index.intersection(other.index)
        assert len(both) > 2000
        np.testing.assert_allclose(later[both], other[both], atol=1e-7)


def test_entsoe_follows_summer_time(read):
    prices = read("entsoe_old_2019.csv", "America/Los_Angeles")
    assert prices[AUTUMN].tolist() == pytest.approx([-0.02997, -0.00997])


@pytest.mark.parametrize(
    ("name", "settings", "start", "count", "step"),
    [
        ("entsoe_old_2019.csv", {}, "2018-12-31 23:00", 8760, "1h"),
        ("entsoe_gui_2025_15min.csv", {}, "2024-12-31 23:00", 35_040, "15min"),
        ("smard_de_2024.csv", {"column": "Belgien"}, "2023-12-31 23:00", 8784, "1h"),
        ("smard_load_2024_15min.csv", {"column": "Netzlast"}, "2023-12-31 23:00", 35_136, "15min"),
        ("cambridge_b0_2020.csv", {"timezone": "UTC"}, "2020-01-01", 8784, "1h"),
        ("ninja_nl_2019.csv", {"unit": "kW"}, "2019-01-01", 8760, "1h"),
    ],
)
def test_whole_years(read, name, settings, start, count, step):
    series = read(name, **{"timezone": "Europe/Berlin", **settings})
    edges = pd.date_range(utc(start), periods=count + 1, freq=step)
    assert coverage(series) == (edges[0], edges[-1])
    np.testing.assert_array_equal(resample(series, edges), series)
    if name.startswith("smard_load"):
        assert series.iloc[0] == 10_148.25 * 4 * 1000


@pytest.mark.parametrize(
    ("day", "start", "hours"), [("0312", "2017-03-12 05:00", 23), ("1105", "2017-11-05 04:00", 25)]
)
def test_nyiso_clock_changes(read, day, start, hours):
    name = f"nyiso_2017{day}damlbmp_zone.csv"
    prices = read(name, "America/New_York", {"Name": "CAPITL"}, "LBMP")
    assert list(prices.index) == list(pd.date_range(utc(start), periods=hours, freq="h"))


def test_steel_works_by_interval_ends(read):
    load = read("uci_steel_2018.csv", "Asia/Seoul", stamps="end")
    assert coverage(load) == (utc("2017-12-31 15:00"), utc("2018-12-31 15:00"))
    assert (len(load), load.iloc[0], load.iloc[95]) == (35_040, 4 * 3.17, 4 * 3.42)


def test_three_years_of_one_building(shared):
    load = read_load(sorted((shared / "data/load").glob("cambridge*")), "UTC")
    assert len(load) == 2 * 8760 + 8784 and not load.attrs["report"].gaps


@pytest.mark.parametrize(
    ("name", "settings", "remedy"),
    [
        ("asensio_workplace.csv", {}, "century = 2000"),
        ("dundee_2017-09_12.csv", {}, "swap_day_month = true"),
        ("cary_nc.csv", {}, 'duration = "charging_time_hh_mm_ss"'),
        (DK2, {}, '"SpotPriceDKK", "SpotPriceEUR".*column ='),
        (DK2, {"column": "SpotPriceEUR"}, 'unit = "EUR/MWh"'),
        (DK1_DK2, EUR, '"DK1", "DK2".*where = { PriceArea'),
        ("smard_de_2024.csv", {}, "17 columns"),
        ("nyiso_20170312damlbmp_zone.csv", {"column": "LBMP"}, "where = { Name"),
        ("cambridge_b0_2019.csv", {}, 'timezone = "UTC"'),
        ("uci_steel_2018.csv", {}, 'stamps = "end"'),
        ("ninja_nl_2019.csv", {}, 'unit = "kW"'),
    ],
)
def test_refusals_name_the_setting(read, name, settings, remedy):
    with pytest.raises(InputError, match=f"{name}.*{remedy}"):
        read(name, "Europe/London", **settings)
