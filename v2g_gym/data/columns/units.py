"""Units of energy, power, price, carbon and duration, as headers and settings write them."""

import re
from collections.abc import Callable
from typing import NamedTuple

from v2g_gym.data.cell_text import fold, words_of
from v2g_gym.data.options import listed, toml
from v2g_gym.data.table import Table


class Unit(NamedTuple):
    name: str
    factor: float  # to kW, kWh, currency or kg per kWh, or hours
    kind: str  # "power", "energy", "price", "carbon" or "duration"
    currency: str = ""


Parser = Callable[[str], Unit | None]
_PREFIXES = {"": 1e-3, "k": 1.0, "M": 1e3, "G": 1e6}
_WORD_START = r"(?:(?<![^\W\d_])|(?<=[a-z])(?=[A-Z]))"
_WORD_END = r"(?:(?![^\W\d_])|(?<=[a-z])(?=[A-Z])|(?=[A-Z][a-z]))"
_WATTS = re.compile(
    rf"(?i:kwh(?:rs?)?)|(?i:kw)(?![^\W\d_])|{_WORD_START}"
    r"(?i:(?:(?:[kmg]|kilo|mega|giga)[-_ .]?)?w(?:atts?)?(?:[-·. ]?h(?:rs?|ours?|el?)?)?)"
    + _WORD_END
)
_AMOUNT_IN = re.compile(  # "Energy/kWh" is in kWh, not per kWh
    r"(?i)(power|energ\w+|electricity|consumption|usage|load|demand|volume|quantity|capacity|"
    r"charged|delivered|amount|leistung|verbrauch) ?/ ?$"
)
_PER_TIME = re.compile(r" ?(/|per ) ?(\d+ ?(min|h)|interval|period|kwp?\b|session|hh\b|half)", re.I)
_CODES = (
    "eur usd gbp dkk nok sek chf pln czk huf ron bgn aud cad nzd jpy cny krw inr brl mxn zar isk "
    "sgd hkd uah rub"
)
_MAJOR = {code: code.upper() for code in _CODES.split()} | {
    **{"€": "EUR", "¤": "EUR", "euro": "EUR", "euros": "EUR", "£": "GBP", "pounds": "GBP"},
    **{"$": "$", "dollar": "$", "dollars": "$", "kr": "kr", "zl": "PLN", "kc": "CZK"},
    **{"¥": "¥", "yen": "JPY", "円": "JPY", "₹": "INR", "₩": "KRW"},
}
_MINOR = re.compile(r"(eur|euro|us)?(cents?|cts?|centimes?|centimos?)|pence|ore|oere|rappen|snt|¢")
_SHORT_MINOR = ("c", "p", "rp", "gr", "gbx", "eurc", "usc")  # only right before the energy unit
PRICE_WORDS = re.compile(r"pri[csjx]|preis|pre[cz]|tarif|lb?mp|rrp|spot|hinta|cena|rate\b")
_KILOGRAMS = {"g": 1e-3, "kg": 1.0, "t": 1e3, "lb": 0.45359237}
_CARBON = re.compile(
    r"(?<![^\W\d_])(k?g|t|lb)(?:s|onnes?|rams?)?[ _]?(?:co2[-_ ]?(?:eq?)?\.?)?[ _]?(?:/|per)?[ _]?"
    r"([km])wh"
)
_UNIT_COLUMNS = {"unit", "units", "uom", "einheit", "enhed", "enhet", "unite", "eenheid", "unidad"}
_DURATIONS = {
    r"h|hrs?|\w*hours?|std|stunden?|timer": Unit("h", 1, "duration"),
    r"m|mins?|\w*minut\w*": Unit("min", 1 / 60, "duration"),
    r"s|secs?|seconds?|sek\w*": Unit("s", 1 / 3600, "duration"),
    r"ms|millis\w*": Unit("ms", 1 / 3.6e6, "duration"),
    r"d|days?": Unit("days", 24, "duration"),
}


def _watts(match: re.Match[str]) -> Unit:
    text = match[0].lower()
    prefix, energy = {"k": "k", "m": "M", "g": "G"}.get(text[0], ""), "h" in text
    return Unit(f"{prefix}W{'h' * energy}", _PREFIXES[prefix], "energy" if energy else "power")


def _tokens(text: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text.replace("GBp", " pence "))
    return re.findall(r"[^\W\d_]+|[^\w\s()\[\]/,.:;'\"-]", fold(spaced))


def currency_in(text: str) -> str:
    return next((_MAJOR[token] for token in _tokens(text) if token in _MAJOR), "")


