"""A list of the cars that are plugged in now, as `plan` takes it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

import numpy as np

from v2g_gym.data.cell_text import kind_of
from v2g_gym.data.columns.car_columns import TIMES, find_car_columns, is_header
from v2g_gym.data.columns.quantities import read_numbers
from v2g_gym.data.columns.units import load_unit
from v2g_gym.data.formats.opening import Source, open_tables
from v2g_gym.data.intervals import DAY_US
from v2g_gym.data.options import Options, check_type, listed, toml
from v2g_gym.data.report import NOT_SELECTED, spell_counts
from v2g_gym.data.table import Table
from v2g_gym.data.times.dates import date_reader, wall_clock_us
from v2g_gym.data.times.stamps import read_stamps
from v2g_gym.data.times.zones import says_utc, to_utc
from v2g_gym.errors import check_choice, check_keys

SETTINGS = ("columns", "where", "unit", "timezone", "date_order", "decimal", "sheet", "encoding")
_NEAR_DAYS = 10  # exchanging its day and month moves a date by at least 27 days
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def read_car_rows(
    source: Source, fields: Sequence[str], now: datetime, settings: Mapping[str, Any]
) -> tuple[list[tuple[str, dict[str, Any]]], list[str]]:
    """Each row's place in the file with its values by field, and notes on the file.

    A state of charge is from 0 to 1. A time is a `datetime`, or text if it has no date. An empty
    cell is None. Unlike the other readers, this one never drops a row, since that is a car.
    """
    check_keys(settings, SETTINGS, "the settings of cars")
    options = Options(**{"timezone": now.tzinfo, "swap_day_month": False, **settings})
    check_type(options.unit, Mapping, "unit", 'like { soc = "%" }')
    check_keys(options.unit or {}, ["soc"], "unit")
    options = replace(options, is_header=partial(is_header, options))
    rows, notes = [], []
    for table in open_tables(source, options):
        columns = find_car_columns(table, fields)
        _check_rows(table, columns["charger"][0])
        values = {field: _read_field(table, field, names, now) for field, names in columns.items()}
        for row in range(len(table)):
            cells = {field: values[field][row] for field in values}
            rows.append((f"{table.source}, {table.place(row)}", cells))
        used = {name for names in columns.values() for name in names}
        if unused := [name for name in table.columns if name not in used and table.sample(name)]:
            notes.append(f"{table.source}: these columns are not used: {listed(unused)}.")
    return rows, notes


def _check_rows(table: Table, charger: str) -> None:
    table.take(table.texts(charger) != charger)  # the header once more
    if lost := {why: count for why, count in table.dropped.items() if why != NOT_SELECTED}:
        raise table.error(f"has rows that cannot be used ({spell_counts(lost)}); correct them")
    *_, last = table.columns
    if last == f"column {len(table.columns)}" and (filled := table.texts(last) != "").any():
        raise table.error(
            "has more fields than the header; name every column, and quote values that contain "
            "the separator",
            filled.argmax(),
        )


def _read_field(table: Table, field: str, names: list[str], now: datetime) -> list[Any]:
    texts = [table.texts(name) for name in names]
    if field == "charger":
        return ["/".join(filter(None, parts)) or None for parts in zip(*texts, strict=True)]
    if not any(map(any, texts)):
        return [None] * len(table)
    if field in TIMES:
        written = [" ".join(parts).strip() or None for parts in zip(*texts, strict=True)]
        return _read_times(table, names, written, now)
    values, affix = read_numbers(table, name := names[0])
    if (unreadable := np.isnan(values) & (texts[0] != "")).any():
        row = unreadable.argmax()
        raise table.error(f"{table.cell(name, row)} in {toml(name)} is not a number", row)
    values = values * _factor(table, field, name, values, affix)
    return [None if np.isnan(value) else value for value in values.tolist()]


def _factor(table: Table, field: str, name: str, values: np.ndarray, affix: str) -> Any:
    """From the column's unit to the field's, for all rows or for each."""
    has_sign = np.array(["%" in text for text in table.texts(name)])
    if field.endswith(("_kw", "_kwh")) and not field.endswith("per_kwh"):
        unit, kind = load_unit(affix or name), "power" if field.endswith("_kw") else "energy"
        if (unit or affix) and not (unit and unit.kind == kind):
            raise table.error(f"{toml(name)} is not in a unit of {kind}; convert it")
        return unit.factor if unit else 1.0
    if not field.endswith("soc"):
        return np.where(has_sign | ("%" in name), 0.01, 1.0)
    if affix not in ("", "%"):
        raise table.error(f"{toml(name)} is in {affix}, but a state of charge is a share; use %")
    if given := (table.options.unit or {}).get("soc"):
        in_percent = check_choice(given, ("%", "fraction"), "unit.soc") == "%"
        return np.where(has_sign | in_percent, 0.01, 1.0)
    # Workbooks store 45% as 0.45, so a % in the header proves nothing about small values.
    bare = values[~has_sign]
    has_large, has_small = (bare > 1.5).any(), ((bare > 0) & (bare < 1)).any()
    if has_small and has_large != ("%" in name):
        choices = (table.advise("unit", {"soc": unit}) for unit in ("fraction", "%"))
        raise table.error(
            "{} could be from 0 to 1 or in percent; set {} or {}".format(toml(name), *choices)
        )
    return np.where(has_sign | has_large | ("%" in name), 0.01, 1.0)


def _read_times(table: Table, names: list[str], written: list[Any], now: datetime) -> list[Any]:
    stamps, today = read_stamps(table, names), now.timestamp() // 86_400
    fields, times = stamps.fields, list(written)

    def is_near(days: np.ndarray) -> bool:
        return bool(np.nanmax(np.abs(days - today)) <= _NEAR_DAYS)

    wall_us = wall_clock_us(fields, date_reader(table, [stamps], is_near)(fields))
    wall_us[np.isnan(fields["clock_us"])] = np.nan  # a date alone would pass for its midnight
    for row, time_us in enumerate(to_utc(table, stamps, wall_us).early_us):
        zoned = fields["label"][row] or np.isfinite(fields["offset_us"][row])
        if np.isfinite(time_us):
            times[row] = _EPOCH + timedelta(microseconds=time_us)
        elif written[row] and (says_utc(" ".join(names)) or table.options.timezone != now.tzinfo):
            raise table.error(f"{toml(written[row])} is not on the site's clock; add its date", row)
        elif kind_of(written[row]) == "clock" and fields["clock_us"][row] <= DAY_US and not zoned:
            times[row] = "{}:{:02}".format(*divmod(int(fields["clock_us"][row] // 60e6), 60))
    return times
