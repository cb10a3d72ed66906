"""Charging sessions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from v2g_gym.data.cell_text import squash
from v2g_gym.data.columns.amounts import impossible_energy, read_energy, read_vehicles
from v2g_gym.data.columns.session_columns import TIMES, find_session_columns
from v2g_gym.data.formats.opening import Sources, read_each
from v2g_gym.data.intervals import HOUR_US, MINUTE_US
from v2g_gym.data.options import Options, check_type, toml
from v2g_gym.data.table import Table, Tally, summarize
from v2g_gym.data.times.stays import read_times_us
from v2g_gym.errors import check_keys

MAX_STAY_HOURS = 366 * 24
_ORDER = "arrival departure energy_kwh charger_id capacity_kwh initial_soc final_soc max_power_kw"
_SESSION_IDS = ("id", "session", "sessionid", "transactionid", "chargingevent")


def read_sessions(
    path: Sources,
    timezone: str | None = None,
    where: Mapping[str, Any] | None = None,
    columns: Mapping[str, Any] | None = None,
    unit: str | Mapping[str, str] | None = None,
    *,
    date_order: str | None = None,
    swap_day_month: bool | None = None,
    century: int | None = None,
    decimal: str | None = None,
    sheet: str | Sequence[str] | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read charging sessions as they were exported. Most files need only `path` and `timezone`.

    Args:
        path: A file, a list of files or a DataFrame.
        columns: The file's column for a field, such as `{"energy": "Volume"}`. The fields are
            `arrival`, `departure`, `duration`, `energy`, `charger`, `connector`, `capacity`,
            `initial_soc`, `final_soc`, `max_power` and `stated_departure`.
        unit: Of the energy, such as "Wh", or by field, such as `{"duration": "min"}`.
        timezone, where, date_order, swap_day_month, century: See `read_prices`.
        decimal, sheet, encoding: Likewise.

    Returns:
        A row for each session, sorted by arrival, with a `Report` in `.attrs["report"]`. It has
        `arrival` and `departure` in UTC and `energy_kwh`. If the file has them, `charger_id`,
        `capacity_kwh`, `initial_soc` and `final_soc` (0 to 1), `max_power_kw` and
        `stated_departure` follow, NaN where unknown.

    Raises:
        InputError: The file is unusable or ambiguous. The message names the setting it needs.
    """
    options = Options(**{key: value for key, value in locals().items() if key != "path"})
    check_type(unit, str | Mapping, "unit", 'like "kWh" or { energy = "Wh", duration = "min" }')
    units = {"energy": unit} if isinstance(unit, str) else dict(unit or {})
    check_keys(units, ("energy", "duration", "capacity", "max_power", "soc"), "unit")
    for role, text in units.items():
        check_type(text, str, f"unit.{role}", "a unit in quotes")
    parts = read_each(path, replace(options, unit=units), _read_table)
    tables = [table for table, _ in parts]
    sessions = pd.concat([part for _, part in parts], ignore_index=True)
    if len(parts) > 1:  # exports of overlapping periods hold the same sessions
        keys = list(sessions.columns)
        copies = [part.groupby(list(part), dropna=False).cumcount() for _, part in parts]
        again = sessions.assign(copy=np.concatenate(copies)).duplicated([*keys, "copy"])
        tables[0].dropped["also in an earlier file"] += int(again.sum())
        sessions = sessions[~again]
    sessions = sessions.sort_values(["arrival", "departure", "energy_kwh"], ignore_index=True)
    sessions = sessions.filter([*_ORDER.split(), "stated_departure"])
    sessions = _check_chargers(tables[0], sessions)
    for name in sessions.columns.intersection(TIMES):
        time_us = sessions[name].to_numpy()
        times = np.nan_to_num(time_us).astype(np.int64).astype("datetime64[us]")
        sessions[name] = pd.Series(times).mask(np.isnan(time_us)).dt.tz_localize("UTC")
    span = {"start": sessions["arrival"].min(), "end": sessions["departure"].max()}
    sessions.attrs["report"] = summarize(tables, len(sessions), **span)
    return sessions


