"""The compact observation. Every value is a ratio, so it means the same on a site of any size.

The small factors on the values only spread each over about −1 to 1. Saved models depend on them.
"""

import math

import numpy as np

from v2g_gym.kernel import state as st
from v2g_gym.kernel.battery import full_power_kw, power_interval
from v2g_gym.kernel.costs import site_slope
from v2g_gym.kernel.forecast import foresee, site_limits_kw
from v2g_gym.kernel.jit import Record, inline, inner
from v2g_gym.kernel.known import known_price_scale
from v2g_gym.kernel.state import State, record
from v2g_gym.learn.base_policy import run_base_policy
from v2g_gym.learn.state import Outlook, ViewState

BOUND = 4.0
# `pull` divides by the cost's curvature, and linear costs have none. At the meter, a rise of a
# tenth of the highest price then reads as 1. A car that only minds the price nears the bound.
METER_CURVATURE, PRICE_CURVATURE = 0.4, 0.01


def values(*names: str) -> np.dtype:
    return record(**dict.fromkeys(names, np.float32))


CLOCK = ("day_sin", "day_cos", "half_day_sin", "half_day_cos", "weekend", "time_left")
# Site powers are in units of a quarter of what all chargers could draw with cars like these.
SITE = values(
    *CLOCK,
    "occupancy",
    "steady_load",  # the sum of the steady rates
    "limit_room",  # between the base policy's power and the upper limit
    "load_rise_2h",  # the mean expected load so far ahead, less the present one
    "load_rise_6h",
    "load_rise_24h",
    "price_rise_2h",  # the same for the price, in shares of the highest
    "price_rise_6h",
    "export",  # what the site would feed in at steady rates, if it pays at the meter
    "peak_room",  # below the peak so far, if the site pays for it
)
# A car's powers are shares of its full power.
CAR = values(
    "plugged",
    "stay_left",
    "urgency",  # 1 in its last slot, and near 0 long before
    "steady_rate",
    "plan",  # what action 0 adds to the steady rate
    "highest_power",
    "lowest_power",
    "room",  # headroom in the battery
    "load_rise",  # the mean expected load of its stay, less the present one, for each car
    "pull",  # what it gains by charging now rather than later, over the cost's curvature
    "price_rank",  # the share of its stay that it must charge, less the share that is cheaper
)
SITE_SIZE, CAR_SIZE = len(SITE.names or ()), len(CAR.names or ())


@inline
def soft(value: float) -> float:
    """About the value while that is small, and always within the bound."""
    return BOUND * value / (BOUND + abs(value))


@inner
def observe_view(
    state: State, view: ViewState, outlook: Outlook, env: int, out: np.ndarray
) -> None:
    """The site's values, then those of each charger or their mean over the cars present."""
    episode, settings, bases = state.episodes[env], view.settings[0], view.bases[env]
    for k in range(len(out)):
        out[k] = 0.0
    site = out[:SITE_SIZE].view(SITE)[0]
    observe_clock(episode, state.series.shape[2], site)
    if episode.cars == 0:
        return
    window = run_base_policy(state, view, outlook, env)
    foresee_prices(state, env, window, outlook)
    full_kw = steady_kw = base_kw = 0.0
    for charger in state.plugged[env, : episode.cars]:
        first = SITE_SIZE + charger * settings.by_charger * settings.car_size
        add_car(state, view, outlook, env, charger, out[first : first + CAR_SIZE].view(CAR)[0])
        full_kw += full_power_kw(state.cars[env, charger])
        steady_kw += bases[charger].steady_kw
        base_kw += bases[charger].power_kw

    occupancy, load_kw, costs = episode.cars / len(bases), outlook.load_kw[0], episode.site_costs
    per_kw = 4 * occupancy / max(full_kw, 1e-9)
    base_load_kw = state.series[env, st.BASE_LOAD, episode.slot]
    max_kw = site_limits_kw(state, env, episode.slot, base_load_kw)[1]
    site.occupancy, site.steady_load = 2 * occupancy, soft(steady_kw * per_kw)
    site.limit_room = min(max((max_kw - base_kw) * per_kw, -2.0), 2.0)
    h, loads_kw = episode.slot_hours, outlook.load_sum_kw
    per_price = 4 / known_price_scale(state, env)
    site.load_rise_2h = soft(rise(loads_kw, 2 / h, window) * per_kw)
    site.load_rise_6h = soft(rise(loads_kw, 6 / h, window) * per_kw)
    site.load_rise_24h = soft(rise(loads_kw, 24 / h, window) * per_kw)
    site.price_rise_2h = soft(rise(outlook.price_sum, 2 / h, window) * per_price)
    site.price_rise_6h = soft(rise(outlook.price_sum, 6 / h, window) * per_price)
    if costs.per_price > 0:
        site.export = soft(max(0.0, -load_kw) * per_kw)
    if costs.per_peak_kw > 0:
        site.peak_room = soft((episode.peak_kw - load_kw) * per_kw)


