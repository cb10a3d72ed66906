"""Schedules for chargers with a minimum current or steps, and a lower bound on their cost.

A convex relaxation gives prices and a first plan. `search.py` moves from that plan to allowed
powers, and `bound.py` turns the prices into a lower bound. Both use `dynamic_program.py`.
"""

import copy
from collections.abc import Iterator, Sequence

import cvxpy as cp
import numpy as np

from baselines.optimum.bound import Prices
from baselines.optimum.car_slots import CarSlots
from baselines.optimum.discrete.car import Car, movable_cars
from baselines.optimum.discrete.search import Pace, Search
from baselines.optimum.limits import Limits
from baselines.optimum.model import Model
from v2g_gym.model.charger import is_discrete, least_on_kw, whole_steps_kw

# A search restarts as often as its cars' slots × levels fit into these, for `solve` and for MPC.
_CHOICES, _QUICK_CHOICES, _MOST_RESTARTS = 100_000, 2_000, 40
# Bins × levels in a car-slot: for MPC, for the search of `solve`, and for its last sweeps.
_QUICK_WORK, _SEARCH_WORK, _FINE_WORK = 10_000, 20_000, 300_000
# A slow rise of the penalty gives the best schedules under tight limits. MPC has no time for it.
_SLOW, _BRISK, _HASTY = Pace(60, 10.0, 1.15), Pace(12, 1.0, 2.5), Pace(5, 15.0, 2.5)


def with_rounded_limits(limits: Limits) -> Iterator[CarSlots]:
    """The problem with its limits rounded down to whole steps, and then as it is."""
    step_kw, room_kw = limits.in_whole_steps()
    if (rounded := room_kw < limits.room_kw).any():
        # With a little room left, a limit that is rounded to 0 still has a moderate dual.
        room_kw = np.where(rounded, room_kw + 1e-3 * step_kw[:, None], room_kw)
        yield limits.with_room(np.minimum(room_kw, limits.room_kw))
    yield limits.cars


def perspective(cars: CarSlots) -> tuple[np.ndarray, Prices] | None:
    """The optimum if a power under the minimum m cost what switching on and off would.

    That is q·max(m·|u|, u²) for q·u². Its prices suit whole steps better than the continuous ones.
    """
    step_kwh = cars.sessions["step_kw"] * cars.charge_gain[cars.first]
    changed, on_kw = copy.copy(cars), cars.spread(least_on_kw(cars.sessions))
    changed.per_kw2, changed.wanted_kwh = 0 * cars.per_kw2, cars.wanted_kwh.copy()
    whole_kwh = whole_steps_kw(cars.wanted_kwh[cars.last], step_kwh, up=True)
    changed.wanted_kwh[cars.last] = np.minimum(whole_kwh, cars.max_kwh[cars.last])
    model = Model(changed)
    if cars.per_kw2.any():
        kw, place, size = model.units.kw, model.physics.place, cp.abs(model.physics.x)
        per_kw2, on = cars.per_kw2[place] * kw**2 / model.units.cost, on_kw[place] / kw
        above = cp.Variable(len(place), nonneg=True)
        model.constraints.append(above >= size - on)
        model.cost += (per_kw2 * on) @ (size + above) + per_kw2 @ cp.square(above)
    return (model.power_kw(), model.prices()) if model.solve_any() else None


def quick_schedule(cars: CarSlots, relaxed_kw: np.ndarray, prices: Prices) -> np.ndarray:
    """Allowed powers near a continuous plan, for MPC. Continuous cars keep theirs."""
    if not (movers := movable_cars(cars, is_discrete(cars.sessions), _QUICK_WORK)):
        return relaxed_kw
    limits = Limits(cars)
    search = Search(limits, movers, relaxed_kw, limits.duals(prices))
    if search.binds:
        restarts = _restarts(movers, _QUICK_CHOICES)
        return _best_of(search, restarts, _BRISK if restarts else _HASTY)
    search.descend(2, list(movers))
    return search.power_kw


