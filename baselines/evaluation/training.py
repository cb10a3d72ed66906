"""What a policy shows of the environment that it was trained on."""

import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from baselines.evaluation.normalization import (
    Statistics,
    beside,
    frozen,
    looks_raw,
    normalizers,
    place_of,
)
from baselines.policy import Policy
from v2g_gym import InputError, Layout
from v2g_gym.learn import ViewSpec
from v2g_gym.model.layout import ObservationSpace
from v2g_gym.model.traces import described, is_sb3, live_trace, stored_trace

VEC_NORMALIZE = "VecNormalize"
AGENT = "agent"  # as `control`: the plain observations of `parallel_env`


@dataclass(frozen=True)
class Training:
    """The evidence. None stands for unknown, and of a plain function nothing is known."""

    evidence: str = "the keywords"  # where the layout, with its guard, and the view come from
    wrappers: list[str] | None = None  # those that may change observations or actions
    normalised: bool | None = False  # by VecNormalize
    statistics: Statistics | None = None  # VecNormalize's
    running: dict[str, Any] = field(default_factory=dict)  # of live normalisers, by class name
    layout: Layout | None = None
    view: ViewSpec | None = None  # with a layout, None is V2G-v0
    multi_agent: bool = False  # it was an agent of `parallel_env`

    @property
    def guard(self) -> bool:
        return self.layout is not None and self.layout.guard

    @property
    def control(self) -> str | None:
        return self.view.control if self.view else AGENT if self.multi_agent else None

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
            and looks_raw(model._last_obs, ObservationSpace(self.layout)) is not False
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
    own = described(getattr(policy, "observation_space", None))
    if isinstance(policy, Policy):
        return Training(layout=policy.layout, multi_agent=bool(policy.layout.site_chargers))
    if not is_sb3(policy):
        return Training("its observation space", **own) if own else Training()
    env, (stored, wrappers) = policy.get_env(), stored_trace(policy)
    live, live_wrappers = live_trace(env)
    if live_wrappers is not None and (policy._last_obs is not None or not policy.num_timesteps):
        wrappers = live_wrappers
    elif live_wrappers:  # the env came after learning, through `set_env` or `load`
        if wrappers not in (None, live_wrappers):
            raise InputError(
                f"policy {name!r} learned under {nested(wrappers)}, but its env now has "
                f"{nested(live_wrappers)}; let it learn there, or load it without that env"
            )
        wrappers = live_wrappers
    normalised = _normalised(policy) if wrappers is None else VEC_NORMALIZE in wrappers
    statistics = frozen(policy.get_vec_normalize_env())
    if statistics is None and normalised is not False and hasattr(policy, "loaded_from"):
        statistics = beside(Path(policy.loaded_from))
    sources = {"its live env": live, "its file": stored, "its observation space": own}
    evidence = next(filter(sources.get, sources), Training.evidence)
    running = {type(w).__name__: copy.deepcopy(w.obs_rms) for w in normalizers(env)}
    return Training(
        evidence, wrappers, normalised, statistics, running, **sources.get(evidence, {})
    )


def nested(wrappers: list[str] | None) -> str:
    return " around ".join(wrappers or ["no wrappers"])


def _normalised(model: Any) -> bool | None:
    """From the last observation, which a model keeps as it was before and after VecNormalize."""
    before, after = model._last_original_obs, model._last_obs
    if not (hasattr(model, "rollout_buffer") and isinstance(before, np.ndarray)):
        return False if before is None else None  # an off-policy model keeps both in any case
    return not isinstance(after, np.ndarray) or place_of(before[0], after[0]) is None
