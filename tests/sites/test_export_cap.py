"""`max_export_kw`: a cap at the meter, which holds back discharging and never forces charging."""

import numpy as np
import pytest

from baselines import solve
from v2g_gym import InputError, Scenario, Session
from v2g_gym.env import V2GEnv

CAR = Session(0, 0, 4, -10, 10, 100, 0, 50, 0, 0, 1, 0, 0)
DAY = Scenario(60, 1, [1, 1, 1, 1], [3, 0, -1, -8], {"kind": "bill"}, [CAR], max_export_kw=2)


def drain(env):
    infos = [env.step(-np.ones(env.action_space.shape))[4] for _ in range(env.scenario.slots)]
    assert not any(info["limit_excess_kw"] > 1e-9 for info in infos)
    return np.array([info["power_kw"].sum() for info in infos])


def started(seed=0, **keywords):
    env = V2GEnv(**keywords)
    env.reset(seed=seed)
    return env


def test_on_paper(tmp_path):
    DAY.save(tmp_path / "day.json")
    for keywords in (
        {"scenario": tmp_path / "day.json"},
        {"scenario": DAY.replace(max_export_kw=None), "max_export_kw": 2},
        {"scenarios": [DAY], "max_import_kw": 50},
    ):
        assert drain(started(**keywords)).tolist() == [-5, -2, -1, 0]
    assert drain(started(scenario=DAY, min_power_kw=-3)).tolist() == [-3, -2, -1, 0]
    assert drain(started(scenario=DAY, max_export_kw=[0, 9, 0, 9])).tolist() == [-3, -9, 0, -1]
    assert drain(started(scenario=DAY, max_export_kw=np.inf)).tolist() == [-10] * 4
    for solver in ("cvxpy", "structured"):
        best = solve(DAY, solver=solver)
        np.testing.assert_allclose(best.power_kw[:, 0], [-5, -2, -1, 0], atol=1e-4)


def test_each_listed_scenario_keeps_its_own_cap():
    env = V2GEnv(scenarios=[DAY.replace(max_export_kw=None), DAY])
    for day, first_kw in enumerate((-10, -5)):
        env.reset(options={"day": day})
        assert drain(env)[0] == first_kw


@pytest.mark.parametrize("cap", [0, {"daily": {"10:00": 1, "19:00": 0}, "weekend": 2}])
def test_the_true_meter_is_capped_under_solar_power_and_forecast_errors(cap):
    battery = {"capacity_kwh": 900, "power_kw": 20}
    keywords = {"site": "home", "pv_kwp": 9, "forecast_error": 0.5, "battery": battery}
    for seed in range(4):
        env = started(seed, problem="bill", slot_minutes=60, max_export_kw=cap, **keywords)
        day = env.scenario
        assert (day.base_load_kw < -day.max_export_kw).any()
        expected_kw = np.minimum(day.base_load_kw, -day.max_export_kw)
        np.testing.assert_allclose(day.base_load_kw + drain(env), expected_kw, atol=1e-9)


def test_the_observed_limit_ahead_follows_the_forecast_and_not_the_truth():
    env = V2GEnv(site="depot", chargers=4, max_export_kw=0, min_power_kw=-99, forecast_error=0.3)
    view = env.layout.decode(env.reset(seed=0)[0])
    np.testing.assert_allclose(view.site_min_kw, -view.base_load_kw.clip(min=0), atol=0.01)
    assert np.abs(view.base_load_kw - env.scenario.base_load_kw).max() > 1


def test_the_cap_grows_with_the_site_and_is_no_negative_number():
    site = {"figures": "workplace", "max_export_kw": 10}
    assert started(site=site, chargers=5).scenario.max_export_kw == 2
    with pytest.raises(InputError, match="max_export_kw.* -5"):
        started(max_export_kw=-5)