def load_unit(text: str) -> Unit | None:
    """The one unit of power or energy in `text`. A price, or a figure like "50 kW", is none."""
    units = set()
    if joules := re.search(r"(?:^|[(\[])([kMG]?)J(?:$|[)\]])", text):
        units.add(Unit(f"{joules[1]}J", _PREFIXES[joules[1]] / 3600, "energy"))
    for match in _WATTS.finditer(text):
        before, after = text[: match.start()], text[match.end() :]
        unit = _watts(match)
        if re.search(r"(/|per[ _]?|(?<![\w.])[\d.,]*\d) ?$", _AMOUNT_IN.sub("", before), re.I):
            continue
        if match[0] in "Ww" and re.match(r"\W*\w", after) and not re.search(r"[(\[]$", before):
            continue  # an initial, or west
        if unit.kind == "energy" and re.match(r" ?/ ?h\b", after):
            unit = Unit(unit.name[:-1], unit.factor, "power")
        elif re.match(r" ?/|[ _]?per(?![a-z])", after, re.I) and not _PER_TIME.match(after):
            continue
        units.add(unit)
    priced = currency_in(text) or PRICE_WORDS.search(fold(text).replace("tarif", ""))
    return units.pop() if len(units) == 1 and not (priced and price_unit(text)) else None


def price_unit(text: str) -> Unit | None:
    """The one price per energy in `text`."""
    units = set()
    spaced = re.sub(r"(?i)(per|eur|usd|gbp)(?=[km]wh)", r" \1 ", text)
    for match in _WATTS.finditer(spaced):
        per, before = _watts(match), spaced[: match.start()]
        if per.kind != "energy":
            continue
        tokens = [token for token in _tokens(before) if token not in ("per", "pro", "pr")]
        last, everywhere = "".join(tokens[-1:]), tokens + _tokens(spaced[match.end() :])
        short = last in _SHORT_MINOR or re.search(r"(\bc[€$]|[€$]c|\bc ?EUR) ?/ ?$", before, re.I)
        if short or any(map(_MINOR.fullmatch, everywhere)):
            units.add(Unit(f"cents/{per.name}", 0.01 / per.factor, "price", "cents"))
        elif currency := _MAJOR.get(last):
            units.add(Unit(f"{currency}/{per.name}", 1 / per.factor, "price", currency))
        elif not before.rstrip().endswith("/") or not last or PRICE_WORDS.search(last):
            # An unknown sign before the slash could be a hundredth, so it gives no unit.
            currency = currency_in(spaced)
            if PRICE_WORDS.search(fold(text)) or re.search(r"(/|per)[ _]?$", before, re.I):
                units.add(Unit(f"{currency}/{per.name}", 1 / per.factor, "price", currency))
    return units.pop() if len(units) == 1 else None


def carbon_unit(text: str) -> Unit | None:
    """A mass per energy, as in "gCO₂eq/kWh"."""
    if not (found := _CARBON.search(fold(text))):
        return None
    mass, per = found[1], found[2].replace("m", "M")
    return Unit(f"{mass}/{per}Wh", _KILOGRAMS[mass] / _PREFIXES[per], "carbon")


def duration_unit(text: str) -> Unit | None:
    words, units = reversed(words_of(text)), _DURATIONS.items()
    return next((unit for word in words for like, unit in units if re.fullmatch(like, word)), None)


def is_unit(text: str) -> bool:
    """Whether `text` is a unit and nothing else."""
    bare = text.strip("[]() ")
    plain = bare in ("%", "h", "min", "s") or fold(bare) in _MAJOR
    if plain or _WATTS.fullmatch(bare) or _CARBON.fullmatch(fold(bare)):
        return True
    if PRICE_WORDS.search(fold(bare)) or not re.fullmatch(r"[^\s_(\[]+ ?/ ?\w+", bare):
        return bool(_MINOR.fullmatch(fold(bare))) or bare == "p"
    return price_unit(bare) is not None


def given_unit(
    text: str | None, parse: Parser, error: Callable[[str], Exception], like: str
) -> Unit | None:
    if text is None:
        return None
    # Any three capitals are a currency when the user says so.
    code = re.match(r"[A-Z]{3}(?= ?/)", text)
    unknown = code and not parse(text) and parse is price_unit
    unit = parse(f"EUR{text[3:]}" if unknown else text)
    if unit is None:
        raise error(f"unit = {toml(text)} is not understood here; use one like {like}")
    return unit._replace(name=text, currency=text[:3]) if unknown else unit


def unit_columns(table: Table) -> list[str]:
    return [n for n in table.columns if _UNIT_COLUMNS & {*words_of(n)} and table.kind(n) == "text"]


def find_unit(
    table: Table, name: str, affix: str, parse: Parser, given: Unit | None
) -> tuple[Unit | None, str]:
    """The unit of a column and its origin: the setting, cells, header, unit column or title."""
    places = {"the cells": [affix], "the header": [name if parse(name) else f"{affix} {name}"]}
    for other in unit_columns(table):
        places[f"the column {toml(other)}"] = sorted(set(table.texts(other)) - {""})[:100]
    places["the title"] = list(filter(parse, table.title))
    for place, texts in places.items():
        if not (units := list(filter(None, map(parse, texts)))):
            continue
        if len({(unit.factor, unit.kind) for unit in units}) > 1 or len(units) < len(texts):
            if given and place == "the title":
                break
            remedy = "set unit" if place == "the title" else "keep one with where"
            raise table.error(f"{place} gives several units ({listed(texts)}); {remedy}")
        if not given:
            return units[0], f"from {place}"
        if (units[0].factor, units[0].kind) != (given.factor, given.kind):
            table.notes.append(f"unit = {toml(given.name)} replaces {units[0].name} in {place}")
        break
    return given, "as given"
