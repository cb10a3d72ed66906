"""Which settings cannot affect the chosen problem."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from v2g_gym.kernel.state import ONE_PHASE_KW
from v2g_gym.model.charger import is_discrete, phases_of
from v2g_gym.model.costs import NUMPY_OPS, Cost
from v2g_gym.model.problem import TERMS
from v2g_gym.model.scenario import Scenario
from v2g_gym.sites.site import OF_EACH_CAR, Site
from v2g_gym.sites.source import Shape
from v2g_gym.sites.wiring import own_phase_limits

# The terms of J that each setting enters.
_ENTERS = {
    **dict.fromkeys(("demand_charge", "demand_charge_per_day", "previous_peak_kw"), {"demand"}),
    **dict.fromkeys(("carbon_price", "carbon_kg_per_kwh"), {"carbon"}),
    "wear_per_kwh": {"wear"},
    **dict.fromkeys(("export_price", "export_share"), {"cost_saving", "energy"}),
    **dict.fromkeys(("pv", "pv_kwp"), {"flattening", "energy"}),
    "priority": {"priority_charging"},
}
_IN_AMPERES = ("min_current_a", "current_step_a", "max_phase_current_a")
_DISCHARGING, _ONE_PHASE = "a car that may discharge", "a car with one phase"
_STATEMENT = "a session that has its own stated_departure"
# A setting counts only beside one of these.
_NEEDS = {
    "previous_peak_kw": ("demand_charge",),
    "carbon_price": ("carbon_kg_per_kwh",),
    "carbon_kg_per_kwh": ("carbon_price",),
    "phases": _IN_AMPERES,
    "voltage_v": _IN_AMPERES,
    "charger_phases": (_ONE_PHASE,),
    **dict.fromkeys(("wear_per_kwh", "max_export_kw"), (_DISCHARGING, "battery")),
    "discharge_efficiency": (_DISCHARGING,),
    "stated_departure": (_STATEMENT,),
}
_OFF: dict[str, Any] = dict.fromkeys(("export_price", "max_export_kw", "max_phase_current_a"))
_OFF |= {"export_share": 1, "discharge_efficiency": 1, "priority": "running"}  # the rest: 0


def idle_on_site(site: Site, shape: Shape) -> str:
    """A warning about the user's settings that change no cost, or "" if all do."""
    kinds = site.kinds_of_vehicle
    values = site.settings() | vars(shape) | {"priority": shape.problem.priority}
    values["battery"] = site.battery
    for name in OF_EACH_CAR:  # any value that is not the usual one
        ends = {end for kind in kinds for end in kind.get(name, ())}
        values[name] = max(ends - {_OFF.get(name, 0)}, default=None)
    values[_DISCHARGING] = any(kind["min_power_kw"][0] * kind["v2g_share"][0] for kind in kinds)
    values[_ONE_PHASE] = any(
        kind["phases"][0] == 1
        if "phases" in kind
        else kind["max_power_kw"][0] <= ONE_PHASE_KW or bool(site.recording)
        for kind in kinds
    )
    return _idle({*site.chosen, "priority"} - {"stated_departure"}, values, shape.problem.kind)


def idle_on_scenario(scenario: Scenario, keywords: Mapping[str, Any]) -> str:
    """The same about the `keywords` that have been applied to a scenario."""
    rows = scenario.rows
    cars = rows[rows["stationary"] == 0]
    found = {
        "min_current_a": bool(is_discrete(cars).any()),
        "max_phase_current_a": own_phase_limits(scenario).get("max_phase_current_a"),
        "battery": len(cars) < len(rows),
        _DISCHARGING: bool(cars["min_power_kw"].any()),
        _ONE_PHASE: bool((phases_of(cars) == 1).any()),
        _STATEMENT: bool((cars["stated_departure"] != cars["departure"]).any()),
    }
    return _idle(keywords, {**keywords, **vars(scenario), **found}, scenario.problem.kind)


def _idle(chosen: Iterable[str], values: Mapping[str, Any], problem: str) -> str:
    def is_on(name: str) -> bool:
        value = values.get(name)
        if isinstance(value, int | float | str):
            return value != _OFF.get(name, 0)
        return value is not None

    grid, elsewhere, warnings = values.get("grid") or (), [], []
    read = _fields_read(values.get("costs") or ())
    if any(limit.three_phase_weights is not None for limit in grid):
        read.add("phases")
    capped = is_on("max_import_kw") or is_on("max_export_kw")
    if capped or read & {"load_kw", "base_load_kw"} or any(one.base_load_weight for one in grid):
        read |= {"pv", "pv_kwp"}
    for name in _ENTERS | _NEEDS:
        if name not in chosen or not is_on(name) or name in read:
            continue
        if name in _ENTERS and _ENTERS[name].isdisjoint(TERMS[problem]):
            elsewhere.append(name)
        elif name in _NEEDS and not any(map(is_on, _NEEDS[name])):
            warnings.append(f"{name} cannot affect the cost without {' or '.join(_NEEDS[name])}")
    if elsewhere:
        kinds = [
            f'"{k}"' for k, own in TERMS.items() if all(_ENTERS[n] & {*own} for n in elsewhere)
        ]
        remedy = f"; use problem {' or '.join(kinds)}" if kinds else ""
        names = ", ".join(elsewhere)
        warnings.append(f'{names} cannot affect the cost of the problem "{problem}"{remedy}')
    elif is_on("export_price") and is_on("export_share"):
        warnings.append("of export_price and export_share only the lower holds; keep one")
    return "; ".join(warnings)


def _fields_read(costs: Sequence[Cost]) -> set[str]:
    """The fields of a car or the site that these terms look at."""
    read = set()

    class Spy:
        def __getattr__(self, name: str) -> np.ndarray:
            read.add(name)
            return np.ones(1)

    for cost in costs:
        with suppress(Exception), np.errstate(all="ignore"):  # the env reports a faulty term
            cost.function(Spy(), NUMPY_OPS)
    return read
