"""A user's own terms in the environments, against plain loops; and the shipped ones."""

import json
import math
import pickle
from types import SimpleNamespace

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given

from baselines import evaluate, solve
from tests import reference
from tests.scenarios import any_scenarios, play, play_randomly, play_schedule, small
from v2g_gym import CarCost, InputError, Scenario, SiteCost, shipped_cost

SCALAR_OPS = SimpleNamespace(
    square=lambda x: x * x, abs=abs, pos=lambda x: max(x, 0), maximum=max, exp=math.exp, power=pow
)


def of_car(car, ops):
    cost = car.hours * ops.square(ops.pos(car.soc - 0.5)) + car.price * ops.abs(car.power_kw)
    cost = cost + (1 + car.charger) * car.shortfall_kwh + car.leaving * (car.due_kwh + car.rho)
    return cost + ops.maximum(car.energy_kwh, car.target_kwh) + ops.exp(car.soc) * car.arrival


def of_site(site, ops):
    cost = site.hours * site.price * ops.pos(site.load_kw - 5) + site.hour * site.chargers_kw
    return cost + ops.power(site.base_load_kw, 2) + site.rho


TERMS = [CarCost("of_car", of_car), SiteCost("of_site", of_site)]


def by_loops(scenario, power):
    d, totals = scenario.to_dict(), {"of_car": 0, "of_site": 0}
    h, shared = d["slot_minutes"] / 60, {"rho": d["problem"]["rho"]}
    for car in d["sessions"]:
        path, due = reference.energies(d, car, power), reference.due(d, car)
        for k, e in enumerate(path[1:]):
            t, last = car["arrival"] + k, k == len(path) - 2
            fields = {"power_kw": power[t][car["charger"]], "energy_kwh": e, "due_kwh": due}
            fields |= {"soc": e / car["capacity_kwh"], "shortfall_kwh": last * max(0, due - e)}
            fields |= {"hours": h, "price": d["price"][t], "leaving": last}
            totals["of_car"] += of_car(SimpleNamespace(**car, **fields, **shared), SCALAR_OPS)
    for t, base in enumerate(d["base_load_kw"]):
        fields = {"load_kw": base + sum(power[t]), "chargers_kw": sum(power[t]), "hours": h}
        fields |= {"base_load_kw": base, "price": d["price"][t], "hour": t * h % 24}
        totals["of_site"] += of_site(SimpleNamespace(**fields, **shared), SCALAR_OPS)
    return totals


@given(any_scenarios)
def test_terms_read_the_hour_and_the_series_of_their_slot(plain):
    terms = [
        CarCost("timed", lambda car, ops: car.series["event"] * car.hour * car.power_kw),
        SiteCost(
            "called", lambda site, ops: (site.series["event"] + site.series["flat"]) * site.load_kw
        ),
    ]
    event = np.sin(np.arange(plain.slots))
    day = plain.replace(costs=terms, series={"flat": 3, "event": event})
    _, power, infos, _ = play_randomly(day)
    for t, info in enumerate(infos):
        hour, total_kw = t * day.slot_hours % 24, power[t].sum()
        assert info["timed"] == pytest.approx(event[t] * hour * total_kw, abs=1e-9)
        assert info["called"] == pytest.approx((event[t] + 3) * (day.base_load_kw[t] + total_kw))
    best = solve(day)
    assert -play_schedule(day, best.power_kw)[0] == pytest.approx(best.cost, abs=1e-6)
    assert best.lower_bound <= -play_randomly(day)[0] + 1e-6 + 1e-9 * abs(best.cost)


@given(any_scenarios)
def test_the_return_is_minus_j_with_the_terms(plain):
    total, power, infos, _ = play_randomly(plain, costs=TERMS)
    expected = by_loops(plain, power)
    for name, value in expected.items():
        assert sum(info[name] for info in infos) == pytest.approx(value, abs=1e-7)
    assert -total == pytest.approx(reference.cost(plain, power) + sum(expected.values()), abs=1e-6)


