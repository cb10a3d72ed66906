"""One car's best schedule in whole steps, by dynamic programming over its energy.

Without losses or taper a car's energy stays on a lattice through its initial energy, until it
fills or empties its battery and so moves to the lattice through that bound. On these three the
program is exact. With losses or taper it interpolates between their points, and its schedule is
feasible, but may not be the best.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from v2g_gym.kernel.jit import Record, entry, inline, inner
from v2g_gym.kernel.state import record

FROM_START, FROM_FULL, FROM_EMPTY = range(LATTICES := 3)
NEVER = 1e30
_EPS = 1e-9

# Energies count from the initial one. Level k is the power k·step_kw.
CAR = record(
    **dict.fromkeys(("step_kw", "min_kw", "max_kw", "min_kwh", "max_kwh"), float),
    **dict.fromkeys(("charge_gain", "discharge_gain", "taper_kw_per_kwh"), float),
    **dict.fromkeys(("lowest", "least_on", "highest", "points"), np.int64),  # levels; a lattice's
    origin_kwh=(float, LATTICES),  # of each lattice's first point, which lies under min_kwh
)

# What the car pays and may do in one slot, besides `Tables.by_level`.
STAGE = record(
    **dict.fromkeys(("per_kw2", "per_lacking_kwh", "wanted_kwh", "per_kwh"), float),
    **dict.fromkeys(("low_kw", "high_kw", "per_excess_kw"), float),  # what the other cars leave
    **dict.fromkeys(("low_kwh", "high_kwh"), float),  # the energies after it that are searched
)


class Tables(NamedTuple):
    stages: np.ndarray  # (slots,) STAGE
    by_level: np.ndarray  # (slots, levels) costs, from the level under the lowest to one above
    by_point: np.ndarray  # (slots or 0, LATTICES, points) further costs of the energy
    value: np.ndarray  # (slots, LATTICES, points) the cost from the end of each slot on
    spans: np.ndarray  # (slots, LATTICES, 2) the first and the last point that has a value


@entry
def best_schedule(cars: np.ndarray, arrays: tuple[np.ndarray, ...], power_kw: np.ndarray) -> float:
    """Write the cheapest powers of `cars[0]`, and return their cost."""
    car, tables = cars[0], Tables(*arrays)
    set_spans(car, tables)
    for slot in range(len(power_kw) - 1, -1, -1):
        for each in range(LATTICES):
            set_values(car, tables, slot, each)
    lattice: Any = np.int64(FROM_START)  # a literal would compile `cost_on` twice
    energy_kwh = total = 0.0
    for slot in range(len(power_kw)):
        low_kw, high_kw = interval_kw(car, energy_kwh)
        best, best_kw = cost_on(car, tables, slot, lattice, energy_kwh, 0.0), 0.0
        for level in range(car.lowest - 1, car.highest + 2):
            kw = min(max(level * car.step_kw, low_kw), high_kw)
            if is_on(car, level):
                cost = cost_on(car, tables, slot, lattice, energy_kwh, kw)
                best, best_kw = (cost, kw) if cost < best else (best, best_kw)
        power_kw[slot], total = best_kw, best if slot == 0 else total
        lattice, energy_kwh = move(car, lattice, energy_kwh, best_kw)
    return total


@inline
def is_on(car: Record, level: int) -> bool:
    """Whether the charger has this level. Those past its range stand for the interval's ends."""
    return abs(level) >= car.least_on or not car.lowest <= level <= car.highest


@inline
def interval_kw(car: Record, energy_kwh: float) -> tuple[float, float]:
    room_kwh = max(0.0, car.max_kwh - energy_kwh)
    high_kw = min(car.max_kw, room_kwh * min(1 / car.charge_gain, car.taper_kw_per_kwh))
    return max(car.min_kw, min(0.0, car.min_kwh - energy_kwh) / car.discharge_gain), high_kw


@inline
def move(car: Record, lattice: int, energy_kwh: float, kw: float) -> tuple[int, float]:
    energy_kwh += min(kw * car.charge_gain, kw * car.discharge_gain)
    if kw > 0 and place_of(car, lattice, car.max_kwh) - place_of(car, lattice, energy_kwh) < _EPS:
        return FROM_FULL, car.max_kwh
    if kw < 0 and place_of(car, lattice, energy_kwh) - place_of(car, lattice, car.min_kwh) < _EPS:
        return FROM_EMPTY, car.min_kwh
    return lattice, energy_kwh


@inline
def place_of(car: Record, lattice: int, energy_kwh: float) -> float:
    return (energy_kwh - car.origin_kwh[lattice]) / (car.step_kw * car.charge_gain)


@inline
def energy_at(car: Record, lattice: int, point: int) -> float:
    return car.origin_kwh[lattice] + point * car.step_kw * car.charge_gain


@inline
def split(place: float) -> tuple[int, float]:
    """The point at or under a place, and the share of the way to the next."""
    point = math.floor(place + 1e-7)
    return point, place - point if place - point > 1e-7 else 0.0


