"""Columns of numbers and durations, with any decimal and thousands mark."""

import numbers
import re
from functools import lru_cache
from typing import Any

import numpy as np

from v2g_gym.data.cell_text import text_of
from v2g_gym.data.columns.units import duration_unit, given_unit, is_unit
from v2g_gym.data.options import listed, toml
from v2g_gym.data.table import Table
from v2g_gym.data.times.spellings import shape_of

_PARTS = re.compile(
    r"(?P<sign>[-+−–(]?) ?(?P<before>[^\d\s.,+−-]{0,4}) ?(?P<inner>[-−]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,'’ ]*\d)?[.,]?(?:[eE][-+]?\d{1,3})?)"
    r"(?P<trailing>[-)]?) ?(?P<after>\D{0,12})",
    re.ASCII,
)
_PLAIN_DECIMAL = re.compile(r"-?[0-9]+([.,])(?:[0-9]{1,2}|[0-9]{4,})")  # cannot be thousands
_STYLES = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?P<group>[{other}'’ ])(?:\d{{2,3}}(?P=group))*\d{{3}})"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {".": str.maketrans("", "", ",'’ "), ",": str.maketrans(",", ".", ".'’ ")}
_CLOCK_DURATION = re.compile(
    r"(?:(\d+)(?: ?d(?:ays?)?,? ?|[.:](?=\d+:\d+:)))?(\d+):([0-5]?\d)(?::([0-5]?\d(?:\.\d+)?))?"
)
_AMOUNT = re.compile(r"(\d+(?:[.,]\d{1,2}|\.\d+)?) ?([a-z]+)[,. ]*")
_is_unit = lru_cache(maxsize=256)(is_unit)
_NOTHING = (np.nan, np.nan, "")


def _read(cell: Any) -> tuple[float, float, str]:
    """The number if "." is the decimal mark, the number if "," is, and any unit in the cell."""
    if not isinstance(cell, str):
        typed = isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex)
        typed = typed and not (isinstance(cell, int) and abs(cell) > 1e100)
        return (float(cell), float(cell), "") if typed else _NOTHING
    if plain := _PLAIN_DECIMAL.fullmatch(cell):
        value = float(cell.replace(",", "."))
        return (value, np.nan, "") if plain[1] == "." else (np.nan, value, "")
    parts = _PARTS.fullmatch(text_of(cell)) if len(cell) < 80 else None
    if not parts:
        return _NOTHING
    opening, before, inner, digits, trailing, after = parts.groups()
    if (opening == "(") != (trailing == ")") or not all(_is_unit(a) for a in (before, after) if a):
        return _NOTHING
    sign = -1 if opening not in "+" or inner or trailing else 1
    point, comma = (
        sign * float(digits.translate(_PLAIN[mark])) if style.fullmatch(digits) else np.nan
        for mark, style in _STYLES.items()
    )
    return (point, comma, before + after)


def holds_numbers(table: Table, name: str) -> bool:
    readings = [_read(text) for text in table.sample(name)]
    good = sum(not (np.isnan(point) and np.isnan(comma)) for point, comma, _ in readings)
    return good > 0 and 2 * good >= len(readings)


def read_numbers(table: Table, name: str) -> tuple[np.ndarray, str]:
    """The column's numbers, NaN where there is none, and the unit that its cells carry."""
    codes, cells = table.distinct(name)
    point, comma, affixes = np.empty(len(cells)), np.empty(len(cells)), set()
    for at, cell in enumerate(cells):
        point[at], comma[at], affix = _read(cell)
        affixes.add(affix)
    if len({affix.lower() for affix in affixes if affix}) > 1:
        raise table.error(
            f"the column {toml(name)} mixes the units {listed(sorted(affixes - {''}))}; "
            "convert it to one"
        )
    point, comma, decimal = point[codes], comma[codes], table.options.decimal
    mark = decimal or _decide_mark(table, name, point, comma)
    values = np.where(np.isfinite(chosen := point if mark == "." else comma), chosen, np.nan)
    remedy = "check decimal" if decimal else "name the right column, or correct the cells"
    table.check_readable(name, np.isnan(values), "a number", remedy)
    return values, max(affixes)


