"""Model predictive control on the optimum's model, from observations alone."""

from dataclasses import dataclass

import numpy as np

from baselines.arrivals import Expectations
from baselines.optimum import InfeasibleError
from baselines.optimum.cells import Cells, Midway
from baselines.optimum.model import Model
from baselines.optimum.solvers import run_any
from baselines.policy import Policy
from baselines.rules import extend, least_laxity_first
from v2g_gym import Feeder, Layout, Scenario, Session, View
from v2g_gym.simulate import stored_energy_kwh

_COPIED = (
    *("min_power_kw", "max_power_kw", "capacity_kwh", "degradation", "cost_weight"),
    *("priority_weight", "battery_weight", "charge_efficiency", "discharge_efficiency"),
    "taper_start",
)


@dataclass(frozen=True)
class Plan:
    view: View  # what it was made from
    series: np.ndarray  # the forecasts and limits it assumed, a row each
    power_kw: np.ndarray  # (slots, N)
    energy_kwh: np.ndarray  # (slots, N), after each slot
    lasts_slots: int


class MPC(Policy):
    """Solve the rest of the episode for the cars present, and follow that plan.

    It plans again as soon as an observation is not what the plan foresaw: a car came or left, a
    request was cut, or a forecast changed. With `expectations` it also plans for the cars likely
    to come and for drivers leaving early, and renews the plan at least hourly. If no solver
    succeeds it acts as least laxity first for that slot and counts one of its `failures`.
    """

    def __init__(self, layout: Layout, expectations: Expectations | None = None) -> None:
        super().__init__(layout)
        self.expectations = expectations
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
        sessions = [_session(view, n) for n in present.tolist()]
        stayed, due_kwh = list(view.stayed_slots[present]), list(view.need_kwh[present])
        if self.expectations is not None:
            lasts_slots = min(slots, max(1, round(1 / view.slot_hours)))
            slots = int(min(view.slots_left, max(slots, self.layout.forecast_slots)))
            for session, session_due_kwh in self.expectations.sessions(view, slots):
                sessions.append(session)
                stayed.append(0)
                due_kwh.append(session_due_kwh)
        series = _series(view, slots)
        midway = Midway(np.array(stayed), np.array(due_kwh), float(view.price_scale))
        # Limits that exclude zero may be out of reach for the cars known so far.
        for assumed in _as_seen_then_widened(series):
            cells = Cells(self._scenario(view, sessions, assumed), midway)
            if self.expectations is not None:
                stated_stay_slots = (view.stayed_slots + view.departure_slots)[present]
                self.expectations.price_early_departures(cells, stated_stay_slots)
            try:
                model = Model(cells)
            except InfeasibleError:
                continue
            if run_any(model.problem):
                power_kw = cells.schedule_kw(np.asarray(model.physics.power_kw.value))
                energy_kwh = stored_energy_kwh(cells.scenario, power_kw)
                real = np.s_[:, : self.layout.chargers]
                return Plan(view, series, power_kw[real], energy_kwh[real], lasts_slots)
        return None

    def _scenario(self, view: View, sessions: list[Session], series: np.ndarray) -> Scenario:
        price, export_price, base_load_kw, *limits = series
        limits = [limit_kw.clip(-1e12, 1e12) for limit_kw in limits]
        feeders = zip(self.layout.feeders, limits[2::2], limits[3::2], strict=True)
        return Scenario(
            slot_minutes=60 * float(view.slot_hours),
            chargers=max(self.layout.chargers, sessions[-1].charger + 1),
            price=price,
            base_load_kw=base_load_kw,
            problem=self.layout.problem,
            sessions=tuple(sessions),
            min_power_kw=limits[0],
            max_power_kw=limits[1],
            feeders=tuple(Feeder(*feeder) for feeder in feeders),
            export_price=np.minimum(export_price, price),
        )


def _session(view: View, n: int) -> Session:
    """The rest of the stay of the car at charger n. The clips only remove float32 rounding."""
    capacity_kwh = view.capacity_kwh[n]
    energy_kwh = max(0.0, capacity_kwh - view.room_kwh[n])
    min_kwh = max(0.0, energy_kwh - view.spare_kwh[n])
    return Session(
        charger=n,
        arrival=0,
        departure=min(view.departure_slots[n], 10**9),
        min_kwh=min_kwh,
        initial_kwh=energy_kwh,
        target_kwh=min(max(energy_kwh + view.target_gap_kwh[n], min_kwh), capacity_kwh),
        **{name: getattr(view, name)[n] for name in _COPIED},
    )


def _series(view: View, slots: int) -> np.ndarray:
    """Price, export price and base load, then each lower and upper limit, over `slots`."""
    costs = view.price, view.export_price, view.base_load_kw
    limits = (
        view.site_min_kw,
        view.site_max_kw,
        *view.feeder_kw.reshape(-1, view.feeder_kw.shape[-1]),
    )
    rows = [extend(row, slots) for row in costs] + [extend(row, slots, hold=True) for row in limits]
    return np.array(rows)


def _as_seen_then_widened(series: np.ndarray) -> list[np.ndarray]:
    widened = series.copy()
    widened[3::2], widened[4::2] = np.minimum(series[3::2], 0), np.maximum(series[4::2], 0)
    return [series] if np.array_equal(widened, series) else [series, widened]


def _foresaw(plan: Plan, view: View) -> bool:
    passed = int(plan.view.slots_left - view.slots_left)
    if not 0 < passed < plan.lasts_slots or (view.plugged & (view.stayed_slots < passed)).any():
        return False
    departures = np.maximum(plan.view.departure_slots - passed, 0)
    off_plan_kwh = np.abs(view.energy_kwh - plan.energy_kwh[passed - 1])[view.plugged]
    assumed = plan.series[:, passed:]
    return (
        np.array_equal(view.departure_slots, departures)
        and bool((off_plan_kwh < 1e-3).all())
        and np.array_equal(_series(view, assumed.shape[1]), assumed)
    )
