"""One small network for every charger, informed by a pooled summary of the site."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from agents.network.frame import CAR_FEATURES, KW_PER_CHARGER, SITE_FEATURES, Frame
from agents.network.projection import clip, project, total_by
from baselines.reach import power_for_kw, power_interval_kw

WIDTH = 64
_CAR_STATE, _SITE_STATE = 13, 7


class Situation(NamedTuple):
    """What depends on the batteries' present energy."""

    floor_kw: Tensor  # the least power that keeps the deadline
    high_kw: Tensor
    steady_kw: Tensor
    load_pull: Tensor  # the share of full power that would level the load, if all cars added it
    car_inputs: Tensor
    site_inputs: Tensor


def situation(frame: Frame) -> Situation:
    layout, cars, sites = frame
    h, site, full_kw, count = cars.slot_hours, cars.site, cars.full_power_kw, len(sites.cars)
    low_kw, high_kw = power_interval_kw(cars, h)
    must_kw = power_for_kw(cars, cars.need_kwh - cars.later_kwh, h)
    floor_kw = clip(must_kw, low_kw, high_kw)
    steady_kw = power_for_kw(cars, cars.need_kwh, h) / cars.deadline_slots

    # The load ahead if every car kept its steady rate, summed up to each slot.
    ending_kw = torch.zeros_like(sites.per_capacity).index_put(
        (site, cars.last_seen), steady_kw, accumulate=True
    )
    planned_kw = ending_kw.sum(dim=1, keepdim=True) - ending_kw.cumsum(dim=1) + ending_kw
    summed_kw = planned_kw.cumsum(dim=1)
    pressure = (summed_kw * sites.per_capacity).clamp(-2, 2)
    rise_kw = summed_kw[site, cars.last_seen] / (cars.last_seen + 1) - planned_kw[site, 0]
    sharers = sites.cars[site] + cars.degradation

    powers_kw = torch.stack([steady_kw, floor_kw, high_kw, low_kw], dim=1)
    energies_kwh = [cars.need_kwh, cars.room_kwh, cars.spare_kwh, cars.target_gap_kwh]
    others_kw = [must_kw / 16, (cars.load_rise_kw + rise_kw) / sharers, rise_kw / sharers]
    scaled = torch.cat([2 * powers_kw, torch.stack(energies_kwh + others_kw, dim=1)], dim=1)
    scaled = (scaled / full_kw[:, None]).asinh()
    crowding = torch.stack([pressure[site, cars.last_seen], _feeder_pressure(frame, steady_kw)], 1)

    totals_kw = total_by(torch.cat([powers_kw, cars.need_kwh[:, None]], dim=1), site, count)
    totals = (totals_kw / (KW_PER_CHARGER * layout.chargers)).asinh()
    site_state = [totals, pressure[:, :1], pressure.amax(dim=1, keepdim=True)]
    return Situation(
        floor_kw,
        high_kw,
        steady_kw,
        load_pull=scaled[:, 9],
        car_inputs=torch.cat([cars.features, scaled, crowding], dim=1),
        site_inputs=torch.cat([sites.features, *site_state], dim=1),
    )


def _feeder_pressure(frame: Frame, steady_kw: Tensor) -> Tensor:
    """How full steady rates would make each car's fullest feeder."""
    pressure = torch.zeros_like(steady_kw)
    for group, _, max_kw in frame.levels()[:-1]:
        filled = total_by(steady_kw, group, len(max_kw)) / max_kw.clamp(min=0.1)
        pressure = pressure.maximum(filled[group].clamp(max=2))
    return pressure


class Trunk(nn.Module):
    """Cars, then their pooled summary with the site, then cars again.

    Sums over cars make it blind to their order, and the weights fit any number of chargers.
    """

    def __init__(self, width: int = WIDTH, extra_inputs: int = 0) -> None:
        super().__init__()
        self.car_in = nn.Linear(CAR_FEATURES + _CAR_STATE + extra_inputs, width)
        self.site_in = nn.Linear(SITE_FEATURES + _SITE_STATE + extra_inputs + width, 2 * width)
        self.site_out = nn.Linear(2 * width, 2 * width)
        self.car_mix = nn.Linear(width, width)
        self.car_out = nn.Linear(width, width)

    def forward(
        self, frame: Frame, car_inputs: Tensor, site_inputs: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Hidden features of each car and of each site."""
        site, count = frame.cars.site, frame.sites.cars
        own = silu(self.car_in(car_inputs))
        pooled = total_by(own, site, len(count)) / (count[:, None] + 1)
        summary = silu(self.site_in(torch.cat([site_inputs, pooled], dim=1)))
        gain, offset = self.site_out(summary).index_select(0, site).chunk(2, dim=1)
        mixed = silu(torch.addcmul(offset, self.car_mix(own), 1 + gain))
        return mixed + silu(self.car_out(mixed)), summary


class Decision(NamedTuple):
    power_kw: Tensor  # what to request
    wish_kw: Tensor  # before the deadline floor and the limits
    situation: Situation


class ChargerNet(nn.Module):
    """The controller: a learned correction to the steady rate, kept above the deadline's floor.

    Its outputs are a plain correction and the strengths of three pulls (price, priority, load).
    They start at 0, so the untrained network charges at the steady rate.
    """

    def __init__(self, width: int = WIDTH) -> None:
        super().__init__()
        self.trunk, self.head = Trunk(width), nn.Linear(width, 4)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, frame: Frame) -> Decision:
        now = situation(frame)
        hidden, _ = self.trunk(frame, now.car_inputs, now.site_inputs)
        pull = now.load_pull[:, None]
        directions = torch.cat([torch.full_like(pull, 0.25), pull, frame.cars.pulls], dim=1)
        wish_kw = now.steady_kw + frame.cars.full_power_kw * (self.head(hidden) * directions).sum(1)
        # Projecting here, above the floors, keeps the env's projection from cutting urgent cars.
        return Decision(project(wish_kw, now.floor_kw, now.high_kw, frame.levels()), wish_kw, now)


class ValueNet(nn.Module):
    """The value of an observation, or with `action` of an observation and an action."""

    def __init__(self, width: int = WIDTH, action: bool = False) -> None:
        super().__init__()
        self.trunk = Trunk(width, extra_inputs=2 * action)
        self.car_head, self.site_head = nn.Linear(width, 1), nn.Linear(2 * width, 1)

    def forward(self, frame: Frame, now: Situation, power_kw: Tensor | None = None) -> Tensor:
        car_inputs, site_inputs = now.car_inputs, now.site_inputs
        site, count, chargers = frame.cars.site, len(site_inputs), frame.layout.chargers
        if power_kw is not None:
            extra_kw = torch.stack([power_kw, power_kw - now.steady_kw], dim=1)
            car_inputs = torch.cat(
                [car_inputs, 4 * extra_kw / frame.cars.full_power_kw[:, None]], 1
            )
            totals = total_by(extra_kw, site, count) * (2 / (KW_PER_CHARGER * chargers))
            site_inputs = torch.cat([site_inputs, totals], dim=1)
        hidden, summary = self.trunk(frame, car_inputs, site_inputs)
        return self.site_head(summary) + total_by(self.car_head(hidden), site, count) * (
            4 / chargers
        )


def action_unit_kw(frame: Frame) -> Tensor:
    """What an action of 1 requests from each car."""
    full_kw = frame.cars.full_power_kw
    return torch.ones_like(full_kw) if frame.layout.action_units == "kw" else full_kw
