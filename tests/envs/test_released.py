"""V2G-v0's seeded episodes, observations and rewards are a promise to users.

These figures record them; the other tests show that they are right. A change that moves them
needs a new env id or an opt-in keyword, not new figures.
"""

import gymnasium as gym
import numpy as np
import pytest

import v2g_gym  # noqa: F401


@pytest.mark.parametrize(
    ("site", "problem", "returns", "checksum"),
    [
        ("residential", "load_flattening", -1041738.032, -348.6556),
        ("residential", "user_friendly", -15627.66772, -348.6556),
        ("workplace", "load_flattening", -2431396.514, -552.0261),
        ("workplace", "user_friendly", -16233.03169, -552.0261),
        ("realistic", "load_flattening", -2667644.666, -973.4851),
        ("realistic", "user_friendly", -24594.17788, -973.4851),
    ],
)
def test_seeded_episodes_never_change(site, problem, returns, checksum):
    envs = gym.make_vec("V2G-v0", 8, site=site, problem=problem)
    observations, total, seen = envs.reset(seed=0)[0], 0.0, 0.0
    for slot in range(96):
        seen += observations.sum(axis=0, dtype=float) @ np.cos(np.arange(observations.shape[1]))
        observations, rewards, *_ = envs.step(np.full((8, 25), np.sin(slot / 5) / 2 + 0.2))
        total += rewards.sum()
    assert total == pytest.approx(returns, rel=1e-8)
    assert seen == pytest.approx(checksum, abs=1e-2)
