"""Warnings about a site or scenario that runs, but not as its author may expect."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from statistics import NormalDist
from typing import Any

import numpy as np

from v2g_gym.kernel.draw import SERIES_SPAN
from v2g_gym.kernel.state import ONE_PHASE_KW
from v2g_gym.model.charger import VOLTAGE_V, is_discrete, phases_of
from v2g_gym.model.costs import NUMPY_OPS, Cost
from v2g_gym.model.grid import GridLimit
from v2g_gym.model.problem import TERMS
from v2g_gym.model.scenario import Scenario
from v2g_gym.model.series import SITE_LIMITS
from v2g_gym.sites.fuses import FUSES, fuses_of
from v2g_gym.sites.series import is_dated
from v2g_gym.sites.site import OF_EACH_CAR, Site
from v2g_gym.sites.source import Shape

REPEATING = "its test days repeat its training days, and a score's interval is too narrow"
# The terms of J that each setting enters.
_ENTERS = {
    **dict.fromkeys(("demand_charge", "demand_charge_per_day", "previous_peak_kw"), {"demand"}),
    **dict.fromkeys(("carbon_price", "carbon_kg_per_kwh"), {"carbon"}),
    "wear_per_kwh": {"wear"},
    **dict.fromkeys(("export_price", "export_share"), {"cost_saving", "energy"}),
    **dict.fromkeys(("pv", "pv_kwp"), {"flattening", "energy"}),
    "priority": {"priority_charging"},
}
_IN_AMPERES = ("min_current_a", "current_step_a", *FUSES)
_DISCHARGING, _ONE_PHASE = "a car that may discharge", "a car with one phase"
_STATEMENT = "a session that has its own stated_departure"
# A setting counts only beside one of these.
_NEEDS = {
    "previous_peak_kw": ("demand_charge",),
    "carbon_price": ("carbon_kg_per_kwh",),
    "carbon_kg_per_kwh": ("carbon_price",),
    "latitude": ("pv_kwp",),
    "phases": _IN_AMPERES,
    "voltage_v": _IN_AMPERES,
    "charger_phases": (_ONE_PHASE,),
    **dict.fromkeys(("wear_per_kwh", "max_export_kw"), (_DISCHARGING, "battery")),
    "discharge_efficiency": (_DISCHARGING,),
    "stated_departure": (_STATEMENT,),
}
_OFF: dict[str, Any] = dict.fromkeys(("export_price", "max_export_kw", "latitude", *FUSES))
_OFF |= {"export_share": 1, "discharge_efficiency": 1, "priority": "running"}  # the rest: 0


def unused_settings_warning(site: Site, shape: Shape) -> str:
    """A warning about the user's settings that change no cost, or "" if all do."""
    kinds = site.kinds_of_vehicle
    values = site.settings() | vars(shape) | {"priority": shape.problem.priority}
    values["battery"] = site.battery
    for name in OF_EACH_CAR:  # any value that is not the usual one
        ends = {end for kind in kinds for end in kind.get(name, ())}
        values[name] = max(ends - {_OFF.get(name, 0)}, default=None)
    values[_DISCHARGING] = any(kind["min_power_kw"][0] * kind["v2g_share"][0] for kind in kinds)
    values[_ONE_PHASE] = 1 in connections(site)[0]
    return _unused({*site.chosen, "priority"} - {"stated_departure"}, values, shape.problem.kind)


def connections(site: Site) -> tuple[set[int], set[float]]:
    """The numbers of phases and the voltages that the site's cars may have."""
    phases, voltages_v = set(), set()
    for kind in site.kinds_of_vehicle:
        by_power = {1 if power_kw <= ONE_PHASE_KW else 3 for power_kw in kind["max_power_kw"]}
        phases |= {int(n) for n in kind.get("phases", {1, 3} if site.recording else by_power)}
        voltages_v |= set(kind.get("voltage_v", [VOLTAGE_V]))
    return phases, voltages_v


def unused_keywords_warning(scenario: Scenario, keywords: Mapping[str, Any]) -> str:
    """The same about the `keywords` that have been applied to a scenario."""
    rows = scenario.rows
    cars = rows[rows["stationary"] == 0]
    found = {
        "min_current_a": bool(is_discrete(cars).any()),
        **dict.fromkeys(FUSES),
        **fuses_of(scenario)[0],
        "battery": len(cars) < len(rows),
        _DISCHARGING: bool(cars["min_power_kw"].any()),
        _ONE_PHASE: bool((phases_of(cars) == 1).any()),
        _STATEMENT: bool((cars["stated_departure"] != cars["departure"]).any()),
    }
    return _unused(keywords, {**keywords, **vars(scenario), **found}, scenario.problem.kind)


