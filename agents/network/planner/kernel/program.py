"""Each site's plan as a small convex program, on blocks that grow with their distance from now.

So a plan has about twenty blocks, whatever the slot length.
"""

import math
from typing import Any

import numpy as np

from agents.network.planner.kernel.solver import solve
from agents.network.planner.kernel.tables import MOST_BLOCKS, RISK_HOURS, Work, inner
from v2g_gym.kernel.costs import ramp
from v2g_gym.kernel.jit import Record, entry

_CAR_BOUND, _SITE_BOUND = 100.0, 10.0  # their prices, as multiples of the dearest energy
_GROWTH = 0.4  # a block is at most this many times as long as the time until it begins
_NEGLIGIBLE, _TOLERANCE = 1e-6, 1e-4
ABOVE, BELOW = 1.0, -1.0  # the side of its bound on which a hinge wants the value


@entry
def plan_sites(
    sites: np.ndarray,
    series: np.ndarray,
    rooms: np.ndarray,
    stays: np.ndarray,
    weights: np.ndarray,
    gone: np.ndarray,
    arrays: tuple[np.ndarray, ...],
) -> None:
    """Write the results into `sites` and `stays`, which are in the order of their sites.

    `rooms` bounds the rows after the first, by site, row and slot. `weights` is by stay and row.
    `gone` is the chance, by stay and slot, that the car has left; after its last column that is 0.
    """
    work, first = Work(*arrays), 0
    for at in range(len(sites)):
        site = sites[at]
        own = stays[first : first + site.stays]
        if site.stays == 0:
            continue
        _make_blocks(site, series[at], work.blocks)
        _find_scales(site, own, work.blocks)
        site.totals = site.rows * site.blocks
        site.tapers = 2 * (site.cells + site.totals) + 1
        for i in range(site.tapers + site.cells):
            work.variables[0, i] = work.variables[1, i] = work.variables[2, i] = 0.0
        cell: Any = np.int64(0)  # not a literal, for which Numba would compile twice
        for i in range(first, first + site.stays):
            cell = _add_stay(site, stays[i], weights[i], gone[i], work, cell)
        first += site.stays
        _add_site(site, rooms[at], work)
        solve(site, work, _TOLERANCE)
        _read_results(site, own, work)


@inner
def _make_blocks(site: Record, series: np.ndarray, blocks: np.ndarray) -> None:
    """The first block is this slot. The others end on round times of day, as tariffs change."""
    start, end, h, shown = 0.0, 1.0, site.slot_hours, len(series)
    while start < site.horizon:
        block = blocks[site.blocks]
        block.start, block.end, block.slots = start, end, end - start
        block.price = block.export_price = block.meter_price = block.meter_export_price = 0.0
        block.base_kw = block.min_kw = block.max_kw = block.least_kw = 0.0
        block.highest_base_kw = -1e300
        for slot in range(int(start), int(end)):
            # Past the forecast, prices and load repeat, and limits keep their last value.
            again, held = series[slot % shown], series[min(slot, shown - 1)]
            block.price += again.price / block.slots
            block.export_price += again.export_price / block.slots
            block.meter_price += again.meter_price / block.slots
            block.meter_export_price += again.meter_export_price / block.slots
            block.base_kw += again.base_kw / block.slots
            block.highest_base_kw = max(block.highest_base_kw, again.base_kw)
            block.min_kw += held.min_kw / block.slots
            block.max_kw += held.max_kw / block.slots
        site.blocks += 1
        width_hours = 2.0 ** np.floor(math.log2(_GROWTH * end * h))
        next_hour = (np.floor((site.hour + (end + 0.5) * h) / width_hours) + 1) * width_hours
        start, end = end, max(np.rint((next_hour - site.hour) / h), end + 1)
        end = min(end, site.horizon) if site.blocks < MOST_BLOCKS - 1 else site.horizon


