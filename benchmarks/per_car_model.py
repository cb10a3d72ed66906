"""The usual way to write the plain problems in CVXPY: a block of variables for each car.

It is the benchmark's rival, and the tests' independent check of the optimum.
"""

import cvxpy as cp
import numpy as np

from v2g_gym import Scenario


def per_car_optimum(scenario: Scenario) -> float:
    """J*, or infinity if the limits cannot be met."""
    slots, h, problem = scenario.slots, scenario.slot_hours, scenario.problem
    top = scenario.price.max() if scenario.price.max() > 0 else np.abs(scenario.price).max() or 1
    costs, constraints, powers = [], [], [cp.Constant(np.zeros(slots))]
    for car in scenario.sessions:
        end, stay = min(car.departure, slots), car.departure - car.arrival
        u = cp.Variable(end - car.arrival)
        after = car.initial_kwh + h * cp.cumsum(u)
        constraints += [u >= car.min_power_kw, u <= car.max_power_kw]
        constraints += [after >= car.min_kwh, after <= car.capacity_kwh]
        powers.append(np.eye(slots)[:, car.arrival : end] @ u)
        due_kwh = car.initial_kwh + (car.target_kwh - car.initial_kwh) * u.size / stay
        short_kwh = cp.pos(due_kwh - after[-1])
        costs.append(problem.rho * short_kwh)
        if problem.kind == "load_flattening":
            costs.append(h * car.degradation * cp.sum_squares(u))
            continue
        ramp = h * np.arange(u.size) / stay
        waiting = ramp @ cp.pos(car.target_kwh - (after - h * u))
        if problem.priority == "departure":
            waiting = ramp.sum() * short_kwh
        full_kw = max(-car.min_power_kw, car.max_power_kw) or 1
        own = car.cost_weight * h * (scenario.price[car.arrival : end] / top) @ u
        own += car.priority_weight * waiting + car.battery_weight * h / full_kw * cp.sum_squares(u)
        costs.append(own / (car.cost_weight + car.priority_weight + car.battery_weight))
    z = cp.sum(powers)
    if problem.kind == "load_flattening":
        costs.append(h * cp.sum_squares(scenario.base_load_kw + z))
    if scenario.min_power_kw is not None:
        constraints.append(z >= scenario.min_power_kw)
    if scenario.max_power_kw is not None:
        constraints.append(z <= scenario.max_power_kw)
    return float(cp.Problem(cp.Minimize(cp.sum(costs)), constraints).solve(solver="CLARABEL"))
