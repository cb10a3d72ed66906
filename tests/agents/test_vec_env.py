import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from agents import V2GVecEnv
from baselines import make_policy

KEYWORDS = {"site": "realistic", "slot_minutes": 180, "problem": "user_friendly"}


def monitored():
    return Monitor(gym.make("V2G-v0", **KEYWORDS))


@pytest.mark.parametrize("wrap", [DummyVecEnv, lambda makers: SubprocVecEnv(makers, "fork")])
def test_equals_sb3s_own_vec_envs(wrap):
    ours = V2GVecEnv(3, threads=2, **KEYWORDS)
    ours.reset()  # its threads exist before the fork
    both = ours, wrap([monitored] * 3)
    try:
        np.testing.assert_equal(*[(envs.seed(4), envs.reset()) for envs in both])
        for actions in np.random.default_rng(0).uniform(-1, 1, (20, 3, 25)):
            mine, theirs = (envs.step(actions) for envs in both)
            for info in (*mine[3], *theirs[3]):
                info.get("episode", {}).pop("t", None)
            np.testing.assert_equal(
                (mine[0], mine[2], mine[3]), (theirs[0], theirs[2], list(theirs[3]))
            )
            np.testing.assert_equal(mine[1], theirs[1].astype(np.float32))
    finally:
        both[1].close()


@pytest.mark.filterwarnings("error")
def test_works_with_sb3s_tools():
    envs = VecNormalize(V2GVecEnv(2, seed=0, **KEYWORDS), norm_obs=False)
    policy = make_policy("steady_rate", envs)
    returns, lengths = evaluate_policy(policy, envs, 4, return_episode_rewards=True)
    assert lengths == [8] * 4 and len(set(returns)) == 4
    assert [scenario.slots for scenario in envs.get_attr("scenario")] == [8, 8]
