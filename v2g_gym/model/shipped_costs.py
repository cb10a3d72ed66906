"""The cost terms that files and the command line can name, written as a user would write them.

A `weight` is a share of rho, so that the same value suits every problem.
"""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from v2g_gym.errors import InputError, check_choice, check_keys, check_number, located, shown
from v2g_gym.model.costs import CarCost, Cost, Ops

Term = Callable[[Any, Ops], Any]
CostLike = Cost | str | Mapping[str, Any]  # a term, a shipped term's name, or its table


def ageing(
    battery_price_per_kwh: float = 130.0,
    end_of_life_loss: float = 0.3,
    temperature_c: float = 20.0,
    age_years: float = 4.0,
    cycles: float = 300.0,
    depth: float = 0.4,
) -> Term:
    """The capacity lost to calendar and cycle ageing, in money.

    Schmalstieg et al. (J. Power Sources 257, 2014) fit the loss of an NMC cell as α·t^¾ + β·√Q,
    with t in days and Q in Ah. This is its slope at the given age and number of full cycles.
    """
    for name, value in (("end_of_life_loss", end_of_life_loss), ("depth", depth)):
        check_number(value, name, 0, 1, above=True)
    for name, value in (("age_years", age_years), ("cycles", cycles)):
        check_number(value, name, 0, above=True)
    cell_ah, money_per_loss = 2.15, battery_price_per_kwh / end_of_life_loss
    alpha_per_volt = 7.543e6 * math.exp(-6976 / (temperature_c + 273.15))
    per_volt_hour = alpha_per_volt * 0.75 * (365 * age_years) ** -0.25 / 24
    beta = 7.348e-3 * (3.7 - 3.667) ** 2 + 7.6e-4 + 4.081e-3 * depth  # at a mean of 3.7 V
    per_throughput = beta * cell_ah / (2 * math.sqrt(2 * cell_ah * cycles))

    def term(car: Any, ops: Ops) -> Any:
        above = car.soc - 0.2  # a convex fit of the cell's open-circuit voltage
        volts = 3.58 + 0.15 * above + 0.75 * ops.square(ops.pos(above))
        calendar_kwh = per_volt_hour * (volts - 23.75 / 7.543) * car.capacity_kwh
        return money_per_loss * car.hours * (calendar_kwh + per_throughput * ops.abs(car.power_kw))

    return term


def fairness(weight: float = 0.5) -> Term:
    """The square of a car's shortfall over its need, so that all lack a similar share."""

    def term(car: Any, ops: Ops) -> Any:
        need_kwh = ops.maximum(car.due_kwh - car.initial_kwh, 1.0)
        return weight * car.rho * ops.square(car.shortfall_kwh) / need_kwh

    return term


def reserve(soc: float = 0.2, weight: float = 1.0) -> Term:
    """Each kWh that a car lies under `soc`, for each hour: it gets there first, and stays."""
    check_number(soc, "soc", 0, 1)

    def term(car: Any, ops: Ops) -> Any:
        lacking_kwh = ops.pos(soc * car.capacity_kwh - car.energy_kwh)
        return weight * car.rho * car.hours * (1 - car.stationary) * lacking_kwh

    return term


def soc_ceiling(soc: float = 0.8, weight: float = 0.005) -> Term:
    """Each kWh that a battery lies above `soc`, for each hour: it passes that only late."""
    check_number(soc, "soc", 0, 1)

    def term(car: Any, ops: Ops) -> Any:
        return weight * car.rho * car.hours * ops.pos(car.energy_kwh - soc * car.capacity_kwh)

    return term


def surplus_value(value_per_kwh: float = 0.1) -> Term:
    """What a kWh beyond the target is worth at departure. A missing kWh costs the same."""

    def term(car: Any, ops: Ops) -> Any:
        return value_per_kwh * car.leaving * (car.due_kwh - car.energy_kwh)

    return term


