"""What the solvers know of the cars: a value for each slot of each session, in that order."""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from baselines.optimum.grid_sums import GridSums
from baselines.optimum.site_slots import SiteSlots
from v2g_gym import Scenario
from v2g_gym.kernel.costs import ramp_sum
from v2g_gym.model.charger import columns, is_discrete, power_limits_kw
from v2g_gym.model.problem import car_costs, due_kwh


class Sums(NamedTuple):
    """Sums of power, by slot or by feeder and slot. Both arrays hold (lower, upper)."""

    limits_kw: np.ndarray
    reach_kw: np.ndarray  # what the cars plugged in can draw

    @property
    def range_kw(self) -> np.ndarray:
        return self.limits_kw.clip(*self.reach_kw)


class CarSlots:
    """Bounds and cost coefficients of each car-slot, for its power u and the energy e after it.

    A car-slot costs

        per_kw2·u² + per_charge_kw·max(0, u) − per_discharge_kw·max(0, −u)
        + per_lacking_kwh·max(0, wanted_kwh − e) + per_kwh·e

    Energies count from a session's initial energy, which keeps the numbers small.

    Args:
        sessions: rows like `Scenario.rows`. A car that came before slot 0 has a negative arrival,
            and `initial_kwh` is what it holds at slot 0.
        need_kwh: what each is due on top of `initial_kwh`.

    A planner may change the coefficients, and these attributes, before the first use:
        presence: the chance that the car is there, which weighs its power in all sums, and its
            own terms.
        leaving: for own terms, the chance that a car that is there leaves after the slot.
        episode_rows: the sessions as own terms see them, counted from the episode's start.
    """

    def __init__(self, site: SiteSlots, sessions: np.ndarray, need_kwh: np.ndarray) -> None:
        self.site, self.need_kwh = site, need_kwh
        self.sessions = self.episode_rows = sessions
        first_slot = np.maximum(sessions["arrival"], 0)
        self.lengths = np.minimum(sessions["departure"], site.slots) - first_slot
        self.last = np.cumsum(self.lengths) - 1  # each session's last car-slot
        self.first = self.last + 1 - self.lengths
        self.count = int(self.last[-1]) + 1
        self.session = self.spread(np.arange(len(sessions)))
        self.slot = np.arange(self.count) + self.spread(first_slot - self.first)
        self.discrete = bool(is_discrete(sessions).any())
        self.min_kw, self.max_kw = map(self.spread, power_limits_kw(sessions))
        self.min_kwh = self.spread(sessions["min_kwh"] - sessions["initial_kwh"])
        self.max_kwh = self.spread(sessions["capacity_kwh"] - sessions["initial_kwh"])
        self.presence, self.leaving = np.ones(self.count), np.zeros(self.count)
        self.leaving[self.last] = 1.0
        self._set_costs()
        self._set_physics()

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        rows = scenario.rows
        return cls(
            SiteSlots.of(scenario), rows, due_kwh(rows, scenario.slots) - rows["initial_kwh"]
        )

    def spread(self, by_session: np.ndarray) -> np.ndarray:
        """Each session's value, for each of its car-slots."""
        return by_session.repeat(self.lengths)

    def _set_costs(self) -> None:
        site, sessions, spread = self.site, self.sessions, self.spread
        costs = car_costs(site.problem, sessions, site.slot_hours)
        per_price = spread(costs.per_price / site.price_scale)
        self.per_kw2 = spread(costs.per_kw2)
        self.per_charge_kw = per_price * site.price[self.slot]
        self.per_discharge_kw = per_price * site.export_price[self.slot]
        self.per_discharge_kw -= spread(costs.per_discharged_kw)
        # The next slot pays for the wait, by its ramp. After the last one the shortfall is paid.
        stay = sessions["departure"] - sessions["arrival"]
        stayed = self.slot + spread(1 - sessions["arrival"])
        self.wanted_kwh = spread(sessions["target_kwh"] - sessions["initial_kwh"])
        self.per_lacking_kwh = spread(costs.per_waiting_kwh / stay) * stayed
        self.wanted_kwh[self.last] = self.need_kwh
        late = costs.per_late_kwh * ramp_sum(columns(sessions), self.slot[self.last])
        self.per_lacking_kwh[self.last] = site.problem.rho + late
        self.per_kwh = np.zeros(self.count)

    def _set_physics(self) -> None:
        sessions, h = self.sessions, self.site.slot_hours
        self.charge_gain = self.spread(h * sessions["charge_efficiency"])  # kWh stored for each kW
        self.discharge_gain = self.spread(h / sessions["discharge_efficiency"])
        both_ways = (self.min_kw < 0) & (self.max_kw > 0)
        self.lossy = both_ways & (self.charge_gain < self.discharge_gain)
        # Where charging and discharging follow different rules, each gets a variable.
        kinked = both_ways & (self.per_discharge_kw < self.per_charge_kw)
        self.split = np.flatnonzero(self.lossy | kinked)
        tapers = (sessions["taper_start"] < 1) & (sessions["max_power_kw"] > 0)
        self.tapered = np.flatnonzero(self.spread(tapers))
        knee_kwh = sessions["capacity_kwh"] * (1 - sessions["taper_start"])
        per_kwh = sessions["max_power_kw"][tapers] / knee_kwh[tapers]
        self.taper_kw_per_kwh = per_kwh.repeat(self.lengths[tapers])
        self.kw_per_room_kwh = rate = 1 / self.charge_gain  # the most that a battery takes
        rate[self.tapered] = np.minimum(rate[self.tapered], self.taper_kw_per_kwh)

    def by_slot(self, power_kw: np.ndarray) -> np.ndarray:
        return np.bincount(self.slot, self.presence * power_kw, self.site.slots)

    def forget_sums(self) -> None:
        """Call this after a change to the site, the bounds or `presence`."""
        for name in ("site_sums", "by_feeder", "feeder_sums", "grid_sums", "may_peak"):
            vars(self).pop(name, None)

    @cached_property
    def previous(self) -> sp.csr_array:
        """`previous @ x` is x in the session's slot before, and 0 in its first."""
        later = np.delete(np.arange(self.count), self.first)
        return ones_at(later, later - 1, (self.count, self.count))

    @cached_property
    def site_sums(self) -> Sums:
        reach_kw = np.array([self.by_slot(self.min_kw), self.by_slot(self.max_kw)])
        return Sums(self.site.limits_kw, reach_kw)

    @cached_property
    def by_feeder(self) -> sp.csr_array:
        """The matrix that sums car-slots by feeder and slot."""
        members, slots, charger = self.site.feeders, self.site.slots, self.sessions["charger"]
        feeder = np.repeat(np.arange(len(members)), [len(chargers) for chargers in members])
        wired = np.concatenate(members)
        shape = max(wired.max(), charger.max()) + 1, len(members)
        place, feeder = ones_at(wired, feeder, shape)[self.spread(charger)].nonzero()
        entries = self.presence[place], (feeder * slots + self.slot[place], place)
        return sp.csr_array(entries, (len(members) * slots, self.count))

    @cached_property
    def feeder_sums(self) -> Sums:
        reach_kw = np.array([self.by_feeder @ self.min_kw, self.by_feeder @ self.max_kw])
        return Sums(self.site.feeder_kw.transpose(1, 0, 2).reshape(2, -1), reach_kw)

    @cached_property
    def grid_sums(self) -> GridSums:
        bounds_kw = self.min_kw, self.max_kw
        return GridSums(self.site, self.sessions, self.session, self.slot, self.presence, bounds_kw)

    @cached_property
    def may_peak(self) -> bool:
        """Whether a schedule can incur the demand charge."""
        site = self.site
        if not site.costs.per_peak_kw:
            return False
        return bool((site.base_load_kw + self.site_sums.range_kw[1]).max() > site.previous_peak_kw)

    def stored_kwh(self, power_kw: np.ndarray) -> np.ndarray:
        """The energy after each car-slot."""
        gain_kwh = np.minimum(power_kw * self.charge_gain, power_kw * self.discharge_gain)
        total_kwh = gain_kwh.cumsum()
        return total_kwh - self.spread((total_kwh - gain_kwh)[self.first])

    def table(self, values: np.ndarray, chargers: int) -> np.ndarray:
        """The car-slots' values by slot and charger, with 0 where vacant."""
        table = np.zeros((self.site.slots, chargers))
        table[self.slot, self.spread(self.sessions["charger"])] = values
        return table


def ones_at(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def summing(row: np.ndarray, rows: int, factors: np.ndarray | float = 1.0) -> sp.csr_array:
    """The matrix that adds each entry of a vector, times its factor, to its `row`."""
    return sp.csr_array((factors * np.ones(len(row)), (row, np.arange(len(row)))), (rows, len(row)))
