"""The environments that SB3's algorithms train on: the native VecEnv, with calmer rewards."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from agents.training.sets import OneSite
from agents.vec_env import V2GVecEnv
from v2g_gym.kernel.state import REWARD


class ScaledVecEnv(V2GVecEnv):
    """Shaped rewards, scaled so that the optimum earns `SAVING` more than uncontrolled charging."""

    SAVING = 2.0  # keeps a critic's values of order 1

    def __init__(self, envs: int, site: OneSite) -> None:
        super().__init__(envs, full_info=False, reward="shaped", threads=1, **site.keywords)
        validation = site.validation
        shaped_scale = validation.batch.state.episodes["shaped_scale"]
        self.factor = self.SAVING / (validation.saving * shaped_scale.mean())

    def baseline(self) -> np.ndarray | float:
        """What to take off the rewards of the step about to be taken."""
        return 0.0

    def step_wait(self) -> VecEnvStepReturn:
        baseline = self.baseline()
        observation, rewards, dones, infos = super().step_wait()
        return observation, (self.factor * (rewards - baseline)).astype(np.float32), dones, infos


class TwinVecEnv(ScaledVecEnv):
    """Rewards less those that `act`, the policy without its noise, earns in a twin episode.

    Days differ far more than exploration changes them. The twin does not depend on the actions
    taken, so this removes that scatter from a policy gradient and leaves its mean alone.
    """

    SAVING = 10.0  # what is left after the twin's rewards is much smaller
    act: Callable[[np.ndarray], np.ndarray]

    def _begin(self, options: dict[str, Any] | None = None) -> np.ndarray:
        observation = super()._begin(options)
        self._twin = copy.deepcopy(self.batch, {id(self.batch.source): self.batch.source})
        self._twin_observation = observation.copy()
        return observation

    def baseline(self) -> np.ndarray:
        action = self.act(self._twin_observation)
        step = self._twin.step(self._twin.read_action(action, action.shape))
        self._twin_observation = step.observation
        return step.outcome[REWARD]
