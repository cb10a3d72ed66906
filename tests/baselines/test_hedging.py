"""`mpc_survival` against arrivals and departures that it cannot know."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from baselines import make_policy
from baselines.drivers import SurvivalMPC, congestion
from baselines.drivers.typical import _ARRIVAL, Futures
from baselines.optimum.car_slots import CarSlots
from tests.scenarios import play, small

FULL_RATE = 0.25 * 0.4 * (3 - 1)  # the chance, the top of the ramp, and rho minus the price
BILL = {"kind": "bill", "price": [1] * 4, "base_load_kw": [0] * 4, "rho": 3, "slot_minutes": 30}


def added_rates(power_kw, charger=2, **fields):
    """Cars 0 and 1 need 4 kW for 4 slots and for 1. A third comes for slot 2 on one day in four."""
    present = {"target_kwh": 28, "departure": 4}, {"target_kwh": 22, "departure": 1}
    cars = CarSlots.of(small(*present, chargers=3, **BILL | fields))
    coming = np.array([(2, 1, 0, charger, 0, power_kw)], _ARRIVAL)
    before = cars.per_lacking_kwh.copy()
    congestion.price_waiting(cars, 2, Futures(np.array([0.75, 0.25]), np.array([1]), coming), 3)
    return cars.per_lacking_kwh - before


@pytest.mark.parametrize(
    ("limit", "payers"),
    [
        ({"max_power_kw": 9}, [0, 1, 0, 0, 1]),
        ({"grid": [{"name": "cable", "weights": [2, 2, 2], "max": 18}]}, [0, 1, 0, 0, 1]),
        ({"max_power_kw": 13}, [0] * 5),
        ({"feeders": [{"chargers": [0, 1], "max_power_kw": 5}]}, [0] * 5),
    ],
)
def test_the_price_of_waiting_on_paper(limit, payers):
    # That day's loads are 8, 4, 14 and 4 kW, of which 5 exceed the limit: a large share.
    np.testing.assert_allclose(added_rates(10, **limit), FULL_RATE * np.array(payers))


def test_the_hedge_fades_where_the_mean_day_is_crowded_too():
    # The mean day's loads are 8, 4, 6.5 and 4 kW, of which a quarter exceed the limit.
    np.testing.assert_allclose(added_rates(10, max_power_kw=4).max(), 0.1 * FULL_RATE)


def test_only_the_cars_on_a_crowded_feeder_pay():
    feeder = {"chargers": [0, 2], "max_power_kw": 9}
    np.testing.assert_allclose(added_rates(10, feeders=[feeder]), [0, FULL_RATE, 0, 0, 0])


@pytest.mark.parametrize(("previous_kw", "excess_kw"), [(0, 6), (12, 2), (14, 0)])
def test_a_peak_above_that_of_the_mean_day_is_priced(previous_kw, excess_kw):
    rate = congestion.PEAK_WEIGHT * 2 * 0.25 * excess_kw / 30
    added = added_rates(10, demand_charge=2, previous_peak_kw=previous_kw)
    np.testing.assert_allclose(added, [0, rate, 0, 0, rate])


def test_hedging_leaves_fewer_cars_short_under_a_tight_limit(monkeypatch):
    keywords = {"site": "workplace", "problem": "bill", "chargers": 8, "slot_minutes": 60}
    env = gym.make("V2G-v0", max_power_kw=13, **keywords)
    policy = make_policy("mpc_survival", env)

    def mean_cost():
        return np.mean([policy.reset() or -play(env, policy, seed=k)[0] for k in range(20)])

    hedged = mean_cost()
    monkeypatch.setattr(congestion, "LOSS_RAMP", ((0, 1), (0, 0)))
    assert hedged < mean_cost() - 0.02


def test_futures_go_on_past_the_end_of_a_training_episode():
    env = gym.make("V2G-v0", site="depot", chargers=4, slot_minutes=60)
    typical = make_policy("mpc_survival", env).typical
    morning = SimpleNamespace(slot_hours=1.0, plugged=np.zeros(4), weekday=2, hour=10.0)
    futures = typical.futures(morning, 44)  # episodes end at noon, and vans return at 19:00
    _, _, counts = typical.stand_ins(futures, 4)
    assert np.bincount(futures.future).tolist() == [8] * len(futures.chance)
    assert counts.sum() == pytest.approx(8, abs=0.3)
    assert np.mean(futures.cars["arrival"]) == pytest.approx((9 + 33) / 2, abs=0.2)


def test_it_plans_at_an_hour_that_no_training_episode_holds():
    mornings = gym.make("V2G-v0", site="workplace", chargers=1, slot_minutes=60, slots=4)
    evening = small({}, kind="bill", start="2024-01-01T18:00", demand_charge=1, max_power_kw=3)
    env = gym.make("V2G-v0", scenario=evening).unwrapped
    policy = SurvivalMPC(env.layout, mornings.unwrapped.batch.source)
    np.testing.assert_allclose(play(env, policy, seed=0)[1], 2.5, atol=1e-3)


def test_a_car_that_has_outstayed_the_early_leavers_is_planned_as_sure_to_be_there():
    """One car in a hundred stays for four slots, and the rest for one."""

    def day(departure):
        car = {"departure": departure, "stated_departure": 4, "target_kwh": 40, "min_power_kw": 0}
        return small(car, kind="bill", price=(4, 2, 2.5, 1), base_load_kw=[0] * 4, rho=3)

    env = gym.make("V2G-v0", scenarios=[day(1), day(4)])
    policy = make_policy("mpc_survival", env)
    policy.law.survival = lambda cars, _: np.tile([1, 0.01, 0.01, 0.01, 0], (len(cars), 1))
    power_kw = play(env, policy, options={"day": 1})[1].ravel()
    np.testing.assert_allclose(power_kw, [0, 10, 0, 10], atol=1e-3)
