"""Which column of a series holds the values, and in what unit."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from v2g_gym.data.cell_text import fold, is_secondary, squash, words_of
from v2g_gym.data.columns import units
from v2g_gym.data.columns.quantities import holds_numbers
from v2g_gym.data.columns.time_columns import TimeColumns
from v2g_gym.data.options import listed, toml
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
_OTHER_QUANTITY = re.compile("temp|volt|freq|cost|amount")
# The last word of a column of whole numbers that is part of the time, or names something.
_LABEL = re.compile(
    r"(?<!per )\b(year|month|week|(week)?day|hour|hr|he|minute|quarter|period|interval|offset|dst|"
    r"jahr|monat|tag|stunde|id|no|nr|number|row|pos|seq(uence)?|version|code|type|group|flag|status|"
    r"quality|zone|area|node|ean|mpan|serial|account|channel)( ending| beginning| [a-z]{2,3}[tc])?$"
)
_SERIES_NAME = re.compile(
    r"(price|bidding|market|load|delivery)?(area|zone|node|region|meter|mpan|building|entity|sensor)"
    r"(id|name|code)?"
)
_HIGHEST_USUAL_PRICE = 3  # a median per kWh, in euros, dollars, pounds or francs


def find_value_column(table: Table, times: TimeColumns, quantity: Quantity) -> str:
    given = table.options.column
    name = _recognise(table, times, quantity) if given is None else table.find(given, "column")
    table.check_single(name)
    _check_one_series(table, times, name)
    return name


def _recognise(table: Table, times: TimeColumns, quantity: Quantity) -> str:
    others = [name for name in table.columns if name not in times.every]
    numeric = [name for name in others if holds_numbers(table, name)]
    foreign = units.price_unit if quantity is LOAD else units.load_unit
    worded = [name for name in numeric if quantity.words.search(fold(name)) and not foreign(name)]
    numeric = [n for n in numeric if quantity.parse_unit(n) or not _is_label(table, n, n in worded)]
    plain = [name for name in numeric if not _NOT_A_VALUE.search(squash(name))]
    likely = [name for name in plain if quantity.parse_unit(name) or name in worded]
    varying = [name for name in plain if name in likely or not _OTHER_QUANTITY.search(fold(name))]
    varying = [name for name in varying if len(table) < 4 or len(set(table.sample(name))) > 1]
    fitting = [name for name in varying if not foreign(name)]  # kWh are a price only at a pinch
    if likely and set(likely).isdisjoint(varying):
        likely = fitting + likely
    if len(likely) > 1:  # list the empty ones too, or the file would seem to lack them
        likely += [n for n in others if table.kind(n) == "blank" and quantity.parse_unit(n)]
    unfolded = ["value"] if any("unfolded" in note for note in table.notes) else []
    lone = others if len(others) == 1 else []
    found = unfolded or likely or fitting or varying or plain or numeric or lone
    if len(found) > 1:
        found.sort(key=lambda name: (is_secondary(name), name not in varying))
        raise table.error(
            f"{len(found)} columns could be the {quantity.name}: {listed(found)}; choose one, "
            f"as in column = {toml(found[0])}"
        )
    if not found:
        raise table.error(
            f"no column of numbers beside the time; the columns are {listed(table.columns)}. "
            f'Set column = "name" to the one with the {quantity.name}'
        )
    return found[0]


def _is_label(table: Table, name: str, worded: bool) -> bool:
    """Whether a column is an identifier, a part of the time, a flag or a counter."""
    sample, words = table.sample(name), "" if name[-1].isdigit() else " ".join(words_of(name))
    if not all(re.fullmatch(r"-?\d+([.,]0)?", text) for text in sample):
        return False
    if _LABEL.search(words) or min(map(len, sample)) > 9:
        return True
    counts = pd.to_numeric(pd.Series(table.texts(name)), errors="coerce").value_counts()
    in_turn = sorted(counts.index) in ([*range(first, first + len(counts))] for first in (0, 1))
    return in_turn and not worded and (len(counts) <= 2 or counts.max() <= 2 * counts.min())


def _check_one_series(table: Table, times: TimeColumns, value: str) -> None:
    """Refuse a long table that holds several areas or meters, naming the column to select by."""
    keys = pd.DataFrame({name: table.columns[name] for name in times.every})
    key = keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
    repeats = len(key) - len(np.unique(key))
    splitting = {}
    for name in table.columns:
        named = bool(_SERIES_NAME.fullmatch(squash(name))) and name not in table.selected
        if name == value or name in times.every or not (named or 4 * repeats >= len(key)):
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


def find_value_unit(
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
