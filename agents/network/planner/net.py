"""The planner network: a learned forecast, a plan, a learned correction, and the guard."""

import logging

import numpy as np
import torch
from torch import Tensor

from agents.network.features import feeder_pressure
from agents.network.frame import Decision, Frame, Network
from agents.network.guard import ROUNDING, guard, in_numpy
from agents.network.planner.forecast import Forecaster, features
from agents.network.planner.plan import CoarsePlan, Presence, make_plan
from agents.network.planner.survival import SurvivalModel
from agents.network.projection import clip, project, total_by
from agents.network.trunk import WIDTH, Trunk, columns, silent_head
from baselines.reach import floor_kw, power_for_kw, power_interval_kw

_CAR_INPUTS, _SITE_INPUTS = 26, 15
_READ = ("power_kw", "feedback", "bound_dual", "midway_kw", "cost_rise")
log = logging.getLogger("v2g_gym")


class PlannerNet(Network):
    """Untrained, it expects no cars and corrects nothing, and so acts much as MPC does.

    Every input is a ratio or a time, so the units of power, energy and price do not matter.
    """

    kind = "planner"
    _unplanned = ""  # the cost terms that it last warned of

    def __init__(self, width: int = WIDTH) -> None:
        super().__init__()
        self.forecaster = Forecaster()
        self.trunk, self.head = Trunk(_CAR_INPUTS, _SITE_INPUTS, width), silent_head(width, 4)

    def presence(self, site: Tensor) -> Presence | None:
        """None, as it plans until the stated departures."""
        return None

    def forward(self, frame: Frame) -> Decision:
        cars, layout, view = frame.cars, frame.layout, in_numpy(frame.view)
        h, full_kw = cars.slot_hours, cars.full_power_kw
        if (names := ", ".join(cost.name for cost in layout.costs)) not in ("", self._unplanned):
            self._unplanned = names
            log.warning(
                "the agent's plan cannot see the cost terms %s, though it pays them; mpc plans "
                "with them, and `v2g train --algo ppo` learns them",
                names,
            )
        with torch.no_grad():
            site = torch.from_numpy(features(layout, view)).to(h)
            forecast, presence = self.forecaster(site), self.presence(site)
        plan = make_plan(layout, view, frame.rho.cpu().numpy(), forecast, presence)
        planned = _tensors(plan.cars, h, _READ)

        low_kw, high_kw = power_interval_kw(cars, h)
        plan_kw = clip(planned["power_kw"], low_kw.detach(), high_kw.detach())
        free_kw = _free_kw(frame, plan, plan_kw)
        drift_kw = _drift_kw(frame, plan, planned, free_kw)
        plan_kw = plan_kw + drift_kw
        # The plan goes below a car's floor only where the limits or rho leave no better way.
        least_kw = clip(floor_kw(cars, cars.deadline_slots, h).minimum(plan_kw), low_kw, high_kw)
        wish_kw = plan_kw
        if torch.is_grad_enabled() or any(weight.any() for weight in self.head.parameters()):
            powers_kw = {"plan": plan_kw, "least": least_kw, "low": low_kw, "high": high_kw}
            wish_kw = plan_kw + self._correction_kw(frame, plan, planned, powers_kw, free_kw)
        power_kw = project(wish_kw, least_kw, high_kw, frame.levels())
        if presence and not (layout.discrete or layout.grid):  # the guard would trust the drivers
            return Decision(power_kw, wish_kw, least_kw, high_kw)
        safe_kw, guard_kw = guard(frame, view, power_kw)
        kept = (safe_kw - power_kw).abs() <= ROUNDING * full_kw
        power_kw = safe_kw + (power_kw - power_kw.detach()).where(kept, drift_kw)
        return Decision(power_kw, wish_kw, guard_kw.minimum(high_kw), high_kw)

    def _correction_kw(
        self,
        frame: Frame,
        plan: CoarsePlan,
        planned: dict[str, Tensor],
        given_kw: dict[str, Tensor],
        free_kw: Tensor,
    ) -> Tensor:
        """A learned step along each of four directions."""
        cars, plan_kw, bounds_kw = frame.cars, given_kw["plan"], (given_kw["low"], given_kw["high"])
        h, full_kw = cars.slot_hours, cars.full_power_kw
        steady_kw = power_for_kw(cars, cars.need_kwh, h) / cars.deadline_slots
        eager_kw = clip(power_for_kw(cars, cars.target_gap_kwh, h).relu(), *bounds_kw)
        powers_kw = {"plan": plan_kw, "steady": steady_kw, "eager": eager_kw, **given_kw}
        powers_kw["midway"] = planned["midway_kw"]
        hidden, _ = self.trunk(frame, *_inputs(frame, plan, planned, powers_kw))
        directions_kw = {
            "plain": 0.25 * full_kw,
            "as far as it is cheap": 0.25 * full_kw.minimum(0.25 * _sensitivity_kw(frame, plan)),
            "to the steady rate": clip(steady_kw, *bounds_kw) - plan_kw,
            "to full power, under the peak": _within(frame, eager_kw - plan_kw, free_kw),
        }
        return (self.head(hidden) * columns(directions_kw)).sum(dim=1)


