"""A policy together with the environment that it plays on."""

from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from baselines.agent_rl import AGENT_RL, AgentRL
from baselines.catalog import POLICIES, make_policy
from baselines.evaluation import models
from baselines.evaluation.models import Adapted, Member
from baselines.evaluation.normalization import Statistics, normalizers
from baselines.evaluation.play import Episode, Recorder, Rollout, play
from baselines.evaluation.settings import check_settings, check_spaces, other_settings
from baselines.evaluation.table import training_notes
from baselines.evaluation.training import (
    AGENT,
    ASSUMED,
    CHECKED,
    DECLARED,
    VEC_NORMALIZE,
    VIEW_KEYWORDS,
    Declared,
    Training,
    check_observations,
    check_wrappers,
    setup_status,
    training_of,
)
from baselines.policy import Policy, Wrap
from v2g_gym import InputError
from v2g_gym.env import V2GEnv
from v2g_gym.errors import check_choice, check_keys
from v2g_gym.learn import V2GLearnEnv
from v2g_gym.model.traces import is_ours, is_sb3, single_spaces, wrapper_names
from v2g_gym.moved import keep_old_names


class Player:
    """A policy as it will play. Making one raises an `InputError` if it cannot.

    Args:
        policy: as `evaluate` takes it.
        keywords: of the bare env, with its open `source`.
        asked: the user's `guard` and `VIEW_KEYWORDS`, where given.
        wrap: the user's wrappers. Like the view, they are not for our own policies.
    """

    def __init__(
        self,
        name: str,
        policy: Any,
        keywords: Mapping[str, Any],
        asked: Mapping[str, Any],
        wrap: Wrap | None,
    ) -> None:
        self._declared = policy if isinstance(policy, Declared) else None
        stated = self._declared or Declared(policy, None, {})
        policy, asked = stated.policy, {**asked, **stated.keywords}
        self.name, self.given, is_team = name, policy, isinstance(policy, Mapping)
        self._keywords = {**keywords, **{k: v for k, v in asked.items() if k == "guard"}}
        self.env: Any = V2GEnv(**self._keywords)
        self.members = _members(name, policy, self.env)
        trainings = {label: training_of(label, each) for label, each in self.members.items()}
        self._training = training = max(trainings.values(), key=lambda t: t.layout is not None)
        ours = not (is_team or training.multi_agent) and is_ours(self.members[name])
        self.wrap = stated.wrap or (None if ours else wrap)
        self._beneath: Statistics | None = None  # of a VecNormalize that had wrappers around it
        if training.view or stated.keywords or not ours:
            self._keywords |= _choose_setup(name, trainings, asked, stated.keywords, is_team)
        self._control = self._keywords.pop("control", None)
        guard = bool(self._keywords.get("guard"))
        if self._control not in (None, AGENT) or guard != self.env.layout.guard:
            self.env = self._new_env()
        self._spaces, self._split = models.spaces_for(self.env, self._control)
        alone = self.wrap is not None or self.env.render_mode is not None
        self.batched = not alone and all(map(_takes_batches, self.members.values()))

        members = [self._fit(label, each) for label, each in trainings.items()]
        split = self._split and (np.asarray if self.wrap else self._split)  # agents come as rows
        by_stay = self._control == "car" and not (self.batched or training.multi_agent)
        self.policy = Adapted(members, split, self.env if by_stay else None, is_team)
        self.statistics = list(filter(None, [self._beneath, *(m.statistics for m in members)]))
        # `load_policy` takes our networks out of their models, and keeps how those were trained.
        of_model = getattr(policy, "trained_on", None)
        detected = list(filter(None, [of_model])) if ours else list(trainings.values())
        self.played = self._describe(detected, asked)

    @property
    def notes(self) -> list[str]:
        """What a user must know about the policy's training, in whole sentences."""
        return training_notes({self.name: self.played})

    def _new_env(self) -> Any:
        if self._control in (None, AGENT):
            return V2GEnv(**self._keywords)
        # Rewards are not read, and the view's own would take time to calibrate.
        keywords: dict[str, Any] = self._keywords | {"reward": "cost"}
        return V2GLearnEnv(control=self._control.replace("car", "charger"), **keywords)

    def _fit(self, label: str, training: Training) -> Member:
        """Check that a member's evaluation matches its training, and add missing statistics."""
        policy, spaces, outer, probe = self.members[label], self._spaces, self.env, None
        check_settings(label, policy, training, spaces[0].layout)
        if self.wrap is not None:
            rollout = self._rollout(self.env, Episode(0))
            spaces, outer = single_spaces(rollout.outer), rollout.outer
            raw, shown = rollout.recorder.first_observation, rollout.observation
            probe = (self._split(raw)[0], shown[0]) if self._split else (raw, shown)
        if not (self._declared and self._declared.wrap):
            check_wrappers(label, training, outer)
        wrappers = wrapper_names(outer)
        check_spaces(label, policy, training, spaces, bool(wrappers))
        if VEC_NORMALIZE in wrappers and (training.normalised or training.statistics):
            return Member(label, policy, None)
        statistics = check_observations(label, policy, training, self._spaces[0], probe)
        if statistics and not training.normalises_last(policy):
            self._beneath, statistics = statistics, None
        return Member(label, policy, statistics)

    def _describe(self, trainings: list[Training], asked: Mapping[str, Any]) -> dict[str, Any]:
        """How it plays, as results state it."""
        layout, outer = self.env.layout, self._rollout(self.env, Episode(0)).outer
        view = str(getattr(self._spaces[0], "view", "parallel_env" if self._split else "V2G-v0"))
        shared = (
            "a policy for each charger" if self.policy.is_team else "one policy for all chargers"
        )
        normalisers = {f"{type(wrapper).__name__} in wrap" for wrapper in normalizers(outer)}
        normalisers |= {f"VecNormalize from {s.file or 'its live env'}" for s in self.statistics}
        given = [*asked, *["wrap"] * bool(self.wrap)]
        found = {DECLARED} if self._declared else {setup_status(t, outer, given) for t in trainings}
        differences = (other_settings(each, self._spaces[0].layout) for each in trainings)
        return {
            "view": f"{view}, {shared}" if self._split else view,
            "guard": layout.guard,
            "wrappers": " around ".join(wrapper_names(outer)) or None,
            "normaliser": " and ".join(sorted(normalisers)) or None,
            "forecast_slots": layout.forecast_slots,
            "action_units": layout.action_units,
            "evidence": self._training.evidence,
            "setup_status": next((each for each in (ASSUMED, DECLARED) if each in found), CHECKED),
            "trained_with": next(filter(None, differences), None),
        }

    def _rollout(self, env: Any, episode: Episode) -> Rollout:
        """Wrappers are made anew, so that no episode depends on those before it."""
        outer = recorder = Recorder(env, episode, self._beneath)
        if self.wrap and self._split:
            from v2g_gym.multi_agent import parallel_env

            view = None if self._control == AGENT else "car"
            outer = parallel_env("team", view=view, **self._keywords | {"reward": "cost"})
            outer.env = recorder
        try:
            outer = self.wrap(outer) if self.wrap else outer
        except Exception as error:
            raise InputError(
                f"wrap raised {error!r} on the {'PettingZoo' if self._split else 'Gymnasium'} env "
                f"of policy {self.name!r}; give wrap by policy, as {{'other': ...}}. A policy of "
                'single cars, or with control="agent", takes the wrappers of parallel_env'
            ) from error
        for wrapper in normalizers(outer):
            self._training.freeze(self.name, wrapper)
        return Rollout(self.name, recorder, outer)

    @property
    def failures(self) -> int:
        """Decisions of the last episode on which it fell back to a safe action."""
        return sum(each.failures for each in self.members.values() if isinstance(each, Policy))

    def try_once(self) -> None:
        """Refuse a policy that shows only by acting that it was made for another env."""
        if not isinstance(self.given, str):
            play([self._rollout(self.env, Episode(0))], self.policy, self.batched, slots=1)

    def play(self, episodes: Sequence[Episode]) -> tuple[list[list[dict[str, Any]]], float]:
        """The `info` of each slot of each episode, and the seconds that its decisions took.

        Only a `batched` player takes more than one episode.
        """
        envs = [self.env, *(self._new_env() for _ in episodes[1:])]
        rollouts = list(map(self._rollout, envs, episodes))
        seconds = play(rollouts, self.policy, self.batched)
        return [rollout.recorder.infos for rollout in rollouts], seconds