def test_the_shaped_return_stays_affine_in_j():
    day = small({}, {"target_kwh": 25}, costs=TERMS)
    cost, shaped = (
        [play_randomly(day, seed, reward=reward)[0] for seed in range(3)]
        for reward in ("cost", "shaped")
    )
    slopes = np.diff(shaped) / np.diff(cost)
    assert slopes[0] > 0 and slopes[0] == pytest.approx(slopes[1])


@pytest.mark.parametrize("other", ["sync", "async"])
def test_vector_envs_pay_the_same_across_resets(other):
    terms = [CarCost("warm", lambda car, ops: car.soc), *TERMS]
    keywords = {"num_envs": 2, "chargers": 4, "slot_minutes": 240, "costs": terms}
    envs = [gym.make_vec("V2G-v0", vectorization_mode=mode, **keywords) for mode in (None, other)]
    for env in envs:
        env.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-1, 1, (15, 2, 4)):
        ours, theirs = (env.step(action) for env in envs)
        np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-12)
        np.testing.assert_allclose(ours[4].get("warm", 0), theirs[4].get("warm", 0), rtol=1e-12)
    envs[1].close()


def test_a_copied_env_goes_on_paying():
    env = gym.make("V2G-v0", costs=[CarCost("warm", lambda car, ops: car.soc)]).unwrapped
    env.reset(seed=0)
    copy, action = pickle.loads(pickle.dumps(env)), np.ones(25)
    assert copy.scenario == env.scenario
    assert [copy.step(action)[4]["warm"] for _ in range(9)] == [
        env.step(action)[4]["warm"] for _ in range(9)
    ]


def writes(car, ops):
    car.soc[:] = 0


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda car, ops: car.soc * np.nan, "gave nan"),
        (lambda car, ops: car.soc * np.inf, "gave inf"),
        (lambda car, ops: car.soc.sum(), "no sum"),
        (lambda car, ops: car.soc[:, None], r"shape \(2, 1\)"),
        (lambda car, ops: None, "must return a number"),
        (lambda car, ops: car.power, "did you mean 'power_kw'"),
        (lambda car, ops: ops.sqrt(car.soc), "sqrt"),
        (lambda car: car.soc, "TypeError"),
        (writes, "read-only"),
    ],
)
def test_a_bad_term_is_named(function, words):
    with pytest.raises(InputError, match=f"'mine'.*{words}"):
        play_randomly(small({}, {}), costs=[CarCost("mine", function)])


@pytest.mark.parametrize("name", ["shortfall", "energy", "power_kw", "gap", "cost", "", "_x", 3])
def test_a_clashing_name_is_refused(name):
    with pytest.raises(InputError, match="name"):
        SiteCost(name, of_site)


@pytest.mark.parametrize(
    ("costs", "words"),
    [
        ([TERMS[0], SiteCost("of_car", of_site)], "two cost terms are called 'of_car'"),
        ([of_car], r"CarCost\(name, function\)"),
        (["aging"], "did you mean 'ageing'"),
        ([{"name": "reserve", "soc": 30}], "'reserve': soc must be at most 1"),
        ([{"name": "reserve", "sco": 0.3}], "did you mean 'soc'"),
    ],
)
def test_a_bad_list_is_refused(costs, words):
    with pytest.raises(InputError, match=words):
        gym.make("V2G-v0", costs=costs)


def test_a_file_holds_names_and_asks_for_the_functions(tmp_path):
    path, day = tmp_path / "day.json", small({}, costs=[TERMS[0], {"name": "reserve", "soc": 0.6}])
    day.save(path)
    assert json.loads(path.read_text())["costs"] == [
        {"name": "of_car", "of": "car", "function": "user"},
        {"name": "reserve", "soc": 0.6, "weight": 1},
    ]
    for use in (Scenario.load, solve, lambda path: gym.make("V2G-v0", scenario=path)):
        with pytest.raises(InputError, match=r"day.json.*costs=\[CarCost\('of_car'"):
            use(path)
    assert Scenario.load(path, costs=TERMS[:1]) == day
    assert gym.make("V2G-v0", scenario=path, costs=TERMS[:1]).unwrapped.scenario == day
    assert day != day.replace(costs=[CarCost("of_car", lambda car, ops: car.soc), day.costs[1]])


