"""From a continuous plan to allowed powers: each car in turn gives its best response to the others.

One round of responses is a sweep. Cars that share a binding limit cannot trade its room that way.
So they first negotiate: an augmented Lagrangian prices the limits, and its penalty on the excess
grows from sweep to sweep until they are kept.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from baselines.optimum.discrete.car import Car, own_car_costs
from baselines.optimum.limits import Limits
from baselines.optimum.own_terms import site_fields

_PENALTY = 2e-3  # of rho for a kW, over a usual car's full power
_PER_EXCESS = 100.0  # times rho
_NEAR_SLOTS = 4  # a response stays within so many slots at full power of the car's last energies


class Pace(NamedTuple):
    """How a negotiation raises its penalty."""

    sweeps: int
    penalty: float  # the first, as a multiple of `_PENALTY`
    growth: float  # its factor from one sweep to the next


class Search:
    """Schedules for `limits.cars`. Sessions that `movers` lacks keep their power in `relaxed_kw`.

    `duals` are the relaxation's, for the rows of `limits`.
    """

    def __init__(
        self, limits: Limits, movers: dict[int, Car], relaxed_kw: np.ndarray, duals: np.ndarray
    ) -> None:
        self.cars = cars = limits.cars
        self.limits, self.movers, self.relaxed_kw = limits, movers, relaxed_kw
        self._duals, self._room, self._of_car = duals, limits.room_kw.copy(), {}
        self._per_kw = cars.site.problem.rho * cars.site.slot_hours
        self._usual_kw = np.mean([car.full_kw for car in movers.values()])
        self._site_terms = [cost for cost in cars.site.own_costs if cost.of == "site"]
        own_terms = len(self._site_terms) < len(cars.site.own_costs)
        stored_kwh = cars.stored_kwh(relaxed_kw)
        for number, car in movers.items():
            rows, weights = limits.of_session(number)
            self._of_car[number] = rows, weights[:, None] * np.maximum(cars.presence[car.at], 1e-12)
            if own_terms:
                car.add_own_terms(relaxed_kw, stored_kwh)
        self.aim_kw = limits.room_kw  # the room that a negotiation aims at
        self.near_slots: float = _NEAR_SLOTS
        self.start(relaxed_kw)

    def start(self, power_kw: np.ndarray, allowed: bool = False) -> None:
        """Go on from these powers. A car leaves `allowed` powers only for better ones."""
        self.power_kw, self._allowed = power_kw.copy(), dict.fromkeys(self.movers, allowed)
        self._load = self.limits.load_kw(power_kw)
        self.set_peak(self.peak_kw)

    @property
    def peak_kw(self) -> float:
        return (self.cars.site.base_load_kw + self._load[0]).max()

    def set_peak(self, peak_kw: float) -> None:
        """The load above which responses pay the demand charge."""
        site = self.cars.site
        self._room[0] = max(peak_kw, site.previous_peak_kw) - site.base_load_kw
        self._room[0] += 0.0 if self.cars.may_peak else np.inf

    @property
    def binds(self) -> bool:
        """Whether the continuous plan puts a price on some limit."""
        return bool(self.limits.binding(self._duals).any())

    def groups(self) -> list[np.ndarray]:
        """If the binding limits tie the cars into several sets, a mask of car-slots for each."""
        weights = abs(self.limits.weights[self.limits.binding(self._duals).any(axis=1)])
        _, labels = connected_components(sp.block_array([[None, weights.T], [weights, None]]))
        of_car_slot, tied = labels[self.cars.session], np.unique(labels[weights.shape[1] :])
        return [of_car_slot == label for label in tied] if len(tied) > 1 else []

    def cost(self, u: np.ndarray) -> float:
        """J of these powers, with a prohibitive price for each kW above a limit."""
        cars, site = self.cars, self.cars.site
        e, load = cars.stored_kwh(u), self.limits.load_kw(u)
        total = u @ (cars.per_kw2 * u + np.where(u > 0, cars.per_charge_kw, cars.per_discharge_kw))
        total += cars.per_lacking_kwh @ (cars.wanted_kwh - e).clip(min=0) + cars.per_kwh @ e
        if site.own_costs:
            total += own_car_costs(cars, np.arange(cars.count), u, e).sum()
            total += self._own_site_costs(np.arange(site.slots), load[0]).sum()
        excess_kw = self._excesses_kw(load) + self._usual_kw
        return total + site.cost(load[0]) + _PER_EXCESS * self._per_kw * excess_kw.sum()

    def _excesses_kw(self, load: np.ndarray) -> np.ndarray:
        over_kw = (load - self._room)[1:]
        return over_kw[over_kw > 1e-9 * self._usual_kw]

    def negotiate(self, order: Sequence[int], pace: Pace) -> None:
        """Sweeps in which the limits are priced, not enforced, until they are kept."""
        site, duals, aim_kw = self.cars.site, self._duals, self.aim_kw.copy()
        penalty = pace.penalty * _PENALTY * self._per_kw / self._usual_kw
        for sweep in range(pace.sweeps):
            before_kw, aim_kw[0] = self.power_kw.copy(), self._room[0]
            room_kw = aim_kw - duals / (2 * penalty)
            for number in order:
                self._respond(number, room_kw, penalty)
            settled = np.array_equal(before_kw, self.power_kw) and not self.cars.may_peak
            if (settled or sweep >= pace.sweeps // 3) and not len(self._excesses_kw(self._load)):
                return
            if self.cars.may_peak:  # the level at which the duals sum to the demand charge
                shifted_kw = np.sort(site.base_load_kw + self._load[0] + duals[0] / (2 * penalty))
                over_kw = shifted_kw[::-1].cumsum() - site.costs.per_peak_kw / (2 * penalty)
                self.set_peak((over_kw / np.arange(1, site.slots + 1)).max())
                aim_kw[0] = self._room[0]
            duals = np.maximum(0, duals + 2 * penalty * (self._load - aim_kw))
            penalty *= pace.growth

    def descend(self, sweeps: int, order: Sequence[int]) -> None:
        """Sweeps within the limits, until no car changes."""
        for _ in range(sweeps):
            before_kw = self.power_kw.copy()
            for number in order:
                self._respond(number, self._room)
            self.set_peak(self.peak_kw)
            if np.array_equal(before_kw, self.power_kw):
                return

    def _respond(self, number: int, room_kw: np.ndarray, penalty: float = 0.0) -> None:
        """One car's best response. Without a `penalty` on the squared excess, it keeps the room."""
        car, (rows, weights), site = self.movers[number], self._of_car[number], self.cars.site
        stay, presence, levels_kw = car.stay, self.cars.presence[car.at], car.levels_kw
        others = self._load[rows, stay] - weights * self.power_kw[car.at]
        left, added_kw = room_kw[rows, stay] - others, presence[:, None] * levels_kw
        sum_kw = others[0, :, None] + added_kw
        costs = (site.per_kw[stay] + 2 * site.costs.per_kw2 * others[0])[:, None] * added_kw
        if site.per_spilled_kw.any():
            spilled_kw = (-site.base_load_kw[stay, None] - sum_kw).clip(min=0)
            costs += site.per_spilled_kw[stay, None] * spilled_kw
        if self._site_terms:
            costs += self._own_site_costs(np.arange(site.slots)[stay, None], sum_kw)
        stages = {"per_kw2": site.costs.per_kw2 * presence**2}
        if not penalty:
            if self.cars.may_peak:
                costs += site.costs.per_peak_kw * (added_kw - left[0, :, None]).clip(min=0)
            ends_kw, rises = (left / weights)[1:], weights[1:] > 0
            stages["low_kw"] = ends_kw.max(axis=0, where=~rises, initial=-np.inf)
            stages["high_kw"] = ends_kw.min(axis=0, where=rises, initial=np.inf)
            stages["per_excess_kw"] = _PER_EXCESS * self._per_kw * presence
        else:
            near = (np.abs(weights) * car.full_kw > left).any(axis=1)
            over_kw = (weights[near, :, None] * levels_kw - left[near, :, None]).clip(min=0)
            costs += penalty * (over_kw**2).sum(axis=0)
        near_kwh, power_kw = self.near_slots * car.full_kw * site.slot_hours, self.power_kw[car.at]
        car.improve(power_kw, self._allowed[number], costs, near_kwh, **stages)
        self._allowed[number], self._load[rows, stay] = True, others + weights * power_kw

    def _own_site_costs(self, slots: np.ndarray, sum_kw: np.ndarray) -> np.ndarray:
        total, slots = np.zeros(sum_kw.size), np.broadcast_to(slots, sum_kw.shape).ravel()
        for cost in self._site_terms:
            total += cost.values(site_fields(self.cars.site, slots, sum_kw.ravel()), sum_kw.size)
        return total.reshape(sum_kw.shape)
