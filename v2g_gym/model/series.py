"""Checked, read-only time series and power limits."""

import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from v2g_gym.errors import InputError, check_keys, check_number, shown
from v2g_gym.limits import MAX_MAGNITUDE, MAX_SLOTS

Limit = float | np.ndarray | None
Named = Mapping[str, float | np.ndarray]

# The fields of a scenario that are series, in the order of the kernel's rows.
PRICES_AND_LOADS = ("price", "base_load_kw", "export_price", "carbon_kg_per_kwh")
SITE_LIMITS = ("min_power_kw", "max_power_kw", "max_import_kw", "max_export_kw")
BUILT_IN_SERIES = (*PRICES_AND_LOADS, *SITE_LIMITS)
_TAKEN = (  # by a site's series, or by a block of the observation
    *(*BUILT_IN_SERIES, "prices", "base_load", "pv", "carbon", "site_min_kw", "site_max_kw"),
    *("chargers", "site", "past", "tariff", "feeders", "grid"),
)


def frozen(array: np.ndarray) -> np.ndarray:
    """A copy backed by bytes, which not even `setflags` can make writable."""
    return np.frombuffer(array.tobytes(), dtype=array.dtype).reshape(array.shape)


def check_series(values: Any, name: str, slots: int | None = None) -> np.ndarray:
    """One finite number a slot."""
    if isinstance(values, str | dict) or not hasattr(values, "__len__"):
        raise InputError(f"{name} must be a list of numbers, one a slot, not {values!r}")
    if not 1 <= len(values) <= MAX_SLOTS:
        raise InputError(f"{name} has {len(values):,} values; give 1 to {MAX_SLOTS:,}")
    if slots is not None and len(values) != slots:
        raise InputError(f"{name} has {len(values)} values but price has {slots}; give one a slot")
    is_numeric = isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "fiu"
    if not (is_numeric and (np.abs(values) <= MAX_MAGNITUDE).all()):
        for slot, value in enumerate(values):
            check_number(value, f"{name}[{slot}]", -MAX_MAGNITUDE, MAX_MAGNITUDE)
    return frozen(np.asarray(values, dtype=np.float64))


def check_limit(value: Any, name: str, slots: int | None = None) -> Limit:
    """A number, a series or None."""
    if value is None:
        return None
    if hasattr(value, "__len__") and not isinstance(value, str):
        return check_series(value, name, slots)
    return check_number(value, name, -MAX_MAGNITUDE, MAX_MAGNITUDE)


def limit_series(low_kw: Limit, high_kw: Limit, slots: int) -> np.ndarray:
    """A pair of limits as a (2, slots) array, infinite where absent."""
    both_kw = np.empty((2, slots))
    both_kw[0] = -np.inf if low_kw is None else low_kw
    both_kw[1] = np.inf if high_kw is None else high_kw
    return both_kw


def check_limit_pair(low_kw: Any, high_kw: Any, slots: int, where: str = "") -> tuple[Limit, Limit]:
    low_kw = check_limit(low_kw, f"{where}min_power_kw", slots)
    high_kw = check_limit(high_kw, f"{where}max_power_kw", slots)
    low, high = limit_series(low_kw, high_kw, slots)
    if (low > high).any():
        slot = int(np.argmax(low > high))
        raise InputError(
            f"{where}min_power_kw ({low[slot]:g}) is above max_power_kw ({high[slot]:g}) "
            f"in slot {slot}; lower the one or raise the other"
        )
    return low_kw, high_kw


def check_series_names(given: Any) -> None:
    """Refuse anything but a table of the user's own series, by names that are free."""
    if not isinstance(given, Mapping):
        raise InputError(f'series must be a table like {{"event_price": 0.2}}, not {shown(given)}')
    for name in given:
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(f'a series needs a name like "event_price", not {shown(name)}')
        if name in _TAKEN:
            raise InputError(f"the series {name!r} has a built-in name; rename it")


def quantity_of(name: str) -> str:
    """What a series holds, as its name tells: "prices", "carbon", "load" (in kW) or "number"."""
    words = re.split("[._]", name)
    if "price" in words or "prices" in words:
        return "prices"
    if "carbon" in words:
        return "carbon"
    return "load" if "kw" in words else "number"


def check_own_series(given: Any, slots: int) -> Named:
    """A scenario's `series`, in the order of their names."""
    check_series_names(given)
    return _numbers_by_name(given, "series", slots)


def check_past(given: Any, own: Named) -> Named:
    """A scenario's `past`, whose series may have any length."""
    check_keys(given, (*BUILT_IN_SERIES, *own), "past")
    return _numbers_by_name(given, "past", None)


def _numbers_by_name(given: Mapping[str, Any], field: str, slots: int | None) -> Named:
    checked = {name: check_limit(given[name], f"{field}.{name}", slots) for name in sorted(given)}
    return MappingProxyType({name: v for name, v in checked.items() if v is not None})


def plain(value: Any) -> Any:
    """A number, series or None as JSON takes it."""
    return value.tolist() if isinstance(value, np.ndarray) else value
