"""An interior-point solver for which a car costs the same however many others there are.

`program.py` poses the problem, `interior.py` is the method, and `normal.py` its linear algebra.
"""

import numpy as np

from baselines.optimum.bound import Prices
from baselines.optimum.car_slots import CarSlots
from baselines.optimum.structured.interior import minimise
from baselines.optimum.structured.program import Formulation
from baselines.optimum.units import Units

# Many feeders, or a stay or a demand charge that spans many slots, make the dense part large.
_MOST_ENTRIES = 50_000_000
_WORK_PER_VARIABLE = 3_000  # multiplications an iteration; beyond it a sparse solver is faster
_FREE_WORK = 5_000_000


def run(cars: CarSlots, only_if_faster: bool) -> tuple[np.ndarray, Prices] | None:
    """The power in each car-slot and the duals, or None if the problem is left to CVXPY.

    It knows nothing of own terms or the grid.
    """
    units = Units.of(cars)
    formulation = Formulation(units.scale(cars))
    program = formulation.program
    widths = np.arange(1.0, len(program.first_hub) + 1) - program.first_hub
    work = widths @ np.minimum(widths, 2 * cars.site.slots) / 2
    slower = work > _WORK_PER_VARIABLE * len(program.low) + _FREE_WORK
    if widths.sum() > _MOST_ENTRIES or (slower and only_if_faster):
        return None
    with np.errstate(all="ignore"):  # limits that cannot be met drive the duals to infinity
        found = minimise(program)
    if found is None:
        return None
    power_kw, prices = formulation.power_kw(found[0]), formulation.prices(found[1])
    return units.kw * power_kw, units.true_prices(prices)
