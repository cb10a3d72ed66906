"""The views' seeded episodes and names are a promise to users, whose saved models depend on them.

The figures are those of the first release with views. A change that moves them needs an opt-in
keyword, not new figures.
"""

import pickle

import gymnasium as gym
import numpy as np
import pytest

from v2g_gym import learn
from v2g_gym.cars import CarVectorEnv


@pytest.mark.parametrize(
    ("control", "site", "problem", "returns", "checksum"),
    [
        ("site", "residential", "load_flattening", -104.7078207, -47.5738),
        ("site", "realistic", "user_friendly", -43.87355593, 60.1782),
        ("site", "depot", "bill", -49.03180477, 99.7759),
        ("charger", "workplace", "user_friendly", -30.21906721, 202.5062),
        ("charger", "realistic", "bill", -34.11395475, 226.7496),
        ("car", "workplace", "load_flattening", -261.9379929, 2182.2086),
        ("car", "realistic", "user_friendly", -251.5187739, 4075.6818),
        ("car", "public", "bill", -192.5052997, -796.6803),
    ],
)
def test_seeded_episodes_never_change(control, site, problem, returns, checksum):
    if control == "car":
        envs = CarVectorEnv(2, site=site, problem=problem)
    else:
        envs = gym.make_vec("V2GLearn-v0", 4, control=control, site=site, problem=problem)
    observations, total, seen, shape = envs.reset(seed=0)[0], 0.0, 0.0, envs.action_space.shape
    for slot in range(96):
        seen += observations.sum(axis=0, dtype=float) @ np.cos(np.arange(observations.shape[1]))
        actions = np.sin(slot / 5 + np.arange(np.prod(shape))) / 2
        observations, rewards, *_ = envs.step(actions.reshape(shape))
        total += rewards.sum()
    assert total == pytest.approx(returns, rel=1e-7)
    assert seen == pytest.approx(checksum, abs=1e-2)


def test_the_space_of_a_released_model_opens():
    view = pickle.loads(b"cv2g_gym.learn.posing\nPosing\n)\x81}(Vcontrol\nVcar\nVlevels\nI9\nub.")
    assert view == learn.Posing("car", 9) == learn.ViewSpec("car", 9, extras=(), hedge=0)
    cars = CarVectorEnv(1, levels=9)
    state = {k: v for k, v in vars(cars.single_observation_space).items() if k != "view"}
    space = object.__new__(pickle.loads(b"cv2g_gym.learn.posing\nLearnSpace\n."))
    space.__setstate__(state | {"posing": view})
    assert space.view == space.posing == cars.posing == cars.view
