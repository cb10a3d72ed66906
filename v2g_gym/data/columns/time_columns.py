"""Which columns of a series give the time."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from v2g_gym.data.cell_text import squash, words_of
from v2g_gym.data.columns.units import load_unit, price_unit
from v2g_gym.data.intervals import HOUR_US, MINUTE_US
from v2g_gym.data.options import as_list, listed, toml
from v2g_gym.data.table import Table
from v2g_gym.data.times.dates import days_of, wall_clock_us
from v2g_gym.data.times.stamps import describe, read_stamps
from v2g_gym.data.times.zones import says_utc

_TIME_WORDS = re.compile(
    r"time|dat[eoua]|stamp|zeit|tid|tijd|hour|heure|hora|fecha|period|interval|unix|epoch|mtu|"
    r"start|begin|^(ts|t|dt|day|from|to|end|index|column1)$"
)
_START = re.compile(r"start|begin|^(from|von|fra|fran|van|debut|desde|ab)$|from$")
_END = re.compile(r"^(end|ends|ended|ende|to|bis|til|till|tot|fin|hasta|until|stop|slut|he)$")
_END_JOINED = re.compile(r"ending|(interval|period|time|hour|date)end|^end(time|date)|validto")
_ABOUT_THE_ROW = re.compile(r"creat|updat|publish|modif|export|issued|inserted")
_PERIOD = re.compile(
    r"(delivery|settlement|trading|opr)?(hours?|hr|he|h|stunde|hora|heure|uur|time|ora|period[oe]?|"
    r"sp|interval|ptu|isp)(ending|beginning|ofday|number|no|nr)?(utc|cet|est|local)?"
)
_NO_PERIOD = re.compile(r"id$|[km]w|meter|area|zone|node|site|building|house|customer")
_ANY_DAY = "any day"  # the stand-in date column of a daily profile
LAST_PERIODS = {HOUR_US: (0, 25), HOUR_US // 2: (46, 50), HOUR_US // 4: (92, 100)}  # by length


@dataclass
class TimeColumns:
    start: list[str]  # a stamp, or a date and a time
    end: list[str] = field(default_factory=list)
    period: str | None = None  # numbers the hours or periods of the date in `start`
    zone: str | None = None  # "UTC" if a local column beside `start` shows that it is
    every: list[str] = field(default_factory=list)  # all that hold times, used or not


def marks_end(name: str) -> bool:
    return any(map(_END.match, words_of(name))) or bool(_END_JOINED.search(squash(name)))


def _marks_start(name: str) -> bool:
    return any(map(_START.search, words_of(name))) and not marks_end(name)


def find_time_columns(table: Table, parts: list[str]) -> TimeColumns:
    """`parts` are the columns that a date or time was joined from."""
    looks = {name: table.kind(name) for name in table.columns}
    timed = [n for n in looks if looks[n] in ("date", "clock") or _TIME_WORDS.search(squash(n))]
    kinds = {name: describe(table, name) for name in timed}
    # A number may pass for a day or a time, like 45000 or 0.25, but not beside a plain one.
    plain = {kind for name, kind in kinds.items() if looks[name] != "number"}
    for name in [name for name in kinds if looks[name] == "number"]:
        has_unit = load_unit(name) or price_unit(name)
        if has_unit or (kinds[name] in ("day", "clock") and plain & {"stamp", kinds[name]}):
            del kinds[name]
    periods = [n for n in table.columns if _PERIOD.fullmatch(squash(n)) and not kinds.get(n)]
    periods = [name for name in periods if all(map(str.isdecimal, table.sample(name) or [""]))]
    every = [name for name, kind in kinds.items() if kind] + periods + parts
    names, given = listed(table.columns), table.options.time_column
    found = _recognise(table, kinds, periods) if given is None else _as_given(table, given)
    if found and (not found.start or describe(table, found.start[0]) == "clock"):
        table.columns[_ANY_DAY] = np.full(len(table), "2001-01-01", object)
        found.start, table.repeats = [_ANY_DAY, *found.start], "day"
    if not found and all(re.fullmatch(r"column \d+", name) for name in table.columns):
        raise table.error(
            "this layout is not read: it has no line of column names, and no column gives both "
            "date and time. Make a table of it with one row for each interval, such as "
            '"2024-01-31 13:00,0.5" under the header "Time,Load (kWh)"'
        )
    if not found:
        raise table.error(
            f"no column gives both date and time; the columns are {names}. Set "
            'time_column = "name" or time_column = ["date", "time"], with dates like 2024-01-31'
        )
    found.every = [*every, *found.start, *found.end, *as_list(found.period)]
    return found


def _as_given(table: Table, given: Any) -> TimeColumns:
    names = [table.find(name, "time_column") for name in as_list(given)]
    if len(names) not in (1, 2):
        raise table.error("time_column must be one name, or a list of a date and a time column")
    if len(names) == 2 and all(map(str.isdecimal, table.sample(names[1]))):
        return TimeColumns(names[:1], period=names[1])
    kinds = [describe(table, name) for name in names]
    if kinds[1:] == ["stamp"] or kinds == ["clock", "clock"]:
        return TimeColumns(names[:1], names[1:])
    return TimeColumns(names)


def _recognise(table: Table, kinds: dict[str, str], periods: list[str]) -> TimeColumns | None:
    stamps, days, clocks = (
        _without_extras([name for name, found in kinds.items() if found == kind])
        for kind in ("stamp", "day", "clock")
    )
    if stamps and all(map(marks_end, stamps)):  # starts that all happen to be at midnight
        stamps += filter(_marks_start, days)
    if days and not (stamps or clocks or periods):
        periods = [name for name in table.columns if _numbers_periods(table, name, days[0])][:1]
    if stamps or (days and not clocks and not periods):
        found = _start_and_end(table, stamps or days)
        if len(clocks) == 1 and marks_end(clocks[0]) and not found.end:
            found.end = clocks
        return found
    date = _start_and_end(table, days).start if days else []
    if clocks:
        clock = _start_and_end(table, clocks)
        return TimeColumns(date + clock.start, clock.end)
    return TimeColumns(date, period=periods[0]) if len(periods) == 1 else None


def _numbers_periods(table: Table, name: str, date: str) -> bool:
    """Whether a column, whatever its name, counts through each day's hours, halves or quarters."""
    texts = table.texts(name)
    if _NO_PERIOD.search(squash(name)) or not all(t.isdecimal() and len(t) < 4 for t in set(texts)):
        return False
    numbers, dates = texts.astype(int), table.texts(date)
    last, pairs = numbers.max(), len(set(zip(dates, numbers, strict=True)))
    whole_day = last >= 23 and any(low <= last <= high for low, high in LAST_PERIODS.values())
    return whole_day and len(set(numbers)) >= last and 2 * pairs > last * len(set(dates))


