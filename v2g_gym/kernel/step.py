"""The step: bound each car, project the request, charge, pay, let cars leave and arrive."""

import numpy as np

from v2g_gym.kernel import state as st
from v2g_gym.kernel.battery import (
    due_kwh,
    full_power_kw,
    next_energy,
    power_interval,
)
from v2g_gym.kernel.costs import carbon_cost, cost_to_come, linear_cost, meter_cost, ramp, ramp_sum
from v2g_gym.kernel.episode import next_slot
from v2g_gym.kernel.forecast import grid_room_kw, row_of, site_limits_kw
from v2g_gym.kernel.jit import entry, inline, option
from v2g_gym.kernel.levels import note_levels, project
from v2g_gym.kernel.observe import observe
from v2g_gym.kernel.projection import Sums, sums_excess_kw
from v2g_gym.kernel.rows import Rows, grid_excess_kw
from v2g_gym.kernel.state import VACANT, Scratch, State


@entry
def step(
    state_arrays: tuple[np.ndarray, ...],
    scratch_arrays: tuple[np.ndarray, ...],
    first: int,
    end: int,
    in_kw: bool,
    action: np.ndarray,
    power_kw: np.ndarray,
    outcome: np.ndarray,
    observation: np.ndarray,
) -> None:
    """Advance environments `first` to `end` by a slot; those that have ended are left alone.

    `action` (B, N) is turned into the requested kW in place. `outcome` (OUTCOME_ROWS, B) arrives
    as zeros. The arrays come as plain tuples, which Numba takes in faster.
    """
    state, work = State(*state_arrays), Scratch(*scratch_arrays)
    for env in range(first, end):
        if open_slot(state, env, power_kw[env]):
            gather_requests(state, work, env, action[env], in_kw)
            project_slot(state, work, env, outcome[:, env])
            close_slot(state, work, env, power_kw[env], outcome[:, env], observation)


@inline
def open_slot(state: State, env: int, power_kw: np.ndarray) -> bool:
    """Clear what the last slot left, and say whether the episode has a slot to play."""
    for charger in range(len(power_kw)):
        power_kw[charger] = state.own_cost[env, charger] = 0.0
    episode = state.episodes[env]
    return episode.slot < state.series.shape[2] and episode.paused == 0


@inline
def close_slot(
    state: State,
    work: Scratch,
    env: int,
    power_kw: np.ndarray,
    outcome: np.ndarray,
    observation: np.ndarray,
) -> None:
    """Apply the projected powers, and observe the next slot into row `env` of `observation`."""
    pay_slot(state, work, env, power_kw, outcome)
    next_slot(state, env)
    observe(state, env, observation[env])


@inline
def gather_requests(state: State, work: Scratch, env: int, action: np.ndarray, in_kw: bool) -> None:
    """Pack each plugged-in car's request and power interval into `work`."""
    h, cars = state.episodes[env].slot_hours, state.episodes[env].cars
    slots_left = state.series.shape[2] - state.episodes[env].slot
    for k in range(cars):
        charger = state.plugged[env, k]
        car = state.cars[env, charger]
        work.request_kw[k] = action[charger] * (1.0 if in_kw else full_power_kw(car))
        work.low_kw[k], work.high_kw[k] = power_interval(car, state.energy_kwh[env, charger], h)
        note_levels(work, k, state.sessions[env, state.occupant[env, charger]], cars, slots_left)
    if not in_kw:  # a vacant charger requests nothing
        for charger in range(len(action)):
            action[charger] = 0.0
        for k in range(cars):
            action[state.plugged[env, k]] = work.request_kw[k]
    if len(state.feeder_spans):
        for place in range(len(action)):
            occupied = state.occupant[env, state.wiring[place]] != VACANT
            work.cars_before[place + 1] = work.cars_before[place] + occupied
    gather_grid(state, work, env)


@option("grid_max")
def gather_grid(state: State, work: Scratch, env: int) -> None:
    rows, slot = Rows(*work.rows), state.episodes[env].slot
    for k in range(state.episodes[env].cars):
        charger = state.plugged[env, k]
        rows.kind[k] = 2 * charger + state.cars[env, charger].three_phase
    load_kw = state.series[env, st.BASE_LOAD, slot]
    for row in range(rows.weights.shape[1]):
        rows.max_kw[row] = grid_room_kw(state, env, row, slot, load_kw)


@inline
def project_slot(state: State, work: Scratch, env: int, outcome: np.ndarray) -> None:
    sums = face_limits(state, work, env, outcome)
    outcome[st.EXCESS] = project(work, state.episodes[env].cars, sums)


@inline
def face_limits(state: State, work: Scratch, env: int, outcome: np.ndarray) -> Sums:
    """This slot's limits on sums. If asked to, note how far the requests break all limits."""
    slot, cars = state.episodes[env].slot, state.episodes[env].cars
    min_kw, max_kw = site_limits_kw(state, env, slot, state.series[env, st.BASE_LOAD, slot])
    sums = Sums(
        min_kw,
        max_kw,
        state.feeder_spans,
        state.feeder_kw[row_of(state.feeder_kw, env), :, :, slot],
    )
    if state.options[0].violation:
        violation_kw = sums_excess_kw(work, cars, sums) + grid_excess_kw(work, cars)
        outcome[st.VIOLATION] = violation_kw if violation_kw > 1e-9 else 0.0
    return sums


