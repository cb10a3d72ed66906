"""The plan for a batch of observations: the cars present, stand-ins for those to come, the site.

It reads only the coefficients of the general form, so it serves every problem.
"""

from typing import NamedTuple

import numpy as np

from agents.network.planner.forecast import (
    GROUPS,
    Forecast,
    car_chargers,
    cars_only,
    lead_slots,
    nameplate_kw,
    over_cars,
)
from agents.network.planner.kernel.program import plan_sites
from agents.network.planner.kernel.tables import SITE, SLOT, STAY, new_work
from baselines.reach import deferrable_kwh, power_interval_kw
from v2g_gym import Layout, View
from v2g_gym.model.problem import car_costs, site_costs

Fields = dict[str, np.ndarray]
GROWTH, TOLERANCE = 0.4, 1e-4
_LONGEST_HOURS = 48.0  # a stay beyond this owes its share by then
_STAND_IN_WORTH = 0.8  # of rho, so that a car that is here comes before one that may come
_LEAST_CARS = 0.02
_STRETCH = 2.0  # the plan lasts this many times the longest stay, for the sake of cars to come


class Plan(NamedTuple):
    cars: np.ndarray  # a `STAY` for each car plugged in, by observation and charger
    sites: np.ndarray  # a `SITE` for each observation
    expected_share: np.ndarray  # of the planned energy, that of cars to come


def make_plan(layout: Layout, view: View, rho: np.ndarray, forecast: Forecast) -> Plan:
    """`view` holds a batch, in NumPy, and `rho` that of each observation."""
    sites, series = _outlook(layout, view, forecast)
    present = _present(layout, view, rho, sites["horizon"][:, None])
    expected = _expected(layout, view, forecast, present, sites["horizon"][:, None])
    chargers, names = layout.chargers, STAY.names or ()
    fields = np.zeros((len(names), len(sites), chargers + GROUPS))
    by_name = dict(zip(names, fields, strict=True))
    for name, values in present.items():
        by_name[name][:, :chargers], by_name[name][:, chargers:] = values, expected[name]
    used = by_name["end"] > by_name["start"]
    stays = np.ascontiguousarray(fields[:, used].T).view(STAY).reshape(-1)
    sites["stays"] = used.sum(axis=1)
    plan_sites(sites, series, stays, tuple(new_work(sites["stays"].max())), GROWTH, TOLERANCE)

    cars = np.zeros(view.plugged.sum(), STAY)  # one that has no power gets no plan
    cars[used[:, :chargers][view.plugged]] = stays[np.nonzero(used)[1] < chargers]
    need = by_name["need"].clip(min=0) * used
    return Plan(cars, sites, need[:, chargers:].sum(axis=1) / need.sum(axis=1).clip(min=1e-30))


def _table(kind: np.dtype, fields: Fields) -> np.ndarray:
    table = np.zeros(next(iter(fields.values())).shape, kind)
    for name, values in fields.items():
        table[name] = values
    return table


def _outlook(layout: Layout, view: View, forecast: Forecast) -> tuple[np.ndarray, np.ndarray]:
    h = view.slot_hours
    cost = site_costs(layout.playing, view, h)
    # A peak that is set after the last car has left still decides how high the cars may go.
    wanted = np.maximum(_STRETCH * view.deadline_slots.max(axis=1), (cost.per_peak_kw > 0) * 24 / h)
    horizon = np.minimum(np.ceil(np.minimum(wanted, _LONGEST_HOURS / h) - 1e-3), view.slots_left)
    # Hedging costs so much that it waits for odds of 7 to 1, and is whole at 20 to 1.
    distrust = (forecast.unreliable - 2).clamp(0, 1)[:, None]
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


def _present(layout: Layout, view: View, rho: np.ndarray, horizon: np.ndarray) -> Fields:
    h, problem = view.slot_hours[:, None], layout.playing
    cost, deadline = car_costs(problem, view, h), view.deadline_slots
    end = np.minimum(deadline, horizon) * (view.full_power_kw > 0)
    kwh = h * view.charge_efficiency  # stored by a kW-slot at the meter
    later = np.maximum(deadline - 1, 1)
    # The taper is spread evenly over the later slots, which leaves today's floor as it is.
    high_kw = deferrable_kwh(view, later, h) / (kwh * later)
    steady_kw = view.need_kwh / (kwh * np.maximum(deadline, 1))
    low_now_kw, high_now_kw = power_interval_kw(view, h)
    low_kw, high_kw = _feeder_shares(layout, view, steady_kw, view.min_power_kw, high_kw)
    stay, stayed_at_end = view.stayed_slots + view.departure_slots, view.stayed_slots + deadline
    ramp_sum = stayed_at_end * (stayed_at_end - 1) / (2 * np.maximum(stay, 1))
    return {
        "start": 0 * end,
        "end": end,
        "may_leave": cars_only(layout, view).plugged,
        "arrival": -view.stayed_slots,
        "departure": view.departure_slots,
        "need": steady_kw * end,
        "target": view.target_gap_kwh / kwh,
        "room": view.room_kwh / kwh,
        "spare": view.spare_kwh / kwh,
        "low_now_kw": low_now_kw,
        "high_now_kw": high_now_kw,
        "low_kw": low_kw,
        "high_kw": high_kw,
        "lost_share": 1 / (view.charge_efficiency * view.discharge_efficiency) - 1,
        "per_price": cost.per_price,
        "per_discharged_kw": cost.per_discharged_kw,
        "per_kw2": cost.per_kw2,
        "per_waiting": cost.per_waiting_kwh * kwh,
        "per_short": (rho[:, None] + cost.per_late_kwh * ramp_sum) * kwh,
    }


def _feeder_shares(
    layout: Layout, view: View, steady_kw: np.ndarray, low_kw: np.ndarray, high_kw: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Later power limits, within each car's share of its feeders. The needier get more."""
    if not layout.feeders:
        return low_kw, high_kw
    member = np.zeros((len(layout.feeders), layout.chargers))
    for feeder, chargers in enumerate(layout.feeders):
        member[feeder, list(chargers)] = 1
    claim_kw = steady_kw.clip(0, high_kw) + 0.2 * view.full_power_kw
    shown = np.minimum(view.deadline_slots.max(axis=1), layout.feeder_slots).clip(min=1)
    weight = (np.arange(layout.feeder_slots) < shown[:, None]) / shown[:, None]
    limits_kw = (view.feeder_kw.clip(-1e12, 1e12) * weight[:, None, None]).sum(axis=-1)
    bounds = []
    for limit_kw, own_kw in ((-limits_kw[..., 0], -low_kw), (limits_kw[..., 1], high_kw)):
        share = limit_kw.clip(min=0) / (claim_kw @ member.T).clip(min=1e-30)
        share[own_kw @ member.T <= limit_kw] = 1e30
        least = np.where(member > 0, share[..., None], 1e30).min(axis=1)
        bounds.append(np.minimum(own_kw, least * claim_kw))
    return -bounds[0], bounds[1]


def _expected(
    layout: Layout, view: View, forecast: Forecast, present: Fields, horizon: np.ndarray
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
        "low_now_kw": low_kw,
        "high_now_kw": high_kw,
        "low_kw": low_kw,
        "high_kw": high_kw,
        "lost_share": like_present(present["lost_share"]),
        "per_price": like_present(present["per_price"]),
        "per_discharged_kw": like_present(present["per_discharged_kw"]),
        "per_kw2": like_present(present["per_kw2"]) / cars,
        "per_waiting": like_present(present["per_waiting"]),
        "per_short": _STAND_IN_WORTH * like_present(present["per_short"]),
    }
