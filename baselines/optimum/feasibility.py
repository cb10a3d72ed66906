"""Whether any schedule keeps the limits, decided by a mixed-integer linear program.

It is slow, so it runs only when limits exclude zero and the searches have found no schedule.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from baselines.optimum import solvers
from baselines.optimum.car_slots import CarSlots, summing
from baselines.optimum.limits import Limits
from v2g_gym.model.charger import least_on_kw

_OPTIONS = {"method": "highs", "time_limit": 30.0, "mip_rel_gap": 0.5}


def feasible_schedule(cars: CarSlots, near_kw: np.ndarray) -> np.ndarray | None:
    """Allowed powers near `near_kw` that keep the limits, or None if it is proven that none do.

    Raises:
        SolverError: the time ran out before either was known.
    """
    e, times = cp.Variable(cars.count, bounds=[cars.min_kwh, cars.max_kwh]), cp.multiply
    before, span_kwh = cars.previous @ e, cars.max_kwh - cars.min_kwh
    on_kw, step_kw = cars.spread(least_on_kw(cars.sessions)), cars.spread(cars.sessions["step_kw"])
    sizes, chosen, constraints = [], [], []
    for most_kw, kw_per_kwh, left_kwh in (
        (cars.max_kw, cars.kw_per_room_kwh, cars.max_kwh - before),
        (-cars.min_kw, 1 / cars.discharge_gain, before - cars.min_kwh),
    ):
        size, steps = cp.Variable(cars.count), cp.Variable(cars.count, integer=True)
        # A car that is on takes a level, or else all that its battery can.
        at_level, at_end = (cp.Variable(cars.count, boolean=True) for _ in range(2))
        constraints += [
            size >= times(np.minimum(on_kw, most_kw), at_level),
            size <= times(most_kw, at_level + at_end),
            size <= times(kw_per_kwh, left_kwh),
            size >= times(kw_per_kwh, left_kwh - times(span_kwh, 1 - at_end)),
            cp.abs(size - times(step_kw, steps)) <= times(most_kw, at_end + (step_kw == 0)),
        ]
        sizes.append(size)
        chosen.append(at_level + at_end)
    gain_kwh = times(cars.charge_gain, sizes[0]) - times(cars.discharge_gain, sizes[1])
    constraints += [chosen[0] + chosen[1] <= 1, e == before + gain_kwh]

    limits, slots, power_kw = Limits(cars), cars.site.slots, sizes[0] - sizes[1]
    by_session = summing(cars.session * slots + cars.slot, len(cars.sessions) * slots)
    rows, room_kw = sp.kron(limits.weights, sp.eye_array(slots), "csr"), limits.room_kw.ravel()
    finite = np.isfinite(room_kw)
    constraints.append((rows[finite] @ by_session) @ power_kw <= room_kw[finite])
    problem = cp.Problem(cp.Minimize(cp.norm1(power_kw - near_kw)), constraints)
    status = solvers.run(problem, cp.SCIPY, {"scipy_options": dict(_OPTIONS)})
    if status == cp.INFEASIBLE:
        return None
    if power_kw.value is None:
        raise solvers.SolverError(
            "no schedule was found that keeps the limits, nor a proof that there is none; "
            + solvers.WIDEN
        )
    return np.asarray(power_kw.value)
