"""A policy together with the environment that it plays on."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from baselines.catalog import POLICIES, make_policy
from baselines.evaluation import checks, models
from baselines.evaluation.models import AGENT, Adapted, Team
from baselines.evaluation.normalization import normalizers
from baselines.evaluation.play import Act, Episode, Recorder, Rollout, play
from baselines.evaluation.training import VEC_NORMALIZE, Training, training_of
from baselines.executor import one_torch_thread
from baselines.policy import Policy
from v2g_gym import InputError
from v2g_gym.env import V2GEnv
from v2g_gym.errors import check_choice, check_keys
from v2g_gym.learn import V2GLearnEnv, ViewSpec
from v2g_gym.model.traces import is_ours, is_sb3, single_spaces, wrapper_names
from v2g_gym.moved import keep_old_names

Wrap = Callable[[Any], Any]
VIEW_KEYWORDS = tuple(field.name for field in dataclasses.fields(ViewSpec))


class Player:
    """A policy as it will play. Making one raises an `InputError` if it cannot.

    Args:
        policy: as `evaluate` takes it.
        keywords: of the bare env, with its open `source`.
        asked: the user's `guard` and `VIEW_KEYWORDS`, where given.
        wrap: the user's wrappers. Like the view, they are not for our own policies.

    Attributes:
        members: the policy, or that of each agent, by the name that messages give it.
        statistics: those of VecNormalize that are applied for it.
        played: how it plays, as results state it.
    """

    def __init__(
        self,
        name: str,
        policy: Any,
        keywords: Mapping[str, Any],
        asked: Mapping[str, Any],
        wrap: Wrap | None,
    ) -> None:
        self.name, self.given, is_team = name, policy, isinstance(policy, Mapping)
        self._keywords = {**keywords, **{k: v for k, v in asked.items() if k == "guard"}}
        self.env: Any = V2GEnv(**self._keywords)
        self.members = _members(name, policy, self.env)
        trainings = {label: training_of(label, each) for label, each in self.members.items()}
        self._training = training = max(trainings.values(), key=lambda t: t.layout is not None)
        ours = not (is_team or training.multi_agent) and is_ours(self.members[name])
        self.wrap, self._beneath = None if ours else wrap, None
        setup = {} if ours else _choose_setup(name, trainings, asked, is_team)
        self._control = setup.pop("control", None)
        if setup or self._control:
            self._keywords |= setup
            self.env = self._new_env()
        self._spaces, self._split = models.spaces_for(self.env, self._control)
        alone = self.wrap is not None or self.env.render_mode is not None
        self.batched = not alone and all(map(_takes_batches, self.members.values()))

        adapted = [self._fit(label, each) for label, each in trainings.items()]
        self.policy = Adapted(name, Team(adapted, self.batched)) if is_team else adapted[0]
        self.policy.split = self._split and (np.asarray if self.wrap else self._split)
        if self._control == "car" and not (self.batched or training.multi_agent):
            self.policy.new_cars = partial(models.new_cars, self.env)
        self.statistics = [
            each for each in (self._beneath, *(a.statistics for a in adapted)) if each
        ]
        self.played = self._describe(is_team)

    def _new_env(self) -> Any:
        if self._control in (None, AGENT):
            return V2GEnv(**self._keywords)
        # Rewards are not read, and the view's own would take time to calibrate.
        keywords: dict[str, Any] = {**self._keywords, "reward": "cost"}
        return V2GLearnEnv(
            control="charger" if self._control == "car" else self._control, **keywords
        )

    def _fit(self, label: str, training: Training) -> Adapted:
        """Hold what a member would see against its training, and add the statistics it lacks."""
        policy, spaces, wrappers, probe = self.members[label], self._spaces, [], None
        checks.check_settings(label, policy, training, spaces[0].layout)
        if self.wrap is not None:
            rollout = self._rollout(self.env, Episode(0))
            rollout.reset()
            spaces, wrappers = single_spaces(rollout.outer), wrapper_names(rollout.outer)
            raw, shown = rollout.recorder.first_observation, rollout.observation
            if self._split:
                raw, shown = self._split(raw)[0], shown[0]
            probe = checks.Probe(raw, shown, VEC_NORMALIZE in wrappers)
        checks.check_wrappers(label, training, wrappers)
        checks.check_spaces(label, policy, training, spaces, wrapped=probe is not None)
        statistics = checks.check_observations(label, policy, training, self._spaces[0], probe)
        if statistics and not training.normalises_last(policy):
            self._beneath, statistics = statistics, None
        return Adapted(label, policy, statistics)

    def _describe(self, is_team: bool) -> dict[str, Any]:
        layout, outer = self.env.layout, self._rollout(self.env, Episode(0)).outer
        view = str(getattr(self._spaces[0], "view", "parallel_env" if self._split else "V2G-v0"))
        if self._split:
            view += ", a policy for each charger" if is_team else ", one policy for all chargers"
        normalisers = [f"{type(wrapper).__name__} in wrap" for wrapper in normalizers(outer)]
        normalisers += {
            f"{VEC_NORMALIZE} from {s.file or 'its live env'}": 0 for s in self.statistics
        }
        return {
            "view": view,
            "guard": layout.guard,
            "wrappers": " around ".join(wrapper_names(outer)) or None,
            "normaliser": " and ".join(normalisers) or None,
            "forecast_slots": layout.forecast_slots,
            "action_units": layout.action_units,
            "evidence": self._training.evidence,
        }

    def _rollout(self, env: Any, episode: Episode) -> Rollout:
        """Wrappers are made anew, so that no episode depends on those before it."""
        inner = recorder = Recorder(env, episode)
        if self._beneath is not None:
            inner = _Normalised(recorder, self._beneath, None)
        outer = self._wrapped(inner)
        for wrapper in normalizers(outer):
            self._training.freeze(self.name, wrapper)
        return Rollout(self.name, recorder, outer)

    def _wrapped(self, env: Any) -> Any:
        if self.wrap is None or not self._split:
            return self.wrap(env) if self.wrap else env
        from v2g_gym.multi_agent import parallel_env

        keywords = {**self._keywords, "reward": "cost"}
        agents = parallel_env("team", view=None if self._control == AGENT else "car", **keywords)
        agents.env = env
        try:
            return self.wrap(agents)
        except Exception as error:
            raise InputError(
                f"policy {self.name!r} steers single cars, so wrap is given a PettingZoo env, and "
                f"it raised {error!r}; apply a site's wrappers inside a function, or give wrap by "
                "policy, as {'other': ...}"
            ) from error

    @property
    def failures(self) -> int:
        """Decisions of the last episode on which it fell back to a safe action."""
        return sum(each.failures for each in self.members.values() if isinstance(each, Policy))

    def try_once(self) -> None:
        """Refuse a policy that shows only by acting that it was made for another env."""
        if isinstance(self.given, str):
            return
        rollout, act = self._rollout(self.env, Episode(0)), self._controller(0, 1)
        rollout.reset()
        seen = rollout.observation
        rollout.step(act(seen[None])[0] if self.batched else act(seen))

    def play(self, episodes: Sequence[Episode]) -> tuple[list[list[dict[str, Any]]], float]:
        """The `info` of each slot of each episode, and the seconds that its decisions took.

        Only a `batched` player takes more than one episode.
        """
        envs = [self.env, *(self._new_env() for _ in episodes[1:])]
        rollouts = list(map(self._rollout, envs, episodes))
        with one_torch_thread():
            seconds = play(rollouts, self._controller(episodes[0].seed, len(envs)), self.batched)
        return [rollout.recorder.infos for rollout in rollouts], seconds

    def _controller(self, seed: int, episodes: int) -> Act:
        """A function from observation to action, for episodes that start now."""
        self.policy.reset(seed)
        state, starts, later = None, np.ones(episodes, bool), np.zeros(episodes, bool)

        def act(observation: np.ndarray) -> Any:
            nonlocal state, starts  # of a recurrent model
            action, state = self.policy.predict(observation, state, starts, deterministic=True)
            starts = later
            return action

        return act


class _Normalised(gym.wrappers.TransformObservation):
    """Being a class of ours, it does not count among a user's wrappers."""


