"""One session as the dynamic program takes it."""

import math

import numpy as np

from baselines.optimum.car_slots import CarSlots
from baselines.optimum.discrete import dynamic_program as dp
from baselines.optimum.own_terms import car_fields
from v2g_gym.model.charger import least_on_kw

_MOST_LEVELS, _MOST_CELLS = 96, 4_000_000  # beyond these, the search skips steps
_TRIED_LEVELS = 20  # where a charger has no steps


class Car:
    """Session `number` of `cars`.

    Attributes:
        at, stay: its car-slots, and its slots.
        levels_kw: the powers for which `cheapest` takes costs.
        exact: whether `cheapest` can try every schedule that the car can follow.
    """

    def __init__(self, cars: CarSlots, number: int) -> None:
        session, first, slots = cars.sessions[number], cars.first[number], cars.lengths[number]
        self.at = at = slice(first, first + slots)
        self.stay = slice(cars.slot[first], cars.slot[first] + slots)
        self._cars, self._record = cars, np.zeros(1, dp.CAR)
        car = self._record[0]
        for name in ("min_kw", "max_kw", "min_kwh", "max_kwh", "charge_gain", "discharge_gain"):
            car[name] = getattr(cars, name)[first]
        knee_kwh = session["capacity_kwh"] * (1 - session["taper_start"])
        tapers = knee_kwh > 0 and session["max_power_kw"] > 0
        car["taper_kw_per_kwh"] = session["max_power_kw"] / knee_kwh if tapers else np.inf
        self.full_kw = max(car["max_kw"], -car["min_kw"])
        on_kw = float(least_on_kw(session))
        span_kw = (car["max_kwh"] - car["min_kwh"]) / car["charge_gain"]
        finest_kw = max(self.full_kw / _MOST_LEVELS, dp.LATTICES * slots * span_kw / _MOST_CELLS)
        car["step_kw"] = step_kw = _step_kw(session["step_kw"], on_kw, self.full_kw, finest_kw)
        lossless = car["charge_gain"] == car["discharge_gain"] or car["min_kw"] == 0
        self.exact = step_kw == session["step_kw"] and lossless and not tapers

        car["lowest"] = math.ceil(car["min_kw"] / step_kw - 1e-9)
        car["highest"] = math.floor(car["max_kw"] / step_kw + 1e-9)
        car["least_on"] = max(1, min(math.ceil(on_kw / step_kw - 1e-9), _MOST_LEVELS + 1))
        car["points"] = math.ceil(span_kw / step_kw) + 3
        self._point_kwh = step_kw * car["charge_gain"]
        through_kwh = np.array([0.0, car["max_kwh"], car["min_kwh"]])
        below = np.ceil((through_kwh - car["min_kwh"]) / self._point_kwh + 1e-6)
        car["origin_kwh"] = through_kwh - below * self._point_kwh

        self.levels_kw = kw = step_kw * np.arange(car["lowest"] - 1, car["highest"] + 2)
        self._by_level = np.outer(cars.per_charge_kw[at], kw.clip(min=0))
        self._by_level += np.outer(cars.per_discharge_kw[at], kw.clip(max=0))
        self._by_point = np.zeros((0, dp.LATTICES, car["points"]))
        self._stages = np.zeros(slots, dp.STAGE)
        for name in ("per_lacking_kwh", "wanted_kwh", "per_kwh"):
            self._stages[name] = getattr(cars, name)[at]
        self._ahead_kwh = np.arange(1, slots + 1) * [
            [car["min_kw"] * car["discharge_gain"]],
            [car["max_kw"] * car["charge_gain"]],
        ]

    def add_own_terms(self, power_kw: np.ndarray, stored_kwh: np.ndarray) -> None:
        """As a cost of the power plus one of the energy, each with the other as in this plan."""
        car, at = self._record[0], np.arange(self.at.start, self.at.stop)[:, None]
        points_kwh = car["origin_kwh"][:, None] + self._point_kwh * np.arange(car["points"])
        points_kwh = points_kwh.ravel().clip(car["min_kwh"], car["max_kwh"])
        levels_kw = self.levels_kw.clip(car["min_kw"], car["max_kw"])
        self._by_level += own_car_costs(self._cars, at, levels_kw, stored_kwh[at])
        by_point = own_car_costs(self._cars, at, power_kw[at], points_kwh)
        self._by_point = by_point.reshape(len(at), dp.LATTICES, -1)

    def cheapest(
        self, by_level: np.ndarray, near_kwh: np.ndarray | None = None, **stages: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Its best powers, and their cost.

        Args:
            by_level: costs on top of its own, by slot and level.
            near_kwh: the lowest and the highest energy to try after each slot.
            stages: what is added to fields of `STAGE`.
        """
        given, slots = self._stages.copy(), len(self._stages)
        given["per_kw2"] = self._cars.per_kw2[self.at]
        for name, values in stages.items():
            given[name] += values
        low_kwh, high_kwh = self._ahead_kwh
        if near_kwh is not None:
            low_kwh, high_kwh = np.maximum(low_kwh, near_kwh[0]), np.minimum(high_kwh, near_kwh[1])
        margin_kwh = 1e-6 * self._point_kwh
        given["low_kwh"], given["high_kwh"] = low_kwh - margin_kwh, high_kwh + margin_kwh
        value = np.empty((slots, *self._by_point.shape[1:]))
        spans, power_kw = np.empty((slots, dp.LATTICES, 2), np.int64), np.empty(slots)
        tables = given, self._by_level + by_level, self._by_point, value, spans
        return power_kw, dp.best_schedule(self._record, tables, power_kw)


def _step_kw(own_kw: float, on_kw: float, full_kw: float, finest_kw: float) -> float:
    """A multiple of the charger's step; without one, a fraction of its minimum."""
    if own_kw > 0:
        return own_kw * max(1, math.ceil(finest_kw / own_kw))
    wanted_kw = max(full_kw / _TRIED_LEVELS, finest_kw) or 1.0
    return on_kw / (on_kw // wanted_kw) if on_kw >= wanted_kw else wanted_kw


def own_car_costs(cars: CarSlots, *entries: np.ndarray) -> np.ndarray:
    """The sum of the cars' own terms at car-slots, powers and energies, which are broadcast."""
    shaped = np.broadcast_arrays(*entries)
    at, power_kw, stored_kwh = (values.ravel() for values in shaped)
    fields, total = car_fields(cars, at, power_kw, stored_kwh, cars.leaving[at]), np.zeros(len(at))
    for cost in cars.site.own_costs:
        total += cost.values(fields, len(at)) if cost.of == "car" else 0.0
    return (cars.presence[at] * total).reshape(shaped[0].shape)
