"""The arrays that version 1 adds to the kernel's, for B environments, N chargers and T slots."""

import math
from typing import Any, NamedTuple

import numpy as np

from v2g_gym.kernel.state import CAR, OUTCOME_ROWS, private, record
from v2g_gym.learn import state as first
from v2g_gym.limits import check_state_size

SETTINGS = record(
    **dict.fromkeys(("by_charger", "steady", "site_size", "site_terms"), np.int64),
    reward_scale=float,
)

# What the base policy works out for a car before each decision.
BASE_POLICY = record(
    deadline_slots=np.int64,  # until it has probably not left yet
    latest_slots=np.int64,  # until it has left for certain
    laxity_slots=float,  # how long it can wait, and still meet the deadline at full power
    rank=float,  # the share of the cars that can wait less
    need_kwh=float,
    steady_kw=float,
    valley_kw=float,
    worth=float,  # of a kWh now: its water level
    gain=float,  # of its first kW in this slot, at that level
    low_kw=float,  # what action −1 requests
    high_kw=float,  # what action 1 requests
    power_kw=float,  # what action 0 requests
)

# The reward's account of the car at a charger. Own cost terms read the fields of version 0.
ACCOUNT = record(
    **{name: first.ACCOUNT[name] for name in first.ACCOUNT.names or ()},
    cut_kw=float,  # what the limits took off its request
    gain=float,  # of one more kW in the last slot
)

# A charger in one slot of the twin episode, with its car's own cost and its energy afterwards.
TWIN = record(power_kw=float, cost=float, energy_kwh=float)

# Rows of a site's table: what one more kW costs in each slot.
LOAD, PRICE, EXPORT_PRICE, BUY, SELL, LIMIT, TOP, SLOPE, SHADOW_PRICE = range(SITE_ROWS := 9)
# A car's table, with a value for each slot of its plan. Rows of one fixed length let the compiler
# vectorise. Of a longer stay, a car plans this share.
PLAN_SLOTS = 192
_CAR_ROWS = (
    "presence",  # the chance that it is there
    "per_presence",
    "early",  # what a kWh that is stored then saves in early costs
    "others_kw",  # the site's load without it
    "charge",  # the cost of its first kW
    "discharge",  # what its first kW of discharge saves
    "spread",  # by how much both are lower while the site exports
    "above",  # and higher while the site is above its top
    "per_bend_above",  # how many kW it takes there to raise the cost of a kW by 1
    "low_kw",
    "high_kw",
    "plan_kw",
)
CAR_TABLE = record(
    **dict.fromkeys(_CAR_ROWS, (float, PLAN_SLOTS)),
    bend=float,  # by how much a kW gets dearer with each kW of the car
    min_on_kw=float,
    steepness=float,  # how much faster its power rises with the level while below that minimum
    gained_kwh=float,  # in the slots in which the plan charges
)
# Further rows of an environment's hindsight, after those of version 0.
TWIN_COST, LATER_PEAK = range(first.HINDSIGHT_ROWS, HINDSIGHT_ROWS := first.HINDSIGHT_ROWS + 2)


class ViewState(NamedTuple):
    settings: np.ndarray  # (1,) SETTINGS
    bases: np.ndarray  # (B, N) BASE_POLICY
    accounts: np.ndarray  # (B, N) ACCOUNT
    twin: np.ndarray  # (B, T, N) TWIN
    hindsight: np.ndarray  # (B, HINDSIGHT_ROWS, T + 1)
    car_rewards: np.ndarray  # (B, N) of the last slot, in the units of J
    twin_kwh: np.ndarray  # (B, N) the twins' energy, for own cost terms
    sites: Any  # (B, SITE_ROWS, T) the site's table in hindsight; None with the plain reward
    plans_kw: np.ndarray  # (B, N, T) the cars' plans in hindsight
    car_kw: np.ndarray  # (B,) the mean full power of the episode's cars
    survival: np.ndarray  # (B, sessions, K) k slots after arrival; 0 with reliable drivers
    past_rows: np.ndarray = np.zeros(0, int)  # the series whose past is observed


class Tables(NamedTuple):
    """Working space of one thread. Its slots count from the present one."""

    site: np.ndarray  # (SITE_ROWS, T)
    car: np.ndarray  # (1,) CAR_TABLE
    plans_kw: np.ndarray  # (N, visible slots) each car's part of the expected load
    price_sums: np.ndarray  # (visible slots,)
    order: np.ndarray  # (N,) the chargers in use, by laxity
    counts: np.ndarray  # (visible slots + 2,) for sorting them
    absent: np.ndarray  # (1,) CAR, of a car that is not plugged in now
    no_action: np.ndarray  # (N,) zeros
    request_kw: np.ndarray  # (N,) of the base policy
    outcome: np.ndarray  # (OUTCOME_ROWS, 2) for steps that are only tried
    claims: Any  # the guard's as a plain tuple, or None without it


def new_view_state(
    envs: int, chargers: int, slots: int, survival_shape: tuple[int, int], shaped: bool
) -> ViewState:
    """With `survival_shape` sessions by slots. The settings are left to fill in."""
    cells, kept = (envs, chargers), slots * shaped
    size = envs * (chargers * kept * (TWIN.itemsize + 8) + 4 * math.prod(survival_shape))
    check_state_size(size, envs, chargers, slots)
    return ViewState(
        settings=np.zeros(1, SETTINGS),
        bases=np.zeros(cells, BASE_POLICY),
        accounts=np.zeros(cells, ACCOUNT),
        twin=np.zeros((envs, kept, chargers), TWIN),
        hindsight=np.zeros((envs, HINDSIGHT_ROWS, kept + 1)),
        car_rewards=np.zeros(cells),
        twin_kwh=np.zeros(cells),
        sites=np.zeros((envs, SITE_ROWS, slots)) if shaped else None,
        plans_kw=np.zeros((*cells, kept)),
        car_kw=np.zeros(envs),
        survival=np.zeros((envs, *survival_shape), np.float32),
    )


def new_tables(chargers: int, slots: int, visible_slots: int, claims: Any) -> tuple[Any, ...]:
    """`Tables` as a plain tuple."""

    def table(rows: int, columns: int) -> np.ndarray:
        return private(rows * columns, float).reshape(rows, columns)

    return (
        table(SITE_ROWS, slots),
        np.zeros(1, CAR_TABLE),
        table(chargers, visible_slots),
        private(visible_slots, float),
        private(chargers, np.int64),
        private(visible_slots + 2, np.int64),
        private(1, CAR),
        np.zeros(chargers),
        private(chargers, float),
        table(OUTCOME_ROWS, 2),
        claims,
    )
