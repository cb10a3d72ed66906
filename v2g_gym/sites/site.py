"""A site: its settings, its series, and cars that are fitted, described or recorded."""

import dataclasses
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from v2g_gym.errors import InputError, check_integer, check_keys, check_number
from v2g_gym.limits import MAX_CHARGERS, MAX_MAGNITUDE
from v2g_gym.model.charger import SETTINGS as CHARGER
from v2g_gym.model.charger import VOLTAGE_V
from v2g_gym.model.costs import Cost
from v2g_gym.model.feeder import Feeder
from v2g_gym.model.grid import GridLimit, check_grid, phase_limits, read_grid
from v2g_gym.model.scenario import TARIFF
from v2g_gym.model.series import check_limit_pair
from v2g_gym.model.shipped_costs import check_costs, check_kept
from v2g_gym.sites.battery import Battery, check_battery
from v2g_gym.sites.fleets import Fleet, check_fleets, resized_fleets
from v2g_gym.sites.profiles import Profile, check_clock, clock_hours
from v2g_gym.sites.series import SERIES, Series, check_site_series, check_timezone, grown, on_slots
from v2g_gym.sites.source import content_digest
from v2g_gym.sites.vehicles import BATTERY, Range, check_vehicles

if TYPE_CHECKING:
    from v2g_gym.sites.figures import Figures
    from v2g_gym.sites.recording import Recording

