"""Both problems as one sparse CVXPY model, with no loop over cars or slots."""

import cvxpy as cp
import numpy as np

from baselines.optimum.cells import Cells, ones_at
from baselines.optimum.limits import SumLimits
from baselines.optimum.physics import Physics

GROUP_SESSIONS = 450


class Model:
    """Minimise J over the power `u` in each cell and the energy `e` after it.

    `direction` (one a cell: +1, −1 or 0) allows only charging or discharging; 0 allows both.
    """

    def __init__(self, cells: Cells, direction: np.ndarray | None = None) -> None:
        self.cells, scenario, h = cells, cells.scenario, cells.h
        self.physics = physics = Physics(cells, direction)
        u = physics.power_kw
        e = cp.Variable(cells.count, bounds=[cells.min_kwh, cells.max_kwh])
        self.z = z = cp.Variable(scenario.slots)

        self.dynamics = e - cells.previous @ e == physics.stored_kwh
        low_kw, high_kw = cells.slot_sums(cells.min_kw), cells.slot_sums(cells.max_kw)
        self.congestion = SumLimits(z, scenario.limits_kw, low_kw, high_kw, "congestion")
        constraints = [self.dynamics, *_sum_by_slot(cells, u, z), *self.congestion.constraints]
        constraints += physics.constraints(e)

        # Degradation, or cost saving and battery saving: Cells holds the coefficients.
        cost = physics.power_cost
        cost += cells.per_short_kwh @ cp.pos(cells.due_kwh - e[cells.last])
        if cells.flattening:  # h·(D + z)² without the constant h·D², which would swamp the rest
            cost += h * cp.sum_squares(z) + (2 * h * scenario.base_load_kw) @ z
        waiting = np.flatnonzero(cells.per_waiting_kwh)
        if len(waiting):  # the running priority term
            cost += cells.per_waiting_kwh[waiting] @ cp.pos(cells.target_kwh[waiting] - e[waiting])
        self.problem = cp.Problem(cp.Minimize(cost), constraints)


def _sum_by_slot(cells: Cells, u: cp.Expression, z: cp.Variable) -> list[cp.Constraint]:
    """z[t] = Σₙ u[t,n]. Rows of thousands of cars slow a solver down, so those sum in groups."""
    slots, index = cells.scenario.slots, np.arange(cells.count)
    if len(cells.last) <= 2 * GROUP_SESSIONS:
        return [z == ones_at(cells.slot, index, (slots, cells.count)) @ u]
    order = np.argsort(np.argsort(cells.scenario.rows["arrival"], kind="stable"))
    group = order[cells.session] // GROUP_SESSIONS
    places, part = np.unique(group * slots + cells.slot, return_inverse=True)
    parts = cp.Variable(len(places))
    return [
        parts == ones_at(part, index, (len(places), cells.count)) @ u,
        z == ones_at(places % slots, np.arange(len(places)), (slots, len(places))) @ parts,
    ]
