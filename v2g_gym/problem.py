"""The objective of a scenario, and the quantities that define its costs."""

from dataclasses import dataclass

import numpy as np

from v2g_gym.errors import check_choice, check_number
from v2g_gym.limits import MAX_MAGNITUDE

TERMS = {
    "load_flattening": ("flattening", "degradation", "shortfall"),
    "user_friendly": ("cost_saving", "priority_charging", "battery_saving", "shortfall"),
}
PROBLEMS = tuple(TERMS)
PRIORITIES = ("running", "departure")


@dataclass(frozen=True)
class Problem:
    """Which cost is minimised. `rho` is the penalty for each kWh a car is left short."""

    kind: str
    rho: float
    priority: str = "running"

    def __post_init__(self) -> None:
        check_choice(self.kind, PROBLEMS, "problem")
        check_choice(self.priority, PRIORITIES, "priority")
        object.__setattr__(self, "rho", check_number(self.rho, "rho", 0, MAX_MAGNITUDE, above=True))

    @property
    def terms(self) -> tuple[str, ...]:
        return TERMS[self.kind]


def default_rho(
    kind: str,
    *,
    peak_load_kw: float,
    wear_kw: float,
    horizon_hours: float,
    priority_share: float,
    efficiency: float,
) -> float:
    """A penalty above what a kWh can cost, so that the optimum delivers all it can.

    Args:
        peak_load_kw: the highest base load plus the most the chargers can draw.
        wear_kw: the largest product of a car's degradation and its power.
        priority_share: the largest share of priority_weight in a car's three weights.
        efficiency: the lowest round-trip efficiency.
    """
    if check_choice(kind, PROBLEMS, "problem") == "load_flattening":
        # The slope of the flattening term, and of the wear of this car and those that make room.
        marginal_cost = 2 * peak_load_kw + 8 * wear_kw + 1
    else:
        # Price (2), wear of this car and one that makes room (4), and that car's longer wait.
        marginal_cost = 6 + priority_share * horizon_hours / 2
    bound = marginal_cost / efficiency**2
    step = 10 ** (np.floor(np.log10(bound)) - 1)
    return float(f"{np.ceil(bound / step) * step:.2g}")


def price_scale(price: np.ndarray) -> float:
    """C̄: the highest price; if none is positive, the largest magnitude; if all are 0, one."""
    return float(price.max() if price.max() > 0 else np.abs(price).max() or 1.0)


def due_kwh(rows: np.ndarray, slots: int) -> np.ndarray:
    """What each session must hold when its stay or the horizon ends."""
    share = (slots - rows["arrival"]) / (rows["departure"] - rows["arrival"])
    owed_kwh = rows["initial_kwh"] + (rows["target_kwh"] - rows["initial_kwh"]) * share
    return np.where(rows["departure"] > slots, owed_kwh, rows["target_kwh"])
