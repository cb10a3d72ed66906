"""How a policy was trained, and whether it is about to be played in the same way.

A policy's setup is its learning view, its guard, its wrappers and its normaliser. The setup is

- checked, if the env of training was seen whole, and the policy is played on its like;
- declared, if the user has named what could not be seen;
- assumed in every other case. The results then say so beside the gap.

A setup that is known to be wrong is refused with an `InputError`.
"""

import copy
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from baselines.evaluation.normalization import Statistics, beside, frozen, normalizers
from baselines.policy import Policy, PolicyLike, Wrap
from v2g_gym import InputError, Layout
from v2g_gym.engine.keywords import KEYWORDS
from v2g_gym.errors import check_choice, check_keys
from v2g_gym.kernel.observe import SITE_VALUES
from v2g_gym.learn import ViewSpec
from v2g_gym.learn.batch import ViewKeywords
from v2g_gym.model import traces
from v2g_gym.model.layout import ObservationSpace
from v2g_gym.model.traces import Trace, is_ours, is_sb3

log = logging.getLogger("v2g_gym")
CHECKED, DECLARED, ASSUMED = "checked", "declared", "assumed"
VEC_NORMALIZE = "VecNormalize"
AGENT = "agent"  # as `control`: the plain observations of `parallel_env`
CONTROLS = ("site", "charger", "car", AGENT)
VIEW_KEYWORDS = tuple(
    name
    for name in {**ViewSpec.__annotations__, **ViewKeywords.__annotations__}
    if name not in KEYWORDS
)
_MOST_DRIFT = 0.05  # of a normaliser's means, in standard deviations
ON_PURPOSE = "To try it there on purpose, pass lambda o: model.predict(o, deterministic=True)[0]"


@dataclass(frozen=True)
class Declared:
    """A policy with the user's word on how it was trained. `declare` makes it."""

    policy: Any
    wrap: Wrap | None
    keywords: Mapping[str, Any]


def declare(
    policy: PolicyLike | Sequence[PolicyLike], *, wrap: Wrap | None = None, **keywords: Any
) -> Declared:
    """State how a policy was trained. Give the result to `evaluate` in place of the policy.

    The policy is then played in that way, and its gap is not marked as resting on an assumption.
    What you leave out stays as `evaluate` would choose it, so `declare(policy)` confirms that.

    Args:
        policy: anything that `evaluate` takes as one policy, or a list of its seeds.
        wrap: a function from env to env that adds the wrappers of training.
        **keywords: `guard`, and those of a learning view, such as `control` and `version`.

    Raises:
        InputError: a keyword is not one of these.
    """
    check_keys(keywords, ("guard", *VIEW_KEYWORDS), "declare")
    check_choice(keywords.get("control", "site"), CONTROLS, "control")
    if not (wrap is None or callable(wrap)):
        raise InputError("the wrap of declare must be a function from env to env")
    return Declared(policy, wrap, keywords)


