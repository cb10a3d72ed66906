"""Site files with gaps and faults: what is assumed is said, and advice works when followed."""

import re
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from baselines import solve
from tests.invented_site import invented_sessions, write_site
from v2g_gym import InputError
from v2g_gym.sites import load_site
from v2g_gym.sites.fit import fit_site, save_figures

SESSIONS = 'timezone = "{zone}"\n[sessions]\nfile = "{file}"\n'


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(Path(__file__).with_name("files"), tmp_path / "exports")


def episode(site, day=None, **keywords):
    env = gym.make("V2G-v0", site=site, **keywords).unwrapped
    env.reset(seed=0, options={"day": day})
    return env.scenario


def test_power_too_low_for_the_recording(folder, caplog):
    path = folder / "fast_charger.toml"
    assert solve(episode(path)).terms["shortfall"] > 1
    advice = re.search(r'2 of 3 .* 48\.9 kWh.* (\[\w+\]), set (\w+ = "\w+")', caplog.text)
    path.write_text(path.read_text() + "\n".join(advice.groups()))
    caplog.clear()
    day = episode(path)
    assert day.rows["max_power_kw"].tolist() == [7.4, 40, 40]
    assert solve(day).terms["shortfall"] / day.problem.rho < 1e-5
    assert "cannot be delivered" not in caplog.text


def test_a_state_of_charge_of_zero_to_zero_is_not_measured(folder):
    rows = episode(folder / "soc_zero.toml").rows
    soc = rows["initial_kwh"] / rows["capacity_kwh"]
    assert (soc[:2] > 0.4).all() and soc[2] == pytest.approx(0.3)


def test_sessions_alone_are_enough(folder, caplog):
    day = episode(folder / "sessions_only.toml")
    assert len(day.sessions) == 3 and set(day.price) == {0.25} and not day.base_load_kw.any()
    assert sum("0.25 a kWh and no base load" in message for message in caplog.messages) == 1
    assert "one day serves for both" in caplog.text


def follow_shifts(path):
    with pytest.raises(InputError, match="share no whole day") as error:
        episode(path)
    advice, text = re.findall(r'(shift = "[^"]+") in (\[\w+\])', str(error.value)), path.read_text()
    for setting, table in advice:
        text = re.sub(rf"({re.escape(table)}\n)(shift.*\n)?", rf"\1{setting}\n", text)
    path.write_text(text)
    return {table: setting for setting, table in advice}


def test_the_advised_shift_works(folder):
    path = folder / "other_years.toml"
    assert follow_shifts(path) == {"[prices]": 'shift = "1461 days"'}
    assert episode(path) == episode(folder / "soc_zero.toml")


def test_the_advice_names_a_table_as_it_was_written(folder):
    text = (folder / "prices_2020.csv").read_text().replace("Price (EUR/MWh)", "Carbon (g/kWh)")
    (folder / "carbon.csv").write_text(text)
    path = folder / "soc_zero.toml"
    path.write_text(path.read_text() + '[carbon]\nfile = "carbon.csv"')
    assert list(follow_shifts(path)) == ["[carbon]"]
    day = episode(path)
    np.testing.assert_allclose(day.carbon_kg_per_kwh, day.price)


@pytest.mark.parametrize(
    ("first", "own", "expected"),
    [
        ("2021-03-08", "", "-728 days"),
        ("2023-09-04", "", "182 days"),
        ("2025-03-03", "9h", "17481h"),
    ],
)
def test_shifts_keep_the_weekday_and_a_shift_of_hours(tmp_path, first, own, expected):
    path = write_site(tmp_path, invented_sessions(first, 14), days=14)
    if own:
        path.write_text(path.read_text().replace("[prices]\n", f'[prices]\nshift = "{own}"\n'))
    advice = follow_shifts(path)
    assert advice["[prices]"] == f'shift = "{expected}"' and "[base_load]" in advice
    assert len(gym.make("V2G-v0", site=path, split="all").unwrapped.batch.source.days) >= 13


def test_a_tariff_file_follows_the_sites_clock(folder):
    invented_sessions("2023-03-25", 3).to_csv(folder / "mine.csv", index=False)
    text = SESSIONS.format(zone="Europe/Berlin", file="mine.csv") + '[prices]\nfile = "tou.csv"'
    (folder / "mine.toml").write_text(text)
    site = load_site(folder / "mine.toml")
    hourly = {
        d: episode(site, f"2023-03-{d}", split="all").price[::4].tolist() for d in (25, 26, 27)
    }
    assert hourly[25] == hourly[27] == [0.12] * 7 + [0.31] * 15 + [0.12] * 2
    assert hourly[26] == [0.12] * 6 + [0.31] * 15 + [0.12] * 3  # the night is an hour short
    assert {path.name for path in site.files} == {"mine.toml", "mine.csv", "tou.csv"}


