"""Limits on groups of chargers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from v2g_gym.errors import InputError, check_integer, check_keys
from v2g_gym.limits import MAX_FEEDERS
from v2g_gym.model.series import Limit, check_limit_pair, limit_series, plain


@dataclass(frozen=True, eq=False)
class Feeder:
    """The summed power of `chargers` stays within two limits.

    Args:
        chargers: their numbers. Any two feeders must be nested or disjoint.
        min_power_kw, max_power_kw: each a number, a series or None.
    """

    chargers: tuple[int, ...]
    min_power_kw: Limit = None
    max_power_kw: Limit = None

    def to_dict(self) -> dict[str, Any]:
        return {
            "chargers": list(self.chargers),
            "min_power_kw": plain(self.min_power_kw),
            "max_power_kw": plain(self.max_power_kw),
        }


def check_feeders(feeders: object, chargers: int, slots: int) -> tuple[Feeder, ...]:
    """Validate feeders given as `Feeder`s or tables: any two must be nested or disjoint."""
    if not isinstance(feeders, list | tuple) or len(feeders) > MAX_FEEDERS:
        raise InputError(f"feeders must be a list of at most {MAX_FEEDERS:,} tables")
    checked = [_check_one(f, f"feeders[{i}]", chargers, slots) for i, f in enumerate(feeders)]
    # Largest first: all of a group's chargers must then share their smallest group so far.
    innermost = np.full(chargers if checked else 0, -1)
    for index in sorted(range(len(checked)), key=lambda i: -len(checked[i].chargers)):
        members = set(checked[index].chargers)
        for other in set(innermost[list(members)].tolist()) - {-1}:
            if not members.issubset(checked[other].chargers):
                raise InputError(
                    f"feeders[{index}] and feeders[{other}] overlap in part; "
                    "make one contain the other, or make them disjoint"
                )
        innermost[list(members)] = index
    return tuple(checked)


def _check_one(feeder: Any, where: str, chargers: int, slots: int) -> Feeder:
    table = vars(feeder) if isinstance(feeder, Feeder) else feeder
    check_keys(table, ("chargers", "min_power_kw", "max_power_kw"), where, required=["chargers"])
    listed = table["chargers"]
    if not isinstance(listed, list | tuple | range | np.ndarray) or len(listed) == 0:
        raise InputError(f"{where}: chargers must be a list of charger numbers, not {listed!r}")
    members = tuple(check_integer(n, f"{where}: a charger", 0, chargers - 1) for n in listed)
    if len(set(members)) < len(members):
        raise InputError(f"{where}: a charger is listed twice; list each once")
    limits = table.get("min_power_kw"), table.get("max_power_kw")
    return Feeder(members, *check_limit_pair(*limits, slots, f"{where}: "))


def feeder_limits_kw(feeders: Sequence[Feeder], slots: int) -> np.ndarray:
    """The limits as a (feeders, 2, slots) array, infinite where absent."""
    pairs = [limit_series(f.min_power_kw, f.max_power_kw, slots) for f in feeders]
    return np.array(pairs).reshape(len(feeders), 2, slots)


def feeder_tree(
    feeders: Sequence[Sequence[int]], chargers: int
) -> tuple[np.ndarray, list[int], np.ndarray]:
    """The tree of feeders, whose root is the site, numbered after them.

    Returns each feeder's parent, an order that lists each subtree just before its root, and the
    innermost feeder of each charger.
    """
    site = len(feeders)
    chargers = max([chargers, *(max(members) + 1 for members in feeders)])
    parent, innermost = np.empty(site, int), np.full(chargers, site)
    path: dict[int, tuple[int, ...]] = {site: ()}
    for feeder in sorted(range(site), key=lambda feeder: -len(feeders[feeder])):
        parent[feeder] = innermost[feeders[feeder][0]]
        path[feeder] = (*path[parent[feeder]], feeder)
        innermost[list(feeders[feeder])] = feeder
    return parent, sorted(path, key=path.__getitem__, reverse=True), innermost
