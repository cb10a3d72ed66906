"""The error for bad input, and the checks that raise it."""

import difflib
import importlib.util
import math
import numbers
import re
import reprlib
import zoneinfo
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import PurePath
from typing import Any

# The project is not on PyPI, so a message names the packages of an extra, not the extra.
EXTRAS = {
    "agents": "stable-baselines3 torch tensorboard safetensors",
    "multi-agent": "pettingzoo",
    "cluster": '"dask[distributed]"',
    "offline": '"minari[create,hdf5]"',
    "video": "moviepy",
    "grid": "pandapower",
}
# The region that people mostly mean by each abbreviation of standard, summer or either time.
_REGIONS = {
    **{"P[SD]?T": "America/Los_Angeles", "M[SD]?T": "America/Denver", "BST|UK": "Europe/London"},
    **{"C[SD]?T": "America/Chicago", "E[SD]?T": "America/New_York", "WES?T": "Europe/Lisbon"},
    **{"CES?T|MES?Z": "Europe/Berlin", "EES?T": "Europe/Helsinki", "IST": "Asia/Kolkata"},
    **{"JST": "Asia/Tokyo", "KST": "Asia/Seoul", "AE[SD]?T": "Australia/Sydney"},
    **{"AK[SD]?T": "America/Anchorage", "NZ[SD]?T": "Pacific/Auckland", "Z": "UTC"},
}
_UNIT = re.compile(r"(_per)?_(kwh|kwp?|[av]|hours|minutes|soc)$")


class InputError(ValueError):
    """A file, field or argument cannot be used. The message names it and the remedy."""


class UnknownKeywordError(InputError, TypeError):
    """An environment has no such keyword. Libraries that try one out expect a `TypeError`."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message is the install command."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Begin the message of any `InputError` in the block with the file or table it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def require_extra(extra: str, *modules: str) -> None:
    """Raise one line naming the install command unless all `modules` can be imported."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise MissingExtraError(
                f"{module} is missing: run pip install {EXTRAS.get(extra, module)} "
                f'(or pip install ".[{extra}]" in a checkout of v2g-gym)'
            )


def shown(value: Any) -> str:
    """`repr` for a message: short, however long or deeply nested the value is."""
    short = reprlib.Repr()
    short.maxstring = short.maxother = 200
    try:
        return short.repr(value)
    except ValueError:  # Python's limit on the digits of an integer
        return "(a number of thousands of digits)"


def suggest(name: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or all of them."""
    options = list(known)
    text = str(name) if isinstance(name, str | PurePath) else shown(name)
    text = text.lower()
    close = difflib.get_close_matches(text, options, n=len(options) or 1)
    # One word in common is no sign of one meaning: battery_kwh is not battery_weight.
    meant = [n for n in close if _is_typo(text, n) or _within(text, n) or _within(n, text)]
    if meant and _is_typo(text, meant[0]):
        return f"did you mean {meant[0]!r}?"
    if not meant and (unit := _UNIT.search(text)):
        meant = [one for one in options if (own := _UNIT.search(one)) and own[0] == unit[0]]
    if 0 < len(meant) <= 3:
        return f"did you mean {' or '.join(map(repr, meant))}?"
    return f"use one of: {', '.join(options)}"


def _is_typo(text: str, word: str) -> bool:
    return sorted(text) == sorted(word) or difflib.SequenceMatcher(None, text, word).ratio() > 0.85


def _within(text: str, other: str) -> bool:
    """Whether each word of `text` resembles one of `other`."""
    words, others = (re.split(r"[\W_]+", name) for name in (text, other))
    return all(difflib.get_close_matches(word, others) for word in words)


def suggest_zone(name: object) -> str:
    """The end of a message about an unknown zone. One that is spelled alike may be hours off."""
    text = str(name).strip()
    words = text.upper().split()
    short = "".join(word[0] for word in words) if words[-1:] == ["TIME"] else text.upper()
    meant = [zone for pattern, zone in _REGIONS.items() if re.fullmatch(pattern, short)]
    if fixed := re.fullmatch(r"(?:UTC|GMT)? ?([-+]\d\d?)(?::?00)?", short):
        return f"name the region, or for a clock that never changes 'Etc/GMT{-int(fixed[1]):+}'"
    city = text.lower().replace(" ", "_").rpartition("/")[2]
    for zone in sorted(zoneinfo.available_timezones()):
        is_place = "/" in zone and not zone.startswith("Etc/") or zone == "UTC"
        if is_place and _is_typo(city, zone.lower().rpartition("/")[2]):
            meant.insert(0 if zone.lower().endswith(city) else len(meant), zone)
    return f"did you mean {meant[0]!r}?" if meant else 'use a name like "Europe/Oslo"'


def check_keys(table: Any, known: Iterable[str], where: str, required: Iterable[str] = ()) -> None:
    """Refuse anything but a mapping with known keys that has all the required ones."""
    options = list(known)
    if not hasattr(table, "keys"):
        raise InputError(f"{where} must be a table of named fields, not {type(table).__name__}")
    for key in table:
        if key not in options:
            raise InputError(f"{where}: unknown field {shown(key)}; {suggest(key, options)}")
    for key in required:
        if key not in table:
            raise InputError(f"{where}: the field {key!r} is missing; add it")


def check_choice(value: Any, choices: Iterable[str], name: str) -> str:
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise InputError(f"unknown {name} {shown(value)}; {suggest(value, options)}")
    return value


def check_number(
    value: Any, name: str, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """A finite number in [low, high], or in (low, high] with `above`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {shown(value)}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {number}")
    if number < low or (above and number == low):
        raise InputError(f"{name} must be {'above' if above else 'at least'} {low:g}, not {value}")
    if number > high:
        share = (high == 1 or name == "forecast_error") and number <= 100
        hint = f"; it is a share, so {value} per cent is {number / 100:g}" * share
        hint += "; discharge is negative" * (name == "min_power_kw" and high == 0)
        raise InputError(f"{name} must be at most {high:,.12g}, not {value}{hint}")
    return number


def check_integer(value: Any, name: str, low: float = -math.inf, high: float = math.inf) -> int:
    if check_number(value, name, low, high) % 1:
        raise InputError(f"{name} must be a whole number, not {value}")
    return int(value)
