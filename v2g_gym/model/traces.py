"""Seeing through wrappers, and the trace that a model's file keeps of its environment."""

import inspect
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import gymnasium as gym

# These leave observations and actions alone. The last rows are SuperSuit's and PettingZoo's.
_HARMLESS = (
    *("Monitor", "VecMonitor", "RecordEpisodeStatistics", "DummyVecEnv", "VecCheckNan"),
    *("OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "Autoreset"),
    *("RecordVideo", "VecVideoRecorder", "RenderCollection", "HumanRendering"),
    *("NormalizeReward", "TransformReward", "ClipReward"),
    *("SB3VecEnvWrapper", "ConcatVecEnv", "black_death_par"),
    *("aec_to_parallel_wrapper", "parallel_to_aec_wrapper", "OrderEnforcingWrapper"),
    "aec_reward_lambda",
)
_INNER = ("venv", "env", "par_env", "aec_env", "envs", "vec_envs")
Trace = tuple[dict[str, Any], list[str] | None]  # `described`, and `wrapper_names` if known


class TracedBox(gym.spaces.Box):
    """A space that goes into a model's file with a trace of the model's env.

    Stable-Baselines3 saves the spaces of a model's first env, even after `set_env` or
    `load(path, env)`, and nothing of the later one. It offers no hook, so the space looks up the
    call stack for the model that is saving it.
    """

    def __getstate__(self) -> dict[str, Any]:
        frame = inspect.currentframe()
        while frame := frame and frame.f_back:
            model: Any = frame.f_locals.get("self") if frame.f_code.co_name == "save" else None
            if is_sb3(model) and model.get_env() is not None:
                fields, wrappers = live_trace(model.get_env())
                if model._last_obs is None:  # it has not learned there
                    wrappers = stored_trace(model)[1]
                return vars(self) | {"trace": (fields, wrappers), "learned": model.start_time}
        return vars(self)


def live_trace(env: Any) -> Trace:
    try:
        return (described(own_space(env)), wrapper_names(env)) if env else ({}, None)
    except (OSError, EOFError):  # its processes were closed
        return described(env.observation_space), None


def stored_trace(model: Any) -> Trace:
    """The trace in a loaded model's file, unless it has learned since."""
    spaces = model.observation_space, model.action_space  # wrappers may have replaced either
    traces = (s.trace for s in spaces if getattr(s, "learned", None) == model.start_time)
    return next(traces, ({}, None))


def described(space: Any) -> dict[str, Any]:
    """What an observation space tells of the env that made it."""
    if (layout := getattr(space, "layout", None)) is None:
        return {}
    multi_agent = getattr(space, "multi_agent", bool(layout.site_chargers))
    return {"layout": layout, "view": getattr(space, "view", None), "multi_agent": multi_agent}


def is_sb3(policy: Any) -> bool:
    """Whether it is a model of Stable-Baselines3, or of a library built on it."""
    return hasattr(policy, "get_vec_normalize_env") and hasattr(policy, "_last_obs")


def is_ours(value: Any) -> bool:
    """Whether the class of `value` is part of v2g-gym."""
    return type(value).__module__.partition(".")[0] in ("v2g_gym", "baselines", "agents")


def layers(env: Any) -> Iterator[Any]:
    """`env`, then each thing that it wraps. Of a list of environments, the first is followed."""
    while env is not None:
        yield env
        own = getattr(env, "__dict__", {})  # wrappers forward other look-ups
        env = next((own[name] for name in _INNER if own.get(name) is not None), None)
        env = env[0] if isinstance(env, list) else env


def own_space(env: Any) -> Any:
    """The observation space that our environment gave `env`, before wrappers; or None."""
    found = list(layers(env))
    space = next(filter(described, (single_spaces(layer)[0] for layer in found)), None)
    if space is None and in_processes(found[-1]):
        return own_space(remote(found[-1], "unwrapped"))
    return space


def single_spaces(env: Any) -> tuple[Any, Any]:
    """The observation and action space of `env`, or of each of its sub-environments or agents."""
    if isinstance(env, gym.vector.VectorEnv) and hasattr(env, "single_observation_space"):
        return env.single_observation_space, env.single_action_space
    spaces = getattr(env, "observation_space", None), getattr(env, "action_space", None)
    if callable(spaces[0]) and callable(spaces[1]):  # PettingZoo's
        return spaces[0](env.possible_agents[0]), spaces[1](env.possible_agents[0])
    return spaces


def wrapper_names(env: Any) -> list[str]:
    """The wrappers of `env` that may change observations or actions, outermost first."""
    *_, inner = found = list(layers(env))
    names = [type(layer).__name__ for layer, below in pairwise(found) if _may_change(layer, below)]
    if in_processes(inner):  # a wrapper may not survive pickling, but "<Outer<Inner<Env>>>" does
        names += re.findall(r"<(\w+)(?=<(?!V2G\w*-v))", inner.env_method("__str__", indices=0)[0])
    return [name for name in names if name not in _HARMLESS]


def _may_change(layer: Any, below: Any) -> bool:
    # Whatever presents PettingZoo's agents to a single-agent learner passes their values on.
    adapts = [callable(getattr(e, "action_space", None)) for e in (layer, below)] == [False, True]
    rewards_only = isinstance(layer, gym.RewardWrapper) or not vars(layer).get("norm_obs", True)
    return not (adapts or rewards_only or is_ours(layer))


def in_processes(env: Any) -> bool:
    return "processes" in getattr(env, "__dict__", {})  # AsyncVectorEnv and SubprocVecEnv


def remote(env: Any, name: str) -> Any:
    """An attribute of the first environment of one that is `in_processes`."""
    if isinstance(env, gym.vector.VectorEnv):
        return env.get_attr(name)[0]  # type: ignore[attr-defined]
    return env.get_attr(name, 0)[0]