@dataclass(frozen=True)
class Training:
    """The detected settings of a policy's training. None stands for unknown.

    A plain function has no training to detect. The keywords of `evaluate` say what it expects.
    """

    evidence: str = "the keywords"  # where the layout, with its guard, and the view come from
    wrappers: list[str] | None = None  # those that may change observations or actions
    normalised: bool | None = False  # by VecNormalize
    statistics: Statistics | None = None  # VecNormalize's
    running: dict[str, Any] = field(default_factory=dict)  # of live normalisers, by class name
    layout: Layout | None = None
    view: ViewSpec | None = None  # with a layout, None is V2G-v0
    multi_agent: bool = False  # it was an agent of `parallel_env`
    costs: dict[str, str] | None = None  # these two as in `Trace`
    digests: list[str] | None = None
    unsure: tuple[str, ...] = ()  # which of "wrap" and "guard" only the user can settle

    @property
    def guard(self) -> bool:
        return self.layout is not None and self.layout.guard

    @property
    def control(self) -> str | None:
        return self.view.control if self.view else AGENT if self.multi_agent else None

    @property
    def fits_any_task(self) -> bool:
        """From version 1 on, a view's observation means the same whatever the options are."""
        return getattr(self.view, "version", 0) >= 1

    @property
    def remedy(self) -> str:
        """For a policy that lacks the wrappers it was trained under."""
        if self.control == "car" and not self.multi_agent:
            return 'pass a function from rows of cars to their actions, with control="car"'
        return "pass the same wrappers as evaluate(..., wrap=lambda env: ...)"

    def is_plain(self, model: Any) -> bool:
        """Whether a Stable-Baselines3 model shows every sign of bare, unguarded V2G-v0."""
        if self.control or self.guard or self.wrappers or self.normalised or self.statistics:
            return False
        low, high = getattr(model.action_space, "low", 0), getattr(model.action_space, "high", 0)
        return (
            self.layout is not None
            and _looks_raw(model._last_obs, ObservationSpace(self.layout)) is not False
            and np.array_equal(-low, high)
            and bool(np.all(high == 1) or self.layout.action_units == "kw")
        )

    def normalises_last(self, model: Any) -> bool:
        """Whether no other wrapper stood between VecNormalize and the model."""
        fits = (
            self.statistics and self.statistics.running.mean.shape == model.observation_space.shape
        )
        return bool(fits) and (self.wrappers or [VEC_NORMALIZE])[0] == VEC_NORMALIZE

    def freeze(self, name: str, wrapper: Any) -> None:
        """Give a normalising wrapper the statistics of training, and stop it from learning."""
        kind, running = type(wrapper).__name__, wrapper.obs_rms
        # Statistics of one observation have no variance, and those set by hand no count.
        if running.count < 2 and (running.count >= 1 or not np.any(running.mean)):
            if kind == VEC_NORMALIZE and (own := self.statistics):
                vars(wrapper).update(obs_rms=own.running, epsilon=own.epsilon, clip_obs=own.clip)
            elif kind in self.running:
                wrapper.obs_rms = self.running[kind]
            else:
                raise InputError(
                    f"wrap gives policy {name!r} a {kind} without statistics. Inside wrap, write "
                    f"`env = {kind}(env); env.obs_rms = statistics`, where `statistics` is the "
                    "`obs_rms` of that wrapper after training"
                )
        setattr(wrapper, "training" if hasattr(wrapper, "venv") else "update_running_mean", False)


def training_of(name: str, policy: Any) -> Training:
    """The live env is trusted before a model's file, and that before its observation space."""
    own = traces.described(getattr(policy, "observation_space", None))
    if is_sb3(policy):
        return _training_of_model(name, policy, Trace(**own))
    if isinstance(policy, Policy) and not own.get("view"):
        return Training(layout=policy.layout, multi_agent=bool(policy.layout.site_chargers))
    if not hasattr(policy, "observation_space"):
        return Training()
    # A bare network, such as `model.policy`, has only the spaces of its first env.
    unsure = () if is_ours(policy) else ("wrap", "guard")
    return Training("its observation space", **own, unsure=unsure)


def _training_of_model(name: str, model: Any, of_space: Trace) -> Training:
    env, stored = model.get_env(), traces.stored_trace(model) or Trace()
    live = Trace() if env is None else traces.live_trace(env, ask_workers=True)
    is_current = env is not None and traces.has_learned_on_its_env(model)
    learned = live if is_current else stored
    if live.wrappers and learned.wrappers not in (None, live.wrappers):
        raise InputError(
            f"policy {name!r} learned under {nested(learned.wrappers)}, but its env now has "
            f"{nested(live.wrappers)}; let it learn there, or load it without that env"
        )
    sources = {"its live env": live, "its file": stored, "its observation space": of_space}
    evidence = next((key for key, each in sources.items() if each.layout), Training.evidence)
    shown = sources.get(evidence, Trace())
    same_view = learned.layout is not None and learned.view == shown.view
    same_guard = same_view and learned.layout.guard == shown.layout.guard
    wrappers = (live.wrappers or None) if learned.wrappers is None else learned.wrappers
    normalised = _normalised(model) if wrappers is None else VEC_NORMALIZE in wrappers
    statistics = frozen(model.get_vec_normalize_env())
    if statistics is None and normalised is not False and hasattr(model, "loaded_from"):
        statistics = beside(Path(model.loaded_from))
    whole = learned.complete and not _has_moved(statistics, learned.running_mean)
    return Training(
        evidence,
        wrappers,
        normalised,
        statistics,
        {type(each).__name__: copy.deepcopy(each.obs_rms) for each in normalizers(env)},
        shown.layout,
        shown.view,
        shown.multi_agent,
        learned.costs,
        learned.digests,
        unsure=("wrap",) * (not whole) + ("guard",) * (not same_guard),
    )


