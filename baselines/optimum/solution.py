"""`solve`: run a solver, replay its schedule, and prove it against the lower bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from baselines.optimum import discrete, structured
from baselines.optimum.bound import Prices, lower_bound
from baselines.optimum.car_slots import CarSlots
from baselines.optimum.discrete.bound import bound_in_steps
from baselines.optimum.feasibility import feasible_schedule
from baselines.optimum.limits import Limits
from baselines.optimum.model import Model
from baselines.optimum.site_slots import SiteSlots
from baselines.optimum.solvers import WIDEN, InfeasibleError, SolverError, check_reachable
from baselines.optimum.tighten import both_ways_kw, tightened
from baselines.optimum.units import Units
from baselines.progress import stopwatch
from v2g_gym import InputError, Scenario
from v2g_gym.engine.keywords import as_scenario
from v2g_gym.engine.simulate import Playback, simulate
from v2g_gym.errors import check_choice
from v2g_gym.files import PathLike
from v2g_gym.limits import MAX_CAR_SLOTS, MAX_CVXPY_CAR_SLOTS, MAX_SCHEDULE_CELLS

SOLVERS = ("auto", "cvxpy", "structured")
LARGE_CAR_SLOTS = 15_000  # above this, "auto" takes the structured solver
TOLERANCE = 1e-8
LOOSE_TOLERANCE = 1e-6  # for cones, and for a grid's limits, which are often nearly parallel
_SLOW_CAR_SLOTS = {"cvxpy": 20_000, "structured": 300_000}  # about a second
_EXCESS_KW, _MORE_ROOM_KW = 1e-6, 1e-3  # in the solvers' units
_NO_ALLOWED_POWERS = "no schedule in the chargers' allowed powers keeps the limits"


@dataclass(frozen=True)
class Solution:
    """The best schedule of a scenario. The true optimum lies in [lower_bound, cost].

    Attributes:
        cost: J of `power_kw`, as the environment computes it.
        terms: J's terms by name.
        power_kw: the schedule, of shape (slots, chargers). Others may cost the same.
        lower_bound: no schedule costs less.
        shadow_price: for each slot, the J that one kW more of the site's upper limit would save;
            negative where one kW less of its lower limit would save it.
        exact: whether `cost` and `lower_bound` meet. Losses can keep them apart, and a minimum
            current or steps usually do.
        solver: "structured"; "PIQP" or "CLARABEL", through CVXPY; "dynamic programming" with a
            minimum current or steps; or "none" without cars.
        grid_shadow_price: for each grid limit and slot, the J that a unit more of room would save.
    """

    cost: float
    terms: dict[str, float]
    power_kw: np.ndarray
    lower_bound: float
    shadow_price: np.ndarray
    exact: bool
    solver: str
    grid_shadow_price: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def distance(self) -> float:
        """The most by which `cost` can lie above the true optimum."""
        return self.cost - self.lower_bound


def solve(
    scenario: Scenario | PathLike, solver: str = "auto", *, progress: bool | None = None
) -> Solution:
    """The optimum of a scenario, with everything about it known in advance.

    Args:
        scenario: a `Scenario`, or the path of its file.
        solver: "cvxpy", the reference; "structured", which is faster and leaves to CVXPY own terms
            and what it cannot prove; or "auto", which takes the first at ordinary sizes and the
            second above 15,000 slots with a car plugged in.
        progress: show the stage and the time on stderr; by default only for long solves.

    Returns:
        The schedule with its cost and its lower bound.

    Raises:
        InputError: the scenario is invalid or too large, an own term is not convex, or the solver
            is unknown.
        InfeasibleError: it is proven that no schedule keeps the limits, as they exclude zero.
        SolverError: no solver reached a schedule that the lower bound proves optimal, or it
            stayed unknown whether any schedule keeps the limits.
    """
    scenario, solver = as_scenario(scenario), check_choice(solver, SOLVERS, "solver")
    solver = "cvxpy" if scenario.costs else solver
    count = _check_size(scenario, MAX_CVXPY_CAR_SLOTS if solver == "cvxpy" else MAX_CAR_SLOTS)
    if count == 0:
        return _without_cars(scenario)
    cars = CarSlots.of(scenario)
    check_reachable(cars)

    def shown(name: str) -> bool:
        return count > _SLOW_CAR_SLOTS[name] if progress is None else progress

    if cars.discrete:
        with stopwatch(shown("cvxpy")) as stage:
            stage(f"searching {count:,} car-slots for allowed powers")
            return _in_steps(scenario, cars, solver)
    if solver == "structured" or (solver == "auto" and count > LARGE_CAR_SLOTS):
        with stopwatch(shown("structured")) as stage:
            stage(f"solving {count:,} car-slots with the structured solver")
            if solution := _by_structure(scenario, cars, only_if_faster=solver == "auto"):
                return solution
        _check_size(scenario, MAX_CVXPY_CAR_SLOTS, " with CVXPY, which it needs")
    with stopwatch(shown("cvxpy")) as stage:
        stage(f"building the model of {count:,} car-slots")
        return _by_cvxpy(scenario, Model(cars), stage)


def optimise(cars: CarSlots, solver: str) -> np.ndarray | None:
    """The best power in each car-slot, without a proof; None if no solver finds one.

    "auto" takes the structured solver at any size. A bad own term raises InputError.
    """
    found = find_optimum(cars, solver)
    if found and cars.discrete:
        return discrete.quick_schedule(cars, *found)
    return found[0] if found else None


def find_optimum(cars: CarSlots, solver: str) -> tuple[np.ndarray, Prices] | None:
    """`optimise` for continuous powers, with the duals."""
    try:
        check_reachable(cars)
    except InfeasibleError:
        return None
    broken: list[int] = []
    if solver != "cvxpy" and not cars.site.own_costs:
        found = structured.run(cars, only_if_faster=solver == "auto")
        if found and not (broken := _broken(cars, found[0])):
            return found
    model = Model(cars, grid_limits=broken)
    return (model.power_kw(), model.prices()) if model.solve_any() else None


def _broken(cars: CarSlots, power_kw: np.ndarray) -> list[int]:
    return cars.grid_sums.most_broken(power_kw) if cars.site.has_grid else []


def _check_size(scenario: Scenario, most: int, how: str = "") -> int:
    rows = scenario.rows
    count = int((np.minimum(rows["departure"], scenario.slots) - rows["arrival"]).sum())
    if count > most or scenario.slots * scenario.chargers > MAX_SCHEDULE_CELLS:
        raise InputError(
            f"{scenario} is too large to solve{how}: the limits are {most:,} slots with a car "
            f"plugged in and {MAX_SCHEDULE_CELLS:,} chargers × slots; use fewer or longer slots"
        )
    return count


class _Proof:
    """The lower bound from a solver's duals, and the best replayed schedule to hold against it."""

    def __init__(
        self, scenario: Scenario, cars: CarSlots, power_kw: np.ndarray, prices: Prices
    ) -> None:
        self.scenario, self.cars, self.units = scenario, cars, Units.of(cars)
        self.relaxed = power_kw, prices
        self.bound = lower_bound(cars, prices)
        self.played = self._replay(power_kw)
        self.slack = self.slack_at(TOLERANCE)

    def slack_at(self, tolerance: float) -> float:
        """Relative to the part of J that schedules change, so a large base load hides nothing."""
        cars, played, units = self.cars, self.played, self.units
        site_cost, idle_cost = cars.site.cost(played.power_kw.sum(axis=1)), cars.site.idle_cost
        cars_size = sum(abs(term) for term in played.terms.values()) - abs(site_cost)
        rounding = 1e-14 * abs(idle_cost) + 1e-10 * units.kw * cars.per_lacking_kwh[cars.last].sum()
        least = 10 * min(units.cost, 10 * units.usual_cost)
        return tolerance * (abs(site_cost - idle_cost) + cars_size + least) + rounding

    def _feasible_cost(self, played: Playback) -> float:
        kept = played.limit_excess_kw.max() <= _EXCESS_KW * self.units.kw
        return played.cost if kept else math.inf

    def _replay(self, power_kw: np.ndarray) -> Playback:
        return simulate(self.scenario, self.cars.table(power_kw, self.scenario.chargers))

    def consider(self, power_kw: np.ndarray) -> None:
        self.played = min(self.played, self._replay(power_kw), key=self._feasible_cost)

    @property
    def distance(self) -> float:
        return self._feasible_cost(self.played) - self.bound

    @property
    def holds(self) -> bool:
        return bool(abs(self.distance) <= self.slack)

    def solution(self, solver: str) -> Solution:
        if self.distance == math.inf:
            raise SolverError(f"the best schedule that was found breaks a limit; {WIDEN}")
        played, limits = self.played, Limits(self.cars)
        bound = min(self.bound, played.cost)  # rounding alone can put it above
        duals = _worth_of_room(limits, *self.relaxed)
        shadow, grid = limits.site_price(duals), _by_limit(self.scenario, limits.grid_price(duals))
        return Solution(
            played.cost, played.terms, played.power_kw, bound, shadow, self.holds, solver, grid
        )


