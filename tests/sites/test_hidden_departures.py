"""Drivers who state nothing: observations show the typical departure of a car that came then."""

import dataclasses
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from baselines import evaluate
from tests.scenarios import small
from v2g_gym import InputError
from v2g_gym.engine.keywords import open_source
from v2g_gym.engine.sample import Sample
from v2g_gym.env import V2GEnv
from v2g_gym.sites import load_site

HIDDEN = {"stated_departure": "hidden", "slot_minutes": 60}


def sample(**keywords):
    cars, episode, week_hour = Sample.draw(open_source(**HIDDEN | keywords))
    return cars, week_hour[episode] + cars["arrival"]


@pytest.mark.parametrize("site", ["workplace", "residential", "depot"])
def test_the_shown_stay_is_the_median_of_cars_that_came_then(site):
    cars, came = sample(site=site, chargers=4)
    shown = cars["stated_departure"] - cars["arrival"]
    table = pd.DataFrame({"came": came % 168, "first": cars["arrival"] == 0, "shown": shown})
    assert table.groupby(["came", "first"])["shown"].nunique().max() == 1  # it tells nothing more
    late = cars["departure"] - cars["stated_departure"]
    for group in (late[cars["arrival"] == 0], late[cars["arrival"] > 0]):
        assert len(group) < 200 or max(np.mean(group > 0), np.mean(group < 0)) < 0.55
    assert np.mean(late != 0) > 0.5


def test_each_fleet_has_its_own_typical_departure():
    def fleet(hour):
        times = {"arrival": {"mean": "18:00", "sd_hours": 1}}
        return times | {"cars": 2, "departure": {"mean": hour, "sd_hours": 1}, "energy_kwh": [5, 9]}

    site = {"fleet": [fleet("05:00"), fleet("08:00")], "day_starts": "12:00", "prices": 1}
    battery = {"capacity_kwh": 9, "power_kw": 3}
    cars, _ = sample(site=site | {"base_load": 0}, battery=battery)
    np.testing.assert_array_equal(cars["stated_departure"], np.where(cars["charger"] < 2, 17, 20))
    env = V2GEnv(site=site, battery=battery, **HIDDEN)
    assert env.layout.decode(env.reset(seed=0)[0]).departure_slots[-1] == 24
    assert env.layout.hidden_departures


def test_a_recording_takes_the_typical_stay_from_its_training_days(tmp_path):
    def site(test_stay_hours):
        arrivals = pd.date_range("2024-01-01 08:00", periods=56, freq="D")
        is_test = (np.array([day.toordinal() for day in arrivals]) - 1) // 7 % 4 == 0
        hours = np.where(is_test, test_stay_hours, np.resize([5, 6, 7], 56))
        departures = [a + timedelta(hours=int(h)) for a, h in zip(arrivals, hours, strict=True)]
        table = {"arrival": arrivals, "departure": departures, "energy_kwh": 5}
        pd.DataFrame(table).to_csv(tmp_path / "sessions.csv", index=False)
        return load_site({"timezone": "UTC", "sessions": tmp_path / "sessions.csv"})

    for hours in (2, 15):
        cars, _ = sample(site=site(hours), split="test")
        assert set(cars["stated_departure"]) == {14} and set(cars["departure"]) == {8 + hours}


def test_the_survival_mpc_and_the_bound_work_without_statements():
    task = HIDDEN | {"site": "workplace", "chargers": 4, "problem": "bill", "progress": False}
    result = evaluate(["mpc", "mpc_survival"], 8, bound=True, **task)
    survival, trusting = result["mpc_survival"], result["mpc"]
    assert survival["gap"] < trusting["gap"] / 3
    assert (
        0 < survival["avoidable_gap"] < trusting["avoidable_gap"]
        and survival["unavoidable_gap"] > 0
    )


def test_only_a_site_has_typical_drivers():
    with pytest.raises(InputError, match="no typical ones"):
        V2GEnv(scenario=small({}), stated_departure="hidden")
    with pytest.raises(InputError, match="did you mean 'hidden'"):
        dataclasses.replace(load_site("home"), stated_departure="hiden")
