import datetime
import pickle
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.site_statistics import room_to_schedule
from v2g_gym import InputError
from v2g_gym.sites import load_site
from v2g_gym.sites.profiles import Profile

ROOT = Path(__file__).parents[2]
ESTATE = ROOT / "tests/sites/files/estate.toml"
VANS = {"cars": 2, "arrival": "19:00", "departure": "07:00", "energy_kwh": 12}


def site(**tables):
    return {"fleet": [VANS], "prices": 0.2, "base_load": 5, **tables}


def scenarios(count=30, **keywords):
    envs = gym.make_vec("V2G-v0", count, **keywords)
    envs.reset(seed=0)
    return envs.scenarios


def by_weekday(**keywords):
    found = {scenario.start.weekday(): scenario for scenario in scenarios(40, **keywords)}
    assert len(found) == 7
    return found


def test_the_estate_is_as_described(caplog):
    days = scenarios(site=ESTATE)
    assert not caplog.text
    assert all(sorted(day.rows["charger"]) == list(range(100)) for day in days)
    rows = np.concatenate([day.rows for day in days])
    arrival, departure = 12 + rows["arrival"] / 4, rows["departure"] / 4 - 12
    assert (arrival.mean(), arrival.std()) == pytest.approx((18, 2), abs=0.1)
    assert (departure.mean(), departure.std()) == pytest.approx((7.5, 1), abs=0.06)
    need_kwh = rows["target_kwh"] - rows["initial_kwh"]
    assert (need_kwh.min(), need_kwh.mean(), need_kwh.max()) == pytest.approx((8, 16, 24), abs=0.3)
    assert set(rows["max_power_kw"]) == {7} and set(rows["min_power_kw"]) == {-7}
    assert (days[0].min_power_kw, days[0].max_power_kw) == (-300, 300)

    week = by_weekday(site=ESTATE)
    assert week[0].price.tolist() == [0.31] * 40 + [0.12] * 36 + [0.31] * 20
    assert week[4].price.tolist() == [0.31] * 40 + [0.12] * 56
    assert week[6].price.tolist() == [0.12] * 76 + [0.31] * 20
    assert week[5].base_load_kw[::4].tolist() == (
        [210] * 5 + [380] * 5 + [230] * 2 + [160] * 6 + [260] * 3 + [210] * 3
    )


def test_streams_are_seeded_and_splits_differ():
    train = scenarios(5, site=ESTATE)
    assert train == scenarios(5, site=pickle.loads(pickle.dumps(load_site(ESTATE))))
    assert len({day.sessions for day in train + scenarios(5, site=ESTATE, split="test")}) == 10


def test_a_described_site_needs_no_pandas():
    code = f"import sys, v2g_gym.env as e; e.V2GEnv(site={str(ESTATE)!r}); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT).split()
    assert "v2g_gym.sites.fleets" in loaded and "pandas" not in loaded


def test_fleets_have_their_own_days_and_vehicles():
    buses = {"cars": 1, "arrival": "10:00", "departure": "14:00", "energy_kwh": 100}
    buses |= {"days": ["Mon", "thursday"], "vehicles": {"max_power_kw": 50, "capacity_kwh": 300}}
    week = by_weekday(site=site(fleet=[VANS | {"days": "weekdays"}, buses], chargers=4))
    for weekday, day in week.items():
        stays = {(car.charger, car.arrival, car.departure) for car in day.sessions}
        expected = {(van, 0, 28) for van in (0, 1) if 1 <= weekday <= 5}
        expected |= {(van, 76, 124) for van in (0, 1) if weekday <= 4}
        assert stays == expected | ({(2, 40, 56)} if weekday in (0, 3) else set())
    overnight, _, bus, evening, _ = week[3].sessions
    assert (bus.min_power_kw, bus.max_power_kw, bus.capacity_kwh) == (-50, 50, 300)
    assert evening.max_power_kw == 7.4 and week[3].chargers == 4
    assert overnight.target_kwh - overnight.initial_kwh == pytest.approx(7)  # 7 of its 12 hours


clocks = st.builds("{:02}:{:02}".format, st.integers(0, 23), st.sampled_from([0, 7, 30]))
times = st.fixed_dictionaries({"mean": clocks, "sd_hours": st.sampled_from([0, 0.5, 4, 12])})


