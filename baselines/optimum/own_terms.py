"""A user's cost terms in the solver: the fields that they read, and their part of the model."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from baselines.optimum.car_slots import CarSlots
from baselines.optimum.epigraph import Epigraph
from baselines.optimum.expression import Expression, NotConvexError
from baselines.optimum.site_slots import SiteSlots
from v2g_gym import InputError
from v2g_gym.model.costs import NUMPY_OPS, Cost, Fields

_PROBES = 4  # random points at which a term's two forms are compared


def car_fields(
    cars: CarSlots, at: np.ndarray, power_kw: Any, stored_kwh: Any, leaving: Any = None
) -> Fields:
    """`car` in the car-slots `at`. By default a car is `leaving` in its last one."""
    session = cars.spread(np.arange(len(cars.sessions)))[at]
    start_kwh, last = cars.sessions["initial_kwh"][session], cars.last[session]
    leaving = np.ones(len(at)) * (at == last if leaving is None else leaving)
    need_kwh = cars.wanted_kwh[np.where(leaving, at, last)]
    values = {
        "power_kw": power_kw,
        "energy_kwh": start_kwh + stored_kwh,
        "soc": (start_kwh + stored_kwh) / cars.sessions["capacity_kwh"][session],
        "shortfall_kwh": leaving * np.maximum(need_kwh - stored_kwh, 0.0),
        "leaving": leaving,
        "due_kwh": start_kwh + need_kwh,
    }
    values |= _shared_fields(cars.site, cars.slot[at])
    return Fields(values, lambda name: cars.episode_rows[name][session])


def site_fields(site: SiteSlots, slots: np.ndarray, chargers_kw: Any) -> Fields:
    """`site` in the given slots."""
    assert site.hour is not None
    base_kw = site.base_load_kw[slots]
    values = {"load_kw": base_kw + chargers_kw, "chargers_kw": chargers_kw, "base_load_kw": base_kw}
    return Fields(values | {"hour": site.hour[slots]} | _shared_fields(site, slots))


def _shared_fields(site: SiteSlots, slots: np.ndarray) -> dict[str, np.ndarray]:
    ones = np.ones(len(slots))
    return {
        "hours": site.slot_hours * ones,
        "price": site.price[slots],
        "rho": site.problem.rho * ones,
    }


class OwnTerms:
    """The terms of the cars, in their power and energy, or those of the site, in its sum.

    Args:
        variables: those, in kW and kWh.
        unit: the J that 1 stands for in `cost`.

    Raises:
        InputError: a term is not convex, or not the function that it is in NumPy.
    """

    def __init__(self, cars: CarSlots, of: str, variables: Sequence[cp.Expression], unit: float):
        epigraph, every = Epigraph(variables), np.arange(variables[0].size)
        self.constraints, self.cost, self._unit = epigraph.constraints, 0.0, unit
        self.terms, self._minorants, self._entries = {}, [], len(every)
        for cost in (cost for cost in cars.site.own_costs if cost.of == of):
            with _refusing(cost):
                term = _car_term(cost, cars) if of == "car" else _site_term(cost, cars)
                total, minorant = epigraph.pose(term / unit, every, summed=True)
            self.cost += total
            self.terms[cost.name] = term
            self._minorants.append(minorant)

    def minorant(self) -> np.ndarray | None:
        """Once solved, the coefficients of the variables and of 1 in a function below the terms."""
        with np.errstate(all="ignore"):
            each = [minorant(np.ones(self._entries)) for minorant in self._minorants]
        return self._unit * np.sum(each, axis=0) if each else None

    def check_paid(self, paid: dict[str, float], *values: np.ndarray) -> None:
        """Refuse a term for which the environment paid something else at these variables."""
        for name, term in self.terms.items():
            with np.errstate(all="ignore"):
                ours = term.range(np.array([values, values]))[0]
                size = np.abs(ours).sum() + 1e-3 * self._unit
            if not abs(ours.sum() - paid[name]) <= 1e-6 * size:
                raise _disagreement(name, paid[name], ours.sum())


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
    rng, every, probes = np.random.default_rng(0), np.arange(box.shape[2]), []
    for _ in range(_PROBES):
        at, point = np.flatnonzero(rng.random(len(every)) < 0.8), rng.uniform(*box)
        if len(at):
            probes.append((at, point, cost.values(fields(at, *point[:, at]), len(at))))
            cost.check_finite(probes[-1][2])
    variables = Expression.variables(box)
    term = variables[0].like(cost.call(fields(every, *variables), NUMPY_OPS))
    for at, point, theirs in probes:
        ours = term.range(np.array([point, point]))[0, at]
        if (apart := ~np.isclose(ours, theirs, 1e-7, 1e-9 * np.abs(theirs).max())).any():
            raise _disagreement(cost.name, theirs[apart][0], ours[apart][0])
    return term


@contextmanager
def _refusing(cost: Cost) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (NotConvexError, InputError) as error:
        if not isinstance(reason := error.__cause__ or error, NotConvexError):
            raise
        raise InputError(
            f"the cost term {cost.name!r} is not convex, as far as the solver can tell: {reason}. "
            "Environments can pay it, but the optimum and MPC need a sum of ops' functions of the "
            "fields, each with a constant factor of at least 0"
        ) from None


def _disagreement(name: str, in_numpy: float, in_solver: float) -> InputError:
    return InputError(
        f"NumPy and CVXPY disagree on the cost term {name!r}: {in_numpy:.9g} against "
        f"{in_solver:.9g}. Make each entry depend on that entry's fields alone, with no mean or "
        "sum over entries, no random numbers, no memory and no test of a type"
    )
