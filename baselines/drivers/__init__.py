"""For drivers who misstate their departure: a policy that hedges, and a bound on all policies.

Both use the survival-weighted program of `program.py`. The policy also expects the cars to come
(`typical.py`), and hedges against a busy day (`congestion.py`).
"""

from baselines.drivers.bound import DriverBound
from baselines.drivers.policy import SurvivalMPC

__all__ = ["DriverBound", "SurvivalMPC"]
