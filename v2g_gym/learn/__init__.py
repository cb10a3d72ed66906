"""The learning views: the same problem as V2G-v0, posed so that stock learners learn it."""

from v2g_gym.learn.envs import V2GLearnEnv, V2GLearnVectorEnv
from v2g_gym.learn.spaces import CAR_VALUES, SITE_VALUES, LearnSpace, ViewSpec, by_car
from v2g_gym.moved import keep_old_names

__all__ = [
    "CAR_VALUES",
    "SITE_VALUES",
    "LearnSpace",
    "V2GLearnEnv",
    "V2GLearnVectorEnv",
    "ViewSpec",
    "by_car",
]

keep_old_names(__name__)
