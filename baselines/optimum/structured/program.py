"""The general form as a quadratic program with equalities and bounds alone.

A cost with a kink gets two variables, one for each side. An inequality gets a slack variable.
Rows are ordered so that they have the shape that `normal.py` needs.
"""

from typing import Any, NamedTuple

import numpy as np

from baselines.optimum.bound import Prices
from baselines.optimum.car_slots import CarSlots
from baselines.optimum.structured.interior import Program
from baselines.optimum.structured.normal import Matrix
from v2g_gym.model.feeder import feeder_tree


class Columns(NamedTuple):
    """Some variables with their costs and entries. Each field is an array or holds for all."""

    low: np.ndarray
    high: Any
    row: Any
    in_row: Any
    in_next_row: Any = 0.0
    hub: Any = 0
    in_hub: Any = 0
    linear: Any = 0.0
    square: Any = 0.0

    def split(
        self, at: np.ndarray, kink: np.ndarray | float, extra: np.ndarray
    ) -> tuple["Columns", "Columns"]:
        """Add extra·max(0, kink − x) to the cost of the variables `at`.

        They then start at the kink, and a second variable, at most 0, takes what lies below it.
        """
        below = Columns(*(field[at] if isinstance(field, np.ndarray) else field for field in self))
        low, kink = self.low.copy(), np.minimum(np.maximum(kink, below.low), below.high)
        low[at] = kink
        linear = below.linear + 2 * below.square * kink - extra
        return self._replace(low=low), below._replace(low=below.low - kink, high=0.0, linear=linear)


