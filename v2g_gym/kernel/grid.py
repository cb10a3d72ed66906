"""The exact Euclidean projection onto the grid's rows and all other limits.

It is a dual active-set method. The answer is clip(request − Aᵀλ, low, high), where A holds the
rows that bind and λ ≥ 0 their multipliers. Add the row that is broken most; move λ by Newton steps
until all active rows hold with equality, dropping any whose λ reaches 0; and repeat.
"""

import math
from typing import NamedTuple

import numpy as np

from v2g_gym.kernel.jit import inline, inner, option
from v2g_gym.kernel.projection import Sums, project_onto_sums, sums_excess_kw
from v2g_gym.kernel.rows import Rows, list_sums, most_broken, weight
from v2g_gym.kernel.state import Scratch, private, record

_ROUNDING = 2e-14  # of a sum of powers, relative to their size
_PIVOT = 1e-13  # added to each pivot, so that a singular system yields its null direction
_NOISE = 1e-11  # what that leaves in a direction where there should be 0
_FLAT = 1e3  # tolerances of slope that the pivots can leave where rows meet in a single point
_HALVINGS = 32

_CAR = record(wish_kw=float, low_kw=float, high_kw=float, shifted_kw=float, rate=float)
_ACTIVE = record(max_kw=float, multiplier=float, excess_kw=float, direction=float)


class ActiveSet(NamedTuple):
    """Working space of one thread, for at most K active rows."""

    cars: np.ndarray  # (N,) _CAR; shifted_kw is request − Aᵀλ, and rate is Aᵀ·direction
    active: np.ndarray  # (K,) _ACTIVE
    normals: np.ndarray  # (K, N) A, in rows of unit length
    factor: np.ndarray  # (K, K)


def new_active_set(chargers: int, rows: int) -> ActiveSet:
    most = min(chargers, rows) + 2
    matrices = np.zeros((most, chargers)), np.zeros((most, most))
    return ActiveSet(private(chargers, _CAR), private(most, _ACTIVE), *matrices)


@option("grid", otherwise=project_onto_sums)
def project_onto_grid(work: Scratch, count: int, sums: Sums) -> float:
    """As `project_onto_sums`. The excess is infinite if the intervals cannot keep a row."""
    cars, size_kw, reach_kw = ActiveSet(*work.grid).cars, 0.0, 0.0
    for k in range(count):
        cars[k].low_kw, cars[k].high_kw = work.low_kw[k], work.high_kw[k]
        size_kw = max(size_kw, abs(work.request_kw[k]))
        reach_kw += max(-work.low_kw[k], work.high_kw[k])
    excess_kw = project_requests(work, count, sums, _ROUNDING * (size_kw + reach_kw))
    if size_kw > 100 * reach_kw:  # such requests round the last digits away
        excess_kw = project_requests(work, count, sums, _ROUNDING * reach_kw)
    return excess_kw


@inner
def project_requests(work: Scratch, count: int, sums: Sums, tolerance_kw: float) -> float:
    rows, space, power_kw = Rows(*work.rows), ActiveSet(*work.grid), work.request_kw
    for k in range(count):
        car = space.cars[k]
        car.wish_kw, work.low_kw[k], work.high_kw[k] = power_kw[k], car.low_kw, car.high_kw
    excess_kw = project_onto_sums(work, count, sums)
    list_sums(rows, work.cars_before, count, sums)
    if abs(most_broken(rows, power_kw, count)[1]) <= rows.slack_kw:
        return excess_kw
    for row in range(rows.weights.shape[1], len(rows.load_kw)):  # no sum can be met better
        rows.min_kw[row] = min(rows.min_kw[row], rows.load_kw[row])
        rows.max_kw[row] = max(rows.max_kw[row], rows.load_kw[row])
    if solve(rows, space, power_kw, count, tolerance_kw):
        return excess_kw
    for k in range(count):
        work.low_kw[k], work.high_kw[k] = space.cars[k].low_kw, space.cars[k].high_kw
        if not work.low_kw[k] <= 0 <= work.high_kw[k]:
            return math.inf
    # Limits that exclude 0 yield to the grid: bisect for the largest share of them that it allows.
    allowed, tried = 0.0, 1.0
    for halving in range(1, _HALVINGS + 2):
        share = allowed + 0.5**halving * (halving <= _HALVINGS)
        for row in range(len(rows.load_kw)):
            rows.min_kw[row] *= share / tried if rows.min_kw[row] > 0 else 1.0
            rows.max_kw[row] *= share / tried if rows.max_kw[row] < 0 else 1.0
        tried = share
        if solve(rows, space, power_kw, count, tolerance_kw):
            allowed = share
        else:
            for k in range(count):
                power_kw[k] = 0.0
    return sums_excess_kw(work, count, sums)


