"""V2G-v0's seeded episodes, observations and rewards are a promise to users.

These figures record them; the other tests show that they are right. A change that moves them
needs a new env id or an opt-in keyword, not new figures.
"""

import lzma
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import v2g_gym  # noqa: F401


@pytest.mark.parametrize(
    ("site", "problem", "options", "returns", "checksum"),
    [
        ("residential", "load_flattening", {}, -1041738.032, -348.6556),
        ("residential", "user_friendly", {}, -15627.66772, -348.6556),
        ("workplace", "load_flattening", {}, -2431396.514, -552.0261),
        ("workplace", "user_friendly", {}, -16233.03169, -552.0261),
        ("realistic", "load_flattening", {}, -2667644.666, -973.4851),
        ("realistic", "user_friendly", {}, -24594.17788, -973.4851),
        ("residential", "bill", {"demand_charge": 0.5}, -3697.240562, -969.9700),
        ("depot", "bill", {}, -6940.979473, -1240.2760),
        ("realistic", "bill", {"guard": True}, -914.8115381, -470.2716),
        (
            "workplace",
            "user_friendly",
            {"guard": True, "max_power_kw": 30},
            -8717.991975,
            -530.5848,
        ),
    ],
)
def test_seeded_episodes_never_change(site, problem, options, returns, checksum):
    envs = gym.make_vec("V2G-v0", 8, site=site, problem=problem, **options)
    observations, total, seen = envs.reset(seed=0)[0], 0.0, 0.0
    for slot in range(96):
        seen += observations.sum(axis=0, dtype=float) @ np.cos(np.arange(observations.shape[1]))
        action = np.full(envs.action_space.shape, np.sin(slot / 5) / 2 + 0.2)
        observations, rewards, *_ = envs.step(action)
        total += rewards.sum()
    assert total == pytest.approx(returns, rel=1e-8)
    assert seen == pytest.approx(checksum, abs=1e-2)


def test_an_env_that_version_0_1_pickled_in_mid_episode_goes_on():
    stored = Path(__file__).parent / "files" / "env-0.1.pickle.xz"
    env = pickle.loads(lzma.decompress(stored.read_bytes()))
    assert any(car.arrival < 9 < car.departure for car in env.scenario.sessions)
    for slots, returns in ((15, -27.79186262), (24, -69.36787385)):
        assert sum(env.step(np.full(4, -0.2))[1] for _ in range(slots)) == pytest.approx(returns)
        env.reset()
