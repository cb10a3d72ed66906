"""`solve`: run a solver, replay its schedule, and prove it against the lower bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from baselines.optimum import solvers, structured
from baselines.optimum.bound import Prices, lower_bound, shadow_price
from baselines.optimum.car_slots import CarSlots
from baselines.optimum.limits import check_reachable
from baselines.optimum.model import Model
from baselines.optimum.solvers import InfeasibleError, SolverError
from baselines.optimum.tighten import both_ways_kw, tightened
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
_SLOW_CAR_SLOTS = {"cvxpy": 20_000, "structured": 300_000}  # about a second
_EXCESS_KW = 1e-6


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
        exact: False only where losses keep `cost` and `lower_bound` apart.
        solver: "structured"; "PIQP" or "CLARABEL", through CVXPY; or "none" without cars.
    """

    cost: float
    terms: dict[str, float]
    power_kw: np.ndarray
    lower_bound: float
    shadow_price: np.ndarray
    exact: bool
    solver: str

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
        solver: "cvxpy", the reference; "structured", which is faster and leaves to CVXPY what it
            cannot prove; or "auto", which takes the first at ordinary sizes and the second above
            15,000 slots with a car plugged in.
        progress: show the stage and the time on stderr; by default only for long solves.

    Returns:
        The schedule with its cost and its lower bound.

    Raises:
        InputError: the scenario is invalid or too large, or the solver unknown.
        InfeasibleError: limits that exclude zero cannot be met.
        SolverError: no solver reached a schedule that the lower bound proves optimal.
    """
    scenario, solver = as_scenario(scenario), check_choice(solver, SOLVERS, "solver")
    count = _check_size(scenario, MAX_CVXPY_CAR_SLOTS if solver == "cvxpy" else MAX_CAR_SLOTS)
    if count == 0:
        return _without_cars(scenario)
    cars = CarSlots.of(scenario)
    check_reachable(cars)

    def shown(name: str) -> bool:
        return count > _SLOW_CAR_SLOTS[name] if progress is None else progress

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

    "auto" takes the structured solver at any size.
    """
    try:
        check_reachable(cars)
    except InfeasibleError:
        return None
    if solver != "cvxpy" and (found := structured.run(cars, only_if_faster=solver == "auto")):
        return found[0]
    model = Model(cars)
    return model.power_kw() if solvers.run_any(model.problem) else None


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
        self.scenario, self.cars, self.prices = scenario, cars, prices
        self.bound = lower_bound(cars, prices)
        self.played = self._replay(power_kw)
        self.slack = _tolerance(cars, self.played)

    def _replay(self, power_kw: np.ndarray) -> Playback:
        return simulate(self.scenario, self.cars.table(power_kw, self.scenario.chargers))

    def consider(self, power_kw: np.ndarray) -> None:
        self.played = min(self.played, self._replay(power_kw), key=_feasible_cost)

    @property
    def distance(self) -> float:
        return _feasible_cost(self.played) - self.bound

    @property
    def holds(self) -> bool:
        return bool(abs(self.distance) <= self.slack)

    def solution(self, solver: str) -> Solution:
        played, shadow = self.played, shadow_price(self.cars, self.prices)
        bound = min(self.bound, played.cost)  # rounding alone can put it above
        return Solution(
            played.cost, played.terms, played.power_kw, bound, shadow, self.holds, solver
        )


def _by_structure(scenario: Scenario, cars: CarSlots, only_if_faster: bool) -> Solution | None:
    found = structured.run(cars, only_if_faster)
    proof = found and _Proof(scenario, cars, *found)
    return proof.solution("structured") if proof and proof.holds else None


def _by_cvxpy(scenario: Scenario, model: Model, stage: Callable[[str], None]) -> Solution:
    cars, reports = model.cars, []
    for solver, options in solvers.ATTEMPTS:
        stage(f"solving with {solver}")
        status = solvers.run(model.problem, solver, options)
        if status == cp.INFEASIBLE and solver == "CLARABEL" and _excludes_zero(scenario):
            raise InfeasibleError(
                "the batteries cannot take or give the energy that the power limits demand; "
                "widen the limits to include 0"
            )
        if not solvers.solved(status):
            reports.append(f"{solver}: {status}")
            continue
        stage("checking the schedule against the lower bound")
        proof = _Proof(scenario, cars, model.power_kw(), model.prices())
        if proof.holds:
            return proof.solution(solver)
        # The bound knows that a car goes one way at a time, so it may lie above the relaxation.
        relaxation_solved = model.problem.value + cars.site.idle_cost - proof.bound <= proof.slack
        if relaxation_solved and status != cp.USER_LIMIT and both_ways_kw(model).max() > 1e-9:
            stage("tightening the relaxation")
            return _tighten(model, proof).solution(solver)
        reports.append(f"{solver}: {proof.distance:.3g} from its lower bound")
    raise SolverError(
        f"no solver reached a proven optimum ({'; '.join(reports)}). "
        "Numbers of very different sizes, such as an extreme rho, are the usual cause"
    )


def _tighten(model: Model, proof: _Proof) -> _Proof:
    for power_kw in tightened(model):
        proof.consider(power_kw)
        if proof.holds:
            break
    if proof.distance == math.inf:
        raise InfeasibleError(
            "the limits were only met by charging and discharging a car at once; "
            "widen them to include 0"
        )
    return proof


def _tolerance(cars: CarSlots, played: Playback) -> float:
    """Relative to the part of J that a schedule can change, so a large base load hides nothing."""
    site_cost, idle_cost = cars.site.cost(played.power_kw.sum(axis=1)), cars.site.idle_cost
    cars_size = sum(abs(term) for term in played.terms.values()) - abs(site_cost)
    rounding = 1e-14 * abs(idle_cost) + 1e-10 * cars.per_lacking_kwh[cars.last].sum()
    return TOLERANCE * (abs(site_cost - idle_cost) + cars_size + 10) + rounding


def _feasible_cost(played: Playback) -> float:
    return played.cost if played.limit_excess_kw.max() <= _EXCESS_KW else math.inf


def _idle(scenario: Scenario) -> Playback:
    return simulate(scenario, np.zeros((scenario.slots, scenario.chargers)))


def _excludes_zero(scenario: Scenario) -> bool:
    return bool(_idle(scenario.replace(sessions=())).limit_excess_kw.any())


def _without_cars(scenario: Scenario) -> Solution:
    idle = _idle(scenario)
    if idle.limit_excess_kw.any():
        raise InfeasibleError("a limit excludes 0 kW and there is no car; widen it to include 0")
    no_prices = np.zeros(scenario.slots)
    return Solution(idle.cost, idle.terms, idle.power_kw, idle.cost, no_prices, True, "none")
