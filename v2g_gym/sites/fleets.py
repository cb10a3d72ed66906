"""Cars that are described by their habits, for a site without data."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from v2g_gym.errors import InputError, check_integer, check_keys, check_number, located
from v2g_gym.limits import MAX_CHARGERS
from v2g_gym.sites.profiles import check_clock, clock_hours
from v2g_gym.sites.vehicles import ASSUMPTIONS, Range, check_range, check_vehicles

DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_NAMES = {
    **{name[:length]: {day} for day, name in enumerate(DAYS) for length in (3, None)},
    **{"weekdays": {0, 1, 2, 3, 4}, "weekend": {5, 6}, "weekends": {5, 6}, "all": set(range(7))},
}
_REQUIRED = ("cars", "arrival", "departure", "energy_kwh")


@dataclass(frozen=True)
class Fleet:
    """Cars with a charger each, which come once on each of `days`."""

    cars: int
    arrival_hour: float
    arrival_sd_hours: float
    stay_hours: float  # from the mean arrival to the mean departure
    departure_sd_hours: float
    energy_kwh: Range  # drawn evenly, and then spread by the next
    energy_sd_kwh: float
    days: tuple[bool, ...]  # from Monday
    vehicles: Mapping[str, Any]  # where they differ from the site's

    @classmethod
    def read(cls, table: Any, where: str) -> Self:
        """From a `[[fleet]]` table."""
        check_keys(table, (*_REQUIRED, "days", "vehicles", "name"), where, required=_REQUIRED)
        with located(where):
            arrival_hour, arrival_sd_hours = _check_time(table["arrival"], "arrival")
            departure_hour, departure_sd_hours = _check_time(table["departure"], "departure")
            check_keys(table.get("vehicles", {}), ASSUMPTIONS, "vehicles")
            return cls(
                check_integer(table["cars"], "cars", 1, MAX_CHARGERS),
                arrival_hour,
                arrival_sd_hours,
                (departure_hour - arrival_hour) % 24 or 24.0,
                departure_sd_hours,
                *_check_energy(table["energy_kwh"]),
                days=_check_days(table.get("days", "all")),
                vehicles=dict(table.get("vehicles", {})),
            )

    def all_vehicles(self, of_site: Mapping[str, Range]) -> dict[str, Range]:
        """The site's assumptions with this fleet's own in their place."""
        merged = {**of_site, **self.vehicles}
        symmetric = of_site["min_power_kw"] == (-of_site["max_power_kw"][0],) * 2
        if symmetric and "min_power_kw" not in self.vehicles:
            del merged["min_power_kw"]  # it follows the fleet's max_power_kw
        return check_vehicles(merged)

    def days_in_reach(self, start_hour: float, hours: float, spread: float) -> range:
        """The days, counted from an episode's first, whose stays can touch the episode."""
        earliest = self.arrival_hour - spread * self.arrival_sd_hours
        latest = self.arrival_hour + self.stay_hours + spread * self.departure_sd_hours
        first = math.floor((start_hour - latest) / 24) + 1
        return range(first, math.ceil((start_hour + hours - earliest) / 24))


def check_fleets(tables: Any) -> tuple[Fleet, ...]:
    tables = [tables] if isinstance(tables, Mapping) else tables
    if not isinstance(tables, list | tuple):
        raise InputError(f"fleet must be one or more [[fleet]] tables, not {tables!r}")
    return tuple(
        table if isinstance(table, Fleet) else Fleet.read(table, f"[[fleet]] {number}")
        for number, table in enumerate(tables, 1)
    )


def fleet_ends(fleets: Sequence[Fleet], factor: float = 1) -> np.ndarray:
    """Where each fleet's chargers end with `factor` times the cars, so that the total is right."""
    ends = np.floor(np.cumsum([fleet.cars for fleet in fleets]) * factor + 0.5).astype(int)
    ends[-1:] = ends[-1:].clip(min=1)
    return ends


def resized_fleets(fleets: Sequence[Fleet], factor: float) -> tuple[Fleet, ...]:
    """With `factor` times the cars. Empty ones are left out."""
    counts = np.diff(fleet_ends(fleets, factor), prepend=0).tolist()
    pairs = zip(fleets, counts, strict=True)
    return tuple(dataclasses.replace(fleet, cars=cars) for fleet, cars in pairs if cars)


def _check_time(given: Any, name: str) -> tuple[float, float]:
    """The mean hour of the day and its standard deviation."""
    table = given if isinstance(given, Mapping) else {"mean": given}
    check_keys(table, ("mean", "sd_hours"), name, required=["mean"])
    sd_hours = check_number(table.get("sd_hours", 0), f"{name}: sd_hours", 0, 12)
    return clock_hours(check_clock(table["mean"], name)), sd_hours


def _check_energy(given: Any) -> tuple[Range, float]:
    if not isinstance(given, Mapping):
        return check_range(given, "energy_kwh", 0, 1e6), 0.0
    check_keys(given, ("mean", "sd_kwh"), "energy_kwh", required=["mean"])
    mean_kwh = check_number(given["mean"], "energy_kwh: mean", 0, 1e6)
    return (mean_kwh, mean_kwh), check_number(given.get("sd_kwh", 0), "energy_kwh: sd_kwh", 0, 1e6)


def _check_days(given: Any) -> tuple[bool, ...]:
    names = given if isinstance(given, list | tuple) else [given]
    days = [_DAY_NAMES.get(str(name).strip().lower()) for name in names]
    if not days or None in days:
        raise InputError(
            f'days must be "weekdays", "weekend" or a list like ["mon", "thu"], not {given!r}'
        )
    return tuple(any(day in group for group in days if group) for day in range(7))
