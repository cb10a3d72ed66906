"""Which column of a list of the cars plugged in holds what."""

import re
from collections.abc import Sequence
from typing import Any

from v2g_gym.data.cell_text import squash, text_of
from v2g_gym.data.columns.session_columns import DEVICE, PATTERNS, SOC, name_keys
from v2g_gym.data.columns.units import load_unit
from v2g_gym.data.options import Options, as_list, listed
from v2g_gym.data.table import Table
from v2g_gym.data.times.stamps import describe
from v2g_gym.errors import check_keys

TIMES = ("arrival", "departure")
_TARGET = "(target|desired|requested|ziel)"
_LEAVES = "(leaves|leaving|due|deadline|readyby)(at|time)?"
# The names of a field besides its own. An earlier pattern wins over a later one.
_NAMES: dict[str, list[Any]] = {
    "charger": [*PATTERNS["charger"], DEVICE, *PATTERNS["connector"]],
    "departure": [*PATTERNS["stated_departure"], *PATTERNS["departure"], _LEAVES],
    "arrival": PATTERNS["arrival"],
    "soc": [f"(current|present)?{SOC}(now)?"],
    "arrival_soc": PATTERNS["initial_soc"],
    "target_soc": [f"{_TARGET}({SOC})?|{SOC}{_TARGET}", *PATTERNS["final_soc"]],
    "need_kwh": ["(energy)?(need(ed)?|required)(energy)?"],
    "capacity_kwh": [r"(battery|usable)?capacity|batterysize|\w*kapazitat"],
    "max_power_kw": PATTERNS["max_power"],
}


def is_header(options: Options, cells: Sequence[Any]) -> bool:
    """Whether a row names at least two fields of a car."""
    names = [text_of(cell)[:200] for cell in cells[:200]]
    given = {squash(str(n)) for own in (options.columns or {}).values() for n in as_list(own)}
    named = {name for field in _NAMES for name in _best_names(field, names)}
    return len(named | {name for name in names if name and squash(name) in given}) > 1


def find_car_columns(table: Table, fields: Sequence[str]) -> dict[str, list[str]]:
    """The column of each of `fields` that the table has. A time may have a date and a clock."""
    given = table.options.columns or {}
    check_keys(given, fields, "columns")
    found = {
        field: [table.find(name, f"columns.{field}") for name in as_list(names or None)]
        for field, names in given.items()
    }
    for field in (field for field in fields if field not in given):
        taken = {name for names in found.values() for name in names}
        found[field] = _best_names(field, [name for name in table.columns if name not in taken])
    for field, names in found.items():
        if field in TIMES and len(names) == 2:
            names.sort(key=lambda name: describe(table, name) != "day")
            kinds = [describe(table, name) for name in names]
            if kinds == ["day", "clock"] or not any(map(table.sample, names)):
                continue
        if len(names) > 1 and not (field == "charger" and field in given):
            raise table.error(
                f"several columns could be the {field}: {listed(names)}; choose one, as in "
                f"{table.advise('columns', {field: names[0]})}"
            )
    _check_complete(table, found)
    return {field: names for field, names in found.items() if names}


def _best_names(field: str, names: list[str]) -> list[str]:
    names = [name for name in names if _unit_fits(field, name)]
    for pattern in _NAMES.get(field) or [squash(field)]:
        either = re.compile(f"{getattr(pattern, 'pattern', pattern)}|{squash(field)}")
        keys = {name: name_keys(name, False) | name_keys(name, True) for name in names}
        if found := [name for name in names if any(map(either.fullmatch, keys[name]))]:
            own = [name for name in found if squash(name) == squash(field)]
            return found if field in TIMES else own or found
    return []


def _unit_fits(field: str, name: str) -> bool:
    """A need in km is no energy, and a target in kWh is no state of charge."""
    if field.endswith(("_kwh", "_kw")) and not field.endswith("per_kwh"):
        return bool(load_unit(name)) or not re.search(r"[(\[%]", name)
    return not (field.endswith("soc") and load_unit(name))


def _check_complete(table: Table, found: dict[str, list[str]]) -> None:
    if all(re.fullmatch(r"column \d+", name) for name in table.columns) and not found["charger"]:
        raise table.error(
            'has no line of column names; begin with one like "charger,soc,departure"'
        )
    needed = {"charger": found["charger"], "soc": found["soc"] or found["need_kwh"]}
    if missing := [field for field, names in needed.items() if not names]:
        raise table.error(
            f"no column was recognised as the {' or the '.join(missing)}; the columns are "
            f"{listed(table.columns)}. Name them with "
            f"{table.advise('columns', dict.fromkeys(missing, '...'))}"
            + " (or need_kwh in place of soc)"
            * ("soc" in missing)
        )
