"""Solvers' tolerances suit powers near 10 kW and costs near 1. Other sizes are scaled to those."""

import copy
import dataclasses
import math
from typing import NamedTuple, Self

import numpy as np

from baselines.optimum.bound import Prices
from baselines.optimum.car_slots import CarSlots
from v2g_gym.model.problem import SiteCosts

# Arrays of `CarSlots`. Energies scale as powers do.
_AMOUNTS = ("min_kw", "max_kw", "min_kwh", "max_kwh", "wanted_kwh")
_RATES = ("per_charge_kw", "per_discharge_kw", "per_lacking_kwh", "per_kwh")


class Units(NamedTuple):
    """The kW and the J that 1 stands for: powers of two, which scale without rounding."""

    kw: float
    cost: float
    usual_cost: float  # in J, of a usual car-slot at full power

    @classmethod
    def of(cls, cars: CarSlots) -> Self:
        site = cars.site
        full_kw = float(np.maximum(cars.max_kw[cars.first], -cars.min_kw[cars.first]).mean())
        full_kw = full_kw or float(np.abs(cars.wanted_kwh).max()) or 1.0
        per_kw = np.abs(cars.per_charge_kw).mean() + np.abs(site.per_kw).mean()
        per_kw += (cars.per_kw2.mean() + site.costs.per_kw2) * full_kw + site.costs.per_peak_kw
        usual_cost = full_kw * max(per_kw, 1e-6 * site.problem.rho)
        return cls(_unit(full_kw, 1, 1e3), _unit(usual_cost, 1e-2, 1e6), float(usual_cost))

    def scale(self, cars: CarSlots) -> CarSlots:
        """The same problem in these units, without its own terms."""
        if self.kw == self.cost == 1:
            return cars
        kw, site, per_kw = self.kw, cars.site, self.kw / self.cost
        scaled = copy.copy(cars)
        scaled.forget_sums()
        vars(scaled).update({name: getattr(cars, name) / kw for name in _AMOUNTS})
        vars(scaled).update({name: getattr(cars, name) * per_kw for name in _RATES})
        scaled.per_kw2 = cars.per_kw2 * per_kw * kw
        costs = SiteCosts(*(rate * per_kw for rate in dataclasses.astuple(site.costs)))
        scaled.site = dataclasses.replace(
            site,
            costs=dataclasses.replace(costs, per_kw2=costs.per_kw2 * kw),
            base_load_kw=site.base_load_kw / kw,
            previous_peak_kw=site.previous_peak_kw / kw,
            limits_kw=site.limits_kw / kw,
            feeder_kw=site.feeder_kw / kw,
            grid_room=None if site.grid_room is None else site.grid_room / kw,
            own_costs=(),
        )
        return scaled

    def true_prices(self, scaled: Prices) -> Prices:
        return Prices._make(None if p is None else p * (self.cost / self.kw) for p in scaled)


def _unit(size: float, least: float, most: float) -> float:
    """1 for a size in that range, or else what brings it to 10."""
    return 1.0 if least <= size <= most else 2.0 ** round(math.log2(size / 10))
