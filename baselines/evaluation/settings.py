"""Comparing the settings and spaces of a policy's training with those of the env that it plays."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from baselines.evaluation.training import ON_PURPOSE, Training
from baselines.mpc import MPC
from baselines.policy import Policy
from v2g_gym import InputError, Layout
from v2g_gym.model import traces
from v2g_gym.model.traces import is_ours, is_sb3

_IN_THE_OBSERVATION = ("action_units", "battery", "export", "feeders", "stationary", "discrete")
# Fields of `Layout` that are no setting of the task, or that are reported in another way.
_NOT_REPORTED = (
    *("chargers", "site_chargers", "guard", "problem", "costs", "battery", "export"),
    *("stationary", "discrete", "feeder_slots", "grid_slots"),
)


def other_settings(training: Training, layout: Layout) -> str | None:
    """The settings of training that differ from those of `layout`, in words."""
    return "; ".join(_differences(training, layout)) or None


def _differences(training: Training, layout: Layout) -> Iterator[str]:
    if training.layout is None:
        return
    costs = traces.cost_digests(layout.costs)
    if training.costs is not None and training.costs != costs:
        made, here = (", ".join(each) or "none" for each in (training.costs, costs))
        here = "another form of them" if training.costs.keys() == costs.keys() else here
        yield f"other cost terms: {made} (here: {here})"
    made_values, here_values = map(_settings, (training.layout, layout))
    for name, value in made_values.items():
        if value != here_values[name]:
            both = f"{name}={value!r} (here: {here_values[name]!r})"
            yield both if len(both) < 60 else f"another value of {name}"


def _settings(layout: Layout) -> dict[str, Any]:
    problem = dataclasses.asdict(layout.problem)
    names = (each.name for each in dataclasses.fields(layout) if each.name not in _NOT_REPORTED)
    return {"problem": problem.pop("kind"), **problem, **{n: getattr(layout, n) for n in names}}


def check_settings(name: str, policy: Any, training: Training, layout: Layout) -> None:
    """Refuse a policy that was made for an env whose observations or actions mean other things."""
    if (made := training.layout) is None:
        return
    fields = list(_IN_THE_OBSERVATION) if training.view is None else []
    if training.view is None or training.view.control == "charger":
        fields.insert(0, "chargers")
    if isinstance(policy, Policy):  # it decodes the site's powers by this
        fields.append("site_chargers")
    if not training.fits_any_task:
        # A rule serves any problem, and our own policies read the slot length off the observation.
        if isinstance(policy, MPC) or not isinstance(policy, Policy):
            fields.insert(0, "problem")
        if is_sb3(policy) or not (isinstance(policy, Policy) or is_ours(policy)):
            fields.append("slot_minutes")
        fields.append("forecast_slots")
    if training.view is None and list(made.slices.items()) != list(layout.slices.items()):
        fields += [
            each.name for each in dataclasses.fields(layout) if each.name not in _NOT_REPORTED
        ]
    for key in fields:
        own, here = (
            x.problem.kind if key == "problem" else getattr(x, key) for x in (made, layout)
        )
        if own != here:
            raise InputError(
                f"policy {name!r} was made for an env with {key}={own!r:.80}, but this one has "
                f"{key}={here!r:.80}; evaluate it with the settings it was made with"
                + (f". {ON_PURPOSE}" if key == "slot_minutes" else "")
            )


def check_spaces(
    name: str, policy: Any, training: Training, spaces: tuple[Any, Any], wrapped: bool
) -> None:
    """Refuse other spaces than the policy's own."""
    for kind, space in zip(("observation_space", "action_space"), spaces, strict=True):
        own: Any = getattr(policy, kind, None)
        # Two wrappers may give the same observations and declare other bounds.
        strict = hasattr(policy, "predict") and (kind == "action_space" or not wrapped)
        shape = getattr(own, "shape", None)
        if shape is not None and (own != space if strict else shape != space.shape):
            remedy = f"if it had wrappers, {training.remedy}"
            raise InputError(
                f"policy {name!r} has the {kind} {_brief(own)}, but this env's is {_brief(space)}; "
                "use the settings it was trained with, or "
                + ("fix the wrap argument" if wrapped else remedy)
                + ("" if training.layout else ", with control= if they wrapped a view or agents")
            )


def _brief(space: Any) -> str:
    text = " ".join(str(space).split())
    return text if len(text) < 80 else f"{type(space).__name__}{space.shape}"
