"""From a continuous plan to one in whole steps: each car in turn gives its best response.

Cars that share a binding limit cannot trade its room that way. So some sweeps first price the
limits by an augmented Lagrangian, whose penalty grows until they are kept.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from baselines.optimum.bound import Prices, shadow_price
from baselines.optimum.car_slots import CarSlots, ones_at
from baselines.optimum.discrete.car import Car, own_car_costs
from baselines.optimum.own_terms import site_fields

_FIRST_PENALTY, _GROWTH = 2e-3, 2.5  # of rho for a kW, over a usual car's full power
_PER_EXCESS = 100.0  # times rho
_NEAR_SLOTS = 4  # a response stays within so many slots at full power of the car's last energies


class Search:
    """Schedules for `cars`. The sessions that `movers` lacks keep their power in `relaxed_kw`."""

    def __init__(
        self, cars: CarSlots, movers: dict[int, Car], relaxed_kw: np.ndarray, prices: Prices
    ) -> None:
        self.cars, self.movers, self.relaxed_kw = cars, movers, relaxed_kw
        self._weights, self._room, self._duals = _limits(cars, prices)
        self._of_car = {n: self._column(n) for n in movers}
        self._per_kw = cars.site.problem.rho * cars.site.slot_hours
        self._usual_kw = np.mean([car.full_kw for car in movers.values()])
        self._site_terms = [cost for cost in cars.site.own_costs if cost.of == "site"]
        if len(self._site_terms) < len(cars.site.own_costs):
            for car in movers.values():
                car.add_own_terms(relaxed_kw, cars.stored_kwh(relaxed_kw))
        self.near_slots: float = _NEAR_SLOTS
        self.start(relaxed_kw)

    def _column(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The limits that a car loads, and its weights in them by slot."""
        weights, own = self._weights, slice(*self._weights.indptr[number : number + 2])
        presence = self.cars.presence[self.movers[number].at]
        return weights.indices[own], np.outer(weights.data[own], presence.clip(min=1e-12))

    def start(self, power_kw: np.ndarray) -> None:
        cars = self.cars
        self.power_kw, self._stored_kwh = power_kw.copy(), cars.stored_kwh(power_kw)
        session = cars.spread(np.arange(len(cars.sessions)))
        shape = len(cars.sessions), cars.site.slots
        by_session = sp.csr_array((cars.presence * power_kw, (session, cars.slot)), shape)
        self._load = (self._weights @ by_session).toarray()  # its first row is the site's sum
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
        return bool(self._duals.max() > 1e-7 * self._per_kw)

    def cost(self) -> float:
        """J, with a prohibitive price for each kW above a limit."""
        cars, site, u, e = self.cars, self.cars.site, self.power_kw, self._stored_kwh
        total = u @ (cars.per_kw2 * u + np.where(u > 0, cars.per_charge_kw, cars.per_discharge_kw))
        total += cars.per_lacking_kwh @ (cars.wanted_kwh - e).clip(min=0) + cars.per_kwh @ e
        if site.own_costs:
            total += own_car_costs(cars, np.arange(cars.count), u, e).sum()
            total += self._own_site_costs(np.arange(site.slots), self._load[0]).sum()
        excess_kw = self._excesses_kw() + self._usual_kw
        return total + site.cost(self._load[0]) + _PER_EXCESS * self._per_kw * excess_kw.sum()

    def _excesses_kw(self) -> np.ndarray:
        over_kw = (self._load - self._room)[1:]
        return over_kw[over_kw > 1e-9 * self._usual_kw]

    def negotiate(self, sweeps: int, order: Sequence[int], first_penalty: float = 1.0) -> None:
        """Sweeps in which the limits are priced, not enforced, until they are kept."""
        site, duals = self.cars.site, self._duals.copy()
        penalty = first_penalty * _FIRST_PENALTY * self._per_kw / self._usual_kw
        for sweep in range(sweeps):
            for number in order:
                self._respond(number, penalty, duals)
            if sweep >= sweeps // 3 and not len(self._excesses_kw()):
                return
            if self.cars.may_peak:  # the level at which the duals sum to the demand charge
                shifted_kw = np.sort(site.base_load_kw + self._load[0] + duals[0] / (2 * penalty))
                over_kw = shifted_kw[::-1].cumsum() - site.costs.per_peak_kw / (2 * penalty)
                self.set_peak((over_kw / np.arange(1, site.slots + 1)).max())
            duals = np.maximum(0, duals + 2 * penalty * (self._load - self._room))
            penalty *= _GROWTH

    def descend(self, sweeps: int, order: Sequence[int]) -> None:
        """Sweeps within the limits, until no car changes."""
        for _ in range(sweeps):
            before_kw = self.power_kw.copy()
            for number in order:
                self._respond(number)
            self.set_peak(self.peak_kw)
            if np.array_equal(before_kw, self.power_kw):
                return

    def _respond(self, number: int, penalty: float = 0.0, duals: np.ndarray | None = None) -> None:
        car, (rows, weights), site = self.movers[number], self._of_car[number], self.cars.site
        stay, presence, levels_kw = car.stay, self.cars.presence[car.at], car.levels_kw
        others = self._load[rows, stay] - weights * self.power_kw[car.at]
        left, added_kw = self._room[rows, stay] - others, presence[:, None] * levels_kw
        sum_kw = others[0, :, None] + added_kw
        costs = (site.per_kw[stay] + 2 * site.costs.per_kw2 * others[0])[:, None] * added_kw
        if site.per_spilled_kw.any():
            spilled_kw = (-site.base_load_kw[stay, None] - sum_kw).clip(min=0)
            costs += site.per_spilled_kw[stay, None] * spilled_kw
        if self._site_terms:
            costs += self._own_site_costs(np.arange(site.slots)[stay, None], sum_kw)
        stages = {"per_kw2": site.costs.per_kw2 * presence**2}
        if duals is None:
            if self.cars.may_peak:
                costs += site.costs.per_peak_kw * (added_kw - left[0, :, None]).clip(min=0)
            ends_kw, rises = (left / weights)[1:], weights[1:] > 0
            stages["low_kw"] = ends_kw.max(axis=0, where=~rises, initial=-np.inf)
            stages["high_kw"] = ends_kw.min(axis=0, where=rises, initial=np.inf)
            stages["per_excess_kw"] = _PER_EXCESS * self._per_kw * presence
        else:
            left -= duals[rows, stay] / (2 * penalty)
            near = (np.abs(weights) * levels_kw.max() > left).any(axis=1)
            over_kw = (weights[near, :, None] * levels_kw - left[near, :, None]).clip(min=0)
            costs += penalty * (over_kw**2).sum(axis=0)
        near_kwh = self.near_slots * car.full_kw * site.slot_hours * np.array([[-1], [1]])
        power_kw, _ = car.cheapest(costs, self._stored_kwh[car.at] + near_kwh, **stages)
        gains = self.cars.charge_gain[car.at], self.cars.discharge_gain[car.at]
        self._stored_kwh[car.at] = np.minimum(power_kw * gains[0], power_kw * gains[1]).cumsum()
        self.power_kw[car.at], self._load[rows, stay] = power_kw, others + weights * power_kw

    def _own_site_costs(self, slots: np.ndarray, sum_kw: np.ndarray) -> np.ndarray:
        total, slots = np.zeros(sum_kw.size), np.broadcast_to(slots, sum_kw.shape).ravel()
        for cost in self._site_terms:
            total += cost.values(site_fields(self.cars.site, slots, sum_kw.ravel()), sum_kw.size)
        return total.reshape(sum_kw.shape)