def frequency_reserve(hold_hours: float = 0.5) -> Term:
    """Income for the kW by which a car could change its power in either direction.

    It must be able to keep up the change for `hold_hours`. The series "reserve_price" pays for
    each such kW and hour.
    """
    check_number(hold_hours, "hold_hours", 0, above=True)

    def term(car: Any, ops: Ops) -> Any:
        # Each is minus a headroom, as the least headroom is concave and `ops` has no minimum.
        in_power_kw = ops.maximum(car.power_kw - car.max_power_kw, car.min_power_kw - car.power_kw)
        in_energy_kwh = ops.maximum(
            (car.energy_kwh - car.capacity_kwh) / car.charge_efficiency,
            (car.min_kwh - car.energy_kwh) * car.discharge_efficiency,
        )
        price = ops.pos(car.series["reserve_price"])  # at a negative price, none is offered
        return car.hours * price * ops.maximum(in_power_kw, in_energy_kwh / hold_hours)

    return term


SHIPPED: dict[str, Callable[..., Term]] = {
    make.__name__: make
    for make in (ageing, fairness, frequency_reserve, reserve, soc_ceiling, surplus_value)
}


def shipped_cost(name: str, **parameters: float) -> CarCost:
    """One of the shipped terms. `costs=` also takes its name, or a dict of name and parameters.

    Args:
        name: such as "ageing" or "frequency_reserve".
        parameters: its own. `docs/costs.md` lists the terms and their parameters.

    Raises:
        InputError: the name or a parameter is unknown, or a value out of range.
    """
    make = SHIPPED[check_choice(name, SHIPPED, "cost term")]
    defaults = {key: p.default for key, p in inspect.signature(make).parameters.items()}
    check_keys(parameters, defaults, f"the cost term {name!r}")
    with located(f"the cost term {name!r}"):
        values = {
            key: check_number(value, key, *((-60, 80) if key == "temperature_c" else (0, 1e12)))
            for key, value in (defaults | parameters).items()
        }
        return CarCost(name, make(**values), shipped={"name": name, **values})


def check_costs(given: Any, supplied: Iterable[Cost] = ()) -> tuple[Cost, ...]:
    """From terms, names and tables. `supplied` has the functions that a file can only name."""
    listed = [given] if isinstance(given, Cost | str | Mapping) else given
    if not isinstance(listed, list | tuple):
        raise InputError(f"costs must be a list like [CarCost(name, function)], not {shown(given)}")
    at_hand = {cost.name: cost for cost in supplied}
    costs = tuple(_read(one, f"costs[{index}]", at_hand) for index, one in enumerate(listed))
    names = [cost.name for cost in costs]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two cost terms are called {name!r}; rename one")
    return costs


def merged_costs(own: Sequence[Cost], given: Sequence[Cost]) -> tuple[Cost, ...]:
    """`given` is added to a site's or scenario's `own` terms, and replaces those of its names."""
    return tuple({cost.name: cost for cost in (*own, *given)}.values())


def _read(given: Any, where: str, at_hand: Mapping[str, Cost]) -> Cost:
    if isinstance(given, Cost):
        return given
    if isinstance(given, str):
        return shipped_cost(given)
    if not isinstance(given, Mapping) or not isinstance(given.get("name"), str):
        raise InputError(
            f"{where} must be CarCost(name, function), SiteCost(name, function), or a shipped term "
            f'like {{"name": "reserve", "soc": 0.3}}, not {shown(given)}'
        )
    if "function" not in given:
        return shipped_cost(**given)
    name, kind = given["name"], "SiteCost" if given.get("of") == "site" else "CarCost"
    if name not in at_hand or at_hand[name].of != given.get("of"):
        raise InputError(
            f"the cost term {name!r} is a user's function, and a file holds no code; give it again "
            f"from Python, with costs=[{kind}({name!r}, function)]"
        )
    return at_hand[name]
