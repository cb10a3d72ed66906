"""A lower bound for chargers with a minimum current or steps.

It is the Lagrangian bound of `optimum/bound.py`, in which dynamic programming finds how little each
car can pay at the relaxation's prices. It is valid whatever those prices are.
"""

import numpy as np

from baselines.optimum.bound import Prices, cars_parts, least_at, site_part
from baselines.optimum.car_slots import CarSlots
from baselines.optimum.discrete import dynamic_program as dp
from baselines.optimum.discrete.car import Car, movable_cars
from baselines.optimum.limits import Limits
from v2g_gym.model.charger import is_discrete

_NEGLIGIBLE = 1e-7  # of the highest dual
_WORK, _LEAST_WORK, _TOTAL_WORK = 1e6, 1e5, 3e9  # bins × moves in a car-slot, and in all of them


def bound_in_steps(limits: Limits, prices: Prices, duals: np.ndarray) -> float:
    """No schedule in allowed powers costs less. `duals` price the limits' rows, in whole steps."""
    cars, (step_kw, room_kw) = limits.cars, limits.in_whole_steps()
    priced = np.isfinite(room_kw) & (duals > _NEGLIGIBLE * duals.max())
    duals, rounded = duals * priced, priced & (room_kw < limits.room_kw)
    own = np.zeros((3, cars.count)) if prices.own_cars is None else prices.own_cars.copy()
    own[0] += (limits.weights.T @ duals)[cars.session, cars.slot]
    # The rows now carry the prices of all limits, so the other prices must not.
    at_site = prices.slot - limits.site_price(duals)
    prices = prices._replace(slot=at_site, feeder=0 * prices.feeder, grid=None, own_cars=own)
    parts = np.add.reduceat(cars_parts(cars, prices), cars.first)
    work = np.clip(_TOTAL_WORK / cars.count, _LEAST_WORK, _WORK)
    for number, car in movable_cars(cars, is_discrete(cars.sessions), work).items():
        moves, kw = _moves(car, stepped=car.step_kw == cars.sessions["step_kw"][number])
        costs = _power_costs(cars, car.at, prices, kw)
        for row, weight in zip(*limits.of_session(number), strict=True):
            if (cut := rounded[row, car.stay]).any():
                slots, step = car.stay.start + np.flatnonzero(cut), step_kw[row]
                fraction = (limits.room_kw[row, slots] - room_kw[row, slots]) / step
                uncounted = _uncounted(np.sort(weight * kw / step, axis=0), fraction)
                costs[cut] -= step * duals[row, slots, None] * uncounted
                parts[number] = -np.inf  # the closed form does not know of this
        least = _least_cost(car, moves, costs, prices.stored[car.at], own[1, car.at])
        parts[number] = max(parts[number], least + own[2, car.at].sum())
    rooms = duals[priced] @ room_kw[priced]
    return float(cars.site.idle_cost + (site_part(cars, prices) + parts.sum() - rooms))


def _moves(car: Car, stepped: bool) -> tuple[np.ndarray, np.ndarray]:
    """Moves that cover every allowed power, and the lowest and highest power of each.

    An energy may lie anywhere in its bin, so shift k stands for gains between k − 1 and k + 1 bins.
    """
    low_kw, high_kw = car.min_kw, car.max_kw
    ranges_kw = [(kw, kw) for kw in car.allowed_kw]
    if not stepped:
        low_kw, high_kw = max(-car.on_kw, low_kw), min(car.on_kw, high_kw)
        ranges_kw = [(car.min_kw, low_kw), (0.0, 0.0), (high_kw, car.max_kw)]
    # Any power in the last two ranges is allowed only if it is all that the battery can do.
    ranges = np.array([*ranges_kw, (low_kw, 0.0), (0.0, high_kw)])
    gains = car.gain_kwh(ranges) / car.bin_kwh
    shifts = [np.arange(np.floor(low + 1e-9), np.ceil(high - 1e-9) + 1) for low, high in gains]
    shift, of = np.concatenate(shifts), np.repeat(np.arange(len(ranges)), list(map(len, shifts)))
    gain_kwh = (shift + np.array([[-1], [1]])) * car.bin_kwh
    kw = np.maximum(gain_kwh / car.charge_gain, gain_kwh / car.discharge_gain).clip(*ranges[of].T)
    lowest_kwh = car.min_kwh - np.minimum(kw, 0) * car.discharge_gain  # that allow these powers
    highest_kwh = car.max_kwh - np.maximum(kw, 0) / car.kw_per_room_kwh
    from_kwh = np.where(of == len(ranges) - 1, highest_kwh[1], lowest_kwh[1])
    to_kwh = np.where(of == len(ranges) - 2, lowest_kwh[0], highest_kwh[0])
    moves = np.zeros(len(shift), dp.MOVE)
    moves["shift"], moves["first"] = shift, np.floor(car.place(from_kwh) - dp.ROUNDING)
    moves["last"] = np.floor(car.place(to_kwh) + dp.ROUNDING)
    return moves, kw


def _power_costs(cars: CarSlots, at: slice, prices: Prices, kw: np.ndarray) -> np.ndarray:
    """By slot and move, the least cost of its powers, minus the worth of the energy they store.

    `_least_cost` adds that worth again, so true schedules cost the same. But energy that a
    schedule gains by rounding to a bin is then no longer free.
    """
    assert prices.own_cars is not None
    per_kw, worth = prices.slot[cars.slot[at]] + prices.own_cars[0, at], prices.stored[at]
    charging = per_kw + cars.per_charge_kw[at] - worth * cars.charge_gain[at]
    discharging = per_kw + cars.per_discharge_kw[at] - worth * cars.discharge_gain[at]
    a, b = cars.per_kw2[at, None], np.where(kw[1] > 0, charging[:, None], discharging[:, None])
    best_kw = least_at(a, b, *kw)
    return best_kw * (a * best_kw + b)


def _least_cost(
    car: Car, moves: np.ndarray, costs: np.ndarray, worth: np.ndarray, per_kwh: np.ndarray
) -> float:
    stages = np.concatenate([np.zeros(1, dp.STAGE), car.stages])
    stages["per_kwh"][1:] += per_kwh - np.diff(worth, append=0)
    stages["first"][0] = stages["last"][0] = car.start_bin
    stages["last"][1:] -= 1  # only interpolation needs the bin above the highest energy
    return dp.least_cost(
        car.record, (stages, moves, costs, np.zeros((0, 0)), np.empty((2, car.bins)))
    )


def _uncounted(loads: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """For each fraction f and each range of loads x, the highest x − F(x). The unit is a step.

    A limit of n + f steps cannot simply be rounded down to n, as a nearly full car draws part of a
    step. But the loads do keep Σ F(x) ≤ n, the mixed-integer rounding cut, where
    F(x) = ⌊x⌋ + max(0, x − ⌊x⌋ − f)/(1 − f).
    """
    distinct, index = np.unique(fractions, return_inverse=True)
    f, (low, high) = distinct[:, None], loads - np.floor(loads[0])
    near_peaks = np.array([f.clip(low, high), (f + 1).clip(low, high) - 1])
    return np.minimum(near_peaks, f * (1 - near_peaks) / (1 - f)).max(axis=0)[index]
