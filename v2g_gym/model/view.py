"""An observation as named physical quantities. `Layout.decode` makes it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from v2g_gym.model.problem import full_power_kw

Array = Any  # a NumPy array or a torch tensor


@dataclass
class View:
    """An observation in physical units. Leading batch axes are kept.

    A charger's values have the shape (..., N), and are 0 where it is vacant (efficiencies and
    `taper_start` are 1). Forecasts begin with this slot, have the shape (..., forecast_slots), and
    are 0 past the horizon. What only the bill shows is 0 in other problems.

    Attributes:
        plugged: whether a car is there.
        departure_slots: slots until it says it leaves, this one included; may pass the horizon.
        stayed_slots: slots since it arrived.
        need_kwh: energy still due by its departure or the horizon; negative with a surplus.
        target_gap_kwh: target minus energy; differs from `need_kwh` in a stay past the horizon.
        room_kwh, spare_kwh: the distance to its capacity and to its minimum.
        capacity_kwh, min_power_kw, max_power_kw, degradation: as in `Session`.
        charge_efficiency, discharge_efficiency, taper_start: as in `Session`.
        cost_weight, priority_weight, battery_weight: as in `Session`, divided by their sum.
        hour, weekday: the local time; weekday 0 is Monday.
        slots_left, slot_hours: of the episode, this one included; and the length of each.
        price_scale: C̄, the episode's highest price; with `known`, the highest that is expected.
        price, export_price, base_load_kw: forecasts; prices are per kWh.
        site_min_kw, site_max_kw: forecasts of the limits on the chargers' sum; infinite if absent.
        feeder_kw: the feeders' limits, of shape (..., feeders, 2, feeder_slots).
        wear_per_kwh: the bill's, for each charger.
        peak_kw: the bill's highest load so far, or the previous peak.
        demand_charge, carbon_price: the bill's, per kW and per kg.
        carbon_kg_per_kwh: the bill's forecast of the carbon intensity.
        min_on_kw, step_kw: as in `Session`; 0 where power is continuous.
        three_phase: whether each car has three phases. It is only shown where `grid` depends on it.
        grid_room: what each grid limit leaves to the chargers, in its own unit, of shape
            (..., limits, grid_slots).
        own_series: forecasts of the user's series; `Layout.series` gives them by name.
        past: the last `past_slots` values of some series; `Layout.past` gives them by name.
    """

    plugged: Array
    departure_slots: Array
    stayed_slots: Array
    need_kwh: Array
    target_gap_kwh: Array
    room_kwh: Array
    spare_kwh: Array
    capacity_kwh: Array
    min_power_kw: Array
    max_power_kw: Array
    degradation: Array
    cost_weight: Array
    priority_weight: Array
    battery_weight: Array
    charge_efficiency: Array
    discharge_efficiency: Array
    taper_start: Array
    hour: Array
    weekday: Array
    slots_left: Array
    slot_hours: Array
    price_scale: Array
    price: Array
    export_price: Array
    base_load_kw: Array
    site_min_kw: Array
    site_max_kw: Array
    feeder_kw: Array
    wear_per_kwh: Array = 0.0
    peak_kw: Array = 0.0
    demand_charge: Array = 0.0
    carbon_price: Array = 0.0
    carbon_kg_per_kwh: Array = 0.0
    min_on_kw: Array = 0.0
    step_kw: Array = 0.0
    three_phase: Array = False
    grid_room: Array = 0.0
    own_series: Array = 0.0
    past: Array = 0.0

    @property
    def energy_kwh(self) -> Array:
        return self.capacity_kwh - self.room_kwh

    @property
    def full_power_kw(self) -> Array:
        """Ū, the power that an action of 1 requests."""
        return full_power_kw(self)

    @property
    def deadline_slots(self) -> Array:
        """Slots in which to deliver `need_kwh`, this one included."""
        return namespace(self.plugged).minimum(self.departure_slots, self.slots_left[..., None])


def namespace(array: Array) -> Any:
    """The module, numpy or torch, whose functions take `array`."""
    if hasattr(array, "requires_grad"):
        import torch

        return torch
    return np
