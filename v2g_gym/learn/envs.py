"""V2GLearn-v0 and V2GLearn-v1, single and vectorised."""

from typing import Any, Unpack

import gymnasium as gym
import numpy as np

from v2g_gym.env import V2GEnv
from v2g_gym.learn.batch import LearnBatch, ViewKeywords
from v2g_gym.vector_env import V2GVectorEnv


class V2GLearnEnv(V2GEnv, gym.Env[np.ndarray, np.ndarray]):  # skrl looks only at direct bases
    """V2G-v0's episodes and cost, posed so that a stock learner gets somewhere in minutes.

    The action is a change to a base policy, which action 0 follows. The observation holds the
    site's values, and then those of each charger or their mean. The reward is what the slot saves
    against the base policy, so the return is a·(its J − J). The terms in `info` sum to J.

    | Part | V2GLearn-v1 | V2GLearn-v0 |
    |---|---|---|
    | base policy | valley filling, or with `base="steady"` the steady rate | the steady rate |
    | departures | as likely as the site's drivers make them | as stated, less `hedge` |
    | guard | off, but no action makes a car short for certain | on |
    | observation | one size, whatever the options | grows with the options; see `extras` |

    Args:
        control: "site" takes one number a slot, and its spaces fit any number of chargers.
            "charger" takes one for each charger.
        levels: makes the action discrete, with so many even steps from −1 to 1. With an odd
            number, the middle one follows the base policy.
        keywords: those of V2G-v0. `reward="cost"` gives its plain reward, and `action_units` does
            not apply. `ViewKeywords` adds `version`, `base`, `extras` and `hedge`.

    Raises:
        InputError: a keyword, or a file that it names, cannot be used.
    """

    batch_type = LearnBatch
    batch: LearnBatch

    def __init__(
        self, *, control: str = "site", levels: int | None = None, **keywords: Unpack[ViewKeywords]
    ) -> None:
        given: dict[str, Any] = {"control": control, "levels": levels, **keywords}
        super().__init__(**given)

    @property
    def reward_scale(self) -> float:
        """The factor a of the return a·(−J) + b. It is the same in all of the env's episodes."""
        return self.batch.reward_scale


class V2GLearnVectorEnv(V2GVectorEnv, gym.vector.VectorEnv):
    """Copies of `V2GLearnEnv` in one kernel call: `gym.make_vec("V2GLearn-v1", num_envs)`.

    Args:
        num_envs, autoreset_mode, threads, max_episode_steps: as for `V2GVectorEnv`.
        keywords: those of `V2GLearnEnv`.
    """

    batch_type = LearnBatch
