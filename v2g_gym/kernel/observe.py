"""Writing observations. `v2g_gym.layout.Layout` reads them, from the same tables."""

import math

import numpy as np

from v2g_gym.kernel.battery import due_kwh
from v2g_gym.kernel.jit import Record, inline, inner
from v2g_gym.kernel.random import stream
from v2g_gym.kernel.state import (
    BASE_LOAD,
    EXPORT_PRICE,
    MAX_POWER,
    MIN_POWER,
    PRICE,
    VACANT,
    State,
)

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
SERIES_VALUES = ("price", "base_load_kw", "site_min_kw", "site_max_kw", "export_price")
_PLAIN_VALUES, _SITE_VALUES = len(CHARGER_VALUES), len(SITE_VALUES)

NOISE_STARTS = 2**14


@inline
def squash(value: float, unit: float) -> float:
    """Onto (−1, 1): about value/unit while that is small, and invertible however large."""
    return value / (unit + abs(value))


@inline
def squash_limit(limit_kw: float, unit_kw: float) -> float:
    """An absent limit is infinite and shows as ±1."""
    return squash(min(max(limit_kw, -1e30), 1e30), unit_kw)


@inline
def squash_count(slots: int) -> float:
    """Through a root, so that even a year of slots survives float32 exactly."""
    return squash(math.sqrt(slots), ROOT_SLOTS)


@inner
def encode_series(state: State, env: int) -> None:
    """Done once an episode; each step then copies a window. Past the horizon it stays 0."""
    series, encoded = state.series[env], state.encoded[env]
    unit_kw = SITE_KW_PER_CHARGER * state.occupant.shape[1]
    price_scale = state.episodes[env].price_scale
    for row in range(len(encoded)):
        unit = price_scale if row in (PRICE, EXPORT_PRICE) else unit_kw
        for slot in range(series.shape[1]):
            encoded[row, slot] = squash_limit(series[row, slot], unit)


@inline
def observe_car(
    car: Record, energy_kwh: float, slot: int, slots: int, out: np.ndarray, battery: bool
) -> None:
    departure = max(car.stated_departure, slot + 1)  # an overdue car may leave after any slot
    weights = car.cost_weight + car.priority_weight + car.battery_weight
    out[0] = 1.0
    out[1] = squash_count(departure - slot)
    out[2] = squash_count(slot - car.arrival)
    out[3] = squash(due_kwh(car, departure, slots) - energy_kwh, ENERGY_KWH)
    out[4] = squash(car.target_kwh - energy_kwh, ENERGY_KWH)
    out[5] = squash(car.capacity_kwh - energy_kwh, ENERGY_KWH)
    out[6] = squash(energy_kwh - car.min_kwh, ENERGY_KWH)
    out[7] = squash(car.capacity_kwh, ENERGY_KWH)
    out[8] = squash(car.min_power_kw, POWER_KW)
    out[9] = squash(car.max_power_kw, POWER_KW)
    out[10] = squash(car.degradation, 1.0)
    out[11] = car.cost_weight / weights
    out[12] = car.priority_weight / weights
    out[13] = car.battery_weight / weights
    if battery:
        out[14] = car.charge_efficiency
        out[15] = car.discharge_efficiency
        out[16] = car.taper_start


@inline
def observe_site(episode: Record, slots: int, out: np.ndarray) -> None:
    day_angle = (episode.week_hour + episode.slot * episode.slot_hours) * (2 * math.pi / 24)
    out[0], out[1] = math.sin(day_angle), math.cos(day_angle)
    out[2], out[3] = math.sin(day_angle / 7), math.cos(day_angle / 7)
    out[4] = squash_count(slots - episode.slot)
    out[5] = squash(episode.slot_hours, 1.0)
    out[6] = squash(episode.price_scale, PRICE_UNIT)


@inner
def observe_forecast(state: State, env: int, row: int, out: np.ndarray) -> None:
    """The truth plus an error that is 0 now and grows with the root of the lead time.

    One part of the error stays with its slot; another is new in each forecast, so that
    comparing forecasts does not give the truth away. Export prices share the price's error.
    """
    episode = state.episodes[env]
    if row == BASE_LOAD:
        source, size = 0, episode.load_error_kw
        unit = SITE_KW_PER_CHARGER * state.occupant.shape[1]
    else:
        source, size, unit = 1, episode.price_error, episode.price_scale
    seed, starts = stream(episode.forecast_seed, source), np.uint64(NOISE_STARTS)
    lasting = state.noise[0, np.int64(seed % starts) + episode.slot :]
    passing = state.noise[0, np.int64(stream(seed, episode.slot) % starts) :]
    truth, growth = state.series[env, row, episode.slot :], state.noise[1]
    size32, unit32 = np.float32(size), np.float32(unit)
    for lead in range(min(len(out), len(truth))):
        error = np.float32(0.8) * lasting[lead] + np.float32(0.6) * passing[lead]
        out[lead] = squash(np.float32(truth[lead]) + size32 * growth[lead] * error, unit32)


@inner
def observe(state: State, env: int, out: np.ndarray) -> None:
    options, episode = state.options[0], state.episodes[env]
    slot, slots, window = episode.slot, state.series.shape[2], options.forecast_slots
    chargers, width = state.occupant.shape[1], options.charger_values
    for k in range(chargers * width):
        out[k] = 0.0
    for charger in range(chargers):
        index = state.occupant[env, charger]
        if index != VACANT:
            car, energy_kwh = state.sessions[env, index], state.energy_kwh[env, charger]
            observe_car(car, energy_kwh, slot, slots, out[charger * width :], width > _PLAIN_VALUES)
    at = chargers * width
    observe_site(episode, slots, out[at:])
    at += _SITE_VALUES

    for row in range(options.shown_series):
        shown, encoded = out[at : at + window], state.encoded[env, row, slot:]
        for lead in range(window):
            shown[lead] = encoded[lead]
        if episode.forecast_error > 0 and row not in (MIN_POWER, MAX_POWER):
            observe_forecast(state, env, row, shown)
        at += window

    limits_kw = state.feeder_kw
    for feeder in range(len(limits_kw)):
        for side in range(2):
            for ahead in range(slot, slot + options.feeder_slots):
                limit_kw = limits_kw[feeder, side, ahead] if ahead < slots else 0.0
                out[at] = squash_limit(limit_kw, POWER_KW)
                at += 1
