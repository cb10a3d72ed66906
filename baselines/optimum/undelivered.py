"""Why even the optimum leaves cars short, and which setting would help."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from baselines.optimum.car_slots import CarSlots
from baselines.optimum.site_slots import SiteSlots
from baselines.optimum.solution import LARGE_CAR_SLOTS, Solution, optimise, solve
from v2g_gym import Problem, Scenario
from v2g_gym.errors import check_number
from v2g_gym.model.charger import is_discrete
from v2g_gym.model.problem import SiteCosts, due_kwh
from v2g_gym.model.series import limit_series

_LEAST_KWH = 0.01
_WORTH_NAMING = 0.05  # of the undelivered energy


def why_undelivered(
    scenario: Scenario, solution: Solution | None = None, share: float = 0.05
) -> str | None:
    """Say why the optimum leaves much energy undelivered, and name the settings to change.

    Each cause is measured by delivering all that can be delivered, whatever it costs: without
    limits, then under each limit alone, then under all, then with the chargers' steps. Then come
    the problem's costs, and each own term alone. So the amounts of limits or terms may overlap.

    Args:
        scenario: the episode.
        solution: its optimum, if that is at hand.
        share: the part of the energy due that counts as much, from 0 to 1.

    Returns:
        A few sentences, with the largest cause first; None if less than `share` is undelivered.

    Raises:
        InputError: `share` is out of range. Without a `solution`, also what `solve` raises.
    """
    share, rows = check_number(share, "share", 0, 1), scenario.rows
    need_kwh = due_kwh(rows, scenario.slots) - rows["initial_kwh"]
    total_kwh = need_kwh.clip(min=0).sum()
    short_kwh = (solution or solve(scenario)).terms["shortfall"] / scenario.problem.rho
    if total_kwh == 0 or short_kwh < max(share * total_kwh, _LEAST_KWH):
        return None
    causes = sorted(_causes(scenario, need_kwh, short_kwh), reverse=True)
    named = [text.format(f"{kwh:,.1f}") for kwh, text in causes if kwh > _WORTH_NAMING * short_kwh]
    head = f"The optimum leaves {short_kwh:,.1f} of {total_kwh:,.1f} kWh undelivered."
    if short_kwh > total_kwh + _LEAST_KWH:
        head = f"The optimum discharges cars, so they lack {short_kwh:,.1f} kWh when they leave, "
        head += f"though they came for {total_kwh:,.1f} kWh."
    return " ".join([head, *named])


def _causes(
    scenario: Scenario, need_kwh: np.ndarray, short_kwh: float
) -> Iterator[tuple[float, str]]:
    """Amounts in kWh, each with a sentence that has a gap for it."""
    site, stepless = SiteSlots.of(scenario), scenario.rows.copy()
    stepless["min_on_kw"] = stepless["step_kw"] = 0.0

    def least_short_kwh(site: SiteSlots, rows: np.ndarray = stepless) -> float:
        cars = CarSlots(site, rows, need_kwh)
        if site.problem is free.problem:  # it pays the shortfall alone, so no wear
            cars.per_discharge_kw = cars.per_charge_kw
        power_kw = optimise(cars, "auto" if cars.count > LARGE_CAR_SLOTS else "cvxpy")
        if power_kw is None:
            return np.nan
        lacking_kwh = (need_kwh - cars.stored_kwh(power_kw)[cars.last]).clip(min=0).sum()
        # Without a term that favours delivery, more may be lacking than there is to explain.
        return min(lacking_kwh, short_kwh)

    free = replace(site, problem=Problem("bill", 1.0), costs=SiteCosts(), own_costs=())
    unlimited = replace(free, limits_kw=limit_series(None, None, site.slots), feeders=(), grid=None)
    own_kwh = least_short_kwh(unlimited)
    yield (
        own_kwh,
        "The cars cannot take {} kWh in their stays even at full power: raise their own "
        "max_power_kw, or give them longer stays or lower targets.",
    )
    limits, most_kwh = _limits(scenario, site), 0.0
    for setting, (what, alone) in limits.items():
        kwh = least_short_kwh(replace(unlimited, **alone)) - own_kwh
        most_kwh = max(most_kwh, kwh)
        yield kwh, f"{what} holds back {{}} kWh: raise {setting}."
    so_far_kwh = least_short_kwh(free)
    further = "Together the limits hold back a further {} kWh: raise "
    yield so_far_kwh - own_kwh - most_kwh, f"{further}{' or '.join(limits) or 'them'}."

    if is_discrete(scenario.rows).any():
        kwh = least_short_kwh(free, scenario.rows) - so_far_kwh
        so_far_kwh += kwh
        yield kwh, "The chargers' steps hold back {} kWh: lower min_current_a or current_step_a."
    penalty = f"the penalty of {scenario.problem.rho:g} a kWh"
    plain_kwh = short_kwh
    if scenario.costs:
        plain_kwh = least_short_kwh(replace(site, own_costs=()), scenario.rows)
        alone_kwh = {
            cost.name: least_short_kwh(replace(site, own_costs=(cost,)), scenario.rows) - plain_kwh
            for cost in scenario.costs
        }
        costlier = f"{{}} kWh more costly than {penalty}: raise rho, or weaken"
        for name, kwh in alone_kwh.items():
            yield kwh, f"The cost term {name!r} makes {costlier} the term."
        together = f"Together the terms {' and '.join(map(repr, alone_kwh))} make a further"
        yield short_kwh - plain_kwh - max(0, *alone_kwh.values()), f"{together} {costlier} them."
    yield plain_kwh - so_far_kwh, f"Delivering {{}} kWh would cost more than {penalty}: raise rho."


def _limits(scenario: Scenario, site: SiteSlots) -> dict[str, tuple[str, dict[str, Any]]]:
    """By the setting that raises it: a limit's name, and the fields of `site` that hold it."""
    limits: dict[str, tuple[str, dict[str, Any]]] = {}
    if (most_kw := scenario.max_power_kw) is not None:
        alone = {"limits_kw": limit_series(None, most_kw, site.slots)}
        limits["max_power_kw"] = f"The site's limit of {_span(most_kw)} kW", alone
    if scenario.max_import_kw is not None:
        left_kw = np.maximum(0, scenario.max_import_kw - scenario.base_load_kw)
        what = f"The import cap, of which the base load leaves {_span(left_kw)} kW,"
        limits["max_import_kw"] = what, {"limits_kw": limit_series(None, left_kw, site.slots)}
    if scenario.feeders:
        limits["max_power_kw in feeders"] = "The feeders' limit", {"feeders": site.feeders}
    if scenario.grid:
        limits["max in grid, or max_phase_current_a"] = "The grid", {"grid": site.grid}
    return limits


def _span(values_kw: float | np.ndarray) -> str:
    ends = (f"{round(float(kw), 2):,g}" for kw in (np.min(values_kw), np.max(values_kw)))
    return " to ".join(dict.fromkeys(ends))