def _has_moved(statistics: Statistics | None, saved_mean: np.ndarray | None) -> bool:
    """Whether statistics are far from those that a model was saved with, as another run's are."""
    if statistics is None or saved_mean is None:
        return False
    same_shape = saved_mean.shape == statistics.running.mean.shape
    return not same_shape or bool(np.abs(statistics(saved_mean)).mean() > _MOST_DRIFT)


def setup_status(training: Training, env: Any, given: Sequence[str]) -> str:
    """Checked, declared or assumed, for a policy that is about to play on `env`.

    Args:
        given: the names of the arguments that the user has passed, such as "wrap" and "guard".
    """
    if not set(training.unsure) <= set(given):
        return ASSUMED
    if training.wrappers is not None:
        here = traces.live_trace(env)
        by_code = training.digests is not None
        made, played = _wrapper_keys(training, by_code), _wrapper_keys(here, by_code)
        if "wrap" in training.unsure:  # it may have had more wrappers than were seen
            return DECLARED if set(made) <= set(played) else ASSUMED
        # Other wrappers may do the same work, but nothing shows that they do.
        if made != played or not here.complete:
            return ASSUMED
    return DECLARED if training.unsure or not training.layout else CHECKED


def _wrapper_keys(trace: Trace | Training, by_code: bool) -> list[tuple[str, str]]:
    """VecNormalize is left out, because `check_observations` adds it where it is missing."""
    names = trace.wrappers or []
    keys = zip(names, (by_code and trace.digests) or names, strict=True)
    return [key for key in keys if key[0] != VEC_NORMALIZE]


def check_wrappers(name: str, training: Training, env: Any) -> None:
    """Refuse an env that lacks wrappers of training, reorders them, or adds one for actions."""
    given = traces.wrapper_names(env)
    made, here = ([n for n in w or () if n != VEC_NORMALIZE] for w in (training.wrappers, given))
    if training.wrappers is None or made == here:
        return
    added = [each for each in traces.layers(env) if type(each).__name__ in set(here) - set(made)]
    nothing_unseen = "wrap" not in training.unsure and set(made) <= set(here)
    if not added or (nothing_unseen and any(map(_changes_actions, added))):
        raise InputError(
            f"policy {name!r} was trained under {nested(training.wrappers)}, but would play "
            f"under {nested(given)}; {training.remedy}. If the difference does not matter, pass "
            "baselines.declare(policy, wrap=lambda env: env)"
        )


def _changes_actions(wrapper: Any) -> bool:
    if type(wrapper).step is not gym.ActionWrapper.step:
        return False
    (space := copy.deepcopy(wrapper.action_space)).seed(0)
    action = space.sample()
    return not np.array_equal(wrapper.action(copy.copy(action)), action)


