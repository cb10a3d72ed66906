"""Writing observations. `v2g_gym.layout.Layout` reads them, from the same tables."""

import math

import numpy as np

from v2g_gym.kernel.battery import due_kwh
from v2g_gym.kernel.jit import Record, inline, inner
from v2g_gym.kernel.random import stream
from v2g_gym.kernel.state import BASE_LOAD, State

# Units are fixed, so an observation means the same on every site and tells nothing of later cars.
POWER_KW = 10.0
ENERGY_KWH = 20.0
SITE_KW_PER_CHARGER = 4.0
PRICE_UNIT = 0.1
ROOT_SLOTS = 8.0

CHARGER_VALUES = (
    "plugged",
    "departure_slots",
    "stayed_slots",
    "need_kwh",
    "target_gap_kwh",
    "room_kwh",
    "spare_kwh",
    "capacity_kwh",
    "min_power_kw",
    "max_power_kw",
    "degradation",
    "cost_weight",
    "priority_weight",
    "battery_weight",
)
BATTERY_VALUES = ("charge_efficiency", "discharge_efficiency", "taper_start")
SITE_VALUES = (
    "day_sin",
    "day_cos",
    "week_sin",
    "week_cos",
    "slots_left",
    "slot_hours",
    "price_scale",
)
SERIES_VALUES = ("site_min_kw", "site_max_kw", "price", "base_load_kw", "export_price")
_CHANGING, _SITE_VALUES = CHARGER_VALUES.index("capacity_kwh"), len(SITE_VALUES)
_PLAIN_FIXED = len(CHARGER_VALUES) - _CHANGING
FIXED_VALUES = len(CHARGER_VALUES + BATTERY_VALUES) - _CHANGING

UNLIMITED = 1e30
NOISE_STARTS = 2**14
_COUNTS = 1 - ROOT_SLOTS / (ROOT_SLOTS + np.sqrt(np.arange(512)))


@inline
def squash(value: float, unit: float) -> float:
    """Onto (−1, 1): about value/unit while that is small, and invertible however large."""
    return value / (unit + abs(value))


@inline
def squash_limit(limit_kw: float, unit_kw: float) -> float:
    """An absent limit is infinite and shows as ±1."""
    return squash(min(max(limit_kw, -UNLIMITED), UNLIMITED), unit_kw)


@inline
def squash_count(slots: int) -> float:
    """Through a root, so that even a year of slots survives float32 exactly."""
    if slots < len(_COUNTS):
        return _COUNTS[np.uint64(slots)]
    return squash(math.sqrt(slots), ROOT_SLOTS)


@inner
def encode_series(state: State, env: int) -> None:
    """Done once an episode; each step then copies a window. Past the horizon it stays 0."""
    episode, unit_kw = state.episodes[env], SITE_KW_PER_CHARGER * state.occupant.shape[1]
    for row in range(state.encoded.shape[1]):
        values, encoded = state.series[env, row], state.encoded[env, row]
        unit = unit_kw if row == BASE_LOAD else episode.price_scale
        if episode.forecast_error > 0:  # squashed later, with its error
            for slot in range(len(values)):
                encoded[slot] = min(max(values[slot] / unit, -UNLIMITED), UNLIMITED)
        else:
            for slot in range(len(values)):
                encoded[slot] = squash(values[slot], unit)


@inline
def encode_car(car: Record, out: np.ndarray) -> None:
    """The values that stay the same while a car is plugged in. Done once, when it arrives."""
    weights = car.cost_weight + car.priority_weight + car.battery_weight
    out[0] = squash(car.capacity_kwh, ENERGY_KWH)
    out[1] = squash(car.min_power_kw, POWER_KW)
    out[2] = squash(car.max_power_kw, POWER_KW)
    out[3] = squash(car.degradation, 1.0)
    out[4] = car.cost_weight / weights
    out[5] = car.priority_weight / weights
    out[6] = car.battery_weight / weights
    out[7] = car.charge_efficiency
    out[8] = car.discharge_efficiency
    out[9] = car.taper_start


