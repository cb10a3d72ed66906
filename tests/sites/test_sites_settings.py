"""The tariff, the limits and the battery, as site settings and as keywords."""

import re

import gymnasium as gym
import numpy as np
import pytest

from baselines import solve
from v2g_gym import InputError

TARIFF = {"demand_charge": 0.5, "previous_peak_kw": 30, "carbon_price": 0.1}
TARIFF |= {"carbon_kg_per_kwh": 0.3, "max_import_kw": 70}
BATTERY = {"capacity_kwh": 40, "power_kw": 20, "efficiency": 0.9}
SMALL = {"chargers": 4, "slot_minutes": 60}


def episode(seed=0, **keywords):
    env = gym.make("V2G-v0", **keywords).unwrapped
    env.reset(seed=seed)
    return env.scenario


def test_settings_and_keywords_give_the_same_episode():
    settings = TARIFF | {"wear_per_kwh": 0.07, "max_power_kw": 20, "min_power_kw": -5}
    day = episode(problem="bill", **settings)
    assert day == episode(problem="bill", site={"figures": "residential", **settings})
    assert {name: getattr(day, name) for name in TARIFF} == TARIFF
    assert set(day.rows["wear_per_kwh"]) == {0.07}
    on_top = episode(scenario=episode(), problem="bill", **settings)
    assert on_top.replace(problem=day.problem) == day


def test_wear_is_assumed_for_the_bill_alone_and_shifts_no_draw():
    plain = episode()
    assert "wear_per_kwh" not in str(plain.to_dict())
    assert set(episode(problem="bill").rows["wear_per_kwh"]) == {0.03}
    rows = episode(wear_per_kwh=[0.01, 0.05]).rows.copy()
    assert 0.01 < rows["wear_per_kwh"].min() < 0.02 and 0.04 < rows["wear_per_kwh"].max() < 0.05
    rows["wear_per_kwh"] = 0
    assert np.array_equal(rows, plain.rows)


def test_a_limit_keyword_holds_whatever_the_size():
    assert episode(chargers=1).max_power_kw == pytest.approx(25 / 17)
    assert episode(chargers=1, max_power_kw=7.4).max_power_kw == 7.4
    for origin in ({}, {"scenario": episode()}):
        assert np.isinf(
            episode(max_power_kw=np.inf, min_power_kw=-np.inf, **origin).limits_kw
        ).all()


def test_the_env_pays_the_bill_of_its_scenario():
    carbon = {"daily": {"00:00": 0.1, "17:00": 0.6}, "weekend": 0.2}
    cap = {"value": 12, "weekend": 9}
    keywords = TARIFF | {"carbon_kg_per_kwh": carbon, "max_import_kw": cap, "previous_peak_kw": 2}
    keywords |= {"pv_kwp": 9, "export_price": 0, "battery": BATTERY, **SMALL}
    env = gym.make("V2G-v0", problem="bill", **keywords).unwrapped
    for seed in range(6):
        env.reset(seed=seed)
        day, rng = env.scenario, np.random.default_rng(seed)
        infos = [env.step(rng.uniform(-1, 1, 5))[4] for _ in range(24)]
        z = np.array([info["power_kw"].sum() for info in infos])
        g = day.base_load_kw + z
        assert (z <= np.maximum(0, day.max_import_kw - day.base_load_kw) + 1e-9).all()
        expected = {
            "energy": day.price @ g.clip(min=0) + day.export_price @ g.clip(max=0),
            "demand": 0.5 * (g.max() - 2),
            "carbon": 0.1 * day.carbon_kg_per_kwh @ g.clip(min=0),
        }
        assert {k: sum(info[k] for info in infos) for k in expected} == pytest.approx(expected)


def test_pv_is_reported_as_well_as_subtracted():
    sunny = episode(pv_kwp=30)
    np.testing.assert_allclose(sunny.base_load_kw + sunny.pv_generation_kw, episode().base_load_kw)


