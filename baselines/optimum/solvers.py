"""The open solvers, in the order they are tried."""

from typing import Any

import cvxpy as cp
import numpy as np
import piqp


class InfeasibleError(RuntimeError):
    """No schedule keeps the limits. Only limits that exclude zero can cause this."""


class SolverError(RuntimeError):
    """No solver gave a schedule that could be proved optimal."""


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


def solved(status: str) -> bool:
    return status in cp.settings.SOLUTION_PRESENT
