"""The hedge against arrivals: a price on waiting, where the cars to come may crowd a limit.

A plan for the mean number of arrivals sees no harm in waiting until a limit is just full. But a
busy day then leaves cars short or raises the peak, which costs far more than waiting saves. So
every car gets its steady rate in each sampled future, and the price grows with the excess share:
the share of all energy that then exceeds a limit.
"""

from collections.abc import Iterator

import numpy as np

from baselines.drivers.program import drop_negligible_rates
from baselines.drivers.typical import Futures
from baselines.optimum.car_slots import CarSlots
from baselines.optimum.site_slots import SiteSlots
from v2g_gym.model.charger import phases_of

# These were tuned on training episodes. A ramp is (excess shares, values), as for `np.interp`.
# The part of an undelivered kWh's loss that a waiting kWh pays. Planning removes a small excess.
LOSS_RAMP = (0.04, 0.11), (0.0, 0.4)
# The hedge fades where even the mean future is crowded, since the plan itself then hurries.
FADING_RAMP = (0.0, 0.22), (1.0, 0.1)
PEAK_WEIGHT = 0.5  # a waiting kWh pays this, times the excess share, times the demand charge
_NOISE_KW = 1e-6


def price_waiting(cars: CarSlots, present: int, futures: Futures, chargers: int) -> None:
    """Raise the cost of the energy that the first `present` sessions still lack in each slot."""
    site, sessions = cars.site, cars.sessions[:present]
    own = slice(cars.last[present - 1] + 1)  # their car-slots
    session, slot = cars.session[own], cars.slot[own]
    presence, need_kwh = cars.presence[own], cars.need_kwh[session]
    kwh_per_kw = np.bincount(session, presence * cars.charge_gain[own])[session]
    steady_kw = presence * (need_kwh / kwh_per_kw).clip(cars.min_kw[own], cars.max_kw[own])
    wiring = 1 * (phases_of(sessions) == 3), sessions["charger"]

    def load_kw(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By future and slot, the load of all cars and that of the cars to come."""
        present_kw = np.bincount(slot, weights[wiring][session] * steady_kw, site.slots)
        coming_kw = futures.load_kw(weights, site.slots)
        return (present_kw + coming_kw).clip(min=0), coming_kw

    per_kwh = np.zeros((present, site.slots))  # if a kWh is still lacking when the slot begins
    loss_per_kwh = (site.problem.rho - site.per_kw / site.slot_hours).clip(min=0)
    chance, (all_kw, coming_kw) = futures.chance, load_kw(np.ones((2, chargers)))
    most_kw = np.bincount(slot, steady_kw.clip(min=0), site.slots) + coming_kw.max(0, initial=0)
    for weights, room_kw in _limits(site, chargers):
        if (most_kw > room_kw).any():
            risk = _risk(*load_kw(weights), room_kw.clip(min=0), chance)
            per_kwh += np.outer(weights[wiring], loss_per_kwh * risk)
    if site.costs.per_peak_kw:  # the plan itself prices the peak of the mean future
        peak_kw = (site.base_load_kw + chance @ all_kw).max(initial=site.previous_peak_kw)
        share, timing = _excess(all_kw, coming_kw, peak_kw - site.base_load_kw)
        per_kwh += PEAK_WEIGHT * site.costs.per_peak_kw * (chance * share) @ timing

    # A car that stays past the plan should hurry only to what it is due.
    unpriced = np.flatnonzero((cars.per_lacking_kwh[own] == 0) & (cars.leaving[own] == 0))
    cars.wanted_kwh[unpriced] = np.minimum(cars.wanted_kwh[unpriced], need_kwh[unpriced])
    # A car that leaves short pays for all later slots. Otherwise it would seem less urgent than
    # one that stays.
    per_kwh = np.pad(per_kwh, ((0, 0), (0, 2)))
    if_leaving = cars.leaving[own] * _from_then_on(per_kwh)[session, slot + 2]
    cars.per_lacking_kwh[own] += presence * (per_kwh[session, slot + 1] + if_leaving)
    drop_negligible_rates(cars)


def _risk(
    load_kw: np.ndarray, coming_kw: np.ndarray, room_kw: np.ndarray, chance: np.ndarray
) -> np.ndarray:
    """By slot, the part of an undelivered kWh's loss that a waiting kWh pays for one limit."""
    share, timing = _excess(load_kw, coming_kw, room_kw)
    mean_kw = chance @ load_kw
    mean_share = (mean_kw - room_kw).clip(min=0).sum() / max(mean_kw.sum(), _NOISE_KW)
    return np.interp(mean_share, *FADING_RAMP) * (chance * np.interp(share, *LOSS_RAMP)) @ timing


def _excess(
    load_kw: np.ndarray, coming_kw: np.ndarray, room_kw: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each future's excess share, and how that is divided among the slots that cause it."""
    # Without cars to come, the plan itself handles a limit exactly.
    excess_kw = (load_kw - room_kw).clip(min=0) * (coming_kw > _NOISE_KW)
    # The cars that cause an excess could use any free room from their arrival on. So it is
    # divided among the arrivals up to its slot.
    arriving_kw = np.diff(coming_kw, prepend=0).clip(min=0)
    per_arriving_kw = _from_then_on(excess_kw / arriving_kw.cumsum(axis=1).clip(min=_NOISE_KW))
    total_kw = excess_kw.sum(axis=1)
    timing = arriving_kw * per_arriving_kw / total_kw[:, None].clip(min=_NOISE_KW)
    return total_kw / load_kw.sum(axis=1).clip(min=_NOISE_KW), timing


def _from_then_on(by_slot: np.ndarray) -> np.ndarray:
    """For each row and slot, the sum over that slot and all later ones."""
    return by_slot[:, ::-1].cumsum(axis=1)[:, ::-1]


def _limits(site: SiteSlots, chargers: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The weights and the room in kW of each limit on charging.

    The weights have a row for cars with one phase and one for three, and the largest is 1.
    """
    everyone = np.ones((2, chargers))
    yield everyone, site.limits_kw[1]
    for members, limits_kw in zip(site.feeders, site.feeder_kw, strict=True):
        yield everyone * np.isin(np.arange(chargers), members), limits_kw[1]
    if site.grid is not None and site.grid_room is not None:
        for weights, room in zip(site.grid.swapaxes(0, 1), site.grid_room, strict=True):
            if (largest := weights.max()) > 0:
                yield weights.clip(min=0) / largest, room / largest
