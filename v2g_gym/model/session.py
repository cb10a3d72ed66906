"""One plug-in of one car."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields, replace
from typing import Any, Self

import numpy as np

from v2g_gym.errors import InputError, check_integer, check_keys, check_number, located
from v2g_gym.limits import MAX_MAGNITUDE
from v2g_gym.model.charger import VOLTAGE_V, kw_per_a

MAX_DEPARTURE = 10**9
MIN_EFFICIENCY = 1e-6  # costs are divided by its fourth power, and must stay finite


@dataclass(frozen=True)
class Session:
    """A car that holds `charger` for the slots `arrival <= t < departure`.

    Args:
        charger, arrival, departure: counted from 0; the departure may lie past the horizon.
        min_power_kw, max_power_kw: its power limits; negative power is discharge.
        capacity_kwh, min_kwh: the bounds of its energy. A car that arrives below `min_kwh` may
            not go lower than it came.
        initial_kwh, target_kwh: its energy on arrival, and what it wants on departure.
        degradation: σ of load flattening.
        cost_weight, priority_weight, battery_weight: the user-friendly problem's, not all 0.
        charge_efficiency, discharge_efficiency: shares in (0, 1]; 1 is no loss.
        taper_start: the state of charge from which its charging power falls; 1 is never.
        stated_departure: the slot that the driver names, if it is not the true one.
        wear_per_kwh: what the bill charges for each kWh that it discharges.
        stationary: it is the site's battery, and counts as no car in the metrics.
        min_on_kw, step_kw: its charger gives nothing or at least the first, in either direction,
            and only multiples of the second; 0 is no such rule.
        phases, voltage_v: 1 or 3, where 0 leaves it to the car's power; and the voltage of each.

    Raises:
        InputError: a field is out of its range.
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
    wear_per_kwh: float = 0.0
    stationary: bool = False
    min_on_kw: float = 0.0
    step_kw: float = 0.0
    phases: int = 0
    voltage_v: float = VOLTAGE_V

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
        real("initial_kwh", 0, self.capacity_kwh)
        real("target_kwh", self.lowest_kwh, self.capacity_kwh)
        for name in (
            "degradation",
            "wear_per_kwh",
            "cost_weight",
            "priority_weight",
            "battery_weight",
            "min_on_kw",
            "step_kw",
        ):
            real(name, 0)
        if self.cost_weight + self.priority_weight + self.battery_weight == 0:
            raise InputError("cost_weight, priority_weight and battery_weight are all 0; raise one")
        for name in ("charge_efficiency", "discharge_efficiency"):
            real(name, 0, 1, above=True)
            real(name, MIN_EFFICIENCY, 1)
        real("taper_start", 0, 1)
        whole("phases", 0)
        if self.phases not in (0, 1, 3):
            raise InputError(f"phases must be 1 or 3, not {self.phases}")
        real("voltage_v", 0, above=True)
        if self.stationary not in (True, False):
            raise InputError(f"stationary must be true or false, not {self.stationary!r}")
        object.__setattr__(self, "stationary", bool(self.stationary))

    @property
    def lowest_kwh(self) -> float:
        """The bound that holds: `min_kwh`, or the energy on arrival if that is less."""
        return min(self.min_kwh, self.initial_kwh)

    def with_charger(self, **settings: Any) -> Self:
        """A copy with another `min_current_a`, `current_step_a`, `phases` or `voltage_v`."""
        changed = replace(self, **{k: v for k, v in settings.items() if k in FIELDS})
        old_kw, new_kw = float(kw_per_a(self)), float(kw_per_a(changed))
        return replace(
            changed,
            min_on_kw=new_kw * settings.get("min_current_a", self.min_on_kw / old_kw),
            step_kw=new_kw * settings.get("current_step_a", self.step_kw / old_kw),
        )

    @classmethod
    def from_dict(cls, table: Mapping[str, Any], where: str = "session") -> Self:
        check_keys(table, FIELDS, where, required=[k for k in FIELDS if k not in _DEFAULTS])
        with located(where):
            return cls(**{k: v for k, v in table.items() if v is not None or k not in _DEFAULTS})

    def to_dict(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in FIELDS}
        return {k: v for k, v in values.items() if v != _DEFAULTS.get(k, MISSING)}


FIELDS = tuple(field.name for field in fields(Session))
_DEFAULTS = {f.name: f.default for f in fields(Session) if f.default is not MISSING}
_in_order = operator.itemgetter(*FIELDS)
_WHOLE = ("charger", "arrival", "departure", "stated_departure", "stationary", "phases")

# The same fields as a row of an array. There, stated_departure is the departure unless stated,
# and min_kwh is the bound that holds.
SESSION_ROW = np.dtype(
    (np.record, [(name, np.int64 if name in _WHOLE else np.float64) for name in FIELDS])
)


def to_rows(sessions: Sequence[Session]) -> np.ndarray:
    def row(session: Session) -> tuple[Any, ...]:
        stated = session.stated_departure or session.departure
        held = {"stated_departure": stated, "min_kwh": session.lowest_kwh}
        return _in_order(_DEFAULTS | vars(session) | held)  # an old pickle lacks the later fields

    return np.array([row(session) for session in sessions], dtype=SESSION_ROW)


def from_rows(rows: np.ndarray) -> tuple[Session, ...]:
    def session(row: dict[str, Any]) -> Session:
        if row["stated_departure"] == row["departure"]:
            del row["stated_departure"]
        return Session(**row)

    return tuple(session(dict(zip(FIELDS, row, strict=True))) for row in rows.tolist())
