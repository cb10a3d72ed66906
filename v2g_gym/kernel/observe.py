"""Writing observations. `v2g_gym.model.layout.Layout` reads them, from the same tables."""

import math

import numpy as np

from v2g_gym.kernel import forecast
from v2g_gym.kernel.battery import due_kwh, has_three_phases
from v2g_gym.kernel.forecast import error_at, error_of, row_of, site_limits_kw, site_unit_kw
from v2g_gym.kernel.jit import Record, inline, inner, option
from v2g_gym.kernel.known import known_price_scale, known_value, series_unit
from v2g_gym.kernel.state import BASE_LOAD, CARBON, Known, State

# Units are fixed, so an observation means the same on every site and tells nothing of later cars.
POWER_KW = 10.0
ENERGY_KWH = 20.0
CARBON_KG_PER_KWH = 0.5
PRICE_UNIT = 0.1
ROOT_SLOTS = 8.0

CLOCK_VALUES = ("day_sin", "day_cos", "week_sin", "week_cos")
SITE_VALUES = (*CLOCK_VALUES, "slots_left", "slot_hours", "price_scale")
LIMIT_VALUES = ("site_min_kw", "site_max_kw")
TARIFF_VALUES = ("peak_kw", "demand_charge", "carbon_price")
# Of `car_fields.FIELDS`: how many change during a stay, and how many more are always shown.
CHANGING_VALUES, _PLAIN_FIXED = 7, 7
_SITE_VALUES, _TARIFF_VALUES = len(SITE_VALUES), len(TARIFF_VALUES)

UNLIMITED = 1e30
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
    episode = state.episodes[env]
    for row in range(state.encoded.shape[1]):
        values, encoded = state.series[env, row], state.encoded[env, row]
        unit = site_unit_kw(state) if row == BASE_LOAD else episode.price_scale
        unit = CARBON_KG_PER_KWH if row == CARBON else unit
        if episode.forecast_error > 0 and row != CARBON:  # squashed later, with its error
            for slot in range(len(values)):
                encoded[slot] = min(max(values[slot] / unit, -UNLIMITED), UNLIMITED)
        else:
            for slot in range(len(values)):
                encoded[slot] = squash(values[slot], unit)


@inner
def encode_limits(state: State, env: int) -> None:
    encoded = state.encoded_limits[row_of(state.limits_kw, env)]
    for slot in range(state.series.shape[2]):
        min_kw, max_kw = site_limits_kw(state, env, slot, state.series[env, BASE_LOAD, slot])
        encoded[0, slot] = squash_limit(min_kw, site_unit_kw(state))
        encoded[1, slot] = squash_limit(max_kw, site_unit_kw(state))


@inline
def encode_car(car: Record, options: Record, price_scale: float, out: np.ndarray) -> None:
    """The values that stay the same while a car is plugged in. Done once, when it arrives."""
    weights = car.cost_weight + car.priority_weight + car.battery_weight
    out[0] = squash(car.capacity_kwh, ENERGY_KWH)
    out[1] = squash(car.min_power_kw, POWER_KW)
    out[2] = squash(car.max_power_kw, POWER_KW)
    out[3] = squash(car.degradation, 1.0)
    out[4] = car.cost_weight / weights
    out[5] = car.priority_weight / weights
    out[6] = car.battery_weight / weights
    at = 7
    if options.battery:
        out[7], out[8], out[9] = car.charge_efficiency, car.discharge_efficiency, car.taper_start
        at += 3
    if options.tariff:
        out[at] = squash(car.wear_per_kwh, price_scale)
        at += 1
    if options.discrete:
        out[at], out[at + 1] = squash(car.min_on_kw, POWER_KW), squash(car.step_kw, POWER_KW)
    if options.phased:
        out[len(out) - 1] = has_three_phases(car)


@inline
def changing_values(car: Record, energy_kwh: float, slot: int, slots: int) -> tuple[float, ...]:
    departure = forecast.expected_departure(car, slot)
    need = target_gap = squash(car.target_kwh - energy_kwh, ENERGY_KWH)
    if departure > slots:  # rare, and divisions are what a step spends its time on
        need = squash(due_kwh(car, departure, slots) - energy_kwh, ENERGY_KWH)
    return (
        1.0,
        squash_count(departure - slot),
        squash_count(slot - car.arrival),
        need,
        target_gap,
        squash(car.capacity_kwh - energy_kwh, ENERGY_KWH),
        squash(energy_kwh - car.min_kwh, ENERGY_KWH),
    )


@inline
def clock(week_hour: float) -> tuple[float, float, float, float]:
    """The sine and cosine of the time of day, and of the time of week."""
    angle = week_hour * (2 * math.pi / 168)
    week = complex(math.cos(angle), math.sin(angle))
    twice = week * week
    day = twice * twice * twice * week  # seven turns a week, without a second sine
    return day.imag, day.real, week.imag, week.real


_QUARTER_HOURS = np.array([clock(quarter / 4) for quarter in range(8 * 96 + 1)], np.float32)


@inline
def observe_site(episode: Record, slots: int, price_scale: float, out: np.ndarray) -> None:
    week_hour = episode.week_hour + episode.slot * episode.slot_hours
    quarter = np.uint32(4 * week_hour)
    if quarter == 4 * week_hour and quarter < len(_QUARTER_HOURS):  # a sine takes a tenth of a step
        copy(_QUARTER_HOURS[quarter], out[:4])
    else:
        out[0], out[1], out[2], out[3] = clock(week_hour)
    out[4] = squash_count(slots - episode.slot)
    out[5] = squash(episode.slot_hours, 1.0)
    out[6] = squash(price_scale, PRICE_UNIT)


