"""The plan for a batch of observations: the cars present, stand-ins for those to come, the site.

It reads only the coefficients of the general form, so it serves every problem.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from agents.network.planner.forecast import (
    GROUPS,
    TrafficForecast,
    car_chargers,
    cars_only,
    lead_slots,
    nameplate_kw,
    over_cars,
)
from agents.network.planner.kernel.program import plan_sites
from agents.network.planner.kernel.tables import SITE, SLOT, STAY, new_work
from agents.network.planner.limits import feeder_shares, tightest_rows
from baselines.reach import deferrable_kwh, power_interval_kw, power_limits_kw
from v2g_gym import Layout, View
from v2g_gym.kernel.costs import ramp_sum
from v2g_gym.model.charger import least_on_kw
from v2g_gym.model.problem import car_costs, site_costs

Fields = dict[str, np.ndarray]
Presence = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # as `SurvivalModel.presence`
_LONGEST_HOURS = 48.0  # a stay beyond this owes its share by then
_STAND_IN_WORTH = 0.8  # of rho, so that a car that is here comes before one that may come
_LEAST_CARS = 0.02  # of a stand-in, times the root of the cars present; fewer change no plan
_UNLIKELY, _SURE = 0.02, 0.92  # chances of presence: where a plan ends, and what it counts on
_MOST_FEEDERS = 16  # with more, a few rows would leave most of them unseen
_ALIKE = ("taper", "lost_share", "per_price", "per_discharged_kw", "per_waiting")
_STRETCH = 2.0  # the plan lasts this many times the longest stay, for the sake of cars to come


class CoarsePlan(NamedTuple):
    cars: np.ndarray  # a `STAY` for each car plugged in, by observation and charger
    sites: np.ndarray  # a `SITE` for each observation
    expected_share: np.ndarray  # of the planned energy, that of cars to come


def make_plan(
    layout: Layout,
    view: View,
    rho: np.ndarray,
    forecast: TrafficForecast,
    presence: Presence | None = None,
) -> CoarsePlan:
    """`view` holds a batch, in NumPy, and `rho` that of each observation."""
    sites, series = _outlook(layout, view, forecast, hedged := presence is not None)
    feeder_rows = hedged and 0 < len(layout.feeders) <= _MOST_FEEDERS
    horizon, shares = sites["horizon"][:, None], bool(layout.feeders) and not feeder_rows
    present = _present(layout, view, rho, horizon, hedged, shares)
    expected = _expected(layout, view, forecast, present, horizon)
    chargers, names = layout.chargers, STAY.names or ()
    fields = np.zeros((len(names), len(sites), chargers + GROUPS))
    by_name = dict(zip(names, fields, strict=True))
    for name, values in present.items():
        by_name[name][:, :chargers], by_name[name][:, chargers:] = values, expected[name]
    used = by_name["end"] > by_name["start"]
    stays = np.ascontiguousarray(fields[:, used].T).view(STAY).reshape(-1)
    sites["stays"] = used.sum(axis=1)
    gone = _hedge(sites, stays, presence) if presence else np.zeros((len(stays), 0))
    weights, rooms, sites["rows"] = tightest_rows(layout, view, feeder_rows)
    work = tuple(new_work(sites["stays"].max(), sites["rows"].max()))
    plan_sites(sites, series, rooms, stays, np.ascontiguousarray(weights[used]), gone, work)

    cars = np.zeros(view.plugged.sum(), STAY)  # one that has no power gets no plan
    cars[used[:, :chargers][view.plugged]] = stays[np.nonzero(used)[1] < chargers]
    need = by_name["need"].clip(min=0) * used
    expected_share = need[:, chargers:].sum(axis=1) / need.sum(axis=1).clip(min=1e-30)
    return CoarsePlan(cars, sites, expected_share)


def _hedge(sites: np.ndarray, stays: np.ndarray, presence: Presence) -> np.ndarray:
    """Let each stay last while its car may be there. Returns the chances that it has gone."""
    at = np.repeat(np.arange(len(sites)), sites["stays"])
    h, horizon, unsure = sites["slot_hours"][at], sites["horizon"][at], stays["may_leave"] > 0
    start, arrival, stated = stays["start"], stays["arrival"], stays["departure"]
    spans = (start - arrival, stated - start, stays["target"] / stays["full_kw"])
    known = np.stack([sites["hour"][at] + arrival * h, *(span * h for span in spans), h])
    slots = np.arange(np.maximum(horizon, np.minimum(stated, _LONGEST_HOURS / h)).max(initial=1))
    there = presence(at, known, slots - start[:, None])

    def slots_above(chance: Any) -> np.ndarray:
        return (there > np.reshape(chance, (-1, 1))).sum(axis=1)

    # A stay past the horizon owes its share there, which is larger if it ends sooner than stated.
    soon = slots_above(_SURE * there[np.arange(len(at)), horizon.astype(int) - 1]).clip(max=stated)
    excused, as_stated = ((end - horizon) / (end - arrival) for end in (soon, stated))
    more = (stays["target"] - stays["need"]).clip(min=0) * (1 - excused / as_stated.clip(min=1e-9))
    stays["need"] += more * (unsure & (stated > horizon))
    stays["end"][unsure] = np.minimum(slots_above(_UNLIKELY), horizon)[unsure]
    stays["departure"] = np.where(unsure & (slots_above(0.5) < horizon), slots_above(0.5), stated)
    return (1 - there) * unsure[:, None]


def _table(kind: np.dtype, fields: Fields) -> np.ndarray:
    table = np.zeros(next(iter(fields.values())).shape, kind)
    for name, values in fields.items():
        table[name] = values
    return table


def _outlook(
    layout: Layout, view: View, forecast: TrafficForecast, hedged: bool
) -> tuple[np.ndarray, np.ndarray]:
    h = view.slot_hours
    cost = site_costs(layout.playing, view, h)
    # A peak that is set after the last car has left still decides how high the cars may go.
    whole_day = (cost.per_peak_kw > 0) | hedged
    wanted = np.maximum(_STRETCH * view.deadline_slots.max(axis=1), whole_day * 24 / h)
    horizon = np.minimum(np.ceil(np.minimum(wanted, _LONGEST_HOURS / h) - 1e-3), view.slots_left)
    # Without a survival model, hedging costs so much that it waits for odds of 7 to 1.
    distrust = (forecast.unreliable - 2).clamp(0, 1)[:, None] * (not hedged)
    sites = {
        "slot_hours": h,
        "hour": view.hour,
        "horizon": horizon * view.plugged.any(axis=1),
        "per_kw2": cost.per_kw2,
        "per_peak_kw": cost.per_peak_kw,
        "peak_kw": view.peak_kw,
        "leaving": (distrust * forecast.leaving.clamp(max=1).exp()).cpu().numpy() * h[:, None],
    }
    per_price, per_carbon = (np.reshape(per, (-1, 1)) for per in (cost.per_price, cost.per_carbon))
    series = {
        "price": view.price / view.price_scale[:, None],
        "export_price": view.export_price / view.price_scale[:, None],
        "meter_price": per_price * view.price + per_carbon * view.carbon_kg_per_kwh,
        "meter_export_price": per_price * view.export_price,
        "base_kw": view.base_load_kw,
        "min_kw": view.site_min_kw.clip(-1e30, 1e30),
        "max_kw": view.site_max_kw.clip(-1e30, 1e30),
    }
    return _table(SITE, sites), _table(SLOT, series)


def _present(
    layout: Layout, view: View, rho: np.ndarray, horizon: np.ndarray, hedged: bool, shares: bool
) -> Fields:
    h, problem = view.slot_hours[:, None], layout.playing
    cost, deadline = car_costs(problem, view, h), view.deadline_slots
    end = np.minimum(deadline, horizon) * (view.full_power_kw > 0)
    kwh = h * view.charge_efficiency  # stored by a kW-slot at the meter
    later = np.maximum(deadline - 1, 1)
    steady_kw = view.need_kwh / (kwh * np.maximum(deadline, 1))
    (low_now_kw, high_now_kw), (low_kw, high_kw) = power_interval_kw(view, h), power_limits_kw(view)
    knee_kwh = view.capacity_kwh * (1 - view.taper_start)
    if not hedged:  # the taper is spread over the later slots, which leaves today's floor as it is
        high_kw = deferrable_kwh(view, later, h) / (kwh * later)
    if shares:
        low_kw, high_kw = feeder_shares(layout, view, steady_kw, low_kw, high_kw)
    # To average less than its minimum a car must pause, so its wear is linear there, not quadratic.
    linear_kw = least_on_kw(view) if layout.discrete else 0.0
    times = {"arrival": -view.stayed_slots, "departure": view.departure_slots.clip(min=1)}
    ramps = ramp_sum(SimpleNamespace(**times), deadline - 1)
    return {
        "start": 0 * end,
        "end": end,
        "may_leave": cars_only(layout, view).plugged,
        **times,
        "need": steady_kw * end,
        "target": view.target_gap_kwh / kwh,
        "room": view.room_kwh / kwh,
        "spare": view.spare_kwh / kwh,
        "full_kw": view.full_power_kw,
        "taper": hedged * (view.max_power_kw * kwh / knee_kwh.clip(min=1e-30)).clip(max=1),
        "low_now_kw": low_now_kw,
        "high_now_kw": high_now_kw,
        "low_kw": low_kw,
        "high_kw": high_kw,
        "lost_share": 1 / (view.charge_efficiency * view.discharge_efficiency) - 1,
        "per_price": cost.per_price,
        "per_discharged_kw": cost.per_discharged_kw + 2 * cost.per_kw2 * linear_kw,
        "per_kw2": cost.per_kw2 * (1 - linear_kw / view.full_power_kw.clip(min=1e-30)).clip(min=0),
        "per_waiting": cost.per_waiting_kwh * kwh,
        "per_short": (rho[:, None] + cost.per_late_kwh * ramps) * kwh,
    }


def _expected(
    layout: Layout, view: View, forecast: TrafficForecast, present: Fields, horizon: np.ndarray
) -> Fields:
    """Each group of cars to come as one large car, with the mean costs of the cars present."""

    def like_present(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(over_cars(view, values)[:, None], first.shape)

    view = cars_only(layout, view)
    h, site_kw = view.slot_hours[:, None], nameplate_kw(layout, view)[:, None]
    demand, stay_hours, slack = (
        np.exp(log.cpu().numpy().astype(np.float64).clip(-30, most))
        for log, most in ((forecast.demand, 0), (forecast.stay_hours, 5), (forecast.slack, 4))
    )
    first, slots = lead_slots(view)
    energy = demand * site_kw * slots
    # Spread arrivals make the group's stay longer than any one car's.
    stay = np.hypot(stay_hours / h, slots - 1)
    start = np.rint(np.maximum(first + (slots - 1 + stay_hours / h - stay) / 2, first))
    stay = np.maximum(np.rint(stay), 1)
    high_kw = energy / stay * np.maximum(slack, 1.05)
    cars = (high_kw * car_chargers(layout) / site_kw).clip(min=1e-9)
    end, here = np.minimum(start + stay, horizon), view.plugged.sum(axis=1, keepdims=True)
    full_kw = view.full_power_kw.clip(min=1e-30)
    low_kw = high_kw * like_present(view.min_power_kw / full_kw)
    return {
        "start": start,
        "may_leave": np.ones(1),
        "end": end * (cars > _LEAST_CARS * here**0.5) * (here > 0),
        "arrival": start,
        "departure": start + stay,
        "need": energy * (end - start) / stay,
        "target": energy,
        "room": energy + cars * like_present(present["room"] - present["target"]),
        "spare": cars * like_present(present["spare"] + present["target"]) / 2,
        **dict.fromkeys(("low_now_kw", "low_kw"), low_kw),
        **dict.fromkeys(("high_now_kw", "high_kw", "full_kw"), high_kw),
        **{name: like_present(present[name]) for name in _ALIKE},
        "per_kw2": like_present(present["per_kw2"]) / cars,
        "per_short": _STAND_IN_WORTH * like_present(present["per_short"]),
    }
