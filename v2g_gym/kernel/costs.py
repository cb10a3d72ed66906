"""One slot's cost in the general form of `problems.py`, and the shaped reward's potential."""

from v2g_gym.kernel.battery import due_kwh, reach_kwh
from v2g_gym.kernel.jit import Record, inline, inner


@inline
def linear_cost(cost: Record, power_kw: float, price: float, export_price: float) -> float:
    """A car's terms that are linear in its power. The prices are divided by C̄."""
    per_discharge_kw = cost.per_price * export_price - cost.per_discharged_kw
    # No branch: the sign of the power is too random to predict.
    return max(power_kw, 0.0) * (cost.per_price * price) + min(power_kw, 0.0) * per_discharge_kw


@inline
def ramp(car: Record, slot: int) -> float:
    return (slot - car.arrival) / (car.departure - car.arrival)


@inline
def ramp_sum(car: Record, slot: int) -> float:
    """The sum of the ramp from the car's arrival up to and including `slot`."""
    return ramp(car, slot) * (slot + 1 - car.arrival) / 2


@inline
def meter_cost(site: Record, load_kw: float, price: float, export_price: float) -> float:
    return site.per_price * load_kw * (price if load_kw > 0 else export_price)


@inline
def carbon_cost(site: Record, load_kw: float, carbon_kg_per_kwh: float) -> float:
    return site.per_carbon * carbon_kg_per_kwh * max(0.0, load_kw)


@inline
def site_slope(
    site: Record, load_kw: float, price: float, export_price: float, carbon_kg_per_kwh: float
) -> float:
    """What one more kW adds to the site's cost of a slot, the peak aside."""
    bought = site.per_price * price + site.per_carbon * carbon_kg_per_kwh
    return 2 * site.per_kw2 * load_kw + (bought if load_kw > 0 else site.per_price * export_price)


@inner
def cost_to_come(car: Record, episode: Record, energy_kwh: float, slot: int, slots: int) -> float:
    """The shortfall that can no longer be avoided, and the rest of the need at an average price.

    The shaped reward adds this potential's change to each slot's cost. It is 0 once the car has
    left, so over a stay the changes sum to minus its value on arrival, which no policy can alter.
    """
    left, site = min(car.departure, slots) - slot, episode.site_costs
    if left == 0:
        return 0.0
    need_kwh = max(0.0, due_kwh(car, car.departure, slots) - energy_kwh)
    gain_kwh = reach_kwh(car, energy_kwh, left, episode.slot_hours) - energy_kwh
    lost_kwh = max(0.0, need_kwh - gain_kwh)
    per_price = car.per_price / episode.price_scale + site.per_price
    per_kw = per_price * episode.mean_price + 2 * site.per_kw2 * episode.mean_load_kw
    per_kwh = per_kw / (episode.slot_hours * car.charge_efficiency)
    return episode.rho * lost_kwh + per_kwh * (need_kwh - lost_kwh)
