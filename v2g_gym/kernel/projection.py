"""The exact Euclidean projection onto the chargers' intervals, cut by limits on sums.

With one limit the answer is clip(request − λ, low, high). A feeder's limit stops its chargers
at the λ where their sum meets it, which is the same as narrowing their intervals to that point.
Narrowing from the innermost feeder outwards leaves a problem with one limit again.
"""

from typing import NamedTuple

import numpy as np

from v2g_gym.kernel.jit import entry, inline, inner
from v2g_gym.kernel.state import Scratch

_MANY_CARS = 200  # from here on, a plain sum's rounding could approach 1e-9 kW


class Sums(NamedTuple):
    """One slot's limits on sums of powers."""

    min_kw: float
    max_kw: float
    spans: np.ndarray  # as `State.feeder_spans`
    feeder_kw: np.ndarray  # (G, 2)


@inline
def clipped(work: Scratch, car: int, shift_kw: float) -> float:
    return min(max(work.request_kw[car] - shift_kw, work.low_kw[car]), work.high_kw[car])


@inline
def clipped_sum(work: Scratch, first: int, end: int, shift_kw: float) -> float:
    total_kw = lost_kw = 0.0
    if end - first < _MANY_CARS:
        for car in range(first, end):
            total_kw += clipped(work, car, shift_kw)
        return total_kw
    for car in range(first, end):  # Kahan's sum
        before_kw, power_kw = total_kw, clipped(work, car, shift_kw) - lost_kw
        total_kw += power_kw
        lost_kw = (total_kw - before_kw) - power_kw
    return total_kw


@inner
def find_shift(work: Scratch, first: int, end: int, total_kw: float) -> float:
    """The λ at which cars `first` to `end` sum to `total_kw`, or come nearest to it.

    Solve as if nothing were clipped. If more power then lies below the lower bounds than above
    the upper ones, λ can only grow, so those cars stay at their lower bound: fix them and repeat
    with the rest, and the other way round. Each round fixes a car; a few rounds are usual.
    """
    free, count, excess_kw = work.free, end - first, -total_kw
    for k in range(count):
        free[k] = first + k
        excess_kw += work.request_kw[first + k]
    shift_kw = 0.0
    while count:
        shift_kw = excess_kw / count
        below_kw = above_kw = 0.0
        for k in range(count):
            power_kw = work.request_kw[free[k]] - shift_kw
            below_kw += max(0.0, work.low_kw[free[k]] - power_kw)
            above_kw += max(0.0, power_kw - work.high_kw[free[k]])
        if below_kw == above_kw:
            break
        bound_kw, side = (work.low_kw, -1.0) if below_kw > above_kw else (work.high_kw, 1.0)
        kept = 0
        for k in range(count):
            car = free[k]
            fixed = side * (work.request_kw[car] - shift_kw - bound_kw[car]) > 0
            excess_kw -= fixed * (work.request_kw[car] - bound_kw[car])
            free[kept] = car
            kept += not fixed  # no branch: which cars are fixed is too random to predict
        count = kept
    if count and end - first >= _MANY_CARS:  # one Newton step removes the rounding
        shift_kw += (clipped_sum(work, first, end, shift_kw) - total_kw) / count
    return shift_kw


@inner
def narrow_to_feeders(work: Scratch, spans: np.ndarray, limits_kw: np.ndarray) -> None:
    for k in range(len(spans)):
        first, end = work.cars_before[spans[k, 1]], work.cars_before[spans[k, 2]]
        min_kw, max_kw = limits_kw[spans[k, 0], 0], limits_kw[spans[k, 0], 1]
        lowest_kw = highest_kw = 0.0
        for car in range(first, end):
            lowest_kw += work.low_kw[car]
            highest_kw += work.high_kw[car]
        if highest_kw > max_kw:
            shift_kw = find_shift(work, first, end, max_kw)
            for car in range(first, end):
                work.high_kw[car] = clipped(work, car, shift_kw)
        if lowest_kw < min_kw:
            shift_kw = find_shift(work, first, end, min_kw)
            for car in range(first, end):
                work.low_kw[car] = clipped(work, car, shift_kw)