class SurvivalNet(PlannerNet):
    """A planner for unreliable drivers, which weights each car by the chance that it is there."""

    kind = "survival"

    def __init__(self, width: int = WIDTH) -> None:
        super().__init__(width)
        self.survival = SurvivalModel()

    def presence(self, site: Tensor) -> Presence:
        return lambda rows, cars, slots: self.survival.presence(site[rows], cars, slots)


def _free_kw(frame: Frame, plan: CoarsePlan, plan_kw: Tensor) -> Tensor:
    """How much more each site could draw now without raising the planned peak, if that costs."""
    sites, view = _tensors(plan.sites, plan_kw, ("per_peak_kw", "peak_rise_kw")), frame.view
    load_kw = view.base_load_kw[:, 0] + total_by(plan_kw, frame.cars.site, len(frame.counts))
    free_kw = view.peak_kw.detach() + sites["peak_rise_kw"] - load_kw
    return free_kw.relu().where(sites["per_peak_kw"] > 0, 1e30)


def _within(frame: Frame, more_kw: Tensor, free_kw: Tensor) -> Tensor:
    total_kw = total_by(more_kw.detach(), frame.cars.site, len(free_kw))
    return more_kw * (free_kw / total_kw.clamp(min=1e-30)).clamp(max=1)[frame.cars.site]


def _drift_kw(
    frame: Frame, plan: CoarsePlan, planned: dict[str, Tensor], free_kw: Tensor
) -> Tensor:
    """Zeros with the plan's gradient, roughly: the solver itself is not differentiated.

    A car's power follows its own need. While the site sits at the peak so far, the cars that are
    off their bounds make their total follow that peak.
    """
    cars, peak_kw, count = frame.cars, frame.view.peak_kw, len(frame.counts)
    more_kwh = cars.need_kwh - cars.need_kwh.detach()
    drift_kw = planned["feedback"] * more_kwh / (cars.slot_hours * cars.charge_efficiency)
    if not drift_kw.requires_grad or not frame.layout.tariff:
        return drift_kw
    rise_kw = torch.from_numpy(plan.sites["peak_rise_kw"].copy()).to(free_kw)
    pinned = free_kw + rise_kw < 1e-3 * total_by(cars.full_power_kw, cars.site, count)
    movable = (pinned[cars.site] & (planned["bound_dual"].abs() < 1e-2)).to(drift_kw)
    share = movable / total_by(movable, cars.site, count).clamp(min=1)[cars.site]
    miss_kw = peak_kw - peak_kw.detach() - total_by(drift_kw, cars.site, count)
    return drift_kw + share * miss_kw[cars.site]


def _sensitivity_kw(frame: Frame, plan: CoarsePlan) -> Tensor:
    """The change in every car's power that would move its marginal cost by the price unit."""
    site = plan.sites[frame.cars.site.cpu().numpy()]
    curvature = 2 * (plan.cars["per_kw2"] + site["per_kw2"] * site["stays"])
    change_kw = site["unit"] / (curvature + 1e-9 * site["unit"]).clip(min=1e-300)
    return torch.from_numpy(change_kw).to(frame.counts)


