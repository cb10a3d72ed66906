"""Which column of a table of charging sessions holds what."""

import itertools
import math
import re
from typing import Any

import numpy as np

from v2g_gym.data.cell_text import squash, words_of
from v2g_gym.data.columns.quantities import holds_durations, holds_numbers
from v2g_gym.data.columns.units import load_unit
from v2g_gym.data.options import as_list, listed, toml
from v2g_gym.data.table import Table
from v2g_gym.data.times.stamps import describe, holds_ranges
from v2g_gym.errors import check_keys

TIMES = ("arrival", "departure", "stated_departure")
_LAST_ENTRY_HOLDS = (*TIMES[1:], "final_soc", "capacity", "charger", "connector")  # of a JSON list
ALIASES = {"energy_kwh": "energy", "capacity_kwh": "capacity", "max_power_kw": "max_power"}
ALIASES |= {"charger_id": "charger"}
_WHEN = "(date|time|stamp|datum|zeit|punkt|uhrzeit|dato|tid|tijd|heure|hora|fecha|at|on|ts|dt|de|of"
_WHEN += "|day|hour|stunde|uur|ora|local|utc|gmt)*"
_OF = "(session|transaction|event|ev|vehicle|car|parking|park|actual)?"
_CHARGE = "((re)?charge|charging|lade)"
_START = "(start(ed|s)?|begin|beginn|from|von|fra|debut|demarrage|inicio|inizio)"
_END = "(end(ed|s|e)?|stop(ped)?|finish(ed)?|to|until|bis|beendet|til|slutt?|fin|fine|einde?)"
_FIRST = f"({_START}|arrival|starting|initial|before|anfangs?|ankunft|arrivee)"
_LAST = f"({_END}|departure|ending|final|after|abfahrt|depart)"
SOC = "((battery|vehicle|car|ev)?(soc|stateofcharge|chargelevel)|(lade|akku|batterie)(zu)?stand"
SOC += "|(batter(y|ie|ia|ij)|laad|accu)(charge|level|niveau|carga|nivel|percent(age)?))"
_STATION = "((charging|lade|laad)?station|borne|cargador|colonnina|ladesaule)"
_ID = "(id|name|no|nr|number|code|ref|serial)?"


def _timed(*cores: str) -> tuple[str, ...]:
    return tuple(f"{_WHEN}{_OF}({core})(de|of)?{_OF}{_WHEN}" for core in cores)


# Patterns for a name without its unit and punctuation. An earlier one wins over a later one.
_NAMES = {
    "arrival": _timed(
        f"arriv(al|ed|e|ee)|plug(ged)?in|connect(ion|ed)?{_START}?|checkin|ankunft|ankomst|aankomst"
        f"|{_START}plug(ged)?in",
        _START,
        f"{_CHARGE}{_START}|{_START}{_WHEN}{_CHARGE}",
        "created|erstellt",
    ),
    "departure": _timed(
        f"depart(ure|ed)?|plug(ged)?out|unplug(ged)?|disconnect(ion|ed)?|connection{_END}|checkout"
        f"|abfahrt|avreise|vertrek|leave|left|{_END}plug(ged)?out",
        _END,
        f"{_CHARGE}{_END}|{_END}{_WHEN}{_CHARGE}",
    ),
    "duration": (
        "(total)?(connect(ion|ed)|plug(ged)?(in)?|park(ing|ed)|dwell|stay|sojourn)(time|duration)?"
        "|(duration|time)(connected|parked|pluggedin)|standzeit|parkdauer",
        "(total|session)*(duration|dauer|duree|varighet|duur|duracion)|(total|session)(time|length)",
    ),
    "energy": (
        "(total)?(energy)?(delivered|charged|consumed|dispensed|supplied|added|used)(energy)?",
        f"(total|session|{_CHARGE})*(energy|energie|energi|energia|consumption|usage|verbrauch"
        "|energiemenge|menge|forbruk|forbrug|volume|el)(total|session|consumption|usage)?",
    ),
    "charger": (
        f"(evse|charger|charge(point|box)|charging(point|post|pile)|cp|ladepunkt|lader|laadpaal){_ID}",
        f"{_STATION}{_ID}",
        f"(parking)?(space|spot|bay){_ID}",
    ),
    "connector": (
        f"(connector|port|socket|outlet|plug|ccs|anschluss){_ID}",
        f"({_STATION}|charger|evse)?(conn?ect(or|eur)|connettore|port|socket|outlet|prise){_ID}",
    ),
    "capacity": (r"(vehicle|ev)?(battery|energy|usable)?capacity|battery(size)?|\w*kapazitat",),
    "initial_soc": (f"{SOC}(at|on|bei)?({_FIRST}|init|in|plugin)|{_FIRST}{SOC}",),
    "final_soc": (f"{SOC}(at|on|bei)?({_LAST}|out|plugout)|{_LAST}{SOC}",),
    "max_power": (f"(max|maximum|peak){_CHARGE}?(power|rate|leistung)?|pmax|power(max|peak)",),
    "stated_departure": _timed(
        "(estimated|requested|stated|planned|expected|scheduled|declared)(departure|end|leave)"
    ),
}
ROLES = tuple(_NAMES)
PATTERNS = {role: [re.compile(name) for name in names] for role, names in _NAMES.items()}
DEVICE = re.compile(f"(device|unit|equipment|terminal|(wall)?box|pole|post|asset|serial){_ID}")
_PLAIN_DATE = re.compile(f"{_OF}{_CHARGE}?(date|datum|dato|day|fecha)")
_METERS = [re.compile(f"meter{end}|{end}(meter|value|reading)+") for end in (_START, _END)]
_CHARGING_TIME = re.compile(f"(active|total)?{_CHARGE}(time|duration|dauer|zeit)|timecharging")
_OTHER_ENERGY = re.compile("request|capacit|meter|remain|need|target|battery|max|price|cost|saving")
_UNIT_SUFFIX = re.compile(
    "(in)?([kmg]?wh|kw|(?<=power)w|(?<=max)w|hhmm(ss)?|hours|hrs?|min(ute)?s?|sec(ond)?s?|pct"
    "|percent|cet|cest)$|^kwh"
)


