"""The optimum of an episode that is known in advance. `model.py` is the mathematics."""

from baselines.optimum.solution import Solution, solve
from baselines.optimum.solvers import InfeasibleError, SolverError

__all__ = ["InfeasibleError", "Solution", "SolverError", "solve"]
