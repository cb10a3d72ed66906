"""Whether charging alone can still give every car what it is due, under one limit on their sum.

Go backwards from the last departure. In each slot, give the limit to the cars present that have
the longest charging time left, levelling them. What is left at the end must flow now. This is
exact without a solver. Needs are in kW-slots: the power that would meet them in one slot.
"""

from typing import NamedTuple

import numpy as np

from v2g_gym.kernel.battery import power_for_kw
from v2g_gym.kernel.jit import Record, inline, inner
from v2g_gym.kernel.levels import whole_steps_kw
from v2g_gym.kernel.state import record

NOBODY = -1
Ahead = tuple[np.ndarray, np.ndarray]  # the site's and each feeder's upper limit from this slot on

# What the guard knows of one car.
CLAIM = record(
    need_kwh=float,
    deadline_slots=np.int64,  # this one included
    max_power_kw=float,
    step_kw=float,
    min_on_kw=float,
    charge_efficiency=float,
    discharge_efficiency=float,
    later_kwh=float,  # the most it can gain after this slot
    own_floor_kw=float,  # the least power now that keeps its need within its own reach
    final_room_kwh=float,  # in its battery once it is served; only with steps
    kw_per_room_kwh=float,  # its highest power for each kWh of room; only with steps
    # Working values.
    left_kw=float,  # of its need
    most_kw=float,  # that it can take in the slots being shared out
    wish_kw=float,
    low_kw=float,
    high_kw=float,
    floor_kw=float,
    usual_kw=float,
    lack_kwh=float,  # in a rollout, as are the next three
    rank=float,
    trial_kw=float,
    safe_kw=float,
    next_leaving=np.int64,  # another car with the same deadline
)


class Claims(NamedTuple):
    """Working space of one thread. The cars stand in the order of `Scratch`."""

    cars: np.ndarray  # (N,) CLAIM
    waiting: np.ndarray  # (N,) the cars being levelled
    free: np.ndarray  # (N,)
    leaving: np.ndarray  # (T + 1,) a car for each deadline; NOBODY between calls
    seen_kw: np.ndarray  # (T,) the site's upper limit as forecast


@inline
def charging_kw(car: Record, need_kwh: float, h: float) -> float:
    """A need in kW-slots. It takes up whole steps of a limit, and at least the minimum."""
    need_kw = max(0.0, need_kwh) / (car.charge_efficiency * h)
    if car.min_on_kw == 0:  # a branch that is predicted well, unlike the one on the need
        return need_kw
    return -whole_steps_kw(-max(need_kw, car.min_on_kw), car.step_kw) if need_kw > 1e-6 else need_kw


@inline
def spare_kw(car: Record, h: float) -> float:
    """The strongest discharge that takes only what a car has beyond its need."""
    return max(car.low_kw, power_for_kw(car, min(car.need_kwh, 0.0), h))


@inner
def serve_later(claims: Claims, first: int, end: int, limit_kw: np.ndarray) -> float:
    """Take off each `left_kw` what the slots after this one can deliver; return what remains.

    `limit_kw` starts at this slot, and its last value holds from there on.
    """
    cars, last_deadline, steady_kw, urgent, step_kw = claims.cars, 1, 0.0, False, 0.0
    for k in range(first, end):
        car = cars[k]
        if car.left_kw > 0:
            later = car.deadline_slots - 1
            urgent |= car.left_kw > later * car.max_power_kw
            steady_kw += car.left_kw / max(later, 1)
            last_deadline = max(last_deadline, car.deadline_slots)
            step_kw = max(step_kw, car.step_kw)
    seen = len(limit_kw) - 1
    lowest_kw = highest_kw = limit_kw[min(1, seen)]
    for ahead in range(2, min(last_deadline, seen + 1)):
        lowest_kw, highest_kw = min(lowest_kw, limit_kw[ahead]), max(highest_kw, limit_kw[ahead])
    if not urgent and steady_kw <= whole_steps_kw(lowest_kw, step_kw):  # steady rates would do
        for k in range(first, end):
            cars[k].left_kw = 0.0
        return 0.0

    for k in range(first, end):
        if cars[k].left_kw > 0 and cars[k].deadline_slots > 1:
            cars[k].next_leaving = claims.leaving[cars[k].deadline_slots]
            claims.leaving[cars[k].deadline_slots] = k
    count, until = 0, last_deadline
    while until > 1:
        k, claims.leaving[until] = claims.leaving[until], NOBODY
        while k != NOBODY:
            claims.waiting[count] = k
            count, k = count + 1, cars[k].next_leaving
        # Slots with the same cars and the same limit are shared out as one.
        kw, since = limit_kw[min(until - 1, seen)], until - 1
        while since > 1 and claims.leaving[since] == NOBODY:
            if lowest_kw < highest_kw and limit_kw[min(since - 1, seen)] != kw:
                break
            since -= 1
        for place in range(count):
            car = cars[claims.waiting[place]]
            car.most_kw = min(car.left_kw, (until - since) * car.max_power_kw)
        usable_kw = whole_steps_kw(max(kw, 0.0), step_kw)
        count, until = share_out(claims, count, (until - since) * usable_kw), since
    left_kw = 0.0
    for k in range(first, end):
        left_kw += cars[k].left_kw
    return left_kw


@inner
def share_out(claims: Claims, count: int, budget_kw: float) -> int:
    """Give the waiting cars clip(left − λ·max power, 0, most), with the least λ ≥ 0 that the
    budget allows. Return how many still wait."""
    if budget_kw <= 0:
        return count
    cars, level = claims.cars, find_level(claims, count, budget_kw)
    kept = 0
    for place in range(count):
        car = cars[claims.waiting[place]]
        car.left_kw -= min(max(car.left_kw - level * car.max_power_kw, 0.0), car.most_kw)
        claims.waiting[kept] = claims.waiting[place]
        kept += car.left_kw > 0
    return kept


@inline
def find_level(claims: Claims, count: int, budget_kw: float) -> float:
    """λ, by fixing cars at their bounds as `projection.find_shift` does."""
    cars, free, excess_kw, weight_kw, level = claims.cars, claims.free, -budget_kw, 0.0, 0.0
    wanted_kw = 0.0
    for place in range(count):
        free[place] = k = claims.waiting[place]
        wanted_kw += cars[k].most_kw
        excess_kw += cars[k].left_kw
        weight_kw += cars[k].max_power_kw
    if wanted_kw <= budget_kw:
        return 0.0
    while count and weight_kw > 0:
        level, below_kw, above_kw = excess_kw / weight_kw, 0.0, 0.0
        for place in range(count):
            car = cars[free[place]]
            share_kw = car.left_kw - level * car.max_power_kw
            below_kw += max(0.0, -share_kw)
            above_kw += max(0.0, share_kw - car.most_kw)
        if below_kw == above_kw:
            break
        at_most, kept, weight_kw = above_kw > below_kw, 0, 0.0
        for place in range(count):
            car = cars[free[place]]
            share_kw = car.left_kw - level * car.max_power_kw
            fixed = share_kw > car.most_kw if at_most else share_kw < 0
            excess_kw -= fixed * (car.left_kw - at_most * car.most_kw)
            weight_kw += (not fixed) * car.max_power_kw
            free[kept] = free[place]
            kept += not fixed
        count = kept
    return level
