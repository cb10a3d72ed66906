"""A site: its settings, its series, and cars that are fitted, described or recorded."""

import dataclasses
import logging
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from v2g_gym.errors import InputError, check_choice, check_integer, check_number, located, shown
from v2g_gym.limits import MAX_CHARGERS, MAX_MAGNITUDE
from v2g_gym.model.charger import SETTINGS as CHARGER
from v2g_gym.model.charger import VOLTAGE_V
from v2g_gym.model.costs import Cost
from v2g_gym.model.grid import GridLimit, check_grid, read_grid, read_grid_file
from v2g_gym.model.scenario import TARIFF
from v2g_gym.model.series import check_limit_pair
from v2g_gym.model.shipped_costs import check_costs, merged_costs
from v2g_gym.sites.battery import Battery, check_battery
from v2g_gym.sites.fleets import Fleet, check_fleets, resized_fleets
from v2g_gym.sites.fuses import FUSES, check_current, fuse_limits
from v2g_gym.sites.knowledge import OWN, Rule, check_known
from v2g_gym.sites.limit_tables import follow_the_clock, rewired, with_profiles
from v2g_gym.sites.plausibility import doubts
from v2g_gym.sites.profiles import check_clock, clock_hours
from v2g_gym.sites.series import (
    SERIES,
    Series,
    check_own_series,
    check_site_series,
    check_timezone,
    grown,
)
from v2g_gym.sites.source import content_digest
from v2g_gym.sites.vehicles import BATTERY, Range, check_vehicles

if TYPE_CHECKING:
    from v2g_gym.sites.figures import FittedParameters
    from v2g_gym.sites.recording import Recording

HIDDEN = "hidden"  # as `stated_departure`: the drivers state nothing
# Every file of fitted parameters lists these; it lists the other settings where they are set.
_ALWAYS = (
    *("chargers", "day_starts", "min_power_kw", "max_power_kw", "vehicles", "feeders"),
    *("export_price", "export_share", "pv_kwp", "forecast_error", "stated_departure"),
)
_GRID = ("grid", *FUSES, "charger_phases")
_CHARGES = (*TARIFF, "demand_charge_per_day")
_OTHERS = ("battery", "costs", "latitude", "charger_names", "own_series", "known")
SETTINGS = tuple(dict.fromkeys((*_ALWAYS, *_CHARGES, *SERIES, *_GRID, *_OTHERS)))
# Two ways to state one thing. Either replaces both of a site's own.
_TWINS = {"export_price": None, "export_share": 1}, {"demand_charge": 0, "demand_charge_per_day": 0}
# Keywords that replace an assumption about the vehicles.
OF_EACH_CAR = (*BATTERY, "wear_per_kwh", *CHARGER)
_GROWING = [name for name in SERIES if SERIES[name] == "load"]
_GROWING += ["pv_kwp", "previous_peak_kw", *FUSES]


