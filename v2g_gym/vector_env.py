"""The native vector environment behind `gym.make_vec("V2G-v0")`."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from v2g_gym.batch import Batch, Step
from v2g_gym.errors import InputError, check_choice
from v2g_gym.kernel.state import REWARD
from v2g_gym.layout import Layout
from v2g_gym.render import RENDER_FPS, Viewer
from v2g_gym.scenario import Scenario

_RENDER_MODES = ("rgb_array", "ansi")
_MODES = {mode.value.lower(): mode for mode in AutoresetMode}


class V2GVectorEnv(gym.vector.VectorEnv):
    """`num_envs` copies of `V2GEnv` in one kernel call, equal bit for bit to `SyncVectorEnv`.

    Besides the keywords of `V2GEnv` it takes `autoreset_mode` (Gymnasium's, next-step by default)
    and `threads` (by default as many as help; the results never depend on it).
    """

    def __init__(
        self,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int | None = None,
        render_mode: str | None = None,
        **keywords: Any,
    ) -> None:
        name = str(getattr(autoreset_mode, "value", autoreset_mode)).lower()
        name = name.replace("_", "").replace("-", "")
        self.autoreset_mode = _MODES[check_choice(name, _MODES, "autoreset_mode")]
        self.metadata = {
            "render_modes": list(_RENDER_MODES),
            "render_fps": RENDER_FPS,
            "autoreset_mode": self.autoreset_mode,
        }
        self.render_mode = render_mode
        self.batch = Batch(num_envs, threads=threads, **keywords)
        self._viewer = (
            None if render_mode is None else Viewer(self.batch, render_mode, _RENDER_MODES)
        )
        self.num_envs = self.batch.envs
        self.single_observation_space, self.single_action_space = self.batch.spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._action_shape = self.num_envs, self.layout.chargers
        self._all = np.ones(self.num_envs, bool)
        self._generators: list[Any] = [None] * self.num_envs
        self._ended = np.zeros(self.num_envs, bool)
        self._calm_steps = 0  # steps to come in which no episode ends or begins

    @property
    def layout(self) -> Layout:
        return self.batch.layout

    @property
    def scenarios(self) -> tuple[Scenario, ...]:
        """The current episode of each environment."""
        return tuple(self.batch.scenario(env) for env in range(self.num_envs))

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
                self._generators[env], _ = seeding.np_random(seeds[env])
        self._reset(mask, observation, options)
        return observation, {}

    def _reset(
        self, mask: np.ndarray, observation: np.ndarray, options: dict[str, Any] | None = None
    ) -> None:
        envs = np.flatnonzero(mask)
        generators = [self._generators[env] for env in envs.tolist()]
        self.batch.reset(envs, generators, observation, options)
        self._ended[envs] = False
        self._calm_steps = max(
            0, self.batch.slots - 1 - int(self.batch.state.episodes["slot"].max())
        )

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        if self._calm_steps:
            return self._calm_step(actions)
        batch, waiting = self.batch, self._ended
        any_waiting = waiting.any()
        if not batch.started or (any_waiting and self.autoreset_mode == AutoresetMode.DISABLED):
            raise gym.error.ResetNeeded("an environment has no episode running; call reset() first")
        action = batch.read_action(actions, self._action_shape)
        if any_waiting:
            action[waiting] = 0.0
        step = self._advance(action)
        stepped = ~waiting
        terminated = stepped & (batch.state.episodes["slot"] == batch.slots)
        self._ended = terminated.copy()

        if self.autoreset_mode == AutoresetMode.SAME_STEP and terminated.any():
            info = self._info(step, ~terminated) | self._final_info(step, terminated)
            self._reset(terminated, step.observation)
        else:
            info = self._info(step, stepped)
            if any_waiting:
                self._reset(waiting, step.observation)
        return step.observation, step.outcome[REWARD], terminated, np.zeros_like(stepped), info

    def _calm_step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """The usual step. Only one thread runs this, so each NumPy call saved shows."""
        step = self._advance(self.batch.read_action(actions, self._action_shape))
        self._calm_steps -= 1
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
        info = {name: step.outcome[row] for name, row in self.batch.info_rows.items()}
        info["requested_kw"], info["power_kw"] = step.requested_kw, step.power_kw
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