@inner
def sums_excess_kw(work: Scratch, cars: int, sums: Sums) -> float:
    """By how much the clipped requests break the limits of the site and the feeders, in all."""
    total_kw, spans = clipped_sum(work, np.int64(0), cars, 0.0), sums.spans
    excess_kw = max(0.0, total_kw - sums.max_kw, sums.min_kw - total_kw)
    for k in range(len(spans)):
        first, end = work.cars_before[spans[k, 1]], work.cars_before[spans[k, 2]]
        total_kw = clipped_sum(work, first, end, 0.0)
        min_kw, max_kw = sums.feeder_kw[spans[k, 0], 0], sums.feeder_kw[spans[k, 0], 1]
        excess_kw += max(0.0, total_kw - max_kw, min_kw - total_kw)
    return excess_kw


@inline
def project_onto_sums(work: Scratch, cars: int, sums: Sums) -> float:
    """Replace `work.request_kw` by its projection. Return the excess over all limits."""
    min_kw, max_kw, first = sums.min_kw, sums.max_kw, np.int64(0)
    narrowed = len(sums.spans) > 0 and sums_excess_kw(work, cars, sums) > 0
    if narrowed:
        narrow_to_feeders(work, sums.spans, sums.feeder_kw)
    total_kw = clipped_sum(work, first, cars, 0.0)
    goal_kw = min(max(total_kw, min_kw), max_kw)
    shift_kw = 0.0
    if goal_kw != total_kw:
        shift_kw = find_shift(work, first, cars, goal_kw)
        total_kw = clipped_sum(work, first, cars, shift_kw)
    for car in range(cars):
        work.request_kw[car] = clipped(work, car, shift_kw)
    excess_kw = max(0.0, total_kw - max_kw, min_kw - total_kw)
    if narrowed:
        excess_kw = sums_excess_kw(work, cars, sums)
    return excess_kw if excess_kw > 1e-9 else 0.0


def close_gaps(request_kw: np.ndarray, reach_kw: float) -> np.ndarray:
    """Requests of modest size with the same projection, for cars of at most `reach_kw`.

    Subtracting λ from a request of 1e18 would round all power away. But between requests (and 0)
    further apart than any two powers, only the order matters, so such gaps can be shortened.
    """
    values = np.append(request_kw, 0.0)
    order = np.argsort(values)
    gaps_kw = np.minimum(np.diff(values[order] / 2), 2 * reach_kw) * 2  # halved: no overflow
    values[order] = np.concatenate([[0.0], np.cumsum(gaps_kw)])
    return np.where(np.abs(request_kw) <= reach_kw, request_kw, values[:-1] - values[-1])


def shrink_huge(request_kw: np.ndarray, reach_kw: float) -> np.ndarray:
    """For a grid, whose rows weigh the requests: keep the proportions of those that are huge."""
    beyond_kw = np.maximum(np.abs(request_kw) - 1e3 * reach_kw, 0.0)
    if beyond_kw.max() <= 1e6 * reach_kw:
        return request_kw
    shrunk_kw = reach_kw * (1e3 + 1e6 * (beyond_kw / beyond_kw.max()))
    return np.where(beyond_kw > 0, np.copysign(shrunk_kw, request_kw), request_kw)


@entry
def find_shifts(
    scratch_arrays: tuple[np.ndarray, ...], ends: np.ndarray, totals_kw: np.ndarray, out: np.ndarray
) -> None:
    """`find_shift` for consecutive groups of cars; 0 for a group whose total is not finite."""
    work, first = Scratch(*scratch_arrays), np.int64(0)
    for group in range(len(ends)):
        wanted = abs(totals_kw[group]) < np.inf
        out[group] = find_shift(work, first, ends[group], totals_kw[group]) if wanted else 0.0
        first = ends[group]