def _unused(chosen: Iterable[str], values: Mapping[str, Any], problem: str) -> str:
    def is_on(name: str) -> bool:
        value = values.get(name)
        if isinstance(value, int | float | str):
            return value != _OFF.get(name, 0)
        return value is not None

    grid, elsewhere, warnings = values.get("grid") or (), [], []
    read = _fields_read(values.get("costs") or ())
    if any(limit.three_phase_weights is not None for limit in grid):
        read.add("phases")
    if any(limit.valid_for for limit in grid):
        read |= {"phases", "voltage_v"}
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
        fit = [kind for kind in TERMS if all(_ENTERS[n] & {*TERMS[kind]} for n in elsewhere)]
        remedy = "; use problem " + " or ".join(f'"{kind}"' for kind in fit) if fit else ""
        names = ", ".join(elsewhere)
        warnings.append(f'{names} cannot affect the cost of the problem "{problem}"{remedy}')
    elif is_on("export_price") and is_on("export_share"):
        warnings.append("of export_price and export_share only the lower holds; keep one")
    return "; ".join(warnings)


def _fields_read(costs: Sequence[Cost]) -> set[str]:
    """The fields of a car or the site that these terms look at."""
    read = set()

    class Spy:
        def __getattr__(self, name: str) -> Any:
            read.add(name)
            return defaultdict(lambda: np.ones(1)) if name == "series" else np.ones(1)

    for cost in costs:
        with suppress(Exception), np.errstate(all="ignore"):  # the env reports a faulty term
            cost.function(Spy(), NUMPY_OPS)
    return read


def unused_rules_warning(shape: Shape, has_carbon: bool) -> str:
    """About rules of `known` that hide nothing, and a forecast error that they leave no series."""
    rules, tariff = shape.knowledge.rules, shape.problem.definition.shows_tariff
    observed = {name: getattr(shape, name) is not None for name in SITE_LIMITS}
    observed |= {"export_price": shape.export or tariff, "carbon_kg_per_kwh": has_carbon and tariff}
    observed |= {"feeders": bool(shape.feeders), "grid": bool(shape.grid)}
    if unused := [name for name in rules if not observed.get(name, True)]:
        return f"known cannot affect {' and '.join(unused)}, which this env does not observe"
    return bool(shape.forecast_error and {"price", "base_load_kw"} <= rules.keys()) * (
        "forecast_error cannot affect a series that has a rule in known; leave one of them out"
    )


def repeating_days(site: Site, split: str) -> str:
    """About a site whose weeks are all alike. Drawn batteries alone matter only for a test."""
    fixed = not (site.figures or site.recording or site.pv_kwp or site.stated_departure)
    if not fixed or any(map(is_dated, site.all_series.values())):
        return ""
    for fleet in site.fleets:
        spreads = fleet.arrival_sd_hours, fleet.departure_sd_hours, fleet.energy_sd_kwh
        if any(spreads) or np.ptp(fleet.energy_kwh):
            return ""
    drawn = any(np.ptp(bounds) for kind in site.kinds_of_vehicle for bounds in kind.values())
    if drawn and split != "test":
        return ""
    return (
        f"nothing in it is random{' but the ranges of [vehicles]' * drawn}, so {REPEATING}; give "
        "a fleet's arrival or departure an sd_hours, or its energy_kwh a range"
    )


def sun_without_seasons(site: Site) -> str:
    """For a site with dates, where a user expects more sun in summer."""
    return bool(site.pv_kwp and site.latitude is None) * (
        "pv_kwp ignores the season, so December has as much sun as June; add the site's "
        "latitude in degrees north, such as latitude = 52.4"
    )


def export_above_price(export: np.ndarray, prices: np.ndarray, fitted: bool) -> str:
    """`prices` are those of each slot, or the quantiles of `fitted` ones."""
    if fitted:
        scores = np.linspace(-1, 1, len(prices)) * SERIES_SPAN
        chances = np.interp(export, prices, [NormalDist().cdf(score) for score in scores])
        share = np.mean(chances * (export > prices[0]))
    else:
        share = np.mean(export > prices)
    return bool(share) * (
        f"export_price is above the price in {100 * share:.3g}% of slots, where it is "
        "lowered to the price; check the units of both"
    )


def grid_without_room(grid: Sequence[GridLimit], base_load_kw: np.ndarray) -> str:
    """`base_load_kw` has a value for each slot, or one for all, on its last axis."""
    full = [
        limit.name
        for limit in grid
        if limit.base_load_weight and np.any(limit.base_load_weight * base_load_kw >= limit.max)
    ]
    if not full:
        return ""
    return (
        f"at times the base load alone takes all of the grid limit {full[0]!r}"
        f"{f' and of {len(full) - 1} more' * (len(full) > 1)}, which leaves the chargers no room; "
        "check the limit's max and base_load_weight, and the size of the base load"
    )
