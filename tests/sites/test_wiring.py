"""Feeders, grid limits, phases and own costs, as site files and keywords write them."""

import numpy as np
import pytest

from tests.invented_site import write_site
from v2g_gym import InputError
from v2g_gym.env import V2GEnv
from v2g_gym.model.grid import save_grid
from v2g_gym.sites import load_site
from v2g_gym.sites.fit import fit_site, save_figures

CARS = {"cars": 2, "arrival": "12:00", "departure": "12:00", "energy_kwh": [150, 160]}
BATTERY = {"capacity_kwh": 10, "power_kw": 5}
SITE = {"fleet": [CARS, CARS], "prices": 0.2, "base_load": 5, "day_starts": "12:00"}
EVENING = {"daily": {"06:00": 9, "22:00": 2}}
MIXED = """
day_starts = "12:00"
prices = 0.2
base_load = 5
min_current_a = 6
max_phase_current_a = 32
charger_phases = [3, 2]

[vehicles]
current_step_a = 1

[[fleet]]
cars = 2
arrival = "13:00"
departure = "11:00"
energy_kwh = [8, 9]

[[fleet]]
cars = 1
arrival = "13:00"
departure = "11:00"
energy_kwh = 30
vehicles = { max_power_kw = 11, min_current_a = 8 }

[battery]
capacity_kwh = 10
power_kw = 5

[[costs]]
name = "reserve"
soc = 0.3

[[grid]]
name = "cable"
weights = [1, 1, 0.5, -1]
max = 12
"""


def start(day=None, seed=0, **keywords):
    env = V2GEnv(**{"slot_minutes": 60, "action_units": "kw", **keywords})
    env.reset(seed=seed, options={"day": day})
    return env


def episode(day=None, **keywords):
    return start(day, **keywords).scenario


def feeders_of(day):
    return {feeder.chargers: feeder.max_power_kw for feeder in day.feeders}


@pytest.mark.parametrize(
    ("own", "chargers", "expected"),
    [
        ({(4,): 2}, 8, {(8,): 4}),  # the battery's
        ({(4,): 2, (2, 3): 10}, 2, {(2,): 1, (1,): 5}),
        ({(0, 1): 10, (0, 1, 2, 3, 4): 20}, 8, {(0, 1, 2, 3): 20, tuple(range(9)): 40}),
        ({(1,): 3, (2,): 4}, 6, {(2,): 3, (3, 4): 8}),
        ({(1,): 3}, 2, {}),
    ],
)
def test_feeders_stay_with_their_fleet_or_battery(own, chargers, expected):
    feeders = [{"chargers": members, "max_power_kw": kw} for members, kw in own.items()]
    day = episode(site=SITE | {"battery": BATTERY, "feeders": feeders}, chargers=chargers)
    assert feeders_of(day) == expected
    assert day.sessions[0].stationary and day.sessions[0].charger == chargers


def test_a_feeders_profile_grows_too_but_every_does_not():
    feeders = [{"chargers": [0, 1], "max_power_kw": EVENING}, {"every": 2, "max_power_kw": 7}]
    limits = feeders_of(episode(site=SITE | {"feeders": feeders}, chargers=8))
    assert set(limits.pop((0, 1, 2, 3))) == {18, 4} and list(limits.values()) == [7] * 4


def test_on_a_recording_only_the_battery_moves(tmp_path):
    tail = "[battery]\ncapacity_kwh = 9\npower_kw = 3\n"
    tail += "[[feeders]]\nchargers = [4]\nmax_power_kw = 2\n"
    tail += "[[feeders]]\nchargers = [1, 3]\nmax_power_kw = 5\n"
    site = load_site(write_site(tmp_path, days=3, tail=tail))
    assert feeders_of(episode(site=site, chargers=6)) == {(6,): 2, (1, 3): 5}
    assert feeders_of(episode(site=site, chargers=3)) == {(3,): 2, (1,): 5}


def test_phases_stay_with_their_fleet_and_a_grid_is_not_resized():
    def on_first_phase(phases, chargers):
        site = SITE | {"max_phase_current_a": 20, "charger_phases": phases}
        first = episode(site=site, chargers=chargers).grid[0]
        return np.flatnonzero(first.weights).tolist(), first.max

    assert on_first_phase([1, 1, 2, 2], 8) == ([0, 1, 2, 3], 40)
    assert on_first_phase([1, 2, 3], 8) == ([0, 3, 6], 40)
    assert on_first_phase([2, 1, 3], 2) == ([1], 10)
    site = SITE | {"grid": [{"name": "cable", "weights": [1, 1, 0, 0], "max": 5}]}
    with pytest.raises(InputError, match="weights for its own 4 chargers"):
        episode(site=site, chargers=3, battery=BATTERY)
    grid = [{"name": "other", "weights": [1, 1], "max": 5}]
    assert [limit.name for limit in episode(site=site, chargers=2, grid=grid).grid] == ["other"]


