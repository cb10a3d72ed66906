"""The arrays of a batch of B environments with N chargers, T slots, G feeders, R grid rows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

VACANT = -1
ONE_PHASE_KW = 7.4  # unless stated, a car of up to this power has one phase
STEP_ROUNDING = 1e-4  # in steps; enough for powers that were observed as float32

# Rows of `State.series`; the user's own follow. The PV is part of the base load, and only reported.
PRICE, BASE_LOAD, EXPORT_PRICE, CARBON, PV = range(SERIES := 5)

# Rows of `State.limits_kw`: on the chargers' sum, and on that plus the base load.
LOWER, UPPER, IMPORT_CAP, EXPORT_CAP = range(LIMITS := 4)

# Rows of the outcome of a step: the reward, the parts of the general form, and three powers in kW.
REWARD, CAR_LINEAR, CAR_SQUARE, WAITING, SHORTFALL, SITE_SQUARE, METER, EMISSIONS, PEAK = range(9)
EXCESS, RAISED, VIOLATION = range(9, OUTCOME_ROWS := 12)


def record(**fields: Any) -> np.dtype:
    """The type of a structured array whose rows have these attributes."""
    return np.dtype((np.record, list(fields.items())))


@dataclass
class CarCosts:
    """The cars' coefficients in the general form of `problems.py`, each an array by car."""

    per_price: Any
    per_discharged_kw: Any
    per_kw2: Any
    per_waiting_kwh: Any
    per_late_kwh: Any


@dataclass
class SiteCosts:
    """The site's coefficients in the general form."""

    per_kw2: Any = 0.0
    per_price: Any = 0.0
    per_carbon: Any = 0.0
    per_peak_kw: Any = 0.0


SITE_COSTS = record(**dict.fromkeys(SiteCosts.__annotations__, float))

# All that a plain step reads of a plugged-in car, in two cache lines. Large batches wait for them.
CAR = record(
    **dict.fromkeys(CarCosts.__annotations__, float),
    **dict.fromkeys(("min_power_kw", "max_power_kw", "capacity_kwh", "min_kwh"), float),
    **dict.fromkeys(("initial_kwh", "target_kwh", "taper_start"), float),
    **dict.fromkeys(("charge_efficiency", "discharge_efficiency"), float),
    **dict.fromkeys(("arrival", "departure", "stated_departure", "three_phase"), np.int32),
)

EPISODE = record(
    slot=np.int64,
    paused=np.int64,  # steps leave it alone
    sessions=np.int64,  # rows of `State.sessions` in use
    arrived=np.int64,  # rows that have been plugged in
    next_arrival=np.int64,  # no car comes before this slot
    cars=np.int64,  # plugged in now
    day=np.int64,  # which day of a recorded site
    forecast_seed=np.int64,
    week_hour=float,  # local time of slot 0, in hours since Monday 00:00
    slot_hours=float,
    forecast_error=float,
    # The objective; see `sites.source.set_objective`.
    problem=np.int64,
    running_priority=np.int64,
    rho=float,
    site_costs=SITE_COSTS,
    shaped_scale=float,
    demand_charge=float,
    previous_peak_kw=float,
    carbon_price=float,
    # Derived when the episode starts.
    capped=np.int64,  # it has a cap at the meter
    steady_limit=np.int64,  # its upper limit never changes
    price_scale=float,
    mean_price=float,
    mean_load_kw=float,
    price_error=float,  # both in the units of `State.encoded`
    load_error=float,
    # Of the slots so far.
    peak_kw=float,
    site_cost_per_kw=float,  # the chargers' part of the site's last cost, for each kW of theirs
    base_cost=float,  # the rest of that cost
)

OPTIONS = record(
    shaped=np.int64,
    forecast_slots=np.int64,
    past_slots=np.int64,
    charger_values=np.int64,  # observed values for each charger
    battery=np.int64,  # efficiencies and taper are observed
    tariff=np.int64,  # wear, carbon and the peak so far are observed
    feeder_slots=np.int64,  # observed slots of each feeder limit
    grid_slots=np.int64,  # and of each grid row's room
    discrete=np.int64,  # minimums and steps are observed
    phased=np.int64,  # it is observed which cars have three phases
    violation=np.int64,  # steps measure how far the requests break the limits
)

