"""Lower and upper limits on sums of power, with their shadow prices."""

import cvxpy as cp
import numpy as np

from baselines.optimum.solvers import InfeasibleError

TOLERANCE_KW = 1e-9


class SumLimits:
    """`limits_kw[0] <= sums <= limits_kw[1]`, leaving out what the cars cannot reach anyway."""

    def __init__(
        self,
        sums: cp.Expression,
        limits_kw: np.ndarray,
        lowest_kw: np.ndarray,
        highest_kw: np.ndarray,
        name: str,
    ) -> None:
        check_reachable(limits_kw, lowest_kw, highest_kw, name)
        self.size = len(lowest_kw)
        self._sides = []
        for sign, limit_kw, reach_kw in (
            (-1, limits_kw[0], lowest_kw),
            (1, limits_kw[1], highest_kw),
        ):
            rows = np.flatnonzero(sign * reach_kw > sign * limit_kw)
            if len(rows):
                bound_kw = sign * limit_kw[rows]
                self._sides.append((sign, rows, bound_kw, sign * sums[rows] <= bound_kw))
        self.constraints: list[cp.Constraint] = [side[-1] for side in self._sides]

    def shadow_prices(self) -> tuple[np.ndarray, float]:
        """The cost of one more kW in each sum, and the limits' constant in the Lagrangian."""
        prices, constant = np.zeros(self.size), 0.0
        for sign, rows, bound_kw, constraint in self._sides:
            dual = np.maximum(np.ravel(constraint.dual_value), 0)
            prices[rows] += sign * dual
            constant -= dual @ bound_kw
        return prices, constant


def check_reachable(
    limits_kw: np.ndarray, lowest_kw: np.ndarray, highest_kw: np.ndarray, name: str
) -> None:
    beyond = np.maximum(limits_kw[0] - highest_kw, lowest_kw - limits_kw[1]) > TOLERANCE_KW
    if beyond.any():
        row = int(np.argmax(beyond))
        raise InfeasibleError(
            f"a {name} limit asks for {limits_kw[0, row]:g} to {limits_kw[1, row]:g} kW where "
            f"the cars plugged in can draw {lowest_kw[row]:g} to {highest_kw[row]:g} kW; "
            "widen it to include 0"
        )
