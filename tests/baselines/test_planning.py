import json
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from baselines import make_policy
from baselines.planning import plan
from baselines.planning.clock import read_time
from tests.invented_site import write_site
from v2g_gym import InputError
from v2g_gym.learn import by_car

HOME = {"site": "home", "problem": "bill", "slot_minutes": 60, "now": "2025-03-04 18:20"}
CAR = {"charger": 0, "need_kwh": 10, "departure": "07:00"}
COPIED = (
    *("capacity_kwh", "min_power_kw", "max_power_kw", "degradation", "wear_per_kwh"),
    *("cost_weight", "priority_weight", "battery_weight"),
    *("charge_efficiency", "discharge_efficiency", "taper_start"),
)


def state_of(scenario, powers_kw):
    """What the operator of a site would know after these slots."""
    slot, step = len(powers_kw), timedelta(minutes=scenario.slot_minutes)
    state = {"cars": [], "now": scenario.start + slot * step}
    for car in scenario.sessions:
        if not car.arrival <= slot < car.departure:
            continue
        own_kw = powers_kw[car.arrival :, car.charger]
        stored_kw = (
            np.where(own_kw > 0, car.charge_efficiency, 1 / car.discharge_efficiency) * own_kw
        )
        soc = (car.initial_kwh + scenario.slot_hours * stored_kw.sum()) / car.capacity_kwh
        if car.stationary:
            state["battery_soc"] = soc
            continue
        row = {name: getattr(car, name) for name in COPIED}
        row |= {"charger": car.charger, "soc": min(soc, 1)}
        row |= {"arrival": f"{scenario.start + car.arrival * step:%H:%M}"}
        row |= {"departure": scenario.start + (car.stated_departure or car.departure) * step}
        held = {"arrival": car.initial_kwh, "target": car.target_kwh, "min": car.min_kwh}
        state["cars"].append(row | {f"{k}_soc": kwh / car.capacity_kwh for k, kwh in held.items()})
    times = [scenario.start + n * step for n in range(scenario.slots)]
    return state | {
        "prices": pd.Series(scenario.price, times),
        "base_load": scenario.base_load_kw[slot:],
        "peak_kw": (scenario.base_load_kw[:slot] + powers_kw.sum(axis=1)).max(),
    }


@pytest.mark.parametrize("name", ["mpc", "agent", "per-car"])
@pytest.mark.parametrize(
    "keywords",
    [
        {"site": "residential", "problem": "user_friendly", "stated_departure": 4.0},
        {"site": "realistic", "problem": "load_flattening", "forecast_error": 0.0},
        {"site": "depot", "problem": "bill", "battery": {"capacity_kwh": 30, "power_kw": 9}},
    ],
    ids=lambda keywords: keywords["site"],
)
def test_a_state_from_the_middle_of_an_episode_gives_the_envs_own_action(name, keywords):
    keywords = keywords | {"chargers": 6, "slot_minutes": 60}
    if name != "mpc":
        from stable_baselines3 import PPO

        from agents import CarVecEnv, load_policy
    if name == "per-car":
        env = gym.make("V2GLearn-v0", control="charger", **keywords)
        policy = PPO("MlpPolicy", CarVecEnv(1, **keywords), seed=0, device="cpu")
        policy.policy.action_net.weight.data *= 30  # so that what it sees matters

        def act(seen):
            return policy.predict(by_car(seen, env.unwrapped.layout.chargers), deterministic=True)[
                0
            ][:, 0]
    else:
        env = gym.make("V2G-v0", **keywords)
        policy = name if name == "mpc" else load_policy(name)
        act = make_policy(name, env) if name == "mpc" else policy.for_env(env)
    observation, powers_kw = env.reset(seed=3)[0], []
    for _ in range(12):
        powers_kw.append((step := env.step(env.action_space.sample() / 3))[-1]["power_kw"])
    observation = step[0]
    state = state_of(env.unwrapped.scenario, np.array(powers_kw))
    info = env.step(act(observation))[-1]
    # A trained policy plays the site's day by itself; a baseline would look further ahead.
    start = env.unwrapped.scenario.start if name == "mpc" else None
    set_points = plan(policy, start=start, **state, **keywords)
    assert len(state["cars"]) > 1 and np.abs(info["power_kw"]).sum() > 1
    assert set_points.power_kw == pytest.approx(info["power_kw"], abs=2e-3)
    assert set_points.requested_kw == pytest.approx(info["requested_kw"], abs=2e-3)


@pytest.mark.parametrize(
    "keywords",
    [
        {"site": "depot", "problem": "bill", "max_power_kw": 20},
        {"site": "workplace", "problem": "load_flattening", "stated_departure": "hidden"},
    ],
    ids=lambda keywords: keywords["site"],
)
def test_a_policy_on_version_1_of_the_view_sees_what_it_sees_in_the_env(keywords):
    keywords = keywords | {"chargers": 6, "slot_minutes": 60, "control": "site"}
    env, seen = gym.make("V2GLearn-v1", **keywords), []
    env.reset(seed=3)
    steps = [env.step(np.array([0.3 * (-1) ** slot])) for slot in range(12)]
    state = state_of(env.unwrapped.scenario, np.array([step[-1]["power_kw"] for step in steps]))

    def policy(observation):
        seen.append(observation)
        return [0.2]

    set_points = plan(policy, version=1, **state, **keywords)
    assert seen[-len(set_points.times)] == pytest.approx(steps[-1][0], abs=1e-3)
    power_kw = env.step(np.array([0.2]))[-1]["power_kw"]
    assert power_kw.sum() > 1 and set_points.power_kw == pytest.approx(power_kw, abs=2e-3)


