"""What is observed of a car. Each field is declared here, and all lists of fields come from it.

A new field also needs its line in `View`, and in `encode_car` of `kernel/observe.py`.
"""

from typing import NamedTuple

from v2g_gym.kernel.observe import ENERGY_KWH, POWER_KW


class Field(NamedTuple):
    """How a field is stored in an observation, and what it means to a planner."""

    unit: float | str | None  # s in x / (s + |x|); or "slots", "price" or "flag"; None is as it is
    shown_with: str = ""  # the attribute of `Layout` that adds it; by default it is always there
    absent: float = 0.0  # its value at a vacant charger, and where it is not shown
    in_session: bool = True  # `Session` has a field of the same name
    physical: bool = False  # it bounds the power or the energy
    adds_up: bool = False  # several cars together have the sum, and not the mean


# In the order of a charger's block of the observation.
FIELDS = {
    "plugged": Field("flag", in_session=False),
    "departure_slots": Field("slots", in_session=False),
    "stayed_slots": Field("slots", in_session=False),
    "need_kwh": Field(ENERGY_KWH, in_session=False),
    "target_gap_kwh": Field(ENERGY_KWH, in_session=False),
    "room_kwh": Field(ENERGY_KWH, in_session=False),
    "spare_kwh": Field(ENERGY_KWH, in_session=False),
    "capacity_kwh": Field(ENERGY_KWH, physical=True, adds_up=True),
    "min_power_kw": Field(POWER_KW, physical=True, adds_up=True),
    "max_power_kw": Field(POWER_KW, physical=True, adds_up=True),
    "degradation": Field(1.0),
    "cost_weight": Field(None),
    "priority_weight": Field(None),
    "battery_weight": Field(None),
    "charge_efficiency": Field(None, "battery", absent=1.0, physical=True),
    "discharge_efficiency": Field(None, "battery", absent=1.0, physical=True),
    "taper_start": Field(None, "battery", absent=1.0, physical=True),
    "wear_per_kwh": Field("price", "tariff"),
    "min_on_kw": Field(POWER_KW, "discrete", physical=True),
    "step_kw": Field(POWER_KW, "discrete", physical=True),
    "three_phase": Field("flag", "phased", in_session=False),
}

# The fields that a `View` and a `Session` share, and those of them that bound the power.
OBSERVED = tuple(name for name, field in FIELDS.items() if field.in_session)
PHYSICAL = tuple(name for name in OBSERVED if FIELDS[name].physical)
STEPS = tuple(name for name in OBSERVED if FIELDS[name].shown_with == "discrete")
CONTINUOUS = tuple(name for name in PHYSICAL if name not in STEPS)

# For one session that stands for several cars, and has no steps.
ADDITIVE = (*(n for n in OBSERVED if FIELDS[n].adds_up), "min_kwh", "initial_kwh", "target_kwh")
AVERAGED = tuple(name for name in OBSERVED if name not in ADDITIVE + STEPS)
