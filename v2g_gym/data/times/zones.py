"""From wall-clock time to UTC. What the file says about its zone comes before `timezone`."""

import datetime as dt
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from v2g_gym.data.cell_text import squash, words_of
from v2g_gym.data.intervals import DAY_US, MINUTE_US
from v2g_gym.data.options import find_zone, toml
from v2g_gym.data.table import Table
from v2g_gym.data.times.spellings import ZONE_LABELS
from v2g_gym.data.times.stamps import Stamps
from v2g_gym.errors import InputError

# Europe's publishers write "CET" all year and mean the clock on the wall.
_EUROPEAN = dict.fromkeys(("cet", "cest", "mez", "mesz"), "Europe/Brussels")
_EUROPEAN |= dict.fromkeys(("eet", "eest"), "Europe/Helsinki")
_EUROPEAN |= {"wet": "Europe/Lisbon", "bst": "Europe/London"}
# Elsewhere a winter name may hold all year, so these only check the `timezone` that is given.
_HOURS = {"ept": -5, "cst": -6, "cdt": -6, "cpt": -6, "mpt": -7, "ppt": -8} | {
    label.lower(): ZONE_LABELS[label[:-2] + "ST"]
    for label in ("EST", "EDT", "MST", "MDT", "PST", "PDT", "AEST", "AEDT", "JST", "KST")
}
_WINTER_LABELS = ("CET", "MEZ", "EET", "WET", "EST", "MST", "PST")
_UTC = re.compile(r"(?!(?<=d)utch|utcome)(?:utc|gmt)(?: ?([-+]\d\d?(?::?\d\d)?))?|zulu", re.I)
_ZONE_COLUMN = re.compile(r".*(timezone|zeitzone|utcoffset)|(start|end)?tz")
_QUARTER_US = 15 * MINUTE_US


class Instants(NamedTuple):
    """Times in UTC. The two differ only in the hour that autumn's clock change repeats."""

    early_us: np.ndarray
    late_us: np.ndarray
    skipped: np.ndarray  # in the hour that spring skips; read with the offset before it
    zone: str  # for the report


