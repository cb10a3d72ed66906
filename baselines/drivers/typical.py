"""The cars still to come, as told by the training days that have gone like this one."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans, vq
from scipy.special import softmax

from v2g_gym import View
from v2g_gym.engine.sample import Sample
from v2g_gym.model.charger import phases_of
from v2g_gym.sites.departures import DepartureLaw
from v2g_gym.sites.source import Source

KINDS_A_DAY = 60  # with 20, load flattening loses over half a point; 150 gain no more
_LEAST_CARS = 0.02  # a kind of which fewer are expected is not worth its variables
_LEAST_CHANCE = 1e-5  # a less likely future is left out
_ARRIVAL = np.dtype(
    [(name, int) for name in ("arrival", "stay", "kind", "charger", "three_phase")]
    + [("steady_kw", float)]
)


class Futures(NamedTuple):
    """Samples of what may come. Each holds the later arrivals of one training day."""

    chance: np.ndarray  # of each future
    future: np.ndarray  # of each car
    cars: np.ndarray  # rows of `_ARRIVAL`, with slots counted from now

    def load_kw(self, weights: np.ndarray, slots: int) -> np.ndarray:
        """By future and slot, the cars' steady rates times `weights[three_phase, charger]`."""
        cars, row, size = self.cars, self.future * (slots + 1), len(self.chance) * (slots + 1)
        power_kw = cars["steady_kw"] * weights[cars["three_phase"], cars["charger"]]
        departure = np.minimum(cars["arrival"] + cars["stay"], slots)
        changes_kw = np.bincount(row + cars["arrival"], power_kw, size)
        changes_kw -= np.bincount(row + departure, power_kw, size)
        return changes_kw.reshape(-1, slots + 1).cumsum(axis=1)[:, :slots]