@pytest.mark.parametrize("key", ["feeders", "grid"])
@pytest.mark.parametrize(("date", "night_hours"), [("2023-03-24", 8), ("2023-03-25", 7)])
def test_a_profile_follows_the_clock_change_like_the_sites_limit(tmp_path, key, date, night_hours):
    hours = np.arange("2023-03-23", "2023-03-28", dtype="datetime64[h]")
    (tmp_path / "load.csv").write_text("\n".join(["time,kW", *(f"{h}:00Z,1" for h in hours)]))
    site = SITE | {"timezone": "Europe/Berlin", "base_load": tmp_path / "load.csv"}
    limit = {"feeders": {"chargers": [0, 1, 2, 3], "max_power_kw": EVENING}}
    limit["grid"] = {"name": "cable", "weights": [1, 1, 1, 1], "max": EVENING}
    expected = [9] * 10 + [2] * night_hours + [9] * (14 - night_hours)
    for keywords in ({"max_power_kw": EVENING}, {key: [limit[key]]}):
        env = start(date, site=site, split="all", **keywords)
        for played in (env, start(scenario=env.scenario)):
            drawn_kw = [played.step(np.full(4, 7.0))[4]["power_kw"].sum() for _ in range(24)]
            np.testing.assert_allclose(drawn_kw, expected, atol=1e-6)


def test_days_with_other_feeder_limits_share_an_env():
    feeders = [{"chargers": [0, 1], "max_power_kw": {"value": 9, "weekend": 2}}]
    envs = [start(seed=seed, site=SITE, feeders=feeders) for seed in range(8)]
    days = [env.scenario for env in envs]
    expected = [2 if day.start.weekday() >= 5 else 9 for day in days]
    assert set(expected) == {2, 9}
    for played in (envs, [start(number, scenarios=days) for number in range(8)]):
        drawn_kw = [env.step(np.full(4, 7.0))[4]["power_kw"][:2].sum() for env in played]
        np.testing.assert_allclose(drawn_kw, expected)


def test_a_site_file_with_every_new_option(tmp_path, caplog):
    (tmp_path / "mixed.toml").write_text(MIXED)
    day = episode(site=tmp_path / "mixed.toml")
    units = {s.charger: (s.min_on_kw, s.step_kw) for s in day.sessions}
    expected = [(1.38, 0.23), (1.38, 0.23), (5.52, 0.69), (0, 0)]
    np.testing.assert_allclose([units[n] for n in range(4)], expected)
    assert day.costs[0].content() == {"name": "reserve", "soc": 0.3, "weight": 1}
    limits = {limit.name: limit for limit in day.grid}
    assert limits["cable"].weights.tolist() == [1, 1, 0.5, -1] and limits["L1"].max == 32
    np.testing.assert_allclose(limits["L3"].weights[:2], [1000 / 230, 0])
    assert not caplog.text

    save_grid([limits["cable"]], tmp_path / "net.json")
    (tmp_path / "other.toml").write_text('grid = "net.json"' + MIXED.split("[[grid]]")[0])
    site = load_site(tmp_path / "other.toml")
    assert episode(site=site) == day and tmp_path / "net.json" in site.files


def test_a_fitted_site_keeps_the_new_options(tmp_path):
    save_grid([{"name": "cable", "weights": [1, 1, 0, 0], "max": 5}], tmp_path / "net.json")
    head = 'chargers = 4\ngrid = "net.json"\nmax_phase_current_a = 20\ncharger_phases = [2, 1]\n'
    head += 'costs = ["fairness"]\ncurrent_step_a = 1\nmax_export_kw = 3\ndemand_charge_per_day = 2'
    site = load_site(write_site(tmp_path, days=21, head=head))
    assert tmp_path / "net.json" in site.files
    save_figures(fit_site(site), tmp_path / "fitted.json")
    recorded = episode(site=site, slots=48)
    for origin in (tmp_path / "fitted.json", {"figures": str(tmp_path / "fitted.json")}):
        day = episode(site=origin, slots=48)
        assert (day.grid, day.costs) == (recorded.grid, recorded.costs)
        assert (day.max_export_kw, day.demand_charge, set(day.rows["step_kw"])) == (3, 4, {0.23})


def test_keywords_change_a_scenarios_phase_limits_as_they_would_the_sites():
    site = SITE | {"max_phase_current_a": 20, "charger_phases": [3, 3, 1]}
    day = episode(site=site)
    for keywords in (
        {"max_phase_current_a": 10},
        {"charger_phases": [2]},
        {"voltage_v": 120},
    ):
        assert episode(scenario=day, **keywords).grid == episode(site=site, **keywords).grid
    assert episode(scenario=day, battery=BATTERY).grid == episode(site=site, battery=BATTERY).grid
    assert not episode(scenario=day, max_phase_current_a=np.inf).grid


def test_vacant_chargers_weigh_nothing_in_a_listed_scenarios_grid():
    day = episode(site=SITE, grid=[{"name": "cable", "weights": [1, 2, 3, 4], "max": 5}])
    assert episode(scenarios=[day], chargers=6).grid[0].weights.tolist() == [1, 2, 3, 4, 0, 0]


@pytest.mark.parametrize(
    ("keywords", "limit", "full"),
    [
        ({"site": SITE}, {"max": 5.1, "base_load_weight": 1}, False),
        ({"site": SITE}, {"max": 4.9, "base_load_weight": 1}, True),
        ({"site": SITE | {"pv": 1}}, {"max": 4.9, "base_load_weight": 1}, False),
        ({"site": SITE | {"pv_kwp": 20}}, {"max": 10, "base_load_weight": -1}, True),
        ({"site": "workplace", "chargers": 4}, {"max": 15, "base_load_weight": 1}, True),
        ({"site": "workplace", "chargers": 4}, {"max": 99, "base_load_weight": 1}, False),
    ],
)
def test_a_base_load_that_takes_all_room_is_reported(keywords, limit, full, caplog):
    episode(grid=[{"name": "transformer", "weights": [1] * 4, **limit}], **keywords)
    assert ("takes all of the grid limit 'transformer'" in caplog.text) == full