def _inputs(
    frame: Frame, plan: CoarsePlan, planned: dict[str, Tensor], powers_kw: dict[str, Tensor]
) -> tuple[Tensor, Tensor]:
    cars, view, sites = frame.cars, frame.view, plan.sites
    site, h, full_kw, count = cars.site, cars.slot_hours, cars.full_power_kw, len(sites)
    unit, hours = sites["unit"].clip(min=1e-300), cars.deadline_slots * h
    own, own_unit = plan.cars, unit[site.cpu().numpy()]
    leaving = sites["leaving"].mean(axis=1) / sites["slot_hours"]
    prices = {
        "waiting": own["per_waiting"] * own["end"] / own_unit,
        "wear": own["per_discharged_kw"] / own_unit,
        "risk": leaving[site.cpu().numpy()] * own["per_short"] / own_unit,
        "losses": 5 * own["lost_share"],
    }
    stayed, departure = frame.by_car(view.stayed_slots), frame.by_car(view.departure_slots)
    all_kw = total_by(full_kw, site, count).clamp(min=1e-30)
    of_cars = {
        **{name: 2 * power_kw / full_kw for name, power_kw in powers_kw.items()},
        **{name: torch.from_numpy(price).to(h) for name, price in prices.items()},
        "hours to charge": cars.need_kwh / full_kw,
        "hours to the target": cars.target_gap_kwh / full_kw,
        "hours to fill": cars.room_kwh / full_kw,
        "hours to empty": cars.spare_kwh / full_kw,
        "hours left": hours.log(),
        "share of this slot": 1 / cars.deadline_slots,
        "ramp": 2 * stayed / (stayed + departure) - 1,
        "stays past the horizon": (departure > cars.deadline_slots).to(h),
        "taper": 4 * (1 - cars.taper_start),
        "size": full_kw * frame.counts[site] / all_kw[site] - 1,
        "feeder": feeder_pressure(frame, powers_kw["eager"].detach(), 1e-30),
        "sensitivity": (_sensitivity_kw(frame, plan) / full_kw).clamp(1e-2, 1e2).log(),
        "feedback": 4 * planned["feedback"],
        "bound_dual": 20 * planned["bound_dual"],
        "cost rise": 10 * planned["cost_rise"],
    }

    def share(power_kw: Tensor) -> Tensor:
        return (3 * power_kw / all_kw).clamp(-6, 6)

    priced = sites["per_peak_kw"] > 0
    of_plans = {
        "peak price": sites["per_peak_kw"] * sites["slot_hours"] / unit / 4,
        "congestion now": 10 * sites["congestion_now"],
        "congestion": 10 * sites["congestion"],
        "distrust": 10 * leaving,
        "expected": 3 * plan.expected_share,
    }
    day, total_kw = view.hour * (torch.pi / 12), total_by(powers_kw["plan"], site, count)
    under_peak_kw = view.peak_kw.detach() - view.base_load_kw[:, 0] - total_kw.detach()
    of_sites = {
        **{name: torch.from_numpy(values).to(h) for name, values in of_plans.items()},
        "plan": share(total_kw),
        "under the limit": share(view.site_max_kw[:, 0] - total_kw.detach()),
        "under the peak": share(under_peak_kw) * torch.from_numpy(priced).to(h),
        "peak rise": share(torch.from_numpy(sites["peak_rise_kw"] * priced).to(h)),
        "occupied": 3 * frame.counts / frame.layout.chargers - 1,
        "few cars": 2 / (frame.counts + 1).sqrt(),
        "hours left": (view.slots_left * view.slot_hours / 12).clamp(max=4) - 1,
        "slot hours": (4 * view.slot_hours).log().clamp(-3, 2) / 2,
        "sin of the day": day.sin(),
        "cos of the day": day.cos(),
    }
    return columns(of_cars).clamp(-99, 99).asinh(), columns(of_sites).clamp(-99, 99).asinh()


def _tensors(table: np.ndarray, like: Tensor, names: tuple[str, ...]) -> dict[str, Tensor]:
    return {name: torch.from_numpy(table[name].copy()).to(like) for name in names}
