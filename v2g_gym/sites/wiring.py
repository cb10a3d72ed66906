"""A site's limits on some of its chargers: feeders, grid limits and phases."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from v2g_gym.errors import InputError, check_integer, check_keys, check_number, located
from v2g_gym.kernel.state import State
from v2g_gym.limits import MAX_MAGNITUDE
from v2g_gym.model.feeder import Feeder, check_feeders, feeder_limits_kw
from v2g_gym.model.grid import GridRows, phase_limits
from v2g_gym.model.scenario import Scenario
from v2g_gym.sites.fleets import fleet_ends
from v2g_gym.sites.profiles import Profile
from v2g_gym.sites.series import check_site_series, grown, names_a_file, on_slots

if TYPE_CHECKING:
    from v2g_gym.sites.site import Site

PHASE_NAMES = tuple(limit.name for limit in phase_limits(1, None, 3, 1))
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


class DailyLimits:
    """A site's feeders and grid limits, once for each clock that its days run on."""

    def __init__(self, site: "Site", clock_hours: np.ndarray, h: float) -> None:
        days, slots = clock_hours.shape
        clocks, self.clock_of_day = clock_hours[:1], np.zeros(days, int)
        if follow_the_clock(site.feeders) or follow_the_clock(site.grid):
            clocks, clock_of_day = np.unique(clock_hours, axis=0, return_inverse=True)
            self.clock_of_day = clock_of_day.ravel()
        units = site.chargers + bool(site.battery)
        tables = (expand_feeders(site.feeders, site.chargers, hours, h) for hours in clocks)
        self.feeders = [check_feeders(feeders, units, slots) for feeders in tables]
        self.grids = [site.grid_limits(hours, h) for hours in clocks]
        self._feeder_kw = np.array([feeder_limits_kw(one, slots) for one in self.feeders])
        self._grid_max = np.array([GridRows.of(one, units, slots).max for one in self.grids])
        self.feeders_vary, self.grid_varies = (
            not np.allclose(limits, limits[0], 1e-12, 0)
            for limits in (self._feeder_kw, self._grid_max)
        )

    def write(self, state: State, envs: np.ndarray) -> None:
        """Give `envs` the limits of the days that they have drawn."""
        if self.feeders_vary:
            state.feeder_kw[envs] = self._feeder_kw[self.clock_of_day[state.episodes["day"][envs]]]
        if self.grid_varies:
            state.grid_max[envs] = self._grid_max[self.clock_of_day[state.episodes["day"][envs]]]


def own_phase_limits(scenario: Scenario) -> dict[str, Any]:
    """The `max_phase_current_a` and `charger_phases` that gave a scenario some of its grid."""
    own = [limit for limit in scenario.grid if limit.name in PHASE_NAMES[:3]]
    if len(own) < 3 or not isinstance(own[0].max, float) or own[0].three_phase_weights is None:
        return {}
    phases = np.argmax([limit.weights for limit in own], axis=0) + 1
    return {"max_phase_current_a": own[0].max, "charger_phases": phases.tolist()}


def check_phase_current(given: Any) -> float | None:
    """`max_phase_current_a`. An infinite one is no limit."""
    if given is None or (isinstance(given, float) and given == np.inf):
        return None
    return check_number(given, "max_phase_current_a", 0, MAX_MAGNITUDE)


def rewired(site: "Site", new: int) -> dict[str, Any]:
    """The feeders and phases for `new` chargers. Each stays with its fleet, or with the battery."""
    old = site.chargers
    fleets = np.split(np.arange(old), fleet_ends(site.fleets))  # and last, the spare chargers
    counts = np.diff(fleet_ends(site.fleets, new / old), prepend=0, append=new)
    groups = [(fleet, count) for fleet, count in zip(fleets, counts, strict=True) if count]
    origins = np.concatenate([fleet[np.arange(n) * len(fleet) // n] for fleet, n in groups])
    sizes = np.r_[np.bincount(origins, minlength=old), new / old]
    if site.recording:  # its chargers keep their numbers and limits
        origins, sizes = np.where(np.arange(new) < old, np.arange(new), -1), np.ones(old + 1)
    origins, sizes = (np.r_[origins, old], sizes) if site.battery else (origins, sizes[:old])
    changes: dict[str, Any] = {"feeders": _moved_feeders(site.feeders, origins, sizes)}
    if isinstance(site.charger_phases, list | tuple | np.ndarray) and len(site.charger_phases):
        phases = list(site.charger_phases)
        repeated = np.concatenate([np.resize(fleet, n) for fleet, n in groups]) % len(phases)
        whole = len(phases) >= old  # a shorter list is a pattern, which repeats as it is
        changes["charger_phases"] = [phases[n] for n in repeated] if whole else phases[:new]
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
