"""A site's series: each is a number, a daily profile, a file, or a list with a value a slot."""

import os
import zoneinfo
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from v2g_gym.errors import InputError, check_keys, check_number, located, suggest_zone
from v2g_gym.limits import MAX_MAGNITUDE
from v2g_gym.model.scenario import Scenario, week_hour
from v2g_gym.model.series import Limit, check_limit, check_series_names, quantity_of
from v2g_gym.sites.profiles import Profile

if TYPE_CHECKING:
    from v2g_gym.sites.recording import Measured

Series: TypeAlias = "float | np.ndarray | Profile | Measured | None"

# Each series, and what a file of it is read as.
SERIES = {
    "prices": "prices",
    "base_load": "load",
    "pv": "load",
    "export_price": "prices",
    "carbon_kg_per_kwh": "carbon",
    "min_power_kw": "load",
    "max_power_kw": "load",
    "max_import_kw": "load",
    "max_export_kw": "load",
}
NO_LIMIT = {name: np.inf for name in SERIES if name.startswith("max_")} | {"min_power_kw": -np.inf}
_FORMS = ("value", "daily", "file")


def check_site_series(given: Any, name: str, timezone: str | None, folder: Path = Path()) -> Series:
    """The series that the setting `name` stands for. Files are read, relative to `folder`."""
    if isinstance(given, Profile) or is_dated(given):
        return given
    if isinstance(given, float) and given == NO_LIMIT.get(name):
        return None
    if isinstance(given, str) and given == "recorded":
        raise InputError(
            f'{name} = "recorded" has no meaning for the whole site; for the power of each car, '
            'put max_power_kw = "recorded" under [vehicles] in the site file'
        )
    if not isinstance(given, Mapping) and not names_a_file(given):
        return check_limit(given, name)
    table = given if isinstance(given, Mapping) else {"file": given}
    with located(f"[{name}]"):
        return _from_table(table, name, timezone, folder)


def _from_table(table: Mapping[str, Any], name: str, timezone: str | None, folder: Path) -> Series:
    forms = [form for form in _FORMS if form in table]
    if len(forms) != 1:
        raise InputError(
            'give one of value = 0.25, daily = { "07:00" = 0.31, "22:00" = 0.12 } or file = '
            f'"name.csv"; it has {", ".join(map(str, forms or table)) or "nothing"}'
        )
    scale = check_number(table.get("scale", 1), "scale", -1e9, 1e9)
    offset = check_number(table.get("offset", 0), "offset", -MAX_MAGNITUDE, MAX_MAGNITUDE)
    if "file" in table:
        from v2g_gym.sites.recording import read_series  # pandas loads only for files

        if name.startswith(("series.", "known.")) and quantity_of(name) == "number":
            table = {"unit": "kW", **table}
        return read_series(table, name, _kind(name), timezone, folder, scale, offset)
    check_keys(table, (*_FORMS, "weekend", "offset", "scale", "unit"), "without a file")
    if "unit" in table:
        from v2g_gym.sites.recording import unit_factor

        scale *= unit_factor(table["unit"], _kind(name))
    daily = table.get("daily")
    if "value" in table:
        daily = check_number(table["value"], "value", -MAX_MAGNITUDE, MAX_MAGNITUDE)
        if "weekend" not in table:
            return check_limit(scale * (daily + offset), "value")
    return Profile.read(daily, table.get("weekend")).scaled(scale, offset)


def _kind(name: str) -> str:
    """What a series is read as. Plain numbers are read as powers in kW, and so stay as they are."""
    return SERIES.get(name, quantity_of(name).replace("number", "load"))


def check_own_series(given: Any, timezone: str | None, folder: Path = Path()) -> dict[str, Series]:
    """The user's own series, in the order of their names."""
    check_series_names(given)
    series = {
        n: check_site_series(given[n], f"series.{n}", timezone, folder) for n in sorted(given)
    }
    return {name: one for name, one in series.items() if one is not None}


def names_a_file(given: Any) -> bool:
    if isinstance(given, Mapping):
        return "file" in given
    if isinstance(given, str):
        return Path(given).suffix[1:2].isalpha()  # "0.5" is a misquoted number
    return isinstance(given, os.PathLike)


def is_dated(series: Any) -> bool:
    """Whether it is a `Measured`, which cannot be imported without pandas."""
    return hasattr(series, "span")


def grown(series: Series, new: float, old: float) -> Series:
    """In proportion from `old` to `new` chargers. What was measured stays as it is."""
    if isinstance(series, Profile):
        return series.scaled(new / old)
    return series * new / old if isinstance(series, float | np.ndarray) else series


def on_slots(series: Any, name: str, week_hours: np.ndarray, slot_hours: float) -> np.ndarray:
    """An undated series in the slots that start at `week_hours`, of shape (..., slots)."""
    if isinstance(series, Profile):
        return series.means(week_hours, slot_hours)
    if np.ndim(series) and len(series) != week_hours.shape[-1]:
        raise InputError(
            f"{name} has {len(series)} values but an episode has {week_hours.shape[-1]} slots; "
            'give one a slot, or a profile like {"daily": {"07:00": 20, "22:00": 50}}'
        )
    return np.broadcast_to(series, week_hours.shape)


def on_scenario(series: Series, name: str, scenario: Scenario) -> Limit:
    """A series in the slots of a scenario. A number stays a number."""
    if series is None or isinstance(series, float):
        return series
    if is_dated(series):
        return series.during(scenario)  # type: ignore[union-attr]
    hours = week_hour(scenario.start) + scenario.slot_hours * np.arange(scenario.slots)
    return on_slots(series, name, hours, scenario.slot_hours)


def before_start(
    series: Any, starts: Sequence[datetime | None], slots: int, h: float
) -> np.ndarray:
    """A series in the slots before each start, oldest first; NaN where it has no value."""
    if is_dated(series):
        return series.before(starts, slots, h)
    hours = np.array([*map(week_hour, starts)])[:, None] + h * np.arange(-slots, 0)
    return on_slots(np.nan if isinstance(series, np.ndarray) else series, "", hours, h)


def check_timezone(timezone: Any) -> None:
    try:
        zoneinfo.ZoneInfo("UTC" if timezone is None else timezone)
    except (TypeError, ValueError, OSError, zoneinfo.ZoneInfoNotFoundError):
        raise InputError(f"unknown timezone {timezone!r}; {suggest_zone(timezone)}") from None
