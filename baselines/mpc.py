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
from baselines.term_fields import PlannedCars, Unobserved, as_written
from v2g_gym import Layout, View
from v2g_gym.errors import check_choice
from v2g_gym.kernel.own_costs import hour_of_day
from v2g_gym.model import car_fields
from v2g_gym.model.charger import VOLTAGE_V
from v2g_gym.model.problem import site_costs
from v2g_gym.model.session import MAX_DEPARTURE, SESSION_ROW, to_rows
from v2g_gym.sites.source import Source

_READ_BY_TERMS = ("price", "export_price", "base_load_kw", "own_series")


class Forecast(NamedTuple):
    """What a plan assumes of the slots ahead, which are the last axis of each array."""

    price: np.ndarray
    export_price: np.ndarray
    base_load_kw: np.ndarray
    carbon_kg_per_kwh: np.ndarray
    limits_kw: np.ndarray  # (lower and upper, slots)
    feeder_kw: np.ndarray  # (feeders, lower and upper, slots)
    grid_room: np.ndarray = np.zeros((0, 1))  # (limits, slots)
    own_series: np.ndarray = np.zeros((0, 1))  # (series, slots)

    @classmethod
    def of(cls, view: View, slots: int, layout: Layout | None = None) -> Self:
        """The next `slots` slots as `view` shows them. Without `layout` the grid is left out."""
        price = extend(view.price, slots)
        seen = cls(
            price=price,
            export_price=np.minimum(extend(view.export_price, slots), price),
            base_load_kw=extend(view.base_load_kw, slots),
            carbon_kg_per_kwh=extend(view.carbon_kg_per_kwh, slots),
            limits_kw=extend(np.array([view.site_min_kw, view.site_max_kw]), slots, hold=True),
            feeder_kw=extend(view.feeder_kw, slots, hold=True),
            own_series=extend(view.own_series, slots),
        )
        if layout is None or not layout.grid:
            return seen
        return seen._replace(grid_room=layout.grid_room(view, len(price)))

    def widened(self) -> Self:
        """The same forecast with limits that include 0."""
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

    It plans again as soon as an observation differs from the plan: a car came or left, a request
    was cut, or a forecast changed. If no solver succeeds it acts as least laxity first for that
    slot and counts one of its `failures`. It keeps one plan, so it serves one environment.

    Args:
        layout: the env's, from `env.unwrapped.layout`. Plans are for its episode's problem.
        expectations: with these it also plans for the cars likely to come and for drivers who
            leave early, and renews the plan at least hourly.
        solver: as for `solve`, but "auto" takes the structured solver at any size.
        source: the env's episodes. If a cost term reads a field that is not observed, such as
            `voltage_v`, the plan takes it from their cars, with a warning.

    Raises:
        InputError: the solver is unknown; or, in a plan, a cost term is not convex.
    """

    _episode_slots = 0  # the episode's length: the highest `slots_left` since `reset`
    _first_seen: np.ndarray | None = None  # each charger's car, as `_sessions` first gave it

    def __init__(
        self,
        layout: Layout,
        expectations: Expectations | None = None,
        solver: str = "auto",
        source: Source | None = None,
    ) -> None:
        super().__init__(layout)
        self.expectations = expectations
        self.solver = check_choice(solver, SOLVERS, "solver")
        self._unobserved = Unobserved(layout, source)
        self._plan: Plan | None = None

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._plan, self._episode_slots, self._first_seen = None, 0, None

    def power_kw(self, view: View) -> np.ndarray:
        self._episode_slots = max(self._episode_slots, int(view.slots_left))
        if not view.plugged.any():
            return np.zeros(self.layout.chargers)
        if self._plan is None or not _plan_still_valid(self._plan, view, self.layout):
            self._plan = self._make_plan(view)
        if self._plan is None:
            self.failures += 1
            return least_laxity_first(view, self.layout)
        return self._plan.power_kw[int(self._plan.view.slots_left - view.slots_left)].copy()

    def _make_plan(self, view: View) -> Plan | None:
        sessions = self._sessions(view, np.flatnonzero(view.plugged))
        seen = Forecast.of(view, self._look_ahead(view), self.layout)
        for assumed in _as_seen_then_widened(seen):
            cars = self._car_slots(view, sessions, self._site(view, assumed))
            if self.layout.costs:
                rows = self._in_episode(view, cars.sessions)
                rows[: len(sessions)] = self._on_arrival(view, sessions)[0]
                planned = PlannedCars(rows, len(sessions), self._unobserved)
                cars.episode_rows = planned  # type: ignore[assignment]
            power_kw = optimise(cars, self.solver)
            if power_kw is not None:
                chargers, real = self.layout.chargers + len(cars.sessions), self.layout.chargers
                energy_kwh = cars.table(cars.stored_kwh(power_kw), chargers)[:, :real]
                power_kw, slots = cars.table(power_kw, chargers), self._valid_slots(view, cars)
                return Plan(view, seen, power_kw[:, :real], view.energy_kwh + energy_kwh, slots)
        return None

    # These three methods are all that set one kind of MPC apart from another.

    def _look_ahead(self, view: View) -> int:
        """The slots of the plan."""
        slots = view.deadline_slots.max()
        if self.expectations is not None:
            slots = min(view.slots_left, max(slots, self.layout.forecast_slots))
        return int(slots)

    def _car_slots(self, view: View, sessions: np.ndarray, site: SiteSlots) -> CarSlots:
        """The program: first the cars present, then stand-ins on chargers past the real ones."""
        need_kwh = view.need_kwh[sessions["charger"]]
        if self.expectations is None:
            return CarSlots(site, sessions, need_kwh)
        coming = list(self.expectations.stand_ins(view, site.slots))
        rows = np.concatenate([sessions, to_rows([each.car for each in coming])])
        cars = CarSlots(site, rows, np.append(need_kwh, [each.due_kwh for each in coming]))
        self.expectations.price_early_departures(cars, sessions["departure"] - sessions["arrival"])
        weigh(cars, cars.spread(np.append(np.ones(len(sessions)), [each.cars for each in coming])))
        return cars

    def _valid_slots(self, view: View, cars: CarSlots) -> int:
        """The slots for which the plan serves if nothing unforeseen happens."""
        slots, an_hour = int(view.deadline_slots.max()), max(1, round(1 / view.slot_hours))
        return slots if self.expectations is None else min(slots, an_hour)

    def _sessions(self, view: View, present: np.ndarray) -> np.ndarray:
        """The rest of the stays at the chargers `present`. The clips remove float32 rounding."""
        rows = np.zeros(len(present), SESSION_ROW)
        for name in car_fields.OBSERVED:
            rows[name] = getattr(view, name)[present]
        rows["charger"] = present
        rows["stationary"] = [charger in self.layout.stationary for charger in present.tolist()]
        rows["arrival"] = -view.stayed_slots[present]
        rows["departure"] = np.minimum(view.departure_slots[present], MAX_DEPARTURE)
        rows["stated_departure"], rows["voltage_v"] = rows["departure"], VOLTAGE_V
        if self.layout.phased:
            rows["phases"] = 1 + 2 * view.three_phase[present]
        rows["initial_kwh"] = energy_kwh = np.maximum(view.energy_kwh[present], 0)
        rows["min_kwh"] = np.maximum(energy_kwh - view.spare_kwh[present], 0)
        target_kwh = energy_kwh + view.target_gap_kwh[present]
        rows["target_kwh"] = target_kwh.clip(rows["min_kwh"], rows["capacity_kwh"])
        return rows

    def _in_episode(self, view: View, sessions: np.ndarray) -> np.ndarray:
        """A plan's sessions as the env would hold them: on its chargers, and in its slots."""
        rows = sessions.copy()
        rows["charger"] %= self.layout.chargers
        for name in ("arrival", "departure", "stated_departure"):
            rows[name] += self._episode_slots - int(view.slots_left)
        return rows

    def _on_arrival(self, view: View, sessions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cars present as they were first seen, in the episode's slots; and which are new."""
        rows, charger = self._in_episode(view, sessions), sessions["charger"]
        if self._first_seen is None:
            self._first_seen = np.zeros(self.layout.chargers, SESSION_ROW)
        known = self._first_seen[charger]
        new = (sessions["arrival"] == 0) | (known["arrival"] != rows["arrival"])
        new |= known["capacity_kwh"] != rows["capacity_kwh"]
        self._first_seen[charger[new]] = rows[new]
        return self._first_seen[charger], new

    def _site(self, view: View, assumed: Forecast) -> SiteSlots:
        layout, problem, h = self.layout, self.layout.playing, float(view.slot_hours)
        if layout.costs:
            exact = {name: as_written(getattr(assumed, name)) for name in _READ_BY_TERMS}
            assumed, h = assumed._replace(**exact), float(as_written(np.array(h)))
        # A peak that the base load will set after the plan's end is paid for anyway.
        later_kw = view.base_load_kw[len(assumed.price) : int(view.slots_left)]
        fields = assumed._asdict()
        series = dict(zip(layout.own_series, fields.pop("own_series"), strict=True))
        return SiteSlots(
            problem=problem,
            slot_hours=h,
            price_scale=float(view.price_scale),
            costs=site_costs(problem, view, h),
            previous_peak_kw=float(later_kw.max(initial=view.peak_kw)),
            feeders=layout.feeders,
            own_costs=layout.costs,
            hour=hour_of_day(view.hour, np.arange(len(assumed.price)), h) if layout.costs else None,
            grid=layout.grid_rows.weights if layout.grid else None,
            series=series,
            **fields,
        )


def weigh(cars: CarSlots, presence: np.ndarray) -> None:
    """Let each car-slot count so many times, in the sums of power and in the cost."""
    cars.presence = presence
    for per_unit in (cars.per_kw2, cars.per_charge_kw, cars.per_discharge_kw, cars.per_lacking_kwh):
        per_unit *= presence


def _as_seen_then_widened(seen: Forecast) -> Iterator[Forecast]:
    """Limits that exclude zero may be out of reach for the cars known so far."""
    yield seen
    widened = seen.widened()
    if not widened.continues(seen, 0):
        yield widened


def _plan_still_valid(plan: Plan, view: View, layout: Layout) -> bool:
    passed = int(plan.view.slots_left - view.slots_left)
    if not 0 < passed < plan.lasts_slots or (view.plugged & (view.stayed_slots < passed)).any():
        return False
    departures = np.maximum(plan.view.departure_slots - passed, 0)
    off_plan_kwh = np.abs(view.energy_kwh - plan.energy_kwh[passed - 1])[view.plugged]
    return (
        np.array_equal(view.departure_slots, departures)
        and view.price_scale == plan.view.price_scale
        and bool((off_plan_kwh < 1e-3).all())
        and Forecast.of(view, len(plan.power_kw) - passed, layout).continues(plan.series, passed)
    )