@inline
def observe_forecast(state: State, env: int, row: int, out: np.ndarray) -> None:
    slot, error = state.episodes[env].slot, error_of(state, env, row)
    truth, left = state.encoded[env, row, slot:], state.series.shape[2] - slot
    for lead in range(len(out)):
        value = truth[lead] + np.float32(lead < left) * error_at(error, lead)
        out[lead] = squash(value, np.float32(1))


@inner
def observe_foreseen_limits(state: State, env: int, window: int, out: np.ndarray) -> None:
    """From the forecasts. Under a cap at the meter, the true limits would give the load away."""
    slot, unit_kw = state.episodes[env].slot, site_unit_kw(state)
    for lead in range(min(window, state.series.shape[2] - slot)):
        load_kw = forecast.foreseen_load_kw(state, env, lead)
        min_kw, max_kw = site_limits_kw(state, env, slot + lead, load_kw)
        out[lead], out[window + lead] = squash_limit(min_kw, unit_kw), squash_limit(max_kw, unit_kw)


@option("grid_max")
def observe_grid(state: State, env: int, out: np.ndarray) -> None:
    slot, window = state.episodes[env].slot, state.options[0].grid_slots
    for k in range(len(out)):
        out[k] = 0.0
    for lead in range(min(window, state.series.shape[2] - slot)):
        load_kw = forecast.foreseen_load_kw(state, env, lead)
        for row in range(len(out) // window):
            room_kw = forecast.grid_room_kw(state, env, row, slot + lead, load_kw)
            out[row * window + lead] = squash(room_kw, site_unit_kw(state))


@inline
def copy(values: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] = values[k]


@inline
def observe_cars(state: State, env: int, out: np.ndarray) -> None:
    episode, width = state.episodes[env], state.options[0].charger_values
    for k in range(len(out)):
        out[k] = 0.0
    for k in range(episode.cars):
        charger = state.plugged[env, k]
        car = state.cars[env, charger]
        first = np.uint64(charger * width)  # unsigned indices need no wrap-around check
        energy_kwh, fixed = state.energy_kwh[env, charger], state.encoded_cars[env, charger]
        changing = changing_values(car, energy_kwh, episode.slot, state.series.shape[2])
        for value in range(CHANGING_VALUES):
            out[first + np.uint64(value)] = changing[value]
        for value in range(_PLAIN_FIXED):  # a loop of known length is unrolled
            out[first + np.uint64(CHANGING_VALUES + value)] = fixed[value]
        for value in range(_PLAIN_FIXED, len(fixed)):
            out[first + np.uint64(CHANGING_VALUES + value)] = fixed[value]


def _observe_encoded(state: State, env: int, out: np.ndarray) -> int:
    episode, window = state.episodes[env], state.options[0].forecast_slots
    for side in range(2):
        limits = state.encoded_limits[row_of(state.limits_kw, env), side, episode.slot :]
        copy(limits, out[side * window : (side + 1) * window])
    if episode.capped and episode.forecast_error > 0:
        observe_foreseen_limits(state, env, window, out)
    at = 2 * window
    for row in range(state.encoded.shape[1]):
        if episode.forecast_error > 0 and row != CARBON:
            observe_forecast(state, env, row, out[at : at + window])
        else:
            copy(state.encoded[env, row, episode.slot :], out[at : at + window])
        at += window
    return at


@option("known", _observe_encoded)
def observe_series(state: State, env: int, out: np.ndarray) -> int:
    """Write the limits and series ahead, and then their past. Return the number of values."""
    known, options, slot = Known(*state.known), state.options[0], state.episodes[env].slot
    window, at = options.forecast_slots, 2 * options.forecast_slots
    for k in range(at + len(known.shown_rows) * window):
        out[k] = 0.0
    observe_foreseen_limits(state, env, window, out)
    for row in known.shown_rows:
        unit = series_unit(state, env, row)
        for lead in range(min(window, state.series.shape[2] - slot)):
            out[at + lead] = squash(forecast.foreseen(state, env, row, lead), unit)
        at += window
    for row in known.past_rows:
        unit = series_unit(state, env, row)
        for earlier in range(slot - options.past_slots, slot):
            out[at] = squash_limit(known_value(state, env, row, earlier), unit)
            at += 1
    return at


@inline
def observe(state: State, env: int, out: np.ndarray) -> None:
    options, episode = state.options[0], state.episodes[env]
    slot, slots, price_scale = episode.slot, state.series.shape[2], known_price_scale(state, env)
    at = state.occupant.shape[1] * options.charger_values
    observe_cars(state, env, out[:at])
    observe_site(episode, slots, price_scale, out[at:])
    at += _SITE_VALUES
    at += observe_series(state, env, out[at:])
    if options.tariff:
        out[at] = squash(episode.peak_kw, site_unit_kw(state))
        out[at + 1] = squash(episode.demand_charge, price_scale)
        out[at + 2] = squash(episode.carbon_price, price_scale)
        at += _TARIFF_VALUES
    feeder_kw = state.feeder_kw[row_of(state.feeder_kw, env)]
    for feeder in range(len(feeder_kw)):
        for side in range(2):
            for ahead in range(slot, slot + options.feeder_slots):
                limit_kw = feeder_kw[feeder, side, ahead] if ahead < slots else 0.0
                out[at] = squash_limit(limit_kw, POWER_KW)
                at += 1
    observe_grid(state, env, out[at:])