def _members(name: str, policy: Any, env: V2GEnv) -> dict[str, Any]:
    if not isinstance(policy, Mapping):
        return {name: _bind(name, policy, env)}
    agents = [f"charger_{n}" for n in range(env.layout.chargers)]
    check_keys(policy, agents, f"policy {name!r}, as one for each agent", required=agents)
    return {f"{name}/{agent}": _bind(f"{name}/{agent}", policy[agent], env) for agent in agents}


def _bind(name: str, policy: Any, env: V2GEnv) -> Any:
    """A name, a `Policy` class or a loaded agent becomes the policy for this env."""
    if isinstance(policy, PurePath) or (isinstance(policy, str) and {*policy} & {*"./"}):
        raise InputError(f"policy {name!r} is a path; open it with agents.load_policy(path)")
    if isinstance(policy, str):
        check_choice(policy, ("optimal", "agent", AGENT_RL, *POLICIES), "policy")
        return AgentRL(env.layout) if policy == AGENT_RL else make_policy(policy, env)
    if isinstance(policy, type) and issubclass(policy, Policy):
        return policy(env.layout)
    if hasattr(policy, "trained_for"):
        trained = policy.trained_for(env.layout.problem.kind)
        if is_sb3(trained):
            return trained
    if hasattr(policy, "for_env"):
        policy = policy.for_env(env)
    if isinstance(policy, Adapted):
        return policy.members[0].model
    if not (hasattr(policy, "predict") or callable(policy)):
        raise InputError(f"policy {name!r} must be a function, a baseline's name or have predict")
    return policy


