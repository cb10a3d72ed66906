"""The views with own cost terms, chargers' steps, grid limits and hedging."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import reference
from tests.scenarios import any_scenarios, play, play_schedule, small
from v2g_gym import CarCost, InputError, SiteCost
from v2g_gym.cars import CarVectorEnv


def of_car(car, ops):
    wear = car.hours * (car.price * ops.abs(car.power_kw) + ops.square(car.soc) * car.max_power_kw)
    return wear + ops.square(car.shortfall_kwh) + car.leaving * (car.due_kwh - car.energy_kwh)


def of_site(site, ops):
    ramped = site.hours * (site.hour + site.price) * ops.square(site.chargers_kw - 1)
    return ramped + ops.pos(site.load_kw - 25)


TERMS = [CarCost("of_car", of_car), SiteCost("of_site", of_site)]
OPTIONS = [
    {"costs": [*TERMS, SiteCost("on", lambda site, ops: 3.0 * (site.chargers_kw > 0))]},
    {"min_current_a": 6, "current_step_a": 1, "phases": 3, "max_phase_current_a": 16},
    {"stated_departure": 1, "hedge": True},
    {"costs": ["ageing"], "min_current_a": 6, "max_phase_current_a": 10, "hedge": 1},
]


def assert_the_return_is_the_saving(env):
    """V2G-v0 applies the view's powers unchanged, and judges their cost."""
    env.action_space.seed(0)
    returns = []
    for act in (lambda _: np.zeros(env.action_space.shape), lambda _: env.action_space.sample()):
        total, power_kw, _, seen = play(env, act, seed=0)
        plain_return, applied_kw, _, _ = play_schedule(env.unwrapped.scenario, power_kw)
        np.testing.assert_allclose(applied_kw, power_kw, atol=1e-7)
        assert all(observation in env.observation_space for observation in seen)
        returns.append((total / env.unwrapped.reward_scale, plain_return))
    (zero, base), (saving, plain) = returns
    assert [zero, base + saving] == pytest.approx([0, plain], rel=1e-8, abs=1e-6)


@given(any_scenarios, st.sampled_from(["site", "charger"]), st.sampled_from([TERMS[:1], TERMS]))
def test_the_return_counts_own_terms(scenario, control, costs):
    scenario = scenario.replace(costs=costs)
    assert_the_return_is_the_saving(gym.make("V2GLearn-v0", scenario=scenario, control=control))


@pytest.mark.parametrize("guard", [True, False])
@pytest.mark.parametrize("options", OPTIONS)
def test_each_option_holds_on_a_site(options, guard):
    keywords = {"chargers": 6, "slot_minutes": 60, "control": "charger", "guard": guard}
    assert_the_return_is_the_saving(gym.make("V2GLearn-v0", **keywords, **options))


def test_the_plain_reward_counts_own_terms():
    env = gym.make("V2GLearn-v0", chargers=4, costs=TERMS, reward="cost")
    total, power_kw, infos, _ = play(env, lambda _: np.full(1, 0.3), seed=0)
    assert total == pytest.approx(play_schedule(env.unwrapped.scenario, power_kw)[0], rel=1e-12)
    assert sum(info["of_site"] for info in infos) > 0


@pytest.mark.parametrize("options", [OPTIONS[0], OPTIONS[-1]])
def test_the_vector_env_equals_single_ones(options):
    keywords = options | {"slot_minutes": 120, "chargers": 6, "control": "charger"}
    native = gym.make_vec("V2GLearn-v0", 3, threads=2, **keywords)
    sync = gym.make_vec("V2GLearn-v0", 3, "sync", **keywords)
    np.testing.assert_equal(native.reset(seed=1), sync.reset(seed=1))
    for slot in range(30):
        native = copy.deepcopy(native) if slot == 5 else native
        action = native.action_space.sample()
        np.testing.assert_equal(native.step(action), sync.step(action))


def test_a_cars_reward_is_what_its_choice_saved_in_own_terms_too():
    terms = [
        CarCost("strain", lambda car, ops: ops.square(car.power_kw) + 5 * car.energy_kwh),
        SiteCost("cubic", lambda site, ops: 0.1 * (1 + site.hour) * site.load_kw**3),
    ]
    day = small({}, {"departure": 3, "target_kwh": 26}, kind="user_friendly").replace(costs=terms)
    cars, action = CarVectorEnv(1, scenario=day, autoreset_mode="SameStep"), [[0.4], [-0.7]]
    env = gym.make("V2GLearn-v0", scenario=day, control="charger")
    base_kw = play(env, lambda _: np.zeros(2))[1]
    cars.reset(seed=0), env.reset()
    rewards, now_kw = cars.step(np.array(action))[1], env.step(np.ravel(action))[4]["power_kw"]

    def cost(*changes_kw):  # in the first slot; each is made up evenly in the rest of the stay
        power_kw = base_kw + np.multiply(
            [(1, 1), (-1 / 3, -0.5), (-1 / 3, -0.5), (-1 / 3, 0)], changes_kw
        )
        energy_kwh = (20 + power_kw.cumsum(axis=0)).ravel()[:-1]
        own = (power_kw**2).sum() + 5 * energy_kwh.sum()
        own += 0.1 * np.arange(1, 5) @ (10 + power_kw.sum(axis=1)) ** 3
        return own + reference.cost(day.replace(costs=[]), power_kw)

    first, second = now_kw - base_kw[0]
    saved = cost(0, second) - cost(first, second), cost(first, 0) - cost(first, second)
    assert rewards == pytest.approx(cars.batch.car_reward_scale * np.array(saved))


def test_hedging_finishes_early():
    day = small({"departure": 3, "stated_departure": 4}, kind="user_friendly")
    for hedge, powers_kw in ((None, [2.5, 2.5, 2.5, 0]), (1.2, [5, 5, 0, 0]), (9, [10, 0, 0, 0])):
        env = gym.make("V2GLearn-v0", scenario=day, hedge=hedge)
        assert play(env, lambda _: np.zeros(1))[1].ravel() == pytest.approx(powers_kw)


@pytest.mark.parametrize(("error_hours", "hours"), [(None, 0), (0.5, 1), (1, 2)])
def test_hedging_allows_for_two_standard_deviations(error_hours, hours):
    cars = CarVectorEnv(1, site="workplace", stated_departure=error_hours, hedge=True)
    assert cars.view.hedge == pytest.approx(hours, abs=0.25)
    again = gym.make("V2GLearn-v0", scenario=small({}), **cars.view.keywords)
    assert again.observation_space.view.car_values == cars.view.car_values


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"hedge": -1}, "hedge must be"),
        ({"hedge": True, "scenario": small({})}, "give hedge in hours"),
        ({"extras": "grid"}, "extras must be a list"),
        ({"extras": ["gird"]}, "grid"),
    ],
)
def test_bad_keywords_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        gym.make("V2GLearn-v0", **keywords)
