"""The distribution of a car's true departure, given what is observed of it on arrival.

For generated cars it is the generator's own posterior, so each class mirrors a function of
`kernel/traffic.py`. `engine.sample.departure_law` picks the one for a source of episodes.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from v2g_gym.kernel.draw import SESSION_SPAN
from v2g_gym.kernel.traffic import SPREAD
from v2g_gym.sites.fleets import Fleet

_SCORES = np.linspace(-SPREAD, SPREAD, 601)
_NORMAL = np.array([NormalDist().cdf(score) for score in _SCORES])
_NEED_KWH = 1e-4  # what an observation resolves; a wider window would blur the tables' end atoms
_UNLIKELY = 1e-10  # for evidence that should be impossible, which is then ignored
_SIMILAR_STAY = 0.1  # stated stays that differ by this share count like arrivals an hour apart
MOST_LEARNED = 5_000  # sessions of a `LearnedLaw`, which takes a pass over them for each car
_CELLS = 50_000  # cars × slots at a time


class DepartureLaw:
    """Drivers who leave when they say. Subclasses give the odds of other stays."""

    longest_slots = 1

    def __init__(self, slot_hours: float) -> None:
        self.slot_hours = slot_hours

    def survival(self, cars: np.ndarray, week_hour: np.ndarray | float) -> np.ndarray:
        """(cars, K): the chance that each is still there k slots after its arrival.

        Rows fall from 1 to 0. A site's battery stays as stated.

        Args:
            cars: session rows as on arrival. The true `departure` is not read, and an
                `initial_kwh` of NaN means that the need on arrival is unknown.
            week_hour: of slot 0, in hours since Monday 00:00; one for all cars or for each.
        """
        week_hour = np.broadcast_to(week_hour, len(cars))
        odds, size = np.zeros((len(cars), self.longest_slots)), _CELLS // self.longest_slots + 1
        for first in range(0, len(cars), size):
            part = slice(first, first + size)
            odds[part] = self.odds(cars[part], week_hour[part])
        return survival_of(odds, cars)

    def odds(self, cars: np.ndarray, week_hour: np.ndarray) -> np.ndarray:
        """(cars, longest_slots), in proportion to the chance of a stay of 1, 2, ... slots."""
        return np.zeros((len(cars), self.longest_slots))


def survival_of(odds: np.ndarray, cars: np.ndarray) -> np.ndarray:
    """From the odds of stays of 1, 2, ... slots. A car without any stays as stated."""
    trusted = np.flatnonzero(~odds.any(axis=1) | (cars["stationary"] > 0))
    stated = (cars["stated_departure"] - cars["arrival"])[trusted]
    odds = np.pad(odds, ((0, 0), (0, max(0, stated.max(initial=0) - odds.shape[1]) + 1)))
    odds[trusted] = 0.0
    odds[trusted, stated - 1] = 1.0
    left = odds[:, ::-1].cumsum(axis=1)[:, ::-1]
    return left / left[:, :1]


class GeneratedLaw(DepartureLaw):
    """Stays that are drawn, and then misstated by a draw from the quantiles `late_hours`."""

    def __init__(self, slot_hours: float, longest_hours: float, late_hours: np.ndarray) -> None:
        super().__init__(slot_hours)
        self.longest_slots = math.ceil(longest_hours / slot_hours) + 1
        self._late_hours, self._stays = late_hours, np.arange(1, self.longest_slots + 1)

    def _given_statement(self, odds: np.ndarray, cars: np.ndarray) -> np.ndarray:
        if len(self._late_hours) == 0:  # the drivers state nothing
            return odds
        stated = (cars["stated_departure"] - cars["arrival"])[:, None]
        late = stated - np.arange(self.longest_slots + 1) - 0.5
        below = _quantile_cdf(self._late_hours[None], 0, late * self.slot_hours)
        # No driver states less than one slot, so that statement stands for all earlier ones.
        return odds * (below[:, :-1] - below[:, 1:] * (stated > 1) + _UNLIKELY)


class FittedLaw(GeneratedLaw):
    """For the traffic of a fitted site, where the need tells of the stay too."""

    def __init__(self, slot_hours: float, traffic: np.ndarray, late_hours: np.ndarray) -> None:
        self._fitted = traffic[0]
        super().__init__(slot_hours, self._fitted["longest_stay_hours"], late_hours)

    def odds(self, cars: np.ndarray, week_hour: np.ndarray) -> np.ndarray:
        """Sum over the times at which a car can have come: within its slot, or before slot 0."""
        h, odds = self.slot_hours, np.empty((len(cars), self.longest_slots))
        later, times = cars["arrival"] > 0, min(math.ceil(8 * h), 24)
        came_hours = (cars["arrival"][later, None] + (np.arange(times) + 0.5) / times - 0.5) * h
        odds[later] = self.odds_at(cars[later], week_hour[later], came_hours)
        came_hours = (0.5 - (np.arange(64) + 0.5) / 64 * self.longest_slots)[None] * h
        for car in np.flatnonzero(~later):
            odds[car] = self.odds_at(cars[[car]], week_hour[[car]], came_hours)
        return odds

    def odds_at(
        self, cars: np.ndarray, week_hour: np.ndarray, came_hours: np.ndarray
    ) -> np.ndarray:
        """The odds of each stay, if a car came at one of its `came_hours`, counted from slot 0."""
        fitted, h = self._fitted, self.slot_hours
        day, hour = np.divmod((week_hour[:, None] + came_hours) % 168, 24)
        weekend = (day >= 5).astype(int)
        rate = fitted["daily_arrivals"].mean(axis=1)[day.astype(int) % 7]
        rate = rate * fitted["arrival_share"][weekend, hour.astype(int)] + _UNLIKELY

        # The axes are car, time of arrival, stay, and the stay's energy group.
        tables = fitted["stay_hours"].reshape(-1, fitted["stay_hours"].shape[-1])
        group = (hour[..., None] >= fitted["arrival_edges_hours"][weekend]).sum(axis=-1)
        table = (weekend * len(tables) // 2 + group)[..., None, None]
        ends = (cars["arrival"][:, None] + np.arange(self.longest_slots + 1) + 0.5) * h
        below = _quantile_cdf(tables, table, (ends[:, None] - came_hours[..., None])[..., None])
        edges = _quantile_cdf(tables, table, np.r_[-np.inf, fitted["stay_edges_hours"], np.inf])
        stays = np.diff(below.clip(edges[..., :-1], edges[..., 1:]), axis=2)
        stays += _UNLIKELY  # a few times of arrival can miss the shortest or the longest stay

        before = np.maximum(-np.floor(came_hours / h + 0.5), 0)  # slots before slot 0
        needs = self._need_likelihood(cars, before if before.any() else before[:, :1])
        return self._given_statement(np.einsum("ct,ctsg->cs", rate, stays * needs), cars)

    def _need_likelihood(self, cars: np.ndarray, before: np.ndarray) -> np.ndarray:
        tables, cars = self._fitted["energy_kwh"], cars[:, None, None, None]
        group, slots = np.arange(len(tables)), before[..., None, None] + self._stays[:, None]
        most_kwh = np.maximum(slots * self.slot_hours * cars["max_power_kw"], _NEED_KWH)
        uncut = _quantile_cdf(tables, group, most_kwh)

        def below(need_kwh: np.ndarray) -> np.ndarray:
            # A car that came before slot 0 has had its share, and all of it fits its battery.
            fits_kwh = cars["target_kwh"] - cars["min_kwh"] + _NEED_KWH
            whole_kwh = np.minimum(need_kwh * slots / self._stays[:, None], fits_kwh)
            # A need beyond the most is cut to between half of that and all of it.
            cut = (1 - uncut) * (2 * whole_kwh / most_kwh - 1).clip(0, 1)
            return np.minimum(_quantile_cdf(tables, group, whole_kwh), uncut) + cut

        need_kwh = cars["target_kwh"] - cars["initial_kwh"]
        window_kwh = _NEED_KWH + 0.05 * need_kwh * (before.shape[1] > 1)  # for a grid of times
        likelihood = below(need_kwh + window_kwh) - below(need_kwh - window_kwh)
        return np.where(np.isnan(need_kwh), 1.0, likelihood + _UNLIKELY**2)


class FleetLaw(GeneratedLaw):
    """For described fleets, where a car's charger tells its habits."""

    def __init__(self, slot_hours: float, fleets: Sequence[Fleet], late_hours: np.ndarray) -> None:
        spread_hours = [SPREAD * (f.arrival_sd_hours + f.departure_sd_hours) for f in fleets]
        longest_hours = max(np.add(spread_hours, [fleet.stay_hours for fleet in fleets]))
        super().__init__(slot_hours, longest_hours, late_hours)
        self._fleets, self._ends = fleets, np.cumsum([fleet.cars for fleet in fleets])

    def odds(self, cars: np.ndarray, week_hour: np.ndarray) -> np.ndarray:
        h, odds = self.slot_hours, np.zeros((len(cars), self.longest_slots))
        numbers = np.searchsorted(self._ends, cars["charger"], side="right")
        for number, fleet in enumerate(self._fleets):
            own = numbers == number
            arrival = cars["arrival"][own, None]
            now = week_hour[own, None] + arrival * h
            # The axes are car, the day to which its stay belongs, and stay.
            day = now // 24 + np.arange(-4, 3)
            late_hours = now - 24 * day - fleet.arrival_hour
            came = _spread_cdf(late_hours + h / 2, fleet.arrival_sd_hours)
            came -= _spread_cdf(late_hours - h / 2, fleet.arrival_sd_hours) * (arrival > 0)
            came += _UNLIKELY / (1 + late_hours**2)  # its last stay may have held it up
            came *= np.array(fleet.days)[day.astype(int) % 7]
            ends = np.tile(np.arange(self.longest_slots + 1) + 0.5, (len(arrival), 1))
            ends[:, :1] *= arrival == 0  # a shorter stay is lengthened to one slot
            ends = (late_hours - fleet.stay_hours)[..., None] + h * ends[:, None]
            stays = np.diff(_spread_cdf(ends, fleet.departure_sd_hours)) + _UNLIKELY
            odds[own] = np.einsum("cd,cds->cs", came, stays)
        return self._given_statement(odds, cars)