@dataclass(frozen=True, eq=False, repr=False)
class Site:
    """A place that yields episodes. Get one from `load_site`, and pass it on as `site=`.

    A site is immutable. Its settings are those of a site file: `docs/site-files.md` and the
    keywords of `gym.make` explain them. A series is a number, a profile, measured values or None.

    Attributes:
        name, chargers: what messages call it, and the number of chargers for cars.
        charger_names: what the operator calls each of those chargers.
        day_starts, timezone: when an episode begins, as "HH:MM", and on which clock.
        prices, export_price, base_load, pv, carbon_kg_per_kwh: series.
        min_power_kw, max_power_kw, max_import_kw, max_export_kw: series of limits.
        feeders, grid, max_phase_current_a, charger_phases: limits on some of the chargers.
        max_import_current_a: the main fuse, which limits each phase at the meter.
        demand_charge, demand_charge_per_day: per kW of peak, for an episode or each of its days.
        previous_peak_kw, carbon_price, export_share, costs: the rest of the tariff, and own terms.
        pv_kwp, latitude, battery, forecast_error, stated_departure: as the keywords.
        own_series, known: the user's series, and how far each series is known; both by name.
        vehicles: what is assumed about the cars, each as a range (low, high).
        figures, recording, fleets: the cars, as fitted parameters, sessions or `[[fleet]]` tables.
        files: every file that was read to make the site.
        chosen: the names of the settings that the user gave.
        memo: the cuts and warnings made so far, shared with copies.

    Raises:
        InputError: a setting is out of range.
    """

    name: str
    chargers: int
    day_starts: str = "00:00"
    min_power_kw: Series = None
    max_power_kw: Series = None
    vehicles: Mapping[str, Any] = field(default_factory=dict)
    feeders: Sequence[Any] = ()
    export_price: Series = None
    export_share: float = 1.0
    pv_kwp: float = 0.0
    forecast_error: float = 0.0
    stated_departure: bool | float | str = False
    figures: "FittedParameters | None" = None
    recording: "Recording | None" = None
    fleets: Sequence[Fleet] = ()
    timezone: str | None = None
    prices: Series = None
    base_load: Series = None
    pv: Series = None
    max_import_kw: Series = None
    demand_charge: float = 0.0
    previous_peak_kw: float = 0.0
    carbon_price: float = 0.0
    carbon_kg_per_kwh: Series = None
    battery: Battery | None = None
    files: tuple[Path, ...] = ()
    chosen: frozenset[str] = frozenset()
    memo: dict[Any, Any] = field(default_factory=dict)
    max_export_kw: Series = None
    grid: Sequence[Any] | None = None
    max_phase_current_a: float | None = None
    charger_phases: Sequence[int] | None = None
    costs: Sequence[Cost] | None = None
    demand_charge_per_day: float = 0.0
    max_import_current_a: float | None = None
    latitude: float | None = None
    charger_names: Sequence[str] | None = None
    own_series: Mapping[str, Series] | None = None
    known: Mapping[str, Rule] | None = None

    def __post_init__(self) -> None:
        put = partial(object.__setattr__, self)
        put("chargers", check_integer(self.chargers, "chargers", 1, MAX_CHARGERS))
        put("day_starts", check_clock(self.day_starts, "day_starts"))
        put("vehicles", check_vehicles(self.vehicles))
        highest = dict.fromkeys(("pv_kwp", *_CHARGES), MAX_MAGNITUDE)
        for name, most in (highest | {"export_share": 1, "forecast_error": 10}).items():
            put(name, check_number(getattr(self, name), name, 0, most))
        if self.demand_charge and self.demand_charge_per_day:
            raise InputError("both demand_charge and demand_charge_per_day are given; keep one")
        if isinstance(self.stated_departure, str):
            check_choice(self.stated_departure, [HIDDEN], "stated_departure")
        elif not isinstance(self.stated_departure, bool):
            put("stated_departure", check_number(self.stated_departure, "stated_departure", 0, 1e3))
        if not isinstance(self.feeders, list | tuple):
            raise InputError(f"feeders must be a list of tables, not {self.feeders!r}")
        if isinstance(self.grid, str | os.PathLike):
            put("files", (*self.files, Path(self.grid).resolve()))
            put("grid", read_grid_file(self.grid))
        if self.grid is not None and not follow_the_clock(self.grid):
            put("grid", read_grid(self.grid) or None)
        put("costs", None if self.costs is None else check_costs(self.costs) or None)
        for name in FUSES:
            put(name, check_current(getattr(self, name), name))
        if self.latitude is not None:
            put("latitude", check_number(self.latitude, "latitude", -90, 90))
        if self.charger_names is not None:
            put("charger_names", _check_names(self.charger_names, self.chargers))
        put("battery", check_battery(self.battery))
        put("fleets", check_fleets(self.fleets))
        self._check_fleets()
        check_timezone(self.timezone)
        for name in SERIES:
            put(name, check_site_series(getattr(self, name), name, self.timezone))
        for name, check in (("own_series", check_own_series), ("known", check_known)):
            if getattr(self, name) is not None:
                put(name, check(getattr(self, name), self.timezone) or None)
        for series in self.all_series.values():
            put("files", tuple(dict.fromkeys((*self.files, *getattr(series, "files", ())))))
        if isinstance(self.min_power_kw, float) and isinstance(self.max_power_kw, float):
            check_limit_pair(self.min_power_kw, self.max_power_kw, 1)

    def _check_fleets(self) -> None:
        for number, fleet in enumerate(self.fleets, 1):
            with located(f"[[fleet]] {number}"):
                fleet.all_vehicles(self.vehicles)
        if (cars := sum(fleet.cars for fleet in self.fleets)) > self.chargers:
            raise InputError(
                f"the fleets have {cars:,} cars, which need a charger each, but chargers is "
                f"{self.chargers:,}; leave chargers out"
            )

    @property
    def day_starts_hours(self) -> float:
        return clock_hours(self.day_starts)

    @property
    def series(self) -> dict[str, Any]:
        """The built-in series that the site has, by name."""
        return {name: getattr(self, name) for name in SERIES if getattr(self, name) is not None}

    @property
    def all_series(self) -> dict[str, Any]:
        """`series`, then the user's own and the user's forecasts, each by its table's name."""
        own = {f"series.{name}": one for name, one in (self.own_series or {}).items()}
        rules = {name: rule for name, rule in (self.known or {}).items() if rule.forecast == OWN}
        return self.series | own | {f"known.{n}.forecast": r.own_forecast for n, r in rules.items()}

    @property
    def kinds_of_vehicle(self) -> list[Mapping[str, Range]]:
        """The assumptions about each fleet, or the site's if it has none."""
        return [fleet.all_vehicles(self.vehicles) for fleet in self.fleets] or [self.vehicles]

    @property
    def digest(self) -> str:
        """A hash of the settings and data. Names, paths and comments do not change it."""
        cars = {"figures": self.figures, "recording": self.recording, "fleets": self.fleets}
        settings = {k: v for k, v in self.settings().items() if k != "charger_names"}
        return content_digest([settings, self.timezone, cars])

    def tariff(self, hours: float) -> dict[str, float]:
        """The fields of `TARIFF` for an episode of so many hours."""
        demand_charge = self.demand_charge + self.demand_charge_per_day * (hours / 24)
        return {name: getattr(self, name) for name in TARIFF} | {"demand_charge": demand_charge}

    def grid_limits(self, week_hours: np.ndarray, slot_hours: float) -> tuple[GridLimit, ...]:
        """`grid` and the limits on the phases, in the slots that start at `week_hours`."""
        units = self.chargers + bool(self.battery)
        voltage_v = min(kind.get("voltage_v", [VOLTAGE_V])[0] for kind in self.kinds_of_vehicle)
        own = with_profiles(self.grid or (), "grid", week_hours, slot_hours)
        return check_grid(
            (*own, *fuse_limits(vars(self), units, voltage_v)), units, len(week_hours)
        )

    def resized(self, chargers: int) -> Self:
        """A copy with another number of chargers.

        Fitted or described cars, the limits, load, PV, battery and feeders grow in proportion. A
        series from a file stays as measured, and so does all of a site with recorded sessions.
        """
        new, old = check_integer(chargers, "chargers", 1, MAX_CHARGERS), self.chargers
        if self.grid and new != old:
            raise InputError(
                f"the grid of {self.name} has weights for its own {old} chargers; leave chargers "
                f"out, or give a grid for {new}"
            )
        changes: dict[str, Any] = {}
        if not self.recording:
            changes = {name: grown(getattr(self, name), new, old) for name in _GROWING}
            changes["fleets"] = resized_fleets(self.fleets, new / old)
            changes["battery"] = self.battery and self.battery.scaled(new / old)
            changes["known"] = {
                name: dataclasses.replace(rule, own_forecast=grown(rule.own_forecast, new, old))
                if name in ("base_load_kw", *_GROWING)
                else rule
                for name, rule in (self.known or {}).items()
            }
        if new != old:
            wiring = self.feeders, self.charger_phases, self.fleets, old, new
            changes |= rewired(*wiring, battery=bool(self.battery), recorded=bool(self.recording))
            changes["charger_names"] = None
            if self.charger_names:
                self.warn(f"its charger_names are for {old} chargers, so the {new} have numbers")
        return dataclasses.replace(self, chargers=new, **changes)

    def with_physics(self, **physics: Any) -> Self:
        """A copy with some settings replaced, named as in `gym.make`."""
        chosen, given = self.chosen | set(physics), dict(physics)
        if physics.get("costs"):
            physics["costs"] = merged_costs(self.costs or (), check_costs(physics["costs"]))
        if "series" in physics:  # like costs, they add to the site's own unless there are none
            own = check_own_series(physics.pop("series"), self.timezone)
            physics["own_series"] = own and {**(self.own_series or {}), **own}
        of_all = {name: physics.pop(name) for name in OF_EACH_CAR if name in physics}
        vehicles = check_vehicles({**self.vehicles, **of_all})
        fleets = [dataclasses.replace(f, vehicles={**f.vehicles, **of_all}) for f in self.fleets]
        changes = {"vehicles": vehicles, "fleets": fleets, "chosen": chosen, **with_twins(physics)}
        site = dataclasses.replace(self, **changes)
        site.warn_of_doubts(given)
        return site

    def settings(self) -> dict[str, Any]:
        """The settings by name. Those of the tariff, series and battery appear where set."""
        values = {name: getattr(self, name) for name in SETTINGS}
        unset = [name for name in _CHARGES if not values[name]]
        unset += [name for name in SETTINGS if values[name] is None and name not in _ALWAYS]
        return {name: value for name, value in values.items() if name not in unset}

    def warn_of_doubts(self, written: Mapping[str, Any]) -> None:
        """Log those of the settings, as the user wrote them, whose unit or sign seems wrong."""
        car_kw = max(kind["max_power_kw"][1] for kind in self.kinds_of_vehicle)
        for doubt in doubts(written, self.chargers * car_kw):
            self.warn(doubt)

    def warn(self, message: str) -> None:
        """Log a warning, once for this site and the copies made from it."""
        if message not in self.memo:
            self.memo[message] = None
            logging.getLogger("v2g_gym").warning("%s: %s", self.name, message)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        kind = "recorded" if self.recording else "described" if self.fleets else "generated"
        return f"Site({self.name!r}, {kind}, {self.chargers} chargers)"


def _check_names(given: Any, chargers: int) -> tuple[str, ...]:
    if not isinstance(given, list | tuple) or not all(type(name) in (str, int) for name in given):
        raise InputError(f'charger_names must be a list like ["A1", "A2"], not {shown(given)}')
    names = tuple(str(name).strip() for name in given)
    if len(names) != chargers or not all(names):
        raise InputError(
            f"charger_names has {sum(map(bool, names))} names for {chargers} chargers; "
            "give one for each, and none for a battery"
        )
    name, count = Counter(name.casefold() for name in names).most_common(1)[0]
    if count > 1:
        raise InputError(f"charger_names has {name!r} twice; give each charger its own name")
    return names


def with_twins(settings: Mapping[str, Any]) -> dict[str, Any]:
    """`settings`, and the other way to state any of them switched off."""
    off = {name: pair[name] for pair in _TWINS if pair.keys() & settings.keys() for name in pair}
    return {**off, **settings}
