"""The law of a departure, against the cars that the generator draws."""

import numpy as np
import pytest
from scipy import stats

from tests.invented_site import write_site
from v2g_gym.engine.keywords import open_source
from v2g_gym.engine.sample import Sample, departure_law

FLEETS = """
day_starts = "03:00"
[[fleet]]
cars = 2
arrival = { mean = "19:00", sd_hours = 2 }
departure = { mean = "06:00", sd_hours = 1.5 }
energy_kwh = [8, 24]
[[fleet]]
cars = 2
days = "weekdays"
arrival = { mean = "09:00", sd_hours = 1 }
departure = { mean = "11:00", sd_hours = 1 }
energy_kwh = 3
[prices]
daily = { "00:00" = 0.2 }
"""


def drawn(most=3000, at_start=False, **keywords):
    """Some test cars, and the law's chance that each stays (at least, and beyond) its true stay."""
    source = open_source(split="test", **keywords)
    cars, episode, week_hour = Sample.draw(source)
    picked = np.flatnonzero((cars["arrival"] == 0) == at_start)[:most]
    cars, stays = cars[picked], (cars["departure"] - cars["arrival"])[picked]
    cars["departure"] = -1  # the law must not read it
    survival = departure_law(source).survival(cars, week_hour[episode[picked]])
    return cars, stays, survival


def check_calibrated(stays, survival):
    """Ranks of the true stays are even, and early departures come as often as they are foreseen."""
    each = np.arange(len(stays))
    at_least, beyond = survival[each, stays - 1], survival[each, stays]
    assert (at_least > beyond).all()
    ranks = np.random.default_rng(0).uniform(beyond, at_least)
    assert stats.kstest(ranks, "uniform").pvalue > 0.01
    assert stats.binomtest(int((ranks > 0.97).sum()), len(ranks), 0.03).pvalue > 0.005
    return ranks


@pytest.mark.parametrize(
    "keywords",
    [
        {"site": "workplace", "stated_departure": True},
        {"site": "workplace", "stated_departure": 0.5, "slot_minutes": 60},
        {"site": "residential", "stated_departure": 2, "slot_minutes": 60},
        {"site": "public", "stated_departure": 1, "slot_minutes": 30},
        {"site": "depot", "stated_departure": 0.7},
    ],
    ids=str,
)
def test_the_law_is_calibrated_whatever_is_observed(keywords):
    cars, stays, survival = drawn(chargers=5, **keywords)
    ranks = check_calibrated(stays, survival)
    # A law that ignored one of these would be even overall, but not among the high values.
    need_kwh, stated = cars["target_kwh"] - cars["initial_kwh"], cars["stated_departure"]
    for seen in (need_kwh, stated - cars["arrival"], cars["arrival"]):
        assert stats.kstest(ranks[seen >= np.quantile(seen, 0.75)], "uniform").pvalue > 0.002


@pytest.mark.parametrize("site", ["workplace", "residential"])
def test_the_law_is_calibrated_for_cars_present_at_the_start(site):
    keywords = {"site": site, "chargers": 25, "stated_departure": 2, "slot_minutes": 60}
    check_calibrated(*drawn(400, at_start=True, **keywords)[1:])


@pytest.mark.parametrize("at_start", [False, True])
def test_each_fleet_has_its_own_law(tmp_path, at_start):
    (tmp_path / "site.toml").write_text(FLEETS)
    check_calibrated(*drawn(at_start=at_start, site=tmp_path / "site.toml", stated_departure=1)[1:])


def test_an_unknown_need_leaves_the_law_calibrated_but_less_sharp():
    source = open_source(site="workplace", chargers=2, stated_departure=True, slot_minutes=30)
    cars, episode, week_hour = Sample.draw(source)
    stays, each, scores = cars["departure"] - cars["arrival"], np.arange(len(cars)), []
    for hidden_kwh in (0, np.nan):
        cars["initial_kwh"] += hidden_kwh
        survival = departure_law(source).survival(cars, week_hour[episode])
        scores.append(np.log(survival[each, stays - 1] - survival[each, stays]).mean())
    check_calibrated(stays, survival)
    assert scores[0] > scores[1] + 0.02


def test_a_recording_s_law_is_learned_from_its_training_days(tmp_path):
    cars, stays, survival = drawn(60, site=write_site(tmp_path), stated_departure=1)
    chances = -np.diff(survival)
    expected = chances @ np.arange(1, survival.shape[1])
    stated = cars["stated_departure"] - cars["arrival"]
    # Each hour of arrival has its own stay, so the law can correct what drivers state.
    assert np.abs(expected - stays).mean() < 0.6 * np.abs(stated - stays).mean()


def test_reliable_drivers_and_batteries_stay_as_stated():
    battery = {"capacity_kwh": 50, "power_kw": 20}
    for error_hours, certain in ((None, slice(None)), (1, slice(1))):
        source = open_source(site="depot", stated_departure=error_hours, battery=battery)
        cars = Sample.draw(source).cars[:9]
        cars["stationary"][0], cars["stated_departure"][0] = 1, 500
        survival = departure_law(source).survival(cars, 12.0)
        stated = (cars["stated_departure"] - cars["arrival"])[:, None]
        assert (survival == (np.arange(survival.shape[1]) < stated))[certain].all()
