"""The projection for chargers that have a minimum power or whole steps.

A car's *levels* are 0, the multiples of its step from its minimum on, and the ends of its interval.
If the levels nearest to the requests keep the limits, they are the answer. Otherwise round the
continuous projection; while a limit is broken, move the car that relieves it most cheaply by one
level; then restore power where the limits allow. The result is usually the nearest allowed point.
"""

import math

import numpy as np

from v2g_gym.kernel.grid import project_onto_grid
from v2g_gym.kernel.jit import Record, inline, inner, option
from v2g_gym.kernel.projection import Sums, sums_excess_kw
from v2g_gym.kernel.rows import Rows, add_move, beyond_kw, fits, list_sums, most_broken, weight
from v2g_gym.kernel.state import STEP_ROUNDING, Scratch, record

_RESTORE = -1  # in place of a row to relieve
_FLOAT32_ROUNDING = 1e-6  # relative, with room for a few operations
# A car without steps moves by this part of its interval at most, and one with tiny steps by that.
_STRIDES, _FINE_STRIDES = 16, 256

LEVELS = record(
    step_kw=float,
    least_kw=float,  # the lowest level above 0
    turn=float,  # breaks ties, in another order in each slot
    # Working values.
    wish_kw=float,
    low_kw=float,
    high_kw=float,
    aim_kw=float,  # from which the cost of a move is measured
    next_kw=float,  # where its next move would take it
    cost=float,  # of that move for each kW; infinite if it has none
    lowered=np.int64,  # it has moved towards 0 to relieve a limit, and may not turn back for one
)


@inline
def whole_steps_kw(size_kw: float, step_kw: float) -> float:
    """A size rounded down to a multiple of the step. A step of 0 leaves it."""
    return np.floor(size_kw / step_kw + STEP_ROUNDING) * step_kw if step_kw > 0 else size_kw


@option("levels")
def note_levels(work: Scratch, k: int, car: Record, cars: int, slots_left: int) -> None:
    """Note the levels of the k-th car, and round its power limits inwards."""
    levels, step_kw = work.levels[k], car.step_kw
    levels.step_kw, levels.turn = step_kw, 1e-9 * (np.uint32(k + slots_left) % np.uint32(cars))
    levels.least_kw = max(-whole_steps_kw(-car.min_on_kw, step_kw), step_kw)
    work.low_kw[k] = max(work.low_kw[k], 0.0 - whole_steps_kw(-car.min_power_kw, step_kw))
    work.high_kw[k] = min(work.high_kw[k], whole_steps_kw(car.max_power_kw, step_kw))


@inline
def level_above(car: Record, power_kw: float) -> float:
    """The lowest level that is at least this power, if the interval had no ends."""
    if car.step_kw > 0:
        power_kw = np.ceil(power_kw / car.step_kw) * car.step_kw
    if power_kw > 0:
        return max(power_kw, car.least_kw)
    return power_kw if power_kw <= -car.least_kw else 0.0


@inline
def nearest_level(car: Record, power_kw: float) -> float:
    power_kw = min(max(power_kw, car.low_kw), car.high_kw)
    size_kw = below_kw = abs(power_kw)
    above_kw, end_kw = size_kw, car.high_kw if power_kw > 0 else -car.low_kw
    if car.step_kw > 0:
        steps = np.floor(size_kw / car.step_kw)
        below_kw, above_kw = steps * car.step_kw, (steps + 1) * car.step_kw
    below_kw *= below_kw >= car.least_kw
    above_kw = min(max(above_kw, car.least_kw), end_kw)
    size_kw = above_kw if above_kw - size_kw < size_kw - below_kw else below_kw
    return min(max(math.copysign(size_kw, power_kw) + 0.0, car.low_kw), car.high_kw)


