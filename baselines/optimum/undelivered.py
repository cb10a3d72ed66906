"""Why even the optimum leaves cars short, and which setting would help."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from baselines.optimum.car_slots import CarSlots
from baselines.optimum.site_slots import SiteSlots
from baselines.optimum.solution import LARGE_CAR_SLOTS, Solution, optimise, solve
from v2g_gym import Problem, Scenario
from v2g_gym.errors import check_number
from v2g_gym.model.problem import SiteCosts, due_kwh
from v2g_gym.model.series import limit_series

_LEAST_KWH = 0.01
_WORTH_NAMING = 0.05  # of the undelivered energy


def why_undelivered(
    scenario: Scenario, solution: Solution | None = None, share: float = 0.05
) -> str | None:
    """Say why the optimum leaves much energy undelivered, and name the settings to change.

    Each cause is measured by delivering all that can be delivered, whatever it costs: without
    limits, then under each limit alone, then under all. So the limits' amounts may overlap.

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
    return " ".join([head, *named])


def _causes(
    scenario: Scenario, need_kwh: np.ndarray, short_kwh: float
) -> Iterator[tuple[float, str]]:
    """Amounts in kWh, each with a sentence that has a gap for it."""
    site, slots, rows = SiteSlots.of(scenario), scenario.slots, scenario.rows.copy()
    rows["wear_per_kwh"] = 0.0
    free = replace(site, problem=Problem("bill", 1.0), costs=SiteCosts())  # pays shortfall alone
    unlimited = replace(free, limits_kw=limit_series(None, None, slots), feeders=())

    def least_short_kwh(site: SiteSlots) -> float:
        cars = CarSlots(site, rows, need_kwh)
        power_kw = optimise(cars, "auto" if cars.count > LARGE_CAR_SLOTS else "cvxpy")
        if power_kw is None:
            return np.nan
        return (need_kwh - cars.stored_kwh(power_kw)[cars.last]).clip(min=0).sum()

    own_kwh = least_short_kwh(unlimited)
    yield (
        own_kwh,
        "The cars cannot take {} kWh in their stays even at full power: raise their own "
        "max_power_kw, or give them longer stays or lower targets.",
    )
    limits = {}
    if scenario.max_power_kw is not None:
        alone = replace(unlimited, limits_kw=limit_series(None, scenario.max_power_kw, slots))
        limits["max_power_kw"] = f"The site's limit of {_span(scenario.max_power_kw)} kW", alone
    if scenario.max_import_kw is not None:
        left_kw = np.maximum(0, scenario.max_import_kw - scenario.base_load_kw)
        alone = replace(unlimited, limits_kw=limit_series(None, left_kw, slots))
        what = f"The import cap, of which the base load leaves {_span(left_kw)} kW,"
        limits["max_import_kw"] = what, alone
    if scenario.feeders:
        alone = replace(unlimited, feeders=site.feeders)
        limits["max_power_kw in feeders"] = "The feeders' limit", alone
    most_kwh = 0.0
    for setting, (what, alone) in limits.items():
        kwh = least_short_kwh(alone) - own_kwh
        most_kwh = max(most_kwh, kwh)
        yield kwh, f"{what} holds back {{}} kWh: raise {setting}."
    limited_kwh = least_short_kwh(free)
    further = "Together the limits hold back a further {} kWh: raise "
    yield limited_kwh - own_kwh - most_kwh, f"{further}{' or '.join(limits) or 'them'}."
    yield (
        short_kwh - limited_kwh,
        f"Delivering {{}} kWh would cost more than the penalty of {scenario.problem.rho:g} a kWh: "
        "raise rho.",
    )


def _span(values_kw: float | np.ndarray) -> str:
    ends = (f"{round(float(kw), 2):,g}" for kw in (np.min(values_kw), np.max(values_kw)))
    return " to ".join(dict.fromkeys(ends))
