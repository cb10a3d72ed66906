"""Cutting a site's files into episodes, a day apart, and splitting them into training and test."""

from collections import Counter
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from v2g_gym.errors import InputError
from v2g_gym.kernel.traffic import MEASURED, STAY
from v2g_gym.limits import check_state_size
from v2g_gym.sites.overlap import describe_spans, shared_days
from v2g_gym.sites.recording import Measured
from v2g_gym.sites.site import Site

TEST_EVERY_WEEKS = 4
NONE_FREE = -1
_METERED = ("pv", "base_load")  # some meters leave a cell empty where the power is 0
_A_MONDAY = pd.Timestamp("2024-01-01")


@dataclass(frozen=True)
class Windows:
    """Every usable episode of a site that reads dated files."""

    starts: tuple[datetime, ...]  # local time, with its UTC offset
    split: np.ndarray  # "train", "test", or "both" for a window that reaches into the other
    clock_hours: np.ndarray  # (days, slots): each slot's start, on the local clock since Monday
    series: dict[str, np.ndarray]  # (days, slots) by name, of those from files
    stays: np.ndarray  # STAY, day after day
    first_stay: np.ndarray  # (days + 1,)
    stay_hours: np.ndarray  # of each recorded session, in whole slots; 0 if it is in no episode
    rows: dict[str, int]  # each row of the sessions file, by what became of it
    notes: dict[str, int]  # days left out, and sessions used with a change

    @property
    def used(self) -> np.ndarray:
        """Whether each recorded session is in some episode."""
        return self.stay_hours > 0

    def __str__(self) -> str:
        rows = ", ".join(f"{count:,} {fate}" for fate, count in self.rows.items())
        rows = rows and f". Of {sum(self.rows.values()):,} session rows: {rows}"
        notes = "".join(f"; {count:,} {note}" for note, count in self.notes.items())
        return (
            f"{len(self.starts)} day{'s' * (len(self.starts) > 1)} from {self.starts[0].date()} to "
            f"{self.starts[-1].date()}, {np.count_nonzero(self.split == 'test')} of them for "
            f"testing{rows}{notes}"
        )


def windows_of(site: Site, slot_minutes: float, slots: int) -> Windows:
    """Cut the site's files, once, and report what became of each row."""
    dated = {name: one for name, one in site.all_series.items() if isinstance(one, Measured)}
    key = "windows", site.chargers, site.day_starts, slot_minutes, slots, *dated.items()
    if key not in site.memo:
        site.memo[key] = _cut(site, dated, slot_minutes * 60, slots)
        site.warn(str(site.memo[key]))
    return site.memo[key]


def _cut(site: Site, dated: dict[str, Measured], slot_seconds: float, slots: int) -> Windows:
    zones = [site.timezone, *(measured.timezone for measured in dated.values())]
    zone, length = next(filter(None, zones), "UTC"), timedelta(seconds=slot_seconds * slots)
    starts = shared_days(site, list(dated.values()), zone, min(length, timedelta(days=1)))
    check_state_size(8 * (len(site.all_series) + 2) * len(starts) * slots, len(starts), 1, slots)
    split = _split([start.date() for start in starts], length)
    offsets = pd.to_timedelta(np.arange(slots + 1) * slot_seconds, unit="s")
    edges = [pd.Timestamp(start).tz_convert("UTC") + offsets for start in starts]
    series = {name: measured.means(edges) for name, measured in dated.items()}
    notes: Counter[str] = Counter()
    whole = np.ones(len(starts), bool)
    for name, values in series.items():
        gaps = whole & np.isnan(values).any(axis=1)
        notes[f"days left out for a gap in [{dated[name].name}]"] = int(gaps.sum())
        whole &= ~gaps
    if not whole.any():
        blank = [one.name for name, one in dated.items() if name in _METERED and one.has_blanks]
        remedy = (
            f'; if an empty cell of [{name}] means 0, set blanks = "zero" there' for name in blank
        )
        raise InputError(
            f"{site.name}: no day has {length / timedelta(hours=1):g} hours without a gap in the "
            f"series. {describe_spans(site, list(dated.values()))}; use fewer slots or fuller files"
            + "".join(remedy)
        )
    local = edges[0].append(edges[1:]).tz_convert(zone).tz_localize(None)
    week_seconds = (local - _A_MONDAY).total_seconds().to_numpy() % (7 * 24 * 3600)
    clock_hours = week_seconds.reshape(len(starts), -1)[whole, :-1] / 3600
    starts = [start for start, kept in zip(starts, whole, strict=True) if kept]
    series = {name: values[whole] for name, values in series.items()}
    cars: Any = np.zeros(0, STAY), np.zeros(0, int), np.zeros(0), {}
    if site.recording:
        cars = _stays(site, starts, slot_seconds, slots, notes)
    stays, first_stay, stay_hours, rows = cars
    days = tuple(starts), split[whole], clock_hours, series
    return Windows(*days, stays, first_stay, stay_hours, rows, dict(+notes))


