"""The limits of the site, its feeders and its grid as one table of rows."""

import copy
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from baselines.optimum.bound import Prices, shadow_price
from baselines.optimum.car_slots import CarSlots, ones_at

_SIGNS = np.array([-1.0, 1.0])[:, None, None]  # of a lower and of an upper limit
_ROUNDING = 1e-6  # in steps


class Limits:
    """In each slot, `weights @ power ≤ room_kw`, where the power has an entry for each session.

    Row 0 is the chargers' sum, with no limit. Then come the lower limits of the site and of each
    feeder, their upper limits, and the limits of the grid.
    """

    def __init__(self, cars: CarSlots) -> None:
        self.cars, site, charger = cars, cars.site, cars.sessions["charger"]
        members = sp.csr_array(np.ones((1, len(charger))))
        weights = [members]
        if site.feeders:
            feeder = np.repeat(np.arange(len(site.feeders)), [len(own) for own in site.feeders])
            wired = np.concatenate(site.feeders)
            shape = len(site.feeders), max(wired.max(), charger.max()) + 1
            members = sp.vstack([members, ones_at(feeder, wired, shape)[:, charger]])
        weights += [-members, members]
        sums_kw = np.concatenate([site.limits_kw[None], site.feeder_kw]).transpose(1, 0, 2)
        room_kw = [np.full(site.slots, np.inf), *(_SIGNS * sums_kw)]
        self._grid_from = 3 + 2 * len(site.feeders)
        if site.has_grid:
            grid = cars.grid_sums
            weights.append(sp.csr_array((grid.weights / grid.per_kw)[:, grid.column[cars.first]]))
            room_kw.append(grid.room / grid.per_kw)
        self.weights, self.room_kw = sp.vstack(weights, "csc"), np.vstack(room_kw)
        self.weights.sort_indices()

    def load_kw(self, power_kw: np.ndarray, weights: sp.csc_array | None = None) -> np.ndarray:
        """By row and slot, the load of the car-slots' powers. `weights` may replace its own."""
        cars, shape = self.cars, (len(self.cars.sessions), self.cars.site.slots)
        by_session = sp.csr_array((cars.presence * power_kw, (cars.session, cars.slot)), shape)
        return ((self.weights if weights is None else weights) @ by_session).toarray()

    def of_session(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows that a session loads, and its weight in each."""
        own = slice(*self.weights.indptr[number : number + 2])
        return self.weights.indices[own], self.weights.data[own]

    def duals(self, prices: Prices) -> np.ndarray:
        """By row and slot, what a kW more of room is worth. Row 0 has the demand charge's share."""
        cars, slots = self.cars, self.cars.site.slots
        signed = np.append(shadow_price(cars, prices), prices.feeder).reshape(-1, slots)
        duals = [prices.peak, *(_SIGNS * signed)]
        if cars.site.has_grid:
            grid = cars.grid_sums
            duals.append(0 * grid.room if prices.grid is None else prices.grid * grid.per_kw)
        return np.vstack(duals).clip(min=0)

    def binding(self, duals: np.ndarray) -> np.ndarray:
        """Which duals are more than a solver's noise."""
        return duals > 1e-7 * self.cars.site.problem.rho * self.cars.site.slot_hours

    def site_price(self, duals: np.ndarray) -> np.ndarray:
        """By slot, what the site's own two limits add to the price of a kW."""
        return duals[2 + len(self.cars.site.feeders)] - duals[1]

    def grid_price(self, duals: np.ndarray) -> np.ndarray:
        """By limit of the grid and slot, the worth of room in the limit's own unit."""
        per_kw = self.cars.grid_sums.per_kw if self.cars.site.has_grid else 1.0
        return duals[self._grid_from :] / per_kw

    def with_room(self, room_kw: np.ndarray) -> CarSlots:
        """The same problem with other limits."""
        cars, site = copy.copy(self.cars), self.cars.site
        grid_from = self._grid_from
        sums_kw = (_SIGNS * room_kw[1:grid_from].reshape(2, -1, site.slots)).transpose(1, 0, 2)
        grid_room = room_kw[grid_from:] * cars.grid_sums.per_kw if site.has_grid else site.grid_room
        cars.site = replace(site, limits_kw=sums_kw[0], feeder_kw=sums_kw[1:], grid_room=grid_room)
        cars.forget_sums()
        return cars

    def in_whole_steps(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's step, and its room rounded down to whole steps.

        A row has a step if that divides the load of each car's step. Otherwise its step is 0.
        """
        entries, rows = self.weights.tocoo(), len(self.room_kw)
        loads_kw = np.abs(entries.data) * self.cars.sessions["step_kw"][entries.col]
        step_kw = np.full(rows, np.inf)
        np.minimum.at(step_kw, entries.row, loads_kw)
        with np.errstate(all="ignore"):
            steps = loads_kw / step_kw[entries.row]
            step_kw[entries.row[~(np.abs(steps - steps.round()) < _ROUNDING)]] = 0.0
            whole_kw = np.floor(self.room_kw / step_kw[:, None] + _ROUNDING) * step_kw[:, None]
            rounded = (whole_kw >= 0) & (whole_kw < self.room_kw - _ROUNDING * step_kw[:, None])
        return step_kw, np.where(rounded, whole_kw, self.room_kw)
