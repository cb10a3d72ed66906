"""Giving each recorded session a charger."""

import heapq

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
    sign = -1 if (wanted >= 0).any() else 1
    free = set(range(chargers))
    offered, queued = sorted(sign * charger for charger in free), set(free)
    busy: list[tuple[float, int]] = []
    stays = zip(arrivals.tolist(), departures.tolist(), wanted.tolist(), strict=True)
    for index, (arrival, departure, charger) in enumerate(stays):
        while busy and busy[0][0] <= arrival:
            released = heapq.heappop(busy)[1]
            free.add(released)
            if released not in queued:
                queued.add(released)
                heapq.heappush(offered, sign * released)
        if not free:
            continue
        while charger not in free:
            charger = sign * heapq.heappop(offered)
            queued.remove(charger)
        free.remove(charger)
        heapq.heappush(busy, (departure, charger))
        assigned[index] = charger
    return assigned