def test_no_term_is_lost_by_accident():
    day = small({}, costs=TERMS[:1])

    def names(**keywords):
        return [cost.name for cost in gym.make("V2G-v0", **keywords).unwrapped.layout.costs]

    assert names(scenario=day, costs=["fairness"]) == ["of_car", "fairness"]
    assert names(site={"figures": "workplace", "costs": ["ageing"]}, costs=TERMS[:1]) == [
        "ageing",
        "of_car",
    ]
    assert names(scenario=day, problem="bill") == ["of_car"]
    assert names(scenario=day, costs=[]) == []
    env = gym.make("V2G-v0", scenario=small({}))
    assert "of_car" in play(env, lambda _: [0], options={"scenario": day})[2][0]
    assert "of_car" not in play(env, lambda _: [0])[2][0]
    with pytest.raises(InputError, match="lacks this env's cost term 'of_car'"):
        gym.make("V2G-v0", scenario=day).reset(options={"scenario": small({})})


def paid(name, schedule, car=None, minutes=60, series=None, **parameters):
    costs = [shipped_cost(name, **parameters)]
    day = small(car or {}, costs=costs, slot_minutes=minutes, series=series or {})
    return sum(info[name] for info in play_schedule(day, np.c_[list(schedule)])[2])


@pytest.mark.parametrize("minutes", [15, 60])
def test_ageing_is_the_slope_of_the_published_loss(minutes):
    """At 50% the cell has 3.70 V. A battery of 60 kWh costs 7,800 and is spent at a loss of 30%."""

    def loss(days, full_cycles):
        alpha = (7.543 * 3.70 - 23.75) * 1e6 * math.exp(-6976 / 293.15)
        beta = 7.348e-3 * (3.70 - 3.667) ** 2 + 7.6e-4 + 4.081e-3 * 0.4
        return 7800 / 0.3 * (alpha * days**0.75 + beta * math.sqrt(2 * 2.15 * full_cycles))

    half_full, h = {"initial_kwh": 30}, minutes / 60
    resting, cycling = (paid("ageing", [kw, -kw, -kw, kw], half_full, minutes) for kw in (0, 3))
    assert resting == pytest.approx(loss(1460 + h / 6, 300) - loss(1460, 300), rel=0.02)
    assert cycling - resting == pytest.approx(loss(1460, 300 + h / 10) - loss(1460, 300), rel=0.01)
    assert paid("ageing", [0] * 4, {"initial_kwh": 57}, minutes) > 1.5 * resting


def test_fairness_stops_one_car_being_drained_for_another():
    """No power comes in. The first car would rather take all that the second can give."""
    cars = {"target_kwh": 50, "priority_weight": 1}, {"target_kwh": 25}
    day = small(*cars, kind="user_friendly", rho=10, max_power_kw=0)
    assert solve(day).power_kw[:, 1].sum() == pytest.approx(-15, abs=1e-4)
    assert solve(day.replace(costs=["fairness"])).power_kw[:, 1].sum() > -1


def test_the_reserve_is_reached_first_and_kept():
    car = {"initial_kwh": 4, "min_kwh": 12, "target_kwh": 20}
    day = small(car, kind="user_friendly", rho=10, price=[3, 4, 1, 1])
    assert solve(day).power_kw[:2, 0] == pytest.approx([10, -10], abs=1e-5)
    assert solve(day.replace(costs=["reserve"])).power_kw[:2, 0] == pytest.approx(
        [10, -2], abs=1e-5
    )


def test_the_ceiling_and_the_surplus_on_paper():
    schedule = [10, 10, 0, -5]  # from 20 to 30, 40, 40 and 35 kWh, with a target of 30
    assert paid("soc_ceiling", schedule, soc=0.5, weight=0.01) == pytest.approx(10 * (10 + 10 + 5))
    assert paid("surplus_value", schedule, value_per_kwh=0.2) == pytest.approx(-1)


def test_the_ceiling_and_the_reserve_count_quarter_hours():
    schedule = [8, 8, 0, -4]  # from 20 to 22, 24, 24 and 23 kWh; rho is 1,000
    above = paid("soc_ceiling", schedule, minutes=15, soc=0.375, weight=0.01)  # 22.5 kWh
    assert above == pytest.approx(10 * (1.5 + 1.5 + 0.5) / 4)
    assert paid("reserve", schedule, minutes=15, soc=0.4) == pytest.approx(1000 * (2 + 1) / 4)
    assert paid("reserve", schedule, {"stationary": True}, minutes=15, soc=0.4) == 0


