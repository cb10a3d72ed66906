"""Warnings about a site or scenario that runs, but not as its author may expect."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from v2g_gym.kernel.draw import SERIES_SPAN
from v2g_gym.model.grid import GridLimit
from v2g_gym.sites.series import is_dated
from v2g_gym.sites.site import Site

REPEATING = "its test days repeat its training days, and a score's interval is too narrow"


def repeating_days(site: Site, split: str) -> str:
    """About a site whose weeks are all alike. Drawn batteries alone matter only for a test."""
    fixed = not (site.figures or site.recording or site.pv_kwp or site.stated_departure)
    if not fixed or any(map(is_dated, site.series.values())):
        return ""
    for fleet in site.fleets:
        spreads = fleet.arrival_sd_hours, fleet.departure_sd_hours, fleet.energy_sd_kwh
        if any(spreads) or np.ptp(fleet.energy_kwh):
            return ""
    drawn = any(np.ptp(bounds) for kind in site.kinds_of_vehicle for bounds in kind.values())
    if drawn and split != "test":
        return ""
    return (
        f"nothing in it is random{' but the ranges of [vehicles]' * drawn}, so {REPEATING}; give "
        "a fleet's arrival or departure an sd_hours, or its energy_kwh a range"
    )


def export_above_price(export: np.ndarray, prices: np.ndarray, fitted: bool) -> str:
    """`prices` are those of each slot, or the quantiles of `fitted` ones."""
    if fitted:
        scores = np.linspace(-1, 1, len(prices)) * SERIES_SPAN
        chances = np.interp(export, prices, [NormalDist().cdf(score) for score in scores])
        share = np.mean(chances * (export > prices[0]))
    else:
        share = np.mean(export > prices)
    return bool(share) * (
        f"export_price is above the price in {100 * share:.3g}% of slots, where it is "
        "lowered to the price; check the units of both"
    )


def grid_without_room(grid: Sequence[GridLimit], base_load_kw: np.ndarray) -> str:
    """`base_load_kw` has a value for each slot, or one for all, on its last axis."""
    full = [
        limit.name
        for limit in grid
        if limit.base_load_weight and np.any(limit.base_load_weight * base_load_kw >= limit.max)
    ]
    if not full:
        return ""
    return (
        f"at times the base load alone takes all of the grid limit {full[0]!r}"
        f"{f' and of {len(full) - 1} more' * (len(full) > 1)}, which leaves the chargers no room; "
        "check the limit's max and base_load_weight, and the size of the base load"
    )
