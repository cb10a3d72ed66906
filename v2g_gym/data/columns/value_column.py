"""Which column of a series holds the values, and in what unit."""

import logging
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from v2g_gym.data.cell_text import fold, is_secondary, squash, words_of
from v2g_gym.data.columns import units
from v2g_gym.data.columns.quantities import holds_numbers, read_numbers
from v2g_gym.data.columns.registers import add_up, registers_with
from v2g_gym.data.columns.time_columns import TimeColumns
from v2g_gym.data.options import as_list, listed, toml
from v2g_gym.data.table import Table
from v2g_gym.data.times.stamps import describe


class Quantity(NamedTuple):
    name: str
    words: re.Pattern[str]
    parse_unit: units.Parser
    examples: str  # of units, for messages


PRICE = Quantity("price", units.PRICE_WORDS, units.price_unit, '"EUR/MWh", "USD/kWh" or "ct/kWh"')
LOAD = Quantity(
    "load",
    re.compile(r"load|last\b|power|demand|consum|usage|energ|verbrauch|leistung|forbru|electric"),
    units.load_unit,
    '"kW", "W" or "MW", or "kWh", "Wh" or "MWh" for energy per interval',
)
CARBON = Quantity(
    "carbon", re.compile("carbon|co2|emission|intensity"), units.carbon_unit, '"g/kWh" or "kg/MWh"'
)
_NOT_A_VALUE = re.compile(r"factor|reactive|kva|^(index|column1|unnamed\d+)$")
_OTHER_QUANTITY = re.compile("temp|volt|freq")
# The last word of a column of whole numbers that is part of the time, or names something.
_LABEL = re.compile(
    r"(?<!per )\b(year|month|week|day|hour|hr|he|minute|period|interval|offset|jahr|monat|stunde|"
    r"id|no|nr|number|row|pos|seq(uence)?|version|code|type|group|flag|status|quality|zone|area|"
    r"node|ean|mpan|serial|\w*nummer|channel)( ending| beginning| [a-z]{2,3}[tc])?$"
)
_NAMED, _VARYING, _MISNAMED, _CONSTANT, _OTHER, _UNLIKELY, _NEVER = range(7)
_SERIES_NAME = re.compile(
    r"(price|bidding|market|load|delivery)?(area|zone|node|region|meter|mpan|building|entity|sensor)"
    r"(id|name|code)?"
)
_HIGHEST_USUAL_PRICE = 3  # a median per kWh, in euros, dollars, pounds or francs


def find_value_columns(table: Table, times: TimeColumns, quantity: Quantity) -> list[str]:
    """One column, or those that the user wants added up."""
    names = [table.find(name, "column") for name in as_list(table.options.column)]
    names = names or [_recognise(table, times, quantity)]
    if len(names) > 1 and quantity is not LOAD:
        raise table.error(f"only loads can be added up; set column = {toml(names[0])}")
    if len(set(names)) < len(names):
        raise table.error("column lists a name twice; keep one")
    for name in names:
        table.check_single(name)
    _check_one_series(table, times, names)
    registers = registers_with(table, names[0]) if quantity is LOAD else []
    if set(registers) - set(names):
        logging.getLogger("v2g_gym").warning("%s: %s", table.source, _add_them(registers))
        table.notes.append(_add_them(registers))
    return names


def read_values(
    table: Table, names: list[str], quantity: Quantity
) -> tuple[np.ndarray, units.Unit]:
    """The sum of the columns in each row, and its unit."""
    read = [read_numbers(table, name) for name in names]
    found = [_unit(table, name, *own, quantity) for name, own in zip(names, read, strict=True)]
    if len(set(found)) > 1:
        raise table.error(f"{listed(names)} differ in their units; list only columns of one unit")
    return add_up(table, names, [values for values, _ in read]), found[0]


def _add_them(registers: list[str]) -> str:
    return (
        f"{listed(registers)} count at different times, like a meter's tariff registers, so each "
        f"has only a part of the load; set column = {toml(registers)} to add them up"
    )


def _recognise(table: Table, times: TimeColumns, quantity: Quantity) -> str:
    others = [name for name in table.columns if name not in times.every]
    ranks = {name: _rank(table, name, quantity) for name in others if holds_numbers(table, name)}
    blank = [name for name in others if table.kind(name) == "blank"]
    best = min(ranks.values(), default=_NEVER)
    worst = _UNLIKELY if len(ranks) + len(blank) == 1 else _OTHER  # alone, even a counter will do
    found = [name for name in ranks if ranks[name] == best <= worst]
    if best == _NAMED and not any(_varies(table, name) for name in found):
        found = [name for name in ranks if ranks[name] == _VARYING] + found
    if best == _NAMED and len(found) > 1:  # or the file would seem to lack the empty ones
        found += filter(quantity.parse_unit, blank)
    if any("unfolded" in note for note in table.notes):
        return "value"
    found = sorted(others if len(others) == 1 else found, key=is_secondary)
    if len(found) > 1:
        if quantity is LOAD and (registers := registers_with(table, found[0])):
            raise table.error(_add_them(registers))
        or_several = ", or give a list of them to add up" * (quantity is LOAD)
        raise table.error(
            f"{len(found)} columns could be the {quantity.name}: {listed(found)}; choose one, "
            f"as in column = {toml(found[0])}{or_several}"
        )
    if not found:
        raise table.error(
            f"no column of numbers beside the time; the columns are {listed(table.columns)}. "
            f'Set column = "name" to the one with the {quantity.name}'
        )
    return found[0]


