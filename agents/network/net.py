"""The charger network, and the critic that PPO, SAC and TD3 use with either network."""

import torch
from torch import Tensor, nn

from agents.network.features import CAR_INPUTS, KW_PER_CHARGER, SITE_INPUTS, prepared, situation
from agents.network.frame import Decision, Frame, Network
from agents.network.guard import guard, in_numpy
from agents.network.projection import project, total_by
from agents.network.trunk import WIDTH, Trunk, silent_head


class ChargerNet(Network):
    """A learned correction to the steady rate, kept above the deadline's floor.

    Its outputs are a plain correction and the strengths of three pulls (load, price, priority).
    They start at 0, so the untrained network charges at the steady rate.
    """

    kind = "charger"

    def __init__(self, width: int = WIDTH) -> None:
        super().__init__()
        self.trunk, self.head = Trunk(CAR_INPUTS, SITE_INPUTS, width), silent_head(width, 4)

    def prepare(self, frame: Frame) -> Frame:
        return prepared(frame)

    def forward(self, frame: Frame) -> Decision:
        now = situation(frame)
        hidden, _ = self.trunk(frame, now.car_inputs, now.site_inputs)
        directions = torch.cat([torch.full_like(now.steady_kw, 0.25)[:, None], now.pulls], dim=1)
        wish_kw = now.steady_kw + frame.cars.full_power_kw * (self.head(hidden) * directions).sum(1)
        # Projecting here, above the floors, keeps the env's projection from cutting urgent cars.
        power_kw = project(wish_kw, now.floor_kw, now.high_kw, frame.levels())
        floor_kw = now.floor_kw
        if frame.layout.discrete or frame.layout.grid:  # that projection knows neither
            safe_kw, floor_kw = guard(frame, in_numpy(frame.view), power_kw)
            power_kw = safe_kw + power_kw - power_kw.detach()
        return Decision(power_kw, wish_kw, floor_kw.minimum(now.high_kw), now.high_kw)


class ValueNet(nn.Module):
    """The value of an observation, or with `action` of an observation and an action."""

    def __init__(self, width: int = WIDTH, action: bool = False) -> None:
        super().__init__()
        self.trunk = Trunk(CAR_INPUTS + 2 * action, SITE_INPUTS + 2 * action, width)
        self.car_head, self.site_head = nn.Linear(width, 1), nn.Linear(2 * width, 1)

    def forward(self, frame: Frame, power_kw: Tensor | None = None) -> Tensor:
        now = situation(frame)
        car_inputs, site_inputs = now.car_inputs, now.site_inputs
        site, count, chargers = frame.cars.site, len(site_inputs), frame.layout.chargers
        if power_kw is not None:
            extra_kw = torch.stack([power_kw, power_kw - now.steady_kw], dim=1)
            shares = 4 * extra_kw / frame.cars.full_power_kw[:, None]
            totals = total_by(extra_kw, site, count) * (2 / (KW_PER_CHARGER * chargers))
            car_inputs = torch.cat([car_inputs, shares], dim=1)
            site_inputs = torch.cat([site_inputs, totals], dim=1)
        hidden, summary = self.trunk(frame, car_inputs, site_inputs)
        of_cars = total_by(self.car_head(hidden), site, count)
        return self.site_head(summary) + of_cars * (4 / chargers)
