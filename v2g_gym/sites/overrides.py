"""Keywords on top of a scenario: they replace its own fields, and those of all its sessions."""

import dataclasses
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from v2g_gym.errors import InputError, check_integer
from v2g_gym.limits import MAX_CHARGERS
from v2g_gym.model.charger import SETTINGS as CHARGER
from v2g_gym.model.charger import VOLTAGE_V
from v2g_gym.model.grid import phase_limits, read_grid
from v2g_gym.model.scenario import TARIFF, Scenario, week_hour
from v2g_gym.model.session import Session
from v2g_gym.model.shipped_costs import check_costs, check_kept
from v2g_gym.sites.battery import check_battery
from v2g_gym.sites.profiles import Profile
from v2g_gym.sites.relevance import idle_settings
from v2g_gym.sites.series import SERIES, check_site_series, is_dated, on_slots
from v2g_gym.sites.site import OF_EACH_CAR, expand_feeders
from v2g_gym.sites.vehicles import check_vehicles, usual_wear_per_kwh

_FOR_SITES = {
    "pv_kwp": "give the scenario a pv_kw series instead",
    "export_share": "give the scenario an export_price series instead",
}
# These can make a kWh dearer than the default rho of the scenario without them allows for.
_RAISE_RHO = {*TARIFF, "carbon_kg_per_kwh", "wear_per_kwh", "battery", "max_power_kw"}


class Overrides:
    """`given` has the keywords that are not None; `settings` names those that a site would take."""

    def __init__(self, given: Mapping[str, Any], settings: tuple[str, ...]) -> None:
        self._given = given
        self._settings = {name: given[name] for name in settings if name in given}
        for name in _FOR_SITES.keys() & given.keys():
            raise InputError(f"{name} is for sites; {_FOR_SITES[name]}")
        if not isinstance(given.get("stated_departure", True), bool):
            raise InputError(
                "a scenario's drivers are not drawn; set each session's stated_departure"
            )
        series = {n: check_site_series(given[n], n, None) for n in SERIES if n in self._settings}
        self._settings |= series
        self.files = tuple(file for one in series.values() for file in getattr(one, "files", ()))
        self.costs = check_costs(given.get("costs", ()))
        if "costs" in given:
            self._settings["costs"] = self.costs
        if "grid" in given:
            self._settings["grid"] = read_grid(given["grid"])
        self.chargers = given.get("chargers")
        if self.chargers is not None:
            self.chargers = check_integer(self.chargers, "chargers", 1, MAX_CHARGERS)

    def apply(self, scenario: Scenario, chargers: int) -> Scenario:
        """With the keywords, and with vacant chargers up to `chargers`."""
        given = self._given
        for name in ("slots", "slot_minutes"):
            if given.get(name) not in (None, size := getattr(scenario, name)):
                raise InputError(f"the scenario sets {name} to {size}; leave it out")
        if chargers < scenario.chargers:
            raise InputError(
                f"it has {scenario.chargers} chargers, but the env {chargers}; "
                "set chargers to the most that any scenario has"
            )
        if "costs" in given:
            check_kept(scenario.costs, self.costs, "scenario")
        changed = scenario
        if self._settings or chargers > scenario.chargers:
            changed = scenario.replace(**self._changes(scenario, chargers))
        if _RAISE_RHO & self._settings.keys() and scenario.problem.rho == _default_rho(scenario):
            changed = changed.with_problem(rho=_default_rho(changed))
        return changed.with_problem(given.get("problem"), given.get("rho"), given.get("priority"))

    def warn(self, applied: Scenario) -> None:
        """Log the keywords that cannot affect the problem of a scenario that has them."""
        values = vars(applied) | dict(self._given)
        if idle := idle_settings(self._given, values, applied.problem.kind):
            logging.getLogger("v2g_gym").warning("%s", idle)

    def _changes(self, scenario: Scenario, chargers: int) -> dict[str, Any]:
        changes, h = dict(self._settings), scenario.slot_hours
        first_hour = week_hour(scenario.start)
        clock_hours = first_hour + h * np.arange(scenario.slots)
        for name, series in self._settings.items():
            if isinstance(series, Profile):
                changes[name] = on_slots(series, name, clock_hours, h)
            elif is_dated(series):
                changes[name] = series.during(scenario)
        if "feeders" in changes:
            changes["feeders"] = expand_feeders(changes["feeders"], chargers, clock_hours, h)
        of_all = {name: changes.pop(name) for name in OF_EACH_CAR if name in changes}
        if not changes.pop("stated_departure", True):
            of_all["stated_departure"] = None
        of_chargers = {name: of_all.pop(name) for name in CHARGER if name in of_all}
        checked = check_vehicles(of_chargers)
        of_chargers = {name: checked[name][0] for name in of_chargers}

        def changed(car: Session) -> Session:
            car = dataclasses.replace(car, **of_all)
            return car.with_charger(**of_chargers) if of_chargers else car

        sessions = [car if car.stationary else changed(car) for car in scenario.sessions]
        if "battery" in changes:  # in place of the scenario's own, or on one more charger
            own = [session.charger for session in sessions if session.stationary]
            sessions = [session for session in sessions if not session.stationary]
            if battery := check_battery(changes.pop("battery")):
                usual = usual_wear_per_kwh(self._given.get("problem", scenario.problem.kind))
                charger = own[0] if own else chargers
                sessions.append(
                    battery.session(charger, scenario.slots, of_all.get("wear_per_kwh", usual))
                )
                chargers = max(chargers, charger + 1)
        voltage_v = min(
            (car.voltage_v for car in sessions if not car.stationary), default=VOLTAGE_V
        )
        wiring = changes.pop("max_phase_current_a", None), changes.pop("charger_phases", None)
        if phases := phase_limits(*wiring, chargers, voltage_v):
            names = {limit.name for limit in phases}
            others = changes.get("grid", [one for one in scenario.grid if one.name not in names])
            changes["grid"] = (*others, *phases)
        return changes | {"sessions": sessions, "chargers": chargers}


def _default_rho(scenario: Scenario) -> float:
    return scenario.replace(problem={"kind": scenario.problem.kind}).problem.rho