def check_observations(
    name: str, model: Any, training: Training, space: Any, probe: tuple[Any, Any] | None = None
) -> Statistics | None:
    """Refuse a model that would not see what it learned from, and return the statistics it lacks.

    The signs come from the model's last observation, which Stable-Baselines3 keeps. They can show
    that a setup is wrong, but they never make it a checked one.

    Args:
        space: the observation space of our own environment beneath the model.
        probe: with wrappers, an observation as that env gave it, and as they show it.
    """
    if not is_sb3(model) or not (training.unsure or training.wrappers or probe):
        return None
    statistics, original = training.statistics, model._last_original_obs
    place = _place_of(*probe) if probe else slice(None)
    saw_raw = _looks_raw(model._last_obs, space, place)
    of_raw = statistics is not None and statistics.running.mean.shape == space.shape
    if probe and place is None:  # the wrappers change the values, and may normalise them
        if saw_raw and not _looks_raw(np.asarray(probe[1])[None], space):
            raise _changed_by_wrap(name, "unchanged observations")
        if statistics is None and _looks_raw(original, space):
            return None
        if statistics and of_raw and _place_of(statistics(probe[0]), probe[1]):
            return None
    lost = InputError(
        f"policy {name!r} was trained on changed observations. If by VecNormalize, save that as "
        f"vecnormalize.pkl beside the model and open it with load_policy; or {training.remedy}, "
        "with any VecNormalize in its place among them"
    )
    if statistics is None or (saw_raw and statistics.file):  # the file is another model's
        if model._last_obs is None and training.normalised is None:
            raise InputError(
                f"policy {name!r} forgot its last observation when it was given an env, so it may "
                "have been trained under VecNormalize; open it with load_policy, or without an env"
            )
        if (place and saw_raw is False) or (training.normalised and not saw_raw):
            raise lost
        return None
    # We can give VecNormalize what the wrappers put out, or else the env's own observations.
    last = training.normalises_last(model)
    was_raw = _looks_raw(original, space, place if last else None)
    if last and was_raw and not place:
        raise _changed_by_wrap(name, "observations that VecNormalize alone changed")
    fits_beneath = probe and of_raw and was_raw is not False and not training.multi_agent
    unused = statistics.running.count < 1 and model.num_timesteps
    if unused or ((place and was_raw is False) if last else not fits_beneath):
        raise lost
    if statistics.file:
        log.warning("%s: normalising observations with %s", name, statistics.file)
    return statistics


def _changed_by_wrap(name: str, learned_from: str) -> InputError:
    return InputError(
        f"policy {name!r} was trained on {learned_from}, but wrap changes them otherwise; "
        f"name the policies to wrap, as in wrap={{'other': ...}}. {ON_PURPOSE}"
    )


def nested(wrappers: list[str] | None) -> str:
    return " around ".join(wrappers or ["no wrappers"])


def _normalised(model: Any) -> bool | None:
    """From the last observation, which a model keeps as it was before and after VecNormalize."""
    before, after = model._last_original_obs, model._last_obs
    if not (hasattr(model, "rollout_buffer") and isinstance(before, np.ndarray)):
        return False if before is None else None  # an off-policy model keeps both in any case
    return not isinstance(after, np.ndarray) or _place_of(before[0], after[0]) is None


def _place_of(observation: np.ndarray, shown: Any) -> slice | None:
    """Where wrappers that stack or extend an observation show it last; None if they change it."""
    values, size = np.ravel(shown), observation.size
    if values.dtype.kind == "f":
        for start in np.flatnonzero(np.isclose(values, observation.flat[0], atol=1e-5))[::-1]:
            part = values[start : start + size]
            if len(part) == size and np.allclose(part, observation.ravel(), atol=1e-5):
                return slice(start, start + size)
    return None


def _looks_raw(observations: Any, space: Any, place: slice | None = None) -> bool | None:
    """Whether a batch, or that place in its rows, is straight from this space, if that shows."""
    if observations is None:
        return None
    if not isinstance(observations, np.ndarray) or observations.dtype.kind != "f":
        return False
    observations = observations.reshape(len(observations), -1)[:, place or slice(None)]
    if observations.shape[1:] != space.shape:
        return False
    if hasattr(space, "view"):  # it starts with the clock, unless it is of a vacant charger
        clocks = observations[observations.any(axis=1), :2]
        return np.allclose((clocks**2).sum(axis=1), 1, atol=1e-4) if len(clocks) else None
    layout = space.layout
    site = dict(zip(SITE_VALUES, observations[:, layout.slices["site"]].T, strict=True))
    plugged = observations[:, layout.slices["chargers"]][:, :: len(layout.charger_values)]
    return bool(
        np.allclose(site["day_sin"] ** 2 + site["day_cos"] ** 2, 1, atol=1e-4)
        and np.all(site["slot_hours"] > 0)
        and np.isin(plugged, (0, 1)).all()
    )
