"""The open solvers, in the order they are tried, and the ways in which solving can fail."""

from typing import Any

import cvxpy as cp
import numpy as np
import piqp

from baselines.optimum.car_slots import CarSlots, Sums

WIDEN = "widen the limit to include 0. Discharge is negative, so a limit on it is written like -20"
_ROUNDING = 1e-11  # of what the cars can draw


class InfeasibleError(RuntimeError):
    """No schedule keeps the limits. Only limits that exclude zero can cause this."""


class SolverError(RuntimeError):
    """No solver gave a schedule that could be proved optimal."""


def check_reachable(cars: CarSlots) -> None:
    """Raise InfeasibleError if a limit asks for more than the cars' power allows."""
    _check(cars.site_sums, cars.site.slots, "the site")
    if cars.site.feeders:
        _check(cars.feeder_sums, cars.site.slots, "feeders[{}]")


def _check(sums: Sums, slots: int, owner: str) -> None:
    (low_kw, high_kw), (lowest_kw, highest_kw) = sums
    beyond_kw = np.maximum(low_kw - highest_kw, lowest_kw - high_kw)
    if len(rows := np.flatnonzero(beyond_kw > _ROUNDING * (highest_kw - lowest_kw))):
        row, of = rows[0], owner.format(rows[0] // slots)
        asks = f"max_power_kw of {of} asks for at most {high_kw[row]:g}"
        if low_kw[row] > highest_kw[row]:
            asks = f"min_power_kw of {of} asks for at least {low_kw[row]:g}"
        raise InfeasibleError(
            f"{asks} kW in slot {row % slots}, where the cars plugged in can draw "
            f"{lowest_kw[row]:g} to {highest_kw[row]:g} kW; {WIDEN}"
        )


def _piqp(tolerance: float, **more: Any) -> tuple[str, dict[str, Any]]:
    names = ("eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel")
    return "PIQP", dict.fromkeys(names, tolerance) | {"eps_abs": 100 * tolerance} | more


def _clarabel(tolerance: float, **more: Any) -> tuple[str, dict[str, Any]]:
    names = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    return "CLARABEL", dict.fromkeys(names, tolerance) | {"max_threads": 1} | more


# With the inequalities left in its linear system, PIQP stalls on large user-friendly problems.
_QUICK = {"kkt_solver": piqp.KKTSolver.sparse_ldlt_ineq_cond, "max_iter": 60}
# Full steps can stall at the edge of a cone, and refinement takes a third of the time.
_CONIC = {"max_step_fraction": 0.9, "iterative_refinement_enable": False}
ATTEMPTS = (
    _piqp(1e-10, **_QUICK),
    _clarabel(1e-11, accept_unknown=True),
    _piqp(1e-12, preconditioner_scale_cost=True, iterative_refinement_always_enabled=True),
    _clarabel(1e-13, accept_unknown=True, static_regularization_constant=1e-11),
    _clarabel(1e-12, accept_unknown=True, equilibrate_enable=False),
)


def attempts(plain: bool, conic: bool, proving: bool) -> list[tuple[str, dict[str, Any]]]:
    """The solvers and settings to try in turn. Without a proof, two looser ones will do."""
    if conic:
        careful = _clarabel(1e-8, accept_unknown=proving, **_CONIC)
        return [careful, *(later for later in ATTEMPTS if later[0] == "CLARABEL")]
    first, *others = ATTEMPTS if proving else (_piqp(1e-9, **_QUICK), _clarabel(1e-8))
    if not plain:  # eliminating the inequalities is unstable for own terms, and slow for a grid
        first = first[0], first[1] | {"kkt_solver": piqp.KKTSolver.sparse_ldlt}
    return [first, *others]


def run(problem: cp.Problem, solver: str, options: dict[str, Any]) -> str:
    """Solve and return CVXPY's status; with a solution, the variables and duals hold it.

    These are the steps of `Problem.solve`, short of its warning about accuracy: callers judge a
    solution by replaying it against the lower bound, whatever the solver thinks of it.
    """
    data, chain, inverse = problem.get_problem_data(solver, solver_opts=dict(options))
    try:
        raw = chain.solve_via_data(problem, data, solver_opts=dict(options))
    except (cp.SolverError, ArithmeticError):
        return cp.SOLVER_ERROR
    solution = chain.invert(raw, inverse)
    if solution.status in cp.settings.SOLUTION_PRESENT:
        if not all(np.isfinite(value).all() for value in solution.primal_vars.values()):
            return cp.SOLVER_ERROR
        with np.errstate(invalid="ignore"):  # an own term may take a root of −1e-12
            problem.unpack(solution)
    return str(solution.status)
