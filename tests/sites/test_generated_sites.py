import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import v2g_gym.sites
from benchmarks.site_statistics import boulder, site_statistics
from v2g_gym.sites import load_site
from v2g_gym.sites.fit import fit_site

BUILT_IN = Path(v2g_gym.sites.__file__).parent / "builtin"
PAIRS = [("residential", "oslo"), ("workplace", "jpl"), ("public", None)]


def scenarios(count=20, **keywords):
    envs = gym.make_vec("V2G-v0", count, **keywords)
    envs.reset(seed=0)
    return envs.scenarios


@pytest.mark.parametrize(("name", "recorded"), PAIRS)
def test_built_in_sites_are_the_fit_and_stay_close_to_the_recording(shared, name, recorded):
    site = load_site(
        shared / "sites" / f"{recorded}.toml" if recorded else boulder(shared / "data")
    )
    assert fit_site(site) == json.loads((BUILT_IN / f"{name}.json").read_text())
    real, drawn = site_statistics(site=site), site_statistics(site=name, chargers=site.chargers)
    for key, value in real.items():
        allowed = 5 if key.endswith("%") else 0.15 * value if "s.d." in key else 0.06 * value
        if (name, key) == ("public", "stay, s.d. hours"):  # a few stays of days lie past the fit
            allowed = 0.2 * value
        assert abs(drawn[key] - value) <= allowed, key


def test_jpl_drivers_state_their_departures_only_when_asked(shared):
    site = load_site(shared / "sites" / "jpl.toml")
    for asked in (False, True):
        cars = [car for s in scenarios(site=site, stated_departure=asked) for car in s.sessions]
        share = np.mean([car.stated_departure is not None for car in cars])
        assert share > 0.5 if asked else share == 0


@pytest.mark.parametrize("name", ["residential", "workplace"])
def test_days_vary_and_the_limit_binds(name):
    figures = site_statistics(500, site=name)
    assert 40 < figures["days on which uncontrolled charging meets the limit, %"] < 98
    assert 1 < figures["days with a negative price, %"] < 15
    assert figures["base load kW, weekend mean"] < figures["base load kW, mean"]
    assert figures["price per MWh, s.d. between days"] > 5
    assert figures["arrivals, s.d. between days"] > 3


@pytest.mark.parametrize(
    "size",
    [{"chargers": 1}, {"slots": 1}, {"slot_minutes": 7}, {"slot_minutes": 600}, {"slots": 700}],
)
@pytest.mark.parametrize("site", ["residential", "realistic"])
def test_any_size_gives_valid_scenarios(site, size):
    for scenario in scenarios(site=site, **size):  # building one validates it
        assert all(getattr(scenario, name) == value for name, value in size.items())
        assert scenario.price.any() and scenario.base_load_kw.all()


def test_slot_length_changes_no_energy():
    fine, coarse = (scenarios(slot_minutes=minutes)[0] for minutes in (5, 90))
    np.testing.assert_allclose(fine.base_load_kw.reshape(16, -1).mean(axis=1), coarse.base_load_kw)


def test_a_site_grows_in_proportion():
    (small,), (large,) = scenarios(1), scenarios(1, chargers=250)
    np.testing.assert_allclose(large.base_load_kw, 10 * small.base_load_kw)
    assert large.max_power_kw == pytest.approx(10 * small.max_power_kw)


def test_options_leave_the_rest_of_a_day_alone():
    off = {"charge_efficiency": 1, "discharge_efficiency": 1, "taper_start": 1, "feeders": []}
    off |= {"export_share": 1, "pv_kwp": 0, "forecast_error": 0, "stated_departure": False}
    plain = scenarios(site="workplace")
    assert scenarios(site="realistic", **off) == plain
    reliable = scenarios(site="realistic", stated_departure=False)
    for usual, real in zip(plain, reliable, strict=True):
        assert np.array_equal(usual.rows["target_kwh"], real.rows["target_kwh"])
        sun_kw = usual.base_load_kw - real.base_load_kw
        assert sun_kw[0] == 0 < sun_kw[50] <= 50 and len(real.feeders) == 7
        assert (real.export_price <= real.price).all() and real.forecast_error > 0


def test_drivers_err_by_the_hours_asked():
    rows = np.concatenate([s.rows for s in scenarios(100, stated_departure=1.5)])
    rows = rows[rows["departure"] - rows["arrival"] > 24]
    assert np.std(rows["stated_departure"] - rows["departure"]) / 4 == pytest.approx(1.5, rel=0.1)


def test_a_need_does_not_give_the_true_departure_away():
    def slots_of(energy_kwh, rows):
        return np.isclose(energy_kwh / (0.25 * 6.6), rows["departure"] - rows["arrival"], rtol=1e-9)

    days = (scenarios(100, site="workplace", stated_departure=on) for on in (False, True))
    honest, stated = (np.concatenate([day.rows for day in each]) for each in days)
    need_kwh, stated_need_kwh = (r["target_kwh"] - r["initial_kwh"] for r in (honest, stated))
    cut = slots_of(need_kwh, honest)
    assert cut.mean() > 0.03
    assert not slots_of(stated_need_kwh, stated).any()
    assert not slots_of(stated["target_kwh"] - stated["min_kwh"], stated).any()
    assert np.array_equal(need_kwh[~cut], stated_need_kwh[~cut])
    shares = stated_need_kwh[cut] / need_kwh[cut]
    assert 0.5 <= shares.min() < 0.55 and 0.95 < shares.max() < 1


def test_a_site_file_can_start_from_a_built_in_site(tmp_path):
    text = 'figures = "workplace"\nchargers = 50\nmax_power_kw = 99\n[vehicles]\nv2g_share = 0'
    (tmp_path / "mine.toml").write_text(text)
    for scenario in scenarios(3, site=tmp_path / "mine.toml"):
        assert (scenario.chargers, scenario.max_power_kw) == (50, 99)
        assert not scenario.rows["min_power_kw"].any()
