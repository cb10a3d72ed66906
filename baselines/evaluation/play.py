"""Playing episodes in lockstep, and recording them beneath any wrappers."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numba.core import event

from baselines.executor import one_torch_thread
from v2g_gym import InputError


class PolicyError(InputError):
    """A policy fits the env, but has failed: it raised an error, or its action is not finite."""


class Episode(NamedTuple):
    """The arguments of `reset` that give one episode."""

    seed: int
    day: Any = None


class Recorder(gym.Wrapper):
    """Holds the inner env to one episode and keeps its `info`, whatever outer wrappers do.

    It passes each observation on through `normalise`, if given.
    """

    def __init__(self, env: Any, episode: Episode, normalise: Any = None) -> None:
        super().__init__(env)
        self.layout, self.batch, self._shown = env.layout, env.batch, normalise or np.copy
        self.episode, self.finished = episode, False
        self.first_observation: Any = None
        self.infos: list[dict[str, Any]] = []

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if not self.finished:  # else it is a vector env's automatic reset
            seed, day = self.episode
            self.first_observation = self.env.reset(seed=seed, options={"day": day})[0]
            self.infos = []
        return self._shown(self.first_observation), {}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, self.finished, truncated, info = self.env.step(action)
        self.infos.append(dict(info))
        return self._shown(observation), reward, self.finished, truncated, info


class Rollout:
    """One episode through `outer`: a Gymnasium env, a VecEnv of one, or agents, seen as rows."""

    def __init__(self, name: str, recorder: Recorder, outer: Any) -> None:
        self.name, self.recorder, self.outer = name, recorder, outer
        self._vectorised = hasattr(outer, "step_wait") and outer.num_envs == 1
        self._agents = None if self._vectorised else getattr(outer, "possible_agents", None)
        if not (self._vectorised or self._agents or isinstance(outer, gym.Env)):
            raise InputError(
                "wrap must return a Gymnasium env, a Stable-Baselines3 VecEnv of one env or, for "
                f"agents, a PettingZoo parallel env; not {type(outer).__name__}"
            )
        first = _only(outer.reset())
        self.observation = np.array(list(first.values())) if self._agents else first
        if recorder.first_observation is None:
            raise InputError("wrap must wrap the env that it is given, not make another")

    def step(self, action: Any) -> None:
        slot = len(self.recorder.infos)
        try:
            self.observation, ended = self._advance(action)
        except InputError:  # not the action's fault, but a cost term's
            raise
        except ValueError as error:
            kind = PolicyError if "must be finite" in str(error) else InputError
            raise kind(f"policy {self.name!r}, slot {slot}: {error}") from None
        if ended and not self.recorder.finished:
            raise InputError(
                f"wrap ended an episode of {self.name!r} in slot {slot}, so it has no cost; "
                "leave out wrappers such as TimeLimit"
            )

    def _advance(self, action: Any) -> tuple[Any, bool]:
        if self._vectorised:
            observations, _, (ended,), _ = self.outer.step(np.asarray(action)[None])
            return _only(observations), ended
        if self._agents:
            shaped = np.reshape(action, (-1, *self.outer.action_space(self._agents[0]).shape))
            observations, *_ = self.outer.step(dict(zip(self._agents, shaped, strict=True)))
            return np.array(list(observations.values())), not self.outer.agents
        observation, _, terminated, truncated, _ = self.outer.step(action)
        return observation, terminated or truncated


def _only(batch: Any) -> Any:
    """The observation of a VecEnv of one env, or the one in Gymnasium's (observation, info)."""
    return {key: value[0] for key, value in batch.items()} if isinstance(batch, dict) else batch[0]


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """A function's result, and its seconds minus those in which Numba compiled or loaded code."""
    compiling: list[float] = []
    with event.install_timer("numba:compiler_lock", compiling.append):
        began = time.perf_counter()
        result = function(*arguments)
        seconds = time.perf_counter() - began
    return result, max(0.0, seconds - sum(compiling))


def play(rollouts: Sequence[Rollout], policy: Any, batched: bool, slots: float = np.inf) -> float:
    """Play an `Adapted` policy to the end or for `slots`, and return the seconds that it took.

    With `batched`, it gets the stacked observations of all rollouts in one call.
    """
    for member in policy.members:
        member.reset(rollouts[0].recorder.episode.seed)
    total_seconds, slot, state = 0.0, 0, None
    with one_torch_thread():
        while slot < slots and (rollouts := [r for r in rollouts if not r.recorder.finished]):
            seen = (
                np.stack([r.observation for r in rollouts]) if batched else rollouts[0].observation
            )
            starts = np.full(len(rollouts), slot == 0)
            (action, state), seconds = timed(policy.predict, seen, state, starts, True)
            total_seconds, slot = total_seconds + seconds, slot + 1
            for rollout, own in zip(rollouts, action if batched else [action], strict=True):
                rollout.step(own)
    return total_seconds
