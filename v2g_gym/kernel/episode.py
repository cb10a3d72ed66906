"""Beginning an episode, and seating the cars that arrive."""

import numpy as np

from v2g_gym.kernel.battery import has_three_phases
from v2g_gym.kernel.forecast import row_of, site_unit_kw
from v2g_gym.kernel.jit import Record, entry, inline, option
from v2g_gym.kernel.known import estimate_price_scale, has_rule, scale_of_prices
from v2g_gym.kernel.observe import encode_car, encode_limits, encode_series, observe
from v2g_gym.kernel.problems import set_car_costs
from v2g_gym.kernel.state import (
    BASE_LOAD,
    EXPORT_CAP,
    IMPORT_CAP,
    PRICE,
    UPPER,
    VACANT,
    Known,
    State,
)


@entry
def start(
    state_arrays: tuple[np.ndarray, ...], envs: np.ndarray, fresh: bool, observation: np.ndarray
) -> None:
    """Observe `envs`. If `fresh`, first begin the episodes that have just been drawn into them."""
    state = State(*state_arrays)
    for k in range(len(envs)):
        env = envs[k]
        if fresh:
            begin_episode(state, env)
            encode_series(state, env)
            if k == 0 or len(state.limits_kw) > 1:
                encode_limits(state, env)
        observe(state, env, observation[env])


@inline
def begin_episode(state: State, env: int) -> None:
    episode = state.episodes[env]
    derive_scales(state, env)
    episode.slot = episode.arrived = episode.next_arrival = episode.paused = 0
    episode.peak_kw = episode.previous_peak_kw
    limits_kw, steady = state.limits_kw[row_of(state.limits_kw, env)], True
    for slot in range(limits_kw.shape[1]):
        steady &= limits_kw[UPPER, slot] == limits_kw[UPPER, 0]
    episode.capped = min(limits_kw[IMPORT_CAP, 0], limits_kw[EXPORT_CAP, 0]) < np.inf
    episode.steady_limit = steady and not has_rule(state, state.series.shape[1] + UPPER)
    for charger in range(state.occupant.shape[1]):
        state.occupant[env, charger] = VACANT
    plug_in(state, env)


@inline
def derive_scales(state: State, env: int) -> None:
    episode = state.episodes[env]
    price, load_kw = state.series[env, PRICE], state.series[env, BASE_LOAD]
    highest = lowest = price_sum = price_size = load_sum_kw = load_size_kw = 0.0
    for slot in range(len(price)):
        highest, lowest = max(highest, price[slot]), min(lowest, price[slot])
        price_sum += price[slot]
        price_size += abs(price[slot])
        load_sum_kw += load_kw[slot]
        load_size_kw += abs(load_kw[slot])
    episode.price_scale = scale_of_prices(lowest, highest)
    episode.mean_price, episode.mean_load_kw = price_sum / len(price), load_sum_kw / len(price)
    episode.price_error = episode.forecast_error * price_size / len(price) / episode.price_scale
    episode.load_error = episode.forecast_error * load_size_kw / len(price) / site_unit_kw(state)


@inline
def next_slot(state: State, env: int) -> None:
    state.episodes[env].slot += 1
    plug_in(state, env)


@inline
def plug_in(state: State, env: int) -> None:
    """Seat the cars that arrive in this slot, and list the chargers in use."""
    episode = state.episodes[env]
    while episode.next_arrival <= episode.slot and episode.arrived < episode.sessions:
        session = state.sessions[env, episode.arrived]
        episode.next_arrival = session.arrival
        if session.arrival == episode.slot:
            charger, running = session.charger, episode.running_priority != 0
            car, encoded = state.cars[env, charger], state.encoded_cars[env, charger]
            state.occupant[env, charger] = episode.arrived
            state.energy_kwh[env, charger] = session.initial_kwh
            copy_session(session, car)
            set_car_costs(episode.problem, car, session, episode.slot_hours, running)
            encode_car(session, state.options[0], episode.price_scale, encoded)
            episode.arrived += 1
    cars = np.uint64(0)
    for place in range(len(state.wiring)):
        charger = state.wiring[place]
        state.plugged[env, cars] = charger
        # No branch: which chargers are taken is too random to predict.
        cars += np.uint64(state.occupant[env, charger] != VACANT)
    episode.cars = cars
    rescale_prices(state, env)


@option("known")
def rescale_prices(state: State, env: int) -> None:
    """Renew the unit of observed prices, which is also that of each car's wear."""
    price_scale = Known(*state.known).price_scale[env] = estimate_price_scale(state, env)
    for charger in state.plugged[env, : state.episodes[env].cars * state.options[0].tariff]:
        session = state.sessions[env, state.occupant[env, charger]]
        encode_car(session, state.options[0], price_scale, state.encoded_cars[env, charger])


@inline
def copy_session(session: Record, car: Record) -> None:
    """Fill a `CAR`, with every coefficient 0."""
    car.per_price = car.per_discharged_kw = car.per_kw2 = 0.0
    car.per_waiting_kwh = car.per_late_kwh = 0.0
    car.arrival, car.departure = session.arrival, session.departure
    car.stated_departure, car.three_phase = session.stated_departure, has_three_phases(session)
    car.min_power_kw, car.max_power_kw = session.min_power_kw, session.max_power_kw
    car.capacity_kwh, car.min_kwh = session.capacity_kwh, session.min_kwh
    car.initial_kwh, car.target_kwh = session.initial_kwh, session.target_kwh
    car.charge_efficiency, car.taper_start = session.charge_efficiency, session.taper_start
    car.discharge_efficiency = session.discharge_efficiency
