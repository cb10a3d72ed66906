"""The observation. Every value is a ratio, so it means the same on any site and in any problem.

The small factors on the values only spread each over about −1 to 1. Saved models depend on them.
"""

import numpy as np

from v2g_gym.kernel.battery import full_power_kw, power_for_kw
from v2g_gym.kernel.forecast import foreseen
from v2g_gym.kernel.jit import Record, inline, option
from v2g_gym.kernel.known import known_price_scale, known_value, series_unit
from v2g_gym.kernel.observe import UNLIMITED
from v2g_gym.kernel.state import SERIES, State
from v2g_gym.learn.features import CLOCK, METER_CURVATURE, PRICE_CURVATURE, soft, values
from v2g_gym.learn.v1 import state as rows
from v2g_gym.learn.v1.state import Tables, ViewState
from v2g_gym.learn.v1.valley import chance_there, is_unsure

# Site powers are in units of a quarter of what all chargers could draw with cars like these.
SITE = values(
    *CLOCK,
    "occupancy",
    "total_need",
    "total_power",  # of valley filling
    "limit_room",  # between that and the upper limit
    "load_rise_2h",  # the mean planned load so far ahead, less the present one
    "load_rise_6h",
    "price_rise_2h",  # the same for the price, in shares of the highest
    "export",  # what the plan feeds in, if the site pays at the meter
    "peak_room",  # the peak so far less the planned load, if the site pays for its peak
    "peak_rise",  # the planned peak less the peak so far
)
# A car's powers are shares of its full power.
CAR = values(
    "plugged",
    "stay_left",  # until its deadline
    "stayed",
    "need",  # in hours at full power
    "last_need",  # the same in slots, which tells small needs apart
    "laxity",
    "laxity_rank",
    "hazard",  # the chance that it leaves after this slot
    "hazard_1h",
    "hazard_4h",
    "hazard_unfilled",  # the chance that it leaves before full power can fill its need
    "steady_rate",
    "valley_power",
    "water_level",  # what its first kW gains now, over the cost's curvature
    "cut",  # what the limits and the charger's steps would take off the base policy's request
    "highest_power",
    "lowest_power",
    "least_on",  # its charger's minimum
    "room",  # headroom in the battery
    "price_rise",  # the mean price until its deadline, less the present one
    "sharing",  # 0 if it has the cost of an uneven load to itself, and 1 if all cars share it
    "impatience",  # the weight of its driver's waiting
)
SITE_SIZE, CAR_SIZE = len(SITE.names or ()), len(CAR.names or ())


@inline
def rise(series: np.ndarray, slots: float, window: int) -> float:
    """The mean of so many slots of a series, less its present value."""
    count, total = min(max(int(slots + 0.5), 1), window), 0.0
    for k in range(count):
        total += series[k]
    return total / count - series[0]


@inline
def observe_plans(
    state: State, view: ViewState, tables: Tables, env: int, window: int, out: np.ndarray
) -> None:
    """Add all but the clock. `tables.request_kw` holds what the limits leave of the base policy."""
    episode, settings, bases = state.episodes[env], view.settings[0], view.bases[env]
    site, table, h = out[:SITE_SIZE].view(SITE)[0], tables.site, episode.slot_hours
    price_sums, full_kw, need_kwh, valley_kw = tables.price_sums, 0.0, 0.0, 0.0
    price_sums[0] = table[rows.PRICE, 0]
    for k in range(1, window * (episode.site_costs.per_kw2 == 0)):
        price_sums[k] = price_sums[k - 1] + table[rows.PRICE, k]
    for charger in state.plugged[env, : episode.cars]:
        first = settings.site_size + charger * settings.by_charger * CAR_SIZE
        add_car(
            state, view, tables, env, charger, window, out[first : first + CAR_SIZE].view(CAR)[0]
        )
        full_kw += full_power_kw(state.cars[env, charger])
        need_kwh += max(bases[charger].need_kwh, 0.0)
        valley_kw += bases[charger].valley_kw

    occupancy, load_kw, costs = episode.cars / len(bases), table[rows.LOAD], episode.site_costs
    per_kw = 4 * occupancy / max(full_kw, 1e-9)
    site.occupancy, site.total_power = 2 * occupancy, soft(valley_kw * per_kw)
    site.total_need = soft(need_kwh * per_kw / 2)
    site.limit_room = min(max((table[rows.LIMIT, 0] - load_kw[0]) * per_kw, -2.0), 2.0)
    site.load_rise_2h = soft(2 * rise(load_kw, 2 / h, window) * per_kw)
    site.load_rise_6h = soft(2 * rise(load_kw, 6 / h, window) * per_kw)
    if costs.per_kw2 == 0:
        site.price_rise_2h = soft(4 * rise(table[rows.PRICE], 2 / h, window))
    if costs.per_price > 0:
        site.export = soft(max(0.0, -load_kw[0]) * per_kw)
    if costs.per_peak_kw > 0:
        planned_kw = load_kw[0]
        for k in range(window):
            planned_kw = max(planned_kw, load_kw[k])
        site.peak_room = soft(2 * (episode.peak_kw - load_kw[0]) * per_kw)
        site.peak_rise = soft(2 * (planned_kw - episode.peak_kw) * per_kw)


