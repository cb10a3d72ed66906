"""What a policy shows of the environment that it was trained on."""

import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from baselines.evaluation import normalization
from baselines.evaluation.normalization import Statistics, agree, is_empty, normalizers, place_of
from baselines.policy import Policy
from v2g_gym import InputError, Layout
from v2g_gym.learn import ViewSpec
from v2g_gym.model.traces import described, is_sb3, live_trace, stored_trace

VEC_NORMALIZE = "VecNormalize"


@dataclass(frozen=True)
class Training:
    """The evidence. None stands for unknown, and of a plain function nothing is known."""

    evidence: str = "the keywords"  # where the layout, with its guard, and the view come from
    layout: Layout | None = None
    view: ViewSpec | None = None  # with a layout, None is V2G-v0
    multi_agent: bool = False  # it was an agent of `parallel_env`
    wrappers: list[str] | None = None  # those that may change observations or actions
    normalised: bool | None = False  # by VecNormalize
    statistics: Statistics | None = None  # VecNormalize's
    running: dict[str, Any] = field(default_factory=dict)  # of live normalisers, by class name

    @property
    def guard(self) -> bool:
        return self.layout is not None and self.layout.guard

    @property
    def per_car(self) -> bool:
        return self.view is not None and self.view.control == "car"

    @property
    def remedy(self) -> str:
        """For a policy that lacks the wrappers it was trained under."""
        if self.per_car and not self.multi_agent:
            return 'pass a function from rows of cars to their actions, with control="car"'
        return "pass the same wrappers as evaluate(..., wrap=lambda env: ...)"

    def normalises_last(self, model: Any) -> bool:
        """Whether no other wrapper stood between VecNormalize and the model."""
        fits = self.statistics and self.statistics.shape == model.observation_space.shape
        return bool(fits) and (self.wrappers or [VEC_NORMALIZE])[0] == VEC_NORMALIZE

    def freeze(self, name: str, wrapper: Any) -> None:
        """Give a normalising wrapper the statistics of training, and stop it from learning."""
        kind = type(wrapper).__name__
        if not is_empty(wrapper.obs_rms):
            if kind in self.running and not agree(wrapper.obs_rms, self.running[kind]):
                raise InputError(
                    f"wrap gives policy {name!r} a {kind} with other statistics than its env has; "
                    "give a new one, which takes those"
                )
        elif kind == VEC_NORMALIZE and (own := self.statistics):
            wrapper.obs_rms, wrapper.epsilon, wrapper.clip_obs = own.running, own.epsilon, own.clip
        elif kind in self.running:
            wrapper.obs_rms = self.running[kind]
        else:
            raise InputError(
                f"wrap gives policy {name!r} a {kind} without statistics. Pass those of training: "
                f"inside wrap, `env = {kind}(env); env.obs_rms = statistics`, where `statistics` "
                "is the `obs_rms` of that wrapper in the training env"
            )
        setattr(wrapper, "training" if hasattr(wrapper, "venv") else "update_running_mean", False)


def training_of(name: str, policy: Any) -> Training:
    """The live env is trusted before a model's file, and that before its observation space.

    Raises:
        InputError: a model was given wrappers that it has not learned under.
    """
    if isinstance(policy, Policy):
        return _training("the keywords", {"layout": policy.layout})
    own = described(getattr(policy, "observation_space", None))
    if not is_sb3(policy):
        return _training("its observation space", own) if own["layout"] else Training()
    env, stored = policy.get_env(), stored_trace(policy)
    live = {} if env is None else live_trace(policy)
    wrappers = _wrappers(name, policy, live.get("wrappers"), stored.get("wrappers"))
    normalised = _normalised(policy) if wrappers is None else VEC_NORMALIZE in wrappers
    statistics = normalization.frozen(policy.get_vec_normalize_env())
    if statistics is None and normalised is not False and hasattr(policy, "loaded_from"):
        statistics = normalization.beside(Path(policy.loaded_from))
    sources = {
        "its live env": live,
        "its file": stored,
        "its observation space": own,
        "its VecNormalize file": described(statistics and statistics.space),
    }
    evidence = next((k for k, v in sources.items() if v.get("layout")), "the keywords")
    return _training(
        evidence,
        sources.get(evidence, {}),
        wrappers=wrappers,
        normalised=normalised,
        statistics=statistics,
        running={type(w).__name__: copy.deepcopy(w.obs_rms) for w in normalizers(env)},
    )


def _training(evidence: str, trace: dict[str, Any], **more: Any) -> Training:
    layout = trace.get("layout")
    multi_agent = bool(trace.get("multi_agent") or (layout and layout.site_chargers))
    return Training(evidence, layout, trace.get("view"), multi_agent, **more)


def _wrappers(
    name: str, model: Any, live: list[str] | None, stored: list[str] | None
) -> list[str] | None:
    if live is not None and (model._last_obs is not None or not model.num_timesteps):
        return live
    # The env came after learning, through `set_env` or `load`, and may not be like the last one.
    if live and stored not in (None, live):
        raise InputError(
            f"policy {name!r} learned under {', '.join(stored or ['no wrappers'])}, but its env "
            f"now has {', '.join(live)}; let it learn there, or load it without that env"
        )
    return live or stored


def _normalised(model: Any) -> bool | None:
    """From the last observation, which a model keeps as it was before and after VecNormalize."""
    before, after = model._last_original_obs, model._last_obs
    if before is None:
        return False
    if not (hasattr(model, "rollout_buffer") and isinstance(before, np.ndarray)):
        return None  # an off-policy model keeps both in any case
    return not isinstance(after, np.ndarray) or place_of(before[0], after[0]) is None
