"""What is known of the future: stated departures, forecast errors, and the limits ahead."""

import numpy as np

from v2g_gym.kernel import state as st
from v2g_gym.kernel.jit import Record, inline, inner
from v2g_gym.kernel.random import stream
from v2g_gym.kernel.state import BASE_LOAD, CARBON, EXPORT_CAP, IMPORT_CAP, LOWER, UPPER, State

SITE_KW_PER_CHARGER = 4.0
NOISE_STARTS = 2**14

Error = tuple[np.float32, np.ndarray, np.ndarray, np.ndarray]


@inline
def expected_departure(car: Record, slot: int) -> int:
    """The stated one; an overdue car may leave after any slot."""
    return max(car.stated_departure, slot + 1)


@inline
def site_unit_kw(state: State) -> float:
    """The unit in which loads and limits are observed."""
    return SITE_KW_PER_CHARGER * state.occupant.shape[1]


@inline
def error_of(state: State, env: int, row: int) -> Error:
    """The error of this slot's forecast of a row of `State.series`, for `error_at`.

    One part of it belongs to the slot that is forecast; another is new in each forecast, so that
    comparing forecasts does not give the truth away. Export prices share the price's error.
    """
    episode, is_load = state.episodes[env], row == BASE_LOAD
    size = np.float32(episode.load_error if is_load else episode.price_error)
    seed, starts = stream(episode.forecast_seed, np.int64(is_load)), np.uint64(NOISE_STARTS)
    lasting = state.noise[0, np.int64(seed % starts) + episode.slot :]
    passing = state.noise[0, np.int64(stream(seed, episode.slot) % starts) :]
    return size, state.noise[1], lasting, passing


@inline
def error_at(error: Error, lead: int) -> float:
    """In the units of `State.encoded`. It is 0 now, and grows with the root of the lead time."""
    size, growth, lasting, passing = error
    return size * growth[lead] * (np.float32(0.8) * lasting[lead] + np.float32(0.6) * passing[lead])


@inner
def foresee(state: State, env: int, row: int, most: int, out: np.ndarray) -> int:
    """Write the forecast of a series in its own unit, at most so far ahead. Return how far."""
    episode = state.episodes[env]
    truth = state.series[env, row, episode.slot :]
    window = min(most, state.options[0].forecast_slots, len(truth))
    for lead in range(window):
        out[lead] = truth[lead]
    if episode.forecast_error > 0 and row != CARBON:
        error = error_of(state, env, row)
        unit = site_unit_kw(state) if row == BASE_LOAD else episode.price_scale
        for lead in range(window):
            out[lead] += unit * error_at(error, lead)
    return window


@inline
def site_limits_kw(state: State, env: int, slot: int, base_load_kw: float) -> tuple[float, float]:
    """The limits on the chargers' sum, with what that base load leaves of the meter's caps."""
    limits_kw = state.limits_kw[row_of(state.limits_kw, env)]
    least_kw = min(0.0, -base_load_kw - limits_kw[EXPORT_CAP, slot])
    most_kw = max(0.0, limits_kw[IMPORT_CAP, slot] - base_load_kw)
    min_kw = min(max(limits_kw[LOWER, slot], least_kw), most_kw)
    return min_kw, min(max(limits_kw[UPPER, slot], least_kw), most_kw)


@inline
def row_of(limits: np.ndarray, env: int) -> int:
    """The place of an episode's limits, in an array that has one row if all share them."""
    return min(env, len(limits) - 1)


@inline
def grid_room_kw(state: State, env: int, row: int, slot: int, base_load_kw: float) -> float:
    """What that base load leaves of a grid row, whose largest weight counts as 1."""
    most = state.grid_max[row_of(state.grid_max, env), row, min(slot, state.grid_max.shape[2] - 1)]
    kw_per_unit, share = state.grid_units[st.KW_PER_UNIT], state.grid_units[st.BASE_LOAD_SHARE]
    return max(0.0, most * kw_per_unit[row] - share[row] * base_load_kw)


@inline
def foreseen_load_kw(state: State, env: int, lead: int) -> float:
    """The forecast of the base load, so many slots ahead."""
    load_kw = state.series[env, BASE_LOAD, state.episodes[env].slot + lead]
    if state.episodes[env].forecast_error > 0:
        load_kw += site_unit_kw(state) * error_at(error_of(state, env, np.int64(BASE_LOAD)), lead)
    return load_kw
