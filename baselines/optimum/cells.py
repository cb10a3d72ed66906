"""A scenario's data over its cells: one cell for each slot of each session, in that order."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from v2g_gym import Scenario
from v2g_gym.feeder import feeder_limits_kw
from v2g_gym.problem import due_kwh, price_scale


@dataclass(frozen=True)
class Midway:
    """What a scenario leaves out when it is the rest of an episode that began earlier."""

    stayed_slots: np.ndarray  # by session, before slot 0
    due_kwh: np.ndarray  # by session, on top of its initial energy
    price_scale: float


class Cells:
    """Energies are counted from a session's initial energy, which keeps the numbers small."""

    def __init__(self, scenario: Scenario, midway: Midway | None = None) -> None:
        self.scenario, self.h = scenario, scenario.slot_hours
        rows, slots = scenario.rows, scenario.slots
        lengths = np.minimum(rows["departure"], slots) - rows["arrival"]
        self.last = np.cumsum(lengths) - 1  # each session's last cell
        self.count = int(lengths.sum())
        self.session = np.repeat(np.arange(len(rows)), lengths)
        self.stayed = np.arange(self.count) - (self.last + 1 - lengths)[self.session]
        self.slot = self["arrival"] + self.stayed
        self.min_kw, self.max_kw = self["min_power_kw"], self["max_power_kw"]
        self.min_kwh = self["min_kwh"] - self["initial_kwh"]
        self.max_kwh = self["capacity_kwh"] - self["initial_kwh"]
        self.target_kwh = self["target_kwh"] - self["initial_kwh"]
        if midway is None:
            to_deliver_kwh = due_kwh(rows, slots) - rows["initial_kwh"]
            midway = Midway(np.zeros(len(rows)), to_deliver_kwh, price_scale(scenario.price))
        self.due_kwh = midway.due_kwh
        # `previous @ x` is x in the session's cell before, and 0 in its first.
        later = np.flatnonzero(self.stayed)
        self.previous = ones_at(later, later - 1, (self.count, self.count))
        self._set_costs(midway)
        self._set_physics()

    def __getitem__(self, field: str) -> np.ndarray:
        """A session field, for each cell."""
        return self.scenario.rows[field][self.session]

    def _set_costs(self, midway: Midway) -> None:
        """J's coefficients. Those that the problem does not have are 0."""
        scenario, h, zeros = self.scenario, self.h, np.zeros(self.count)
        self.flattening = scenario.problem.kind == "load_flattening"
        self.per_kw = self.per_export_kw = zeros  # of the power, when positive and negative
        self.per_kw2 = h * self["degradation"]  # of the power squared
        self.per_waiting_kwh = zeros  # of the distance to the target after the cell
        self.per_short_kwh = np.full(len(self.last), scenario.problem.rho)  # by session
        self.constant = h * float(scenario.base_load_kw @ scenario.base_load_kw)
        if self.flattening:
            return
        self.constant = 0.0
        per_weight = h / (self["cost_weight"] + self["priority_weight"] + self["battery_weight"])
        per_price = self["cost_weight"] * per_weight / midway.price_scale
        self.per_kw = per_price * scenario.price[self.slot]
        self.per_export_kw = per_price * scenario.discharge_price[self.slot]
        full_kw = np.maximum(self.max_kw, -self.min_kw)
        self.per_kw2 = self["battery_weight"] * per_weight / np.where(full_kw > 0, full_kw, np.inf)
        before = midway.stayed_slots[self.session]
        per_slot = (
            self["priority_weight"] * per_weight / (self["departure"] - self["arrival"] + before)
        )
        priority = per_slot * (self.stayed + before)
        if scenario.problem.priority == "running":
            self.per_waiting_kwh = self.previous.T @ priority  # a slot pays for its start
        else:
            self.per_short_kwh += np.bincount(self.session, priority, len(self.last))
            self.per_short_kwh += (per_slot * before * (before - 1) / 2)[self.last]

    def _set_physics(self) -> None:
        self.charge_gain = self.h * self["charge_efficiency"]  # kWh stored for each kW
        self.discharge_gain = self.h / self["discharge_efficiency"]
        both_ways = (self.min_kw < 0) & (self.max_kw > 0)
        self.lossy = both_ways & (self.charge_gain < self.discharge_gain)
        # Cells whose charging and discharging follow different rules.
        self.split = np.flatnonzero(self.lossy | (both_ways & (self.per_export_kw < self.per_kw)))
        self.tapered = np.flatnonzero(self["taper_start"] < 1)
        knee_kwh = (self["capacity_kwh"] * (1 - self["taper_start"]))[self.tapered]
        self.taper_kw_per_kwh = self.max_kw[self.tapered] / knee_kwh

    def slot_sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.slot, values, self.scenario.slots)

    def feeder_sums(self) -> tuple[sp.csr_array, np.ndarray]:
        """The matrix that sums cells by feeder and slot, and the (2, rows) limits of the sums."""
        scenario, slots = self.scenario, self.scenario.slots
        members = [feeder.chargers for feeder in scenario.feeders]
        feeder = np.repeat(np.arange(len(members)), [len(chargers) for chargers in members])
        wired = ones_at(np.concatenate(members), feeder, (scenario.chargers, len(members)))
        cell, feeder = wired[self["charger"]].nonzero()
        sums = ones_at(feeder * slots + self.slot[cell], cell, (len(members) * slots, self.count))
        limits_kw = feeder_limits_kw(scenario.feeders, slots)
        return sums, limits_kw.transpose(1, 0, 2).reshape(2, -1)

    def schedule_kw(self, power_kw: np.ndarray) -> np.ndarray:
        """The cells' powers as a (T, N) schedule."""
        schedule_kw = np.zeros((self.scenario.slots, self.scenario.chargers))
        schedule_kw[self.slot, self["charger"]] = power_kw
        return schedule_kw


def ones_at(rows: Any, columns: Any, shape: tuple[int, int]) -> sp.csr_array:
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