def test_the_measures_count_quarter_hours():
    day = small({}, kind="bill", price=[0.2, 0.4, 0.2, 0.2], slot_minutes=15, max_power_kw=6)
    row = evaluate({"full": lambda _: [1.0]}, 1, scenario=day, progress=False)["full"]
    assert row["violation_kwh"] == pytest.approx(4 * (10 - 6) / 4)
    assert row["meter_bill"] == pytest.approx((10 + 6) * 1.0 / 4)


def test_frequency_reserve_on_paper():
    def income(car, schedule=(8, -4, 0, 0), price=(1, 2, 3, -5), **parameters):
        return -paid("frequency_reserve", schedule, car, 15, {"reserve_price": price}, **parameters)

    assert income({}) == pytest.approx((2 * 1 + 6 * 2 + 10 * 3) / 4)  # within ±10 kW
    assert income({"min_power_kw": 0}, [8, 4, 0, 0]) == pytest.approx((2 * 1 + 4 * 2) / 4)
    # 1, 2 and 2 kWh below the capacity, and then 3, 2 and 2 kWh above the minimum.
    assert income({"initial_kwh": 57}) == pytest.approx((2 * 1 + 4 * 2 + 4 * 3) / 4)
    assert income({"initial_kwh": 6}, hold_hours=2) == pytest.approx((1.5 + 1 * 2 + 1 * 3) / 4)
    for lossy, headroom_kw in (({"initial_kwh": 58}, 2 / 0.8), ({"initial_kwh": 7}, 2 * 0.5)):
        lossy |= {"charge_efficiency": 0.8, "discharge_efficiency": 0.5}
        assert income(lossy, [0] * 4, 1, hold_hours=1) == pytest.approx(headroom_kw)


@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_with_reserve_equals_a_program_with_a_variable_for_it(seed):
    price, offer = np.random.default_rng(seed).uniform(0.05, 0.4, (2, 8))
    car = {"departure": 8, "initial_kwh": 50, "target_kwh": 58}
    fields = {
        "slot_minutes": 15,
        "series": {"reserve_price": offer},
        "costs": ["frequency_reserve"],
    }
    day = small(car, kind="bill", price=price, **fields)
    u, held = cp.Variable(8), cp.Variable(8)
    e = 50 + cp.cumsum(u) / 4
    limits = [held >= 0, cp.abs(u) + held <= 10, e + held / 2 <= 60, e - held / 2 >= 5, e[-1] >= 58]
    theirs = cp.Problem(cp.Minimize((price @ (10 + u) - offer @ held) / 4), limits).solve("HIGHS")
    best = solve(day)
    assert best.exact and best.cost == pytest.approx(theirs, abs=1e-6)
    assert play_schedule(day, best.power_kw)[0] == pytest.approx(-theirs, abs=1e-6)


def test_series_are_stored_and_a_missing_one_is_named(tmp_path):
    day = small({}, series={"event_price": [0, 2, 2, 0], "flat": 1})
    day.save(tmp_path / "day.json")
    assert Scenario.load(tmp_path / "day.json") == day != day.replace(series={"flat": 1})
    with pytest.raises(InputError, match="'frequency_reserve'.*give series={'reserve_price': ...}"):
        play_randomly(day, costs=["frequency_reserve"])
    with pytest.raises(InputError, match=r"has the series \[\], not \['event_price', 'flat'\]"):
        gym.make("V2G-v0", scenario=day).reset(options={"scenario": small({})})
    assert not gym.make("V2G-v0", scenario=day, series={}).unwrapped.scenario.series


def test_powers_that_cancel_count_as_idle():
    day = small({}, {}, {}, costs=[SiteCost("on", lambda site, ops: site.chargers_kw > 0)])
    infos = play_schedule(day, [[0.1, 0.2, -0.3]] * 3 + [[0.1, 0.2, -0.29]])[2]
    assert [info["on"] for info in infos] == [0, 0, 0, 1]
