"""A lower bound on the mean cost of every policy that cannot see departures.

It is an information relaxation (Brown, Smith and Sun, Operations Research 58, 2010): the optimum
still sees each departure, but pays a penalty for using that, whose mean is 0 for such a policy.
"""

from datetime import date
from statistics import NormalDist

import numpy as np

from baselines.drivers.offered import offered_cars
from baselines.drivers.program import expect_departures, places, survival_program
from baselines.optimum import SolverError
from baselines.optimum.bound import Prices, lower_bound
from baselines.optimum.car_slots import CarSlots
from baselines.optimum.site_slots import SiteSlots
from baselines.optimum.solution import find_optimum
from v2g_gym import InputError, Scenario
from v2g_gym.engine.batch import Batch
from v2g_gym.engine.sample import Sample
from v2g_gym.model.series import limit_series
from v2g_gym.sites.site_days import SiteSource
from v2g_gym.sites.source import Shape, Source

LEAST_CHANCE = 1e-4  # of being there, below which the penalty leaves a car out
_MOST_OVERLAP = 1e-3  # the share of a fleet's stays that may hold up the car's next one
_TOLERANCE = 1e-5  # between a solver's cost and the bound from its duals, relative to the cost


class DriverBound:
    """The bound for the episodes of `source`. With `reliable` drivers it is the optimum itself.

    Raises:
        InputError: the bound does not hold there; the message says why.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        _check_limits(source.shape)
        if not isinstance(source, SiteSource):
            cars, self.reliable = Sample.draw(source).cars, True
            if (cars["departure"] != cars["stated_departure"]).any():
                raise _refusal("a scenario's departures have no distribution", "give a site")
            return
        if source.site.recording:
            reason = "the distribution of a recording's departures is unknown"
            raise _refusal(reason, "fit it with v2g fit")
        self.reliable = source.traffic.late_hours is None
        if not self.reliable:
            _check_covered(source)

    def episode(self, seed: int, day: int | str | date | None = None) -> "Relaxation":
        """The relaxation of the episode of `reset(seed=seed, options={"day": day})`."""
        if self.reliable:
            raise InputError("with reliable drivers the optimum is the bound; use solve")
        batch, rng = Batch(source=self.source, forecast_slots=1), np.random.default_rng(seed)
        batch.reset(np.arange(1), [rng], batch.new_observation(), {"day": day})
        _check_limits(batch.scenario(0))
        return Relaxation(batch.scenario(0), *offered_cars(batch, seed))


class Relaxation:
    """One episode with the penalty added to its J.

    In each slot, a car's penalty is (1 if it leaves, minus the chance that it does), times the
    slope of its future cost in the survival-weighted program, times its energy. Apart from
    `scenario` and `admitted`, no argument may tell more of the departures than `survival` does.

    Args:
        cars: rows of all cars that asked for a charger.
        survival, chance: each one's survival, and its chance of a free charger.
        admitted: which of them are the sessions of `scenario`.
    """

    def __init__(
        self,
        scenario: Scenario,
        cars: np.ndarray,
        survival: np.ndarray,
        chance: np.ndarray,
        admitted: np.ndarray,
    ) -> None:
        self._cars = None
        if not scenario.sessions:
            return
        site, came_kwh = SiteSlots.of(scenario), cars["initial_kwh"]
        program = survival_program(site, cars, came_kwh, survival, chance, LEAST_CHANCE)
        prices, slopes = _prices(program), np.zeros(survival.shape)
        per_kwh_before = -prices.stored
        per_kwh_before[program.tapered] += prices.taper * program.taper_kw_per_kwh
        slopes[places(program)] = per_kwh_before / program.presence

        self._cars = real = CarSlots.of(scenario)
        left, (session, stayed) = real.leaving.copy(), places(real)
        survival, slopes = survival[admitted], slopes[admitted]
        expect_departures(real, survival, np.flatnonzero(real.slot < site.slots - 1))
        real.per_kwh = (left - real.leaving) * slopes[session, stayed + 1]
        _penalise_at_horizon(real, survival, slopes)
        self._least_cost = lower_bound(real, _prices(real))

    def regret(self, power_kw: np.ndarray) -> float:
        """By how much the applied powers, of shape (slots, chargers), miss the least cost.

        Its mean over episodes is the most by which another policy that cannot see departures
        could be cheaper.
        """
        if (cars := self._cars) is None:
            return 0.0
        applied_kw = power_kw[cars.slot, cars.spread(cars.sessions["charger"])]
        return max(0.0, _cost(cars, applied_kw) - self._least_cost)


def _cost(cars: CarSlots, power_kw: np.ndarray) -> float:
    u, e = power_kw, cars.stored_kwh(power_kw)
    per_kw = cars.per_kw2 * u + np.where(u > 0, cars.per_charge_kw, cars.per_discharge_kw)
    cost = per_kw @ u + cars.per_lacking_kwh @ np.maximum(cars.wanted_kwh - e, 0)
    return float(cost + cars.per_kwh @ e + cars.site.cost(cars.by_slot(u)))


def _penalise_at_horizon(real: CarSlots, survival: np.ndarray, slopes: np.ndarray) -> None:
    """Shorter stays are due more at the horizon, so knowing that a stay is short pays a penalty."""
    at, rho = np.flatnonzero(real.slot == real.site.slots - 1), real.site.problem.rho
    car, stayed = (index[at] for index in places(real))
    risk = (-slopes[car, stayed] / rho).clip(0, 1)  # the share of stays that should fall short
    stay = (real.sessions["departure"] - real.sessions["arrival"])[car]
    before, after = survival[car, np.array([stay - 1, stay])] / survival[car, stayed]
    short = ((before - 1 + risk) / np.maximum(before - after, 1e-300)).clip(0, 1)
    real.per_kwh[at] = rho * (short - risk)


def _prices(cars: CarSlots) -> Prices:
    """The optimal duals. Any duals give a valid bound, but wrong ones give a useless one."""
    candidates: list[tuple[float, Prices]] = []
    for solver in ("auto", "cvxpy"):
        if found := find_optimum(cars, solver):
            cost, bound = _cost(cars, found[0]), lower_bound(cars, found[1])
            if cost - bound <= _TOLERANCE * (
                abs(cost - cars.site.idle_cost) + cars.site.problem.rho
            ):
                return found[1]
            if np.isfinite(bound):
                candidates.append((bound, found[1]))
    if not candidates:
        raise SolverError("no solver found the bound of an episode; leave out bound")
    # With losses at negative prices, even the best duals stay below the cost.
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _check_covered(source: SiteSource) -> None:
    if source.shape.costs:
        raise _refusal("it does not cover added cost terms", "drop costs")
    for number, fleet in enumerate(source.site.fleets, 1):
        sd_hours = np.hypot(fleet.arrival_sd_hours, fleet.departure_sd_hours)
        if sd_hours and NormalDist(fleet.stay_hours, sd_hours).cdf(24) < 1 - _MOST_OVERLAP:
            reason = f"a stay of [[fleet]] {number} can run into the next, which gives its end away"
            raise _refusal(reason, "lower its sd_hours")


def _check_limits(site: Shape | Scenario) -> None:
    for limits in (site, *site.feeders):
        low_kw, high_kw = limit_series(limits.min_power_kw, limits.max_power_kw, site.slots)
        if (low_kw > 0).any() or (high_kw < 0).any():
            raise _refusal("a policy can miss a limit that excludes 0 kW", "widen it to include 0")


def _refusal(reason: str, remedy: str) -> InputError:
    return InputError(f"there is no bound here, as {reason}; {remedy}, or leave out bound")
