"""What an AC charger can deliver: nothing or at least a minimum current, often in whole amperes.

A *level* is a power that a charger can be set to. `cars` is a session, session rows, a `View` or
anything else with the same fields.
"""

from typing import Any

import numpy as np

from v2g_gym.kernel.battery import has_three_phases
from v2g_gym.kernel.state import STEP_ROUNDING

VOLTAGE_V = 230.0
SETTINGS = ("min_current_a", "current_step_a", "phases", "voltage_v")
_IDLE_KW = 1e-9


def columns(cars: Any) -> Any:
    """`cars` with fields that read as attributes."""
    return _Columns(cars) if isinstance(cars, np.ndarray) else cars


class _Columns:
    """Lighter than a `recarray`."""

    def __init__(self, rows: np.ndarray) -> None:
        self._rows = rows

    def __getattr__(self, name: str) -> np.ndarray:
        return self._rows[name]


def phases_of(cars: Any) -> Any:
    """1 or 3: as stated, or else by the car's power. A site's battery has three."""
    return np.where(has_three_phases(columns(cars)), 3, 1)


def kw_per_a(cars: Any) -> Any:
    """The power of one ampere on each of a car's phases."""
    return phases_of(cars) * columns(cars).voltage_v / 1000


def is_discrete(cars: Any) -> Any:
    """Whether each car has a minimum or steps."""
    cars = columns(cars)
    return (cars.min_on_kw > 0) | (cars.step_kw > 0)


def whole_steps_kw(size_kw: Any, step_kw: Any, up: bool = False) -> Any:
    """A size rounded down, or up, to a multiple of the step. A step of 0 leaves it."""
    steps = size_kw / (step_kw + (step_kw == 0))  # arithmetic alone, which serves torch too
    whole = 0.0 - (STEP_ROUNDING - steps) // 1 if up else (steps + STEP_ROUNDING) // 1
    return whole * step_kw + size_kw * (step_kw == 0)


def power_limits_kw(cars: Any) -> tuple[Any, Any]:
    """The lowest and highest power that a car can be given: its limits, rounded inwards."""
    cars = columns(cars)
    low_kw = 0.0 - whole_steps_kw(-cars.min_power_kw, cars.step_kw)
    return low_kw, whole_steps_kw(cars.max_power_kw, cars.step_kw)


def least_on_kw(cars: Any) -> Any:
    """The least power at which a car can be set: its minimum, rounded up to a step, or one step."""
    cars = columns(cars)
    return whole_steps_kw(np.maximum(cars.min_on_kw, cars.step_kw), cars.step_kw, up=True)


def level_above_kw(cars: Any, size_kw: Any) -> Any:
    """The least power that a charger can be set to and that is at least `size_kw`."""
    whole_kw = whole_steps_kw(size_kw, columns(cars).step_kw, up=True)
    return np.maximum(whole_kw, least_on_kw(cars) * (size_kw > _IDLE_KW))


def level_below_kw(cars: Any, size_kw: Any) -> Any:
    """The highest power that a charger can be set to and that is at most `size_kw`."""
    whole_kw = whole_steps_kw(size_kw, columns(cars).step_kw)
    return whole_kw * (whole_kw >= least_on_kw(cars) - _IDLE_KW)