def _worth_of_room(limits: Limits, power_kw: np.ndarray, prices: Prices) -> np.ndarray:
    """By row and slot, what a kW more of room would save.

    That is the dual, unless every car under the limit is idle or at full power, as when it has no
    room. Then any higher price is a dual too, so we solve again with a little more room.
    """
    cars, duals, kw = limits.cars, limits.duals(prices), Units.of(limits.cars).kw
    ambiguous = limits.binding(duals) & np.isfinite(limits.room_kw)
    if ambiguous.any():
        slack_kw = np.minimum(power_kw - cars.min_kw, cars.max_kw - power_kw)
        free = np.minimum(slack_kw, np.abs(power_kw)) > _MORE_ROOM_KW * kw / 10
        ambiguous &= limits.load_kw(free, abs(limits.weights)) == 0
    if ambiguous.any():
        wider = limits.with_room(limits.room_kw + _MORE_ROOM_KW * kw * ambiguous)
        if found := find_optimum(wider, "auto"):
            duals[ambiguous] = Limits(wider).duals(found[1])[ambiguous]
    return duals


def _in_steps(scenario: Scenario, cars: CarSlots, solver: str) -> Solution:
    limits, small = Limits(cars), cars.count <= MAX_CVXPY_CAR_SLOTS
    for rounded in discrete.with_rounded_limits(limits):
        if relaxed := (small and discrete.perspective(rounded)) or find_optimum(rounded, solver):
            break
    else:
        if _excludes_zero(cars.site):
            _schedule_or_refusal(cars, np.zeros(cars.count), _NO_ALLOWED_POWERS)
        raise SolverError("no solver solved the relaxation; an extreme rho is the usual cause")
    duals = Limits(rounded).duals(relaxed[1])
    power_kw = discrete.best_schedule(limits, relaxed[0], duals)
    proof = _Proof(scenario, rounded, power_kw, relaxed[1])
    proof.relaxed, proof.bound = relaxed, bound_in_steps(limits, relaxed[1], duals)
    if proof.distance == math.inf:
        power_kw = _schedule_or_refusal(cars, relaxed[0], _NO_ALLOWED_POWERS)
        power_kw = discrete.refined(limits, power_kw, duals)
        proof.consider(power_kw)
    if (better_kw := discrete.polished(cars, power_kw)) is not None:
        proof.consider(better_kw)
    return proof.solution("dynamic programming")


