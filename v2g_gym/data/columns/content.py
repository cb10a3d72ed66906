"""Whether a file holds sessions, prices, a load, PV output or a carbon intensity."""

import re

import numpy as np

from v2g_gym.data.cell_text import fold, squash, words_of
from v2g_gym.data.columns.session_columns import meter_readings, recognise
from v2g_gym.data.columns.units import (
    PRICE_WORDS,
    carbon_unit,
    currency_in,
    load_unit,
    price_unit,
    unit_columns,
)
from v2g_gym.data.intervals import DAY_US, HOUR_US, MINUTE_US
from v2g_gym.data.table import Table
from v2g_gym.data.times.stamps import describe, holds_ranges, read_stamps

_SESSION_WORDS = re.compile("arriv|depart|plug|session|connect|charg|evse|transaction")
_PV_WORDS = re.compile(r"\bpv|solar|photovolt|produ[ckz]|generat|yield|erzeug|ertrag")
_USE_WORDS = re.compile(r"load|consum|demand|usage|import|verbrauch|bezug|forbru")
_MOST_RESOLUTIONS = 3  # of a series; stays have many more lengths


def possible_kinds(table: Table, columns: list[str], unit: str) -> list[str]:
    """What the table may hold, the likeliest first. The settings help, where they are given.

    The kinds are "sessions", "prices", "load", "pv" and "carbon".
    """
    if not columns and _holds_sessions(table):
        return ["sessions"]
    names = [table.find(column, "column") for column in columns] or list(table.columns)
    stays = ["sessions"] * (not columns and _may_hold_stays(table))
    in_rows = [text for name in unit_columns(table) for text in table.sample(name)]
    for texts in ([unit], names, table.title, in_rows):
        loads = list(filter(load_unit, texts))
        priced = any(price_unit(t) or PRICE_WORDS.search(fold(t)) and t not in loads for t in texts)
        if priced:
            return [*stays, "prices", *["load"] * (bool(loads) and texts is names)]
        if loads:
            return stays + (_load_or_pv(table, names) or ["load", *["pv"] * _rests(table, names)])
        if any(map(carbon_unit, texts)):
            return [*stays, "carbon"]
    has_money = currency_in(" ".join([*names, *table.title]))
    unknown = ["prices"] * bool(has_money) + ["load", "pv", "prices", "carbon", "sessions"]
    return list(dict.fromkeys(stays + (_load_or_pv(table, names) or unknown)))


def _load_or_pv(table: Table, names: list[str]) -> list[str]:
    """The one that the columns name, or else the title or the file's name; none if they do not."""
    for texts in (names, [*table.title, table.source]):
        words = " ".join(words_of(" ".join(texts)))
        if _USE_WORDS.search(words) or _PV_WORDS.search(words):
            return ["load" if _USE_WORDS.search(words) else "pv"]
    return []


def _rests(table: Table, names: list[str]) -> bool:
    """Whether the values are 0 as often as solar power is at night."""
    values = [name for name in names if load_unit(name)] or names[-1:]
    cells = [text for name in values for text in table.sample(name)]
    return 4 * sum(not text.strip("0.,") for text in cells) > len(cells) >= 24


def _may_hold_stays(table: Table) -> bool:
    """Whether each row has two times, and mostly ends long before the next row starts."""
    stamps = [name for name in table.columns if table.kind(name) == "date"]
    starts, ends = _times_of_day_us(table, [])
    apart = np.abs((starts[1:] - ends[:-1] + DAY_US / 2) % DAY_US - DAY_US / 2) > 2 * HOUR_US
    return len(stamps) > 1 and 2 * int(np.sum(apart & ~np.isin(ends[:-1], starts))) > len(apart)


def _holds_sessions(table: Table) -> bool:
    arrival, departure, duration, energy = (
        recognise(table, role, set()) for role in ("arrival", "departure", "duration", "energy")
    )
    if not any(describe(table, name) in ("stamp", "day") for name in table.columns):
        return False
    named = arrival + departure if arrival and departure else []
    starts, ends = _times_of_day_us(table, named)
    lengths = np.unique((ends - starts) % DAY_US)
    few = 0 < len(lengths) <= _MOST_RESOLUTIONS
    # In a series, each interval ends where another starts, or just before.
    meets = np.isin(ends, starts) | np.isin((ends // MINUTE_US + 1) * MINUTE_US % DAY_US, starts)
    chained = max(np.sum(ends[:-1] == starts[1:]), np.sum(ends[1:] == starts[:-1]))
    series = 2 * (meets.sum() if few else chained) >= len(starts)
    if series and few and len(table) >= 12 and 0 < np.median(lengths) <= HOUR_US:
        return False
    if any(_SESSION_WORDS.search(squash(name)) for name in table.columns) and (arrival or duration):
        return True
    if not (energy or meter_readings(table)):
        return False
    if arrival and duration:
        return len(table) < 12 or len(set(table.sample(duration[0]))) > _MOST_RESOLUTIONS
    return not series and (bool(named) or not few)


def _times_of_day_us(table: Table, named: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The start and end of each row: from the `named` columns, a range, or any two times."""
    timed = named or [name for name in table.columns if table.kind(name) != "number"]
    timed = [name for name in timed if describe(table, name) in ("stamp", "clock")]
    timed = [name for name in timed if holds_ranges(table, name)][:1] or timed
    if not timed:
        return np.empty(0), np.empty(0)
    first, last = read_stamps(table, timed[:1]), read_stamps(table, timed[-1:])
    starts = first.fields["clock_us"]
    ends = (last.fields if last.ends is None else last.ends)["clock_us"]
    known = np.isfinite(starts) & np.isfinite(ends)
    return starts[known] % DAY_US, ends[known] % DAY_US
