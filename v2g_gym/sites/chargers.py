"""Giving each recorded session a charger."""

import numpy as np

NONE_FREE = -1


def assign_chargers(
    arrivals: np.ndarray, departures: np.ndarray, wanted: np.ndarray, chargers: int
) -> np.ndarray:
    """For sessions in order of arrival: the `wanted` charger if it is free, else another.

    A negative `wanted` is no wish. The other is the highest-numbered free one if the session had
    a wish, which leaves named chargers to their own cars, and otherwise the lowest.
    """
    assigned = np.full(len(arrivals), NONE_FREE)
    free_from, highest = np.full(chargers, -np.inf), (wanted >= 0).any()
    stays = zip(arrivals.tolist(), departures.tolist(), wanted.tolist(), strict=True)
    for index, (arrival, departure, charger) in enumerate(stays):
        if not (0 <= charger < chargers and free_from[charger] <= arrival):
            free = np.flatnonzero(free_from <= arrival)
            if len(free) == 0:
                continue
            charger = free[-1 if highest else 0]
        assigned[index], free_from[charger] = charger, departure
    return assigned
