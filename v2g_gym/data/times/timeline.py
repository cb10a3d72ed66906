"""The interval of each row of a series, across clock changes."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from v2g_gym.data.columns.time_columns import LAST_PERIODS, TimeColumns, marks_end
from v2g_gym.data.intervals import DAY_US, HOUR_US, MINUTE_US
from v2g_gym.data.options import toml
from v2g_gym.data.table import Table
from v2g_gym.data.times.dates import DATE_REMEDY, TIME_REMEDY, date_reader, wall_clock_us
from v2g_gym.data.times.stamps import Stamps, read_stamps
from v2g_gym.data.times.zones import Instants, to_utc


class Timeline(NamedTuple):
    time_us: np.ndarray  # UTC; NaN if unreadable
    length_us: np.ndarray  # NaN unless the row states it
    at_end: bool  # whether the times are the ends of the intervals
    skipped: np.ndarray  # the rows at a time that spring's clock change skips
    unplaced: np.ndarray  # the rows of autumn's repeated hour that row order does not settle
    zone: str


def read_timeline(table: Table, columns: TimeColumns, values: np.ndarray) -> Timeline:
    stamps = read_stamps(table, columns.start)
    ends = read_stamps(table, columns.end).fields if columns.end else stamps.ends
    filled = ~np.isnan(values)

    def utc(wall_us: np.ndarray) -> Instants:
        return to_utc(table, stamps, wall_us, columns.zone)

    def proves(days: np.ndarray) -> bool:
        wall_us = wall_clock_us(stamps.fields, days)
        return _shows_clock_change(wall_us, _place(wall_us, utc(wall_us), values)[0], filled)

    both = [stamps] if ends is None else [stamps, Stamps(columns.end or columns.start, ends)]
    read_days = date_reader(table, both, proves)
    wall_us = wall_clock_us(stamps.fields, days := read_days(stamps.fields))
    table.check_readable(stamps.names[0], np.isnan(days), "a date", DATE_REMEDY)
    table.check_readable(stamps.names[-1], np.isnan(wall_us), "a time", TIME_REMEDY)
    if columns.period:
        return _numbered(table, columns.period, stamps, wall_us, values)
    length_us = np.full(len(table), np.nan)
    at_end = ends is None and _decide_marks(table, stamps, wall_us) == "end"
    if at_end:
        wall_us = wall_us + DAY_US * _late_midnights(wall_us)
    instants = utc(wall_us)
    time_us, unplaced = _place(wall_us, instants, values)
    if at_end and (instants.skipped | (instants.early_us != instants.late_us)).any():
        # Some meters label an end with the clock that ran during the interval.
        inside = utc(wall_us - 1)
        other_us, other_unplaced = _place(wall_us - 1, inside, values)
        if _clashes(other_us, inside, filled) < _clashes(time_us, instants, filled):
            instants, time_us, unplaced = inside, other_us + 1, other_unplaced
    if ends is not None:
        length_us = _stated_lengths(stamps, wall_us, ends, read_days(ends), time_us)
    line = Timeline(time_us, length_us, at_end, instants.skipped, unplaced, instants.zone)
    if instants.skipped.any() or (instants.early_us < instants.late_us).any():
        _count_from_midnight(table, line, stamps.fields, ends, np.where(filled, days, np.nan), utc)
    return line


def _count_from_midnight(
    table: Table,
    line: Timeline,
    starts: np.ndarray,
    ends: np.ndarray | None,
    days: np.ndarray,
    utc: Callable[[np.ndarray], Instants],
) -> None:
    """Correct `line` on a day of 23 or 25 hours whose times ignore the clock change.

    Some markets write the time that has passed since midnight, up to "22-23" or "24-25".
    """
    since_us, midnight_us = starts["written_us"], utc(days * DAY_US).early_us
    day_us = utc((days + 1) * DAY_US).early_us - midnight_us
    closes_each_day = not line.at_end and (since_us[day_us == DAY_US] == DAY_US).any()
    for day in np.unique(days[np.abs(day_us - DAY_US) > 0]):
        rows = np.flatnonzero(days == day)
        steps_us = np.unique(np.diff(np.sort(since_us[rows])))
        if len(steps_us) != 1 or not 0 < steps_us[0] <= HOUR_US:
            continue
        fills_the_day = since_us[rows].max() + steps_us[0] * (not line.at_end) == day_us[rows[0]]
        # Without ends, a last day of 23 hours may as well be a file that was cut there.
        is_whole = ends is not None or day_us[rows[0]] > DAY_US or day < np.nanmax(days)
        if fills_the_day and is_whole and not closes_each_day:
            line.time_us[rows] = midnight_us[rows] + since_us[rows]
            line.length_us[rows] = np.nan if ends is None else steps_us[0]
            line.skipped[rows] = line.unplaced[rows] = False
            table.notes.append("on the day of a clock change, times count the hours since midnight")


def _clashes(time_us: np.ndarray, instants: Instants, filled: np.ndarray) -> int:
    return int((instants.skipped & filled).sum() + pd.Index(time_us[filled]).duplicated().sum())


def _shows_clock_change(wall_us: np.ndarray, time_us: np.ndarray, filled: np.ndarray) -> bool:
    """Whether the wall clock jumps while time runs evenly."""
    order = np.argsort(time_us[filled])
    steps, wall_steps = np.diff(time_us[filled][order]), np.diff(wall_us[filled][order])
    return len(steps) > 2 and np.ptp(steps) == 0 and np.ptp(wall_steps) > 0


def _place(
    wall_us: np.ndarray, instants: Instants, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Tell the two runs of autumn's repeated hour apart by the order of the rows."""
    time_us, unplaced = instants.early_us.copy(), np.zeros(len(wall_us), bool)
    doubtful = np.flatnonzero(instants.late_us > instants.early_us)
    known = np.flatnonzero(~np.isnan(wall_us))
    nights = (wall_us[doubtful] + 6 * HOUR_US) // DAY_US
    for night in np.unique(nights):
        rows = doubtful[nights == night]
        first, last = np.searchsorted(known, rows[[0, -1]])
        around = wall_us[known[max(first - 1, 0) : last + 2]]
        before = wall_us[rows[0]] - around[0] if first > 0 else 0
        after = around[-1] - wall_us[rows[-1]] if last + 1 < len(known) else 0
        ordered = last - first < len(rows) and max(abs(before), abs(after)) <= 3 * HOUR_US
        rising, falling = min(before, after) >= 0, max(before, after) <= 0
        groups = pd.Series(values[rows]).groupby(wall_us[rows])
        count, rank = groups.transform("size").to_numpy(), groups.cumcount().to_numpy()
        second = 2 * rank >= count
        if ordered and (rising or falling):
            late = second if rising else ~second & (count > 1)
            if (before if rising else after) == 0 and (before or after):
                late = late | (count == 1)  # the file starts in the second run
        else:
            late = second
            unplaced[rows] = (groups.transform("nunique").to_numpy() > 1) | (count == 1)
        time_us[rows[late]] = instants.late_us[rows[late]]
    return time_us, unplaced