def _read_table(table: Table) -> pd.DataFrame:
    columns = find_session_columns(table)
    table.used = {role: " + ".join(names) for role, names in columns.items()}
    table.unused = tuple(n for n in table.columns if not any(n in c for c in columns.values()))
    fields = read_times_us(table, columns)
    hours = (fields["departure"] - fields["arrival"]) / HOUR_US
    fields["energy_kwh"] = energy_kwh = read_energy(table, columns["energy"], hours)
    fields |= read_vehicles(table, columns, energy_kwh, hours)
    if names := columns.get("charger", []) + columns.get("connector", []):
        fields["charger_id"] = _charger_ids(table, names)

    tally = Tally(table)
    tally.drop_missing(fields["arrival"], columns["arrival"][0], "arrival")
    stay = columns.get("departure") or columns["duration"]
    tally.drop_missing(fields["departure"], stay[0], "departure")
    tally.drop(hours <= 0, "with a stay of zero or negative length")
    tally.drop(hours > MAX_STAY_HOURS, "with a stay of more than a year")
    tally.drop_missing(energy_kwh, columns["energy"][-1], "energy")
    tally.drop(energy_kwh < 0, "with negative energy")
    tally.drop(impossible_energy(energy_kwh, hours), "with more energy than any vehicle can take")
    sessions = pd.DataFrame(fields)
    tally.drop(_repeats(table, sessions), "repeating another row")
    tally.check_any_left()
    if "arrival" not in (table.options.columns or {}):
        _check_not_a_load(table, sessions[tally.kept])
    return sessions[tally.kept]


def _check_not_a_load(table: Table, sessions: pd.DataFrame) -> None:
    """A meter's intervals are short, equal and back to back, which stays never are for long."""
    starts, ends = (np.sort(sessions[name]) for name in ("arrival", "departure"))
    lengths = ends - starts
    chained = (np.abs(starts[1:] - ends[:-1]) <= MINUTE_US) & (lengths[1:] == lengths[:-1])
    if len(starts) >= 12 and np.median(lengths) <= HOUR_US and chained.mean() > 0.9:
        raise table.error(
            "its rows are equal intervals, back to back, so it holds a load and no sessions; read "
            "it as a load, or name the arrival in columns to read sessions anyway"
        )


def _charger_ids(table: Table, names: list[str]) -> np.ndarray:
    ids = station = table.texts(names[0])
    for name in names[1:]:
        part = table.texts(name)
        ids = np.where(part == "", ids, ids + "/" + part)
    return np.where(station == "", np.array(np.nan, object), ids)


def _repeats(table: Table, sessions: pd.DataFrame) -> np.ndarray:
    """Rows equal in every cell. Without an id of charger or session they may be two cars."""
    repeats = np.zeros(len(table), bool)
    rows = np.flatnonzero(sessions.duplicated(["arrival", "departure", "energy_kwh"], keep=False))
    cells = pd.DataFrame({name: column[rows] for name, column in table.columns.items()})
    repeats[rows] = cells.duplicated()
    if "charger_id" in sessions or any(squash(name) in _SESSION_IDS for name in table.columns):
        return repeats
    if repeats.any():
        table.notes.append(f"{repeats.sum():,} rows equal another, and are kept as other cars")
    return np.zeros(len(table), bool)


def _check_chargers(table: Table, sessions: pd.DataFrame) -> pd.DataFrame:
    """Note sessions that overlap on one charger. Connector numbers that do so name no charger."""
    if "charger_id" not in sessions:
        return sessions
    chargers = sessions["charger_id"]
    busy_until = sessions["departure"].groupby(chargers).cummax().groupby(chargers).shift()
    count = int((sessions["arrival"] < busy_until).sum())
    given = "connector" in (table.options.columns or {})
    if 20 * count > len(sessions) and "charger" not in table.used and not given:
        table.notes.append(
            f"{toml(table.used.get('connector'))} alone does not tell the chargers apart, so it is "
            f"left out; name their column with {table.advise('columns', {'charger': '...'})}"
        )
        return sessions.drop(columns="charger_id")
    if count:
        table.notes.append(
            f"{count:,} sessions start while their charger is in use; it may have several ports"
        )
    return sessions
