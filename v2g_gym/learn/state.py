"""The arrays that a view adds to the kernel's, for B environments, N chargers and T slots."""

from typing import NamedTuple

import numpy as np

from v2g_gym.kernel.state import record
from v2g_gym.limits import check_state_size

SETTINGS = record(
    **dict.fromkeys(("by_charger", "guard", "shaped", "hedge_slots", "car_size"), np.int64),
    reward_scale=float,
)

# What the base policy works out for a car before each decision.
BASE_POLICY = record(
    deadline_slots=np.int64,
    seen_slots=np.int64,  # of those, how many the forecast shows
    need_kwh=float,
    steady_kw=float,
    load_rise_kw=float,  # the mean expected load of its stay, less the present one
    power_kw=float,
)

# The reward's account of the car at a charger.
ACCOUNT = record(
    session=np.int64,
    end=np.int64,  # the slot after its last
    cost_to_come=float,  # in the car's terms, at a steady rate
    extra_kw=float,  # on top of its twin's power, in each slot that is left
    saving=float,  # in the car's terms, in the last slot
    now_kw=float,  # by how much its power then differed from the expected one
    later_kw=float,  # by how much that changed `extra_kw`
)

# Rows of an environment's hindsight: the load to be expected, and running sums of the prices.
LOAD, PRICE_SUM, EXPORT_SUM = range(HINDSIGHT_ROWS := 3)
TWIN = record(power_kw=float, saving=float)  # a charger in one slot of the twin episode


class ViewState(NamedTuple):
    settings: np.ndarray  # (1,) SETTINGS
    bases: np.ndarray  # (B, N) BASE_POLICY
    accounts: np.ndarray  # (B, N) ACCOUNT
    twin: np.ndarray  # (B, T, N) TWIN
    hindsight: np.ndarray  # (B, HINDSIGHT_ROWS, T + 1)
    car_rewards: np.ndarray  # (B, N) of the last slot, in the units of J
    twin_kwh: np.ndarray = np.zeros((0, 0))  # (B, N) the twins' energy, with own costs only


def new_view_state(envs: int, chargers: int, slots: int, shaped: bool, own: bool) -> ViewState:
    """With the twin if `shaped`, and its energy for `own` cost terms. The settings are left 0."""
    cells, twin_slots = (envs, chargers), slots * shaped
    check_state_size(envs * chargers * twin_slots * TWIN.itemsize, *cells, slots)
    return ViewState(
        settings=np.zeros(1, SETTINGS),
        bases=np.zeros(cells, BASE_POLICY),
        accounts=np.zeros(cells, ACCOUNT),
        twin=np.zeros((envs, twin_slots, chargers), TWIN),
        hindsight=np.zeros((envs, HINDSIGHT_ROWS, slots + 1)),
        car_rewards=np.zeros(cells),
        twin_kwh=np.zeros(cells if own else (0, 0)),
    )


class Outlook(NamedTuple):
    """Working space of one thread: the forecast, from this slot on. Sums exclude their index."""

    load_kw: np.ndarray  # the base load, plus the steady rates of the cars present
    price: np.ndarray
    export_price: np.ndarray
    carbon: np.ndarray
    ending_kw: np.ndarray  # changes of a sum of rates, at the slots where stays end; 0 between uses
    load_sum_kw: np.ndarray
    price_sum: np.ndarray
    slope_sum: np.ndarray  # of the site's cost, for one more kW
    cheaper_slots: np.ndarray  # than this one
