"""One plug-in of one car."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from typing import Any, Self

import numpy as np

from v2g_gym.errors import InputError, check_integer, check_keys, check_number
from v2g_gym.limits import MAX_MAGNITUDE

MAX_DEPARTURE = 10**9


@dataclass(frozen=True)
class Session:
    """A car that holds `charger` for the slots `arrival <= t < departure`.

    The last four fields are optional physics; their defaults switch it off.
    """

    charger: int
    arrival: int
    departure: int
    min_power_kw: float
    max_power_kw: float
    capacity_kwh: float
    min_kwh: float
    initial_kwh: float
    target_kwh: float
    degradation: float
    cost_weight: float
    priority_weight: float
    battery_weight: float
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    taper_start: float = 1.0
    stated_departure: int | None = None

    def __post_init__(self) -> None:
        def whole(name: str, low: int) -> None:
            value = check_integer(getattr(self, name), name, low, MAX_DEPARTURE)
            object.__setattr__(self, name, value)

        def real(name: str, low: float, high: float = MAX_MAGNITUDE, above: bool = False) -> None:
            value = check_number(getattr(self, name), name, low, high, above=above)
            object.__setattr__(self, name, value)

        whole("charger", 0)
        whole("arrival", 0)
        whole("departure", self.arrival + 1)
        if self.stated_departure is not None:
            whole("stated_departure", self.arrival + 1)
        real("min_power_kw", -MAX_MAGNITUDE, 0)
        real("max_power_kw", 0)
        real("capacity_kwh", 0, above=True)
        real("min_kwh", 0, self.capacity_kwh)
        real("initial_kwh", self.min_kwh, self.capacity_kwh)
        real("target_kwh", self.min_kwh, self.capacity_kwh)
        for name in ("degradation", "cost_weight", "priority_weight", "battery_weight"):
            real(name, 0)
        if self.cost_weight + self.priority_weight + self.battery_weight == 0:
            raise InputError("cost_weight, priority_weight and battery_weight are all 0; raise one")
        real("charge_efficiency", 0, 1, above=True)
        real("discharge_efficiency", 0, 1, above=True)
        real("taper_start", 0, 1)

    @classmethod
    def from_dict(cls, table: Mapping[str, Any], where: str = "session") -> Self:
        check_keys(table, FIELDS, where, required=[k for k in FIELDS if k not in _DEFAULTS])
        try:
            return cls(**{k: v for k, v in table.items() if v is not None or k not in _DEFAULTS})
        except InputError as error:
            raise InputError(f"{where}: {error}") from None

    def to_dict(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in FIELDS}
        return {k: v for k, v in values.items() if v != _DEFAULTS.get(k, MISSING)}


FIELDS = tuple(field.name for field in fields(Session))
_DEFAULTS = {f.name: f.default for f in fields(Session) if f.default is not MISSING}
_WHOLE = ("charger", "arrival", "departure", "stated_departure")

# The same fields as a row of an array. There, stated_departure is the departure unless stated.
SESSION_ROW = np.dtype(
    (np.record, [(name, np.int64 if name in _WHOLE else np.float64) for name in FIELDS])
)


def to_rows(sessions: Sequence[Session]) -> np.ndarray:
    rows = [
        (*(getattr(s, name) for name in FIELDS[:-1]), s.stated_departure or s.departure)
        for s in sessions
    ]
    return np.array(rows, dtype=SESSION_ROW)


def from_rows(rows: np.ndarray) -> tuple[Session, ...]:
    return tuple(
        Session(*row[:-1], stated_departure=None if row[-1] == row[2] else row[-1])  # type: ignore[misc]
        for row in rows.tolist()
    )
