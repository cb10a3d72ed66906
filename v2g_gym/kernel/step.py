"""The step: bound each car, project the request, charge, pay, let cars leave and arrive."""

import numpy as np

from v2g_gym.kernel.battery import due_kwh, full_power_kw, next_energy, power_interval
from v2g_gym.kernel.costs import cost_to_come, departure_priority, user_friendly_costs
from v2g_gym.kernel.jit import entry, inline, inner
from v2g_gym.kernel.observe import SITE_KW_PER_CHARGER, encode_car, encode_series, observe
from v2g_gym.kernel.projection import project
from v2g_gym.kernel.state import (
    BASE_LOAD,
    BATTERY,
    COST_SAVING,
    DEGRADATION,
    EXCESS,
    EXPORT_PRICE,
    FLATTENING,
    PRICE,
    PRIORITY,
    REWARD,
    SHORTFALL,
    VACANT,
    Scratch,
    State,
)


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

    `action` (B, N) is turned into the requested kW in place. `outcome` (OUTCOMES, B) arrives
    as zeros. The arrays come as plain tuples, which Numba takes in faster.
    """
    state, work = State(*state_arrays), Scratch(*scratch_arrays)
    for env in range(first, end):
        episode = state.episodes[env]
        slot = episode.slot
        for charger in range(power_kw.shape[1]):
            power_kw[env, charger] = state.own_cost[env, charger] = 0.0
        if slot == state.series.shape[2]:
            continue
        cars = gather_requests(state, work, env, action[env], in_kw)
        min_kw, max_kw = state.limits_kw[0, slot], state.limits_kw[1, slot]
        outcome[EXCESS, env] = project(
            work, cars, min_kw, max_kw, state.feeder_spans, state.feeder_kw, slot
        )
        apply_power(state, work, env, cars, power_kw[env], outcome[:, env])
        episode.slot += 1
        plug_in(state, env)
        observe(state, env, observation[env])


@inline
def gather_requests(state: State, work: Scratch, env: int, action: np.ndarray, in_kw: bool) -> int:
    """Pack each plugged-in car's request and power interval into `work`; return their number."""
    h, cars = state.episodes[env].slot_hours, state.episodes[env].cars
    for k in range(cars):
        charger = state.plugged[env, k]
        car = state.sessions[env, np.uint32(state.occupant[env, charger])]
        work.request_kw[k] = action[charger] * (1.0 if in_kw else full_power_kw(car))
        work.low_kw[k], work.high_kw[k] = power_interval(car, state.energy_kwh[env, charger], h)
    if not in_kw:  # a vacant charger requests nothing
        for charger in range(len(action)):
            action[charger] = 0.0
        for k in range(cars):
            action[state.plugged[env, k]] = work.request_kw[k]
    if len(state.feeder_spans):
        for place in range(len(action)):
            occupied = state.occupant[env, state.wiring[place]] != VACANT
            work.cars_before[place + 1] = work.cars_before[place] + occupied
    return cars


@inline
def apply_power(
    state: State, work: Scratch, env: int, cars: int, power_kw: np.ndarray, outcome: np.ndarray
) -> None:
    """Move the energy, pay for the slot, and unplug the cars whose stay ends with it."""
    episode, series, shaped = state.episodes[env], state.series[env], state.options[0].shaped
    slot, slots, h = episode.slot, series.shape[1], episode.slot_hours
    total_kw = total_cost = 0.0
    for k in range(cars):
        charger, u = state.plugged[env, k], work.request_kw[k]
        car = state.sessions[env, np.uint32(state.occupant[env, charger])]
        before_kwh = state.energy_kwh[env, charger]
        after_kwh = next_energy(car, before_kwh, u, h)

        if episode.user_friendly:
            price = series[PRICE if u > 0 else EXPORT_PRICE, slot]
            saving, priority, battery = user_friendly_costs(car, episode, before_kwh, u, price)
            outcome[COST_SAVING] += saving
            outcome[PRIORITY] += priority
            outcome[BATTERY] += battery
            cost = saving + priority + battery
        else:
            cost = h * car.degradation * u**2
            outcome[DEGRADATION] += cost

        if slot + 1 == min(car.departure, slots):
            short_kwh = max(0.0, due_kwh(car, car.departure, slots) - after_kwh)
            outcome[SHORTFALL] += episode.rho * short_kwh
            cost += episode.rho * short_kwh
            if episode.user_friendly and episode.priority_departure:
                priority = departure_priority(car, episode, short_kwh)
                outcome[PRIORITY] += priority
                cost += priority
            state.occupant[env, charger] = VACANT

        if shaped:
            cost += cost_to_come(car, episode, after_kwh, slot + 1, slots)
            cost -= cost_to_come(car, episode, before_kwh, slot, slots)
        state.energy_kwh[env, charger], state.own_cost[env, charger] = after_kwh, cost
        power_kw[charger] = u
        total_kw += u
        total_cost += cost

    if not episode.user_friendly:
        base_kw = series[BASE_LOAD, slot]
        outcome[FLATTENING] = h * (base_kw + total_kw) ** 2
        # The shaped reward leaves out the base load's own square, which no policy can change.
        total_cost += h * total_kw * (2 * base_kw + total_kw) if shaped else outcome[FLATTENING]
    outcome[REWARD] = -total_cost * (episode.shaped_scale if shaped else 1.0)


