"""A term reads the same in an MPC's plan as in the env, though the plan has only observations."""

import gymnasium as gym
import numpy as np
import pytest

from baselines import MPC, solve
from tests.scenarios import play, small
from v2g_gym import CarCost

CAR = {"departure": 2, "target_kwh": 20, "min_power_kw": -11, "max_power_kw": 11}
CAR |= {"wear_per_kwh": 0.5, "phases": 3, "voltage_v": 208, "cost_weight": 4, "degradation": 0.01}
FACTS = {
    "wear_per_kwh": lambda car: car.wear_per_kwh == 0.5,
    "phases": lambda car: car.phases == 3,
    "voltage_v": lambda car: car.voltage_v == 208,
    "cost_weight": lambda car: car.cost_weight == 4,
    "max_power_kw": lambda car: car.max_power_kw == 11,
    "initial_kwh": lambda car: car.initial_kwh == 20,
    "price": lambda car: car.price == 0.3,
    "hours": lambda car: car.hours == 0.25,
    "series": lambda car: car.series["event"] == 0.7,
    "hour": lambda car: car.hour == 17.25,
}


def day(fact):
    """Discharging would flatten the load, but the term forbids it wherever the fact holds."""
    term = CarCost("own", lambda car, ops: 100 * fact(car) * ops.pos(-car.power_kw))
    series = {"price": (0.3, 0.7), "base_load_kw": [20, 0], "series": {"event": [0.7, 0]}}
    return small(CAR, slot_minutes=15, start="2024-01-01T17:15", costs=[term], **series)


@pytest.mark.parametrize("field", FACTS)
def test_a_plan_knows_the_field(field, caplog):
    env = gym.make("V2G-v0", scenario=day(FACTS[field])).unwrapped
    power_kw = play(env, MPC(env.layout, source=env.batch.source), seed=0)[1]
    assert solve(env.scenario).power_kw.min() > -1e-3
    np.testing.assert_allclose(power_kw, 0, atol=1e-3)
    unobserved = field in ("wear_per_kwh", "phases", "voltage_v", "cost_weight")
    assert caplog.text.count(f"reads {field}, which is not observed") == unobserved


def test_without_a_source_the_mpc_says_that_it_does_not_know(caplog):
    env = gym.make("V2G-v0", scenario=day(FACTS["voltage_v"])).unwrapped
    assert play(env, MPC(env.layout), seed=0)[1].min() < -1
    assert "assumes its default; make_policy" in caplog.text
