"""Prices, loads and carbon intensities."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from v2g_gym.data.columns.value_column import CARBON, LOAD, PRICE, Quantity
from v2g_gym.data.formats.opening import Sources, read_each
from v2g_gym.data.intervals import DAY_US
from v2g_gym.data.options import Options, as_list, check_type
from v2g_gym.data.report import moment
from v2g_gym.data.series_rows import read_rows, without_repeats
from v2g_gym.data.table import summarize
from v2g_gym.errors import InputError


def read_prices(
    path: Sources,
    timezone: str | None = None,
    where: Mapping[str, Any] | None = None,
    column: str | None = None,
    unit: str | None = None,
    *,
    time_column: str | Sequence[str] | None = None,
    stamps: str | None = None,
    resolution: str | None = None,
    duplicates: str | None = None,
    skipped_hour: str | None = None,
    year: int | Sequence[int] | None = None,
    date_order: str | None = None,
    swap_day_month: bool | None = None,
    century: int | None = None,
    decimal: str | None = None,
    sheet: str | Sequence[str] | None = None,
    encoding: str | None = None,
) -> pd.Series:
    """Read electricity prices as they were exported. Most files need only `path` and `timezone`.

    Args:
        path: A file, a list of files or a DataFrame.
        timezone: Of times whose zone the file does not state, such as "Europe/Oslo".
        where: The rows to keep, such as `{"area": "DK2"}`.
        column: The column of values.
        unit: Supplies or replaces the file's, such as "EUR/MWh" or "ct/kWh".
        time_column: A name, `[date, time]` or `[start, end]`.
        stamps: Whether a time marks the "start" or the "end" of its interval.
        resolution: How long a value holds at most, such as "15min".
        duplicates: Keep the "first" or the "last" of two values for one time.
        skipped_hour: "drop" accepts values in the hour that the clock skips in spring.
        year: The year or years in which to date a typical year.
        date_order: "dmy", "mdy" or "ymd", for dates like 01/02/2024.
        swap_day_month: Whether to swap them back where the day is 12 or less.
        century: 1900 or 2000, for years like 0014.
        decimal: The decimal mark, "." or ",".
        sheet: The sheets or JSON lists to read, or one file of a zip archive.
        encoding: Of a text file, such as "cp1250".

    Returns:
        Currency per kWh, by the start of each interval in UTC, with a `Report` in
        `.attrs["report"]`. A file without dates is a daily profile, indexed like "07:00"
        and, if it has rows for them, "weekend 07:00".

    Raises:
        InputError: The file is unusable or ambiguous. The message names the setting it needs.
    """
    return _read(PRICE, **locals()).rename("price_per_kwh")


def read_load(
    path: Sources,
    timezone: str | None = None,
    where: Mapping[str, Any] | None = None,
    column: str | Sequence[str] | None = None,
    unit: str | None = None,
    *,
    time_column: str | Sequence[str] | None = None,
    stamps: str | None = None,
    resolution: str | None = None,
    duplicates: str | None = None,
    skipped_hour: str | None = None,
    cumulative: bool | None = None,
    blanks: str | None = None,
    year: int | Sequence[int] | None = None,
    date_order: str | None = None,
    swap_day_month: bool | None = None,
    century: int | None = None,
    decimal: str | None = None,
    sheet: str | Sequence[str] | None = None,
    encoding: str | None = None,
) -> pd.Series:
    """Read a load, or a PV system's output, as mean power in kW.

    The index, the report and the `InputError` are those of `read_prices`.

    Args:
        column: The column of values, or a list of columns to add up, such as a meter's registers.
        unit: A power such as "kW", or an energy per interval such as "kWh".
        cumulative: Whether the values are a meter's running total.
        blanks: "zero" reads an empty cell as 0. By default it is a gap.
        path, timezone, where, time_column, stamps, resolution, year: See `read_prices`.
        duplicates, skipped_hour, date_order, swap_day_month, century: Likewise.
        decimal, sheet, encoding: Likewise.
    """
    return _read(LOAD, **locals()).rename("load_kw")


def read_carbon(
    path: Sources,
    timezone: str | None = None,
    where: Mapping[str, Any] | None = None,
    column: str | None = None,
    unit: str | None = None,
    *,
    time_column: str | Sequence[str] | None = None,
    stamps: str | None = None,
    resolution: str | None = None,
    duplicates: str | None = None,
    skipped_hour: str | None = None,
    year: int | Sequence[int] | None = None,
    date_order: str | None = None,
    swap_day_month: bool | None = None,
    century: int | None = None,
    decimal: str | None = None,
    sheet: str | Sequence[str] | None = None,
    encoding: str | None = None,
) -> pd.Series:
    """Read the grid's carbon intensity, in kg of CO₂ per kWh.

    The index, the report and the `InputError` are those of `read_prices`.

    Args:
        unit: g, kg, t or lb, per kWh or MWh, such as "g/kWh".
        path, timezone, where, column, time_column, stamps, resolution, year: See `read_prices`.
        duplicates, skipped_hour, date_order, swap_day_month, century: Likewise.
        decimal, sheet, encoding: Likewise.
    """
    return _read(CARBON, **locals()).rename("carbon_kg_per_kwh")


def _read(quantity: Quantity, path: Sources, **settings: Any) -> pd.Series:
    options, parts = Options(**settings), []
    check_type(options.unit, str, "unit", f"like {quantity.examples}")
    for year in as_list(options.year) or [None]:
        parts += read_each(path, replace(options, year=year), partial(read_rows, quantity))
    tables = [table for table, _ in parts]
    if len(tables) > 1 and (undated := [t for t in tables if t.repeats == "day"]):
        raise undated[0].error("has no dates, so it cannot be joined to others; add a date column")
    rows = pd.concat([part.assign(file=at) for at, (_, part) in enumerate(parts)])
    rows = without_repeats(rows, tables)
    starts, lengths = (np.rint(rows[n]).to_numpy(np.int64) for n in ("time_us", "length_us"))
    daily = tables[0].repeats == "day"
    steps = lengths[:-1] if daily else np.diff(starts)  # each day of a profile is whole
    if (overlap := lengths[:-1] > steps).any():
        raise InputError(
            f"{tables[0].source}: the files overlap at {moment(starts[overlap.argmax() + 1])} "
            "with different intervals; list only one of them"
        )
    changes, holes = np.r_[True, np.diff(lengths) != 0], lengths[:-1] < steps
    ends = starts + lengths
    index = pd.DatetimeIndex(starts.astype("datetime64[us]"), name="start").tz_localize("UTC")
    if daily:
        index = np.where(starts < DAY_US, "", "weekend ") + index.strftime("%H:%M").astype(object)
    series = pd.Series(rows["value"].to_numpy(), index)
    series.attrs["report"] = summarize(
        tables,
        len(series),
        start=moment(starts[0]),
        end=moment(ends[-1]),
        runs_us=tuple(zip(starts[changes].tolist(), lengths[changes].tolist(), strict=True)),
        gaps_us=tuple(zip(ends[:-1][holes].tolist(), starts[1:][holes].tolist(), strict=True)),
        index_us=(len(starts), int(starts[0]), int(starts[-1])),
    )
    return series
