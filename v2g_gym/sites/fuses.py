"""Limits on the current in each phase: of the chargers alone, and at the site's meter."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from v2g_gym.errors import check_number
from v2g_gym.limits import MAX_MAGNITUDE
from v2g_gym.model.grid import GridLimit, phase_limits
from v2g_gym.model.scenario import Scenario

# Each setting, and how the names of its grid limits end.
FUSES = {"max_phase_current_a": "", "max_import_current_a": " at the meter"}
_PHASE_NAMES = tuple(limit.name for limit in phase_limits(1, None, 3, 1))


def check_current(given: Any, name: str) -> float | None:
    """One of `FUSES`. An infinite current is no limit."""
    if given is None or (isinstance(given, float) and given == np.inf):
        return None
    return check_number(given, name, 0, MAX_MAGNITUDE)


def fuse_limits(settings: Mapping[str, Any], chargers: int, voltage_v: float) -> list[GridLimit]:
    """The grid limits for the `FUSES` and `charger_phases` among `settings`.

    At the meter, each phase also carries a third of the base load.
    """
    chargers_a, meter_a = (check_current(settings.get(name), name) for name in FUSES)
    phases = settings.get("charger_phases")
    limits: list[GridLimit] = []
    if chargers_a is not None or meter_a is None:
        limits += phase_limits(chargers_a, phases, chargers, voltage_v)
    for limit in () if meter_a is None else phase_limits(meter_a, phases, chargers, voltage_v):
        assert limit.three_phase_weights is not None
        name, balanced = limit.name + FUSES["max_import_current_a"], limit.three_phase_weights[0]
        limits.append(dataclasses.replace(limit, name=name, base_load_weight=balanced))
    return limits


def fuses_of(scenario: Scenario) -> tuple[dict[str, Any], list[str]]:
    """The settings from which `fuse_limits` made some of a scenario's grid, and those limits."""
    by_name = {limit.name: limit for limit in scenario.grid}
    settings: dict[str, Any] = {}
    names: list[str] = []
    for setting, ending in FUSES.items():
        own = [by_name[name + ending] for name in _PHASE_NAMES[:3] if name + ending in by_name]
        if (
            len(own) == 3
            and isinstance(own[0].max, float)
            and own[0].three_phase_weights is not None
        ):
            phases = np.argmax([limit.weights for limit in own], axis=0) + 1
            settings |= {setting: own[0].max, "charger_phases": phases.tolist()}
            names += [name + ending for name in _PHASE_NAMES]
    return settings, names
