"""What a site reads from files: recorded sessions and measured series."""

import inspect
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from v2g_gym import data
from v2g_gym.data.columns.units import given_unit
from v2g_gym.data.columns.value_column import CARBON, LOAD, PRICE
from v2g_gym.errors import InputError, check_keys, check_number, located
from v2g_gym.model.scenario import Scenario
from v2g_gym.sites.profiles import Profile

EPOCH = pd.Timestamp(0, tz="UTC")
Span = tuple[pd.Timestamp, pd.Timestamp]
_YEARS = (1800, 2200)
_TIMES = ("arrival", "departure", "stated_departure")


@dataclass(frozen=True, eq=False)
class Measured:
    """A series from files, with the `shift`, `offset` and `scale` of its table in the site file."""

    name: str  # of its table, as the user wrote it
    values: pd.Series
    shift: pd.Timedelta
    scale: float
    files: tuple[Path, ...]
    timezone: str | None  # that its table gives
    typical: bool  # a year without a date, which serves every year
    offset: float = 0.0

    @property
    def has_blanks(self) -> bool:
        return bool(self.values.attrs["report"].dropped.get("with no value"))

    def span(self) -> Span:
        first, last = data.coverage(self.values)
        return first + self.shift, last + self.shift

    def means(self, episodes: list[pd.DatetimeIndex]) -> np.ndarray:
        """The (episodes, slots) means between each episode's edges, NaN where there is a gap."""
        values, shifts = self.values, [self.shift] * len(episodes)
        if self.typical:
            year = values.index[len(values) // 2].year
            shifts = [self.shift + _years_ahead(edges[0] - self.shift, year) for edges in episodes]
            # The years around it serve the episodes that cross New Year.
            values = pd.concat([values.shift(365 * k, "D") for k in range(-1, 4)])
            values.attrs = {}
        pairs = zip(episodes, shifts, strict=True)
        return self._adjusted(np.array([data.resample(values, *pair) for pair in pairs]))

    def _adjusted(self, values: np.ndarray) -> np.ndarray:
        return self.scale * (values + self.offset if self.offset else values)

    def during(self, scenario: Scenario) -> np.ndarray:
        """Its means over the slots of a scenario."""
        if scenario.start is None or scenario.start.tzinfo is None:
            raise InputError(
                f"{self.name} is a dated file, so the scenario needs a start with a UTC offset; "
                "give it one, or give a number for each slot"
            )
        offsets = pd.to_timedelta(np.arange(scenario.slots + 1) * scenario.slot_minutes, "min")
        (means,) = self.means([pd.Timestamp(scenario.start).tz_convert("UTC") + offsets])
        if np.isnan(means).any():
            raise InputError(
                f"the file of {self.name} does not cover the scenario from {scenario.start}; "
                "give one that does, or move it with shift"
            )
        return means

    def before(self, starts: Sequence[datetime], slots: int, slot_hours: float) -> np.ndarray:
        """The (starts, slots) means over the slots that end at each start."""
        offsets = pd.to_timedelta(np.arange(-slots, 1) * slot_hours * 3600, "s")
        return self.means([pd.Timestamp(start).tz_convert("UTC") + offsets for start in starts])

    def content(self) -> list[Any]:
        seconds = (self.values.index - EPOCH + self.shift).total_seconds().to_numpy()
        return [seconds, self._adjusted(self.values.to_numpy(float)), self.typical]


@dataclass(frozen=True, eq=False)
class Recording:
    sessions: pd.DataFrame
    rows: int  # in the sessions file
    dropped: dict[str, int]  # of those, by the reader's reason
    files: tuple[Path, ...]
    recorded_power: bool  # each car can take at least its session's mean power

    def seconds(self, column: str) -> np.ndarray:
        """A column of times as seconds since 1970, NaN where missing."""
        return (self.sessions[column] - EPOCH).dt.total_seconds().to_numpy()

    def stay_hours(self) -> np.ndarray:
        return (self.seconds("departure") - self.seconds("arrival")) / 3600

    def named_chargers(self) -> np.ndarray:
        """The number of each session's charger, or -1."""
        if "charger_id" not in self.sessions:
            return np.full(len(self.sessions), -1)
        return pd.factorize(self.sessions["charger_id"], sort=True)[0]

    def chargers_needed(self) -> int:
        """The named chargers, or the most cars present at once if that is more."""
        arrivals, departures = np.sort(self.seconds("arrival")), np.sort(self.seconds("departure"))
        present = np.arange(1, len(arrivals) + 1) - np.searchsorted(departures, arrivals, "right")
        return int(max(self.named_chargers().max() + 1, present.max(initial=1)))

    def content(self) -> list[Any]:
        times = [self.seconds(column) for column in _TIMES if column in self.sessions]
        numbers = self.sessions.select_dtypes("number")
        measured = {column: numbers[column].to_numpy(float) for column in numbers}
        return [times, measured, self.named_chargers(), self.recorded_power]


def read_recording(table: Any, timezone: str, folder: Path, recorded_power: bool) -> Recording:
    """From the `[sessions]` table of a site file."""
    with located("[sessions]"):
        read, files = _read(table, "sessions", timezone, folder)
        sessions, report, shift = read.copy(), read.attrs["report"], _shift(table)
        sessions.attrs = {}
        sessions["energy_kwh"] *= check_number(table.get("scale", 1), "scale", 0, 1e9)
        _check_years(sessions["arrival"].min(), sessions["departure"].max(), shift)
    for column in sessions.columns.intersection(_TIMES):
        sessions[column] += shift
    return Recording(sessions, report.rows, dict(report.dropped), files, recorded_power)


def read_series(
    table: Mapping[str, Any],
    name: str,
    kind: str,
    timezone: str | None,
    folder: Path,
    scale: float,
    offset: float,
) -> Measured | Profile:
    """From a table with a `file`. A file with only times of day gives a daily profile."""
    values, files = _read(table, kind, timezone, folder)
    repeats = values.attrs["report"].repeats
    if repeats == "day":
        if "shift" in table:
            raise InputError("the file has times of day on the site's clock; remove shift")
        weekend = values.filter(like="weekend")
        daily, weekend = values.drop(weekend.index), weekend.rename(lambda label: label[-5:])
        return Profile.read(daily.to_dict(), weekend.to_dict() or None, files).scaled(scale, offset)
    _check_years(*data.coverage(values), shift := _shift(table))
    typical = repeats == "year"
    return Measured(name, values, shift, scale, files, table.get("timezone"), typical, offset)


def unit_factor(text: Any, kind: str) -> float:
    """From the `unit` of a constant or a profile to the site's own."""
    quantity = {"prices": PRICE, "load": LOAD, "carbon": CARBON}[kind]
    like = '"kW", "W" or "MW"' if kind == "load" else quantity.examples
    unit = given_unit(str(text), quantity.parse_unit, InputError, like)
    if unit is None or unit.kind == "energy":
        raise InputError(f"unit = {text!r} is an energy; give a mean power, in {like}")
    return unit.factor


def _read(
    table: Any, kind: str, timezone: str | None, folder: Path
) -> tuple[Any, tuple[Path, ...]]:
    reader = getattr(data, f"read_{kind}")
    reader_keys = list(inspect.signature(reader).parameters)[1:]
    own_keys = "file", "shift", "scale", *["offset"] * (kind != "sessions")
    check_keys(table, (*own_keys, *reader_keys), "the table", required=["file"])
    _shift(table)  # a wrong one is refused before the slow reading
    listed = table["file"] if isinstance(table["file"], list | tuple) else [table["file"]]
    if not listed or not all(isinstance(file, str | os.PathLike) for file in listed):
        raise InputError("file must be a path or a list of paths, in quotes")
    if any(character < " " for file in listed for character in str(file)):
        raise InputError("a backslash in file was read as an escape; use / or 'single quotes'")
    files = [folder / os.path.expanduser(str(file).replace("\\", "/")) for file in listed]  # noqa: PTH111
    keywords = {"timezone": timezone} | {key: table[key] for key in reader_keys if key in table}
    values = reader(files if len(files) > 1 else files[0], **keywords)
    return values, tuple(file.resolve() for file in files)


def _shift(table: Mapping[str, Any]) -> pd.Timedelta:
    text = table.get("shift", "0h")
    # pandas would take a bare number for nanoseconds, and warns about a lower-case "d".
    if isinstance(text, str) and text.strip()[-1:].isalpha():
        spelled = text.lower().replace("d", "D").replace("w", "W").replace("Day", "day")
        with suppress(ValueError, OverflowError):
            if (shift := pd.Timedelta(spelled)) is not pd.NaT:
                return shift
    raise InputError(f'shift must be like "9h", "-30min" or "364 days", not {text!r}')


def _check_years(first: pd.Timestamp, last: pd.Timestamp, shift: pd.Timedelta) -> None:
    for year in (first.year + round(shift.days / 365.25), last.year + round(shift.days / 365.25)):
        if not _YEARS[0] <= year <= _YEARS[1]:
            raise InputError(
                f"a time lies in the year {year}, but a site's lie from {_YEARS[0]} to "
                f"{_YEARS[1]}; correct {'shift' if shift else 'or remove that row'}"
            )


def _years_ahead(moment: pd.Timestamp, year: int) -> pd.Timedelta:
    """The whole days from the same date in `year` to `moment`."""
    day = 28 if (moment.month, moment.day) == (2, 29) else moment.day
    return pd.Timedelta(moment.date() - date(year, moment.month, day))
