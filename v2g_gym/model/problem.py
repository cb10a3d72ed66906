"""The objective of a scenario, and its coefficients for NumPy and torch.

`kernel/problems.py` defines the problems and explains the coefficients.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from v2g_gym.errors import check_choice, check_number
from v2g_gym.kernel import battery
from v2g_gym.kernel.problems import DEFINITIONS, Definition, Extremes
from v2g_gym.kernel.state import CarCosts, SiteCosts
from v2g_gym.limits import MAX_MAGNITUDE
from v2g_gym.model.charger import columns

TERMS = {kind: tuple(definition.terms) for kind, definition in DEFINITIONS.items()}
ALL_PROBLEMS = tuple(DEFINITIONS)
PROBLEMS = ("load_flattening", "user_friendly")  # those published with SH-V2G-Simulator
PRIORITIES = ("running", "departure")


@dataclass(frozen=True)
class Problem:
    """Which cost is minimised.

    Args:
        kind: "load_flattening", "user_friendly" or "bill".
        rho: the penalty for each kWh that a car is left short, above 0.
        priority: the user-friendly priority term counts the energy missing in each slot
            ("running") or at departure ("departure").

    Raises:
        InputError: a field is invalid.
    """

    kind: str
    rho: float
    priority: str = "running"

    def __post_init__(self) -> None:
        check_choice(self.kind, ALL_PROBLEMS, "problem")
        check_choice(self.priority, PRIORITIES, "priority")
        object.__setattr__(self, "rho", check_number(self.rho, "rho", 0, MAX_MAGNITUDE, above=True))

    @property
    def definition(self) -> Definition:
        return DEFINITIONS[self.kind]

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of J's terms."""
        return TERMS[self.kind]


def car_costs(problem: Problem, cars: Any, h: Any) -> CarCosts:
    """For session rows, a `View`, or anything with their fields, and slots of `h` hours."""
    cars = columns(cars)
    zeros = 0.0 * cars.max_power_kw
    costs = CarCosts(zeros, zeros, zeros, zeros, zeros)
    problem.definition.car(costs, cars, h, problem.priority == "running")
    return costs


def site_costs(problem: Problem, tariff: Any, h: Any) -> SiteCosts:
    """For a `Scenario`, a `View`, or anything with their `demand_charge` and `carbon_price`."""
    costs = SiteCosts()
    problem.definition.site(costs, tariff, h)
    return costs


def full_power_kw(cars: Any) -> Any:
    """Ū, the larger of each car's two power limits. `cars` is as for `car_costs`."""
    return battery.full_power_kw(columns(cars))


def due_kwh(rows: np.ndarray, slots: int) -> np.ndarray:
    """What each session must hold when its stay or the horizon ends."""
    return battery.due_kwh(columns(rows), rows["departure"], slots)


def price_scale(price: np.ndarray) -> float:
    """C̄: the highest price; if none is positive, the largest magnitude; if all are 0, one."""
    return float(price.max() if price.max() > 0 else np.abs(price).max() or 1.0)


def rho_for(
    kind: str,
    rows: np.ndarray,
    *,
    chargers: int,
    slots: int,
    slot_hours: float,
    base_load_kw: Any,
    max_power_kw: Any,
    prices: Any,
    carbon_kg_per_kwh: Any = None,
    tariff: Any = None,
) -> float:
    """The default rho of episodes with cars like `rows`.

    The base load, the site's upper limit, the prices (export included) and the carbon intensity
    are each the worst that can occur, or an array that holds it. `tariff` is as for `site_costs`.
    """
    power_kw = full_power_kw(rows)
    draw_kw = chargers * power_kw.max(initial=0)
    draw_kw = draw_kw if max_power_kw is None else np.minimum(max_power_kw, draw_kw)
    weights = rows["cost_weight"] + rows["priority_weight"] + rows["battery_weight"]
    carbon = 0.0 if carbon_kg_per_kwh is None else np.max(carbon_kg_per_kwh)
    return default_rho(
        kind,
        peak_load_kw=max(0.0, np.max(base_load_kw + draw_kw)),
        wear_kw=(rows["degradation"] * power_kw).max(initial=0),
        horizon_hours=slots * slot_hours,
        priority_share=(rows["priority_weight"] / (weights + (weights == 0))).max(initial=0),
        efficiency=(rows["charge_efficiency"] * rows["discharge_efficiency"]).min(initial=1),
        price=np.abs(prices).max(),
        carbon_per_kwh=tariff.carbon_price * carbon if tariff else 0.0,
        demand_per_kwh=tariff.demand_charge / slot_hours if tariff else 0.0,
        wear_per_kwh=rows["wear_per_kwh"].max(initial=0),
    )


def default_rho(
    kind: str,
    *,
    peak_load_kw: float,
    wear_kw: float,
    horizon_hours: float,
    priority_share: float,
    efficiency: float,
    price: float = 0.0,
    carbon_per_kwh: float = 0.0,
    demand_per_kwh: float = 0.0,
    wear_per_kwh: float = 0.0,
) -> float:
    """A penalty above what a kWh can cost, rounded up to two digits.

    Args:
        peak_load_kw: the highest base load plus the most the chargers can draw.
        wear_kw: the largest product of a car's degradation and its power.
        priority_share: the largest share of priority_weight in a car's three weights.
        efficiency: the lowest round-trip efficiency.
        price, carbon_per_kwh, demand_per_kwh, wear_per_kwh: the most that a kWh can add to each
            term of the bill.
    """
    definition = DEFINITIONS[check_choice(kind, ALL_PROBLEMS, "problem")]
    worst = Extremes(
        peak_load_kw=peak_load_kw,
        wear_kw=wear_kw,
        horizon_hours=horizon_hours,
        priority_share=priority_share,
        price=price,
        carbon_per_kwh=carbon_per_kwh,
        demand_per_kwh=demand_per_kwh,
        wear_per_kwh=wear_per_kwh,
    )
    bound = min(definition.costliest_kwh(worst) / max(efficiency, 1e-12) ** 2, MAX_MAGNITUDE)
    step = 10 ** (np.floor(np.log10(bound)) - 1)
    return float(f"{np.ceil(bound / step) * step:.2g}")