@inline
def changing_values(car: Record, energy_kwh: float, slot: int, slots: int) -> tuple[float, ...]:
    departure = max(car.stated_departure, slot + 1)  # an overdue car may leave after any slot
    return (
        1.0,
        squash_count(departure - slot),
        squash_count(slot - car.arrival),
        squash(due_kwh(car, departure, slots) - energy_kwh, ENERGY_KWH),
        squash(car.target_kwh - energy_kwh, ENERGY_KWH),
        squash(car.capacity_kwh - energy_kwh, ENERGY_KWH),
        squash(energy_kwh - car.min_kwh, ENERGY_KWH),
    )


@inline
def observe_site(episode: Record, slots: int, out: np.ndarray) -> None:
    angle = (episode.week_hour + episode.slot * episode.slot_hours) * (2 * math.pi / 168)
    week = complex(math.cos(angle), math.sin(angle))
    twice = week * week
    day = twice * twice * twice * week  # seven turns a week, without a second sine
    out[0], out[1], out[2], out[3] = day.imag, day.real, week.imag, week.real
    out[4] = squash_count(slots - episode.slot)
    out[5] = squash(episode.slot_hours, 1.0)
    out[6] = squash(episode.price_scale, PRICE_UNIT)


@inline
def observe_forecast(state: State, env: int, row: int, out: np.ndarray) -> None:
    """The truth plus an error that is 0 now and grows with the root of the lead time.

    One part of the error stays with its slot; another is new in each forecast, so that
    comparing forecasts does not give the truth away. Export prices share the price's error.
    """
    episode, is_load = state.episodes[env], row == BASE_LOAD
    size = np.float32(episode.load_error if is_load else episode.price_error)
    seed, starts = stream(episode.forecast_seed, is_load), np.uint64(NOISE_STARTS)
    lasting = state.noise[0, np.int64(seed % starts) + episode.slot :]
    passing = state.noise[0, np.int64(stream(seed, episode.slot) % starts) :]
    truth, growth = state.encoded[env, row, episode.slot :], state.noise[1]
    left = state.series.shape[2] - episode.slot
    for lead in range(len(out)):
        error = np.float32(0.8) * lasting[lead] + np.float32(0.6) * passing[lead]
        value = truth[lead] + np.float32(lead < left) * size * growth[lead] * error
        out[lead] = squash(value, np.float32(1))


@inline
def copy(values: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] = values[k]


@inline
def observe(state: State, env: int, out: np.ndarray) -> None:
    options, episode = state.options[0], state.episodes[env]
    slot, slots, window = episode.slot, state.series.shape[2], options.forecast_slots
    chargers, width = state.occupant.shape[1], options.charger_values
    at = chargers * width
    for k in range(at):
        out[k] = 0.0
    for k in range(episode.cars):
        charger = state.plugged[env, k]
        car = state.sessions[env, np.uint32(state.occupant[env, charger])]
        first = np.uint64(charger * width)  # unsigned indices need no wrap-around check
        changing = changing_values(car, state.energy_kwh[env, charger], slot, slots)
        for value in range(_CHANGING):
            out[first + np.uint64(value)] = changing[value]
        for value in range(FIXED_VALUES):
            if value < _PLAIN_FIXED or width > _CHANGING + value:
                out[first + np.uint64(_CHANGING + value)] = state.encoded_cars[env, charger, value]
    observe_site(episode, slots, out[at:])
    at += _SITE_VALUES

    for side in range(2):
        copy(state.encoded_limits[side, slot:], out[at : at + window])
        at += window
    for row in range(state.encoded.shape[1]):
        if episode.forecast_error > 0:
            observe_forecast(state, env, row, out[at : at + window])
        else:
            copy(state.encoded[env, row, slot:], out[at : at + window])
        at += window
    for feeder in range(len(state.feeder_kw)):
        for side in range(2):
            for ahead in range(slot, slot + options.feeder_slots):
                limit_kw = state.feeder_kw[feeder, side, ahead] if ahead < slots else 0.0
                out[at] = squash_limit(limit_kw, POWER_KW)
                at += 1
