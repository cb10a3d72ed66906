"""Schedules for chargers with a minimum current or steps, and a lower bound on their cost.

A convex relaxation gives prices and a first plan. `search.py` moves from that plan to allowed
powers, and the cars' own best schedules at those prices (`dynamic_program.py`) give the bound.
"""

import copy

import cvxpy as cp
import numpy as np

from baselines.optimum.bound import Prices, cars_parts, power_price, site_part
from baselines.optimum.car_slots import CarSlots
from baselines.optimum.discrete.car import Car
from baselines.optimum.discrete.search import Search
from baselines.optimum.model import Model
from v2g_gym.model.charger import is_discrete, least_on_kw, whole_steps_kw

# A search restarts as often as its cars' slots × levels fit into these, for `solve` and for MPC.
_CHOICES, _QUICK_CHOICES, _MOST_RESTARTS = 100_000, 2_000, 40


def perspective(cars: CarSlots) -> tuple[np.ndarray, Prices] | None:
    """The optimum if a power under the minimum m cost what switching on and off would.

    That is q·max(m·|u|, u²) for q·u². Its prices suit whole steps better than the continuous ones.
    None where the dynamic program cannot make a bound of them.
    """
    if not all(car.exact for car in _cars(cars, is_discrete(cars.sessions)).values()):
        return None
    step_kwh = cars.sessions["step_kw"] * cars.charge_gain[cars.first]
    changed, on_kw = copy.copy(cars), cars.spread(least_on_kw(cars.sessions))
    changed.per_kw2, changed.wanted_kwh = 0 * cars.per_kw2, cars.wanted_kwh.copy()
    whole_kwh = whole_steps_kw(cars.wanted_kwh[cars.last], step_kwh, up=True)
    changed.wanted_kwh[cars.last] = np.minimum(whole_kwh, cars.max_kwh[cars.last])
    model = Model(changed)
    if cars.per_kw2.any():
        kw, size = model.units.kw, cp.abs(model.physics.power_kw)
        per_kw2, on, above = (
            cars.per_kw2 * kw**2 / model.units.cost,
            on_kw / kw,
            cp.Variable(size.size),
        )
        model.constraints += [above >= 0, above >= size - on]
        model.cost += (per_kw2 * on) @ (size + above) + per_kw2 @ cp.square(above)
    return (model.power_kw(), model.prices()) if model.solve_any() else None


def lower_bound(cars: CarSlots, prices: Prices) -> float:
    """As `bound.lower_bound`, with a car's exact least cost where the dynamic program has it."""
    parts = np.add.reduceat(cars_parts(cars, prices), cars.first)
    per_kw, per_kwh, own = np.zeros((3, cars.count)) if prices.own_cars is None else prices.own_cars
    per_kw = per_kw + power_price(cars, prices)
    for number, car in _cars(cars, is_discrete(cars.sessions)).items():
        if car.exact:
            _, least = car.cheapest(
                np.outer(per_kw[car.at], car.levels_kw), per_kwh=per_kwh[car.at]
            )
            parts[number] = least + own[car.at].sum()
    return float(cars.site.idle_cost + (site_part(cars, prices) + parts.sum()))


def quick_schedule(cars: CarSlots, relaxed_kw: np.ndarray, prices: Prices) -> np.ndarray:
    """Allowed powers near a continuous plan, for MPC. Continuous cars keep theirs."""
    if not (movers := _cars(cars, is_discrete(cars.sessions))):
        return relaxed_kw
    search = Search(cars, movers, relaxed_kw, prices)
    if not search.binds:
        search.descend(2, list(movers))
        return search.power_kw
    if restarts := _restarts(movers, _QUICK_CHOICES):
        return _best_of(search, restarts)
    search.negotiate(5, list(movers), first_penalty=15.0)
    search.descend(2, list(movers))
    return search.power_kw


def best_schedule(cars: CarSlots, relaxed_kw: np.ndarray, prices: Prices) -> np.ndarray:
    """The best allowed powers that a longer search finds."""
    if not (movers := _cars(cars, np.ones(len(cars.sessions), bool))):
        return 0 * relaxed_kw
    return _best_of(Search(cars, movers, relaxed_kw, prices), _restarts(movers, _CHOICES))


def _restarts(movers: dict[int, Car], affordable: int) -> int:
    choices = sum(len(car.levels_kw) * (car.at.stop - car.at.start) for car in movers.values())
    return min(affordable // choices, _MOST_RESTARTS) if len(movers) > 1 else 0


def _best_of(search: Search, restarts: int) -> np.ndarray:
    movers, relaxed_kw, rng = search.movers, search.relaxed_kw, np.random.default_rng(0)
    best, best_kw, order = np.inf, relaxed_kw, list(movers)
    search.near_slots *= 1 + restarts // 4
    for attempt in range(2 + restarts):
        if attempt < 2 or attempt % 2:
            search.start(relaxed_kw)
        else:  # some cars make way, and come back last
            ruined_kw = best_kw.copy()
            for number in order[len(order) // 2 :]:
                ruined_kw[movers[number].at] = 0.0
            search.start(ruined_kw)
        if attempt % 2:
            search.negotiate(12, order, 1.0 if attempt == 1 else 10 ** rng.uniform(-1, 2))
        search.descend(4, order)
        if (cost := search.cost()) < best:
            best, best_kw = cost, search.power_kw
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


def _cars(cars: CarSlots, chosen: np.ndarray) -> dict[int, Car]:
    """The chosen sessions that can draw or give any power."""
    chosen = chosen & (cars.max_kw > cars.min_kw)[cars.first]
    return {number: Car(cars, number) for number in np.flatnonzero(chosen).tolist()}
