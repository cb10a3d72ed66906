"""From a list of the cars plugged in to sessions. The site's `[vehicles]` fill in the rest."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeAlias

from baselines.planning.clock import Clock, read_time, shifted
from v2g_gym import Session
from v2g_gym.errors import (
    InputError,
    check_integer,
    check_keys,
    check_number,
    located,
    shown,
    suggest,
)
from v2g_gym.files import PathLike, read_json, read_toml
from v2g_gym.model.charger import SETTINGS as CHARGER
from v2g_gym.model.scenario import week_hour
from v2g_gym.model.session import FIELDS
from v2g_gym.sites import Site
from v2g_gym.sites.site import HIDDEN
from v2g_gym.sites.traffic import Traffic
from v2g_gym.sites.vehicles import ASSUMPTIONS, usual_wear_per_kwh

if TYPE_CHECKING:
    import pandas as pd

# A list of cars, a table of them, a file, or {"file": ...} with settings of the readers.
CarsLike: TypeAlias = "Sequence[Mapping[str, Any]] | pd.DataFrame | PathLike | Mapping[str, Any]"
LATE_HOURS = 3  # a departure without a date that passed so recently is late, not tomorrow's
_ADVICE = re.compile(r"\w = |\b[Ss]et \w")
_TIMES = ("arrival", "departure")
_STATE = (*_TIMES, "soc", "need_kwh")
_KEYS = ("charger", *_STATE, "arrival_soc", *ASSUMPTIONS)


@dataclass(frozen=True)
class Car:
    """A car that is plugged in now."""

    session: Session  # all but its slots, which depend on the plan's clock
    energy_kwh: float
    arrival: datetime
    departure: datetime
    stated_departure: datetime  # what the policy is shown
    given: frozenset[str]  # the fields that the user gave

    @property
    def assumed(self) -> list[str]:
        """Which of its capacity and target come from the site's `[vehicles]`."""
        known = self.given | ({"target_soc"} if {"soc", "need_kwh"} <= self.given else set())
        return [name for name in ("capacity_kwh", "target_soc") if name not in known]

    def is_due(self, clock: Clock) -> bool:
        return clock.slot_of(self.departure) <= clock.slot

    def with_hidden_departure(self, traffic: Traffic, clock: Clock, rolling: bool) -> Self:
        """The policy is shown the typical departure of a car that came then."""
        slot = clock.slot_of(self.arrival) if rolling else max(clock.slot_of(self.arrival), 0)
        came = week_hour(clock.time_of(slot)), self.session.charger, slot == 0 and not rolling
        typical = clock.time_of(slot + int(traffic.typical_stay_slots(*came)))
        departure = self.departure if "departure" in self.given else typical
        return replace(self, departure=departure, stated_departure=typical)

    def on(self, clock: Clock, steady_so_far: bool) -> Session:
        """Its session in the clock's slots.

        Of a stay past the last slot, a share of the need on arrival is due. With `steady_so_far`,
        a car without `arrival_soc` is taken to have charged at a steady rate. Otherwise that share
        of its remaining need would fall due again in every call.
        """
        car, arrival = self.session, min(max(clock.slot_of(self.arrival), 0), clock.slot)
        departure = max(clock.slot_of(self.departure), clock.slot + 1)
        stated = max(clock.slot_of(self.stated_departure), arrival + 1)
        if steady_so_far and stated > clock.slots and "arrival_soc" not in self.given:
            need_kwh = max(0.0, car.target_kwh - self.energy_kwh)
            charged_kwh = need_kwh * (clock.slot - arrival) / (stated - clock.slot)
            car = replace(car, initial_kwh=max(car.min_kwh, self.energy_kwh - charged_kwh))
        return replace(car, arrival=arrival, departure=departure, stated_departure=stated)


def read_cars(
    given: CarsLike, site: Site, problem: str, now: datetime, notes: list[str]
) -> list[Car]:
    """`notes` gains what was left out or corrected."""
    cars: dict[int, Car] = {}
    free, needed = [], "arrival" if site.stated_departure == HIDDEN else "departure"
    for where, row in _rows(given, now, notes):
        fields = {key: value for key, value in row.items() if _is_filled(value)}
        if fields.keys().isdisjoint(_STATE):
            free += [str(fields["charger"])] if "charger" in fields else []
            continue
        with located(where):
            check_keys(fields, _KEYS, "the car", required=("charger", needed))
            charger = _charger_number(name := fields.pop("charger"), site)
            if charger in cars:
                raise InputError(f"charger {name} has a car already; keep one")
            fields |= {key: _number(key, fields[key]) for key in fields.keys() - _TIMES}
            if fields.get("need_kwh", 0) < 0:
                notes.append(f"Charger {name} has a negative need_kwh, which counts as 0.")
                fields["need_kwh"] = 0.0
            cars[charger] = _car(charger, fields, site, problem, now)
    if free:
        notes.append(f"No car is described at these chargers, so they are free: {', '.join(free)}.")
    return list(cars.values())


