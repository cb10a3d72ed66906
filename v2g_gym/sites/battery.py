"""The site's own battery: one more unit, always plugged in, that ends as full as it began."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

from v2g_gym.errors import InputError, check_keys, check_number
from v2g_gym.model.session import MIN_EFFICIENCY, Session

_NEEDED = ("capacity_kwh", "power_kw")


@dataclass(frozen=True)
class Battery:
    """The fields are those of a `[battery]` table."""

    capacity_kwh: float
    power_kw: float  # in either direction
    efficiency: float = 1.0  # of charging, and of discharging
    initial_soc: float = 0.5
    min_soc: float = 0.0
    degradation: float = 0.1
    battery_weight: float = 0.05  # beside a cost_weight of 1
    wear_per_kwh: float | None = None  # default: as the site assumes for cars

    def __post_init__(self) -> None:
        ranges = {"efficiency": (MIN_EFFICIENCY, 1), "initial_soc": (0, 1), "min_soc": (0, 1)}
        for name, value in vars(self).items():
            low, high = (0, 1e9) if name in _NEEDED else ranges.get(name, (0, 1e6))
            if value is not None or name != "wear_per_kwh":
                value = check_number(value, f"[battery]: {name}", low, high, above=name in _NEEDED)
                object.__setattr__(self, name, value)
        if self.min_soc > self.initial_soc:
            raise InputError("[battery]: min_soc is above initial_soc; lower it or raise the other")

    def scaled(self, factor: float) -> Self:
        return dataclasses.replace(
            self, capacity_kwh=factor * self.capacity_kwh, power_kw=factor * self.power_kw
        )

    def content(self) -> dict[str, float]:
        """Its table in a site file."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def session(self, charger: int, slots: int, usual_wear_per_kwh: float) -> Session:
        held_kwh = self.initial_soc * self.capacity_kwh
        return Session(
            charger=charger,
            arrival=0,
            departure=slots,
            min_power_kw=-self.power_kw,
            max_power_kw=self.power_kw,
            capacity_kwh=self.capacity_kwh,
            min_kwh=self.min_soc * self.capacity_kwh,
            initial_kwh=held_kwh,
            target_kwh=held_kwh,
            degradation=self.degradation,
            cost_weight=1.0,
            priority_weight=0.0,
            battery_weight=self.battery_weight,
            charge_efficiency=self.efficiency,
            discharge_efficiency=self.efficiency,
            wear_per_kwh=usual_wear_per_kwh if self.wear_per_kwh is None else self.wear_per_kwh,
            stationary=True,
        )


def check_battery(table: Any) -> Battery | None:
    """From a `[battery]` table. False removes a site's battery."""
    if table is None or table is False or isinstance(table, Battery):
        return table or None
    known = [field.name for field in dataclasses.fields(Battery)]
    check_keys(table, known, "[battery]", required=_NEEDED)
    return Battery(**table)
