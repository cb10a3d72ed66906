"""Grid limits and charger settings as a scenario holds them."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

from tests.scenarios import small
from v2g_gym import GridLimit, InputError, Scenario, save_grid

CABLE = {"name": "cable", "weights": [1, 0.5], "max": 12}


def test_load_and_room_on_paper():
    """One phase draws 2.3 kW on L2; three draw 6.9 kW, which is 10 A on each."""
    day = small({"max_power_kw": 7.4, "min_power_kw": 0}, {}, base_load_kw=[10, 30, 50, 10])
    voltage = {"name": "voltage", "weights": [1, 2], "max": 20, "base_load_weight": 0.5}
    keywords = {"grid": [voltage], "max_phase_current_a": 25, "charger_phases": [2]}
    day = gym.make("V2G-v0", scenario=day, **keywords).unwrapped.scenario
    load, room = day.grid_load(np.tile([2.3, 6.9], (4, 1)))
    assert [limit.name for limit in day.grid[:5]] == ["voltage", "L1", "L2", "L3", "L1 export"]
    assert load[:, 0] == pytest.approx([16.1, 10, 20, 10, -10, -20, -10])
    assert room[:2].tolist() == [[15, 5, 0, 15], [25] * 4]


def test_limits_survive_files_and_pickles(tmp_path):
    grid = [CABLE, GridLimit("L", [1, 0], [1, 2, 0, 4], [0.3, 0.3], -0.1)]
    day = small({}, {}, grid=grid)
    day.save(tmp_path / "day.json")
    save_grid(grid, tmp_path / "grid.json", about="two limits")
    assert Scenario.load(tmp_path / "day.json") == pickle.loads(pickle.dumps(day)) == day
    assert day.replace(grid=tmp_path / "grid.json") == day != day.replace(grid=[CABLE])


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        ([CABLE | {"max": -1}], "'cable'.*must allow zero power"),
        ([CABLE | {"max": [1, 2]}], "'cable' has 2 values of max for 4 slots"),
        ([CABLE | {"weights": [1]}], "'cable' has 1 weights for 2 chargers"),
        ([CABLE | {"weights": [1, np.nan]}], r"weights\[1\] must be a finite"),
        ([CABLE | {"weights": [[1, 1]]}], "a number for each charger"),
        ([CABLE, CABLE], "two limits called 'cable'"),
        ([{"name": "cable", "weights": [1, 1]}], "'max' is missing"),
        (CABLE, "a list like"),
    ],
)
def test_a_bad_limit_is_refused(grid, words):
    with pytest.raises(InputError, match=words):
        small({}, {}, grid=grid)


def test_set_points_are_the_levels_that_give_the_power():
    day = small({"max_power_kw": 7.4, "departure": 3}, {"max_power_kw": 11})
    day = gym.make("V2G-v0", scenario=day, min_current_a=6, current_step_a=1).unwrapped.scenario
    assert [car.min_on_kw for car in day.sessions] == pytest.approx([1.38, 4.14])
    power_kw = np.array([[1.38, 6.9], [0.2, -4.83], [2.4, 0], [0, 0]])
    assert day.current_a(power_kw).tolist() == [[6, 10], [6, -7], [11, 0], [0, 0]]
