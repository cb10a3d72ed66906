"""Stable-Baselines3 `VecEnv`s directly on the kernel."""

import time
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from gymnasium import Wrapper
from gymnasium.utils import seeding
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from v2g_gym import InputError
from v2g_gym.cars import CarVectorEnv
from v2g_gym.engine.batch import Batch
from v2g_gym.engine.keywords import Keywords
from v2g_gym.kernel.state import REWARD
from v2g_gym.learn.batch import LearnBatch, ViewKeywords


class JointVecEnv(VecEnv):
    """A `VecEnv` without separate environments: all share one object's attributes."""

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if len(list(self._get_indices(indices))) != self.num_envs:
            raise InputError(
                f"the environments of a {type(self).__name__} share their attributes; set all"
            )
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        if method_name == "get_wrapper_attr":
            return self.get_attr(args[0] if args else keywords["name"], indices)
        raise AttributeError(
            f"{type(self).__name__} has no separate environments to call {method_name} on"
        )

    def env_is_wrapped(
        self, wrapper_class: type[Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        """True for `Monitor` alone, whose episode statistics it reports."""
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[np.ndarray | None]:
        return [None] * self.num_envs


class V2GVecEnv(JointVecEnv):
    """What `DummyVecEnv` of `Monitor`ed V2G-v0 envs gives, in one kernel call a step.

    Args:
        num_envs: the number of environments.
        seed: environment i gets seed + i.
        full_info: False leaves the powers and cost terms out of the infos, which is faster.
        threads: by default as many as help; the results never depend on it.
        keywords: those of `gym.make("V2G-v0")`.
    """

    batch_type: type[Batch] = Batch

    def __init__(
        self,
        num_envs: int = 1,
        *,
        seed: int | None = None,
        full_info: bool = True,
        threads: int | None = None,
        **keywords: Unpack[Keywords],
    ) -> None:
        if keywords.pop("render_mode", None) is not None:
            raise InputError('V2GVecEnv does not render; use gym.make("V2G-v0", render_mode=...)')
        self.batch = self.batch_type(num_envs, threads=threads, **keywords)
        self.layout, self.render_mode, self.full_info = self.batch.layout, None, full_info
        super().__init__(self.batch.envs, *self.batch.spaces())
        self._generators: list[Any] = [None] * self.num_envs
        self._returns, self._slot, self._began = np.zeros(self.num_envs), 0, time.time()
        if seed is not None:
            self.seed(seed)

    def reset(self) -> np.ndarray:
        options = self._options[0]
        if any(other != options for other in self._options):
            raise InputError("V2GVecEnv takes the same reset options for all its environments")
        for env, seed in enumerate(self._seeds):
            if seed is not None or self._generators[env] is None:
                self._generators[env], _ = seeding.np_random(seed)
        self._reset_seeds()
        self._reset_options()
        return self._begin(options)

    def _begin(self, options: dict[str, Any] | None = None) -> np.ndarray:
        observation = self.batch.new_observation()
        self.batch.reset(np.arange(self.num_envs), self._generators, observation, options)
        self._returns[:], self._slot = 0.0, 0
        return observation

    def step_wait(self) -> VecEnvStepReturn:
        if not self.batch.started:
            raise RuntimeError("no episode is running; call reset() first")
        shape = self.num_envs, *(self.action_space.shape or ())
        step = self.batch.step(self.batch.read_action(self._actions, shape))
        self._returns += step.outcome[REWARD]
        self._slot += 1
        columns: dict[str, Any] = {"TimeLimit.truncated": [False] * self.num_envs}
        if self.full_info:
            columns |= {
                k: v.tolist() if v.ndim == 1 else v for k, v in self.batch.info(step).items()
            }
        observation, done = step.observation, self._slot == self.batch.slots
        if done:  # all episodes have the same length
            common = {"l": self._slot, "t": round(time.time() - self._began, 6)}
            columns["episode"] = [{"r": round(r, 6), **common} for r in self._returns.tolist()]
            columns["terminal_observation"], observation = observation, self._begin()
        infos = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
        rewards = step.outcome[REWARD].astype(np.float32)
        return observation, rewards, np.full(self.num_envs, done), infos

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name == "scenario":
            return [self.batch.scenario(env) for env in self._get_indices(indices)]
        return super().get_attr(attr_name, indices)

    def has_attr(self, attr_name: str) -> bool:
        return attr_name == "scenario" or hasattr(self, attr_name)


class LearnVecEnv(V2GVecEnv):
    """V2GLearn-v0, or with `version=1` V2GLearn-v1, as a `VecEnv` in one kernel call a step.

    Args:
        num_envs, seed, full_info, threads: as for `V2GVecEnv`.
        keywords: those of `gym.make("V2GLearn-v0")`.
    """

    batch_type = LearnBatch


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

    def step_wait(self) -> VecEnvStepReturn:
        observation, rewards, ended, _, info = self.cars.step(self._actions)
        self._returns += rewards
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        seconds = round(time.time() - self._began, 6)
        for env in np.flatnonzero(ended).tolist():
            own = infos[env]
            own["terminal_observation"], own["TimeLimit.truncated"] = info["final_obs"][env], False
            if length := int(self._lengths[env]):  # a vacancy is no episode worth reporting
                own["episode"] = {"r": self._returns[env].item(), "l": length, "t": seconds}
        self._returns[ended], self._lengths[ended] = 0.0, 0
        self._lengths += info["plugged"]
        return observation, rewards.astype(np.float32), ended, infos
