"""Dynamic programming over one car's energy, which is cut into bins of equal width.

Both entries go backwards through the slots, and try each move from each bin. `best_schedule` takes
a bin for the energy at its lower edge and interpolates, so its schedule is allowed but may not be
the best. `least_cost` gives each bin the lowest cost of any energy in it, which yields a bound.
"""

import math
from typing import NamedTuple

import numpy as np

from v2g_gym.kernel.jit import Record, entry, inline, inner
from v2g_gym.kernel.state import record

NEVER = 1e30
ROUNDING = 1e-6  # in bins or levels

# Energies count from the initial one, which is the lower edge of `start_bin`. Level k is the power
# k·step_kw. The first `levels` moves are the allowed levels.
CAR = record(
    **dict.fromkeys(("step_kw", "min_kw", "max_kw", "min_kwh", "max_kwh", "bin_kwh"), float),
    **dict.fromkeys(("charge_gain", "discharge_gain", "kw_per_room_kwh"), float),
    **dict.fromkeys(("lowest_level", "levels", "start_bin", "bins", "bins_per_step"), np.int64),
)

# A power that takes each bin from `first` to `last` to the one `shift` + `share` bins higher.
MOVE = record(kw=float, share=float, first=np.int64, last=np.int64, shift=np.int64)

# What the car pays and may do in one slot.
STAGE = record(
    **dict.fromkeys(("per_kw2", "per_lacking_kwh", "wanted_kwh", "per_kwh"), float),
    **dict.fromkeys(("low_kw", "high_kw", "per_excess_kw"), float),  # what the other cars leave
    **dict.fromkeys(("first", "last"), np.int64),  # the bins after the slot that are searched
)


class Tables(NamedTuple):
    stages: np.ndarray  # (slots,) STAGE
    moves: np.ndarray  # MOVE
    by_power: np.ndarray  # further costs: (slots, levels), or (slots, moves) for `least_cost`
    by_energy: np.ndarray  # (slots or 0, energies) further costs, in every `bins_per_step`-th bin
    value: np.ndarray  # (slots, bins) the cost from the end of a slot on; a bound needs two rows


@entry
def least_cost(cars: np.ndarray, arrays: tuple[np.ndarray, ...]) -> float:
    """No schedule of `cars[0]` costs less. The first stage stands for the time before it comes."""
    car, tables = cars[0], Tables(*arrays)
    set_values(car, tables, np.bool_(True))
    return tables.value[0, car.start_bin]


@entry
def best_schedule(
    cars: np.ndarray, arrays: tuple[np.ndarray, ...], power_kw: np.ndarray, allowed: bool
) -> None:
    """Write good powers for `cars[0]`, unless `power_kw` is `allowed` and costs no more."""
    car, tables = cars[0], Tables(*arrays)
    set_values(car, tables, np.bool_(False))
    found_kw, saving = tables.value[:, 0], 0.0  # each row is free again once its slot is decided
    energy_kwh = old_kwh = 0.0
    for slot in range(len(power_kw)):
        low_kw = min(0.0, car.min_kwh - energy_kwh) / car.discharge_gain
        high_kw = max(0.0, car.max_kwh - energy_kwh) * car.kw_per_room_kwh
        best, best_kw = NEVER / 2, 0.0
        for level in range(car.levels):
            kw = min(max(tables.moves[level].kw, low_kw), high_kw)
            cost = power_cost(car, tables, slot, kw)
            cost += value_at(car, tables, slot, energy_kwh + gain_kwh(car, kw))
            best, best_kw = (cost, kw) if cost < best else (best, best_kw)
        found_kw[slot] = best_kw
        energy_kwh += gain_kwh(car, best_kw)
        old_kwh += gain_kwh(car, power_kw[slot])
        for sign, kw, after_kwh in ((1, power_kw[slot], old_kwh), (-1, best_kw, energy_kwh)):
            cost = power_cost(car, tables, slot, kw) + energy_cost(car, tables, slot, after_kwh)
            saving += sign * cost
    if saving > 0 or not allowed:
        for slot in range(len(power_kw)):
            power_kw[slot] = found_kw[slot]