@inline
def pay_slot(
    state: State, work: Scratch, env: int, power_kw: np.ndarray, outcome: np.ndarray
) -> None:
    """Apply the powers in `work.request_kw` and pay for them."""
    episode = state.episodes[env]
    total_kw, cost = charge_cars(state, work, env, power_kw, outcome)
    cost += pay_for_site(state, env, total_kw, outcome)
    scale = episode.shaped_scale if state.options[0].shaped else 1.0
    outcome[st.REWARD] = -cost * scale


@inline
def charge_cars(
    state: State, work: Scratch, env: int, power_kw: np.ndarray, outcome: np.ndarray
) -> tuple[float, float]:
    """Move the energy and unplug the cars whose stay ends. Return their power and their cost."""
    episode, series, shaped = state.episodes[env], state.series[env], state.options[0].shaped
    slot, slots, h = episode.slot, series.shape[1], episode.slot_hours
    price = series[st.PRICE, slot] / episode.price_scale
    export_price = series[st.EXPORT_PRICE, slot] / episode.price_scale
    total_kw = total_cost = linear_sum = square_sum = waiting_sum = 0.0
    for k in range(episode.cars):
        charger, u = state.plugged[env, k], work.request_kw[k]
        car, before_kwh = state.cars[env, charger], state.energy_kwh[env, charger]
        after_kwh = next_energy(car, before_kwh, u, h)

        linear, square = linear_cost(car, u, price, export_price), car.per_kw2 * u**2
        waiting = shortfall = 0.0
        if car.per_waiting_kwh > 0:
            waiting = car.per_waiting_kwh * ramp(car, slot) * max(0.0, car.target_kwh - before_kwh)
        if slot + 1 == min(car.departure, slots):
            short_kwh = max(0.0, due_kwh(car, car.departure, slots) - after_kwh)
            waiting += car.per_late_kwh * ramp_sum(car, slot) * short_kwh
            shortfall = episode.rho * short_kwh
            outcome[st.SHORTFALL] += shortfall
            state.occupant[env, charger] = VACANT
        paid = linear + square + waiting + shortfall
        if shaped:
            paid += cost_to_come(car, episode, after_kwh, slot + 1, slots)
            paid -= cost_to_come(car, episode, before_kwh, slot, slots)

        state.energy_kwh[env, charger], state.own_cost[env, charger] = after_kwh, paid
        power_kw[charger] = u
        total_kw += u
        total_cost += paid
        linear_sum += linear
        square_sum += square
        waiting_sum += waiting
    outcome[st.CAR_LINEAR], outcome[st.CAR_SQUARE] = linear_sum, square_sum
    outcome[st.WAITING] = waiting_sum
    return total_kw, total_cost


@inline
def pay_for_site(state: State, env: int, total_kw: float, outcome: np.ndarray) -> float:
    """Return the terms in the site's load, and note which part the base load alone would cost."""
    episode, series = state.episodes[env], state.series[env]
    site, slot = episode.site_costs, episode.slot
    base_kw = series[st.BASE_LOAD, slot]
    load_kw = base_kw + total_kw
    square, per_kw = site.per_kw2 * load_kw**2, site.per_kw2 * (2 * base_kw + total_kw)
    metered = base_metered = base_peak = 0.0
    if site.per_price + site.per_carbon + site.per_peak_kw > 0:
        price, export_price = series[st.PRICE, slot], series[st.EXPORT_PRICE, slot]
        outcome[st.METER] = meter_cost(site, load_kw, price, export_price)
        outcome[st.EMISSIONS] = carbon_cost(site, load_kw, series[st.CARBON, slot])
        outcome[st.PEAK] = site.per_peak_kw * max(0.0, load_kw - episode.peak_kw)
        metered = outcome[st.METER] + outcome[st.EMISSIONS] + outcome[st.PEAK]
        base_metered = meter_cost(site, base_kw, price, export_price)
        base_metered += carbon_cost(site, base_kw, series[st.CARBON, slot])
        base_peak = site.per_peak_kw * max(0.0, base_kw - episode.peak_kw)
    outcome[st.SITE_SQUARE], episode.peak_kw = square, max(episode.peak_kw, load_kw)
    added = metered - base_metered - base_peak
    episode.site_cost_per_kw = per_kw + (added / total_kw if total_kw != 0 else 0.0)
    if state.options[0].shaped:  # it leaves out what no policy can change
        episode.base_cost = base_peak
        return per_kw * total_kw + metered - base_metered
    episode.base_cost = site.per_kw2 * base_kw**2 + base_metered + base_peak
    return square + metered


@entry
def count_beyond(values: np.ndarray, bound: float) -> int:
    """How many values are NaN or larger in magnitude than `bound`."""
    count = 0
    for env in range(values.shape[0]):
        for charger in range(values.shape[1]):
            count += not abs(values[env, charger]) <= bound
    return count
