"""V2GLearn-v1 poses the very problem of V2G-v0, and shows nothing that V2G-v0 hides."""

import copy
import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st

from baselines import solve
from tests import reference
from tests.scenarios import play, random_scenario, scenarios_with, small
from v2g_gym import ALL_PROBLEMS, InputError
from v2g_gym.cars import CarVectorEnv

ID = "V2GLearn-v1"
controls = st.sampled_from(["site", "charger"])
# Each further option would compile the view again.
scenarios = scenarios_with("export_cap", "costs")
DRIVERS = {"site": "workplace", "stated_departure": True}


def play_view(env, seed):
    env.action_space.seed(seed)
    return play(env, lambda _: env.action_space.sample(), seed=0)


def base_kw(scenario, **keywords):
    return play(gym.make(ID, scenario=scenario, **keywords), lambda _: np.zeros(1))[1]


def stepped_kw(*cars, **fields):
    """Action 0 on chargers of 4, 5 or 6 kW."""
    steps = {"max_power_kw": 6, "min_power_kw": 0, "min_on_kw": 4, "step_kw": 1}
    return base_kw(small(*(steps | car for car in cars), **fields))


def values(env, observation):
    view = env.observation_space.view
    return dict(zip((*view.site_values, *view.car_values), observation, strict=True))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("control", "levels"), [("site", None), ("charger", None), ("site", 9)])
def test_checkers_pass_without_a_warning(control, levels):
    keywords = {"control": control, "levels": levels, "site": "realistic", "problem": "bill"}
    check_env(gym.make(ID, **keywords).unwrapped, skip_render_check=True)
    from stable_baselines3.common.env_checker import check_env as check_sb3_env

    check_sb3_env(gym.make(ID, **keywords), warn=True)


@settings(max_examples=150)
@given(scenarios | scenarios_with("steps"), controls, st.sampled_from(["valley", "steady"]))
def test_the_return_is_what_is_saved_against_the_base_policy(scenario, control, base):
    env = gym.make(ID, scenario=scenario, control=control, base=base)
    total, power, _, _ = play(env, lambda _: np.zeros(env.action_space.shape), seed=0)
    assert total == pytest.approx(0, abs=1e-9)
    base_cost = reference.cost(scenario, power)
    for seed in range(2):
        total, power, _, seen = play_view(env, seed)
        assert reference.violation(scenario, power) <= 1e-9
        assert all(observation in env.observation_space for observation in seen)
        cost = total / env.unwrapped.reward_scale + reference.cost(scenario, power)
        assert cost == pytest.approx(base_cost, rel=1e-9, abs=1e-6)


@pytest.mark.parametrize(
    "task",
    [
        {"site": "realistic", "problem": "user_friendly"},
        DRIVERS | {"problem": "bill", "demand_charge": 0.5, "costs": ["ageing"], "max_power_kw": 30}
        | {"battery": {"capacity_kwh": 50, "power_kw": 20}, "slots": 250},
        {"site": "workplace", "min_current_a": 6, "current_step_a": 1, "max_phase_current_a": 40}
        | {"guard": True},
    ],
    ids=["drivers", "bill", "hardware"],
)  # fmt: skip
def test_so_it_is_on_sites_with_many_options(task):
    env, plain = gym.make(ID, control="charger", **task), gym.make("V2G-v0", **task)
    zero, _, base_infos, _ = play(env, lambda _: np.zeros(env.action_space.shape), seed=0)
    total, power, infos, _ = play_view(env, 0)
    plain.reset(seed=0)
    scenario = plain.unwrapped.scenario
    assert env.unwrapped.scenario == scenario and reference.violation(scenario, power) <= 1e-6
    terms = plain.unwrapped.layout.terms
    saved = sum(b[term] - a[term] for b, a in zip(base_infos, infos, strict=True) for term in terms)
    assert zero == pytest.approx(0, abs=1e-9) and abs(saved) > 1
    assert total / env.unwrapped.reward_scale == pytest.approx(saved, rel=1e-7)
    assert env.observation_space.shape == (16 + 22 * scenario.chargers,)


