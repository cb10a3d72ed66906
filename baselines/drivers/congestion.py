"""The hedge against arrivals: a price on waiting, where the cars to come may crowd a limit.

A plan for the mean number of arrivals sees no harm in waiting until a limit is just full. But a
busy day then leaves cars short or raises the peak, which costs far more than waiting saves. So
every car gets its steady rate in each sampled future, and the risk of a slot is the expected
share of all energy that exceeds a limit then.
"""

from collections.abc import Iterator

import numpy as np

from baselines.drivers.program import drop_negligible_rates
from baselines.drivers.typical import Futures
from baselines.optimum.car_slots import CarSlots
from baselines.optimum.site_slots import SiteSlots
from v2g_gym.model.charger import phases_of

# What a waiting kWh pays at a risk of 1. Both were tuned on training episodes.
SHORTFALL_WEIGHT = 3.0  # times the loss from an undelivered kWh
PEAK_WEIGHT = 0.5  # times the demand charge of a kW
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

    def loads_kw(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        present_kw = np.bincount(slot, weights[wiring][session] * steady_kw, site.slots)
        return present_kw, futures.load_kw(weights, site.slots)

    per_kwh = np.zeros((present, site.slots))  # if a kWh is still lacking when the slot begins
    loss_per_kwh = (site.problem.rho - site.per_kw / site.slot_hours).clip(min=0)
    for weights, room_kw in _limits(site, chargers):
        risk = _risk(*loads_kw(weights), room_kw, futures.chance)
        per_kwh += SHORTFALL_WEIGHT * np.outer(weights[wiring], loss_per_kwh * risk)
    if site.costs.per_peak_kw:  # the plan itself prices the peak of the mean future
        present_kw, coming_kw = loads_kw(np.ones((2, chargers)))
        mean_kw = site.base_load_kw + present_kw + futures.chance @ coming_kw
        room_kw = mean_kw.max(initial=site.previous_peak_kw) - site.base_load_kw
        risk = _risk(present_kw, coming_kw, room_kw, futures.chance)
        per_kwh += PEAK_WEIGHT * site.costs.per_peak_kw * risk

    # A car that stays past the plan should hurry only to what it is due.
    unpriced = np.flatnonzero((cars.per_lacking_kwh[own] == 0) & (cars.leaving[own] == 0))
    cars.wanted_kwh[unpriced] = np.minimum(cars.wanted_kwh[unpriced], need_kwh[unpriced])
    # A car that leaves short pays for all later slots. Otherwise it would seem less urgent than
    # one that stays.
    per_kwh = np.pad(per_kwh, ((0, 0), (0, 2)))
    from_then_on = per_kwh[:, ::-1].cumsum(axis=1)[:, ::-1]
    added = per_kwh[session, slot + 1] + cars.leaving[own] * from_then_on[session, slot + 2]
    cars.per_lacking_kwh[own] += presence * added
    drop_negligible_rates(cars)


def _risk(
    present_kw: np.ndarray, coming_kw: np.ndarray, room_kw: np.ndarray, chance: np.ndarray
) -> np.ndarray:
    """By slot. An excess counts only with cars to come, as the plan handles the others exactly."""
    load_kw = (present_kw + coming_kw).clip(min=0)
    excess_kw = (load_kw - room_kw.clip(min=0)).clip(min=0) * (coming_kw > _NOISE_KW)
    return (chance / load_kw.sum(axis=1).clip(min=_NOISE_KW)) @ excess_kw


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
