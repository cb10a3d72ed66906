"""The site's table: what its load costs in each slot, as valley filling reads it.

A demand charge and the site's limit tie the cars together. Both become a *top*, above which the
load pays by the square, so that each car can still plan alone. Such a penalty leaves the load a
little too high. So each further pass lowers the top by the shadow price of the pass before, which
is the method of multipliers.
"""

from typing import NamedTuple

import numpy as np

from v2g_gym.kernel.jit import Record, inline, inner
from v2g_gym.learn.v1 import state as rows

NO_TOP_KW = 1e30


class Softness(NamedTuple):
    """How far the load may pass the top. Under a soft top the cars agree in fewer passes."""

    peak_hours: float  # a car's full power so long above the peak makes a kW cost the demand charge
    limit_cars: float  # a kWh costs rho when the load is so many cars' full power above the limit


@inner
def price_site(costs: Record, price_scale: float, slots: int, site: np.ndarray) -> None:
    """Finish a table whose rows hold both prices and, under `BUY`, the carbon intensity."""
    per_price, per_carbon, per_scale = costs.per_price, costs.per_carbon, 1 / price_scale
    for k in range(slots):
        price, export_price = site[rows.PRICE, k], site[rows.EXPORT_PRICE, k]
        site[rows.BUY, k] = per_price * price + per_carbon * site[rows.BUY, k]
        site[rows.SELL, k] = per_price * min(export_price, price)  # forecasts can cross
        site[rows.PRICE, k] = price * per_scale
        site[rows.EXPORT_PRICE, k] = export_price * per_scale
        site[rows.SHADOW_PRICE, k] = 0.0


@inner
def set_top(
    episode: Record,
    first: int,
    end: int,
    car_kw: float,
    softness: Softness,
    planned: bool,
    site: np.ndarray,
) -> None:
    """Set the top to the limit, or to the peak that is paid for if that is lower.

    `car_kw` is a usual car's full power. If the table's load is `planned`, the peak is raised until
    what the load pays above it equals the demand charge.
    """
    h, per_peak_kw, peak_kw = episode.slot_hours, episode.site_costs.per_peak_kw, NO_TOP_KW
    spread_kw = car_kw * softness.peak_hours / h
    of_peak, of_limit = per_peak_kw / spread_kw, episode.rho * h / (softness.limit_cars * car_kw)
    if per_peak_kw > 0:
        peak_kw = episode.peak_kw
        while planned:
            over_kw, count = 0.0, 0
            for k in range(first, end):
                load_kw = site[rows.LOAD, k] + site[rows.SHADOW_PRICE, k] / of_peak
                over_kw += max(0.0, load_kw - peak_kw)
                count += load_kw > peak_kw
            if not over_kw > 1.001 * spread_kw:
                break
            peak_kw += (over_kw - spread_kw) / count + 1e-12 * abs(peak_kw)
    for k in range(first, end):
        limit_kw = min(site[rows.LIMIT, k], NO_TOP_KW)
        site[rows.SLOPE, k] = slope = of_peak if peak_kw < limit_kw else of_limit
        site[rows.TOP, k] = min(peak_kw, limit_kw) - site[rows.SHADOW_PRICE, k] / max(slope, 1e-300)


@inner
def note_shadow_prices(site: np.ndarray, slots: int) -> bool:
    """Keep what a kW above the top now costs, and say whether the load breaks the limit."""
    breaks = False
    for k in range(slots):
        over_kw = max(0.0, site[rows.LOAD, k] - site[rows.TOP, k])
        site[rows.SHADOW_PRICE, k] = site[rows.SLOPE, k] * over_kw
        breaks |= site[rows.LOAD, k] > site[rows.LIMIT, k]
    return breaks


@inline
def site_cost(episode: Record, site: np.ndarray, slot: int, load_kw: float) -> float:
    """What the site's table makes of a load."""
    cost = site[rows.BUY, slot] * max(load_kw, 0.0) + site[rows.SELL, slot] * min(load_kw, 0.0)
    over_kw = max(0.0, load_kw - site[rows.TOP, slot])
    return cost + episode.site_costs.per_kw2 * load_kw**2 + site[rows.SLOPE, slot] * over_kw**2 / 2


@inline
def replace_plan(load_kw: np.ndarray, own_kw: np.ndarray, table: Record, slots: int) -> None:
    """Put a share of each slot of a car's new plan in the place of its part of the load."""
    for k in range(slots):
        new_kw = table.presence[k] * table.plan_kw[k]
        load_kw[k] += new_kw - own_kw[k]
        own_kw[k] = new_kw
