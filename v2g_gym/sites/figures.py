"""The fitted parameters of a generated site, as the arrays that the kernel draws from."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from v2g_gym.errors import InputError, check_integer, check_keys
from v2g_gym.limits import MAX_CHARGERS, MAX_MAGNITUDE

FORMAT = 1
ARRIVAL_GROUPS, STAY_GROUPS, PATTERNS = 6, 4, 3
SESSION_QUANTILES, TRAFFIC_QUANTILES, SERIES_QUANTILES = 11, 5, 25

# An axis of length 2 is Monday to Friday, then the weekend.
TRAFFIC_SHAPES = {
    "daily_arrivals": (7, TRAFFIC_QUANTILES),  # per charger, for each weekday
    "traffic_correlation": (),  # between one day and the next
    "arrival_share": (2, 24),
    "arrival_edges_hours": (2, ARRIVAL_GROUPS - 1),
    "stay_hours": (2, ARRIVAL_GROUPS, SESSION_QUANTILES),
    "stay_edges_hours": (STAY_GROUPS - 1,),
    "energy_kwh": (STAY_GROUPS, SESSION_QUANTILES),
}
SERIES_SHAPES = {
    "quantiles": (SERIES_QUANTILES,),
    "shape": (2, 24),  # mean normal score by hour of the day
    "patterns": (PATTERNS, 24),  # by hour since the day starts
    "noise": (),
    "memory": (),
}
_BOUNDS = {
    "daily_arrivals": (0, 1440),
    "traffic_correlation": (-1, 1),
    "arrival_share": (0, 1),
    "stay_hours": (0, 24 * 366),
    "energy_kwh": (0, MAX_MAGNITUDE),
    "memory": (-1, 1),
}
REQUIRED = ("format", "site", "fitted_chargers", "traffic", "price", "base_load_kw")
OPTIONAL = ("fitted_days", "stated_late_hours")


def _record(shapes: dict[str, Any]) -> np.dtype:
    return np.dtype((np.record, [(name, np.float64, shape) for name, shape in shapes.items()]))


TRAFFIC = _record(TRAFFIC_SHAPES | {"longest_stay_hours": ()})
SERIES = _record(SERIES_SHAPES)


@dataclass(frozen=True)
class FittedParameters:
    chargers: int  # the base load is that of so many
    traffic: np.ndarray  # (1,) TRAFFIC
    price: np.ndarray  # (1,) SERIES
    base_load_kw: np.ndarray  # (1,) SERIES
    stated_late_hours: np.ndarray | None  # quantiles of stated minus true departure

    @classmethod
    def from_dict(cls, table: dict[str, Any]) -> Self:
        traffic, price, load_kw = np.zeros(1, TRAFFIC), np.zeros(1, SERIES), np.zeros(1, SERIES)
        for part, record, shapes in (
            ("traffic", traffic[0], TRAFFIC_SHAPES),
            ("price", price[0], SERIES_SHAPES),
            ("base_load_kw", load_kw[0], SERIES_SHAPES),
        ):
            check_keys(table[part], shapes, part, required=shapes)
            for name, shape in shapes.items():
                record[name] = _array(table[part][name], name, shape, f"{part}.")
        traffic["longest_stay_hours"] = traffic["stay_hours"].max()
        late = table.get("stated_late_hours")
        if late is not None:
            late = _array(late, "stated_late_hours", (SESSION_QUANTILES,))
        chargers = check_integer(table["fitted_chargers"], "fitted_chargers", 1, MAX_CHARGERS)
        return cls(chargers, traffic, price, load_kw, late)


Figures = FittedParameters  # pickles of earlier releases have this name


def _array(values: Any, name: str, shape: tuple[int, ...], part: str = "") -> np.ndarray:
    low, high = _BOUNDS.get(name, (-MAX_MAGNITUDE, MAX_MAGNITUDE))
    try:
        array = np.array(values, np.float64)
    except (TypeError, ValueError, OverflowError):
        array = np.array(np.nan)
    if array.shape != shape or not ((low <= array) & (array <= high)).all():
        raise InputError(
            f"{part}{name} must be numbers from {low:g} to {high:g} in shape {shape}; "
            "write the file again with v2g fit"
        )
    return array
