"""Where a site's cars come from: fitted parameters, described fleets or a recording."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from v2g_gym.errors import InputError
from v2g_gym.kernel import state as st
from v2g_gym.kernel import traffic as kernel
from v2g_gym.kernel.draw import SESSION_SPAN
from v2g_gym.model.charger import VOLTAGE_V
from v2g_gym.model.session import SESSION_ROW
from v2g_gym.sites.departures import MOST_LEARNED, DepartureLaw, FittedLaw, FleetLaw, LearnedLaw
from v2g_gym.sites.figures import SESSION_QUANTILES
from v2g_gym.sites.fleets import fleet_ends
from v2g_gym.sites.site import HIDDEN, Site
from v2g_gym.sites.vehicles import ASSUMPTIONS

if TYPE_CHECKING:
    from v2g_gym.sites.windows import Windows

SESSION_CHANCES = 1 / (1 + np.exp(np.linspace(1, -1, SESSION_QUANTILES) * SESSION_SPAN))
_VEHICLES = st.record(
    **dict.fromkeys(ASSUMPTIONS, (float, 2)), cut_to_stay=np.int64, misstated=np.int64
)
_HABITS = {
    **dict.fromkeys(("arrival_hour", "arrival_sd_hours", "stay_hours"), float),
    **dict.fromkeys(("departure_sd_hours", "energy_sd_kwh"), float),
    "energy_kwh": (float, 2),
    "days": (np.int64, 7),
}
_FLEET = st.record(**_HABITS, first_day=np.int64, end_day=np.int64)
_UNWANTED = np.zeros(0)
Episodes = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # a kernel's first four arguments


class Traffic(ABC):
    """What all kinds share: the assumptions about the vehicles, and unreliable drivers."""

    max_sessions: int
    measured_power_kw = 0.0

    def __init__(self, site: Site, slots: int, slot_hours: float, wear_per_kwh: float) -> None:
        self._site, self._slots, self._slot_hours = site, slots, slot_hours
        kinds = site.kinds_of_vehicle
        self._vehicles = np.zeros(len(kinds), _VEHICLES)
        unless_stated: dict[str, Any] = {"wear_per_kwh": wear_per_kwh, "voltage_v": VOLTAGE_V}
        for row, kind in zip(self._vehicles, kinds, strict=True):
            for name, bounds in {**unless_stated, **kind}.items():
                row[name] = bounds
        self.discrete = any(self._vehicles[k].any() for k in ("min_current_a", "current_step_a"))
        # Quantiles of the stated minus the true departure. None if no statement is drawn, and
        # empty if the drivers state nothing.
        self.late_hours: np.ndarray | None = None
        if isinstance(site.stated_departure, str):
            self.late_hours = np.zeros(0)
        elif site.stated_departure is True:
            self.late_hours = self._own_late_hours()
        elif site.stated_departure:
            error = NormalDist(0, site.stated_departure)
            self.late_hours = np.array([error.inv_cdf(chance) for chance in SESSION_CHANCES])
        self._vehicles["misstated"] = self.late_hours is not None

    def _own_late_hours(self) -> np.ndarray | None:
        """Quantiles of the error of this site's drivers, unless their statements are recorded."""
        raise InputError(
            f"the site {self._site.name!r} has no stated departures; set stated_departure to the "
            "drivers' error in hours, such as 1.5"
        )

    def costliest_cars(self) -> np.ndarray:
        """For each kind of vehicle, the session for which a kWh can cost most."""
        vehicles, cars = self._vehicles, np.zeros(len(self._vehicles), SESSION_ROW)
        for name in ("max_power_kw", "degradation", "priority_weight", "wear_per_kwh"):
            cars[name] = vehicles[name].max(axis=1)
        for name in ("min_power_kw", "cost_weight", "battery_weight", "taper_start"):
            cars[name] = vehicles[name].min(axis=1)
        for name in ("charge_efficiency", "discharge_efficiency"):
            cars[name] = vehicles[name].min(axis=1)
        cars["max_power_kw"] = cars["max_power_kw"].clip(min=self.measured_power_kw)
        return cars

    def draw(self, episodes: Episodes, sessions: np.ndarray) -> None:
        self._draw_stays(*episodes, sessions, self._vehicles)
        if self.late_hours is not None:
            self._state_departures(episodes, sessions)

    def _state_departures(self, episodes: Episodes, sessions: np.ndarray) -> None:
        if self._site.stated_departure != HIDDEN:
            kernel.misstate_departures(*episodes, sessions, self.late_hours)
            return
        records, envs, *_ = episodes
        arrival, charger = sessions["arrival"][envs], sessions["charger"][envs]
        week_hour = records["week_hour"][envs, None] + arrival * self._slot_hours
        typical = arrival + self.typical_stay_slots(week_hour, charger, arrival == 0)
        is_car = sessions["stationary"][envs] == 0
        sessions["stated_departure"][envs] = np.where(is_car, typical, sessions["departure"][envs])

    def typical_stay_slots(
        self, week_hour: Any, charger: Any, in_slot_0: Any = False
    ) -> np.ndarray:
        """The median stay of cars that come at these hours of the week, on these chargers.

        A car that is there `in_slot_0` may have come earlier, and gets the rest of its stay.
        """
        table, since = self._typical_stays, (week_hour - self._site.day_starts_hours + 1e-9) % 168
        step_hours, times = self._arrival_times()
        time = np.where(in_slot_0, times + since // 24, np.rint(since / step_hours) % times)
        fleet = np.searchsorted(fleet_ends(self._site.fleets)[:-1], charger, side="right")
        return table[fleet, time.astype(int)]

    def _arrival_times(self) -> tuple[float, int]:
        """The hours between the times of the week that have a typical stay, and their number."""
        step_hours = max(self._slot_hours, 1 / 12)
        return step_hours, math.ceil(168 / step_hours - 1e-9)

    @cached_property
    def _typical_stays(self) -> np.ndarray:
        """By fleet: the stay for each time of arrival, then for slot 0 of each day of the week."""
        (step_hours, times), stays = self._arrival_times(), []
        chargers = np.r_[0, fleet_ends(self._site.fleets)[:-1]]
        for arrival, hours in enumerate([24.0 * np.arange(7), step_hours * np.arange(times)]):
            cars = np.zeros((len(chargers), len(hours)), SESSION_ROW)
            cars["charger"], cars["initial_kwh"] = chargers[:, None], np.nan
            cars["arrival"], cars["stated_departure"] = arrival, arrival + 1
            starts = self._site.day_starts_hours + hours - arrival * self._slot_hours
            law = self.departure_law(in_slot_0=arrival == 0)
            survival = law.survival(cars.ravel(), np.tile(starts, len(chargers)))
            stays.append((survival > 0.5).sum(axis=1).reshape(cars.shape))
        return np.hstack(stays[::-1])

    @abstractmethod
    def departure_law(self, in_slot_0: bool = False) -> DepartureLaw:
        """The distribution of the departures, where `late_hours` is not None."""

    @abstractmethod
    def _draw_stays(self, *arrays: np.ndarray) -> None: ...


class FittedTraffic(Traffic):
    def __init__(self, site: Site, slots: int, slot_hours: float, wear_per_kwh: float) -> None:
        assert site.figures is not None
        self._figures = site.figures
        super().__init__(site, slots, slot_hours, wear_per_kwh)
        # Stay and energy are drawn apart, and no real car takes more than it can.
        self._vehicles["cut_to_stay"] = True
        # Room for the cars there at the start, and for arrivals far beyond the busiest days.
        daily = self._figures.traffic["daily_arrivals"].max() * site.chargers
        arrivals = daily * math.ceil(slots * slot_hours / 24 - 1e-12)
        most = min(site.chargers * slots, site.chargers + arrivals + 8 * math.sqrt(arrivals) + 8)
        self.max_sessions = math.ceil(most)

    def _own_late_hours(self) -> np.ndarray | None:
        late_hours = self._figures.stated_late_hours
        return super()._own_late_hours() if late_hours is None else late_hours

    def departure_law(self, in_slot_0: bool = False) -> DepartureLaw:
        assert self.late_hours is not None
        return FittedLaw(self._slot_hours, self._figures.traffic, self.late_hours)

    def _draw_stays(self, *arrays: np.ndarray, came_hours: np.ndarray = _UNWANTED) -> None:
        chargers, fitted = self._site.chargers, self._figures.traffic
        lists = [st.private(size, np.int64) for size in (chargers, chargers, self._slots)]
        kernel.draw_fitted(*arrays, fitted, came_hours, _unmeasured_stays(1), *lists)

    def offered(self, episode: np.ndarray, key: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cars of one episode and those turned away, with the hours at which they came.

        They are in that order of time. `episode` and `key` are arrays of one, from `draw_days`.
        """
        episodes = episode, np.zeros(1, np.int64), key, np.zeros(1, np.uint64)
        count = room = self.max_sessions
        while count == room:  # until there is room to spare
            room, episode["sessions"] = 2 * room, 0
            sessions, came_hours = np.zeros(room, SESSION_ROW), np.zeros(room)
            self._draw_stays(*episodes, sessions[None], self._vehicles, came_hours=came_hours)
            count = episode["sessions"][0]
        # With the others last, the episode's own drivers state what they do in the env.
        order = np.argsort(sessions["charger"][:count] == kernel.TURNED_AWAY, kind="stable")
        cars = sessions[order]
        self._state_departures(episodes, cars[None])
        return cars[order.argsort()], came_hours[:count]


class DescribedTraffic(Traffic):
    def __init__(self, site: Site, slots: int, slot_hours: float, wear_per_kwh: float) -> None:
        super().__init__(site, slots, slot_hours, wear_per_kwh)
        self._fleets, self.max_sessions = np.zeros(len(site.fleets), _FLEET), 0
        for row, fleet in zip(self._fleets, site.fleets, strict=True):
            days = fleet.days_in_reach(site.day_starts_hours, slots * slot_hours, kernel.SPREAD)
            row["first_day"], row["end_day"] = days.start, days.stop
            for name in _HABITS:
                row[name] = getattr(fleet, name)
            self.max_sessions += fleet.cars * len(days)
        self._fleet_of = np.repeat(range(len(site.fleets)), [fleet.cars for fleet in site.fleets])
        self._warn_of_weak_cars(slot_hours)

    def _warn_of_weak_cars(self, h: float) -> None:
        for number, (fleet, cars) in enumerate(zip(self._fleets, self._vehicles, strict=True), 1):
            hours, first = fleet["stay_hours"], fleet["arrival_hour"] - self._site.day_starts_hours
            if fleet["arrival_sd_hours"] == fleet["departure_sd_hours"] == 0:
                slots = kernel.nearest_slot(first + hours, h) - kernel.nearest_slot(first, h)
                hours = h * max(1, slots)
            most_kwh = hours * cars["max_power_kw"][1] * cars["charge_efficiency"][1]
            if fleet["energy_kwh"][1] > most_kwh:
                self._site.warn(
                    f"cars of [[fleet]] {number} need up to {fleet['energy_kwh'][1]:g} kWh, but "
                    f"their usual stay of {hours:.3g} hours gives {most_kwh:.4g} at "
                    "most; raise max_power_kw under [vehicles], or lower energy_kwh"
                )

    def departure_law(self, in_slot_0: bool = False) -> DepartureLaw:
        assert self.late_hours is not None
        return FleetLaw(self._slot_hours, self._site.fleets, self.late_hours)

    def _draw_stays(self, *arrays: np.ndarray) -> None:
        stays = _unmeasured_stays(self.max_sessions)
        lists = [st.private(size, np.int64) for size in (self.max_sessions, self._slots)]
        kernel.draw_fleets(*arrays, self._fleets, self._fleet_of, stays, *lists)


class RecordedTraffic(Traffic):
    """What was not measured is drawn anew in each episode."""

    def __init__(
        self, site: Site, slots: int, slot_hours: float, wear_per_kwh: float, windows: "Windows"
    ) -> None:
        assert site.recording is not None
        self._recording, self._windows = site.recording, windows
        super().__init__(site, slots, slot_hours, wear_per_kwh)
        self._stays, self._first_stay = windows.stays.copy(), windows.first_stay
        stays = self._stays
        if site.stated_departure is not True:
            stays["stated_departure"] = stays["departure"]
        if self._recording.recorded_power:
            hours = (stays["departure"] - stays["arrival"]) * slot_hours
            mean_kw = np.maximum(stays["least_power_kw"], stays["energy_kwh"] / hours)
            # In whole kW: need over an exact mean power would give the true departure away.
            stays["least_power_kw"] = np.ceil(mean_kw / site.vehicles["charge_efficiency"][0])
        else:
            stays["least_power_kw"] = 0
            self._warn_of_weak_cars(windows.used, windows.stay_hours)
        self.max_sessions = int(np.diff(windows.first_stay).max())
        powers_kw = np.fmax(stays["max_power_kw"], stays["least_power_kw"])
        self.measured_power_kw = powers_kw.max(initial=0)

    def _own_late_hours(self) -> np.ndarray | None:
        stated = "stated_departure" in self._recording.sessions
        return None if stated else super()._own_late_hours()

    def _warn_of_weak_cars(self, used: np.ndarray, stay_hours: np.ndarray) -> None:
        sessions, vehicles = self._recording.sessions, self._site.vehicles
        assumed_kw: Any = vehicles["max_power_kw"][1]
        measured_kw = np.asarray(sessions.get("max_power_kw", np.nan), float)
        most_kwh = np.where(measured_kw > 0, measured_kw, assumed_kw) * stay_hours
        over_kwh = sessions["energy_kwh"].to_numpy() - most_kwh * vehicles["charge_efficiency"][1]
        over_kwh = over_kwh[used & (over_kwh > 0.05)]
        if len(over_kwh):
            self._site.warn(
                f"{len(over_kwh):,} of {used.sum():,} sessions took more energy than their cars' "
                f"power ({assumed_kw:g} kW, unless measured) delivers in their stay, once that is "
                f"rounded to slots, so {over_kwh.sum():,.1f} kWh cannot be delivered; under "
                '[vehicles], set max_power_kw = "recorded" or a higher number, or use shorter slots'
            )

    def departure_law(self, in_slot_0: bool = False) -> DepartureLaw:
        """By the hour of arrival alone, from the stays of the training days."""
        windows, stays = self._windows, self._windows.stays.copy()
        day = np.repeat(range(len(windows.starts)), np.diff(windows.first_stay))
        stays["arrival"] = stays["arrival"].clip(min=0)
        stays["stated_departure"] = stays["arrival"] + 1
        usable = (windows.split[day] == "train") | (len(windows.starts) == 1)
        if not usable.any():
            raise InputError(
                f"{self._site.name}: no session lies on a training day, so no departure is "
                'typical; leave out stated_departure = "hidden", or give a longer recording'
            )
        similar = usable & ((stays["arrival"] == 0) == in_slot_0)
        chosen = np.flatnonzero(similar if similar.any() else usable)
        chosen = chosen[:: 1 + len(chosen) // MOST_LEARNED]
        return LearnedLaw(self._slot_hours, stays[chosen], windows.clock_hours[day[chosen], 0])

    def _draw_stays(self, *arrays: np.ndarray) -> None:
        kernel.draw_recorded(*arrays, self._stays, self._first_stay)


def _unmeasured_stays(count: int) -> np.ndarray:
    stays = st.private(count, kernel.STAY)
    for name in kernel.MEASURED:
        stays[name] = np.nan
    return stays
