"""Feeders and grid limits as the user writes them: tables that may hold daily profiles."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from v2g_gym.errors import InputError, check_integer, check_keys, located
from v2g_gym.model.feeder import Feeder
from v2g_gym.sites.fleets import Fleet, fleet_ends
from v2g_gym.sites.profiles import Profile
from v2g_gym.sites.series import check_site_series, grown, names_a_file, on_slots

_LIMITS = ("min_power_kw", "max_power_kw", "max")  # of a feeder, and of a grid limit


def follow_the_clock(tables: Any) -> bool:
    """Whether a feeder or grid limit among `tables` is written as a series' table."""
    return isinstance(tables, list | tuple) and any(
        isinstance(table, Mapping) and isinstance(table.get(name), Mapping | Profile)
        for table in tables
        for name in _LIMITS
    )


def with_profiles(tables: Sequence[Any], key: str, week_hours: np.ndarray, h: float) -> list[Any]:
    """Feeders or grid limits, with each profile put on the slots that start at `week_hours`."""

    def value(given: Any, name: str, index: int) -> Any:
        if name not in _LIMITS or not isinstance(given, Mapping | Profile):
            return given
        with located(f"{key}[{index}]"):
            if names_a_file(given):
                raise InputError(f"{name} cannot come from a file; give value, daily or a list")
            limit = check_site_series(given, name, None)
        return on_slots(limit, name, week_hours, h) if isinstance(limit, Profile) else limit

    return [
        {name: value(table[name], name, index) for name in table}
        if isinstance(table, Mapping)
        else table
        for index, table in enumerate(tables)
    ]


def expand_feeders(tables: Any, chargers: int, week_hours: np.ndarray, h: float) -> list[Any]:
    """Feeders as a `Scenario` takes them. A table with `every = n` is one for each n chargers."""
    if not isinstance(tables, list | tuple):
        raise InputError(f"feeders must be a list of tables, not {tables!r}")
    feeders: list[Any] = []
    for index, table in enumerate(with_profiles(tables, "feeders", week_hours, h)):
        where = f"feeders[{index}]"
        if not isinstance(table, Feeder):
            check_keys(table, ("chargers", "every", *_LIMITS[:2]), where)
        if isinstance(table, Feeder) or "every" not in table:
            feeders.append(table)
            continue
        if "chargers" in table:
            raise InputError(f"{where} has both chargers and every; keep one")
        size = check_integer(table.pop("every"), f"{where}: every", 1)
        for first in range(0, chargers, size):
            feeders.append({"chargers": range(first, min(first + size, chargers)), **table})
    return feeders


def rewired(
    feeders: Sequence[Any],
    phases: Sequence[int] | None,
    fleets: Sequence[Fleet],
    old: int,
    new: int,
    *,
    battery: bool,
    recorded: bool,
) -> dict[str, Any]:
    """The feeders and phases for `new` chargers. Each stays with its fleet, or with the battery."""
    if len(feeders) == 0 and phases is None:
        return {}
    members = np.split(np.arange(old), fleet_ends(fleets))  # and last, the spare chargers
    counts = np.diff(fleet_ends(fleets, new / old), prepend=0, append=new)
    groups = [(fleet, count) for fleet, count in zip(members, counts, strict=True) if count]
    origins = np.concatenate([fleet[np.arange(n) * len(fleet) // n] for fleet, n in groups])
    sizes = np.r_[np.bincount(origins, minlength=old), new / old]
    if recorded:  # its chargers keep their numbers and limits
        origins, sizes = np.where(np.arange(new) < old, np.arange(new), -1), np.ones(old + 1)
    origins, sizes = (np.r_[origins, old], sizes) if battery else (origins, sizes[:old])
    changes: dict[str, Any] = {"feeders": _moved_feeders(feeders, origins, sizes)}
    if isinstance(phases, list | tuple | np.ndarray) and len(phases):
        repeated = np.concatenate([np.resize(fleet, n) for fleet, n in groups]) % len(phases)
        whole = len(phases) >= old  # a shorter list is a pattern, which repeats as it is
        changes["charger_phases"] = [phases[n] for n in repeated] if whole else list(phases[:new])
    return changes


def _moved_feeders(feeders: Sequence[Any], origins: np.ndarray, sizes: np.ndarray) -> list[Any]:
    """Charger n takes the place of the old `origins[n]`; each old one has grown by its size."""
    tables = []
    for feeder in feeders:
        table = vars(feeder) if isinstance(feeder, Feeder) else feeder
        listed = table.get("chargers") if isinstance(table, Mapping) else None
        listed = list(listed) if isinstance(listed, Sequence | np.ndarray) else []
        if not listed or not all(n in range(len(sizes)) for n in listed):
            tables.append(feeder)  # it has `every`, or will be refused
            continue
        members, size = np.flatnonzero(np.isin(origins, listed)), sizes[np.array(listed, int)]
        limits = {
            name: grown(check_site_series(table[name], name, None), size.sum(), len(size))
            for name in table.keys() & _LIMITS
        }
        tables += [{**table, **limits, "chargers": members.tolist()}] if len(members) else []
    return tables
