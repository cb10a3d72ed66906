"""What the bound may know of an episode's cars without learning when they leave.

The list of sessions would reveal departures: on a full site a car only gets in when another has
left. So the bound sees the offered cars, which are all that asked for a charger, even in vain.
"""

import numpy as np

from v2g_gym.engine.batch import Batch
from v2g_gym.engine.sample import departure_law
from v2g_gym.kernel.draw import draw_days
from v2g_gym.kernel.traffic import TURNED_AWAY
from v2g_gym.sites.departures import FittedLaw, survival_of
from v2g_gym.sites.site_days import SiteSource
from v2g_gym.sites.source import SPLITS
from v2g_gym.sites.traffic import FittedTraffic

_DRAWS = 100


def offered_cars(batch: Batch, seed: int) -> tuple[np.ndarray, ...]:
    """The arguments of `Relaxation` for the episode that `seed` has started in a batch of one."""
    source, episode, rows = batch.source, batch.state.episodes.copy(), batch.scenario(0).rows
    law, week_hour = departure_law(source), episode["week_hour"].copy()
    if not isinstance(law, FittedLaw):  # each car of a fleet has its own charger
        odds, everyone = law.odds(rows, week_hour.repeat(len(rows))), np.ones(len(rows), bool)
        return rows, _survival(odds, rows, rows["arrival"] == 0), 1.0 * everyone, everyone

    assert isinstance(source, SiteSource) and isinstance(source.traffic, FittedTraffic)
    # The episode's key, as `Batch.reset` and then its source derive it.
    key = np.array([np.random.default_rng(seed).bit_generator.random_raw()], np.uint64)
    draw_days(episode.copy(), np.arange(1), key, key.copy(), SPLITS.index(source.split), 0.0)
    cars, came_hours = source.traffic.offered(episode, key)
    batteries = rows[rows["stationary"] > 0]
    cars, came_hours = np.append(batteries, cars), np.append(batteries["arrival"], came_hours)
    admitted = cars["charger"] != TURNED_AWAY
    assert np.array_equal(cars["target_kwh"][admitted], rows["target_kwh"])
    # The cars' order tells when in its slot each came, so their odds must use that too.
    odds = law.odds_at(cars, week_hour, came_hours[:, None])
    before = -np.floor(came_hours / law.slot_hours + 0.5)
    whole_kwh = (cars["target_kwh"] - cars["initial_kwh"]) * (1 + before / cars["departure"])
    sized_to_need = np.isclose(whole_kwh, cars["target_kwh"] - cars["min_kwh"], rtol=1e-9)
    survival = _survival(odds, cars, sized_to_need & (before > 0))
    chance = _chance_of_a_charger(cars, survival, source.shape.chargers, seed)
    # The real chargers would tell who has left, as a car takes one that is free.
    cars["charger"][len(batteries) :] = np.arange(len(cars) - len(batteries)) % source.site.chargers
    return cars, survival, chance, admitted


def _survival(odds: np.ndarray, cars: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The survival of each car, in which those that are `known` leave at their true departure.

    A car that came before slot 0 has had a share of its need, in proportion to its stay. That
    reveals the stay if the whole need is known: in a fleet, or from a battery sized to the need.
    """
    cars = cars.copy()
    odds[known], cars["stated_departure"][known] = 0.0, cars["departure"][known]
    return survival_of(odds, cars)


def _chance_of_a_charger(
    cars: np.ndarray, survival: np.ndarray, chargers: int, seed: int
) -> np.ndarray:
    """For each car, the share of draws of the departures in which it finds one free."""
    draws = np.random.default_rng([seed, 1]).random((_DRAWS, len(cars), 1))
    leaves = cars["arrival"] + (draws < survival).sum(axis=2)
    for k, arrival in enumerate(cars["arrival"]):
        leaves[:, k] *= (leaves[:, :k] > arrival).sum(axis=1) < chargers
    return (leaves > 0).mean(axis=0).clip(min=1 / _DRAWS)