@option("levels", otherwise=project_onto_grid)
def project(work: Scratch, count: int, sums: Sums) -> float:
    """Replace `work.request_kw` by allowed powers within all limits, and return the excess."""
    rows, cars, power_kw = Rows(*work.rows), work.levels, work.request_kw
    for k in range(count):
        car = cars[k]
        car.wish_kw, car.low_kw, car.high_kw = power_kw[k], work.low_kw[k], work.high_kw[k]
        power_kw[k] = nearest_level(car, car.wish_kw)
    list_sums(rows, work.cars_before, count, sums)
    excess_kw = abs(most_broken(rows, power_kw, count)[1])
    if excess_kw <= rows.slack_kw or absorb_rounding(work, count, sums, excess_kw):
        return 0.0
    return round_projection(work, count, sums)


@inner
def absorb_rounding(work: Scratch, count: int, sums: Sums, excess_kw: float) -> bool:
    """If float32 rounding alone breaks a limit, let the cars without steps make up for it."""
    cars, size_kw = work.levels, 0.0
    for k in range(count):
        size_kw += abs(work.request_kw[k]) * (cars[k].step_kw == 0)
    if excess_kw > _FLOAT32_ROUNDING * size_kw:
        return False
    hold_powers(work, count)
    kept = project_continuous(work, count, sums, excess_kw) <= Rows(*work.rows).slack_kw
    for k in range(count):
        work.low_kw[k], work.high_kw[k] = cars[k].low_kw, cars[k].high_kw
    return kept


@inline
def hold_powers(work: Scratch, count: int) -> None:
    for k in range(count):
        work.levels[k].next_kw = work.low_kw[k] = work.high_kw[k] = work.request_kw[k]


@inner
def round_projection(work: Scratch, count: int, sums: Sums) -> float:
    rows, cars, power_kw, continuous = Rows(*work.rows), work.levels, work.request_kw, False
    if project_wishes(work, count, sums) == math.inf:
        return math.inf
    for k in range(count):
        car = cars[k]
        served = power_kw[k] == min(max(car.wish_kw, car.low_kw), car.high_kw)
        car.aim_kw, car.lowered = car.wish_kw if served else power_kw[k], False
        power_kw[k] = nearest_level(car, power_kw[k])
        continuous |= car.step_kw == 0
    list_sums(rows, work.cars_before, count, sums)

    # Zero keeps every limit that allows it, so for those some car can always move towards 0.
    # Each round doubles the smallest move of a car without steps, so that the rounds end.
    (row, excess_kw), least_move_kw = most_broken(rows, power_kw, count), rows.slack_kw
    while abs(excess_kw) > rows.slack_kw:
        if not move_cars(rows, cars, power_kw, work.free[:count], row, least_move_kw):
            if row < rows.weights.shape[1]:
                return math.inf
            rows.min_kw[row] = min(rows.min_kw[row], rows.load_kw[row])  # it cannot be met
            rows.max_kw[row] = max(rows.max_kw[row], rows.load_kw[row])
        (row, excess_kw), least_move_kw = most_broken(rows, power_kw, count), 2 * least_move_kw
    for k in range(count):
        cars[k].aim_kw = cars[k].wish_kw
    while move_cars(rows, cars, power_kw, work.free[:count], np.int64(_RESTORE), 0.0):
        pass

    hold_powers(work, count)
    excess_kw = sums_excess_kw(work, count, sums)
    if continuous:
        excess_kw = project_continuous(work, count, sums, excess_kw)
    return excess_kw if excess_kw > 2 * rows.slack_kw else 0.0


@inner
def project_wishes(work: Scratch, count: int, sums: Sums) -> float:
    for k in range(count):
        work.request_kw[k] = work.levels[k].wish_kw
    return project_onto_grid(work, count, sums)


@inner
def project_continuous(work: Scratch, count: int, sums: Sums, excess_kw: float) -> float:
    """Now that it is settled which cars are on, give those without steps their exact share."""
    for k in range(count):
        car, power_kw = work.levels[k], work.request_kw[k]
        if car.step_kw == 0 and (power_kw != 0 or car.least_kw == 0):
            least_kw = min(car.least_kw, abs(power_kw)) if car.least_kw else -math.inf
            work.low_kw[k] = max(car.low_kw, least_kw) if power_kw > 0 else car.low_kw
            work.high_kw[k] = min(car.high_kw, -least_kw) if power_kw < 0 else car.high_kw
    new_excess_kw = project_wishes(work, count, sums)
    if new_excess_kw <= excess_kw:
        return new_excess_kw
    for k in range(count):
        work.request_kw[k] = work.levels[k].next_kw
    return excess_kw


