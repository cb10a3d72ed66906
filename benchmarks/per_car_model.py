"""The usual way to write the problems in CVXPY: a block of variables for each car.

It is the benchmark's rival, and the tests' independent check of the optimum.
"""

from collections.abc import Callable, Container

import cvxpy as cp
import numpy as np

from v2g_gym import Feeder, GridLimit, Scenario, Session


def per_car_optimum(
    scenario: Scenario, of_car: Callable | None = None, of_site: Callable | None = None
) -> float:
    """J*, or infinity if the limits cannot be met. With losses it is a lower bound.

    It does not read `scenario.costs`. Write those in CVXPY, as `of_car(session, power, energy
    after each slot, shortfall)` and `of_site(load)`.
    """
    slots, h, problem = scenario.slots, scenario.slot_hours, scenario.problem
    top = scenario.price.max() if scenario.price.max() > 0 else np.abs(scenario.price).max() or 1
    sells = scenario.price if scenario.export_price is None else scenario.export_price
    spread = scenario.price - sells
    costs, constraints, powers = [], [], []
    for car in scenario.sessions:
        end, stay = min(car.departure, slots), car.departure - car.arrival
        u = cp.Variable(end - car.arrival)
        stored, rules = _battery(car, u)
        after = car.initial_kwh + h * cp.cumsum(stored)
        before = after - h * stored
        constraints += [u >= car.min_power_kw, u <= car.max_power_kw, *rules]
        constraints += [after >= min(car.min_kwh, car.initial_kwh), after <= car.capacity_kwh]
        if car.taper_start < 1:
            room = (1 - before / car.capacity_kwh) / (1 - car.taper_start)
            constraints.append(u <= car.max_power_kw * room)
        powers.append((car, np.eye(slots)[:, car.arrival : end] @ u))
        due_kwh = car.initial_kwh + (car.target_kwh - car.initial_kwh) * u.size / stay
        short_kwh = cp.pos(due_kwh - after[-1])
        costs.append(problem.rho * short_kwh)
        if of_car:
            costs.append(cp.sum(of_car(car, u, after, short_kwh)))
        if problem.kind == "load_flattening":
            costs.append(h * car.degradation * cp.sum_squares(u))
        elif problem.kind == "bill":
            costs.append(h * car.wear_per_kwh * cp.sum(cp.neg(u)))
        else:
            ramp = h * np.arange(u.size) / stay
            waiting = ramp @ cp.pos(car.target_kwh - before)
            if problem.priority == "departure":
                waiting = ramp.sum() * short_kwh
            paid = scenario.price[car.arrival : end] @ u
            if spread.any():
                paid += spread[car.arrival : end] @ cp.neg(u)
            full_kw = max(-car.min_power_kw, car.max_power_kw) or 1
            own = car.cost_weight * h * paid / top + car.priority_weight * waiting
            own += car.battery_weight * h / full_kw * cp.sum_squares(u)
            costs.append(own / (car.cost_weight + car.priority_weight + car.battery_weight))

    nothing = cp.Constant(np.zeros(slots))

    def limited_sum(group: Scenario | Feeder, chargers: Container[int]) -> cp.Expression:
        total = sum((u for car, u in powers if car.charger in chargers), nothing)
        if group.min_power_kw is not None:
            constraints.append(total >= group.min_power_kw)
        if group.max_power_kw is not None:
            constraints.append(total <= group.max_power_kw)
        return total

    for feeder in scenario.feeders:
        limited_sum(feeder, feeder.chargers)
    load = scenario.base_load_kw + limited_sum(scenario, range(scenario.chargers))
    if scenario.max_import_kw is not None:
        constraints.append(load <= np.maximum(scenario.max_import_kw, scenario.base_load_kw))
    if scenario.max_export_kw is not None:
        constraints.append(load >= np.minimum(-scenario.max_export_kw, scenario.base_load_kw))
    for limit in scenario.grid:
        room = np.maximum(0, limit.max - limit.base_load_weight * scenario.base_load_kw)
        constraints.append(sum((_weight(limit, car) * u for car, u in powers), nothing) <= room)
    if of_site:
        costs.append(cp.sum(of_site(load)))
    if problem.kind == "load_flattening":
        costs.append(h * cp.sum_squares(load))
    if problem.kind == "bill":
        carbon = 0 if scenario.carbon_kg_per_kwh is None else scenario.carbon_kg_per_kwh
        costs.append(h * (scenario.price @ load + spread @ cp.neg(load)))
        costs.append(h * scenario.carbon_price * cp.sum(cp.multiply(carbon, cp.pos(load))))
        costs.append(scenario.demand_charge * cp.pos(cp.max(load) - scenario.previous_peak_kw))
    return float(cp.Problem(cp.Minimize(cp.sum(costs)), constraints).solve(solver="CLARABEL"))


def _weight(limit: GridLimit, car: Session) -> float:
    three = car.phases == 3 if car.phases else car.max_power_kw > 7.4 or car.stationary
    if three and limit.three_phase_weights is not None:
        return limit.three_phase_weights[car.charger]
    return limit.weights[car.charger]


def _battery(car: Session, u: cp.Variable) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The power that reaches the battery. With losses it is relaxed to "at most that"."""
    if car.charge_efficiency == car.discharge_efficiency == 1:
        return u, []
    stored = cp.Variable(u.size)
    return stored, [stored <= u * car.charge_efficiency, stored <= u / car.discharge_efficiency]
