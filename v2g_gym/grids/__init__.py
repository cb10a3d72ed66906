"""Ways to get the limits of `grid=` from a real network. `save_grid` stores them."""

from v2g_gym.grids.from_pandapower import GridModel, pandapower_limits
from v2g_gym.grids.phasors import acn_limits, phasor_limits

__all__ = ["GridModel", "acn_limits", "pandapower_limits", "phasor_limits"]