def localize(wall_us: np.ndarray, zone: dt.tzinfo) -> Instants:
    # Clocks change on the quarter hour, so far fewer look-ups than rows are needed.
    codes, quarters = pd.factorize(np.nan_to_num(wall_us) // _QUARTER_US * _QUARTER_US)

    def offsets_us(times_us: np.ndarray, summer: bool) -> np.ndarray:
        naive = pd.DatetimeIndex(times_us.astype(np.int64).astype("datetime64[us]"))
        local = naive.tz_localize(zone, ambiguous=np.full(len(naive), summer), nonexistent="NaT")
        return np.where(local.isna(), np.nan, times_us - local.as_unit("us").asi8)

    offsets = np.array([offsets_us(quarters, True), offsets_us(quarters, False)])
    skipped = np.isnan(offsets[0])
    offsets[:, skipped] = offsets_us(quarters[skipped] - DAY_US, True)
    early, late = wall_us - offsets.max(axis=0)[codes], wall_us - offsets.min(axis=0)[codes]
    return Instants(early, late, skipped[codes], str(zone))


def to_utc(
    table: Table, stamps: Stamps, wall_us: np.ndarray, stated: str | None = None
) -> Instants:
    """Use each stamp's own offset or zone, else a zone column, the header, the title, `timezone`.

    `stated` stands in for the header when another column shows the zone of this one.
    """
    early = wall_us - stamps.fields["offset_us"]
    late, skipped = early.copy(), np.zeros(len(early), bool)
    zones = [] if np.isnan(early).all() else ["the stamps' own offsets"]
    pending = np.isnan(early) & ~np.isnan(wall_us)
    header = stated or " ".join(stamps.names)
    labels = stamps.fields["label"]
    if pending.any() and not says_utc(header) and (column := _zone_column(table, stamps.names[0])):
        labels = np.where(labels == "", table.texts(column), labels)
    for label in pd.unique(labels[pending]):
        rows = pending & (labels == label)
        if label:
            zone = _labelled_zone(table, label, wall_us[rows], rows.argmax())
            zones.append(f"{label} (from the rows)")
        else:
            zone, origin = _column_zone(table, header, stamps.names[0], rows.argmax())
            zones.append(f"{zone} ({'see the note' if stated == 'UTC' else origin})")
        early[rows], late[rows], skipped[rows], _ = localize(wall_us[rows], zone)
    return Instants(early, late, skipped, "; ".join(zones[:4]))


def says_utc(name: str) -> bool:
    """Whether a name states UTC or a fixed offset from it. "GMT/BST" is British local time."""
    return bool(_UTC.search(name)) and not set(words_of(name)) & set(_EUROPEAN)


def _zone_column(table: Table, name: str) -> str | None:
    """The nearest to the right, since a start and an end may each have one."""
    names = list(table.columns)
    at = names.index(name) if name in names else 0
    found = (other for other in names[at:] + names[:at] if _ZONE_COLUMN.fullmatch(squash(other)))
    return next((other for other in found if table.kind(other) in ("text", "clock")), None)


def _column_zone(table: Table, header: str, name: str, row: np.intp) -> tuple[dt.tzinfo, str]:
    given = None if table.options.timezone is None else find_zone(table.options.timezone)
    about_zone = re.compile(r"time ?zone|zeitzone|\btimes\b|time ?stamps|\btz\b", re.I)
    titles = [] if "local" in squash(header) else list(filter(about_zone.search, table.title))
    for text, origin in [(header, "from the header"), *((t, "from the title") for t in titles)]:
        named = re.search(r"\b(Africa|America|Asia|Australia|Europe|Pacific)/[\w/-]+", text, re.I)
        if named:
            return find_zone(named[0]), origin
        if (utc := _UTC.search(text)) and says_utc(text):
            return find_zone(utc[1] or "UTC"), origin
        for word in words_of(text):
            if word in _EUROPEAN:
                region = find_zone(_EUROPEAN[word])
                if given and _winter_hours(given) == _winter_hours(region):
                    return given, "as given"
                return region, f"for {word.upper()} {origin}"
            if word in _HOURS and given and _winter_hours(given) != _HOURS[word]:
                raise table.error(
                    f"{toml(text)} says {word.upper()}, which is not {given}; set timezone to "
                    f'the region, or to "UTC{_HOURS[word]:+g}" if the clock never changes'
                )
    if given is None:
        raise table.error(
            f"times like {table.cell(name, row)} in the column {toml(name)} have no zone; set "
            'timezone, such as timezone = "Europe/Oslo" or timezone = "UTC"',
            row,
        )
    return given, "as given"


def _labelled_zone(table: Table, label: str, wall_us: np.ndarray, row: np.intp) -> dt.tzinfo:
    given = None if table.options.timezone is None else find_zone(table.options.timezone)
    name = label.upper()
    hours = {**ZONE_LABELS, **(_offsets_hours(given) if given else {})}.get(name)
    if hours is None:
        try:
            return find_zone(label)
        except InputError:
            raise table.error(
                f"the zone {toml(label)} is unknown or has several meanings; set timezone to a "
                'region that uses it, such as "America/Chicago" for CST',
                row,
            ) from None
    months = wall_us.astype(np.int64).astype("datetime64[us]").astype("datetime64[M]")
    if name in (*_WINTER_LABELS, "CST") and np.isin(months.astype(int) % 12, range(3, 9)).any():
        if given and _winter_hours(given) == hours:
            return given
        raise table.error(
            f"summer times are marked {label}, which may or may not follow summer time; set "
            f'timezone to the region if it does, or to "UTC{hours:+g}" if not',
            row,
        )
    return dt.timezone(dt.timedelta(hours=hours))


def standard_time(timezone: str) -> dt.timezone:
    """The zone's winter offset, kept all year."""
    return dt.timezone(dt.timedelta(hours=_winter_hours(find_zone(timezone))))


def _winter_hours(zone: dt.tzinfo) -> float:
    return min(_offsets_hours(zone).values())


def _offsets_hours(zone: dt.tzinfo) -> dict[Any, float]:
    """The offset from UTC in January and in July, by its abbreviation."""
    moments = (dt.datetime(2024, month, 15, tzinfo=dt.UTC).astimezone(zone) for month in (1, 7))
    return {t.tzname(): (t.utcoffset() or dt.timedelta()) / dt.timedelta(hours=1) for t in moments}