def _rank(table: Table, name: str, quantity: Quantity) -> int:
    """How likely a column of numbers is to hold the values. The lowest rank wins."""
    foreign = (units.price_unit if quantity is LOAD else units.load_unit)(name)
    worded = quantity.words.search(fold(name)) and not foreign
    whole = all(re.fullmatch(r"-?\d+([.,]0)?", text) for text in table.sample(name))
    if whole and not quantity.parse_unit(name):
        numbers = pd.to_numeric(pd.Series(table.texts(name)), errors="coerce").dropna()
        label = _LABEL.search(" ".join(words_of(name))) and not name[-1].isdigit()
        if label or numbers.min() > 1e9:
            return _NEVER
        if not _varies(table, name) or (not worded and _counts(numbers)):
            return _OTHER if worded else _UNLIKELY
    if _NOT_A_VALUE.search(squash(name)):
        return _OTHER
    if worded or quantity.parse_unit(name):
        return _NAMED
    if _OTHER_QUANTITY.search(fold(name)):
        return _UNLIKELY
    return _CONSTANT if not _varies(table, name) else _MISNAMED if foreign else _VARYING


def _varies(table: Table, name: str) -> bool:
    return len(table) < 4 or len(set(table.sample(name))) > 1


def _counts(numbers: pd.Series) -> bool:
    """Whether they count up, or go round from 0 or 1 like hours or a flag."""
    times = numbers.value_counts()
    cyclic = numbers.min() in (0, 1) and len(times) == np.ptp(numbers) + 1
    even = len(times) <= 2 or times.max() <= 2 * times.min()
    return (cyclic and even) or set(numbers.diff()[1:]) <= {0, 1}


def _check_one_series(table: Table, times: TimeColumns, values: list[str]) -> None:
    """Refuse a long table that holds several areas or meters, naming the column to select by."""
    keys = pd.DataFrame({name: table.columns[name] for name in times.every})
    key = keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
    repeats = len(key) - len(np.unique(key))
    splitting = {}
    for name in table.columns:
        named = bool(_SERIES_NAME.fullmatch(squash(name))) and name not in table.selected
        if name in (*values, *times.every) or not (named or 4 * repeats >= len(key)):
            continue
        codes, labels = pd.factorize(table.texts(name))
        left = len(key) - len(np.unique(key * len(labels) + codes))
        groups = sorted(filter(None, labels), key=lambda label: (is_secondary(label), label))
        if len(groups) > 1 and (named or 3 * left <= 2 * repeats):
            splitting[name] = (not named, holds_numbers(table, name), left, len(groups)), groups
    if splitting:
        name = min(splitting, key=lambda name: splitting[name][0])
        groups = splitting[name][1]
        # Labels like "Import day" and "Import night" take turns, and make one series.
        kin = [label for label in groups if label.split()[0] == groups[0].split()[0]]
        one = len(kin) > 1 and repeats and pd.Index(key[np.isin(table.texts(name), kin)]).is_unique
        advice = f"choose one, as in {table.advise('where', {name: kin if one else groups[0]})}"
        if "".join(groups).isdigit() and describe(table, times.start[-1]) == "day":
            advice += f", or time_column = {toml([times.start[0], name])} if it numbers periods"
        raise table.error(
            f"holds several series, told apart by {toml(name)}: {listed(groups)}; {advice}"
        )


def _unit(
    table: Table, name: str, values: np.ndarray, affix: str, quantity: Quantity
) -> units.Unit:
    parse = quantity.parse_unit
    chosen = units.given_unit(table.options.unit, parse, table.error, quantity.examples)
    unit, origin = units.find_unit(table, name, affix, parse, chosen)
    typical = float(np.nanmedian(np.abs(values))) if not np.isnan(values).all() else 0.0
    if unit is None:
        raise table.error(
            f"the column {toml(name)} has no unit of {quantity.name} (a typical value is "
            f"{typical:g}); set unit = {quantity.examples}"
        )
    small_currency = unit.currency not in ("", "EUR", "USD", "$", "GBP", "CHF")
    too_high = typical * unit.factor > _HIGHEST_USUAL_PRICE and not small_currency
    if quantity is PRICE and not chosen and too_high:
        money = unit.currency or "EUR"
        raise table.error(
            f"a typical price in {toml(name)} is {typical:g}, too high for {unit.name}; set "
            f'unit = "ct/kWh" or "{money}/MWh", or confirm it with unit = "{money}/kWh"'
        )
    named = units.currency_in(name)
    if chosen and named.isupper() and chosen.currency.isupper() and named != chosen.currency:
        raise table.error(
            f"the column {toml(name)} is in {named}, but unit says {chosen.currency}; correct unit "
            "or column. Currencies are not converted, but a site file's scale can do that"
        )
    table.unit = f"{unit.name}{' per interval' * (unit.kind == 'energy')}, {origin}"
    return unit
