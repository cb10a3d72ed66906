"""Holding the way that a policy would play against its training. A misfit is an `InputError`."""

import logging
from typing import Any, NamedTuple

import numpy as np

from baselines.evaluation.normalization import Statistics, is_empty, looks_raw, place_of
from baselines.evaluation.training import VEC_NORMALIZE, Training
from baselines.mpc import MPC
from baselines.policy import Policy
from v2g_gym import InputError, Layout
from v2g_gym.model.traces import is_ours, is_sb3

log = logging.getLogger("v2g_gym")
_ON_PURPOSE = "To try it there on purpose, pass lambda o: model.predict(o, deterministic=True)[0]"
_IN_THE_OBSERVATION = ("action_units", "battery", "export", "feeders", "stationary", "discrete")


def check_settings(name: str, policy: Any, training: Training, layout: Layout) -> None:
    """Refuse a policy that was made for an environment with other settings."""
    if training.layout is None:
        return
    fields = list(_IN_THE_OBSERVATION) if training.view is None else []
    if training.view is None or training.view.control == "charger":
        fields.insert(0, "chargers")
    if isinstance(policy, Policy):  # it decodes the site's powers by this
        fields.append("site_chargers")
    pairs = {field: (getattr(training.layout, field), getattr(layout, field)) for field in fields}
    # A rule serves any problem, and our own policies read the slot length off the observation.
    if isinstance(policy, MPC) or not isinstance(policy, Policy):
        pairs = {"problem": (training.layout.problem.kind, layout.problem.kind), **pairs}
    if is_sb3(policy) or not (isinstance(policy, Policy) or is_ours(policy)):
        pairs["slot_minutes"] = training.layout.slot_minutes, layout.slot_minutes
    pairs["forecast_slots"] = training.layout.forecast_slots, layout.forecast_slots
    for field, (made, here) in pairs.items():
        if made != here:
            raise InputError(
                f"policy {name!r} was made for an env with {field}={made!r}, but this one has "
                f"{field}={here!r}; evaluate it with the settings it was made with"
                + (f". {_ON_PURPOSE}" if field == "slot_minutes" else "")
            )


def check_wrappers(name: str, training: Training, given: list[str]) -> None:
    """Refuse wrappers that are a part of those of training, reorder them or add to their actions.

    Wrappers of other names may do the same work. `check_observations` sees to VecNormalize.
    """
    if training.wrappers is None:
        return
    made, here = ([n for n in names if n != VEC_NORMALIZE] for names in (training.wrappers, given))
    lacking, added = ([n for n in a if n not in b] for a, b in ((made, here), (here, made)))
    if made != here and (not added or (not lacking and any("Action" in n for n in added))):
        raise InputError(
            f"policy {name!r} was trained under {_nested(training.wrappers)}"
            + (f", but would play under {_nested(given)}" if given else "")
            + f"; {training.remedy}"
        )


def _nested(wrappers: list[str]) -> str:
    return " around ".join(wrappers) or "no wrappers"


def check_spaces(
    name: str, policy: Any, training: Training, spaces: tuple[Any, Any], wrapped: bool
) -> None:
    """Refuse a policy whose observation and action space are not those it would play on."""
    for kind, here in zip(("observation_space", "action_space"), spaces, strict=True):
        made: Any = getattr(policy, kind, None)
        if getattr(made, "shape", None) is None:
            continue
        # Two wrappers may give the same observations and declare other bounds.
        strict = hasattr(policy, "predict") and (kind == "action_space" or not wrapped)
        if made != here if strict else made.shape != here.shape:
            remedy = "mend wrap" if wrapped else f"if it had wrappers, {training.remedy}"
            if training.layout is None:
                remedy += ', with control= if they wrapped a view, or "agent" for parallel_env'
            raise InputError(
                f"policy {name!r} has the {kind} {_brief(made)}, but this env's is {_brief(here)}; "
                f"use the settings it was trained with, or {remedy}"
            )


def _brief(space: Any) -> str:
    text = " ".join(str(space).split())
    return text if len(text) < 80 else f"{type(space).__name__}{space.shape}"


class Probe(NamedTuple):
    """One observation, as our env gave it and as a user's wrappers show it."""

    raw: np.ndarray
    shown: Any
    vec_normalize: bool  # whether that is one of them


def check_observations(
    name: str, model: Any, training: Training, space: Any, probe: Probe | None = None
) -> Statistics | None:
    """Refuse a model that would not see what it learned from, and return the statistics it lacks.

    Stable-Baselines3 keeps a model's last observation, also in its file.

    Args:
        space: the observation space of our own environment beneath the model.
        probe: if there are wrappers.
    """
    if not is_sb3(model):
        return None
    place = place_of(probe.raw, probe.shown) if probe else slice(None)
    saw_raw = looks_raw(model._last_obs, space, place)
    if probe and place is None:
        if saw_raw and not looks_raw(np.asarray(probe.shown)[None], space):
            raise _changed_by_wrap(name, "unchanged observations")
        if probe.vec_normalize or _normalised_by_hand(model, training.statistics, space, probe):
            return None
    statistics = training.statistics
    if statistics is None or (saw_raw and statistics.file):  # the file is another model's
        if model._last_obs is None and training.normalised is None:
            raise InputError(
                f"policy {name!r} forgot its last observation when it was given an env, so it may "
                "have been trained under VecNormalize; open it with load_policy, or without an env"
            )
        if (place is not None and saw_raw is False) or (training.normalised and not saw_raw):
            raise _statistics_lost(name, training)
        return None
    if is_empty(statistics.running) and model.num_timesteps:
        raise _statistics_lost(name, training)
    # What VecNormalize was given must be what we can give it: the wrappers' output, or the env's.
    last = training.normalises_last(model)
    was_raw = looks_raw(model._last_original_obs, space, place if last else None)
    if last and place is None and was_raw:
        raise _changed_by_wrap(name, "observations that VecNormalize alone changed")
    if was_raw is False and (place is not None or not last):
        raise InputError(
            f"policy {name!r} had other wrappers beneath its VecNormalize; {training.remedy}, "
            "with VecNormalize in its place among them"
        )
    if not last and (statistics.shape != space.shape or probe is None or training.multi_agent):
        raise InputError(
            f"policy {name!r} has VecNormalize statistics of another size; {training.remedy}"
        )
    if statistics.file:
        log.warning("%s: normalising observations with %s", name, statistics.file)
    return statistics


def _normalised_by_hand(
    model: Any, statistics: Statistics | None, space: Any, probe: Probe
) -> bool:
    if statistics is None:
        return bool(looks_raw(model._last_original_obs, space))
    fits = statistics.shape == space.shape
    return fits and place_of(statistics(probe.raw), probe.shown) is not None


def _statistics_lost(name: str, training: Training) -> InputError:
    return InputError(
        f"policy {name!r} was trained on changed observations. If by VecNormalize, save that as "
        f"vecnormalize.pkl beside the model and open it with load_policy; or {training.remedy}"
    )


def _changed_by_wrap(name: str, learned_from: str) -> InputError:
    return InputError(
        f"policy {name!r} was trained on {learned_from}, but wrap changes them otherwise; "
        f"name the policies to wrap, as in wrap={{'other': ...}}. {_ON_PURPOSE}"
    )