def _limits(cars: CarSlots, prices: Prices) -> tuple[sp.csc_array, np.ndarray, np.ndarray]:
    """All limits as weights @ power ≤ room, in kW, with their duals. The first is the peak."""
    site, count, charger = cars.site, len(cars.sessions), cars.sessions["charger"]
    weights, room = [sp.csr_array(np.ones((1, count)))], [np.zeros((1, site.slots))]
    duals = [prices.peak[None]]

    def add_both_sides(members: sp.csr_array, limits_kw: np.ndarray, signed: np.ndarray) -> None:
        for side, sign in enumerate((-1, 1)):
            weights.append(sign * members)
            room.append(sign * limits_kw[:, side])
            duals.append(sign * signed.reshape(-1, site.slots))

    add_both_sides(weights[0], site.limits_kw[None], shadow_price(cars, prices))
    if site.feeders:
        feeder = np.repeat(np.arange(len(site.feeders)), [len(own) for own in site.feeders])
        wired = np.concatenate(site.feeders)
        members = ones_at(feeder, wired, (len(site.feeders), max(wired.max(), charger.max()) + 1))
        add_both_sides(members[:, charger], site.feeder_kw, prices.feeder)
    if site.has_grid:
        sums = cars.grid_sums
        weights.append(sp.csr_array((sums.weights / sums.per_kw)[:, sums.column[cars.first]]))
        room.append(sums.room / sums.per_kw)
        duals.append(0 * sums.room if prices.grid is None else prices.grid * sums.per_kw)
    by_car = sp.vstack(weights, "csc")
    by_car.sort_indices()
    return by_car, np.vstack(room), np.vstack(duals).clip(min=0)
