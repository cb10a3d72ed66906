"""The native vector environment behind `gym.make_vec("V2G-v0")`."""

import sys
from collections.abc import Sequence
from typing import Any, Unpack

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from v2g_gym.engine.batch import Batch, Step
from v2g_gym.engine.keywords import Keywords
from v2g_gym.errors import InputError, check_choice, check_integer
from v2g_gym.kernel.state import REWARD
from v2g_gym.model.layout import Layout
from v2g_gym.model.scenario import Scenario
from v2g_gym.render import RENDER_FPS, Viewer

_RENDER_MODES = ("rgb_array", "ansi")
_MODES = {mode.value.lower(): mode for mode in AutoresetMode}
_PER_ENV = {"scenario": "scenarios", "np_random": "np_random", "np_random_seed": "np_random_seed"}
_SINGLE = {name: f"single_{name}" for name in ("observation_space", "action_space")}
_Stepped = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]


def check_autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    """Gymnasium's member for a mode, or `InputError`.

    Args:
        mode: that member, or its name in any spelling, such as "same_step".
    """
    name = str(getattr(mode, "value", mode)).lower().replace("_", "").replace("-", "")
    return _MODES[check_choice(name, _MODES, "autoreset_mode")]


class V2GVectorEnv(gym.vector.VectorEnv):
    """`num_envs` copies of `V2GEnv` in one kernel call, equal bit for bit to `SyncVectorEnv`.

    Args:
        num_envs: the number of environments.
        autoreset_mode: Gymnasium's.
        threads: by default as many as help; the results never depend on it.
        max_episode_steps: truncate episodes after so many slots, as `TimeLimit` does.
        keywords: those of `V2GEnv`.
    """

    batch_type: type[Batch] = Batch

    def __init__(
        self,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int | None = None,
        max_episode_steps: int | None = None,
        **keywords: Unpack[Keywords],
    ) -> None:
        self.autoreset_mode = check_autoreset_mode(autoreset_mode)
        self.metadata = {
            "render_modes": list(_RENDER_MODES),
            "render_fps": RENDER_FPS,
            "autoreset_mode": self.autoreset_mode,
        }
        self.render_mode = mode = keywords.get("render_mode")
        self.batch = self.batch_type(num_envs, threads=threads, **keywords)
        self._viewer = None if mode is None else Viewer(self.batch, mode, _RENDER_MODES)
        self.num_envs = self.batch.envs
        self.single_observation_space, self.single_action_space = self.batch.spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._action_shape: Any = self.action_space.shape
        self._time_limit = sys.maxsize
        if max_episode_steps not in (None, -1):  # −1 is Gymnasium's word for no limit
            self._time_limit = check_integer(max_episode_steps, "max_episode_steps", 1)
        self._all = np.ones(self.num_envs, bool)
        self._generators: list[Any] = [None] * self.num_envs
        self._seeds: list[Any] = [None] * self.num_envs
        self._ended = np.zeros(self.num_envs, bool)
        self._steps_before_an_end = 0

    @property
    def layout(self) -> Layout:
        return self.batch.layout

    @property
    def scenarios(self) -> tuple[Scenario, ...]:
        """The current episode of each environment."""
        return tuple(self.batch.scenario(env) for env in range(self.num_envs))

    @property
    def np_random(self) -> Any:
        """Each environment's generator, as `SyncVectorEnv` gives them."""
        for env in range(self.num_envs):
            if self._generators[env] is None:
                self._seed(env, None)
        return tuple(self._generators)

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._generators, self._seeds = generator.spawn(self.num_envs), [-1] * self.num_envs

    @property
    def np_random_seed(self) -> Any:
        """The seed of each generator; −1 where it is unknown."""
        return tuple(self._seeds[: len(self.np_random)])

    def _seed(self, env: int, seed: int | None) -> None:
        self._generators[env], self._seeds[env] = seeding.np_random(seed)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """An attribute of each environment, such as "scenario" or "layout"."""
        if name in _PER_ENV:
            return getattr(self, _PER_ENV[name])
        return (getattr(self, _SINGLE.get(name, name)),) * self.num_envs

    def call(self, name: str, *args: Any, **keywords: Any) -> tuple[Any, ...]:
        """As `SyncVectorEnv.call`, for attributes, "render" and "get_wrapper_attr"."""
        if name == "get_wrapper_attr":
            return self.get_attr(*args, **keywords)
        if name == "render":
            return self.render() or (None,) * self.num_envs
        if callable((values := self.get_attr(name))[0]):
            raise InputError(f"the environments move together; call {name} on the vector env")
        return values

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute, which all environments share."""
        listed = values if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(listed) != self.num_envs or any(value is not listed[0] for value in listed):
            raise InputError("these environments share their attributes; give one value for all")
        setattr(self, _SINGLE.get(name, name), listed[0])

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """As in Gymnasium: seed s gives s, s + 1, ...; `options["reset_mask"]` resets some."""
        seeds: Sequence[int | None]
        if seed is None or isinstance(seed, int | np.integer):
            seeds = [None if seed is None else int(seed) + env for env in range(self.num_envs)]
        elif len(seeds := seed) != self.num_envs:
            raise InputError(f"there are {len(seeds)} seeds; give one, or {self.num_envs}")
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool or not mask.any():
            raise InputError(f"reset_mask must be {self.num_envs} booleans, at least one True")
        observation = self.batch.new_observation()
        if not mask.all():
            self.batch.observe(observation)
        for env in np.flatnonzero(mask).tolist():
            if seeds[env] is not None or self._generators[env] is None:
                self._seed(env, seeds[env])
        self._reset(mask, observation, options)
        return observation, {}

    def _reset(
        self, mask: np.ndarray, observation: np.ndarray, options: dict[str, Any] | None = None
    ) -> None:
        envs = np.flatnonzero(mask)
        generators = [self._generators[env] for env in envs.tolist()]
        self.batch.reset(envs, generators, observation, options)
        self._ended[envs] = False
        latest = int(self.batch.state.episodes["slot"].max())
        self._steps_before_an_end = max(0, min(self.batch.slots, self._time_limit) - 1 - latest)

    def step(self, actions: np.ndarray) -> _Stepped:
        if self._steps_before_an_end:
            return self._step_mid_episode(actions)
        batch, waiting = self.batch, self._ended
        any_waiting = waiting.any()
        if not batch.started or (any_waiting and self.autoreset_mode == AutoresetMode.DISABLED):
            raise gym.error.ResetNeeded("an environment has no episode running; call reset() first")
        action = batch.read_action(actions, self._action_shape)
        if any_waiting:
            action[waiting] = 0.0
        step = self._advance(action)
        stepped, slot = ~waiting, batch.state.episodes["slot"]
        terminated = stepped & (slot == batch.slots)
        truncated = stepped & (slot >= self._time_limit)
        self._ended = ended = terminated | truncated
        batch.state.episodes["paused"] = ended

        if self.autoreset_mode == AutoresetMode.SAME_STEP and ended.any():
            info = self._info(step, ~ended) | self._final_info(step, ended)
            self._reset(ended, step.observation)
        else:
            info = self._info(step, stepped)
            if any_waiting:
                self._reset(waiting, step.observation)
        return step.observation, step.outcome[REWARD], terminated, truncated, info

    def _step_mid_episode(self, actions: np.ndarray) -> _Stepped:
        """The usual step. Only one thread runs this, so each NumPy call saved shows."""
        step = self._advance(self.batch.read_action(actions, self._action_shape))
        self._steps_before_an_end -= 1
        terminated, truncated = np.zeros(self.num_envs, bool), np.zeros(self.num_envs, bool)
        return step.observation, step.outcome[REWARD], terminated, truncated, self._info(step)

    def _advance(self, action: np.ndarray) -> Step:
        step = self.batch.step(action)
        if self._viewer is not None:
            self._viewer.record(step)
        return step

    def render(self) -> tuple[Any, ...] | None:
        if self._viewer is None:
            return None
        return tuple(self._viewer.render(env) for env in range(self.num_envs))

    def _info(self, step: Step, mask: np.ndarray | None = None) -> dict[str, Any]:
        """Gymnasium's batched form: zeros outside `mask`, which each key has a copy of."""
        info = self.batch.info(step)
        if mask is None or mask.all():
            mask = self._all
        elif mask.any():
            info = {name: np.where(mask, value.T, 0.0).T for name, value in info.items()}
        else:
            return {}
        return info | {f"_{name}": mask.copy() for name in info}

    def _final_info(self, step: Step, mask: np.ndarray) -> dict[str, Any]:
        final = np.full(self.num_envs, None, object)
        for env, last in zip(np.flatnonzero(mask), step.observation[mask], strict=True):
            final[env] = last
        return {
            "final_obs": final,
            "_final_obs": mask.copy(),
            "final_info": self._info(step, mask),
            "_final_info": mask.copy(),
        }
