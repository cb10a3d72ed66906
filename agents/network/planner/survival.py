"""When each car will really leave, given what is observed of it and of its site.

This is a hazard model, fitted by maximum likelihood. The logarithm of a car's rate of leaving at a
later time is a sum of three piecewise linear curves, whose knots a small network gives: of its stay
by then, of the time to its stated departure, and of how far it could have charged.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from agents.network.planner.forecast import FEATURES
from agents.network.trunk import silent_head

_CAR_FEATURES, _WIDTH, _KNOTS = 18, 80, 32


class Stays(NamedTuple):
    """What is known of some cars, in hours."""

    arrival_hour: Tensor  # of the day
    stayed: Tensor
    left: Tensor  # as stated; an overdue car shows one slot
    charging: Tensor  # what its need still takes at full power
    slot_hours: Tensor


class SurvivalModel(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.site_in, self.car_in = nn.Linear(FEATURES, _WIDTH), nn.Linear(_CAR_FEATURES, _WIDTH)
        self.second, self.head = nn.Linear(_WIDTH, _WIDTH), silent_head(_WIDTH, 3 * _KNOTS)

    def forward(self, site: Tensor, cars: Stays, slots: Tensor) -> Tensor:
        """Each car's hazard of leaving at the end of each of its `slots`, where 0 is this one."""
        hour, stayed, left, charging, h = (field[..., None] for field in cars)
        charging, ahead = charging.clamp(0, 99) + 0.05, (slots + 1) * h
        spans = (stayed, left, charging, stayed + left, stayed + charging, 4 * h)
        features = (
            *(f(k * torch.pi / 12 * hour) for k in (1, 2, 4, 8) for f in (torch.sin, torch.cos)),
            *((span + 0.1).log() for span in spans),
            *((charging / left).clamp(max=2), 2 * stayed / (stayed + left) - 1),
            *(left < 1.5 * h, charging < 0.06),
        )
        hidden = silu(self.site_in(site) + self.car_in(torch.cat(features, dim=-1)))
        knots = self.head(hidden + silu(self.second(hidden))).unflatten(-1, (3, _KNOTS))
        # The knots span stays of up to a day, errors of up to 9 hours, and ratios of 0.14 to 7.
        places = (
            12 * ((stayed + ahead) / 2).log1p(),
            15.5 + 5.4 * (left - ahead).asinh(),
            15.5 + 8 * (ahead / charging).log(),
        )
        place = torch.stack(places, dim=-2).clamp(0, _KNOTS - 1.001)
        below, above = (knots.gather(-1, place.long() + k) for k in (0, 1))
        return h * (below.lerp(above, place.frac()).sum(dim=-2) - 2).clamp(-30, 8).exp()

    @torch.no_grad()
    def presence(self, site: Tensor, cars: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """The chance that each car is there in each of its `slots`, which count up through 0."""
        ahead = torch.from_numpy(slots - 1).to(site)
        hazard = self(site, Stays(*torch.from_numpy(cars).to(site)), ahead.relu()) * (ahead >= 0)
        return (-hazard.cumsum(dim=1)).exp().double().cpu().numpy()

    def loss(self, site: Tensor, cars: Stays, survived: Tensor) -> Tensor:
        """Minus the log-likelihood, if each car left after this slot and `survived` more."""
        # The hazards that it survived are summed by the midpoint rule.
        slots = (survived[..., None] * (torch.arange(16).to(survived) + 0.5) / 16).floor()
        hazard = self(site, cars, torch.cat([slots, survived[..., None]], dim=-1))
        leaves = -(-hazard[..., -1]).expm1()
        return (survived * hazard[..., :-1].mean(dim=-1) - leaves.log()).mean()
