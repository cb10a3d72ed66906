"""Finding our environment inside whatever wraps or vectorises it."""

import re
from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from v2g_gym import InputError, Layout
from v2g_gym.engine.batch import Batch

# These leave observations and actions alone. VecNormalize's statistics are applied separately.
_HARMLESS = (
    *("Monitor", "VecMonitor", "RecordEpisodeStatistics", "DummyVecEnv", "VecCheckNan"),
    *("OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "Autoreset", "VecNormalize"),
    *("RecordVideo", "VecVideoRecorder", "RenderCollection", "HumanRendering"),
    *("NormalizeReward", "TransformReward", "ClipReward"),
)


def layers(env: Any) -> Iterator[Any]:
    """`env`, then each thing that it wraps. Of a list of environments, the first is followed."""
    while env is not None:
        yield env
        own = getattr(env, "__dict__", {})  # wrappers forward other look-ups
        listed = own.get("envs")
        first = listed[0] if isinstance(listed, list) else None
        env = next((e for e in (own.get("venv"), own.get("env"), first) if e is not None), None)


def batch_of(env: Any) -> Batch:
    """The `Batch` behind a Gymnasium, Stable-Baselines3 or PettingZoo environment of ours.

    Raises:
        InputError: there is none.
    """
    *_, inner = layers(env)
    batch = _remote(inner, "batch") if _in_processes(inner) else getattr(inner, "batch", None)
    if not isinstance(batch, Batch):
        raise InputError(
            f"{type(inner).__name__} is not an environment of v2g-gym; "
            'give one made from "V2G-v0", single or vectorised'
        )
    return batch


def layout_of(env: Any) -> Layout:
    """The layout of any environment that `batch_of` takes."""
    return batch_of(env).layout


def own_space(env: Any) -> Any:
    """The observation space that our environment gave `env`, before wrappers; or None."""
    found = list(layers(env))
    if _in_processes(found[-1]):
        found.append(_remote(found[-1], "unwrapped"))
    spaces = (single_spaces(layer)[0] for layer in found)
    return next((space for space in spaces if hasattr(space, "layout")), None)


def single_spaces(env: Any) -> tuple[Any, Any]:
    """The observation and action space of `env`, or of each of its sub-environments."""
    if isinstance(env, gym.vector.VectorEnv):
        return env.single_observation_space, env.single_action_space
    return getattr(env, "observation_space", None), getattr(env, "action_space", None)


def wrapper_names(env: Any) -> list[str]:
    """The wrappers of a Stable-Baselines3 env that may change observations or actions."""
    *outer, inner = layers(env)
    names = [
        type(layer).__name__
        for layer in outer
        if not (isinstance(layer, gym.RewardWrapper) or is_ours(layer))
    ]
    if _in_processes(inner):  # a wrapper may not survive pickling, but "<Outer<Inner<Env>>>" does
        names += re.findall(r"<(\w+)(?=<(?!V2G\w*-v))", inner.env_method("__str__", indices=0)[0])
    return [name for name in names if name not in _HARMLESS]


def is_ours(value: Any) -> bool:
    """Whether the class of `value` is part of v2g-gym."""
    return type(value).__module__.partition(".")[0] in ("v2g_gym", "baselines", "agents")


def _in_processes(env: Any) -> bool:
    return "processes" in getattr(env, "__dict__", {})  # AsyncVectorEnv and SubprocVecEnv


def _remote(env: Any, name: str) -> Any:
    if isinstance(env, gym.vector.VectorEnv):
        return env.get_attr(name)[0]  # type: ignore[attr-defined]
    return env.get_attr(name, 0)[0]
