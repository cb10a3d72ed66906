"""Stand-ins for the cars still to come, from training days that have gone like this one."""

import numpy as np
from scipy.cluster.vq import kmeans, vq
from scipy.special import softmax

from v2g_gym import View
from v2g_gym.engine.sample import Sample
from v2g_gym.sites.departures import DepartureLaw
from v2g_gym.sites.source import Source

KINDS_A_DAY = 60  # with 20, load flattening loses over half a point; 150 gain no more
_LEAST_CARS = 0.02  # a kind of which fewer are expected is not worth its variables


class TypicalCars:
    """The training cars of each weekday, clustered by arrival, stated stay and need."""

    def __init__(self, training: Source, law: DepartureLaw) -> None:
        cars, episode, self._week_hour = Sample.draw(training)
        slots, h = training.shape.slots, law.slot_hours
        changes = np.zeros((len(self._week_hour), slots + 1), np.int32)
        np.add.at(changes, (episode, cars["arrival"]), 1)
        np.add.at(changes, (episode, np.minimum(cars["departure"], slots)), -1)
        self._plugged = changes.cumsum(axis=1, dtype=np.int32)  # by episode and slot
        self._batteries = len(training.shape.stationary)

        cars, self._episode = cars[cars["arrival"] > 0], episode[cars["arrival"] > 0]
        self._arrival, start_hour = cars["arrival"].copy(), self._week_hour[self._episode]
        self._kind, central = _cluster(cars, start_hour, h)
        self._cars, sizes = cars[central], np.bincount(self._kind)
        self._survival = law.survival(self._cars, start_hour[central])
        for name in cars.dtype.names or ():
            if cars.dtype[name].kind == "f":
                self._cars[name] = np.bincount(self._kind, cars[name]) / sizes
        self._cars["min_on_kw"] = self._cars["step_kw"] = 0.0

    def coming(self, view: View, slots: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Session rows within the next `slots` slots, their survival, and their expected numbers.

        A training episode counts if it holds this time of the week, and the more so the nearer
        its number of cars then is to the number now.
        """
        h, plugged = float(view.slot_hours), view.plugged.sum() - self._batteries
        now = ((24 * view.weekday + view.hour - self._week_hour + h / 2) % 168 // h).astype(int)
        covers = now < self._plugged.shape[1] - 1
        apart = (self._plugged[covers, now[covers]] - plugged) ** 2 / (2 + plugged / 2)
        weights, own = np.zeros(len(now)), np.flatnonzero(covers[self._episode])
        weights[covers] = softmax(-apart) if covers.any() else 0.0
        episode, kind = self._episode[own], self._kind[own]
        ahead = self._arrival[own] - now[episode]
        weights = weights[episode] * (ahead > 0) * (ahead < slots)
        counts = np.bincount(kind, weights, len(self._cars))
        kinds = np.flatnonzero(counts > _LEAST_CARS)
        rows, mean_ahead = self._cars[kinds], np.bincount(kind, weights * ahead)[kinds]
        shift = np.rint(mean_ahead / counts[kinds]).astype(int) - rows["arrival"]
        for name in ("arrival", "departure", "stated_departure"):
            rows[name] += shift
        rows["charger"] = len(view.plugged) + np.arange(len(rows))
        return rows, self._survival[kinds], counts[kinds]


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
