"""Around a user's cost terms, which run in NumPy: the values they read, and the sum they pay."""

from typing import Any

import numpy as np

from v2g_gym.kernel import state as st
from v2g_gym.kernel.battery import due_kwh, next_energy
from v2g_gym.kernel.jit import entry, inline

CAR_VALUES = (
    *("power_kw", "energy_kwh", "soc", "shortfall_kwh"),
    *("hours", "price", "leaving", "due_kwh", "rho", "hour"),
)
SITE_VALUES = ("load_kw", "chargers_kw", "hours", "price", "base_load_kw", "hour", "rho")
# Rows of the places of a term's entries.
ENV, CHARGER, SESSION = range(PLACES := 3)


@inline
def hour_of_day(week_hour: float, slot: Any, h: float) -> Any:
    """In whole seconds, so that `site.hour >= 17` holds from 17:00 whatever the rounding."""
    return np.rint((week_hour + slot * h) * 3600) % 86_400 / 3600


@entry
def list_cars(
    episodes: np.ndarray,
    sessions: np.ndarray,
    series: np.ndarray,
    slot_of: np.ndarray,
    occupant: np.ndarray,
    energy_kwh: np.ndarray,
    power_kw: np.ndarray,
    values: np.ndarray,
    places: np.ndarray,
) -> int:
    """Write `CAR_VALUES` of each car that was plugged in during the last step. Return how many.

    `slot_of`, `occupant` and `energy_kwh` are from before that step.
    """
    count, slots = np.uint64(0), series.shape[2]
    for env in range(len(episodes)):
        episode, slot = episodes[env], slot_of[env]
        if episode.slot == slot:  # it has ended
            continue
        price = series[env, st.PRICE, slot]
        hour = hour_of_day(episode.week_hour, slot, episode.slot_hours)
        for charger in range(occupant.shape[1]):
            if occupant[env, charger] == st.VACANT:
                continue
            car, u = sessions[env, occupant[env, charger]], power_kw[env, charger]
            after_kwh = next_energy(car, energy_kwh[env, charger], u, episode.slot_hours)
            due, leaving = due_kwh(car, car.departure, slots), slot + 1 == min(car.departure, slots)
            values[0, count], values[1, count] = u, after_kwh
            values[2, count] = after_kwh / car.capacity_kwh
            values[3, count] = leaving * max(0.0, due - after_kwh)
            values[4, count], values[5, count] = episode.slot_hours, price
            values[6, count], values[7, count], values[8, count] = leaving, due, episode.rho
            values[9, count] = hour
            places[ENV, count], places[CHARGER, count] = env, charger
            places[SESSION, count] = env * sessions.shape[1] + occupant[env, charger]
            count += np.uint64(1)
    return int(count)


@entry
def list_sites(
    episodes: np.ndarray,
    series: np.ndarray,
    slot_of: np.ndarray,
    power_kw: np.ndarray,
    values: np.ndarray,
    places: np.ndarray,
) -> int:
    """Write `SITE_VALUES` of each environment that took the last step. Return how many."""
    count = 0
    for env in range(len(episodes)):
        episode, slot, total_kw, size_kw = episodes[env], slot_of[env], 0.0, 0.0
        if episode.slot == slot:
            continue
        for charger in range(power_kw.shape[1]):
            total_kw += power_kw[env, charger]
            size_kw += abs(power_kw[env, charger])
        if abs(total_kw) < 1e-13 * (1 + size_kw):  # rounding, on which a term may jump
            total_kw = 0.0
        base_kw, h = series[env, st.BASE_LOAD, slot], episode.slot_hours
        values[0, count], values[1, count], values[2, count] = base_kw + total_kw, total_kw, h
        values[3, count], values[4, count] = series[env, st.PRICE, slot], base_kw
        values[5, count], values[6, count] = hour_of_day(episode.week_hour, slot, h), episode.rho
        places[ENV, count] = env
        count += 1
    return count


@entry
def pay_term(
    episodes: np.ndarray,
    shaped: bool,
    costs: np.ndarray,
    places: np.ndarray,
    outcome: np.ndarray,
    row: int,
) -> bool:
    """Add a term's costs to its row of `outcome`, and take them off the reward; False for a NaN."""
    total = 0.0
    for k in range(len(costs)):
        outcome[row, places[ENV, k]] += costs[k]
        total += costs[k]
    for env in range(len(episodes)):
        scale = episodes[env].shaped_scale if shaped else 1.0
        outcome[st.REWARD, env] -= scale * outcome[row, env]
    return abs(total) < np.inf