@inner
def move_cars(
    rows: Rows, cars: np.ndarray, power_kw: np.ndarray, heap: np.ndarray, row: int, least_kw: float
) -> bool:
    """Make the cheapest moves until `row` is kept, or none gains. Return whether there was one.

    A move towards 0 that relieves the row is always made; any other only if it fits all rows.
    """
    relieving, moved = row != _RESTORE, False
    excess_kw = beyond_kw(rows, row, rows.load_kw[row]) if relieving else 0.0
    for k in range(len(heap) - 1, -1, -1):
        heap[k] = k
        offer_move(rows, cars[k], k, power_kw[k], row, excess_kw, least_kw)
        sink(heap, cars, k)
    while len(heap) and cars[heap[0]].cost < math.inf:
        k, car = heap[0], cars[heap[0]]
        forced = relieving and abs(car.next_kw) < abs(power_kw[k])
        if forced or fits(rows, k, car.next_kw - power_kw[k]):
            add_move(rows, k, car.next_kw - power_kw[k])
            power_kw[k], car.lowered, moved = car.next_kw, car.lowered | forced, True
            if relieving:
                before_kw, excess_kw = excess_kw, beyond_kw(rows, row, rows.load_kw[row])
                if abs(excess_kw) <= rows.slack_kw or excess_kw * before_kw < 0:
                    break
        else:
            car.cost, k = math.inf, -1
        # Costs only rise as the excess shrinks, so only the heap's first needs to be up to date.
        while True:
            if k >= 0:
                offer_move(rows, cars[k], k, power_kw[k], row, excess_kw, least_kw)
            sink(heap, cars, np.int64(0))
            if heap[0] == k or not relieving or cars[heap[0]].cost == math.inf:
                break
            k = heap[0]
    return moved


@inline
def offer_move(
    rows: Rows, car: Record, k: int, power_kw: float, row: int, excess_kw: float, least_kw: float
) -> None:
    """Set the car's next move, and what it adds to the squared distance for each kW of use."""
    pull = 1.0 if row == _RESTORE else weight(rows, row, k)
    if pull == 0:
        car.cost = math.inf
        return
    wanted_kw = car.aim_kw - power_kw if row == _RESTORE else -excess_kw / pull
    side, strides = math.copysign(1.0, wanted_kw), _FINE_STRIDES if car.step_kw else _STRIDES
    stride_kw = min(max(abs(wanted_kw), least_kw), (car.high_kw - car.low_kw) / strides)
    stride_kw = max(stride_kw - car.step_kw, STEP_ROUNDING * car.step_kw)  # it is rounded up below
    next_kw = side * power_kw + stride_kw
    if side * power_kw < -car.least_kw:  # on its way to 0 it stops at the minimum
        next_kw = min(next_kw, -car.least_kw)
    car.next_kw = min(max(side * level_above(car, next_kw) + 0.0, car.low_kw), car.high_kw)
    move_kw = abs(car.next_kw - power_kw)
    cost = side * (car.next_kw + power_kw - 2 * car.aim_kw)
    if row == _RESTORE:
        useful = cost < -rows.slack_kw
    else:
        useful = not (car.lowered and abs(car.next_kw) > abs(power_kw))
        cost *= max(1.0, move_kw / abs(wanted_kw) * (cost > 0)) / abs(pull)
    car.cost = cost + car.turn if useful and move_kw > 0 else math.inf


@inline
def sink(heap: np.ndarray, cars: np.ndarray, place: int) -> None:
    """Restore the order of a binary heap of cars by cost, below `place`."""
    k, child = heap[place], 2 * place + 1
    while child < len(heap):
        child += child + 1 < len(heap) and cars[heap[child + 1]].cost < cars[heap[child]].cost
        if cars[k].cost <= cars[heap[child]].cost:
            break
        heap[place], place, child = heap[child], child, 2 * child + 1
    heap[place] = k
