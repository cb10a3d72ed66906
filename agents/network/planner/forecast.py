"""What a site's present state says about the cars to come, and about drivers who leave early.

This is plain supervised learning. Every input and output is a ratio, a time or a count, so none
depends on the site's units. On a site like those it was trained on the forecast is that site's
habits; on any other it is the average over the sites that look alike.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

from agents.network.planner.kernel.tables import RISK_HOURS
from agents.network.trunk import silent_head
from v2g_gym import Layout, View

# Cars to come are grouped by the hours until they arrive, and by whether they stay long. The small
# offsets, here and in the spans, keep whole slots off the edges.
LEAD_HOURS = np.array([0, 0.34, 1, 2, 4, 6, 9, 12, 16, 20, 24, 36, 48]) + 1e-3
LONG_STAY_HOURS = 6.0
GROUPS = 2 * (len(LEAD_HOURS) - 1)
FEATURES, _WIDTH = 63, 160
_SPAN_HOURS = (0.35, 1.01, 2.01, 4.01, 8.01, 16.01)


class TrafficForecast(NamedTuple):
    """Logarithms, each (B, GROUPS) unless stated. The groups alternate short and long stays."""

    demand: Tensor  # kWh that arrive in an hour, over the site's `nameplate_kw`
    stay_hours: Tensor
    slack: Tensor  # what full power could deliver in the stay, over the need
    leaving: Tensor  # (B, bins) early departures an hour, if drivers are unreliable
    unreliable: Tensor  # (B,) the odds that they are


class Forecaster(nn.Module):
    """Untrained, it expects next to no cars, and reliable drivers."""

    def __init__(self) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(FEATURES, _WIDTH), nn.Linear(_WIDTH, _WIDTH)
        self.head = silent_head(_WIDTH, 3 * GROUPS + len(RISK_HOURS) + 2)

    def forward(self, features: Tensor) -> TrafficForecast:
        hidden = nn.functional.silu(self.first(features))
        outputs = self.head(hidden + nn.functional.silu(self.second(hidden)))
        demand, stay, slack, leaving, odds = outputs.split(
            [*3 * [GROUPS], len(RISK_HOURS) + 1, 1], 1
        )
        # The offsets are the untrained forecast: 0.1% of nameplate, for 3 or 10 hours, with a slack
        # of e; a driver in 20 leaves early each hour, and the odds of such a site are 1 to 20.
        stay = stay + stay.new_tensor([1.0, 2.3]).repeat(GROUPS // 2)
        return TrafficForecast(demand - 7, stay, slack + 1, leaving - 3, odds[:, 0] - 3)


def cars_only(layout: Layout, view: View) -> View:
    """`view` without the site's own batteries."""
    plugged = view.plugged.copy()
    plugged[:, list(layout.stationary)] = False
    return dataclasses.replace(view, plugged=plugged)


def car_chargers(layout: Layout) -> int:
    return max(1, layout.chargers - len(layout.stationary))


def over_cars(view: View, values: np.ndarray) -> np.ndarray:
    """The mean over the cars present; 0 without any."""
    return (values * view.plugged).sum(axis=1) / np.maximum(view.plugged.sum(axis=1), 1)


def nameplate_kw(layout: Layout, view: View) -> np.ndarray:
    """The power of all chargers, if each had the geometric mean of the cars present."""
    return car_chargers(layout) * np.exp(over_cars(view, _log(view.full_power_kw)))


