"""The guard with a minimum current and steps."""

import gymnasium as gym
import numpy as np
import pytest

from benchmarks.guard import (
    KINDS,
    ONE_PHASE,
    THREE_PHASES,
    quarter_hours,
    tight_day,
    unhelpful_requests_kw,
)
from tests import reference
from tests.scenarios import play, play_schedule
from v2g_gym.engine.guard import guarded
from v2g_gym.kernel import levels
from v2g_gym.model import charger


def shortfall_kwh(day, requests_kw, from_observations):
    env = gym.make("V2G-v0", scenario=day, action_units="kw", guard=not from_observations)
    layout, rows = env.unwrapped.layout, iter(requests_kw)

    def act(seen):
        wish_kw = next(rows)
        return guarded(layout, layout.decode(seen), wish_kw)[0] if from_observations else wish_kw

    _, power_kw, infos, _ = play(env, act)
    assert reference.violation(day, power_kw) <= 2e-9
    return sum(info["shortfall"] for info in infos)


@pytest.mark.parametrize("from_observations", [False, True])
def test_a_car_is_not_drained_if_its_minimum_never_fits(from_observations):
    day = quarter_hours([THREE_PHASES], 40, max_power_kw=3.64)
    assert shortfall_kwh(day, np.full((40, 1), -11.0), from_observations) == 0


def test_a_surplus_may_still_be_discharged():
    day = quarter_hours([THREE_PHASES | {"target_kwh": 17}], 4, max_power_kw=3.64)
    power_kw = play_schedule(day, np.full((4, 1), -11.04), guard=True)[1]
    assert power_kw.ravel() == pytest.approx([-11.04, 0, 0, 0])


def test_cars_whose_minimums_do_not_fit_together_take_turns_as_late_as_they_can():
    """The first needs two slots and the second one, and 1.38 + 4.14 kW exceed the limit."""
    cars = [ONE_PHASE | {"target_kwh": 21.48}, THREE_PHASES | {"target_kwh": 20.85}]
    day = quarter_hours(cars, 5, max_power_kw=5.32)
    _, power_kw, infos, _ = play_schedule(day, np.zeros((5, 2)), guard=True)
    assert sum(info["shortfall"] for info in infos) == 0 and not power_kw[:2].any()


@pytest.mark.parametrize("kind", KINDS)
def test_nearly_all_tight_days_that_can_be_served_are(kind):
    days = {seed: tight_day(seed, kind) for seed in range(24)}
    short_kwh = [
        shortfall_kwh(day, unhelpful_requests_kw(day, seed), from_observations=seed % 4 == 0)
        for seed, day in days.items()
    ]
    assert np.sum(np.array(short_kwh) > 1e-3) <= 1  # the rules are heuristics


def test_the_kernel_and_the_arrays_round_to_the_same_steps():
    size_kw, step_kw = np.float32([0, 4.13, 4.14, 11, 11.04, 5]), np.array([0.69] * 5 + [0])
    compiled = [levels.whole_steps_kw(*pair) for pair in zip(size_kw, step_kw, strict=True)]
    assert compiled == pytest.approx([0, 3.45, 4.14, 10.35, 11.04, 5])
    assert charger.whole_steps_kw(size_kw, step_kw) == pytest.approx(compiled)
