"""The per-car view: a vector env in which each episode is one car's stay."""

import dataclasses
from typing import Any, Unpack

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from v2g_gym.errors import InputError, check_integer
from v2g_gym.learn.batch import LearnBatch, ViewKeywords
from v2g_gym.learn.spaces import HasView, LearnSpace, renamed
from v2g_gym.learn.stays import StayScheduler
from v2g_gym.limits import MAX_ENVS
from v2g_gym.model.layout import Layout
from v2g_gym.vector_env import check_autoreset_mode

_DAYS_PER_SITE = 5  # in play at most; enough for sites whose chargers are vacant 80% of the time


class CarVectorEnv(gym.vector.VectorEnv, HasView):
    """One small policy for all chargers: each sub-environment sees, and steers, a single car.

    Its observation, action and guard are those of V2GLearn-v0, or with `version=1` those of
    V2GLearn-v1. Its reward is what the car's own choice saved the whole site (a difference
    reward). The spaces fit a site of any size.

    There are `sites` × chargers sub-environments. Since chargers are often vacant, they are not
    tied to one: further days are played side by side for as long as their cars fit. One without a
    car observes zeros and earns 0; `info["plugged"]` tells which observations show a car.

    Args:
        sites: how many sites' worth of chargers to serve.
        levels: makes the action discrete, as in V2GLearn.
        autoreset_mode: Gymnasium's next-step or same-step mode.
        keywords: V2GLearn's, but for `control`, `reward`, `render_mode` and `violation_info`.

    Raises:
        InputError: an argument, or a file that it names, cannot be used.
    """

    def __init__(
        self,
        sites: int = 16,
        *,
        levels: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **keywords: Unpack[ViewKeywords],
    ) -> None:
        sites = check_integer(sites, "sites", 1, MAX_ENVS // _DAYS_PER_SITE)
        self.autoreset_mode = mode = check_autoreset_mode(autoreset_mode)
        if mode == AutoresetMode.DISABLED:
            raise InputError("cars come and go by themselves; use the next-step or same-step mode")
        if keywords.get("reward") == "cost" or keywords.get("render_mode"):
            raise InputError("the per-car view has its own reward and does not render; use V2G-v0")
        if keywords.get("violation_info"):
            raise InputError('violation_info is about a whole site; use parallel_env(view="car")')
        self.metadata = {"render_modes": [], "autoreset_mode": mode}
        self.batch = LearnBatch(sites * _DAYS_PER_SITE, control="charger", **keywords)
        self.view = dataclasses.replace(self.batch.view, control="car", levels=levels)
        self.num_envs = sites * self.layout.chargers
        self.single_observation_space = LearnSpace(self.layout, self.view)
        self.single_action_space = self.view.action_space(1)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._stays: StayScheduler | None = None

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(renamed(attributes))

    @property
    def layout(self) -> Layout:
        """That of V2G-v0 with the same keywords."""
        return self.batch.layout

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        if options:
            raise InputError("the per-car view takes no reset options")
        super().reset(seed=seed)
        notice = int(self.autoreset_mode == AutoresetMode.NEXT_STEP)
        observation = self.batch.new_observation()
        self._stays = StayScheduler(self.batch, self.num_envs, notice, self.np_random, observation)
        return self._stays.show(observation)

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        if (stays := self._stays) is None:
            raise gym.error.ResetNeeded("no episode is running; call reset() first")
        asked = self.view.read(actions, self.action_space.shape or ()).ravel()
        action, rewards = np.zeros(self.batch.state.occupant.shape), np.zeros(self.num_envs)
        action.put(stays.places, asked[stays.taken])
        observation = self.batch.step(action).observation
        rewards[stays.taken] = self.batch.car_rewards().take(stays.places)
        ended = stays.tick(observation)
        seen, info = stays.show(observation)
        if self.autoreset_mode == AutoresetMode.SAME_STEP and ended.any():
            final = np.full(self.num_envs, None, object)
            for env in np.flatnonzero(ended).tolist():
                final[env] = np.zeros(seen.shape[1], np.float32)
            info |= {"final_obs": final, "_final_obs": ended.copy()}
            info |= {"final_info": {}, "_final_info": ended.copy()}
        return seen, rewards, ended, np.zeros_like(ended), info
