"""Times as people write them, and the slots of the plan that they fall in.

Python compares two times of one zone by their wall clock, which is wrong in the hour that autumn
repeats. So times are compared by their `timestamp` here.
"""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, time, timedelta
from typing import Any, Self
from zoneinfo import ZoneInfo

import numpy as np
from dateutil import tz

from v2g_gym.errors import InputError, shown
from v2g_gym.model.scenario import week_hour
from v2g_gym.sites.fleets import DAYS

TimeLike = str | datetime | time
MOST_DAYS = 7  # a plan reaches no further back or ahead, however long a car stays
_CLOCK = re.compile(r"(?:([a-z]{3,}),? +)?(\d\d?)(?:[:.](\d\d)(?::\d\d)?|(?= ?[ap]m)) ?([ap]m)?")
_DAYS_AHEAD = {"yesterday": -1, "today": 0, "tomorrow": 1}


def read_now(given: TimeLike, timezone: str | None) -> datetime:
    """In the site's time zone, or else in its own, or else in this computer's."""
    zone: Any = getattr(given, "tzinfo", None)
    if name := timezone or getattr(zone, "zone", None):  # pytz's zones fail in plain arithmetic
        zone = ZoneInfo(name)
    with suppress(ValueError):
        zone = zone or datetime.fromisoformat(str(given)).tzinfo
    present = datetime.now(zone or tz.tzlocal())
    tonight = present.replace(hour=23, minute=59, second=59)
    if str(given).strip().lower() == "now":
        return present
    return read_time(given, "now", tonight)


def read_time(given: TimeLike, name: str, now: datetime, after: datetime | None = None) -> datetime:
    """A moment in the time zone of `now`.

    Without a date, it is the first such time past `after`, or else the last one up to `now`.
    """
    text = str(given).strip()
    with suppress(ValueError, OverflowError):
        if text.lower() == "now":
            return now
        if match := _CLOCK.fullmatch(text.lower()):
            return _on_a_near_day(match, now, after)
        if ":" in text:  # a date alone would pass for its midnight
            moment = datetime.fromisoformat(re.sub(r"(?<=[ T])(?=\d:)", "0", text))
            return moment.replace(tzinfo=moment.tzinfo or now.tzinfo).astimezone(now.tzinfo)
    raise InputError(
        f'{name} must be a time like "17:30", "5:30 pm", "tomorrow 07:00", "Mon 07:00" or '
        f'"2025-03-04 17:30", not {shown(given)}'
    )


def _on_a_near_day(match: re.Match[str], now: datetime, after: datetime | None) -> datetime:
    day, hour, minute, half = match[1] or "", int(match[2]), int(match[3] or 0), match[4]
    if minute > 59 or not (1 <= hour <= 12 if half else (hour, minute) <= (24, 0)):
        raise ValueError
    clock = timedelta(hours=hour % 12 + 12 * (half == "pm") if half else hour, minutes=minute)
    today = datetime.combine(now, time(), now.tzinfo)
    if day in _DAYS_AHEAD:
        return today + timedelta(_DAYS_AHEAD[day]) + clock
    dates = (today + timedelta(days) for days in range(-8, 9))
    near = [date + clock for date in dates if DAYS[date.weekday()].startswith(day)]
    if after is None:
        return max(one for one in near if one.timestamp() <= now.timestamp())
    # A car that has stood for days is not due on the day that it came.
    earliest = max(after.timestamp(), (now - timedelta(1)).timestamp())
    both_runs = (one.replace(fold=fold) for one in near for fold in (0, 1))
    return min(one for one in both_runs if one.timestamp() > earliest)


def shifted(moment: datetime, minutes: float) -> datetime:
    """So many minutes later, also across a clock change."""
    return (moment.astimezone(UTC) + timedelta(minutes=minutes)).astimezone(moment.tzinfo)


@dataclass(frozen=True)
class Clock:
    """The `slots` slots from `start` that a policy plays, and the present moment among them."""

    start: datetime
    now: datetime
    slots: int
    slot_minutes: float

    @classmethod
    def of_episode(cls, start: datetime, now: datetime, slots: int, slot_minutes: float) -> Self:
        """One episode of the site. It is longer on the day that has 25 hours."""
        clock = cls(start.replace(second=0, microsecond=0), now, slots, slot_minutes)
        end_on_the_wall = clock.start + timedelta(minutes=slots * slot_minutes)
        clock = replace(clock, slots=max(slots, clock.slot_of(end_on_the_wall)))
        if not 0 <= clock.slot < clock.slots:
            raise InputError(
                f"now lies outside the episode from {start:%a %H:%M} to "
                f'{clock.time_of(clock.slots):%a %H:%M}; give start="now"'
            )
        return clock

    @classmethod
    def from_present_slot(cls, now: datetime, slots: int, slot_minutes: float) -> Self:
        """Its slots count from midnight, so they are the wall clock's own quarter-hours."""
        minutes = 60 * now.hour + now.minute + (now.second + now.microsecond / 1e6) / 60
        return cls(shifted(now, -(minutes % slot_minutes)), now, slots, slot_minutes)

    def covering(self, moments: Iterable[datetime]) -> Self:
        """Lengthened at both ends, as far as `MOST_DAYS` allows."""
        most = math.ceil(MOST_DAYS * 24 * 60 / self.slot_minutes)
        reached = np.clip([0, *map(self.slot_of, moments)], -most, most).tolist()
        return self.between(min(reached), max(self.slots, max(reached) + 1))

    def between(self, first: int, end: int) -> Self:
        return replace(self, start=self.time_of(first), slots=end - first)

    @property
    def slot(self) -> int:
        return self.slot_of(self.now)

    @property
    def edges(self) -> list[datetime]:
        """The start of each slot, and the end of the last."""
        return [self.time_of(slot) for slot in range(self.slots + 1)]

    @property
    def week_hours(self) -> np.ndarray:
        """When each slot starts on the wall clock, in hours since a Monday at 00:00."""
        return np.array([week_hour(edge) for edge in self.edges[:-1]])

    def slot_of(self, moment: datetime) -> int:
        seconds = moment.timestamp() - self.start.timestamp()
        return math.floor(seconds / (60 * self.slot_minutes) + 1e-6)

    def time_of(self, slot: int) -> datetime:
        return shifted(self.start, slot * self.slot_minutes)
