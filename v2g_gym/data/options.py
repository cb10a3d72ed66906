"""The readers' settings, checked once, and how messages write them."""

import datetime as dt
import json
import re
import zoneinfo
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from v2g_gym.errors import InputError, check_choice, check_integer, suggest_zone

DATE_ORDERS = ("dmy", "mdy", "ymd")
_CHOICES = {"date_order": DATE_ORDERS, "stamps": ("start", "end"), "skipped_hour": ("drop",)}
_CHOICES |= {"duplicates": ("first", "last"), "blanks": ("zero",)}
HeaderTest = Callable[[Sequence[Any]], bool]
YEARS = (1980, 2100)  # dates outside are placeholders, such as 1970-01-01 or 9999-12-31


@dataclass(frozen=True)
class Options:
    timezone: Any = None
    where: Mapping[str, Any] | None = None
    unit: Any = None  # text for a series, and a table by field for sessions
    date_order: str | None = None
    swap_day_month: bool | None = None
    century: int | None = None
    decimal: str | None = None
    sheet: Any = None
    encoding: str | None = None
    columns: Mapping[str, Any] | None = None  # for sessions; the rest is for series
    column: Any = None  # one name, or for a load a list of names to add up
    time_column: Any = None
    stamps: str | None = None
    resolution: str | None = None
    duplicates: str | None = None
    skipped_hour: str | None = None
    cumulative: bool | None = None
    blanks: str | None = None
    year: Any = None
    # Not a setting: a reader that knows its header by the names can read a table without rows.
    is_header: HeaderTest | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_showable(value, name)
        if self.timezone is not None:
            find_zone(self.timezone)
        check_type(self.where, Mapping, "where", 'a table like { area = "DK2" }')
        check_type(self.columns, Mapping, "columns", 'a table like { energy = "kWh delivered" }')
        check_type(self.cumulative, bool, "cumulative", "true or false")
        check_type(self.swap_day_month, bool, "swap_day_month", "true or false")
        for name in as_list(self.sheet):
            check_type(name, str, "sheet", "a name in quotes, or a list of them")
        for year in as_list(self.year):
            check_integer(year, "year", YEARS[0], YEARS[1] - 1)
        for name, choices in _CHOICES.items():
            if getattr(self, name) is not None:
                check_choice(getattr(self, name), choices, name)
        if self.blanks and self.cumulative:
            raise InputError("a running total does not fall to 0; remove blanks or cumulative")
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", not {self.decimal!r}')
        if self.century is not None and check_integer(self.century, "century") not in (1900, 2000):
            raise InputError(f"century must be 1900 or 2000, not {self.century}")
        try:
            "a".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError, ValueError):
            raise InputError(f'unknown encoding {self.encoding!r}; use one like "cp1250"') from None


def as_list(value: Any) -> list[Any]:
    """A setting that may hold nothing, one value or several."""
    if isinstance(value, list | tuple | set | range):
        return list(value)
    return [] if value is None else [value]


def check_showable(value: Any, name: str, depth: int = 0) -> None:
    """Refuse what even a message could not quote."""
    if depth > 9 or (isinstance(value, int) and abs(value) > 1e100):
        raise InputError(f"{name} is nested too deeply or has too many digits; correct it")
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            check_showable(item, name, depth + 1)


def check_type(value: Any, kind: Any, name: str, expected: str) -> None:
    if value is not None and not isinstance(value, kind):
        raise InputError(f"{name} must be {expected}, not {value!r}")


def find_zone(name: Any) -> dt.tzinfo:
    """A zone of the tz database, or a fixed offset like "UTC+1". Never the host's own."""
    if isinstance(name, dt.tzinfo):
        return name
    check_type(name, str, "timezone", 'a name like "Europe/Oslo"')
    fixed = re.fullmatch(r"(?:UTC|GMT)? ?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?", name, re.I)
    if fixed:
        offset = dt.timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return dt.timezone(offset if fixed[1] == "+" else -offset)
    if name not in ("localtime", "posixrules"):
        try:
            return zoneinfo.ZoneInfo(name)
        except (ValueError, OSError, zoneinfo.ZoneInfoNotFoundError):
            pass
    zones = {zone.lower(): zone for zone in zoneinfo.available_timezones() - {"localtime"}}
    if name.lower() in zones:
        return zoneinfo.ZoneInfo(zones[name.lower()])
    raise InputError(f"unknown timezone {name!r}; {suggest_zone(name)}")


def toml(value: Any) -> str:
    """A value as a site file writes it."""
    if isinstance(value, Mapping):
        keys = [key if re.fullmatch(r"[\w-]+", key, re.ASCII) else toml(key) for key in value]
        pairs = (f"{key} = {toml(item)}" for key, item in zip(keys, value.values(), strict=True))
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{listed(value, len(value))}]"
    return json.dumps(value, ensure_ascii=False, default=str)


def listed(values: Iterable[Any], most: int = 30) -> str:
    """Candidates for a message, quoted so that each can be pasted into a setting."""
    items = list(values)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(toml, items[:most])) + more