@pytest.mark.parametrize(
    ("car", "fields", "expected_kw"),
    [
        ({}, {"base_load_kw": [12, 8, 12, 8]}, [0.5, 4.5, 0.5, 4.5]),
        ({}, {"base_load_kw": [20, 8, 8, 6]}, [-7, 5, 5, 7]),
        # It can give only 2 kWh before its battery is at its minimum.
        ({"min_kwh": 18}, {"base_load_kw": [20, 8, 8, 8]}, [-2, 4, 4, 4]),
        ({}, {"kind": "user_friendly", "price": [4, 1, 3, 2]}, [-10, 10, 0, 10]),
        ({"min_power_kw": 0}, {"kind": "bill", "price": [4, 1, 3, 2]}, [0, 10, 0, 0]),
        (
            {"min_power_kw": 0},
            {"kind": "bill", "base_load_kw": [1, -10, 1, 1], "export_price": 0},
            [0, 10, 0, 0],
        ),
        ({"cost_weight": 0, "priority_weight": 1}, {"kind": "user_friendly"}, [10, 0, 0, 0]),
        # Its driver minds waiting, so it keeps its target, and trades only with what it has above.
        (
            {"target_kwh": 20, "priority_weight": 1},
            {"kind": "user_friendly", "price": [3, 1, 4, 2.5]},
            [0, 10, -10, 0],
        ),
    ],
)
def test_action_zero_fills_the_valleys_as_on_paper(car, fields, expected_kw):
    assert base_kw(small(car, **fields)).ravel() == pytest.approx(expected_kw, abs=0.03)


def test_under_a_demand_charge_it_keeps_the_peak_low():
    day = small({"min_power_kw": 0}, kind="bill", price=[0.1, 0.3, 0.2, 0.2], demand_charge=5)
    assert base_kw(day).max() < 2.55  # the optimum is 2.5 kW throughout; price alone asks for 10


def test_cars_do_not_all_wait_for_a_cheap_slot_that_has_room_for_one():
    cars = [{"min_power_kw": 0}] * 3
    day = small(*cars, kind="bill", price=[0.4, 0.3, 0.2, 0.1], max_power_kw=10)
    assert base_kw(day).sum(axis=1) == pytest.approx([0, 10, 10, 10], abs=1.5)


@pytest.mark.parametrize("seed", range(12))
def test_a_lone_car_flattens_the_load_as_the_optimum_does(seed):
    rng = np.random.default_rng(seed)
    car = {"departure": 12, "capacity_kwh": 32, "min_kwh": 17, "degradation": rng.uniform(0, 1)}
    car |= {"charge_efficiency": rng.uniform(0.8, 1), "discharge_efficiency": rng.uniform(0.8, 1)}
    day = small(car, price=[1] * 12, base_load_kw=rng.uniform(10, 30, 12).tolist(), slot_minutes=30)
    assert base_kw(day) == pytest.approx(solve(day).power_kw, abs=0.05)


def test_the_steady_base_is_the_steady_rate():
    day = small({}, base_load_kw=[12, 8, 12, 8])
    assert base_kw(day, base="steady").ravel() == pytest.approx([2.5] * 4)


def test_the_lowest_action_discharges_until_the_car_must_charge():
    env = gym.make(ID, scenario=small({"min_power_kw": -6}))
    assert play(env, lambda _: -np.ones(1))[1].ravel() == pytest.approx([-6, -4, 10, 10])
    assert play(env, lambda _: np.ones(1))[1].ravel() == pytest.approx([10] * 4)


def test_an_action_has_flat_spots_at_nothing_and_at_the_whole_need():
    def first_kw(action, target_kwh):
        env = gym.make(ID, scenario=small({"target_kwh": target_kwh}), base="steady")
        env.reset()
        return env.step([action])[4]["power_kw"][0]

    assert [first_kw(a, 21) for a in (-0.2, -0.3, 0.3, 0.4)] == pytest.approx([0, 0, 1, 1])
    assert first_kw(0.1, 30) == pytest.approx(2.5 + 0.3, abs=1e-4)


def test_whole_steps_do_not_overshoot_the_target():
    assert sorted(stepped_kw({"target_kwh": 31}).ravel()) == pytest.approx([0, 0, 5, 6])


@pytest.mark.parametrize(("target_kwh", "given_kwh"), [(30.01, 10), (30.2, 11)])
def test_a_last_step_is_left_out_if_it_costs_more_than_the_shortfall(target_kwh, given_kwh):
    # A further kWh costs about 30, and a kWh that lacks 1,000.
    assert stepped_kw({"target_kwh": target_kwh}).sum() == pytest.approx(given_kwh)


def test_the_lowest_action_reaches_a_strongest_discharge_that_is_a_whole_step():
    car = {"min_power_kw": -0.3, "min_on_kw": 0, "step_kw": 0.1}  # 0.3 / 0.1 is just below 3
    env = gym.make(ID, scenario=small(car))
    assert play(env, lambda _: -np.ones(1))[1][0] == pytest.approx([-0.3])


