"""Cutting a recording into episodes, a day apart, and splitting them into training and test."""

import logging
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from v2g_gym.errors import InputError
from v2g_gym.kernel.draw import STAY
from v2g_gym.limits import check_state_size
from v2g_gym.sites.chargers import NONE_FREE, assign_chargers
from v2g_gym.sites.recording import Recording
from v2g_gym.sites.site import Site

log = logging.getLogger("v2g_gym")
TEST_EVERY_WEEKS = 4


@dataclass(frozen=True)
class Windows:
    """Every usable episode of a recorded site."""

    starts: tuple[datetime, ...]  # local time, with its UTC offset
    split: np.ndarray  # "train", "test", or "both" for a window that reaches into the other
    series: dict[str, np.ndarray]  # (days, slots) by table name
    stays: np.ndarray  # STAY, day after day
    first_stay: np.ndarray  # (days + 1,)
    rows: dict[str, int]  # each row of the sessions file, by what became of it
    notes: dict[str, int]  # days left out, and sessions used with a change

    def __str__(self) -> str:
        rows = ", ".join(f"{count:,} {fate}" for fate, count in self.rows.items())
        notes = "".join(f"; {count:,} {note}" for note, count in self.notes.items())
        return (
            f"{len(self.starts)} days from {self.starts[0].date()} to {self.starts[-1].date()}, "
            f"{np.count_nonzero(self.split == 'test')} of them for testing. "
            f"Of {sum(self.rows.values()):,} session rows: {rows}{notes}"
        )


def windows_of(site: Site, slot_minutes: float, slots: int, *, quiet: bool = False) -> Windows:
    """Cut the site's recording, once, and report what became of each row."""
    assert site.recording is not None
    key = site.chargers, site.day_starts, slot_minutes, slots
    if key not in site.recording.windows:
        site.recording.windows[key] = _cut(site, site.recording, slot_minutes * 60, slots)
        if not quiet:
            log.warning("%s: %s", site.name, site.recording.windows[key])
    return site.recording.windows[key]


def _cut(site: Site, recording: Recording, slot_seconds: float, slots: int) -> Windows:
    length = timedelta(seconds=slot_seconds * slots)
    starts = _starts(site, recording, min(length, timedelta(days=1)))
    check_state_size(8 * len(recording.series) * len(starts) * slots, len(starts), 1, slots)
    split = _split([start.date() for start in starts], length)
    offsets = pd.to_timedelta(np.arange(slots + 1) * slot_seconds, unit="s")
    edges = [pd.Timestamp(start).tz_convert("UTC") + offsets for start in starts]
    series = {
        name: np.array([measured.means(day) for day in edges])
        for name, measured in recording.series.items()
    }
    notes: Counter[str] = Counter()
    whole = np.ones(len(starts), bool)
    for name, values in series.items():
        gaps = whole & np.isnan(values).any(axis=1)
        notes[f"days left out for a gap in [{name}]"] = int(gaps.sum())
        whole &= ~gaps
    if not whole.any():
        raise InputError(
            f"{site.name}: no day has {length / timedelta(hours=1):g} hours without a gap in the "
            f"series. {_coverage(recording)}; use fewer slots or fuller files"
        )
    starts = [start for start, kept in zip(starts, whole, strict=True) if kept]
    series = {name: values[whole] for name, values in series.items()}
    if "export_price" in series:
        above = series["export_price"] > series["prices"]
        notes["slots with the export price lowered to the price"] = int(above.sum())
    stays, first_stay, rows = _stays(site, recording, starts, slot_seconds, slots, notes)
    return Windows(tuple(starts), split[whole], series, stays, first_stay, rows, dict(+notes))


def _starts(site: Site, recording: Recording, length: timedelta) -> list[datetime]:
    """The start of each local day that the sessions and all series reach."""
    zone, clock = ZoneInfo(recording.timezone), time.fromisoformat(site.day_starts)
    spans = [measured.span() for measured in recording.series.values()]
    first, last = max(span[0] for span in spans), min(span[1] for span in spans)
    arrivals = recording.sessions["arrival"]
    first_arrival, last_arrival = arrivals.min(), arrivals.max()
    day, starts = max(first, first_arrival).date() - timedelta(days=2), []
    while day <= min(last, last_arrival).date() + timedelta(days=1):
        # Through UTC, so that a time which the clocks skip moves forward.
        local = datetime.combine(day, clock, zone).astimezone(UTC).astimezone(zone)
        start = local.replace(tzinfo=timezone(local.utcoffset() or timedelta(0)))
        with_cars = first_arrival - timedelta(days=1) < start <= last_arrival
        if with_cars and first <= start and start + length <= last:
            starts.append(start)
        day += timedelta(days=1)
    if not starts:
        raise InputError(
            f"{site.name}: the files share no whole day. {_coverage(recording)}; "
            'use files of the same period, or move one with shift = "364 days"'
        )
    return starts


def _coverage(recording: Recording) -> str:
    sessions = recording.sessions
    spans = {"sessions": (sessions["arrival"].min(), sessions["departure"].max())}
    spans |= {name: measured.span() for name, measured in recording.series.items()}
    return ", ".join(
        f"[{name}] covers {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC"
        for name, (first, last) in spans.items()
    )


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
    site: Site,
    recording: Recording,
    starts: list[datetime],
    slot_seconds: float,
    slots: int,
    notes: Counter[str],
) -> tuple[np.ndarray, np.ndarray, dict[str, int]]:
    """Each day's stays in slots, and the fate of every row."""
    sessions = recording.sessions
    arrival, departure = recording.seconds("arrival"), recording.seconds("departure")
    stated = departure
    if "stated_departure" in sessions:
        stated = recording.seconds("stated_departure")
        stated = np.where(np.isnan(stated), departure, stated)
    wanted = np.full(len(sessions), -1)
    if "charger_id" in sessions:
        wanted = pd.factorize(sessions["charger_id"], sort=True)[0]
    table = np.zeros(len(sessions), STAY)
    table["charger"] = assign_chargers(arrival, departure, wanted, site.chargers)
    for name in ("energy_kwh", "capacity_kwh", "initial_soc", "max_power_kw"):
        table[name] = sessions.get(name, np.nan)

    in_a_day, used = np.zeros((2, len(table)), bool)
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
        used[near[kept]] = True
        days.append(day[kept])

    unseated = in_a_day & (table["charger"] == NONE_FREE)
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
    return np.concatenate(days).astype(STAY), first_stay, dict(+rows)
