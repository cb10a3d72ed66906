"""The arrays of a batch of B environments with N chargers, T slots and G feeders."""

from typing import Any, NamedTuple

import numpy as np

VACANT = -1

# Rows of `State.series`.
PRICE, BASE_LOAD, EXPORT_PRICE = range(3)
SERIES = 3

# Rows of the outcome of a step.
OUTCOMES = (
    "reward",
    "flattening",
    "degradation",
    "cost_saving",
    "priority_charging",
    "battery_saving",
    "shortfall",
    "limit_excess_kw",
)
REWARD, FLATTENING, DEGRADATION, COST_SAVING, PRIORITY, BATTERY, SHORTFALL, EXCESS = range(8)

EPISODE = np.dtype(
    (
        np.record,
        [
            ("slot", np.int64),
            ("sessions", np.int64),  # rows of `State.sessions` in use
            ("arrived", np.int64),  # rows that have been plugged in
            ("cars", np.int64),  # plugged in now
            ("day", np.int64),  # which day of a recorded site
            ("user_friendly", np.int64),
            ("priority_departure", np.int64),
            ("forecast_seed", np.int64),
            ("week_hour", np.float64),  # local time of slot 0, in hours since Monday 00:00
            ("slot_hours", np.float64),
            ("rho", np.float64),
            ("forecast_error", np.float64),
            # Derived when the episode starts.
            ("price_scale", np.float64),
            ("mean_price", np.float64),
            ("mean_load_kw", np.float64),
            ("price_error", np.float64),  # both in the units of `State.encoded`
            ("load_error", np.float64),
            ("shaped_scale", np.float64),
        ],
    )
)

OPTIONS = np.dtype(
    (
        np.record,
        [
            ("shaped", np.int64),
            ("forecast_slots", np.int64),
            ("charger_values", np.int64),  # observed values for each charger
            ("feeder_slots", np.int64),  # observed slots of each feeder limit
        ],
    )
)


class State(NamedTuple):
    options: np.ndarray  # (1,) OPTIONS
    episodes: np.ndarray  # (B,) EPISODE
    sessions: np.ndarray  # (B, S) SESSION_ROW, by arrival
    series: np.ndarray  # (B, SERIES, T)
    encoded: np.ndarray  # (B, shown series, T + forecast slots): `series` as observed
    occupant: np.ndarray  # (B, N) row in `sessions`, or VACANT
    plugged: np.ndarray  # (B, N) first the chargers that have a car, in wiring order
    encoded_cars: np.ndarray  # (B, N, FIXED_VALUES) the cars' fixed values as observed
    energy_kwh: np.ndarray  # (B, N)
    own_cost: np.ndarray  # (B, N) each charger's part of the last slot's cost, flattening aside
    limits_kw: np.ndarray  # (2, T) the site's lower and upper limit, the same in all envs
    encoded_limits: np.ndarray  # (2, T + forecast slots)
    feeder_kw: np.ndarray  # (G, 2, T) lower and upper limits
    feeder_spans: np.ndarray  # (G, 3) feeder, first and end in `wiring`; inner feeders first
    wiring: np.ndarray  # (N,) the chargers, ordered so that each feeder's are adjacent
    noise: np.ndarray  # the smooth noise that forecast errors are cut from


class Scratch(NamedTuple):
    """Working space of one thread. Plugged-in cars are packed at the front, in wiring order."""

    cars_before: np.ndarray  # (N + 1,) plugged-in cars before each place in the wiring
    request_kw: np.ndarray  # (N,)
    low_kw: np.ndarray  # (N,)
    high_kw: np.ndarray  # (N,)
    free: np.ndarray  # (N,)


def private(size: int, dtype: Any) -> np.ndarray:
    """Zeros that share no cache line with other data, which would make threads wait."""
    return np.zeros(size + 32, dtype)[16:-16]


def new_scratch(chargers: int) -> Scratch:
    kinds = np.int64, np.float64, np.float64, np.float64, np.int64
    return Scratch(*(private(chargers + 1, kind) for kind in kinds))