@given(st.integers(0, 10**6), st.sampled_from([-1.0, 0.0]))
@settings(max_examples=40)
def test_rounding_leaves_no_car_short_by_more_than_half_its_minimum(seed, action):
    rng = np.random.default_rng(seed)
    cars = [{"target_kwh": 20 + rng.uniform(0, 12), "departure": 8} for _ in range(3)]
    cars = [car | {"max_power_kw": 6.6, "min_on_kw": 4.14, "step_kw": 0.69} for car in cars]
    kind, price = ALL_PROBLEMS[seed % 3], rng.uniform(0.1, 0.4, 8)
    day = small(*cars, kind=kind, rho=None, price=price, slot_minutes=15)
    power_kw = play(gym.make(ID, scenario=day), lambda _: np.full(1, action))[1]
    lack_kwh = day.rows["target_kwh"] - 20 - power_kw.sum(axis=0) / 4
    assert lack_kwh.max() <= 4.14 / 4 / 2


def test_cars_take_turns_if_each_wants_less_than_its_minimum():
    assert stepped_kw(*[{"target_kwh": 28}] * 6).sum(axis=1) == pytest.approx([12] * 4, abs=1)


def test_a_car_that_minds_its_wear_uses_the_cheapest_slot_at_its_minimum():
    car = {"target_kwh": 24, "cost_weight": 1, "battery_weight": 5}
    power_kw = stepped_kw(car, kind="user_friendly", price=[3, 2.5, 4, 3.5])
    assert power_kw.ravel() == pytest.approx([0, 4, 0, 0])


@pytest.mark.parametrize("problem", ALL_PROBLEMS)
@given(st.integers(0, 10**6))
@settings(max_examples=15)
def test_no_action_strands_a_car_that_leaves_when_it_says(problem, seed):
    scenario = random_scenario(seed, ("losses", "taper"), congestion=False).with_problem(problem)
    env = gym.make(ID, scenario=scenario, control="charger")
    least, most = (play(env, lambda _, a=a: np.full(scenario.chargers, a))[2] for a in (-1.0, 1.0))
    short = [sum(info["shortfall"] for info in infos) for infos in (least, most)]
    assert short[0] == pytest.approx(short[1], abs=1e-4 * scenario.problem.rho)


@given(scenarios, controls)
def test_cars_still_to_come_leave_no_trace(scenario, control):
    cut, other = scenario.slots // 2, {"max_power_kw": 350, "capacity_kwh": 900, "target_kwh": 800}
    changed = [dataclasses.replace(s, **other) if s.arrival > cut else s for s in scenario.sessions]
    seen = [
        play_view(gym.make(ID, scenario=version, control=control), 0)[3][: cut + 1]
        for version in (scenario, scenario.replace(sessions=changed))
    ]
    assert np.array_equal(*seen)


@pytest.mark.parametrize("problem", ALL_PROBLEMS)
def test_true_departures_and_later_cars_leave_no_trace_on_a_site(problem):
    env = gym.make(ID, control="charger", problem=problem, **DRIVERS)
    env.reset(seed=2)
    day, cut = env.unwrapped.scenario, 44
    changed = [
        dataclasses.replace(
            s, departure=cut + 2, stated_departure=s.stated_departure or s.departure
        )
        if s.departure > cut + 1
        else s
        for s in day.sessions
        if s.arrival <= cut
    ]
    assert sum(s.departure == cut + 2 for s in changed) > 3 and len(changed) < len(day.sessions)
    runs = [
        play(env, lambda _: np.full(25, 0.3), options={"scenario": version})
        for version in (day, day.replace(sessions=changed))
    ]
    assert np.array_equal(runs[0][3][: cut + 1], runs[1][3][: cut + 1])
    assert np.array_equal(runs[0][1][: cut + 1], runs[1][1][: cut + 1])


def test_it_sees_forecasts_alone():
    def first(load_kw=10, **keywords):
        day = small({}, base_load_kw=[10, 10, 10, load_kw], forecast_seed=1)
        return gym.make(ID, scenario=day, **keywords).reset()[0]

    assert np.array_equal(first(forecast_slots=3), first(load_kw=40, forecast_slots=3))
    assert not np.array_equal(first(), first(load_kw=40))
    assert not np.array_equal(first(), first(forecast_error=0.3))


