"""The base policy, which action 0 follows, and the power that other actions request.

An action is a residual: a change to the base policy's power. Under that policy, each car charges
at its steady rate. If the site pays for the square of its load, the cars also move power from slots
whose expected load is high to those where it is low.
"""

import math
from typing import NamedTuple

import numpy as np

from v2g_gym.kernel import state as st
from v2g_gym.kernel.battery import due_kwh, full_power_kw, power_for_kw
from v2g_gym.kernel.forecast import expected_departure, foresee
from v2g_gym.kernel.jit import Record, inline, inner
from v2g_gym.kernel.state import State, private, record

# Gaussian exploration around 0 should move a car by about its steady rate, not by its full power.
ACTION_GAIN = 0.3
USUAL_OCCUPANCY = 0.4  # of the built-in sites, in their busy hours

# What is worked out for a car before each decision.
BASE_POLICY = record(
    deadline_slots=np.int64,
    seen_slots=np.int64,  # of those, how many the forecast shows
    need_kwh=float,
    steady_kw=float,
    load_rise_kw=float,  # the mean expected load of its stay, less the present one
    power_kw=float,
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


def new_outlook(slots: int) -> Outlook:
    return Outlook(*(private(slots + 1, np.float64) for _ in Outlook._fields))


@inline
def steady_rate_kw(car: Record, need_kwh: float, hours: float) -> float:
    return min(max(power_for_kw(car, need_kwh, hours), car.min_power_kw), car.max_power_kw)


@inner
def run_base_policy(
    state: State, env: int, hedge_slots: int, bases: np.ndarray, outlook: Outlook
) -> int:
    """Fill `bases` (N,) and the outlook's load from what is observed. Return the slots seen."""
    episode, slots = state.episodes[env], state.series.shape[2]
    slot, h, load_kw = episode.slot, episode.slot_hours, outlook.load_kw
    window = foresee(state, env, np.int64(st.BASE_LOAD), slots, load_kw)
    cars_kw = 0.0
    for k in range(episode.cars):
        charger = state.plugged[env, k]
        car, base = state.sessions[env, np.uint32(state.occupant[env, charger])], bases[charger]
        early_slots = 0 if car.stationary else hedge_slots
        departure = max(expected_departure(car, slot) - early_slots, slot + 1)
        base.deadline_slots = min(departure, slots) - slot
        base.seen_slots = min(base.deadline_slots, window)
        base.need_kwh = due_kwh(car, departure, slots) - state.energy_kwh[env, charger]
        base.steady_kw = steady_rate_kw(car, base.need_kwh, base.deadline_slots * h)
        cars_kw += base.steady_kw
        outlook.ending_kw[base.seen_slots] += base.steady_kw
    sum_kw = 0.0
    for lead in range(window):
        load_kw[lead] += cars_kw
        sum_kw += load_kw[lead]
        cars_kw -= outlook.ending_kw[lead + 1]
        outlook.load_sum_kw[lead + 1], outlook.ending_kw[lead + 1] = sum_kw, 0.0

    site_per_kw2 = episode.site_costs.per_kw2
    for k in range(episode.cars):
        charger = state.plugged[env, k]
        car, base = state.sessions[env, np.uint32(state.occupant[env, charger])], bases[charger]
        base.load_rise_kw = outlook.load_sum_kw[base.seen_slots] / base.seen_slots - load_kw[0]
        base.power_kw = base.steady_kw
        if site_per_kw2 > 0:  # one Newton step, with all cars moving alike
            curvature = site_per_kw2 * episode.cars + state.car_costs[env, charger].per_kw2
            power_kw = base.steady_kw + base.load_rise_kw * site_per_kw2 / curvature
            base.power_kw = min(max(power_kw, car.min_power_kw), car.max_power_kw)
    return window


@inline
def action_gain(chargers: int, cars: int, by_charger: bool) -> float:
    """A small action a changes a car's power by this times a, in shares of its full power.

    The site's gain shrinks as more cars share it. Otherwise exploring in the hours with many cars
    would drown what there is to learn in the others.
    """
    usual_cars = 1 - USUAL_OCCUPANCY + USUAL_OCCUPANCY * chargers  # 1 at a single charger
    return ACTION_GAIN * (1.0 if by_charger else math.sqrt(usual_cars / max(cars, 1)))


@inline
def requested_kw(car: Record, base_kw: float, action: float, gain: float) -> float:
    """Linear near the base power. The sixth power takes over late, to reach the limits at ±1."""
    size = min(abs(action), 1.0)
    range_kw = car.max_power_kw - base_kw if action > 0 else base_kw - car.min_power_kw
    linear_kw = min(gain * full_power_kw(car), range_kw)
    change_kw = linear_kw * size + (range_kw - linear_kw) * size**6
    return base_kw + change_kw if action > 0 else base_kw - change_kw