def battery_of(
    site: Site, problem: str, slots: int, soc: float | str | None
) -> dict[Session, float]:
    """The site's battery, if it has one, and the energy that it holds now."""
    if (soc is None) != (site.battery is None):
        raise InputError(
            "the site has a battery; give its state of charge, as in battery_soc=0.5"
            if site.battery
            else "the site has no battery; leave out battery_soc"
        )
    if site.battery is None:
        return {}
    wear_per_kwh = _assumed(site, site.chargers, problem)["wear_per_kwh"]
    unit = site.battery.session(site.chargers, slots, wear_per_kwh)
    energy_kwh = _number("battery_soc", soc) * unit.capacity_kwh
    return {replace(unit, min_kwh=min(unit.min_kwh, energy_kwh)): energy_kwh}


@contextmanager
def advising_settings(argument: str) -> Iterator[None]:
    """If a reader in the block advises a setting, say how to pass one with this argument."""
    try:
        yield
    except InputError as error:
        how = f'\nGive a setting of this file as {argument}={{"file": ..., "KEY": VALUE}}.'
        raise InputError(f"{error}{how * bool(_ADVICE.search(str(error)))}") from None


def _rows(given: Any, now: datetime, notes: list[str]) -> list[tuple[str, dict[str, Any]]]:
    """Where each car is written, and its fields."""
    settings: dict[str, Any] = {}
    if isinstance(given, Mapping) and "file" in given:
        settings = dict(given)
        given = settings.pop("file")
    is_path = isinstance(given, str | os.PathLike)
    origin = f"{given}, " if is_path else ""
    if is_path and Path(given).suffix.lower() == ".toml":
        check_keys(settings, [], f"{given} takes no settings")
        given = read_toml(given)
    elif is_path and (few := _few_in_json(given)) is not None:
        given = few
    elif is_path or hasattr(given, "columns"):
        from v2g_gym.data.cars import read_car_rows  # it loads pandas

        with advising_settings("cars"):
            rows, remarks = read_car_rows(given, _KEYS, now, settings)
        notes += remarks
        return rows
    if isinstance(given, Mapping) and set(given) in ({"cars"}, {"car"}):
        (given,) = given.values()
    if not (isinstance(given, list | tuple) and all(isinstance(row, Mapping) for row in given)):
        example = '[{"charger": 0, "soc": 0.4, "departure": "17:30"}]'
        raise InputError(f"{origin}cars must be a list like {example}, not {shown(given)}")
    rows = [(f"{origin}cars[{index}]", _by_field(row)) for index, row in enumerate(given)]
    for where, fields in rows:
        check_keys(fields, _KEYS, where)
    return rows


def _few_in_json(path: PathLike) -> list[Any] | None:
    """The cars of a JSON file with an empty list or a lone car. The readers see no table there."""
    with suppress(InputError):
        content = read_json(path)
        if content in ([], {"cars": []}, {"car": []}):
            return []
        if isinstance(content, dict) and "charger" in content:
            return [content]
    return None


def _is_filled(value: Any) -> bool:
    return value is not None and str(value).strip() != ""


def _by_field(row: Mapping[Any, Any]) -> dict[str, Any]:
    """Those that are filled in. A key like "SoC (%)" is `soc` in percent."""
    return {
        "_".join(re.findall(r"[^\W_]+", str(key).lower())): (
            f"{value}".rstrip("% ") + "%" if "%" in str(key) else value
        )
        for key, value in row.items()
        if _is_filled(value)
    }


def _number(name: str, given: Any) -> float:
    if isinstance(given, str):
        with suppress(ValueError):
            given = float(given.replace(",", ".").rstrip("% ")) / (100 if "%" in given else 1)
    number = check_number(given, name, -1e9 if name in ("min_power_kw", "need_kwh") else 0)
    if name.endswith("soc") and number > 1 + 1e-9:
        raise InputError(f"{name} is {number:g}; write it from 0 to 1, or like 45%")
    return min(number, 1.0) if name.endswith("soc") else number


