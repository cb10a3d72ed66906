"""The grid's limits as sums over car-slots, and those of them that a CVXPY model needs."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from baselines.optimum.site_slots import SiteSlots
from v2g_gym.model.charger import phases_of

_BROKEN = 1e-10  # of the most that the cars can draw
_AT_ONCE = 5  # limits of a slot that one round adds


class GridSums:
    """Car-slot i counts `presence[i] · weights[r, column[i]]` in limit r, for each kW.

    A car on a charger that the grid does not have, as an MPC's expected cars are, gets the
    chargers' mean weight. The arguments are the attributes of `CarSlots`.
    """

    def __init__(
        self,
        site: SiteSlots,
        sessions: np.ndarray,
        session: np.ndarray,
        slot: np.ndarray,
        presence: np.ndarray,
        bounds_kw: tuple[np.ndarray, np.ndarray],
    ) -> None:
        assert site.grid is not None and site.grid_room is not None
        self.room, self._slot, self._presence = site.grid_room, slot, presence
        chargers, (min_kw, max_kw) = site.grid.shape[2], bounds_kw
        self.weights = np.hstack([np.column_stack([kind, kind.mean(axis=1)]) for kind in site.grid])
        charger = np.minimum(sessions["charger"], chargers)
        self.column = (charger + (chargers + 1) * (phases_of(sessions) == 3))[session]
        # A limit in kW is one whose largest weight is 1.
        self.per_kw = np.abs(self.weights).max(axis=1, keepdims=True).clip(min=1e-100)
        reach = self.weights.clip(min=0) @ self._by_column(max_kw)
        reach += self.weights.clip(max=0) @ self._by_column(min_kw)
        self.within_reach = reach > self.room
        self._broken_kw = _BROKEN * ((max_kw - min_kw).max() or 1.0)

    def _by_column(self, power_kw: np.ndarray) -> np.ndarray:
        columns, slots = self.weights.shape[1], self.room.shape[1]
        place = self.column * slots + self._slot
        return np.bincount(place, self._presence * power_kw, columns * slots).reshape(-1, slots)

    def load(self, power_kw: np.ndarray) -> np.ndarray:
        """By limit and slot, what these powers take."""
        return self.weights @ self._by_column(power_kw)

    def power_price(self, prices: np.ndarray) -> np.ndarray:
        """By car-slot, what a kW pays at the limits' prices."""
        return self._presence * (self.weights.T @ prices)[self.column, self._slot]

    def most_broken(self, power_kw: np.ndarray, besides: Sequence[int] = ()) -> list[int]:
        """The limits, other than `besides`, that are among the most broken in some slot."""
        excess_kw = (self.load(power_kw) - self.room) / self.per_kw
        excess_kw[list(besides)] = 0.0
        worst_kw = np.sort(excess_kw, axis=0)[-_AT_ONCE:][0].clip(min=self._broken_kw)
        return np.flatnonzero((excess_kw >= worst_kw).any(axis=1)).tolist()

    def constraints(self, limits: list[int], power_kw: cp.Expression) -> list[cp.Constraint]:
        """First the `limits`, in kW and in the slots `within_reach`, then the sums that they use.

        Chargers with the same weights share a variable for their sum, which keeps the rows short.
        """
        weights, slots = (self.weights / self.per_kw)[limits], self.room.shape[1]
        weights, group = np.unique(weights, axis=1, return_inverse=True)
        place = group.ravel()[self.column] * slots + self._slot
        places, place = np.unique(place, return_inverse=True)
        summing = sp.csr_array((self._presence, (place, np.arange(len(place)))))
        wanted = self.within_reach[limits]
        rows = sp.kron(weights, sp.eye_array(slots), "csr")[wanted.ravel()][:, places]
        room_kw = (self.room / self.per_kw)[limits][wanted]
        if 2 * len(places) > len(place):
            return [(rows @ summing) @ power_kw <= room_kw]
        sums_kw = cp.Variable(len(places))
        return [rows @ sums_kw <= room_kw, sums_kw == summing @ power_kw]

    def prices(self, limits: list[int], duals: np.ndarray) -> np.ndarray:
        """By limit and slot, from the duals of the first of `constraints`."""
        prices, listed = np.zeros(self.room.shape), np.zeros((len(limits), self.room.shape[1]))
        listed[self.within_reach[limits]] = np.maximum(duals, 0)
        prices[limits] = listed
        return prices / self.per_kw
