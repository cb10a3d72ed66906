"""`mpc_survival`: model predictive control on the survival-weighted program."""

import numpy as np

from baselines.drivers.program import survival_program
from baselines.drivers.typical import TypicalCars
from baselines.mpc import MPC
from baselines.optimum.car_slots import CarSlots
from baselines.optimum.site_slots import SiteSlots
from v2g_gym import InputError, Layout, View
from v2g_gym.engine.sample import departure_law
from v2g_gym.sites.source import Source

LEAST_CHANCE = 0.02  # of being there, below which a car is not planned for
MOST_DRIFT = 0.03  # cars expected to have come or gone, as a share of those present


class SurvivalMPC(MPC):
    """MPC that takes each departure as random, and expects the cars to come.

    Args:
        layout, solver: as for `MPC`.
        training: the episodes from which it learns how cars come and go.
    """

    def __init__(self, layout: Layout, training: Source, solver: str = "auto") -> None:
        super().__init__(layout, solver=solver)
        self.law = departure_law(training)
        self.typical = TypicalCars(training, self.law)
        self._survival: dict[int, np.ndarray] = {}  # of each charger's car, as on arrival

    def _look_ahead(self, view: View) -> int:
        """Up to a day past the last stated departure."""
        return int(min(view.slots_left, view.deadline_slots.max() + 24 / view.slot_hours))

    def _car_slots(self, view: View, sessions: np.ndarray, site: SiteSlots) -> CarSlots:
        if not np.isclose(site.slot_hours, self.law.slot_hours, rtol=1e-3):
            raise InputError("mpc_survival was made for other slot_minutes; make it for this env")
        came, new = self._on_arrival(view, sessions)
        if new.any():
            self._meet(view, came[new], -sessions["arrival"][new])
        present = [_given_stay(self._survival[car.charger], -car.arrival) for car in sessions]
        coming, expected, counts = self.typical.coming(view, site.slots)
        survival = np.zeros((len(present) + len(expected), max(map(len, [*present, *expected]))))
        for row, chances in zip(survival, [*present, *expected], strict=True):
            row[: len(chances)] = chances
        rows, came = np.concatenate([sessions, coming]), np.concatenate([came, coming])
        counts = np.append(np.ones(len(sessions)), counts)
        return survival_program(site, rows, came["initial_kwh"], survival, counts, LEAST_CHANCE)

    def _lasts(self, view: View, cars: CarSlots) -> int:
        """At most an hour, and only while it expects about the cars that are there now."""
        real = cars.spread(cars.sessions["arrival"] <= 0)
        drift = np.bincount(cars.slot, np.where(real, 1 - cars.presence, cars.presence))
        drifted = np.append(drift > MOST_DRIFT * view.plugged.sum(), True)
        return min(int(drifted.argmax()), max(1, round(1 / view.slot_hours)))

    def _meet(self, view: View, cars: np.ndarray, stayed_slots: np.ndarray) -> None:
        """Find the survival of cars that are seen for the first time."""
        cars["initial_kwh"][stayed_slots > 0] = np.nan
        # The law takes a car of slot 0 to have come earlier, so any other is put in slot 1.
        arrival = cars["arrival"] != 0
        cars["stated_departure"] += arrival - cars["arrival"]
        cars["arrival"] = arrival
        week_hour = 24 * view.weekday + view.hour - (stayed_slots + arrival) * view.slot_hours
        self._survival.update(zip(cars["charger"], self.law.survival(cars, week_hour), strict=True))


def _given_stay(survival: np.ndarray, stayed_slots: int) -> np.ndarray:
    """The survival of a car that is still there. If the law rules that out, it leaves next."""
    if not survival[stayed_slots:].any():
        return np.append(np.ones(stayed_slots + 1), 0.0)
    return np.minimum(survival / survival[stayed_slots], 1.0)
