"""The per-car view as a Stable-Baselines3 `VecEnv`."""

import time
from typing import Any, Unpack

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from agents.vec_env import JointVecEnv
from v2g_gym.cars import CarVectorEnv
from v2g_gym.learn.batch import ViewKeywords


class CarVecEnv(JointVecEnv):
    """`v2g_gym.cars.CarVectorEnv` for Stable-Baselines3. Episode statistics are those of stays.

    Args:
        sites: there are `sites` × chargers environments, so keep `n_steps` small.
        levels: makes the action discrete, for DQN.
        seed: that of the first reset.
        keywords: those of `CarVectorEnv`.

    Raises:
        InputError: an argument, or a file that it names, cannot be used.
    """

    def __init__(
        self,
        sites: int = 16,
        *,
        levels: int | None = None,
        seed: int | None = None,
        **keywords: Unpack[ViewKeywords],
    ) -> None:
        self.cars = cars = CarVectorEnv(sites, levels=levels, autoreset_mode="SameStep", **keywords)
        self.batch, self.layout, self.render_mode = cars.batch, cars.layout, None
        super().__init__(cars.num_envs, cars.single_observation_space, cars.single_action_space)
        self._returns, self._lengths = np.zeros(self.num_envs), np.zeros(self.num_envs, int)
        self._began = time.time()
        if seed is not None:
            self.seed(seed)

    def reset(self) -> np.ndarray:
        observation, info = self.cars.reset(seed=self._seeds[0], options=self._options[0])
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:] = 0.0, info["plugged"]
        return observation

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observation, rewards, ended, _, info = self.cars.step(self._actions)
        self._returns += rewards
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        seconds = round(time.time() - self._began, 6)
        for env in np.flatnonzero(ended).tolist():
            infos[env] = {
                "terminal_observation": info["final_obs"][env],
                "TimeLimit.truncated": False,
            }
            if length := int(self._lengths[env]):  # a vacancy is no episode worth reporting
                infos[env]["episode"] = {
                    "r": self._returns[env].item(),
                    "l": length,
                    "t": seconds,
                }
        self._returns[ended], self._lengths[ended] = 0.0, 0
        self._lengths += info["plugged"]
        return observation, rewards.astype(np.float32), ended, infos
