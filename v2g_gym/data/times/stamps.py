"""Columns of dates and times as arrays of fields, before any order or zone is applied."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from v2g_gym.data.cell_text import texts_of
from v2g_gym.data.intervals import DAY_US, HOUR_US, MINUTE_US
from v2g_gym.data.table import Table
from v2g_gym.data.times.spellings import Spelling, shape_of, spelling_of

FIELDS = np.dtype(
    [
        ("year", np.int16),  # -1 without a date
        ("month", np.int16),
        ("day", np.int16),
        ("open_order", bool),  # the three above are only the last, middle and first number
        ("short_year", bool),
        ("dotted", bool),
        ("clock_us", float),  # since midnight; NaN without a time, infinite for an impossible one
        ("written_us", float),  # the same, but it may pass 24:00
        ("offset_us", float),
        ("label", object),
    ]
)
_EMPTY = np.array((-1, 0, 0, False, False, False, np.nan, np.nan, np.nan, ""), FIELDS)
# Unix time from 1980 to 2032 in seconds, or in thousandths, millionths or billionths of them.
_UNIX_SECONDS = (3.2e8, 1.98e9)
_SERIAL_DAYS = (29_221, 73_050)  # spreadsheet day numbers from 1980 to 2100
_SERIAL_1970 = 25_569
_COUNT = re.compile(r"(0{5}|0{9,10}|0{13}|0{16}|0{19})([.,]0+)?")


@dataclass
class Stamps:
    """The fields of a column, or of a date column and a time column together."""

    names: list[str]
    fields: np.ndarray
    ends: np.ndarray | None = None  # if the cells are ranges


def read_stamps(table: Table, names: list[str]) -> Stamps:
    stamps = _read_column(table, names[0])
    if len(names) == 2:
        clock = _read_column(table, names[1])
        if clock.ends is not None:
            stamps.ends = clock.ends
        for field in ("clock_us", "written_us", "offset_us", "label"):
            stamps.fields[field] = clock.fields[field]
        stamps.fields["clock_us"][np.isnan(clock.fields["clock_us"])] = np.inf
    stamps.names = names
    return stamps


def describe(table: Table, name: str) -> str:
    """What a column holds: "stamp", "day" (dates, or midnights only), "clock" or ""."""
    sample = table.sample(name)
    fields, _ = _read_texts(sample)
    dated = (fields["year"] >= 0) & (fields["day"] <= 31) & (fields["month"] <= 31)
    if dated.any() and 2 * dated.sum() >= len(sample):
        return "stamp" if (fields["clock_us"] > 0).any() else "day"
    clocks = np.isfinite(fields["clock_us"]) & ~np.array(list(map(str.isdigit, sample)), bool)
    return "clock" if clocks.any() and 2 * clocks.sum() >= len(sample) else ""


def holds_ranges(table: Table, name: str) -> bool:
    return bool(describe(table, name)) and _read_texts(table.sample(name))[1] is not None


def _read_column(table: Table, name: str) -> Stamps:
    codes, cells = table.distinct(name)
    texts = texts_of(cells)
    fields, ends = _read_texts(texts)
    # In "00:00-01:00" the would-be offset keeps pace with the clock: it is the end of a range.
    west = fields[fields["offset_us"] <= 0]
    lengths = (-west["offset_us"] - west["clock_us"]) % DAY_US
    varied = len(np.unique(west["offset_us"])) > 1
    if varied and np.mean((lengths > 0) & (lengths <= 2 * HOUR_US)) > 0.9:
        fields, ends = _read_texts(texts, ranges_first=True)
    if ends is not None:
        _share_zone(fields, ends)
    fields["clock_us"][np.abs(fields["offset_us"]) > 14 * HOUR_US] = np.inf
    return Stamps([name], fields[codes], None if ends is None else ends[codes])


def _share_zone(starts: np.ndarray, ends: np.ndarray) -> None:
    """A zone that all ranges state at one end only, as in "22:00 - 23:00 CET", is of both."""
    ranges = np.isfinite(starts["clock_us"]) & np.isfinite(ends["clock_us"])

    def zoned(fields: np.ndarray) -> np.ndarray:
        return ((fields["label"] != "") | ~np.isnan(fields["offset_us"]))[ranges]

    for giver, taker in ((ends, starts), (starts, ends)):
        if zoned(giver).all() and not zoned(taker).any():
            for field in ("label", "offset_us"):
                taker[field][ranges] = giver[field][ranges]


def _read_texts(
    texts: list[str], ranges_first: bool = False
) -> tuple[np.ndarray, np.ndarray | None]:
    fields, ends = np.full(len(texts), _EMPTY), None
    if not texts:
        return fields, ends
    codes, shapes = pd.factorize(np.array(shape_of("\n".join(texts)).split("\n"), object))
    cells = np.array(texts, object)
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for shape, rows in zip(shapes, groups, strict=True):
        if _COUNT.fullmatch(shape):
            counts = np.array([float(cell.replace(",", ".")) for cell in cells[rows]])
            fields[rows] = _from_counts(counts)
            rows = rows[fields["year"][rows] < 0]  # what is left may be like 2024010100
        spellings = spelling_of(shape, ranges_first)
        if not spellings or len(rows) == 0:
            continue
        joined = "".join(cells[rows]).encode("ascii", "replace")
        digits = np.frombuffer(joined, np.uint8).reshape(len(rows), -1) - ord("0")
        fields[rows] = _from_digits(digits, spellings[0])
        if len(spellings) == 2:
            ends = np.full(len(texts), _EMPTY) if ends is None else ends
            ends[rows] = _from_digits(digits, spellings[1])
    return fields, ends


def _from_digits(digits: np.ndarray, spelling: Spelling) -> np.ndarray:
    def width(name: str) -> int:
        return len(range(*spelling.spans.get(name, (0, 0))))

    def number(name: str) -> np.ndarray:
        own = digits[:, slice(*spelling.spans.get(name, (0, 0)))]
        return own @ 10 ** np.arange(width(name), dtype=np.int64)[::-1]

    fields = np.full(len(digits), _EMPTY)
    if spelling.dated:
        fields["year"], fields["day"] = number("year"), number("day")
        fields["month"] = spelling.month or number("month")
        fields["open_order"], fields["dotted"] = bool(spelling.mark), spelling.mark == "."
        fields["short_year"] = width("year") == 2
    if width("hour"):
        hour, minute, second = number("hour"), number("minute"), number("second")
        possible = (minute < 60) & (second <= 60) & (hour <= (12 if spelling.half else 24))
        if spelling.half:
            hour = hour % 12 + 12 * (spelling.half == "p")
        fraction_us = np.rint(number("fraction") * 10.0 ** (6 - width("fraction")))
        clock_us = hour * HOUR_US + minute * MINUTE_US + second * 1e6 + fraction_us
        fields["clock_us"] = np.where(possible & (clock_us <= DAY_US), clock_us, np.inf)
        fields["written_us"] = clock_us
    if spelling.sign:
        minutes = 60 * number("zone_hours") + number("zone_minutes")
        fields["offset_us"] = spelling.sign * minutes * MINUTE_US
    else:
        fields["label"] = spelling.label
    return fields


def _from_counts(counts: np.ndarray) -> np.ndarray:
    """Unix time, which is UTC, and spreadsheet day numbers, which are wall-clock time."""
    fields, time_us = np.full(len(counts), _EMPTY), np.full(len(counts), np.nan)
    for per_second in (1, 1e3, 1e6, 1e9):
        unix = (counts >= _UNIX_SECONDS[0] * per_second) & (counts < _UNIX_SECONDS[1] * per_second)
        time_us[unix], fields["offset_us"][unix] = np.rint(counts[unix] * (1e6 / per_second)), 0
    serial = (counts >= _SERIAL_DAYS[0]) & (counts < _SERIAL_DAYS[1])
    seconds = (counts[serial] - _SERIAL_1970) * 86_400
    # Five decimals of a day, as spreadsheets often save, miss the minute by up to 0.43 s.
    time_us[serial] = np.rint(seconds) * 1e6
    known = ~np.isnan(time_us)
    days = pd.DatetimeIndex((time_us[known] // DAY_US).astype(np.int64).astype("datetime64[D]"))
    for name in ("year", "month", "day"):
        fields[name][known] = getattr(days, name)
    fields["clock_us"] = time_us % DAY_US
    return fields