def _late_midnights(wall_us: np.ndarray) -> np.ndarray:
    """The rows at 00:00 that come after the evening of their own date."""
    ahead = np.diff(wall_us)
    evening = (np.abs(ahead) >= 23 * HOUR_US) & (np.abs(ahead) < DAY_US)
    newest_first = (ahead < 0).sum() > (ahead > 0).sum()
    before, after = np.r_[evening & (ahead > 0), False], np.r_[False, evening & (ahead < 0)]
    late = (before if newest_first else after) & (wall_us % DAY_US == 0)
    # In shuffled rows a few midnights follow their evening by chance.
    return late & (2 * late.sum() > (wall_us % DAY_US == 0).sum())


def _decide_marks(table: Table, stamps: Stamps, wall_us: np.ndarray) -> str:
    if table.options.stamps:
        return table.options.stamps
    clock_us, name = stamps.fields["clock_us"], stamps.names[-1]
    if marks_end(name) or ((clock_us == DAY_US).any() and not (clock_us == 0).any()):
        why = f"{toml(name)} says" if marks_end(name) else "24:00 shows"
        table.notes.append(f"stamps mark the end of each interval, as {why}")
        return "end"
    times = np.unique(wall_us[~np.isnan(wall_us)])
    shifted = len(times) > 3 and times[-1] % DAY_US == 0
    shifted = shifted and times[0] % DAY_US == times[1] - times[0] <= HOUR_US
    if (late := _late_midnights(wall_us)).any():
        sign, row = "midnight comes at the end of its date", late.argmax()
    elif shifted and not re.search("start|begin|from", name, re.I):
        sign = "the first is one step past midnight, the last at midnight"
        row = np.nanargmin(wall_us)
    else:
        return "start"
    raise table.error(
        f"the stamps seem to mark the end of each interval ({sign}); set "
        'stamps = "end" if so, or stamps = "start" if not',
        row,
    )


