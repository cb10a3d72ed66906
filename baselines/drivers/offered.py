"""What the bound may know of an episode's cars without learning when they leave.

The list of sessions would tell it, as on a full site a car only gets in when another has left.
So it sees the offered cars, which include those turned away.
"""

import numpy as np

from v2g_gym.engine.batch import Batch
from v2g_gym.engine.sample import departure_law
from v2g_gym.kernel.draw import draw_days
from v2g_gym.kernel.traffic import TURNED_AWAY
from v2g_gym.sites.departures import FittedLaw, survival_of
from v2g_gym.sites.source import SPLITS

_DRAWS = 100


def offered_cars(batch: Batch, seed: int) -> tuple[np.ndarray, ...]:
    """The arguments of `Relaxation` for the episode that `seed` has started in a batch of one."""
    source, episode, rows = batch.source, batch.state.episodes.copy(), batch.scenario(0).rows
    law, week_hour = departure_law(source), episode["week_hour"].copy()
    if not isinstance(law, FittedLaw):  # each car of a fleet has its own charger
        odds, everyone = law.odds(rows, week_hour.repeat(len(rows))), np.ones(len(rows), bool)
        return rows, _survival(odds, rows, rows["arrival"] == 0), 1.0 * everyone, everyone

    key = np.array([np.random.default_rng(seed).bit_generator.random_raw()], np.uint64)
    draw_days(episode.copy(), np.arange(1), key, key.copy(), SPLITS.index(source.split), 0.0)
    cars, came_hours = source.traffic.offered(episode, key)  # type: ignore[attr-defined]
    batteries = rows[rows["stationary"] > 0]
    cars, came_hours = np.append(batteries, cars), np.append(batteries["arrival"], came_hours)
    admitted = cars["charger"] != TURNED_AWAY
    assert np.array_equal(cars["target_kwh"][admitted], rows["target_kwh"])
    # The cars' order tells when in its slot each came, so their law must be given that too.
    odds = law.odds_at(cars, week_hour, came_hours.clip(min=-law.slot_hours / 2)[:, None])
    survival = _survival(odds, cars, came_hours < -law.slot_hours / 2)
    chance, own = np.ones(len(cars)), slice(len(batteries), None)
    chargers, rng = source.shape.chargers - len(batteries), np.random.default_rng([seed, 1])
    chance[own], cars["charger"][own] = _seating(cars[own], survival[own], chargers, rng)
    return cars, survival, chance, admitted


def _survival(odds: np.ndarray, cars: np.ndarray, early: np.ndarray) -> np.ndarray:
    """A car that came before slot 0 is taken as known, since its energy can give its stay away."""
    cars = cars.copy()
    odds[early], cars["stated_departure"][early] = 0.0, cars["departure"][early]
    return survival_of(odds, cars)


def _seating(
    cars: np.ndarray, survival: np.ndarray, chargers: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each car's chance of a charger, and its likeliest one, from draws of the departures.

    A car takes the first free one in an order of its own. That order is drawn to fit the charger
    that it really took, and is then still evenly random, so it tells nothing of who has left.
    """
    leaves = cars["arrival"] + (rng.random((_DRAWS, len(cars), 1)) < survival).sum(axis=2)
    free_from, really_free_from = np.zeros((_DRAWS, chargers), int), np.zeros(chargers, int)
    chance, likeliest = np.zeros(len(cars)), np.zeros(len(cars), int)
    for k, car in enumerate(cars):
        order = rng.permutation(chargers)
        if car["charger"] != TURNED_AWAY:
            first_free = (really_free_from[order] <= car["arrival"]).argmax()
            order[order == car["charger"]], order[first_free] = order[first_free], car["charger"]
            really_free_from[car["charger"]] = car["departure"]
        free = free_from[:, order] <= car["arrival"]
        seated, charger = free.any(axis=1), order[free.argmax(axis=1)]
        free_from[seated, charger[seated]] = leaves[seated, k]
        chance[k] = max(seated.mean(), 1 / _DRAWS)
        likeliest[k] = np.bincount(charger, seated).argmax()
    return chance, likeliest
