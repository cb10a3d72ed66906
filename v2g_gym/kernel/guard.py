"""The guard: a projection above per-car floors, after which the cars present are still servable.

A request that leaves them servable is projected as usual. Otherwise the floors are the first of
these that is enough: what each car needs on its own; the projected request plus what it leaves
unserved; and what `servable.py` says must flow now, which delivers the most that is possible.
With a minimum current or steps, `rollout.py` checks the result once more.
"""

import numpy as np

from v2g_gym.kernel import state as st
from v2g_gym.kernel.battery import deferrable_kwh, due_kwh, power_for_kw, power_interval, stored_kw
from v2g_gym.kernel.forecast import expected_departure, foresee, row_of, site_limits_kw
from v2g_gym.kernel.heuristics import foresee_room, keep_levels, note_steps, raise_for_grid, ration
from v2g_gym.kernel.jit import Record, entry, inline, inner, option
from v2g_gym.kernel.levels import note_levels, project, whole_steps_kw
from v2g_gym.kernel.projection import Sums
from v2g_gym.kernel.rollout import follow_rule
from v2g_gym.kernel.rows import Rows
from v2g_gym.kernel.servable import (
    CLAIM,
    NOBODY,
    Ahead,
    Claims,
    charging_kw,
    serve_later,
    share_out,
    spare_kw,
)
from v2g_gym.kernel.state import Scratch, State, private
from v2g_gym.kernel.step import close_slot, face_limits, gather_requests, open_slot

TOLERANCE_KW = 1e-9


def new_claims(chargers: int, slots: int) -> Claims:
    leaving = private(slots + 1, np.int64)
    leaving[:] = NOBODY
    places = private(chargers, np.int64), private(chargers, np.int64)
    return Claims(private(chargers, CLAIM), *places, leaving, private(slots, np.float64))


@inline
def file_claim(
    claim: Record, car: Record, energy_kwh: float, need_kwh: float, deadline_slots: int, h: float
) -> None:
    """Note what the guard knows of a car. With steps, `note_steps` must have come first."""
    claim.need_kwh, claim.deadline_slots = need_kwh, deadline_slots
    top_kw = min(car.max_power_kw, whole_steps_kw(car.max_power_kw, claim.step_kw))
    claim.max_power_kw, claim.charge_efficiency = top_kw, car.charge_efficiency
    claim.discharge_efficiency = car.discharge_efficiency
    final_room_kwh = car.capacity_kwh - energy_kwh - need_kwh
    claim.later_kwh = deferrable_kwh(car, top_kw, final_room_kwh, deadline_slots - 1, h)
    claim.own_floor_kw = power_for_kw(car, need_kwh - claim.later_kwh, h)


@inner
def guard(
    work: Scratch, claims: Claims, count: int, sums: Sums, ahead_kw: Ahead, h: float
) -> tuple[float, float]:
    """Like `project`, above the floors. Return the excess over the limits, and the kW raised."""
    cars, stranded = claims.cars, False
    for k in range(count):
        car = cars[k]
        car.wish_kw, car.low_kw, car.high_kw = work.request_kw[k], work.low_kw[k], work.high_kw[k]
        car.own_floor_kw = min(max(car.own_floor_kw, car.low_kw), car.high_kw)
        car.floor_kw = car.own_floor_kw
    excess_kw = project_within(work, count, sums)
    for k in range(count):
        cars[k].usual_kw = work.request_kw[k]
        stranded |= work.request_kw[k] < cars[k].own_floor_kw
    if stranded:
        excess_kw = project_above_floors(work, claims, count, sums)

    raised = raise_for_grid(work, claims, count, h)
    for row in range(len(sums.spans)):
        first, end = work.cars_before[sums.spans[row, 1]], work.cars_before[sums.spans[row, 2]]
        raised |= raise_floors(work, claims, first, end, ahead_kw[1][sums.spans[row, 0]], h)
    if raised:
        excess_kw = project_above_floors(work, claims, count, sums)
    # Strided like a feeder's limits, so that `raise_floors` compiles once.
    if raise_floors(work, claims, np.int64(0), count, ahead_kw[0][::1], h):
        excess_kw = project_above_floors(work, claims, count, sums)
    for attempt in range(2):  # first above a rule's move, then exactly that move
        if not follow_rule(work, claims, count, sums, ahead_kw, h, attempt == 1):
            break
        excess_kw = project_above_floors(work, claims, count, sums)

    raised_kw = 0.0
    for k in range(count):
        raised_kw += max(0.0, work.request_kw[k] - cars[k].usual_kw)
    return excess_kw, raised_kw


