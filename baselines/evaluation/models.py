"""Asking a model for its action, on the observations that it was trained on."""

import dataclasses
import inspect
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from baselines.envs import batch_of, layout_of
from baselines.evaluation.normalization import Statistics, normalizers
from baselines.evaluation.play import PolicyError
from baselines.evaluation.settings import check_settings, check_spaces
from baselines.evaluation.training import (
    AGENT,
    check_observations,
    check_wrappers,
    training_of,
)
from baselines.policy import Policy
from v2g_gym import InputError
from v2g_gym.learn import LearnSpace, by_car
from v2g_gym.model.layout import ObservationSpace
from v2g_gym.model.traces import own_space, single_spaces, wrapper_names
from v2g_gym.moved import keep_old_names

_ABOUT_SHAPES = (ValueError, RuntimeError, IndexError, AssertionError)


class Member(NamedTuple):
    """One policy behind its frozen statistics. Its errors name it."""

    name: str
    model: Any
    statistics: Statistics | None

    def reset(self, seed: int) -> None:
        try:
            if isinstance(self.model, Policy):
                self.model.reset(seed)
            elif hasattr(self.model, "reset"):
                self.model.reset()
        except Exception as error:
            raise self._named(error, "in its reset") from error

    def ask(self, seen: Any, state: Any, starts: Any, deterministic: bool) -> tuple[Any, Any]:
        model, memory = self.model, {} if state is None else {"state": state}
        seen = self.statistics(np.asarray(seen)) if self.statistics else seen
        try:
            if not hasattr(model, "predict"):
                return model(seen), None
            if _takes_starts(model):
                memory["episode_start"] = np.atleast_1d(starts)
            action, state = model.predict(seen, deterministic=deterministic, **memory)
        except Exception as error:
            raise self._named(error, f"given an observation of shape {np.shape(seen)}") from error
        return action, state

    def _named(self, error: Exception, when: str) -> InputError:
        # A policy that has an observation space was already checked against the env.
        misfit = isinstance(error, _ABOUT_SHAPES) and not hasattr(self.model, "observation_space")
        kind = InputError if misfit or isinstance(error, InputError) else PolicyError
        return kind(f"policy {self.name!r}, {when}, raised {type(error).__name__}: {error}")


def _takes_starts(model: Any) -> bool:
    predict = getattr(model, "predict", None)
    return predict is not None and _names_starts(getattr(predict, "__func__", predict))


@lru_cache(maxsize=8)
def _names_starts(predict: Any) -> bool:
    parameters = inspect.signature(predict).parameters.values()
    return any(p.name == "episode_start" or p.kind == p.VAR_KEYWORD for p in parameters)


@dataclasses.dataclass
class Adapted:
    """A policy, or one for each agent, with SB3's `predict` on a whole site's observations."""

    members: list[Member]
    split: Callable[[Any], np.ndarray] | None = None  # into a row for each charger
    cars_of: Any = None  # the env, if a recurrent model's episodes are its cars' stays
    is_team: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "model" in state:  # as version 0.1 stored it
            member = Member("model", state["model"], state["statistics"])
            state = {"members": [member], "split": by_car if state["per_car"] else None}
        vars(self).update(state)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = False,
        deterministic: bool = False,
    ) -> tuple[Any, Any]:
        first = self.members[0]
        if self.split is None:
            return first.ask(observation, state, episode_start, deterministic)
        cars = self.split(observation)
        starts = np.zeros(cars.shape[:-1], bool).reshape(-1, cars.shape[-2])
        starts[np.flatnonzero(episode_start)] = True
        new = _new_cars(self.cars_of) if self.cars_of else starts
        if new.shape == starts.shape and (self.is_team or _takes_starts(first.model)):
            starts |= new
        elif self.cars_of and state is not None:
            raise InputError(
                f"policy {first.name!r} must forget each car that leaves. For that, its predict "
                "needs episode_start, and the env must be single or natively vectorised"
            )
        if self.is_team:
            answers = [
                member.ask(cars[..., n, :], state and state[n], starts[:, n], deterministic)
                for n, member in enumerate(self.members)
            ]
            action = np.concatenate([np.reshape(own, (len(starts), -1)) for own, _ in answers], 1)
            state = [memory for _, memory in answers]
        else:
            rows = cars.reshape(starts.size, -1)
            action, state = first.ask(rows, state, starts.ravel(), deterministic)
        fits = np.size(np.asarray(action)) == starts.size  # else the env says so
        return np.asarray(action).reshape(cars.shape[:-1]) if fits else action, state


def _new_cars(env: Any) -> np.ndarray:
    """For each charger of `env`, whether a stay starts in this slot. A vacant slot is one too."""
    batch = batch_of(env)
    arrived = batch.cars()["arrival"] == batch.state.episodes["slot"][:, None]
    return arrived | (batch.state.occupant < 0)


def spaces_for(env: Any, control: str | None) -> tuple[tuple[Any, Any], Any]:
    """The spaces of a policy on `env`, and for one of a single charger, what makes its rows."""
    space, actions = single_spaces(env)
    if control == "car":
        view = dataclasses.replace(space.view, control="car")
        split = partial(view.by_car, chargers=space.layout.chargers)
        return (LearnSpace(space.layout, view), view.action_space(1)), split
    if control == AGENT:
        from v2g_gym.multi_agent import agent_layout, by_agent

        own = ObservationSpace(agent_layout(space.layout)), Box(actions.low[:1], actions.high[:1])
        return own, partial(by_agent, space.layout)
    return (space, actions), None


def ready(name: str, model: Any, env: Any) -> Any:
    """`model`, fit to `predict` on the observations of `env` as it was trained.

    Raises:
        InputError: it was trained on another environment, or under wrappers that `env` lacks.
    """
    training, space, control = training_of(name, model), own_space(env), None
    view, layout = getattr(space, "view", None), getattr(space, "layout", None) or layout_of(env)
    own = training.view.keywords if training.view else {}
    fits = own == (view.keywords if view else {}) and layout.guard >= training.guard
    if training.layout and not fits:
        keywords = "".join(f", {k}={v!r}" for k, v in (own | {"guard": training.guard}).items())
        env_id = f"V2GLearn-v{own.get('version', 0)}" if own else "V2G-v0"
        raise InputError(
            f"policy {name!r} was trained on another env. Make it as "
            f"gym.make({env_id!r}{keywords}) with your site's "
            "keywords, or load the policy without an env and give it to evaluate or plan"
        )
    # If the caller's wrappers change the observations, they must normalise them too.
    changed = bool(normalizers(env)) or single_spaces(env)[0] is not space
    if changed and training.normalised and not normalizers(env):
        raise InputError(f"policy {name!r} was trained under VecNormalize; add it to this env")
    if not (changed or layout.site_chargers or (view and view.control == "car")):
        control = training.control
    spaces, split = spaces_for(env, control)
    check_settings(name, model, training, getattr(spaces[0], "layout", layout))
    check_wrappers(name, training, env)
    check_spaces(name, model, training, spaces, bool(wrapper_names(env)))
    statistics = None if changed else check_observations(name, model, training, spaces[0])
    member, by_stay = Member(name, model, statistics), split and not training.multi_agent
    return Adapted([member], split, env if by_stay else None) if statistics or split else model


keep_old_names(__name__)
