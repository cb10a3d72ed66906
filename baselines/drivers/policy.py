"""`mpc_survival`: model predictive control on the survival-weighted program."""

import numpy as np

from baselines.drivers.congestion import price_waiting
from baselines.drivers.program import survival_program
from baselines.drivers.typical import TypicalCars
from baselines.mpc import MPC
from baselines.optimum.car_slots import CarSlots
from baselines.optimum.site_slots import SiteSlots
from v2g_gym import InputError, Layout, View
from v2g_gym.engine.sample import departure_law
from v2g_gym.sites.source import Source

LEAST_CHANCE = 0.02  # of being there, below which a car is not planned for
MOST_DRIFT = 0.03  # plan again when this share of the cars is expected to have changed


class SurvivalMPC(MPC):
    """MPC that takes departures and arrivals as random, and hedges against both.

    Each slot of a car's plan counts by the chance that the car is still there. The plan includes
    the mean of the cars to come, and charges earlier where more of them could crowd a limit.

    Args:
        layout, solver: as for `MPC`.
        training: the episodes from which it learns how cars come and go.
    """

    def __init__(self, layout: Layout, training: Source, solver: str = "auto") -> None:
        super().__init__(layout, solver=solver, source=training)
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
            self._register_new_cars(view, came[new], -sessions["arrival"][new])
        present = [_survival_given_stay(self._survival[c.charger], -c.arrival) for c in sessions]
        futures = self.typical.futures(view, site.slots)
        coming, expected, counts = self.typical.stand_ins(futures, self.layout.chargers)
        survival = np.zeros((len(present) + len(expected), max(map(len, [*present, *expected]))))
        for row, chances in zip(survival, [*present, *expected], strict=True):
            row[: len(chances)] = chances
        rows, came = np.concatenate([sessions, coming]), np.concatenate([came, coming])
        counts = np.append(np.ones(len(sessions)), counts)
        cars = survival_program(site, rows, came["initial_kwh"], survival, counts, LEAST_CHANCE)
        price_waiting(cars, len(sessions), futures, self.layout.chargers)
        return cars

    def _valid_slots(self, view: View, cars: CarSlots) -> int:
        """At most an hour, and only while it expects about the cars that are there now."""
        real = cars.spread(cars.sessions["arrival"] <= 0)
        drift = np.bincount(cars.slot, np.where(real, 1 - cars.presence, cars.presence))
        drifted = np.append(drift > MOST_DRIFT * view.plugged.sum(), True)
        return min(int(drifted.argmax()), max(1, round(1 / view.slot_hours)))

    def _register_new_cars(self, view: View, cars: np.ndarray, stayed_slots: np.ndarray) -> None:
        """Find the survival of cars that are seen for the first time."""
        cars["initial_kwh"][stayed_slots > 0] = np.nan
        # `survival` assumes that a car of slot 0 came earlier, so any other is put in slot 1.
        arrival = cars["arrival"] != 0
        cars["stated_departure"] += arrival - cars["arrival"]
        cars["arrival"] = arrival
        week_hour = 24 * view.weekday + view.hour - (stayed_slots + arrival) * view.slot_hours
        self._survival.update(zip(cars["charger"], self.law.survival(cars, week_hour), strict=True))


def _survival_given_stay(survival: np.ndarray, stayed_slots: int) -> np.ndarray:
    """The survival of a car that is still there. If that had no chance, it leaves next."""
    if not survival[stayed_slots:].any():
        return np.append(np.ones(stayed_slots + 1), 0.0)
    return np.minimum(survival / survival[stayed_slots], 1.0)
