"""The per-car view."""

import gymnasium as gym
import numpy as np
import pytest

from tests import reference
from tests.scenarios import play, small
from v2g_gym import InputError
from v2g_gym.cars import CarVectorEnv
from v2g_gym.learn import CAR_VALUES, SITE_VALUES, by_car

MODES = ["NextStep", "SameStep"]
PLUGGED = len(SITE_VALUES) + CAR_VALUES.index("plugged")


def policy(rows):
    return np.sin(7 * rows.sum(axis=-1, keepdims=True))


def stays(cars, steps):
    """The observations of each finished episode that showed a car, read as a library would."""
    seen, info = cars.reset(seed=0)
    running, finished = [[row] for row in seen], []
    resetting = np.zeros(cars.num_envs, bool)
    for _ in range(steps):
        seen, rewards, ended, truncated, info = cars.step(policy(seen))
        assert not (truncated.any() or ended[resetting].any() or rewards[resetting].any())
        assert np.array_equal(info["plugged"], seen[:, PLUGGED] > 0)
        for env in np.flatnonzero(ended):
            finished.append(np.array(running[env]))
            running[env] = []
        resetting = ended & (cars.autoreset_mode.value == "NextStep")
        for env in np.flatnonzero(~resetting):
            running[env].append(seen[env])
    assert all(len(set(rows[:, PLUGGED])) == 1 for rows in finished)
    return [rows for rows in finished if rows[0, PLUGGED]]


@pytest.mark.parametrize("mode", MODES)
def test_each_episode_is_one_stay_as_the_charger_view_plays_it(mode):
    spans = [(0, 0, 3), (0, 3, 8), (1, 2, 4), (2, 5, 11)]
    sessions = [{"charger": n, "arrival": a, "departure": d} for n, a, d in spans]
    day = small(*sessions, price=[1] * 8, base_load_kw=range(8), max_power_kw=12)
    env = gym.make("V2GLearn-v0", scenario=day, control="charger")
    rows = by_car(play(env, lambda seen: policy(by_car(seen)).ravel())[3])
    expected = [rows[a : min(d, 8), n] for n, a, d in spans]
    found = stays(CarVectorEnv(2, scenario=day, autoreset_mode=mode), 60)
    matches = [[np.array_equal(stay, other) for other in expected] for stay in found]
    assert (
        np.sum(matches, axis=1).tolist() == [1] * len(found) and np.sum(matches, axis=0).min() > 5
    )


@pytest.mark.parametrize("mode", MODES)
def test_it_goes_on_when_cars_follow_each_other_without_a_pause(mode):
    day = small(*({"charger": 0, "arrival": t, "departure": t + 1} for t in range(4)), chargers=1)
    assert len(stays(CarVectorEnv(1, scenario=day, autoreset_mode=mode), 40)) > 5


@pytest.mark.parametrize("mode", MODES)
def test_most_samples_show_a_car_where_most_chargers_are_vacant(mode):
    cars = CarVectorEnv(8, site="workplace", slot_minutes=30, autoreset_mode=mode)
    assert cars.num_envs == 8 * 25
    cars.reset(seed=0)
    shares = [cars.step(np.zeros((200, 1)))[4]["plugged"].mean() for _ in range(200)]
    assert np.mean(shares) > 0.6


def test_a_reward_is_what_the_cars_own_choice_saved_the_site():
    day = small({}, {"departure": 3, "target_kwh": 26}, base_load_kw=[9, 3, 5, 7])
    cars, action = CarVectorEnv(1, scenario=day, autoreset_mode="SameStep"), [[0.4], [-0.7]]
    env = gym.make("V2GLearn-v0", scenario=day, control="charger")
    cars.reset(seed=0), env.reset()
    base_kw = play(env, lambda _: np.zeros(2))[1]
    env.reset()
    rewards, now = cars.step(np.array(action))[1], env.step(np.ravel(action))[4]["power_kw"]

    def cost(*changes_kw):  # in the first slot; each is made up evenly in the rest of the stay
        shares = [(1, 1), (-1 / 3, -1 / 2), (-1 / 3, -1 / 2), (-1 / 3, 0)]
        return reference.cost(day, base_kw + np.multiply(shares, changes_kw))

    first, second = now - base_kw[0]
    saved = cost(0, second) - cost(first, second), cost(first, 0) - cost(first, second)
    assert rewards == pytest.approx(cars.batch.car_reward_scale * np.array(saved))


@pytest.mark.parametrize(("algorithm", "levels"), [("PPO", None), ("DQN", 5)])
def test_stable_baselines_trains_on_it(algorithm, levels):
    import stable_baselines3

    from agents import CarVecEnv

    algorithm = getattr(stable_baselines3, algorithm)
    cars = CarVecEnv(2, levels=levels, chargers=4, slot_minutes=120)
    model = algorithm("MlpPolicy", cars, seed=0, **({} if levels else {"n_steps": 32}))
    model.learn(256)
    lengths = [episode["l"] for episode in model.ep_info_buffer]
    assert len(lengths) > 10 and 1 <= min(lengths) <= max(lengths) <= 12
    assert model.observation_space.view.control == "car"


@pytest.mark.parametrize("keywords", [{"reward": "cost"}, {"violation_info": True}])
def test_keywords_that_it_cannot_honour_are_refused(keywords):
    with pytest.raises(InputError, match="; use "):
        CarVectorEnv(1, **keywords)
