"""From a relaxation that charges and discharges at once to a schedule a car can follow."""

import heapq
import itertools
from collections.abc import Iterator

import numpy as np

from baselines.optimum.model import Model

SEARCH_CAR_SLOTS, SEARCH_SOLVES = 24, 150
_NOISE_KW = 1e-6  # in the model's units


def both_ways_kw(model: Model) -> np.ndarray:
    """By how much each lossy car-slot charges and discharges at once."""
    return np.minimum(*model.physics.charge_and_discharge_kw()) * model.cars.lossy


def tightened(relaxed: Model) -> Iterator[np.ndarray]:
    """Candidate powers, from the model with a direction fixed in the lossy car-slots."""
    cars = relaxed.cars
    for direction in (_by_net_energy(relaxed), _by_turns(relaxed)):
        for _ in range(3):
            model = Model(cars, direction, relaxed.grid_limits)
            if not model.solve_any():
                break
            power_kw = model.power_kw()
            yield power_kw
            # Those that their direction keeps idle lose nothing by trying the other one.
            idle = cars.lossy & (np.abs(power_kw) < _NOISE_KW * model.units.kw)
            if not idle.any():
                break
            direction = np.where(idle, -direction, direction)
    if cars.lossy.sum() <= SEARCH_CAR_SLOTS:
        yield from _branch_and_bound(relaxed)


def _by_net_energy(relaxed: Model) -> np.ndarray:
    return np.where(np.asarray(relaxed.physics.stored_kwh.value) >= 0, 1, -1) * relaxed.cars.lossy


def _by_turns(relaxed: Model) -> np.ndarray:
    """Where the relaxation does both, take turns in the same proportion."""
    charge_kw, discharge_kw = relaxed.physics.charge_and_discharge_kw()
    both, direction = both_ways_kw(relaxed) > _NOISE_KW, _by_net_energy(relaxed)
    turns = np.floor(np.cumsum(charge_kw[both] / (charge_kw + discharge_kw)[both]))
    direction[both] = np.where(np.diff(turns, prepend=0) > 0, 1, -1)
    return direction


def _branch_and_bound(relaxed: Model) -> Iterator[np.ndarray]:
    """Best first, so the first schedule without a two-way car-slot is the true optimum."""
    cars, order = relaxed.cars, itertools.count()
    queue = [(0.0, next(order), np.zeros(cars.count, int), relaxed)]
    for _ in range(SEARCH_SOLVES // 2):
        if not queue:
            return
        _, _, direction, model = heapq.heappop(queue)
        overlap_kw = both_ways_kw(model)
        if overlap_kw.max() <= _NOISE_KW:
            yield model.power_kw()
            return
        for sign in (1, -1):
            fixed = direction.copy()
            fixed[overlap_kw.argmax()] = sign
            child = Model(cars, fixed, model.grid_limits)
            if child.solve_any():
                heapq.heappush(queue, (child.value, next(order), fixed, child))
