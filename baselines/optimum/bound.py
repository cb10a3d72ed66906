"""The Lagrangian lower bound on J.

With the coupling constraints priced at a solver's duals, every power, every energy and every
slot's sum can be minimised alone, in closed form. Weak duality makes the total a bound for any
prices, so it proves a schedule optimal without trusting the solver. Own terms count as an affine
function that lies below them, their minorant.
"""

from typing import NamedTuple

import numpy as np

from baselines.optimum.car_slots import CarSlots


class Prices(NamedTuple):
    """A solver's duals, in units of J. Those of absent constraints are empty, or 0 for `peak`."""

    stored: np.ndarray  # by car-slot: the worth of a kWh in the battery
    slot: np.ndarray  # by slot: the cost of a kW more at the site
    peak: np.ndarray  # by slot: the part of that which is the demand charge
    feeder: np.ndarray  # by feeder and slot: the further cost of a kW through it
    taper: np.ndarray  # by tapered car-slot: the worth of a kW more
    grid: np.ndarray | None = None  # by grid limit and slot: the worth of a unit more of room
    own_cars: np.ndarray | None = None  # by car-slot, their minorant: per kW, per kWh, constant
    own_site: np.ndarray | None = None  # by slot, the same: per kW, constant


def lower_bound(cars: CarSlots, prices: Prices) -> float:
    return float(cars.site.idle_cost + (site_part(cars, prices) + cars_parts(cars, prices).sum()))


def power_price(cars: CarSlots, prices: Prices) -> np.ndarray:
    """By car-slot, what a kW pays the site, its feeders and the grid."""
    per_kw = cars.presence * prices.slot[cars.slot]
    if cars.site.feeders:
        per_kw += cars.by_feeder.T @ prices.feeder
    if prices.grid is not None:
        per_kw += cars.grid_sums.power_price(prices.grid)
    return per_kw


def shadow_price(cars: CarSlots, prices: Prices) -> np.ndarray:
    """By slot, what a kW is worth beyond its cost, where a limit of the site holds it back."""
    site, (limits_kw, reach_kw) = cars.site, cars.site_sums
    low_kw, high_kw = cars.site_sums.range_kw
    surplus = prices.slot - prices.peak - site.per_kw
    if prices.own_site is not None:
        surplus -= prices.own_site[0]
    above = surplus - 2 * site.costs.per_kw2 * high_kw
    above += site.per_spilled_kw * (high_kw < -site.base_load_kw)
    below = surplus - 2 * site.costs.per_kw2 * low_kw
    below += site.per_spilled_kw * (low_kw <= -site.base_load_kw)
    saved = np.maximum(above, 0) * (limits_kw[1] < reach_kw[1])
    return saved + np.minimum(below, 0) * (limits_kw[0] > reach_kw[0])


def site_part(cars: CarSlots, prices: Prices) -> float:
    """The least that the sums can cost, minus their price and the cost of the base load alone."""
    site, per_peak_kw = cars.site, cars.site.costs.per_peak_kw
    low_kw, high_kw = cars.site_sums.range_kw
    # Above the peak that no schedule avoids, the charge is at least any split of it among slots.
    peak = np.maximum(prices.peak, 0)
    if peak.sum() > per_peak_kw:
        peak *= per_peak_kw / peak.sum()
    sure_kw = max(site.previous_peak_kw, (site.base_load_kw + low_kw).max())
    idle_kw = max(site.previous_peak_kw, site.base_load_kw.max())
    bound = peak @ (site.base_load_kw - sure_kw) + per_peak_kw * (sure_kw - idle_kw)

    per_kw, zero_kw = site.per_kw + peak - prices.slot, -site.base_load_kw
    if prices.own_site is not None:
        per_kw += prices.own_site[0]
        bound += prices.own_site[1].sum()
    per_kw2, spilled = site.costs.per_kw2, site.per_spilled_kw
    kink_kw = zero_kw.clip(low_kw, high_kw)
    importing = least_at(per_kw2, per_kw, kink_kw, high_kw)
    z = np.array([importing, least_at(per_kw2, per_kw - spilled, low_kw, kink_kw)])
    costs = z * (per_kw2 * z + per_kw)
    costs += spilled * (np.maximum(zero_kw - z, 0) - np.maximum(zero_kw, 0))
    bound += costs.min(axis=0).sum()
    if site.feeders:
        bound -= (prices.feeder * cars.feeder_sums.range_kw).max(axis=0).sum()
    if prices.grid is not None:
        bound -= (prices.grid * cars.grid_sums.room).sum()
    return bound


def cars_parts(cars: CarSlots, prices: Prices) -> np.ndarray:
    """By car-slot, amounts whose sum over a session is the least it can pay at these prices."""
    own_per_kw, own_per_kwh, own = np.zeros(3) if prices.own_cars is None else prices.own_cars
    per_kw = power_price(cars, prices) + own_per_kw
    per_charge_kw = per_kw + cars.per_charge_kw - prices.stored * cars.charge_gain
    per_discharge_kw = per_kw + cars.per_discharge_kw - prices.stored * cars.discharge_gain
    per_kwh_before = -prices.stored

    taper = np.maximum(prices.taper, 0)  # charging ≤ taper_kw_per_kwh · the room before the slot
    per_charge_kw[cars.tapered] += taper
    per_kwh_before[cars.tapered] += taper * cars.taper_kw_per_kwh

    # A car either charges or discharges.
    charge_kw = least_at(cars.per_kw2, per_charge_kw, 0.0, cars.max_kw)
    discharge_kw = least_at(cars.per_kw2, per_discharge_kw, cars.min_kw, 0.0)
    parts = own + np.minimum(
        charge_kw * (cars.per_kw2 * charge_kw + per_charge_kw),
        discharge_kw * (cars.per_kw2 * discharge_kw + per_discharge_kw),
    )
    parts[cars.tapered] -= taper * cars.taper_kw_per_kwh * cars.max_kwh[cars.tapered]

    # The cost of an energy has one kink, so it is least there or at a bound.
    per_kwh_before[cars.first] = 0.0
    per_kwh = prices.stored + np.roll(per_kwh_before, -1) + cars.per_kwh + own_per_kwh
    e = np.where(per_kwh < cars.per_lacking_kwh, cars.wanted_kwh, cars.min_kwh)
    e = np.where(per_kwh < 0, cars.max_kwh, e).clip(cars.min_kwh, cars.max_kwh)
    return parts + per_kwh * e + cars.per_lacking_kwh * np.maximum(cars.wanted_kwh - e, 0)


def least_at(
    a: np.ndarray | float, b: np.ndarray, low: np.ndarray | float, high: np.ndarray | float
) -> np.ndarray:
    """Where a·x² + b·x is least on low ≤ x ≤ high, for a ≥ 0."""
    return np.minimum(np.maximum(b / (-2 * a - 1e-200), low), high)
