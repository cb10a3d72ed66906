"""Valley filling: one car's cheapest plan, while the load of all others stays as it is.

A stored kWh has one worth throughout a plan, the *water level*. In each slot the car draws the
power at which one more kW costs just that. The level is raised until the car gets what it needs.
Where a plan would overfill or empty the battery, it is split there, and each part gets its own
level. The costs are those of the general form, so this one rule serves every problem.

A car may also pay *early* for lacking energy, as it may leave at any time or its driver minds
waiting. That adds to the worth of a kWh in the early slots. Once such a car has its target, it
stays at or above it. It takes more only if it is sure to be there to give that back.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from v2g_gym.kernel.battery import full_power_kw, power_interval, stored_kw, taper_room_kwh
from v2g_gym.kernel.costs import linear_cost
from v2g_gym.kernel.jit import Record, inline, inner
from v2g_gym.learn.v1 import state as rows
from v2g_gym.learn.v1.site_table import site_cost

LEAST_PRESENCE = 0.02  # a plan ends when the car is less likely than this to be there
SURE_PRESENCE = 0.99  # a car that lacks energy discharges only while it is so sure to be there
# Linear costs have many cheapest plans. These shares of the highest price choose among them: from
# no power to full power, and for each hour of waiting, because more cars may come.
EVENNESS, HASTE = 0.01, 0.002
TOLERANCE = 1e-3  # of what a slot at full power stores
_MOST_STEPS = 60
_STEEPEST = 50.0  # a sharper switch between off and on would slow the search for the level

vectorised = partial(inner, fastmath=True)  # sums in any order, so that its loop is vectorised
Span = tuple[int, int]  # the first slot, and the one after the last


class Task(NamedTuple):
    """What a car is to plan, and how."""

    first: int  # in the site's table
    slots: int
    energy_kwh: float
    due_kwh: float
    price_scale: float
    crowd: float  # it expects the site's load to change by so many times its own change
    discharging: bool
    min_on_kw: float


@inline
def is_unsure(survival: np.ndarray) -> bool:
    """A car that leaves when it says has zeros in the place of its survival."""
    return survival[0] > 0


@inline
def chance_there(survival: np.ndarray, stayed: int, lead: int) -> float:
    """That a car is still there in `lead` slots. If it has outstayed its law, it leaves next."""
    if stayed + lead >= len(survival) or survival[stayed] == 0:
        return 1.0 * (lead == 0)
    return survival[stayed + lead] / survival[stayed]


@inline
def count_above(survival: np.ndarray, share: float) -> int:
    """For how many slots, at least 1, a survival stays above a share of its first value."""
    low, high = 1, len(survival)
    while low < high:
        middle = (low + high) // 2
        if survival[middle] > share * survival[0]:
            low = middle + 1
        else:
            high = middle
    return low


@inner
def fill_presence(
    car: Record, episode: Record, survival: np.ndarray, slot: int, slots: int, table: Record
) -> int:
    """Write the chance that the car is there in each slot, and the early worth of a kWh.

    A car that is sure stays for all the slots. Return the length of its plan.
    """
    stayed, slots, unsure = slot - car.arrival, min(slots, rows.PLAN_SLOTS), is_unsure(survival)
    ahead = survival[stayed:]
    if unsure:
        slots = min(slots, count_above(ahead, LEAST_PRESENCE))
    for k in range(slots):
        table.presence[k], table.per_presence[k], table.early[k] = 1.0, 1.0, 0.0
    if unsure and slots > 1:
        for k in range(slots):
            table.presence[k], table.per_presence[k] = ahead[k] / ahead[0], ahead[0] / ahead[k]
    if unsure or car.per_waiting_kwh > 0:
        waiting = car.per_waiting_kwh / max(car.stated_departure - car.arrival, stayed + 1)
        early, rho = 0.0, episode.rho
        for k in range(slots - 1, 0, -1):
            there = table.presence[k]
            early += rho * (table.presence[k - 1] - there) + waiting * (stayed + k) * there
            table.early[k - 1] = early
    return slots


@vectorised
def fill_costs(
    car: Record, episode: Record, task: Task, site: np.ndarray, own_kw: np.ndarray, table: Record
) -> None:
    """Write what the car's first kW costs in each slot, and its limits.

    The site's load includes `own_kw`, the car's last plan.
    """
    first, h, crowd = np.uint64(task.first), episode.slot_hours, task.crowd
    per_price, per_discharged_kw = car.per_price, car.per_discharged_kw
    price_unit = episode.site_costs.per_price * task.price_scale + per_price  # of a kW in a slot
    per_kw, haste = 2 * episode.site_costs.per_kw2 * crowd, HASTE * h * price_unit
    evenness = EVENNESS * price_unit + 1e-9 * episode.rho * h
    shared_bend = per_kw + evenness / max(full_power_kw(car), 1e-9)
    table.bend = bend = shared_bend + 2 * car.per_kw2
    # A power below the minimum means switching on and off, so the car's own cost is linear there.
    table.min_on_kw, table.steepness = task.min_on_kw, min(bend / shared_bend, _STEEPEST)
    low_kw, high_kw = car.min_power_kw * task.discharging, car.max_power_kw
    if car.taper_start < 1:  # its power halfway to the target
        room_kwh = car.capacity_kwh - (task.energy_kwh + max(task.energy_kwh, car.target_kwh)) / 2
        high_kw *= min(1.0, room_kwh / taper_room_kwh(car))
    for k in range(task.slots):
        t = first + np.uint64(k)
        buy, slope = site[rows.BUY, t], site[rows.SLOPE, t]
        table.others_kw[k] = others_kw = site[rows.LOAD, t] / crowd - own_kw[t]
        shared = per_kw * others_kw + haste * k + buy
        table.charge[k] = shared + per_price * site[rows.PRICE, t]
        table.discharge[k] = shared + per_price * site[rows.EXPORT_PRICE, t] - per_discharged_kw
        table.spread[k] = buy - site[rows.SELL, t]
        table.above[k] = slope * (crowd * others_kw - site[rows.TOP, t])
        table.per_bend_above[k] = 1 / (bend + crowd * slope)
        table.low_kw[k], table.high_kw[k] = low_kw * (table.presence[k] > SURE_PRESENCE), high_kw
    table.high_kw[0] = power_interval(car, task.energy_kwh, h)[1]


@vectorised
def respond(car: Record, h: float, level: float, span: Span, table: Record) -> float:
    """Write the plan that a water level gives in the span, and return the energy that it stores."""
    start, per_bend, stored_kwh, gained_kwh = np.uint64(span[0]), 1 / table.bend, 0.0, 0.0
    half_kw, steepness = table.min_on_kw / 2, table.steepness
    into, out_of = h * car.charge_efficiency, h / car.discharge_efficiency
    for lead in range(span[1] - span[0]):
        k = start + np.uint64(lead)
        worth = (level + table.early[k]) * table.per_presence[k]
        up, down = worth * into - table.charge[k], worth * out_of - table.discharge[k]
        spread, above = table.spread[k], table.above[k]
        buying_kw = max(up, min(0.0, down)) * per_bend
        selling_kw = max(up + spread, min(0.0, down + spread)) * per_bend
        above_kw = max(up - above, min(0.0, down - above)) * table.per_bend_above[k]
        power_kw = min(max(buying_kw, min(-table.others_kw[k], selling_kw)), above_kw)
        size_kw = abs(power_kw)
        size_kw = min(half_kw + (size_kw - half_kw) * steepness, max(size_kw, 2 * half_kw))
        power_kw = math.copysign(max(size_kw, 0.0), power_kw)
        table.plan_kw[k] = power_kw = min(max(power_kw, table.low_kw[k]), table.high_kw[k])
        stored_kwh += min(power_kw * into, power_kw * out_of)
        gained_kwh += max(power_kw * into, 0.0)
    table.gained_kwh = gained_kwh
    return stored_kwh


@inline
def guess_level(car: Record, h: float, need_kwh: float, span: Span, table: Record) -> float:
    """The level of a slot in which the car is likely to draw part of its power."""
    slots, bend = span[1] - span[0], table.bend
    k, power_kw = span[0] + slots // 2, need_kwh / (h * slots)
    if table.early[span[0]] > table.early[span[1] - 1] + 4 * bend * full_power_kw(car) / h:
        busy, part = divmod(max(need_kwh, 0.0) / h, max(car.max_power_kw, 1e-9))
        k, power_kw = span[0] + int(min(busy, slots - 1)), part
    cost = table.charge[k] + bend * power_kw
    cost += max(0.0, table.above[k] + (1 / table.per_bend_above[k] - bend) * power_kw)
    return table.presence[k] * cost / h - table.early[k]


@inline
def find_level(
    car: Record, h: float, need_kwh: float, bounds: tuple[float, float], span: Span, table: Record
) -> tuple[float, float]:
    """The level within `bounds` whose plan stores `need_kwh`, and how much more that stores.

    It strides out until it has passed the level, and then closes in by regula falsi (Illinois).
    """
    level, slack_kwh = guess_level(car, h, need_kwh, span, table), slack_of(car, h)
    stride = table.bend / (h * h * (span[1] - span[0]))
    far = far_kwh = last = last_kwh = 0.0
    for _ in range(_MOST_STEPS):
        level = min(max(level, bounds[0]), bounds[1])
        excess_kwh = respond(car, h, level, span, table) - need_kwh
        if abs(excess_kwh) < slack_kwh or level == (bounds[0] if excess_kwh > 0 else bounds[1]):
            return level, excess_kwh
        if excess_kwh * last_kwh < 0:
            far, far_kwh = last, last_kwh
        elif far_kwh:
            far_kwh = -excess_kwh if excess_kwh == last_kwh else far_kwh / 2
        elif last_kwh:
            stride = 1 / max((excess_kwh - last_kwh) / (level - last), 0.05 / stride)
        if far_kwh:
            stride = (level - far) / (excess_kwh - far_kwh)
        last, last_kwh, level = level, excess_kwh, level - stride * excess_kwh
    return last, last_kwh


@inline
def slack_of(car: Record, h: float) -> float:
    return TOLERANCE * h * max(full_power_kw(car), 1e-9)


@inline
def find_breach(
    car: Record,
    h: float,
    energy_kwh: float,
    range_kwh: tuple[float, float],
    span: Span,
    table: Record,
) -> tuple[int, float]:
    """Before which slot a plan is furthest out of the range, or 0; and the end that it passes."""
    worst_kwh, slot, passed_kwh = 4 * slack_of(car, h), 0, 0.0
    for k in range(span[0], span[1]):
        energy_kwh += h * stored_kw(car, table.plan_kw[np.uint64(k)])
        within_kwh = min(max(energy_kwh, range_kwh[0]), range_kwh[1])
        if abs(energy_kwh - within_kwh) > worst_kwh:
            worst_kwh, slot, passed_kwh = abs(energy_kwh - within_kwh), k + 1, within_kwh
    return slot, passed_kwh


@inner
def fill_valleys(
    car: Record, episode: Record, task: Task, site: np.ndarray, own_kw: np.ndarray, table: Record
) -> tuple[float, float]:
    """Leave the car's powers in `table.plan_kw`. `fill_presence` has run.

    Return the worth of a kWh in the first slot, and what the plan's last lack costs.
    """
    fill_costs(car, episode, task, site, own_kw, table)
    slots, h, energy_kwh = task.slots, episode.slot_hours, task.energy_kwh
    range_kwh, pays_early = (car.min_kwh, car.capacity_kwh), table.early[0] > 0
    start, worth, lack_cost = int(np.int64(0)), 0.0, 0.0  # Numba takes a plain 0 for a constant
    while start < slots:
        if pays_early and energy_kwh < car.target_kwh - slack_of(car, h):
            range_kwh = car.min_kwh, car.target_kwh
        elif pays_early:
            range_kwh, pays_early = (car.target_kwh, car.capacity_kwh), False
            sure = table.presence[slots - 1] == 1
            if not sure and energy_kwh < car.target_kwh + slack_of(car, h):
                table.plan_kw[start:slots] = 0.0
                return worth if start else table.charge[slots // 2] / h, lack_cost
            for k in range(start, slots):
                table.early[k], table.low_kw[k] = 0.0, car.min_power_kw
                table.high_kw[k] *= sure
        aim_kwh, split, checked = max(task.due_kwh, range_kwh[0]), slots, slots
        # A surplus is worth nothing, and a kWh that lacks at most rho.
        bounds = (
            -math.inf if aim_kwh >= range_kwh[1] else 0.0,
            episode.rho * table.presence[slots - 1],
        )
        end, level, excess_kwh, passed_kwh = slots, 0.0, 0.0, aim_kwh
        while split:
            end, aim_kwh = split, passed_kwh
            level, excess_kwh = find_level(
                car, h, aim_kwh - energy_kwh, bounds, (start, end), table
            )
            # Most plans stay within the range even if all their charging came first, or last.
            highest_kwh = energy_kwh + table.gained_kwh - slack_of(car, h)
            lowest_kwh = aim_kwh + excess_kwh - table.gained_kwh + slack_of(car, h)
            if range_kwh[0] <= lowest_kwh and highest_kwh <= range_kwh[1]:
                break
            split, passed_kwh = find_breach(car, h, energy_kwh, range_kwh, (start, checked), table)
            checked, bounds = split - 1, (-math.inf, math.inf)
        worth = worth if start else level + table.early[0]
        start, energy_kwh, lack_cost = end, aim_kwh + excess_kwh, -level * excess_kwh
    return worth, lack_cost


@vectorised
def plan_cost(car: Record, episode: Record, task: Task, site: np.ndarray, table: Record) -> float:
    """What the last plan is expected to add to J, apart from its last lack."""
    cost, h = table.early[0] * (car.target_kwh - task.energy_kwh), episode.slot_hours
    for k in range(task.slots):
        power_kw, others_kw, t = table.plan_kw[k], table.others_kw[k], np.uint64(task.first + k)
        paid = linear_cost(car, power_kw, site[rows.PRICE, t], site[rows.EXPORT_PRICE, t])
        paid += site_cost(episode, site, t, others_kw + power_kw)
        paid += car.per_kw2 * abs(power_kw) * max(abs(power_kw), task.min_on_kw)
        cost += table.presence[k] * (paid - site_cost(episode, site, t, others_kw))
        cost -= table.early[k] * h * stored_kw(car, power_kw)
    return cost
