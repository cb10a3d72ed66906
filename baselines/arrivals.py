"""What the training days say about cars still to come, for `mpc_expected`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from baselines.optimum.car_slots import CarSlots
from v2g_gym import Session, View
from v2g_gym.engine.sample import Sample
from v2g_gym.model.car_fields import ADDITIVE, AVERAGED
from v2g_gym.sites.source import Source

BIN_HOURS = 2
_BINS = 7 * 24 // BIN_HOURS
_STAY_CLASSES = 25
_LEAST_CARS = 0.02  # a group expected to hold fewer is not worth its variables


@dataclass(frozen=True)
class Group:
    """The shorter or the longer half of the stays that begin in one bin of the week."""

    cars: float  # expected
    stay_hours: float
    mean: dict[str, float]


class StandIn(NamedTuple):
    """A typical car, in a plan's slots, that counts for several which are likely to come."""

    car: Session
    due_kwh: float  # within the plan
    cars: float


@dataclass(frozen=True)
class Expectations:
    """The cars that come in each two hours of the week, and how early their drivers leave."""

    groups: dict[int, list[Group]]  # by bin of the week
    # Training sessions by stated stay (in whole hours) and by slots they left before they said.
    early_counts: np.ndarray

    @classmethod
    def learn(cls, training: Source) -> Self:
        """Learn them from some hundred training episodes, or fewer on a very large site."""
        shape, h = training.shape, training.shape.slot_minutes / 60
        rows, episode, start_hour = Sample.draw(training)
        rows, episode = rows[rows["arrival"] > 0], episode[rows["arrival"] > 0]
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
                    mean={name: rows[name][half].mean() for name in ADDITIVE + AVERAGED},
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
        """Each of `stand_ins` as one large car, with the energy that it is due."""
        for car, due_kwh, cars in self.stand_ins(view, slots):
            summed = {name: cars * getattr(car, name) for name in ADDITIVE}
            yield replace(car, degradation=car.degradation / cars, **summed), cars * due_kwh

    def stand_ins(self, view: View, slots: int) -> Iterator[StandIn]:
        """The cars expected in the next `slots` slots, on chargers past the real ones."""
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
                car = _typical_car(group, charger, arrival, h)
                share = min(1.0, (slots - arrival) / (car.departure - arrival))
                yield StandIn(car, share * (car.target_kwh - car.initial_kwh), cars)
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
        per_count = 1 / np.maximum(still_here, 1e-9)
        per_count[sessions["stationary"] > 0] = 0.0
        theirs = slice(lengths.sum())
        early = departure.repeat(lengths) - cars.slot[theirs] - 1  # if it leaves after this slot
        leave = self.early_counts[kind.repeat(lengths), early.clip(0, most)] * (early <= most)
        leave[cars.last[:present]] = 0.0  # there the shortfall is paid in full
        leave *= per_count.repeat(lengths)
        cars.leaving[theirs] += leave
        cars.per_lacking_kwh[theirs] += cars.site.problem.rho * leave


def _stay_class(stay_slots: np.ndarray, h: float) -> np.ndarray:
    return np.minimum(stay_slots * h + 1e-3, _STAY_CLASSES - 1).astype(int)


def _bin_of(week_hour: np.ndarray) -> np.ndarray:
    return (week_hour // BIN_HOURS).astype(int) % _BINS


def _typical_car(group: Group, charger: int, arrival: int, h: float) -> Session:
    fields = dict(group.mean)
    for name in ("initial_kwh", "target_kwh"):  # means may cross by rounding
        fields[name] = min(max(fields[name], fields["min_kwh"]), fields["capacity_kwh"])
    departure = arrival + max(1, round(group.stay_hours / h))
    return Session(charger, arrival, departure, **fields)  # type: ignore[arg-type]