@inline
def add_car(
    state: State, view: ViewState, tables: Tables, env: int, charger: int, window: int, out: Record
) -> None:
    episode, car, base = state.episodes[env], state.cars[env, charger], view.bases[env, charger]
    session = state.sessions[env, state.occupant[env, charger]]
    weight = np.float32(1.0 if view.settings[0].by_charger else 1 / episode.cars)
    h, site, stayed = episode.slot_hours, episode.site_costs, episode.slot - car.arrival
    full_kw = max(full_power_kw(car), 1e-9)
    per_kw, hours = 1 / full_kw, base.deadline_slots * h
    busy_slots = power_for_kw(car, base.need_kwh, h) * per_kw
    shared = 2 * site.per_kw2 * full_kw + METER_CURVATURE * site.per_price * known_price_scale(
        state, env
    )
    curvature = shared + 2 * car.per_kw2 * full_kw + PRICE_CURVATURE * car.per_price + 1e-30

    out.plugged += weight
    out.stay_left += weight * 2 * hours / (4 + hours)
    out.stayed += weight * 2 * stayed * h / (4 + stayed * h)
    out.need += weight * soft(busy_slots * h)
    out.last_need += weight * min(max(busy_slots, -2.0), 2.0)
    out.laxity += weight * soft(base.laxity_slots * h / 2)
    out.laxity_rank += weight * (2 * base.rank - 1)
    survival = view.survival[env, state.occupant[env, charger]]
    out.hazard += weight * hazard(base, survival, stayed, 1.0)
    out.hazard_1h += weight * hazard(base, survival, stayed, 1 / h)
    out.hazard_4h += weight * hazard(base, survival, stayed, 4 / h)
    out.hazard_unfilled += weight * hazard(base, survival, stayed, np.ceil(busy_slots) - 1)
    out.steady_rate += weight * 2 * base.steady_kw * per_kw
    out.valley_power += weight * 2 * base.valley_kw * per_kw
    out.water_level += weight * soft(2 * base.gain / curvature)
    out.cut += weight * soft(4 * (base.power_kw - tables.request_kw[charger]) * per_kw)
    out.highest_power += weight * base.high_kw * per_kw
    out.lowest_power += weight * base.low_kw * per_kw
    out.least_on += weight * soft(2 * max(session.min_on_kw, session.step_kw) * per_kw)
    room_kwh = car.capacity_kwh - state.energy_kwh[env, charger]
    out.room += weight * min(room_kwh * per_kw / 3, 2.0)
    if site.per_kw2 == 0:
        seen = min(base.deadline_slots, window)
        out.price_rise += weight * soft(
            4 * (tables.price_sums[seen - 1] / seen - tables.price_sums[0])
        )
    out.sharing += weight * shared / curvature
    out.impatience += weight * 2 * car.per_waiting_kwh / h


@inline
def hazard(base: Record, survival: np.ndarray, stayed: int, slots: float) -> float:
    """The chance of leaving within so many slots, by its root, as small chances matter too."""
    lead = int(min(max(slots + 0.5, 0.0), 1e9))
    if lead >= base.latest_slots:
        return 2.0
    return 2 * np.sqrt(1 - chance_there(survival, stayed, lead)) if is_unsure(survival) else 0.0


@option("known")
def observe_series(state: State, past_rows: np.ndarray, env: int, out: np.ndarray) -> None:
    """The user's own series ahead. Then past slots, each less the present value, oldest first."""
    options, slot, at = state.options[0], state.episodes[env].slot, 0
    slots_left = state.series.shape[2] - slot
    for row in range(SERIES, state.series.shape[1]):
        for lead in range(min(options.forecast_slots, slots_left)):
            out[at + lead] = soft(
                2 * foreseen(state, env, row, lead) / series_unit(state, env, row)
            )
        at += options.forecast_slots
    for row in past_rows[: len(past_rows) * (slots_left > 0)]:
        now = min(max(known_value(state, env, row, slot), -UNLIMITED), UNLIMITED)
        for earlier in range(slot - options.past_slots, slot):
            then = min(max(known_value(state, env, row, earlier), -UNLIMITED), UNLIMITED)
            out[at] = soft(2 * (then - now) / series_unit(state, env, row))
            at += 1