@inline
def observe_clock(episode: Record, slots: int, site: Record) -> None:
    hour = episode.week_hour + episode.slot * episode.slot_hours
    sin, cos = math.sin(hour * (math.pi / 12)), math.cos(hour * (math.pi / 12))
    site.day_sin, site.day_cos = sin, cos
    site.half_day_sin, site.half_day_cos = 2 * sin * cos, cos * cos - sin * sin
    site.weekend = int(hour / 24) % 7 >= 5
    site.time_left = min((slots - episode.slot) * episode.slot_hours / 12, 2.0) - 1


@inline
def rise(sums: np.ndarray, slots: float, window: int) -> float:
    """The mean of so many slots of a series, less its present value."""
    count = min(max(int(slots + 0.5), 1), window)
    return sums[count] / count - sums[1]


@inline
def foresee_prices(state: State, env: int, window: int, outlook: Outlook) -> None:
    site = state.episodes[env].site_costs
    price, export_price, carbon = outlook.price, outlook.export_price, outlook.carbon
    foresee(state, env, np.int64(st.PRICE), window, price)
    metered = site.per_price + site.per_carbon > 0
    if metered:
        foresee(state, env, np.int64(st.EXPORT_PRICE), window, export_price)
        foresee(state, env, np.int64(st.CARBON), window, carbon)
    price_sum = slope_sum = cheaper = 0.0
    for lead in range(window):
        slope = site_slope(
            site, outlook.load_kw[lead], price[lead], export_price[lead], carbon[lead]
        )
        price_sum += price[lead]
        slope_sum += slope
        outlook.price_sum[lead + 1], outlook.slope_sum[lead + 1] = price_sum, slope_sum
        now, then = (outlook.slope_sum[1], slope) if metered else (price[0], price[lead])
        cheaper += (then < now) + 0.5 * (then == now)
        outlook.cheaper_slots[lead + 1] = cheaper


@inline
def add_car(
    state: State, view: ViewState, outlook: Outlook, env: int, charger: int, out: Record
) -> None:
    episode, car, base = state.episodes[env], state.cars[env, charger], view.bases[env, charger]
    weight = np.float32(1.0 if view.settings[0].by_charger else 1 / episode.cars)
    h, site, energy_kwh = episode.slot_hours, episode.site_costs, state.energy_kwh[env, charger]
    left, seen = base.deadline_slots, base.seen_slots
    full_kw, per_seen = max(full_power_kw(car), 1e-9), 1 / seen
    per_kw, hours = 1 / full_kw, left * h
    low_kw, high_kw = power_interval(car, energy_kwh, h)

    # The gain of drawing a kW more now, and less in the rest of the stay.
    gain = outlook.slope_sum[seen] * per_seen - outlook.slope_sum[1]
    if car.per_price > 0:
        price_rise = outlook.price_sum[seen] * per_seen - outlook.price[0]
        gain += car.per_price * price_rise / known_price_scale(state, env)
    if car.per_waiting_kwh > 0 and energy_kwh < car.target_kwh:
        stayed = episode.slot - car.arrival
        stay = max(car.stated_departure - car.arrival, stayed + 1)
        gain += car.per_waiting_kwh * h * (left - 1) * (stayed / 2 + (left + 1) / 6) / stay
    curvature = 2 * (car.per_kw2 + site.per_kw2 * episode.cars) * full_kw
    curvature += METER_CURVATURE * site.per_price * known_price_scale(state, env)
    curvature += PRICE_CURVATURE * car.per_price + 1e-30

    out.plugged += weight
    out.stay_left += weight * 2 * hours / (8 + hours)
    out.urgency += weight / left
    out.steady_rate += weight * 2 * base.steady_kw * per_kw
    out.plan += weight * soft(3 * (base.power_kw - base.steady_kw) * per_kw)
    out.highest_power += weight * high_kw * per_kw
    out.lowest_power += weight * low_kw * per_kw
    out.room += weight * min((car.capacity_kwh - energy_kwh) * per_kw / 3, 2.0)
    out.load_rise += weight * soft(3 * base.load_rise_kw * per_kw / episode.cars)
    out.pull += weight * soft(4 * gain / curvature)
    cheaper_share = outlook.cheaper_slots[seen] * per_seen
    out.price_rank += weight * 2 * (base.steady_kw * per_kw - cheaper_share)
