"""From a list of the cars plugged in to sessions. The site's `[vehicles]` fill in the rest."""

import csv
import math
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from baselines.planning.clock import Clock, read_time
from v2g_gym import Session
from v2g_gym.errors import InputError, check_integer, check_keys, check_number, located, shown
from v2g_gym.files import read_json, read_text, read_toml
from v2g_gym.model.charger import SETTINGS as CHARGER
from v2g_gym.model.session import FIELDS
from v2g_gym.sites import Site
from v2g_gym.sites.vehicles import ASSUMPTIONS, usual_wear_per_kwh

_TIMES = ("arrival", "departure")
_KEYS = ("charger", *_TIMES, "soc", "need_kwh", "arrival_soc", *ASSUMPTIONS)


def read_cars(
    given: Any, site: Site, problem: str, clock: Clock, battery_soc: Any
) -> dict[Session, float]:
    """The energy that each car, and the site's battery, holds now."""
    held_kwh: dict[Session, float] = {}
    for where, row in _rows(given):
        with located(where):
            car, energy_kwh = _car(_fields(row), site, problem, clock)
            if any(car.charger == other.charger for other in held_kwh):
                raise InputError(f"charger {car.charger} has a car already; keep one")
        held_kwh[car] = energy_kwh
    if (battery_soc is None) != (site.battery is None):
        raise InputError("give battery_soc if the site has a battery, and only then")
    if site.battery:
        wear_per_kwh = _assumed(site, site.chargers, problem)["wear_per_kwh"]
        unit = site.battery.session(site.chargers, clock.slots, wear_per_kwh)
        energy_kwh = _number("battery_soc", battery_soc) * unit.capacity_kwh
        held_kwh[replace(unit, min_kwh=min(unit.min_kwh, energy_kwh))] = energy_kwh
    return held_kwh


def _rows(given: Any) -> list[tuple[str, Any]]:
    """Each car's fields, and where they stand."""
    origin = ""
    if isinstance(given, str | os.PathLike):
        origin, read = f"{given}, ", {".json": read_json, ".toml": read_toml}
        if (suffix := Path(given).suffix.lower()) not in read:
            lines = read_text(given).strip().split("\n")
            separator = max(",;\t", key=lines[0].count)
            table = csv.DictReader(lines, restkey="a column without heading", delimiter=separator)
            return [(f"{origin}line {table.line_num}", row) for row in table if any(row.values())]
        given = read[suffix](given)
    if isinstance(given, Mapping) and set(given) in ({"cars"}, {"car"}):
        (given,) = given.values()
    if hasattr(given, "columns"):
        given = given.astype(object).where(given.notna(), None).to_dict("records")
    if not (isinstance(given, list | tuple) and all(isinstance(row, Mapping) for row in given)):
        example = '[{"charger": 0, "soc": 0.4, "departure": "17:30"}]'
        raise InputError(f"{origin}cars must be a list like {example}, not {shown(given)}")
    return [(f"{origin}cars[{index}]", row) for index, row in enumerate(given)]


def _fields(row: Mapping[Any, Any]) -> dict[str, Any]:
    """Those that are filled in. A heading like "SoC (%)" is `soc` in percent."""
    fields = {
        "_".join(re.findall(r"[^\W_]+", str(heading).lower())): (
            f"{value}".rstrip("% ") + "%" if "%" in str(heading) else value
        )
        for heading, value in row.items()
        if value is not None and str(value).strip()
    }
    check_keys(fields, _KEYS, "the car", required=("charger", "departure"))
    return {key: value if key in _TIMES else _number(key, value) for key, value in fields.items()}


def _number(name: str, given: Any) -> float:
    if isinstance(given, str):
        with suppress(ValueError):
            given = float(given.replace(",", ".").rstrip("% ")) / (100 if "%" in given else 1)
    number = check_number(given, name, -1e9 if name == "min_power_kw" else 0)
    if name.endswith("soc") and number > 1:
        raise InputError(f"{name} is {number:g}; write it from 0 to 1, or like 45%")
    return number


def _assumed(site: Site, charger: int, problem: str) -> dict[str, Any]:
    """The middle of each range that the site assumes for the car at this charger."""
    fleets = [fleet for fleet in site.fleets for _ in range(fleet.cars)]
    kind = fleets[charger].all_vehicles(site.vehicles) if charger < len(fleets) else site.vehicles
    assumed = {name: (low + high) / 2 for name, (low, high) in kind.items()}
    return {"wear_per_kwh": usual_wear_per_kwh(problem), **assumed}


def _car(given: dict[str, Any], site: Site, problem: str, clock: Clock) -> tuple[Session, float]:
    charger = check_integer(given["charger"], "charger (counted from 0)", 0, site.chargers - 1)
    car = _assumed(site, charger, problem) | given
    if "min_power_kw" not in given:  # where only some cars discharge, this one may be unable to
        most_kw = given.get("max_power_kw", math.inf) if car["v2g_share"] == 1 else 0.0
        car["min_power_kw"] = max(car["min_power_kw"], -most_kw)
    came = read_time(car.get("arrival", "now"), "arrival", clock.now)
    leaves = read_time(car["departure"], "departure", clock.now, after=came)
    if came > clock.now or leaves < came:
        raise InputError("arrival lies after now or after departure; list only cars plugged in")
    arrival, stated = max(clock.slot_of(came), 0), clock.slot_of(leaves)

    capacity_kwh, energy_kwh, target_kwh = _battery_kwh(car, given)
    initial_kwh = car["arrival_soc"] * capacity_kwh if "arrival_soc" in car else energy_kwh
    fields: dict[str, Any] = {k: car[k] for k in FIELDS if k in car and k not in CHARGER} | {
        "arrival": arrival,
        "departure": max(stated, clock.slot + 1),
        "stated_departure": max(stated, arrival + 1),
        "capacity_kwh": capacity_kwh,
        "min_kwh": min(car["min_soc"] * capacity_kwh, initial_kwh, energy_kwh, target_kwh),
        "initial_kwh": initial_kwh,
        "target_kwh": target_kwh,
    }
    session = Session(**fields).with_charger(**{name: car[name] for name in CHARGER if name in car})
    return session, energy_kwh


def _battery_kwh(car: dict[str, Any], given: dict[str, Any]) -> tuple[float, float, float]:
    """The capacity, the energy now and the target."""
    named = given.keys() & {"soc", "need_kwh", "target_soc"}
    if len(named) == 3 or named <= {"target_soc"}:
        raise InputError("give soc or need_kwh, and at most two of these and target_soc")
    capacity_kwh, target_soc = car["capacity_kwh"], car["target_soc"]
    if "need_kwh" not in given:
        return capacity_kwh, car["soc"] * capacity_kwh, target_soc * capacity_kwh
    need_kwh = car["need_kwh"]
    usable = 1 - car["soc"] if "soc" in car else target_soc - car["min_soc"]
    if "capacity_kwh" not in given and usable > 0:  # a car is as large as its need shows
        capacity_kwh = max(capacity_kwh, need_kwh / usable)
    energy_kwh = max(0.0, target_soc * capacity_kwh - need_kwh)
    energy_kwh = car["soc"] * capacity_kwh if "soc" in car else energy_kwh
    if energy_kwh + need_kwh > capacity_kwh * (1 + 1e-9):
        raise InputError(f"need_kwh does not fit into {capacity_kwh:g} kWh; lower it or the soc")
    return capacity_kwh, energy_kwh, min(energy_kwh + need_kwh, capacity_kwh)
