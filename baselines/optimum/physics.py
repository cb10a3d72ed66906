"""Power in the model. Plainly it is one variable a cell; losses, export prices, taper and
feeders add to that here, and only in the cells they concern."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from baselines.optimum.cells import Cells, ones_at
from baselines.optimum.limits import SumLimits


class Physics:
    """`x` is each cell's power, and after those the discharge of each split cell.

    In a split cell the first is its charging alone. Nothing then forbids doing both at once:
    with losses that burns energy, which makes the model a relaxation.
    """

    def __init__(self, cells: Cells, direction: np.ndarray | None) -> None:
        self.cells, split = cells, cells.split
        low_kw, high_kw = cells.min_kw, cells.max_kw
        if direction is not None:
            low_kw, high_kw = low_kw * (direction <= 0), high_kw * (direction >= 0)
        cell = np.concatenate([np.arange(cells.count), split])
        low_kw, high_kw = low_kw[cell], high_kw[cell]
        low_kw[split] = high_kw[cells.count :] = 0.0
        self.x = x = cp.Variable(len(cell), bounds=[low_kw, high_kw])

        def by_cell(factors: np.ndarray) -> sp.csr_array:
            return sp.csr_array((factors, (cell, np.arange(len(cell)))), (cells.count, len(cell)))

        charging = high_kw > 0
        gain = np.where(charging, cells.charge_gain[cell], cells.discharge_gain[cell])
        per_kw = np.where(charging, cells.per_kw[cell], cells.per_export_kw[cell])
        self.power_kw = by_cell(np.ones(len(cell))) @ x if len(split) else x
        self.stored_kwh = by_cell(gain) @ x
        # Squaring charge and discharge apart equals u² when one is 0, and costs more otherwise.
        self.power_cost = per_kw @ x + cells.per_kw2[cell] @ cp.square(x)
        self.taper: cp.Constraint | None = None
        self.feeders: SumLimits | None = None

    def constraints(self, e: cp.Variable) -> list[cp.Constraint]:
        cells, constraints = self.cells, []
        if cells.lossy.any():  # a slot shared between charging and discharging
            both = np.flatnonzero(cells.lossy[cells.split])
            charge, discharge = self.x[cells.split[both]], self.x[cells.count + both]
            high_kw, low_kw = cells.max_kw[cells.split[both]], cells.min_kw[cells.split[both]]
            constraints.append(
                cp.multiply(1 / high_kw, charge) + cp.multiply(1 / low_kw, discharge) <= 1
            )
        if len(cells.tapered):
            pick = ones_at(
                np.arange(len(cells.tapered)), cells.tapered, (len(cells.tapered), cells.count)
            )
            room_kwh = cells.max_kwh[cells.tapered] - (pick @ cells.previous) @ e
            self.taper = self.x[cells.tapered] <= cp.multiply(cells.taper_kw_per_kwh, room_kwh)
            constraints.append(self.taper)
        if cells.scenario.feeders:
            self.feeder_sums, limits_kw = sums, _ = cells.feeder_sums()
            reach_kw = sums @ cells.min_kw, sums @ cells.max_kw
            self.feeders = SumLimits(sums @ self.power_kw, limits_kw, *reach_kw, "feeder")
            constraints += self.feeders.constraints
        return constraints

    def charge_and_discharge_kw(self) -> tuple[np.ndarray, np.ndarray]:
        """Both, as magnitudes, in each cell of the solved model."""
        cells, x = self.cells, np.asarray(self.x.value)
        discharge_kw = np.maximum(-x[: cells.count], 0)
        discharge_kw[cells.split] = -x[cells.count :]
        return np.maximum(x[: cells.count], 0), discharge_kw
