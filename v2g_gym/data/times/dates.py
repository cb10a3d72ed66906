"""From date fields to days: the order of day and month, the century, and swapped dates."""

from collections.abc import Callable

import numpy as np

from v2g_gym.data.intervals import DAY_US
from v2g_gym.data.options import DATE_ORDERS, YEARS, toml
from v2g_gym.data.table import Table
from v2g_gym.data.times.stamps import Stamps
from v2g_gym.errors import InputError

DATE_REMEDY = f"write it like 2024-01-31 13:00, in a year from {YEARS[0]} to {YEARS[1] - 1}"
TIME_REMEDY = "write it like 13:00"
Proof = Callable[[np.ndarray], bool]
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class UndecidedOrderError(InputError):
    """Every date of a file can be read in more than one order."""


def days_of(fields: np.ndarray, order: str, century: int | None, swap: bool = False) -> np.ndarray:
    """Days since 1970, NaN where there is no such date."""
    year, month, day = (fields[name].astype(np.int64) for name in ("year", "month", "day"))
    turn = fields["open_order"]
    if order == "mdy":
        month, day = np.where(turn, day, month), np.where(turn, month, day)
    elif order == "ymd":
        year, day = np.where(turn, day, year), np.where(turn, year, day)
    if swap:
        month, day = np.where(day <= 12, day, month), np.where(day <= 12, month, day)
    small = (year >= 0) & (year < 100)
    usual = np.where(year < YEARS[0] % 100, 2000, 1900) * fields["short_year"]
    year = year + small * (usual if century is None else int(century))
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1)
    real = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    return np.where(real & (year >= YEARS[0]) & (year < YEARS[1]), dates.astype(np.int64), np.nan)


def wall_clock_us(fields: np.ndarray, days: np.ndarray) -> np.ndarray:
    times = days * DAY_US + np.where(np.isnan(fields["clock_us"]), 0, fields["clock_us"])
    return np.where(np.isfinite(times), times, np.nan)


def date_reader(
    table: Table, columns: list[Stamps], proves: Proof | None = None
) -> Callable[[np.ndarray], np.ndarray]:
    """Settle how the dates of `columns` are written, and return the function that reads them.

    `proves` says whether the first column's days, in one of the orders, must be the right ones.
    """
    _check_century(table, columns[0])
    options = table.options
    order = _decide_order(table, columns, proves)
    if options.swap_day_month is None:
        _check_not_swapped(table, columns, order)
    return lambda fields: days_of(fields, order, options.century, bool(options.swap_day_month))


def _check_century(table: Table, stamps: Stamps) -> None:
    year = stamps.fields["year"]
    ancient = (year >= 0) & (year < 100) & ~stamps.fields["short_year"]
    if table.options.century is None and 2 * ancient.sum() > (year >= 0).sum():
        row = ancient.argmax()
        raise table.error(
            f"{table.cell(stamps.names[0], row)} is in the year {year[row]}; "
            f"set century = 2000 to read it as {2000 + year[row]}",
            row,
        )


