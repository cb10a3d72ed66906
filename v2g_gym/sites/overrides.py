"""Keywords on top of a scenario: they replace its own fields, and those of all its sessions."""

import dataclasses
import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from v2g_gym.errors import InputError, check_integer
from v2g_gym.limits import MAX_CHARGERS
from v2g_gym.model.charger import SETTINGS as CHARGER
from v2g_gym.model.charger import VOLTAGE_V, phases_of
from v2g_gym.model.grid import GridLimit, range_warnings, read_grid, read_grid_file
from v2g_gym.model.scenario import TARIFF, Scenario, week_hour
from v2g_gym.model.session import Session
from v2g_gym.model.shipped_costs import check_costs, merged_costs
from v2g_gym.sites.battery import check_battery
from v2g_gym.sites.cautions import grid_without_room, unused_keywords_warning, unused_rules_warning
from v2g_gym.sites.fuses import FUSES, check_current, fuse_limits, fuses_of
from v2g_gym.sites.knowledge import Knowledge, check_known
from v2g_gym.sites.limit_tables import expand_feeders, follow_the_clock, with_profiles
from v2g_gym.sites.plausibility import doubts
from v2g_gym.sites.profiles import Profile
from v2g_gym.sites.series import (
    SERIES,
    before_start,
    check_own_series,
    check_site_series,
    is_dated,
    on_scenario,
)
from v2g_gym.sites.site import OF_EACH_CAR
from v2g_gym.sites.source import FixedSource
from v2g_gym.sites.vehicles import check_vehicles, usual_wear_per_kwh

_FOR_SITES = {
    "pv_kwp": "give the scenario a pv_kw series instead",
    "latitude": "give the scenario a pv_kw series instead",
    "export_share": "give the scenario an export_price series instead",
}
# These can make a kWh cost more than the scenario's default rho, which is then raised.
_RAISE_RHO = {*TARIFF, "carbon_kg_per_kwh", "wear_per_kwh", "battery", "max_power_kw"}