class Formulation:
    """`program` for some car-slots, and the way back from its solution."""

    def __init__(self, cars: CarSlots) -> None:
        self.cars = cars
        self._columns: list[Columns] = []
        self._row_hub: list[np.ndarray] = []
        self._b: list[np.ndarray] = []
        self._rows = 0
        hub = self._add_hubs()
        self._add_cars(hub)
        self._add_site()
        if cars.site.feeders:
            self._add_feeders()
        self.program = self._assemble()

    def power_kw(self, x: np.ndarray) -> np.ndarray:
        cars = self.cars
        power_kw = x[: cars.count].copy()
        power_kw[cars.split] += x[cars.count : cars.count + len(cars.split)]
        return power_kw

    def prices(self, y: np.ndarray) -> Prices:
        cars, hub_price = self.cars, -y[self._rows :][self._hub]
        peak = np.zeros(cars.site.slots)
        if cars.may_peak:
            peak = y[self._peak_row] - y[self._peak_row + 1]
        tapered = self._balance_row[cars.tapered]
        return Prices(
            stored=-y[self._balance_row],
            slot=hub_price[-1],
            peak=peak,
            feeder=((hub_price[:-1] - hub_price[self._parent]) * self._used[:-1]).ravel(),
            taper=(y[tapered - 1] - y[tapered]) / cars.taper_kw_per_kwh,
        )

    def _add_hubs(self) -> np.ndarray:
        """Number the hubs of each feeder and of the site, and give each car-slot's.

        A hub says that what flows in, from cars and inner feeders, flows on.
        """
        cars, site = self.cars, self.cars.site
        charger = cars.sessions["charger"]
        self._parent, order, innermost = feeder_tree(site.feeders, charger.max() + 1)
        self._used = np.ones((len(order), site.slots), bool)
        if site.feeders:
            self._used[:-1] = (cars.by_feeder.sum(axis=1) > 0).reshape(-1, site.slots)
        self._hub = np.empty(self._used.shape, int)
        self._hub[order] = self._used[order].cumsum().reshape(self._used.shape) - 1
        self._first_hub = np.arange(self._hub[-1, -1] + 1)
        return self._hub[cars.spread(innermost[charger]), cars.slot]

    def _add_rows(self, hub: np.ndarray, b: np.ndarray) -> int:
        """Append chain rows, and return the number of the first."""
        self._row_hub.append(hub)
        self._b.append(b)
        self._rows += len(hub)
        return self._rows - len(hub)

    def _add_cars(self, hub: np.ndarray) -> None:
        """A chain for each car, of the balances  e − e before − gain·u = 0.

        The taper, e before + charging/rate + slack = max_kwh, is a row ahead of the balance. It is
        also added to the balance, which takes `e before` out of that and keeps the chain a chain.
        """
        cars, tapered = self.cars, self.cars.tapered
        rows = np.ones(cars.count, int)
        rows[tapered] = 2
        self._balance_row = balance = rows.cumsum() - 1
        b = np.zeros(balance[-1] + 1)
        b[balance[tapered] - 1], b[balance[tapered]] = -cars.max_kwh[tapered], cars.max_kwh[tapered]
        self._add_rows(hub.repeat(rows), b)
        np.minimum.at(self._first_hub, hub, cars.spread(hub[cars.first]))

        charges = cars.max_kw > 0
        gain = np.where(charges, cars.charge_gain, cars.discharge_gain)
        per_kw = np.where(charges, cars.per_charge_kw, cars.per_discharge_kw)
        power = Columns(cars.min_kw, cars.max_kw, balance, -gain, 0.0, hub, cars.presence)
        power = power._replace(linear=per_kw, square=cars.per_kw2)
        at = cars.split
        power, discharge = power.split(at, 0.0, per_kw[at] - cars.per_discharge_kw[at])
        discharge = discharge._replace(in_row=-cars.discharge_gain[at])
        slack = []
        if len(tapered):
            per_rate, in_next_row = 1 / cars.taper_kw_per_kwh, np.zeros(cars.count)
            power.in_row[tapered], in_next_row[tapered] = -per_rate, per_rate - gain[tapered]
            power = power._replace(row=balance + 1 - rows, in_next_row=in_next_row)
            most_kwh = (cars.max_kwh - cars.min_kwh)[tapered] - cars.min_kw[tapered] * per_rate
            slack = [Columns(np.zeros(len(tapered)), most_kwh + 1, balance[tapered] - 1, -1.0, 1.0)]

        onward = np.full(cars.count, -1.0)
        onward[cars.last] = 0.0
        energy = Columns(cars.min_kwh, cars.max_kwh, balance, 1.0, onward, hub, 0, cars.per_kwh)
        at = np.flatnonzero(cars.per_lacking_kwh)
        energy, lacking = energy.split(at, cars.wanted_kwh[at], cars.per_lacking_kwh[at])
        self._columns += [power, discharge, energy, lacking, *slack]

    def _add_site(self) -> None:
        """The chargers' sum z in each slot, with its cost."""
        cars, site, hub = self.cars, self.cars.site, self._hub[-1]
        low_kw, high_kw = _loose_range_kw(*cars.site_sums)
        z = Columns(low_kw, high_kw, 0, 0.0, 0.0, hub, -1, site.per_kw, site.costs.per_kw2)
        if cars.may_peak:
            z = z._replace(row=self._add_peak(low_kw, high_kw), in_row=-1.0, in_next_row=1.0)
        at = np.flatnonzero(site.per_spilled_kw)
        self._columns += z.split(at, -site.base_load_kw[at], site.per_spilled_kw[at])

    def _add_peak(self, low_kw: np.ndarray, high_kw: np.ndarray) -> np.ndarray:
        """A chain that hands the peak from slot to slot; returns each slot's first row.

        The two rows of a slot say  peak handed in = load + slack = peak handed on.
        """
        site, hub = self.cars.site, self._hub[-1]
        # Count from the previous peak, or from below the lowest possible one: a bound that is met
        # there would take a share of the limit's shadow price.
        lowest_kw = max(site.previous_peak_kw, (site.base_load_kw + low_kw).max() - 1)
        base_kw = site.base_load_kw - lowest_kw
        first = self._add_rows(hub.repeat(2), np.column_stack([base_kw, -base_kw]).ravel())
        self._peak_row = row = first + 2 * np.arange(site.slots)
        np.minimum(self._first_hub[hub[0] :], hub[0], out=self._first_hub[hub[0] :])
        top_kw = max(0.0, (base_kw + high_kw).max()) + 1
        onward = np.append(np.ones(site.slots - 1), 0.0)
        self._columns += [
            Columns(np.zeros(1), top_kw, first, 1.0, linear=site.costs.per_peak_kw),
            Columns(np.zeros(site.slots), top_kw + 1 - base_kw - low_kw, row, -1.0, 1.0),
            Columns(np.full(site.slots, -top_kw), 2 * top_kw, row + 1, -1.0, onward),
        ]
        return row

    def _add_feeders(self) -> None:
        """For each feeder and slot, a chain of two rows from its hub to the next one out."""
        used = self._used[:-1].ravel()
        inner, outer = self._hub[:-1].ravel()[used], self._hub[self._parent].ravel()[used]
        first = self._add_rows(np.column_stack([inner, outer]).ravel(), np.zeros(2 * len(inner)))
        row = first + 2 * np.arange(len(inner))
        np.minimum.at(self._first_hub, outer, inner)
        low_kw, high_kw = _loose_range_kw(*self.cars.feeder_sums)[:, used]
        wide_kw = high_kw - low_kw + 1
        self._columns += [
            Columns(low_kw, high_kw, row, 1.0, hub=inner, in_hub=-1),
            Columns(low_kw - wide_kw, high_kw + wide_kw, row, -1.0, 1.0),
            Columns(low_kw - wide_kw, high_kw + wide_kw, row + 1, -1.0, hub=outer, in_hub=1),
        ]

    def _assemble(self) -> Program:
        count, at = sum(len(columns.low) for columns in self._columns), 0
        kinds = {"row": np.uint32, "hub": np.uint32}
        whole = Columns(*(np.empty(count, kinds.get(name, float)) for name in Columns._fields))
        while self._columns:
            columns = self._columns.pop(0)
            for field, values in zip(whole, columns, strict=True):
                field[at : at + len(columns.low)] = values
            at += len(columns.low)
        matrix = Matrix(whole.row, whole.in_row, whole.in_next_row, whole.hub, whole.in_hub)
        b = np.concatenate([*self._b, np.zeros(len(self._first_hub))])
        row_hub = np.concatenate(self._row_hub).astype(np.uint32)
        return Program(
            whole.low, whole.high, whole.linear, whole.square, b, matrix, row_hub, self._first_hub
        )


def _loose_range_kw(limits_kw: np.ndarray, reach_kw: np.ndarray) -> np.ndarray:
    """The limits, and in place of those out of reach a bound that is never met."""
    return limits_kw.clip(reach_kw[0] - 1, reach_kw[1] + 1)