class TypicalCars:
    """The training cars of each weekday, clustered into kinds by arrival, stated stay and need."""

    def __init__(self, training: Source, law: DepartureLaw) -> None:
        cars, episode, self._week_hour = Sample.draw(training)
        self._slots, h = training.shape.slots, law.slot_hours
        changes = np.zeros((len(self._week_hour), self._slots + 1), np.int32)
        np.add.at(changes, (episode, cars["arrival"]), 1)
        np.add.at(changes, (episode, np.minimum(cars["departure"], self._slots)), -1)
        self._plugged = changes.cumsum(axis=1, dtype=np.int32)  # by episode and slot
        self._batteries = len(training.shape.stationary)
        self._sequel = _sequels(self._week_hour, self._slots * h)

        cars, episode = cars[cars["arrival"] > 0], episode[cars["arrival"] > 0]
        self._first_car = np.searchsorted(episode, np.arange(len(self._week_hour) + 1))
        kind, central = _cluster(cars, self._week_hour[episode], h)
        self._arrivals = _arrivals(cars, kind, h)
        self._cars, sizes = cars[central], np.bincount(kind)
        self._survival = law.survival(self._cars, self._week_hour[episode[central]])
        for name in cars.dtype.names or ():
            if cars.dtype[name].kind == "f":
                self._cars[name] = np.bincount(kind, cars[name]) / sizes
        self._cars["min_on_kw"] = self._cars["step_kw"] = 0.0

    def futures(self, view: View, slots: int) -> Futures:
        """What may come within the next `slots` slots.

        A training episode counts if it holds this time of the week. It is the more likely, the
        nearer its number of cars then is to the number now. Where it ends, its sequel goes on.
        """
        h, plugged = float(view.slot_hours), view.plugged.sum() - self._batteries
        now = ((24 * view.weekday + view.hour - self._week_hour + h / 2) % 168 // h).astype(int)
        episode = np.flatnonzero(now < self._slots)
        apart = (self._plugged[episode, now[episode]] - plugged) ** 2 / (2 + plugged / 2)
        chance = softmax(-apart) if len(episode) else apart
        episode, chance = episode[chance > _LEAST_CHANCE], chance[chance > _LEAST_CHANCE]

        begins, futures, found = -now[episode], [np.zeros(0, int)], [self._arrivals[:0]]
        while (running := (episode >= 0) & (begins < slots)).any():
            first = self._first_car[episode]
            counts = (self._first_car[episode + 1] - first) * running
            future = np.arange(len(episode)).repeat(counts)
            car = np.arange(len(future)) + (first + counts - counts.cumsum())[future]
            ahead = self._arrivals["arrival"][car] + begins[future]
            comes = (ahead > 0) & (ahead < slots)
            futures.append(future[comes])
            found.append(self._arrivals.take(car[comes]))
            found[-1]["arrival"] = ahead[comes]
            episode, begins = np.where(running, self._sequel[episode], -1), begins + self._slots
        return Futures(chance, np.concatenate(futures), np.concatenate(found))

    def stand_ins(self, futures: Futures, chargers: int) -> tuple[np.ndarray, ...]:
        """The mean of the futures: a session for each kind, its survival, and its number of cars.

        The sessions are on chargers past the real ones.
        """
        kind, chance = futures.cars["kind"], futures.chance[futures.future]
        counts = np.bincount(kind, chance, len(self._cars))
        kinds = np.flatnonzero(counts > _LEAST_CARS)
        arrival = np.bincount(kind, chance * futures.cars["arrival"])[kinds] / counts[kinds]
        rows = self._cars[kinds]
        shift = np.rint(arrival).astype(int) - rows["arrival"]
        for name in ("arrival", "departure", "stated_departure"):
            rows[name] += shift
        rows["charger"] = chargers + np.arange(len(rows))
        return rows, self._survival[kinds], counts[kinds]


def _arrivals(cars: np.ndarray, kind: np.ndarray, h: float) -> np.ndarray:
    """What a future holds of each of these sessions."""
    rows = np.zeros(len(cars), _ARRIVAL)
    rows["arrival"], rows["stay"] = cars["arrival"], cars["departure"] - cars["arrival"]
    rows["kind"], rows["charger"], rows["three_phase"] = kind, cars["charger"], phases_of(cars) == 3
    drawn_kwh = (cars["target_kwh"] - cars["initial_kwh"]) / cars["charge_efficiency"]
    rows["steady_kw"] = (drawn_kwh / (rows["stay"] * h)).clip(0, cars["max_power_kw"])
    return rows


def _sequels(week_hour: np.ndarray, hours: float) -> np.ndarray:
    """For each episode, one that begins at the time of the week when it ends; -1 if none does."""
    begins, ends = np.rint(60 * np.array([week_hour, week_hour + hours])) % (168 * 60)
    sequel = np.full(len(week_hour), -1)
    for minute in np.intersect1d(begins, ends):
        ending = ends == minute
        sequel[ending] = np.resize(np.flatnonzero(begins == minute), ending.sum())
    return sequel


def _cluster(cars: np.ndarray, start_hour: np.ndarray, h: float) -> tuple[np.ndarray, np.ndarray]:
    """Each car's kind, and each kind's most central car."""
    came_hour = (start_hour + cars["arrival"] * h) % 168
    charging_hours = (cars["target_kwh"] - cars["initial_kwh"]) / (cars["max_power_kw"] + 1e-9)
    stay_hours = (cars["stated_departure"] - cars["arrival"]) * h
    # Scaled by what moves a plan: the hour of arrival most, and a long stay's length least.
    points = np.column_stack([2 * came_hour, np.sqrt(6 * stay_hours), charging_hours.clip(0, 24)])
    kind, central = np.zeros(len(cars), int), np.zeros(0, int)
    for day in np.unique(came_hour // 24):
        own = np.flatnonzero(came_hour // 24 == day)
        spaced = np.linspace(0, len(own) - 1, KINDS_A_DAY).astype(int)
        centres = kmeans(points[own], points[own[came_hour[own].argsort()[spaced]]], thresh=1e-3)[0]
        used, nearest = np.unique(vq(points[own], centres)[0], return_inverse=True)
        kind[own] = len(central) + nearest
        central = np.append(central, own[vq(centres[used], points[own])[0]])
    return kind, central
