"""What the training days say about cars still to come, for `mpc_expected`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from baselines.optimum.cells import Cells
from v2g_gym import Session, View
from v2g_gym.batch import Batch
from v2g_gym.source import Source

BIN_HOURS = 2
_BINS = 7 * 24 // BIN_HOURS
_LEAST_CARS = 0.02  # a group expected to hold fewer is not worth its variables
# A group of cars acts as one large car: these add up, and the others are averaged.
_SUMMED = ("min_power_kw", "max_power_kw", "capacity_kwh", "min_kwh", "initial_kwh", "target_kwh")
_AVERAGED = (
    *("degradation", "cost_weight", "priority_weight", "battery_weight"),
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
    early_slots: np.ndarray  # how many training sessions left 0, 1, ... slots before they said

    @classmethod
    def learn(cls, training: Source) -> Self:
        """From some hundred episodes of the training split (fewer on a very large site)."""
        shape = training.shape
        episodes = int(np.clip(10_000_000 // (shape.chargers * shape.slots), 14, 1400))
        batch = Batch(episodes, source=training, forecast_slots=1, threads=1)
        batch.begin([0])
        state, h = batch.state, shape.slot_minutes / 60
        used = np.arange(shape.max_sessions) < state.episodes["sessions"][:, None]
        episode, index = np.nonzero(used & (state.sessions["arrival"] > 0))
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
                    cars=len(half) / times_seen[number],
                    stay_hours=stays[half].mean() * h,
                    mean={name: rows[name][half].mean() for name in _SUMMED + _AVERAGED},
                )
                for half in halves
                if len(half)
            ]
        early_slots = (rows["stated_departure"] - rows["departure"]).clip(0, shape.slots)
        return cls(groups, np.bincount(early_slots, minlength=1))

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

    def price_early_departures(self, cells: Cells, present: int) -> None:
        """Add the expected penalty of the first `present` cars leaving before they say."""
        if len(self.early_slots) == 1:
            return
        early = cells["departure"] - cells.slot - 1  # if it leaves after this cell
        counts = np.append(self.early_slots, 0)[np.minimum(early, len(self.early_slots))]
        # Among the drivers who have not left by now.
        first_early = np.minimum(cells["departure"] - 1, len(self.early_slots) - 1)
        chance = counts / np.maximum(np.cumsum(self.early_slots)[first_early], 1)
        unplanned = (early > 0) & (cells.session < present)
        cells.per_waiting_kwh = (
            cells.per_waiting_kwh + unplanned * chance * cells.scenario.problem.rho
        )


def _bin_of(week_hour: np.ndarray) -> np.ndarray:
    return (week_hour // BIN_HOURS).astype(int) % _BINS


def _stand_in(group: Group, cars: float, charger: int, arrival: int, h: float) -> Session:
    fields: dict[str, float] = {k: v * cars if k in _SUMMED else v for k, v in group.mean.items()}
    fields["degradation"] /= cars  # the power is shared among them
    for name in ("initial_kwh", "target_kwh"):  # means may cross by rounding
        fields[name] = min(max(fields[name], fields["min_kwh"]), fields["capacity_kwh"])
    departure = arrival + max(1, round(group.stay_hours / h))
    return Session(charger, arrival, departure, **fields)  # type: ignore[arg-type]
