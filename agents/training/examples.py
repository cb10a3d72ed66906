"""Supervised examples for a planner: observations, beside the cars that then came and left."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from agents.network.frame import charged
from agents.network.planner import forecast as fc
from agents.network.planner.kernel.tables import RISK_HOURS
from agents.network.planner.net import PlannerNet, SurvivalNet
from agents.network.planner.survival import Stays
from agents.training.streams import SAMPLING, beside
from agents.training.validation import begin
from v2g_gym import View
from v2g_gym.engine.batch import Batch
from v2g_gym.kernel.state import VACANT
from v2g_gym.model.problem import full_power_kw

_CARS_A_ROW = 3


class Examples(NamedTuple):
    """A row for each observation. Sums over a group's cars are weighted by their `demand`."""

    features: Tensor
    weight: Tensor
    hours: Tensor  # in which each group could arrive
    demand: Tensor  # the kWh it brought, over the site's nameplate power
    stay_hours: Tensor  # sum of logarithms
    slack: Tensor  # sum of logarithms
    hours_at_risk: Tensor  # by `RISK_HOURS`, for each car present
    left_early: Tensor
    unreliable: Tensor
    stays: Tensor  # for a few cars present, the fields of `Stays` and the further slots they stayed

    @classmethod
    def join(cls, parts: Sequence["Examples"]) -> "Examples":
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def pick(self, rows: np.ndarray | slice) -> "Examples":
        return Examples(*(field[rows] for field in self))

    def loss(self, net: PlannerNet) -> Tensor:
        """Poisson's likelihood for rates, which makes them means; squares for the logarithms."""
        guess = net.forecaster(self.features)
        by_group = self.hours * guess.demand.exp() - self.demand * guess.demand
        for guessed, total in ((guess.stay_hours, self.stay_hours), (guess.slack, self.slack)):
            by_group = by_group + guessed * (self.demand * guessed - 2 * total) / 2
        leaving = self.hours_at_risk * guess.leaving.exp() - self.left_early * guess.leaving
        odds = binary_cross_entropy_with_logits(guess.unreliable, self.unreliable, reduction="none")
        loss = (self.weight * (by_group.sum(1) + 4 * leaving.sum(1)) + odds / 2).mean()
        if isinstance(net, SurvivalNet):
            *known, survived = self.stays.unbind(-1)
            return loss + net.survival.loss(self.features[:, None], Stays(*known), survived)
        return loss


def draw_examples(batch: Batch, seed: tuple[int, ...], each: int) -> Examples:
    """Play the episodes of `seed`, and keep up to `each` observations with cars from each."""
    rng, observation = np.random.default_rng(beside(seed, SAMPLING)), begin(batch, seed)
    cars_at = np.setdiff1d(np.arange(batch.layout.chargers), batch.layout.stationary)
    kept = rng.random((batch.slots, batch.envs)) < each / batch.slots
    rows = []
    for keep in kept:
        keep &= (batch.state.occupant[:, cars_at] != VACANT).any(axis=1)
        rows.append(observation[keep])
        observation = batch.step(np.zeros((batch.envs, batch.layout.chargers))).observation
    view = _partly_charged(batch.layout.decode(np.concatenate(rows)), rng)
    view, (slot, env) = fc.cars_only(batch.layout, view), np.nonzero(kept)
    sessions = batch.state.sessions
    real = np.arange(sessions.shape[1]) < batch.state.episodes["sessions"][:, None]
    unreliable = (real & (sessions["stated_departure"] != sessions["departure"])).any(axis=1)[env]
    row, at = np.nonzero(real[env] & (sessions["departure"][env] > slot[:, None]))
    cars, now, h = sessions[env[row], at], slot[row], batch.layout.slot_minutes / 60

    def total(bins: int, which: np.ndarray, values: np.ndarray) -> np.ndarray:
        sums = np.bincount(row * bins + which.clip(0, bins - 1), values, len(env) * bins)
        return sums.reshape(-1, bins)

    lead = np.searchsorted(fc.LEAD_HOURS, (cars["arrival"] - now) * h) - 1
    stay_hours = (cars["stated_departure"] - cars["arrival"]) * h
    group = 2 * lead + (stay_hours > fc.LONG_STAY_HOURS)
    need_kwh = (cars["target_kwh"] - cars["initial_kwh"]).clip(min=0) / cars["charge_efficiency"]
    demand = (
        need_kwh / fc.nameplate_kw(batch.layout, view)[row] * ((group >= 0) & (group < fc.GROUPS))
    )
    slack = (cars["max_power_kw"] * stay_hours / need_kwh.clip(min=1e-30)).clip(1, 50)

    slots_early = cars["stated_departure"] - now - 1
    risk, bins = np.searchsorted(RISK_HOURS, slots_early * h - 1e-3), len(RISK_HOURS) + 1
    at_risk = ((lead < 0) & (slots_early > 0)) * (unreliable / view.plugged.sum(axis=1))[row]
    fields = {
        "features": fc.features(batch.layout, view),
        # On a small site, what comes is mostly chance.
        "weight": np.full(len(env), min(1.0, (batch.layout.chargers / 20) ** 0.5)),
        "hours": fc.lead_slots(view)[1] * h,
        "demand": total(fc.GROUPS, group, demand),
        "stay_hours": total(fc.GROUPS, group, demand * np.log(stay_hours)),
        "slack": total(fc.GROUPS, group, demand * np.log(slack)),
        "hours_at_risk": total(bins, risk, at_risk * h),
        "left_early": total(bins, risk, at_risk * (cars["departure"] == now + 1)),
        "unreliable": unreliable,
    }
    present = np.flatnonzero((lead < 0) & (cars["stationary"] == 0))
    count = np.bincount(row[present], minlength=len(env))[:, None]
    chosen = present[count.cumsum(axis=0) - 1 - rng.integers(count, size=(len(env), _CARS_A_ROW))]
    fields["stays"] = _stays(cars[chosen], slot[:, None], view.hour[:, None], h, rng)
    return Examples(**{name: torch.tensor(v, dtype=torch.float32) for name, v in fields.items()})


def _stays(
    cars: np.ndarray, now: np.ndarray, hour: np.ndarray, h: float, rng: np.random.Generator
) -> np.ndarray:
    """As if each had charged at a random one of the rates usual for a policy that hedges."""
    stayed, left = (now - cars["arrival"]) * h, (cars["stated_departure"] - now).clip(min=1) * h
    per_hour_kwh = (cars["charge_efficiency"] * full_power_kw(cars)).clip(min=1e-30)
    charging = (cars["target_kwh"] - cars["initial_kwh"]) / per_hour_kwh
    charging -= stayed * rng.uniform(0.3, 0.9, stayed.shape)
    fields = hour - stayed, stayed, left, charging, h, cars["departure"] - now - 1
    return np.stack(np.broadcast_arrays(*fields), axis=-1)


def _partly_charged(view: View, rng: np.random.Generator) -> View:
    """As if the cars had charged at up to twice the steady rate, so that no policy is assumed."""
    elapsed = view.stayed_slots / (view.stayed_slots + view.departure_slots).clip(min=1)
    gained_kwh = view.target_gap_kwh * (elapsed * rng.uniform(0, 2, (len(elapsed), 1))).clip(max=1)
    return dataclasses.replace(view, **charged(view, gained_kwh))
