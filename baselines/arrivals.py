"""What the training days say about cars still to come, for `mpc_expected`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from baselines.optimum.car_slots import CarSlots
from v2g_gym import Session, View
from v2g_gym.engine.batch import Batch
from v2g_gym.sites.source import Source

BIN_HOURS = 2
_BINS = 7 * 24 // BIN_HOURS
_STAY_CLASSES = 25
_LEAST_CARS = 0.02  # a group expected to hold fewer is not worth its variables
# A group of cars acts as one large car: these add up, and the others are averaged.
_SUMMED = ("min_power_kw", "max_power_kw", "capacity_kwh", "min_kwh", "initial_kwh", "target_kwh")
_AVERAGED = (
    *("degradation", "wear_per_kwh", "cost_weight", "priority_weight", "battery_weight"),
    *("charge_efficiency", "discharge_efficiency", "taper_start"),
)


@dataclass(frozen=True)
class Group:
    """The shorter or the longer half of the stays that begin in one bin of the week."""

    cars: float  # expected
    stay_hours: float
    mean: dict[str, float]


@dataclass(frozen=True)
class Expectations:
    groups: dict[int, list[Group]]  # by bin of the week
    # Training sessions by stated stay (in whole hours) and by slots they left before they said.
    early_counts: np.ndarray

    @classmethod
    def learn(cls, training: Source) -> Self:
        """From some hundred episodes of the training split (fewer on a very large site)."""
        shape = training.shape
        episodes = int(np.clip(10_000_000 // (shape.chargers * shape.slots), 14, 1400))
        batch = Batch(episodes, source=training, forecast_slots=1, threads=1)
        batch.begin([0])
        state, h = batch.state, shape.slot_minutes / 60
        used = np.arange(shape.max_sessions) < state.episodes["sessions"][:, None]
        arrives = (state.sessions["arrival"] > 0) & (state.sessions["stationary"] == 0)
        episode, index = np.nonzero(used & arrives)
        rows, start_hour = state.sessions[episode, index], state.episodes["week_hour"]
        bins = _bin_of(start_hour[episode] + rows["arrival"] * h)
        slot_bins = _bin_of(start_hour[:, None] + np.arange(1, shape.slots) * h)
        times_seen = np.bincount(slot_bins.ravel(), minlength=_BINS) * h / BIN_HOURS
        stays = rows["departure"] - rows["arrival"]
        groups = {}
        for number in np.unique(bins):
            members = np.flatnonzero(bins == number)
            halves = np.array_split(members[np.argsort(stays[members], kind="stable")], 2)
            groups[int(number)] = [
                Group(
                    cars=len(half) / times_seen[int(number)],
                    stay_hours=stays[half].mean() * h,
                    mean={name: rows[name][half].mean() for name in _SUMMED + _AVERAGED},
                )
                for half in halves
                if len(half)
            ]
        early_slots = (rows["stated_departure"] - rows["departure"]).clip(0, shape.slots)
        stated = _stay_class(rows["stated_departure"] - rows["arrival"], h)
        early_counts = np.zeros((_STAY_CLASSES, early_slots.max(initial=0) + 1))
        np.add.at(early_counts, (stated, early_slots), 1)
        # All sessions together count as one more in each class, which fills the rare ones.
        return cls(groups, early_counts + early_counts.sum(axis=0) / max(len(rows), 1))

    def sessions(self, view: View, slots: int) -> Iterator[tuple[Session, float]]:
        """Stand-ins, on chargers past the real ones, for the cars of the next `slots` slots.

        Each comes with the energy it is due within those slots.
        """
        h, charger = float(view.slot_hours), len(view.plugged)
        now = float(24 * view.weekday + view.hour)
        for number in range(int(now // BIN_HOURS), math.ceil((now + slots * h) / BIN_HOURS)):
            first = max(number * BIN_HOURS, now + h)
            end = min((number + 1) * BIN_HOURS, now + slots * h)
            arrival = max(1, int(((first + end) / 2 - now) / h))
            for group in self.groups.get(number % _BINS, []):
                cars = group.cars * (end - first) / BIN_HOURS
                if cars < _LEAST_CARS or arrival >= slots:
                    continue
                session = _stand_in(group, cars, charger, arrival, h)
                share = min(1.0, (slots - arrival) / (session.departure - arrival))
                yield session, share * (session.target_kwh - session.initial_kwh)
                charger += 1

    def price_early_departures(self, cells: CarSlots, stated_stay_slots: np.ndarray) -> None:
        """Add the expected penalty of leaving early, for the first sessions: the cars present."""
        cars, most = cells, self.early_counts.shape[1] - 1
        if most == 0:
            return
        present = len(stated_stay_slots)
        sessions, lengths = cars.sessions[:present], cars.lengths[:present]
        kind = _stay_class(stated_stay_slots, cars.site.slot_hours)
        departure = sessions["departure"]
        still_here = self.early_counts.cumsum(axis=1)[kind, np.minimum(departure - 1, most)]
        per_count = cars.site.problem.rho / np.maximum(still_here, 1e-9)
        per_count[sessions["stationary"] > 0] = 0.0
        theirs = slice(lengths.sum())
        early = departure.repeat(lengths) - cars.slot[theirs] - 1  # if it leaves after this slot
        leave = self.early_counts[kind.repeat(lengths), early.clip(0, most)] * (early <= most)
        leave[cars.last[:present]] = 0.0  # there the shortfall is paid in full
        cars.per_lacking_kwh[theirs] += per_count.repeat(lengths) * leave


def _stay_class(stay_slots: np.ndarray, h: float) -> np.ndarray:
    return np.minimum(stay_slots * h + 1e-3, _STAY_CLASSES - 1).astype(int)


def _bin_of(week_hour: np.ndarray) -> np.ndarray:
    return (week_hour // BIN_HOURS).astype(int) % _BINS


def _stand_in(group: Group, cars: float, charger: int, arrival: int, h: float) -> Session:
    fields: dict[str, float] = {k: v * cars if k in _SUMMED else v for k, v in group.mean.items()}
    fields["degradation"] /= cars  # the power is shared among them
    for name in ("initial_kwh", "target_kwh"):  # means may cross by rounding
        fields[name] = min(max(fields[name], fields["min_kwh"]), fields["capacity_kwh"])
    departure = arrival + max(1, round(group.stay_hours / h))
    return Session(charger, arrival, departure, **fields)  # type: ignore[arg-type]
