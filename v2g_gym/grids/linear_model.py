"""A linear model of a net's limits, narrowed until AC power flow finds no violation."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import linprog

from v2g_gym.grids.ac_flow import ACFlow
from v2g_gym.model.grid import GridLimit, ValidRange

_SAFETY = 0.004  # the share of a limit's range that a check must leave free
_STEP = 0.01  # of a charger's power, for finite differences


class LinearModel:
    """weights·u ≤ room_kw[level] for each limit of `flow`, at a low, middle and high base load.

    The error is largest in the corners of the allowed powers, and most of all where far chargers
    draw while near ones feed in, or the other way round. So those are fitted and checked.
    """

    def __init__(self, flow: ACFlow, loads_kw: np.ndarray, most_kw: float) -> None:
        self.flow, self.loads_kw, self.most_kw = flow, loads_kw, most_kw
        self._rng, self._full_kw = np.random.default_rng(0), np.full(flow.chargers, most_kw)
        self.idle = self._at_each_level(0.0)
        self.broken_pu = self.idle.copy()  # the worst excess that no tighter limit could prevent
        # Start from tangents where the chargers, all alike, reach the first limit either way.
        rise = (flow.excess(loads_kw[1], _STEP * self._full_kw) - self.idle[1]) / _STEP
        slopes, room = np.zeros((len(rise), flow.chargers)), np.zeros(self.idle.shape)
        for sign in (1, -1):
            # A ring's tie may carry nothing while all chargers draw alike, and needs slopes too.
            rows, share = (rise >= 0) == (sign > 0), sign * _share(-self.idle[1], sign * rise)
            excess = self._at_each_level(share)
            for n, moved in enumerate(share + _STEP * np.eye(flow.chargers)):
                change = flow.excess(loads_kw[1], moved * most_kw) - excess[1]
                slopes[rows, n] = change[rows] / (_STEP * most_kw)
            room[:, rows] = (share * slopes @ self._full_kw - excess)[:, rows]
        self._pu_per_kw = np.abs(slopes).max(axis=1).clip(min=1e-30)
        self._felt = self._pu_per_kw * most_kw > 1e-6  # the others ignore the chargers
        self.weights = (slopes / self._pu_per_kw[:, None]).round(3) + 0.0
        self.room_kw, self._fitted = room / self._pu_per_kw, np.zeros(len(rise), bool)
        self._by_level_kw = self.room_kw - self.room_kw[1]
        self._settle()

    def narrow(self, every_element: bool) -> float:
        """Tighten the limits that corners break or nearly break. Return the worst violation.

        The corners aim at the limits in use, and with `every_element` at all the others too.
        """
        safety, worst_pu = _SAFETY * np.abs(self.idle).max(axis=0), 0.0
        room_kw = self.room_kw.copy()
        corners = self._own_corners()
        if every_element:
            corners = itertools.chain(corners, self._other_corners())
        for level, power_kw in corners:
            excess = self.flow.excess(self.loads_kw[level], power_kw)
            close = self._felt & (excess > -safety)
            safe_kw = self.weights @ power_kw - (excess + safety) / self._pu_per_kw
            np.minimum(room_kw[level], safe_kw, out=room_kw[level], where=close)
            can_tighten = self._felt & (self.room_kw[level] > 0)
            worst_pu = excess[can_tighten].max(initial=worst_pu)
            broken_pu = self.broken_pu[level]
            np.maximum(broken_pu, excess, out=broken_pu, where=~can_tighten)
        self.room_kw = room_kw
        self._settle()
        return worst_pu

    def _own_corners(self) -> Iterator[tuple[int, np.ndarray]]:
        for level in range(len(self.loads_kw)):
            for weights in self.weights[self.rows]:
                for tilt in (weights**2, self._random_tilt()):
                    yield level, self._corner(level, weights, tilt)
                    yield level, self._corner(level, weights, -tilt)

    def _random_tilt(self) -> np.ndarray:
        """A mix of a few elements' weights, since the error grows with the flows through them."""
        tilt = self._rng.normal(size=3) @ self._rng.choice(self.weights[self._felt], 3)
        return 4 * tilt / np.abs(tilt).max()

    def _other_corners(self) -> Iterator[tuple[int, np.ndarray]]:
        """For the limits that seem implied, unless even their own corner leaves half their room."""
        others = self._felt.copy()
        others[self.rows] = False
        for level in (0, len(self.loads_kw) - 1):
            half_kw = self.room_kw[level] / 2
            in_reach = np.flatnonzero(others & (np.abs(self.weights) @ self._full_kw > half_kw))
            tightest_last = in_reach[np.argsort(-half_kw[in_reach])]
            for row in {self.weights[row].tobytes(): row for row in tightest_last}.values():
                weights = self.weights[row]
                for tilt in (weights**2, -(weights**2)):
                    power_kw = self._corner(level, weights, tilt)
                    if weights @ power_kw > half_kw[row]:
                        yield level, power_kw

    def limits(self, valid_for: ValidRange) -> list[GridLimit]:
        low, _, high = self.room_kw
        per_load_kw = (low - high) / (np.ptp(self.loads_kw) or np.inf)
        most_kw = np.where(per_load_kw, low + per_load_kw * self.loads_kw[0], low.clip(min=0))
        names, weights, rows = self.flow.names, self.weights, self.rows
        if not len(rows):  # stronger cars might still need one, so keep one to carry the range
            rows = np.argsort(np.where(self._felt, self.room_kw.min(axis=0), np.inf))[:1]
        return [
            GridLimit(names[row], weights[row], most_kw[row], None, per_load_kw[row], valid_for)
            for row in rows
        ]

    def unused(self) -> float:
        """The mean share of the AC flow's capacity that is given up, if all chargers draw alike."""
        unused = []
        for load_kw, room_kw, idle in zip(self.loads_kw, self.room_kw, self.idle, strict=True):
            ours = true = _share(room_kw[self.rows], self.weights[self.rows] @ self._full_kw)
            if 0 < ours < 1:
                for _ in range(2):  # secant steps
                    rise = self.flow.excess(load_kw, true * self._full_kw) - idle
                    true = max(ours, _share(-idle, rise / true))
                unused.append(1 - ours / true)
        return float(np.mean(unused or 0))

    def _at_each_level(self, share: float) -> np.ndarray:
        return np.array([self.flow.excess(kw, share * self._full_kw) for kw in self.loads_kw])

    def _corner(self, level: int, weights: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        """Powers that load a limit as far as all allow, preferring the chargers of a high tilt."""
        aim = weights + 0.05 * tilt + 0.001 * self._rng.normal(size=len(tilt))
        room_kw, bounds = self.room_kw[level, self.rows].clip(min=0), (-self.most_kw, self.most_kw)
        return linprog(-aim, self.weights[self.rows], room_kw, bounds=bounds).x

    def _settle(self) -> None:
        """Make each room a straight line in the base load, and find and fit the `rows` needed."""
        low, middle, high = self.room_kw
        self.room_kw = np.linspace(low, high, 3) - np.maximum(0, (low + high) / 2 - middle)
        low, _, high = self.room_kw
        needed = self._felt & (np.minimum(low, high) < np.abs(self.weights) @ self._full_kw)
        linear = needed & (np.minimum(low, high) >= 0)  # the rooms of the others stop at 0
        # The last variable is the base load, from 0 at the lowest to 1 at the highest.
        bounds = [(-self.most_kw, self.most_kw)] * self.flow.chargers + [(0, 1)]
        rows = np.column_stack([self.weights, low - high])
        needed[linear] = needed_rows(rows[linear], low[linear], bounds)
        self.rows = np.flatnonzero(needed)
        if len(new := np.flatnonzero(needed & ~self._fitted)):
            for row in new.tolist():
                self._fit_chord(row)
            self._settle()

    def _fit_chord(self, row: int) -> None:
        """Turn a tangent into the chord through two opposite corners, which gives up less."""
        weights = self.weights[row]
        corners_kw = np.array([self._corner(1, weights, way * weights**2) for way in (1, -1)])
        excess = [self.flow.excess(self.loads_kw[1], corner_kw)[row] for corner_kw in corners_kw]
        excess_kw, apart_kw = np.array(excess) / self._pu_per_kw[row], corners_kw[0] - corners_kw[1]
        turn, error_kw = (
            np.abs(weights) * apart_kw,
            excess_kw[0] - excess_kw[1] - weights @ apart_kw,
        )
        weights[:] = (weights + turn * error_kw / (turn @ apart_kw + self.most_kw**2)).round(3)
        self.room_kw[:, row] = self._by_level_kw[:, row] + (corners_kw @ weights - excess_kw).min()
        self._fitted[row] = True


def needed_rows(rows: np.ndarray, most: np.ndarray, bounds: Sequence | None = None) -> np.ndarray:
    """Which of the limits rows·x ≤ most it takes to keep them all, for x within `bounds`."""
    needed = np.ones(len(rows), bool)
    for row in reversed(range(len(rows))):
        loosened = most + (np.arange(len(rows)) == row)
        highest = linprog(-rows[row], rows[needed], loosened[needed], bounds=bounds or (None, None))
        needed[row] = not highest.success or -highest.fun > most[row] + 1e-9
    return needed


def _share(room: np.ndarray, at_full_power: np.ndarray) -> float:
    """The share of full power at which the first limit is reached."""
    rising = at_full_power > 1e-9
    return float(np.clip(room[rising] / at_full_power[rising], 0, 1).min(initial=1))
