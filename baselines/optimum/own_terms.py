"""A user's cost terms in the solver: the fields that they read, and their part of the model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from baselines.optimum.car_slots import CarSlots
from baselines.optimum.epigraph import Epigraph
from baselines.optimum.expression import Expression, NotConvexError
from baselines.optimum.site_slots import SiteSlots
from v2g_gym import InputError
from v2g_gym.model.costs import NUMPY_OPS, Cost, Fields


def car_fields(
    cars: CarSlots, at: np.ndarray, power_kw: Any, stored_kwh: Any, leaving: Any
) -> Fields:
    """`car` in the car-slots `at`."""
    session = cars.spread(np.arange(len(cars.sessions)))[at]
    start_kwh, early = (
        cars.sessions["initial_kwh"][session],
        (leaving > 0) & (at < cars.last[session]),
    )
    need_kwh = np.where(early, cars.wanted_kwh[at], cars.need_kwh[session])
    values = {
        "power_kw": power_kw,
        "energy_kwh": start_kwh + stored_kwh,
        "soc": (start_kwh + stored_kwh) / cars.sessions["capacity_kwh"][session],
        "shortfall_kwh": leaving * np.maximum(need_kwh - stored_kwh, 0.0),
        "leaving": 1.0 * leaving,
        "due_kwh": start_kwh + need_kwh,
    }
    values |= _shared_fields(cars.site, cars.slot[at])
    series = partial(_own_series, cars.site, cars.slot[at])
    return Fields(values, lambda name: cars.episode_rows[name][session], series)


def site_fields(site: SiteSlots, slots: np.ndarray, chargers_kw: Any) -> Fields:
    """`site` in the given slots."""
    base_kw = site.base_load_kw[slots]
    values = {"load_kw": base_kw + chargers_kw, "chargers_kw": chargers_kw, "base_load_kw": base_kw}
    return Fields(values | _shared_fields(site, slots), series=partial(_own_series, site, slots))


def _shared_fields(site: SiteSlots, slots: np.ndarray) -> dict[str, np.ndarray]:
    assert site.hour is not None
    hours, rho = np.outer([site.slot_hours, site.problem.rho], np.ones(len(slots)))
    return {"hours": hours, "hour": site.hour[slots], "price": site.price[slots], "rho": rho}


def _own_series(site: SiteSlots, slots: np.ndarray) -> dict[str, np.ndarray]:
    return {name: values[slots] for name, values in site.series.items()}


def pose_terms(cars: CarSlots, of: str, variables: list[cp.Expression], unit: float) -> Epigraph:
    """The terms `of` the cars, in their kW and kWh, or of the site, in its kW, at `unit` J to 1."""
    epigraph = Epigraph(variables, unit)
    for cost in (cost for cost in cars.site.own_costs if cost.of == of):
        try:
            with np.errstate(all="ignore"):
                epigraph.add(_car_term(cost, cars) if of == "car" else _site_term(cost, cars))
        except (NotConvexError, InputError) as error:
            if not isinstance(reason := error.__cause__ or error, NotConvexError):
                raise
            raise InputError(
                f"the cost term {cost.name!r} is not convex, as far as the solver can tell: "
                f"{reason}. Environments can pay it, but the optimum and MPC need a sum of ops' "
                "functions of the fields, each with a constant factor of at least 0"
            ) from None
    return epigraph


def _car_term(cost: Cost, cars: CarSlots) -> Expression:
    box = np.array([[cars.min_kw, cars.min_kwh], [cars.max_kw, cars.max_kwh]])

    def if_leaving(leaving: np.ndarray) -> Expression:
        return _traced(cost, box, lambda at, u, e: car_fields(cars, at, u, e, leaving[at]))

    may_leave, must_leave = cars.leaving > 0, cars.leaving == 1
    term = if_leaving(may_leave)
    if (may_leave != must_leave).any():
        term = cars.leaving * term + (1 - cars.leaving) * if_leaving(must_leave)
    return cars.presence * term


def _site_term(cost: Cost, cars: CarSlots) -> Expression:
    box = cars.site_sums.range_kw[:, None]
    return _traced(cost, box, lambda slots, z: site_fields(cars.site, slots, z))


def _traced(cost: Cost, box: np.ndarray, fields: Callable[..., Fields]) -> Expression:
    """The term as an expression, checked against NumPy on random entries and points of the box."""
    rng, count, probes = np.random.default_rng(0), box.shape[2], []
    for _ in range(4 + 64 // count):
        at, point = rng.permutation(count)[: rng.integers(count) + 1], rng.uniform(*box)
        probes.append((at, point, cost.values(fields(at, *point[:, at]), len(at))))
        cost.check_finite(probes[-1][2])
    variables = Expression.variables(box)
    term = variables[0].like(cost.call(fields(np.arange(count), *variables), NUMPY_OPS))
    for at, point, theirs in probes:
        ours = term.range(np.array([point, point]))[0, at]
        if (apart := ~np.isclose(ours, theirs, 1e-7, 1e-9 * np.abs(theirs).max())).any():
            raise InputError(
                f"the env and the solver disagree on the cost term {cost.name!r}: "
                f"{theirs[apart][0]:.9g} against {ours[apart][0]:.9g}. Make each entry depend on "
                "its own fields alone, with no mean or sum over entries, no random numbers and no "
                "test of a type"
            )
    return term