def _charger_number(given: Any, site: Site) -> int:
    """From its name, or from its number where that cannot be taken for a name."""
    text, names = re.sub(r"^(\d+)[.,]0$", r"\1", str(given).strip()), site.charger_names or ()
    if text.casefold() in (folded := [name.casefold() for name in names]):
        return folded.index(text.casefold())
    if names and (not text.isdecimal() or any(map(str.isdecimal, names))):
        raise InputError(f"the site has no charger {text!r}; {suggest(text, names)}")
    try:
        number = int(text) if text.isdecimal() and len(text) < 20 else given
        return check_integer(number, "charger (counted from 0)", 0, site.chargers - 1)
    except InputError as error:
        if names:
            raise
        raise InputError(
            f"{error}; to use your own names or numbers, list all {site.chargers} in the site "
            f'file, as in charger_names = ["{text}", ...]'
        ) from None


def _assumed(site: Site, charger: int, problem: str) -> dict[str, Any]:
    """The middle of each range that the site assumes for the car at this charger."""
    fleets = [fleet for fleet in site.fleets for _ in range(fleet.cars)]
    kind = fleets[charger].all_vehicles(site.vehicles) if charger < len(fleets) else site.vehicles
    assumed = {name: (low + high) / 2 for name, (low, high) in kind.items()}
    return {"wear_per_kwh": usual_wear_per_kwh(problem), **assumed}


def _car(charger: int, given: dict[str, Any], site: Site, problem: str, now: datetime) -> Car:
    car = _assumed(site, charger, problem) | given
    if "min_power_kw" not in given:  # where only some cars can discharge, this one may not
        most_kw = given.get("max_power_kw", math.inf) if car["v2g_share"] == 1 else 0.0
        car["min_power_kw"] = max(car["min_power_kw"], -most_kw)
    capacity_kwh, energy_kwh, target_kwh = _battery_kwh(car, given)
    initial_kwh = car["arrival_soc"] * capacity_kwh if "arrival_soc" in car else energy_kwh
    fields: dict[str, Any] = {k: car[k] for k in FIELDS if k in car and k not in CHARGER} | {
        "charger": charger,
        "arrival": 0,
        "departure": 1,
        "capacity_kwh": capacity_kwh,
        "min_kwh": min(car["min_soc"] * capacity_kwh, initial_kwh, energy_kwh, target_kwh),
        "initial_kwh": initial_kwh,
        "target_kwh": target_kwh,
    }
    session = Session(**fields).with_charger(**{name: car[name] for name in CHARGER if name in car})
    arrival, departure = _stay(given, now)
    return Car(session, energy_kwh, arrival, departure, departure, frozenset(given))


def _stay(given: dict[str, Any], now: datetime) -> tuple[datetime, datetime]:
    """The arrival and the departure, which may have passed."""
    if "arrival" not in given:
        return now, read_time(given["departure"], "departure", now, shifted(now, -60 * LATE_HOURS))
    # A charger's clock may be ahead, or the list a little newer than `now`.
    soon = shifted(now, 15)
    arrival = read_time(given["arrival"], "arrival", now)
    departure = read_time(given.get("departure", soon), "departure", now, after=arrival)
    if arrival.timestamp() > min(soon.timestamp(), departure.timestamp()):
        raise InputError("arrival lies after now or after departure; list only cars plugged in")
    return arrival, departure


def _battery_kwh(car: dict[str, Any], given: dict[str, Any]) -> tuple[float, float, float]:
    """The capacity, the energy now and the target."""
    named = given.keys() & {"soc", "need_kwh", "target_soc"}
    if named <= {"target_soc"}:
        raise InputError("the car's state of charge is missing; give soc or need_kwh")
    if len(named) == 3:
        raise InputError("give at most two of soc, need_kwh and target_soc; they imply the third")
    capacity_kwh, target_soc = car["capacity_kwh"], car["target_soc"]
    if "need_kwh" not in given:
        return capacity_kwh, car["soc"] * capacity_kwh, target_soc * capacity_kwh
    need_kwh = car["need_kwh"]
    usable = 1 - car["soc"] if "soc" in car else target_soc - car["min_soc"]
    if "capacity_kwh" not in given and usable > 0:  # the battery must have room for the need
        capacity_kwh = max(capacity_kwh, need_kwh / usable)
    energy_kwh = max(0.0, target_soc * capacity_kwh - need_kwh)
    energy_kwh = car["soc"] * capacity_kwh if "soc" in car else energy_kwh
    if energy_kwh + need_kwh > capacity_kwh * (1 + 1e-9):
        raise InputError(f"need_kwh does not fit into {capacity_kwh:g} kWh; lower it or the soc")
    return capacity_kwh, energy_kwh, min(energy_kwh + need_kwh, capacity_kwh)
