"""Whether chargers with a minimum current or steps can still serve their cars.

That is a packing problem with no fast exact test. So we simulate the rest of the stays under a few
priority rules, which keep the levels and all limits. A rule depends only on the state, and so what
it delivers from one slot on, it still delivers after its own first move. That move is therefore a
safe one to fall back on.
"""

import numpy as np

from v2g_gym.kernel.battery import stored_kw
from v2g_gym.kernel.jit import Record, inline, inner, option
from v2g_gym.kernel.levels import level_above
from v2g_gym.kernel.projection import Sums
from v2g_gym.kernel.rows import Rows, add_move, list_sums, weight
from v2g_gym.kernel.servable import Ahead, Claims, spare_kw
from v2g_gym.kernel.state import Scratch

# Full power by least laxity or by earliest deadline; or first a steady rate, by least laxity.
LEAST_LAXITY, EARLIEST_DEADLINE, STEADY_FIRST = range(RULES := 3)


@option("levels")
def follow_rule(
    work: Scratch, claims: Claims, count: int, sums: Sums, ahead_kw: Ahead, h: float, exactly: bool
) -> bool:
    """If `work.request_kw` leads to more shortfall than a rule's move, make that move the floors.

    More power than the rule's can spoil its packing, so with `exactly` it replaces the wishes too.
    """
    rows = Rows(*work.rows)
    list_sums(rows, work.cars_before, count, sums)
    short_kwh = best_rule(work, claims, count, sums, ahead_kw, h, np.bool_(True))[1]
    if short_kwh == 0:
        return False
    rule, least_kwh = best_rule(work, claims, count, sums, ahead_kw, h, np.bool_(False))
    if short_kwh <= least_kwh + h * rows.slack_kw:
        return False
    roll_out(work, claims, count, sums, ahead_kw, h, np.bool_(False), rule)
    for k in range(count):
        car = claims.cars[k]
        car.floor_kw = car.safe_kw if car.safe_kw > 0 or exactly else spare_kw(car, h)
        if exactly:
            car.wish_kw = car.safe_kw
    return True


@inner
def best_rule(
    work: Scratch, claims: Claims, count: int, sums: Sums, ahead_kw: Ahead, h: float, given: bool
) -> tuple[int, float]:
    """The rule that leaves the least shortfall, and that shortfall in kWh; see `roll_out`."""
    best, least_kwh = int(np.int64(0)), np.inf
    for rule in range(RULES):
        short_kwh = roll_out(work, claims, count, sums, ahead_kw, h, given, rule)
        if short_kwh < least_kwh:
            best, least_kwh = rule, short_kwh
        if short_kwh == 0:
            break
    return best, least_kwh


@inner
def roll_out(
    work: Scratch,
    claims: Claims,
    count: int,
    sums: Sums,
    ahead_kw: Ahead,
    h: float,
    given: bool,
    rule: int,
) -> float:
    """The shortfall in kWh under one rule.

    If `given`, this slot has the powers in `work.request_kw`. Otherwise the rule decides it too,
    and its move is left in each car's `safe_kw`.
    """
    rows, cars, queue = Rows(*work.rows), claims.cars, claims.waiting
    for k in range(count):
        car = cars[k]
        car.lack_kwh = car.need_kwh - given * h * stored_kw(car, work.request_kw[k])
        car.safe_kw, queue[k] = 0.0, k
    lead, waiting, served_kwh = np.int64(given), count, h * rows.slack_kw
    while waiting:
        waiting = line_up(claims, waiting, lead, served_kwh, h, rule)
        open_rows(rows, sums, ahead_kw, lead)
        for steady in range(np.int64(rule == STEADY_FIRST), -1, -1):
            for k in queue[:waiting]:
                offer_power(rows, cars[k], work.levels[k], k, lead, h, steady == 1)
        for k in queue[:waiting]:
            car = cars[k]
            car.lack_kwh -= h * car.charge_efficiency * car.trial_kw
            if lead == 0:
                car.safe_kw = car.trial_kw
        lead += 1
    short_kwh = 0.0
    for k in range(count):
        short_kwh += cars[k].lack_kwh * (cars[k].lack_kwh > served_kwh)
    return short_kwh