def test_on_paper_a_car_charges_in_the_cheap_hours_in_whole_amperes():
    car = CAR | {"need_kwh": 7.36, "min_power_kw": 0, "max_power_kw": 3.7}
    prices = {"00:00": 0.5, "02:00": 0.1, "04:00": 0.5}
    result = plan("mpc", cars=[car], prices=prices, base_load=1, current_step_a=1, **HOME)
    by_hour = {time.hour: a for time, (a,) in zip(result.times, result.plan_a, strict=True) if a}
    assert by_hour == {2: 16, 3: 16} and result.plan_kw.sum() == pytest.approx(7.36)
    assert (result.times[0].hour, len(result.times), result.notes) == (18, 13, [])
    assert json.loads(result.to_json())["departures"]["0"].startswith("2025-03-05T07:00")
    assert "Wed 02:00" in str(result) and "Wed 03:00" not in str(result)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "charger,soc,departure,arrival\n0,0.5,07:00,\n\n"),
        ("b.csv", "\ufeffCharger; SoC (%); Departure\r\n0; 50,0; 7 am\r\n"),
        ("c.json", '{"cars": [{"charger": 0, "soc": "50%", "departure": "tomorrow 7:00"}]}'),
        ("d.toml", "[[cars]]\ncharger = 0\nneed_kwh = 22.5\ndeparture = 07:00:00"),
    ],
)
def test_a_car_is_the_same_in_any_file(tmp_path, name, text):
    (tmp_path / name).write_text(text, encoding="utf-8", newline="")
    (power_kw,) = plan("steady_rate", cars=tmp_path / name, **HOME).power_kw
    # The middle of the site's ranges: 87.5% of 60 kWh, in the 13 slots from 18:00.
    assert power_kw == pytest.approx(22.5 / 13, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "last", "next_one"),
    [
        ("7.30", "04 07:30", "05 07:30"),
        ("12:15 AM", "04 00:15", "05 00:15"),
        ("24:00", "04 00:00", "05 00:00"),
        ("11pm", "03 23:00", "04 23:00"),
        ("Fri 9:00", "28 09:00", "07 09:00"),
        ("2025-03-04T20:00Z", "04 21:00", "04 21:00"),
    ],
)
def test_clock_times(text, last, next_one):
    now = datetime(2025, 3, 4, 18, 20, tzinfo=ZoneInfo("Europe/Oslo"))
    assert f"{read_time(text, 'time', now):%d %H:%M}" == last
    assert f"{read_time(text, 'time', now, after=now):%d %H:%M}" == next_one


def test_a_night_with_a_clock_change_is_an_hour_shorter(tmp_path):
    where = {"site": write_site(tmp_path), "slot_minutes": 60, "start": "now"}
    result = plan("steady_rate", cars=[CAR], now="2023-03-25 20:00", **where)
    assert len(result.times) == 10 and result.power_kw[0] == pytest.approx(1, rel=1e-5)
    with pytest.raises(InputError, match="prices has no value for 2031"):
        plan("steady_rate", cars=[CAR], now="2031-03-25 20:00", **where)


def test_what_is_assumed_is_said():
    cars = [CAR | {"arrival": "8:00", "departure": "9:00"}, CAR | {"charger": 1, "need_kwh": 9}]
    where = {"site": "public", "problem": "bill", "chargers": 2, "slot_minutes": 60}
    where["start"] = "04:00"
    result = plan("uncontrolled", cars=cars, now="Tue 18:00", prices=[0.2, 0.3], **where)
    for words in ("[0] the departure", "[1] the stay", "last value is held", "typical", "peak_kw"):
        assert sum(words in note for note in result.notes) == 1
    assert f"leaves {10 - result.power_kw[0]:.2f} kWh undelivered" in result.notes[-1]


@pytest.mark.parametrize(
    ("car", "more", "message"),
    [
        ({"charger": 1}, {}, r"cars\[0\]: charger \(counted from 0\) must be at most 0"),
        ({"soc": 45}, {}, "like 45%"),
        ({"need_kwh": None}, {}, "give soc or need_kwh"),
        ({"need_kwh": 50, "capacity_kwh": 40}, {}, "does not fit"),
        ({"departure": "2025-03-05"}, {}, "departure must be a time"),
        ({"departure": "25:00"}, {}, "departure must be a time"),
        ({"arrival": "tomorrow 1:00"}, {}, "only cars plugged in"),
        ({"departur": "7:00"}, {}, "did you mean 'departure'"),
        ({}, {"cars": [CAR, CAR]}, "has a car already"),
        ({}, {"prices": [0.1] * 24, "start": "12:00"}, "may start now or at 12:00"),
        ({}, {"battery": {"capacity_kwh": 5, "power_kw": 5}}, "battery_soc"),
        ({}, {"slots": 3, "start": "12:00"}, "outside the episode"),
        ({}, {"prices": pd.Series([0.1, 0.2], ["cheap", "costly"])}, "does not give clear times"),
        (
            {},
            {"prices": pd.Series([0.1, 0.2], ["04/03/25 18:00", "04/03/25 19:00"])},
            "clear times",
        ),
        ({}, {"policy": ["idle", "idle"]}, "takes one policy"),
        ({}, {"stated_departure": "hidden"}, "'arrival' is missing"),
        ({}, {"known": {"price": {"forecast": [0.1] * 24}}}, "is a list"),
        ({}, {"policy": "optimal"}, "needs to know the future"),
    ],
)
def test_bad_input_is_refused(car, more, message):
    with pytest.raises(InputError, match=message):
        plan(**{"policy": "idle", "cars": [CAR | car], **HOME, **more})
