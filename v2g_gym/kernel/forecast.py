"""What a policy may know of the future: stated departures, and forecasts of series and limits.

Observations, the guard and the learning views all look ahead through these functions alone.
"""

import numpy as np

from v2g_gym.kernel import state as st
from v2g_gym.kernel.jit import Record, inline, inner, option
from v2g_gym.kernel.known import has_rule, known_grid_slot, known_limits_kw, known_value, row_of
from v2g_gym.kernel.random import stream
from v2g_gym.kernel.state import BASE_LOAD, CARBON, State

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


@inline
def has_error(state: State, env: int, row: int) -> bool:
    """`forecast_error` blurs the prices and the base load, unless they have a rule of `known`."""
    return state.episodes[env].forecast_error > 0 and row < CARBON and not has_rule(state, row)


@inline
def error_unit(state: State, env: int, row: int) -> float:
    return site_unit_kw(state) if row == BASE_LOAD else state.episodes[env].price_scale


@inner
def foresee(state: State, env: int, row: int, most: int, out: np.ndarray) -> int:
    """Write the forecast of a series in its own unit, at most so far ahead. Return how far."""
    slot = state.episodes[env].slot
    window = min(most, state.options[0].forecast_slots, state.series.shape[2] - slot)
    copy_known(state, env, row, slot, out[:window])
    if has_error(state, env, row):
        error, unit = error_of(state, env, row), error_unit(state, env, row)
        for lead in range(window):
            out[lead] += unit * error_at(error, lead)
    return window


def _copy_truth(state: State, env: int, row: int, first: int, out: np.ndarray) -> None:
    truth = state.series[env, row, first:]
    for k in range(len(out)):
        out[k] = truth[k]


@option("known", _copy_truth)
def copy_known(state: State, env: int, row: int, first: int, out: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] = known_value(state, env, row, first + k)


@inline
def site_limits_kw(state: State, env: int, slot: int, base_load_kw: float) -> tuple[float, float]:
    """The limits on the chargers' sum, with what that base load leaves of the meter's caps."""
    lower_kw, upper_kw, import_kw, export_kw = known_limits_kw(state, env, slot)
    least_kw, most_kw = min(0.0, -base_load_kw - export_kw), max(0.0, import_kw - base_load_kw)
    return min(max(lower_kw, least_kw), most_kw), min(max(upper_kw, least_kw), most_kw)


@inline
def grid_room_kw(state: State, env: int, row: int, slot: int, base_load_kw: float) -> float:
    """What that base load leaves of a grid row, whose largest weight counts as 1."""
    slot = min(known_grid_slot(state, env, slot), state.grid_max.shape[2] - 1)
    most = state.grid_max[row_of(state.grid_max, env), row, slot]
    kw_per_unit, share = state.grid_units[st.KW_PER_UNIT], state.grid_units[st.BASE_LOAD_SHARE]
    return max(0.0, most * kw_per_unit[row] - share[row] * base_load_kw)


@inline
def foreseen(state: State, env: int, row: int, lead: int) -> float:
    """The forecast of a series, so many slots ahead."""
    value = known_value(state, env, row, state.episodes[env].slot + lead)
    if has_error(state, env, row):
        value += error_unit(state, env, row) * error_at(error_of(state, env, row), lead)
    return value


@inline
def foreseen_load_kw(state: State, env: int, lead: int) -> float:
    return foreseen(state, env, np.int64(BASE_LOAD), lead)