def _decide_order(table: Table, columns: list[Stamps], proves: Proof | None) -> str:
    options = table.options
    open_rows = np.concatenate([stamps.fields["open_order"] for stamps in columns])
    if not open_rows.any():
        return "dmy"
    fields = np.concatenate([stamps.fields[stamps.fields["open_order"]] for stamps in columns])
    days = {order: days_of(fields, order, options.century) for order in DATE_ORDERS}
    days = {order: read for order, read in days.items() if not np.isnan(read).all()}
    if not days:
        return "dmy"
    spans = {order: np.nanmax(read) - np.nanmin(read) for order, read in days.items()}
    # Taking the day for the year scatters a recording over decades.
    if options.date_order != "ymd" and spans.get("ymd", 0) > min(spans.values()) + 365:
        del days["ymd"]
    readable = np.any([~np.isnan(read) for read in days.values()], axis=0)
    misfits = {order: readable & np.isnan(read) for order, read in days.items()}
    fitting = [order for order in days if not misfits[order].any()]

    def example(rows: np.ndarray) -> str:
        column, row = divmod(np.flatnonzero(open_rows)[rows.argmax()], len(table))
        return f"{table.cell(columns[column].names[0], row)} in {table.place(row)}"

    if options.date_order:
        if fitting and options.date_order not in fitting:
            wrong = misfits.get(options.date_order, np.ones(len(fields), bool))
            raise table.error(
                f"{example(wrong)} does not fit date_order = "
                f"{toml(options.date_order)}; every date fits {toml(fitting[0])}"
            )
        return options.date_order
    if not fitting:
        found = " and ".join(f"{example(misfits[o])} is not {_ORDER_NAMES[o]}" for o in days)
        raise table.error(
            f"the dates are in mixed orders: {found}; correct them, or set date_order = "
            '"dmy" or "mdy" to drop the rows that do not fit'
        )
    if all(np.array_equal(days[fitting[0]], days[order], equal_nan=True) for order in fitting[1:]):
        if len(fitting) > 1:
            return fitting[0]  # 01/01 says nothing about other files
        why = "the only order that fits every date"
    elif fields["dotted"].all() and fitting == ["dmy", "mdy"]:
        fitting, why = ["dmy"], "as dates with dots are"
    else:
        first = columns[0].fields
        proven = [o for o in fitting if proves and proves(days_of(first, o, options.century))]
        if len(proven) != 1:
            choices = " or ".join(f"date_order = {toml(o)} ({_span(days[o])})" for o in fitting)
            raise UndecidedOrderError(
                f"{table.source}: the order of day and month cannot be told from dates like "
                f"{example(readable)}; set {choices}"
            )
        fitting, why = proven, "which puts the clock change on the right day"
    table.date_order = fitting[0]
    table.notes.append(f"dates are {_ORDER_NAMES[fitting[0]]}, {why}")
    return fitting[0]


def _span(days: np.ndarray) -> str:
    first, last = (np.datetime64(int(day), "D") for day in (np.nanmin(days), np.nanmax(days)))
    return str(first) if first == last else f"{first} to {last}"


def _check_not_swapped(table: Table, columns: list[Stamps], order: str) -> None:
    """A spreadsheet in the wrong locale swaps day and month wherever the day is 12 or less."""
    century = table.options.century
    written, swapped = (days_of(columns[0].fields, order, century, swap) for swap in (False, True))
    movable = ~np.isnan(written) & (written != swapped)
    if not movable.any():
        return
    firm = written[_day_of_month(written) > 12]
    signs = [(_turns(written), _turns(swapped))]
    if len(firm):
        strays = [
            len(np.unique(days[movable & ((days < firm.min() - 31) | (days > firm.max() + 31))]))
            for days in (written, swapped)
        ]
        if 2 * strays[0] > len(np.unique(written[movable])):
            signs.append((strays[0], strays[1]))
    if len(columns) > 1:
        ends = (days_of(columns[1].fields, order, century, swap) for swap in (False, True))
        odd = [np.sum(np.abs(e - s) > 25) for e, s in zip(ends, (written, swapped), strict=True)]
        signs.append((odd[0], odd[1]))
    if any(before >= 3 and 10 * after <= before for before, after in signs):
        row = np.where(movable, np.abs(written - swapped), 0).argmax()
        raise table.error(
            "day and month seem swapped wherever the day is 12 or less, as in "
            f"{table.cell(columns[0].names[0], row)}: as written the dates scatter over "
            f"{_span(written)}, and swapped back they run from {_span(swapped)}; set "
            "swap_day_month = true to repair them, or false to read them as written",
            row,
        )


def _day_of_month(days: np.ndarray) -> np.ndarray:
    dates = np.nan_to_num(days).astype(np.int64).astype("datetime64[D]")
    return (dates - dates.astype("datetime64[M]")).astype(np.int64) + 1


def _turns(days: np.ndarray) -> int:
    """How often the rows step against the direction in which they are sorted."""
    steps = np.diff(days[~np.isnan(days)])
    return int(min((steps > 0).sum(), (steps < 0).sum()))
