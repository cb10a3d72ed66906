"""Linear limits for a pandapower net's voltages, lines and transformers, checked by AC flow."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog

from v2g_gym.errors import InputError, check_number
from v2g_gym.grids.ac_flow import ACFlow
from v2g_gym.grids.pruning import needed_rows
from v2g_gym.model.grid import GridLimit
from v2g_gym.model.series import check_series

_SAFETY = 0.004  # the share of a limit's range that must stay free in every check
_MOST_ROUNDS = 12


class GridModel(NamedTuple):
    """What `pandapower_limits` returns.

    Attributes:
        limits: for `grid=` or `save_grid`, in kW at the charger that counts most in each.
        error_pu: the most by which the linear model broke a limit before it was widened.
        unused: the mean share of capacity given up, when all chargers draw alike.
        report: those in words, with the conditions under which the limits hold.
    """

    limits: list[GridLimit]
    error_pu: float
    unused: float
    report: str


def pandapower_limits(
    net: Any,
    buses: Sequence[int],
    charger_kw: float,
    voltage_band_pu: tuple[float, float] = (0.9, 1.1),
    base_load_kw: Any = None,
    max_loading_percent: float = 100.0,
) -> GridModel:
    """Limits that keep a net's voltages within a band and its branches within their ratings.

    The net's loads are scaled together so that they sum to the site's base load, which the limits
    then follow. It warns if the base load alone breaks one.

    Args:
        net: a pandapower net, which is left unchanged.
        buses: for each charger, the index of its bus.
        charger_kw: the most that a charger draws or feeds in. The limits hold only up to it.
        voltage_band_pu: the lowest and highest voltage at any bus.
        base_load_kw: the site's lowest and highest base load, or a series that holds them. The
            limits hold only between them; by default from 0 to the net's own load.
        max_loading_percent: of each line and transformer.

    Raises:
        InputError: an argument is invalid, or the net too weak for a linear model.
        MissingExtraError: pandapower is not installed.
    """
    charger_kw = check_number(charger_kw, "charger_kw", 0, above=True)
    low_pu, high_pu = check_series(voltage_band_pu, "voltage_band_pu", 2)
    if not 0 < low_pu < high_pu < 2:
        raise InputError(f"voltage_band_pu must be like (0.95, 1.05), not {voltage_band_pu}")
    loading = check_number(max_loading_percent, "max_loading_percent", 0, above=True) / 100
    flow = ACFlow(net, buses, (low_pu, high_pu), loading)
    given = (0, flow.nominal_kw) if base_load_kw is None else base_load_kw
    given_kw = check_series(given, "base_load_kw")
    loads_kw = np.linspace(given_kw.min(), given_kw.max(), 3)

    model, rng = _LinearModel(flow, loads_kw, len(buses), charger_kw), np.random.default_rng(0)
    errors_pu = [model.check_and_widen(rng)]
    while errors_pu[-1] > 0:
        if len(errors_pu) == _MOST_ROUNDS:
            raise InputError("no linear model of the net passed the AC check; lower charger_kw")
        errors_pu.append(model.check_and_widen(rng))
    limits, unused = model.limits(), model.unused()
    report = (
        f"{len(limits)} limits keep {low_pu:g} to {high_pu:g} pu and {loading:.0%} loading, for "
        f"chargers of up to {charger_kw:g} kW and a base load of {loads_kw[0]:,.0f} to "
        f"{loads_kw[-1]:,.0f} kW. By AC power flow the linear model broke them by up to "
        f"{max(errors_pu):.4f} pu. It was widened until a new check found no violation, and "
        f"leaves {unused:.1%} of the capacity unused."
    )
    if (model.idle > 0).any():
        level = int((model.idle > 0).any(axis=1).argmax())
        broken = (
            f"A base load of {loads_kw[level]:,.0f} kW alone breaks the limit "
            f"{flow.names[model.idle[level].argmax()]!r}. There the chargers get no room, and the "
            "limit stays broken: widen it, or lower the base load."
        )
        warnings.warn(broken, stacklevel=2)
        report += f" {broken}"
    return GridModel(limits, max(errors_pu), unused, report)


class _LinearModel:
    """weights·u ≤ room_kw[level] for each limit of a flow, at a low, middle and high base load."""

    def __init__(self, flow: ACFlow, loads_kw: np.ndarray, chargers: int, most_kw: float) -> None:
        self.flow, self.loads_kw, self.most_kw, self.ones = (
            flow,
            loads_kw,
            most_kw,
            np.ones(chargers),
        )
        self.idle = self._excess(0.0)
        # Tangents where the chargers together reach the first limit, charging and discharging.
        rise = flow.excess(loads_kw[1], 0.01 * most_kw * self.ones) - self.idle[1]
        slopes, room = np.zeros((len(rise), chargers)), np.zeros(self.idle.shape)
        for sign in (1, -1):
            rows = sign * rise > 0
            power_kw = sign * self._share(0.0 - self.idle[1], 100 * sign * rise) * most_kw
            excess = self._excess(power_kw)
            for n, more_kw in enumerate(0.01 * most_kw * np.eye(chargers)):
                changed = flow.excess(loads_kw[1], power_kw + more_kw)
                slopes[rows, n] = (changed - excess[1])[rows] / more_kw[n]
            room[:, rows] = (slopes.sum(axis=1) * power_kw - excess)[:, rows]
        self.pu_per_kw = np.abs(slopes).max(axis=1).clip(min=1e-30)
        self.weights = (slopes / self.pu_per_kw[:, None]).round(3) + 0.0
        self.room_kw = room / self.pu_per_kw
        self.safety_pu = _SAFETY * np.abs(self.idle).max(axis=0)
        self.rows = self.pu_per_kw * most_kw > 1e-6  # the others hardly depend on the chargers

    def _excess(self, power_kw: float) -> np.ndarray:
        return np.array([self.flow.excess(kw, power_kw * self.ones) for kw in self.loads_kw])

    @staticmethod
    def _share(room: np.ndarray, at_full_power: np.ndarray) -> float:
        """The share of full power at which the first limit is reached."""
        rising = at_full_power > 1e-9
        return float(np.clip(room[rising] / at_full_power[rising], 0, 1).min(initial=1))

    def check_and_widen(self, rng: np.random.Generator) -> float:
        """Run corners of the limits through the AC flow, tighten the limits that those break or
        nearly break, and return the worst violation. The error is largest at such corners."""
        self._straighten_and_prune()
        weights, rooms_kw, worst_pu = self.weights[self.rows], self.room_kw.clip(min=0), 0.0
        for level, load_kw in enumerate(self.loads_kw):
            for row in weights:
                for tilt in (row**2, -(row**2), rng.normal(size=len(row))):
                    aim = row + 0.05 * tilt + 0.001 * rng.normal(size=len(row))
                    bounds = -self.most_kw, self.most_kw
                    power_kw = linprog(-aim, weights, rooms_kw[level, self.rows], bounds=bounds).x
                    excess = self.flow.excess(load_kw, power_kw)
                    safe_kw = self.weights @ power_kw - (excess + self.safety_pu) / self.pu_per_kw
                    close = (excess > -self.safety_pu) & self.weights.any(axis=1)
                    self.room_kw[level, close] = np.minimum(self.room_kw[level], safe_kw)[close]
                    self.rows_next |= close
                    worst_pu = excess[close & (rooms_kw[level] > 0)].max(initial=worst_pu)
        self.rows = self.rows_next
        return worst_pu

    def _straighten_and_prune(self) -> None:
        """Lower each room to a straight line in the base load, and keep the rows that it takes."""
        low, middle, high = self.room_kw
        sag_kw = np.maximum(0, (low + high) / 2 - middle)
        self.room_kw = np.linspace(low, high, 3) - sag_kw
        low, _, high = self.room_kw
        self.rows &= np.minimum(low, high) < np.abs(self.weights).sum(axis=1) * self.most_kw
        # The last variable is the base load, from 0 at the lowest to 1 at the highest.
        low, high = low[self.rows], high[self.rows]
        rows = np.column_stack([self.weights[self.rows], low - high])
        bounds = [(-self.most_kw, self.most_kw)] * len(self.ones) + [(0, 1)]
        sure = np.minimum(low, high) < 0  # a room that stops at 0 is not linear
        needed = np.ones(len(rows), bool)
        needed[~sure] = needed_rows(rows[~sure], low[~sure], bounds)
        self.rows[self.rows] = needed
        self.rows_next = self.rows.copy()

    def limits(self) -> list[GridLimit]:
        self._straighten_and_prune()
        low, _, high = self.room_kw
        per_load_kw = (low - high) / (np.ptp(self.loads_kw) or 1.0)
        most_kw = np.where(per_load_kw, low + per_load_kw * self.loads_kw[0], low.clip(min=0))
        return [
            GridLimit(self.flow.names[r], self.weights[r], most_kw[r], None, per_load_kw[r])
            for r in np.flatnonzero(self.rows)
        ]

    def unused(self) -> float:
        at_full_power, unused = self.weights[self.rows].sum(axis=1) * self.most_kw, []
        for load_kw, room_kw, idle in zip(self.loads_kw, self.room_kw, self.idle, strict=True):
            ours = true = self._share(room_kw[self.rows], at_full_power)
            for _ in range(2 * (ours > 0)):  # secant steps to the share that the AC flow allows
                rise = self.flow.excess(load_kw, true * self.most_kw * self.ones) - idle
                true = self._share(-idle, rise / true)
            if 0 < ours < 1:
                unused.append(1 - ours / true)
        return float(np.mean(unused or 0))