def _choose_setup(
    name: str,
    trainings: dict[str, Training],
    asked: Mapping[str, Any],
    declared: Mapping[str, Any],
    is_team: bool,
) -> dict[str, Any]:
    """A policy's guard and view: as declared for it, or as detected, or as asked for all."""
    view = {key: asked[key] for key in VIEW_KEYWORDS if key in asked}
    setups = []
    for label, training in trainings.items():
        if training.guard and asked.get("guard") is False and "guard" not in training.unsure:
            raise InputError(f"policy {label!r} was trained with guard=True; leave guard=False out")
        if training.layout:
            own = training.view.keywords | {"action_units": None} if training.view else {}
            guard = asked.get("guard", training.guard)
            setups.append({**own, "control": training.control, "guard": guard, **declared})
    default = AGENT if is_team else "site" if view else None
    first, *others = setups or [{"control": default, **view}]
    if is_team and (first["control"] not in ("car", AGENT) or others != [first] * len(others)):
        raise InputError(
            f"the agents of policy {name!r} must all be made for one kind of parallel_env, with "
            'the same guard; for functions, control is "agent" or "car"'
        )
    return first


def _takes_batches(policy: Any) -> bool:
    if getattr(policy, "batched", False) is True:
        return True
    if not is_sb3(policy) or hasattr(policy, "reset"):
        return False
    # Subclasses that predict in their own way, such as recurrent ones, may keep a state.
    methods = policy.predict, policy.policy.predict
    return all(getattr(m, "__module__", "").startswith("stable_baselines3.") for m in methods)


keep_old_names(__name__)
