"""What a grid's file may hold: daily profiles, and the range in which its limits are valid."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest

from tests.scenarios import small
from v2g_gym import GridLimit, InputError, Scenario, save_grid

CABLE = {"name": "cable", "weights": [1, 1], "max": 12}
DAILY = CABLE | {"max": {"daily": {"02:00": 10, "22:00": 20}}}
SITE = {"figures": "workplace", "chargers": 2, "base_load": {"value": 10}}
WEAK = {"max_power_kw": 3.7, "min_power_kw": -3.7}


def valid_for(**conditions):
    return [CABLE | {"valid_for": conditions}]


@pytest.mark.parametrize("source", [{"site": SITE}, {"scenario": small({}, {})}])
def test_a_file_takes_a_daily_profile_as_the_keyword_does(source, tmp_path):
    grid = [DAILY, CABLE | {"name": "fuse"}]
    save_grid(grid, tmp_path / "grid.json")
    envs = [gym.make("V2G-v0", grid=one, **source) for one in (grid, tmp_path / "grid.json")]
    for env in envs:
        env.reset(seed=0)
    from_keyword, from_file = (env.unwrapped.scenario.grid for env in envs)
    assert from_keyword == from_file and set(from_file[0].max) == {10, 20}


def test_a_mistake_beside_a_profile_names_the_file(tmp_path):
    path = tmp_path / "grid.json"
    path.write_text(json.dumps({"format": 1, "limits": [DAILY | {"weights": [1, "a"]}]}))
    with pytest.raises(InputError, match=r"grid\.json.*weights\[1\]"):
        gym.make("V2G-v0", site=SITE, grid=path)


def test_the_range_survives_files_and_pickles(tmp_path):
    day = small({}, {}, grid=valid_for(charger_kw=11, base_load_kw=(0, 20), phases=3))
    day.save(tmp_path / "day.json")
    save_grid(day.grid, tmp_path / "grid.json")
    assert Scenario.load(tmp_path / "day.json") == pickle.loads(pickle.dumps(day)) == day
    assert day.replace(grid=tmp_path / "grid.json") == day != day.replace(grid=[CABLE])
    assert pickle.loads(pickle.dumps(day.grid[0])).valid_for.base_load_kw == (0, 20)


@pytest.mark.parametrize(
    "source",
    [
        {"scenario": small(WEAK, {"max_power_kw": 11})},
        {"scenario": small(WEAK, WEAK | {"min_power_kw": -11})},
        {"site": SITE | {"vehicles": {"max_power_kw": 11}}},
        {
            "site": SITE | {"chargers": 1, "vehicles": WEAK},
            "battery": {"capacity_kwh": 20, "power_kw": 11},
        },
    ],
)
def test_stronger_cars_and_batteries_are_refused(source):
    gym.make("V2G-v0", grid=valid_for(charger_kw=11), **source)
    with pytest.raises(
        InputError, match="'cable' holds for chargers of up to 3.7 kW.*charger_kw=11"
    ):
        gym.make("V2G-v0", grid=valid_for(charger_kw=3.7), **source)


@pytest.mark.parametrize("kind", ["site", "scenario"])
@pytest.mark.parametrize(
    ("conditions", "remedy", "said"),
    [
        ({"phases": 3}, {"phases": 3}, "balanced phases"),
        ({"voltage_v": 208}, {"voltage_v": 208}, "voltage_v = 208"),
        ({"base_load_kw": (0, 8)}, {"grid": valid_for(base_load_kw=(0, 10))}, "from 10 to 10 kW"),
    ],
)
def test_other_conditions_are_warned_of_until_mended(kind, conditions, remedy, said, caplog):
    source = SITE | {"vehicles": WEAK} if kind == "site" else small(WEAK, WEAK)
    keywords = {kind: source, "grid": valid_for(**conditions)}
    gym.make("V2G-v0", **keywords | remedy)
    assert not caplog.text
    gym.make("V2G-v0", **keywords)
    assert said in caplog.text


@pytest.mark.parametrize(
    "conditions", [{"charger_kw": 0}, {"phases": 2}, {"base_load_kw": [5, 1]}, {"kw": 3}, 11]
)
def test_a_bad_range_is_named(conditions):
    with pytest.raises(InputError, match="valid_for"):
        GridLimit("cable", np.ones(2), 12, valid_for=conditions)


def test_an_oversized_grid_is_refused_before_any_weight_is_read():
    unread = ["not a number"] * 1000
    with pytest.raises(InputError, match="3,000,000 weights"):
        small({}, grid=[CABLE | {"name": str(row), "weights": unread} for row in range(3000)])
