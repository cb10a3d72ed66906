"""V2GLearn-v0, single and vectorised."""

from typing import Any, Unpack

from v2g_gym.env import V2GEnv
from v2g_gym.learn.batch import LearnBatch, ViewKeywords
from v2g_gym.vector_env import V2GVectorEnv


class V2GLearnEnv(V2GEnv):
    """V2G-v0's episodes and cost, posed so that a stock learner gets somewhere in minutes.

    | Part | Here |
    |---|---|
    | action | a change to a base policy: 0 follows it, and ±1 are full charge and discharge |
    | guard | on, so that exploring strands no car |
    | observation | `SITE_VALUES`, then `CAR_VALUES` for each charger or averaged; of order 1 |
    | reward | what the slot saves against the base policy; the return is a·(its J − J) |
    | info | as in V2G-v0: its terms sum to J |

    Args:
        control: "site" takes one number a slot, and its spaces fit any number of chargers.
            "charger" takes one for each charger.
        levels: makes the action discrete, with so many even steps from −1 to 1. With an odd
            number, the middle one follows the base policy.
        keywords: those of V2G-v0. `reward="cost"` gives its plain reward, `guard=False` turns the
            guard off, and `action_units` does not apply. `ViewKeywords` adds `extras` and `hedge`.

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


class V2GLearnVectorEnv(V2GVectorEnv):
    """Copies of `V2GLearnEnv` in one kernel call: `gym.make_vec("V2GLearn-v0", num_envs)`.

    Args:
        num_envs, autoreset_mode, threads, max_episode_steps: as for `V2GVectorEnv`.
        keywords: those of `V2GLearnEnv`.
    """

    batch_type = LearnBatch