class LearnedLaw(DepartureLaw):
    """From training sessions: the errors of those with a similar arrival and stated stay.

    It is a kernel estimate, in which all sessions together count as one more such neighbour.
    """

    def __init__(self, slot_hours: float, cars: np.ndarray, week_hour: np.ndarray) -> None:
        super().__init__(slot_hours)
        self._hour, self._log_stay = self._features(cars, week_hour)
        self._longer = cars["departure"] - cars["stated_departure"]
        longest = (cars["departure"] - cars["arrival"]).max()
        self.longest_slots = int(longest + max(0, self._longer.max()))

    def _features(self, cars: np.ndarray, week_hour: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stated_hours = (cars["stated_departure"] - cars["arrival"]) * self.slot_hours
        return week_hour + cars["arrival"] * self.slot_hours, np.log1p(stated_hours)

    def odds(self, cars: np.ndarray, week_hour: np.ndarray) -> np.ndarray:
        odds, stated = [], cars["stated_departure"] - cars["arrival"]
        for hour, log_stay, slots in zip(*self._features(cars, week_hour), stated, strict=True):
            hours_apart = (self._hour - hour + 12) % 24 - 12
            apart = np.hypot(hours_apart, (self._log_stay - log_stay) / _SIMILAR_STAY)
            weights = np.exp(-(apart**2) / 2) + 1 / len(apart)
            stays = np.maximum(slots + self._longer, 1)
            odds.append(np.bincount(stays - 1, weights, self.longest_slots)[: self.longest_slots])
        return np.array(odds)


def _quantile_cdf(tables: np.ndarray, table: np.ndarray | int, values: np.ndarray) -> np.ndarray:
    """The chance that `kernel.draw.quantile` gives less than each value from that row."""
    low, high, values = tables[table, 0], tables[table, -1], values - 1e-9
    apart = np.ptp(tables) + 1  # laid end to end, all rows take one interpolation
    knots = tables + apart * np.arange(len(tables))[:, None]
    scores = np.resize(np.linspace(-SESSION_SPAN, SESSION_SPAN, tables.shape[1]), tables.size)
    score = np.interp(values.clip(low, high) + apart * table, knots.ravel(), scores)
    return np.where(values > high, 1.0, (values > low) / (1 + np.exp(-score)))


def _spread_cdf(hours: np.ndarray, sd_hours: float) -> np.ndarray:
    """The chance that `kernel.traffic.spread` gives less."""
    chances = (_NORMAL - _NORMAL[0]) / (_NORMAL[-1] - _NORMAL[0])
    return np.interp((hours - 1e-9) / max(sd_hours, 1e-12), _SCORES, chances)
