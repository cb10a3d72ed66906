"""Lower and upper limits on sums of power, in the CVXPY model."""

import cvxpy as cp
import numpy as np

from baselines.optimum.car_slots import CarSlots, Sums
from baselines.optimum.solvers import InfeasibleError

WIDEN = "widen the limit to include 0. Discharge is negative, so a limit on it is written like -20"
_ROUNDING = 1e-11  # of what the cars can draw


class SumLimits:
    """The limits of `sums` on `sums_kw`, leaving out what the cars cannot reach anyway."""

    def __init__(self, sums_kw: cp.Expression, sums: Sums) -> None:
        self.size = sums_kw.size
        self._sides = []
        for sign, limit_kw, reach_kw in zip((-1, 1), sums.limits_kw, sums.reach_kw, strict=True):
            rows = np.flatnonzero(sign * reach_kw > sign * limit_kw)
            if len(rows):
                self._sides.append((sign, rows, sign * sums_kw[rows] <= sign * limit_kw[rows]))
        self.constraints: list[cp.Constraint] = [constraint for *_, constraint in self._sides]

    def shadow_prices(self) -> np.ndarray:
        """The cost of one more kW in each sum."""
        prices = np.zeros(self.size)
        for sign, rows, constraint in self._sides:
            prices[rows] += sign * np.maximum(np.ravel(constraint.dual_value), 0)
        return prices


def check_reachable(cars: CarSlots) -> None:
    """Raise InfeasibleError if a limit asks for more than the cars' power allows."""
    _check(cars.site_sums, cars.site.slots, "the site")
    if cars.site.feeders:
        _check(cars.feeder_sums, cars.site.slots, "feeders[{}]")


def _check(sums: Sums, slots: int, owner: str) -> None:
    (low_kw, high_kw), (lowest_kw, highest_kw) = sums
    beyond_kw = np.maximum(low_kw - highest_kw, lowest_kw - high_kw)
    if len(rows := np.flatnonzero(beyond_kw > _ROUNDING * (highest_kw - lowest_kw))):
        row, of = rows[0], owner.format(rows[0] // slots)
        asks = f"max_power_kw of {of} asks for at most {high_kw[row]:g}"
        if low_kw[row] > highest_kw[row]:
            asks = f"min_power_kw of {of} asks for at least {low_kw[row]:g}"
        raise InfeasibleError(
            f"{asks} kW in slot {row % slots}, where the cars plugged in can draw "
            f"{lowest_kw[row]:g} to {highest_kw[row]:g} kW; {WIDEN}"
        )
