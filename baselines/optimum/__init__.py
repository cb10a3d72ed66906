"""The optimum of an episode that is known in advance.

`site_slots.py` and `car_slots.py` hold the problem's coefficients, which `model.py` (CVXPY) and
`structured/` solve. `solution.py` proves either's answer against the lower bound of `bound.py`.
A user's terms enter the model through `own_terms.py`; `discrete/` handles chargers' steps.
`limits.py` puts all limits into one table, and `feasibility.py` decides whether they can be kept.
"""

from baselines.optimum.solution import Solution, solve
from baselines.optimum.solvers import InfeasibleError, SolverError
from baselines.optimum.undelivered import why_undelivered

__all__ = ["InfeasibleError", "Solution", "SolverError", "solve", "why_undelivered"]