@inner
def _find_scales(site: Record, stays: np.ndarray, blocks: np.ndarray) -> None:
    """The sizes of prices and powers, which make the solver blind to units; and count the cells."""
    low_price = low_cost = 1e300
    high_price = high_cost = -1e300
    mean_price = 0.0
    for k in range(site.blocks):
        block = blocks[k]
        flattening = 2 * site.per_kw2 * block.base_kw
        low_price, high_price = min(low_price, block.export_price), max(high_price, block.price)
        low_cost = min(low_cost, block.meter_export_price + flattening)
        high_cost = max(high_cost, block.meter_price + flattening)
        mean_price += block.price / site.blocks
        site.usual += (block.meter_price + flattening) / site.blocks
    site.unit = high_cost - low_cost + site.per_peak_kw / site.horizon
    for row in range(len(stays)):
        stay = stays[row]
        full_kw = max(stay.high_kw, -stay.low_kw)
        own = stay.per_price * (high_price - low_price) + stay.per_waiting * stay.end / 2
        site.unit += (own + 2 * (stay.per_kw2 + site.per_kw2) * full_kw) / len(stays)
        site.usual += stay.per_price * mean_price / len(stays)
        site.dearest = max(site.dearest, stay.per_short)
        site.full_kw += max(full_kw, max(stay.high_now_kw, -stay.low_now_kw))
        for k in range(site.blocks):
            site.cells += min(stay.end, blocks[k].end) > max(stay.start, blocks[k].start)
    site.usual = max(site.usual, 0.0)
    site.unit = max(site.unit, max(1e-3 * site.usual, _NEGLIGIBLE * site.dearest))
    site.dearest += site.usual + site.unit + site.per_peak_kw


@inner
def _add_stay(
    site: Record, stay: Record, weights: np.ndarray, gone: np.ndarray, work: Work, cell: int
) -> int:
    """Write one stay's cells from number `cell` on, and return the next number."""
    value, linear, quadratic = work.variables
    firm, first = _CAR_BOUND * site.dearest, cell
    gained, least, most, still_here = 0.0, 0.0, 0.0, 1.0
    for k in range(site.blocks):
        block = work.blocks[k]
        until = min(stay.end, block.end)
        slots = until - max(stay.start, block.start)
        if slots <= 0:
            continue
        presence, own = _presence(gone, until - slots, until), work.cells[cell]
        own.block, own.opens, own.taper = k, cell == first, 1 - (1 - stay.taper) ** slots
        flow, gain, cell = cell, site.cells + cell, cell + 1
        low = stay.low_kw * slots if k else stay.low_now_kw
        high = stay.high_kw * slots if k else stay.high_now_kw
        size = max(min(high - low, stay.room + stay.spare), _NEGLIGIBLE * site.full_kw)
        value[flow] = min(max(stay.need * slots / (stay.end - stay.start), low), high)
        value[site.tapers + flow] = value[flow] + own.taper * gained
        if k and 0 < own.taper < 1 and own.taper * (stay.room - most) < high:
            _hinge(site, work, site.tapers + flow, BELOW, own.taper * stay.room, firm, size)
        value[gain] = gained = gained + value[flow]
        for r in range(site.rows):
            own.weights[r] = presence * weights[r]
            value[2 * site.cells + r * site.blocks + k] += own.weights[r] * value[flow]
        linear[flow] = presence * stay.per_price * block.price
        quadratic[flow] = presence * stay.per_kw2 / slots
        block.least_kw += presence * low / block.slots
        least, most = least + low, most + high

        _hinge(site, work, flow, ABOVE, low, firm, size)
        _hinge(site, work, flow, BELOW, high, firm, size)
        if low < 0:
            unpaid = stay.per_price * (block.price - block.export_price)
            lost = stay.per_discharged_kw + stay.lost_share * site.usual
            _hinge(site, work, flow, ABOVE, 0.0, presence * (unpaid + lost), size)
        if least < -stay.spare:
            _hinge(site, work, gain, ABOVE, -stay.spare, firm, size)
        if most > stay.room:
            _hinge(site, work, gain, BELOW, stay.room, firm, size)
        if until == stay.end:
            _hinge(site, work, gain, ABOVE, stay.need, presence * stay.per_short, size)

        # By the trapezoid rule, the energy at a cell's end stands for half of the slots each side.
        after = min(stay.end, work.blocks[k + 1].end) - until if until < stay.end else -1.0
        span, risk = (slots + after) / 2, 0
        for hours in RISK_HOURS:
            risk += (stay.departure - until) * site.slot_hours > hours + 1e-3
        leaves = -still_here * math.expm1(-site.leaving[risk] * stay.may_leave * span)
        still_here -= leaves
        next_presence = _presence(gone, until, until + after) if after > 0 else presence
        waits = min(ramp(stay, until), 1.0) * (presence * slots + next_presence * after) / 2
        waiting = stay.per_waiting * waits + stay.per_short * (leaves + presence - next_presence)
        _hinge(site, work, gain, ABOVE, stay.target, waiting, size)
    return cell


