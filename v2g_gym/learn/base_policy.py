"""The base policy, which action 0 follows, and the power that other actions request.

An action is a residual: a change to the base policy's power. Under that policy, each car charges
at its steady rate. If the site pays for the square of its load, the cars also move power from slots
whose expected load is high to those where it is low.
"""

import math

import numpy as np

from v2g_gym.kernel import state as st
from v2g_gym.kernel.battery import due_kwh, full_power_kw, power_for_kw
from v2g_gym.kernel.forecast import expected_departure, foresee
from v2g_gym.kernel.jit import Record, inline, inner
from v2g_gym.kernel.state import State
from v2g_gym.learn.state import Outlook, ViewState

# A small action a adds this times a of a car's full power: about a usual steady rate.
ACTION_GAIN = 0.3
USUAL_OCCUPANCY = 0.4  # the share of chargers in use at which the site's action has that gain


@inline
def steady_rate_kw(car: Record, need_kwh: float, hours: float) -> float:
    return min(max(power_for_kw(car, need_kwh, hours), car.min_power_kw), car.max_power_kw)


@inner
def run_base_policy(state: State, view: ViewState, outlook: Outlook, env: int) -> int:
    """Fill `view.bases` and the outlook's load from what is observed. Return the slots seen."""
    episode, slots = state.episodes[env], state.series.shape[2]
    slot, h, load_kw = episode.slot, episode.slot_hours, outlook.load_kw
    window = foresee(state, env, np.int64(st.BASE_LOAD), slots, load_kw)
    bases, hedge_slots, cars_kw = view.bases[env], view.settings[0].hedge_slots, 0.0
    for charger in state.plugged[env, : episode.cars]:
        car, base = state.cars[env, charger], bases[charger]
        departure = expected_departure(car, slot)
        if hedge_slots and not state.sessions[env, state.occupant[env, charger]].stationary:
            departure = max(departure - hedge_slots, slot + 1)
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
    for charger in state.plugged[env, : episode.cars]:
        car, base = state.cars[env, charger], bases[charger]
        base.load_rise_kw = outlook.load_sum_kw[base.seen_slots] / base.seen_slots - load_kw[0]
        base.power_kw = base.steady_kw
        if site_per_kw2 > 0:  # one Newton step, with all cars moving alike
            curvature = site_per_kw2 * episode.cars + car.per_kw2
            power_kw = base.steady_kw + base.load_rise_kw * site_per_kw2 / curvature
            base.power_kw = min(max(power_kw, car.min_power_kw), car.max_power_kw)
    return window


@inline
def action_gain(by_charger: int, chargers: int, cars: int) -> float:
    """The site's action takes smaller steps when many cars share it.

    Otherwise, exploring in hours with many cars would drown out the other hours.
    """
    if by_charger:
        return ACTION_GAIN
    usual_cars = 1 - USUAL_OCCUPANCY + USUAL_OCCUPANCY * chargers  # 1 of one charger
    return ACTION_GAIN * math.sqrt(usual_cars / max(cars, 1))


@inline
def request_powers(
    state: State, view: ViewState, env: int, action: np.ndarray, request_kw: np.ndarray
) -> None:
    """Linear near the base power. The sixth power takes over late, to reach the limits at ±1."""
    cars, by_charger = state.episodes[env].cars, view.settings[0].by_charger
    gain = action_gain(by_charger, len(request_kw), cars)
    for charger in state.plugged[env, :cars]:
        car, base_kw = state.cars[env, charger], view.bases[env, charger].power_kw
        asked = action[charger * by_charger]
        range_kw = car.max_power_kw - base_kw if asked > 0 else base_kw - car.min_power_kw
        size, linear_kw = min(abs(asked), 1.0), min(gain * full_power_kw(car), range_kw)
        change_kw = linear_kw * size + (range_kw - linear_kw) * size**6
        request_kw[charger] = base_kw + math.copysign(change_kw, asked)