def test_a_typical_year_serves_every_year(tmp_path):
    hours = np.arange("2001", "2002", dtype="datetime64[h]").tolist()
    rows = [f"{t.month},{t.day},{t.hour},{100 * t.month + t.day}" for t in hours]
    (tmp_path / "year.csv").write_text("\n".join(["Month,Day,Hour,AC Output (kW)", *rows]))
    dates = ("2019-06-30", "2019-12-31", "2020-02-29", "2020-07-04")
    stays = [f"{date} 13:00,{date} 18:00,5" for date in dates]
    (tmp_path / "mine.csv").write_text("\n".join(["arrival,departure,energy_kwh", *stays]))
    text = SESSIONS.format(zone="UTC", file="mine.csv") + '[pv]\nfile = "year.csv"'
    (tmp_path / "mine.toml").write_text('day_starts = "12:00"\n' + text)
    site = load_site(tmp_path / "mine.toml")
    found = [-episode(site, date, split="all", slot_minutes=720).base_load_kw for date in dates]
    np.testing.assert_allclose(found, [[630, 701], [1231, 101], [228, 301], [704, 705]])


def test_a_described_fleet_meets_recorded_prices_and_limits(folder):
    text = (folder / "estate.toml").read_text().split("[prices]")[0]
    text = text.replace("Europe/Berlin", "UTC").replace("max_power_kw = 300\n", "")
    tables = '[prices]\nfile = "prices.csv"\n[max_power_kw]\nfile = "load.csv"\nscale = 10'
    (folder / "mine.toml").write_text(text + tables)
    day = episode(folder / "mine.toml", "2024-03-14", split="all")
    recorded = episode(folder / "soc_zero.toml")
    np.testing.assert_allclose(day.price[:48], recorded.price[48:])
    np.testing.assert_allclose(day.max_power_kw[:48], 10 * recorded.base_load_kw[48:])
    assert len(day.sessions) == 100


def test_a_data_file_given_as_a_site_points_to_inspect(folder):
    (folder / "export.json").write_text('[{"start": "2024-01-01 08:00"}]')
    shutil.copy(folder / "load.csv", folder / "load.txt")
    for name in ("prices.csv", "export.json", "load.txt"):
        with pytest.raises(InputError, match=f"v2g inspect .*{name}"):
            load_site(folder / name)


def test_times_beyond_the_calendar_are_refused(folder):
    path, sessions = folder / "sessions_only.toml", folder / "soc_zero.csv"
    (folder / "far.toml").write_text(path.read_text() + 'shift = "100000 days"')
    with pytest.raises(InputError, match=r"\[sessions\].*year 2298.*shift"):
        episode(folder / "far.toml")
    sessions.write_text(sessions.read_text().replace("2024-03-14", "9999-12-31"))
    with pytest.raises(InputError, match=r"\[sessions\].*9999"):
        episode(path)


def test_a_digest_follows_the_content_alone(folder):
    path = folder / "soc_zero.toml"
    usual = load_site(path).digest
    (folder / "copy.toml").write_text("# a comment\n" + path.read_text())
    assert load_site(folder / "copy.toml").digest == usual
    seen = {usual, load_site(path).with_physics(pv_kwp=1).digest}
    for name, old, new in (("prices.csv", ",51", ",99"), ("soc_zero.csv", "16:00", "16:30")):
        (folder / name).write_text((folder / name).read_text().replace(old, new))
        seen.add(load_site(path).digest)
    estate = folder / "estate.toml"
    for old, new in (("", ""), ("07:30", "07:45"), ("0.31", "0.32")):
        estate.write_text(estate.read_text().replace(old, new))
        seen.add(load_site(estate).digest)
    assert len(seen | {load_site(name).digest for name in ("residential", "workplace")}) == 9


def test_a_fitted_site_keeps_profiles_and_settings(tmp_path, caplog):
    invented_sessions(days=21).to_csv(tmp_path / "sessions.csv", index=False)
    tables = {"timezone": "UTC", "sessions": {"file": tmp_path / "sessions.csv"}, "base_load": 4}
    tables |= {"prices": {"daily": {"06:00": 0.3, "18:00": 0.1}}, "demand_charge": 2}
    tables |= {"battery": {"capacity_kwh": 9, "power_kw": 3}, "pv": {"value": 1, "weekend": 2}}
    save_figures(fit_site(tables), tmp_path / "fitted.json")
    day = episode(tmp_path / "fitted.json", slot_minutes=360)
    assert day.price.tolist() == [0.1, 0.3, 0.3, 0.1] and day.demand_charge == 2
    assert set(day.base_load_kw) == {2 if day.start.weekday() >= 5 else 3}
    assert day.sessions[0].stationary