# Rows of `State.grid_units`: the kW of a row's unit, and what a kW of base load takes of its room.
KW_PER_UNIT, BASE_LOAD_SHARE = range(2)


class State(NamedTuple):
    options: np.ndarray  # (1,) OPTIONS
    episodes: np.ndarray  # (B,) EPISODE
    sessions: np.ndarray  # (B, S) SESSION_ROW, by arrival
    series: np.ndarray  # (B, SERIES + own series, T)
    encoded: np.ndarray  # (B, shown series, T + forecast slots): `series` as observed
    occupant: np.ndarray  # (B, N) row in `sessions`, or VACANT
    plugged: np.ndarray  # (B, N) first the chargers that have a car, in wiring order
    encoded_cars: np.ndarray  # (B, N, fixed values) the cars' fixed values as observed
    cars: np.ndarray  # (B, N) CAR, of the car that came last
    energy_kwh: np.ndarray  # (B, N)
    own_cost: np.ndarray  # (B, N) each charger's car's cost in the last slot
    limits_kw: np.ndarray  # (B or 1, LIMITS, T); 1 if all episodes have the same
    encoded_limits: np.ndarray  # (B or 1, 2, T + forecast slots)
    feeder_kw: np.ndarray  # (B or 1, G, 2, T) lower and upper limits
    feeder_spans: np.ndarray  # (G, 3) feeder, first and end in `wiring`; inner feeders first
    wiring: np.ndarray  # (N,) the chargers, ordered so that each feeder's are adjacent
    noise: np.ndarray  # the smooth noise that forecast errors are cut from
    # None without a grid.
    grid_weights: Any = None  # (2N, R) at 2·charger + has three phases; each row's largest is 1
    grid_max: Any = None  # (B or 1, R, T or 1) in each row's own unit
    grid_units: Any = None  # (2, R)
    known: Any = None  # a `Known` as a plain tuple; None without known, past_slots and series


# How far the true values of a series are known.
RULE = record(
    ahead_slots=np.int64,  # after the present one; NO_RULE if all are known
    published_hour=float,  # from this hour of the day on, tomorrow's are known; −1 if never
    period_slots=np.int64,  # the forecast repeats so many known slots; 0 takes `Known.forecasts`
    unit=float,  # in which it is observed; 0 is the price scale
)
NO_RULE = 2**40


class Known(NamedTuple):
    """What a policy may know of K rows: those of `State.series`, the site's limits, the grid."""

    rules: np.ndarray  # (K,) RULE
    past: np.ndarray  # (B, K, slots before slot 0)
    forecasts: np.ndarray  # (B, K, T or 0) the user's own
    price_scale: np.ndarray  # (B,) in this slot
    shown_rows: np.ndarray  # the series that are observed ahead
    past_rows: np.ndarray  # the series whose past is observed


class Scratch(NamedTuple):
    """Working space of one thread. Plugged-in cars are packed at the front, in wiring order."""

    cars_before: np.ndarray  # (N + 1,) plugged-in cars before each place in the wiring
    request_kw: np.ndarray  # (N,)
    low_kw: np.ndarray  # (N,)
    high_kw: np.ndarray  # (N,)
    free: np.ndarray  # (N,)
    # None where the option is off; see `jit.option`.
    levels: Any = None  # (N,) `levels.LEVELS`, with a minimum or steps
    grid: Any = None  # a `grid.ActiveSet` as a plain tuple, with a grid
    rows: Any = None  # `rows.Rows` as a plain tuple, with either


def private(size: int, dtype: Any) -> np.ndarray:
    """Zeros that share no cache line with other data, which would make threads wait."""
    return np.zeros(size + 32, dtype)[16:-16]


def new_scratch(chargers: int) -> Scratch:
    kinds = np.int64, np.float64, np.float64, np.float64, np.int64
    return Scratch(*(private(chargers + 1, kind) for kind in kinds))
