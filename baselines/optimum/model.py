"""The general form as one sparse CVXPY model, with no loop over cars or slots."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from baselines.optimum import solvers
from baselines.optimum.bound import Prices
from baselines.optimum.car_slots import CarSlots, summing
from baselines.optimum.own_terms import pose_terms
from baselines.optimum.physics import Physics, SumLimits
from baselines.optimum.units import Units

GROUP_SESSIONS = 450
_GOOD = cp.OPTIMAL, cp.OPTIMAL_INACCURATE


class Model:
    """Minimise J minus `idle_cost`, over each car-slot's power `u` and the energy `e` after it.

    `direction` (one a car-slot: +1, −1 or 0) allows only charging or discharging; 0 allows both.
    Most limits of a grid never bind, so the model starts with `grid_limits` alone, and gains
    others as its solutions break them. `cost`, `constraints` and `physics` are in `units`.
    """

    def __init__(
        self, cars: CarSlots, direction: np.ndarray | None = None, grid_limits: Sequence[int] = ()
    ) -> None:
        self.cars, self.units, self.grid_limits = cars, Units.of(cars), list(grid_limits)
        self.scaled = cars = self.units.scale(cars)
        self.physics = physics = Physics(cars, direction)
        e = cp.Variable(cars.count, bounds=[cars.min_kwh, cars.max_kwh])
        z = cp.Variable(cars.site.slots)

        self._dynamics = e - cars.previous @ e == physics.stored_kwh
        self._sums, *parts = _sum_by_slot(cars, physics.power_kw, z)
        constraints = [self._dynamics, *parts, self._sums, *physics.constraints(e)]
        constraints += SumLimits(z, cars.site_sums).constraints

        cost = physics.power_cost + _hinge(cars.per_lacking_kwh, cars.wanted_kwh, e)
        if cars.per_kwh.any():
            cost += cars.per_kwh @ e
        site, zero_kw = cars.site, -cars.site.base_load_kw
        cost += site.per_kw @ z + _hinge(site.per_spilled_kw, zero_kw, z)
        cost -= site.per_spilled_kw @ np.maximum(zero_kw, 0)
        if site.costs.per_kw2:
            cost += site.costs.per_kw2 * cp.sum_squares(z)
        if cars.may_peak:
            excess_kw, free_kw = cp.Variable(nonneg=True), site.previous_peak_kw + zero_kw
            self._peak = z <= free_kw + excess_kw
            constraints.append(self._peak)
            cost += site.costs.per_peak_kw * excess_kw
        cost -= site.costs.per_peak_kw * max(0.0, site.base_load_kw.max() - site.previous_peak_kw)

        kw, unit = self.units.kw, self.units.cost
        self.own_cars = pose_terms(self.cars, "car", [kw * physics.power_kw, kw * e], unit)
        self.own_site = pose_terms(self.cars, "site", [kw * z], unit)
        self.cost = cost + (self.own_cars.cost + self.own_site.cost)
        self.constraints = constraints + self.own_cars.constraints + self.own_site.constraints
        self._problem: cp.Problem | None = None

    @property
    def problem(self) -> cp.Problem:
        if self._problem is None:
            self._grid = []
            if self.grid_limits:
                sums = self.scaled.grid_sums
                self._grid = sums.constraints(self.grid_limits, self.physics.power_kw)
            self._problem = cp.Problem(cp.Minimize(self.cost), self.constraints + self._grid)
        return self._problem

    @property
    def is_conic(self) -> bool:
        """Whether own terms make it more than a quadratic program."""
        return bool(self.cars.site.own_costs) and not self.problem.is_qp()

    def attempts(self, proving: bool) -> list[tuple[str, dict[str, Any]]]:
        plain = not (self.cars.site.own_costs or self.cars.site.has_grid)
        return solvers.attempts(plain, self.is_conic, proving)

    def solve(self, solver: str, options: dict[str, Any]) -> str:
        """As `solvers.run`, again and again until the solution keeps the grid's limits."""
        status = solvers.run(self.problem, solver, options)
        if status in _GOOD and self.cars.site.has_grid:
            broken = self.cars.grid_sums.most_broken(self.power_kw(), besides=self.grid_limits)
            if broken:
                self.grid_limits, self._problem = self.grid_limits + broken, None
                return self.solve(solver, options)
        return status

    def solve_any(self) -> bool:
        """For callers that need a good schedule but no proof: whether a solver found one."""
        return any(self.solve(*attempt) in _GOOD for attempt in self.attempts(proving=False))

    @property
    def value(self) -> float:
        """Once solved, the least J."""
        return self.units.cost * self.problem.solution.opt_val + self.cars.site.idle_cost

    def power_kw(self) -> np.ndarray:
        """Once solved, the power in each car-slot."""
        return self.units.kw * np.asarray(self.physics.power_kw.value)

    def prices(self) -> Prices:
        """Once solved, the duals."""
        physics, none = self.physics, np.zeros(0)
        slot = -np.ravel(self._sums.dual_value)
        grid = None
        if self._grid:
            grid = self.cars.grid_sums.prices(self.grid_limits, np.ravel(self._grid[0].dual_value))
        scaled = Prices(
            stored=np.ravel(self._dynamics.dual_value),
            slot=slot,
            peak=np.ravel(self._peak.dual_value) if self.scaled.may_peak else np.zeros(len(slot)),
            feeder=none if physics.feeders is None else physics.feeders.shadow_prices(),
            taper=none if physics.taper is None else np.ravel(physics.taper.dual_value),
            grid=grid,
        )
        prices = self.units.true_prices(scaled)
        return prices._replace(own_cars=self.own_cars.minorant(), own_site=self.own_site.minorant())


def _hinge(rate: np.ndarray, kink: np.ndarray, x: cp.Variable) -> cp.Expression | float:
    """Σ rate·max(0, kink − x)."""
    at = np.flatnonzero(rate)
    return rate[at] @ cp.pos(kink[at] - x[at]) if len(at) else 0.0


def _sum_by_slot(cars: CarSlots, u: cp.Expression, z: cp.Variable) -> list[cp.Constraint]:
    """z[t] = Σₙ u[t,n]. Rows of thousands of cars slow a solver down, so those sum in groups."""
    slots = cars.site.slots
    if len(cars.sessions) <= 2 * GROUP_SESSIONS:
        return [z == summing(cars.slot, slots, cars.presence) @ u]
    order = np.argsort(np.argsort(cars.sessions["arrival"], kind="stable"))
    group = cars.spread(order // GROUP_SESSIONS)
    places, part = np.unique(group * slots + cars.slot, return_inverse=True)
    parts = cp.Variable(len(places))
    return [
        z == summing(places % slots, slots) @ parts,
        parts == summing(part, len(places), cars.presence) @ u,
    ]
