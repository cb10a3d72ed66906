"""The measurements of a recorded site, read from the files its site file names."""

import inspect
import zoneinfo
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from v2g_gym.data import coverage, read_load, read_prices, read_sessions, resample
from v2g_gym.errors import InputError, check_keys, check_number, suggest

_READERS: dict[str, Callable[..., Any]] = {
    "sessions": read_sessions,
    "prices": read_prices,
    "base_load": read_load,
    "pv": read_load,
    "export_price": read_prices,
}
EPOCH = pd.Timestamp(0, tz="UTC")


@dataclass(frozen=True)
class Measured:
    """A series with the `shift` and `scale` of its table in the site file."""

    values: pd.Series
    shift: pd.Timedelta
    scale: float

    def means(self, edges: pd.DatetimeIndex) -> np.ndarray:
        return self.scale * resample(self.values, edges, shift=self.shift)

    def span(self) -> tuple[pd.Timestamp, pd.Timestamp]:
        first, last = coverage(self.values)
        return first + self.shift, last + self.shift


@dataclass(frozen=True)
class Recording:
    timezone: str
    sessions: pd.DataFrame
    rows: int  # in the sessions file
    dropped: dict[str, int]  # of those, by the reader's reason
    series: dict[str, Measured]  # by the name of its table
    windows: dict[Any, Any] = field(default_factory=dict)  # cuts already made

    def seconds(self, column: str) -> np.ndarray:
        """A column of times as seconds since 1970, NaN where missing."""
        return (self.sessions[column] - EPOCH).dt.total_seconds().to_numpy()

    def chargers_needed(self) -> int:
        """The named chargers, or the most cars present at once if that is more."""
        arrivals, departures = np.sort(self.seconds("arrival")), np.sort(self.seconds("departure"))
        present = np.arange(1, len(arrivals) + 1) - np.searchsorted(departures, arrivals, "right")
        named = self.sessions["charger_id"].nunique() if "charger_id" in self.sessions else 0
        return int(max(named, present.max(initial=1)))


def read_recording(tables: dict[str, Any], timezone: Any, folder: Path) -> Recording:
    try:
        zoneinfo.ZoneInfo(timezone)
    except (TypeError, ValueError, OSError, zoneinfo.ZoneInfoNotFoundError):
        zones = {zone.lower(): zone for zone in zoneinfo.available_timezones()}
        near = suggest(timezone, zones.values())
        hint = near if near.endswith("?") else 'use a name like "Europe/Oslo"'
        raise InputError(f"unknown timezone {timezone!r}; {hint}") from None
    calls = {name: _check_table(name, table, folder) for name, table in tables.items()}
    series = {}
    for name, (files, keywords, shift, scale) in calls.items():
        try:
            values = _READERS[name](files, **{"timezone": timezone, **keywords})
        except InputError as error:
            raise InputError(f"[{name}]: {error}") from None
        series[name] = Measured(values, shift, scale)
    read = series.pop("sessions")
    sessions, report = read.values.copy(), read.values.attrs["report"]
    sessions.attrs = {}
    sessions["energy_kwh"] *= read.scale
    for column in sessions.columns.intersection(["arrival", "departure", "stated_departure"]):
        sessions[column] += read.shift
    return Recording(timezone, sessions, report.rows, dict(report.dropped), series)


def _check_table(name: str, table: Any, folder: Path) -> tuple[Any, Any, pd.Timedelta, float]:
    """The files, the reader's keywords, the shift and the scale of one table."""
    reader_keys = list(inspect.signature(_READERS[name]).parameters)[1:]
    check_keys(table, ("file", "shift", "scale", *reader_keys), f"[{name}]", required=["file"])
    listed = table["file"] if isinstance(table["file"], list) else [table["file"]]
    if not listed or not all(isinstance(file, str) for file in listed):
        raise InputError(f"[{name}]: file must be a path or a list of paths, in quotes")
    if any(not file.isprintable() and any(c < " " for c in file) for file in listed):
        raise InputError(
            f"[{name}]: a backslash in file was read as an escape; use / or 'single quotes'"
        )
    files = [folder / Path(file.replace("\\", "/")).expanduser() for file in listed]
    scale = check_number(
        table.get("scale", 1), f"[{name}]: scale", 0 if name == "sessions" else -1e9
    )
    keywords = {key: table[key] for key in reader_keys if key in table}
    return files if len(files) > 1 else files[0], keywords, _shift(name, table), scale


def _shift(name: str, table: dict[str, Any]) -> pd.Timedelta:
    text = table.get("shift", "0h")
    # pandas would take a bare number for nanoseconds, and warns about a lower-case "d".
    if isinstance(text, str) and text.strip()[-1:].isalpha():
        try:
            shift = pd.Timedelta(
                text.lower().replace("d", "D").replace("w", "W").replace("Day", "day")
            )
            if shift is not pd.NaT:
                return shift
        except (ValueError, OverflowError):
            pass
    raise InputError(f'[{name}]: shift must be like "9h", "-30min" or "364 days", not {text!r}')