@inner
def _presence(gone: np.ndarray, start: float, end: float) -> float:
    """The mean chance that the car is there in these slots."""
    absent = 0.0
    for slot in range(int(start), min(int(end), len(gone))):
        absent += gone[slot]
    return 1 - absent / (end - start)


@inner
def _add_site(site: Record, rooms: np.ndarray, work: Work) -> None:
    value, linear, quadratic = work.variables
    firm, size_kw = _SITE_BOUND * site.dearest, site.full_kw / math.sqrt(site.stays)
    slight = 0.1 * _NEGLIGIBLE * site.unit / size_kw  # no variable may be free of all curvature
    peak = site.tapers - 1
    linear[peak], quadratic[peak] = site.per_peak_kw, slight
    if site.per_peak_kw > 0:
        for k in range(site.blocks):  # a block's mean hides the spikes that no car can shave
            block = work.blocks[k]
            value[peak] = max(value[peak], block.highest_base_kw + block.least_kw - site.peak_kw)
        _hinge(site, work, peak, ABOVE, value[peak], 2 * site.dearest, size_kw)
    for k in range(site.blocks):
        block, total = work.blocks[k], 2 * site.cells + k
        over, slots, size = total + site.totals, block.slots, size_kw * block.slots
        value[over] = value[total] - slots * value[peak]
        linear[total] = block.meter_price + 2 * site.per_kw2 * block.base_kw
        quadratic[total] = (site.per_kw2 + slight) / slots
        if block.min_kw > block.least_kw:
            _hinge(site, work, total, ABOVE, block.min_kw * slots, firm, size)
        if block.max_kw < site.full_kw:
            _hinge(site, work, total, BELOW, block.max_kw * slots, firm, size)
        if block.base_kw + block.least_kw < 0:
            unpaid = block.meter_price - block.meter_export_price
            _hinge(site, work, total, ABOVE, -block.base_kw * slots, unpaid, size)
        if site.per_peak_kw > 0:
            headroom = (site.peak_kw - block.base_kw) * slots
            _hinge(site, work, over, BELOW, headroom, 2 * site.dearest, size)
        for r in range(1, site.rows):
            work.blocks[r * site.blocks + k].slots, room = slots, 0.0
            for slot in range(int(block.start), int(block.end)):
                room += rooms[r - 1, min(slot, rooms.shape[1] - 1)]
            quadratic[total + r * site.blocks] = slight / slots
            _hinge(site, work, total + r * site.blocks, BELOW, room, firm, size)


@inner
def _hinge(
    site: Record, work: Work, variable: int, sign: float, bound: float, price: float, size: float
) -> None:
    if price > _NEGLIGIBLE * site.unit:
        at, hinges = site.hinges, work.hinges
        hinges[0, at], hinges[1, at], hinges[2, at], hinges[3, at] = sign, bound, price, size
        work.hinged[at], site.hinges = variable, at + 1


@inner
def _read_results(site: Record, stays: np.ndarray, work: Work) -> None:
    value, dual, blocks, row = work.variables[0], work.newton[1], work.blocks, -1
    for c in range(site.cells):
        cell = work.cells[c]
        row += cell.opens
        stay, block = stays[row], blocks[cell.block]
        if cell.block == 0:
            stay.power_kw, stay.feedback = value[c], cell.feedback
            stay.bound_dual = dual[c] / site.unit
        slots = min(stay.end, block.end) - block.start
        stay.cost_rise += (block.marginal - blocks[0].marginal) * slots / (stay.end * site.unit)
        in_first_half = min(max((stay.end / 2 - block.start) / slots, 0.0), 1.0)
        stay.midway_kw += in_first_half * value[c] * 2 / stay.end
    site.peak_rise_kw = value[site.tapers - 1]
    site.congestion_now = -dual[2 * site.cells] / site.unit
    for k in range(site.blocks):
        site.congestion = max(site.congestion, -dual[2 * site.cells + k] / site.unit)
