"""From one table of a series to its intervals: start, length and value."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from v2g_gym.data.cell_text import squash
from v2g_gym.data.columns.layouts import join_date_parts, unfold
from v2g_gym.data.columns.time_columns import find_time_columns
from v2g_gym.data.columns.value_column import LOAD, Quantity, find_value_columns, read_values
from v2g_gym.data.daily import check_one_profile, rows_by_day
from v2g_gym.data.intervals import DAY_US, HOUR_US, MINUTE_US, infer_lengths_us
from v2g_gym.data.options import toml
from v2g_gym.data.report import moment
from v2g_gym.data.table import Table, Tally
from v2g_gym.data.times.timeline import Timeline, read_timeline
from v2g_gym.data.times.zones import standard_time
from v2g_gym.errors import InputError

_REGISTER = re.compile(r"reading|register|cumul|counter|zahlerstand|meterstand|index")
_MANY_BLANKS = 0.2  # of the rows; fewer look like a meter that failed


def read_rows(quantity: Quantity, table: Table) -> pd.DataFrame:
    """A row for each interval: `time_us`, `length_us`, `value`, and its `line` in the file."""
    parts = join_date_parts(table)
    unfold(table)
    whole, days = (table.columns, table.lines, table.options), []
    for number, rows in enumerate(rows_by_day(table)):  # the weekend is a second day
        table.columns, table.lines, table.options = whole
        table.take(rows)
        days.append(_intervals(quantity, table, parts))
        days[-1]["time_us"] += number * DAY_US
    return pd.concat(days) if days else _intervals(quantity, table, parts)


def _intervals(quantity: Quantity, table: Table, parts: list[str]) -> pd.DataFrame:
    options = table.options
    times = find_time_columns(table, parts)
    names = find_value_columns(table, times, quantity)
    values, unit = read_values(table, names, quantity)
    daily, zone = table.repeats == "day", standard_time(options.timezone or "UTC")
    if daily or (options.timezone and (table.repeats or options.year)):
        # The clock changes on other dates each year, so a table for any year cannot follow it.
        table.options = replace(options, timezone=zone)
    line = read_timeline(table, times, values)
    if quantity is LOAD and not options.cumulative:
        _fill_blanks(table, names, values)
    start = [*times.start, times.period] if times.period else times.start
    named = {"time": start[daily:], "end": times.end, quantity.name: names}
    table.used = {role: " + ".join(columns) for role, columns in named.items() if columns}
    table.zone, time_us = line.zone, line.time_us
    if daily:
        time_us = (time_us + zone.utcoffset(None).total_seconds() * 1e6) % DAY_US
        check_one_profile(table, [*start, *times.end, *names], line, values)
        moved = f"{line.zone}, moved to {zone}"
        table.zone = "the site's clock" if "as given" in line.zone else moved
    elif table.repeats or options.year:
        table.zone = line.zone.replace("as given", "standard time, as a typical year has")

    tally = Tally(table)
    _check_skipped(table, line, values, times.start[-1])
    tally.drop(line.skipped, "in the hour that the clock skips")
    tally.drop_missing(time_us, start[daily], "time")
    tally.drop(line.unplaced, "in the repeated hour, out of order")
    grid_us = np.unique(time_us[tally.kept])  # rows without a value still show the step
    tally.drop_missing(values, names[0], "value")
    tally.check_any_left()
    rows = pd.DataFrame({"time_us": time_us, "length_us": line.length_us, "value": values})
    rows = rows.assign(file=0, line=table.lines)[tally.kept]
    rows = without_repeats(rows, [table])
    rows["length_us"] = _lengths_us(table, rows, grid_us, line.at_end)
    if _is_cumulative(table, names[0], rows["value"].to_numpy(), unit.kind):
        rows = _differences(table, rows)
    elif line.at_end:
        rows["time_us"] -= rows["length_us"]
    if daily:
        rows["time_us"] %= DAY_US
        odd = (rows["time_us"] % MINUTE_US).any() or np.isnan(time_us[~np.isnan(values)]).any()
        if odd or rows["length_us"].sum() != DAY_US:
            raise table.error(
                "has no dates, so it is a daily profile, but its readable rows do not cover the "
                "24 hours in whole minutes; complete it, or add a date column"
            )
    hours = rows["length_us"] / HOUR_US if unit.kind == "energy" else 1
    return rows.assign(value=rows["value"] * unit.factor / hours)


def _fill_blanks(table: Table, names: list[str], values: np.ndarray) -> None:
    """Write 0 into the rows without a value if `blanks` asks for it, or else offer that."""
    if not np.isnan(values).any():
        return
    blank = np.all([table.texts(name) == "" for name in names], axis=0)
    if table.options.blanks:
        values[blank] = 0.0
        table.notes.append(f"{blank.sum():,} rows with no value are read as 0")
    elif blank.mean() > _MANY_BLANKS:
        table.notes.append(
            'rows with no value count as gaps; set blanks = "zero" if they mean 0, as they do for '
            "an inverter at night"
        )


def _check_skipped(table: Table, line: Timeline, values: np.ndarray, name: str) -> None:
    impossible = line.skipped & (np.nan_to_num(values) != 0)
    if impossible.any() and table.options.skipped_hour is None:
        raise table.error(
            f"has a value at {table.cell(name, impossible.argmax())}, a time that the clock "
            f"skips in {line.zone}, so the stamps are probably not in that zone; set "
            'timezone = "UTC" or a fixed offset like "UTC+1", or else skipped_hour = "drop"',
            impossible.argmax(),
        )


def without_repeats(rows: pd.DataFrame, tables: list[Table]) -> pd.DataFrame:
    """Sorted by time, one row for each."""
    rows = rows.sort_values("time_us", kind="stable", ignore_index=True)
    again, keep = np.diff(rows["time_us"]) == 0, tables[0].options.duplicates
    clash = again & ~np.isclose(rows["value"][1:], rows["value"][:-1], rtol=1e-12, atol=0)
    if clash.any() and keep is None:
        pair = rows.iloc[clash.argmax() : clash.argmax() + 2]
        first, second = (
            f"{row.value:g} in {tables[row.file].line_word} {row.line}"
            + f" of {tables[row.file].source}" * (len(tables) > 1)
            for row in pair.itertuples()
        )
        raise InputError(
            f"{tables[0].source}: {moment(pair['time_us'].iloc[0]):%Y-%m-%d %H:%M} UTC has two "
            f"values, {first} and {second} ({clash.sum():,} such rows). If a clock change "
            "repeats that hour, set timezone to the local zone; otherwise select rows with "
            'where, or set duplicates = "first" or "last"'
        )
    if again.any():
        tables[0].dropped["repeating a time"] += int(again.sum())
    return rows.drop_duplicates("time_us", keep=keep or "first")


def _lengths_us(table: Table, rows: pd.DataFrame, grid_us: np.ndarray, at_end: bool) -> np.ndarray:
    """As each row states, or else as `resolution` or the steps say; never past a neighbour."""
    time_us, stated_us = rows["time_us"].to_numpy(), rows["length_us"].to_numpy()
    if at_end:  # mirrored, ends are starts
        time_us, grid_us = -time_us, -grid_us[::-1]
    at = np.searchsorted(grid_us, time_us)
    daily = table.repeats == "day"
    room_us = np.diff(grid_us, append=grid_us[0] + DAY_US if daily else np.inf)[at]
    if table.options.resolution is not None:
        usual_us = np.full(len(at), _resolution_us(table.options.resolution))
    elif daily:
        usual_us = room_us
    elif len(grid_us) > 1:
        usual_us = infer_lengths_us(grid_us.astype(np.int64))[at]
        # A logger that writes on every change has no step, so most of its time would be gaps.
        holes = (usual_us < room_us) & np.isnan(stated_us)
        if holes.sum() > max(2, len(at) / 4) and not table.options.cumulative:
            minutes = int(np.ceil(np.diff(grid_us).max() / MINUTE_US))
            table.notes.append(
                "the times are irregular, and steps longer than the usual one count as gaps; set "
                f'resolution = "{minutes}min", the longest, if each value holds until the next'
            )
    elif np.isnan(stated_us).any():
        raise table.error('one row shows no resolution; set one like resolution = "1h"')
    else:
        usual_us = stated_us
    return np.minimum(np.where(np.isnan(stated_us), usual_us, stated_us), room_us)


def _is_cumulative(table: Table, name: str, values: np.ndarray, kind: str) -> bool:
    given = table.options.cumulative
    if given and kind != "energy":
        raise table.error('cumulative readings are energy; set a unit like unit = "kWh"')
    if given is not None or kind != "energy" or len(values) < 3:
        return bool(given)
    rises = np.diff(values)
    rising = np.mean(rises >= 0) > 0.99 and np.mean(rises > 0) > 0.2
    far_from_zero = rising and len(values) >= 12 and values[0] > 200 * np.median(rises[rises >= 0])
    uneven = len(values) >= 24 and np.ptp(rises) > 1e-6
    if rising and (_REGISTER.search(squash(name)) or far_from_zero or uneven):
        raise table.error(
            f"{toml(name)} only rises, like a meter's running total; set cumulative = true "
            "if it is one, or cumulative = false if each value is the energy of one interval"
        )
    return False


def _differences(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """The energy from each meter reading to the next."""
    used = rows.assign(value=-rows["value"].diff(-1), length_us=-rows["time_us"].diff(-1))
    table.dropped["closing the last interval"] += 1
    table.dropped["before the meter's total falls"] += int((used["value"] < 0).sum())
    if not (used["value"] >= 0).any():
        raise table.error("no two readings rise; remove cumulative")
    return used[used["value"] >= 0]


def _resolution_us(text: Any) -> float:
    spelled = isinstance(text, str) and re.fullmatch(r"([1-9]\d{0,5}) ?(s|min|h|d|days?)", text)
    if not spelled:
        raise InputError(f'resolution must be like "15min", "1h" or "7 days", not {text!r}')
    return int(spelled[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86_400}[spelled[2][0]] * 1e6
