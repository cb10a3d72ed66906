"""Seeing through wrappers, and the trace that a model's file keeps of its environment.

This module only records facts. `baselines.evaluation.training` decides what follows from them.
"""

import dataclasses
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from types import CellType, CodeType
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

_LIBRARIES = ("gymnasium", "stable_baselines3", "pettingzoo", "supersuit")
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


class Trace(NamedTuple):
    """What is known of an env; None stands for unknown. Files hold it, so fields need defaults."""

    layout: Any = None
    view: Any = None
    multi_agent: bool = False
    costs: dict[str, str] | None = None  # a digest of each added cost term, by name
    wrappers: list[str] | None = None  # those that may change observations or actions
    digests: list[str] | None = None  # of each wrapper's code and settings
    complete: bool = False  # every layer was seen, so there is no further wrapper
    running_mean: np.ndarray | None = None  # VecNormalize's, when the model was saved


class TracedBox(gym.spaces.Box):
    """A space that carries a trace of its env into a model's file, and out of a worker process.

    Stable-Baselines3 saves only the spaces of a model's first env, and a `SubprocVecEnv` shows
    only the spaces of its workers' envs. It offers no hook for either. So when the space is
    pickled, it looks up the call stack for the model that saves it or the worker that sends it.
    """

    def __getstate__(self) -> dict[str, Any]:
        frame = inspect.currentframe()
        with suppress(Exception):  # a model without a trace is better than a failed save
            while frame := frame and frame.f_back:
                function = frame.f_code.co_name
                if function == "save" and is_sb3(model := frame.f_locals.get("self")):
                    return _saved_state(self, model)
                if function == "_worker" and "stable_baselines3" in frame.f_globals["__name__"]:
                    return vars(self) | {"in_worker": live_trace(frame.f_locals["env"])._asdict()}
        return vars(self)


def _saved_state(space: TracedBox, model: Any) -> dict[str, Any]:
    state = {name: value for name, value in vars(space).items() if name != "in_worker"}
    if "layout" in state:
        state["layout"] = _without_costs(state["layout"])
    if model.get_env() is not None:
        trace = live_trace(model.get_env())
        if statistics := getattr(model.get_vec_normalize_env(), "__dict__", {}).get("obs_rms"):
            trace = trace._replace(running_mean=getattr(statistics, "mean", None))
        if not has_learned_on_its_env(model):
            trace = stored_trace(model) or trace._replace(wrappers=None, complete=False)
        state |= {"trace": trace._asdict(), "learned": model.start_time}
    return state


def _without_costs(layout: Any) -> Any:
    """A term's function may be large or impossible to pickle, and a model does not need it."""
    return dataclasses.replace(layout, costs=())


def has_learned_on_its_env(model: Any) -> bool:
    """False if the model got its env after learning, through `set_env` or `load`."""
    return not model.num_timesteps or (model._last_obs is not None and not stored_trace(model))


def live_trace(env: Any, ask_workers: bool = False) -> Trace:
    """The trace of an env that is at hand. Only `ask_workers` allows a message to its processes."""
    *_, inner = found = list(layers(env))
    kinds = [(layer, _leaves_values_alone(layer, below)) for layer, below in pairwise(found)]
    wrappers = [layer for layer, alone in kinds if alone is False]
    names, digests = [type(each).__name__ for each in wrappers], list(map(_wrapper_key, wrappers))
    below = Trace()
    if in_processes(inner):
        sent = _attached(inner, "in_worker")
        if not sent and ask_workers:  # wrappers have replaced both spaces
            sent = _attached(_bare_env_of_workers(inner), "in_worker")
        below = Trace(**sent or {})
    elif is_ours(inner):
        below = Trace(costs=cost_digests(inner.batch.source.shape.costs), complete=True)
    own = next(filter(None, (described(single_spaces(layer)[0]) for layer in found)), {})
    return below._replace(
        **own | ({"layout": _without_costs(own["layout"])} if own else {}),
        wrappers=names + (below.wrappers or []),
        digests=digests + (below.digests or []),
        complete=below.complete and all(alone is not None for _, alone in kinds),
    )


def stored_trace(model: Any) -> Trace | None:
    """The trace in a loaded model's file, unless the model has learned since."""
    stored = _attached(model, "trace")
    by_v2g_train = hasattr(model, "v2g_run")
    if stored is None and by_v2g_train and model.get_env() is None:  # of version 0.1
        stored = described(model.observation_space), None
    elif _attached(model, "learned") != model.start_time:
        return None
    if not isinstance(stored, dict):
        fields, wrappers = stored
        # Version 0.2 did not notice SuperSuit's processes, and its `v2g train` stored no terms.
        complete = wrappers is not None and not fields.get("multi_agent", True)
        costs = cost_digests(fields["layout"].costs) if fields and not by_v2g_train else None
        stored = fields | {"costs": costs, "wrappers": wrappers, "complete": complete}
    if by_v2g_train and stored["wrappers"] is None:  # our own learners use no wrappers
        stored = stored | {"wrappers": [], "complete": True}
    return Trace(**stored)


