"""A site's feeders and grid limits on the slots of its days."""

import numpy as np

from v2g_gym.kernel.state import State
from v2g_gym.limits import check_limit_cells
from v2g_gym.model.feeder import check_feeders, feeder_limits_kw
from v2g_gym.model.grid import GridRows
from v2g_gym.sites.limit_tables import expand_feeders, follow_the_clock
from v2g_gym.sites.site import Site


class DailyLimits:
    """A site's feeders and grid limits, once for each clock that its days run on."""

    def __init__(self, site: Site, clock_hours: np.ndarray, h: float) -> None:
        days, slots = clock_hours.shape
        clocks, self.clock_of_day = clock_hours[:1], np.zeros(days, int)
        if follow_the_clock(site.feeders) or follow_the_clock(site.grid):
            clocks, clock_of_day = np.unique(clock_hours, axis=0, return_inverse=True)
            self.clock_of_day = clock_of_day.ravel()
        check_limit_cells(len(site.feeders) + len(site.grid or ()), slots, len(clocks))
        units = site.chargers + bool(site.battery)
        tables = [expand_feeders(site.feeders, site.chargers, hours, h) for hours in clocks]
        check_limit_cells(len(tables[0]), slots, len(clocks))  # `every` makes many of one
        self.feeders = [check_feeders(feeders, units, slots) for feeders in tables]
        self.grids = [site.grid_limits(hours, h) for hours in clocks]
        self.feeders_vary = self.grid_varies = False
        if len(clocks) > 1:
            self._feeder_kw = np.array([feeder_limits_kw(one, slots) for one in self.feeders])
            self._grid_max = np.array([GridRows.of(one, units, slots).max for one in self.grids])
            self.feeders_vary, self.grid_varies = (
                not np.allclose(limits, limits[0], 1e-12, 0)
                for limits in (self._feeder_kw, self._grid_max)
            )

    def write(self, state: State, envs: np.ndarray) -> None:
        """Give `envs` the limits of the days that they have drawn."""
        if self.feeders_vary:
            state.feeder_kw[envs] = self._feeder_kw[self.clock_of_day[state.episodes["day"][envs]]]
        if self.grid_varies:
            state.grid_max[envs] = self._grid_max[self.clock_of_day[state.episodes["day"][envs]]]
