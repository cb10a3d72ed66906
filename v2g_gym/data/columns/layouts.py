"""Bringing a series into one layout: a column of dates, and one value a row."""

import calendar
import re

import numpy as np
import pandas as pd

from v2g_gym.data.cell_text import kind_of, squash, texts_of
from v2g_gym.data.options import toml
from v2g_gym.data.table import Table
from v2g_gym.data.times.stamps import describe

_PARTS = ("year|jahr|ar|ano|annee|yyyy", "month|monat|maned|mes|mois|mm", "day|tag|dag|dia|jour|dd")
_MONTH = (
    r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:[ru]+ary|ch|il|e|y|ust|t|t?ember|ober)?"
)
# A day and a month in either order, and perhaps a time. A bare 1.5 or 00-01 is something else.
_YEARLESS = re.compile(
    rf"(?i)^(?=.*[:/a-z])(\d\d?|{_MONTH})[-/. ]+(\d\d?|{_MONTH})"
    r"(?:[., ]+(\d\d?(?::\d\d){0,2} ?[ap]m|\d\d?(?::\d\d){1,2}))?$"
)
_HOUR_LABEL = re.compile(r"(?:h|he|hr|hour|stunde|hora|period|p|sp|q)?[ _]?(\d{1,3})[ab]?", re.I)


def join_date_parts(table: Table) -> list[str]:
    """Make a date of year, month and day, and a time of hour and minute. Returns those columns."""

    def column(pattern: str) -> str:
        return next((name for name in table.columns if re.fullmatch(pattern, squash(name))), "")

    _split_yearless(table)
    year, (years, months, days) = table.options.year, map(column, _PARTS)
    hour, minute = column("hour|stunde|hh"), column("minutes?|min")
    for name in filter(None, (years, months, days, hour, minute)):  # some programs write 1.0
        codes, cells = table.distinct(name)
        whole = [re.sub(r"^(\d+)[.,]0$", r"\1", text) for text in texts_of(cells)]
        table.columns[name] = np.array(whole, object)[codes]
    if months and days and not any(table.kind(name) == "date" for name in table.columns):
        first = table.texts(years) if years and not year else _typical(table, months, days, year)
        table.columns["date"] = first + "-" + table.texts(months) + "-" + table.texts(days)
    elif year:
        raise table.error("year is for a table with columns of month and day; remove it")
    if hour and minute:
        minutes = np.array([text.zfill(2) for text in table.texts(minute)], object)
        table.columns["time of day"] = table.texts(hour) + ":" + minutes
    return [name for name in (years, months, days, minute) if name]


def _split_yearless(table: Table) -> None:
    """Give stamps like "01/31 24:00" or "Jan 31, 1:00 AM" columns of month and day."""
    samples = {name: list(map(_YEARLESS.match, table.sample(name))) for name in table.columns}
    names = [name for name, found in samples.items() if 10 * found.count(None) < len(found)]
    if not names or any(table.kind(n) == "date" for n in table.columns if n not in names):
        return
    parts = pd.Series(table.texts(names[0])).str.extract(_YEARLESS).fillna("")
    # The month has a name, or else is the one that stays within 12 and takes fewer values.
    numbers = [pd.to_numeric(parts[at], errors="coerce") for at in (0, 1)]
    first, second = ((column.max() > 12, column.nunique()) for column in numbers)
    order = table.options.date_order or ("dmy" if first > second else "mdy")
    made = ("day", "month", names[0]) if order == "dmy" else ("month", "day", names[0])
    table.columns |= dict(zip(made, parts.to_numpy(object, copy=True).T, strict=True))
    table.notes.append(f"{toml(names[0])} has no year, and is read in the date_order {order}")


def _typical(table: Table, months: str, days: str, year: int | None) -> str:
    """The year in which to date a typical one. A leap year gets its extra day."""
    if year is None:
        table.repeats = "year"
        table.notes.append("a typical year, dated 2001 until year is set; sites repeat it yearly")
        return "2001"
    february = np.isin(table.texts(months), ("2", "02", "Feb", "February"))
    last, leap = (february & (table.texts(days) == day) for day in ("28", "29"))
    if calendar.isleap(year) and last.any() and not leap.any():
        table.take(np.r_[np.arange(len(table)), np.flatnonzero(last)])
        table.columns[days][len(last) :] = "29"
        table.notes.append("29 February is a copy of the 28th")
    return str(int(year))


def unfold(table: Table) -> None:
    """Give each value a row, if the columns are the times of a day or the days of a period."""
    clocks = {name: name.split(" #")[0] for name in table.columns}
    clocks = {name: text for name, text in clocks.items() if kind_of(text) == "clock"}
    hours = {n: m[1] for n in table.columns if (m := _HOUR_LABEL.fullmatch(n.split(" #")[0]))}
    dates = {name: name for name in table.columns if kind_of(name) == "date"}
    if len(clocks) >= 4:
        labels, heading = clocks, "time"
    elif len(hours) >= 23 and table.kind(next(iter(hours))) != "date":
        labels, heading = hours, "hour"
    elif len(dates) >= 2:
        labels, heading = dates, "date"
    else:
        return
    others = {name: cells for name, cells in table.columns.items() if name not in labels}
    values = np.column_stack([table.columns[name] for name in labels])
    rows, places = np.meshgrid(np.arange(len(table)), np.arange(len(labels)), indexing="ij")
    if heading == "date":
        rows, places = rows.T, places.T
    elif not any(describe(table, name) == "day" for name in others):
        return
    row, place = rows.ravel(), places.ravel()
    table.columns = {name: cells[row] for name, cells in others.items()}
    table.columns[heading] = np.array(list(labels.values()), object)[place]
    table.columns["value"], table.lines = values[row, place], table.lines[row]
    for reason in table.dropped:
        table.dropped[reason] *= len(labels)
    table.notes.append(f"{len(labels)} columns were unfolded, so each value counts as a row")