@settings(max_examples=40, deadline=None)
@given(times, times, clocks, st.sampled_from([7, 60, 2000]), st.integers(1, 60))
def test_any_fleet_gives_valid_scenarios(arrival, departure, day_starts, slot_minutes, slots):
    fleet = VANS | {"arrival": arrival, "departure": departure, "energy_kwh": 0.1}
    described = site(fleet=[fleet], day_starts=day_starts)
    for day in scenarios(3, site=described, slot_minutes=slot_minutes, slots=slots):
        assert (np.diff(day.rows["arrival"]) >= 0).all()  # building it has ruled out overlaps
        if slot_minutes == 60:
            assert abs(len(day.sessions) / 2 - slots / 24) <= 3.5


@settings(max_examples=40, deadline=None)
@given(
    st.lists(st.dictionaries(clocks, st.integers(-9, 9), min_size=1), min_size=2, max_size=2),
    st.integers(0, 7 * 1440),
    st.sampled_from([1, 7, 15, 90, 1500]),
)
def test_a_profile_is_the_mean_of_its_minutes(days, first_minute, slot_minutes):
    def at(minute):
        day = days[int(minute // 1440 % 7 >= 5)]
        clock = f"{minute // 60 % 24:02}:{minute % 60:02}"
        return day[max((key for key in day if key <= clock), default=max(day))]

    starts = first_minute + slot_minutes * np.arange(2)
    expected = [np.mean([at(int(start) + k) for k in range(slot_minutes)]) for start in starts]
    found = Profile.read(*days).means(starts / 60, slot_minutes / 60)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_limits_follow_the_clock_and_bind_in_each_env():
    limit = {"daily": {"00:00": 3, "01:00": 9}, "weekend": 1}
    keywords = {"site": site(max_power_kw=limit), "min_power_kw": {"value": -2}}
    envs = gym.make_vec("V2G-v0", 20, **keywords)
    envs.reset(seed=0)
    weekend = np.array([day.start.weekday() >= 5 for day in envs.scenarios])
    drawn_kw = [envs.step(np.ones((20, 2)))[4]["power_kw"].sum(axis=1) for _ in range(5)]
    np.testing.assert_allclose(drawn_kw[3], np.where(weekend, 1, 3))
    np.testing.assert_allclose(drawn_kw[4], np.where(weekend, 1, 9))
    day = envs.scenarios[np.argmin(weekend)]
    assert day.max_power_kw.tolist() == [3] * 4 + [9] * 92 and day.min_power_kw == -2


def test_a_feeder_may_have_a_daily_limit():
    feeder = {"every": 1, "max_power_kw": {"daily": {"06:00": 2, "18:00": 7}}}
    (day,) = scenarios(1, site=site(feeders=[feeder], day_starts="12:00"), slot_minutes=360)
    assert [f.max_power_kw.tolist() for f in day.feeders] == [[2, 7, 7, 2]] * 2


def test_fitted_traffic_meets_a_tariff_and_a_fleet_the_fitted_prices():
    usual = scenarios(3, site="workplace")
    tariff = {"figures": "workplace", "prices": {"daily": {"00:00": 0.1, "12:00": 0.3}}}
    fleet = {"figures": "workplace", "fleet": [VANS]}
    for plain, mine, vans in zip(usual, *(scenarios(3, site=s) for s in (tariff, fleet))):  # noqa: B905
        assert mine == plain.replace(price=[0.1] * 48 + [0.3] * 48)
        assert np.array_equal(vans.price, plain.price) and len(vans.sessions) == 4


def test_a_described_site_grows_in_proportion():
    described = site(fleet=[VANS, VANS | {"cars": 1, "arrival": "20:00"}], max_power_kw=9)
    (day,) = scenarios(1, site=described | {"base_load": {"daily": {"00:00": 6}}}, chargers=10)
    arrivals = day.rows["arrival"].tolist()
    assert (arrivals.count(76), arrivals.count(80), day.max_power_kw) == (7, 3, 30)
    assert day.base_load_kw[0] == pytest.approx(20) and day.price[0] == 0.2
    assert len(scenarios(1, site=described, chargers=1)[0].sessions) == 2


def test_missing_series_get_defaults_and_one_warning(caplog):
    opened = load_site({"fleet": [VANS]})
    (day,), _ = scenarios(1, site=opened), scenarios(1, site=opened, split="test")
    assert set(day.price) == {0.25} and set(day.base_load_kw) == {0}
    (message,) = [text for text in caplog.messages if "assuming" in text]
    assert "a price of 0.25 a kWh and no base load" in message


def test_a_need_that_no_stay_delivers_is_kept_and_reported(caplog):
    (day,) = scenarios(1, site=site(fleet=[VANS | {"energy_kwh": 100}]))
    assert day.sessions[-1].target_kwh - day.sessions[-1].initial_kwh == pytest.approx(100)
    assert re.search("100 kWh.*12 hours gives 88.8.*max_power_kw", caplog.text)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"fleet": []}, "no cars"),
        ({"fleet": [VANS | {"arival": 1}]}, r"fleet\]\] 1.*did you mean 'arrival'"),
        ({"fleet": [VANS, VANS | {"arrival": 18}]}, r"fleet\]\] 2: arrival must be a time"),
        ({"fleet": [VANS | {"days": ["mo"]}]}, "days must be"),
        ({"fleet": [VANS | {"energy_kwh": [9, 3]}]}, "swap them"),
        ({"fleet": [VANS | {"vehicles": {"min_soc": 0.9}}]}, r"fleet\]\] 1: min_soc"),
        ({"chargers": 1}, "2 cars"),
        ({"prices": {"daily": {"24:00": 1}}}, r"\[prices\].*23:59"),
        ({"prices": {"daily": {"7:00": 1, "07:00": 2}}}, "07:00 twice"),
        ({"prices": {"daily": {"07:00": 1}, "value": 2}}, "give one of"),
        ({"prices": {"value": 250, "unit": "kW"}}, r"\[prices\]: unit = .kW. is not understood"),
        ({"base_load": {"value": 5, "unit": "kWh"}}, "is an energy; give a mean power"),
        ({"prices": {"file": "prices.csv"}}, "timezone"),
        ({"carbon": {"value": -1}}, "carbon_kg_per_kwh reaches -1"),
        ({"min_power_kw": 2, "max_power_kw": {"value": 5, "weekend": 1}}, "Saturday at 00:00"),
        ({"max_power_kw": [1, 2]}, "2 values but an episode has 96"),
        ({"max_power_kw": "recorded"}, r"under \[vehicles\]"),
        ({"vehicles": {"max_power_kw": "recorded"}}, r"needs \[sessions\]"),
        ({"vehicles": {"charge_efficiency": 1e-320}}, "charge_efficiency must be at least"),
        ({"battery": {"capacity_kwh": 9}}, "'power_kw' is missing"),
        ({"timezone": "europe/olso"}, "did you mean 'Europe/Oslo"),
        ({"day_starts": datetime.date(9999, 1, 1)}, "day_starts must be a time"),
    ],
)
def test_a_bad_description_is_named(tables, message):
    with pytest.raises(InputError, match=message):
        gym.make("V2G-v0", site=site(**tables))


