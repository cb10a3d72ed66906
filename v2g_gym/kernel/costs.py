"""One car's part of one slot's cost, and the potential behind the shaped reward."""

from v2g_gym.kernel.battery import due_kwh, full_power_kw, reach_kwh
from v2g_gym.kernel.jit import Record, inline


@inline
def weight_sum(car: Record) -> float:
    return car.cost_weight + car.priority_weight + car.battery_weight


@inline
def user_friendly_costs(
    car: Record, episode: Record, energy_kwh: float, power_kw: float, price: float
) -> tuple[float, float, float]:
    """Cost saving, running priority and battery saving; `energy_kwh` is at the slot's start."""
    per_weight = episode.slot_hours / weight_sum(car)
    cost_saving = car.cost_weight * per_weight * price / episode.price_scale * power_kw
    priority = battery_saving = 0.0
    if not episode.priority_departure:
        ramp = (episode.slot - car.arrival) / (car.departure - car.arrival)
        priority = car.priority_weight * per_weight * ramp * max(0.0, car.target_kwh - energy_kwh)
    if power_kw != 0:
        battery_saving = car.battery_weight * per_weight * power_kw**2 / full_power_kw(car)
    return cost_saving, priority, battery_saving


@inline
def departure_priority(car: Record, episode: Record, short_kwh: float) -> float:
    """The whole priority term in its "departure" reading, charged in the car's last slot."""
    stayed = episode.slot + 1 - car.arrival
    ramp_sum = stayed * (stayed - 1) / 2 / (car.departure - car.arrival)
    return car.priority_weight / weight_sum(car) * episode.slot_hours * ramp_sum * short_kwh


@inline
def cost_to_come(car: Record, episode: Record, energy_kwh: float, slot: int, slots: int) -> float:
    """The shortfall that can no longer be avoided, and the rest of the need at an average price.

    The shaped reward adds this potential's change to each slot's cost. It is 0 once the car has
    left, so over a stay the changes sum to minus its value on arrival, which no policy can alter.
    """
    left = min(car.departure, slots) - slot
    if left == 0:
        return 0.0
    need_kwh = max(0.0, due_kwh(car, car.departure, slots) - energy_kwh)
    gain_kwh = reach_kwh(car, energy_kwh, left, episode.slot_hours) - energy_kwh
    lost_kwh = max(0.0, need_kwh - gain_kwh)
    if episode.user_friendly:
        per_kwh = car.cost_weight / weight_sum(car) * episode.mean_price / episode.price_scale
    else:
        per_kwh = 2 * episode.mean_load_kw
    return episode.rho * lost_kwh + per_kwh * (need_kwh - lost_kwh) / car.charge_efficiency