@inner
def project_within(work: Scratch, count: int, sums: Sums) -> float:
    return project(work, count, sums)


@inner
def project_above_floors(work: Scratch, claims: Claims, count: int, sums: Sums) -> float:
    cars = claims.cars
    keep_levels(work, claims, count)
    excess_kw = project_wishes_above(work, claims, count, sums)
    if excess_kw > 0 and ration(work, claims, count, sums):
        excess_kw = project_wishes_above(work, claims, count, sums)
    if excess_kw > 0:  # the limits come first: take the nearest power to the floors that keeps them
        for k in range(count):
            work.request_kw[k], work.low_kw[k] = cars[k].floor_kw, cars[k].low_kw
            work.high_kw[k] = cars[k].high_kw
        excess_kw = project_within(work, count, sums)
    return excess_kw


@inner
def project_wishes_above(work: Scratch, claims: Claims, count: int, sums: Sums) -> float:
    for k in range(count):
        work.request_kw[k], work.low_kw[k] = claims.cars[k].wish_kw, claims.cars[k].floor_kw
        work.high_kw[k] = claims.cars[k].high_kw  # feeders narrow the intervals
    return project_within(work, count, sums)


@inner
def raise_floors(
    work: Scratch, claims: Claims, first: int, end: int, max_kw: np.ndarray, h: float
) -> bool:
    """If `work.request_kw` leaves these cars unservable under `max_kw`, give them better floors."""
    cars, cut, total_kw = claims.cars, False, 0.0
    for k in range(first, end):
        car, power_kw = cars[k], work.request_kw[k]
        cut |= power_kw < car.own_floor_kw - TOLERANCE_KW
        need_kwh = min(car.need_kwh - h * stored_kw(car, power_kw), car.later_kwh)
        later_kw = (car.deadline_slots - 1) * car.max_power_kw
        car.left_kw = min(charging_kw(car, need_kwh, h), later_kw)
        total_kw += power_kw
    if not cut:
        unserved_kw = serve_later(claims, first, end, max_kw)
        if unserved_kw <= TOLERANCE_KW:
            return False
        fits = total_kw + unserved_kw <= max_kw[0]
        for k in range(first, end):
            fits &= work.request_kw[k] + cars[k].left_kw <= cars[k].high_kw
        if fits:
            for k in range(first, end):
                cars[k].floor_kw = max(cars[k].floor_kw, work.request_kw[k] + cars[k].left_kw)
            return True

    for k in range(first, end):
        cars[k].left_kw = charging_kw(cars[k], cars[k].need_kwh, h)
    serve_later(claims, first, end, max_kw)
    for k in range(first, end):
        car = cars[k]
        car.left_kw = max(car.left_kw, car.floor_kw)
        car.floor_kw, car.most_kw = car.left_kw, min(car.left_kw, car.high_kw)
        claims.waiting[k - first] = k
    share_out(claims, end - first, max_kw[0])
    for k in range(first, end):
        car = cars[k]
        given_kw = min(car.floor_kw - car.left_kw, car.high_kw)
        car.floor_kw = given_kw if given_kw > 0 else spare_kw(car, h)
    return True


