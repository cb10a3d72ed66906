"""From the keywords of `gym.make` to a source of episodes."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

from v2g_gym.errors import InputError, check_choice, check_integer, check_keys
from v2g_gym.files import PathLike
from v2g_gym.limits import MAX_SLOTS
from v2g_gym.scenario import Scenario, check_slot_minutes
from v2g_gym.sites import Site, load_site
from v2g_gym.sites.site import PHYSICS, expand_feeders
from v2g_gym.sites.sources import SPLITS, GeneratedSource, RecordedSource
from v2g_gym.sites.vehicles import BATTERY
from v2g_gym.source import FixedSource, Source

KEYWORDS = (
    *("site", "scenario", "split", "problem", "rho", "priority", "chargers", "slots"),
    *("slot_minutes", "forecast_slots", "action_units", "reward", "render_mode", *PHYSICS),
)


def open_source(
    *,
    site: Site | PathLike | None = None,
    scenario: Scenario | PathLike | None = None,
    split: str | None = None,
    problem: str | None = None,
    rho: float | None = None,
    priority: str | None = None,
    chargers: int | None = None,
    slots: int | None = None,
    slot_minutes: float | None = None,
    **physics: Any,
) -> Source:
    check_keys(physics, KEYWORDS, "V2G-v0")
    physics = {name: value for name, value in physics.items() if value is not None}
    split = check_choice("train" if split is None else split, SPLITS, "split")
    if scenario is not None:
        if site is not None:
            raise InputError("both a site and a scenario are given; keep one")
        fixed = as_scenario(scenario)
        for name, size in {
            "chargers": chargers,
            "slots": slots,
            "slot_minutes": slot_minutes,
        }.items():
            if size not in (None, getattr(fixed, name)):
                raise InputError(
                    f"the scenario sets {name} to {getattr(fixed, name)}; leave it out"
                )
        return FixedSource(_with_physics(fixed, physics).with_problem(problem, rho, priority))

    slot_minutes = check_slot_minutes(15 if slot_minutes is None else slot_minutes)
    slots = slots_in_a_day(slot_minutes) if slots is None else slots
    slots = check_integer(slots, "slots", 1, MAX_SLOTS)
    if slots * slot_minutes > 2 * 366 * 24 * 60:
        raise InputError("an episode of a site lasts two years at most; use fewer or shorter slots")
    opened = load_site("residential" if site is None else site)
    if chargers is not None:
        opened = opened.resized(chargers)
    given = {"kind": problem, "rho": rho, "priority": priority}
    objective = {"kind": "load_flattening"} | {k: v for k, v in given.items() if v is not None}
    kind = GeneratedSource if opened.figures else RecordedSource
    return kind(opened.with_physics(**physics), split, slot_minutes, slots, objective)


def slots_in_a_day(slot_minutes: float) -> int:
    return min(MAX_SLOTS, max(1, round(24 * 60 / slot_minutes)))


def as_scenario(scenario: Any) -> Scenario:
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, Mapping):
        return Scenario.from_dict(scenario)
    if isinstance(scenario, str | os.PathLike):
        return Scenario.load(scenario)
    raise InputError(f"scenario must be a Scenario or a path, not {type(scenario).__name__}")


def _with_physics(scenario: Scenario, physics: dict[str, Any]) -> Scenario:
    """The keywords replace the scenario's own fields, and those of all its sessions."""
    if not physics:
        return scenario
    for name, field in (("pv_kwp", "pv_kw"), ("export_share", "export_price")):
        if name in physics:
            raise InputError(f"{name} is for sites; give the scenario a {field} series instead")
    battery = {name: physics.pop(name) for name in BATTERY if name in physics}
    stated = physics.pop("stated_departure", True)
    if stated is False:
        battery["stated_departure"] = None
    elif stated is not True:
        raise InputError("a scenario's drivers are not drawn; set each session's stated_departure")
    if "feeders" in physics:
        physics["feeders"] = expand_feeders(physics["feeders"], scenario.chargers, scenario.slots)
    sessions = [dataclasses.replace(session, **battery) for session in scenario.sessions]
    return scenario.replace(sessions=sessions, **physics)