# Every file of fitted parameters lists these; it lists the other settings where they are set.
_ALWAYS = (
    *("chargers", "day_starts", "min_power_kw", "max_power_kw", "vehicles", "feeders"),
    *("export_price", "export_share", "pv_kwp", "forecast_error", "stated_departure"),
)
_GRID = ("grid", "max_phase_current_a", "charger_phases")
SETTINGS = tuple(dict.fromkeys((*_ALWAYS, *TARIFF, *SERIES, "battery", *_GRID, "costs")))
# Keywords that replace an assumption about the vehicles.
OF_EACH_CAR = (*BATTERY, "wear_per_kwh", *CHARGER)
_GROWING = (
    *("min_power_kw", "max_power_kw", "max_import_kw", "previous_peak_kw"),
    *("base_load", "pv", "pv_kwp", "max_export_kw", "max_phase_current_a"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Site:
    """A place that yields episodes. Get one from `load_site`, and pass it on as `site=`.

    A site is immutable. Its settings are those of a site file, and a series is a number, a daily
    profile, measured values or None.

    Attributes:
        name, chargers: what messages call it, and the number of chargers for cars.
        day_starts, timezone: when an episode begins, as "HH:MM", and on which clock.
        min_power_kw, max_power_kw: series of limits on the chargers' sum.
        max_import_kw: a series of caps on the base load plus the chargers.
        vehicles: what is assumed about the cars, each as a range (low, high).
        feeders: tables of limits on groups of chargers.
        prices, export_price: series, per kWh.
        export_share: the share of the price that an exported kWh earns.
        base_load, pv: series, in kW.
        pv_kwp: the rated power of modelled solar panels.
        demand_charge, previous_peak_kw: the bill's price per kW of an episode's peak, and the
            peak that is paid already.
        carbon_price, carbon_kg_per_kwh: the bill's price per kg, and a series of intensities.
        battery: the site's own battery, if it has one.
        forecast_error: the relative error of price and base load, 24 hours ahead.
        stated_departure: True for the site's unreliable drivers, or their error in hours.
        figures: fitted parameters, which draw the cars and series that are not given otherwise.
        recording: the recorded sessions, if the cars come from a file.
        fleets: the described cars, if they come from `[[fleet]]` tables.
        files: every file that was read to make the site.
        chosen: the names of the settings that the user gave.
        memo: the cuts and warnings made so far, shared with copies.
        max_export_kw: a series of caps on what the site feeds in.
        grid: linear limits on the chargers' powers.
        max_phase_current_a, charger_phases: the chargers' limit on each phase, and the phase that
            each hangs on.
        costs: terms that are added to J.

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
    stated_departure: bool | float = False
    figures: "Figures | None" = None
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
    grid: Sequence[GridLimit] | None = None
    max_phase_current_a: float | None = None
    charger_phases: Sequence[int] | None = None
    costs: Sequence[Cost] | None = None

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        put("chargers", check_integer(self.chargers, "chargers", 1, MAX_CHARGERS))
        put("day_starts", check_clock(self.day_starts, "day_starts"))
        put("vehicles", check_vehicles(self.vehicles))
        put("export_share", check_number(self.export_share, "export_share", 0, 1))
        put("forecast_error", check_number(self.forecast_error, "forecast_error", 0, 10))
        for name in ("pv_kwp", *TARIFF):
            put(name, check_number(getattr(self, name), name, 0, MAX_MAGNITUDE))
        if not isinstance(self.stated_departure, bool):
            put("stated_departure", check_number(self.stated_departure, "stated_departure", 0, 1e3))
        if not isinstance(self.feeders, list | tuple):
            raise InputError(f"feeders must be a list of tables, not {self.feeders!r}")
        if isinstance(self.grid, str | os.PathLike):
            put("files", (*self.files, Path(self.grid).resolve()))
        put("grid", None if self.grid is None else read_grid(self.grid) or None)
        put("costs", None if self.costs is None else check_costs(self.costs) or None)
        if (most_a := self.max_phase_current_a) is not None:
            put(
                "max_phase_current_a", check_number(most_a, "max_phase_current_a", 0, MAX_MAGNITUDE)
            )
        put("battery", check_battery(self.battery))
        put("fleets", check_fleets(self.fleets))
        self._check_fleets()
        if self.timezone is not None:
            check_timezone(self.timezone)
        for name in SERIES:
            put(name, series := check_site_series(getattr(self, name), name, self.timezone))
            put("files", tuple(dict.fromkeys((*self.files, *getattr(series, "files", ())))))
        if isinstance(self.min_power_kw, float) and isinstance(self.max_power_kw, float):
            check_limit_pair(self.min_power_kw, self.max_power_kw, 1)

    def _check_fleets(self) -> None:
        for number, fleet in enumerate(self.fleets, 1):
            try:
                fleet.all_vehicles(self.vehicles)
            except InputError as error:
                raise InputError(f"[[fleet]] {number}: {error}") from None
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
        """The series that the site has, by name."""
        return {name: getattr(self, name) for name in SERIES if getattr(self, name) is not None}

    @property
    def kinds_of_vehicle(self) -> list[Mapping[str, Range]]:
        """The assumptions about each fleet, or the site's if it has none."""
        return [fleet.all_vehicles(self.vehicles) for fleet in self.fleets] or [self.vehicles]

    @property
    def digest(self) -> str:
        """A hash of the settings and data. Names, paths and comments do not change it."""
        cars = {"figures": self.figures, "recording": self.recording, "fleets": self.fleets}
        return content_digest([self.settings(), self.timezone, cars])

    def grid_limits(self, slots: int) -> tuple[GridLimit, ...]:
        """`grid` and the limits on the phases, for the chargers and the battery."""
        units = self.chargers + bool(self.battery)
        voltage_v = min(kind.get("voltage_v", [VOLTAGE_V])[0] for kind in self.kinds_of_vehicle)
        phases = phase_limits(self.max_phase_current_a, self.charger_phases, units, voltage_v)
        return check_grid((*(self.grid or ()), *phases), units, slots)

    def resized(self, chargers: int) -> Self:
        """A copy with another number of chargers.

        Fitted or described cars, the limits, load, PV and battery grow in proportion. A series
        from a file stays as measured, and so does all of a site with recorded sessions.
        """
        new, old = check_integer(chargers, "chargers", 1, MAX_CHARGERS), self.chargers
        changes: dict[str, Any] = {}
        if not self.recording:
            changes = {name: grown(getattr(self, name), new, old) for name in _GROWING}
            changes["fleets"] = resized_fleets(self.fleets, new / old)
            changes["battery"] = self.battery and self.battery.scaled(new / old)
        return dataclasses.replace(self, chargers=new, **changes)

    def with_physics(self, **physics: Any) -> Self:
        """A copy with some settings replaced, named as in `gym.make`."""
        chosen = self.chosen | set(physics)
        check_kept(self.costs or (), check_costs(physics.get("costs") or ()), "site")
        of_all = {name: physics.pop(name) for name in OF_EACH_CAR if name in physics}
        vehicles = check_vehicles({**self.vehicles, **of_all})
        fleets = [dataclasses.replace(f, vehicles={**f.vehicles, **of_all}) for f in self.fleets]
        return dataclasses.replace(self, vehicles=vehicles, fleets=fleets, chosen=chosen, **physics)

    def settings(self) -> dict[str, Any]:
        """The settings by name. Those of the tariff, series and battery appear where set."""
        values = {name: getattr(self, name) for name in SETTINGS}
        unset = [name for name in TARIFF if not values[name]]
        unset += [name for name in SETTINGS if values[name] is None and name not in _ALWAYS]
        return {name: value for name, value in values.items() if name not in unset}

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


def expand_feeders(
    tables: Sequence[Any], chargers: int, week_hours: np.ndarray, slot_hours: float
) -> list[Any]:
    """Feeders as a `Scenario` takes them, for slots that start at `week_hours`.

    A table with `every = n` stands for each run of n chargers.
    """
    if not isinstance(tables, list | tuple):
        raise InputError(f"feeders must be a list of tables, not {tables!r}")
    feeders: list[Any] = []
    for index, table in enumerate(tables):
        if isinstance(table, Feeder):
            feeders.append(table)
            continue
        where = f"feeders[{index}]"
        check_keys(table, ("chargers", "every", "min_power_kw", "max_power_kw"), where)
        table = dict(table)
        for name in ("min_power_kw", "max_power_kw"):
            if isinstance(table.get(name), Mapping):
                table[name] = _feeder_limit(table[name], where, name, week_hours, slot_hours)
        if "every" not in table:
            feeders.append(table)
            continue
        if "chargers" in table:
            raise InputError(f"{where} has both chargers and every; keep one")
        size = check_integer(table.pop("every"), f"{where}: every", 1)
        for first in range(0, chargers, size):
            feeders.append({"chargers": range(first, min(first + size, chargers)), **table})
    return feeders


def _feeder_limit(
    table: Mapping[str, Any], where: str, name: str, week_hours: np.ndarray, slot_hours: float
) -> Any:
    if "file" in table or "weekend" in table:
        raise InputError(
            f"{where}: a feeder's {name} is the same in every episode; give value or daily alone"
        )
    limit = check_site_series(table, name, None)
    return on_slots(limit, name, week_hours, slot_hours) if isinstance(limit, Profile) else limit