def _without_extras(names: list[str]) -> list[str]:
    return [name for name in names if not _ABOUT_THE_ROW.search(squash(name))] or names


def _start_and_end(table: Table, names: list[str]) -> TimeColumns:
    if len(names) == 1:
        return TimeColumns(names)
    fields = {name: read_stamps(table, [name]).fields for name in names}
    certain = [n for n in names if says_utc(n) or not np.isnan(fields[n]["offset_us"]).all()]
    ends = [name for name in certain or names if marks_end(name)]
    starts = [name for name in certain or names if name not in ends]
    if not starts:
        starts, ends = ends, []
    starts = [name for name in starts if _marks_start(name)] or starts
    walls = [
        wall_clock_us(fields[name], np.nan_to_num(days_of(fields[name], "dmy", 2000)))
        - np.nan_to_num(fields[name]["offset_us"])
        for name in starts
    ]
    if all(np.array_equal(walls[0], wall, equal_nan=True) for wall in walls[1:]):
        return TimeColumns(starts[:1], ends[:1])
    if len(starts) == 2:
        local = ["local" in squash(name) or "lokal" in squash(name) for name in starts]
        apart = np.abs(walls[0] - walls[1])
        offsets = (apart <= 14 * HOUR_US) & (apart % (15 * MINUTE_US) == 0)
        if sum(local) == 1 and np.mean(offsets) > 0.9:
            universal, beside = starts[local.index(False)], starts[local.index(True)]
            table.notes.append(f"{toml(universal)} is taken as UTC, since {toml(beside)} is local")
            return TimeColumns([universal], zone="UTC")
    raise table.error(
        f"several columns give a time; set time_column to one of {listed(starts)}, or to a list "
        "of the start and the end"
    )
