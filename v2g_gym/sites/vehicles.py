"""What is assumed about the cars, where a recording does not say."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from v2g_gym.errors import InputError, check_keys, check_number
from v2g_gym.model.charger import SETTINGS as CHARGER
from v2g_gym.model.problem import TERMS
from v2g_gym.model.session import MIN_EFFICIENCY

Range = tuple[float, float]


class Assumption(NamedTuple):
    default: Range | None
    least: float
    most: float
    above: bool = False  # `least` itself is not allowed


ASSUMPTIONS = {
    "min_power_kw": Assumption((-7.4, -7.4), -1e6, 0),
    "max_power_kw": Assumption((7.4, 7.4), 0, 1e6),
    "v2g_share": Assumption((1, 1), 0, 1),
    "capacity_kwh": Assumption((40, 80), 0, 1e6, above=True),
    "min_soc": Assumption((0.2, 0.2), 0, 1),
    "target_soc": Assumption((0.8, 0.95), 0, 1),
    "degradation": Assumption((0.5, 2), 0, 1e6),
    "cost_weight": Assumption((0.2, 1), 0, 1e6),
    "priority_weight": Assumption((0, 0.2), 0, 1e6),
    "battery_weight": Assumption((0.05, 1), 0, 1e6),
    "charge_efficiency": Assumption((1, 1), MIN_EFFICIENCY, 1),
    "discharge_efficiency": Assumption((1, 1), MIN_EFFICIENCY, 1),
    "taper_start": Assumption((1, 1), 0, 1),
    "wear_per_kwh": Assumption(None, 0, 1e6),
    "min_current_a": Assumption(None, 0, 1e6),
    "current_step_a": Assumption(None, 0, 1e6),
    "phases": Assumption(None, 1, 3),
    "voltage_v": Assumption(None, 0, 1e6, above=True),
}
WEAR_PER_KWH = 0.03
WEIGHTS = ("cost_weight", "priority_weight", "battery_weight")
BATTERY = ("charge_efficiency", "discharge_efficiency", "taper_start")


def usual_wear_per_kwh(problem: str) -> float:
    """Of a site that states none. Sessions carry it only where the problem has a price for it."""
    return WEAR_PER_KWH if "wear" in TERMS[problem] else 0.0


def check_vehicles(given: Mapping[str, Any]) -> dict[str, Range]:
    """All assumptions as ranges to draw from evenly; each is given as a number or [low, high]."""
    check_keys(given, ASSUMPTIONS, "[vehicles]")
    ranges = {
        name: check_range(given.get(name, a.default), name, a.least, a.most, a.above)
        for name, a in ASSUMPTIONS.items()
        if name in given or a.default
    }
    if "min_power_kw" not in given:
        ranges["min_power_kw"] = (-ranges["max_power_kw"][0], -ranges["max_power_kw"][0])
    if ranges["v2g_share"][0] != ranges["v2g_share"][1]:
        raise InputError("v2g_share is a share of the cars: give one number, not a range")
    for name in ranges.keys() & CHARGER:
        if ranges[name][0] != ranges[name][1]:
            raise InputError(f"{name} takes one number; give each kind of car a [[fleet]] instead")
    if ranges.get("phases", (1,))[0] not in (1, 3):
        raise InputError(f"phases must be 1 or 3, not {ranges['phases'][0]:g}")
    if ranges["min_soc"][1] >= ranges["target_soc"][0]:
        raise InputError("min_soc must lie below target_soc; lower the one or raise the other")
    if not any(ranges[name][1] for name in WEIGHTS):
        raise InputError(f"{', '.join(WEIGHTS)} are all 0; raise one")
    return ranges


def check_range(value: Any, name: str, least: float, most: float, above: bool = False) -> Range:
    ends = value if isinstance(value, list | tuple) else (value, value)
    if len(ends) != 2:
        raise InputError(f"{name} must be a number or [low, high], not {value!r}")
    low, high = (check_number(end, name, least, most, above=above) for end in ends)
    if low > high:
        raise InputError(f"{name} must be [low, high], not {list(ends)}; swap them")
    return low, high
