"""Holding the way that a policy would play against its training. A misfit is an `InputError`."""

import logging
from typing import Any

import numpy as np

from baselines.evaluation.normalization import Statistics, looks_raw, place_of
from baselines.evaluation.training import VEC_NORMALIZE, Training, nested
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


def check_wrappers(
    name: str, policy: Any, training: Training, spaces: tuple[Any, Any], given: list[str]
) -> None:
    """Refuse other spaces than a policy's own, and a part or another order of its wrappers.

    Wrappers of other names may do the same work. `check_observations` sees to VecNormalize.
    """
    made, here = ([n for n in w or () if n != VEC_NORMALIZE] for w in (training.wrappers, given))
    added = [n for n in here if n not in made]
    changes_actions = set(made) <= set(here) and any("Action" in n for n in added)
    if training.wrappers is not None and made != here and (changes_actions or not added):
        raise InputError(
            f"policy {name!r} was trained under {nested(training.wrappers)}, but would play "
            f"under {nested(given)}; {training.remedy}"
        )
    for kind, space in zip(("observation_space", "action_space"), spaces, strict=True):
        own: Any = getattr(policy, kind, None)
        # Two wrappers may give the same observations and declare other bounds.
        strict = hasattr(policy, "predict") and (kind == "action_space" or not given)
        shape = getattr(own, "shape", None)
        if shape is not None and (own != space if strict else shape != space.shape):
            remedy = "mend wrap" if given else f"if it had wrappers, {training.remedy}"
            raise InputError(
                f"policy {name!r} has the {kind} {_brief(own)}, but this env's is {_brief(space)}; "
                f"use the settings it was trained with, or {remedy}"
                + ("" if training.layout else ", with control= if they wrapped a view or agents")
            )


def _brief(space: Any) -> str:
    text = " ".join(str(space).split())
    return text if len(text) < 80 else f"{type(space).__name__}{space.shape}"


def check_observations(
    name: str, model: Any, training: Training, space: Any, probe: tuple[Any, Any] | None = None
) -> Statistics | None:
    """Refuse a model that would not see what it learned from, and return the statistics it lacks.

    Stable-Baselines3 keeps a model's last observation, also in its file.

    Args:
        space: the observation space of our own environment beneath the model.
        probe: with wrappers, an observation as that env gave it, and as they show it.
    """
    if not is_sb3(model):
        return None
    statistics, original = training.statistics, model._last_original_obs
    place = place_of(*probe) if probe else slice(None)
    saw_raw = looks_raw(model._last_obs, space, place)
    of_raw = statistics is not None and statistics.running.mean.shape == space.shape
    if probe and place is None:  # the wrappers change the values, and may normalise them
        if saw_raw and not looks_raw(np.asarray(probe[1])[None], space):
            raise _changed_by_wrap(name, "unchanged observations")
        if statistics is None and looks_raw(original, space):
            return None
        if statistics and of_raw and place_of(statistics(probe[0]), probe[1]):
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
    was_raw = looks_raw(original, space, place if last else None)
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
        f"name the policies to wrap, as in wrap={{'other': ...}}. {_ON_PURPOSE}"
    )
