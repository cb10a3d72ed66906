"""What each observed car can and must do in this slot, for NumPy and torch.

`car` is anything with the per-charger fields of a `View`; `h` is the slot length in hours.
"""

from typing import Any

from v2g_gym.model import charger
from v2g_gym.model.view import Array, namespace

_TINY = 1e-9


def power_limits_kw(car: Any) -> tuple[Array, Array]:
    """The lowest and the highest power, in whole steps where a charger has them."""
    if getattr(getattr(car, "step_kw", None), "ndim", 0) and car.step_kw.any():
        return charger.power_limits_kw(car)
    return car.min_power_kw, car.max_power_kw


def power_interval_kw(car: Any, h: Array) -> tuple[Array, Array]:
    """The power limits, cut by the battery's bounds and the taper."""
    xp, (min_kw, max_kw) = namespace(car.room_kwh), power_limits_kw(car)
    low_kw = xp.maximum(min_kw, -car.spare_kwh * car.discharge_efficiency / h)
    knee_kwh = (car.capacity_kwh * (1 - car.taper_start)).clip(min=_TINY)
    per_room = xp.minimum(1 / (car.charge_efficiency * h), car.max_power_kw / knee_kwh)
    return low_kw, xp.minimum(max_kw, car.room_kwh * per_room)


def power_for_kw(car: Any, gain_kwh: Array, h: Array) -> Array:
    """The power that changes the stored energy by `gain_kwh` in h hours."""
    where = namespace(gain_kwh).where
    return gain_kwh * where(gain_kwh > 0, 1 / car.charge_efficiency, car.discharge_efficiency) / h


def deferrable_kwh(car: Any, slots: Array, h: Array) -> Array:
    """The most energy that the last `slots` slots can add on the way to what is due."""
    xp = namespace(car.room_kwh)
    step_kwh = car.charge_efficiency * h * power_limits_kw(car)[1]
    knee_kwh = car.capacity_kwh * (1 - car.taper_start)
    tapers = (step_kwh > 0) & (step_kwh < knee_kwh)
    if not tapers.any():
        return slots * step_kwh
    # Backwards from the deadline, the room grows by a factor each slot until it passes the knee.
    room_kwh = (car.room_kwh - car.need_kwh).clip(min=_TINY)
    growth = -xp.log1p(-xp.where(tapers, step_kwh / knee_kwh.clip(min=_TINY), 0.5))
    to_knee = xp.log((knee_kwh - step_kwh).clip(min=_TINY) / room_kwh) / growth
    slow = xp.minimum(xp.ceil(to_knee).clip(min=0), slots) * tapers
    return room_kwh * xp.expm1(slow * growth) + (slots - slow) * step_kwh


def floor_kw(car: Any, deadline_slots: Array, h: Array) -> Array:
    """The least power now that keeps what is due within reach; it may exceed the car's limit."""
    later_kwh = deferrable_kwh(car, (deadline_slots - 1).clip(min=0), h)
    return power_for_kw(car, car.need_kwh - later_kwh, h)