class Overrides:
    """`given` has the keywords that are not None; `settings` names those that a site would take."""

    knowledge = Knowledge()  # for pickles from before the keywords

    def __init__(self, given: Mapping[str, Any], settings: tuple[str, ...]) -> None:
        self._given = given
        self._settings = {name: given[name] for name in settings if name in given}
        for name in _FOR_SITES.keys() & given.keys():
            raise InputError(f"{name} is for sites; {_FOR_SITES[name]}")
        if not isinstance(given.get("stated_departure", True), bool):
            raise InputError(
                "a scenario draws no drivers and has no typical ones; set each session's "
                "stated_departure, or give a site"
            )
        series = {n: check_site_series(given[n], n, None) for n in SERIES if n in self._settings}
        self._settings |= series
        own = check_own_series(given.get("series", {}), None)
        self._settings |= {"series": own} if "series" in given else {}
        self.knowledge = Knowledge(
            check_known(given.get("known", {}), None), given.get("past_slots", 0)
        )
        self._settings.pop("known", None)
        forecasts = (rule.own_forecast for rule in self.knowledge.rules.values())
        read = (*series.values(), *own.values(), *forecasts)
        self.files = tuple(file for one in read for file in getattr(one, "files", ()))
        self.costs = check_costs(given.get("costs", ()))
        if isinstance(given.get("grid"), str | os.PathLike):
            self.files += (Path(given["grid"]).resolve(),)
            self._settings["grid"] = read_grid_file(given["grid"])
        elif "grid" in given and not follow_the_clock(given["grid"]):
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
        changed = scenario
        if self._settings or chargers > scenario.chargers:
            changed = scenario.replace(**self._changes(scenario, chargers))
        if _RAISE_RHO & self._settings.keys() and scenario.problem.rho == _default_rho(scenario):
            changed = changed.with_problem(rho=_default_rho(changed))
        return changed.with_problem(given.get("problem"), given.get("rho"), given.get("priority"))

    def warn(self, applied: Scenario | FixedSource) -> None:
        """Log the keywords that cannot affect a scenario that has them, or seem mistaken."""
        source = applied if isinstance(applied, FixedSource) else FixedSource(applied)
        applied = source.fixed
        cars_kw = applied.chargers * applied.rows["max_power_kw"].max(initial=0)
        warnings = [unused_keywords_warning(applied, self._given), *doubts(self._given, cars_kw)]
        warnings.append(unused_rules_warning(source.shape, applied.carbon_kg_per_kwh is not None))
        if "grid" in self._given:
            warnings.append(grid_without_room(applied.grid, applied.base_load_kw))
        cars = applied.rows[applied.rows["stationary"] == 0]
        connections = set(phases_of(cars)), set(cars["voltage_v"])
        warnings += range_warnings(applied.grid, *connections, applied.base_load_kw)
        for warning in filter(None, warnings):
            logging.getLogger("v2g_gym").warning("%s", warning)

    def _changes(self, scenario: Scenario, chargers: int) -> dict[str, Any]:
        """The scenario's new fields."""
        h = scenario.slot_hours
        clock_hours = week_hour(scenario.start) + h * np.arange(scenario.slots)
        changes = {name: value for name, value in self._settings.items() if name in vars(scenario)}
        changes |= self._series(scenario)
        if self.costs:
            changes["costs"] = merged_costs(scenario.costs, self.costs)
        if "feeders" in changes:
            changes["feeders"] = expand_feeders(changes["feeders"], chargers, clock_hours, h)
        sessions = self._sessions(scenario, chargers)
        units = max(chargers, 1 + max((session.charger for session in sessions), default=0))
        grid: Sequence[Any] = [_widened(limit, chargers) for limit in scenario.grid]
        if "grid" in changes:
            grid = with_profiles(changes["grid"], "grid", clock_hours, h)
        grid = self._with_phases(read_grid(grid), scenario, sessions, units)
        return changes | {"sessions": sessions, "chargers": units, "grid": grid}

    def _series(self, scenario: Scenario) -> dict[str, Any]:
        """The series among the keywords on the scenario's slots, with their own past."""
        given = {name: self._settings[name] for name in SERIES if name in self._settings}
        own = self._settings.get("series", scenario.series)
        kept = {**scenario.series} if own else {}  # as with costs, an empty table removes all
        new = {} if own is scenario.series else own
        gone = {*given, *new, *scenario.series.keys() - kept.keys()}
        past: dict[str, Any] = {
            name: values for name, values in scenario.past.items() if name not in gone
        }
        changes = {name: on_scenario(series, name, scenario) for name, series in given.items()}
        kept |= {name: on_scenario(one, f"series.{name}", scenario) for name, one in new.items()}
        slots = self.knowledge.past_needed(scenario.slot_hours)
        for name, series in (given | new).items() if slots else ():
            if isinstance(series, Profile) or is_dated(series):
                (values,) = before_start(series, [scenario.start], slots, scenario.slot_hours)
                past[name] = None if np.isnan(values).any() else values
        return changes | {"series": kept, "past": past}

    def source(
        self, scenario: Scenario, chargers: int, files: tuple[Path, ...] = ()
    ) -> FixedSource:
        """The source that plays a scenario with the keywords."""
        return FixedSource(self.apply(scenario, chargers), files, self.knowledge)

    def _sessions(self, scenario: Scenario, chargers: int) -> list[Session]:
        """The cars as changed. A battery replaces the scenario's own, or takes one more charger."""
        settings = self._settings
        of_all = {name: settings[name] for name in OF_EACH_CAR if name in settings}
        of_chargers = {name: of_all.pop(name) for name in CHARGER if name in of_all}
        check_vehicles(of_chargers)
        if not settings.get("stated_departure", True):
            of_all["stated_departure"] = None

        def changed(car: Session) -> Session:
            car = dataclasses.replace(car, **of_all)
            return car.with_charger(**of_chargers) if of_chargers else car

        sessions = [car if car.stationary else changed(car) for car in scenario.sessions]
        if "battery" not in settings:
            return sessions
        charger = next((session.charger for session in sessions if session.stationary), chargers)
        sessions = [session for session in sessions if not session.stationary]
        if battery := check_battery(settings["battery"]):
            usual = usual_wear_per_kwh(self._given.get("problem", scenario.problem.kind))
            wear_per_kwh = of_all.get("wear_per_kwh", usual)
            sessions.append(battery.session(charger, scenario.slots, wear_per_kwh))
        return sessions

    def _with_phases(
        self, grid: Sequence[GridLimit], scenario: Scenario, sessions: list[Session], units: int
    ) -> Sequence[GridLimit]:
        """`grid` with limits on the phases, as the keywords or else the scenario's own say."""
        own, made = ({}, []) if "grid" in self._settings else fuses_of(scenario)
        given = {k: v for k, v in self._settings.items() if k in (*FUSES, "charger_phases")}
        if not (given or "voltage_v" in self._settings or (own and units > scenario.chargers)):
            return grid
        settings = own | given
        if all(check_current(settings.get(name), name) is None for name in FUSES):
            settings = given  # the scenario's own phases go with its limits
        voltage_v = min((s.voltage_v for s in sessions if not s.stationary), default=VOLTAGE_V)
        others = [limit for limit in grid if limit.name not in made]
        return (*others, *fuse_limits(settings, units, voltage_v))


def _widened(limit: GridLimit, chargers: int) -> GridLimit:
    """With weights of 0 for the vacant chargers that are added."""
    both = {name: getattr(limit, name) for name in ("weights", "three_phase_weights")}
    wide: Any = {k: np.pad(v, (0, chargers - len(v))) for k, v in both.items() if v is not None}
    return dataclasses.replace(limit, **wide) if chargers > len(limit.weights) else limit


def _default_rho(scenario: Scenario) -> float:
    return scenario.replace(problem={"kind": scenario.problem.kind}).problem.rho