def lead_slots(view: View) -> tuple[np.ndarray, np.ndarray]:
    """For each group, (B, GROUPS): its first slot of arrival, and how many such slots it has."""
    last = np.minimum(LEAD_HOURS // view.slot_hours[:, None], view.slots_left[:, None] - 1)
    return np.repeat(last[:, :-1] + 1, 2, axis=1), np.repeat(np.diff(last), 2, axis=1)


def features(layout: Layout, view: View) -> np.ndarray:
    """The forecaster's inputs, (B, FEATURES), each shifted and scaled to be about ±1."""
    view = cars_only(layout, view)
    named = _clock_features(view) | _car_features(layout, view) | _site_features(layout, view)
    return np.stack(list(named.values()), axis=1).clip(-6, 6).astype(np.float32)


def _clock_features(view: View) -> dict[str, np.ndarray]:
    hours_left = view.slots_left * view.slot_hours
    now, end = view.hour * (np.pi / 12), (view.hour + hours_left) * (np.pi / 12)
    return {
        **{f"{f.__name__} {k} a day": f(k * now) for k in (1, 2, 3, 4) for f in (np.sin, np.cos)},
        **{f"weekday {day}": view.weekday == day for day in range(7)},
        "hour": view.hour / 12 - 1,
        "sin of the end": np.sin(end),
        "cos of the end": np.cos(end),
        "hours left": np.minimum(hours_left, 30) / 15 - 1,
        "whole days left": np.abs((hours_left + 12) % 24 - 12) < view.slot_hours / 2,
    }


def _car_features(layout: Layout, view: View) -> dict[str, np.ndarray]:
    def mean(values: np.ndarray) -> np.ndarray:
        return over_cars(view, values)

    def spread(values: np.ndarray) -> np.ndarray:
        return mean(np.abs(values - mean(values)[:, None]))

    def share(which: np.ndarray) -> np.ndarray:
        return 3 * np.sqrt((which & view.plugged).sum(axis=1) / car_chargers(layout)) - 1

    h, full_kw = view.slot_hours[:, None], view.full_power_kw.clip(min=1e-30)
    stayed, left = view.stayed_slots * h, view.departure_slots * h
    capacity_kwh = view.capacity_kwh.clip(min=1e-30)
    # Only a car that has just come shows what it asked for; later, that depends on the policy.
    fresh = view.plugged & (stayed < left / 4)
    fresh_hours = np.abs(view.target_gap_kwh) / full_kw * fresh
    return {
        "occupied": share(view.plugged),
        "vacant": np.sqrt(1 - view.plugged.sum(axis=1) / car_chargers(layout)),
        **{f"came within {hours} h": share(stayed < hours) for hours in _SPAN_HOURS},
        **{f"leave within {hours} h": share(left < hours) for hours in _SPAN_HOURS},
        "due to leave": 4 * mean(view.departure_slots == 1),
        "stay to the end": mean(view.departure_slots == view.slots_left[:, None]),
        "stay": mean(_log(stayed + left)) - 2,
        "spread of stays": 2 * spread(_log(stayed + left)),
        "some are fresh": fresh.any(axis=1),
        "hours to charge": np.log1p(fresh_hours.sum(axis=1) / np.maximum(fresh.sum(axis=1), 1)),
        "hours to fill": 2 * (mean(_log(capacity_kwh / full_kw)) - 2),
        "spread of powers": np.sqrt(10 * spread(_log(full_kw)) + 0.01),
        "discharge": mean(view.min_power_kw / full_kw),
        "reserve": 10 * mean((view.energy_kwh - view.spare_kwh) / capacity_kwh) - 2,
        "target": 10 * mean((view.energy_kwh + view.target_gap_kwh) / capacity_kwh) - 8.5,
        "degradation": 2 * mean(np.log1p(view.degradation)) - 1.5,
        "cost weight": 4 * mean(view.cost_weight) - 2,
        "priority weight": 8 * mean(view.priority_weight) - 1,
        "losses": 8 * mean(1 - view.charge_efficiency * view.discharge_efficiency),
        "taper": 5 * mean(1 - view.taper_start),
    }


def _site_features(layout: Layout, view: View) -> dict[str, np.ndarray]:
    site_kw, shown = nameplate_kw(layout, view), view.slots_left.clip(1, layout.forecast_slots)
    seen = np.arange(layout.forecast_slots) < shown[:, None]

    def swing(series: np.ndarray) -> np.ndarray:
        return np.sqrt((((series - series[:, :1]) * seen) ** 2).sum(axis=1) / shown)

    def load_rise(hours: float) -> np.ndarray:
        slot = np.minimum(np.rint(hours / view.slot_hours), shown - 1).astype(int)
        rise_kw = view.base_load_kw[np.arange(len(slot)), slot] - view.base_load_kw[:, 0]
        return rise_kw / (load_swing_kw + 0.01 * site_kw)

    load_swing_kw = swing(view.base_load_kw)
    limit = (view.site_max_kw / site_kw[:, None]).clip(0, 1)
    return {
        "chargers": np.full(len(site_kw), np.log(car_chargers(layout)).clip(max=5.5) - 3),
        "feeders": np.full(len(site_kw), bool(layout.feeders)),
        "limit": 2 * np.log(limit[:, 0] + 0.05) + 2,
        "limit on discharge": (view.site_min_kw[:, 0] / site_kw).clip(-1, 0) + limit[:, 0],
        "limit varies": np.tanh(30 * swing(limit)),
        "load swing": np.log(load_swing_kw / site_kw + 0.01) + 2.5,
        **{f"load in {hours} h": load_rise(hours) for hours in (2, 6, 12)},
        "price swing": np.sqrt(10 * swing(view.price) / view.price_scale + 0.01),
        "price": view.price[:, 0] / view.price_scale,
        "export loss": 3 * (view.price[:, 0] - view.export_price[:, 0]) / view.price_scale,
        "price steps": (np.abs(np.diff(view.price)) > 1e-3 * view.price_scale[:, None]).sum(axis=1)
        / np.maximum(shown * view.slot_hours, 1)
        / 2,
    }


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(values.clip(min=1e-30))
