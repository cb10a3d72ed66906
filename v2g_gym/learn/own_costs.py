"""A user's own cost terms in the views' reward: what `reward.py` does for the built-in terms.

The terms run in NumPy, so this follows each step of the kernel.
"""

from typing import Any

import numpy as np

from v2g_gym.engine.own_costs import OwnCosts
from v2g_gym.kernel import state as st
from v2g_gym.kernel.battery import due_kwh
from v2g_gym.kernel.own_costs import hour_of_day
from v2g_gym.learn.state import LOAD, PRICE_SUM, ViewState
from v2g_gym.model.charger import columns
from v2g_gym.model.costs import Fields


class OwnSavings:
    """What the last step saved in the terms. The arrays have an entry for each car of that step."""

    def __init__(self, own: OwnCosts, state: st.State, view: ViewState) -> None:
        self.costs, self.state, self.view = own.costs, state, view
        self.series_at = own.series_at
        slot_of, occupant, energy_kwh = own.before
        stepped = (state.episodes["slot"] != slot_of)[:, None]
        self.places = self.env, self.charger = np.nonzero(stepped & (occupant != st.VACANT))
        self.cars = columns(state.sessions[self.env, occupant[self.places]])
        self.slot, self.end = slot_of[self.env], view.accounts["end"][self.places]
        self.before_kwh, self.h = energy_kwh[self.places], state.episodes["slot_hours"][0]
        self.due_kwh = due_kwh(self.cars, self.cars.departure, state.series.shape[2])

    def book(self, power_kw: np.ndarray, twin_kwh: np.ndarray) -> np.ndarray:
        """Add to the cars' rewards, move their twins' energy on, and return each env's saving."""
        saved = np.zeros((2, len(self.env)))  # a car's part of the whole; its difference reward
        if len(self.env) and any(cost.of == "car" for cost in self.costs):
            saved += self._in_car_terms(power_kw[self.places], twin_kwh)
        if len(self.env) and any(cost.of == "site" for cost in self.costs):
            saved += self._in_site_terms()
        self.view.car_rewards[self.places] += saved[1]
        return np.bincount(self.env, saved[0], len(power_kw))

    def _in_car_terms(self, power_kw: np.ndarray, twin_kwh: np.ndarray) -> np.ndarray:
        """The fall in the cost to come, less the slot's cost; the car's less its twin's."""
        env, slot, new = self.env, self.slot, self.cars.arrival == self.slot
        twin_before_kwh = np.where(new, self.before_kwh, twin_kwh[self.places])
        before_kwh = np.stack([self.before_kwh, twin_before_kwh])
        power_kw = np.stack([power_kw, self.view.twin["power_kw"][env, slot, self.charger]])
        after_kwh = self._energy_kwh(before_kwh, power_kw * self.h)
        twin_kwh[self.places] = after_kwh[1]
        price, leaving = self.state.series[env, st.PRICE, slot], 1.0 * (slot + 1 == self.end)
        saving = self._cost_to_come(before_kwh, slot) - self._cost_to_come(after_kwh, slot + 1)
        saving -= self._car_cost(power_kw, after_kwh, price, leaving, slot)
        return saving[0] - saving[1]

    def _cost_to_come(self, energy_kwh: np.ndarray, slot: np.ndarray) -> np.ndarray:
        """At a steady rate from `slot` on: the stay's last slot, and the others as their middle."""
        cars, need_kwh, left = self.cars, self.due_kwh - energy_kwh, np.maximum(self.end - slot, 1)
        most_kwh = left * self.h * np.stack([cars.min_power_kw, cars.max_power_kw])
        per_kwh = np.where(need_kwh > 0, 1 / cars.charge_efficiency, cars.discharge_efficiency)
        drawn_kwh = (need_kwh * per_kwh).clip(*most_kwh)
        sums, scale = self.view.hindsight[:, PRICE_SUM], self.state.episodes["price_scale"]
        price = scale[self.env] * (sums[self.env, self.end] - sums[self.env, slot]) / left
        leaving = np.array([0.0, 1.0])[:, None, None]
        later_kwh = self._energy_kwh(energy_kwh, drawn_kwh * (1 + leaving) / 2)
        slots = np.stack([(slot + self.end - 1) // 2, self.end - 1])[:, None]
        middle, last = self._car_cost(drawn_kwh / (left * self.h), later_kwh, price, leaving, slots)
        return (slot < self.end) * ((left - 1) * middle + last)

    def _energy_kwh(self, energy_kwh: np.ndarray, drawn_kwh: np.ndarray) -> np.ndarray:
        cars = self.cars
        gains_kwh = drawn_kwh * cars.charge_efficiency, drawn_kwh / cars.discharge_efficiency
        return (energy_kwh + np.minimum(*gains_kwh)).clip(cars.min_kwh, cars.capacity_kwh)

    def _car_cost(
        self, power_kw: Any, energy_kwh: Any, price: Any, leaving: Any, slot: np.ndarray
    ) -> np.ndarray:
        values = {"power_kw": power_kw, "energy_kwh": energy_kwh, "price": price}
        values |= {"soc": energy_kwh / self.cars.capacity_kwh, "due_kwh": self.due_kwh}
        values["shortfall_kwh"] = leaving * np.maximum(0.0, self.due_kwh - energy_kwh)
        return self._cost("car", self.env, slot, energy_kwh.shape, values | {"leaving": leaving})

    def _in_site_terms(self) -> np.ndarray:
        """What undoing the changes to the expected load would cost: all of them, or a car's."""
        accounts, left = self.view.accounts[self.places], self.end - self.slot
        changes_kw = accounts["later_kw"][:, None] * (np.arange(left.max()) < left[:, None])
        changes_kw[:, 0] = accounts["now_kw"]
        car, lead = np.nonzero(changes_kw)
        env, slot, change_kw = self.env[car], self.slot[car] + lead, changes_kw[car, lead]
        shared = env * left.max() + lead  # the same for the entries of one slot
        undone_kw = np.stack([0 * change_kw, np.bincount(shared, change_kw)[shared], change_kw])
        base_kw, price = self.state.series[env, [[st.BASE_LOAD], [st.PRICE]], slot]
        # Rounded, so that a term that jumps at 0 kW still reads an idle slot as idle.
        chargers_kw = (self.view.hindsight[env, LOAD, slot] - base_kw - undone_kw).round(10)
        values = {"chargers_kw": chargers_kw, "load_kw": base_kw + chargers_kw, "price": price}
        cost = self._cost("site", env, slot, undone_kw.shape, values | {"base_load_kw": base_kw})
        savings = (cost[1] - cost[0]) / np.bincount(shared)[shared], cost[2] - cost[0]
        return np.array([np.bincount(car, saving, len(left)) for saving in savings])

    def _cost(
        self, of: str, env: np.ndarray, slot: np.ndarray, shape: Any, values: dict[str, Any]
    ) -> np.ndarray:
        """The sum of the car's or the site's terms, on values that broadcast to `shape`."""
        total = np.zeros(shape)
        values |= {"hours": self.h, "rho": self.state.episodes["rho"][env]}
        values["hour"] = hour_of_day(self.state.episodes["week_hour"][env], slot, self.h)
        flat = {name: np.broadcast_to(value, shape).ravel() for name, value in values.items()}
        fields = Fields(
            flat,
            lambda name: np.resize(getattr(self.cars, name), total.size),
            lambda: self.series_at(*(np.broadcast_to(at, shape).ravel() for at in (env, slot))),
        )
        for cost in self.costs:
            if cost.of == of and total.size:
                cost.check_finite(term := cost.values(fields, total.size))
                total += term.reshape(shape)
        return total