def test_the_values_of_a_car_on_paper():
    env = gym.make(ID, scenario=small({"departure": 8}, price=[1] * 8, slot_minutes=30))
    seen = values(env, env.reset()[0])
    # It needs an hour at full power, and has four. A value v is shown as 4v / (4 + |v|).
    expected = {"need": 4 / 5, "last_need": 2, "laxity": 6 / 5.5, "stay_left": 1, "hazard": 0}
    expected |= {"hazard_4h": 2, "steady_rate": 0.5, "valley_power": 0.5, "highest_power": 1}
    assert {name: seen[name] for name in expected} == pytest.approx(expected, abs=1e-3)


def test_the_hazard_is_the_share_of_cars_that_leave():
    cars = CarVectorEnv(8, version=1, autoreset_mode="same_step", **DRIVERS)
    observation, info = cars.reset(seed=0)
    place = 16 + cars.view.car_values.index("hazard")
    chances, left = [], []
    for _ in range(400):
        plugged, chance = info["plugged"], (observation[:, place] / 2) ** 2
        observation, _, ended, _, info = cars.step(np.zeros((cars.num_envs, 1)))
        chances.append(chance[plugged]), left.append(ended[plugged])
    chances, left = np.concatenate(chances), np.concatenate(left)
    for low, high in ((0, 0.02), (0.02, 0.2), (0.2, 1.1)):
        chosen = (low <= chances) & (chances < high)
        assert left[chosen].sum() > 50
        assert left[chosen].mean() == pytest.approx(chances[chosen].mean(), rel=0.2)


def test_own_series_and_past_slots_follow_the_sites_values():
    task = {"site": "home", "problem": "bill", "slot_minutes": 60, "forecast_slots": 3}
    task |= {"known": {"price": {"ahead_hours": 0}}, "past_slots": 2}
    task["series"] = {"event": {"daily": {"13:00": 1, "14:00": 0}}}
    env = gym.make(ID, control="charger", **task)
    observation, price = play(env, lambda _: np.zeros(1), seed=0)[3], env.unwrapped.scenario.price
    assert observation[0][16:19] == pytest.approx([0, 4 / 3, 0])
    slot = np.flatnonzero(np.diff(price) < 0)[0] + 1  # the price has just fallen
    assert (observation[slot][19:21] > 0).all() and observation[slot + 1][20] == 0
    rows = env.observation_space.view.by_car(observation[slot], 1)
    assert rows.shape == (1, 16 + 5 + 22)
    cars = CarVectorEnv(2, version=1, **task)
    seen, info = cars.reset(seed=0)
    assert seen.shape == (2, 43) and np.array_equal(info["plugged"], seen[:, 21] == 1)


@pytest.mark.parametrize("problem", ALL_PROBLEMS)
@pytest.mark.parametrize("chargers", [5, 200])
def test_rewards_and_observations_are_of_order_one(problem, chargers):
    envs = gym.make_vec(ID, 8, problem=problem, chargers=chargers)
    assert envs.single_observation_space.shape == (38,)
    envs.reset(seed=0), envs.action_space.seed(0)
    steps = [envs.step(envs.action_space.sample()) for _ in range(96)]
    assert 0.2 < np.abs([step[1] for step in steps]).mean() < 8
    assert 0.2 < np.std([step[0] for step in steps]) < 2


def test_the_vector_env_equals_single_ones_also_after_copying():
    keywords = {"site": "realistic", "slot_minutes": 120, "chargers": 6, "control": "charger"}
    native, sync = (
        gym.make_vec(ID, 3, threads=2, **keywords),
        gym.make_vec(ID, 3, "sync", **keywords),
    )
    np.testing.assert_equal(native.reset(seed=1), sync.reset(seed=1))
    for slot in range(30):
        action = native.action_space.sample()
        if slot in (5, 7):
            native = copy.deepcopy(native) if slot == 5 else pickle.loads(pickle.dumps(native))
        np.testing.assert_equal(native.step(action), sync.step(action))


def test_a_lone_scenario_says_that_it_trusts_its_drivers(caplog):
    gym.make(ID, scenario=small({"departure": 2, "stated_departure": 4}))
    assert "trusts them" in caplog.text


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"hedge": True}, "leave out extras and hedge"),
        ({"extras": ["grid"]}, "leave out extras and hedge"),
        ({"base": "vally"}, "valley"),
        ({"version": 2}, "version must be"),
        ({"version": 0, "base": "steady"}, "add version=1"),
    ],
)
def test_bad_keywords_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        gym.make(ID, **keywords)
