"""From a schedule in kW to pilot signals: the currents that the chargers offer to their cars.

A car that is nearly full or tapering draws less than it is offered, so its pilot is the next level
above its power. But it may draw the whole pilot for a part of the slot, and a fuse must allow for
that. Where the pilots would break a limit, we lower those that withhold the least energy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from v2g_gym.model.charger import kw_per_a, least_on_kw, level_above_kw, level_below_kw, phases_of
from v2g_gym.model.feeder import Feeder, feeder_limits_kw
from v2g_gym.model.grid import GridRows

_ROUNDING = 1e-10  # of a slot's summed power
_LEAST_MOVE = 1e-3  # of a car's power, so that lowering ends even without steps
_WORTH_A_NOTE_KWH = 0.005


class Pilots(NamedTuple):
    """The set-points of a schedule. Both arrays have the shape (slots, chargers).

    Attributes:
        current_a: the current to set on each phase, negative for discharge.
        withheld_kwh: the part of the schedule's charging that this current cannot deliver.
    """

    current_a: np.ndarray
    withheld_kwh: np.ndarray

    @property
    def note(self) -> str:
        """A sentence about the energy that is withheld, or "" if there is none."""
        if (total_kwh := self.withheld_kwh.sum()) < _WORTH_A_NOTE_KWH:
            return ""
        return (
            f"The set-points in amperes deliver up to {total_kwh:.2f} kWh less than the powers in "
            "kW, because rounding them all up to a current that a charger can offer would break "
            "a limit."
        )


class LimitTable(NamedTuple):
    """All limits of a scenario as weights·u ≤ room: the site's, the feeders' and the grid's."""

    weights: np.ndarray  # (2, limits, chargers): for a car with one phase, and for one with three
    room: np.ndarray  # (limits, slots)

    @classmethod
    def of(
        cls, site_kw: np.ndarray, feeders: Sequence[Feeder], grid: GridRows, base_kw: np.ndarray
    ) -> "LimitTable":
        """`site_kw` has the site's lower and upper limit in each slot."""
        members = np.zeros((1 + len(feeders), grid.weights.shape[2]))
        members[0] = 1
        for row, feeder in enumerate(feeders, 1):
            members[row, list(feeder.chargers)] = 1
        sums_kw = np.concatenate([site_kw[None], feeder_limits_kw(feeders, len(base_kw))])
        weights = np.array([np.vstack([-members, members, rows]) for rows in grid.weights])
        return cls(weights, np.vstack([-sums_kw[:, 0], sums_kw[:, 1], grid.room(base_kw)]))


def pilots_for(
    power_kw: np.ndarray, sessions: np.ndarray, occupant: np.ndarray, limits: LimitTable, h: float
) -> Pilots:
    """The pilots of a (slots, chargers) schedule. They keep every limit that the schedule keeps.

    `occupant` has the shape of the schedule, and holds a row of `sessions`, or −1 where vacant.
    """
    current_a, withheld_kwh = np.zeros(occupant.shape), np.zeros(occupant.shape)
    for slot, in_use in enumerate((occupant >= 0) & (power_kw != 0)):
        chargers = np.flatnonzero(in_use)
        cars, planned_kw = sessions[occupant[slot, chargers]], power_kw[slot, chargers]
        sign, size_kw = np.sign(planned_kw), np.abs(planned_kw)
        pilot_kw = level_above_kw(cars, size_kw)
        if (pilot_kw > size_kw * (1 + _ROUNDING)).any():
            weights = limits.weights[phases_of(cars) // 3, :, chargers].T * sign
            _lower(pilot_kw, size_kw, cars, weights, limits.room[:, slot])
        current_a[slot, chargers] = sign * pilot_kw / kw_per_a(cars)
        withheld_kwh[slot, chargers] = h * np.maximum(planned_kw - pilot_kw, 0.0)
    return Pilots(current_a.round(9) + 0.0, withheld_kwh.round(9))


def _lower(
    pilot_kw: np.ndarray,
    size_kw: np.ndarray,
    cars: np.ndarray,
    weights: np.ndarray,
    room: np.ndarray,
) -> None:
    """Lower `pilot_kw` until every limit holds for any draw between the planned one and the pilot.

    Powers are magnitudes here: the (limits, cars) `weights` carry the sign of discharging.
    """
    per_kw = np.abs(weights).max(axis=1).clip(min=1e-300)
    room = np.maximum(room, weights @ size_kw)
    loading, relieving = weights.clip(min=0), weights.clip(max=0)
    least_kw, step_kw = least_on_kw(cars), cars["step_kw"]
    tolerance_kw = _ROUNDING * size_kw.sum()
    while True:
        drawn_kw = np.minimum(size_kw, pilot_kw)
        excess = loading @ pilot_kw + relieving @ drawn_kw - room
        row = int(np.argmax(excess.clip(min=0) / per_kw))
        if excess[row] <= tolerance_kw * per_kw[row]:
            return
        movable = np.flatnonzero(loading[row] * pilot_kw)
        if not len(movable):  # a limit that excludes zero yields to the others
            room[row] = np.inf
            continue
        wanted_kw = excess[row] / np.where(loading[row] > 0, loading[row], 1.0)
        move_kw = np.maximum(np.where(step_kw > 0, step_kw, wanted_kw), _LEAST_MOVE * size_kw)
        next_kw = level_below_kw(cars, np.maximum(pilot_kw - move_kw, 0.0))
        next_kw = np.maximum(next_kw, least_kw * (pilot_kw > least_kw))
        lost_kw = (drawn_kw - np.minimum(size_kw, next_kw))[movable]
        relief = np.minimum(loading[row] * (pilot_kw - next_kw), excess[row])[movable]
        car = movable[np.argmin(lost_kw / relief)]
        pilot_kw[car] = next_kw[car]
