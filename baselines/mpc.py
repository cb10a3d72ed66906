"""Model predictive control (MPC) on the optimum's model, from observations alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from baselines.arrivals import Expectations
from baselines.optimum.car_slots import CarSlots
from baselines.optimum.site_slots import SiteSlots
from baselines.optimum.solution import SOLVERS, optimise
from baselines.policy import Policy
from baselines.rules import extend, least_laxity_first
from v2g_gym import Layout, View
from v2g_gym.errors import check_choice
from v2g_gym.model.problem import site_costs
from v2g_gym.model.session import MAX_DEPARTURE, SESSION_ROW, to_rows

_COPIED = (
    *("min_power_kw", "max_power_kw", "capacity_kwh", "degradation", "wear_per_kwh"),
    *("cost_weight", "priority_weight", "battery_weight"),
    *("charge_efficiency", "discharge_efficiency", "taper_start"),
)


class Forecast(NamedTuple):
    """What a plan assumes of the slots ahead, which are the last axis of each array."""

    price: np.ndarray
    export_price: np.ndarray
    base_load_kw: np.ndarray
    carbon_kg_per_kwh: np.ndarray
    limits_kw: np.ndarray  # (lower and upper, slots)
    feeder_kw: np.ndarray  # (feeders, lower and upper, slots)

    @classmethod
    def of(cls, view: View, slots: int) -> Self:
        price = extend(view.price, slots)
        return cls(
            price=price,
            export_price=np.minimum(extend(view.export_price, slots), price),
            base_load_kw=extend(view.base_load_kw, slots),
            carbon_kg_per_kwh=extend(view.carbon_kg_per_kwh, slots),
            limits_kw=extend(np.array([view.site_min_kw, view.site_max_kw]), slots, hold=True),
            feeder_kw=extend(view.feeder_kw, slots, hold=True),
        )

    def widened(self) -> Self:
        """With limits that include 0."""
        lowest, highest = np.array([[-np.inf], [0]]), np.array([[0], [np.inf]])
        return self._replace(
            limits_kw=self.limits_kw.clip(lowest, highest),
            feeder_kw=self.feeder_kw.clip(lowest, highest),
        )

    def continues(self, earlier: Self, passed: int) -> bool:
        """Whether this is what `earlier` said of the same slots."""
        pairs = zip(self, earlier, strict=True)
        return all((new == old[..., passed:]).all() for new, old in pairs)


@dataclass(frozen=True)
class Plan:
    """A schedule for the cars present, and what it rests on."""

    view: View  # what it was made from
    series: Forecast
    power_kw: np.ndarray  # (slots, N)
    energy_kwh: np.ndarray  # (slots, N), after each slot
    lasts_slots: int


class MPC(Policy):
    """Model predictive control: solve the rest of the episode for the cars present, and follow it.

    It plans again as soon as an observation is not what the plan foresaw: a car came or left, a
    request was cut, or a forecast changed. If no solver succeeds it acts as least laxity first for
    that slot and counts one of its `failures`. It keeps one plan, so it serves one environment.

    Args:
        layout: the env's, from `env.unwrapped.layout`. Plans are for its episode's problem.
        expectations: with these it also plans for the cars likely to come and for drivers who
            leave early, and renews the plan at least hourly.
        solver: as for `solve`, but "auto" takes the structured solver at any size.

    Raises:
        InputError: the solver is unknown.
    """

    def __init__(
        self, layout: Layout, expectations: Expectations | None = None, solver: str = "auto"
    ) -> None:
        super().__init__(layout)
        self.expectations = expectations
        self.solver = check_choice(solver, SOLVERS, "solver")
        self._plan: Plan | None = None

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._plan = None

    def power_kw(self, view: View) -> np.ndarray:
        if not view.plugged.any():
            return np.zeros(self.layout.chargers)
        if self._plan is None or not _foresaw(self._plan, view):
            self._plan = self._make_plan(view)
        if self._plan is None:
            self.failures += 1
            return least_laxity_first(view, self.layout)
        return self._plan.power_kw[int(self._plan.view.slots_left - view.slots_left)].copy()

    def _make_plan(self, view: View) -> Plan | None:
        slots = lasts_slots = int(view.deadline_slots.max())
        present = np.flatnonzero(view.plugged)
        sessions, need_kwh = self._sessions(view, present), view.need_kwh[present]
        stated_stay_slots = sessions["departure"] - sessions["arrival"]
        if self.expectations is not None:
            lasts_slots = min(slots, max(1, round(1 / view.slot_hours)))
            slots = int(min(view.slots_left, max(slots, self.layout.forecast_slots)))
            coming = list(self.expectations.sessions(view, slots))
            sessions = np.concatenate([sessions, to_rows([session for session, _ in coming])])
            need_kwh = np.append(need_kwh, [due_kwh for _, due_kwh in coming])
        seen = Forecast.of(view, slots)
        for assumed in _as_seen_then_widened(seen):
            cars = CarSlots(self._site(view, assumed), sessions, need_kwh)
            if self.expectations is not None:
                self.expectations.price_early_departures(cars, stated_stay_slots)
            power_kw = optimise(cars, self.solver)
            if power_kw is not None:
                chargers, real = self.layout.chargers + len(sessions), self.layout.chargers
                energy_kwh = cars.table(cars.stored_kwh(power_kw), chargers)[:, :real]
                power_kw = cars.table(power_kw, chargers)[:, :real]
                return Plan(view, seen, power_kw, view.energy_kwh + energy_kwh, lasts_slots)
        return None

    def _sessions(self, view: View, present: np.ndarray) -> np.ndarray:
        """The rest of the stays at the chargers `present`. The clips remove float32 rounding."""
        rows = np.zeros(len(present), SESSION_ROW)
        for name in _COPIED:
            rows[name] = getattr(view, name)[present]
        rows["charger"] = present
        rows["stationary"] = [charger in self.layout.stationary for charger in present.tolist()]
        rows["arrival"] = -view.stayed_slots[present]
        rows["departure"] = np.minimum(view.departure_slots[present], MAX_DEPARTURE)
        rows["initial_kwh"] = energy_kwh = np.maximum(view.energy_kwh[present], 0)
        rows["min_kwh"] = np.maximum(energy_kwh - view.spare_kwh[present], 0)
        target_kwh = energy_kwh + view.target_gap_kwh[present]
        rows["target_kwh"] = target_kwh.clip(rows["min_kwh"], rows["capacity_kwh"])
        return rows

    def _site(self, view: View, assumed: Forecast) -> SiteSlots:
        problem, h = self.layout.playing, float(view.slot_hours)
        # A peak that the base load will set after the plan's end is paid for anyway.
        later_kw = view.base_load_kw[len(assumed.price) : int(view.slots_left)]
        return SiteSlots(
            problem=problem,
            slot_hours=h,
            price_scale=float(view.price_scale),
            costs=site_costs(problem, view, h),
            previous_peak_kw=float(later_kw.max(initial=view.peak_kw)),
            feeders=self.layout.feeders,
            **assumed._asdict(),
        )


def _as_seen_then_widened(seen: Forecast) -> Iterator[Forecast]:
    """Limits that exclude zero may be out of reach for the cars known so far."""
    yield seen
    widened = seen.widened()
    if not widened.continues(seen, 0):
        yield widened


def _foresaw(plan: Plan, view: View) -> bool:
    passed = int(plan.view.slots_left - view.slots_left)
    if not 0 < passed < plan.lasts_slots or (view.plugged & (view.stayed_slots < passed)).any():
        return False
    departures = np.maximum(plan.view.departure_slots - passed, 0)
    off_plan_kwh = np.abs(view.energy_kwh - plan.energy_kwh[passed - 1])[view.plugged]
    return (
        np.array_equal(view.departure_slots, departures)
        and bool((off_plan_kwh < 1e-3).all())
        and Forecast.of(view, len(plan.power_kw) - passed).continues(plan.series, passed)
    )
