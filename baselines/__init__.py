"""The yardsticks: the exact optimum, MPC, rule-based policies, and their evaluation."""

from baselines.catalog import POLICIES, make_policy
from baselines.evaluation import Comparison, Evaluation, declare, evaluate, trajectory
from baselines.mpc import MPC
from baselines.optimum import InfeasibleError, Solution, SolverError, solve, why_undelivered
from baselines.planning import SetPoints, plan
from baselines.policy import Policy
from baselines.suite import SUITES, TASKS, Scores, benchmark

__all__ = [
    "MPC",
    "POLICIES",
    "SUITES",
    "TASKS",
    "Comparison",
    "Evaluation",
    "InfeasibleError",
    "Policy",
    "Scores",
    "SetPoints",
    "Solution",
    "SolverError",
    "benchmark",
    "declare",
    "evaluate",
    "make_policy",
    "plan",
    "solve",
    "trajectory",
    "why_undelivered",
]
