"""`solve`: run the model, replay its schedule, and prove it against the lower bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from baselines.optimum import solvers
from baselines.optimum.bound import lower_bound
from baselines.optimum.cells import Cells
from baselines.optimum.model import Model
from baselines.optimum.solvers import InfeasibleError, SolverError
from baselines.optimum.tighten import both_ways_kw, tightened
from baselines.progress import stopwatch
from v2g_gym import InputError, Scenario
from v2g_gym.files import PathLike
from v2g_gym.keywords import as_scenario
from v2g_gym.limits import MAX_SCHEDULE_CELLS
from v2g_gym.simulate import Playback, simulate

MAX_CELLS = 4_000_000  # slots with a car plugged in; about 2 GB a million
TOLERANCE = 1e-8
LONG_SOLVE_CELLS = 20_000
_EXCESS_KW = 1e-6


@dataclass(frozen=True)
class Solution:
    """The best schedule of a scenario. The true optimum lies in [lower_bound, cost]."""

    cost: float  # J of `power_kw`, as the environment computes it
    terms: dict[str, float]
    power_kw: np.ndarray  # (T, N)
    lower_bound: float
    shadow_price: np.ndarray  # (T,) J saved by a kW more Pmax; negative: by a kW less Pmin
    exact: bool  # False only where losses keep `cost` and `lower_bound` apart
    solver: str

    @property
    def distance(self) -> float:
        """The most by which `cost` can lie above the true optimum."""
        return self.cost - self.lower_bound


def solve(scenario: Scenario | PathLike, *, progress: bool | None = None) -> Solution:
    """The optimum of a scenario, with everything about it known in advance.

    Args:
        progress: show the stage and the time on stderr; by default only for large scenarios.

    Raises:
        InfeasibleError: limits that exclude zero cannot be met.
        SolverError: no solver reached a schedule that the lower bound proves optimal.
    """
    scenario = as_scenario(scenario)
    count = _check_size(scenario)
    if count == 0:
        idle = _idle(scenario)
        if idle.limit_excess_kw.any():
            raise InfeasibleError(
                "a limit excludes 0 kW and there is no car; widen it to include 0"
            )
        return _solution(idle, idle.cost, np.zeros(scenario.slots), True, "none")
    with stopwatch(count > LONG_SOLVE_CELLS if progress is None else progress) as stage:
        stage(f"building the model of {count:,} car-slots")
        return _solve(Model(Cells(scenario)), stage)


def _check_size(scenario: Scenario) -> int:
    rows = scenario.rows
    count = int((np.minimum(rows["departure"], scenario.slots) - rows["arrival"]).sum())
    if count > MAX_CELLS or scenario.slots * scenario.chargers > MAX_SCHEDULE_CELLS:
        raise InputError(
            f"{scenario} is too large to solve: the limits are {MAX_CELLS:,} slots with a car "
            f"plugged in and {MAX_SCHEDULE_CELLS:,} chargers × slots; use fewer or longer slots"
        )
    return count


def _solve(model: Model, stage: Callable[[str], None]) -> Solution:
    cells, reports = model.cells, []
    scenario = cells.scenario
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
        bound, shadow_price = lower_bound(model), model.congestion.shadow_prices()[0]
        played = simulate(scenario, cells.schedule_kw(np.asarray(model.physics.power_kw.value)))
        slack = _tolerance(cells, played)
        if abs(_feasible_cost(played) - bound) <= slack:
            return _solution(played, bound, shadow_price, True, solver)
        # The bound knows that a car goes one way at a time, so it may lie above the relaxation.
        relaxation_solved = model.problem.value + cells.constant - bound <= slack
        if relaxation_solved and status != cp.USER_LIMIT and both_ways_kw(model).max() > 1e-9:
            stage("tightening the relaxation")
            candidates = (simulate(scenario, schedule_kw) for schedule_kw in tightened(model))
            for candidate in candidates:
                played = min(played, candidate, key=_feasible_cost)
                if _feasible_cost(played) - bound <= slack:
                    return _solution(played, bound, shadow_price, True, solver)
            if _feasible_cost(played) == math.inf:
                raise InfeasibleError(
                    "the limits were only met by charging and discharging a car at once; "
                    "widen them to include 0"
                )
            return _solution(played, bound, shadow_price, False, solver)
        reports.append(f"{solver}: {_feasible_cost(played) - bound:.3g} from its lower bound")
    raise SolverError(
        f"no solver reached a proven optimum ({'; '.join(reports)}). "
        "Numbers of very different sizes, such as an extreme rho, are the usual cause"
    )


def _tolerance(cells: Cells, played: Playback) -> float:
    """Relative to the part of J that a schedule can change, so a large base load hides nothing."""
    terms = dict(played.terms)
    terms["flattening"] = terms.get("flattening", 0.0) - cells.constant
    size = sum(abs(term) for term in terms.values())
    rounding = 1e-14 * cells.constant + 1e-10 * cells.per_short_kwh.sum()
    return TOLERANCE * (size + 10) + rounding


def _feasible_cost(played: Playback) -> float:
    return played.cost if played.limit_excess_kw.max() <= _EXCESS_KW else math.inf


def _idle(scenario: Scenario) -> Playback:
    return simulate(scenario, np.zeros((scenario.slots, scenario.chargers)))


def _excludes_zero(scenario: Scenario) -> bool:
    return bool(_idle(scenario.replace(sessions=())).limit_excess_kw.any())


def _solution(
    played: Playback, bound: float, shadow_price: np.ndarray, exact: bool, solver: str
) -> Solution:
    bound = min(bound, played.cost)  # rounding alone can put it above
    return Solution(played.cost, played.terms, played.power_kw, bound, shadow_price, exact, solver)