@inner
def solve(
    rows: Rows, space: ActiveSet, power_kw: np.ndarray, count: int, tolerance_kw: float
) -> bool:
    """Write the projection into `power_kw`. Return whether any point keeps the rows."""
    cars, active, normals, used = space.cars, space.active, space.normals, np.int64(0)
    for k in range(count):
        cars[k].shifted_kw = cars[k].wish_kw
    for _ in range(100 + 50 * len(active)):
        for k in range(count):
            power_kw[k] = min(max(cars[k].shifted_kw, cars[k].low_kw), cars[k].high_kw)
        worst_kw = 0.0
        for i in range(used):
            active[i].excess_kw = dot(normals[i], power_kw, count) - active[i].max_kw
            worst_kw = max(worst_kw, abs(active[i].excess_kw))
        if worst_kw <= tolerance_kw:
            if used == len(active):
                return False
            if activate(rows, space, power_kw, count, used) <= 2 * tolerance_kw:
                return True
            used += 1
        find_direction(space, count, used)
        used = move(space, power_kw, count, used, tolerance_kw)
        if used < 0:
            return False
    return False


@inline
def dot(left: np.ndarray, right: np.ndarray, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += left[k] * right[k]
    return total


@inner
def activate(rows: Rows, space: ActiveSet, power_kw: np.ndarray, count: int, place: int) -> float:
    """Write the row that is broken most into `place`, and return its excess."""
    row, excess_kw = most_broken(rows, power_kw, count)
    if excess_kw == 0:
        return 0.0
    normal, new = space.normals[place], space.active[place]
    for k in range(count):
        normal[k] = weight(rows, row, k)
    scale = math.copysign(1 / math.sqrt(dot(normal, normal, count)), excess_kw)
    for k in range(count):
        normal[k] *= scale
    new.multiplier, new.excess_kw = 0.0, scale * excess_kw
    new.max_kw = scale * (rows.load_kw[row] - excess_kw)
    return new.excess_kw


@inner
def find_direction(space: ActiveSet, count: int, used: int) -> None:
    """Newton's for λ, by Cholesky on the cars that no bound holds. Its largest entry is 1."""
    cars, active, normals, factor = space
    for k in range(count):
        cars[k].rate = cars[k].low_kw < cars[k].shifted_kw < cars[k].high_kw
    for i in range(used):
        active[i].direction = active[i].excess_kw
        for j in range(i + 1):
            value = -dot(factor[i], factor[j], j)
            for k in range(count):
                value += normals[i, k] * normals[j, k] * cars[k].rate
            factor[i, j] = value / factor[j, j] if j < i else math.sqrt(max(value, 0.0) + _PIVOT)
            active[i].direction -= (j < i) * factor[i, j] * active[j].direction
        active[i].direction /= factor[i, i]
    largest = 0.0
    for i in range(used - 1, -1, -1):
        for j in range(i + 1, used):
            active[i].direction -= factor[j, i] * active[j].direction
        active[i].direction /= factor[i, i]
        largest = max(largest, abs(active[i].direction))
    for i in range(used):
        active[i].direction *= (abs(active[i].direction) > _NOISE * largest) / largest
    for k in range(count):
        rate = 0.0
        for i in range(used):
            rate += normals[i, k] * active[i].direction
        cars[k].rate = rate * (abs(rate) > _NOISE)


@inner
def move(space: ActiveSet, power_kw: np.ndarray, count: int, used: int, tolerance_kw: float) -> int:
    """Follow the direction while the dual rises. Return how many rows stay; −1 if it has no end."""
    cars, active, rise_kw = space.cars, space.active, 0.0
    dropped, furthest, last_bend = -1, math.inf, 0.0
    for i in range(used):
        rise_kw += active[i].direction * active[i].excess_kw
        if active[i].direction < 0 and active[i].multiplier < -active[i].direction * furthest:
            dropped, furthest = i, -active[i].multiplier / active[i].direction
    for k in range(count):
        car = cars[k]
        if car.rate != 0:
            bound_kw = car.low_kw if car.rate > 0 else car.high_kw
            last_bend = max(last_bend, (car.shifted_kw - bound_kw) / car.rate)

    # The dual's slope is piecewise linear and falls: find its root by bracketed Newton steps.
    short = 0.0
    length = long = min(furthest, last_bend)
    for trial in range(100):
        slope_kw, curvature = rise_kw, 0.0
        for k in range(count):
            car = cars[k]
            shifted_kw = car.shifted_kw - length * car.rate
            slope_kw += car.rate * (min(max(shifted_kw, car.low_kw), car.high_kw) - power_kw[k])
            curvature += car.rate * car.rate * (car.low_kw < shifted_kw < car.high_kw)
        if trial == 0 and slope_kw > (tolerance_kw / 4 if length < furthest else 0.0):
            if dropped >= 0:
                length = furthest
            elif slope_kw > _FLAT * tolerance_kw:
                return -1
            break
        short, long = (length, long) if slope_kw > 0 else (short, length)
        if abs(slope_kw) <= min(tolerance_kw, rise_kw) / 4 or long - short <= 1e-15 * long:
            break
        length = length + slope_kw / curvature if trial else 0.0
        if trial and not short < length < long:
            length = (short + long) / 2

    for k in range(count):
        cars[k].shifted_kw -= length * cars[k].rate
    for i in range(used):
        active[i].multiplier = max(0.0, active[i].multiplier + length * active[i].direction)
    if length < furthest:
        return used
    last = active[used - 1]
    active[dropped].max_kw, active[dropped].multiplier = last.max_kw, last.multiplier
    for k in range(count):
        space.normals[dropped, k] = space.normals[used - 1, k]
    return used - 1
