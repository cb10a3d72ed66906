"""Series that repeat every week, such as a time-of-use tariff."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from v2g_gym.errors import InputError, check_number
from v2g_gym.limits import MAX_MAGNITUDE

WEEK_HOURS = 7 * 24


@dataclass(frozen=True)
class Profile:
    """Values by the time of day, "HH:MM", from which each holds; the last runs round midnight."""

    daily: dict[str, float]
    weekend: dict[str, float]
    files: tuple[Path, ...] = ()  # that it was read from

    @classmethod
    def read(cls, daily: Any, weekend: Any, files: tuple[Path, ...] = ()) -> Self:
        """From two tables of times and values. Without `weekend`, all days are alike."""
        daily = _check_day(daily, "daily")
        return cls(daily, daily if weekend is None else _check_day(weekend, "weekend"), files)

    def scaled(self, factor: float, offset: float = 0.0) -> Self:
        """With each value replaced by (value + offset) · factor."""
        days = self.daily, self.weekend
        daily, weekend = ({t: factor * (day[t] + offset) for t in day} for day in days)
        return type(self)(daily, weekend, self.files)

    def content(self) -> dict[str, Any]:
        """Its table in a site file."""
        weekend = {} if self.weekend == self.daily else {"weekend": self.weekend}
        return {"daily": self.daily, **weekend}

    def means(self, week_hours: np.ndarray, slot_hours: float) -> np.ndarray:
        """The mean over each slot, given its start in hours since a Monday 00:00."""
        starts, values = self._week()
        ends = np.r_[starts[1:], WEEK_HOURS]
        area = np.r_[0, np.cumsum(values * (ends - starts))]

        def integral(hours: np.ndarray) -> np.ndarray:
            weeks, rest = np.divmod(hours, WEEK_HOURS)
            return weeks * area[-1] + np.interp(rest, np.r_[starts, WEEK_HOURS], area)

        begin = (week_hours + 1e-9) % WEEK_HOURS - 1e-9
        piece = np.searchsorted(starts, begin + 2e-9, "right").clip(1) - 1
        # A slot within one piece takes its value as written, without rounding.
        within = begin + slot_hours <= ends[piece] + 2e-9
        mixed = (integral(begin + slot_hours) - integral(begin)) / slot_hours
        return np.where(within, values[piece], mixed.clip(values.min(), values.max()))

    def _week(self) -> tuple[np.ndarray, np.ndarray]:
        """The hours of the week at which the value changes, from 0, and the values."""
        pieces = {}
        for weekday, day in enumerate([self.daily] * 5 + [self.weekend] * 2):
            pieces[24.0 * weekday] = day[max(day)]
            pieces |= {24 * weekday + clock_hours(clock): day[clock] for clock in day}
        starts, values = np.array(sorted(pieces.items())).T
        changes = np.r_[True, values[1:] != values[:-1]]
        return starts[changes], values[changes]


def check_clock(value: Any, name: str) -> str:
    """A time of day, as "HH:MM"."""
    if isinstance(value, datetime.time):
        return f"{value:%H:%M}"
    try:
        return f"{datetime.datetime.strptime(value.strip(), '%H:%M'):%H:%M}"
    except (AttributeError, ValueError):
        raise InputError(
            f'{name} must be a time like "12:00", from "00:00" to "23:59", not {value!r}'
        ) from None


def clock_hours(clock: str) -> float:
    return int(clock[:2]) + int(clock[3:]) / 60


def _check_day(table: Any, name: str) -> dict[str, float]:
    if isinstance(table, int | float):
        table = {"00:00": table}
    if not isinstance(table, Mapping) or not table:
        raise InputError(
            f'{name} must be times and values, like {{ "07:00" = 0.31, "22:00" = 0.12 }}, '
            f"not {table!r}"
        )
    day: dict[str, float] = {}
    for key, value in table.items():
        clock = check_clock(key, f"each key of {name}")
        if clock in day:
            raise InputError(f"{name} gives {clock} twice; keep one")
        day[clock] = check_number(value, f"{name} at {clock}", -MAX_MAGNITUDE, MAX_MAGNITUDE)
    return dict(sorted(day.items()))
