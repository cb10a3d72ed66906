"""What one car can do in one slot of h hours. Without losses or taper: e' = e + h·u."""

import math

from v2g_gym.kernel.jit import Record, inline
from v2g_gym.kernel.state import ONE_PHASE_KW


@inline
def power_interval(car: Record, energy_kwh: float, h: float) -> tuple[float, float]:
    """The lowest and highest power that keep the power limits and the battery's bounds."""
    room_kwh = car.capacity_kwh - energy_kwh
    low_kw = max(car.min_power_kw, (car.min_kwh - energy_kwh) * car.discharge_efficiency / h)
    high_kw = min(car.max_power_kw, room_kwh / (h * car.charge_efficiency))
    if car.taper_start < 1:
        high_kw = min(high_kw, car.max_power_kw * room_kwh / taper_room_kwh(car))
    return low_kw, high_kw


@inline
def next_energy(car: Record, energy_kwh: float, power_kw: float, h: float) -> float:
    # The clip only removes rounding: the power is within `power_interval`.
    return min(max(energy_kwh + h * stored_kw(car, power_kw), car.min_kwh), car.capacity_kwh)


@inline
def taper_room_kwh(car: Record) -> float:
    return car.capacity_kwh * (1 - car.taper_start)


@inline
def reach_kwh(car: Record, energy_kwh: float, slots: int, h: float) -> float:
    """The energy after `slots` slots at the highest power."""
    room_kwh = car.capacity_kwh - energy_kwh
    step_kwh = car.charge_efficiency * h * car.max_power_kw
    knee_kwh = taper_room_kwh(car)
    if step_kwh >= knee_kwh or step_kwh == 0:
        return car.capacity_kwh - max(0.0, room_kwh - slots * step_kwh)
    # Full steps down to the knee; from there each slot fills the same share of the room.
    full = math.ceil(min(float(slots), max(0.0, (room_kwh - knee_kwh) / step_kwh)))
    left_kwh = (room_kwh - full * step_kwh) * (1 - step_kwh / knee_kwh) ** (slots - full)
    return car.capacity_kwh - left_kwh


@inline
def deferrable_kwh(
    car: Record, top_kw: float, final_room_kwh: float, slots: int, h: float
) -> float:
    """The most that the last `slots` slots can add at up to `top_kw`, and end with that room."""
    step_kwh, knee_kwh = car.charge_efficiency * h * top_kw, taper_room_kwh(car)
    if top_kw < car.max_power_kw:  # the taper comes down to that power later
        knee_kwh *= top_kw / car.max_power_kw
    if step_kwh >= knee_kwh or step_kwh == 0:
        return slots * step_kwh
    # Backwards from the end, the room grows by a factor each slot until it passes the knee.
    room_kwh, growth = max(final_room_kwh, 1e-9), -math.log1p(-step_kwh / knee_kwh)
    to_knee = math.log((knee_kwh - step_kwh) / room_kwh) / growth
    slow = math.ceil(min(float(slots), max(0.0, to_knee)))
    return room_kwh * math.expm1(slow * growth) + (slots - slow) * step_kwh


@inline
def stored_kw(car: Record, power_kw: float) -> float:
    """The rate at which a power changes the battery's energy."""
    return min(power_kw * car.charge_efficiency, power_kw / car.discharge_efficiency)


@inline
def power_for_kw(car: Record, gain_kwh: float, hours: float) -> float:
    """The power that changes the battery's energy by `gain_kwh` in so many hours."""
    return max(gain_kwh / car.charge_efficiency, gain_kwh * car.discharge_efficiency) / hours


# The rest uses arithmetic alone, so `car` may also hold NumPy arrays or torch tensors.


@inline
def has_three_phases(car: Record) -> bool:
    """As stated, or else by the car's power. A site's battery has three."""
    by_power = (car.max_power_kw > ONE_PHASE_KW) | (car.stationary != 0)
    return (car.phases == 3) | ((car.phases == 0) & by_power)


@inline
def full_power_kw(car: Record) -> float:
    """Ū, the larger of the two power limits: what an action of 1 requests."""
    charge_kw, discharge_kw = car.max_power_kw, -car.min_power_kw
    return charge_kw * (charge_kw >= discharge_kw) + discharge_kw * (charge_kw < discharge_kw)


@inline
def due_kwh(car: Record, departure: int, slots: int) -> float:
    """The target, or for a stay past the horizon the share of it that is owed by then."""
    share = (slots - car.arrival) / (departure - car.arrival)
    owed_kwh = car.initial_kwh + (car.target_kwh - car.initial_kwh) * share
    return car.target_kwh * (departure <= slots) + owed_kwh * (departure > slots)