@inner
def set_values(car: Record, tables: Tables, bounding: bool) -> None:
    stages, rows = tables.stages, len(tables.value)
    for slot in range(len(stages) - 1, -1, -1):
        stage, value, ends_here = stages[slot], tables.value[slot % rows], slot + 1 == len(stages)
        searched = value[stage.first : stage.last + 1]
        for k in range(len(searched)):
            searched[k] = 0.0 if ends_here else NEVER
        for number in range(0 if ends_here else len(tables.moves)):
            move, later = tables.moves[number], stages[slot + 1]
            first = max(move.first, stage.first, later.first - move.shift)
            last = min(move.last, stage.last, later.last - move.shift - (move.share > 0))
            if first <= last:
                if bounding:
                    cost = tables.by_power[slot, number]
                else:
                    cost = power_cost(car, tables, slot + 1, move.kw)
                reached = tables.value[(slot + 1) % rows, first + move.shift :]
                try_move(value[first : last + 1], reached, move.share, cost)
        add_energy_costs(car, stage, searched, bounding * car.bin_kwh)
        for k in range(stage.first, stage.last + 1 if len(tables.by_energy) else 0):
            value[k] += interpolated(tables.by_energy[slot], k / car.bins_per_step)


@inline
def try_move(value: np.ndarray, reached: np.ndarray, share: float, cost: float) -> None:
    if share:
        for k in range(len(value)):
            tried = cost + reached[k] + share * (reached[k + 1] - reached[k])
            value[k] = tried if tried < value[k] else value[k]  # LLVM vectorises this form
    else:
        for k in range(len(value)):
            tried = cost + reached[k]
            value[k] = tried if tried < value[k] else value[k]


@inline
def add_energy_costs(car: Record, stage: Record, value: np.ndarray, width_kwh: float) -> None:
    """The cost has one kink, so in each bin it is least at the energy nearest to `best_kwh`."""
    best_kwh = stage.wanted_kwh if stage.per_kwh < stage.per_lacking_kwh else car.min_kwh
    best_kwh = car.max_kwh if stage.per_kwh < 0 else best_kwh
    per_lacking_kwh, wanted_kwh, per_kwh = stage.per_lacking_kwh, stage.wanted_kwh, stage.per_kwh
    bin_kwh, min_kwh, max_kwh = car.bin_kwh, car.min_kwh, car.max_kwh
    first = stage.first - car.start_bin
    for k in range(len(value)):
        edge_kwh = (first + k) * bin_kwh
        energy_kwh = min(max(min(max(best_kwh, edge_kwh), edge_kwh + width_kwh), min_kwh), max_kwh)
        value[k] += per_lacking_kwh * max(0.0, wanted_kwh - energy_kwh) + per_kwh * energy_kwh


@inline
def gain_kwh(car: Record, kw: float) -> float:
    return min(kw * car.charge_gain, kw * car.discharge_gain)


@inline
def interpolated(values: np.ndarray, place: float) -> float:
    k = min(max(math.floor(place), 0), len(values) - 2)
    return values[k] + (place - k) * (values[k + 1] - values[k])


@inline
def power_cost(car: Record, tables: Tables, slot: int, kw: float) -> float:
    stage = tables.stages[slot]
    cost = interpolated(tables.by_power[slot], kw / car.step_kw - car.lowest_level)
    excess_kw = max(kw - stage.high_kw, stage.low_kw - kw)
    # It pays for a step more, so that no excess is too small to count.
    if stage.per_excess_kw and excess_kw > 1e-9 * car.step_kw:
        cost += stage.per_excess_kw * (excess_kw + car.step_kw)
    return cost + stage.per_kw2 * kw**2


@inner
def energy_cost(car: Record, tables: Tables, slot: int, energy_kwh: float) -> float:
    """What it costs to have this energy after the slot."""
    stage, place = tables.stages[slot], energy_kwh / car.bin_kwh + car.start_bin
    cost = stage.per_lacking_kwh * max(0.0, stage.wanted_kwh - energy_kwh)
    if len(tables.by_energy):
        cost += interpolated(tables.by_energy[slot], place / car.bins_per_step)
    return cost + stage.per_kwh * energy_kwh


@inline
def value_at(car: Record, tables: Tables, slot: int, energy_kwh: float) -> float:
    """The cost from the end of this slot on. The outer bins stand for a full or empty battery."""
    if slot + 1 == len(tables.stages):
        return energy_cost(car, tables, slot, energy_kwh)
    below = math.floor(energy_kwh / car.bin_kwh + ROUNDING)
    low_kwh = max(below * car.bin_kwh, car.min_kwh)
    high_kwh = min((below + 1) * car.bin_kwh, car.max_kwh)
    between = energy_kwh - low_kwh > ROUNDING * car.bin_kwh
    k, value, stage = below + car.start_bin, tables.value[slot], tables.stages[slot]
    if k < stage.first or k + between > stage.last:
        return NEVER
    if not between:
        return value[k]
    return value[k] + (energy_kwh - low_kwh) / (high_kwh - low_kwh) * (value[k + 1] - value[k])