def best_schedule(limits: Limits, relaxed_kw: np.ndarray, duals: np.ndarray) -> np.ndarray:
    """The best allowed powers that a longer search finds."""
    if not (movers := movable_cars(limits.cars, np.True_, _SEARCH_WORK)):
        return 0 * relaxed_kw
    search = Search(limits, movers, relaxed_kw, duals)
    search.aim_kw, pace = limits.in_whole_steps()[1], _SLOW if search.binds else _BRISK
    restarts = _restarts(movers, _CHOICES)
    power_kw = _best_of(search, restarts, pace, search.groups() if restarts else ())
    return refined(limits, power_kw, duals)


def refined(limits: Limits, power_kw: np.ndarray, duals: np.ndarray) -> np.ndarray:
    """These allowed powers after a few more sweeps, with narrower bins."""
    search = Search(limits, movable_cars(limits.cars, np.True_, _FINE_WORK), power_kw, duals)
    search.start(power_kw, allowed=True)
    search.descend(3, list(search.movers))
    return min(power_kw, search.power_kw, key=search.cost)


def _restarts(movers: dict[int, Car], affordable: int) -> int:
    choices = sum(len(car.levels_kw) * (car.at.stop - car.at.start) for car in movers.values())
    return min(affordable // choices, _MOST_RESTARTS) if len(movers) > 1 else 0


def _best_of(
    search: Search, restarts: int, pace: Pace, groups: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """The best of several attempts. Each of `groups` may come from another attempt."""
    movers, rng = search.movers, np.random.default_rng(0)
    best, best_kw, order = np.inf, search.relaxed_kw, list(movers)
    search.near_slots *= 1 + restarts // 4
    for attempt in range(2 + restarts):
        if attempt < 2 or attempt % 2:
            search.start(search.relaxed_kw)
        else:  # half of the cars stop or take random powers, and they respond last
            shaken_kw = best_kw.copy()
            for car in (movers[number] for number in order[len(order) // 2 :]):
                shaken_kw[car.at] = (
                    0 if attempt % 4 else rng.choice(car.allowed_kw, len(car.stages))
                )
            search.start(shaken_kw)
        if attempt % 2:
            factor = 1.0 if attempt == 1 else 10 ** rng.uniform(-1, 1)
            search.negotiate(order, pace._replace(penalty=factor * pace.penalty))
        search.descend(4, order)
        for group in (np.ones(len(best_kw), bool), *groups):
            tried_kw = np.where(group, search.power_kw, best_kw)
            if (cost := search.cost(tried_kw)) < best:
                best, best_kw = cost, tried_kw
        order = rng.permutation(order).tolist()
    return best_kw


def polished(cars: CarSlots, power_kw: np.ndarray) -> np.ndarray | None:
    """The best powers of the cars without steps, if each is on and off as in this schedule."""
    sessions, fixed = cars.sessions, copy.copy(cars)
    on_kw, size_kw = cars.spread(sessions["min_on_kw"]), np.abs(power_kw)
    stays = cars.spread(sessions["step_kw"] > 0) | (size_kw < on_kw * (1 - 1e-9))
    one_way = (on_kw > 0) | cars.lossy
    if stays.all():
        return None
    fixed.min_kw = np.select([stays, one_way & (power_kw >= 0)], [power_kw, on_kw], cars.min_kw)
    fixed.max_kw = np.select([stays, one_way & (power_kw < 0)], [power_kw, -on_kw], cars.max_kw)
    fixed.lossy = np.zeros(cars.count, bool)
    fixed.split = cars.split[(fixed.min_kw < 0)[cars.split] & (fixed.max_kw > 0)[cars.split]]
    fixed.forget_sums()
    model = Model(fixed)
    return model.power_kw().clip(fixed.min_kw, fixed.max_kw) if model.solve_any() else None