@inline
def plug_in(state: State, env: int) -> None:
    """Seat the cars that arrive in this slot, and list the chargers in use."""
    episode = state.episodes[env]
    while episode.arrived < episode.sessions:
        car = state.sessions[env, episode.arrived]
        if car.arrival != episode.slot:
            break
        state.occupant[env, car.charger] = episode.arrived
        state.energy_kwh[env, car.charger] = car.initial_kwh
        encode_car(car, state.encoded_cars[env, car.charger])
        episode.arrived += 1
    cars = np.uint64(0)
    for charger in state.wiring:
        state.plugged[env, cars] = charger
        # No branch: which chargers are taken is too random to predict.
        cars += np.uint64(state.occupant[env, charger] != VACANT)
    episode.cars = cars


@entry
def start(state_arrays: tuple[np.ndarray, ...], envs: np.ndarray, observation: np.ndarray) -> None:
    """Begin the episodes whose sessions and series have just been written."""
    state = State(*state_arrays)
    for env in envs:
        derive_scales(state, env)
        encode_series(state, env)
        state.episodes[env].slot = state.episodes[env].arrived = 0
        for charger in range(state.occupant.shape[1]):
            state.occupant[env, charger] = VACANT
        plug_in(state, env)
        observe(state, env, observation[env])


@inner
def derive_scales(state: State, env: int) -> None:
    episode, chargers = state.episodes[env], state.occupant.shape[1]
    price, load_kw = state.series[env, PRICE], state.series[env, BASE_LOAD]
    highest = lowest = price_sum = price_size = load_sum_kw = load_size_kw = 0.0
    for slot in range(len(price)):
        highest, lowest = max(highest, price[slot]), min(lowest, price[slot])
        price_sum += price[slot]
        price_size += abs(price[slot])
        load_sum_kw += load_kw[slot]
        load_size_kw += abs(load_kw[slot])
    episode.price_scale = highest if highest > 0 else -lowest if lowest < 0 else 1.0
    episode.mean_price, episode.mean_load_kw = price_sum / len(price), load_sum_kw / len(price)
    episode.price_error = episode.forecast_error * price_size / len(price) / episode.price_scale
    unit_kw = SITE_KW_PER_CHARGER * chargers
    episode.load_error = episode.forecast_error * load_size_kw / len(price) / unit_kw
    # A shaped reward of −1 is about a quarter of a kW going undelivered at every charger.
    usual_cost = 0.25 * episode.rho + (0.25 if episode.user_friendly else 2.0 * chargers)
    episode.shaped_scale = 1 / (episode.slot_hours * chargers * usual_cost)


@entry
def count_beyond(values: np.ndarray, bound: float) -> int:
    """How many values are NaN or larger in magnitude than `bound`."""
    count = 0
    for env in range(values.shape[0]):
        for charger in range(values.shape[1]):
            count += not abs(values[env, charger]) <= bound
    return count


@entry
def observe_all(state_arrays: tuple[np.ndarray, ...], observation: np.ndarray) -> None:
    state = State(*state_arrays)
    for env in range(len(observation)):
        observe(state, env, observation[env])
