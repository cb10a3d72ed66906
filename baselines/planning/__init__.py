"""Set-points from a site's present state."""

from baselines.planning.run import plan
from baselines.planning.set_points import SetPoints

__all__ = ["SetPoints", "plan"]