def test_a_battery_is_one_more_unit_and_leaves_the_cars_alone():
    keywords = {"problem": "bill", "demand_charge": 1, "stated_departure": 2, **SMALL}
    plain, day = episode(**keywords), episode(battery=BATTERY, **keywords)
    battery, *cars = day.sessions
    assert day.chargers == 5 and tuple(cars) == plain.sessions
    assert np.array_equal(day.base_load_kw, plain.base_load_kw)
    assert (battery.charger, battery.arrival, battery.departure) == (4, 0, 24)
    assert battery.stationary and battery.stated_departure is None
    assert (battery.initial_kwh, battery.target_kwh, battery.wear_per_kwh) == (20, 20, 0.03)
    best = solve(day)
    assert best.cost < solve(plain).cost - 0.1
    u = best.power_kw[:, 4]
    assert np.where(u > 0, 0.9 * u, u / 0.9).sum() > -1e-5

    added = episode(scenario=plain, battery=BATTERY)
    assert set(added.sessions) == set(day.sessions) and added.chargers == 5
    larger = episode(scenario=added, battery=BATTERY | {"capacity_kwh": 90})
    assert larger.chargers == 5 and larger.sessions[-1].capacity_kwh == 90


def test_a_default_rho_follows_the_keywords_but_a_chosen_one_stays():
    day = episode(**SMALL).with_problem("bill")
    dear = episode(scenario=day, demand_charge=50)
    assert solve(dear).terms["shortfall"] / dear.problem.rho == pytest.approx(
        solve(day).terms["shortfall"] / day.problem.rho, abs=1e-4
    )
    assert episode(scenario=day.with_problem(rho=7.77), demand_charge=50).problem.rho == 7.77


def test_carbon_from_a_file_dates_the_site(tmp_path):
    rows = [f"2024-03-{4 + h // 24:02}T{h % 24:02}:00Z,{100 + h}" for h in range(96)]
    path = tmp_path / "carbon.csv"
    path.write_text("\n".join(["time,carbon intensity (gCO2/kWh)", *rows]))
    env = gym.make("V2G-v0", carbon_kg_per_kwh=path, split="all", **SMALL).unwrapped
    env.reset(seed=0, options={"day": "2024-03-05"})
    day = env.scenario
    np.testing.assert_allclose(day.carbon_kg_per_kwh, (136 + np.arange(24)) / 1000)
    assert day.start.isoformat() == "2024-03-05T12:00:00+00:00" and day.sessions
    assert path.resolve() in env.batch.source.files
    assert episode(scenario=day.replace(carbon_kg_per_kwh=None), carbon_kg_per_kwh=path) == day
    with pytest.raises(InputError, match="needs a start"):
        episode(scenario=episode(), carbon_kg_per_kwh=path)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"problem": "user_friendly", "pv_kwp": 100}, 'pv_kwp cannot.*"load_flattening" or "bill"'),
        ({"demand_charge": 1, "wear_per_kwh": 0.1}, 'demand_charge, wear_per_kwh cannot.*"bill"'),
        ({"export_share": 0.5}, "export_share cannot"),
        ({"priority": "departure"}, 'priority cannot.*"user_friendly"'),
        ({"problem": "bill", "carbon_price": 1}, "without carbon_kg_per_kwh"),
        ({"site": {"figures": "workplace", "demand_charge": 1}}, "demand_charge cannot"),
        ({"problem": "user_friendly", "pv_kwp": 100, "max_import_kw": 50}, None),
        ({"problem": "user_friendly", "site": "realistic", "demand_charge": 0}, None),
        ({"problem": "bill", **TARIFF}, None),
        ({"site": "home", "problem": "bill", "export_price": 0.2}, r"above the price in 33\.3%"),
        ({"problem": "bill", "export_price": 1}, r"above the price in 99\.9%"),
    ],
)
def test_warnings(keywords, message, caplog):
    gym.make("V2G-v0", **keywords)
    assert len(caplog.messages) == bool(message)
    assert not message or re.search(message, caplog.text)


def test_a_keyword_that_cannot_affect_a_scenario_is_reported(caplog):
    episode(scenario=episode(), carbon_price=1)
    assert "carbon_price cannot affect" in caplog.text