@inline
def guard_slot(state: State, work: Scratch, claims: Claims, env: int, outcome: np.ndarray) -> None:
    """Guard the requests in `work`, with nothing but what the environment shows."""
    episode, options, slots = state.episodes[env], state.options[0], state.series.shape[2]
    slot, h = episode.slot, episode.slot_hours
    for k in range(episode.cars):
        charger = state.plugged[env, k]
        car = state.cars[env, charger]  # unlike its session, this is in the cache already
        departure, energy_kwh = expected_departure(car, slot), state.energy_kwh[env, charger]
        need_kwh = due_kwh(car, departure, slots) - energy_kwh
        note_steps(work, claims, k, car, energy_kwh + need_kwh, h)
        file_claim(claims.cars[k], car, energy_kwh, need_kwh, min(departure, slots) - slot, h)
    foresee_room(work, state, claims, env)
    most = np.int64(1) if episode.steady_limit and not episode.capped else slots
    max_kw = claims.seen_kw[: foresee(state, env, np.int64(st.BASE_LOAD), most, claims.seen_kw)]
    for lead in range(len(max_kw)):  # from the base load's forecast to the limit's
        max_kw[lead] = site_limits_kw(state, env, slot + lead, max_kw[lead])[1]
    feeder_kw = state.feeder_kw[row_of(state.feeder_kw, env)]
    ahead_kw = max_kw, feeder_kw[:, 1, slot : slot + options.feeder_slots]
    sums = face_limits(state, work, env, outcome)
    outcome[st.EXCESS], outcome[st.RAISED] = guard(work, claims, episode.cars, sums, ahead_kw, h)


@entry
def guarded_step(
    state_arrays: tuple[np.ndarray, ...],
    scratch_arrays: tuple[tuple[np.ndarray, ...], ...],
    first: int,
    end: int,
    in_kw: bool,
    action: np.ndarray,
    power_kw: np.ndarray,
    outcome: np.ndarray,
    observation: np.ndarray,
) -> None:
    """`step.step`, with the guard in place of the plain projection."""
    state = State(*state_arrays)
    work, claims = Scratch(*scratch_arrays[0]), Claims(*scratch_arrays[1])
    for env in range(first, end):
        if open_slot(state, env, power_kw[env]):
            gather_requests(state, work, env, action[env], in_kw)
            guard_slot(state, work, claims, env, outcome[:, env])
            close_slot(state, work, env, power_kw[env], outcome[:, env], observation)


@option("grid")
def note_grid(work: Scratch, observed: np.ndarray, room_kw: np.ndarray) -> None:
    rows = Rows(*work.rows)
    for place in range(len(observed)):
        if observed[place].deadline_slots > 0:
            rows.kind[work.cars_before[place]] = observed[place].kind
    for row in range(room_kw.shape[1]):
        rows.max_kw[row], rows.ahead_kw[row] = room_kw[0, row], room_kw[1, row]


@entry
def guard_observed(
    scratch_arrays: tuple[tuple[np.ndarray, ...], ...],
    observed: np.ndarray,
    slot_hours: np.ndarray,
    min_kw: np.ndarray,
    max_kw: np.ndarray,
    spans: np.ndarray,
    feeder_kw: np.ndarray,
    room_kw: np.ndarray,
) -> None:
    """The guard for (B, N) observed cars in wiring order; it fills `power_kw` and `floor_kw`.

    `room_kw` (B, 2, R) holds the grid's room now and ahead.
    """
    work, claims = Scratch(*scratch_arrays[0]), Claims(*scratch_arrays[1])
    for env in range(len(observed)):
        count, h = np.int64(0), slot_hours[env]
        for place in range(observed.shape[1]):
            car = observed[env, place]
            if car.deadline_slots > 0:
                work.request_kw[count] = car.power_kw
                work.low_kw[count], work.high_kw[count] = power_interval(car, car.energy_kwh, h)
                note_levels(work, count, car, car.cars, car.slots_left)
                note_steps(work, claims, count, car, car.energy_kwh + car.need_kwh, h)
                claim = claims.cars[count]
                file_claim(claim, car, car.energy_kwh, car.need_kwh, car.deadline_slots, h)
                count += 1
            work.cars_before[place + 1] = count
        note_grid(work, observed[env], room_kw[env])
        sums = Sums(min_kw[env], max_kw[env, 0], spans, feeder_kw[env, :, :, 0])
        guard(work, claims, count, sums, (max_kw[env], feeder_kw[env, :, 1, :]), h)
        for place in range(observed.shape[1]):
            car, k = observed[env, place], work.cars_before[place]
            if car.deadline_slots > 0:
                car.power_kw = work.request_kw[k]
                car.floor_kw = min(claims.cars[k].floor_kw, car.power_kw)