@inline
def line_up(claims: Claims, count: int, lead: int, served_kwh: float, h: float, rule: int) -> int:
    """Keep the waiting cars that still lack energy, most urgent first. Return how many they are."""
    cars, queue, kept = claims.cars, claims.waiting, 0
    for k in queue[:count]:
        car = cars[k]
        if car.deadline_slots > lead and car.lack_kwh > served_kwh and car.max_power_kw > 0:
            slots = car.lack_kwh / (h * car.charge_efficiency * highest_kw(car))
            car.rank = (
                car.deadline_slots - lead - (1e-6 if rule == EARLIEST_DEADLINE else 1) * slots
            )
            car.rank += 1e-12 * k  # the order must not depend on that of earlier slots
            car.trial_kw, queue[kept] = 0.0, k
            kept += 1
    # Shell's sort, which is fast because the order changes little from slot to slot.
    gap = kept
    while gap > 1:
        gap = gap // 4 if gap > 32 else 1
        for end in range(gap, kept):
            k, place = queue[end], end
            while place >= gap and cars[queue[place - gap]].rank > cars[k].rank:
                queue[place], place = queue[place - gap], place - gap
            queue[place] = k
    return kept


@inline
def highest_kw(car: Record) -> float:
    return min(car.max_power_kw, (car.final_room_kwh + car.lack_kwh) * car.kw_per_room_kwh)


@inline
def open_rows(rows: Rows, sums: Sums, ahead_kw: Ahead, lead: int) -> None:
    """Start each row's load at minus its upper limit, so many slots ahead."""
    grid, site_kw, feeder_kw = rows.weights.shape[1], ahead_kw[0], ahead_kw[1]
    for row in range(grid):
        rows.load_kw[row] = -(rows.ahead_kw[row] if lead else rows.max_kw[row])
    for k in range(len(sums.spans)):
        rows.load_kw[grid + k] = -feeder_kw[sums.spans[k, 0], min(lead, feeder_kw.shape[1] - 1)]
    rows.load_kw[-1] = -site_kw[min(lead, len(site_kw) - 1)]


@inline
def offer_power(
    rows: Rows, car: Record, levels: Record, k: int, lead: int, h: float, steady: bool
) -> None:
    """Raise `car.trial_kw` to what it wants, or to the highest level that fits all rows."""
    room_kw = np.inf
    for row in range(len(rows.load_kw)):
        pull = weight(rows, row, k)
        if pull > 0:
            room_kw = min(room_kw, car.trial_kw + (rows.slack_kw / 2 - rows.load_kw[row]) / pull)
    high_kw = highest_kw(car)
    if room_kw < min(high_kw, levels.least_kw):
        return
    need_kw, slots = car.lack_kwh / (h * car.charge_efficiency), car.deadline_slots - lead
    steady_kw = level_above(levels, (need_kw - rows.slack_kw) / slots)
    power_kw = min(steady_kw if steady else level_above(levels, need_kw - rows.slack_kw), high_kw)
    if room_kw < power_kw:
        power_kw = level_below(levels, room_kw)
    # A rest below the minimum would take up the whole minimum in a later slot.
    if rows.slack_kw < need_kw - power_kw < levels.least_kw:
        power_kw = min(power_kw, max(steady_kw, level_below(levels, need_kw - levels.least_kw)))
    if power_kw > car.trial_kw:
        add_move(rows, k, power_kw - car.trial_kw)
        car.trial_kw = power_kw


@inline
def level_below(levels: Record, power_kw: float) -> float:
    if levels.step_kw > 0:
        power_kw = np.floor(power_kw / levels.step_kw) * levels.step_kw
    return power_kw if power_kw >= levels.least_kw * (1 - 1e-12) else 0.0