@pytest.mark.parametrize(
    "text", ["a = " + "[" * 5000 + "]" * 5000, "chargers = " + "9" * 5000, "pv" + ".a" * 900 + "=1"]
)
def test_an_absurd_site_file_is_refused(tmp_path, text):
    (tmp_path / "site.toml").write_text(text)
    with pytest.raises(InputError, match="site.toml.*(deep|digits)"):
        load_site(tmp_path / "site.toml")


def test_the_first_site_file_of_the_manual_runs():
    text = (ROOT / "docs/site-files.md").read_text(encoding="utf-8")
    first, buses = (tomllib.loads(t) for t in re.findall("```toml\n(.*?)```", text, re.DOTALL)[:2])
    (day,) = scenarios(1, site=first | {"fleet": first["fleet"] + buses["fleet"]})
    assert (day.chargers, day.max_power_kw) == (44, 120)


@pytest.mark.parametrize(("name", "chargers"), [("home", 1), ("public", 25), ("depot", 25)])
def test_built_in_sites_leave_room_and_can_be_served(name, chargers, caplog):
    assert load_site(name).chargers == chargers
    for problem in ("load_flattening", "user_friendly", "bill"):
        served, saved = room_to_schedule(2, site=name, problem=problem)
        assert served > 0.9 and saved > 0.05, problem
    assert "cannot affect" not in caplog.text