def _split(days: list[date], length: timedelta) -> np.ndarray:
    """Every fourth week of the calendar is for testing. A short recording gives its end."""
    reach = -(-length // timedelta(days=1))
    ordinals = np.array([day.toordinal() for day in days])
    covered = ordinals[:, None] + np.arange(reach)
    weeks = (covered - 1) // 7  # from Monday to Sunday
    test = weeks % TEST_EVERY_WEEKS == 0
    if not 0.1 <= test[:, 0].mean() <= 0.5:
        last_week = weeks >= weeks[-1, 0]
        last_days = covered >= ordinals[-max(1, len(days) // TEST_EVERY_WEEKS)]
        test = last_week if 0.1 <= last_week[:, 0].mean() <= 0.5 else last_days
    return np.select([test.all(axis=1), test.any(axis=1)], ["test", "both"], "train")


def _stays(
    site: Site, starts: list[datetime], slot_seconds: float, slots: int, notes: Counter[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, int]]:
    """The `stays`, `first_stay`, `stay_hours` and `rows` of `Windows`."""
    assert site.recording is not None
    recording, sessions = site.recording, site.recording.sessions
    arrival, departure = recording.seconds("arrival"), recording.seconds("departure")
    stated = departure
    if "stated_departure" in sessions:
        stated = recording.seconds("stated_departure")
        stated = np.where(np.isnan(stated), departure, stated)
    wanted = recording.named_chargers()
    table = np.zeros(len(sessions), STAY)
    table["charger"] = assign_chargers(arrival, departure, wanted, site.chargers)
    for name in ("energy_kwh", *MEASURED):
        table[name] = sessions.get(name, np.nan)
    table["least_power_kw"] = table["energy_kwh"] / recording.stay_hours()

    in_a_day, stay_hours = np.zeros(len(table), bool), np.zeros(len(table))
    latest_departure, days = np.maximum.accumulate(departure), []
    for start in starts:
        begin = start.timestamp()
        first = np.searchsorted(latest_departure, begin, "right")
        near = np.arange(first, np.searchsorted(arrival, begin + slots * slot_seconds))
        near = near[departure[near] > begin]
        in_a_day[near] = True
        day = table[near]
        times = {"arrival": arrival, "departure": departure, "stated_departure": stated}
        for name, seconds in times.items():
            day[name] = np.floor((seconds[near] - begin) / slot_seconds + 0.5)
        kept = (day["charger"] != NONE_FREE) & (day["arrival"] < slots)
        kept &= day["departure"] > np.maximum(day["arrival"], 0)
        stay_hours[near[kept]] = (day["departure"] - day["arrival"])[kept] * slot_seconds / 3600
        days.append(day[kept])

    used, unseated = stay_hours > 0, in_a_day & (table["charger"] == NONE_FREE)
    fates = {
        "used": used,
        "outside the usable days": ~in_a_day,
        "found no free charger": unseated,
        "too short for a slot": in_a_day & ~used & ~unseated,
    }
    rows = Counter({fate: int(mask.sum()) for fate, mask in fates.items()})
    rows.update(recording.dropped)
    moved = (wanted >= 0) & (table["charger"] != wanted)
    notes["moved from their own charger to a free one"] = int((used & moved).sum())
    room_kwh = table["capacity_kwh"] * (1 - np.nan_to_num(table["initial_soc"]))
    too_much = used & (table["energy_kwh"] > room_kwh)
    notes["with their energy cut to the room in the battery"] = int(too_much.sum())
    first_stay = np.cumsum([0, *map(len, days)])
    return np.concatenate(days).astype(STAY), first_stay, stay_hours, dict(+rows)


def assign_chargers(
    arrivals: np.ndarray, departures: np.ndarray, wanted: np.ndarray, chargers: int
) -> np.ndarray:
    """For sessions in order of arrival: the `wanted` charger if it is free, else another.

    A negative `wanted` is no wish. The other is the highest-numbered free one if the session had
    a wish, which leaves named chargers to their own cars, and otherwise the lowest.
    """
    assigned = np.full(len(arrivals), NONE_FREE)
    free_from, highest = np.full(chargers, -np.inf), (wanted >= 0).any()
    stays = zip(arrivals.tolist(), departures.tolist(), wanted.tolist(), strict=True)
    for index, (arrival, departure, charger) in enumerate(stays):
        if not (0 <= charger < chargers and free_from[charger] <= arrival):
            free = np.flatnonzero(free_from <= arrival)
            if len(free) == 0:
                continue
            charger = free[-1 if highest else 0]
        assigned[index], free_from[charger] = charger, departure
    return assigned
