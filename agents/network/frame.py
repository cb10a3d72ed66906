"""A batch of observations as a flat list of the cars plugged in, with their fixed features.

Vacant chargers are simply not in the list. Nothing here depends on how full a battery is, apart
from the four energies of `Cars`; so training can compute a whole episode's frames at once.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from agents.network.projection import Level, limit_levels
from baselines.reach import deferrable_kwh
from v2g_gym import Layout, View

CAR_FEATURES, SITE_FEATURES = 42, 33
KW_PER_CHARGER = 2.0
_AHEAD_HOURS = (1.0, 2.0, 4.0, 7.0, 11.0, 16.0, 24.0)


class Cars(NamedTuple):
    """One entry for each car. The first fields are those of `View`."""

    need_kwh: Tensor
    target_gap_kwh: Tensor
    room_kwh: Tensor
    spare_kwh: Tensor
    capacity_kwh: Tensor
    min_power_kw: Tensor
    max_power_kw: Tensor
    degradation: Tensor
    charge_efficiency: Tensor
    discharge_efficiency: Tensor
    taper_start: Tensor
    deadline_slots: Tensor
    full_power_kw: Tensor
    site: Tensor  # its place in the batch
    charger: Tensor
    slot_hours: Tensor
    last_seen: Tensor  # the last slot of its stay that the forecast shows
    later_kwh: Tensor  # the most it can still gain after this slot
    load_rise_kw: Tensor  # mean base load of its stay, less the present one
    pulls: Tensor  # (cars, 2) what price and priority alone would add to a steady rate
    features: Tensor  # (cars, CAR_FEATURES)

    def charged(self, gained_kwh: Tensor) -> "Cars":
        return self._replace(
            need_kwh=self.need_kwh - gained_kwh,
            target_gap_kwh=self.target_gap_kwh - gained_kwh,
            room_kwh=self.room_kwh - gained_kwh,
            spare_kwh=self.spare_kwh + gained_kwh,
        )


class Sites(NamedTuple):
    """One entry for each observation."""

    cars: Tensor
    limit_kw: Tensor  # (B, 2), now
    feeder_kw: Tensor  # (B, G, 2), now
    per_capacity: Tensor  # (B, F) one over the sum of the upper limit up to each slot
    features: Tensor  # (B, SITE_FEATURES)


class Frame(NamedTuple):
    layout: Layout
    cars: Cars
    sites: Sites

    def levels(self) -> list[Level]:
        layout, cars, sites = self
        limits_kw = sites.limit_kw, sites.feeder_kw
        return limit_levels(layout.feeders, layout.chargers, cars.site, cars.charger, *limits_kw)

    def by_charger(self, values: Tensor) -> Tensor:
        """One value a car as (B, N), 0 where vacant."""
        zeros = values.new_zeros((len(self.sites.cars), self.layout.chargers))
        return zeros.index_put((self.cars.site, self.cars.charger), values)

    def split(self, size: int) -> Iterator["Frame"]:
        """Frames of `size` observations each."""
        counts = self.sites.cars.reshape(-1, size).sum(dim=1).long().tolist()
        cars = self.cars._replace(site=self.cars.site % size)
        car_parts = zip(*(field.split(counts) for field in cars), strict=True)
        site_parts = zip(*(field.split(size) for field in self.sites), strict=True)
        for car_part, site_part in zip(car_parts, site_parts, strict=True):
            yield Frame(self.layout, Cars(*car_part), Sites(*site_part))


@torch.no_grad()
def make_frame(layout: Layout, observation: Tensor) -> Frame:
    view = layout.decode(observation)
    site, charger = view.plugged.nonzero(as_tuple=True)

    def pick(name: str) -> Tensor:
        return getattr(view, name)[site, charger]

    car = {name: pick(name) for name in Cars._fields[:13]}
    car["full_power_kw"] = car["full_power_kw"].clamp(min=1e-6)
    h, deadline = view.slot_hours[site], car["deadline_slots"]
    last_seen = deadline.long().clamp(1, layout.forecast_slots) - 1
    size_kw = KW_PER_CHARGER * layout.chargers
    price = (view.price / view.price_scale[:, None]).clamp(-5, 5)
    load = view.base_load_kw / size_kw
    price_outlook, load_outlook = _outlook(price, site, last_seen), _outlook(load, site, last_seen)

    # Alone and far from its bounds, a user-friendly car's optimum is the steady rate plus these.
    stayed, departure = pick("stayed_slots"), pick("departure_slots")
    weights = [pick(name) for name in ("cost_weight", "priority_weight", "battery_weight")]
    per_wear = 0.5 / weights[2].clamp(min=0.01)
    price_gain, wait_gain = weights[0] * per_wear, weights[1] * per_wear
    ramp = stayed / (stayed + departure)
    waiting = (deadline - 1) * h * (ramp / 2 + (deadline + 1) / (6 * (stayed + departure)))
    pulls = torch.stack([price_gain * price_outlook[:, 0], wait_gain * waiting], dim=1)
    export_loss = (view.price[:, 0] - view.export_price[:, 0]) / view.price_scale

    plain = [
        *(deadline * h / 8, deadline.log() / 3, 1 / deadline, ramp, (stayed * h / 8).tanh()),
        *(((departure - deadline) * h / 4).tanh(), (departure > deadline).to(h), *weights),
        *(price_gain.log1p(), wait_gain.log1p(), car["degradation"].log1p()),
        *(car["min_power_kw"] / car["full_power_kw"], car["max_power_kw"] / car["full_power_kw"]),
        *((car["full_power_kw"] / 7).log1p(), (price_gain * price[site, 0]).tanh()),
        5 * (1 - car["charge_efficiency"] * car["discharge_efficiency"]),
        *(4 * (1 - car["taper_start"]), (price_gain * export_loss[site]).tanh()),
    ]
    features = [
        torch.stack(plain, dim=1),
        _soft(2 * pulls),
        _soft(4 * price_gain[:, None] * price_outlook[:, :6]),
        _soft(4 * price_outlook),
        _soft(2 * load_outlook),
    ]
    cars = Cars(
        **car,
        site=site,
        charger=charger,
        slot_hours=h,
        last_seen=last_seen,
        later_kwh=h,
        load_rise_kw=load_outlook[:, 0] * size_kw,
        pulls=_soft(pulls),
        features=torch.cat(features, dim=1),
    )
    cars = cars._replace(later_kwh=deferrable_kwh(cars, deadline - 1, h))
    return Frame(layout, cars, _sites(layout, view, price, load, export_loss))


def _sites(layout: Layout, view: View, price: Tensor, load: Tensor, export_loss: Tensor) -> Sites:
    cars, size_kw = view.plugged.sum(dim=1).to(price), KW_PER_CHARGER * layout.chargers
    day = view.hour * (2 * math.pi / 24)
    week_hour = 24 * view.weekday + view.hour
    hours_left = view.slots_left * view.slot_hours
    limit_kw = torch.stack([view.site_min_kw[:, 0], view.site_max_kw[:, 0]], dim=1)
    plain = [
        *(day.sin(), day.cos(), (2 * day).sin(), (2 * day).cos(), (3 * day).sin(), (3 * day).cos()),
        *((view.weekday >= 5).to(day), (view.weekday == 4).to(day), (week_hour - 84) / 84),
        *((hours_left / 12).clamp(max=2) - 1, (-hours_left / 2).exp(), 3 * cars / layout.chargers),
        *(torch.full_like(day, 5 / max(layout.chargers, 5) ** 0.5), price[:, 0], 3 * export_loss),
        *(_soft(load[:, 0]), view.slot_hours.clamp(max=1)),
    ]
    seen = view.slots_left.clamp(1, layout.forecast_slots)[:, None]
    ahead = price.new_tensor(_AHEAD_HOURS) / view.slot_hours[:, None]
    ahead = ahead.round().clamp(min=1).minimum(seen)
    rises = [(x.cumsum(1).gather(1, ahead.long() - 1) / ahead - x[:, :1]) for x in (price, load)]
    features = [
        torch.stack(plain, dim=1),
        (limit_kw / size_kw).clamp(-2, 2),
        _soft(3 * torch.cat(rises, 1)),
    ]
    per_capacity = 1 / view.site_max_kw.clamp(min=1e-3 * size_kw).cumsum(dim=1)
    return Sites(cars, limit_kw, view.feeder_kw[..., 0], per_capacity, torch.cat(features, dim=1))


def _outlook(series: Tensor, site: Tensor, last: Tensor) -> Tensor:
    """How the rest of each stay compares with now, in seven figures.

    The mean rise, its part above now, the highest and lowest rise, and the mean rise over the
    first half and the first fifth; last, the share of slots above now less the share below.
    """
    rise = series - series[:, :1]
    total = rise.cumsum(dim=1)
    figures = [
        total[site, last] / (last + 1),
        rise.relu().cumsum(dim=1)[site, last] / (last + 1),
        rise.cummax(dim=1).values[site, last] / 2,
        rise.cummin(dim=1).values[site, last] / 2,
        total[site, last // 2] / (last // 2 + 1),
        total[site, last // 5] / (last // 5 + 1),
        rise.sign().cumsum(dim=1)[site, last] / (4 * (last + 1)),
    ]
    return torch.stack(figures, dim=1)


def _soft(values: Tensor) -> Tensor:
    """Linear near 0 and logarithmic far out, so an unusual site gives no wild inputs."""
    return values.asinh()
