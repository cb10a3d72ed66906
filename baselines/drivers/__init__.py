"""For drivers who misstate their departure: a policy that hedges, and a bound on all policies.

Both rest on the survival-weighted program of `program.py`.
"""

from baselines.drivers.bound import DriverBound
from baselines.drivers.policy import SurvivalMPC

__all__ = ["DriverBound", "SurvivalMPC"]