def _decide_mark(table: Table, name: str, point: np.ndarray, comma: np.ndarray) -> str:
    only_point, only_comma = np.isnan(comma) & ~np.isnan(point), np.isnan(point) & ~np.isnan(comma)
    if only_point.any() and only_comma.any():
        one, other = only_point.argmax(), only_comma.argmax()
        raise table.error(
            f"the column {toml(name)} mixes decimal marks: {table.cell(name, one)} in "
            f"{table.place(one)} and {table.cell(name, other)} in {table.place(other)}; correct "
            'it, or set decimal = "." or decimal = "," to drop the rows that do not fit'
        )
    differs = np.isfinite(point) & (point != comma)
    if only_point.any() or only_comma.any() or not differs.any():
        return "," if only_comma.any() else "."
    row = differs.argmax()
    marks = _marks_elsewhere(table)
    if len(marks) == 1:
        return marks.pop()
    if table.decimal == "." and not marks and "," not in table.cell(name, row):
        return "."
    raise table.error(
        f"{table.cell(name, row)} in the column {toml(name)} could be {point[row]:g} or "
        f'{comma[row]:g}; set decimal = "." for the first or decimal = "," for the second',
        row,
    )


def _marks_elsewhere(table: Table) -> set[str]:
    """The decimal marks that the table's other numbers prove."""
    texts = (t for n in table.columns if table.kind(n) == "number" for t in table.sample(n))
    readings = (np.isnan(_read(text)[:2]) for text in texts)
    return {"," if no_point else "." for no_point, no_comma in readings if no_point != no_comma}


def holds_durations(table: Table, name: str) -> bool:
    sample = table.sample(name)
    spelled = sum(not np.isnan(_hours(text)) for text in sample)
    return holds_numbers(table, name) or 2 * spelled >= len(sample) > 0


def read_hours(table: Table, name: str) -> np.ndarray:
    """Durations like 1:30:00, "1 h 30 min" or PT90M, or numbers whose unit is known."""
    if holds_numbers(table, name):
        values, affix = read_numbers(table, name)
        stated = table.options.unit.get("duration")
        given = given_unit(stated, duration_unit, table.error, '"h", "min" or "s"')
        unit = given or duration_unit(affix) or duration_unit(name)
        if unit is None or re.search(r"hh.?mm", name, re.I) and not given:
            typical = np.nanmedian(values)
            likely = "s" if typical > 1500 else "min" if typical > 25 else "h"
            raise table.error(
                f"the durations in {toml(name)} have no unit (a typical one is {typical:g}); set "
                f'{table.advise("unit", {"duration": likely})}, or another of "h", "min", "s" '
                'and "days"'
            )
        return values * unit.factor
    codes, cells = table.distinct(name)
    texts = [text_of(cell) for cell in cells]
    hours = np.array([_hours(text) for text in texts])
    if re.search(r"(?<!h.)(?<!h)mm.?ss", name, re.I):
        hours[[shape_of(text).count(":") == 1 for text in texts]] /= 60
    table.check_readable(name, np.isnan(hours[codes]), "a duration", "write it like 1:30:00")
    return hours[codes]


def _hours(text: str) -> float:
    if len(text) > 60:
        return np.nan
    if clock := _CLOCK_DURATION.fullmatch(text):
        days, hours, minutes, seconds = (float(part or 0) for part in clock.groups())
        return 24 * days + hours + minutes / 60 + seconds / 3600
    words = re.sub(r"^pt?|(?<=d)t", "", text.lower())
    words = re.sub(r"(?<=\dh)(\d\d)$", r"\1min", words)
    amounts = [(float(n.replace(",", ".")), duration_unit(w)) for n, w in _AMOUNT.findall(words)]
    if not amounts or _AMOUNT.sub("", words):
        return np.nan
    return sum(amount * (unit.factor if unit else np.nan) for amount, unit in amounts)
