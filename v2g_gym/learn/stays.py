"""Which car each sub-environment of the per-car view shows, and when a day is started."""

from typing import Any

import numpy as np

from v2g_gym.learn.batch import LearnBatch
from v2g_gym.moved import keep_old_names

_NEVER = np.iinfo(np.int64).max


class StayScheduler:
    """Days are drawn in order. Each starts as soon as there are envs for all its cars.

    Here an env is a sub-environment of the per-car view, and a day is an episode of the batch.
    `clock` counts observations. An env's episode must end `notice` steps before it shows a new
    car: 1 in Gymnasium's next-step mode. That may leave a car of a very full day without an env
    for a few slots, in which it follows the base policy.
    """

    def __init__(
        self,
        batch: LearnBatch,
        count: int,
        notice: int,
        rng: np.random.Generator,
        observation: np.ndarray,
    ) -> None:
        self.batch, self.notice, self.rng, self.clock = batch, notice, rng, 0
        # By env: its car's place in a (days, chargers) array, and when that is shown.
        self.place, self.shown_from, self.shown_until = np.zeros((3, count), np.int64)
        self.free_from = np.zeros(count, np.int64)
        # By day, and by session of a day; `_NEVER` once the car has an env.
        self.day_starts = np.full(batch.envs, -batch.slots)
        self.comes_at: np.ndarray = np.full(batch.state.sessions.shape, _NEVER)
        self.booked = np.zeros(batch.slots + 4 * notice + 1, np.int64)  # envs, from now on
        self.drawn: tuple[int, np.ndarray] | None = None  # the next day, and the envs it needs
        batch.state.episodes["paused"] = True
        self._fill(0, observation)

    def tick(self, observation: np.ndarray) -> np.ndarray:
        """Move on after a step of the batch. Return which envs' episodes end."""
        self.clock += 1
        self.booked[:-1], self.booked[-1] = self.booked[1:], 0
        ended = self.shown_until == self.clock
        ended[self._fill(self.notice, observation)] = True
        return ended

    def show(self, observation: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        """The envs' observations and `info`, from the observation of the batch."""
        size = self.batch.site_size
        day, charger = np.divmod(self.places, self.batch.layout.chargers)
        cars = observation[:, size:].reshape(len(observation), self.batch.layout.chargers, -1)
        seen = np.zeros((len(self.place), size + cars.shape[2]), np.float32)
        seen[self.taken] = np.hstack([observation[day, :size], cars[day, charger]])
        return seen, {"plugged": seen[:, size] > 0, "_plugged": np.ones(len(seen), bool)}

    def _fill(self, notice: int, observation: np.ndarray) -> np.ndarray:
        """Start days and give their cars envs. Return the envs that were given out."""
        self._book_days(notice, observation)
        if len(starting := np.flatnonzero(self.day_starts == self.clock)):
            self.batch.resume(starting, observation)
        free = np.flatnonzero(self.free_from <= self.clock)
        waiting = np.flatnonzero(self.comes_at <= self.clock + notice)
        cars, day = self.batch.state.sessions.take(waiting), waiting // self.comes_at.shape[1]
        until = self.day_starts[day] + np.minimum(cars["departure"], self.batch.slots)
        gone = until <= self.clock + notice  # while it waited for an env
        served = np.flatnonzero(~gone)[: len(free)]
        gone[served], envs = True, free[: len(served)]
        self.comes_at.put(waiting[gone], _NEVER)
        self.shown_from[envs], self.shown_until[envs] = self.clock + notice, until[served]
        self.free_from[envs] = until[served] + 2 * self.notice
        self.place[envs] = (day * self.batch.layout.chargers + cars["charger"])[served]
        showing = (self.shown_from <= self.clock) & (self.clock < self.shown_until)
        self.taken = np.flatnonzero(showing)
        self.places = self.place[self.taken]
        return envs

    def _book_days(self, notice: int, observation: np.ndarray) -> None:
        while self.drawn or self._draw(observation):
            assert self.drawn is not None
            day, needed = self.drawn
            # `needed` begins with the step in which notice is given.
            needed = needed[self.notice - notice :]
            booked = self.booked[: len(needed)]
            if (booked + needed).max() > len(self.place) and self.booked.any():
                return
            booked += needed
            self.day_starts[day], self.drawn = self.clock + notice, None
            count = self.batch.state.episodes["sessions"][day]
            arrivals = self.batch.state.sessions["arrival"][day, :count]
            self.comes_at[day, :count] = self.day_starts[day] + arrivals

    def _draw(self, observation: np.ndarray) -> bool:
        batch, day = self.batch, int(self.day_starts.argmin())
        if self.day_starts[day] + batch.slots > self.clock:
            return False
        self.comes_at[day] = _NEVER
        batch.reset(np.array([day]), [self.rng], observation)
        batch.state.episodes["paused"][day] = True
        cars = batch.state.sessions[day, : batch.state.episodes["sessions"][day]]
        ends = np.minimum(cars["departure"], batch.slots) + 3 * self.notice
        size = len(self.booked)
        changes = np.bincount(cars["arrival"], minlength=size) - np.bincount(ends, minlength=size)
        self.drawn = day, changes.cumsum()
        return True


keep_old_names(__name__)
