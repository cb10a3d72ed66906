"""Times as people write them, and the slots of the episode that they fall in."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from v2g_gym.errors import InputError, shown
from v2g_gym.sites.fleets import DAYS

_CLOCK = re.compile(r"(?:([a-z]{3,}),? +)?(\d\d?)(?:[:.](\d\d)(?::\d\d)?|(?= ?[ap]m)) ?([ap]m)?")
_DAYS_AHEAD = {"yesterday": -1, "today": 0, "tomorrow": 1}


def read_now(given: Any, timezone: str | None) -> datetime:
    """On the site's clock, or else on its own, or else on this machine's."""
    zone: Any = timezone and ZoneInfo(timezone)
    with suppress(ValueError):
        zone = zone or datetime.fromisoformat(str(given)).tzinfo
    present = datetime.now().astimezone(zone)
    tonight = present.replace(hour=23, minute=59, second=59)
    return present if str(given).strip().lower() == "now" else read_time(given, "now", tonight)


def read_time(given: Any, name: str, now: datetime, after: datetime | None = None) -> datetime:
    """A moment on the clock of `now`.

    Without a date, it is the first such time past `after`, or else the last one up to `now`.
    """
    text = str(given).strip()
    with suppress(ValueError, OverflowError):
        if text.lower() == "now":
            return now
        if match := _CLOCK.fullmatch(text.lower()):
            return _on_a_near_day(match, now, after)
        if ":" in text:  # a date alone would pass for its midnight
            moment = datetime.fromisoformat(text)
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
        return max(one for one in near if one <= now)
    # A car that has stood for days is not due on the day that it came.
    return min(one for one in near if one > max(after, now - timedelta(1)))


@dataclass(frozen=True)
class Clock:
    """An episode of `slots` slots from `start`, and the present moment in it."""

    start: datetime
    now: datetime
    slots: int
    slot_minutes: float

    def __post_init__(self) -> None:
        if not 0 <= self.slot < self.slots:
            raise InputError(
                f"now lies outside the episode from {self.start:%a %H:%M} to "
                f'{self.time_of(self.slots):%a %H:%M}; give another start, such as "now"'
            )

    @property
    def slot(self) -> int:
        return self.slot_of(self.now)

    def slot_of(self, moment: datetime) -> int:
        seconds = moment.timestamp() - self.start.timestamp()  # also across a clock change
        return math.floor(seconds / (60 * self.slot_minutes) + 1e-6)

    def time_of(self, slot: int) -> datetime:
        moment = self.start.astimezone(UTC) + timedelta(minutes=slot * self.slot_minutes)
        return moment.astimezone(self.start.tzinfo)
