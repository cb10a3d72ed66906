"""One session as the dynamic program takes it: its levels of power and its bins of energy."""

import math
from functools import cached_property

import numpy as np

from baselines.optimum.car_slots import CarSlots
from baselines.optimum.discrete import dynamic_program as dp
from baselines.optimum.own_terms import car_fields
from v2g_gym.model.charger import least_on_kw

# A car with more levels in one direction, or more slots × bins, gets wider steps.
_MOST_LEVELS, _MOST_CELLS = 96, 4_000_000
_MOST_BINS_PER_STEP = 256


class Car:
    """Session `number` of `cars`, with about `work` bins × levels in each slot.

    Attributes:
        at, stay: its car-slots, and its slots.
        levels_kw: the powers for which `improve` takes costs.
        allowed_kw: the powers that it tries. A nearly full or empty battery cuts them.
    """

    def __init__(self, cars: CarSlots, number: int, work: float) -> None:
        session, first, slots = cars.sessions[number], cars.first[number], cars.lengths[number]
        self.at = at = slice(first, first + slots)
        self.stay = slice(cars.slot[first], cars.slot[first] + slots)
        self.min_kw, self.max_kw = float(cars.min_kw[first]), float(cars.max_kw[first])
        self.min_kwh, self.max_kwh = float(cars.min_kwh[first]), float(cars.max_kwh[first])
        self.charge_gain, self.discharge_gain = cars.charge_gain[first], cars.discharge_gain[first]
        self.kw_per_room_kwh = float(cars.kw_per_room_kwh[first])
        self.full_kw, self.on_kw = max(self.max_kw, -self.min_kw), float(least_on_kw(session))
        self._cars, self.stages = cars, np.zeros(slots, dp.STAGE)
        self._set_bins(float(session["step_kw"]), work)
        self._set_levels()
        for name in ("per_kw2", "per_lacking_kwh", "wanted_kwh", "per_kwh"):
            self.stages[name] = getattr(cars, name)[at]
        self.record = np.array([tuple(getattr(self, name) for name in dp.CAR.names or ())], dp.CAR)
        self._by_level = cars.per_charge_kw[at, None] * np.maximum(self.levels_kw, 0)
        self._by_level += cars.per_discharge_kw[at, None] * np.minimum(self.levels_kw, 0)
        self._by_energy = np.zeros((0, 0))

    def _set_bins(self, own_step_kw: float, work: float) -> None:
        """The width of a bin divides what one step stores, so that charging needs no rounding."""
        slots = np.arange(1, len(self.stages) + 1)
        low_kwh = np.maximum(slots * self.min_kw * self.discharge_gain, self.min_kwh)
        high_kwh = np.minimum(slots * self.max_kw * self.charge_gain, self.max_kwh)
        span_kw = max((high_kwh[-1] - low_kwh[-1]) / self.charge_gain, self.full_kw)
        least_kw = len(slots) * span_kw / _MOST_CELLS
        wanted_kw = max(math.sqrt((self.max_kw - self.min_kw) * span_kw / work), least_kw)
        if own_step_kw >= max(self.full_kw / _MOST_LEVELS, least_kw):
            self.step_kw = own_step_kw
        elif own_step_kw > 0:
            self.step_kw = own_step_kw * math.ceil(wanted_kw / own_step_kw)
        elif self.on_kw >= wanted_kw:
            self.step_kw = self.on_kw / (self.on_kw // wanted_kw)
        else:
            self.step_kw = wanted_kw
        parts = min((self.step_kw / wanted_kw) ** 2, self.step_kw / least_kw, _MOST_BINS_PER_STEP)
        self.bins_per_step = max(1, int(parts))
        self.bin_kwh = self.step_kw * self.charge_gain / self.bins_per_step
        first = np.floor(low_kwh / self.bin_kwh - dp.ROUNDING)
        last = np.floor(high_kwh / self.bin_kwh + dp.ROUNDING) + 1
        self.start_bin, self.bins = -int(first[-1]), int(last[-1] - first[-1]) + 1
        self.stages["first"], self.stages["last"] = first + self.start_bin, last + self.start_bin

    def _set_levels(self) -> None:
        self.lowest_level = math.floor(self.min_kw / self.step_kw + 1e-9)
        highest = max(math.ceil(self.max_kw / self.step_kw - 1e-9), self.lowest_level + 1)
        self.levels_kw = kw = self.step_kw * np.arange(self.lowest_level, highest + 1)
        on = (np.abs(kw) >= self.on_kw - 1e-9 * self.step_kw) | (kw == 0)
        on[[0, -1]] = True  # they stand for the car's limits of power, which are always allowed
        self.allowed_kw = np.minimum(np.maximum(kw[on], self.min_kw), self.max_kw)
        self.levels = len(self.allowed_kw)

    def gain_kwh(self, kw: np.ndarray) -> np.ndarray:
        """What these powers store in a slot."""
        return np.minimum(kw * self.charge_gain, kw * self.discharge_gain)

    def place(self, energy_kwh: np.ndarray) -> np.ndarray:
        """The bins of these energies, with their fractions."""
        return energy_kwh / self.bin_kwh + self.start_bin

    def _edges_kwh(self, bins: np.ndarray) -> np.ndarray:
        edges_kwh = (bins - self.start_bin) * self.bin_kwh
        return np.minimum(np.maximum(edges_kwh, self.min_kwh), self.max_kwh)

    @cached_property
    def _moves(self) -> np.ndarray:
        """Each level from all bins that allow it; then, bin by bin, the powers that they cut."""
        kw, bins, outer = self.allowed_kw, np.arange(self.bins), [0, self.bins - 1]
        edges_kwh = self._edges_kwh(bins)
        low_kw = (self.min_kwh - edges_kwh) / self.discharge_gain
        high_kw = (self.max_kwh - edges_kwh) * self.kw_per_room_kwh
        empties, fills = bins[low_kw > self.min_kw], bins[high_kw < self.max_kw]
        # The outer bins are cut short by the battery's bounds, so levels shift them differently.
        outer_kw = np.minimum(np.maximum(kw, low_kw[outer, None]), high_kw[outer, None])
        source = np.concatenate([empties, fills, np.repeat(outer, len(kw))])
        cut_kw = np.concatenate([low_kw[empties], high_kw[fills], outer_kw.ravel()])
        cut_shift = np.interp(edges_kwh[source] + self.gain_kwh(cut_kw), edges_kwh, bins) - source
        first = np.maximum((-low_kw).searchsorted(-kw - 1e-9 * self.step_kw), 1)
        last = np.minimum((-high_kw).searchsorted(1e-9 * self.step_kw - kw), self.bins - 1) - 1
        shift = np.concatenate([self.gain_kwh(kw) / self.bin_kwh, cut_shift])
        moves = np.empty(len(shift), dp.MOVE)
        moves["kw"], moves["shift"] = np.concatenate([kw, cut_kw]), np.floor(shift + dp.ROUNDING)
        moves["first"], moves["last"] = np.append(first, source), np.append(last, source)
        share = shift - moves["shift"]
        moves["share"] = share * (share > dp.ROUNDING)
        return moves

    def add_own_terms(self, power_kw: np.ndarray, stored_kwh: np.ndarray) -> None:
        """As a cost of the power plus one of the energy, each with the other as in this plan."""
        at, stride = np.arange(self.at.start, self.at.stop)[:, None], self.bins_per_step
        energies_kwh = self._edges_kwh(np.arange(0, self.bins + stride, stride))
        levels_kw = self.levels_kw.clip(self.min_kw, self.max_kw)
        self._by_level += own_car_costs(self._cars, at, levels_kw, stored_kwh[at])
        self._by_energy = own_car_costs(self._cars, at, power_kw[at], energies_kwh)

    def improve(
        self,
        power_kw: np.ndarray,
        allowed: bool,
        by_level: np.ndarray,
        near_kwh: float,
        **stages: np.ndarray,
    ) -> None:
        """Replace its powers by the best that it finds, unless they are `allowed` and as good.

        Args:
            by_level: costs on top of its own, by slot and level.
            near_kwh: how far its energies may lie from those that `power_kw` gives.
            stages: what is added to fields of `STAGE`.
        """
        given = self.stages.copy()
        for name, values in stages.items():
            given[name] += values
        place, near = self.place(self.gain_kwh(power_kw).cumsum()), near_kwh / self.bin_kwh + 1
        given["first"] = np.maximum(given["first"], place - near)
        given["last"] = np.minimum(given["last"], place + near)
        value = np.empty((len(given), self.bins))
        tables = given, self._moves, self._by_level + by_level, self._by_energy, value
        dp.best_schedule(self.record, tables, power_kw, allowed)


def movable_cars(cars: CarSlots, chosen: np.ndarray | np.bool_, work: float) -> dict[int, Car]:
    """The chosen sessions that can draw or give any power."""
    chosen = chosen & (cars.max_kw > cars.min_kw)[cars.first]
    return {number: Car(cars, number, work) for number in np.flatnonzero(chosen).tolist()}


def own_car_costs(cars: CarSlots, *entries: np.ndarray) -> np.ndarray:
    """The sum of the cars' own terms at car-slots, powers and energies, which are broadcast."""
    shaped = np.broadcast_arrays(*entries)
    at, power_kw, stored_kwh = (values.ravel() for values in shaped)
    fields, total = car_fields(cars, at, power_kw, stored_kwh, cars.leaving[at]), np.zeros(len(at))
    for cost in cars.site.own_costs:
        total += cost.values(fields, len(at)) if cost.of == "car" else 0.0
    return (cars.presence[at] * total).reshape(shaped[0].shape)
