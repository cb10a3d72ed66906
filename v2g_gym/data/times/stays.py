"""The arrival, departure and stated departure of each session, in UTC."""

import numpy as np

from v2g_gym.data.columns.quantities import read_hours
from v2g_gym.data.columns.session_columns import TIMES
from v2g_gym.data.intervals import DAY_US, HOUR_US
from v2g_gym.data.options import toml
from v2g_gym.data.table import Table
from v2g_gym.data.times.dates import DATE_REMEDY, TIME_REMEDY, date_reader, wall_clock_us
from v2g_gym.data.times.stamps import Stamps, read_stamps
from v2g_gym.data.times.zones import says_utc, to_utc


def read_times_us(table: Table, columns: dict[str, list[str]]) -> dict[str, np.ndarray]:
    """Microseconds since 1970 by field, NaN where a time is missing or unreadable."""
    arrival = read_stamps(table, columns["arrival"])
    stamps = {"arrival": arrival}
    if columns.get("departure") == arrival.names and arrival.ends is not None:
        stamps["departure"] = Stamps(arrival.names, arrival.ends)
    stamps |= {r: read_stamps(table, columns[r]) for r in TIMES if r in columns and r not in stamps}
    read_days = date_reader(table, list(stamps.values()))
    # "Start (UTC), End" states the zone once for both.
    header = " ".join(columns["arrival"])
    walls: dict[str, np.ndarray] = {}
    times: dict[str, np.ndarray] = {}
    for role, column in stamps.items():
        fields, name = column.fields, column.names[0]
        if role != "arrival" and (fields["year"] < 0).all():
            days = walls["arrival"] // DAY_US
            days = days + (wall_clock_us(fields, days) < walls["arrival"])
            days[np.isnan(fields["clock_us"])] = np.nan
            table.notes.append(f"{toml(name)} has no date: it is the next such time after arrival")
        else:
            days = read_days(fields)
        walls[role] = wall_us = wall_clock_us(fields, days)
        if role != "stated_departure":
            table.check_readable(name, np.isnan(days), "a date", DATE_REMEDY)
            table.check_readable(column.names[-1], np.isnan(wall_us), "a time", TIME_REMEDY)
            if np.isnan(fields["clock_us"]).all() and not np.isnan(days).all():
                raise table.error(
                    f"{toml(name)} has dates but no times; name both columns, as in "
                    f"{table.advise('columns', {role: [name, '...']})}"
                )
        own = " ".join(column.names)
        shared = says_utc(header) and not says_utc(own) and "local" not in own.lower()
        instants = to_utc(table, column, wall_us, header if shared else None)
        table.zone = table.zone or instants.zone
        # In the hour that autumn repeats, take the first reading that makes a stay.
        too_early = instants.early_us <= times.get("arrival", -np.inf)
        times[role] = np.where(too_early, instants.late_us, instants.early_us)
        if doubtful := int((instants.skipped | (instants.early_us < instants.late_us)).sum()):
            table.notes.append(f"{role} within a clock change, perhaps an hour off: {doubtful:,}")
    if "duration" in columns:
        hours = read_hours(table, columns["duration"][0])
        times["departure"] = times["arrival"] + np.rint(hours.clip(-1e9, 1e9) * HOUR_US)
    return times