def _attached(owner: Any, name: str) -> Any:
    """What `TracedBox` has added to either space of `owner`; wrappers may have replaced one."""
    spaces = single_spaces(owner)
    return next((getattr(space, name) for space in spaces if hasattr(space, name)), None)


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
    return _package(type(value)) in ("v2g_gym", "baselines", "agents")


def _package(kind: type) -> str:
    return kind.__module__.partition(".")[0]


def layers(env: Any) -> Iterator[Any]:
    """`env`, then each thing that it wraps. Of a list of environments, the first is followed."""
    seen = set()
    while env is not None and id(env) not in seen:
        seen.add(id(env))
        yield env
        own = getattr(env, "__dict__", {})  # wrappers forward other look-ups
        env = next((own[name] for name in _INNER if own.get(name) is not None), None)
        env = next(iter(env), None) if isinstance(env, list) else env


def own_space(env: Any) -> Any:
    """The observation space that our environment gave `env`, before wrappers; or None."""
    found = list(layers(env))
    space = next(filter(described, (single_spaces(layer)[0] for layer in found)), None)
    if space is None and in_processes(found[-1]) and (bare := _bare_env_of_workers(found[-1])):
        return own_space(bare)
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
    return live_trace(env, ask_workers=True).wrappers or []


def _leaves_values_alone(layer: Any, below: Any) -> bool | None:
    """Whether a layer passes observations and actions on; None if it only seems to."""
    kind = type(layer)
    if is_ours(layer) or getattr(kind, "step", None) is gym.RewardWrapper.step:
        return True
    # An adapter presents PettingZoo's agents to a single-agent learner.
    adapts = [callable(getattr(e, "action_space", None)) for e in (layer, below)] == [False, True]
    rewards_only = isinstance(layer, gym.RewardWrapper) or not vars(layer).get("norm_obs", True)
    if adapts or rewards_only or kind.__name__ in _HARMLESS:
        return _package(kind) in _LIBRARIES or None
    return False


def _wrapper_key(wrapper: Any) -> str:
    """A digest of the user's code in a wrapper's class, and of the arguments that it has kept."""
    known = (*_LIBRARIES, *sys.stdlib_module_names)
    classes = (kind for kind in type(wrapper).__mro__ if _package(kind) not in known)
    methods = [each for kind in classes for each in vars(kind).values() if inspect.isfunction(each)]
    arguments = inspect.signature(type(wrapper).__init__).parameters
    kept = [value for name, value in sorted(vars(wrapper).items()) if name.lstrip("_") in arguments]
    return _digest((*methods, *kept))


def cost_digests(costs: Any) -> dict[str, str]:
    """By name, a digest of each cost term's parameters or code."""
    return {c.name: _digest(tuple(c.shipped.items()) if c.shipped else c.function) for c in costs}


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(_constants(value, depth=6)).encode()).hexdigest()[:16]


def _constants(value: Any, depth: int) -> Any:
    """The numbers, text and code in a value. Lists and other objects change as an env runs."""
    if isinstance(value, int | float | str | bytes | np.generic):
        return value
    if isinstance(value, np.ndarray):
        return value.tobytes() if value.dtype != object else None
    if isinstance(value, CodeType):
        value = value.co_code, value.co_consts, value.co_names
    elif isinstance(value, functools.partial):
        value = value.func, value.args, tuple(value.keywords.items())
    elif inspect.isfunction(value):
        filled = (cell for cell in value.__closure__ or () if cell != CellType())
        value = value.__code__, value.__defaults__, tuple(cell.cell_contents for cell in filled)
    elif inspect.isroutine(value) or isinstance(value, type | np.ufunc):
        return value.__name__
    return [_constants(v, depth - 1) for v in value] if type(value) is tuple and depth else None


def in_processes(env: Any) -> bool:
    return "processes" in getattr(env, "__dict__", {})  # AsyncVectorEnv and SubprocVecEnv


def remote(env: Any, name: str) -> Any:
    """An attribute of the first environment of one that is `in_processes`."""
    if isinstance(env, gym.vector.VectorEnv):
        return env.get_attr(name)[0]  # type: ignore[attr-defined]
    return env.get_attr(name, 0)[0]


def _bare_env_of_workers(env: Any) -> Any:
    """A copy of the first worker's innermost env; None if the workers are busy or gone."""
    if not (env.closed or getattr(env, "waiting", False)):
        with suppress(OSError, EOFError):
            return remote(env, "unwrapped")
    return None
