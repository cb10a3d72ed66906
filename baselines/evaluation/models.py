"""Asking a model for its action, on the observations that it was trained on."""

import dataclasses
import inspect
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from baselines.envs import batch_of, layout_of
from baselines.evaluation import checks
from baselines.evaluation.normalization import Statistics, looks_raw, normalizers
from baselines.evaluation.play import PolicyError
from baselines.evaluation.training import Training, training_of
from baselines.policy import Policy
from v2g_gym import InputError, Layout
from v2g_gym.learn import LearnSpace, ViewSpec, by_car
from v2g_gym.model.layout import ObservationSpace
from v2g_gym.model.traces import own_space, single_spaces, wrapper_names

AGENT = "agent"  # as `control`: the plain observations of `parallel_env`
_ABOUT_SHAPES = (ValueError, RuntimeError, IndexError, AssertionError)


class Adapted:
    """A policy behind its frozen statistics, with SB3's `predict` and errors that name it.

    Args:
        split: turns a site's observations into a row for each charger, which it then decides for.
        new_cars: tells which of those rows show another car than they did a slot ago.
    """

    def __init__(
        self,
        name: str,
        model: Any,
        statistics: Statistics | None = None,
        split: Callable[[np.ndarray], np.ndarray] | None = None,
        new_cars: Callable[[], np.ndarray] | None = None,
    ) -> None:
        self.name, self.model, self.statistics = name, model, statistics
        self.split, self.new_cars = split, new_cars

    def __setstate__(self, state: dict[str, Any]) -> None:
        first = {"name": "model", "split": by_car if state.get("per_car") else None}
        vars(self).update(first | {"new_cars": None} | state)

    def reset(self, seed: int) -> None:
        model = self.model
        try:
            if isinstance(model, Policy | Team):
                model.reset(seed)
            elif hasattr(model, "reset"):
                model.reset()
        except Exception as error:
            raise self._named(error, "in its reset") from error

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = False,
        deterministic: bool = False,
    ) -> tuple[Any, Any]:
        if self.split is None:
            return self._ask(observation, state, episode_start, deterministic)
        cars = self.split(observation)
        rows = cars.reshape(-1, cars.shape[-1])
        starts = np.zeros((len(rows) // cars.shape[-2], cars.shape[-2]), bool)
        starts[np.flatnonzero(episode_start)] = True
        if self.new_cars and (new := self.new_cars()).shape == starts.shape:
            starts |= new
        elif self.new_cars and state is not None:
            raise InputError(
                f"policy {self.name!r} remembers each car, but cannot see cars change in this "
                "vector env; give a single env, or one from gym.make_vec's default mode"
            )
        action, state = self._ask(rows, state, starts.ravel(), deterministic)
        if np.size(np.asarray(action)) == len(rows):  # else the env says so
            action = np.asarray(action).reshape(cars.shape[:-1])
        return action, state

    def _ask(self, seen: Any, state: Any, starts: Any, deterministic: bool) -> tuple[Any, Any]:
        model, memory = self.model, {} if state is None else {"state": state}
        if self.statistics is not None:
            seen = self.statistics(np.asarray(seen))
        try:
            if not hasattr(model, "predict"):
                return model(seen), None
            if (memory and self.new_cars) or _takes_starts(type(model)):
                memory["episode_start"] = np.atleast_1d(starts)
            action, state = model.predict(seen, deterministic=deterministic, **memory)
        except Exception as error:
            raise self._named(error, f"given an observation of shape {np.shape(seen)}") from error
        return action, state

    def _named(self, error: Exception, when: str) -> Exception:
        if isinstance(self.model, Team):  # it has named the agent
            return type(error)(*error.args)
        # A policy that declares its space has been held against the env already.
        misfit = isinstance(error, _ABOUT_SHAPES) and not hasattr(self.model, "observation_space")
        kind = InputError if misfit or isinstance(error, InputError) else PolicyError
        return kind(f"policy {self.name!r}, {when}, raised {type(error).__name__}: {error}")


@lru_cache(maxsize=64)
def _takes_starts(kind: type) -> bool:
    parameters = inspect.signature(getattr(kind, "predict", lambda: None)).parameters.values()
    return any(p.name == "episode_start" or p.kind == p.VAR_KEYWORD for p in parameters)


class Team:
    """A policy for each agent, as one model of the agents' rows.

    Args:
        batched: whether each gets the rows of its agent in several episodes, or else its one row.
    """

    def __init__(self, members: list[Adapted], batched: bool) -> None:
        self.members, self.batched = members, batched

    def reset(self, seed: int) -> None:
        for member in self.members:
            member.reset(seed)

    def predict(
        self, rows: np.ndarray, state: Any = None, *, episode_start: np.ndarray, deterministic: bool
    ) -> tuple[np.ndarray, Any]:
        count, actions, states = len(self.members), [], []
        for agent, member in enumerate(self.members):
            own = rows[agent::count] if self.batched else rows[agent]
            starts = episode_start[agent::count]
            action, memory = member.predict(own, state and state[agent], starts, deterministic)
            if np.size(np.asarray(action)) != len(starts):
                raise InputError(f"policy {member.name!r} must return one number, not {action}")
            actions.append(np.ravel(np.asarray(action)))
            states.append(memory)
        return np.stack(actions, axis=1), states


def new_cars(env: Any) -> np.ndarray:
    """For each charger of `env`, whether a stay starts in this slot. A vacant slot is one too."""
    batch = batch_of(env)
    arrived = batch.cars()["arrival"] == batch.state.episodes["slot"][:, None]
    return arrived | (batch.state.occupant < 0)


def spaces_for(env: Any, control: str | None) -> tuple[tuple[Any, Any], Any]:
    """The spaces of a policy on `env`, and for one of a single charger, what makes its rows."""
    space, actions = single_spaces(env)
    if control == "car":
        view = dataclasses.replace(space.view, control="car")
        split = partial(by_car, chargers=space.layout.chargers)
        return (LearnSpace(space.layout, view), view.action_space(1)), split
    if control == AGENT:
        from v2g_gym.multi_agent import agent_layout, by_agent

        own = ObservationSpace(agent_layout(space.layout)), Box(actions.low[:1], actions.high[:1])
        return own, partial(by_agent, space.layout)
    return (space, actions), None


def is_plain(model: Any, training: Training) -> bool:
    """Whether a Stable-Baselines3 model shows every sign of bare, unguarded V2G-v0."""
    layout, actions = training.layout, model.action_space
    if layout is None or training.view or training.multi_agent or training.guard:
        return False
    bounds = getattr(actions, "low", 0), getattr(actions, "high", 0)
    return (
        not (training.wrappers or training.normalised or training.statistics)
        and looks_raw(model._last_obs, model.observation_space) is not False
        and np.array_equal(-bounds[0], bounds[1])
        and bool(np.all(bounds[1] == 1) or layout.action_units == "kw")
    )


def ready(name: str, model: Any, env: Any) -> Any:
    """`model`, fit to `predict` on the observations of `env` as it was trained.

    Raises:
        InputError: it was trained on another environment, or under wrappers that `env` lacks.
    """
    training, space, control = training_of(name, model), own_space(env), None
    view, layout = getattr(space, "view", None), getattr(space, "layout", None) or layout_of(env)
    if training.layout is not None:
        _check_kind(name, training, view, layout)
    # Where the caller's wrappers change the observations, they see to the statistics too.
    changed = bool(normalizers(env)) or single_spaces(env)[0] is not space
    if changed and training.normalised and not normalizers(env):
        raise InputError(f"policy {name!r} was trained under VecNormalize; add it to this env")
    if training.per_car and view and view.control == "charger" and not changed:
        control = "car"
    elif training.multi_agent and not (view or layout.site_chargers or changed):
        control = AGENT
    spaces, split = spaces_for(env, control)
    checks.check_settings(name, model, training, getattr(spaces[0], "layout", layout))
    checks.check_wrappers(name, training, wrapper_names(env))
    checks.check_spaces(name, model, training, spaces, wrapped=False)
    statistics = None if changed else checks.check_observations(name, model, training, spaces[0])
    cars = partial(new_cars, env) if split and not training.multi_agent else None
    return Adapted(name, model, statistics, split, cars) if statistics or split else model


def _check_kind(name: str, training: Training, view: ViewSpec | None, layout: Layout) -> None:
    """Refuse an env with another view or without the guard, and spell out the right one."""
    own = training.view.keywords if training.view else {}
    if own == (view.keywords if view else {}) and layout.guard >= training.guard:
        return
    keywords = "".join(f", {k}={v!r}" for k, v in (own | {"guard": training.guard}).items())
    raise InputError(
        f"policy {name!r} was trained on another env. Make it as "
        f'gym.make("{"V2GLearn-v0" if own else "V2G-v0"}"{keywords}) with your site\'s keywords, '
        "or load the policy without an env and give it to evaluate, trajectory or plan"
    )
