"""Power in the model. Plainly it is one variable a car-slot; losses, export prices, wear,
taper and feeders add to that here, and only where they apply."""

import cvxpy as cp
import numpy as np

from baselines.optimum.car_slots import CarSlots, Sums, summing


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


class Physics:
    """`x` is each car-slot's power, and after those the discharge of each split one.

    In a split one the first is its charging alone. Nothing then forbids doing both at once:
    with losses that burns energy, which makes the model a relaxation.
    """

    def __init__(self, cars: CarSlots, direction: np.ndarray | None) -> None:
        self.cars, split = cars, cars.split
        low_kw, high_kw = cars.min_kw, cars.max_kw
        if direction is not None:
            low_kw, high_kw = low_kw * (direction <= 0), high_kw * (direction >= 0)
        self.place = place = np.concatenate([np.arange(cars.count), split])
        low_kw, high_kw = low_kw[place], high_kw[place]
        low_kw[split] = high_kw[cars.count :] = 0.0
        self.x = x = cp.Variable(len(place), bounds=[low_kw, high_kw])

        charging = high_kw > 0
        gain = np.where(charging, cars.charge_gain[place], cars.discharge_gain[place])
        per_kw = np.where(charging, cars.per_charge_kw[place], cars.per_discharge_kw[place])
        self.power_kw = summing(place, cars.count) @ x if len(split) else x
        self.stored_kwh = summing(place, cars.count, gain) @ x
        # Squaring charge and discharge apart equals u² when one is 0, and costs more otherwise.
        self.power_cost = per_kw @ x
        if cars.per_kw2.any():
            self.power_cost += cars.per_kw2[place] @ cp.square(x)
        self.taper: cp.Constraint | None = None
        self.feeders: SumLimits | None = None

    def constraints(self, e: cp.Variable) -> list[cp.Constraint]:
        cars, constraints = self.cars, []
        if cars.lossy.any():  # a slot shared between charging and discharging
            both = np.flatnonzero(cars.lossy[cars.split])
            charge, discharge = self.x[cars.split[both]], self.x[cars.count + both]
            high_kw, low_kw = cars.max_kw[cars.split[both]], cars.min_kw[cars.split[both]]
            constraints.append(
                cp.multiply(1 / high_kw, charge) + cp.multiply(1 / low_kw, discharge) <= 1
            )
        if len(cars.tapered):
            room_kwh = cars.max_kwh[cars.tapered] - cars.previous[cars.tapered] @ e
            self.taper = self.x[cars.tapered] <= cp.multiply(cars.taper_kw_per_kwh, room_kwh)
            constraints.append(self.taper)
        if cars.site.feeders:
            self.feeders = SumLimits(cars.by_feeder @ self.power_kw, cars.feeder_sums)
            constraints += self.feeders.constraints
        return constraints

    def charge_and_discharge_kw(self) -> tuple[np.ndarray, np.ndarray]:
        """Both, as magnitudes, in each car-slot of the solved model."""
        cars, x = self.cars, np.asarray(self.x.value)
        discharge_kw = np.maximum(-x[: cars.count], 0)
        discharge_kw[cars.split] = -x[cars.count :]
        return np.maximum(x[: cars.count], 0), discharge_kw
