"""Rule-based policies. Each turns one decoded observation into the power to request, in kW."""

from collections.abc import Callable

import numpy as np

from baselines.reach import floor_kw, power_for_kw, power_interval_kw, power_limits_kw
from v2g_gym import Layout, View
from v2g_gym.model.charger import is_discrete, level_above_kw, level_below_kw

Rule = Callable[[View, Layout], np.ndarray]
_NOISE_KW = 1e-6  # the rounding error of a need that was observed as float32


def uncontrolled(view: View, layout: Layout) -> np.ndarray:
    """Full power until the target is reached."""
    return _charging(view, power_for_kw(view, view.target_gap_kwh, view.slot_hours))


def as_late_as_possible(view: View, layout: Layout) -> np.ndarray:
    """Nothing until the deadline demands it."""
    return _at_least_floor(view, 0.0)


def steady_rate(view: View, layout: Layout) -> np.ndarray:
    """The need spread evenly up to the deadline."""
    return _at_least_floor(view, _whole_need_kw(view) / np.maximum(view.deadline_slots, 1))


def earliest_deadline_first(view: View, layout: Layout) -> np.ndarray:
    """Full power within the limits, first to the cars that leave first."""
    return _in_order(view, layout, view.deadline_slots)


def least_laxity_first(view: View, layout: Layout) -> np.ndarray:
    """Full power within the limits, first to the cars that can wait least."""
    floor = floor_kw(view, view.deadline_slots, view.slot_hours)
    return _in_order(view, layout, -floor / np.maximum(view.max_power_kw, 1e-9))


def round_robin(view: View, layout: Layout) -> np.ndarray:
    """Full power within the limits, with the queue turning by one car each slot."""
    waiting = view.need_kwh > 1e-6
    return _in_order(view, layout, (waiting.cumsum() + view.slots_left) % max(1, waiting.sum()))


def cheapest_slots_first(view: View, layout: Layout) -> np.ndarray:
    """Each car charges in the cheapest slots of its stay; of equal ones, the earlier."""
    price = extend(view.price, view.deadline_slots.max())
    cheaper_until = np.concatenate([[0], np.cumsum(price < price[0])])
    later_kw = cheaper_until[view.deadline_slots.astype(int)] * power_limits_kw(view)[1]
    return _at_least_floor(view, _whole_need_kw(view) - later_kw)


def valley_filling(view: View, layout: Layout) -> np.ndarray:
    """Car by car, earliest deadline first, charge in the slots of lowest total load."""
    deadline, need_kw = view.deadline_slots.astype(int), _whole_need_kw(view)
    load_kw = extend(view.base_load_kw, deadline.max())
    free_kw = np.maximum(extend(view.site_max_kw, deadline.max(), hold=True), 0)
    power_kw = np.zeros(layout.chargers)
    waiting = np.flatnonzero(need_kw > 1e-9)
    for n in waiting[np.argsort(deadline[waiting], kind="stable")]:
        stay = slice(deadline[n])
        plan_kw = _fill_valleys(
            load_kw[stay], np.minimum(free_kw[stay], view.max_power_kw[n]), need_kw[n]
        )
        load_kw[stay] += plan_kw
        free_kw[stay] -= plan_kw
        power_kw[n] = plan_kw[0]
    return _at_least_floor(view, power_kw)


def idle(view: View, layout: Layout) -> np.ndarray:
    """Never charge."""
    return np.zeros(layout.chargers)


RULES: dict[str, Rule] = {
    rule.__name__: rule
    for rule in (
        uncontrolled,
        as_late_as_possible,
        steady_rate,
        earliest_deadline_first,
        least_laxity_first,
        round_robin,
        cheapest_slots_first,
        valley_filling,
        idle,
    )
}


def extend(forecast: np.ndarray, slots: float, hold: bool = False) -> np.ndarray:
    """A forecast cut or lengthened to `slots` (at least 1), by its mean or its last value.

    The slots are the last axis.
    """
    slots = max(1, int(slots))
    if slots <= forecast.shape[-1]:
        return forecast[..., :slots].copy()
    beyond = forecast[..., -1:] if hold else forecast.mean(axis=-1, keepdims=True)
    return np.concatenate([forecast, beyond.repeat(slots - forecast.shape[-1], axis=-1)], axis=-1)


def _whole_need_kw(view: View) -> np.ndarray:
    return power_for_kw(view, view.need_kwh, view.slot_hours)


def _charging(view: View, power_kw: np.ndarray) -> np.ndarray:
    """Within each car's range, and rounded up to what its charger can be set to."""
    if np.any(is_discrete(view)):
        power_kw = level_above_kw(view, power_kw * (power_kw > _NOISE_KW))
    return power_kw.clip(0, power_interval_kw(view, view.slot_hours)[1])


def _at_least_floor(view: View, power_kw: np.ndarray | float) -> np.ndarray:
    """`power_kw`, or more where the deadline demands it."""
    floor = floor_kw(view, view.deadline_slots, view.slot_hours)
    if np.any(is_discrete(view)):  # always rounding up would make it charge at once
        under_kw, over_kw = level_below_kw(view, power_kw), level_above_kw(view, power_kw)
        power_kw = np.where(2 * power_kw < under_kw + over_kw, under_kw, over_kw)
    return _charging(view, np.maximum(power_kw, floor))


def _in_order(view: View, layout: Layout, rank: np.ndarray) -> np.ndarray:
    """Give each car, lowest rank first, all it wants that the site's limits have left."""
    power_kw, discrete = _charging(view, _whole_need_kw(view)), np.any(is_discrete(view))
    rooms = [view.site_max_kw[0], *view.feeder_kw[:, 1, 0], *view.grid_room[:, 0]]
    left, loads = np.maximum(rooms, 0), _loads(view, layout)
    waiting = np.flatnonzero(power_kw)
    for n in waiting[np.argsort(rank[waiting], kind="stable")]:
        rows, weights = map(np.array, zip(*loads[n], strict=True))
        most_kw = max(0.0, (left[rows] / weights)[weights > 0].min())
        if most_kw < power_kw[n]:
            power_kw[n] = level_below_kw(view, most_kw)[n] if discrete else most_kw
        left[rows] -= weights * power_kw[n]
    return power_kw


def _loads(view: View, layout: Layout) -> list[list[tuple[int, float]]]:
    """For each charger, the limits that it loads (the site's, feeders, grid) and by what weight."""
    loads = [[(0, 1.0)] for _ in range(layout.chargers)]
    for row, chargers in enumerate(layout.feeders, 1):
        for n in chargers:
            loads[n].append((row, 1.0))
    for row, limit in enumerate(layout.grid, 1 + len(layout.feeders)):
        three = limit.weights if limit.three_phase_weights is None else limit.three_phase_weights
        weights = np.where(view.three_phase, three, limit.weights)
        for n in np.flatnonzero(weights * view.plugged).tolist():
            loads[n].append((row, weights[n]))
    return loads


def _fill_valleys(load_kw: np.ndarray, most_kw: np.ndarray, total_kw: float) -> np.ndarray:
    """clip(level − load, 0, most), at the level where that sums to `total_kw`."""
    edges_kw = np.concatenate([load_kw, load_kw + most_kw])
    order = np.argsort(edges_kw, kind="stable")
    filling = np.cumsum(np.where(order < len(load_kw), 1, -1))[:-1]
    filled_kw = np.concatenate([[0], np.cumsum(filling * np.diff(edges_kw[order]))])
    return (np.interp(total_kw, filled_kw, edges_kw[order]) - load_kw).clip(0, most_kw)