@inner
def power_cost(car: Record, tables: Tables, slot: int, kw: float) -> float:
    stage, costs = tables.stages[slot], tables.by_level[slot]
    level, share = split(kw / car.step_kw + 1 - car.lowest)
    cost = costs[level] + share * (costs[min(level + 1, len(costs) - 1)] - costs[level])
    excess_kw = max(kw - stage.high_kw, stage.low_kw - kw)
    # It pays for a step more, so that no excess is too small to count.
    if stage.per_excess_kw and excess_kw > _EPS * car.step_kw:
        cost += stage.per_excess_kw * (excess_kw + car.step_kw)
    return cost + stage.per_kw2 * kw**2


@inner
def cost_on(
    car: Record, tables: Tables, slot: int, lattice: int, energy_kwh: float, kw: float
) -> float:
    """The least cost from this slot on, if it has this power."""
    lattice, energy_kwh = move(car, lattice, energy_kwh, kw)
    point, share = split(place_of(car, lattice, energy_kwh))
    first, last = tables.spans[slot, lattice, 0], tables.spans[slot, lattice, 1]
    if point < first or point + (share > 0) > last:
        return NEVER
    value = tables.value[slot, lattice]
    later = value[point] + share * (value[point + 1] - value[point]) if share else value[point]
    return power_cost(car, tables, slot, kw) + later


@inner
def set_spans(car: Record, tables: Tables) -> None:
    full = empty = False  # whether the search has reached that bound yet
    for slot in range(len(tables.stages)):
        low_kwh, high_kwh = tables.stages[slot].low_kwh, tables.stages[slot].high_kwh
        full, empty = full or high_kwh >= car.max_kwh, empty or low_kwh <= car.min_kwh
        for lattice in range(LATTICES):
            first = math.floor(place_of(car, lattice, max(low_kwh, car.min_kwh)))
            last = math.ceil(place_of(car, lattice, min(high_kwh, car.max_kwh)))
            reached = (True, full, empty)[lattice]
            tables.spans[slot, lattice, 0] = max(first, 0)
            tables.spans[slot, lattice, 1] = min(last, car.points - 1) if reached else -1


@inner
def set_values(car: Record, tables: Tables, slot: int, lattice: int) -> None:
    stage, value = tables.stages[slot], tables.value[slot, lattice]
    first, last = tables.spans[slot, lattice, 0], tables.spans[slot, lattice, 1]
    ends_here = slot + 1 == len(tables.stages)
    for point in range(first, last + 1):
        value[point] = 0.0 if ends_here else NEVER
    if not ends_here and first <= last:
        for level in range(car.lowest, car.highest + 1):
            if level == 0 or is_on(car, level):
                try_level(car, tables, slot, lattice, level)
        try_ends(car, tables, slot, lattice)
    for point in range(first, last + 1):
        energy_kwh = energy_at(car, lattice, point)
        value[point] += stage.per_lacking_kwh * max(0.0, stage.wanted_kwh - energy_kwh)
        value[point] += stage.per_kwh * energy_kwh
        if len(tables.by_point):
            value[point] += tables.by_point[slot, lattice, point]


@inner
def try_level(car: Record, tables: Tables, slot: int, lattice: int, level: int) -> None:
    """Lower the values after `slot` to what this level in the next slot gives."""
    kw, spans = level * car.step_kw, tables.spans
    shift, share = split(min(level, level * car.discharge_gain / car.charge_gain))
    first = max(spans[slot, lattice, 0], spans[slot + 1, lattice, 0] - shift)
    last = min(spans[slot, lattice, 1], spans[slot + 1, lattice, 1] - shift - (share > 0))
    if level > 0:
        most_kwh = car.max_kwh - kw * max(car.charge_gain, 1 / car.taper_kw_per_kwh)
        last = min(last, math.floor(place_of(car, lattice, most_kwh) + _EPS))
    elif level < 0:
        least_kwh = car.min_kwh - kw * car.discharge_gain
        first = max(first, math.ceil(place_of(car, lattice, least_kwh) - _EPS))
    if first > last:
        return
    cost, value = power_cost(car, tables, slot + 1, kw), tables.value[slot, lattice, first:]
    under = tables.value[slot + 1, lattice, first + shift :]
    above = under[1:] if share else under
    for k in range(last + 1 - first):
        tried = cost + under[k] + share * (above[k] - under[k])
        value[k] = tried if tried < value[k] else value[k]  # a form that is vectorised


@inner
def try_ends(car: Record, tables: Tables, slot: int, lattice: int) -> None:
    """The same for the power interval's ends, from the bounds inwards until they are levels."""
    value = tables.value[slot, lattice]
    first, last = tables.spans[slot, lattice, 0], tables.spans[slot, lattice, 1]
    for side in range(2):
        level = car.highest if side else car.lowest
        for k in range(last + 1 - first):
            point = last - k if side else first + k
            energy_kwh = energy_at(car, lattice, point)
            kw = interval_kw(car, energy_kwh)[side]
            if abs(kw / car.step_kw - level) < _EPS and (level == 0 or is_on(car, level)):
                break
            value[point] = min(
                value[point], cost_on(car, tables, slot + 1, lattice, energy_kwh, kw)
            )
