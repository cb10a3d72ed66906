"""The problems. Each is defined here alone, by its coefficients in one general form.

A car that draws u kW in a slot pays

    per_price · u · C/C̄                         (the export price X in place of C if u < 0)
    + per_discharged_kw · max(0, −u)
    + per_kw2 · u²
    + per_waiting_kwh · ramp · max(0, target − e)     e at the slot's start
    + per_late_kwh · ramp · shortfall                 ramp = (t − arrival)/(departure − arrival)

and rho · shortfall when it leaves. With g = base load + the cars' power, the site pays

    per_kw2 · g²  +  per_price · (C·g⁺ − X·g⁻)  +  per_carbon · m·g⁺      in each slot, and
    per_peak_kw · max(0, highest g − previous peak)                       once.

The formulas below use arithmetic alone, so they serve the kernel, NumPy and torch alike. They
get `cost` with every coefficient 0, and the slot length h in hours.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from v2g_gym.kernel import state as st
from v2g_gym.kernel.battery import full_power_kw
from v2g_gym.kernel.jit import Record, inline


class Extremes(NamedTuple):
    """The worst that an episode can hold, from which a problem bounds the cost of a kWh."""

    peak_load_kw: float
    wear_kw: float
    horizon_hours: float
    priority_share: float
    price: float
    carbon_per_kwh: float
    demand_per_kwh: float
    wear_per_kwh: float


class Definition(NamedTuple):
    terms: dict[str, int]  # J's terms, and the part of the general form that each one is
    car: Callable[[Record, Record, float, bool], None]
    site: Callable[[Record, Record, float], None]
    costliest_kwh: Callable[[Extremes], float]  # the most that delivering a kWh can cost
    usual_cost: Callable[[int], float]  # of a charger-hour, by chargers; scales shaped rewards
    shows_tariff: bool = False  # observations hold the wear, the carbon and the peak so far


# Load flattening:  J = Σ h·(D + z)² + Σ h·σ·u² + shortfall


@inline
def flattening_car(cost: Record, car: Record, h: float, running: bool) -> None:
    cost.per_kw2 = h * car.degradation


def flattening_site(cost: Record, tariff: Record, h: float) -> None:
    cost.per_kw2 = h


LOAD_FLATTENING = Definition(
    terms={"flattening": st.SITE_SQUARE, "degradation": st.CAR_SQUARE, "shortfall": st.SHORTFALL},
    car=flattening_car,
    site=flattening_site,
    # The slope of the flattening term, and of the wear of this car and those that make room.
    costliest_kwh=lambda worst: 2 * worst.peak_load_kw + 8 * worst.wear_kw + 1,
    usual_cost=lambda chargers: 2.0 * chargers,
)


# User-friendly V2G:  J = Σ (w_cs·f_cs + w_pc·f_pc + w_bs·f_bs) / (w_cs + w_pc + w_bs) + shortfall


@inline
def user_friendly_car(cost: Record, car: Record, h: float, running: bool) -> None:
    per_weight = h * inverse(car.cost_weight + car.priority_weight + car.battery_weight)
    cost.per_price = car.cost_weight * per_weight
    cost.per_kw2 = car.battery_weight * per_weight * inverse(full_power_kw(car))
    if running:
        cost.per_waiting_kwh = car.priority_weight * per_weight
    else:
        cost.per_late_kwh = car.priority_weight * per_weight


USER_FRIENDLY = Definition(
    terms={
        "cost_saving": st.CAR_LINEAR,
        "priority_charging": st.WAITING,
        "battery_saving": st.CAR_SQUARE,
        "shortfall": st.SHORTFALL,
    },
    car=user_friendly_car,
    site=lambda cost, tariff, h: None,
    # Price (2), wear of this car and one that makes room (4), and that car's longer wait.
    costliest_kwh=lambda worst: 6 + worst.priority_share * worst.horizon_hours / 2,
    usual_cost=lambda chargers: 0.25,
)


# The bill:  J = Σ h·(C·g⁺ − X·g⁻) + κ·max(0, max g − g₀) + p·Σ h·m·g⁺ + Σ w·h·u⁻ + shortfall


@inline
def bill_car(cost: Record, car: Record, h: float, running: bool) -> None:
    cost.per_discharged_kw = h * car.wear_per_kwh


def bill_site(cost: Record, tariff: Record, h: float) -> None:
    cost.per_price = h
    cost.per_carbon = h * tariff.carbon_price
    cost.per_peak_kw = tariff.demand_charge


def bill_costliest_kwh(worst: Extremes) -> float:
    """Buy it at a new peak, and move another car's kWh from the cheapest slot to the costliest."""
    moving = 2 * (worst.price + worst.carbon_per_kwh + worst.wear_per_kwh)
    return 1.1 * (moving + worst.demand_per_kwh) or 1.0


BILL = Definition(
    terms={
        "energy": st.METER,
        "demand": st.PEAK,
        "carbon": st.EMISSIONS,
        "wear": st.CAR_LINEAR,
        "shortfall": st.SHORTFALL,
    },
    car=bill_car,
    site=bill_site,
    costliest_kwh=bill_costliest_kwh,
    usual_cost=lambda chargers: 0.0,  # small beside rho
    shows_tariff=True,
)


DEFINITIONS = {"load_flattening": LOAD_FLATTENING, "user_friendly": USER_FRIENDLY, "bill": BILL}


def _by_place(formula: Any, *later: Any) -> Any:
    """A function that applies the formula at a given place, as compiled code cannot look one up."""
    apply_later = _by_place(*later) if later else inline(lambda *_: None)

    def apply(place: int, cost: Record, car: Record, h: float, running: bool) -> None:
        if place == 0:
            formula(cost, car, h, running)
        else:
            apply_later(place - 1, cost, car, h, running)

    apply.__qualname__ += f"_{formula.__name__}"
    return inline(apply)


set_car_costs = _by_place(*(definition.car for definition in DEFINITIONS.values()))


@inline
def inverse(value: float) -> float:
    """1/value, and 0 for 0."""
    return (value != 0) / (value + (value == 0))