def _schedule_or_refusal(cars: CarSlots, near_kw: np.ndarray, reason: str) -> np.ndarray:
    if (power_kw := feasible_schedule(cars, near_kw)) is None:
        raise InfeasibleError(f"{reason}; {WIDEN}")
    return power_kw


def _by_structure(scenario: Scenario, cars: CarSlots, only_if_faster: bool) -> Solution | None:
    found = structured.run(cars, only_if_faster)
    proof = _Proof(scenario, cars, *found) if found and not _broken(cars, found[0]) else None
    return proof.solution("structured") if proof and proof.holds else None


def _by_cvxpy(scenario: Scenario, model: Model, stage: Callable[[str], None]) -> Solution:
    cars, reports = model.cars, []
    for solver, options in model.attempts(proving=True):
        stage(f"solving with {solver}")
        status = model.solve(solver, options)
        if status == cp.INFEASIBLE and solver == "CLARABEL" and _excludes_zero(cars.site):
            raise InfeasibleError(
                "the batteries cannot take or give the energy that min_power_kw or max_power_kw "
                f"demands; {WIDEN}"
            )
        if status not in cp.settings.SOLUTION_PRESENT:
            reports.append(f"{solver}: {status}")
            continue
        stage("checking the schedule against the lower bound")
        proof = _Proof(scenario, cars, model.power_kw(), model.prices())
        if model.is_conic or model.grid_limits:
            proof.slack = proof.slack_at(LOOSE_TOLERANCE)
        if proof.holds:
            return proof.solution(solver)
        # The bound knows that a car goes one way at a time, so it may lie above the relaxation.
        relaxation_solved = model.value - proof.bound <= proof.slack
        if relaxation_solved and status != cp.USER_LIMIT and both_ways_kw(model).max() > 1e-9:
            stage("tightening the relaxation")
            return _tighten(model, proof).solution(solver)
        reports.append(f"{solver}: {proof.distance:.3g} from its lower bound")
    raise SolverError(
        f"no solver reached a proven optimum ({'; '.join(reports)}). "
        "Numbers of very different sizes, such as an extreme rho or cost term, are the usual cause"
    )


def _tighten(model: Model, proof: _Proof) -> _Proof:
    for power_kw in tightened(model):
        proof.consider(power_kw)
        if proof.holds:
            break
    if proof.distance == math.inf:
        reason = "min_power_kw or max_power_kw needs a car charging and discharging at once"
        proof.consider(_schedule_or_refusal(model.cars, model.power_kw(), reason))
    return proof


def _by_limit(scenario: Scenario, prices: np.ndarray | None) -> dict[str, np.ndarray]:
    prices = np.zeros((len(scenario.grid), scenario.slots)) if prices is None else prices
    return {limit.name: row for limit, row in zip(scenario.grid, prices, strict=True)}


def _excludes_zero(site: SiteSlots) -> bool:
    limits_kw = np.concatenate([site.limits_kw[None], site.feeder_kw])
    return bool(limits_kw[:, 0].max() > 0 or limits_kw[:, 1].min() < 0)


def _without_cars(scenario: Scenario) -> Solution:
    if _excludes_zero(SiteSlots.of(scenario)):
        raise InfeasibleError(f"min_power_kw or max_power_kw excludes 0 without a car; {WIDEN}")
    idle = simulate(scenario, np.zeros((scenario.slots, scenario.chargers)))
    free, grid = np.zeros(scenario.slots), _by_limit(scenario, None)
    return Solution(idle.cost, idle.terms, idle.power_kw, idle.cost, free, True, "none", grid)