def name_keys(name: str, backwards: bool) -> set[str]:
    """A name without its brackets; also without its unit, and the objects it is nested in."""
    bare = re.sub(r"[(\[].*?[)\]]| #\d+$", "", name)
    if backwards:  # "ID de la borne" is "borne ID"
        return {"".join(w for w in words_of(bare)[::-1] if w not in ("de", "du", "la", "di", "of"))}
    keys = {squash(bare), squash(bare.rpartition(".")[2]), squash(re.sub(r"[ _][hsw]$", "", bare))}
    keys.add(squash(name.replace("%", "percent")))
    return keys | {_UNIT_SUFFIX.sub("", key) for key in keys}


def _named(table: Table, pattern: re.Pattern[str], backwards: bool = False) -> list[str]:
    return [
        name for name in table.columns if any(map(pattern.fullmatch, name_keys(name, backwards)))
    ]


def recognise(table: Table, role: str, taken: set[str]) -> list[str]:
    """The columns with the best of the usual names for `role`, and content to match.

    A record's own fields come before its nested lists, whose last entry is no total.
    """
    for most in (0, math.inf if role in _LAST_ENTRY_HOLDS else 1):
        free = [n for n in table.columns if n not in taken and table.entries.get(n, 0) <= most]
        for backwards, pattern in itertools.product((False, True), PATTERNS[role]):
            named = _named(table, pattern, backwards)
            if found := [n for n in named if n in free and _suits(table, n, role, strict=not most)]:
                return found
        if role == "energy" and (found := [name for name in free if _is_energy(table, name)]):
            return found
    return []


def _is_energy(table: Table, name: str) -> bool:
    unit, other = load_unit(name), _OTHER_ENERGY.search(squash(name))
    return bool(unit and unit.kind == "energy" and not other and holds_numbers(table, name))


def _suits(table: Table, name: str, role: str, strict: bool) -> bool:
    if role in TIMES and strict and describe(table, name) == "clock":
        # "ConnectedTime" may be a duration: 3.11, or 03:06 in a table with no column of dates.
        dated = role != "arrival" or any(describe(table, other) == "day" for other in table.columns)
        return dated and table.kind(name) != "number"
    if role in TIMES:
        return bool(describe(table, name))
    if role == "duration":
        return holds_durations(table, name) and table.kind(name) != "date"
    if role in ("charger", "connector"):
        return table.kind(name) != "blank"
    return holds_numbers(table, name)