def _stated_lengths(
    stamps: Stamps, wall_us: np.ndarray, ends: np.ndarray, end_days: np.ndarray, time_us: np.ndarray
) -> np.ndarray:
    clock_only = (wall_clock_us(ends, np.zeros(len(ends))) - wall_us - 1) % DAY_US + 1
    clock_only[np.isnan(ends["clock_us"])] = np.nan
    length_us = np.where(ends["year"] < 0, clock_only, wall_clock_us(ends, end_days) - wall_us)
    end_wall_us = wall_us + length_us
    length_us -= np.nan_to_num(ends["offset_us"] - stamps.fields["offset_us"])
    for short_us in (MINUTE_US, 1e6, 1e3):  # an end like 00:59 or 00:59:59 means 01:00
        length_us += short_us * ((length_us + short_us) % (5 * MINUTE_US) == 0)
    # A day or a month that ends where the next starts is longer or shorter at a clock change.
    order = np.argsort(time_us)
    row, following = order[:-1], order[1:]
    joined = (end_wall_us[row] == wall_us[following]) & (length_us[row] > 2 * HOUR_US)
    length_us[row[joined]] = (time_us[following] - time_us[row])[joined]
    return np.where(length_us > 0, length_us, np.nan)


def _numbered(
    table: Table, name: str, stamps: Stamps, midnight_us: np.ndarray, values: np.ndarray
) -> Timeline:
    """Rows given by a date and the number of an hour, a half hour or a quarter."""
    numbers = pd.to_numeric(table.texts(name), errors="coerce").astype(float)
    low, high, marks = np.nanmin(numbers), np.nanmax(numbers), table.options.stamps
    step_us = next((step for step, (a, b) in LAST_PERIODS.items() if a <= high <= b), None)
    if step_us is None or (high < 23 and "period" in name.lower()):
        raise table.error(
            f"{toml(name)} runs up to {high:g}, which is not a whole day of hours, half hours "
            "or quarters; export whole days, or times like 13:30"
        )
    if not marks and low > 0 and high < 24 and not marks_end(name):
        raise table.error(
            f"the hours in {toml(name)} could count from 0 or from 1; set "
            'stamps = "start" if hour 1 starts at 01:00, or stamps = "end" if it ends then'
        )
    first = int(marks == "end" if marks else low > 0)
    table.notes.append(f"{toml(name)} {first} is the first {step_us // MINUTE_US} minutes of a day")
    since_us, header = (numbers - first) * step_us, f"{stamps.names[0]} {name}"
    midnights = to_utc(table, stamps, midnight_us, header)
    day_us = to_utc(table, stamps, midnight_us + DAY_US, header).early_us - midnights.early_us
    filled = pd.Series(np.where(np.isnan(values), np.nan, since_us + step_us))
    reach_us = filled.groupby(np.nan_to_num(midnight_us)).transform("max").to_numpy()
    length_us, none = np.full(len(table), float(step_us)), np.zeros(len(table), bool)
    # Markets count on through a clock change, to 23 or 25; others skip or repeat a number.
    if ((reach_us == day_us) & (day_us != DAY_US)).any():
        time_us = np.where(since_us < day_us, midnights.early_us + since_us, np.nan)
        return Timeline(time_us, length_us, False, none, none, midnights.zone)
    wall_us = np.where(since_us < DAY_US, midnight_us + since_us, np.nan)
    instants = to_utc(table, stamps, wall_us, header)
    time_us, unplaced = _place(wall_us, instants, values)
    return Timeline(time_us, length_us, False, instants.skipped, unplaced, instants.zone)
