"""The survival-weighted program: each car has one plan for as long as it stays.

Each slot of that plan counts by the chance that the car is still there. A `survival` array has a
row for each session: the chance that it is there k slots after its arrival, which ends in 0.
"""

import numpy as np

from baselines.mpc import weigh
from baselines.optimum.car_slots import CarSlots
from baselines.optimum.site_slots import SiteSlots
from v2g_gym.model.problem import car_costs

_NEGLIGIBLE = 1e-5  # as a share of rho


def survival_program(
    site: SiteSlots,
    sessions: np.ndarray,
    came_kwh: np.ndarray,
    survival: np.ndarray,
    counts: np.ndarray,
    least_chance: float,
) -> CarSlots:
    """The program for `sessions`, whose own departures are not read.

    Args:
        came_kwh: the energy of each on arrival.
        counts: how many cars each stands for when it arrives.
        least_chance: a car's plan ends when it is less likely than this to be there.
    """
    sessions, each = sessions.copy(), np.arange(len(sessions))
    sessions["departure"] = sessions["arrival"] + (survival > least_chance).sum(axis=1)
    # What is due at the horizon falls with the length of the stay. As in the newsvendor
    # problem, the best chance of falling short is the price of a kWh divided by rho.
    risk = np.clip(site.per_kw[-1] / (site.slot_hours * site.problem.rho), 0.05, 0.5)
    to_horizon = np.minimum(site.slots - sessions["arrival"], survival.shape[1] - 1)
    short_stay = (survival > (1 - risk) * survival[each, to_horizon - 1, None]).sum(axis=1)
    later_kwh = (sessions["target_kwh"] - came_kwh) * (1 - to_horizon / short_stay.clip(to_horizon))
    later_kwh[sessions["departure"] <= site.slots] = 0.0
    cars = CarSlots(site, sessions, sessions["target_kwh"] - sessions["initial_kwh"] - later_kwh)
    expect_departures(cars, survival, np.delete(np.arange(cars.count), cars.last))
    weigh(cars, cars.spread(counts) * survival[places(cars)])
    drop_negligible_rates(cars)
    return cars


def drop_negligible_rates(cars: CarSlots) -> None:
    """Tiny costs of lacking energy would stall the structured solver."""
    cars.per_lacking_kwh[cars.per_lacking_kwh < _NEGLIGIBLE * cars.site.problem.rho] = 0.0


def places(cars: CarSlots) -> tuple[np.ndarray, np.ndarray]:
    """Each car-slot's place in a `survival` array: its session, and the slots since that began."""
    return cars.session, cars.slot - cars.spread(cars.sessions["arrival"])


def expect_departures(cars: CarSlots, survival: np.ndarray, at: np.ndarray) -> None:
    """In the car-slots `at`, price what a car lacks by the mean over its possible departures."""
    session, before = (index[at] for index in places(cars))
    there, stayed = survival[session, before], before + 1
    cars.leaving[at] = leaving = 1 - survival[session, stayed] / there
    # The next slot's ramp is stayed/stay, for each stay that is longer.
    per_stay = -np.diff(survival, append=0) / np.arange(1, survival.shape[1] + 1)
    ramp = stayed * per_stay[:, ::-1].cumsum(axis=1)[:, ::-1][session, stayed] / there
    problem, rows = cars.site.problem, cars.sessions
    costs = car_costs(problem, rows, cars.site.slot_hours)
    on_leaving = problem.rho + costs.per_late_kwh[session] * before / 2
    cars.per_lacking_kwh[at] = costs.per_waiting_kwh[session] * ramp + leaving * on_leaving
    cars.wanted_kwh[at] = (rows["target_kwh"] - rows["initial_kwh"])[session]
