import copy
import dataclasses
import json
import pickle

import numpy as np
import pytest
from hypothesis import given

from tests.scenarios import CAR, CASES, EXPECTED, any_scenarios, case, small
from v2g_gym import InputError, Scenario


@given(any_scenarios)
def test_every_field_survives_a_file_and_a_pickle(tmp_path_factory, scenario):
    path = tmp_path_factory.mktemp("scenario") / "day.json"
    scenario.save(path)
    assert json.loads(path.read_text())["format"] == 1
    for twin in (
        Scenario.load(path),
        pickle.loads(pickle.dumps(scenario)),
        copy.deepcopy(scenario),
    ):
        assert twin == scenario and hash(twin) == hash(scenario)
        assert twin.sessions == scenario.sessions
        assert not twin.price.flags.writeable


@pytest.mark.parametrize("name", EXPECTED)
def test_format_1_files_open_whole(name):
    stored = json.loads((CASES / f"{name}.json").read_text())
    stored["problem"].setdefault("priority", "running")
    assert case(name).to_dict() == stored


def test_is_immutable_and_owns_its_arrays():
    price = np.ones(4)
    scenario = small({}).replace(price=price)
    price[0] = 9
    assert scenario.price[0] == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        scenario.chargers = 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        scenario.sessions[0].target_kwh = 1
    for array in (scenario.price, scenario.base_load_kw, scenario.rows):
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.setflags(write=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arrival": -1}, "arrival must be at least 0"),
        ({"arrival": 4, "departure": 5}, "arrival 4 is past the horizon"),
        ({"arrival": 0.5}, "arrival must be a whole number"),
        ({"departure": 0}, "departure must be at least 1"),
        ({"charger": 1}, "charger 1 does not exist"),
        ({"min_power_kw": 1}, "min_power_kw must be at most 0"),
        ({"max_power_kw": -1}, "max_power_kw must be at least 0"),
        ({"capacity_kwh": 0}, "capacity_kwh must be above 0"),
        ({"min_kwh": -1}, "min_kwh must be at least 0"),
        ({"min_kwh": 61}, "min_kwh must be at most 60"),
        ({"initial_kwh": -1}, "initial_kwh must be at least 0"),
        ({"initial_kwh": 61}, "initial_kwh must be at most 60"),
        ({"target_kwh": 4}, "target_kwh must be at least 5"),
        ({"target_kwh": 61}, "target_kwh must be at most 60"),
        ({"target_kwh": float("nan")}, "target_kwh must be a finite number"),
        ({"target_kwh": "30"}, "target_kwh must be a number"),
        ({"target_kwh": None}, "target_kwh must be a number"),
        ({"degradation": True}, "degradation must be a number"),
        ({"degradation": -1}, "degradation must be at least 0"),
        ({"priority_weight": -1}, "priority_weight must be at least 0"),
        ({"cost_weight": 0}, "are all 0"),
        ({"charge_efficiency": 0}, "charge_efficiency must be above 0"),
        ({"discharge_efficiency": 1.1}, "discharge_efficiency must be at most 1"),
        ({"taper_start": 80}, "taper_start must be at most 1"),
        ({"stated_departure": 0}, "stated_departure must be at least 1"),
        ({"targt_kwh": 30}, "did you mean 'target_kwh'"),
    ],
)
def test_a_bad_session_is_named(change, message):
    with pytest.raises(InputError, match=rf"sessions\[0\].*{message}"):
        small(change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sessions": [CAR, CAR | {"arrival": 3}]}, r"sessions\[0\] and sessions\[1\] overlap"),
        ({"sessions": [{"charger": 0}]}, "'arrival' is missing"),
        ({"sessions": None}, "sessions must be a list"),
        ({"base_load_kw": [1, 2]}, "base_load_kw has 2 values but price has 4"),
        ({"base_load_kw": [1, 2, float("inf"), 4]}, r"base_load_kw\[2\] must be a finite"),
        ({"base_load_kw": np.array([1, 2, np.nan, 4])}, r"base_load_kw\[2\] must be a finite"),
        ({"max_power_kw": [1, 2]}, "max_power_kw has 2 values"),
        ({"min_power_kw": [0, 0, 5, 0], "max_power_kw": 4}, "is above max_power_kw .* slot 2"),
        ({"price": []}, "price has 0 values"),
        ({"slot_minutes": 0}, "slot_minutes must be at least"),
        ({"chargers": 0}, "chargers must be at least 1"),
        ({"chargers": 10**9}, "chargers must be at most 100,000"),
        ({"rho": 0}, "rho must be above 0"),
        ({"kind": "flattening"}, "did you mean 'load_flattening'"),
        ({"format": 2, "new": 1}, "format 2 is unknown.*upgrade"),
        ({"base_load": [1]}, "did you mean 'base_load_kw'"),
        ({"start": "Monday"}, "start must be like"),
        ({"export_price": [1, 1, 2, 1]}, "export_price is above price .* slot 2"),
        ({"feeders": [{"chargers": [3]}]}, r"feeders\[0\]: a charger must be at most 0"),
        ({"feeders": [{"chargers": [0, 0]}]}, "listed twice"),
        (
            {"chargers": 3, "feeders": [{"chargers": [0, 1]}, {"chargers": [1, 2]}]},
            "overlap in part",
        ),
    ],
)
def test_a_bad_field_is_named(change, message):
    with pytest.raises(InputError, match=message):
        small({}, **change)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_opens_as_windows_saves_it(tmp_path, encoding):
    text = (CASES / "valley_filling.json").read_text().replace("\n", "\r\n")
    (tmp_path / "day.json").write_bytes(text.encode(encoding))
    assert Scenario.load(tmp_path / "day.json") == case("valley_filling")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": 1,\n2}', "line 2"),
        ('{"rho": 1, "rho": 2}', "'rho' is given twice"),
        ("[]", "a table"),
    ],
)
def test_a_broken_file_is_named(tmp_path, text, message):
    (tmp_path / "day.json").write_text(text)
    with pytest.raises(InputError, match=f"day.json.*{message}"):
        Scenario.load(tmp_path / "day.json")


def test_pv_lowers_the_base_load():
    assert small({}, pv_kw=[0, 4, 12, 0]).base_load_kw.tolist() == [10, 6, -2, 10]


def test_a_new_problem_gets_its_own_rho_unless_one_is_given():
    friendly = case("workplace_user_friendly")
    assert friendly.with_problem("load_flattening").problem.rho > 2 * friendly.base_load_kw.max()
    assert friendly.with_problem("load_flattening", 7).problem.rho == 7
    assert friendly.with_problem(priority="departure").problem.rho == friendly.problem.rho