def find_session_columns(table: Table) -> dict[str, list[str]]:
    """The column of each field that the table has.

    A time may take two, a date and a clock, and so may the energy: a meter before and after.
    """
    given = table.options.columns or {}
    check_keys(given, (*ROLES, *ALIASES), "columns")
    given = {ALIASES.get(role, role): names for role, names in given.items()}
    found = {role: _given(table, role, names) for role, names in given.items()}
    if found.get("duration"):
        found.setdefault("departure", [])
    for role in (role for role in ROLES if role not in found):
        names = recognise(table, role, {name for used in found.values() for name in used})
        names = _one_time(table, names) if role in TIMES else names
        if role == "energy" and set(names) <= set(readings := meter_readings(table)):
            names = readings
        elif len(names) > 1 and [describe(table, n) for n in names] != ["day", "clock"]:
            choice = f"choose one, as in {table.advise('columns', {role: names[0]})}"
            problem = f"several columns could be the {role}: {listed(names)}; {choice}"
            if role in ("arrival", "departure", "energy"):
                raise table.error(problem)
            table.notes.append(f"left out, because {problem}")
            names = []
        found[role] = names
    if not found["arrival"] and not found["departure"]:
        ranges = [name for name in table.columns if holds_ranges(table, name)]
        found["arrival"] = ranges if len(ranges) == 1 else []
    if len(found["arrival"]) == 1 and describe(table, found["arrival"][0]) == "clock":
        dates = [name for name in _named(table, _PLAIN_DATE) if describe(table, name) == "day"]
        found["arrival"] = dates + found["arrival"] if len(dates) == 1 else []
    if found["arrival"] and not found["departure"] and holds_ranges(table, found["arrival"][-1]):
        found["departure"] = found["arrival"]
    if found["connector"] and not found["charger"] and "charger" not in given:
        found["charger"] = _named(table, DEVICE)[:1]  # a connector's number is only its place
    if found["charger"] and "charger" not in given:
        found["charger"] = _identifying(table, found["charger"][0])
    _check_complete(table, found)
    if found["departure"]:
        # A time of day alone, as a range's end often is, cannot show a stay of over 24 hours.
        in_range = found["departure"] == found["arrival"]
        weak = in_range or describe(table, found["departure"][0]) == "clock"
        found["departure" if weak and found["duration"] else "duration"] = []
    return {role: found[role] for role in ROLES if found[role]}


def _identifying(table: Table, name: str) -> list[str]:
    """The charger's column, replaced or joined by another if it is blank or shared by several."""
    own = table.texts(name)
    patterns = *PATTERNS["charger"], DEVICE, re.compile(f"(site|location|lot|garage){_ID}")
    for other in (name for pattern in patterns for name in _named(table, pattern)):
        theirs = table.texts(other)
        if np.mean((own == "") & (theirs != "")) > 0.05 and len(set(theirs)) >= len(set(own)):
            return [other]
        if len(set(zip(own, theirs, strict=True))) >= 1.5 * len(set(own)) and all(theirs):
            return [other, name]
    return [name]


def meter_readings(table: Table) -> list[str]:
    """The columns of a meter before and after each session, if the table has both."""
    found = [[n for n in _named(table, meter) if holds_numbers(table, n)] for meter in _METERS]
    return found[0] + found[1] if all(len(names) == 1 for names in found) else []


def _given(table: Table, role: str, names: Any) -> list[str]:
    if names is False or names == "":
        return []
    many = as_list(names)
    if len(many) not in ((1, 2) if role in (*TIMES, "charger", "energy") else (1,)):
        raise table.error(
            f"columns: give {role} one name, or for a time a date and a time column, "
            "or for the energy a meter before and after"
        )
    found = [table.find(name, f"columns.{role}") for name in many]
    for name in found if role not in _LAST_ENTRY_HOLDS else ():
        table.check_single(name)
    return found


def _one_time(table: Table, names: list[str]) -> list[str]:
    """Prefer a whole stamp to its parts and UTC to local time, and put a date before a clock."""
    kinds = {name: describe(table, name) for name in names}
    names = [name for name in names if kinds[name] == "stamp"] or names
    universal = [name for name in names if re.search("utc|gmt", squash(name))]
    if len(universal) == 2 or (len(universal) == 1 and kinds[universal[0]] == "stamp"):
        names = universal
    return sorted(names, key=lambda name: kinds[name] == "clock")


def _check_complete(table: Table, found: dict[str, list[str]]) -> None:
    stays = found["departure"] or found["duration"]
    if found["arrival"] and not stays and (charging := _named(table, _CHARGING_TIME)):
        raise table.error(
            f"has no departure, only the charging time {toml(charging[0])}. Cars stay longer than "
            "they charge, so it hides their flexibility; to use it as the stay anyway, set "
            f"{table.advise('columns', {'duration': charging[0]})}"
        )
    needed = {"arrival": found["arrival"], "departure": stays, "energy": found["energy"]}
    if missing := [role for role, names in needed.items() if not names]:
        instead = " (or duration in place of departure)" * ("departure" in missing)
        raise table.error(
            f"no column was recognised as the {' or the '.join(missing)}; the columns are "
            f"{listed(table.columns)}. Name them with "
            f"{table.advise('columns', dict.fromkeys(missing, '...'))}{instead}"
        )