def _members(name: str, policy: Any, env: V2GEnv) -> dict[str, Any]:
    if not isinstance(policy, Mapping):
        return {name: _bind(name, policy, env)}
    agents = [f"charger_{n}" for n in range(env.layout.chargers)]
    check_keys(policy, agents, f"policy {name!r}, as one for each agent", required=agents)
    return {f"{name}/{agent}": _bind(f"{name}/{agent}", policy[agent], env) for agent in agents}


def _bind(name: str, policy: Any, env: V2GEnv) -> Any:
    """A name, a `Policy` class or a loaded agent becomes the policy for this env."""
    if isinstance(policy, str):
        if policy != "agent":
            check_choice(policy, ("optimal", *POLICIES), "policy")
        return make_policy(policy, env)
    if isinstance(policy, type) and issubclass(policy, Policy):
        return policy(env.layout)
    if hasattr(policy, "trained_for"):
        trained = policy.trained_for(env.layout.problem.kind)
        if is_sb3(trained):
            return trained
    if hasattr(policy, "for_env"):
        policy = policy.for_env(env)
    if isinstance(policy, Adapted):
        return policy.model
    if not (hasattr(policy, "predict") or callable(policy)):
        raise InputError(f"policy {name!r} must be a function, a baseline's name or have predict")
    return policy


def _choose_setup(
    name: str, trainings: dict[str, Training], asked: Mapping[str, Any], is_team: bool
) -> dict[str, Any]:
    """The guard and view of a user's policy: its own where it shows them, else those asked for."""
    setups = [_as_trained(label, each, asked) for label, each in trainings.items() if each.layout]
    if not setups:
        view = {key: asked[key] for key in VIEW_KEYWORDS if key in asked}
        setups = [{"control": AGENT if is_team else "site", **view} if view or is_team else {}]
    first = setups[0]
    if is_team and any(
        each != first or each.get("control") not in ("car", AGENT) for each in setups
    ):
        raise InputError(
            f"the agents of policy {name!r} must all be made for one kind of parallel_env, with "
            'the same guard; for functions, control is "agent" or "car"'
        )
    return first


def _as_trained(name: str, training: Training, asked: Mapping[str, Any]) -> dict[str, Any]:
    if training.guard and asked.get("guard") is False:
        raise InputError(f"policy {name!r} was trained with guard=True; leave guard=False out")
    setup: dict[str, Any] = {"guard": training.guard or asked.get("guard", False)}
    if training.view is not None:
        return setup | vars(training.view) | {"action_units": None}
    return setup | ({"control": AGENT} if training.multi_agent else {})


def _takes_batches(policy: Any) -> bool:
    if getattr(policy, "batched", False) is True:
        return True
    if not is_sb3(policy) or hasattr(policy, "reset"):
        return False
    # Subclasses that predict in their own way, such as recurrent ones, may keep a state.
    methods = policy.predict, policy.policy.predict
    return all(getattr(m, "__module__", "").startswith("stable_baselines3.") for m in methods)


keep_old_names(__name__)
